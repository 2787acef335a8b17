//! The form in which a plan keeps each [`Fact`]. No other file knows it.
//!
//! The plan cache copies plans, so a [`Note`] is only a list of numbers and a list of terms. The numbers are:
//!
//! 1. the length of a snapshot key, and then that key. It is empty if the fact must be checked at every start;
//! 2. the [`Kind`] of the fact;
//! 3. a body, which depends on the kind:
//!
//! | Kind | Body | Terms |
//! |---|---|---|
//! | `InBins`, `InBinsNarrowed` | a lookup, then the node and the bin of each route | the lookup's |
//! | `Equals` | nothing | the call and its value |
//! | `Reads` | the table, the role, the state of row security, the parent column | none |
//! | `Writes` | a lookup | the lookup's |
//! | `WritesAny` | the table | none |
//! | `UnderCursor` | the table, then each partition | the cursor's name |
//!
//! A lookup is its table, then the global index of its key or 0 for the parent, then two numbers for each argument:
//! whether it is a list, and the type that the operator takes it as. Each argument also has one term.
//!
//! A flag is 0 or 1, and a bin is as [`Route::stored_bin`] gives it.

use pgrx::pg_sys::Oid;

use super::facts::{Fact, Reader};
use super::lookup::{Argument, By, Lookup};
use super::setting::pruning_is_enabled;
use crate::layout::state::routes::Route;
use crate::pg::planning::{Note, Term};
use crate::pg::{ExecutorStart, Role, transaction};

/// Which fact a note has. It can be told without decoding the rest.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    InBins = 0,
    InBinsNarrowed = 1,
    Equals = 2,
    Reads = 3,
    Writes = 4,
    WritesAny = 5,
    UnderCursor = 6,
}

impl Kind {
    fn of(fact: &Fact) -> Self {
        match fact {
            Fact::InBins { is_narrowed: false, .. } => Self::InBins,
            Fact::InBins { is_narrowed: true, .. } => Self::InBinsNarrowed,
            Fact::Equals { .. } => Self::Equals,
            Fact::Reads { .. } => Self::Reads,
            Fact::Writes { .. } => Self::Writes,
            Fact::WritesAny { .. } => Self::WritesAny,
            Fact::UnderCursor { .. } => Self::UnderCursor,
        }
    }

    fn numbered(number: i64) -> Self {
        match number {
            0 => Self::InBins,
            1 => Self::InBinsNarrowed,
            2 => Self::Equals,
            3 => Self::Reads,
            4 => Self::Writes,
            5 => Self::WritesAny,
            6 => Self::UnderCursor,
            _ => unreachable!("a note is of a known kind"),
        }
    }
}

/// Notes, in the plan that is being made, a fact that follows from the snapshot and the role alone.
pub fn add(fact: &Fact) {
    encode(fact, &snapshot_key().unwrap_or_default()).take();
}

/// Notes a fact that may also depend on the session's settings, as through a policy or a view.
pub fn add_for_every_start(fact: &Fact) {
    encode(fact, &[]).take();
}

/// Whether all that a plan has assumed is true for the statement that is about to start.
///
/// A fact that was noted under an equal snapshot is not checked again, unless it is about the reader.
pub fn all_hold(start: &ExecutorStart, notes: &[Note]) -> bool {
    let current_key = snapshot_key();
    notes.iter().map(Decoder::new).all(|note| {
        let is_unchanged = current_key.as_deref() == Some(note.snapshot_key) && note.kind != Kind::Reads;
        is_unchanged || note.fact().holds(start)
    })
}

/// The fact of a note, if it says what a statement writes.
pub fn as_write(note: &Note) -> Option<Fact> {
    let note = Decoder::new(note);
    matches!(note.kind, Kind::Writes | Kind::WritesAny).then(|| note.fact())
}

/// Numbers that are equal for two moments at which every lookup gives the same. `None` if that cannot be told.
fn snapshot_key() -> Option<Vec<i64>> {
    let mut key = transaction::snapshot_key()?;
    key.push(pruning_is_enabled().into());
    Some(key)
}

