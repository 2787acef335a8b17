//! What the catalog says about a table: its columns and its keys.

use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys::{self, Oid};

use crate::pg::{self, Column, Failure, Row, Sql, Type, Value, sql, system};

/// A foreign key of one column.
pub struct Reference {
    pub column: i64,
    pub target: Oid,
    pub target_column: i64,
}

pub struct Relation {
    pub oid: Oid,
    pub name: String,
    /// With its schema.
    pub sql: Sql,
    pub columns: Vec<Column>,
    pub list_key: Option<i64>,
    pub primary_key: Vec<i64>,
    pub references: Vec<Reference>,
}

impl Relation {
    pub fn open(oid: Oid) -> Self {
        let Some(mut relation) = describe(oid) else {
            Failure::new(
                ERRCODE_UNDEFINED_TABLE,
                format!("relation with OID {} does not exist", oid.to_u32()),
            )
            .hint("It may have been dropped. Name an existing table or view.")
            .raise()
        };
        relation.read_keys();
        relation
    }

    /// A foreign key to a key directory counts as one to its table.
    fn read_keys(&mut self) {
        let query = sql!(
            "SELECT coalesce(real.attrelid, confrelid), @unnest(conkey), coalesce(real.attnum, confkey[1]) \
             FROM @pg_constraint
             LEFT JOIN (@pg_trigger JOIN @pg_attribute kept ON kept.attrelid @= tgrelid
                        JOIN @pg_attribute real ON real.attrelid @= tgconstrrelid AND real.attname @= kept.attname)
                    ON tgrelid @= confrelid AND tgname @= 'keys_of' AND kept.attnum @= confkey[1]
             WHERE conrelid @= {oid}::@oid AND (contype @= 'p' OR contype @= 'f' AND conkey[2] IS NULL)",
            oid = self.oid.to_u32()
        );
        pg::scan(
            &query,
            &[pg_sys::OIDOID, pg_sys::INT2OID, pg_sys::INT2OID].map(Type::of),
            |row: &mut Row| {
                let [target, column, target_column] =
                    [0, 1, 2].map(|field| row.get(field).map_or(0, Value::word));
                match Oid::from(target as u32) {
                    Oid::INVALID => self.primary_key.push(column),
                    target => self.references.push(Reference { column, target, target_column }),
                }
            },
        );
    }

    /// A table that a column references, if it references any and none has the tree's keys.
    pub fn references_other_than(&self, column: &Column, tree: &Self) -> Option<Oid> {
        let (table, number) = pg::column_origin(self.oid, column.number);
        let targets = referenced_by(table, number);
        let first = *targets.first()?;
        let mut with_keys = sources(tree.oid);
        // A table may share its key with another, as that of a subclass does.
        if let [key] = tree.primary_key[..] {
            with_keys.extend(referenced_by(tree.oid, key));
        }
        let has_keys = |&target: &Oid| ancestry(target).any(|table| with_keys.contains(&table));
        (!targets.iter().any(has_keys)).then_some(first)
    }

    pub fn numbered(&self, number: i64) -> Option<&Column> {
        self.columns.iter().find(|column| column.number == number)
    }

    /// The column of exactly this name, or else the only one that differs by case or quotes.
    pub fn find(&self, name: &str, argument: &str) -> Option<&Column> {
        let unquoted = name.strip_prefix('"').and_then(|name| name.strip_suffix('"'));
        let unquoted = unquoted.map_or(name.to_owned(), |name| name.replace("\"\"", "\""));
        let exactly = |name: &str| self.columns.iter().find(|column| column.name.text == name);
        exactly(name).or_else(|| exactly(&unquoted)).or_else(|| {
            let similar = |column: &&Column| column.name.text.to_lowercase() == unquoted.to_lowercase();
            self.only(self.columns.iter().filter(similar).collect(), argument)
        })
    }

