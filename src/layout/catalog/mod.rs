//! Tables and their parts, as the system catalogs have them now.

mod indexes;
mod parts;
mod snapshots;

pub use crate::pg::PLAIN;
pub use indexes::Index;
pub use parts::{Attribute, Constraint, TriggerEntry};

use pgrx::PgSqlErrorCode::{ERRCODE_T_R_SERIALIZATION_FAILURE, ERRCODE_UNDEFINED_TABLE};
use pgrx::pg_sys::Oid;

use super::problem;
use super::state::bins::Place;
use crate::pg::objects::{find_relation, free_name, schema_name, tablespace_name};
use crate::pg::system::{self, Bound};
use crate::pg::{self, Fragment, Lock, Name, Object, Role, Sql, sql};

/// A relation of any kind.
#[derive(Clone)]
pub struct Table {
    pub oid: Oid,
    pub name: Name,
    pub schema: Oid,
    pub owner: Role,
    pub kind: u8,
    pub persistence: u8,
    /// 0 for the database's own.
    pub tablespace: Oid,
    pub is_partition: bool,
    pub has_row_security: bool,
    pub forces_row_security: bool,
}

#[derive(Clone)]
pub struct Partition {
    pub table: Table,
    pub bound: Bound,
    pub remote: Option<Remote>,
}

/// A table on a shard.
#[derive(Clone, PartialEq, Eq)]
pub struct Remote {
    pub server: Name,
    pub schema: Name,
    pub table: Name,
}

impl Table {
    pub fn find(oid: Oid) -> Option<Self> {
        system::CLASS.one(oid, Self::read)
    }

    fn read(entry: &system::Entry) -> Self {
        Self {
            oid: entry.oid(c"oid"),
            name: entry.name(c"relname"),
            schema: entry.oid(c"relnamespace"),
            owner: Role(entry.oid(c"relowner")),
            kind: entry.letter(c"relkind"),
            persistence: entry.letter(c"relpersistence"),
            tablespace: entry.oid(c"reltablespace"),
            is_partition: entry.flag(c"relispartition"),
            has_row_security: entry.flag(c"relrowsecurity"),
            forces_row_security: entry.flag(c"relforcerowsecurity"),
        }
    }

    pub fn get(oid: Oid) -> Self {
        let gone = || format!("relation with OID {} does not exist", oid.to_u32());
        Self::find(oid)
            .unwrap_or_else(|| problem(ERRCODE_UNDEFINED_TABLE, gone(), "It was dropped meanwhile.").raise())
    }

    pub fn locked(oid: Oid, lock: Lock) -> Self {
        lock.take(oid);
        Self::get(oid)
    }

    /// Makes a table in this one's schema, named like it with an ending. `create` gets the name in full.
    pub fn make_beside(&self, stem: &Name, ending: &str, create: impl FnOnce(Sql) -> Sql) -> Self {
        self.make_named(&free_name(self.schema, stem, ending), create)
    }

    pub fn make_named(&self, name: &Name, create: impl FnOnce(Sql) -> Sql) -> Self {
        create(sql!("{schema}.{name}", schema = schema_name(self.schema), name)).run();
        Self::get(find_relation(self.schema, name).unwrap_or(Oid::INVALID))
    }

    pub fn object(&self) -> Object {
        Object::new(system::CLASS, self.oid)
    }

    pub fn is_partitioned(&self) -> bool {
        self.kind == b'p'
    }

    pub fn is_foreign(&self) -> bool {
        self.kind == b'f'
    }

    pub fn is_heap(&self) -> bool {
        system::CLASS.one(self.oid, |entry| entry.oid(c"relam")) == Some(pgrx::pg_sys::HEAP_TABLE_AM_OID)
    }

    /// How many columns it has, with those that were dropped.
    pub fn width(&self) -> i64 {
        system::CLASS.one(self.oid, |entry| entry.number(c"relnatts")).unwrap_or(0)
    }

    pub fn tablespace_name(&self) -> Name {
        tablespace_name(self.tablespace)
    }

    pub fn alter(&self, change: Sql) {
        sql!("ALTER TABLE {table} {change}", table = self, change).run();
    }

    pub fn remove(&self) {
        sql!(
            "DROP {foreign}TABLE {table}",
            foreign = self.is_foreign().then(|| sql!("FOREIGN ")),
            table = self
        )
        .run();
    }

