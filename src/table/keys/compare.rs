//! Compares a key directory with the rows. Nothing here writes, or holds up a writer.

use super::directory::{Directory, entries, unusable};
use super::seal::{Seal, how_to_mend, unsealed};
use super::triggers;
use crate::packing::phrases::{self, NAMED, clipped};
use crate::pg::{self, Failure, Kind, Lock, Row, Sql, sql};
use crate::table::catalog::columns::Attribute;
use crate::table::catalog::relation::Table;
use crate::table::problems::not_ready;

/// How many differences of each kind [`differences`] returns, for a caller that looks twice and compares.
const COMPARED: usize = 1000;

/// What is wrong with a table's directory, as `sbp_check` reports it.
pub fn problems(table: &Table) -> Vec<Failure> {
    let directory = match Directory::locked(table.oid, Lock::AccessShare) {
        Some(directory) if has_right_columns(&directory) => directory,
        _ if triggers::exist(table) => return vec![unusable(table.oid)],
        _ => return Vec::new(),
    };

    let mut problems = Vec::new();
    if !triggers::are_on(&directory) {
        let message = format!("a trigger that keeps the keys of {table} is off");
        problems.push(not_ready(message, "Run sbp_maintain."));
    } else if directory.seal != Seal::Intact {
        problems.push(unsealed(table.oid));
    }
    if !agrees_with_rows(&directory) {
        let hint =
            format!("Remove any duplicates. Then run sbp_maintain. Or else: {}", how_to_mend(table.oid));
        if let Some(missing) = missing_entries(&directory) {
            problems.push(not_ready(format!("the key directory lacks {missing}"), &hint));
        }
        if let Some(stray) = described(&directory, &directory.store, table) {
            problems.push(not_ready(format!("the key directory has no row for {stray}"), &hint));
        }
    }
    problems
}

/// The first few entries that a directory lacks, if any, as in `(id, bin_id) = (7, 1)`.
pub fn missing_entries(directory: &Directory) -> Option<String> {
    described(directory, &directory.table, &directory.store)
}

fn described(directory: &Directory, having: &Table, lacking: &Table) -> Option<String> {
    let names: Vec<_> = directory.columns.iter().map(|column| column.name.quoted()).collect();
    let values = phrases::first_few(surplus(directory, having, lacking, NAMED + 1))?;
    Some(format!("({}) = {values}", names.join(", ")))
}

/// The first entries that a table's directory lacks or has too many, as text. If the directory is lost or has the
/// wrong columns, one empty string stands for that.
pub fn differences(table: &Table) -> Vec<String> {
    match Directory::locked(table.oid, Lock::AccessShare) {
        Some(directory) if !has_right_columns(&directory) => vec![String::new()],
        Some(directory) if agrees_with_rows(&directory) => Vec::new(),
        Some(directory) => {
            let missing = surplus(&directory, table, &directory.store, COMPARED);
            let stray = surplus(&directory, &directory.store, table, COMPARED);
            [missing, stray].concat()
        }
        None if triggers::exist(table) => vec![String::new()],
        None => Vec::new(),
    }
}

/// Whether the columns of the store can take the entry of any row.
pub fn has_right_columns(directory: &Directory) -> bool {
    directory.needlessly_required().is_empty() && pg::attempt(|| directory.require_columns_in_table()).is_ok()
}

/// Whether the entries and the rows have the same checksum, under one snapshot.
pub fn agrees_with_rows(directory: &Directory) -> bool {
    let hash = |(seed, column): (usize, &Attribute)| {
        let function = match column.of.kind {
            Kind::Integer => sql!("@hashint8extended"),
            Kind::Uuid => sql!("@uuid_hash_extended"),
            _ => sql!("@hashtextextended"),
        };
        sql!("coalesce({function}({value}, {seed}), {seed})", function, value = operand(column), seed)
    };
    let hashes = Sql::join(directory.columns.iter().enumerate().map(hash), " OPERATOR(pg_catalog.#) ");
    let checksum = sql!("@sum(@hashint8extended({hashes}, 0))", hashes);
    let query = sql!(
        "SELECT coalesce(({of_rows}), 0) @= coalesce(({of_entries}), 0)",
        of_rows = entries(checksum.clone(), &directory.table),
        of_entries = entries(checksum, &directory.store)
    );
    directory.table.owner.run_unforced(&[], || query.rows(|row| row.flag(0)) == [true])
}

/// The first entries that `having` has and `lacking` lacks, as text. One is the converted table, the other its store.
fn surplus(directory: &Directory, having: &Table, lacking: &Table, limit: usize) -> Vec<String> {
    let operands = Sql::join(directory.columns.iter().map(operand), ", ");
    let query = sql!(
        "{having} EXCEPT ALL {lacking} ORDER BY 1 LIMIT {limit}",
        having = entries(operands.clone(), having),
        lacking = entries(operands, lacking),
        limit
    );
    let show = |row: &mut Row| {
        let values = (0..directory.columns.len()).map(|at| clipped(&row.text(at).unwrap_or("null".into())));
        format!("({})", values.collect::<Vec<_>>().join(", "))
    };
    directory.table.owner.run_unforced(&[], || query.rows(show))
}

/// A column of an entry, in a form in which equal means identical, whatever its type.
fn operand(column: &Attribute) -> Sql {
    match column.of.kind {
        Kind::Integer | Kind::Uuid => column.operand(None),
        _ => sql!(r#"{name}::@text COLLATE @"C""#, name = column.name),
    }
}
