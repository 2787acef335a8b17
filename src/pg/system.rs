//! The system catalogs, read as the server reads them: as they are now, whatever the snapshot, and with no
//! name looked up on a search path.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Datum, Oid};

/// A catalog, with the index that it is searched by and the leading columns of that, which hold OIDs.
#[derive(Clone, Copy)]
pub struct Catalog {
    relation: u32,
    index: u32,
    keys: &'static [&'static CStr],
}

pub const PARTITIONED_TABLE: Catalog = Catalog { relation: 3350, index: 3351, keys: &[c"partrelid"] };

/// A row of a catalog. Its columns go by name, which stays the same where their position changes.
pub struct Entry {
    relation: pg_sys::Relation,
    tuple: pg_sys::HeapTuple,
}

impl Catalog {
    /// Reads the rows whose leading keys have these values, in the order of the index.
    pub fn all<T>(self, values: &[Oid], mut read: impl FnMut(&Entry) -> T) -> Vec<T> {
        // SAFETY: as in the server's own scans. After an error the abort ends the scan.
        unsafe {
            let (lock, mut found) = (pg_sys::AccessShareLock as i32, Vec::new());
            let relation = pg_sys::table_open(self.relation.into(), lock);
            let mut keys = vec![pg_sys::ScanKeyData::default(); values.len()];
            for ((key, name), &value) in keys.iter_mut().zip(self.keys).zip(values) {
                let (column, equal) = (position(relation, name) as i16, pg_sys::BTEqualStrategyNumber as u16);
                pg_sys::ScanKeyInit(key, column, equal, pg_sys::F_OIDEQ.into(), value.into());
            }
            let (now, count) = (std::ptr::null_mut(), keys.len() as i32);
            let scan =
                pg_sys::systable_beginscan(relation, self.index.into(), true, now, count, keys.as_mut_ptr());
            while let Some(tuple) = pg_sys::systable_getnext(scan).as_mut() {
                found.push(read(&Entry { relation, tuple }));
            }
            pg_sys::systable_endscan(scan);
            pg_sys::table_close(relation, lock);
            found
        }
    }

    /// Reads the row that has this key, if there is one.
    pub fn one<T>(self, value: Oid, read: impl FnMut(&Entry) -> T) -> Option<T> {
        self.all(&[value], read).pop()
    }
}

/// # Safety
/// The relation is open.
unsafe fn position(relation: pg_sys::Relation, column: &CStr) -> i32 {
    let position = unsafe { pg_sys::SPI_fnumber((*relation).rd_att, column.as_ptr()) };
    assert!(position > 0, "the catalog has no column {column:?}");
    position
}

impl Entry {
    fn datum(&self, column: &CStr) -> Option<Datum> {
        let mut is_null = false;
        // SAFETY: the tuple is of this relation, and both live for as long as the entry.
        let datum = unsafe {
            pg_sys::SPI_getbinval(
                self.tuple,
                (*self.relation).rd_att,
                position(self.relation, column),
                &mut is_null,
            )
        };
        (!is_null).then_some(datum)
    }

    /// A `"char"`.
    pub fn letter(&self, column: &CStr) -> u8 {
        self.datum(column).map_or(0, |datum| datum.value() as u8)
    }

    /// An `int2[]` or an `int2vector`; empty for NULL.
    pub fn numbers(&self, column: &CStr) -> Vec<i64> {
        self.elements(column, pg_sys::INT2OID)
            .into_iter()
            .map(|datum| (datum.value() as i16).into())
            .collect()
    }

    fn elements(&self, column: &CStr, of: Oid) -> Vec<Datum> {
        let Some(datum) = self.datum(column) else { return Vec::new() };
        let (mut elements, mut count, mut length, mut by_value, mut alignment) =
            (std::ptr::null_mut(), 0, 0, false, 0);
        // SAFETY: the column is an array, which the server checks to be of this type and to have no NULL.
        unsafe {
            let array = pg_sys::pg_detoast_datum(datum.cast_mut_ptr()).cast::<pg_sys::ArrayType>();
            assert_eq!((*array).elemtype, of);
            pg_sys::get_typlenbyvalalign(of, &mut length, &mut by_value, &mut alignment);
            let nulls = std::ptr::null_mut();
            pg_sys::deconstruct_array(
                array,
                of,
                length.into(),
                by_value,
                alignment,
                &mut elements,
                nulls,
                &mut count,
            );
            std::slice::from_raw_parts(elements, count as usize).to_vec()
        }
    }
}
