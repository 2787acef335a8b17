//! Has a `ctid` of a partitioned table name one row, as it does in a plain table.
//!
//! Each partition numbers its own rows, so a `ctid` alone names a row in every one. Where a statement compares two
//! that it reads from the same table, [`pairing`] has it compare their `tableoid` too. Any other comparison is left
//! alone if the statement says which partition it means, and is reported if not.
//!
//! Start at [`check`]. It finds the [`comparisons`] in all of a statement's [`scopes`], traces their operands to their
//! [`origins`], and has [`compared`] judge them.

mod check;
mod compared;
mod comparisons;
mod locators;
mod origins;
mod outputs;
mod pairing;
mod scopes;
mod trail;
pub(in crate::pg) mod unchecked;

pub use locators::Locators;
