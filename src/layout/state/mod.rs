//! The tables in which a layout keeps its state. They are its owner's, and are dumped like any others.
//!
//! They are read and written as the owner, and a guard refuses the writes of every role that could not alter them.
//! Each is made with borrowed rights and handed over, because the owner of a plain table may have no right to create
//! in its schema, or to name the tree in a trigger.
//!
//! Start at [`tables`], which makes, reads and writes any of them. [`bins`], [`routes`] and [`runs`] each describe
//! one table. [`primary_key`] reads one without a statement, for lookups and triggers.

pub mod bins;
pub mod create;
pub mod primary_key;
pub mod route_index;
pub mod routes;
pub mod runs;
pub mod tables;
