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
pub struct Moment {
    transaction: pg_sys::TransactionId,
    pub(super) command: pg_sys::CommandId,
}

impl Moment {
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
    pub moment: Moment,
    /// It is deleted only to be inserted into another partition.
    pub is_leaving: bool,
}

impl Call {
    /// The first argument, which must be the `tableoid` of OLD or NEW in a trigger's condition. No other
    /// caller can say that a row was written.
    pub fn written_table(&self) -> Oid {
        // SAFETY: each node is cast to the type that its tag names. Only a trigger's condition takes system
        // columns from the inner or outer tuple.
        let is_condition = unsafe {
            let call = cast::<pg_sys::FuncExpr>((*(*self.info).flinfo).fn_expr, NodeTag::T_FuncExpr);
            let first = call.and_then(|call| cast::<pg_sys::Var>(items(call.args).next()?, NodeTag::T_Var));
            first.is_some_and(|it| {
                [pg_sys::INNER_VAR, pg_sys::OUTER_VAR].contains(&it.varno) && it.varattno < 0
            })
        };
        if !is_condition {
            let message = "function must be called by the condition of a trigger";
            Failure::new(ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED, message).raise()
        }
        self.oid(0).unwrap_or_default()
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
            let [old, new] = [1, 2].map(|at| self.datum(at).map(|it| *it.cast_mut_ptr::<ItemPointerData>()));
            let read = |tuple: &mut HeapTupleData| -> Fields {
                fields.iter().map(|field| field.in_tuple(tuple, (*table).rd_att)).collect()
            };
            let (mut command, mut is_leaving) = (None, false);
            let old = old.map(|place| {
                fetch(table, place, |tuple| {
                    let next = (*tuple.t_data).t_ctid.ip_posid;
                    is_leaving = u32::from(next) == pg_sys::MovedPartitionsOffsetNumber;
                    command = Some(pg_sys::HeapTupleHeaderGetCmax(tuple.t_data));
                    read(tuple)
                })
            });
            let is_echo = new.is_some() && (is_leaving || old == Some(None));
            let new = new.filter(|_| !is_echo).and_then(|place| {
                fetch(table, place, |tuple| {
                    command = Some(pg_sys::HeapTupleHeaderGetCmin(tuple.t_data));
                    read(tuple)
                })
            });
            pg_sys::table_close(table, pg_sys::NoLock as i32);
            let moment = Moment::of(command.filter(|_| !is_echo)?);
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
        Written { old: read(1), new: read(2), moment: Moment::of_caller(), is_leaving: false }
    }
}

impl Trigger<'_> {
    /// When the local row of an AFTER DELETE event was deleted.
    pub fn moment(&self) -> Option<Moment> {
        // SAFETY: the event's row is a heap tuple that this transaction has deleted.
        let tuple = unsafe { self.tuple(Version::Old).as_ref() }.filter(|_| self.is_after_delete())?;
        Some(Moment::of(unsafe { pg_sys::HeapTupleHeaderGetCmax(tuple.t_data) }))
    }
}

unsafe fn fetch<T>(
    table: pg_sys::Relation,
    place: ItemPointerData,
    read: impl FnOnce(&mut HeapTupleData) -> T,
) -> Option<T> {
    let mut tuple = HeapTupleData { t_self: place, t_data: null_mut(), ..Default::default() };
    let mut buffer = 0;
    unsafe {
        let any = &raw mut pg_sys::SnapshotAnyData;
        (place.ip_posid != 0 && pg_sys::heap_fetch(table, any, &mut tuple, &mut buffer, false)).then(|| {
            let result = read(&mut tuple);
            pg_sys::ReleaseBuffer(buffer);
            result
        })
    }
}
