//! Reads the system catalogs: relations, types, stored expressions, roles and their privileges.
//!
//! Start at [`system`], which scans a catalog. [`cache`] keeps what was read until it changes.

pub mod cache;
mod entry;
pub mod expression;
pub mod grants;
pub(super) mod node_text;
pub mod objects;
pub mod relation;
pub mod roles;
pub mod system;
pub mod tripwire;
pub mod types;
