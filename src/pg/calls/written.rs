//! A row at the moment that it is written.
//!
//! An AFTER trigger fires when its statement ends, but its WHEN condition is evaluated as soon as the row is
//! written, on every path that writes rows. So a function in that condition can keep another table in step row
//! by row, as an index is kept, and no event is queued.

use pgrx::PgSqlErrorCode::{ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED, ERRCODE_FEATURE_NOT_SUPPORTED};
use pgrx::pg_sys::{self, HeapTupleData, ItemPointerData, NodeTag, Oid, Relation};

use super::call::Call;
use super::trigger::{Trigger, Version};
use crate::pg::catalog::relation::relation_name;
use crate::pg::runtime::failure::Failure;
use crate::pg::runtime::locks::Lock;
use crate::pg::storage::heap::{fetch, open_heap};
use crate::pg::storage::writing_command::WritingCommand;
use crate::pg::values::fields::{Field, Fields};
use crate::pg::values::nodes::{cast, items};

/// Some fields of a row, before and after it was written.
pub struct Written {
    pub old: Option<Fields>,
    pub new: Option<Fields>,
    pub command: WritingCommand,
    /// Whether the row is deleted only to be inserted into another partition.
    pub is_leaving: bool,
}

/// In a trigger's condition, the `varno` of a column of OLD.
const OLD: i32 = pg_sys::INNER_VAR;
/// In a trigger's condition, the `varno` of a column of NEW.
const NEW: i32 = pg_sys::OUTER_VAR;

impl Call {
    /// The first argument, which must be the `tableoid` of OLD or NEW in a trigger's condition. No other
    /// caller can say that a row was written.
    pub fn written_table(&self) -> Oid {
        self.require_system_column(0, &[OLD, NEW]);
        self.oid(0).unwrap_or_default()
    }

    /// Whether the row that a trigger's condition is called for has a new version, whose `ctid` is the third argument.
    pub fn has_new_row(&self) -> bool {
        self.datum(2).is_some()
    }

    /// Raises an error unless an argument is a system column of one of `rows`. Only a trigger's condition takes
    /// system columns from the inner tuple, which is OLD, or from the outer, which is NEW.
    fn require_system_column(&self, position: usize, rows: &[i32]) {
        // SAFETY: each node is cast to the type that its tag names.
        let column = unsafe {
            let call = cast::<pg_sys::FuncExpr>((*(*self.info).flinfo).fn_expr, NodeTag::T_FuncExpr);
            call.and_then(|call| cast::<pg_sys::Var>(items(call.args).nth(position)?, NodeTag::T_Var))
        };
        if !column.is_some_and(|column| rows.contains(&column.varno) && column.varattno < 0) {
            refuse()
        }
    }

    /// An argument that is either NULL or the `ctid` of `row`, which is [`OLD`] or [`NEW`].
    fn ctid_argument(&self, position: usize, row: i32) -> Option<ItemPointerData> {
        let datum = self.datum(position)?;
        self.require_system_column(position, &[row]);
        // SAFETY: the argument is declared as a tid.
        Some(unsafe { *datum.cast_mut_ptr::<ItemPointerData>() })
    }

    /// Reads the written row from a local table. The arguments are the table, and the `ctid` of OLD and of NEW.
    ///
    /// Returns `None` for the UPDATE that PostgreSQL reports to foreign keys after it has reported the DELETE and the
    /// INSERT of a change of partition.
    pub fn written_at(&self, fields: &[Field]) -> Option<Written> {
        // SAFETY: the arguments are tids of rows that this command wrote in this table, and so stay in place.
        unsafe {
            let table = pg_sys::table_open(self.written_table(), pg_sys::NoLock as i32);
            if (*table).rd_tableam != pg_sys::GetHeapamTableAmRoutine() {
                let message = format!("{} does not use access method heap", relation_name((*table).rd_id));
                Failure::new(ERRCODE_FEATURE_NOT_SUPPORTED, message).raise()
            }
            let old_place = self.ctid_argument(1, OLD);
            let new_place = self.ctid_argument(2, NEW);
            let written = read_versions(table, old_place, new_place, fields);
            pg_sys::table_close(table, pg_sys::NoLock as i32);
            written
        }
    }

    /// Reads the row that a scan is at, for a condition that the planner has added to it. The argument is its `ctid`.
    pub fn scanned_row(&self, table: Oid, position: usize, fields: &[Field]) -> Option<Fields> {
        let place = self.datum(position)?;
        // SAFETY: the argument is a tid, and the scan keeps its row in place.
        unsafe {
            let table = open_heap(table, Lock::AccessShare);
            let row = fetch(table, *place.cast_mut_ptr(), |tuple, _| read_fields(table, tuple, fields));
            pg_sys::table_close(table, pg_sys::NoLock as i32);
            row
        }
    }

