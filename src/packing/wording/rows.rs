//! What is wrong with the rows of a table.

use pgrx::PgSqlErrorCode::*;

use crate::packing::resolve::{Division, Link, Source};
use crate::pg::Failure;

pub fn duplicate_keys(source: &Source, keys: String) -> ! {
    let (column, table) = (&source.id.name, &source.name);
    Failure::new(
        ERRCODE_UNIQUE_VIOLATION,
        format!("column \"{column}\" of relation \"{table}\" has duplicate keys"),
    )
    .detail(format!("Repeated: {keys}."))
    .hint("Remove the duplicates, or name a unique column with option id_col or leaf_id_col.")
    .raise()
}

/// `link` is the row's parent or path, and `before` the key of the row that was read before it.
pub fn null_key(source: &Source, link: Option<String>, before: Option<String>) -> ! {
    let (column, table) = (&source.id.name, &source.name);
    let (lacks, detail) = match (&source.link, link) {
        (Link::Parent(..), parent) => {
            ("key", format!("The row's parent is {}.", parent.as_deref().unwrap_or("null")))
        }
        (Link::Path(_), Some(path)) => ("key", format!("The row's path is {}.", super::clipped(&path))),
        (Link::Path(path), None) => (
            if path.column == source.id { "path" } else { "key" },
            before.map_or("It is the first row.".into(), |before| format!("It is the row after {before}.")),
        ),
    };
    Failure::new(
        ERRCODE_NOT_NULL_VIOLATION,
        format!("column \"{column}\" of relation \"{table}\" has a null {lacks}"),
    )
    .detail(detail)
    .hint(format!("Give every row a {lacks}, or name another column with option id_col or leaf_id_col."))
    .raise()
}

/// A path that is null, or does not divide by the step.
pub fn bad_path(source: &Source, path: Option<String>, key: String) -> ! {
    let Link::Path(paths) = &source.link else { unreachable!("only paths can be bad ones") };
    let subject = format!("column \"{}\" of relation \"{}\"", paths.column.name, source.name);
    let failure = match (path, &paths.division) {
        (Some(path), Division::Step(step)) => Failure::invalid(format!(
            "{subject} has a path that does not divide into parts of {step} characters"
        ))
        .detail(format!("Row {key} has the path {path}."))
        .hint("Mend the path, or set option \"path_step\" to the length of each part."),
        _ => Failure::new(ERRCODE_NOT_NULL_VIOLATION, format!("{subject} has a null path"))
            .detail(format!("Row: {key}."))
            .hint("Give every row a path, or filter such rows in a view."),
    };
    failure.raise()
}

pub fn missing_parents(source: &Source, detail: String) -> Failure {
    let message = format!("relation \"{}\" has rows whose parent does not exist", source.name);
    Failure::new(ERRCODE_FOREIGN_KEY_VIOLATION, message)
        .detail(detail)
        .hint("Mend their parents, or set option \"orphans\" to \"root\" to treat them as roots.")
}

pub fn huge_bin(source: &Source, detail: String) -> ! {
    Failure::new(
        ERRCODE_NUMERIC_VALUE_OUT_OF_RANGE,
        format!("a bin in relation \"{}\" is out of range", source.name),
    )
    .detail(detail)
    .hint("Bin numbers must fit in type integer.")
    .raise()
}

/// Two reads under one snapshot differ.
pub fn changed(source: &Source) -> ! {
    Failure::new(
        ERRCODE_T_R_SERIALIZATION_FAILURE,
        format!("relation \"{}\" changed while it was being read", source.name),
    )
    .hint("If it is a view, it must give the same rows each time. Store them in a table first.")
    .raise()
}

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
