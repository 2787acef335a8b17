//! Runs the scan node.
//!
//! Start at [`methods`], which the executor calls. A node has one or more [`search`]es. Each goes through the
//! [`entries`] of a global index, or else has a [`stream`] in each partition that it needs, and may [`merge`] them.
//!
//! - [`keys`] are the conditions on an index, and [`rows`] opens partitions and hands their rows to the executor.
//! - [`trail`] lets a cursor go back.
//! - [`explain`] describes the node.

mod entries;
mod explain;
mod keys;
mod merge;
pub(super) mod methods;
mod rows;
mod search;
mod stream;
mod trail;

pub(super) use methods::register;
