//! The second look: the rows of the groups that must be cut, in key order, gathered into chunks.

use std::collections::{BTreeMap, BTreeSet};

use sbp_core::Weight;
use sbp_core::groups::{Cutter, Sum};
use sbp_core::interrupt::Polled;

use super::{Item, Sums};
use crate::packing::read::numbers::decode;
use crate::packing::read::select::{Field, Select};
use crate::packing::read::{Keys, SortedKeys, in_bins};
use crate::packing::resolve::Source;
use crate::packing::wording;
use crate::pg::{self, Parameter, Phase, Row, Sql, Value, sql};

/// Finds which of some groups a row is in.
pub struct Finder {
    /// The values of the parent column, each with a bin and the position of its group among those chosen.
    parents: SortedKeys,
    found: Vec<(Option<i32>, usize)>,
    /// The same for rows without a parent.
    rootless: Vec<(Option<i32>, usize)>,
}

impl Finder {
    pub fn new(sums: &Sums, groups: impl Iterator<Item = u32>) -> Self {
        let (mut parents, mut found, mut rootless) = (Keys::new(sums.parents.of), Vec::new(), Vec::new());
        for (position, group) in groups.map(|group| &sums.groups[group as usize]).enumerate().polled() {
            for parent in sums.parents_of(group) {
                parent.inspect(|&parent| parents.push(sums.parents.get(parent)));
                if parent.is_some() { &mut found } else { &mut rootless }.push((group.bin, position));
            }
        }
        let (parents, order) = parents.sorted();
        order.apply(&mut found);
        Self { parents, found, rootless }
    }

    /// A condition that all their rows meet, and perhaps others.
    fn condition(&self, source: &Source, by_parent: bool) -> Sql {
        let (column, of) = source.parent();
        let bins = self.found.iter().chain(&self.rootless).map(|it| it.0);
        let conditions = [
            by_parent.then(|| self.has_parent(&Field::key(column, of))),
            source.bin.as_ref().map(|bin| in_bins(&bin.name, bins)),
        ];
        Sql::join(conditions.into_iter().flatten().chain([sql!("true")]), " AND ")
    }

    fn has_parent(&self, parent: &Field) -> Sql {
        let Some(parents) = Parameter::array(parent.of, self.parents.iter()) else { return sql!("true") };
        let null = (!self.rootless.is_empty()).then(|| sql!(" OR {parent} IS NULL", parent = parent.sql));
        sql!(
            "({parent} {equals} ANY ({parents}){null})",
            parent = parent.sql,
            equals = parent.of.equals(),
            parents,
            null
        )
    }

    #[inline]
    pub fn find(&self, parent: Option<Value>, bin: Option<i32>) -> Option<usize> {
        let found = parent.map_or(&self.rootless[..], |parent| &self.found[self.parents.range_of(parent)]);
        found.iter().find(|it| it.0 == bin).map(|it| it.1)
    }
}

