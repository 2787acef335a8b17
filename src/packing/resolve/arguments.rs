//! The six arguments that the functions share, as they were given.

use pgrx::pg_sys::{self, Oid};

use super::given::Given;
use crate::pg::{self, Call, Failure, Kind, Type};

#[derive(Clone)]
pub struct Arguments {
    /// The function that was called, for a HINT that spells out a better call.
    pub function: String,
    pub parent_table: Oid,
    pub weight_col: Option<String>,
    pub capacity: Option<String>,
    pub algo: Option<String>,
    pub leaf_table: Option<Oid>,
    pub options: Given,
}

impl Arguments {
    /// Reads the six arguments that start at position `first`.
    pub fn of(call: &mut Call, first: usize) -> Self {
        let Some(parent_table) = call.oid(first) else {
            Failure::invalid("parent_table must not be null")
                .hint("Name the table that holds the tree.")
                .raise()
        };
        Self {
            function: call.function_name(),
            parent_table,
            weight_col: call.text(first + 1, pg_sys::TEXTOID),
            capacity: call.text(first + 2, pg_sys::NUMERICOID),
            algo: call.text(first + 3, pg_sys::TEXTOID),
            leaf_table: call.oid(first + 4),
            options: Given::parse(call.text(first + 5, pg_sys::JSONBOID).as_deref()),
        }
    }

    /// The call as SQL, in the form that suits leaves with keys of this type.
    pub fn spelled(&self, keys: Type) -> String {
        let plain = self.function.trim_end_matches("_as");
        let start = match plain {
            "sbp_partition" | "sbp_rebalance" if keys.kind != Kind::Integer => {
                format!("{plain}_as(NULL::{}, ", keys.name())
            }
            "sbp_create_layout" => format!("{plain}('name', "),
            _ => format!("{plain}("),
        };

        let mut arguments = vec![
            quoted(&pg::relation_name(self.parent_table)),
            self.weight_col.as_deref().map_or("NULL".into(), quoted),
            self.capacity.clone().unwrap_or("NULL".into()),
        ];
        if let Some(algo) = &self.algo
            && algo != "auto"
        {
            arguments.push(quoted(algo));
        }
        if let Some(leaves) = self.leaf_table {
            arguments.push(format!("leaf_table => {}", quoted(&pg::relation_name(leaves))));
        }
        arguments.push(format!("options => {}", quoted(&self.options.to_string())));
        format!("{start}{})", arguments.join(", "))
    }
}

/// A string constant, as a user would type it.
fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}
