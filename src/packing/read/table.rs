//! Reads one table into columns, in key order.

use pgrx::pg_sys;
use sbp_core::RowId;
use sbp_core::interrupt::Polled;

use super::keys::{Keys, SortedKeys};
use super::numbered::Numbered;
use super::numbers::Numbers;
use super::paths::{Paths, divide};
use super::select::{Field, Select};
use super::{NodeKeys, footprint};
use crate::packing::resolve::{Division, Link, Orphans, Source};
use crate::packing::wording::rows::{bad_path, duplicate_keys, huge_bin, missing_parents, null_key};
use crate::packing::wording::{self, some_of};
use crate::pg::{self, Kind, Phase, Row, Type, Value};

pub struct Table {
    pub keys: SortedKeys,
    pub links: Links,
    pub weights: Option<Numbers>,
    /// Empty unless the source has a `bin`.
    pub bins: Vec<Option<i32>>,
    pub costs: Option<Numbers>,
    /// Empty for NULL.
    pub labels: Option<Keys>,
}

/// Where the rows hang.
pub enum Links {
    /// Each row's parent as its number among the distinct ones, and those.
    Parents(Vec<u32>, Keys),
    Paths(Keys),
}

impl Table {
    pub fn read(source: &Source) -> Self {
        let (mut select, text) = (Select::default(), Type::of(pg_sys::TEXTOID));
        let id = select.add(Field::key(&source.id, source.id_type));
        let (link, link_type) = match &source.link {
            Link::Parent(column, of) => (select.add(Field::key(column, *of)), *of),
            Link::Path(path) => (select.add(Field { sql: path.sql(), of: text }), text),
        };
        let mut numbers = |field: Field| (Numbers::new(field.of.kind), select.add(field));
        let mut weights = Field::weight(&source.weigh).map(&mut numbers);
        let mut costs = source.cost.as_ref().map(Field::column).map(&mut numbers);
        let bin = source.bin.as_ref().map(|column| select.add(Field::column(column)));
        let mut labels =
            source.label.as_ref().map(|column| (select.add(Field::key(column, text)), Keys::new(text)));

        let (mut keys, mut bins) = (Keys::new(source.id_type), Vec::new());
        let (mut parents, mut paths, mut parts) = (Numbered::new(link_type), Keys::new(text), Vec::new());
        let last = |keys: &Keys| keys.len().checked_sub(1).map(|last| keys.show(last));
        let mut phase = Phase::start();
        pg::scan(&select.from(&source.sql), &select.types, |row: &mut Row| {
            match row.get(id) {
                Some(key) => keys.push(key),
                None => null_key(source, row.get(link).map(|link| link_type.show(link)), last(&keys)),
            }
            match &source.link {
                Link::Parent(..) => parents.push(row.get(link)),
                Link::Path(column) => {
                    let by_step = matches!(column.division, Division::Step(_));
                    match row.get(link) {
                        Some(path)
                            if !by_step || divide(&column.division, path.bytes(), &mut parts).is_some() =>
                        {
                            paths.push(path);
                        }
                        path => bad_path(
                            source,
                            path.map(|path| wording::key(text, path)),
                            last(&keys).unwrap_or_default(),
                        ),
                    }
                }
            }
            if keys.len().is_multiple_of(footprint::ROWS_BETWEEN_CHECKS) {
                footprint::admit(keys.len(), parents.values().len(), Some(&source.sql));
            }
            if let Some((weights, field)) = &mut weights {
                weights.push(row.get(*field));
            }
            if let Some((costs, field)) = &mut costs {
                costs.push(row.get(*field));
            }
            if let Some((field, labels)) = &mut labels {
                labels.push(row.get(*field).unwrap_or(Value::Bytes(b"")));
            }
            if let Some(field) = bin {
                let detail = || format!("Row: {}.", last(&keys).unwrap_or_default());
                bins.push(
                    row.get(field)
                        .map(|bin| bin.word().try_into().unwrap_or_else(|_| huge_bin(source, detail()))),
                );
            }
        });

        let (mut parents, parent_keys) = parents.into_parts();
        phase.done(&format!("read \"{}\"", source.name), keys.len());

        let (sorted, order) = keys.sorted();
        drop(keys);
        if sorted.repeats().next().is_some() {
            duplicate_keys(source, some_of(sorted.repeats(), |row| sorted.show(row)));
        }
        let [weights, costs] =
            [weights, costs].map(|numbers| numbers.map(|(numbers, _)| numbers.reordered(&order)));
        let labels = labels.map(|(_, labels)| labels.reordered(&order));
        order.apply(&mut parents);
        order.apply(&mut bins);
        let links = match source.link {
            Link::Parent(..) => Links::Parents(parents, parent_keys),
            Link::Path(_) => Links::Paths(paths.reordered(&order)),
        };
        phase.done("sort", sorted.len());
        Self { keys: sorted, links, weights, bins, costs, labels }
    }
}

impl Links {
    /// For the tree's table: its nodes, and the parent of each; `NONE` for a root.
    pub fn into_nodes(self, keys: SortedKeys, source: &Source, orphans: Orphans) -> (NodeKeys, Vec<RowId>) {
        match (self, &source.link) {
            (Self::Paths(paths), Link::Path(path)) => {
                let (paths, parents) = Paths::new(paths, path);
                (NodeKeys { keys, paths: Some(paths), keyed_by_path: path.column == source.id }, parents)
            }
            (links, _) => {
                let nodes = NodeKeys { keys, paths: None, keyed_by_path: false };
                let mut parents = links.into_parents(&nodes.keys, source, &nodes, orphans);
                let own_parents =
                    parents.iter_mut().enumerate().polled().filter(|(row, parent)| parent.index() == *row);
                own_parents.for_each(|(_, parent)| *parent = RowId::NONE);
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
        let Self::Parents(numbers, parents) = self else { unreachable!("paths are their own tree") };
        let found = nodes.find_all(&parents);
        let missing = |number: usize| !found[number].is_some() && !nodes.means_root(&parents, number);
        if orphans == Orphans::Error && (0..parents.len()).polled().any(missing) {
            let missing: Vec<bool> = (0..parents.len()).polled().map(missing).collect();
            let rows =
                (0..numbers.len()).polled().filter(|&row| missing.get(numbers[row] as usize) == Some(&true));
            let show = |row| format!("{} (parent {})", keys.show(row), parents.show(numbers[row] as usize));
            missing_parents(source, format!("Rows: {}.", some_of(rows, show))).raise();
        }
        numbers
            .into_iter()
            .polled()
            .map(|number| found.get(number as usize).copied().unwrap_or(RowId::NONE))
            .collect()
    }
}

/// Whether a parent that no row has is one of the usual ways to write "none".
pub fn means_root(keys: &Keys, index: usize) -> bool {
    let text = keys.of.print(keys.get(index));
    let mut text = text.trim_ascii();
    if let Some(point) = text.iter().position(|&byte| byte == b'.').filter(|_| keys.of.kind == Kind::Numeric)
    {
        text = if text[point + 1..].iter().all(|&byte| byte == b'0') { &text[..point] } else { text };
    }
    matches!(text, b"" | b"0" | b"-1" | b"00000000-0000-0000-0000-000000000000")
}
