//! What the catalog says about a table: its columns and its keys.

use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys::{self, Oid};

use super::lineage::{KEYS_OF, ancestry, referenced_tables, row_sources};
use crate::pg::{self, Column, Failure, Literal, Row, Sql, Type, Value, sql};

/// A foreign key of one column.
pub struct Reference {
    pub column: i64,
    pub target: Oid,
    pub target_column: i64,
}

/// A table or a view. Its keys refer to columns by their attribute numbers.
pub struct Relation {
    pub oid: Oid,
    pub name: String,
    /// The name with its schema, for queries.
    pub sql: Sql,
    pub columns: Vec<Column>,
    /// The column that the table is partitioned by list on.
    pub list_key: Option<i64>,
    pub primary_key: Vec<i64>,
    pub references: Vec<Reference>,
}

impl Relation {
    /// Looks a relation up in the catalog. Raises an error if it does not exist or has no rows to read.
    pub fn open(oid: Oid) -> Self {
        let Some(entry) = pg::relation_entry(oid) else {
            let message = format!("relation with OID {} does not exist", oid.to_u32());
            Failure::new(ERRCODE_UNDEFINED_TABLE, message)
                .hint("It may have been dropped. Name an existing table or view.")
                .raise()
        };
        if !entry.has_rows {
            Failure::new(ERRCODE_WRONG_OBJECT_TYPE, format!("\"{}\" is not a table or a view", entry.name))
                .hint("Name a table, a partitioned or foreign table, a view or a materialized view.")
                .raise()
        }

        let mut relation = Self {
            oid,
            sql: entry.sql,
            name: entry.name,
            columns: entry.columns,
            list_key: entry.list_key,
            primary_key: Vec::new(),
            references: Vec::new(),
        };
        relation.read_keys();
        relation
    }

    /// Reads the primary key and the foreign keys of one column. A foreign key to a key directory counts as
    /// one to its table.
    fn read_keys(&mut self) {
        let query = sql!(
            "SELECT coalesce(real.attrelid, confrelid), @unnest(conkey), coalesce(real.attnum, confkey[1])
             FROM @pg_constraint
             LEFT JOIN (@pg_trigger
                        JOIN @pg_attribute kept ON kept.attrelid @= tgrelid
                        JOIN @pg_attribute real
                          ON real.attrelid @= tgconstrrelid AND real.attname @= kept.attname)
                    ON tgrelid @= confrelid AND tgname @= {keys_of} AND kept.attnum @= confkey[1]
             WHERE conrelid @= {oid}::@oid AND (contype @= 'p' OR contype @= 'f' AND conkey[2] IS NULL)",
            keys_of = Literal::new(KEYS_OF),
            oid = self.oid.to_u32()
        );
        let types = [pg_sys::OIDOID, pg_sys::INT2OID, pg_sys::INT2OID].map(Type::of);
        pg::scan(&query, &types, |row: &mut Row| {
            let target = Oid::from(row.get(0).map_or(0, Value::word) as u32);
            let column = row.get(1).map_or(0, Value::word);
            let target_column = row.get(2).map_or(0, Value::word);
            if target == Oid::INVALID {
                self.primary_key.push(column);
            } else {
                self.references.push(Reference { column, target, target_column });
            }
        });
    }

    /// A table that `column` references, if it references any and none of them has the tree's keys.
    pub fn references_other_than(&self, column: &Column, tree: &Self) -> Option<Oid> {
        let origin = pg::column_origin(self.oid, column.number);
        let targets = referenced_tables(origin.relation, origin.number);
        let first = *targets.first()?;

        let mut with_keys = row_sources(tree.oid);
        // A table may share its key with another, as the table of a subclass does.
        if let [key] = tree.primary_key[..] {
            with_keys.extend(referenced_tables(tree.oid, key));
        }
        let has_keys = |&target: &Oid| ancestry(target).any(|table| with_keys.contains(&table));
        if targets.iter().any(has_keys) { None } else { Some(first) }
    }

    /// The column with this attribute number.
    pub fn numbered(&self, number: i64) -> Option<&Column> {
        self.columns.iter().find(|column| column.number == number)
    }

    /// The column of exactly this name, or else the only one that differs by case or quotes.
    ///
    /// `argument` is the argument or option that names the column, which errors mention.
    pub fn find(&self, name: &str, argument: &str) -> Option<&Column> {
        let unquoted = match name.strip_prefix('"').and_then(|name| name.strip_suffix('"')) {
            Some(inner) => inner.replace("\"\"", "\""),
            None => name.to_owned(),
        };
        let exactly = |name: &str| self.columns.iter().find(|column| column.name.text == name);
        if let Some(column) = exactly(name).or_else(|| exactly(&unquoted)) {
            return Some(column);
        }
        let is_similar = |column: &&Column| column.name.text.to_lowercase() == unquoted.to_lowercase();
        self.only(self.columns.iter().filter(is_similar).collect(), argument)
    }

    /// Finds a column as [`Self::find`] does, and raises an error if there is none.
    pub fn require(&self, name: &str, argument: &str) -> &Column {
        self.find(name, argument).unwrap_or_else(|| {
            let message = format!("column \"{name}\" of relation \"{}\" does not exist", self.name);
            self.missing_column(message, argument).raise()
        })
    }

    /// The error for a column that was not found, which lists the columns that there are.
    pub fn missing_column(&self, message: String, argument: &str) -> Failure {
        Failure::new(ERRCODE_UNDEFINED_COLUMN, message)
            .detail(format!("Its columns are {}.", quoted(self.columns.iter())))
            .hint(format!("Set {argument} to one of them."))
    }

    /// The one candidate, if any. Several are an error.
    pub fn only<'a>(&self, mut candidates: Vec<&'a Column>, argument: &str) -> Option<&'a Column> {
        candidates.sort_by_key(|column| column.number);
        candidates.dedup();
        if candidates.len() > 1 {
            let message = format!("{argument} is ambiguous in relation \"{}\"", self.name);
            Failure::new(ERRCODE_AMBIGUOUS_COLUMN, message)
                .detail(format!("The candidates are {}.", quoted(candidates.into_iter())))
                .hint(format!("Set {argument} to the exact name of one of them."))
                .raise()
        }
        candidates.pop()
    }
}

/// Lists the names of columns for a message.
fn quoted<'a>(columns: impl Iterator<Item = &'a Column>) -> String {
    columns.map(|column| format!("\"{}\"", column.name.text)).collect::<Vec<_>>().join(", ")
}
