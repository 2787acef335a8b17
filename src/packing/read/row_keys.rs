//! The way back from the core's rows to the user's keys.

use pgrx::pg_sys;
use sbp_core::RowId;
use sbp_core::interrupt::Polled;

use super::keys::{Keys, SortedKeys};
use super::paths::Paths;
use crate::packing::phrases;
use crate::pg::memory::{self, Explanation};
use crate::pg::{Cell, Kind, Type, Value};

/// A key with its type, which differs between the leaf table, the tree and the prefixes of paths.
#[derive(Clone, Copy)]
pub struct TypedKey<'a> {
    pub of: Type,
    pub key: Value<'a>,
}

/// The rows of the tree's table in key order, and after them any prefixes of its paths.
pub struct NodeKeys {
    pub keys: SortedKeys,
    pub paths: Option<Paths>,
    /// Whether the paths are the keys too, so that a prefix can be named as any row can.
    pub keyed_by_path: bool,
}

impl NodeKeys {
    /// The row of each of `wanted`, or `NONE`.
    pub fn find_all(&self, wanted: &Keys) -> Vec<RowId> {
        let mut found = self.keys.find_all(wanted);
        let Some(paths) = self.paths_as_keys() else { return found };

        // A key that no row has may be a prefix, or another spelling of a row's path.
        let mut others = Keys::new(wanted.of);
        for (key, row) in wanted.iter().zip(&found) {
            if !row.is_some() {
                others.push(key);
            }
        }
        let unfound = found.iter_mut().polled().filter(|row| !row.is_some());
        for (row, by_path) in unfound.zip(paths.find_all(&others)) {
            *row = by_path;
        }
        found
    }

    /// The paths, if they are the keys too.
    fn paths_as_keys(&self) -> Option<&Paths> {
        if self.keyed_by_path { self.paths.as_ref() } else { None }
    }

    /// Whether a parent that no row has stands for the top of the tree.
    pub fn means_root(&self, parents: &Keys, index: usize) -> bool {
        let is_top = |paths: &Paths| paths.is_top(&parents.of.print(parents.get(index)));
        means_none(parents.of, parents.get(index)) || self.paths_as_keys().is_some_and(is_top)
    }

    /// Refuses to list prefixes that would not fit in memory. The prefixes of one path grow with the square
    /// of its length.
    pub fn admit_prefixes(&self) {
        let Some(paths) = &self.paths else { return };
        let bytes: usize = (0..paths.prefix_count()).polled().map(|at| paths.prefix(at).len()).sum();
        memory::admit(memory::in_use() + bytes, || {
            Explanation::new(format!("The paths of the nodes have {bytes} bytes in all."))
        });
    }

    /// The row's key, or the text of a prefix.
    #[inline]
    pub fn get(&self, index: usize) -> TypedKey<'_> {
        match (&self.paths, index.checked_sub(self.keys.len())) {
            (Some(paths), Some(prefix)) => {
                TypedKey { of: Type::of(pg_sys::TEXTOID), key: Value::Bytes(paths.prefix(prefix)) }
            }
            _ => TypedKey { of: self.keys.of, key: self.keys.get(index) },
        }
    }
}

/// Whether a parent that no row has is one of the usual ways to write "none".
fn means_none(of: Type, parent: Value) -> bool {
    let printed = of.print(parent);
    let mut text = printed.trim_ascii();
    // A numeric may print as 0.00.
    if of.kind == Kind::Numeric
        && let Some(point) = text.iter().position(|&byte| byte == b'.')
        && text[point + 1..].iter().all(|&byte| byte == b'0')
    {
        text = &text[..point];
    }
    matches!(text, b"" | b"0" | b"-1" | b"00000000-0000-0000-0000-000000000000")
}

/// The key of each of the core's rows. The rows of the leaf table come first, in key order, if there is
/// one. Then come the tree's.
pub struct RowKeys {
    pub leaf_table: Option<SortedKeys>,
    pub nodes: NodeKeys,
}

impl RowKeys {
    /// The keys of the table that holds the leaves.
    pub fn leaves(&self) -> &SortedKeys {
        self.leaf_table.as_ref().unwrap_or(&self.nodes.keys)
    }

    /// The index of the first row of the tree's table.
    pub fn first_node(&self) -> usize {
        self.leaf_table.as_ref().map_or(0, |keys| keys.len())
    }

    /// The position of a row in the tree's table, if it is one of those.
    pub fn in_tree_table(&self, row: RowId) -> Option<usize> {
        row.index().checked_sub(self.first_node()).filter(|&index| index < self.nodes.keys.len())
    }

    /// A row's key, with its type.
    #[inline]
    pub fn get(&self, row: RowId) -> TypedKey<'_> {
        match row.index().checked_sub(self.first_node()) {
            Some(index) => self.nodes.get(index),
            None => TypedKey { of: self.leaves().of, key: self.leaves().get(row.index()) },
        }
    }

    /// A row's key, for a result.
    #[inline]
    pub fn cell(&self, row: RowId) -> Cell<'_> {
        let TypedKey { of, key } = self.get(row);
        Cell::Typed(of, key)
    }

    /// A row's key as its type prints it.
    pub fn text(&self, row: RowId) -> String {
        let TypedKey { of, key } = self.get(row);
        of.show(key)
    }

    /// A row's key as a message shows it.
    pub fn show(&self, row: RowId) -> String {
        let TypedKey { of, key } = self.get(row);
        phrases::key(of, key)
    }
}