    /// Reads the written row of any kind of table. The arguments are the table, and the whole of OLD and of NEW,
    /// which are rows of `parent`.
    pub fn written_rows(&self, parent: Oid, fields: &[Field]) -> Written {
        Written {
            old: self.record_argument(1, parent, fields),
            new: self.record_argument(2, parent, fields),
            command: WritingCommand::of_caller(),
            is_leaving: false,
        }
    }

    /// Some fields of an argument that is either NULL or a whole row of `table`.
    fn record_argument(&self, position: usize, table: Oid, fields: &[Field]) -> Option<Fields> {
        let record = self.datum(position)?;
        // SAFETY: the argument is a record, and is read only if it has the table's type.
        unsafe {
            let header: pg_sys::HeapTupleHeader = pg_sys::pg_detoast_datum(record.cast_mut_ptr()).cast();
            let table = pg_sys::table_open(table, pg_sys::AccessShareLock as i32);
            assert!((*header).t_choice.t_datum.datum_typeid == (*(*table).rd_rel).reltype);
            let mut tuple = HeapTupleData { t_data: header, ..Default::default() };
            let values = read_fields(table, &mut tuple, fields);
            pg_sys::table_close(table, pg_sys::NoLock as i32);
            Some(values)
        }
    }
}

impl Trigger<'_> {
    /// The command that deleted the row, if the event is AFTER DELETE on a local table.
    pub fn command(&self) -> Option<WritingCommand> {
        let tuple = self.tuple(Version::Old);
        if tuple.is_null() || !self.is_after_delete() {
            return None;
        }
        // SAFETY: the event's row is a heap tuple that this transaction has deleted.
        Some(WritingCommand::of(unsafe { deleted_by((*tuple).t_data) }))
    }
}

/// Reads the old and the new version of a row for [`Call::written_at`].
///
/// # Safety
/// The table is an open heap, and the places are those of rows that this command wrote.
unsafe fn read_versions(
    table: Relation,
    old_place: Option<ItemPointerData>,
    new_place: Option<ItemPointerData>,
    fields: &[Field],
) -> Option<Written> {
    let mut command = None;
    let mut is_leaving = false;

    let mut old = None;
    if let Some(place) = old_place {
        old = unsafe {
            fetch(table, place, |tuple, _| {
                let next_version = (*tuple.t_data).t_ctid.ip_posid;
                is_leaving = u32::from(next_version) == pg_sys::MovedPartitionsOffsetNumber;
                command = Some(deleted_by(tuple.t_data));
                read_fields(table, tuple, fields)
            })
        };
    }

    let mut new = None;
    if let Some(place) = new_place {
        let is_old_missing = old_place.is_some() && old.is_none();
        if is_leaving || is_old_missing {
            // This UPDATE only repeats a change of partition.
            return None;
        }
        new = unsafe {
            fetch(table, place, |tuple, _| {
                require_own((*tuple.t_data).t_choice.t_heap.t_xmin);
                command = Some(pg_sys::HeapTupleHeaderGetCmin(tuple.t_data));
                read_fields(table, tuple, fields)
            })
        };
    }

    Some(Written { old, new, command: WritingCommand::of(command?), is_leaving })
}

/// # Safety
/// The table is open, and the tuple is one of its rows.
unsafe fn read_fields(table: Relation, tuple: &mut HeapTupleData, fields: &[Field]) -> Fields {
    fields.iter().map(|field| unsafe { field.in_tuple(tuple, (*table).rd_att) }).collect()
}

fn refuse() -> ! {
    let message = "function must be called by the condition of an AFTER trigger, for its own row";
    Failure::new(ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED, message).raise()
}

/// Raises an error for any transaction but the current one, since the command ids of another cannot be read.
fn require_own(transaction: pg_sys::TransactionId) {
    // SAFETY: the function reads only this backend's own state.
    if !unsafe { pg_sys::TransactionIdIsCurrentTransactionId(transaction) } {
        refuse()
    }
}

/// The command of this transaction that deleted or updated a row.
///
/// # Safety
/// The header is that of a stored row.
unsafe fn deleted_by(row: pg_sys::HeapTupleHeader) -> pg_sys::CommandId {
    unsafe {
        let has = |flags: u32| u32::from((*row).t_infomask) & flags != 0;
        if has(pg_sys::HEAP_XMAX_LOCK_ONLY | pg_sys::HEAP_XMAX_INVALID) {
            refuse()
        }
        let transaction = if has(pg_sys::HEAP_XMAX_IS_MULTI) {
            pg_sys::HeapTupleGetUpdateXid(row)
        } else {
            (*row).t_choice.t_heap.t_xmax
        };
        require_own(transaction);
        pg_sys::HeapTupleHeaderGetCmax(row)
    }
}
