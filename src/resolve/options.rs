//! The `options` argument: what each option means, and where it applies.

use pgrx::PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED;
use sbp_core::Effort;
use sbp_core::decimal::Decimal;
use serde_json::Value as Json;

use super::Algo;
use super::given::{Given, integer, list, number};
use crate::pg::Failure;

/// What the calling function does with the problem.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Partition,
    /// It scores the packing, and may show labels.
    Report,
    Rebalance,
}

/// Where an option has an effect.
#[derive(Clone, Copy)]
enum Scope {
    Always,
    OneTable,
    TwoTables,
    /// Every algorithm but `current`.
    Packing,
    /// The algorithms that minimise a cost, and any report.
    Scoring,
    /// `auto`, and `current`, which is judged against it.
    Supply,
    Auto,
    Rebalancing,
}

const SCOPES: &[(&str, Scope)] = &[
    ("id_col", Scope::Always),
    ("parent_col", Scope::Always),
    ("leaf_id_col", Scope::TwoTables),
    ("leaf_parent_col", Scope::TwoTables),
    ("bin_col", Scope::Always),
    ("label_col", Scope::Always),
    ("orphans", Scope::Always),
    ("inner_weights", Scope::OneTable),
    ("oversize", Scope::Always),
    ("bins", Scope::Supply),
    ("imbalance", Scope::Supply),
    ("capacities", Scope::Supply),
    ("fill", Scope::Packing),
    ("effort", Scope::Auto),
    ("cost_col", Scope::Scoring),
    ("keep_together", Scope::Auto),
    ("isolate", Scope::Auto),
    ("pin", Scope::Auto),
    ("drain", Scope::Rebalancing),
    ("max_moved", Scope::Rebalancing),
    ("tidy", Scope::Rebalancing),
    ("make_room", Scope::Rebalancing),
];

pub struct Options {
    pub(super) given: Given,
    pub orphans_are_roots: bool,
    pub place_inner_weights: bool,
    pub isolate_oversize: bool,
    pub effort: Effort,
    /// Node ids, as text.
    pub keep_together: Vec<String>,
    pub isolate: Vec<String>,
    pub pins: Vec<(String, u32)>,
    pub drain: Vec<u32>,
    pub max_moved: Option<Decimal>,
    pub tidy: Decimal,
    pub make_room: bool,
}

impl Options {
    pub fn parse(json: Option<&str>) -> Self {
        let given = Given::parse(json.unwrap_or("{}"), SCOPES);
        let node_id =
            |json: &Json| json.as_str().or(json.as_number().map(|id| id.as_str())).map(str::to_owned);
        let nodes =
            |name| given.get(name, "an array of node ids", |json| list(json, node_id)).unwrap_or_default();
        let pins = |json: &Json| {
            json.as_object()?.iter().map(|(node, bin)| Some((node.clone(), integer(bin, 1)?))).collect()
        };
        let efforts = [("normal", Effort::Normal), ("fast", Effort::Fast), ("thorough", Effort::Thorough)];
        Self {
            orphans_are_roots: given.choice("orphans", &[("error", false), ("root", true)]),
            place_inner_weights: given.choice("inner_weights", &[("ignore", false), ("place", true)]),
            isolate_oversize: given.choice("oversize", &[("error", false), ("isolate", true)]),
            effort: given.choice("effort", &efforts),
            keep_together: nodes("keep_together"),
            isolate: nodes("isolate"),
            pins: given
                .get("pin", "an object from node ids to bin numbers, which count from 1", pins)
                .unwrap_or_default(),
            drain: given
                .get("drain", "an array of bin numbers", |json| list(json, |bin| integer(bin, 0)))
                .unwrap_or_default(),
            max_moved: given.get("max_moved", "a weight of 0 or more", number),
            tidy: given.get("tidy", "a weight of 0 or more", number).unwrap_or_default(),
            make_room: given.get("make_room", "true or false", Json::as_bool).unwrap_or(false),
            given,
        }
    }

    /// The column that an option names.
    pub fn column(&self, option: &str) -> Option<String> {
        self.given.get(option, "a column name", |json| json.as_str().map(str::to_owned))
    }

    pub fn fill(&self) -> Option<Decimal> {
        let share = |fill: &Decimal| fill.digits > 0 && *fill <= Decimal::ONE;
        self.given.get("fill", "a number above 0 and at most 1", |json| number(json).filter(share))
    }

    /// Refuses options that this call would ignore.
    pub fn check_use(&self, purpose: Purpose, algo: Algo, two_tables: bool) {
        if purpose == Purpose::Rebalance && algo == Algo::Current {
            Failure::new(ERRCODE_FEATURE_NOT_SUPPORTED, "algorithm \"current\" cannot rebalance")
                .hint("Use 'auto'. A rebalance always starts from the current placement.")
                .raise()
        }
        for (name, scope) in SCOPES.iter().filter(|(name, _)| self.given.has(name)) {
            let refuse = |problem: String, hint: &str| -> ! {
                Failure::new(ERRCODE_FEATURE_NOT_SUPPORTED, problem)
                    .hint(format!("Leave it out, or {hint}."))
                    .raise()
            };
            let honoured = match scope {
                Scope::OneTable if two_tables && self.place_inner_weights => refuse(
                    format!("option \"{name}\" does not apply with a leaf_table"),
                    "pack the tree's own rows",
                ),
                Scope::TwoTables if !two_tables => refuse(
                    format!("option \"{name}\" does not apply without a leaf_table"),
                    "pass leaf_table",
                ),
                Scope::Rebalancing if purpose != Purpose::Rebalance => {
                    refuse(format!("option \"{name}\" applies only to rebalancing"), "call sbp_rebalance")
                }
                Scope::Always | Scope::OneTable | Scope::TwoTables => true,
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
