//! Compares a key directory with the rows, and makes it again if they differ.

use super::directory::{Directory, entries, unusable};
use super::{build, triggers};
use crate::packing::phrases::{self, NAMED, clipped};
use crate::pg::{self, Failure, Kind, Lock, Row, Sql, sql};
use crate::table::catalog::columns::Attribute;
use crate::table::catalog::relation::Table;
use crate::table::problems::not_ready;

/// How many differences of each kind [`differences`] returns, for a caller that looks twice and compares.
const COMPARED: usize = 1000;

/// Makes the directory again if it is lost or wrong, and says whether it did. Fails if rows have duplicate keys.
#[must_use]
pub fn mend(table: &Table) -> bool {
    build::lock_out_writers(table);
    match Directory::locked(table.oid, Lock::AccessShare) {
        Some(directory) if has_right_columns(&directory) && agrees_with_rows(&directory) => false,
        Some(directory) => {
            build::again(&directory);
            true
        }
        None if triggers::exist(table) => {
            let is_made = build::add(table, build::Scope::AllKeys).is_some();
            if !is_made {
                triggers::remove(table);
            }
            is_made
        }
        None => false,
    }
}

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
    }
    if !agrees_with_rows(&directory) {
        let names: Vec<_> = directory.columns.iter().map(|column| column.name.quoted()).collect();
        let names = names.join(", ");
        let hint =
            format!("Remove any duplicates. Then run sbp_maintain, or SELECT sbp_convert_table('{table}').");
        if let Some(missing) = phrases::first_few(surplus(&directory, table, &directory.store, NAMED + 1)) {
            problems.push(not_ready(format!("the key directory lacks ({names}) = {missing}"), &hint));
        }
        if let Some(stray) = phrases::first_few(surplus(&directory, &directory.store, table, NAMED + 1)) {
            problems.push(not_ready(format!("the key directory has no row for ({names}) = {stray}"), &hint));
        }
    }
    problems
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

/// Whether a table that has shards has as many rows as entries. A write can commit on a shard and fail here.
pub fn shards_have_their_rows(table: &Table) -> bool {
    let partitions = table.partitions();
    let Some(directory) = Directory::locked(table.oid, Lock::AccessShare) else { return true };
    if partitions.iter().all(|partition| partition.remote.is_none()) {
        return true;
    }

    let subtractions =
        partitions.iter().map(|partition| sql!(" @- (SELECT @count(*) FROM {rows})", rows = partition.table));
    let query = sql!(
        "SELECT @count(*){less_rows} FROM {store}",
        less_rows = Sql::join(subtractions, ""),
        store = directory.store
    );
    table.owner.run_unforced(&[], || query.rows(|row| row.integer(0)) == [Some(0)])
}

/// Whether the columns of the store can take the entry of any row.
fn has_right_columns(directory: &Directory) -> bool {
    directory.needlessly_required().is_empty() && pg::attempt(|| directory.require_columns_in_table()).is_ok()
}

/// Whether the entries and the rows have the same checksum, under one snapshot.
fn agrees_with_rows(directory: &Directory) -> bool {
    let checksum = sql!("@sum(@hash_record_extended(ROW({operands}), 0))", operands = operands(directory));
    let query = sql!(
        "SELECT coalesce(({of_rows}), 0) @= coalesce(({of_entries}), 0)",
        of_rows = entries(checksum.clone(), &directory.table),
        of_entries = entries(checksum, &directory.store)
    );
    directory.table.owner.run_unforced(&[], || query.rows(|row| row.flag(0)) == [true])
}

/// The first entries that `having` has and `lacking` lacks, as text. One is the converted table, the other its store.
fn surplus(directory: &Directory, having: &Table, lacking: &Table, limit: usize) -> Vec<String> {
    let query = sql!(
        "{having} EXCEPT ALL {lacking} ORDER BY 1 LIMIT {limit}",
        having = entries(operands(directory), having),
        lacking = entries(operands(directory), lacking),
        limit
    );
    let show = |row: &mut Row| {
        let values = (0..directory.columns.len()).map(|at| clipped(&row.text(at).unwrap_or("null".into())));
        format!("({})", values.collect::<Vec<_>>().join(", "))
    };
    directory.table.owner.run_unforced(&[], || query.rows(show))
}

/// The columns of an entry, each in a form in which equal means identical, whatever its type.
fn operands(directory: &Directory) -> Sql {
    let operand = |column: &Attribute| match column.of.kind {
        Kind::Integer | Kind::Uuid => column.operand(None),
        _ => sql!(r#"{name}::@text COLLATE @"C""#, name = column.name),
    };
    Sql::join(directory.columns.iter().map(operand), ", ")
}
