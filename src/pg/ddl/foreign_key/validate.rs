//! Checks the rows of a foreign key's table.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag, Oid, Relation, TupleTableSlot};

use super::constraint::Constraint;
use crate::pg::catalog::roles::Role;
use crate::pg::catalog::system::{self, Entry};
use crate::pg::runtime::boundary::{guard, server};
use crate::pg::runtime::locks::Lock;
use crate::pg::runtime::memory;
use crate::pg::values::nodes;

/// Whether a foreign key's table has any row. Its writers are kept out until the transaction ends.
pub fn has_rows(key: Oid) -> bool {
    let constraints = Constraint::with_copies(key, Lock::ShareRowExclusive);
    constraints.iter().any(|constraint| any_row(constraint.table, |_, _| true))
}

/// Raises an error if a row of a foreign key's table references no row.
pub fn check(key: Oid) {
    for constraint in Constraint::with_copies(key, Lock::ShareRowExclusive) {
        if is_own_plain_table(constraint.table) {
            let is_checked = check_by_join(&constraint);
            if is_checked {
                continue;
            }
        }
        check_by_row(&constraint);
    }
}

/// Whether a relation is a plain table that the current role owns.
fn is_own_plain_table(table: Oid) -> bool {
    let read =
        |entry: &Entry| entry.letter(c"relkind") == b'r' && Role(entry.oid(c"relowner")) == Role::current();
    system::CLASS.one(table, read) == Some(true)
}

/// Visits the rows of a table that are committed by now, until `visit` returns true. Returns whether it did.
fn any_row(table: Oid, mut visit: impl FnMut(Relation, *mut TupleTableSlot) -> bool) -> bool {
    // SAFETY: the steps are those of the server's validateForeignKeyConstraint. After an error the abort ends
    // the scan.
    unsafe {
        let table = pg_sys::table_open(table, Lock::AccessShare as i32);
        let mut is_found = false;
        // A partitioned table has no rows of its own.
        if let Some(method) = (*table).rd_tableam.as_ref() {
            let snapshot = pg_sys::RegisterSnapshot(pg_sys::GetLatestSnapshot());
            let slot = pg_sys::table_slot_create(table, null_mut());
            let scan = pg_sys::table_beginscan(table, snapshot, 0, null_mut());
            let next = method.scan_getnextslot.expect("every access method has it");
            while !is_found && guard(|| next(scan, pg_sys::ScanDirection::ForwardScanDirection, slot)) {
                pgrx::check_for_interrupts!();
                is_found = visit(table, slot);
            }
            pg_sys::ExecDropSingleTupleTableSlot(slot);
            pg_sys::table_endscan(scan);
            pg_sys::UnregisterSnapshot(snapshot);
        }
        pg_sys::table_close(table, pg_sys::NoLock as i32);
        is_found
    }
}

/// A description of the trigger that checks a new row, which the server's checks take as their argument.
fn check_trigger(constraint: &Constraint) -> pg_sys::Trigger {
    pg_sys::Trigger {
        tgname: nodes::string(constraint.name.as_bytes()),
        tgenabled: pg_sys::TRIGGER_FIRES_ON_ORIGIN as _,
        tgisinternal: true,
        tgconstrrelid: constraint.referenced_table,
        tgconstrindid: constraint.index,
        tgconstraint: constraint.oid,
        ..Default::default()
    }
}

/// Checks the rows by one join, as the current role. Returns false, having checked nothing, if the role lacks a right.
fn check_by_join(constraint: &Constraint) -> bool {
    let mut trigger = check_trigger(constraint);
    // SAFETY: the steps are those of the server's validateForeignKeyConstraint.
    unsafe {
        let referencing = pg_sys::table_open(constraint.table, Lock::AccessShare as i32);
        let referenced = pg_sys::table_open(constraint.referenced_table, Lock::AccessShare as i32);
        let is_checked = server!(RI_Initial_Check(&raw mut trigger, referencing, referenced));
        pg_sys::table_close(referencing, pg_sys::NoLock as i32);
        pg_sys::table_close(referenced, pg_sys::NoLock as i32);
        is_checked
    }
}

/// Checks each row as if it had just been inserted, which reads the referenced table as that table's owner.
fn check_by_row(constraint: &Constraint) {
    let mut trigger = check_trigger(constraint);
    // SAFETY: the steps are those of the server's validateForeignKeyConstraint.
    any_row(constraint.table, |table, slot| unsafe {
        memory::in_scratch(|| {
            let mut event = pg_sys::TriggerData {
                type_: NodeTag::T_TriggerData,
                tg_event: pg_sys::TRIGGER_EVENT_INSERT | pg_sys::TRIGGER_EVENT_ROW,
                tg_relation: table,
                tg_trigtuple: pg_sys::ExecFetchSlotHeapTuple(slot, false, null_mut()),
                tg_trigslot: slot,
                tg_trigger: &raw mut trigger,
                ..Default::default()
            };
            let mut call =
                pg_sys::FunctionCallInfoBaseData { context: (&raw mut event).cast(), ..Default::default() };
            server!(RI_FKey_check_ins(&raw mut call));
        });
        false
    });
}
