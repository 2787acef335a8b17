//! Columns that repeat themselves, such as parents, stored as a number for each distinct value.
//!
//! Looking the numbers up is most of the cost of reading a large table, and that cost is cache misses.
//! So rows are numbered in batches, whose misses overlap, and each lookup touches as little as it can.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use sbp_core::interrupt::{Polled, poll};

use super::keys::Keys;
use crate::pg::{Type, Value};

/// How many values wait before they are looked up.
const BATCH: usize = 512;

/// A column in which each row holds the number of its value.
///
/// Values that are equal but stored differently get different numbers, so compare them before
/// concluding anything.
pub struct Numbered {
    distinct: Distinct,
    numbers: Vec<u32>,
    /// The values that are yet to be numbered. Their rows hold 0 until then.
    waiting: Keys,
    /// How many rows have their final number.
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
        let Some(value) = value else {
            self.numbers.push(Self::NULL);
            return;
        };
        self.numbers.push(0);
        self.waiting.push(value);
        if self.waiting.len() == BATCH {
            self.flush();
        }
    }

    /// Adds the rows of another column, given as [`Self::parts`] gives them.
    pub fn extend(&mut self, numbers: impl Iterator<Item = u32>, values: &Keys) {
        self.flush();
        let ours: Vec<_> = values.iter().map(|value| self.distinct.number(value, 0)).collect();
        let renumber = |number: u32| ours.get(number as usize).copied().unwrap_or(Self::NULL);
        self.numbers.extend(numbers.polled().map(renumber));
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

    /// Numbers the values that are waiting.
    fn flush(&mut self) {
        let rows = self.numbers.len();
        let unnumbered = self.numbers[self.done..].iter_mut().filter(|number| **number == 0);
        for (at, number) in unnumbered.enumerate() {
            *number = self.distinct.number(self.waiting.get(at), rows);
        }
        self.waiting.clear();
        self.done = rows;
    }
}

/// The distinct values of a column. The number of each is its position in `keys`.
struct Distinct {
    keys: Keys,
    /// A short cut for small integers, as serial keys are: the number of each, or `NULL` if not known here.
    by_word: Vec<u32>,
    by_tag: HashTable<Tagged>,
    hasher: RandomState,
}

/// The number of a value, in the hash table.
struct Tagged {
    /// The value if it is a word, or else its hash.
    tag: i64,
    number: u32,
}

impl Distinct {
    /// The number of a value, which is added if it is new. `rows` bounds the size of the short cut.
    #[inline]
    fn number(&mut self, value: Value, rows: usize) -> u32 {
        let Value::Word(word) = value else { return self.look_up(self.hasher.hash_one(value) as i64, value) };
        if let Some(&number) = self.by_word.get(word as usize)
            && number != Numbered::NULL
        {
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
        let has_value = |entry: &Tagged| {
            entry.tag == tag && (keys.of.is_word() || keys.get(entry.number as usize) == value)
        };
        if let Some(entry) = by_tag.find(hasher.hash_one(tag), has_value) {
            return entry.number;
        }

        let number = keys.len() as u32;
        by_tag.insert_unique(hasher.hash_one(tag), Tagged { tag, number }, |entry| {
            poll();
            hasher.hash_one(entry.tag)
        });
        keys.push(value);
        number
    }
}
