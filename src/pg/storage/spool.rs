//! Records that are too many for memory: sorted by the server, and kept in a file that outlasts commits.

use std::ffi::CStr;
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
    of: Type,
    buffer: Vec<u64>,
}

impl Default for Sorter {
    fn default() -> Self {
        const LESS: u32 = 1957;
        let (of, none) = (Type::of(pg_sys::BYTEAOID), Oid::INVALID);
        // SAFETY: the operator is bytea's. After an error the abort releases the sort.
        let state = unsafe {
            pg_sys::tuplesort_begin_datum(of.oid, LESS.into(), none, false, pg_sys::work_mem, null_mut(), 0)
        };
        Self { state, of, buffer: Vec::new() }
    }
}

impl Sorter {
    pub fn push(&mut self, record: &[u8]) {
        // SAFETY: the sort copies the datum.
        unsafe {
            pg_sys::tuplesort_putdatum(
                self.state,
                self.of.datum(Value::Bytes(record), &mut self.buffer),
                false,
            )
        }
    }

    pub fn finish(self, mut visit: impl FnMut(&[u8])) {
        let (mut datum, mut is_null, mut buffer) = (Datum::null(), false, Vec::new());
        // SAFETY: each datum is a copy in the current context, and is freed once it is read.
        unsafe {
            pg_sys::tuplesort_performsort(self.state);
            loop {
                #[cfg(feature = "pg15")]
                let found =
                    pg_sys::tuplesort_getdatum(self.state, true, &mut datum, &mut is_null, null_mut());
                #[cfg(not(feature = "pg15"))]
                let found =
                    pg_sys::tuplesort_getdatum(self.state, true, true, &mut datum, &mut is_null, null_mut());
                if !found {
                    return pg_sys::tuplesort_end(self.state);
                }
                sbp_core::interrupt::poll();
                visit(self.of.value(datum, &mut buffer).bytes());
                pg_sys::pfree(datum.cast_mut_ptr());
            }
        }
    }
}

/// One of the server's temporary files, which it removes after a crash too.
struct Temporary(pg_sys::File);

impl Drop for Temporary {
    fn drop(&mut self) {
        // Declared again because this may run while an error unwinds. For a temporary file it raises none.
        unsafe extern "C" {
            fn FileClose(file: pg_sys::File);
        }
        // SAFETY: the file is open, and no transaction owns it.
        unsafe { FileClose(self.0) }
    }
}

/// Records, first in and first out. The file is made for the first one.
#[derive(Default)]
pub struct Spool {
    file: Option<(BufWriter<File>, BufReader<File>, Temporary)>,
}

impl Spool {
    pub fn push(&mut self, record: &[u8]) {
        let (writer, ..) = self.file.get_or_insert_with(open);
        or_raise(
            writer.write_all(&(record.len() as u32).to_ne_bytes()).and_then(|()| writer.write_all(record)),
        );
    }

    /// Takes the first record into `record`, if there is one.
    pub fn pop(&mut self, record: &mut Vec<u8>) -> bool {
        let Some((writer, reader, _)) = &mut self.file else { return false };
        let mut length = [0; 4];
        or_raise(writer.flush());
        if or_raise(reader.fill_buf()).is_empty() {
            return false;
        }
        or_raise(reader.read_exact(&mut length));
        record.resize(u32::from_ne_bytes(length) as usize, 0);
        or_raise(reader.read_exact(record));
        true
    }
}

fn open() -> (BufWriter<File>, BufReader<File>, Temporary) {
    // SAFETY: the path is a C string that lives while the file is open.
    let (file, path) = unsafe {
        let file = Temporary(pg_sys::OpenTemporaryFile(true));
        let path = CStr::from_ptr(pg_sys::FilePathName(file.0));
        (file, std::ffi::OsStr::from_bytes(path.to_bytes()))
    };
    let writer = or_raise(OpenOptions::new().append(true).open(path));
    (BufWriter::new(writer), BufReader::new(or_raise(File::open(path))), file)
}

fn or_raise<T>(result: io::Result<T>) -> T {
    result.unwrap_or_else(|error| {
        Failure::new(ERRCODE_IO_ERROR, format!("could not use a temporary file: {error}"))
            .hint("Free some space in the server's temporary tablespace.")
            .raise()
    })
}
