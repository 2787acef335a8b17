//! Keeps a layout's routes true.
//!
//! Triggers add a row's route in the command that writes the row, so any snapshot that sees the row sees
//! the route. Routes name a row's own parent only, and lookups descend the tree as it is, so moving a category
//! changes nothing here.
//!
//! Routing is *on* while the triggers are current and the routes are said to be complete. Otherwise lookups read
//! every bin, until a run has found the rows that were written meanwhile.
//!
//! Start at [`triggers`], which installs the triggers and tells whether they are current. [`writes`] is what they do
//! for each row, and [`upkeep`] is what runs and DDL do to the routes.

pub mod triggers;
pub mod upkeep;
pub mod writes;

pub use triggers::{mark, remove_triggers};
pub use upkeep::{directory_is_rebuilt, mend_directory};
pub use writes::{REMEMBERED, doubt_keys, route_row, turn_off, written_by_hand};
