//! The scan node, which reads a converted table as if it were one table, and opens a partition only to read from it.
//!
//! Start at [`guide`], which lists what the node asks of the floors above, and at [`shape`], their picture of a table.
//!
//! | Folder or file | Does |
//! |---|---|
//! | [`planner`] | has PostgreSQL plan the table as a plain one, and puts the node in the place of each scan |
//! | [`plan`] | keeps in a plan what the node is to do |
//! | [`scan`] | runs the node |
//! | [`gate`] | passes over partitions where the node cannot serve, as in an UPDATE or with shards |
//! | [`chooser`] | finds the bins for both, under the statement's snapshot |
//!
//! A plan of either kind assumes nothing about where rows are, so it can be cached.

mod catalogs;
mod chooser;
mod gate;
pub mod guide;
mod node;
mod plan;
pub(in crate::pg) mod planner;
mod scan;
pub mod shape;
mod size;

pub use guide::{Bins, Guide, Hint};
pub use shape::{Member, Shape, SharedIndex, Store};

/// Makes both kinds of node known to this process, which may be a parallel worker that is sent a plan.
pub fn install(guide: &'static Guide) {
    guide::set(guide);
    scan::register();
    gate::register();
}
