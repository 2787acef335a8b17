//! From a call's arguments to a checked [`Request`], before any row is read.
//!
//! Start at [`Request::of`], which reads the options, works out the supply of bins, and finds the columns.
//! A new option goes in `options.rs`.

mod algo;
mod arguments;
mod column_types;
mod columns;
mod detector;
mod given;
mod lineage;
mod options;
mod paths;
mod relation;
mod request;
mod source;
mod supply;
mod values;

pub use algo::Algo;
pub use arguments::Arguments;
pub use given::Given;
pub use lineage::KEYS_OF;
pub use options::{InnerWeights, Options, Orphans, Oversize, Purpose};
pub use paths::{Division, PathColumn};
pub use request::{OwnCapacity, Request};
pub use source::{Link, Source, Weigh};
pub use supply::Supply;
