//! Finds the stored rows that have the same key in an index as a given row.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, ItemPointerData, Oid};

use super::row_writer::RowWriter;
use crate::pg::runtime::boundary::server;
use crate::pg::storage::probe::{Comparison, Search};
use crate::pg::values::fields::Fields;
use crate::pg::values::nodes;

impl RowWriter {
    /// What an index holds for a row, unless its predicate leaves the row out.
    pub(super) unsafe fn key(&self, index: Oid, row: &Fields) -> Option<Vec<Option<Datum>>> {
        const MOST: usize = pg_sys::INDEX_MAX_KEYS as usize;
        let (mut values, mut nulls) = ([Datum::null(); MOST], [false; MOST]);
        unsafe {
            let (info, context) = (self.opened(index).1, (*self.state).es_per_tuple_exprcontext);
            self.give(row);
            (*context).ecxt_scantuple = self.given;
            if !(*info).ii_Predicate.is_null() {
                if (*info).ii_PredicateState.is_null() {
                    (*info).ii_PredicateState = server!(ExecPrepareQual((*info).ii_Predicate, self.state));
                }
                nodes::evaluate((*info).ii_PredicateState, context).filter(|it| it.value() as u8 != 0)?;
            }
            server!(FormIndexDatum(info, self.given, self.state, values.as_mut_ptr(), nulls.as_mut_ptr()));
            let key = values.into_iter().zip(nulls).take((*info).ii_NumIndexKeyAttrs as usize);
            Some(key.map(|(value, is_null)| (!is_null).then_some(value)).collect())
        }
    }

    /// The place of the first wanted row that has the key of this one.
    pub(super) unsafe fn find(
        &self,
        index: Oid,
        row: &Fields,
        snapshot: pg_sys::Snapshot,
        mut is_wanted: impl FnMut(Fields) -> bool,
    ) -> Option<ItemPointerData> {
        unsafe {
            let (key, relations) =
                (self.key(index, row)?, [(*self.target).ri_RelationDesc, self.opened(index).0]);
            let (mut search, mut place) = (
                Search::new(
                    relations,
                    snapshot,
                    self.found,
                    key.iter().map(|_| Oid::INVALID),
                    Comparison::Equal,
                ),
                None,
            );
            search.start(key);
            while place.is_none() && search.advance() {
                let fields = self.columns.iter().map(|column| column.in_slot(self.found)).collect();
                place = is_wanted(fields).then(|| (*self.found).tts_tid);
            }
            search.end();
            place
        }
    }

    pub(super) unsafe fn header(&self) -> pg_sys::HeapTupleHeader {
        unsafe { (*pg_sys::ExecFetchSlotHeapTuple(self.found, false, null_mut())).t_data }
    }
}
