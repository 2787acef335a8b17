//! Reads one table into columns, in key order.

use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys;
use sbp_core::RowId;
use sbp_core::interrupt::Polled;

use super::footprint;
use super::keys::{Keys, SortedKeys};
use super::numbered::Numbered;
use super::numbers::Numbers;
use crate::pg::{self, Column, Failure, Kind, Row, Type, Value};
use crate::phase::Phase;
use crate::resolve::{Source, Weigh};
use crate::wording::some_of;

/// What a tuple's header adds to its columns.
const ROW_OVERHEAD: usize = 24;

pub struct Table {
    pub keys: SortedKeys,
    /// Each row's parent, as its number in `parent_keys`.
    parents: Vec<u32>,
    parent_keys: Keys,
    pub weights: Option<Numbers>,
    /// Empty unless the source has a `bin`.
    pub bins: Vec<Option<i32>>,
    pub costs: Option<Numbers>,
    /// Empty for NULL.
    pub labels: Option<Keys>,
}

impl Table {
    pub fn read(source: &Source) -> Self {
        let mut select = Select::default();
        let id = select.key(&source.id, source.id_type);
        let parent = select.key(&source.parent, source.parent_type);
        let weight = match &source.weigh {
            Weigh::Equally => None,
            Weigh::Column(column) => Some(select.column(column)),
            Weigh::Size(columns) => Some(select.size(columns)),
        };
        let bin = source.bin.as_ref().map(|column| select.column(column));

        let (mut keys, mut parents, mut bins) =
            (Keys::new(source.id_type), Numbered::new(source.parent_type), Vec::new());
        let mut weights = weight.map(|field| (field, Numbers::new(select.types[field].kind)));
        let mut costs =
            source.cost.as_ref().map(|column| (select.column(column), Numbers::new(column.of.kind)));
        let text = Type::of(pg_sys::TEXTOID);
        let mut labels = source.label.as_ref().map(|column| (select.key(column, text), Keys::new(text)));
        let mut phase = Phase::start();
        pg::scan(&select.sql(source), &select.types, |row: &mut Row| {
            match row.get(id) {
                Some(key) => keys.push(key),
                None => null_key(source, row.get(parent).map(|parent| source.parent_type.show(parent))),
            }
            parents.push(row.get(parent));
            if keys.len().is_multiple_of(footprint::ROWS_BETWEEN_CHECKS) {
                footprint::admit(keys.len(), parents.values().len(), Some(&source.sql));
            }
            if let Some((field, weights)) = &mut weights {
                weights.push(row.get(*field));
            }
            if let Some((field, costs)) = &mut costs {
                costs.push(row.get(*field));
            }
            if let Some((field, labels)) = &mut labels {
                labels.push(row.get(*field).unwrap_or(Value::Bytes(b"")));
            }
            if let Some(field) = bin {
                bins.push(
                    row.get(field)
                        .map(|bin| bin.word().try_into().unwrap_or_else(|_| huge_bin(source, &keys))),
                );
            }
        });

        let (mut parents, parent_keys) = parents.into_parts();
        phase.done(&format!("read \"{}\"", source.name), keys.len());

        let (sorted, order) = keys.sorted();
        drop(keys);
        check_unique(source, &sorted);
        let [weights, costs] =
            [weights, costs].map(|numbers| numbers.map(|(_, numbers)| numbers.reordered(&order)));
        let labels = labels.map(|(_, labels)| labels.reordered(&order));
        order.apply(&mut parents);
        order.apply(&mut bins);
        phase.done("sort", sorted.len());
        Self { keys: sorted, parents, parent_keys, weights, bins, costs, labels }
    }

