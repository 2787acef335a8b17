//! Words the core's errors, and the phrases that messages share.

mod left;
mod packing;
pub mod rows;

pub use left::of_left;
pub use packing::{of_packing, oversize};

use pgrx::PgSqlErrorCode::*;
use sbp_core::{RowId, TreeError};

use crate::pg::{Failure, Kind, Type, Value};

/// How many rows a message names.
pub const NAMED: usize = 5;

pub fn of_tree(error: &TreeError, table: &str, show: impl Fn(RowId) -> String) -> Failure {
    match error {
        TreeError::Cycle(rows) => cycle(&format!("hierarchy in relation \"{table}\""), rows, show),
        TreeError::TotalWeight => {
            Failure::new(ERRCODE_NUMERIC_VALUE_OUT_OF_RANGE, "total weight is out of range")
                .detail(format!(
                    "The weights of the leaves add up to more than {}.",
                    sbp_core::MAX_TOTAL_WEIGHT
                ))
                .hint("Use a larger unit of weight, or cast the weights to numeric in a view.")
        }
    }
}

pub fn cycle(hierarchy: &str, rows: &[RowId], show: impl Fn(RowId) -> String) -> Failure {
    let mut steps: Vec<_> = rows.iter().take(2 * NAMED).map(|&row| show(row)).collect();
    if rows.len() > steps.len() {
        steps.push(format!("{} more", rows.len() - steps.len()));
    }
    Failure::new(ERRCODE_INVALID_RECURSION, format!("{hierarchy} contains a cycle"))
        .detail(format!("Node {0} is its own ancestor: {1} -> {0}.", steps[0], steps.join(" -> ")))
        .hint("Set the parent of one of these nodes to null.")
}

/// The first few of `items`, and how many more there are.
pub fn some_of<T>(mut items: impl Iterator<Item = T>, show: impl Fn(T) -> String) -> String {
    let named = items.by_ref().take(NAMED).map(show).collect::<Vec<_>>().join(", ");
    match items.count() {
        0 => named,
        more => format!("{named} and {more} more"),
    }
}

/// The same for items that were read only until there were more than are named. `None` if there are none.
pub fn first_few(items: Vec<String>) -> Option<String> {
    let more = if items.len() > NAMED { " and more" } else { "" };
    (!items.is_empty()).then(|| format!("{}{more}", items[..items.len().min(NAMED)].join(", ")))
}

pub fn counted(count: usize, one: &str, many: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { many })
}

/// A key as a message shows it: bare if it is a number, quoted otherwise.
pub fn key(of: Type, key: Value) -> String {
    let text = clipped(&of.show(key));
    if matches!(of.kind, Kind::Integer | Kind::Numeric) { text } else { format!("\"{text}\"") }
}

/// Text cut to a length that suits a message.
pub fn clipped(text: &str) -> String {
    text.char_indices().nth(200).map_or_else(|| text.to_owned(), |(end, _)| format!("{}...", &text[..end]))
}
