//! Columns that repeat themselves, such as parents, stored as a number for each distinct value.
//!
//! Looking the numbers up is most of the cost of reading a large table, and that cost is cache misses.
//! So rows are numbered in batches, whose misses overlap, and each lookup touches as little as it can.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use sbp_core::interrupt::{Polled, poll};

use super::Keys;
use crate::pg::{Type, Value};

const BATCH: usize = 512;

/// Values that are equal but stored differently get different numbers, so compare them before
/// concluding anything.
pub struct Numbered {
    distinct: Distinct,
    numbers: Vec<u32>,
    /// The rows from `done` on hold 0 until their values are taken from here.
    waiting: Keys,
    done: usize,
}

impl Numbered {
    /// The number that stands for NULL.
    pub const NULL: u32 = u32::MAX;

    pub fn new(of: Type) -> Self {
        let distinct = Distinct {
            keys: Keys::new(of),
            by_word: Vec::new(),
            by_tag: HashTable::new(),
            hasher: RandomState::default(),
        };
        Self { distinct, numbers: Vec::new(), waiting: Keys::new(of), done: 0 }
    }

    #[inline]
    pub fn push(&mut self, value: Option<Value>) {
        self.numbers.push(if value.is_some() { 0 } else { Self::NULL });
        if let Some(value) = value {
            self.waiting.push(value);
            if self.waiting.len() == BATCH {
                self.flush();
            }
        }
    }

    /// Adds the rows of another column, given as [`Self::parts`] gives them.
    pub fn extend(&mut self, numbers: impl Iterator<Item = u32>, values: &Keys) {
        self.flush();
        let ours: Vec<_> = values.iter().map(|value| self.distinct.number(value, 0)).collect();
        self.numbers
            .extend(numbers.polled().map(|number| ours.get(number as usize).copied().unwrap_or(Self::NULL)));
        self.done = self.numbers.len();
    }

    /// The distinct values, less any among the last few rows.
    pub fn values(&self) -> &Keys {
        &self.distinct.keys
    }

    /// Each row's number, and the values that the numbers stand for.
    pub fn parts(&mut self) -> (&[u32], &Keys) {
        self.flush();
        (&self.numbers, &self.distinct.keys)
    }

    pub fn into_parts(mut self) -> (Vec<u32>, Keys) {
        self.flush();
        (self.numbers, self.distinct.keys)
    }

    fn flush(&mut self) {
        let rows = self.numbers.len();
        for (at, number) in self.numbers[self.done..].iter_mut().filter(|number| **number == 0).enumerate() {
            *number = self.distinct.number(self.waiting.get(at), rows);
        }
        self.waiting.clear();
        self.done = rows;
    }
}

struct Distinct {
    keys: Keys,
    /// A short cut for small integers, as serial keys are: the number of each, or `NULL` if not known here.
    by_word: Vec<u32>,
    /// Numbers, each with its value if that is a word, or else with the value's hash.
    by_tag: HashTable<(i64, u32)>,
    hasher: RandomState,
}

impl Distinct {
    /// `rows` bounds the size of the short cut.
    #[inline]
    fn number(&mut self, value: Value, rows: usize) -> u32 {
        let Value::Word(word) = value else { return self.look_up(self.hasher.hash_one(value) as i64, value) };
        if let Some(&number) = self.by_word.get(word as usize).filter(|&&number| number != Numbered::NULL) {
            return number;
        }
        let number = self.look_up(word, value);
        if (word as usize) < rows {
            self.by_word.resize(self.by_word.len().max(word as usize + 1), Numbered::NULL);
            self.by_word[word as usize] = number;
        }
        number
    }

    #[inline]
    fn look_up(&mut self, tag: i64, value: Value) -> u32 {
        let Self { keys, by_tag, hasher, .. } = self;
        let is_it =
            |entry: &(i64, u32)| entry.0 == tag && (keys.of.is_word() || keys.get(entry.1 as usize) == value);
        if let Some(entry) = by_tag.find(hasher.hash_one(tag), is_it) {
            return entry.1;
        }
        by_tag.insert_unique(hasher.hash_one(tag), (tag, keys.len() as u32), |entry| {
            poll();
            hasher.hash_one(entry.0)
        });
        keys.push(value);
        keys.len() as u32 - 1
    }
}
