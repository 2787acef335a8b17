//! The second look: the rows of the groups that must be cut, in key order, gathered into chunks.

use std::collections::{BTreeMap, BTreeSet};

use sbp_core::Weight;
use sbp_core::groups::{Cutter, MOST_ITEMS, Sum};
use sbp_core::interrupt::{Polled, poll};

use super::finder::Finder;
use super::planted::{Item, Sums};
use crate::packing::read::errors;
use crate::packing::read::keys::Keys;
use crate::packing::read::numbers::decode;
use crate::packing::read::select::{Field, Select};
use crate::pg::{self, Comparator, Phase, Row, Value, sql};

/// The order in which a scan returns rows.
#[derive(Clone, Copy, PartialEq, Eq)]
enum RowOrder {
    Any,
    ByKey,
}

/// A group that is being cut, and its chunks so far.
struct CutGroup {
    group: u32,
    cutter: Cutter,
    chunks: Vec<Item>,
}

impl Sums<'_> {
    /// Reads the rows of the items that are wanted, in no order. `visit` gets each row's item, its key and
    /// its weight.
    pub fn rows_of(
        &self,
        is_wanted: impl Fn(usize) -> bool,
        mut visit: impl FnMut(usize, Option<Value>, Weight),
    ) {
        // The groups that have a wanted item, and the positions of all the items of each.
        let mut groups = Vec::new();
        let mut item_ranges = Vec::new();
        let mut start = 0;
        for items in self.items.chunk_by(|a, b| a.group == b.group).polled() {
            let range = start..start + items.len();
            start = range.end;
            if range.clone().any(&is_wanted) {
                groups.push(items[0].group);
                item_ranges.push(range);
            }
        }

        let has_chunks = item_ranges.iter().any(|range| range.len() > 1);
        let ordering = if has_chunks { self.first_keys.of.ordering() } else { None };
        self.scan(&groups, RowOrder::Any, |position, key, weight| {
            let range = &item_ranges[position];
            let later_chunks = &self.items[range.start + 1..range.end];
            let passed = later_chunks.partition_point(|chunk| self.starts_by(chunk, key, ordering.as_ref()));
            let item = range.start + passed;
            if is_wanted(item) {
                visit(item, key, weight);
            }
        });
    }

    /// Whether a chunk starts at or before `key`. Null keys come last.
    #[inline]
    fn starts_by(&self, chunk: &Item, key: Option<Value>, ordering: Option<&Comparator>) -> bool {
        let Some(key) = key else { return true };
        let Some(first) = chunk.first_key else { return false };
        let first = self.first_keys.get(first as usize);
        match ordering {
            Some(ordering) => ordering.compare(first, key).is_le(),
            None => first <= key,
        }
    }

    /// Plants the chunks of the groups that have a cutter, and the other groups whole.
    pub fn plant_chunks(&mut self, cutters: BTreeMap<u32, Cutter>) {
        let mut cut_groups: Vec<_> = cutters
            .into_iter()
            .map(|(group, cutter)| CutGroup { group, cutter, chunks: Vec::new() })
            .collect();
        let first_keys = self.gather_chunks(&mut cut_groups);

        let mut items = Vec::new();
        let mut cut_groups = cut_groups.into_iter().peekable();
        for whole in self.whole_groups() {
            let Some(cut) = cut_groups.next_if(|cut| cut.group == whole.group) else {
                items.push(whole);
                continue;
            };
            let rows: u64 = cut.chunks.iter().map(|chunk| chunk.sum.rows).sum();
            if rows != whole.sum.rows {
                errors::changed(self.request.leaves())
            }
            items.extend(cut.chunks);
        }

        self.first_keys = first_keys;
        self.plant(items);
        // Leaves that are single rows show the step of their weights themselves.
        if self.items.iter().polled().all(|item| item.sum.rows == 1) {
            self.data.step = None;
        }
    }

    /// Plants all the rows in chunks as fine as memory allows: one row each, in a small table.
    pub fn plant_finest(&mut self) {
        let rows: u64 = self.groups.iter().polled().map(|group| group.sum.rows).sum();
        let cutter = || Cutter::even(self.data.tree.total_weight() / MOST_ITEMS, rows.div_ceil(MOST_ITEMS));
        self.plant_chunks((0..self.groups.len() as u32).polled().map(|group| (group, cutter())).collect());
    }

    /// Raises the error for rows heavier than `capacity`, if there are any.
    pub fn refuse_oversize(&mut self, capacity: Weight) {
        let mut cutters = BTreeMap::new();
        for (position, group) in (0..).zip(&self.groups).polled() {
            if group.sum.heaviest > capacity {
                cutters.insert(position, Cutter::even(capacity, u64::MAX));
            }
        }
        if cutters.is_empty() {
            return;
        }

        // Each row that is too heavy becomes a chunk by itself, which gives its key.
        self.plant_chunks(cutters);
        let heavy = self.items.iter().filter(|item| item.sum.heaviest > capacity);
        let rows = heavy.filter_map(|item| Some((item.first_key? as usize, item.sum.weight)));
        errors::oversize(self.request, self.data.unit, capacity, rows, |key| self.first_keys.show(key))
            .raise()
    }

    /// Reads the rows of these groups in key order, and fills in their chunks. Returns the first keys that
    /// the chunks refer to.
    fn gather_chunks(&self, cut_groups: &mut [CutGroup]) -> Keys {
        let source = self.request.leaves();
        let comparator = source.id_type.comparator();
        let mut phase = Phase::start();
        if !source.id_type.has_order() {
            errors::unordered_keys(source)
        }
        let are_equal = |a: Value, b: Value| match &comparator {
            Some(comparator) => comparator.compare(a, b).is_eq(),
            None => a == b,
        };

        let groups: Vec<_> = cut_groups.iter().map(|cut| cut.group).collect();
        let mut first_keys = Keys::new(source.id_type);
        // The key of the row before, unless that was null.
        let mut previous = Keys::new(source.id_type);
        let mut rows = 0;
        self.scan(&groups, RowOrder::ByKey, |position, key, weight| {
            let CutGroup { group, cutter, chunks } = &mut cut_groups[position];
            if cutter.starts_chunk(weight) {
                let mut first_key = None;
                if let Some(key) = key {
                    // No range of keys could part two rows that have the same.
                    if !self.request.is_tolerant && previous.iter().any(|before| are_equal(before, key)) {
                        errors::duplicate_keys(source, previous.show(0));
                    }
                    first_key = Some(first_keys.len() as u32);
                    first_keys.push(key);
                }
                chunks.push(Item { group: *group, sum: Sum::default(), first_key });
            }
            chunks.last_mut().expect("the first row starts a chunk").sum.add(Sum::of_row(weight));

            previous.clear();
            if let Some(key) = key {
                previous.push(key);
            }
            rows += 1;
        });
        phase.done(&format!("cut \"{}\"", source.name), rows);
        first_keys
    }

    /// Reads the rows of some groups. `visit` gets the position in `groups` of each row's group, the row's
    /// key and its weight.
    fn scan(&self, groups: &[u32], order: RowOrder, mut visit: impl FnMut(usize, Option<Value>, Weight)) {
        let source = self.request.leaves();
        let finder = Finder::new(self, groups);
        let (parent_column, parent_type) = source.parent();

        let mut select = Select::default();
        let key_field = select.add(Field::key(&source.id, source.id_type));
        let parent_field = select.add(Field::key(parent_column, parent_type));
        let weight_field = Field::weight(&source.weigh).map(|weight| (weight.of.kind, select.add(weight)));
        let bin_field = source.bin.as_ref().map(|column| select.add(Field::column(column)));
        let query = sql!(
            "{rows} WHERE {condition} {order}",
            rows = select.from(&source.sql),
            condition = finder.condition(source, self.share_bins_with_others(groups)),
            order = (order == RowOrder::ByKey).then(|| sql!("ORDER BY 1"))
        );
        if groups.is_empty() {
            return;
        }

        pg::scan(&query, &select.types, |row: &mut Row| {
            poll();
            let bin = bin_field.and_then(|field| row.get(field)).map(|bin| bin.word() as i32);
            let Some(position) = finder.find(row.get(parent_field), bin) else { return };
            let weight = match weight_field {
                Some((kind, field)) => self.scale.weigh(decode(kind, row.get(field)).unwrap_or_default()),
                None => 1,
            };
            match row.get(key_field) {
                None if !self.request.is_tolerant => errors::null_key(source, row.text(parent_field), None),
                key => visit(position, key, weight),
            }
        });
    }

    /// Whether the bins of these groups hold other groups too, so that a row's bin does not select it.
    fn share_bins_with_others(&self, groups: &[u32]) -> bool {
        let bins: BTreeSet<_> = groups.iter().map(|&group| self.groups[group as usize].bin).collect();
        groups.len() < self.groups.iter().filter(|group| bins.contains(&group.bin)).count()
    }
}
