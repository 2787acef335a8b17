//! Points a foreign key at another table by editing the catalogs, and checks its rows without a statement on its table.
//!
//! That table may be another role's. SQL on it would evaluate its index expressions and its partition key as whoever
//! ran the SQL. The key also keeps its OID, so its comment, the state of its triggers and their pending events stay.
//!
//! Start at [`retarget`], which edits the key. [`validate`] checks its rows.

mod constraint;
mod retarget;
mod validate;

pub use retarget::{Target, TargetColumn, let_go_of_target, point_at};
pub use validate::{check, has_rows};
