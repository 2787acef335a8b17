//! The phrases that messages share: counts, keys and short lists.

use crate::pg::{Kind, Type, Value};

/// How many rows a message names.
pub const NAMED: usize = 5;

/// How many characters of a text a message shows.
const LONGEST_TEXT: usize = 200;

/// Lists the first few of `items`, and says how many more there are.
pub fn some_of<T>(mut items: impl Iterator<Item = T>, show: impl Fn(T) -> String) -> String {
    let named = items.by_ref().take(NAMED).map(show).collect::<Vec<_>>().join(", ");
    match items.count() {
        0 => named,
        more => format!("{named} and {more} more"),
    }
}

/// Lists the first few of `items`, which were read only until there were more than a message names.
/// Returns `None` if there are none.
pub fn first_few(items: Vec<String>) -> Option<String> {
    if items.is_empty() {
        return None;
    }
    let named = items[..items.len().min(NAMED)].join(", ");
    let more = if items.len() > NAMED { " and more" } else { "" };
    Some(format!("{named}{more}"))
}

/// A count with its noun, such as "1 leaf" or "2 leaves".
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
    match text.char_indices().nth(LONGEST_TEXT) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.to_owned(),
    }
}
