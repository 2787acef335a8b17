//! Takes the rows of a statement from the executor, and lends each to a Rust closure without copying it.

use std::ffi::c_int;

use pgrx::PgSqlErrorCode::ERRCODE_DATATYPE_MISMATCH;
use pgrx::PgTupleDesc;
use pgrx::pg_sys::{self, Datum, DestReceiver, Oid};

use crate::pg::runtime::boundary::callback;
use crate::pg::runtime::failure::Failure;
use crate::pg::values::datum;
use crate::pg::values::fields::Fields;
use crate::pg::values::types::{Type, Value};

/// One row of a result, while the executor still holds it. Its columns are counted from 0.
pub struct Row<'a> {
    pub(in crate::pg) types: &'a [Type],
    pub(in crate::pg) values: &'a [Datum],
    pub(in crate::pg) nulls: &'a [bool],
    /// Room for a value that has to be detoasted.
    buffer: &'a mut Vec<u8>,
}

impl Row<'_> {
    /// Reads a column, unless it is NULL.
    #[inline(always)]
    pub fn get(&mut self, column: usize) -> Option<Value<'_>> {
        if self.nulls[column] {
            return None;
        }
        // SAFETY: the types are those of the result, and the slot outlives the row.
        Some(unsafe { self.types[column].value(self.values[column], self.buffer) })
    }

    pub fn integer(&mut self, column: usize) -> Option<i64> {
        self.get(column).map(Value::word)
    }

    /// Reads a column of type `oid`, or of one like it such as `regclass`. NULL gives 0.
    pub fn oid(&mut self, column: usize) -> Oid {
        if self.nulls[column] { Oid::INVALID } else { datum::oid(self.values[column]) }
    }

    /// Copies the whole row.
    pub fn fields(&mut self) -> Fields {
        (0..self.types.len()).map(|column| self.get(column).map(Into::into)).collect()
    }

    /// Reads a column of type `boolean`. NULL gives false.
    pub fn flag(&mut self, column: usize) -> bool {
        self.integer(column).is_some_and(|word| word != 0)
    }

    /// Reads a column as its type prints it, unless it is NULL.
    pub fn text(&mut self, column: usize) -> Option<String> {
        let of = self.types[column];
        self.get(column).map(|value| of.show(value))
    }
}

/// A `DestReceiver` that calls `visit` for each row. The server's part comes first, so a pointer to one is a pointer
/// to the other.
#[repr(C)]
pub(super) struct Receiver<F> {
    base: DestReceiver,
    /// The types that the result must have. If any will do, this is empty until the statement starts.
    types: Vec<Type>,
    buffer: Vec<u8>,
    visit: F,
}

impl<F: FnMut(&mut Row)> Receiver<F> {
    pub(super) fn new(types: &[Type], visit: F) -> Self {
        let base = DestReceiver {
            receiveSlot: Some(callback(receive::<F>)),
            rStartup: Some(callback(check_types::<F>)),
            rShutdown: Some(callback(|_| {})),
            rDestroy: Some(callback(|_| {})),
            mydest: pg_sys::CommandDest::DestTuplestore,
        };
        Self { base, types: types.to_vec(), buffer: Vec::new(), visit }
    }
}

/// Checks the types of the result when the statement starts, or notes them if none were asked for.
fn check_types<F>(receiver: *mut DestReceiver, _: c_int, columns: pg_sys::TupleDesc) {
    // SAFETY: the server passes back the receiver that `Receiver::new` made.
    let expected = unsafe { &mut (*receiver.cast::<Receiver<F>>()).types };
    // SAFETY: the server passes the descriptor of the result, of which this is a new copy.
    let columns = unsafe { PgTupleDesc::from_pg_unchecked(pg_sys::CreateTupleDescCopy(columns)) };
    let found: Vec<_> =
        columns.iter().map(|column| Type::new(column.atttypid, column.attcollation)).collect();
    if expected.is_empty() {
        *expected = found;
    } else if !found.iter().map(|of| of.oid).eq(expected.iter().map(|of| of.oid)) {
        Failure::new(ERRCODE_DATATYPE_MISMATCH, "a column changed its type while it was being read")
            .hint("Run the statement again in a new transaction.")
            .raise();
    }
}

/// Lends one row to the visitor, and tells the executor to go on.
fn receive<F: FnMut(&mut Row)>(slot: *mut pg_sys::TupleTableSlot, receiver: *mut DestReceiver) -> bool {
    // SAFETY: the server passes back the receiver that `Receiver::new` made.
    let Receiver { types, buffer, visit, .. } = unsafe { &mut *receiver.cast::<Receiver<F>>() };
    let count = types.len();
    let mut row = Row { types, values: &[], nulls: &[], buffer };
    if count > 0 {
        // SAFETY: the slot has one attribute for each type.
        unsafe {
            if ((*slot).tts_nvalid as usize) < count {
                pg_sys::slot_getsomeattrs_int(slot, count as c_int);
            }
            row.values = std::slice::from_raw_parts((*slot).tts_values, count);
            row.nulls = std::slice::from_raw_parts((*slot).tts_isnull, count);
        }
    }
    visit(&mut row);
    true
}
