//! The indexes of a table.

use pgrx::pg_sys::Oid;

use super::parts::Constraint;
use super::relation::{Table, parent_of};
use crate::pg::system::{self, Entry};
use crate::pg::{Expression, Name, sql};

#[derive(Clone)]
pub struct Index {
    pub relation: Table,
    pub table: Oid,
    /// The numbers of its key's columns, with 0 for an expression.
    pub key: Vec<i64>,
    /// The operator class and the collation of each.
    pub classes: Vec<(Oid, Oid)>,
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
    /// The partitioned index that it is part of.
    pub parent: Option<Oid>,
}

impl Table {
    /// In the order in which they were made.
    pub fn indexes(&self) -> Vec<Index> {
        let mut all: Vec<_> = system::INDEXES.all(&[self.oid], Index::read).into_iter().flatten().collect();
        all.sort_by_key(|index| index.relation.oid.to_u32());
        all
    }

    /// With its constraint, if it has one.
    pub fn drop_index(&self, index: &Index, cascades: bool) {
        let (cascade, oid) = (cascades.then(|| sql!(" CASCADE")), index.relation.oid);
        match self.constraints().iter().find(|it| it.index == oid && it.kind != b'f') {
            Some(key) => self.alter(sql!("DROP CONSTRAINT {name}{cascade}", name = key.name, cascade)),
            None => _ = sql!("DROP INDEX {index}{cascade}", index = Table::get(oid), cascade).run(),
        }
    }
}

impl Index {
    fn read(entry: &Entry) -> Option<Self> {
        Some(Self {
            relation: Table::find(entry.oid(c"indexrelid"))?,
            table: entry.oid(c"indrelid"),
            key: entry.numbers(c"indkey")[..entry.number(c"indnkeyatts") as usize].to_vec(),
            classes: entry.oids(c"indclass").into_iter().zip(entry.oids(c"indcollation")).collect(),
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

    pub fn is_initially_deferred(&self) -> bool {
        let is_it =
            |it: &Constraint| it.index == self.relation.oid && it.kind != b'f' && it.is_initially_deferred;
        self.is_deferrable && Table::get(self.table).constraints().iter().any(is_it)
    }

    /// `None` for an expression.
    pub fn key_names(&self) -> Vec<Option<Name>> {
        self.names(self.key.iter().copied())
    }

    /// Those that its key is made from.
    pub fn columns_keyed(&self) -> Vec<Name> {
        let in_expressions = self.expressions.iter().flat_map(Expression::columns);
        self.names(self.key.iter().copied().chain(in_expressions)).into_iter().flatten().collect()
    }

    /// Those of its key and of its predicate.
    pub fn columns_read(&self) -> Vec<Name> {
        let in_predicate = self.names(self.predicate.iter().flat_map(Expression::columns));
        in_predicate.into_iter().flatten().chain(self.columns_keyed()).collect()
    }

    pub fn reads_whole_row(&self) -> bool {
        self.expressions.iter().chain(&self.predicate).any(|it| it.columns().contains(&0))
    }

    fn names(&self, numbers: impl Iterator<Item = i64>) -> Vec<Option<Name>> {
        let columns = Table::find(self.table).map_or_else(Vec::new, |table| table.columns());
        numbers
            .map(|number| columns.iter().find(|it| it.number == number).map(|it| it.name.clone()))
            .collect()
    }

    /// Whether its key is this column after others.
    pub fn ends_in(&self, column: &Name) -> bool {
        matches!(&self.key_names()[..], [_, .., Some(last)] if last == column)
    }

    /// Whether it is another table's unique index with one more column at the end.
    pub fn is_wider(&self, other: &Self, column: &Name) -> bool {
        let (width, present) =
            (other.key.len(), Table::find(self.table).map_or_else(Vec::new, |it| it.columns()));
        let is_same = |mine: &Option<Expression>, its: &Option<Expression>| match (its, mine) {
            (Some(its), Some(mine)) => its.is_copied_by(mine),
            (its, mine) => its == mine,
        };
        self.key.len() == width + 1
            && (self.nulls_are_equal, self.is_deferrable, self.is_primary)
                == (other.nulls_are_equal, other.is_deferrable, other.is_primary)
            && self.classes[..width] == other.classes
            && self.key_names() == [other.key_names(), vec![Some(column.clone())]].concat()
            && other.columns_read().iter().all(|name| present.iter().any(|column| column.name == *name))
            && is_same(&self.expressions, &other.expressions)
            && is_same(&self.predicate, &other.predicate)
    }
}
