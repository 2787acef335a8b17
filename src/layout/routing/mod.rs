//! Keeps a layout's routes true.
//!
//! Triggers add a row's route in the command that writes the row, so any snapshot that sees the row sees
//! the route. Routes name a row's own parent only, and lookups descend the tree as it is, so moving a category
//! changes nothing here.
//!
//! Routing is *on* while the triggers are current, the routes are said to be complete, and the key directory is sealed.
//! Otherwise lookups read every bin, until the rows that were written meanwhile have been found.
//!
//! Start at [`triggers`], which installs the triggers and tells whether they are current. [`writes`] is what they do
//! for each row, and [`upkeep`] is what runs do to the routes. [`gaps`] follows the commands that go round the triggers.

pub mod gaps;
pub mod triggers;
pub mod upkeep;
pub mod writes;

pub use triggers::{mark, remove_triggers};
pub use upkeep::{directory_has_changed, mend_directory};
pub use writes::{REMEMBERED, admits_by_hand, doubt_keys, route_row, turn_off};
