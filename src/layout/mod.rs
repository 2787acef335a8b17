//! Layouts: packing problems that are stored under a name, and kept solved.
//!
//! A [`Record`] is what the catalogs say of a layout, however broken. It opens to a [`Layout`], whose tables and
//! columns exist. Whatever may run a user's code runs as the layout's owner.
//!
//! Start at [`record`], which finds layouts, and go on to [`open`]. To add an option, start at [`definition`].
//!
//! Each stored format is described at the top of one file:
//!
//! | Format | File |
//! |---|---|
//! | the anchor, and the triggers on it that name a layout's tables | [`record`] |
//! | the definition, as JSON | [`definition`] |
//! | the routing triggers, and a partition's mark | [`routing::triggers`] |
//! | the table of routes, and the special routes | [`state::routes`] |
//! | the table of bins | [`state::bins`] |
//! | the table of runs | [`state::runs`] |
//! | an encoded move | [`moves`] |

pub mod definition;
pub mod guards;
pub mod lookups;
pub mod moves;
pub mod obstacles;
pub mod open;
pub mod opened;
pub mod option_values;
pub mod partitions;
pub mod record;
pub mod request;
pub mod routing;
pub mod state;

pub use definition::Definition;
pub use moves::{Fate, Move};
pub use opened::Layout;
pub use record::{Part, Record};
