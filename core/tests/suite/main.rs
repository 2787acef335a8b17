//! The core against independent answers: published values and exhaustive search.

mod algorithms;
mod auto;
mod decimals;
mod oracle;
mod paper;
mod problems;
mod rebalance;
mod shapes;
mod trees;
