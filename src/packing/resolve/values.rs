//! The kinds of value that options take. Each refuses a bad value as it is deserialized.

use sbp_core::decimal::{Decimal, Round};
use serde::de::{DeserializeOwned, Error, IntoDeserializer};
use serde::{Deserialize, Deserializer};
use serde_json::{Number, Value as Json};

/// A string that is not empty.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct NotEmpty {
    pub text: String,
}

impl TryFrom<String> for NotEmpty {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        if text.is_empty() { Err("empty") } else { Ok(Self { text }) }
    }
}

/// A number that is not negative.
#[derive(Clone, Copy, Default, Deserialize)]
#[serde(try_from = "Number")]
pub struct Amount {
    pub number: Decimal,
}

impl TryFrom<Number> for Amount {
    type Error = &'static str;

    fn try_from(json: Number) -> Result<Self, Self::Error> {
        let number = Decimal::parse(json.as_str().as_bytes(), Round::Down).ok_or("negative")?;
        Ok(Self { number })
    }
}

/// A number above 0.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "Amount")]
pub struct Positive {
    pub number: Decimal,
}

impl TryFrom<Amount> for Positive {
    type Error = &'static str;

    fn try_from(Amount { number }: Amount) -> Result<Self, Self::Error> {
        if number.digits > 0 { Ok(Self { number }) } else { Err("zero") }
    }
}

/// A number above 0 and at most 1.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "Positive")]
pub struct Share {
    pub number: Decimal,
}

impl TryFrom<Positive> for Share {
    type Error = &'static str;

    fn try_from(Positive { number }: Positive) -> Result<Self, Self::Error> {
        if number <= Decimal::ONE { Ok(Self { number }) } else { Err("above 1") }
    }
}

/// A whole number from `LEAST` up to the largest `integer`. It may be written as `3.0`.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "Amount")]
pub struct Whole<const LEAST: u32> {
    pub number: u32,
}

impl<const LEAST: u32> TryFrom<Amount> for Whole<LEAST> {
    type Error = &'static str;

    fn try_from(Amount { number }: Amount) -> Result<Self, Self::Error> {
        let floor = number.in_units(0, Round::Down);
        let is_whole = floor == number.in_units(0, Round::Up);
        if is_whole && (LEAST.into()..=i32::MAX as u128).contains(&floor) {
            Ok(Self { number: floor as u32 })
        } else {
            Err("not whole, or out of range")
        }
    }
}

/// The key of a node as text, from a string or a number.
#[derive(Clone, Deserialize)]
#[serde(try_from = "Json")]
pub struct NodeKey {
    pub text: String,
}

impl TryFrom<Json> for NodeKey {
    type Error = &'static str;

    fn try_from(json: Json) -> Result<Self, Self::Error> {
        match json {
            Json::String(text) => Ok(Self { text }),
            Json::Number(number) => Ok(Self { text: number.as_str().to_owned() }),
            _ => Err("neither a string nor a number"),
        }
    }
}

/// Reads an array. A lone item counts as an array of that item.
pub fn one_or_many<'de, D: Deserializer<'de>, T: DeserializeOwned>(from: D) -> Result<Vec<T>, D::Error> {
    let array = match Json::deserialize(from)? {
        array @ Json::Array(_) => array,
        item => Json::Array(vec![item]),
    };
    serde_json::from_value(array).map_err(D::Error::custom)
}

/// Reads an array that has at least one item.
pub fn not_empty<'de, D: Deserializer<'de>, T: Deserialize<'de>>(from: D) -> Result<Vec<T>, D::Error> {
    let items = Vec::deserialize(from)?;
    if items.is_empty() { Err(D::Error::custom("empty")) } else { Ok(items) }
}

/// Reads the name of a variant, in any spelling that [`normalized`] accepts.
pub fn word<'de, D: Deserializer<'de>, T: Deserialize<'de>>(from: D) -> Result<T, D::Error> {
    T::deserialize(normalized(&String::deserialize(from)?).into_deserializer())
}

/// Spells a word in lower case and with `_` for `-`, since neither difference matters.
pub fn normalized(word: &str) -> String {
    word.to_ascii_lowercase().replace('-', "_")
}
