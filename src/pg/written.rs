//! A row at the moment that it is written.
//!
//! An AFTER trigger fires when its statement ends, but its WHEN condition is evaluated as soon as the row is
//! written, on every path that writes rows. So a function in that condition can keep another table in step row
//! by row, as an index is kept, and no event is queued.

use std::ptr::null_mut;

use pgrx::PgSqlErrorCode::{ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED, ERRCODE_FEATURE_NOT_SUPPORTED};
use pgrx::pg_sys::{self, HeapTupleData, ItemPointerData, NodeTag, Oid};

use super::nodes::{cast, items};
use super::{Call, Failure, Field, Fields, Trigger, Version, relation_name};

/// The command that wrote a row. What is written beside the row at the same moment is seen by the same snapshots.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct WritingCommand {
    transaction: pg_sys::TransactionId,
    pub(super) command: pg_sys::CommandId,
}

impl WritingCommand {
    fn of(command: pg_sys::CommandId) -> Self {
        // SAFETY: this is in a transaction that may write.
        Self { transaction: unsafe { pg_sys::GetCurrentTransactionId() }, command }
    }

    /// That of a command which would start now.
    pub fn next() -> Self {
        // SAFETY: both check that this is not in parallel mode.
        Self::of(unsafe {
            pg_sys::CommandCounterIncrement();
            pg_sys::GetCurrentCommandId(true)
        })
    }

    /// That of the statement which is running.
    pub fn of_caller() -> Self {
        // SAFETY: a statement that writes has an active snapshot.
        Self::of(unsafe { (*pg_sys::GetActiveSnapshot()).curcid })
    }

    /// Whether it is of this transaction, and was not rolled back.
    pub fn is_current(self) -> bool {
        // SAFETY: reads this backend's own state.
        unsafe { pg_sys::TransactionIdIsCurrentTransactionId(self.transaction) }
    }
}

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

/// The other transactions under way that have locked or changed a row which the caller sees, by the id of each whole.
pub fn writers_of(table: Oid, place: &[u8]) -> Vec<u32> {
    assert!(place.len() == size_of::<ItemPointerData>());
    // SAFETY: the row stays in place while it is seen. The parents of a transaction that is under way are on record.
    unsafe {
        let table = super::probe::open_heap(table, super::Lock::AccessShare);
        let read = |tuple: &mut HeapTupleData, buffer| {
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as i32);
            let header = (u32::from((*tuple.t_data).t_infomask), (*tuple.t_data).t_choice.t_heap.t_xmax);
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_UNLOCK as i32);
            header
        };
        let header = fetch(table, place.as_ptr().cast::<ItemPointerData>().read_unaligned(), read);
        pg_sys::table_close(table, pg_sys::NoLock as i32);
        let ids = match header.filter(|header| header.0 & pg_sys::HEAP_XMAX_INVALID == 0) {
            Some((flags, several)) if flags & pg_sys::HEAP_XMAX_IS_MULTI != 0 => {
                let (mut members, only_lock) = (null_mut(), flags & pg_sys::HEAP_XMAX_LOCK_ONLY != 0);
                let count = pg_sys::GetMultiXactIdMembers(several, &mut members, false, only_lock);
                (0..count.max(0) as usize).map(|at| (*members.add(at)).xid).collect()
            }
            header => Vec::from_iter(header.map(|header| header.1)),
        };
        let is_running = |&id: &_| {
            !pg_sys::TransactionIdIsCurrentTransactionId(id) && pg_sys::TransactionIdIsInProgress(id)
        };
        ids.into_iter()
            .filter(is_running)
            .map(|id| pg_sys::SubTransGetTopmostTransaction(id).into())
            .collect()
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

unsafe fn fetch<T>(
    table: pg_sys::Relation,
    place: ItemPointerData,
    read: impl FnOnce(&mut HeapTupleData, pg_sys::Buffer) -> T,
) -> Option<T> {
    let mut tuple = HeapTupleData { t_self: place, t_data: null_mut(), ..Default::default() };
    let mut buffer = 0;
    unsafe {
        let any = &raw mut pg_sys::SnapshotAnyData;
        (place.ip_posid != 0 && pg_sys::heap_fetch(table, any, &mut tuple, &mut buffer, false)).then(|| {
            let result = read(&mut tuple, buffer);
            pg_sys::ReleaseBuffer(buffer);
            result
        })
    }
}
