//! Finds rows by the leading columns of a B-tree, in microseconds and with no check of privileges.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, Oid, Relation, ScanKeyData, TupleTableSlot};

use super::boundary::server;

/// A scan that is under way. After an error the abort ends it.
pub(super) struct Search {
    scan: pg_sys::IndexScanDesc,
    keys: Vec<ScanKeyData>,
    pub slot: *mut TupleTableSlot,
}

impl Search {
    /// `types` has, for each column that is searched, that of the values, or 0 for the column's own.
    ///
    /// # Safety
    /// The index is a B-tree of the table, the slot is for its rows, and all of them last until [`Self::end`].
    pub unsafe fn new(
        [table, index]: [Relation; 2],
        snapshot: pg_sys::Snapshot,
        slot: *mut TupleTableSlot,
        types: &[Oid],
    ) -> Self {
        let mut keys = vec![ScanKeyData::default(); types.len()];
        unsafe {
            for (at, (key, &of)) in keys.iter_mut().zip(types).enumerate() {
                let (own, equal) = (*(*index).rd_opcintype.add(at), pg_sys::BTEqualStrategyNumber);
                let of = if of == Oid::INVALID { own } else { of };
                let operator =
                    pg_sys::get_opfamily_member(*(*index).rd_opfamily.add(at), own, of, equal as i16);
                let (collation, function) = (*(*index).rd_indcollation.add(at), pg_sys::get_opcode(operator));
                let column = at as i16 + 1;
                pg_sys::ScanKeyEntryInitialize(
                    key,
                    0,
                    column,
                    equal as u16,
                    of,
                    collation,
                    function,
                    Datum::null(),
                );
            }
            #[cfg(not(feature = "pg18"))]
            let scan = pg_sys::index_beginscan(table, index, snapshot, keys.len() as i32, 0);
            #[cfg(feature = "pg18")]
            let scan = pg_sys::index_beginscan(table, index, snapshot, null_mut(), keys.len() as i32, 0);
            Self { scan, keys, slot }
        }
    }

    /// `None` looks for NULL.
    ///
    /// # Safety
    /// The values have their types, and last until the next call.
    pub unsafe fn start(&mut self, values: impl IntoIterator<Item = Option<Datum>>) {
        for (key, value) in self.keys.iter_mut().zip(values) {
            key.sk_argument = value.unwrap_or(Datum::null());
            key.sk_flags = value.map_or(pg_sys::SK_ISNULL | pg_sys::SK_SEARCHNULL, |_| 0) as i32;
        }
        unsafe {
            pg_sys::index_rescan(self.scan, self.keys.as_mut_ptr(), self.keys.len() as i32, null_mut(), 0)
        }
    }

    /// Puts the next row in the slot, if there is one.
    pub fn advance(&mut self) -> bool {
        // SAFETY: as promised to `new`.
        unsafe {
            server!(index_getnext_slot(self.scan, pg_sys::ScanDirection::ForwardScanDirection, self.slot))
        }
    }

    pub fn end(self) {
        // SAFETY: as promised to `new`.
        unsafe { pg_sys::index_endscan(self.scan) }
    }
}
