//! The key directory: a narrow table that makes the unique keys of a converted table hold across its bins.
//!
//! Start at [`directory`], which describes what it holds. The other files make it, and keep it true:
//!
//! | File | Sees to |
//! |---|---|
//! | [`build`] | making a directory from the rows |
//! | [`triggers`] | the triggers that tell sbp of each write |
//! | [`upkeep`], [`leavers`] | INSERT, UPDATE and DELETE, and rows on their way between partitions |
//! | [`truncate`] | TRUNCATE, and partitions that are dropped or detached |
//! | [`migrations`], [`key_changes`] | `ALTER TABLE` and other DDL |
//! | [`foreign`] | foreign keys, as a table or its directory is replaced |
//! | [`mend`] | checking a directory against the rows |

pub mod build;
pub mod directory;
pub mod foreign;
mod key_changes;
pub mod leavers;
pub mod mend;
pub mod migrations;
pub mod triggers;
pub mod truncate;
pub mod upkeep;

pub use directory::{Directory, Key, local_indexes};
pub use foreign::{OwnKey, Referrer};
