//! Columns that repeat themselves, such as parents, stored as a number for each distinct value.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use sbp_core::interrupt::poll;

use super::Keys;
use crate::pg::{Type, Value};

/// Numbers values. Those that are equal but stored differently get different numbers, so compare
/// them before concluding anything.
pub struct Distinct {
    pub keys: Keys,
    numbers: HashTable<u32>,
    hasher: RandomState,
    last: u32,
}

impl Distinct {
    /// The number that stands for NULL.
    pub const NULL: u32 = u32::MAX;

    pub fn new(of: Type) -> Self {
        Self {
            keys: Keys::new(of),
            numbers: HashTable::new(),
            hasher: RandomState::default(),
            last: Self::NULL,
        }
    }

    #[inline]
    pub fn number(&mut self, key: Option<Value>) -> u32 {
        let Some(key) = key else { return Self::NULL };
        if self.last == Self::NULL || self.keys.get(self.last as usize) != key {
            let Self { keys, numbers, hasher, .. } = self;
            let rehash = |&number: &u32| {
                poll();
                hasher.hash_one(keys.get(number as usize))
            };
            let entry =
                numbers.entry(hasher.hash_one(key), |&number| keys.get(number as usize) == key, rehash);
            self.last = *entry.or_insert(keys.len() as u32).get();
            if self.last as usize == keys.len() {
                keys.push(key);
            }
        }
        self.last
    }
}

/// A column that is numbered in batches, so that the cache misses of the lookups overlap.
pub struct Numbered {
    pub distinct: Distinct,
    numbers: Vec<u32>,
    waiting: Keys,
    /// The rows from here on hold 0 until their keys are taken from `waiting`.
    done: usize,
}

impl Numbered {
    const BATCH: usize = 512;

    pub fn new(of: Type) -> Self {
        Self { distinct: Distinct::new(of), numbers: Vec::new(), waiting: Keys::new(of), done: 0 }
    }

    #[inline]
    pub fn push(&mut self, key: Option<Value>) {
        self.numbers.push(if key.is_some() { 0 } else { Distinct::NULL });
        if let Some(key) = key {
            self.waiting.push(key);
            if self.waiting.len() == Self::BATCH {
                self.flush();
            }
        }
    }

    /// Each row's number, and the values that the numbers stand for.
    pub fn finish(mut self) -> (Vec<u32>, Keys) {
        self.flush();
        (self.numbers, self.distinct.keys)
    }

    fn flush(&mut self) {
        for (at, number) in self.numbers[self.done..].iter_mut().filter(|number| **number == 0).enumerate() {
            *number = self.distinct.number(Some(self.waiting.get(at)));
        }
        self.waiting.clear();
        self.done = self.numbers.len();
    }
}
