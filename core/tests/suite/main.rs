//! The core against independent answers: published values and exhaustive search.

mod algorithms;
mod decimals;
mod oracle;
mod paper;
mod shapes;
mod trees;
