//! The `algo` and `options` arguments.

use pgrx::PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED;
use sbp_core::decimal::{Decimal, Round};
use serde_json::{Map, Value as Json};

use crate::pg::Failure;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algo {
    Auto,
    Approx,
    Simple,
    SmartSimple,
    Range,
    Ffd,
    Current,
}

const ALGOS: [(&str, Algo); 7] = [
    ("auto", Algo::Auto),
    ("approx", Algo::Approx),
    ("simple", Algo::Simple),
    ("smart_simple", Algo::SmartSimple),
    ("range", Algo::Range),
    ("ffd", Algo::Ffd),
    ("current", Algo::Current),
];

impl Algo {
    pub fn named(name: &str) -> Self {
        choose(name, &ALGOS).unwrap_or_else(|| {
            Failure::invalid(format!("unknown algorithm \"{name}\""))
                .hint(format!("The algorithms are {}.", names(&ALGOS)))
                .raise()
        })
    }

    pub fn name(self) -> &'static str {
        ALGOS.iter().find(|(_, algo)| *algo == self).map_or("", |(name, _)| name)
    }
}

/// What the calling function does with the problem.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Partition,
}

/// Where an option has an effect.
#[derive(Clone, Copy)]
enum Scope {
    Always,
    OneTable,
    TwoTables,
    /// Every algorithm but `current`.
    Packing,
}

const SCOPES: [(&str, Scope); 9] = [
    ("id_col", Scope::Always),
    ("parent_col", Scope::Always),
    ("leaf_id_col", Scope::TwoTables),
    ("leaf_parent_col", Scope::TwoTables),
    ("bin_col", Scope::Always),
    ("orphans", Scope::Always),
    ("inner_weights", Scope::OneTable),
    ("oversize", Scope::Always),
    ("fill", Scope::Packing),
];

pub struct Options {
    given: Given,
    pub orphans_are_roots: bool,
    pub place_inner_weights: bool,
    pub isolate_oversize: bool,
    pub fill: Decimal,
}

impl Options {
    pub fn parse(json: Option<&str>) -> Self {
        let given = Given::parse(json.unwrap_or("{}"));
        let share = |fill: &Decimal| fill.digits > 0 && *fill <= Decimal::ONE;
        Self {
            orphans_are_roots: given.choice("orphans", &[("error", false), ("root", true)]),
            place_inner_weights: given.choice("inner_weights", &[("ignore", false), ("place", true)]),
            isolate_oversize: given.choice("oversize", &[("error", false), ("isolate", true)]),
            fill: given
                .get("fill", "a number above 0 and at most 1", |json| number(json).filter(share))
                .unwrap_or(Decimal::ONE),
            given,
        }
    }

    /// The column that an option names.
    pub fn column(&self, option: &str) -> Option<String> {
        self.given.get(option, "a column name", |json| json.as_str().map(str::to_owned))
    }

    /// Refuses options that this call would ignore.
    pub fn check_use(&self, _purpose: Purpose, algo: Algo, two_tables: bool) {
        for (name, scope) in SCOPES.iter().filter(|(name, _)| self.given.0.contains_key(*name)) {
            let refuse = |problem: String, hint: &str| -> ! {
                Failure::new(ERRCODE_FEATURE_NOT_SUPPORTED, problem)
                    .hint(format!("Leave it out, or {hint}."))
                    .raise()
            };
            match scope {
                Scope::OneTable if two_tables && self.place_inner_weights => refuse(
                    format!("option \"{name}\" does not apply with a leaf_table"),
                    "pack the tree's own rows",
                ),
                Scope::TwoTables if !two_tables => refuse(
                    format!("option \"{name}\" does not apply without a leaf_table"),
                    "pass leaf_table",
                ),
                Scope::Packing if algo == Algo::Current => refuse(
                    format!("algorithm \"{}\" cannot honour option \"{name}\"", algo.name()),
                    "use 'auto'",
                ),
                _ => {}
            }
        }
    }
}

/// The options that were given and are not null.
struct Given(Map<String, Json>);

impl Given {
    fn parse(json: &str) -> Self {
        let Ok(Json::Object(mut given)) = serde_json::from_str(json) else {
            Failure::invalid("options must be a JSON object").hint("For example: '{\"fill\": 0.9}'.").raise()
        };
        if let Some(unknown) = given.keys().find(|key| !SCOPES.iter().any(|(name, _)| name == key)) {
            Failure::invalid(format!("unknown option \"{unknown}\""))
                .hint(format!("The options are {}.", names(&SCOPES)))
                .raise()
        }
        given.retain(|_, value| !value.is_null());
        Self(given)
    }

    fn get<T>(&self, name: &str, expected: &str, read: impl FnOnce(&Json) -> Option<T>) -> Option<T> {
        self.0.get(name).map(|json| {
            read(json).unwrap_or_else(|| {
                Failure::invalid(format!("invalid value for option \"{name}\""))
                    .detail(format!("It is {}.", crate::wording::clipped(&json.to_string())))
                    .hint(format!("Give {expected}."))
                    .raise()
            })
        })
    }

    /// The first choice is the default.
    fn choice<T: Copy>(&self, name: &str, choices: &[(&str, T)]) -> T {
        self.get(name, &format!("one of {}", names(choices)), |json| choose(json.as_str()?, choices))
            .unwrap_or(choices[0].1)
    }
}

fn number(json: &Json) -> Option<Decimal> {
    Decimal::parse(json.as_number()?.as_str().as_bytes(), Round::Down)
}

fn choose<T: Copy>(word: &str, choices: &[(&str, T)]) -> Option<T> {
    let word = word.to_ascii_lowercase().replace('-', "_");
    choices.iter().find(|(name, _)| *name == word).map(|&(_, choice)| choice)
}

fn names<T>(choices: &[(&str, T)]) -> String {
    choices.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", ")
}
