//! Columns of keys of any type: storing, sorting and looking them up.

use std::cmp::Ordering;
use std::ops::Range;

use sbp_core::RowId;
use sbp_core::interrupt::{Polled, filled, poll, sort_by, sort_by_key};

use crate::packing::phrases;
use crate::pg::{Comparator, Type, Value};

/// A key of more bytes than this gets its own check for interrupts and memory.
const WIDE: usize = 256;
/// A run of fewer tied keys than this is sorted by comparing whole keys.
const FEW: usize = 8;

/// A column of values of one type, none of them NULL.
#[derive(Clone)]
pub struct Keys {
    pub of: Type,
    /// The keys of a by-value type; for any other, where each ends in `bytes`.
    words: Vec<i64>,
    bytes: Vec<u8>,
}

impl Keys {
    pub fn new(of: Type) -> Self {
        Self { of, words: Vec::new(), bytes: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.words.len()
    }

    #[inline]
    pub fn push(&mut self, key: Value) {
        match key {
            Value::Word(word) => self.words.push(word),
            Value::Bytes(bytes) => {
                // Checks otherwise go by rows, and a few wide keys could pass the memory limit between two.
                if bytes.len() > WIDE {
                    sbp_core::interrupt::check();
                }
                self.bytes.extend_from_slice(bytes);
                self.words.push(self.bytes.len() as i64);
            }
        }
    }

    pub fn clear(&mut self) {
        self.words.clear();
        self.bytes.clear();
    }

    #[inline]
    pub fn get(&self, index: usize) -> Value<'_> {
        if self.of.is_word() {
            return Value::Word(self.words[index]);
        }
        let start = index.checked_sub(1).map_or(0, |before| self.words[before]);
        Value::Bytes(&self.bytes[start as usize..self.words[index] as usize])
    }

    pub fn iter(&self) -> impl Iterator<Item = Value<'_>> {
        (0..self.len()).map(|index| self.get(index)).polled()
    }

    /// A key as a message shows it.
    pub fn show(&self, index: usize) -> String {
        phrases::key(self.of, self.get(index))
    }

    /// The keys in key order, and how to bring other columns into that order.
    pub fn sorted(&self) -> (SortedKeys, Order) {
        let comparator = self.of.comparator();
        let order = self.order(comparator.as_ref());
        (SortedKeys { keys: self.reordered(&order), comparator }, order)
    }

    /// A copy of the column in the given order.
    pub fn reordered(&self, order: &Order) -> Self {
        let Some(rows) = &order.rows else { return self.clone() };
        if self.of.is_word() {
            let words = rows.iter().polled().map(|&row| self.words[row as usize]).collect();
            return Self { of: self.of, words, bytes: Vec::new() };
        }

        let mut keys = Self {
            of: self.of,
            words: Vec::with_capacity(self.len()),
            bytes: Vec::with_capacity(self.bytes.len()),
        };
        for &row in rows.iter().polled() {
            keys.push(self.get(row as usize));
        }
        keys
    }

    /// The order that sorts the keys: by `comparator`, or without one as [`Value`]s.
    fn order(&self, comparator: Option<&Comparator>) -> Order {
        let by_key = |a: u32, b: u32| compare(comparator, self.get(a as usize), self.get(b as usize));
        let rows = 0..self.len() as u32;
        let is_sorted = match comparator {
            None if self.of.is_word() => self.words.iter().polled().is_sorted(),
            _ => rows.clone().skip(1).polled().all(|row| by_key(row - 1, row).is_le()),
        };
        if is_sorted {
            return Order { rows: None };
        }

        // Keys are sorted by eight bytes at a time, which spares most comparisons a trip to the column.
        let mut entries: Vec<_> = rows.polled().map(|row| SortEntry { abbreviated: 0, row }).collect();
        let mut ties = vec![Tie { entries: 0..entries.len(), depth: 0 }];
        while let Some(Tie { entries: range, depth }) = ties.pop() {
            let mut start = range.start;
            let tied = &mut entries[range];
            if comparator.is_some() || !self.is_worth_abbreviating(tied, depth) {
                sort_by(tied, |a, b| {
                    poll();
                    by_key(a.row, b.row)
                });
                continue;
            }

            for entry in tied.iter_mut().polled() {
                entry.abbreviated = eight_bytes(self.get(entry.row as usize), depth);
            }
            sort_by_key(tied, |entry| entry.abbreviated);
            for run in tied.chunk_by(|a, b| a.abbreviated == b.abbreviated).polled() {
                if run.len() > 1 {
                    ties.push(Tie { entries: start..start + run.len(), depth: depth + 8 });
                }
                start += run.len();
            }
        }
        Order { rows: Some(entries.iter().polled().map(|entry| entry.row).collect()) }
    }

    /// Whether keys that agree in their first `depth` bytes are best sorted by the next eight.
    #[inline]
    fn is_worth_abbreviating(&self, tied: &[SortEntry], depth: usize) -> bool {
        let is_longer = |entry: &SortEntry| self.get(entry.row as usize).bytes().len() > depth;
        depth == 0 || (tied.len() >= FEW && tied.iter().polled().any(is_longer))
    }
}

