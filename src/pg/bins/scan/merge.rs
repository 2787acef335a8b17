//! Gives the rows of several partitions in the order of an index. It compares entries, and fetches only the rows that
//! are asked for.

use std::cmp::Ordering;

use pgrx::pg_sys::{self, Datum, FmgrInfo, Oid, ScanDirection};

use super::keys::Keys;
use super::rows::Rows;
use super::stream::IndexStream;
use crate::pg::runtime::boundary::server;

/// The number of a B-tree's function that compares two values.
const COMPARISON: u16 = 1;

/// How a scan orders one column of its index.
struct ColumnOrder {
    function: *mut FmgrInfo,
    collation: Oid,
    is_descending: bool,
    has_nulls_first: bool,
}

impl ColumnOrder {
    fn of(keys: &Keys, position: usize) -> Self {
        let is_backward = keys.direction == ScanDirection::BackwardScanDirection;
        // SAFETY: the index is an open B-tree that has this key column, and it outlives the merge.
        unsafe {
            let options = *(*keys.index).rd_indoption.add(position) as u32;
            Self {
                function: pg_sys::index_getprocinfo(keys.index, position as i16 + 1, COMPARISON),
                collation: *(*keys.index).rd_indcollation.add(position),
                is_descending: (options & pg_sys::INDOPTION_DESC != 0) != is_backward,
                has_nulls_first: (options & pg_sys::INDOPTION_NULLS_FIRST != 0) != is_backward,
            }
        }
    }

    fn compare(&self, left: Option<Datum>, right: Option<Datum>) -> Ordering {
        let (Some(left), Some(right)) = (left, right) else {
            let nulls_first = left.is_some().cmp(&right.is_some());
            return if self.has_nulls_first { nulls_first } else { nulls_first.reverse() };
        };
        // SAFETY: both values are from this column of a part of the index.
        let difference = unsafe { server!(FunctionCall2Coll(self.function, self.collation, left, right)) };
        let ascending = (difference.value() as i32).cmp(&0);
        if self.is_descending { ascending.reverse() } else { ascending }
    }
}

pub(super) struct Merge {
    order: Vec<ColumnOrder>,
    /// The streams that have entries left, by the entries that they are at. The last has the next row.
    waiting: Vec<IndexStream>,
    /// The stream that was taken from those last.
    current: Option<IndexStream>,
}

impl Merge {
    /// Begins to merge these members, by so many columns of the index.
    pub fn begin(members: Vec<usize>, width: usize, keys: &Keys, rows: &mut Rows) -> Self {
        let order = (0..width).map(|position| ColumnOrder::of(keys, position)).collect();
        let mut merge = Self { order, waiting: Vec::with_capacity(members.len()), current: None };
        for member in members {
            merge.enter(IndexStream::begin(member, keys, rows, true));
        }
        merge
    }

    /// Takes a stream to its next entry, and has it wait for its turn.
    fn enter(&mut self, mut stream: IndexStream) {
        if !stream.step() {
            return stream.end();
        }
        let position = self.waiting.partition_point(|other| self.compare(other, &stream).is_ge());
        self.waiting.insert(position, stream);
    }

    fn compare(&self, left: &IndexStream, right: &IndexStream) -> Ordering {
        let columns = self.order.iter().enumerate();
        let mut differences = columns.map(|(at, column)| column.compare(left.value(at), right.value(at)));
        differences.find(|difference| difference.is_ne()).unwrap_or(Ordering::Equal)
    }

    /// Gives the executor the next row. Returns false if there is none.
    pub fn give_next(&mut self, rows: &mut Rows, covering: Option<&[usize]>) -> bool {
        loop {
            if let Some(stream) = self.current.take() {
                self.enter(stream);
            }
            let Some(stream) = self.waiting.pop() else { return false };
            if self.current.insert(stream).give(rows, covering) {
                return true;
            }
        }
    }

    pub fn end(self) {
        for stream in self.waiting.into_iter().chain(self.current) {
            stream.end();
        }
    }
}
