//! Gives one table another's storage, indexes and tuning.

use pgrx::pg_sys::Oid;

use super::catalog::columns::Attribute;
use super::catalog::indexes::Index;
use super::catalog::relation::{IDENTITY_FULL, IDENTITY_NOTHING, Table};
use crate::pg::copy::IndexCopy;
use crate::pg::objects::{access_method_name, has_statistics, schema_name};
use crate::pg::system::{self, StoredOption};
use crate::pg::{Literal, Name, Object, Role, Sql, memory, sql};

/// The clauses of CREATE TABLE for a table's access method and storage parameters, with those of its TOAST table.
pub fn storage(table: &Table) -> Sql {
    let (method, toast) = system::CLASS
        .one(table.oid, |entry| (entry.oid(c"relam"), entry.oid(c"reltoastrelid")))
        .unwrap_or_default();

    let mut parameters = storage_parameters(table.oid);
    for parameter in storage_parameters(toast) {
        parameters.push(sql!("toast.{parameter}", parameter));
    }

    let using = access_method_name(method).map(|method| sql!("USING {method}", method));
    let with = (!parameters.is_empty()).then(|| sql!("WITH ({list})", list = Sql::join(&parameters, ", ")));
    sql!("{using} {with}", using, with)
}

fn storage_parameters(relation: Oid) -> Vec<Sql> {
    let options = system::CLASS.one(relation, |entry| entry.options(c"reloptions")).unwrap_or_default();
    options.iter().map(|option| assignment(&option.name, &option.value)).collect()
}

fn assignment(option: &str, value: &str) -> Sql {
    sql!("{option} = {value}", option = Name::new(option), value = Literal::new(value))
}

/// Gives another table the same index, with the statistics targets of its expressions. Returns the new index.
pub fn copy_index(index: &Index, table: &Table, adjust: impl FnOnce(&mut IndexCopy)) -> Table {
    let copy = Table::get(memory::in_scratch(|| {
        let mut copy = IndexCopy::new(index.relation.oid, table.oid);
        adjust(&mut copy);
        copy.create()
    }));
    for column in index.relation.columns().iter().filter(|column| column.has_statistics_target()) {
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

/// Gives a table that was made LIKE another what LIKE leaves out: statistics targets, column options, and a
/// replica identity that needs no index.
pub fn copy_tuning(from: &Table, to: &Table) {
    let mut changes: Vec<_> = from.columns().iter().flat_map(|column| column_tuning(column, to)).collect();
    match system::CLASS.one(from.oid, |entry| entry.letter(c"relreplident")) {
        Some(IDENTITY_FULL) => changes.push(sql!("REPLICA IDENTITY FULL")),
        Some(IDENTITY_NOTHING) => changes.push(sql!("REPLICA IDENTITY NOTHING")),
        _ => {}
    }
    if !changes.is_empty() {
        to.alter(Sql::join(changes, ", "));
    }

    for (original, copy) in Statistics::all_of(from).iter().zip(Statistics::all_of(to)) {
        if original.target >= 0 {
            copy.alter(sql!("SET STATISTICS {target}", target = original.target));
        }
    }
}

/// The subcommands of ALTER TABLE that give the like-named column of `to` this one's statistics target and options.
///
/// The planner reads only `n_distinct_inherited` of a partitioned table. So such a table gets `n_distinct` under
/// both names, and any other table gets no `n_distinct_inherited` that merely repeats it.
fn column_tuning(column: &Attribute, to: &Table) -> Vec<Sql> {
    let name = &column.name;
    let set = |option, value| sql!("ALTER {name} SET ({setting})", name, setting = assignment(option, value));
    let n_distinct =
        column.options.iter().find(|option| option.name == "n_distinct").map(|option| &option.value);

    let mut changes = Vec::new();
    if column.has_statistics_target() {
        changes.push(sql!("ALTER {name} SET STATISTICS {target}", name, target = column.statistics_target));
    }
    for StoredOption { name: option, value } in &column.options {
        let repeats_n_distinct = option == "n_distinct_inherited" && n_distinct == Some(value);
        if to.is_partitioned() || !repeats_n_distinct {
            changes.push(set(option, value));
        }
    }
    if to.is_partitioned()
        && let Some(value) = n_distinct
    {
        changes.push(set("n_distinct_inherited", value));
    }
    changes
}

/// An extended statistics object.
pub struct Statistics {
    pub oid: Oid,
    pub schema: Name,
    pub name: Name,
    pub owner: Role,
    /// The statistics target, which is negative for the default.
    target: i64,
}

impl Statistics {
    /// The statistics objects of a table, in the order in which LIKE copies them.
    pub fn all_of(table: &Table) -> Vec<Self> {
        let mut all = system::STATISTICS.all(&[table.oid], |entry| Self {
            oid: entry.oid(c"oid"),
            schema: schema_name(entry.oid(c"stxnamespace")),
            name: entry.name(c"stxname"),
            owner: Role(entry.oid(c"stxowner")),
            target: entry.number(c"stxstattarget"),
        });
        all.sort_by_key(|statistics| statistics.oid.to_u32());
        all
    }

    pub fn object(&self) -> Object {
        Object::new(system::STATISTICS, self.oid)
    }

    pub fn remove(&self) {
        sql!("DROP STATISTICS {schema}.{name}", schema = self.schema, name = self.name).run();
    }

    /// Frees the object's name for a replacement, by giving it an ending, and its OID too if that name is taken.
    pub fn give_up_name(&self, ending: &str) {
        let mut name = self.name.ending_in(ending);
        if has_statistics(&self.schema, &name) {
            name = self.name.ending_in(&format!("{ending}_{}", self.oid.to_u32()));
        }
        self.alter(sql!("RENAME TO {name}", name));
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
