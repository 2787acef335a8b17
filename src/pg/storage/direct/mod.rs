//! Writes single rows of a plain table without a statement, on behalf of the statement that is running.
//!
//! The table's indexes are kept up, and its NOT NULL constraints are checked. Its foreign keys, deferred constraints
//! and ENABLE ALWAYS triggers fire, and their events join those of the running statement. No other trigger, check,
//! policy or privilege applies.
//!
//! Start at [`row_writer`], and go on to [`changes`].

pub mod changes;
pub mod conflicts;
mod lookup;
pub mod row_writer;
mod shape;
mod triggers;
