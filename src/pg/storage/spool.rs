//! Records that are too many for memory: sorted by the server, and kept in a file that outlasts commits.

use std::ffi::{CStr, OsStr};
use std::fs::{File, OpenOptions};
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::ptr::null_mut;

use pgrx::PgSqlErrorCode::ERRCODE_IO_ERROR;
use pgrx::pg_sys::{self, Datum, Oid};

use crate::pg::runtime::failure::Failure;
use crate::pg::values::types::{Type, Value};

/// Sorts records bytewise within `work_mem`. It must be finished in the transaction that made it.
pub struct Sorter {
    state: *mut pg_sys::Tuplesortstate,
    bytea: Type,
    /// The memory of the datum that is being added.
    buffer: Vec<u64>,
}

impl Default for Sorter {
    fn default() -> Self {
        const BYTEA_LESS_OPERATOR: u32 = 1957;
        let bytea = Type::of(pg_sys::BYTEAOID);
        let operator = BYTEA_LESS_OPERATOR.into();
        let collation = Oid::INVALID;
        // SAFETY: the operator is bytea's. After an error the abort releases the sort.
        let state = unsafe {
            pg_sys::tuplesort_begin_datum(
                bytea.oid,
                operator,
                collation,
                false,
                pg_sys::work_mem,
                null_mut(),
                0,
            )
        };
        Self { state, bytea, buffer: Vec::new() }
    }
}

impl Sorter {
    pub fn push(&mut self, record: &[u8]) {
        let datum = self.bytea.datum(Value::Bytes(record), &mut self.buffer);
        // SAFETY: the sort copies the datum.
        unsafe { pg_sys::tuplesort_putdatum(self.state, datum, false) }
    }

    /// Sorts the records, and visits them in order.
    pub fn finish(self, mut visit: impl FnMut(&[u8])) {
        let mut datum = Datum::null();
        let mut is_null = false;
        let mut buffer = Vec::new();
        // SAFETY: each datum is a copy in the current context, and is freed once it is read.
        unsafe {
            pg_sys::tuplesort_performsort(self.state);
            let forward = true;
            loop {
                #[cfg(feature = "pg15")]
                let found =
                    pg_sys::tuplesort_getdatum(self.state, forward, &mut datum, &mut is_null, null_mut());
                #[cfg(not(feature = "pg15"))]
                let copy = true;
                #[cfg(not(feature = "pg15"))]
                let found = pg_sys::tuplesort_getdatum(
                    self.state,
                    forward,
                    copy,
                    &mut datum,
                    &mut is_null,
                    null_mut(),
                );
                if !found {
                    break;
                }
                sbp_core::interrupt::poll();
                visit(self.bytea.value(datum, &mut buffer).bytes());
                pg_sys::pfree(datum.cast_mut_ptr());
            }
            pg_sys::tuplesort_end(self.state);
        }
    }
}

/// One of the server's temporary files, which it removes after a crash too.
struct TemporaryFile {
    handle: pg_sys::File,
}

impl TemporaryFile {
    /// Makes a file that outlasts the transaction.
    fn create() -> Self {
        // SAFETY: OpenTemporaryFile returns an open file or raises an error.
        Self { handle: unsafe { pg_sys::OpenTemporaryFile(true) } }
    }

    fn path(&self) -> &OsStr {
        // SAFETY: the path is a C string that lives while the file is open.
        let path = unsafe { CStr::from_ptr(pg_sys::FilePathName(self.handle)) };
        OsStr::from_bytes(path.to_bytes())
    }
}

impl Drop for TemporaryFile {
    fn drop(&mut self) {
        // Declared again because this may run while an error unwinds. For a temporary file it raises none.
        unsafe extern "C" {
            fn FileClose(file: pg_sys::File);
        }
        // SAFETY: the file is open, and no transaction owns it.
        unsafe { FileClose(self.handle) }
    }
}

/// The file of a [`Spool`]. Each record is stored as its length, a `u32` in native byte order, and then its bytes.
struct SpoolFile {
    writer: BufWriter<File>,
    reader: BufReader<File>,
    /// Removes the file when dropped. It is the last field so that the other two are closed first.
    _temporary: TemporaryFile,
}

impl SpoolFile {
    fn create() -> Self {
        let temporary = TemporaryFile::create();
        let path = temporary.path();
        let writer = BufWriter::new(or_raise(OpenOptions::new().append(true).open(path)));
        let reader = BufReader::new(or_raise(File::open(path)));
        Self { writer, reader, _temporary: temporary }
    }
}

/// A queue of records on disk, first in and first out. The file is made when the first record is pushed.
#[derive(Default)]
pub struct Spool {
    file: Option<SpoolFile>,
}

impl Spool {
    pub fn push(&mut self, record: &[u8]) {
        let file = self.file.get_or_insert_with(SpoolFile::create);
        or_raise(file.writer.write_all(&(record.len() as u32).to_ne_bytes()));
        or_raise(file.writer.write_all(record));
    }

    /// Takes the first record into `record`. Returns false if there is none.
    pub fn pop(&mut self, record: &mut Vec<u8>) -> bool {
        let Some(SpoolFile { writer, reader, .. }) = &mut self.file else { return false };
        or_raise(writer.flush());
        if or_raise(reader.fill_buf()).is_empty() {
            return false;
        }

        let mut length = [0; 4];
        or_raise(reader.read_exact(&mut length));
        record.resize(u32::from_ne_bytes(length) as usize, 0);
        or_raise(reader.read_exact(record));
        true
    }
}

fn or_raise<T>(result: io::Result<T>) -> T {
    result.unwrap_or_else(|error| {
        Failure::new(ERRCODE_IO_ERROR, format!("could not use a temporary file: {error}"))
            .hint("Free some space in the server's temporary tablespace.")
            .raise()
    })
}
