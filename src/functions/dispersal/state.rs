//! The rows that the aggregate has seen, and their form between parallel workers.

use pgrx::PgSqlErrorCode::ERRCODE_UNDEFINED_FUNCTION;
use pgrx::pg_sys::Oid;
use sbp_core::interrupt::Polled;

use crate::packing::read::{Keys, Numbered, footprint};
use crate::pg::{Failure, Type, Value, memory};

pub struct State {
    /// Of the rows that have one.
    pub ids: Keys,
    pub has_id: Vec<bool>,
    pub parents: Numbered,
    pub bins: Numbered,
}

impl State {
    pub fn new(keys: Type, bins: Type) -> Self {
        if let Some(bad) = [keys, bins].into_iter().find(|of| !of.has_equality()) {
            Failure::new(
                ERRCODE_UNDEFINED_FUNCTION,
                format!("could not identify an equality operator for type {}", bad.name()),
            )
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

    fn admit(&self) {
        footprint::admit(self.has_id.len(), self.parents.values().len(), None);
    }

    pub fn absorb(&mut self, other: &mut Self) {
        other.ids.iter().for_each(|id| self.ids.push(id));
        self.has_id.extend_from_slice(&other.has_id);
        for (ours, (numbers, values)) in
            [(&mut self.parents, other.parents.parts()), (&mut self.bins, other.bins.parts())]
        {
            ours.extend(numbers.iter().copied(), values);
        }
        self.admit();
    }

    /// The two types, then each column after its length. It is never stored.
    pub fn serialize(&mut self) -> Vec<u8> {
        let mut out = Vec::new();
        for of in [self.ids.of, self.bins.values().of] {
            out.extend(
                [of.oid, of.collation].into_iter().flat_map(|oid| i64::from(oid.to_u32()).to_ne_bytes()),
            );
        }
        let write_keys = |out: &mut Vec<u8>, keys: &Keys| {
            out.extend(keys.len().to_ne_bytes());
            for key in keys.iter() {
                out.extend(
                    if keys.of.is_word() { key.word() } else { key.bytes().len() as i64 }.to_ne_bytes(),
                );
                out.extend_from_slice(key.bytes());
            }
        };
        write_keys(&mut out, &self.ids);
        out.extend(self.has_id.len().to_ne_bytes());
        out.extend(self.has_id.iter().map(|&has_id| u8::from(has_id)));
        for (numbers, values) in [self.parents.parts(), self.bins.parts()] {
            write_keys(&mut out, values);
            numbers.iter().polled().for_each(|number| out.extend(number.to_ne_bytes()));
        }
        out
    }

    pub fn deserialize(bytes: &[u8]) -> Self {
        let mut input = Input(bytes);
        let [keys, bins] =
            [(); 2].map(|()| Type::new(Oid::from(input.word() as u32), Oid::from(input.word() as u32)));
        let mut state = Self { ids: input.keys(keys), ..Self::new(keys, bins) };
        let rows = input.word() as usize;
        state.has_id.extend(input.take(rows).iter().map(|&byte| byte != 0));
        for (column, of) in [(&mut state.parents, keys), (&mut state.bins, bins)] {
            let (values, (numbers, _)) = (input.keys(of), input.take(4 * rows).as_chunks());
            column.extend(numbers.iter().map(|&number| u32::from_ne_bytes(number)), &values);
        }
        state
    }
}

struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    fn take(&mut self, len: usize) -> &'a [u8] {
        self.0.split_off(..len).expect("a serialized state is whole")
    }

    fn word(&mut self) -> i64 {
        i64::from_ne_bytes(self.take(8).try_into().expect("eight bytes were taken"))
    }

    fn keys(&mut self, of: Type) -> Keys {
        let mut keys = Keys::new(of);
        for _ in (0..self.word()).polled() {
            let word = self.word();
            keys.push(if of.is_word() { Value::Word(word) } else { Value::Bytes(self.take(word as usize)) });
        }
        keys
    }
}
