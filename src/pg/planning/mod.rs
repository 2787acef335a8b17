//! Plans that rest on the contents of tables.
//!
//! A plan is made under one snapshot and run under another, perhaps days later. So each fact that went into it is
//! kept in it as a [`Note`], along with the query. If one no longer holds when the plan is to run, it is made again.
//!
//! Start at [`notes`], which describes how a plan carries them. A statement then meets these, in order:
//!
//! | File | When |
//! |---|---|
//! | [`query`], [`ctids`] | before it is planned |
//! | [`scan`], [`cursors`] | as the planner opens a partitioned table |
//! | [`pruned`], [`filter`] | as the planner opens each partition |
//! | [`paths`], [`key_share`] | once a relation has its paths |
//! | [`limits`], [`expiry`] | once the plan is made |

mod aggregates;
pub(in crate::pg) mod conditions;
mod conflict_target;
pub mod ctids;
mod cursors;
mod estimates;
pub(in crate::pg) mod expiry;
pub(in crate::pg) mod filter;
mod folding;
mod function_scan;
pub(in crate::pg) mod join_tree;
pub(in crate::pg) mod key_share;
pub(in crate::pg) mod limits;
pub(in crate::pg) mod notes;
pub(in crate::pg) mod paths;
pub(in crate::pg) mod permissions;
mod pruned;
pub(in crate::pg) mod query;
pub(in crate::pg) mod scan;
pub(in crate::pg) mod state;
pub(in crate::pg) mod term;
pub(in crate::pg) mod trees;

pub use conditions::Condition;
pub use cursors::{CursorName, tables_under};
pub use estimates::{expected_rows, support_rows};
pub use expiry::define_switch;
pub use filter::PartitionScan;
pub use folding::support_folding;
pub use function_scan::FunctionScan;
pub use key_share::KeyShareScan;
pub use notes::Note;
pub use query::{Query, TableTotals};
pub use scan::Scan;
pub use state::surcharge;
pub use term::{Term, Values};
