//! The rows that the aggregate has seen, and their form between parallel workers.
//!
//! That form is never stored. It is made of words of 8 bytes, in the machine's byte order, and has in turn:
//!
//! 1. the type and the collation of the keys, and then those of the bins;
//! 2. the ids, as a list of keys;
//! 3. the number of rows, and one byte for each that says whether it has an id;
//! 4. for the parents and then the bins: their distinct values as a list of keys, and 4 bytes for each row with the
//!    number of its value.
//!
//! A list of keys is its length, and then each key: a word, or the number of its bytes followed by those bytes.

use pgrx::PgSqlErrorCode::ERRCODE_UNDEFINED_FUNCTION;
use pgrx::pg_sys::Oid;
use sbp_core::interrupt::Polled;

use crate::packing::read::{Keys, Numbered, footprint};
use crate::pg::{Failure, Type, Value, memory};

pub struct State {
    /// The ids of the rows that have one.
    pub ids: Keys,
    pub has_id: Vec<bool>,
    pub parents: Numbered,
    pub bins: Numbered,
}

impl State {
    pub fn new(keys: Type, bins: Type) -> Self {
        if let Some(bad) = [keys, bins].into_iter().find(|of| !of.has_equality()) {
            let message = format!("could not identify an equality operator for type {}", bad.name());
            Failure::new(ERRCODE_UNDEFINED_FUNCTION, message)
                .hint("Cast the argument of sbp_dispersal to text.")
                .raise()
        }
        // Each group has a state, so very many small ones must meet the limit too.
        memory::check();
        Self {
            ids: Keys::new(keys),
            has_id: Vec::new(),
            parents: Numbered::new(keys),
            bins: Numbered::new(bins),
        }
    }

    /// Ends a row whose parent and bin have been pushed.
    #[inline]
    pub fn push_id(&mut self, id: Option<Value>) {
        self.has_id.push(id.is_some());
        if let Some(id) = id {
            self.ids.push(id);
        }
        if self.has_id.len().is_multiple_of(footprint::ROWS_BETWEEN_CHECKS) {
            self.admit();
        }
    }

    /// Raises an error if scoring the rows so far would take too much memory.
    fn admit(&self) {
        footprint::admit(self.has_id.len(), self.parents.values().len(), None);
    }

    /// Adds the rows of another state.
    pub fn absorb(&mut self, other: &mut Self) {
        for id in other.ids.iter() {
            self.ids.push(id);
        }
        self.has_id.extend_from_slice(&other.has_id);
        let (parent_numbers, parent_values) = other.parents.parts();
        let (bin_numbers, bin_values) = other.bins.parts();
        self.parents.extend(parent_numbers.iter().copied(), parent_values);
        self.bins.extend(bin_numbers.iter().copied(), bin_values);
        self.admit();
    }

    pub fn serialize(&mut self) -> Vec<u8> {
        let mut output = Output::default();
        output.key_type(self.ids.of);
        output.key_type(self.bins.values().of);
        output.keys(&self.ids);
        output.word(self.has_id.len() as i64);
        output.bytes.extend(self.has_id.iter().map(|&has_id| u8::from(has_id)));
        output.column(&mut self.parents);
        output.column(&mut self.bins);
        output.bytes
    }

    pub fn deserialize(bytes: &[u8]) -> Self {
        let mut input = Input { rest: bytes };
        let keys = input.key_type();
        let bins = input.key_type();
        let mut state = Self { ids: input.keys(keys), ..Self::new(keys, bins) };
        let rows = input.word() as usize;
        state.has_id.extend(input.take(rows).iter().map(|&byte| byte != 0));
        input.column(&mut state.parents, keys, rows);
        input.column(&mut state.bins, bins, rows);
        state
    }
}

/// Writes a serialized state.
#[derive(Default)]
struct Output {
    bytes: Vec<u8>,
}

impl Output {
    fn word(&mut self, word: i64) {
        self.bytes.extend(word.to_ne_bytes());
    }

    fn key_type(&mut self, of: Type) {
        self.word(of.oid.to_u32().into());
        self.word(of.collation.to_u32().into());
    }

    fn keys(&mut self, keys: &Keys) {
        self.word(keys.len() as i64);
        for key in keys.iter() {
            self.word(if keys.of.is_word() { key.word() } else { key.bytes().len() as i64 });
            self.bytes.extend_from_slice(key.bytes());
        }
    }

    fn column(&mut self, column: &mut Numbered) {
        let (numbers, values) = column.parts();
        self.keys(values);
        for number in numbers.iter().polled() {
            self.bytes.extend(number.to_ne_bytes());
        }
    }
}

/// Reads a serialized state.
struct Input<'a> {
    rest: &'a [u8],
}

impl<'a> Input<'a> {
    fn take(&mut self, len: usize) -> &'a [u8] {
        self.rest.split_off(..len).expect("a serialized state is whole")
    }

    fn word(&mut self) -> i64 {
        i64::from_ne_bytes(self.take(8).try_into().expect("eight bytes were taken"))
    }

    fn key_type(&mut self) -> Type {
        let oid = Oid::from(self.word() as u32);
        let collation = Oid::from(self.word() as u32);
        Type::new(oid, collation)
    }

    fn keys(&mut self, of: Type) -> Keys {
        let mut keys = Keys::new(of);
        for _ in (0..self.word()).polled() {
            let word = self.word();
            keys.push(if of.is_word() { Value::Word(word) } else { Value::Bytes(self.take(word as usize)) });
        }
        keys
    }

    fn column(&mut self, column: &mut Numbered, of: Type, rows: usize) {
        let values = self.keys(of);
        let (numbers, _) = self.take(size_of::<u32>() * rows).as_chunks();
        column.extend(numbers.iter().map(|&number| u32::from_ne_bytes(number)), &values);
    }
}
