//! `sbp_convert_table`: a new partitioned table takes over a plain table's name and definition, and the old
//! table becomes its first partition.

pub mod bin_column;
pub mod dependents;
pub mod forward;
pub mod obstacles;
pub mod publications;
pub mod revert;
pub mod succession;
pub mod undo;
