//! Runs a query and hands over each row as the executor makes it, with no copy in between.

use std::ffi::{c_char, c_int};

use pgrx::{PgSqlErrorCode, PgTupleDesc, pg_sys};

use super::boundary::{enter, guard};
use super::{Failure, Sql, Type, Value};

// Declared again so that its errors reach `guard` whole.
unsafe extern "C-unwind" {
    fn SPI_execute_extended(sql: *const c_char, options: *const pg_sys::SPIExecuteOptions) -> c_int;
}

pub struct Row<'a> {
    types: &'a [Type],
    values: &'a [pg_sys::Datum],
    nulls: &'a [bool],
    buffer: &'a mut Vec<u8>,
}

impl Row<'_> {
    #[inline(always)]
    pub fn get(&mut self, column: usize) -> Option<Value<'_>> {
        // SAFETY: the types were checked at startup, and the slot outlives the row.
        (!self.nulls[column]).then(|| unsafe { self.types[column].value(self.values[column], self.buffer) })
    }
}

#[repr(C)]
struct Receiver<'a, F> {
    base: pg_sys::DestReceiver,
    types: &'a [Type],
    buffer: Vec<u8>,
    visit: F,
}

/// Runs a SELECT whose columns have these types, under the calling statement's snapshot, with the
/// caller's privileges and row security. It takes no transaction id, so it runs on a standby.
pub fn scan<F: FnMut(&mut Row)>(sql: &Sql, types: &[Type], visit: F) {
    execute(sql, types, true, visit);
}

/// [`scan`], or without `read_only` a SELECT that takes its own snapshot and calls functions that write.
pub fn execute<F: FnMut(&mut Row)>(sql: &Sql, types: &[Type], read_only: bool, visit: F) {
    let (sql, parameters) = sql.render();
    let mut buffers = vec![Vec::new(); parameters.len()];
    let base = pg_sys::DestReceiver {
        receiveSlot: Some(receive::<F>),
        rStartup: Some(check_types::<F>),
        rShutdown: Some(nothing),
        rDestroy: Some(nothing),
        // Anything but DestNone, which SPI takes to mean that the rows are not wanted.
        mydest: pg_sys::CommandDest::DestTuplestore,
    };
    let mut receiver = Receiver { base, types, buffer: Vec::new(), visit };
    // SAFETY: the receiver and the buffers outlive the query. After an error the abort closes the connection.
    let status = unsafe {
        pg_sys::SPI_connect();
        let params = pg_sys::makeParamList(parameters.len() as c_int);
        for (at, (parameter, buffer)) in parameters.iter().zip(&mut buffers).enumerate() {
            (*params).params.as_mut_ptr().add(at).write(parameter.bind(buffer));
        }
        let dest = (&raw mut receiver).cast();
        let options = pg_sys::SPIExecuteOptions { params, read_only, dest, ..Default::default() };
        let status = guard(|| SPI_execute_extended(sql.as_ptr(), &options));
        pg_sys::SPI_finish();
        status
    };
    assert!(status >= 0, "SPI refused a query with status {status}");
}

unsafe extern "C-unwind" fn check_types<F>(
    this: *mut pg_sys::DestReceiver,
    _: c_int,
    found: pg_sys::TupleDesc,
) {
    // SAFETY: `this` is the receiver that `scan` made.
    enter(|| unsafe {
        let expected = (*this.cast::<Receiver<F>>()).types.iter().map(|of| of.oid);
        let found = PgTupleDesc::from_pg_unchecked(pg_sys::CreateTupleDescCopy(found));
        if !found.iter().map(|column| pg_sys::getBaseType(column.atttypid)).eq(expected) {
            Failure::new(
                PgSqlErrorCode::ERRCODE_DATATYPE_MISMATCH,
                "a column changed its type while it was being read",
            )
            .hint("Run the statement again in a new transaction.")
            .raise();
        }
    });
}

unsafe extern "C-unwind" fn receive<F: FnMut(&mut Row)>(
    slot: *mut pg_sys::TupleTableSlot,
    this: *mut pg_sys::DestReceiver,
) -> bool {
    // SAFETY: `this` is the receiver that `scan` made, and the slot has one attribute for each type.
    enter(|| unsafe {
        let Receiver { types, buffer, visit, .. } = &mut *this.cast::<Receiver<F>>();
        if ((*slot).tts_nvalid as usize) < types.len() {
            pg_sys::slot_getsomeattrs_int(slot, types.len() as c_int);
        }
        let values = std::slice::from_raw_parts((*slot).tts_values, types.len());
        let nulls = std::slice::from_raw_parts((*slot).tts_isnull, types.len());
        visit(&mut Row { types, values, nulls, buffer });
    });
    true
}

extern "C-unwind" fn nothing(_: *mut pg_sys::DestReceiver) {}