    /// Each row's parent among the rows of `tree`, or among this table's own; `NONE` for a root.
    pub fn take_parents(
        &mut self,
        source: &Source,
        tree: Option<&Self>,
        orphans_are_roots: bool,
    ) -> Vec<RowId> {
        let parents = std::mem::take(&mut self.parents);
        let keys = std::mem::replace(&mut self.parent_keys, Keys::new(source.parent_type));
        let found = tree.unwrap_or(self).keys.find_all(&keys);
        let missing =
            |number: usize| found.get(number).is_some_and(|row| !row.is_some()) && !means_root(&keys, number);
        if !orphans_are_roots && (0..keys.len()).polled().any(missing) {
            let missing: Vec<bool> = (0..keys.len()).polled().map(missing).collect();
            let orphans =
                (0..parents.len()).polled().filter(|&row| missing.get(parents[row] as usize) == Some(&true));
            let show = |row| format!("{} (parent {})", self.keys.show(row), keys.show(parents[row] as usize));
            let message = format!("relation \"{}\" has rows whose parent does not exist", source.name);
            Failure::new(ERRCODE_FOREIGN_KEY_VIOLATION, message)
                .detail(format!("Rows: {}.", some_of(orphans, show)))
                .hint("Mend their parents, or set option \"orphans\" to \"root\" to treat them as roots.")
                .raise()
        }
        let mut row = 0;
        let resolve = |number: u32| {
            let parent = found.get(number as usize).copied().unwrap_or(RowId::NONE);
            row += 1;
            if tree.is_none() && parent.index() == row - 1 { RowId::NONE } else { parent }
        };
        parents.into_iter().polled().map(resolve).collect()
    }
}

/// Whether a parent that no row has is one of the usual ways to write "none".
fn means_root(keys: &Keys, index: usize) -> bool {
    let text = keys.of.print(keys.get(index));
    let mut text = text.trim_ascii();
    if let Some(point) = text.iter().position(|&byte| byte == b'.').filter(|_| keys.of.kind == Kind::Numeric)
    {
        text = if text[point + 1..].iter().all(|&byte| byte == b'0') { &text[..point] } else { text };
    }
    matches!(text, b"" | b"0" | b"-1" | b"00000000-0000-0000-0000-000000000000")
}

fn check_unique(source: &Source, keys: &SortedKeys) {
    if keys.repeats().next().is_some() {
        let (column, table) = (&source.id.name.text, &source.name);
        Failure::new(
            ERRCODE_UNIQUE_VIOLATION,
            format!("column \"{column}\" of relation \"{table}\" has duplicate keys"),
        )
        .detail(format!("Repeated: {}.", some_of(keys.repeats(), |row| keys.show(row))))
        .hint("Remove the duplicates, or name a unique column with option id_col or leaf_id_col.")
        .raise()
    }
}

fn null_key(source: &Source, parent: Option<String>) -> ! {
    let (column, table) = (&source.id.name.text, &source.name);
    Failure::new(
        ERRCODE_NOT_NULL_VIOLATION,
        format!("column \"{column}\" of relation \"{table}\" has a null key"),
    )
    .detail(format!("The row's parent is {}.", parent.as_deref().unwrap_or("null")))
    .hint("Give every row a key, or name another column with option id_col or leaf_id_col.")
    .raise()
}

fn huge_bin(source: &Source, keys: &Keys) -> ! {
    Failure::new(
        ERRCODE_NUMERIC_VALUE_OUT_OF_RANGE,
        format!("a bin in relation \"{}\" is out of range", source.name),
    )
    .detail(format!("Row: {}.", keys.show(keys.len() - 1)))
    .hint("Bin numbers must fit in type integer.")
    .raise()
}

/// A select list. Each method adds a field and returns its position.
#[derive(Default)]
struct Select {
    fields: Vec<Vec<u8>>,
    types: Vec<Type>,
}

impl Select {
    fn add(&mut self, sql: Vec<u8>, of: Type) -> usize {
        self.fields.push(sql);
        self.types.push(of);
        self.types.len() - 1
    }

    fn column(&mut self, column: &Column) -> usize {
        self.add(column.name.sql.clone(), column.of)
    }

    fn key(&mut self, column: &Column, of: Type) -> usize {
        // Integers of every width are read as the same words.
        if column.of.oid == of.oid || (column.of.kind, of.kind) == (Kind::Integer, Kind::Integer) {
            return self.column(column);
        }
        self.add([&column.name.sql[..], b"::", &of.sql_name()].concat(), of)
    }

    /// `pg_column_size` reads a TOAST pointer's stored size without fetching the value.
    fn size(&mut self, columns: &[Column]) -> usize {
        let mut sql = format!("{ROW_OVERHEAD}::pg_catalog.int8").into_bytes();
        for column in columns {
            sql.extend_from_slice(b" OPERATOR(pg_catalog.+) COALESCE(pg_catalog.pg_column_size(");
            sql.extend_from_slice(&column.name.sql);
            sql.extend_from_slice(b"), 0)");
        }
        self.add(sql, Type::of(pg_sys::INT8OID))
    }

    fn sql(&self, source: &Source) -> Vec<u8> {
        [b"SELECT ", &self.fields.join(&b", "[..])[..], b" FROM ", &source.sql].concat()
    }
}
