//! The places of the rows that a scan has given, so that a cursor can go back over them.

use pgrx::pg_sys::{self, Datum, TupleTableSlot, Tuplestorestate};

use super::rows::Place;
use crate::pg::runtime::boundary::server;

/// The numbers that a place is kept as.
const WIDTH: usize = 3;

/// A trail that is longer than `work_mem` is kept in a temporary file.
pub(super) struct Trail {
    places: *mut Tuplestorestate,
    slot: *mut TupleTableSlot,
    /// Whether the scan has given its last row.
    is_whole: bool,
}

// SAFETY, for these methods: the store and the slot last until `close`, and both have rows of WIDTH integers.
impl Trail {
    /// An empty trail, in the current context.
    pub fn new() -> Self {
        unsafe {
            let columns = pg_sys::CreateTemplateTupleDesc(WIDTH as i32);
            for number in 1..=WIDTH as i16 {
                pg_sys::TupleDescInitEntry(columns, number, std::ptr::null(), pg_sys::OIDOID, -1, 0);
            }
            Self {
                places: pg_sys::tuplestore_begin_heap(true, false, pg_sys::work_mem),
                slot: pg_sys::MakeSingleTupleTableSlot(columns, &raw const pg_sys::TTSOpsMinimalTuple),
                is_whole: false,
            }
        }
    }

    /// Takes one step along the trail. `None` at either end.
    pub fn retrace(&mut self, is_forward: bool) -> Option<Place> {
        unsafe {
            // At the end of a trail that will go on, the cursor is on the last row and not beyond it.
            let is_on_last = pg_sys::tuplestore_ateof(self.places) && !self.is_whole;
            if is_on_last && (is_forward || !server!(tuplestore_advance(self.places, false))) {
                return None;
            }
            if !server!(tuplestore_gettupleslot(self.places, is_forward, false, self.slot)) {
                return None;
            }
            pg_sys::slot_getallattrs(self.slot);
            let number = |at| (*(*self.slot).tts_values.add(at)).value() as u32;
            Some(Place { member: number(0) as usize, block: number(1), item: number(2) as u16 })
        }
    }

    /// Notes that the scan has given its last row.
    pub fn note_end(&mut self) {
        self.is_whole = true;
    }

    /// Adds a place where [`Self::retrace`] has come to the end.
    pub fn add(&mut self, Place { member, block, item }: Place) {
        let mut values: [Datum; WIDTH] = [member.into(), block.into(), item.into()];
        let mut are_null = [false; WIDTH];
        unsafe {
            pg_sys::tuplestore_putvalues(
                self.places,
                (*self.slot).tts_tupleDescriptor,
                values.as_mut_ptr(),
                are_null.as_mut_ptr(),
            );
        }
    }

    pub fn clear(&mut self) {
        self.is_whole = false;
        unsafe {
            pg_sys::ExecClearTuple(self.slot);
            pg_sys::tuplestore_clear(self.places);
        }
    }

    pub fn close(self) {
        unsafe {
            pg_sys::ExecDropSingleTupleTableSlot(self.slot);
            pg_sys::tuplestore_end(self.places);
        }
    }
}
