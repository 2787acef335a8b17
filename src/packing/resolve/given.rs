//! From a JSON object of options to a struct, with errors that say what each option takes.

use sbp_core::decimal::{Decimal, Round};
use serde::de::{DeserializeOwned, Error, IntoDeserializer};
use serde::{Deserialize, Deserializer};
use serde_json::{Map, Number, Value as Json};
use serde_path_to_error::Segment;

use crate::packing::wording::clipped;
use crate::pg::Failure;

/// The options as they were given. A null is the same as leaving one out.
#[derive(Clone, Default)]
pub struct Given(pub Map<String, Json>);

impl Given {
    pub fn parse(json: Option<&str>) -> Self {
        Self(serde_json::from_str(json.unwrap_or("{}")).unwrap_or_else(|_| {
            Failure::invalid("options must be a JSON object").hint("For example: '{\"fill\": 0.9}'.").raise()
        }))
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.get(name).is_some_and(|value| !value.is_null())
    }

    /// `known` has the name of each option, and what it takes, as that goes after "Give".
    pub fn read<T: DeserializeOwned>(&self, known: &[(&str, &str)]) -> T {
        let takes = |name: &str| known.iter().find(|option| option.0 == name).map(|option| option.1);
        if let Some(unknown) = self.0.keys().find(|name| takes(name).is_none()) {
            Failure::invalid(format!("unknown option \"{}\"", clipped(unknown)))
                .hint(format!("The options are {}.", names(known)))
                .raise()
        }
        let given: Map<_, _> = self.0.clone().into_iter().filter(|(_, value)| !value.is_null()).collect();
        serde_path_to_error::deserialize(Json::Object(given)).unwrap_or_else(|error| {
            let Some(Segment::Map { key }) = error.path().iter().next() else {
                unreachable!("every option has a default, so only a value can be wrong")
            };
            Failure::invalid(format!("invalid value for option \"{key}\""))
                .detail(format!("It is {}.", clipped(&self.0[key].to_string())))
                .hint(format!("Give {}.", takes(key).unwrap_or_default()))
                .raise()
        })
    }
}

impl std::fmt::Display for Given {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        let entries: Vec<_> =
            self.0.iter().map(|(name, value)| format!("{}: {value}", Json::from(&**name))).collect();
        write!(out, "{{{}}}", entries.join(", "))
    }
}

/// A string that is not empty.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct NotEmpty(pub String);

impl TryFrom<String> for NotEmpty {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        (!text.is_empty()).then_some(Self(text)).ok_or("empty")
    }
}

/// A number that is not negative.
#[derive(Clone, Copy, Default, Deserialize)]
#[serde(try_from = "Number")]
pub struct Amount(pub Decimal);

impl TryFrom<Number> for Amount {
    type Error = &'static str;

    fn try_from(number: Number) -> Result<Self, Self::Error> {
        Decimal::parse(number.as_str().as_bytes(), Round::Down).map(Self).ok_or("negative")
    }
}

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "Amount")]
pub struct Positive(pub Decimal);

impl TryFrom<Amount> for Positive {
    type Error = &'static str;

    fn try_from(Amount(number): Amount) -> Result<Self, Self::Error> {
        (number.digits > 0).then_some(Self(number)).ok_or("zero")
    }
}

/// A number above 0 and at most 1.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "Positive")]
pub struct Share(pub Decimal);

impl TryFrom<Positive> for Share {
    type Error = &'static str;

    fn try_from(Positive(number): Positive) -> Result<Self, Self::Error> {
        (number <= Decimal::ONE).then_some(Self(number)).ok_or("above 1")
    }
}

/// A whole number from `LEAST` up to the largest `integer`. It may be written as `3.0`.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "Amount")]
pub struct Whole<const LEAST: u32>(pub u32);

impl<const LEAST: u32> TryFrom<Amount> for Whole<LEAST> {
    type Error = &'static str;

    fn try_from(Amount(number): Amount) -> Result<Self, Self::Error> {
        let whole = number.in_units(0, Round::Down);
        let fits =
            whole == number.in_units(0, Round::Up) && (LEAST.into()..=i32::MAX as u128).contains(&whole);
        fits.then_some(Self(whole as u32)).ok_or("not whole, or out of range")
    }
}

/// The key of a node as text, from a string or a number.
#[derive(Clone, Deserialize)]
#[serde(try_from = "Json")]
pub struct NodeKey(pub String);

impl TryFrom<Json> for NodeKey {
    type Error = &'static str;

    fn try_from(json: Json) -> Result<Self, Self::Error> {
        let text = json.as_str().or(json.as_number().map(Number::as_str));
        text.map(|text| Self(text.to_owned())).ok_or("neither a string nor a number")
    }
}

/// Reads an array, or one item for an array of it.
pub fn one_or_many<'de, D: Deserializer<'de>, T: DeserializeOwned>(from: D) -> Result<Vec<T>, D::Error> {
    let array = match Json::deserialize(from)? {
        array @ Json::Array(_) => array,
        item => Json::Array(vec![item]),
    };
    serde_json::from_value(array).map_err(D::Error::custom)
}

/// Reads an array that has at least one item.
pub fn not_empty<'de, D: Deserializer<'de>, T: Deserialize<'de>>(from: D) -> Result<Vec<T>, D::Error> {
    Some(Vec::deserialize(from)?).filter(|items| !items.is_empty()).ok_or_else(|| D::Error::custom("empty"))
}

/// Reads the name of a variant as [`normal`] spells it.
pub fn word<'de, D: Deserializer<'de>, T: Deserialize<'de>>(from: D) -> Result<T, D::Error> {
    T::deserialize(normal(&String::deserialize(from)?).into_deserializer())
}

/// Letter case, and `-` for `_`, do not matter.
pub fn normal(word: &str) -> String {
    word.to_ascii_lowercase().replace('-', "_")
}

pub fn names<T>(choices: &[(&str, T)]) -> String {
    choices.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", ")
}
