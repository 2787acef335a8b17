//! What a user has said of a layout.

use std::time::Duration;

use pgrx::pg_sys;
use sbp_core::decimal::{Decimal, Round};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value as Json};

use crate::packing::resolve::{Given, Options};
use crate::pg::{Fire, Name, Type, Value};

/// It is stored as JSON, so a field may be added, with a default, but none may change.
#[derive(Clone, Serialize, Deserialize)]
pub struct Definition {
    pub name: String,
    pub two_tables: bool,
    pub weight_col: Option<String>,
    pub capacity: Option<String>,
    pub algo: String,
    /// With the detected columns filled in, so that they outlive the keys they were detected from.
    pub options: Map<String, Json>,
    /// The creator's, for the triggers, policies and views that expect it.
    pub search_path: String,
}

const NAMES: &str = "an array of names";

/// Each field of [`Settings`], with what it takes.
const SETTINGS: &[(&str, &str)] = &[
    ("tablespaces", NAMES),
    ("servers", NAMES),
    ("batch_size", "a number of rows from 1 to 1000000"),
    ("max_duration", "a positive interval such as 30min"),
    ("pause", "an interval such as 200ms"),
    ("lock_timeout", "an interval from 1ms to 1d such as 2s"),
    ("allow_triggers", "true or false"),
    ("balance", "true or false"),
];

/// The options that only layouts have.
#[derive(Deserialize)]
#[serde(default)]
pub struct Settings {
    tablespaces: Vec<Scalar>,
    servers: Vec<Scalar>,
    pub batch_size: BatchSize,
    pub max_duration: Option<Time<1, { u64::MAX }, false>>,
    pub pause: Time<0, { u64::MAX }, false>,
    pub lock_timeout: Time<1000, 86_400_000_000, true>,
    pub allow_triggers: Flag,
    pub balance: Flag,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            tablespaces: Vec::new(),
            servers: Vec::new(),
            batch_size: BatchSize(5000),
            max_duration: None,
            pause: Time(Duration::ZERO),
            lock_timeout: Time(Duration::from_millis(500)),
            allow_triggers: Flag(false),
            balance: Flag(false),
        }
    }
}

impl Settings {
    /// What a move fires.
    pub fn fire(&self) -> Fire {
        if self.allow_triggers.0 { Fire::All } else { Fire::Constraints }
    }

    pub fn tablespaces(&self) -> Vec<Name> {
        self.tablespaces.iter().map(|name| Name::new(&name.0)).collect()
    }

    pub fn servers(&self) -> Vec<Name> {
        self.servers.iter().map(|name| Name::new(&name.0)).collect()
    }
}

impl Definition {
    pub fn column(&self, option: &str) -> Option<&str> {
        self.options.get(option)?.as_str()
    }

    /// That of the leaves.
    pub fn key_column(&self) -> Option<&str> {
        self.column(if self.two_tables { "leaf_id_col" } else { "id_col" })
    }

    /// Replaces some options, and removes those that are given as null.
    pub fn merge(&mut self, changes: Given) {
        self.options.extend(changes.0);
        self.options.retain(|_, value| !value.is_null());
    }

    /// Raises an error for a bad one, and for an option that is unknown.
    pub fn settings(&self) -> Settings {
        let known: Vec<_> = Options::known().chain(SETTINGS.iter().copied()).collect();
        Given(self.options.clone()).read(&known)
    }

    /// Unless it is told otherwise, a layout leaves room to grow, and makes room for the inbox's rows.
    pub fn options_with_defaults(&self) -> Map<String, Json> {
        let mut options = self.options.clone();
        options.entry("make_room").or_insert(true.into());
        if self.has_capacity() {
            options.entry("fill").or_insert(0.85.into());
        }
        options
    }

    /// Those that a rebalance takes.
    pub fn packing_options(&self) -> Given {
        let mut options = self.options_with_defaults();
        options.retain(|name, _| SETTINGS.iter().all(|setting| setting.0 != name));
        Given(options)
    }

