//! Copies parts of one table's definition to another, as parse trees. Printing a tree and parsing it again can
//! change what it means. The caller owns both tables, and has locked them.
//!
//! Start at [`index`]. Each other kind of object has a file of its own.

mod constraint;
mod dependency;
pub(super) mod index;
mod policy;
mod sequence;
mod trigger;

pub use constraint::mark_not_valid;
pub use index::IndexCopy;
pub use policy::conditions;
pub use sequence::hand_over_sequences;
pub use trigger::{set_argument, trigger};
