//! What a call asks for, once its arguments have been checked.

use sbp_core::decimal::Decimal;

use super::algo::Algo;
use super::arguments::Arguments;
use super::columns::{self, Sources};
use super::options::{Options, Purpose};
use super::source::Source;
use super::supply::Supply;
use crate::pg::{Call, Failure};

/// The tables to read, the bins to fill, and how to fill them.
pub struct Request {
    /// The tree's table. It holds the leaves too, unless there is a `leaf_table`.
    pub tree: Source,
    pub leaf_table: Option<Source>,
    pub supply: Supply,
    pub algo: Algo,
    pub options: Options,
    /// The bins of a layout whose capacity is not the supply's, in ascending order.
    pub own_capacities: Vec<OwnCapacity>,
    /// For a layout: sums are read in spite of rows that are orphans, or whose key is null or repeated.
    pub is_tolerant: bool,
}

/// The capacity that one bin has been given.
pub struct OwnCapacity {
    pub bin: u32,
    pub capacity: Decimal,
}

impl Request {
    /// Resolves the six arguments that start at position `first`.
    pub fn new(call: &mut Call, first: usize, purpose: Purpose) -> Self {
        Self::of(&Arguments::of(call, first), purpose)
    }

    /// Checks the arguments against each other and against the catalog.
    pub fn of(arguments: &Arguments, purpose: Purpose) -> Self {
        let algo = arguments.algo.as_deref().map_or(Algo::Auto, Algo::named);
        if purpose == Purpose::Map && arguments.leaf_table.is_none() {
            Failure::invalid("sbp_bin_map needs a leaf_table")
                .hint(
                    "Name the table whose rows hang under the tree's. \
                     For a tree in one table, call sbp_partition.",
                )
                .raise()
        }
        let options = Options::new(&arguments.options, purpose, algo, arguments.leaf_table.is_some());
        let supply = Supply::new(arguments.capacity.as_deref(), &options);

        let reads_bins = algo == Algo::Current || purpose == Purpose::Rebalance;
        let Sources { mut tree, leaf_table } = columns::detect(arguments, &options, reads_bins);
        if purpose != Purpose::Report {
            tree.label = None;
        }
        Self { tree, leaf_table, supply, algo, options, own_capacities: Vec::new(), is_tolerant: false }
    }

    /// The table that holds the leaves.
    pub fn leaves(&self) -> &Source {
        self.leaf_table.as_ref().unwrap_or(&self.tree)
    }
}
