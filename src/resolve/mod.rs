//! From a call's arguments to a checked [`Request`], before any row is read.

mod algo;
mod columns;
mod given;
mod options;
mod relation;
mod supply;

pub use algo::Algo;
pub use columns::{Source, Weigh};
pub use given::{Given, NodeKey};
pub use options::{InnerWeights, Options, Orphans, Oversize, Purpose};
pub use supply::Supply;

use pgrx::pg_sys;

use crate::pg::{Call, Failure};

pub struct Request {
    /// The tree's table. It holds the leaves too, unless there is a `leaf_table`.
    pub tree: Source,
    pub leaf_table: Option<Source>,
    pub supply: Supply,
    pub algo: Algo,
    pub options: Options,
}

impl Request {
    /// Resolves the six arguments that start at position `first`.
    pub fn new(call: &mut Call, first: usize, purpose: Purpose) -> Self {
        let Some(parent_table) = call.oid(first) else {
            Failure::invalid("parent_table must not be null")
                .hint("Name the table that holds the tree.")
                .raise()
        };
        let weight_col = call.text(first + 1, pg_sys::TEXTOID);
        let capacity = call.text(first + 2, pg_sys::NUMERICOID);
        let algo = call.text(first + 3, pg_sys::TEXTOID).map_or(Algo::Auto, |name| Algo::named(&name));
        let leaf_table = call.oid(first + 4);
        let given = Given::parse(call.text(first + 5, pg_sys::JSONBOID).as_deref());
        let options = Options::new(&given, purpose, algo, leaf_table.is_some());
        let supply = Supply::new(capacity.as_deref(), &options);
        let (mut tree, leaf_table) = columns::detect(
            parent_table,
            leaf_table,
            weight_col.as_deref(),
            &options,
            algo == Algo::Current || purpose == Purpose::Rebalance,
        );
        tree.label.take_if(|_| purpose != Purpose::Report);
        Self { tree, leaf_table, supply, algo, options }
    }

    /// The table that holds the leaves.
    pub fn leaves(&self) -> &Source {
        self.leaf_table.as_ref().unwrap_or(&self.tree)
    }
}
