//! The rows that the aggregate has seen, and their form between parallel workers.

use pgrx::PgSqlErrorCode::ERRCODE_UNDEFINED_FUNCTION;
use pgrx::pg_sys::Oid;
use sbp_core::interrupt::Polled;

use crate::pg::{Failure, Type, Value, memory};
use crate::read::{Distinct, Keys, footprint};

/// A row's parent and bin, as their numbers in [`State::parents`] and [`State::bins`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Link {
    pub parent: u32,
    pub bin: u32,
}

pub struct State {
    pub ids: Keys,
    /// One for each of `ids`.
    pub declared: Vec<Link>,
    /// The rows without an id.
    pub anonymous: Vec<Link>,
    pub parents: Distinct,
    pub bins: Distinct,
    seen: usize,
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
        let (parents, bins) = (Distinct::new(keys), Distinct::new(bins));
        Self { ids: Keys::new(keys), declared: Vec::new(), anonymous: Vec::new(), parents, bins, seen: 0 }
    }

    #[inline]
    pub fn add(&mut self, id: Option<Value>, parent: u32, bin: u32) {
        let link = Link { parent, bin };
        if let Some(id) = id {
            self.ids.push(id);
            self.declared.push(link);
        } else if !self.anonymous.ends_with(&[link, link]) {
            // A second row can make the implicit root count. A third adds nothing.
            self.anonymous.push(link);
        }
        self.seen += 1;
        if self.seen.is_multiple_of(footprint::ROWS_BETWEEN_CHECKS) {
            self.admit();
        }
    }

    pub fn len(&self) -> usize {
        self.declared.len() + self.anonymous.len()
    }

    pub fn admit(&self) {
        footprint::admit(self.len(), self.parents.keys.len(), None);
    }

    pub fn absorb(&mut self, other: &Self) {
        let renumber = |ours: &mut Distinct, theirs: &Distinct| -> Vec<u32> {
            theirs.keys.iter().map(|key| ours.number(Some(key))).collect()
        };
        let (parents, bins) =
            (renumber(&mut self.parents, &other.parents), renumber(&mut self.bins, &other.bins));
        let ours =
            |numbers: &[u32], theirs: u32| numbers.get(theirs as usize).copied().unwrap_or(Distinct::NULL);
        let relink = |link: &Link| Link { parent: ours(&parents, link.parent), bin: ours(&bins, link.bin) };
        other.ids.iter().for_each(|id| self.ids.push(id));
        self.declared.extend(other.declared.iter().polled().map(relink));
        self.anonymous.extend(other.anonymous.iter().polled().map(relink));
        self.admit();
    }

    /// Lists of pairs of 32-bit numbers and lists of keys, each after its length. It is never stored.
    pub fn serialize(&self) -> Vec<u8> {
        let mut out = Vec::new();
        let pair =
            |out: &mut Vec<u8>, a: u32, b: u32| out.extend((u64::from(a) << 32 | u64::from(b)).to_ne_bytes());
        for of in [self.ids.of, self.bins.keys.of] {
            pair(&mut out, of.oid.to_u32(), of.collation.to_u32());
        }
        for keys in [&self.ids, &self.parents.keys, &self.bins.keys] {
            out.extend(keys.len().to_ne_bytes());
            for key in keys.iter() {
                out.extend(
                    if keys.of.is_word() { key.word() } else { key.bytes().len() as i64 }.to_ne_bytes(),
                );
                out.extend_from_slice(key.bytes());
            }
        }
        for links in [&self.declared, &self.anonymous] {
            out.extend(links.len().to_ne_bytes());
            links.iter().polled().for_each(|link| pair(&mut out, link.parent, link.bin));
        }
        out
    }

    pub fn deserialize(bytes: &[u8]) -> Self {
        let mut input = Input(bytes);
        let [keys, bins] = [input.pair(), input.pair()]
            .map(|(oid, collation)| Type::new(Oid::from(oid), Oid::from(collation)));
        let mut state = Self::new(keys, bins);
        input.keys(keys, |key| state.ids.push(key));
        input.keys(keys, |key| _ = state.parents.number(Some(key)));
        input.keys(bins, |key| _ = state.bins.number(Some(key)));
        for links in [&mut state.declared, &mut state.anonymous] {
            links.extend(
                (0..input.word()).polled().map(|_| input.pair()).map(|(parent, bin)| Link { parent, bin }),
            );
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

    fn pair(&mut self) -> (u32, u32) {
        let word = self.word();
        ((word >> 32) as u32, word as u32)
    }

    fn keys(&mut self, of: Type, mut visit: impl FnMut(Value)) {
        for _ in (0..self.word()).polled() {
            let word = self.word();
            visit(if of.is_word() { Value::Word(word) } else { Value::Bytes(self.take(word as usize)) });
        }
    }
}
