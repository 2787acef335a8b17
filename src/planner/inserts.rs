//! Has an INSERT wait for a key that another transaction is removing before it writes its row, and not afterwards.
//!
//! By the time that the directory hears of a row, the row's partition has its keys. If the other transaction then inserted
//! its key again in that partition, each would wait for the other.

use crate::pg::{Conflict, Execution, Insert, Lock};
use crate::table::keys::{Directory, Key, contention, triggers};
use crate::table::registry::table_registry;

pub fn wait_for_removals(execution: &mut Execution) {
    for insert in execution.inserts() {
        wait_before_each_row(insert);
    }
}

fn wait_before_each_row(insert: Insert) {
    if !table_registry().directory_of(insert.table).is_some_and(contention::others_remove) {
        return;
    }
    let Some(directory) = Directory::locked(insert.table, Lock::RowExclusive) else { return };

    let mut store = insert.lasting(|| directory.writer());
    let fields = directory.fields_in(insert.table);
    let is_plain = |key: &&Key| {
        !key.global.is_deferrable && key.global.expressions.is_none() && key.global.predicate.is_none()
    };
    // An expression might fail on a row that a trigger or a constraint has yet to see.
    let indexes: Vec<_> = directory.keys.iter().filter(is_plain).map(|key| key.global.relation.oid).collect();
    let required: Vec<_> = directory.columns.iter().map(|column| column.is_required).collect();
    insert.look_at_rows(fields, move |entry| {
        if entry.iter().zip(&required).any(|(value, &is_required)| is_required && value.is_none()) {
            return;
        }
        for &index in &indexes {
            while let Some(Conflict::Pending(writer)) = store.conflict(index, &entry) {
                // The row may never get this key.
                if triggers::may_change_new_rows(&directory.table) {
                    return;
                }
                writer.wait_out();
            }
        }
    });
}
