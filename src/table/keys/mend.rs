//! Compares a key directory with the rows, and makes it again if they differ.

use super::directory::{Directory, entries, unusable};
use super::{build, triggers};
use crate::packing::wording::{self, NAMED, clipped};
use crate::pg::{self, Failure, Kind, Lock, Row, Sql, sql};
use crate::table::catalog::parts::Attribute;
use crate::table::catalog::relation::Table;
use crate::table::problems::not_ready;

/// How many differences of each kind a run looks for twice.
const COMPARED: usize = 1000;

/// Each column so that equal means identical, whatever its type.
fn operands(directory: &Directory) -> Sql {
    let operand = |column: &Attribute| match column.of.kind {
        Kind::Integer | Kind::Uuid => column.operand(None),
        _ => sql!(r#"{name}::@text COLLATE @"C""#, name = column.name),
    };
    Sql::join(directory.columns.iter().map(operand), ", ")
}

fn has_columns(directory: &Directory) -> bool {
    directory.needlessly_required().is_empty()
        && pg::attempt(|| directory.fields_in(directory.table.oid)).is_ok()
}

/// By a checksum, under one snapshot.
fn agrees(directory: &Directory) -> bool {
    let sum = sql!("@sum(@hash_record_extended(ROW({operands}), 0))", operands = operands(directory));
    let [rows, kept] = [&directory.table, &directory.store].map(|table| entries(sum.clone(), table));
    let query = sql!("SELECT coalesce(({rows}), 0) @= coalesce(({kept}), 0)", rows, kept);
    directory.table.owner.run_unforced(&[], || query.rows(|row| row.flag(0)) == [true])
}

/// The first entries that one table has and the other lacks.
fn surplus(directory: &Directory, [of, over]: [&Table; 2], most: usize) -> Vec<String> {
    let [of, over] = [of, over].map(|table| entries(operands(directory), table));
    let query = sql!("{of} EXCEPT ALL {over} ORDER BY 1 LIMIT {most}", of, over, most);
    let show = |row: &mut Row| {
        let values = (0..directory.columns.len()).map(|at| clipped(&row.text(at).unwrap_or("null".into())));
        format!("({})", values.collect::<Vec<_>>().join(", "))
    };
    directory.table.owner.run_unforced(&[], || query.rows(show))
}

/// Something that stands for each of the first differences between a table and its directory.
pub fn differences(table: &Table) -> Vec<String> {
    match Directory::locked(table.oid, Lock::AccessShare) {
        Some(directory) if !has_columns(&directory) => vec![String::new()],
        Some(directory) if agrees(&directory) => Vec::new(),
        Some(directory) => {
            let store = &directory.store;
            [[table, store], [store, table]].map(|pair| surplus(&directory, pair, COMPARED)).concat()
        }
        None => Vec::from_iter(triggers::exist(table).then(String::new)),
    }
}

/// Whether a table that has shards has as many rows as entries. A write can commit there and fail here.
pub fn shards_have_their_rows(table: &Table) -> bool {
    let (partitions, directory) = (table.partitions(), Directory::locked(table.oid, Lock::AccessShare));
    let Some(directory) = directory.filter(|_| partitions.iter().any(|it| it.remote.is_some())) else {
        return true;
    };
    let counts = partitions.iter().map(|it| sql!(" @- (SELECT @count(*) FROM {it})", it = it.table));
    let query =
        sql!("SELECT @count(*){rows} FROM {store}", rows = Sql::join(counts, ""), store = directory.store);
    table.owner.run_unforced(&[], || query.rows(|row| row.integer(0)) == [Some(0)])
}

/// For `sbp_check`.
pub fn problems(table: &Table) -> Vec<Failure> {
    let Some(directory) = Directory::locked(table.oid, Lock::AccessShare).filter(|it| has_columns(it)) else {
        return Vec::from_iter(triggers::exist(table).then(|| unusable(table.oid)));
    };
    let mut problems = Vec::new();
    if !triggers::are_on(&directory) {
        problems
            .push(not_ready(format!("a trigger that keeps the keys of {table} is off"), "Run sbp_maintain."));
    }
    if !agrees(&directory) {
        let names =
            directory.columns.iter().map(|column| column.name.quoted()).collect::<Vec<_>>().join(", ");
        let hint =
            format!("Remove any duplicates. Then run sbp_maintain, or SELECT sbp_convert_table('{table}').");
        for (pair, what) in
            [([table, &directory.store], "lacks"), ([&directory.store, table], "has no row for")]
        {
            let found = wording::first_few(surplus(&directory, pair, NAMED + 1));
            problems.extend(
                found.map(|it| not_ready(format!("the key directory {what} ({names}) = {it}"), &hint)),
            );
        }
    }
    problems
}

/// Makes the directory again if it is lost or wrong. It fails if rows have duplicate keys.
/// Says whether it made one.
#[must_use]
pub fn mend(table: &Table) -> bool {
    build::lock_out_writers(table);
    match Directory::locked(table.oid, Lock::AccessShare) {
        Some(directory) if has_columns(&directory) && agrees(&directory) => false,
        Some(directory) => {
            build::again(&directory);
            true
        }
        None if triggers::exist(table) => {
            let is_made = build::add(table, true).is_some();
            if !is_made {
                triggers::remove(table);
            }
            is_made
        }
        None => false,
    }
}
