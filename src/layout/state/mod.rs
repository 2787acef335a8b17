//! The tables in which a layout keeps its state. They are its owner's, and are dumped like any others.
//!
//! They are read and written as the owner, and a guard refuses the writes of every role that could not alter them.
//! Each is made with borrowed rights and handed over, because the owner of a plain table may have no right to create
//! in its schema, or to name the tree in a trigger.

pub mod bins;
pub mod create;
pub mod route_index;
pub mod routes;
pub mod runs;
pub mod tables;
