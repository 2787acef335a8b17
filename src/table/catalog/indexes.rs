//! The indexes of a table.

use pgrx::pg_sys::{self, Oid};

use super::columns::Attribute;
use super::expressions::is_copied;
use super::relation::{Table, parent_of};
use crate::pg::objects::{self, free_name};
use crate::pg::system::{self, Entry};
use crate::pg::{Expression, Name, sql};

/// The column number by which an expression refers to the whole row.
pub const WHOLE_ROW: i64 = 0;

/// An index, as `pg_index` has it.
#[derive(Clone)]
pub struct Index {
    /// The index itself, as `pg_class` has it.
    pub relation: Table,
    pub table: Oid,
    /// The numbers of the key's columns, with 0 for an expression.
    pub key: Vec<i64>,
    /// The operator class and the collation of each column of the key.
    pub classes: Vec<KeyClass>,
    /// Whether each column of the key descends, and has its nulls first, as `indoption` has it.
    pub orders: Vec<i64>,
    pub expressions: Option<Expression>,
    pub predicate: Option<Expression>,
    pub is_valid: bool,
    pub is_unique: bool,
    nulls_are_equal: bool,
    pub is_primary: bool,
    pub is_deferrable: bool,
    pub is_exclusion: bool,
    pub is_clustered: bool,
    pub is_replica_identity: bool,
    /// The partitioned index that this one is part of.
    pub parent: Option<Oid>,
}

/// How an index compares one column of its key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct KeyClass {
    pub operator_class: Oid,
    pub collation: Oid,
}

impl Index {
    fn read(entry: &Entry) -> Option<Self> {
        let classes = entry.oids(c"indclass").into_iter().zip(entry.oids(c"indcollation"));
        Some(Self {
            relation: Table::find(entry.oid(c"indexrelid"))?,
            table: entry.oid(c"indrelid"),
            key: entry.numbers(c"indkey")[..entry.number(c"indnkeyatts") as usize].to_vec(),
            classes: classes
                .map(|(operator_class, collation)| KeyClass { operator_class, collation })
                .collect(),
            orders: entry.numbers(c"indoption"),
            expressions: entry.expression(c"indexprs", c"indrelid"),
            predicate: entry.expression(c"indpred", c"indrelid"),
            is_valid: entry.flag(c"indisvalid"),
            is_unique: entry.flag(c"indisunique"),
            nulls_are_equal: entry.flag(c"indnullsnotdistinct"),
            is_primary: entry.flag(c"indisprimary"),
            is_deferrable: !entry.flag(c"indimmediate"),
            is_exclusion: entry.flag(c"indisexclusion"),
            is_clustered: entry.flag(c"indisclustered"),
            is_replica_identity: entry.flag(c"indisreplident"),
            parent: parent_of(entry.oid(c"indexrelid")),
        })
    }

    pub fn is_b_tree(&self) -> bool {
        system::CLASS.one(self.relation.oid, |entry| entry.oid(c"relam")) == Some(pg_sys::BTREE_AM_OID)
    }

    pub fn is_initially_deferred(&self) -> bool {
        if !self.is_deferrable {
            return false;
        }
        let constraint = Table::get(self.table).constraint_of_index(self.relation.oid);
        constraint.is_some_and(|constraint| constraint.is_initially_deferred)
    }

    /// The names of the key's columns, with `None` for an expression.
    pub fn key_names(&self) -> Vec<Option<Name>> {
        self.column_names(self.key.iter().copied())
    }

    /// The columns that the key is made from, including those in its expressions.
    pub fn columns_keyed(&self) -> Vec<Name> {
        let in_expressions = self.expressions.iter().flat_map(Expression::columns);
        self.column_names(self.key.iter().copied().chain(in_expressions)).into_iter().flatten().collect()
    }

    /// The columns that the predicate and the key read.
    pub fn columns_read(&self) -> Vec<Name> {
        let in_predicate = self.column_names(self.predicate.iter().flat_map(Expression::columns));
        in_predicate.into_iter().flatten().chain(self.columns_keyed()).collect()
    }

    pub fn reads_whole_row(&self) -> bool {
        let mut expressions = self.expressions.iter().chain(&self.predicate);
        expressions.any(|expression| expression.columns().contains(&WHOLE_ROW))
    }

