//! The way back from the core's rows to the user's keys.

use pgrx::pg_sys;
use sbp_core::RowId;
use sbp_core::interrupt::Polled;

use super::paths::Paths;
use super::table::means_root;
use super::{Keys, SortedKeys};
use crate::pg::{Cell, Type, Value, memory};

/// The rows of the tree's table in key order, and after them any prefixes of its paths.
pub struct NodeKeys {
    pub keys: SortedKeys,
    pub paths: Option<Paths>,
    /// The paths are the keys too, so a prefix can be named as any row can.
    pub keyed_by_path: bool,
}

impl NodeKeys {
    /// The row of each of `wanted`, or `NONE`.
    pub fn find_all(&self, wanted: &Keys) -> Vec<RowId> {
        let mut found = self.keys.find_all(wanted);
        if let Some(paths) = self.paths.as_ref().filter(|_| self.keyed_by_path) {
            let mut others = Keys::new(wanted.of);
            wanted.iter().zip(&found).filter(|(_, row)| !row.is_some()).for_each(|(key, _)| others.push(key));
            let unfound = found.iter_mut().polled().filter(|row| !row.is_some());
            unfound.zip(paths.find_all(&others)).for_each(|(row, by_path)| *row = by_path);
        }
        found
    }

    /// Whether a parent that no row has stands for the top of the tree.
    pub fn means_root(&self, parents: &Keys, index: usize) -> bool {
        let is_top = |paths: &Paths| paths.is_top(&parents.of.print(parents.get(index)));
        means_root(parents, index) || (self.keyed_by_path && self.paths.as_ref().is_some_and(is_top))
    }

    /// Refuses to list prefixes that would not fit in memory. Those of one path grow with its square.
    pub fn admit_prefixes(&self) {
        let Some(paths) = &self.paths else { return };
        let bytes: usize = (0..paths.prefix_count()).polled().map(|at| paths.prefix(at).len()).sum();
        memory::admit(memory::in_use() + bytes, || {
            (0, format!("The paths of the nodes have {bytes} bytes in all."))
        });
    }

    /// The row's key, or the text of a prefix.
    #[inline]
    pub fn get(&self, index: usize) -> (Type, Value<'_>) {
        match (&self.paths, index.checked_sub(self.keys.len())) {
            (Some(paths), Some(prefix)) => (Type::of(pg_sys::TEXTOID), Value::Bytes(paths.prefix(prefix))),
            _ => (self.keys.of, self.keys.get(index)),
        }
    }
}

/// The rows of the leaf table come first, in key order, if there is one. Then come the tree's.
pub struct RowKeys {
    pub leaf_table: Option<SortedKeys>,
    pub nodes: NodeKeys,
}

impl RowKeys {
    /// The keys of the table that holds the leaves.
    pub fn leaves(&self) -> &SortedKeys {
        self.leaf_table.as_ref().unwrap_or(&self.nodes.keys)
    }

    pub fn first_node(&self) -> usize {
        self.leaf_table.as_ref().map_or(0, |keys| keys.len())
    }

    /// The position of a row in the tree's table, if it is one of those.
    pub fn in_tree_table(&self, row: RowId) -> Option<usize> {
        row.index().checked_sub(self.first_node()).filter(|&index| index < self.nodes.keys.len())
    }

    #[inline]
    pub fn get(&self, row: RowId) -> (Type, Value<'_>) {
        match row.index().checked_sub(self.first_node()) {
            Some(index) => self.nodes.get(index),
            None => (self.leaves().of, self.leaves().get(row.index())),
        }
    }

    #[inline]
    pub fn cell(&self, row: RowId) -> Cell<'_> {
        let (of, key) = self.get(row);
        Cell::Typed(of, key)
    }

    pub fn text(&self, row: RowId) -> String {
        let (of, key) = self.get(row);
        of.show(key)
    }

    /// The key as a message shows it.
    pub fn show(&self, row: RowId) -> String {
        let (of, key) = self.get(row);
        crate::packing::wording::key(of, key)
    }
}
