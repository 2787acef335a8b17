//! From a call's arguments to a checked [`Request`], before any row is read.

mod columns;
mod options;
mod relation;

pub use columns::{Source, Weigh};
pub use options::{Algo, Options, Purpose};

use pgrx::pg_sys;
use sbp_core::decimal::{Decimal, Round};

use crate::pg::{Call, Failure};

pub struct Request {
    /// The tree's table. It holds the leaves too, unless there is a `leaf_table`.
    pub tree: Source,
    pub leaf_table: Option<Source>,
    pub capacity: Decimal,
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
        let capacity = call.text(first + 2, pg_sys::NUMERICOID).map(|text| positive_capacity(&text));
        let algo = call.text(first + 3, pg_sys::TEXTOID).map_or(Algo::Auto, |name| Algo::named(&name));
        let leaf_table = call.oid(first + 4);
        let options = Options::parse(call.text(first + 5, pg_sys::JSONBOID).as_deref());
        options.check_use(purpose, algo, leaf_table.is_some());
        let Some(capacity) = capacity else {
            Failure::invalid("capacity must not be null")
                .hint("Give the most weight that one bin may hold.")
                .raise()
        };
        let reads_bins = algo == Algo::Current;
        let (tree, leaf_table) =
            columns::detect(parent_table, leaf_table, weight_col.as_deref(), &options, reads_bins);
        Self { tree, leaf_table, capacity, algo, options }
    }

    /// The table that holds the leaves.
    pub fn leaves(&self) -> &Source {
        self.leaf_table.as_ref().unwrap_or(&self.tree)
    }
}

fn positive_capacity(text: &str) -> Decimal {
    Decimal::parse(text.as_bytes(), Round::Down).filter(|capacity| capacity.digits > 0).unwrap_or_else(|| {
        Failure::invalid("capacity must be a positive, finite number")
            .detail(format!("It is {text}."))
            .hint("Give the most weight that one bin may hold, in the unit of the weight column.")
            .raise()
    })
}
