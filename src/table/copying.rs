//! Gives one table another's storage, indexes and tuning.

use pgrx::pg_sys::Oid;

use super::catalog::indexes::Index;
use super::catalog::relation::Table;
use crate::pg::copy::IndexCopy;
use crate::pg::objects::{access_method_name, schema_name};
use crate::pg::{Literal, Name, Object, Role, Sql, memory, sql, system};

/// A table's access method and storage parameters, those of its TOAST table included.
pub fn storage(table: &Table) -> Sql {
    let options_of =
        |relation: Oid| system::CLASS.one(relation, |entry| entry.options(c"reloptions")).unwrap_or_default();
    let (method, toast) =
        system::CLASS.one(table.oid, |it| (it.oid(c"relam"), it.oid(c"reltoastrelid"))).unwrap_or_default();
    let of_toast = options_of(toast).into_iter().map(|it| sql!("toast.{it}", it = option(&it)));
    let options: Vec<_> = options_of(table.oid).iter().map(option).chain(of_toast).collect();
    sql!(
        "{method} {options}",
        method = access_method_name(method).map(|method| sql!("USING {method}", method)),
        options =
            (!options.is_empty()).then(|| sql!("WITH ({options})", options = Sql::join(&options, ", ")))
    )
}

fn option((name, value): &(String, String)) -> Sql {
    sql!("{name} = {value}", name = Name::new(name), value = Literal::new(value))
}

/// Gives another table the same index, with the statistics targets of its expressions.
pub fn copy_index(index: &Index, table: &Table, adjust: impl FnOnce(&mut IndexCopy)) -> Table {
    let copy = Table::get(memory::in_scratch(|| {
        let mut copy = IndexCopy::new(index.relation.oid, table.oid);
        adjust(&mut copy);
        copy.create()
    }));
    for column in index.relation.columns().iter().filter(|column| column.statistics_target >= 0) {
        sql!(
            "ALTER INDEX {copy} ALTER {column} SET STATISTICS {target}",
            copy,
            column = column.number,
            target = column.statistics_target
        )
        .run();
    }
    copy
}

/// An extended statistics object.
pub struct Statistics {
    pub oid: Oid,
    pub schema: Name,
    pub name: Name,
    pub owner: Role,
    target: i64,
}

impl Statistics {
    /// In the order in which LIKE copies them.
    pub fn all_of(table: &Table) -> Vec<Self> {
        let mut all = system::STATISTICS.all(&[table.oid], |entry| Self {
            oid: entry.oid(c"oid"),
            schema: schema_name(entry.oid(c"stxnamespace")),
            name: entry.name(c"stxname"),
            owner: Role(entry.oid(c"stxowner")),
            target: entry.number(c"stxstattarget"),
        });
        all.sort_by_key(|it| it.oid.to_u32());
        all
    }

    pub fn object(&self) -> Object {
        Object::new(system::STATISTICS, self.oid)
    }

    pub fn remove(&self) {
        sql!("DROP STATISTICS {schema}.{name}", schema = self.schema, name = self.name).run();
    }

    pub fn moved_to(self, schema: &Name) -> Self {
        self.alter(sql!("SET SCHEMA {schema}", schema));
        Self { schema: schema.clone(), ..self }
    }

    pub fn alter(&self, change: Sql) {
        sql!("ALTER STATISTICS {schema}.{name} {change}", schema = self.schema, name = self.name, change)
            .run();
    }
}

/// Gives a table that was made LIKE another what that leaves out: statistics targets, column options, and a
/// replica identity that needs no index.
pub fn copy_tuning(from: &Table, to: &Table) {
    let mut changes = Vec::new();
    for column in from.columns() {
        let (name, target) = (&column.name, column.statistics_target);
        changes.extend((target >= 0).then(|| sql!("ALTER {name} SET STATISTICS {target}", name, target)));
        // The planner reads only the inherited figure of a partitioned table.
        let inherited = column.options.iter().find(|it| it.0 == "n_distinct" && to.is_partitioned());
        let inherited = inherited.map(|it| ("n_distinct_inherited".to_owned(), it.1.clone()));
        let is_echo = |it: &&(String, String)| {
            it.0 == "n_distinct_inherited"
                && !to.is_partitioned()
                && column.options.contains(&("n_distinct".into(), it.1.clone()))
        };
        changes.extend(
            column
                .options
                .iter()
                .filter(|it| !is_echo(it))
                .chain(&inherited)
                .map(|it| sql!("ALTER {name} SET ({it})", name, it = option(it))),
        );
    }
    match system::CLASS.one(from.oid, |entry| entry.letter(c"relreplident")) {
        Some(b'f') => changes.push(sql!("REPLICA IDENTITY FULL")),
        Some(b'n') => changes.push(sql!("REPLICA IDENTITY NOTHING")),
        _ => {}
    }
    if !changes.is_empty() {
        to.alter(Sql::join(changes, ", "));
    }
    for (original, copy) in
        Statistics::all_of(from).iter().zip(Statistics::all_of(to)).filter(|it| it.0.target >= 0)
    {
        copy.alter(sql!("SET STATISTICS {target}", target = original.target));
    }
}