    /// In the order in which they were made.
    pub fn partitions(&self) -> Vec<Partition> {
        let mut all = children(self.oid);
        all.sort_by_key(|oid| oid.to_u32());
        all.into_iter().filter_map(Partition::find).collect()
    }

    /// The partition that takes the rows of a bin.
    pub fn partition_of(&self, bin: Option<i32>) -> Option<Partition> {
        let takers = self.partitions().into_iter().filter(|it| it.names(bin) || it.bound.is_default);
        takers.min_by_key(|it| it.bound.is_default)
    }

    /// The names of the publications that include it.
    pub fn publications(&self) -> Vec<String> {
        let query = sql!(
            "SELECT pubname FROM @pg_publication_tables WHERE schemaname @= {schema} AND tablename @= {name}",
            schema = pg::Literal::name(&schema_name(self.schema)),
            name = pg::Literal::name(&self.name)
        );
        query.rows(|row| row.text(0).unwrap_or_default())
    }
}

pub fn children(relation: Oid) -> Vec<Oid> {
    system::CHILDREN.all(&[relation], |entry| entry.oid(c"inhrelid"))
}

pub fn parent_of(relation: Oid) -> Option<Oid> {
    system::PARENTS.one(relation, |entry| entry.oid(c"inhparent"))
}

/// What a function of the server prints as SQL, such as `pg_get_indexdef`.
pub fn printed(call: Sql) -> Sql {
    let query = sql!("SELECT {call}::@text", call);
    let text = pg::with_settings(PLAIN, || query.rows(|row| row.get(0).map(|text| text.bytes().to_vec())));
    Sql::quoted(text.into_iter().flatten().next().unwrap_or_else(|| {
        let message = "could not serialize access due to a concurrent change of a table's definition";
        problem(ERRCODE_T_R_SERIALIZATION_FAILURE, message, "Retry the transaction.").raise()
    }))
}

impl Partition {
    pub fn find(oid: Oid) -> Option<Self> {
        let (table, bound) = system::CLASS.one(oid, |entry| (Table::read(entry), entry.bound()))?;
        let remote = |entry: &system::Entry| {
            let options = entry.options(c"ftoptions");
            let option = |wanted| options.iter().find(|it| it.0 == wanted).map(|it| Name::new(&it.1));
            Some(Remote {
                server: system::SERVER.one(entry.oid(c"ftserver"), |server| server.name(c"srvname"))?,
                schema: option("schema_name").unwrap_or_else(|| schema_name(table.schema)),
                table: option("table_name").unwrap_or_else(|| table.name.clone()),
            })
        };
        let remote = if table.is_foreign() { system::FOREIGN_TABLE.one(oid, remote).flatten() } else { None };
        table.is_partition.then_some(Self { table, bound, remote })
    }

    pub fn names(&self, bin: Option<i32>) -> bool {
        self.bound.values.contains(&bin.map(i64::from))
    }

    pub fn bins(&self) -> impl Iterator<Item = i32> {
        self.bound.values.iter().flatten().filter_map(|&bin| bin.try_into().ok())
    }

    pub fn place(&self) -> Place {
        let server = self.remote.as_ref().map(|remote| Place::Server(remote.server.clone()));
        server.unwrap_or_else(|| Place::Tablespace(self.table.tablespace_name()))
    }

    /// As ATTACH PARTITION takes it.
    pub fn bound(&self) -> Sql {
        let value = |value: &Option<i64>| value.map_or(sql!("NULL"), |value| sql!("{value}", value));
        let values = Sql::join(self.bound.values.iter().map(value), ", ");
        if self.bound.is_default { sql!("DEFAULT") } else { sql!("FOR VALUES IN ({values})", values) }
    }
}

impl Fragment for Table {
    fn write(&self, to: &mut Sql) {
        sql!("{schema}.{name}", schema = schema_name(self.schema), name = self.name).write(to);
    }
}

impl Fragment for Remote {
    fn write(&self, to: &mut Sql) {
        sql!("{schema}.{table}", schema = self.schema, table = self.table).write(to);
    }
}

impl std::fmt::Display for Table {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str(&pg::relation_name(self.oid))
    }
}
