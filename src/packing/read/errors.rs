//! The errors that say what is wrong with the rows of a table.

use pgrx::PgSqlErrorCode::*;
use sbp_core::decimal::Unit;
use sbp_core::{MAX_TOTAL_WEIGHT, RowId, TreeError, Weight};

use crate::packing::phrases::{NAMED, clipped, some_of};
use crate::packing::resolve::{Division, Link, Request, Source};
use crate::pg::Failure;

/// Raises the error for repeated keys, which `keys` lists.
pub fn duplicate_keys(source: &Source, keys: String) -> ! {
    let message = format!("column \"{}\" of relation \"{}\" has duplicate keys", source.id.name, source.name);
    Failure::new(ERRCODE_UNIQUE_VIOLATION, message)
        .detail(format!("Repeated: {keys}."))
        .hint("Remove the duplicates, or name a unique column with option id_col or leaf_id_col.")
        .raise()
}

/// Raises the error for a row without a key. `link` is the row's parent or path, and `before` the key of
/// the row that was read before it.
pub fn null_key(source: &Source, link: Option<String>, before: Option<String>) -> ! {
    let what = match &source.link {
        Link::Path(path) if link.is_none() && path.column == source.id => "path",
        _ => "key",
    };
    let detail = match (&source.link, link, before) {
        (Link::Parent(..), parent, _) => {
            format!("The row's parent is {}.", parent.as_deref().unwrap_or("null"))
        }
        (Link::Path(_), Some(path), _) => format!("The row's path is {}.", clipped(&path)),
        (Link::Path(_), None, Some(before)) => format!("It is the row after {before}."),
        (Link::Path(_), None, None) => "It is the first row.".into(),
    };

    let message = format!("column \"{}\" of relation \"{}\" has a null {what}", source.id.name, source.name);
    Failure::new(ERRCODE_NOT_NULL_VIOLATION, message)
        .detail(detail)
        .hint(format!("Give every row a {what}, or name another column with option id_col or leaf_id_col."))
        .raise()
}

/// Raises the error for a path that is null, or does not divide by the step. `key` is the row's.
pub fn bad_path(source: &Source, path: Option<String>, key: String) -> ! {
    let Link::Path(paths) = &source.link else { unreachable!("only paths can be bad ones") };
    let subject = format!("column \"{}\" of relation \"{}\"", paths.column.name, source.name);
    if let (Some(path), Division::Step(step)) = (path, &paths.division) {
        Failure::invalid(format!("{subject} has a path that does not divide into parts of {step} characters"))
            .detail(format!("Row {key} has the path {path}."))
            .hint("Mend the path, or set option \"path_step\" to the length of each part.")
            .raise()
    }
    Failure::new(ERRCODE_NOT_NULL_VIOLATION, format!("{subject} has a null path"))
        .detail(format!("Row: {key}."))
        .hint("Give every row a path, or filter such rows in a view.")
        .raise()
}

/// The error for orphans, which `detail` names.
pub fn missing_parents(source: &Source, detail: String) -> Failure {
    let message = format!("relation \"{}\" has rows whose parent does not exist", source.name);
    Failure::new(ERRCODE_FOREIGN_KEY_VIOLATION, message)
        .detail(detail)
        .hint("Mend their parents, or set option \"orphans\" to \"root\" to treat them as roots.")
}

/// Raises the error for a bin number that does not fit in an `integer`.
pub fn huge_bin(source: &Source, detail: String) -> ! {
    let message = format!("a bin in relation \"{}\" is out of range", source.name);
    Failure::new(ERRCODE_NUMERIC_VALUE_OUT_OF_RANGE, message)
        .detail(detail)
        .hint("Bin numbers must fit in type integer.")
        .raise()
}

/// Raises the error for two reads under one snapshot that differ.
pub fn changed(source: &Source) -> ! {
    let message = format!("relation \"{}\" changed while it was being read", source.name);
    Failure::new(ERRCODE_T_R_SERIALIZATION_FAILURE, message)
        .hint("If it is a view, it must give the same rows each time. Store them in a table first.")
        .raise()
}

/// Raises the error for keys that must be cut into ranges, but have no order.
pub fn unordered_keys(source: &Source) -> ! {
    let message = format!("the keys of relation \"{}\" cannot be divided into ranges", source.name);
    Failure::new(ERRCODE_DATATYPE_MISMATCH, message)
        .detail(format!(
            "Column \"{}\" has type {}, which has no order.",
            source.id.name,
            source.id_type.name()
        ))
        .hint("Name another key with option leaf_id_col, or cast this one in a view.")
        .raise()
}

/// The error for rows that the core cannot make a tree of. `show` gives a row's key.
pub fn of_tree(error: &TreeError, table: &str, show: impl Fn(RowId) -> String) -> Failure {
    match error {
        TreeError::Cycle(rows) => cycle(&format!("hierarchy in relation \"{table}\""), rows, show),
        TreeError::TotalWeight => {
            Failure::new(ERRCODE_NUMERIC_VALUE_OUT_OF_RANGE, "total weight is out of range")
                .detail(format!("The weights of the leaves add up to more than {MAX_TOTAL_WEIGHT}."))
                .hint("Use a larger unit of weight, or cast the weights to numeric in a view.")
        }
    }
}

/// The error for `rows` that form a cycle. `hierarchy` is the subject of the message.
pub fn cycle(hierarchy: &str, rows: &[RowId], show: impl Fn(RowId) -> String) -> Failure {
    let mut steps: Vec<_> = rows.iter().take(2 * NAMED).map(|&row| show(row)).collect();
    if rows.len() > steps.len() {
        steps.push(format!("{} more", rows.len() - steps.len()));
    }
    let first = &steps[0];
    Failure::new(ERRCODE_INVALID_RECURSION, format!("{hierarchy} contains a cycle"))
        .detail(format!("Node {first} is its own ancestor: {} -> {first}.", steps.join(" -> ")))
        .hint("Set the parent of one of these nodes to null.")
}

/// The error for leaves that are heavier than `capacity`. Each of `leaves` comes with its weight, and `key`
/// gives its key.
pub fn oversize<L>(
    request: &Request,
    unit: Unit,
    capacity: Weight,
    leaves: impl Iterator<Item = (L, Weight)>,
    key: impl Fn(L) -> String,
) -> Failure {
    let show = |(leaf, weight)| format!("{} (weight {})", key(leaf), unit.times(weight));
    let (capacity, remedy) = match request.supply.largest() {
        Some(capacity) => (capacity, "Raise the capacity"),
        None => (
            unit.times(capacity),
            "It is impossible to fill these bins evenly. Use fewer, raise \"imbalance\"",
        ),
    };
    let message =
        format!("relation \"{}\" has leaves heavier than the capacity {capacity}", request.leaves().name);
    Failure::new(ERRCODE_PROGRAM_LIMIT_EXCEEDED, message)
        .detail(format!("Leaves: {}.", some_of(leaves, show)))
        .hint(format!("{remedy}, or set option \"oversize\" to \"isolate\" to give each a bin of its own."))
}
