//! A tree that is given by paths. The rows under a path are found in an index, by what their own paths begin with.

use std::collections::BTreeSet;
use std::ops::ControlFlow::{Break, Continue};
use std::ops::Range;

use pgrx::pg_sys::Oid;

use crate::layout::opened::Layout;
use crate::layout::request::request;
use crate::packing::read::divide;
use crate::packing::resolve::{Division, Link, PathColumn};
use crate::pg::objects::sorts_text_by_bytes;
use crate::pg::{Comparison, Field, Indexed, Kind, Owned, SearchType, Value, Visibility, text};
use crate::table::{Index, children};

/// The white space that is trimmed from the parts of a path.
const SPACES: &[u8] = b" \t\n\x0C\r";

pub struct PathTree {
    pub column: PathColumn,
    /// Whether a node is named by its path, so that one which is no row can be named too.
    pub is_keyed_by_path: bool,
    /// `None` if the tree is no plain table, or has no index that serves.
    pub index: Option<PathIndex>,
}

/// An index in which the paths that begin alike lie together.
pub struct PathIndex {
    pub indexed: Indexed,
    id: Field,
    path: Field,
}

impl PathTree {
    /// `None` for a tree that has a parent column.
    pub fn of(layout: &Layout) -> Option<Self> {
        if layout.node_parent.is_some() {
            return None;
        }
        let options = layout.definition.packing_options();
        let tree = request(&layout.definition, layout.table.oid, layout.tree.oid, options).tree;
        let Link::Path(column) = tree.link else { return None };
        Some(Self {
            index: PathIndex::of(layout, &column),
            is_keyed_by_path: column.column == tree.id,
            column,
        })
    }

    /// Where the parts of a path are in it. `None` if it does not divide.
    fn places(&self, path: &[u8]) -> Option<Vec<Range<usize>>> {
        let mut places = Vec::new();
        divide(&self.column.division, path, &mut places).then_some(places)
    }

    /// How many parts `path` has beyond those of `top`. `None` unless it begins with those.
    pub fn depth_under(&self, top: &[u8], path: &[u8]) -> Option<usize> {
        let (of_top, of_path) = self.places(top).zip(self.places(path))?;
        let depth = of_path.len().checked_sub(of_top.len())?;
        of_top.into_iter().zip(of_path).all(|(one, other)| top[one] == path[other]).then_some(depth)
    }

    /// A path less its last part. `None` if it has none.
    pub fn above(&self, path: &[u8]) -> Option<Vec<u8>> {
        let mut places = self.places(path)?;
        places.pop()?;
        Some(path[..places.last().map_or(0, |last| last.end)].to_vec())
    }

    /// Visits the key and the path of each row that is at or under a path, and perhaps of others.
    pub fn probe(&self, index: &PathIndex, top: &[u8], mut visit: impl FnMut(Owned, &[u8])) {
        let of = index.path.of;
        let types = [SearchType { given: of, taken_as: Oid::INVALID }];
        index.indexed.search(Visibility::Caller, &types, Comparison::AtLeast, |finder| {
            for beginning in self.beginnings(top) {
                let mut probe = |first: Value| {
                    finder.each(&[first], |row| {
                        let path = row.get(index.path).map(|path| of.print(path.value()));
                        let Some(path) = path.filter(|path| path.starts_with(&beginning)) else {
                            return Break(());
                        };
                        if let Some(key) = row.get(index.id) {
                            visit(key, &path);
                        }
                        Continue(())
                    });
                };
                if of.is_ltree() { of.read(&beginning, probe) } else { probe(Value::Bytes(&beginning)) }
            }
        });
    }

    /// What the paths at and under `top` can begin with. None of these begins with another.
    ///
    /// Separators may be doubled or stand at either end, and most may have spaces beside them. So another spelling of a
    /// path parts from this one between two parts, where it has such a character or the next part already.
    fn beginnings(&self, top: &[u8]) -> Vec<Vec<u8>> {
        let Some(places) = self.places(top) else { return Vec::new() };
        let mut all = BTreeSet::from([top[..places.last().map_or(0, |last| last.end)].to_vec()]);
        if let Division::Separator(separator) = &self.column.division
            && !self.column.column.of.is_ltree()
        {
            let spaces = if separator == b"/" { &[] } else { SPACES };
            let fillers = Vec::from_iter(spaces.chunks(1).chain(characters(separator)));
            let mut gap_start = 0;
            for part in places {
                let first = characters(&top[part.clone()]).next().expect("a part is not empty");
                // Such a part cannot be told from the gap before it by its first character.
                if fillers.contains(&first) {
                    all.insert(top[..gap_start].to_vec());
                }
                for at in text::character_starts(top).filter(|at| (gap_start..=part.start).contains(at)) {
                    let others = fillers.iter().chain([&first]).filter(|other| !top[at..].starts_with(other));
                    all.extend(others.map(|other| [&top[..at], other].concat()));
                }
                gap_start = part.end;
            }
        }
        let mut beginnings = Vec::from_iter(all);
        beginnings.dedup_by(|longer, shorter| longer.starts_with(shorter));
        beginnings
    }
}

fn characters(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    let ends = text::character_starts(bytes).skip(1).chain([bytes.len()]);
    text::character_starts(bytes).zip(ends).map(|(start, end)| &bytes[start..end])
}

impl PathIndex {
    fn of(layout: &Layout, column: &PathColumn) -> Option<Self> {
        let tree = &layout.tree;
        let path = tree.column(&column.column.name.text)?;
        let is_plain =
            tree.is_plain() && !tree.has_row_security && children(tree.oid).is_empty() && tree.is_heap();
        if !is_plain || layout.node_id.is_generated {
            return None;
        }

        let has_labels = matches!(&column.division, Division::Separator(separator) if separator == b".");
        let keeps_together = |index: &Index| {
            let class = index.classes[0];
            match path.of.kind {
                Kind::Text => sorts_text_by_bytes(class.operator_class, class.collation),
                _ => {
                    path.of.is_ltree()
                        && has_labels
                        && class.operator_class == path.of.default_operator_class()
                }
            }
        };
        let serves = |index: &Index| {
            index.is_valid
                && index.predicate.is_none()
                && index.key[0] == path.number
                && index.orders[0] == 0
                && keeps_together(index)
        };
        let index = tree.indexes().into_iter().find(serves)?;
        Some(Self {
            indexed: Indexed { table: tree.oid, index: index.relation.oid },
            id: Field::find(tree.oid, &layout.node_id.name)?,
            path: Field::find(tree.oid, &path.name)?,
        })
    }
}
