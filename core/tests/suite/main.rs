//! The core against independent answers: published values and exhaustive search.

mod algorithms;
mod auto;
mod bounds;
mod decimals;
mod evenness;
mod exhaustive;
mod mixed;
mod oracle;
mod paper;
mod problems;
mod rebalance;
mod shapes;
mod trees;
