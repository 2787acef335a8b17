//! From a column of parents or paths to the parent of each row.

use sbp_core::RowId;
use sbp_core::interrupt::Polled;

use super::errors;
use super::keys::{Keys, SortedKeys};
use super::paths::Paths;
use super::row_keys::NodeKeys;
use crate::packing::phrases::some_of;
use crate::packing::resolve::{Link, Orphans, Source};

/// Where the rows of a table hang, as read.
pub enum Links {
    Parents {
        /// For each row, the position of its parent in `distinct`. A NULL is past the end.
        numbers: Vec<u32>,
        distinct: Keys,
    },
    Paths(Keys),
}

impl Links {
    /// Links the rows of the tree's table. Returns its nodes and the parent of each, `NONE` for a root.
    pub fn into_nodes(self, keys: SortedKeys, source: &Source, orphans: Orphans) -> (NodeKeys, Vec<RowId>) {
        match (self, &source.link) {
            (Self::Paths(paths), Link::Path(path)) => {
                let (paths, parents) = Paths::new(paths, path);
                (NodeKeys { keys, paths: Some(paths), keyed_by_path: path.column == source.id }, parents)
            }
            (links, _) => {
                let nodes = NodeKeys { keys, paths: None, keyed_by_path: false };
                let mut parents = links.into_parents(&nodes.keys, source, &nodes, orphans);
                // A row that is its own parent is a root.
                for (row, parent) in parents.iter_mut().enumerate().polled() {
                    if parent.index() == row {
                        *parent = RowId::NONE;
                    }
                }
                (nodes, parents)
            }
        }
    }

    /// The parent among `nodes` of each row of a table that has a parent column and these keys.
    pub fn into_parents(
        self,
        keys: &Keys,
        source: &Source,
        nodes: &NodeKeys,
        orphans: Orphans,
    ) -> Vec<RowId> {
        let Self::Parents { numbers, distinct } = self else { unreachable!("paths are their own tree") };
        let found = nodes.find_all(&distinct);

        let is_missing = |number: usize| !found[number].is_some() && !nodes.means_root(&distinct, number);
        if orphans == Orphans::Error && (0..distinct.len()).polled().any(is_missing) {
            let missing: Vec<bool> = (0..distinct.len()).polled().map(is_missing).collect();
            let is_orphan = |&row: &usize| missing.get(numbers[row] as usize) == Some(&true);
            let rows = (0..numbers.len()).polled().filter(is_orphan);
            let show = |row| format!("{} (parent {})", keys.show(row), distinct.show(numbers[row] as usize));
            errors::missing_parents(source, format!("Rows: {}.", some_of(rows, show))).raise();
        }

        let parent = |number: u32| found.get(number as usize).copied().unwrap_or(RowId::NONE);
        numbers.into_iter().polled().map(parent).collect()
    }
}
