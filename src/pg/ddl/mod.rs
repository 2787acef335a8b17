//! Changes the definitions of tables: through commands, through copied parse trees, or straight in the catalogs.
//!
//! Start at [`command`], which is a parsed command that has yet to run.

pub mod command;
pub mod copy;
pub mod edit;
pub mod foreign_key;
mod keys;
pub mod reach;
pub mod successor;
pub mod truncate;
mod utility;
