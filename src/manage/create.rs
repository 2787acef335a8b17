//! `sbp_create_layout`.

use pgrx::PgSqlErrorCode::ERRCODE_DUPLICATE_OBJECT;
use pgrx::pg_sys::Oid;
use serde_json::Map;

use super::{convert, validation};
use crate::layout::{Definition, Record, open};
use crate::packing::resolve::Arguments;
use crate::pg::{Failure, InternalLock, Lock, LockPurpose, Name, settings};
use crate::table::ownership::own_table;
use crate::table::{Table, name_hash, obstacles, problem, refuse};

pub fn create_layout(name: &str, arguments: Arguments) {
    let leaf_table = arguments.leaf_table.unwrap_or(arguments.parent_table);
    let table = own_table(Some(leaf_table), Lock::ShareUpdateExclusive);
    let tree = Table::locked(arguments.parent_table, Lock::AccessShare);
    lock_name(name);
    refuse_duplicate(name, &table);

    let mut definition = Definition {
        name: name.to_owned(),
        two_tables: arguments.leaf_table.is_some(),
        weight_col: arguments.weight_col,
        capacity: arguments.capacity,
        algo: arguments.algo.unwrap_or("auto".into()),
        options: Map::new(),
        search_path: settings::get(c"search_path"),
    };
    definition.merge(arguments.options);
    validation::resolve(&mut definition, table.oid, tree.oid);

    let mut problems = open::of_kinds(&table, &tree);
    problems.extend(obstacles::of_citus(&table));
    refuse(&format!("layout \"{name}\" cannot run"), &problems);

    if definition.options.contains_key("global_indexes") {
        convert::set_global_indexes(&table, &definition.settings().global_indexes());
    }
    let layout = validation::check_and_prepare(&Record::create(&definition, &table, Some(&tree)));
    advise_on_index(&table, &layout.id.name);
}

/// Locks a name until the transaction ends. Of two sessions that take one name at once, the second waits here.
fn lock_name(name: &str) {
    InternalLock::new(LockPurpose::Name, Oid::INVALID, name_hash(&Name::new(name))).take();
}

fn refuse_duplicate(name: &str, table: &Table) {
    if let Some(other) = Record::on_table(table.oid) {
        let hint = "Change it with sbp_alter_layout, or drop it first.";
        problem(ERRCODE_DUPLICATE_OBJECT, format!("table {table} already has {other}"), hint).raise()
    }
    if let Some(other) = Record::find(|record| record.definition.name == name) {
        problem(ERRCODE_DUPLICATE_OBJECT, format!("{other} already exists"), "Choose another name.").raise()
    }
}

/// Sends a notice if neither the table nor any of its partitions has an index that starts with the key.
fn advise_on_index(table: &Table, key: &Name) {
    let has_index = |table: &Table| {
        let number = table.column(&key.text).map(|column| column.number);
        table.indexes().iter().any(|index| index.key.first().copied() == number)
    };
    if !has_index(table) && !table.partitions().iter().any(|partition| has_index(&partition.table)) {
        Failure::remark(format!("no index of {table} starts with column \"{key}\""))
            .hint("Without one, every batch of moves scans a whole bin.")
            .notice();
    }
}
