//! A row at the moment that it is written.
//!
//! An AFTER trigger fires when its statement ends, but its WHEN condition is evaluated as soon as the row is
//! written, on every path that writes rows. So a function in that condition can keep another table in step row
//! by row, as an index is kept, and no event is queued.

use pgrx::PgSqlErrorCode::{ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED, ERRCODE_FEATURE_NOT_SUPPORTED};
use pgrx::pg_sys::{self, HeapTupleData, ItemPointerData, NodeTag, Oid};

use super::call::Call;
use super::trigger::{Trigger, Version};
use crate::pg::catalog::relation::relation_name;
use crate::pg::runtime::failure::Failure;
use crate::pg::storage::heap::fetch;
use crate::pg::storage::writing_command::WritingCommand;
use crate::pg::values::fields::{Field, Fields};
use crate::pg::values::nodes::{cast, items};

/// Some fields of a row, before and after.
pub struct Written {
    pub old: Option<Fields>,
    pub new: Option<Fields>,
    pub moment: WritingCommand,
    /// It is deleted only to be inserted into another partition.
    pub is_leaving: bool,
}

impl Call {
    /// The first argument, which must be the `tableoid` of OLD or NEW in a trigger's condition. No other
    /// caller can say that a row was written.
    pub fn written_table(&self) -> Oid {
        self.require_column(0, &[pg_sys::INNER_VAR, pg_sys::OUTER_VAR]);
        self.oid(0).unwrap_or_default()
    }

    /// Only a trigger's condition takes system columns from the inner tuple, which is OLD, or from the outer.
    fn require_column(&self, position: usize, rows: &[i32]) {
        // SAFETY: each node is cast to the type that its tag names.
        let column = unsafe {
            let call = cast::<pg_sys::FuncExpr>((*(*self.info).flinfo).fn_expr, NodeTag::T_FuncExpr);
            call.and_then(|call| cast::<pg_sys::Var>(items(call.args).nth(position)?, NodeTag::T_Var))
        };
        if !column.is_some_and(|it| rows.contains(&it.varno) && it.varattno < 0) {
            refuse()
        }
    }

    /// From a local table, and the `ctid` of OLD and of NEW. `None` for the UPDATE that PostgreSQL reports to
    /// foreign keys after it has reported the DELETE and the INSERT of a change of partition.
    pub fn written_at(&self, fields: &[Field]) -> Option<Written> {
        // SAFETY: the arguments are tids of rows that this command wrote in this table, and so stay in place.
        unsafe {
            let table = pg_sys::table_open(self.written_table(), pg_sys::NoLock as i32);
            if (*table).rd_tableam != pg_sys::GetHeapamTableAmRoutine() {
                let message = format!("{} does not use access method heap", relation_name((*table).rd_id));
                Failure::new(ERRCODE_FEATURE_NOT_SUPPORTED, message).raise()
            }
            let [old, new] = [(1, pg_sys::INNER_VAR), (2, pg_sys::OUTER_VAR)].map(|(at, row)| {
                self.datum(at)
                    .inspect(|_| self.require_column(at, &[row]))
                    .map(|it| *it.cast_mut_ptr::<ItemPointerData>())
            });
            let read = |tuple: &mut HeapTupleData| -> Fields {
                fields.iter().map(|field| field.in_tuple(tuple, (*table).rd_att)).collect()
            };
            let (mut command, mut is_leaving) = (None, false);
            let old = old.map(|place| {
                fetch(table, place, |tuple, _| {
                    let next = (*tuple.t_data).t_ctid.ip_posid;
                    is_leaving = u32::from(next) == pg_sys::MovedPartitionsOffsetNumber;
                    command = Some(deleted_by(tuple.t_data));
                    read(tuple)
                })
            });
            let is_echo = new.is_some() && (is_leaving || old == Some(None));
            let new = new.filter(|_| !is_echo).and_then(|place| {
                fetch(table, place, |tuple, _| {
                    require_own((*tuple.t_data).t_choice.t_heap.t_xmin);
                    command = Some(pg_sys::HeapTupleHeaderGetCmin(tuple.t_data));
                    read(tuple)
                })
            });
            pg_sys::table_close(table, pg_sys::NoLock as i32);
            let moment = WritingCommand::of(command.filter(|_| !is_echo)?);
            Some(Written { old: old.flatten(), new, moment, is_leaving })
        }
    }

    /// From any table, and the whole of OLD and of NEW, which are rows of `parent`.
    pub fn written_rows(&self, parent: Oid, fields: &[Field]) -> Written {
        // SAFETY: the arguments are records, and are read only if they have the table's type.
        let read = |at: usize| unsafe {
            let header: pg_sys::HeapTupleHeader =
                pg_sys::pg_detoast_datum(self.datum(at)?.cast_mut_ptr()).cast();
            let table = pg_sys::table_open(parent, pg_sys::AccessShareLock as i32);
            assert!((*header).t_choice.t_datum.datum_typeid == (*(*table).rd_rel).reltype);
            let mut tuple = HeapTupleData { t_data: header, ..Default::default() };
            let fields = fields.iter().map(|field| field.in_tuple(&raw mut tuple, (*table).rd_att)).collect();
            pg_sys::table_close(table, pg_sys::NoLock as i32);
            Some(fields)
        };
        Written { old: read(1), new: read(2), moment: WritingCommand::of_caller(), is_leaving: false }
    }
}

impl Trigger<'_> {
    /// When the local row of an AFTER DELETE event was deleted.
    pub fn moment(&self) -> Option<WritingCommand> {
        // SAFETY: the event's row is a heap tuple that this transaction has deleted.
        let tuple = unsafe { self.tuple(Version::Old).as_ref() }.filter(|_| self.is_after_delete())?;
        Some(WritingCommand::of(unsafe { deleted_by(tuple.t_data) }))
    }
}

fn refuse() -> ! {
    let message = "function must be called by the condition of an AFTER trigger, for its own row";
    Failure::new(ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED, message).raise()
}

/// The commands of another transaction cannot be read.
fn require_own(transaction: pg_sys::TransactionId) {
    // SAFETY: reads this backend's own state.
    if !unsafe { pg_sys::TransactionIdIsCurrentTransactionId(transaction) } {
        refuse()
    }
}

/// The command of this transaction that deleted or updated a row.
unsafe fn deleted_by(row: pg_sys::HeapTupleHeader) -> pg_sys::CommandId {
    unsafe {
        let has = |flags: u32| u32::from((*row).t_infomask) & flags != 0;
        if has(pg_sys::HEAP_XMAX_LOCK_ONLY | pg_sys::HEAP_XMAX_INVALID) {
            refuse()
        }
        require_own(if has(pg_sys::HEAP_XMAX_IS_MULTI) {
            pg_sys::HeapTupleGetUpdateXid(row)
        } else {
            (*row).t_choice.t_heap.t_xmax
        });
        pg_sys::HeapTupleHeaderGetCmax(row)
    }
}