    /// [`Self::find`], for a column that the caller asked for.
    pub fn require(&self, name: &str, argument: &str) -> &Column {
        self.find(name, argument).unwrap_or_else(|| {
            let message = format!("column \"{name}\" of relation \"{}\" does not exist", self.name);
            self.lacks(message, argument).raise()
        })
    }

    pub fn lacks(&self, message: String, argument: &str) -> Failure {
        Failure::new(ERRCODE_UNDEFINED_COLUMN, message)
            .detail(format!("Its columns are {}.", quoted(self.columns.iter())))
            .hint(format!("Set {argument} to one of them."))
    }

    /// The one candidate, if any. Several are an error.
    pub fn only<'a>(&self, mut candidates: Vec<&'a Column>, argument: &str) -> Option<&'a Column> {
        candidates.sort_by_key(|column| column.number);
        candidates.dedup();
        if candidates.len() > 1 {
            Failure::new(
                ERRCODE_AMBIGUOUS_COLUMN,
                format!("{argument} is ambiguous in relation \"{}\"", self.name),
            )
            .detail(format!("The candidates are {}.", quoted(candidates.into_iter())))
            .hint(format!("Set {argument} to the exact name of one of them."))
            .raise()
        }
        candidates.pop()
    }
}

/// The tables that the foreign keys with this column point at.
fn referenced_by(table: Oid, column: i64) -> Vec<Oid> {
    let target = |key: &system::Entry| {
        let has_column = key.letter(c"contype") == b'f' && key.numbers(c"conkey").contains(&column);
        has_column.then(|| key.oid(c"confrelid"))
    };
    system::CONSTRAINTS.all(&[table], target).into_iter().flatten().map(keyed_table).collect()
}

/// For a key directory its table, and any other table itself.
fn keyed_table(table: Oid) -> Oid {
    let keyed = |trigger: &system::Entry| {
        (trigger.name(c"tgname").text == "keys_of").then(|| trigger.oid(c"tgconstrrelid"))
    };
    system::TRIGGERS.all(&[table], keyed).into_iter().flatten().next().unwrap_or(table)
}

/// A table, the one that it inherits from, and so on.
fn ancestry(table: Oid) -> impl Iterator<Item = Oid> {
    std::iter::successors(Some(table), |&table| system::PARENTS.one(table, |entry| entry.oid(c"inhparent")))
}

/// The relations that the rows of one may come from: itself, what it reads if it is a view, and the tables that
/// those are parts of.
fn sources(relation: Oid) -> Vec<Oid> {
    let mut all = Vec::new();
    let mut pending = vec![relation];
    while let Some(relation) = pending.pop() {
        if all.contains(&relation) {
            continue;
        }
        all.push(relation);
        pending.extend(ancestry(relation));
        let definition = |rule: &system::Entry| (rule.letter(c"ev_type") == b'1').then(|| rule.oid(c"oid"));
        for rule in system::RULES.all(&[relation], definition).into_iter().flatten() {
            let read = |entry: &system::Entry| {
                (entry.oid(c"refclassid") == system::CLASS.class()).then(|| entry.oid(c"refobjid"))
            };
            pending
                .extend(system::DEPENDENCIES.all(&[system::RULE.class(), rule], read).into_iter().flatten());
        }
    }
    all
}

fn describe(oid: Oid) -> Option<Relation> {
    let entry = pg::relation_entry(oid)?;
    if !entry.has_rows {
        Failure::new(ERRCODE_WRONG_OBJECT_TYPE, format!("\"{}\" is not a table or a view", entry.name))
            .hint("Name a table, a partitioned or foreign table, a view or a materialized view.")
            .raise()
    }
    Some(Relation {
        oid,
        sql: entry.sql,
        name: entry.name,
        columns: entry.columns,
        list_key: entry.list_key,
        primary_key: Vec::new(),
        references: Vec::new(),
    })
}

fn quoted<'a>(columns: impl Iterator<Item = &'a Column>) -> String {
    columns.map(|column| format!("\"{}\"", column.name.text)).collect::<Vec<_>>().join(", ")
}
