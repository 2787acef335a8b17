//! The `options` argument: what each option means, and where it applies.
//!
//! # Adding an option
//!
//! 1. Add a field with the option's name to [`Options`]. [`values`](super::values) has the types that check a value.
//! 2. Add its name to [`OPTIONS`], with what it takes and its [`Scope`]. Until then it is refused as unknown.
//! 3. Read it from the request's `options`. [`solve`](crate::packing::solve) turns those into the core's problem.
//! 4. Add it to the table of options in docs/reference.md.

use std::collections::BTreeMap;

use pgrx::PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED;
use serde::Deserialize;

use super::algo::Algo;
use super::given::Given;
use super::values::{Amount, NodeKey, NotEmpty, Positive, Share, Whole, not_empty, one_or_many, word};
use crate::pg::Failure;

/// What the calling function does with the problem.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Partition,
    /// A report scores the packing, and may show labels.
    Report,
    Rebalance,
    Map,
}

/// Where an option has an effect.
#[derive(Clone, Copy)]
enum Scope {
    Always,
    /// Calls without a `leaf_table`.
    OneTable,
    /// Calls with a `leaf_table`.
    TwoTables,
    /// Calls with the option `path_col`.
    Paths,
    /// Every algorithm but `current`.
    Packing,
    /// The algorithms that minimise a cost, and any report.
    Scoring,
    /// The algorithm `auto`, and `current`, which is judged against it.
    Supply,
    /// The algorithm `auto` alone.
    Auto,
    /// Calls that rebalance.
    Rebalancing,
}

const COLUMN: &str = "a column name";
const NODES: &str = "an array of node ids";
const WEIGHT: &str = "a weight of 0 or more";

/// What is known about an option, apart from its value.
struct Spec {
    name: &'static str,
    /// What the option takes, worded to follow "Give" in a HINT.
    takes: &'static str,
    scope: Scope,
}

const fn option(name: &'static str, takes: &'static str, scope: Scope) -> Spec {
    Spec { name, takes, scope }
}

/// Each field of [`Options`], with what it takes and where it applies.
const OPTIONS: &[Spec] = &[
    option("id_col", COLUMN, Scope::Always),
    option("parent_col", COLUMN, Scope::Always),
    option("path_col", COLUMN, Scope::Always),
    option("separator", "the text between the parts of a path, such as \"/\"", Scope::Paths),
    option("path_step", "the number of characters in each part of a path, 1 or more", Scope::Paths),
    option("leaf_id_col", COLUMN, Scope::TwoTables),
    option("leaf_parent_col", COLUMN, Scope::TwoTables),
    option("bin_col", COLUMN, Scope::Always),
    option("label_col", COLUMN, Scope::Always),
    option("orphans", "one of error, root", Scope::Always),
    option("inner_weights", "one of ignore, place", Scope::OneTable),
    option("oversize", "one of error, isolate", Scope::Always),
    option("bins", "a whole number of 1 or more", Scope::Supply),
    option("imbalance", "a share of the mean, such as 0.03", Scope::Supply),
    option("capacities", "an array of positive numbers", Scope::Supply),
    option("fill", "a number above 0 and at most 1", Scope::Packing),
    option("effort", "one of normal, fast, thorough", Scope::Auto),
    option("cost_col", COLUMN, Scope::Scoring),
    option("keep_together", NODES, Scope::Auto),
    option("isolate", NODES, Scope::Auto),
    option("pin", "an object from node ids to bin numbers, which count from 1", Scope::Auto),
    option("drain", "an array of bin numbers", Scope::Rebalancing),
    option("max_moved", WEIGHT, Scope::Rebalancing),
    option("tidy", WEIGHT, Scope::Rebalancing),
    option("make_room", "true or false", Scope::Rebalancing),
];

/// The values of the options. Each field has an entry in [`OPTIONS`].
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
    /// The capacity of each bin. Empty if the option is not given.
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

/// What to do with a row whose parent does not exist.
#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Orphans {
    #[default]
    Error,
    Root,
}

/// What to do with the weight of a row that has children.
#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum InnerWeights {
    #[default]
    Ignore,
    Place,
}