/// A row that is being sorted.
#[derive(Clone, Copy)]
struct SortEntry {
    /// Eight bytes of the row's key.
    abbreviated: u64,
    row: u32,
}

/// A run of entries that is still to be sorted, whose keys agree in their first `depth` bytes.
struct Tie {
    entries: Range<usize>,
    depth: usize,
}

#[inline]
fn compare(comparator: Option<&Comparator>, a: Value, b: Value) -> Ordering {
    comparator.map_or_else(|| a.cmp(&b), |comparator| comparator.compare(a, b))
}

/// Eight bytes of a key, padded with zeros, as a number that sorts as they do.
#[inline]
fn eight_bytes(key: Value, from: usize) -> u64 {
    match key {
        Value::Word(word) => word as u64 ^ (1 << 63),
        Value::Bytes(bytes) => {
            u64::from_be_bytes(std::array::from_fn(|at| bytes.get(from + at).copied().unwrap_or(0)))
        }
    }
}

/// The permutation that brings the columns of a table into key order.
pub struct Order {
    /// The rows in key order, or `None` if they were read in that order.
    rows: Option<Vec<u32>>,
}

impl Order {
    /// Reorders a column. An empty one stays empty.
    pub fn apply<T: Copy>(&self, column: &mut Vec<T>) {
        if let Some(rows) = &self.rows
            && !column.is_empty()
        {
            *column = rows.iter().polled().map(|&row| column[row as usize]).collect();
        }
    }

    /// The position at which a row was read, given its position in key order.
    #[inline]
    pub fn original(&self, index: usize) -> usize {
        self.rows.as_ref().map_or(index, |rows| rows[index] as usize)
    }
}

/// A column of keys in key order, which can be searched.
pub struct SortedKeys {
    keys: Keys,
    comparator: Option<Comparator>,
}

impl std::ops::Deref for SortedKeys {
    type Target = Keys;

    fn deref(&self) -> &Keys {
        &self.keys
    }
}

impl SortedKeys {
    #[inline]
    fn compare(&self, index: usize, key: Value) -> Ordering {
        compare(self.comparator.as_ref(), self.get(index), key)
    }

    /// The positions whose key equals the one before.
    pub fn repeats(&self) -> impl Iterator<Item = usize> {
        (1..self.len()).polled().filter(|&index| self.compare(index - 1, self.get(index)).is_eq())
    }

    /// The positions that have this key.
    pub fn range_of(&self, key: Value) -> Range<usize> {
        let mut low = 0;
        let mut high = self.len();
        while low < high {
            let middle = low.midpoint(high);
            if self.compare(middle, key).is_lt() {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        let end = (low..self.len()).find(|&index| self.compare(index, key).is_ne()).unwrap_or(self.len());
        low..end
    }

    /// The first row of each of `wanted`, or `NONE`.
    pub fn find_all(&self, wanted: &Keys) -> Vec<RowId> {
        let order = wanted.order(self.comparator.as_ref());
        let mut found = filled(RowId::NONE, wanted.len());
        let mut low = 0;
        for index in (0..wanted.len()).polled().map(|index| order.original(index)) {
            let key = wanted.get(index);
            // Gallop on from the last match, then bisect: the keys are read once, from left to right.
            let mut step = 1;
            while low + step <= self.len() && self.compare(low + step - 1, key).is_lt() {
                low += step;
                step *= 2;
            }
            while step > 1 {
                step /= 2;
                if low + step <= self.len() && self.compare(low + step - 1, key).is_lt() {
                    low += step;
                }
            }
            if low < self.len() && self.compare(low, key).is_eq() {
                found[index] = RowId::new(low);
            }
        }
        found
    }
}
