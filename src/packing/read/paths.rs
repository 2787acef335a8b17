//! From a column of paths to parent pointers.
//!
//! Every prefix of a path is a node. Where exactly one row has that path, the row is the node. Otherwise
//! the node is a *prefix* that is added to the rows, and any rows with its path hang under it.

use std::hash::BuildHasher;
use std::ops::Range;

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use sbp_core::RowId;
use sbp_core::interrupt::{Polled, filled, poll};

use super::{Keys, footprint};
use crate::packing::resolve::{Division, PathColumn};
use crate::pg::{self, Parameter, Row, Value, sql, text};

/// A node of the trie: the last part of a prefix, as it stands in the first path that has it.
struct Entry {
    parent: u32,
    path: u32,
    part: Range<u32>,
    row: RowId,
}

/// The empty path.
const TOP: u32 = 0;
const NO_PARENT: u32 = u32::MAX;

pub struct Paths {
    /// By row.
    paths: Keys,
    column: PathColumn,
    entries: Vec<Entry>,
    by_part: HashTable<u32>,
    hasher: RandomState,
    /// The entries that no single row stands for. Their rows follow the table's.
    prefixes: Vec<u32>,
    /// By entry, how many rows have its path, up to a few.
    counts: Vec<u8>,
}

impl Paths {
    /// Also returns the parent of each row and then of each prefix. Every path divides.
    pub fn new(paths: Keys, column: &PathColumn) -> (Self, Vec<RowId>) {
        let mut this = Self {
            column: column.clone(),
            entries: vec![Entry { parent: NO_PARENT, path: 0, part: 0..0, row: RowId::NONE }],
            by_part: HashTable::with_capacity(paths.len()),
            hasher: RandomState::default(),
            prefixes: Vec::new(),
            counts: Vec::new(),
            paths,
        };
        let (mut parts, mut trail) = (Vec::new(), Vec::new());
        let ends: Vec<u32> =
            (0..this.paths.len()).polled().map(|row| this.insert(row, &mut parts, &mut trail)).collect();

        let mut counts = filled(0u8, this.entries.len());
        for (row, &end) in ends.iter().enumerate().polled() {
            counts[end as usize] = counts[end as usize].saturating_add(1);
            this.entries[end as usize].row = RowId::new(row);
        }
        // Unless a row has the empty path, the implicit root does for it.
        let is_prefix = |&entry: &usize| counts[entry] > 1 || (counts[entry] == 0 && entry != TOP as usize);
        for entry in (0..counts.len()).polled().filter(is_prefix) {
            this.entries[entry].row = RowId::new(ends.len() + this.prefixes.len());
            this.prefixes.push(entry as u32);
        }
        let row_of = |entry: u32| this.entries.get(entry as usize).map_or(RowId::NONE, |entry| entry.row);
        let above = |entry: u32| row_of(this.entries[entry as usize].parent);
        let of_rows = ends.iter().map(|&end| if counts[end as usize] > 1 { row_of(end) } else { above(end) });
        let parents = of_rows.chain(this.prefixes.iter().map(|&entry| above(entry))).polled().collect();
        (Self { counts, ..this }, parents)
    }

    /// A prefix, counted from the first, as the first path that has it spells it.
    pub fn prefix(&self, index: usize) -> &[u8] {
        let entry = &self.entries[self.prefixes[index] as usize];
        &self.paths.get(entry.path as usize).bytes()[..entry.part.end as usize]
    }

    pub fn prefix_count(&self) -> usize {
        self.prefixes.len()
    }

    /// Whether a prefix is the path of several rows, rather than of none.
    pub fn is_shared(&self, index: usize) -> bool {
        self.counts[self.prefixes[index] as usize] > 0
    }

    /// The row or the prefix that has each of these paths, or `NONE`. They are read as the column is.
    pub fn find_all(&self, wanted: &Keys) -> Vec<RowId> {
        let mut found = Vec::with_capacity(wanted.len());
        if wanted.len() > 0 {
            let query = sql!(
                "SELECT {path} FROM @unnest({wanted}) wanted ({name})",
                path = self.column.sql(),
                wanted = Parameter::array(wanted.of, wanted.iter()).expect("there are arrays of paths"),
                name = self.column.column.name
            );
            pg::scan(&query, &[self.paths.of], |row: &mut Row| {
                poll();
                found.push(self.find(row.get(0).map_or(&[], Value::bytes)));
            });
        }
        found
    }

