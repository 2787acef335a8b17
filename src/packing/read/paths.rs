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

use super::footprint;
use super::keys::Keys;
use crate::packing::resolve::{Division, PathColumn};
use crate::pg::{self, Parameter, Row, Value, sql, text};

/// A node of the trie: the last part of a prefix, as it stands in the first path that has it.
struct Entry {
    /// The entry of the prefix that is one part shorter.
    parent: u32,
    /// The first row whose path has the prefix.
    path: u32,
    /// The bytes of the last part in that path.
    part: Range<u32>,
    /// The row or the added prefix that is the node.
    row: RowId,
}

/// The entry of the empty path.
const TOP: u32 = 0;
const NO_PARENT: u32 = u32::MAX;

/// The paths of a table, as a trie of their parts.
pub struct Paths {
    /// The path of each row.
    paths: Keys,
    column: PathColumn,
    entries: Vec<Entry>,
    /// The entries, hashed by their parent and their last part.
    by_part: HashTable<u32>,
    hasher: RandomState,
    /// The entries that no single row stands for. Their rows follow the table's.
    prefixes: Vec<u32>,
    /// For each entry, how many rows have its path. The count stops at 255.
    counts: Vec<u8>,
}

impl Paths {
    /// Builds the trie, and also returns the parent of each row and then of each prefix. The caller has
    /// checked that every path divides.
    pub fn new(paths: Keys, column: &PathColumn) -> (Self, Vec<RowId>) {
        let mut trie = Self {
            column: column.clone(),
            entries: vec![Entry { parent: NO_PARENT, path: 0, part: 0..0, row: RowId::NONE }],
            by_part: HashTable::with_capacity(paths.len()),
            hasher: RandomState::default(),
            prefixes: Vec::new(),
            counts: Vec::new(),
            paths,
        };
        let mut parts = Vec::new();
        let mut trail = Vec::new();
        let rows = 0..trie.paths.len();
        let row_entries: Vec<u32> =
            rows.polled().map(|row| trie.insert(row, &mut parts, &mut trail)).collect();

        trie.assign_rows(&row_entries);
        let parents = trie.parents(&row_entries);
        (trie, parents)
    }

    /// Gives each entry its node: the one row with its path, or else an added prefix. `row_entries` has the
    /// entry of each row.
    fn assign_rows(&mut self, row_entries: &[u32]) {
        let mut counts = filled(0u8, self.entries.len());
        for (row, &entry) in row_entries.iter().enumerate().polled() {
            counts[entry as usize] = counts[entry as usize].saturating_add(1);
            self.entries[entry as usize].row = RowId::new(row);
        }

        // Unless a row has the empty path, the implicit root does for it.
        let is_prefix = |&entry: &usize| counts[entry] > 1 || (counts[entry] == 0 && entry != TOP as usize);
        for entry in (0..counts.len()).polled().filter(is_prefix) {
            self.entries[entry].row = RowId::new(row_entries.len() + self.prefixes.len());
            self.prefixes.push(entry as u32);
        }
        self.counts = counts;
    }

    /// The parent of each row and then of each prefix.
    fn parents(&self, row_entries: &[u32]) -> Vec<RowId> {
        let node = |entry: u32| self.entries.get(entry as usize).map_or(RowId::NONE, |entry| entry.row);
        let node_above = |entry: u32| node(self.entries[entry as usize].parent);
        let of_rows = row_entries.iter().map(|&entry| {
            let is_shared = self.counts[entry as usize] > 1;
            if is_shared { node(entry) } else { node_above(entry) }
        });
        let of_prefixes = self.prefixes.iter().map(|&entry| node_above(entry));
        of_rows.chain(of_prefixes).polled().collect()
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
        if wanted.len() == 0 {
            return Vec::new();
        }
        let mut found = Vec::with_capacity(wanted.len());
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
        found
    }

    /// Whether a path has no parts, as `/` has none.
    pub fn is_top(&self, path: &[u8]) -> bool {
        let mut parts = Vec::new();
        divide(&self.column.division, path, &mut parts) && parts.is_empty()
    }

