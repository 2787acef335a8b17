//! Plans that rest on the contents of tables.
//!
//! A plan is made under one snapshot and run under another, perhaps days later. So each fact that went into it is
//! kept in it as a [`Note`], along with the query. If one no longer holds when the plan is to run, it is made again.
//!
//! Start at [`notes`]. A statement then meets [`query`], [`scan`] and [`filter`], in that order.

mod aggregates;
pub(in crate::pg) mod conditions;
pub mod ctids;
mod estimates;
pub(in crate::pg) mod filter;
mod folding;
pub(in crate::pg) mod limits;
pub(in crate::pg) mod notes;
pub(in crate::pg) mod permissions;
pub(in crate::pg) mod query;
pub(in crate::pg) mod scan;
pub(in crate::pg) mod state;

pub use conditions::{Condition, Term, Values};
pub use estimates::{expected_rows, support_rows};
pub use filter::PartitionScan;
pub use folding::support_folding;
pub use notes::Note;
pub use query::{FunctionScan, Query};
pub use scan::{Probes, Scan};
pub use state::surcharge;
