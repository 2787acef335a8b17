//! Turns a plain table into a partitioned one, and back. A new table takes over the name and the definition of the
//! old. In a conversion, the old table then becomes its first partition.
//!
//! Start at [`forward`], which does the work of `sbp_convert_table` once [`obstacles`] has found none. [`revert`] is
//! the way back, with the help of the [`undo`] record. The steps that both share are in [`succession`],
//! [`dependents`] and [`publications`].

pub mod bin_column;
pub mod dependents;
pub mod foresight;
pub mod forward;
pub mod obstacles;
pub mod publications;
pub mod revert;
pub mod succession;
pub mod undo;