/// What to do with a leaf that is heavier than any bin.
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
        check_algo(algo, purpose);
        check_alternatives(given);
        for option in OPTIONS.iter().filter(|option| given.has(option.name)) {
            options.check_applies(option, purpose, two_tables);
            check_honoured(option, purpose, algo);
        }
        options
    }

    /// The name of each option, and what it takes.
    pub fn known() -> impl Iterator<Item = (&'static str, &'static str)> {
        OPTIONS.iter().map(|option| (option.name, option.takes))
    }

    /// Each rule: the name of an option, and the key of a node that it names.
    pub fn rules(&self) -> Vec<(&'static str, String)> {
        let kept = self.keep_together.iter().map(|node| ("keep_together", node.text.clone()));
        let isolated = self.isolate.iter().map(|node| ("isolate", node.text.clone()));
        let pinned = self.pin.keys().map(|node| ("pin", node.clone()));
        kept.chain(isolated).chain(pinned).collect()
    }

    pub fn effort(&self) -> sbp_core::Effort {
        match self.effort {
            Effort::Fast => sbp_core::Effort::Fast,
            Effort::Normal => sbp_core::Effort::Normal,
            Effort::Thorough => sbp_core::Effort::Thorough,
        }
    }

    /// The numbers of the bins to empty.
    pub fn drain(&self) -> Vec<u32> {
        self.drain.iter().map(|bin| bin.number).collect()
    }

    /// Refuses a given option that has no meaning in this call, whatever the algorithm.
    fn check_applies(&self, option: &Spec, purpose: Purpose, two_tables: bool) {
        let (problem, remedy) = match option.scope {
            Scope::OneTable if two_tables && self.inner_weights == InnerWeights::Place => {
                ("does not apply with a leaf_table", "pack the tree's own rows")
            }
            Scope::TwoTables if !two_tables => ("does not apply without a leaf_table", "pass leaf_table"),
            Scope::Paths if self.path_col.is_none() => {
                ("does not apply without \"path_col\"", "set \"path_col\"")
            }
            Scope::Rebalancing if purpose != Purpose::Rebalance => {
                ("applies only to rebalancing", "call sbp_rebalance")
            }
            _ => return,
        };
        refuse_option(format!("option \"{}\" {problem}", option.name), remedy)
    }
}

/// Refuses an algorithm that cannot do what the calling function needs.
fn check_algo(algo: Algo, purpose: Purpose) {
    if purpose == Purpose::Rebalance && algo == Algo::Current {
        Failure::new(ERRCODE_FEATURE_NOT_SUPPORTED, "algorithm \"current\" cannot rebalance")
            .hint("Use 'auto'. A rebalance always starts from the current placement.")
            .raise()
    }
    if purpose == Purpose::Map && matches!(algo, Algo::Current | Algo::SmartSimple) {
        let message = format!("algorithm \"{}\" cannot make a map", algo.name());
        Failure::new(ERRCODE_FEATURE_NOT_SUPPORTED, message)
            .hint("Use 'auto'. sbp_node_dispersal with 'current' lists the bins under each node as they are.")
            .raise()
    }
}

/// Refuses two options that each stand in place of the other.
fn check_alternatives(given: &Given) {
    for (one, other) in [("path_col", "parent_col"), ("separator", "path_step")] {
        if given.has(one) && given.has(other) {
            Failure::invalid(format!("option \"{one}\" cannot be combined with option \"{other}\""))
                .hint("Each stands in place of the other. Leave one out.")
                .raise()
        }
    }
}

/// Refuses a given option that the algorithm would ignore.
fn check_honoured(option: &Spec, purpose: Purpose, algo: Algo) {
    let is_honoured = match option.scope {
        Scope::Always | Scope::OneTable | Scope::TwoTables | Scope::Paths => true,
        Scope::Rebalancing => algo == Algo::Auto || matches!(option.name, "max_moved" | "make_room"),
        Scope::Packing => algo != Algo::Current,
        Scope::Scoring => {
            purpose == Purpose::Report || matches!(algo, Algo::Auto | Algo::Range | Algo::SmartSimple)
        }
        Scope::Supply => matches!(algo, Algo::Auto | Algo::Current),
        Scope::Auto => algo == Algo::Auto,
    };
    if !is_honoured {
        let message = format!("algorithm \"{}\" cannot honour option \"{}\"", algo.name(), option.name);
        refuse_option(message, "use 'auto'")
    }
}

fn refuse_option(message: String, remedy: &str) -> ! {
    Failure::new(ERRCODE_FEATURE_NOT_SUPPORTED, message).hint(format!("Leave it out, or {remedy}.")).raise()
}
