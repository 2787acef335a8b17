//! Typed values out of a JSON object of options.

use sbp_core::decimal::{Decimal, Round};
use serde_json::{Map, Value as Json};

use crate::pg::Failure;
use crate::wording::clipped;

/// The options that were given and are not null.
pub struct Given(Map<String, Json>);

impl Given {
    pub fn parse<T>(json: &str, known: &[(&str, T)]) -> Self {
        let Ok(Json::Object(mut given)) = serde_json::from_str(json) else {
            Failure::invalid("options must be a JSON object").hint("For example: '{\"fill\": 0.9}'.").raise()
        };
        if let Some(unknown) = given.keys().find(|key| !known.iter().any(|(name, _)| name == key)) {
            Failure::invalid(format!("unknown option \"{}\"", clipped(unknown)))
                .hint(format!("The options are {}.", names(known)))
                .raise()
        }
        given.retain(|_, value| !value.is_null());
        Self(given)
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    pub fn get<T>(&self, name: &str, expected: &str, read: impl FnOnce(&Json) -> Option<T>) -> Option<T> {
        self.0.get(name).map(|json| {
            read(json).unwrap_or_else(|| {
                Failure::invalid(format!("invalid value for option \"{name}\""))
                    .detail(format!("It is {}.", clipped(&json.to_string())))
                    .hint(format!("Give {expected}."))
                    .raise()
            })
        })
    }

    /// The first choice is the default.
    pub fn choice<T: Copy>(&self, name: &str, choices: &[(&str, T)]) -> T {
        self.get(name, &format!("one of {}", names(choices)), |json| choose(json.as_str()?, choices))
            .unwrap_or(choices[0].1)
    }
}

/// A number that is not negative.
pub fn number(json: &Json) -> Option<Decimal> {
    Decimal::parse(json.as_number()?.as_str().as_bytes(), Round::Down)
}

/// A whole number from `least` up to the largest `integer`.
pub fn integer(json: &Json, least: u32) -> Option<u32> {
    let number = number(json)?;
    let whole = number.in_units(0, Round::Down);
    (whole == number.in_units(0, Round::Up) && (least.into()..=i32::MAX as u128).contains(&whole))
        .then_some(whole as u32)
}

/// An array, or one item for an array of it.
pub fn list<T>(json: &Json, item: impl Fn(&Json) -> Option<T>) -> Option<Vec<T>> {
    json.as_array().map_or(std::slice::from_ref(json), Vec::as_slice).iter().map(item).collect()
}

/// Letter case, and `-` for `_`, do not matter.
pub fn choose<T: Copy>(word: &str, choices: &[(&str, T)]) -> Option<T> {
    let word = word.to_ascii_lowercase().replace('-', "_");
    choices.iter().find(|(name, _)| *name == word).map(|&(_, choice)| choice)
}

pub fn names<T>(choices: &[(&str, T)]) -> String {
    choices.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", ")
}
