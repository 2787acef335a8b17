//! The types of the values of a layout's settings. Each parses its JSON, and refuses what is out of range.
//!
//! Users never see the errors here. They get a hint with what the option takes.

use std::time::Duration;

use pgrx::pg_sys;
use serde::Deserialize;
use serde_json::Value as Json;

use crate::pg::{Name, Type, Value};

const MICROSECONDS_A_DAY: u64 = 86_400_000_000;

/// A string, a number or a boolean, as text that a SQL type may read.
#[derive(Deserialize)]
#[serde(try_from = "Json")]
pub struct Scalar(String);

impl Scalar {
    pub fn to_name(&self) -> Name {
        Name::new(&self.0)
    }
}

impl TryFrom<Json> for Scalar {
    type Error = &'static str;

    fn try_from(json: Json) -> Result<Self, Self::Error> {
        match json {
            Json::String(text) => Ok(Self(text)),
            Json::Number(_) | Json::Bool(_) => Ok(Self(json.to_string())),
            _ => Err("no scalar"),
        }
    }
}

/// A number of rows.
#[derive(Deserialize)]
#[serde(try_from = "Scalar")]
pub struct BatchSize {
    pub rows: usize,
}

impl TryFrom<Scalar> for BatchSize {
    type Error = &'static str;

    fn try_from(Scalar(text): Scalar) -> Result<Self, Self::Error> {
        match text.trim().parse() {
            Ok(rows @ 1..=1_000_000) => Ok(Self { rows }),
            _ => Err("out of range"),
        }
    }
}

/// A boolean, in any spelling that PostgreSQL takes.
#[derive(Deserialize)]
#[serde(try_from = "Scalar")]
pub struct Flag {
    pub is_on: bool,
}

impl TryFrom<Scalar> for Flag {
    type Error = &'static str;

    fn try_from(Scalar(text): Scalar) -> Result<Self, Self::Error> {
        Type::of(pg_sys::BOOLOID).parse(&text, |flag| Self { is_on: flag.word() != 0 }).ok_or("no boolean")
    }
}

/// An interval of `LEAST` to `MOST` microseconds. A bare number is in seconds, or in milliseconds if `BARE_IS_MS`.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "Scalar")]
pub struct Interval<const LEAST: u64, const MOST: u64, const BARE_IS_MS: bool> {
    pub length: Duration,
}

/// Any positive interval.
pub type MaxDuration = Interval<1, { u64::MAX }, false>;

/// Any interval that is not negative.
pub type Pause = Interval<0, { u64::MAX }, false>;

/// An interval from a millisecond to a day. A bare number is in milliseconds, as for PostgreSQL's `lock_timeout`.
pub type LockTimeout = Interval<1000, MICROSECONDS_A_DAY, true>;

impl<const LEAST: u64, const MOST: u64, const BARE_IS_MS: bool> TryFrom<Scalar>
    for Interval<LEAST, MOST, BARE_IS_MS>
{
    type Error = &'static str;

    fn try_from(Scalar(mut text): Scalar) -> Result<Self, Self::Error> {
        if BARE_IS_MS && text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.') {
            text += "ms";
        }
        match Type::of(pg_sys::INTERVALOID).parse(&text, microseconds).flatten() {
            Some(length) if (LEAST..=MOST).contains(&length) => {
                Ok(Self { length: Duration::from_micros(length) })
            }
            _ => Err("out of range"),
        }
    }
}

/// The length of a SQL `interval`, or `None` if it is negative. PostgreSQL stores microseconds, days and months.
fn microseconds(interval: Value) -> Option<u64> {
    let (time, rest) = interval.bytes().split_first_chunk()?;
    let (days, months) = rest.split_first_chunk()?;
    let time = i128::from(i64::from_ne_bytes(*time));
    let days = i128::from(i32::from_ne_bytes(*days));
    let months = i128::from(i32::from_ne_bytes(*months.first_chunk()?));

    let length = time + (days + 30 * months) * i128::from(MICROSECONDS_A_DAY);
    length.min(i64::MAX.into()).try_into().ok()
}
