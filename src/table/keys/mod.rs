//! The key directory: a narrow table that makes the unique keys of a converted table hold across its bins.
//!
//! Start at [`directory`], which describes what it holds, and at [`seal`], which says when it is trusted. The other
//! files make it, and keep it true:
//!
//! | File | Sees to |
//! |---|---|
//! | [`build`] | making a directory from the rows, and adding keys to it |
//! | [`triggers`] | the triggers that tell sbp of each write |
//! | [`upkeep`], [`leavers`] | INSERT, UPDATE and DELETE, and rows on their way between partitions |
//! | [`entry_writer`] | the entry of one row, under each kind of seal |
//! | [`contention`] | an upsert and another writer of the same key |
//! | [`references`], [`rows`] | the lock that a foreign key takes on the row that it references |
//! | [`by_hand`] | writes to the directory itself, as by a restore or a subscription |
//! | [`truncate`], [`reindex`] | TRUNCATE and REINDEX |
//! | [`migrations`], [`touched`] | `ALTER TABLE` and other DDL, and what the server says that they have done |
//! | [`key_changes`], [`partitions`] | keys and partitions that come and go |
//! | [`global_indexes`] | other indexes that the directory has too |
//! | [`switches`] | triggers that are turned on and off |
//! | [`foreign`] | foreign keys, as a table or its directory is replaced |
//! | [`compare`], [`mend`] | checking a directory against the rows, and sealing it again |

pub mod build;
pub mod by_hand;
pub mod compare;
pub mod contention;
pub mod directory;
mod entry_writer;
pub mod foreign;
pub mod global_indexes;
mod key_changes;
pub mod leavers;
pub mod mend;
pub mod migrations;
mod partitions;
pub mod references;
pub mod reindex;
mod rows;
pub mod seal;
pub mod switches;
pub mod touched;
pub mod triggers;
pub mod truncate;
pub mod upkeep;

pub use directory::{Directory, Key, local_indexes};
pub use foreign::{OwnKey, Referrer};
pub use seal::Seal;
