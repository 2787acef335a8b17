//! Changes the definitions of tables: through commands, through copied parse trees, or straight in the catalogs.
//!
//! Start at [`command`], which is a parsed command that has yet to run.

pub mod columns;
pub mod command;
pub mod copy;
pub mod edit;
pub mod foreign_key;
mod keys;
pub mod reach;
pub mod reindex;
pub mod successor;
pub mod triggers;
pub mod truncate;
mod utility;
