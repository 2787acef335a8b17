//! From a JSON object of options to a struct, with errors that say what each option takes.

use serde::de::DeserializeOwned;
use serde_json::{Map, Value as Json};
use serde_path_to_error::Segment;

use crate::packing::phrases::clipped;
use crate::pg::Failure;

/// The options as they were given. A null is the same as leaving one out.
#[derive(Clone, Default)]
pub struct Given(Map<String, Json>);

impl From<Map<String, Json>> for Given {
    fn from(options: Map<String, Json>) -> Self {
        Self(options)
    }
}

impl Given {
    /// Parses an `options` argument. NULL gives no options.
    pub fn parse(json: Option<&str>) -> Self {
        let Ok(options) = serde_json::from_str(json.unwrap_or("{}")) else {
            Failure::invalid("options must be a JSON object").hint("For example: '{\"fill\": 0.9}'.").raise()
        };
        Self(options)
    }

    /// The options with any nulls among them.
    pub fn into_map(self) -> Map<String, Json> {
        self.0
    }

    /// The value that was given for an option, which may be a null.
    pub fn get(&self, name: &str) -> Option<&Json> {
        self.0.get(name)
    }

    pub fn has(&self, name: &str) -> bool {
        self.get(name).is_some_and(|value| !value.is_null())
    }

    pub(super) fn set(&mut self, name: &str, value: impl Into<Json>) {
        self.0.insert(name.to_owned(), value.into());
    }

    /// Reads the options into a struct, and refuses any that is unknown or has a bad value.
    ///
    /// `known` has the name of each option and what it takes, worded to follow "Give" in a HINT.
    pub fn read<T: DeserializeOwned>(&self, known: &[(&str, &str)]) -> T {
        let Self(options) = self;
        let takes = |wanted: &str| known.iter().find(|(name, _)| *name == wanted).map(|(_, takes)| *takes);
        if let Some(unknown) = options.keys().find(|name| takes(name).is_none()) {
            let names: Vec<_> = known.iter().map(|(name, _)| *name).collect();
            Failure::invalid(format!("unknown option \"{}\"", clipped(unknown)))
                .hint(format!("The options are {}.", names.join(", ")))
                .raise()
        }

        let not_null: Map<_, _> = options.clone().into_iter().filter(|(_, value)| !value.is_null()).collect();
        serde_path_to_error::deserialize(Json::Object(not_null)).unwrap_or_else(|error| {
            let Some(Segment::Map { key }) = error.path().iter().next() else {
                unreachable!("every option has a default, so only a value can be wrong")
            };
            Failure::invalid(format!("invalid value for option \"{key}\""))
                .detail(format!("It is {}.", clipped(&options[key].to_string())))
                .hint(format!("Give {}.", takes(key).unwrap_or_default()))
                .raise()
        })
    }
}

impl std::fmt::Display for Given {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        let Self(options) = self;
        let entries: Vec<_> =
            options.iter().map(|(name, value)| format!("{}: {value}", Json::from(name.as_str()))).collect();
        write!(out, "{{{}}}", entries.join(", "))
    }
}