    pub fn has_capacity(&self) -> bool {
        self.capacity.is_some() || self.options.contains_key("capacities")
    }

    /// How many bins there are to be, unless that is as many as needed.
    pub fn bin_count(&self) -> Option<i64> {
        let listed = || Some(self.options.get("capacities")?.as_array()?.len() as i64);
        self.options.get("bins").and_then(Json::as_f64).map(|count| count as i64).or_else(listed)
    }

    /// Whether the options leave no place for a bin.
    pub fn gives_up(&self, bin: i32) -> bool {
        let drained = self.options.get("drain").map_or(&[][..], one_or_many);
        bin >= 0
            && (drained.iter().any(|it| it.as_f64() == Some(bin.into()))
                || self.bin_count().is_some_and(|count| !(1..=count).contains(&bin.into())))
    }

    /// That of a bin which has none of its own.
    pub fn capacity_of(&self, bin: i32) -> Option<String> {
        let listed = || self.options.get("capacities")?.get(usize::try_from(bin).ok()?.checked_sub(1)?);
        listed().filter(|it| it.is_number()).map(Json::to_string).or(self.capacity.clone())
    }
}

pub fn one_or_many(json: &Json) -> &[Json] {
    json.as_array().map_or(std::slice::from_ref(json), Vec::as_slice)
}

pub fn decimal(text: &str) -> Decimal {
    Decimal::parse(text.as_bytes(), Round::Down).unwrap_or_default()
}

/// A string, a number or a boolean, as text that a SQL type may read.
#[derive(Deserialize)]
#[serde(try_from = "Json")]
struct Scalar(String);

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

#[derive(Deserialize)]
#[serde(try_from = "Scalar")]
pub struct BatchSize(pub usize);

impl TryFrom<Scalar> for BatchSize {
    type Error = &'static str;

    fn try_from(Scalar(text): Scalar) -> Result<Self, Self::Error> {
        text.trim().parse().ok().filter(|size| (1..=1_000_000).contains(size)).map(Self).ok_or("out of range")
    }
}

#[derive(Deserialize)]
#[serde(try_from = "Scalar")]
pub struct Flag(pub bool);

impl TryFrom<Scalar> for Flag {
    type Error = &'static str;

    fn try_from(Scalar(text): Scalar) -> Result<Self, Self::Error> {
        Type::of(pg_sys::BOOLOID).parse(&text, |flag| Self(flag.word() != 0)).ok_or("no boolean")
    }
}

/// An interval of so many microseconds at least and at most. A bare number is in seconds or in milliseconds.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "Scalar")]
pub struct Time<const LEAST: u64, const MOST: u64, const BARE_IS_MS: bool>(pub Duration);

impl<const LEAST: u64, const MOST: u64, const BARE_IS_MS: bool> TryFrom<Scalar>
    for Time<LEAST, MOST, BARE_IS_MS>
{
    type Error = &'static str;

    fn try_from(Scalar(mut text): Scalar) -> Result<Self, Self::Error> {
        if BARE_IS_MS && text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.') {
            text += "ms";
        }
        let length = Type::of(pg_sys::INTERVALOID).parse(&text, microseconds).flatten();
        let length = length.filter(|length| (LEAST..=MOST).contains(length)).ok_or("out of range")?;
        Ok(Self(Duration::from_micros(length)))
    }
}

/// An interval is stored as microseconds, days and months. `None` if it is negative.
fn microseconds(interval: Value) -> Option<u64> {
    let (time, rest) = interval.bytes().split_first_chunk()?;
    let (days, months) = rest.split_first_chunk()?;
    let days =
        i128::from(i32::from_ne_bytes(*days)) + 30 * i128::from(i32::from_ne_bytes(*months.first_chunk()?));
    (i128::from(i64::from_ne_bytes(*time)) + days * 86_400_000_000).min(i64::MAX.into()).try_into().ok()
}