fn encode(fact: &Fact, snapshot_key: &[i64]) -> Note {
    let mut note = Note { numbers: Vec::with_capacity(1 + snapshot_key.len()), terms: Vec::new() };
    note.numbers.push(snapshot_key.len() as i64);
    note.numbers.extend_from_slice(snapshot_key);
    note.numbers.push(Kind::of(fact) as i64);

    match fact {
        Fact::InBins { table, lookup, routes, .. } => {
            encode_lookup(&mut note, *table, lookup);
            for route in routes {
                note.numbers.extend([route.node, route.stored_bin()]);
            }
        }
        Fact::Equals { call, value } => note.terms.extend([*call, *value]),
        Fact::Reads { table, reader } => {
            let Reader { role: Role(role), row_security, parent_column } = *reader;
            note.numbers.extend([number_of(*table), number_of(role), row_security.into(), parent_column]);
        }
        Fact::Writes { table, lookup } => encode_lookup(&mut note, *table, lookup),
        Fact::WritesAny { table } => note.numbers.push(number_of(*table)),
        Fact::UnderCursor { table, name, partitions } => {
            note.numbers.extend([table].into_iter().chain(partitions).copied().map(number_of));
            note.terms.push(*name);
        }
    }
    note
}

fn encode_lookup(note: &mut Note, table: Oid, lookup: &Lookup) {
    note.numbers.extend([number_of(table), number_of(lookup.by.as_oid())]);
    for argument in &lookup.arguments {
        note.numbers.extend([argument.is_list.into(), number_of(argument.taken_as)]);
        note.terms.push(argument.term);
    }
}

fn number_of(oid: Oid) -> i64 {
    oid.to_u32().into()
}

/// Reads a note from left to right.
struct Decoder<'a> {
    snapshot_key: &'a [i64],
    kind: Kind,
    /// The part of the body that has not been read yet.
    body: &'a [i64],
    terms: &'a [Term],
}

impl<'a> Decoder<'a> {
    fn new(note: &'a Note) -> Self {
        let (&key_length, rest) = note.numbers.split_first().expect("a note is whole");
        let (snapshot_key, rest) = rest.split_at(key_length as usize);
        let (&kind, body) = rest.split_first().expect("a note is whole");
        Self { snapshot_key, kind: Kind::numbered(kind), body, terms: &note.terms }
    }

    fn fact(mut self) -> Fact {
        match self.kind {
            Kind::InBins | Kind::InBinsNarrowed => Fact::InBins {
                table: self.oid(),
                lookup: self.lookup(),
                is_narrowed: self.kind == Kind::InBinsNarrowed,
                routes: self.routes().collect(),
            },
            Kind::Equals => Fact::Equals { call: self.terms[0], value: self.terms[1] },
            Kind::Reads => Fact::Reads { table: self.oid(), reader: self.reader() },
            Kind::Writes => Fact::Writes { table: self.oid(), lookup: self.lookup() },
            Kind::WritesAny => Fact::WritesAny { table: self.oid() },
            Kind::UnderCursor => Fact::UnderCursor {
                table: self.oid(),
                name: self.terms[0],
                partitions: self.body.iter().map(|&number| Oid::from(number as u32)).collect(),
            },
        }
    }

    /// Reads what follows the table of a lookup.
    fn lookup(&mut self) -> Lookup {
        let by = By::of_oid(self.oid());
        let mut arguments = Vec::with_capacity(self.terms.len());
        for &term in self.terms {
            arguments.push(Argument { term, is_list: self.flag(), taken_as: self.oid() });
        }
        Lookup { by, arguments }
    }

    /// Reads the rest of the body.
    fn routes(self) -> impl Iterator<Item = Route> {
        let (pairs, _) = self.body.as_chunks();
        pairs.iter().map(|&[node, bin]| Route { node, bin: bin.try_into().ok() })
    }

    fn reader(&mut self) -> Reader {
        Reader { role: Role(self.oid()), row_security: self.number() as i32, parent_column: self.number() }
    }

    fn oid(&mut self) -> Oid {
        Oid::from(self.number() as u32)
    }

    fn flag(&mut self) -> bool {
        self.number() != 0
    }

    fn number(&mut self) -> i64 {
        *self.body.split_off_first().expect("a note is whole")
    }
}
