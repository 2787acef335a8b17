//! What a plan rests on, and whether that holds for the snapshot that it is to run under.

use std::collections::BTreeSet;

use pgrx::pg_sys::Oid;

use super::IS_PRUNING;
use super::lookup::{Argument, Lookup, trusted_layout};
use crate::layout::lookups::CachedLayout;
use crate::layout::state::routes::{NULL_BIN, Route};
use crate::pg::planning::{Note, Term};
use crate::pg::{ExecutorStart, Role, transaction};

/// In a note, what follows the snapshot_key.
const LIES: i64 = 0;
const LIES_NARROWED: i64 = 1;
const EQUALS: i64 = 2;
const READS: i64 = 3;
const WRITES: i64 = 4;

pub enum Fact {
    /// The rows of a lookup lie in the bins of these routes, and if it `is_narrowed`, under their nodes.
    Lies { table: Oid, lookup: Lookup, is_narrowed: bool, routes: BTreeSet<Route> },
    /// A call has this value.
    Equals { call: Term, value: Term },
    /// A table with this parent column is read for the caller, under the policies that apply now.
    Reads { table: Oid, reader: [i64; 3] },
    /// No fact, but kept beside them: the rows of a lookup by key are to be changed or locked.
    Writes { table: Oid, lookup: Lookup },
}

/// What must be the same for a query on a table to be rewritten as it was.
pub fn reader_of(table: Oid) -> [i64; 3] {
    let parent = CachedLayout::of(table).map_or(0, |cached| cached.layout.parent.number);
    [Role::current().0.to_u32().into(), crate::pg::row_security_on(table).into(), parent]
}

/// Equal for two moments at which every lookup gives the same. `None` if that cannot be told.
fn snapshot_key() -> Option<Vec<i64>> {
    let mut snapshot_key = transaction::snapshot_key()?;
    snapshot_key.push(IS_PRUNING.get().into());
    Some(snapshot_key)
}

impl Fact {
    /// For one that follows from the snapshot and the role alone.
    pub fn note(self) {
        self.note_under(snapshot_key().unwrap_or_default());
    }

    /// For one that may also depend on the session's settings, as through a policy or a view.
    pub fn note_for_every_start(self) {
        self.note_under(Vec::new());
    }

    fn note_under(self, snapshot_key: Vec<i64>) {
        let (mut numbers, mut terms) =
            ([&[snapshot_key.len() as i64], &snapshot_key[..]].concat(), Vec::new());
        let mut write = |kind: i64, table: Oid, lookup: &Lookup| {
            let index = lookup.index.unwrap_or_default();
            numbers.extend([kind, table.to_u32().into(), index.to_u32().into()]);
            numbers.extend(
                lookup.arguments.iter().flat_map(|it| [it.is_list.into(), i64::from(it.taken.to_u32())]),
            );
            terms.extend(lookup.arguments.iter().map(|it| it.term));
        };
        match self {
            Self::Lies { table, lookup, is_narrowed, routes } => {
                write(if is_narrowed { LIES_NARROWED } else { LIES }, table, &lookup);
                numbers.extend(routes.iter().flat_map(|it| [it.node, it.bin.map_or(NULL_BIN, i64::from)]));
            }
            Self::Writes { table, lookup } => write(WRITES, table, &lookup),
            Self::Equals { call, value } => {
                numbers.push(EQUALS);
                terms.extend([call, value]);
            }
            Self::Reads { table, reader } => {
                numbers.extend([READS, table.to_u32().into()].into_iter().chain(reader))
            }
        }
        Note { numbers, terms }.take();
    }

    /// With the snapshot_key that it was noted under, and the rest of its numbers.
    fn split(note: &Note) -> (&[i64], &[i64]) {
        note.numbers[1..].split_at(note.numbers[0] as usize)
    }

    pub fn read(note: &Note) -> Self {
        let oid = |number: i64| Oid::from(number as u32);
        match *Self::split(note).1 {
            [EQUALS] => Self::Equals { call: note.terms[0], value: note.terms[1] },
            [READS, table, role, security, parent] => {
                Self::Reads { table: oid(table), reader: [role, security, parent] }
            }
            [kind, table, index, ref rest @ ..] => {
                let (arguments, routes) = rest.as_chunks().0.split_at(note.terms.len());
                let argument = |(&[is_list, taken], &term): (&[i64; 2], &Term)| Argument {
                    term,
                    is_list: is_list != 0,
                    taken: oid(taken),
                };
                let arguments = arguments.iter().zip(&note.terms).map(argument).collect();
                let (table, lookup) =
                    (oid(table), Lookup { index: (index != 0).then(|| oid(index)), arguments });
                let routes =
                    routes.iter().map(|&[node, bin]| Route { node, bin: bin.try_into().ok() }).collect();
                if kind == WRITES {
                    Self::Writes { table, lookup }
                } else {
                    Self::Lies { table, lookup, is_narrowed: kind == LIES_NARROWED, routes }
                }
            }
            _ => unreachable!("a note is whole"),
        }
    }

    pub fn is_about_writes(note: &Note) -> bool {
        Self::split(note).1[0] == WRITES
    }

    pub fn is_narrowed(note: &Note) -> bool {
        Self::split(note).1[0] == LIES_NARROWED
    }

    fn holds(&self, start: &ExecutorStart) -> bool {
        match self {
            Self::Lies { table, lookup, is_narrowed, routes } => {
                let values = || lookup.values(|it| it.term.constant(it.is_list));
                let Some(now) = trusted_layout(*table).and_then(|cached| lookup.routes(&cached, &values()?))
                else {
                    return false;
                };
                let bins = |routes: &BTreeSet<Route>| routes.iter().map(|it| it.bin).collect::<BTreeSet<_>>();
                if *is_narrowed { now.is_subset(routes) } else { bins(&now).is_subset(&bins(routes)) }
            }
            Self::Equals { call, value } => start.evaluated(*call) == *value,
            Self::Reads { table, reader } => reader_of(*table) == *reader,
            Self::Writes { .. } => true,
        }
    }
}

pub fn hold(start: &ExecutorStart, notes: &[Note]) -> bool {
    let now = snapshot_key();
    let is_unchanged =
        |note: &Note| now.as_deref() == Some(Fact::split(note).0) && Fact::split(note).1[0] != READS;
    notes.iter().all(|note| is_unchanged(note) || Fact::read(note).holds(start))
}
