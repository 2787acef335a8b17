//! Tables and their parts, as the system catalogs have them now.

pub mod indexes;
pub mod partitions;
pub mod parts;
pub mod relation;
pub mod snapshots;
