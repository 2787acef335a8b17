//! Columns of keys of any type: storing, sorting and looking them up.

use std::cmp::Ordering;

use sbp_core::RowId;
use sbp_core::interrupt::{Polled, filled, poll, sort_by, sort_by_key};

use crate::pg::{Comparator, Type, Value};

const WIDE: usize = 256;
/// Fewer keys than this are compared whole.
const FEW: usize = 8;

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

    pub fn show(&self, index: usize) -> String {
        crate::packing::wording::key(self.of, self.get(index))
    }

    /// The keys in key order, and how to bring other columns into that order.
    pub fn sorted(&self) -> (SortedKeys, Order) {
        let comparator = self.of.comparator();
        let order = self.order(comparator.as_ref());
        (SortedKeys { keys: self.reordered(&order), comparator }, order)
    }

    pub fn reordered(&self, order: &Order) -> Self {
        let Some(rows) = &order.0 else { return self.clone() };
        if self.of.is_word() {
            let words = rows.iter().polled().map(|&row| self.words[row as usize]).collect();
            return Self { of: self.of, words, bytes: Vec::new() };
        }
        let (words, bytes) = (Vec::with_capacity(self.len()), Vec::with_capacity(self.bytes.len()));
        let mut keys = Self { of: self.of, words, bytes };
        rows.iter().polled().for_each(|&row| keys.push(self.get(row as usize)));
        keys
    }

    fn order(&self, comparator: Option<&Comparator>) -> Order {
        let by_key = |a: u32, b: u32| compare(comparator, self.get(a as usize), self.get(b as usize));
        let rows = 0..self.len() as u32;
        let sorted = match comparator {
            None if self.of.is_word() => self.words.iter().polled().is_sorted(),
            _ => rows.clone().skip(1).polled().all(|row| by_key(row - 1, row).is_le()),
        };
        if sorted {
            return Order(None);
        }
        // Keys are sorted by eight bytes at a time, which spares most comparisons a trip to the column.
        let mut entries: Vec<(u64, u32)> = rows.polled().map(|row| (0, row)).collect();
        let mut tied = vec![(0..entries.len(), 0)];
        while let Some((range, depth)) = tied.pop() {
            let (mut start, entries) = (range.start, &mut entries[range]);
            let goes_on = |entry: &(u64, u32)| self.get(entry.1 as usize).bytes().len() > depth;
            if comparator.is_some()
                || (depth > 0 && (entries.len() < FEW || !entries.iter().polled().any(goes_on)))
            {
                sort_by(entries, |a, b| {
                    poll();
                    by_key(a.1, b.1)
                });
                continue;
            }
            entries
                .iter_mut()
                .polled()
                .for_each(|entry| entry.0 = eight_bytes(self.get(entry.1 as usize), depth));
            sort_by_key(entries, |entry| entry.0);
            for run in entries.chunk_by(|a, b| a.0 == b.0).polled() {
                tied.extend((run.len() > 1).then_some((start..start + run.len(), depth + 8)));
                start += run.len();
            }
        }
        Order(Some(entries.iter().polled().map(|entry| entry.1).collect()))
    }
}

#[inline]
fn compare(comparator: Option<&Comparator>, a: Value, b: Value) -> Ordering {
    comparator.map_or_else(|| a.cmp(&b), |comparator| comparator.compare(a, b))
}

#[inline]
fn eight_bytes(key: Value, from: usize) -> u64 {
    match key {
        Value::Word(word) => word as u64 ^ (1 << 63),
        Value::Bytes(bytes) => {
            u64::from_be_bytes(std::array::from_fn(|at| bytes.get(from + at).copied().unwrap_or(0)))
        }
    }
}

/// The rows in key order, or `None` if they came so.
pub struct Order(Option<Vec<u32>>);

impl Order {
    /// Reorders a column. An empty one stays empty.
    pub fn apply<T: Copy>(&self, column: &mut Vec<T>) {
        if let Some(rows) = self.0.as_ref().filter(|_| !column.is_empty()) {
            *column = rows.iter().polled().map(|&row| column[row as usize]).collect();
        }
    }

    /// Where the row that is now at `index` came.
    #[inline]
    pub fn original(&self, index: usize) -> usize {
        self.0.as_ref().map_or(index, |rows| rows[index] as usize)
    }
}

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
    pub fn range_of(&self, key: Value) -> std::ops::Range<usize> {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            if self.compare(middle, key).is_lt() { low = middle + 1 } else { high = middle }
        }
        low..(low..self.len()).find(|&index| self.compare(index, key).is_ne()).unwrap_or(self.len())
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
