//! The event triggers, which have sbp's tables follow what a command does to a user's.
//!
//! Start at [`commands`], which sees every command start and end. [`restores`] has what concerns the commands that make
//! sbp's own triggers, as those of a dump do.

mod commands;
mod new_indexes;
mod restores;

pub use commands::{command_ends, command_starts};
