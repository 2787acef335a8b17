//! Plans a converted table as if it were a plain one, and puts the scan node in the place of each of its scans.
//!
//! Start at [`attempts`], which plans a statement again, with PostgreSQL's own Append, where the node would not do.
//! Within one attempt, a table meets these in order:
//!
//! | File | When |
//! |---|---|
//! | [`disguise`], [`indexes`] | as the planner opens it |
//! | [`statistics`] | as the planner estimates its rows |
//! | [`paths`], [`hints`], [`costs`] | once it has its paths |
//! | [`nodes`], [`doubts`] | once a path is chosen |
//!
//! A table that is not disguised has its partitions planned, and [`gates`] sees each of those.

pub mod attempts;
mod costs;
pub mod disguise;
mod doubts;
pub mod gates;
mod hints;
mod indexes;
mod nodes;
pub mod paths;
pub mod statistics;
