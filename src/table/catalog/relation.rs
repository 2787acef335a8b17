//! A relation of any kind.

use pgrx::PgSqlErrorCode::{ERRCODE_T_R_SERIALIZATION_FAILURE, ERRCODE_UNDEFINED_TABLE};
use pgrx::pg_sys::Oid;

use crate::pg::objects::{find_relation, free_name, schema_name, tablespace_name};
use crate::pg::{self, Fragment, Lock, Name, Object, PLAIN, Role, Sql, sql, system};
use crate::table::problems::problem;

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

impl Table {
    pub fn find(oid: Oid) -> Option<Self> {
        system::CLASS.one(oid, Self::read)
    }

    pub(super) fn read(entry: &system::Entry) -> Self {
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

impl Fragment for Table {
    fn write(&self, to: &mut Sql) {
        sql!("{schema}.{name}", schema = schema_name(self.schema), name = self.name).write(to);
    }
}

impl std::fmt::Display for Table {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str(&pg::relation_name(self.oid))
    }
}