    /// Whether the key is this column after one or more others.
    pub fn ends_in(&self, column: &Name) -> bool {
        matches!(&self.key_names()[..], [_, .., Some(last)] if last == column)
    }

    /// Whether the index is unique, and its key lacks this column. A table that is partitioned on the column
    /// cannot have such an index.
    pub fn is_unique_without(&self, column: &Name) -> bool {
        self.is_unique && !self.key_names().contains(&Some(column.clone()))
    }

    /// Whether the index has this column already, be it only in its INCLUDE list, or could have one more.
    pub fn has_room_for(&self, column: &Name) -> bool {
        let columns = self.relation.columns();
        columns.len() < pg_sys::INDEX_MAX_KEYS as usize || columns.iter().any(|own| own.name == *column)
    }

    /// Whether this unique index is `other`, which is another table's, with one more column at the end of its key.
    pub fn is_wider(&self, other: &Self, column: &Name) -> bool {
        let width = other.key.len();
        let columns = self.columns_of_table();
        let is_present = |name: &Name| columns.iter().any(|column| column.name == *name);
        self.key.len() == width + 1
            && self.nulls_are_equal == other.nulls_are_equal
            && self.is_deferrable == other.is_deferrable
            && self.is_primary == other.is_primary
            && self.classes[..width] == other.classes
            && self.key_names() == [other.key_names(), vec![Some(column.clone())]].concat()
            && other.columns_read().iter().all(is_present)
            && is_copied(other.expressions.as_ref(), self.expressions.as_ref())
            && is_copied(other.predicate.as_ref(), self.predicate.as_ref())
    }

    /// Whether this index has the key and the predicate of `other`, which is another table's.
    pub fn is_like(&self, other: &Self) -> bool {
        self.classes == other.classes
            && self.orders == other.orders
            && self.key_names() == other.key_names()
            && self.columns_read() == other.columns_read()
            && is_copied(other.expressions.as_ref(), self.expressions.as_ref())
            && is_copied(other.predicate.as_ref(), self.predicate.as_ref())
    }

    /// Frees the index's name for a replacement, by giving it an ending.
    pub fn give_up_name(&self, ending: &str) {
        let Table { oid, schema, name, .. } = &self.relation;
        // An index's constraint takes the same name, which no other constraint of the table may have.
        let constraints = Table::get(self.table).constraints();
        let endings =
            std::iter::once(ending.to_owned()).chain((2..).map(|number| format!("{ending}_{number}")));
        let mut names = endings.map(|ending| free_name(*schema, name, &ending));
        let free = names.find(|name| constraints.iter().all(|constraint| constraint.name != *name));
        objects::rename_index(*oid, &free.expect("the endings do not end"));
    }

    fn column_names(&self, numbers: impl Iterator<Item = i64>) -> Vec<Option<Name>> {
        let columns = self.columns_of_table();
        let column_at = |number| columns.iter().find(|column| column.number == number);
        numbers.map(|number| Some(column_at(number)?.name.clone())).collect()
    }

    /// The columns of the indexed table, or none if it was dropped.
    fn columns_of_table(&self) -> Vec<Attribute> {
        Table::find(self.table).map_or_else(Vec::new, |table| table.columns())
    }
}

impl Table {
    /// The table's indexes, in the order in which they were made.
    pub fn indexes(&self) -> Vec<Index> {
        let mut all: Vec<_> = system::INDEXES.all(&[self.oid], Index::read).into_iter().flatten().collect();
        all.sort_by_key(|index| index.relation.oid.to_u32());
        all
    }

    /// Drops one of the table's indexes, with its constraint if it has one.
    pub fn drop_index(&self, index: &Index, cascades: bool) {
        let oid = index.relation.oid;
        let cascade = cascades.then(|| sql!(" CASCADE"));
        if let Some(key) = self.constraint_of_index(oid) {
            self.alter(sql!("DROP CONSTRAINT {name}{cascade}", name = key.name, cascade));
        } else {
            sql!("DROP INDEX {index}{cascade}", index = Table::get(oid), cascade).run();
        }
    }

    /// Frees the names of the table and of its indexes for a replacement, by giving each an ending.
    pub fn give_up_names(&self, ending: &str) {
        for index in self.indexes() {
            index.give_up_name(ending);
        }
        objects::rename_table(self.oid, &free_name(self.schema, &self.name, ending));
    }
}