    /// The row or the prefix that has this path, or `NONE`.
    fn find(&self, path: &[u8]) -> RowId {
        let mut parts = Vec::new();
        if !divide(&self.column.division, path, &mut parts) {
            return RowId::NONE;
        }
        let mut entry = TOP;
        for part in parts.into_iter().polled() {
            let Some(child) = self.child(entry, &path[part]) else { return RowId::NONE };
            entry = child;
        }
        self.entries[entry as usize].row
    }

    fn part(&self, entry: u32) -> &[u8] {
        part_of(&self.paths, &self.entries[entry as usize])
    }

    fn child(&self, parent: u32, part: &[u8]) -> Option<u32> {
        let is_child =
            |&entry: &u32| self.entries[entry as usize].parent == parent && self.part(entry) == part;
        self.by_part.find(self.hasher.hash_one((parent, part)), is_child).copied()
    }

    /// Adds a row's path to the trie, and returns its entry.
    ///
    /// `trail` has the entries along the path of the row before, which mostly begins alike. `parts` is only
    /// room to work in.
    fn insert(&mut self, row: usize, parts: &mut Vec<Range<usize>>, trail: &mut Vec<u32>) -> u32 {
        let path = self.paths.get(row).bytes();
        divide(&self.column.division, path, parts);
        let shared =
            parts.iter().zip(&*trail).take_while(|&(part, &entry)| path[part.clone()] == *self.part(entry));
        trail.truncate(shared.polled().count());

        for part in parts[trail.len()..].iter().polled() {
            let parent = trail.last().copied().unwrap_or(TOP);
            if let Some(entry) = self.child(parent, &path[part.clone()]) {
                trail.push(entry);
                continue;
            }

            let entry = self.entries.len() as u32;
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
            trail.push(entry);
        }
        trail.last().copied().unwrap_or(TOP)
    }
}

fn part_of<'a>(paths: &'a Keys, entry: &Entry) -> &'a [u8] {
    &paths.get(entry.path as usize).bytes()[entry.part.start as usize..entry.part.end as usize]
}

/// Puts in `parts` the parts of a path that are not empty. Returns false if it does not divide by the step.
pub fn divide(division: &Division, path: &[u8], parts: &mut Vec<Range<usize>>) -> bool {
    parts.clear();
    match division {
        Division::Step(step) => divide_by_step(*step, path, parts),
        Division::Separator(separator) => {
            divide_at_separator(separator, path, parts);
            true
        }
    }
}

/// Adds a part for every `step` characters, and returns whether none are left over.
fn divide_by_step(step: usize, path: &[u8], parts: &mut Vec<Range<usize>>) -> bool {
    if path.is_empty() {
        return true;
    }
    let character_ends = text::character_starts(path).skip(1).chain([path.len()]);
    let mut start = 0;
    for end in character_ends.polled().skip(step - 1).step_by(step) {
        parts.push(start..end);
        start = end;
    }
    start == path.len()
}

fn divide_at_separator(separator: &[u8], path: &[u8], parts: &mut Vec<Range<usize>>) {
    // In a file's name every space counts. In "Toys > Games" those beside the separator do not.
    let trims = separator != b"/";
    let mut add = |part: Range<usize>| {
        let part = if trims { trimmed(path, part) } else { part };
        if !part.is_empty() {
            parts.push(part);
        }
    };

    let mut start = 0;
    for at in text::character_starts(path).polled() {
        if path[at] == separator[0] && at >= start && path[at..].starts_with(separator) {
            add(start..at);
            start = at + separator.len();
        }
    }
    add(start..path.len());
}

/// A part of a path, less the white space at its ends.
fn trimmed(path: &[u8], part: Range<usize>) -> Range<usize> {
    let text = path[part.clone()].trim_ascii_start();
    let start = part.end - text.len();
    start..start + text.trim_ascii_end().len()
}
