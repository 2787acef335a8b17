//! The `options` argument: what each option means, and where it applies.

use std::collections::BTreeMap;

use pgrx::PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED;
use serde::Deserialize;

use super::Algo;
use super::given::{Amount, Given, NodeKey, NotEmpty, Positive, Share, Whole, not_empty, one_or_many, word};
use crate::pg::Failure;

/// What the calling function does with the problem.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Partition,
    /// It scores the packing, and may show labels.
    Report,
    Rebalance,
    Map,
}

/// Where an option has an effect.
#[derive(Clone, Copy)]
enum Scope {
    Always,
    OneTable,
    TwoTables,
    /// With `path_col`.
    Paths,
    /// Every algorithm but `current`.
    Packing,
    /// The algorithms that minimise a cost, and any report.
    Scoring,
    /// `auto`, and `current`, which is judged against it.
    Supply,
    Auto,
    Rebalancing,
}

const COLUMN: &str = "a column name";
const NODES: &str = "an array of node ids";
const WEIGHT: &str = "a weight of 0 or more";

/// Each field of [`Options`], with what it takes and where it applies.
const OPTIONS: &[(&str, &str, Scope)] = &[
    ("id_col", COLUMN, Scope::Always),
    ("parent_col", COLUMN, Scope::Always),
    ("path_col", COLUMN, Scope::Always),
    ("separator", "the text between the parts of a path, such as \"/\"", Scope::Paths),
    ("path_step", "the number of characters in each part of a path, 1 or more", Scope::Paths),
    ("leaf_id_col", COLUMN, Scope::TwoTables),
    ("leaf_parent_col", COLUMN, Scope::TwoTables),
    ("bin_col", COLUMN, Scope::Always),
    ("label_col", COLUMN, Scope::Always),
    ("orphans", "one of error, root", Scope::Always),
    ("inner_weights", "one of ignore, place", Scope::OneTable),
    ("oversize", "one of error, isolate", Scope::Always),
    ("bins", "a whole number of 1 or more", Scope::Supply),
    ("imbalance", "a share of the mean, such as 0.03", Scope::Supply),
    ("capacities", "an array of positive numbers", Scope::Supply),
    ("fill", "a number above 0 and at most 1", Scope::Packing),
    ("effort", "one of normal, fast, thorough", Scope::Auto),
    ("cost_col", COLUMN, Scope::Scoring),
    ("keep_together", NODES, Scope::Auto),
    ("isolate", NODES, Scope::Auto),
    ("pin", "an object from node ids to bin numbers, which count from 1", Scope::Auto),
    ("drain", "an array of bin numbers", Scope::Rebalancing),
    ("max_moved", WEIGHT, Scope::Rebalancing),
    ("tidy", WEIGHT, Scope::Rebalancing),
    ("make_room", "true or false", Scope::Rebalancing),
];

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Options {
    pub id_col: Option<String>,
    pub parent_col: Option<String>,
    pub path_col: Option<String>,
    pub separator: Option<NotEmpty>,
    pub path_step: Option<Whole<1>>,
    pub leaf_id_col: Option<String>,
    pub leaf_parent_col: Option<String>,
    pub bin_col: Option<String>,
    pub label_col: Option<String>,
    pub cost_col: Option<String>,
    #[serde(deserialize_with = "word")]
    pub orphans: Orphans,
    #[serde(deserialize_with = "word")]
    pub inner_weights: InnerWeights,
    #[serde(deserialize_with = "word")]
    pub oversize: Oversize,
    pub bins: Option<Whole<1>>,
    pub imbalance: Option<Amount>,
    /// Empty if it is not given.
    #[serde(deserialize_with = "not_empty")]
    pub capacities: Vec<Positive>,
    pub fill: Option<Share>,
    #[serde(deserialize_with = "word")]
    effort: Effort,
    #[serde(deserialize_with = "one_or_many")]
    pub keep_together: Vec<NodeKey>,
    #[serde(deserialize_with = "one_or_many")]
    pub isolate: Vec<NodeKey>,
    pub pin: BTreeMap<String, Whole<1>>,
    #[serde(deserialize_with = "one_or_many")]
    drain: Vec<Whole<0>>,
    pub max_moved: Option<Amount>,
    pub tidy: Amount,
    pub make_room: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Orphans {
    #[default]
    Error,
    Root,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum InnerWeights {
    #[default]
    Ignore,
    Place,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Oversize {
    #[default]
    Error,
    Isolate,
}

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Effort {
    Fast,
    #[default]
    Normal,
    Thorough,
}

impl Options {
    /// Reads the options of a call, and refuses those that it would ignore.
    pub fn new(given: &Given, purpose: Purpose, algo: Algo, two_tables: bool) -> Self {
        let options: Self = given.read(&Self::known().collect::<Vec<_>>());
        options.check_use(given, purpose, algo, two_tables);
        options
    }

    /// The name of each, and what it takes.
    pub fn known() -> impl Iterator<Item = (&'static str, &'static str)> {
        OPTIONS.iter().map(|&(name, takes, _)| (name, takes))
    }

    /// Each node that an option names, with that option.
    pub fn rules(&self) -> Vec<(&'static str, String)> {
        let listed = [("keep_together", &self.keep_together), ("isolate", &self.isolate)];
        let listed =
            listed.into_iter().flat_map(|(option, ids)| ids.iter().map(move |id| (option, id.0.clone())));
        listed.chain(self.pin.keys().map(|id| ("pin", id.clone()))).collect()
    }

    pub fn effort(&self) -> sbp_core::Effort {
        match self.effort {
            Effort::Fast => sbp_core::Effort::Fast,
            Effort::Normal => sbp_core::Effort::Normal,
            Effort::Thorough => sbp_core::Effort::Thorough,
        }
    }

    pub fn drain(&self) -> Vec<u32> {
        self.drain.iter().map(|bin| bin.0).collect()
    }

    fn check_use(&self, given: &Given, purpose: Purpose, algo: Algo, two_tables: bool) {
        if purpose == Purpose::Rebalance && algo == Algo::Current {
            Failure::new(ERRCODE_FEATURE_NOT_SUPPORTED, "algorithm \"current\" cannot rebalance")
                .hint("Use 'auto'. A rebalance always starts from the current placement.")
                .raise()
        }
        if purpose == Purpose::Map && matches!(algo, Algo::Current | Algo::SmartSimple) {
            Failure::new(
                ERRCODE_FEATURE_NOT_SUPPORTED,
                format!("algorithm \"{}\" cannot make a map", algo.name()),
            )
            .hint("Use 'auto'. sbp_node_dispersal with 'current' lists the bins under each node as they are.")
            .raise()
        }
        for [one, other] in [["path_col", "parent_col"], ["separator", "path_step"]] {
            if given.has(one) && given.has(other) {
                Failure::invalid(format!("option \"{one}\" cannot be combined with option \"{other}\""))
                    .hint("Each stands in place of the other. Leave one out.")
                    .raise()
            }
        }
        for (name, _, scope) in OPTIONS.iter().filter(|option| given.has(option.0)) {
            let refuse = |problem: String, hint: &str| -> ! {
                Failure::new(ERRCODE_FEATURE_NOT_SUPPORTED, problem)
                    .hint(format!("Leave it out, or {hint}."))
                    .raise()
            };
            let honoured = match scope {
                Scope::OneTable if two_tables && self.inner_weights == InnerWeights::Place => refuse(
                    format!("option \"{name}\" does not apply with a leaf_table"),
                    "pack the tree's own rows",
                ),
                Scope::TwoTables if !two_tables => refuse(
                    format!("option \"{name}\" does not apply without a leaf_table"),
                    "pass leaf_table",
                ),
                Scope::Paths if self.path_col.is_none() => refuse(
                    format!("option \"{name}\" does not apply without \"path_col\""),
                    "set \"path_col\"",
                ),
                Scope::Rebalancing if purpose != Purpose::Rebalance => {
                    refuse(format!("option \"{name}\" applies only to rebalancing"), "call sbp_rebalance")
                }
                Scope::Always | Scope::OneTable | Scope::TwoTables | Scope::Paths => true,
                Scope::Rebalancing => algo == Algo::Auto || matches!(*name, "max_moved" | "make_room"),
                Scope::Packing => algo != Algo::Current,
                Scope::Scoring => {
                    purpose == Purpose::Report || matches!(algo, Algo::Auto | Algo::Range | Algo::SmartSimple)
                }
                Scope::Supply => matches!(algo, Algo::Auto | Algo::Current),
                Scope::Auto => algo == Algo::Auto,
            };
            if !honoured {
                refuse(format!("algorithm \"{}\" cannot honour option \"{name}\"", algo.name()), "use 'auto'")
            }
        }
    }
}