    /// Whether a path has no parts, as `/` has none.
    pub fn is_top(&self, path: &[u8]) -> bool {
        let mut parts = Vec::new();
        divide(&self.column.division, path, &mut parts).is_some() && parts.is_empty()
    }

    fn find(&self, path: &[u8]) -> RowId {
        let mut parts = Vec::new();
        let found = divide(&self.column.division, path, &mut parts).and_then(|()| {
            parts.into_iter().polled().try_fold(TOP, |parent, part| self.child(parent, &path[part]))
        });
        found.map_or(RowId::NONE, |entry| self.entries[entry as usize].row)
    }

    fn part(&self, entry: u32) -> &[u8] {
        part_of(&self.paths, &self.entries[entry as usize])
    }

    fn child(&self, parent: u32, part: &[u8]) -> Option<u32> {
        let is_it = |&entry: &u32| self.entries[entry as usize].parent == parent && self.part(entry) == part;
        self.by_part.find(self.hasher.hash_one((parent, part)), is_it).copied()
    }

    /// Returns the entry of a row's path. `trail` has those of the row before, which mostly begins alike.
    fn insert(&mut self, row: usize, parts: &mut Vec<Range<usize>>, trail: &mut Vec<u32>) -> u32 {
        let path = self.paths.get(row).bytes();
        divide(&self.column.division, path, parts);
        let shared =
            parts.iter().zip(&*trail).take_while(|&(part, &entry)| path[part.clone()] == *self.part(entry));
        trail.truncate(shared.polled().count());
        for part in parts[trail.len()..].iter().polled() {
            let parent = trail.last().copied().unwrap_or(TOP);
            let entry = self.child(parent, &path[part.clone()]).unwrap_or(self.entries.len() as u32);
            if entry as usize == self.entries.len() {
                let part = part.start as u32..part.end as u32;
                self.entries.push(Entry { parent, path: row as u32, part, row: RowId::NONE });
                let hash = |&entry: &u32| {
                    let entry = &self.entries[entry as usize];
                    poll();
                    self.hasher.hash_one((entry.parent, part_of(&self.paths, entry)))
                };
                self.by_part.insert_unique(hash(&entry), entry, hash);
                if self.entries.len().is_multiple_of(footprint::ROWS_BETWEEN_CHECKS) {
                    footprint::admit(self.entries.len(), self.entries.len().saturating_sub(row), None);
                }
            }
            trail.push(entry);
        }
        trail.last().copied().unwrap_or(TOP)
    }
}

fn part_of<'a>(paths: &'a Keys, entry: &Entry) -> &'a [u8] {
    &paths.get(entry.path as usize).bytes()[entry.part.start as usize..entry.part.end as usize]
}

/// Finds the parts of a path that are not empty. `None` if it does not divide by the step.
pub fn divide(division: &Division, path: &[u8], parts: &mut Vec<Range<usize>>) -> Option<()> {
    parts.clear();
    let mut start = 0;
    match division {
        Division::Step(step) => {
            let ends = text::character_starts(path).skip(1).chain((!path.is_empty()).then_some(path.len()));
            for end in ends.polled().skip(step - 1).step_by(*step) {
                parts.push(std::mem::replace(&mut start, end)..end);
            }
            (start == path.len()).then_some(())
        }
        Division::Separator(separator) => {
            // In a file's name every space counts. In "Toys > Games" those beside the separator do not.
            let mut add = |part: Range<usize>| {
                let (text, trims) = (&path[part.clone()], separator != b"/");
                let lead = if trims { text.len() - text.trim_ascii_start().len() } else { 0 };
                let length = if trims { text.trim_ascii().len() } else { text.len() };
                parts.extend((length > 0).then_some(part.start + lead..part.start + lead + length));
            };
            for at in text::character_starts(path).polled() {
                if path[at] == separator[0] && at >= start && path[at..].starts_with(separator) {
                    add(std::mem::replace(&mut start, at + separator.len())..at);
                }
            }
            add(start..path.len());
            Some(())
        }
    }
}
