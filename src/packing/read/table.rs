//! Reads one table into columns, in key order.

use pgrx::pg_sys;

use super::keys::{Keys, SortedKeys};
use super::links::Links;
use super::numbered::Numbered;
use super::numbers::Numbers;
use super::paths::divide;
use super::select::{Field, Select};
use super::{errors, footprint};
use crate::packing::phrases::{self, some_of};
use crate::packing::resolve::{Division, Link, Source};
use crate::pg::{self, Phase, Row, Type, Value};

/// The columns of a table, each in key order.
pub struct Table {
    pub keys: SortedKeys,
    pub links: Links,
    pub weights: Option<Numbers>,
    /// The bin of each row. Empty unless the source has a `bin`.
    pub bins: Vec<Option<i32>>,
    pub costs: Option<Numbers>,
    /// The label of each row. A NULL is stored as the empty string.
    pub labels: Option<Keys>,
}

impl Table {
    /// Scans the table and sorts its rows. Refuses null or repeated keys, and bad paths.
    pub fn read(source: &Source) -> Self {
        let mut select = Select::default();
        let mut reader = Reader::new(source, &mut select);
        let mut phase = Phase::start();
        pg::scan(&select.from(&source.sql), &select.types, |row: &mut Row| reader.push(row));
        let Reader { keys: unsorted, parents, paths, weights, costs, mut bins, labels, .. } = reader;
        let (mut parent_numbers, distinct_parents) = parents.into_parts();
        phase.done(&format!("read \"{}\"", source.name), unsorted.len());

        let (keys, order) = unsorted.sorted();
        drop(unsorted);
        if keys.repeats().next().is_some() {
            errors::duplicate_keys(source, some_of(keys.repeats(), |row| keys.show(row)));
        }

        let weights = weights.map(|weights| weights.values.reordered(&order));
        let costs = costs.map(|costs| costs.values.reordered(&order));
        let labels = labels.map(|labels| labels.values.reordered(&order));
        order.apply(&mut parent_numbers);
        order.apply(&mut bins);
        let links = match source.link {
            Link::Parent(..) => Links::Parents { numbers: parent_numbers, distinct: distinct_parents },
            Link::Path(_) => Links::Paths(paths.reordered(&order)),
        };
        phase.done("sort", keys.len());
        Self { keys, links, weights, bins, costs, labels }
    }
}

/// An optional column: its position in the select list, and its values so far.
struct Gathered<T> {
    field: usize,
    values: T,
}

impl Gathered<Numbers> {
    fn numbers(select: &mut Select, field: Field) -> Self {
        Self { values: Numbers::new(field.of.kind), field: select.add(field) }
    }
}

/// Gathers the columns of a table while it is scanned.
struct Reader<'a> {
    source: &'a Source,
    key_field: usize,
    keys: Keys,
    link_field: usize,
    link_type: Type,
    /// The parent of each row. Stays empty if the table has paths.
    parents: Numbered,
    /// The path of each row. Stays empty if the table has parents.
    paths: Keys,
    /// Room for the parts of one path, which is reused from row to row.
    parts: Vec<std::ops::Range<usize>>,
    weights: Option<Gathered<Numbers>>,
    costs: Option<Gathered<Numbers>>,
    bin_field: Option<usize>,
    bins: Vec<Option<i32>>,
    labels: Option<Gathered<Keys>>,
}

impl<'a> Reader<'a> {
    /// Adds the source's columns to `select`.
    fn new(source: &'a Source, select: &mut Select) -> Self {
        let text = Type::of(pg_sys::TEXTOID);
        let key_field = select.add(Field::key(&source.id, source.id_type));
        let (link, link_type) = match &source.link {
            Link::Parent(column, of) => (Field::key(column, *of), *of),
            Link::Path(path) => (Field { sql: path.sql(), of: text }, text),
        };
        Self {
            source,
            key_field,
            keys: Keys::new(source.id_type),
            link_field: select.add(link),
            link_type,
            parents: Numbered::new(link_type),
            paths: Keys::new(text),
            parts: Vec::new(),
            weights: Field::weight(&source.weigh).map(|weight| Gathered::numbers(select, weight)),
            costs: source.cost.as_ref().map(|cost| Gathered::numbers(select, Field::column(cost))),
            bin_field: source.bin.as_ref().map(|bin| select.add(Field::column(bin))),
            bins: Vec::new(),
            labels: source.label.as_ref().map(|label| Gathered {
                field: select.add(Field::key(label, text)),
                values: Keys::new(text),
            }),
        }
    }

    /// Takes one row. This is the body of the scan's loop.
    #[inline(always)]
    fn push(&mut self, row: &mut Row) {
        let source = self.source;
        let Some(key) = row.get(self.key_field) else {
            let link = row.get(self.link_field).map(|link| self.link_type.show(link));
            errors::null_key(source, link, self.last_key())
        };
        self.keys.push(key);
        match &source.link {
            Link::Parent(..) => self.parents.push(row.get(self.link_field)),
            Link::Path(column) => self.push_path(&column.division, row.get(self.link_field)),
        }
        if self.keys.len().is_multiple_of(footprint::ROWS_BETWEEN_CHECKS) {
            footprint::admit(self.keys.len(), self.parents.values().len(), Some(&source.sql));
        }

        if let Some(weights) = &mut self.weights {
            weights.values.push(row.get(weights.field));
        }
        if let Some(costs) = &mut self.costs {
            costs.values.push(row.get(costs.field));
        }
        if let Some(labels) = &mut self.labels {
            labels.values.push(row.get(labels.field).unwrap_or(Value::Bytes(b"")));
        }
        if let Some(field) = self.bin_field {
            let bin = row.get(field).map(|bin| self.bin_number(bin));
            self.bins.push(bin);
        }
    }

    #[inline]
    fn push_path(&mut self, division: &Division, path: Option<Value>) {
        let Some(path) = path else { self.refuse_path(None) };
        // Any path divides at a separator, but not any divides by a step.
        if matches!(division, Division::Step(_)) && !divide(division, path.bytes(), &mut self.parts) {
            self.refuse_path(Some(path))
        }
        self.paths.push(path);
    }

    #[cold]
    fn refuse_path(&self, path: Option<Value>) -> ! {
        let path = path.map(|path| phrases::key(self.paths.of, path));
        errors::bad_path(self.source, path, self.last_key().unwrap_or_default())
    }

    #[inline]
    fn bin_number(&self, bin: Value) -> i32 {
        i32::try_from(bin.word()).unwrap_or_else(|_| {
            errors::huge_bin(self.source, format!("Row: {}.", self.last_key().unwrap_or_default()))
        })
    }

    /// The key that was read last, as a message shows it.
    fn last_key(&self) -> Option<String> {
        let last = self.keys.len().checked_sub(1)?;
        Some(self.keys.show(last))
    }
}
