//! Tables and their parts, read from the system catalogs. Each value is a copy, which a later change leaves as it was.
//!
//! Start at [`relation`], which has `Table`. Most other files add to it the methods for one kind of part.

pub mod columns;
pub mod constraints;
pub mod dependencies;
pub mod expressions;
pub mod indexes;
pub mod partitions;
pub mod relation;
pub mod rules;
pub mod snapshots;
pub mod triggers;
