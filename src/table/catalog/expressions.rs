//! Compares the optional expressions that indexes and policies have.

use crate::pg::Expression;

/// Whether `copy` says of its own table what `original` says of another, or both are absent.
pub fn is_copied(original: Option<&Expression>, copy: Option<&Expression>) -> bool {
    match (original, copy) {
        (Some(original), Some(copy)) => original.is_copied_by(copy),
        (None, None) => true,
        _ => false,
    }
}