impl Sums<'_> {
    /// Reads the rows of some groups: the position of each one's group among those, its key and its weight.
    fn scan(&self, groups: &[u32], in_key_order: bool, mut visit: impl FnMut(usize, Option<Value>, Weight)) {
        let (source, mut select) = (self.request.leaves(), Select::default());
        let (finder, (column, parent_type)) = (Finder::new(self, groups.iter().copied()), source.parent());
        let (id, parent) =
            (select.add(Field::key(&source.id, source.id_type)), select.add(Field::key(column, parent_type)));
        let weight = Field::weight(&source.weigh).map(|weight| (weight.of.kind, select.add(weight)));
        let bin = source.bin.as_ref().map(|column| select.add(Field::column(column)));
        let bins = BTreeSet::from_iter(groups.iter().map(|&group| self.groups[group as usize].bin));
        let condition = finder
            .condition(source, groups.len() < self.groups.iter().filter(|it| bins.contains(&it.bin)).count());
        let order = in_key_order.then(|| sql!("ORDER BY 1"));
        let query =
            sql!("{rows} WHERE {condition} {order}", rows = select.from(&source.sql), condition, order);
        let read = |row: &mut Row| {
            sbp_core::interrupt::poll();
            let bin = bin.and_then(|bin| row.get(bin)).map(|bin| bin.word() as i32);
            let Some(at) = finder.find(row.get(parent), bin) else { return };
            let weight = weight.map_or(1, |(kind, field)| {
                self.scale.weigh(decode(kind, row.get(field)).unwrap_or_default())
            });
            match row.get(id) {
                None if !self.request.is_tolerant => wording::rows::null_key(source, row.text(parent), None),
                key => visit(at, key, weight),
            }
        };
        if !groups.is_empty() {
            pg::scan(&query, &select.types, read);
        }
    }

    /// Reads the rows of the items that are wanted, in no order: each one's item, its key and its weight.
    pub fn rows_of(
        &self,
        is_wanted: impl Fn(usize) -> bool,
        mut visit: impl FnMut(usize, Option<Value>, Weight),
    ) {
        let (mut groups, mut ranges, mut done) = (Vec::new(), Vec::new(), 0);
        for items in self.items.chunk_by(|a, b| a.group == b.group).polled() {
            let range = done..done + items.len();
            done = range.end;
            if range.clone().any(&is_wanted) {
                groups.push(items[0].group);
                ranges.push(range);
            }
        }
        let order =
            ranges.iter().any(|range| range.len() > 1).then(|| self.first_keys.of.ordering()).flatten();
        self.scan(&groups, false, |at, key, weight| {
            // Null keys come last.
            let starts_before = |chunk: &Item| match (
                chunk.first_key.map(|first| self.first_keys.get(first as usize)),
                key,
            ) {
                (Some(first), Some(key)) => {
                    order.as_ref().map_or(first <= key, |it| it.compare(first, key).is_le())
                }
                (_, key) => key.is_none(),
            };
            let item = ranges[at].start + self.items[ranges[at].clone()][1..].partition_point(starts_before);
            if is_wanted(item) {
                visit(item, key, weight);
            }
        });
    }

    /// Plants the chunks of the groups that have a cutter, and the other groups whole.
    pub fn plant_chunks(&mut self, cutters: BTreeMap<u32, Cutter>) {
        let (source, groups) = (self.request.leaves(), Vec::from_iter(cutters.keys().copied()));
        let mut cut: Vec<_> =
            cutters.into_iter().map(|(group, cutter)| (group, cutter, Vec::<Item>::new())).collect();
        let (mut first_keys, mut previous) = (Keys::new(source.id_type), Keys::new(source.id_type));
        let (comparator, mut phase, mut rows) = (source.id_type.comparator(), Phase::start(), 0);
        if !source.id_type.has_order() {
            wording::rows::unordered_keys(source)
        }
        self.scan(&groups, true, |at, key, weight| {
            let (group, cutter, chunks) = &mut cut[at];
            let same = |other| {
                key.is_some_and(|key| {
                    comparator.as_ref().map_or(other == key, |it| it.compare(other, key).is_eq())
                })
            };
            if cutter.starts_chunk(weight) {
                // No range of keys could part two rows that have the same.
                if !self.request.is_tolerant && previous.iter().any(same) {
                    wording::rows::duplicate_keys(source, previous.show(0));
                }
                chunks.push(Item {
                    group: *group,
                    sum: Sum::default(),
                    first_key: key.map(|_| first_keys.len() as u32),
                });
                key.into_iter().for_each(|key| first_keys.push(key));
            }
            chunks.last_mut().expect("the first row starts a chunk").sum.add(Sum::of_row(weight));
            previous.clear();
            key.into_iter().for_each(|key| previous.push(key));
            rows += 1;
        });
        phase.done(&format!("cut \"{}\"", source.name), rows);

        let (mut items, mut cut) = (Vec::new(), cut.into_iter().peekable());
        for whole in self.whole_groups() {
            match cut.next_if(|it| it.0 == whole.group) {
                None => items.push(whole),
                Some((.., chunks)) if chunks.iter().map(|it| it.sum.rows).sum::<u64>() == whole.sum.rows => {
                    items.extend(chunks);
                }
                Some(_) => wording::rows::changed(source),
            }
        }
        self.first_keys = first_keys;
        self.plant(items);
        if self.items.iter().polled().all(|item| item.sum.rows == 1) {
            self.data.step = None;
        }
    }

    /// Plants all the rows in chunks as fine as memory allows: one row each, in a small table.
    pub fn plant_finest(&mut self) {
        let rows: u64 = self.groups.iter().polled().map(|group| group.sum.rows).sum();
        let most = sbp_core::groups::MOST_ITEMS;
        let cutter = || Cutter::even(self.data.tree.total_weight() / most, rows.div_ceil(most));
        self.plant_chunks((0..self.groups.len() as u32).polled().map(|group| (group, cutter())).collect());
    }

    /// Raises the error for rows heavier than `capacity`, if there are any.
    pub fn refuse_oversize(&mut self, capacity: Weight) {
        let heavy = (0..).zip(&self.groups).polled().filter(|(_, group)| group.sum.heaviest > capacity);
        let cutters: BTreeMap<_, _> =
            heavy.map(|(group, _)| (group, Cutter::even(capacity, u64::MAX))).collect();
        if !cutters.is_empty() {
            self.plant_chunks(cutters);
            let rows = self.items.iter().filter(|item| item.sum.heaviest > capacity);
            let rows = rows.filter_map(|item| Some((item.first_key? as usize, item.sum.weight)));
            wording::oversize(self.request, self.data.unit, capacity, rows, |key| self.first_keys.show(key))
                .raise();
        }
    }
}
