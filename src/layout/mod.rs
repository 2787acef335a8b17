//! Layouts: packing problems that are stored under a name, and kept solved.
//!
//! A [`Record`] is what the catalogs say of one, however broken. It opens to a [`Layout`], whose tables and
//! columns exist. Whatever may run a user's code runs as the layout's owner.

pub mod definition;
pub mod guards;
pub mod lookups;
pub mod moves;
pub mod obstacles;
pub mod open;
pub mod opened;
pub mod partitions;
pub mod record;
pub mod request;
pub mod routing;
pub mod state;

pub use definition::Definition;
pub use moves::Fate;
pub use moves::Move;
pub use opened::Layout;
pub use record::Part;
pub use record::Record;
