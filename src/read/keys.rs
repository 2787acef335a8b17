//! Columns of keys of any type: storing, sorting and looking them up.

use std::cmp::Ordering;

use sbp_core::RowId;
use sbp_core::interrupt::{Polled, filled, poll, sort_by, sort_by_key};

use crate::pg::{Comparator, Kind, Type, Value};

const WIDE: usize = 256;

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

    /// A key as a message shows it: bare if it is a number, quoted otherwise.
    pub fn show(&self, index: usize) -> String {
        let text = crate::wording::clipped(&self.of.show(self.get(index)));
        if matches!(self.of.kind, Kind::Integer | Kind::Numeric) { text } else { format!("\"{text}\"") }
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
        // Most comparisons are settled by a key's first eight bytes, without a trip to the column.
        let prefix = |row: u32| if comparator.is_some() { 0 } else { prefix(self.get(row as usize)) };
        let mut entries: Vec<(u64, u32)> = rows.polled().map(|row| (prefix(row), row)).collect();
        sort_by_key(&mut entries, |entry| entry.0);
        for tied in entries.chunk_by_mut(|a, b| a.0 == b.0).polled().filter(|tied| tied.len() > 1) {
            sort_by(tied, |a, b| {
                poll();
                by_key(a.1, b.1)
            });
        }
        Order(Some(entries.iter().polled().map(|entry| entry.1).collect()))
    }
}

#[inline]
fn compare(comparator: Option<&Comparator>, a: Value, b: Value) -> Ordering {
    comparator.map_or_else(|| a.cmp(&b), |comparator| comparator.compare(a, b))
}

#[inline]
fn prefix(key: Value) -> u64 {
    match key {
        Value::Word(word) => word as u64 ^ (1 << 63),
        Value::Bytes(bytes) => {
            u64::from_be_bytes(std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0)))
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
