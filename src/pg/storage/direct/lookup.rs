//! Finds the stored rows that have the same key in an index as a given row.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, ItemPointerData, Oid};

use super::row_writer::RowWriter;
use crate::pg::runtime::boundary::server;
use crate::pg::storage::index_scan::{Comparison, IndexScan};
use crate::pg::values::fields::Fields;
use crate::pg::values::nodes;

impl RowWriter {
    /// The key that an index holds for a row. `None` if the index's predicate leaves the row out.
    ///
    /// # Safety
    /// The table is open.
    pub(super) unsafe fn form_index_key(&self, index: Oid, row: &Fields) -> Option<Vec<Option<Datum>>> {
        const MOST_COLUMNS: usize = pg_sys::INDEX_MAX_KEYS as usize;
        let mut values = [Datum::null(); MOST_COLUMNS];
        let mut nulls = [false; MOST_COLUMNS];
        unsafe {
            let info = self.opened_index(index).info;
            let context = (*self.estate).es_per_tuple_exprcontext;
            self.store_given(row);
            (*context).ecxt_scantuple = self.given_slot;

            if !(*info).ii_Predicate.is_null() {
                if (*info).ii_PredicateState.is_null() {
                    (*info).ii_PredicateState = server!(ExecPrepareQual((*info).ii_Predicate, self.estate));
                }
                let verdict = nodes::evaluate((*info).ii_PredicateState, context);
                let is_indexed = verdict.is_some_and(|boolean| boolean.value() as u8 != 0);
                if !is_indexed {
                    return None;
                }
            }

            server!(FormIndexDatum(
                info,
                self.given_slot,
                self.estate,
                values.as_mut_ptr(),
                nulls.as_mut_ptr()
            ));
            let key = values.into_iter().zip(nulls).take((*info).ii_NumIndexKeyAttrs as usize);
            Some(key.map(|(value, is_null)| (!is_null).then_some(value)).collect())
        }
    }

    /// The `ctid` of the first stored row that has the key of `row` and that `is_wanted` accepts. Each candidate is
    /// in `found_slot` while `is_wanted` looks at it.
    ///
    /// # Safety
    /// The table is open, and the snapshot is valid.
    pub(super) unsafe fn find_same_key(
        &self,
        index: Oid,
        row: &Fields,
        snapshot: pg_sys::Snapshot,
        is_wanted: impl FnMut(Fields) -> bool,
    ) -> Option<ItemPointerData> {
        unsafe { self.find_key(index, self.form_index_key(index, row)?, snapshot, is_wanted) }
    }

    /// Does as [`Self::find_same_key`], for a key that [`Self::form_index_key`] has formed.
    ///
    /// # Safety
    /// The table is open, and the snapshot is valid.
    pub(super) unsafe fn find_key(
        &self,
        index: Oid,
        key: Vec<Option<Datum>>,
        snapshot: pg_sys::Snapshot,
        mut is_wanted: impl FnMut(Fields) -> bool,
    ) -> Option<ItemPointerData> {
        unsafe {
            let table = (*self.target).ri_RelationDesc;
            let index = self.opened_index(index).relation;
            let own_types = key.iter().map(|_| Oid::INVALID);
            let mut scan =
                IndexScan::begin(table, index, snapshot, self.found_slot, own_types, Comparison::Equal);
            scan.rescan(key);

            let mut place = None;
            while scan.advance() {
                if is_wanted(self.fields_in(self.found_slot)) {
                    place = Some((*self.found_slot).tts_tid);
                    break;
                }
            }
            scan.end();
            place
        }
    }

    /// The header of the stored row that was found.
    ///
    /// # Safety
    /// There is a row in `found_slot`.
    pub(super) unsafe fn found_header(&self) -> pg_sys::HeapTupleHeader {
        unsafe { (*pg_sys::ExecFetchSlotHeapTuple(self.found_slot, false, null_mut())).t_data }
    }
}
