//! A relation of any kind, as `pg_class` has it.

use std::fmt;

use pgrx::PgSqlErrorCode::{ERRCODE_T_R_SERIALIZATION_FAILURE, ERRCODE_UNDEFINED_TABLE};
use pgrx::pg_sys::{self, Oid};

use crate::pg::objects::{find_relation, free_name, schema_name, tablespace_name};
use crate::pg::{self, Fragment, Literal, Lock, Name, Object, PLAIN, Role, Sql, sql, system};
use crate::table::problems::problem;

// Values of `pg_class.relkind`.
pub const PLAIN_TABLE: u8 = b'r';
pub const PARTITIONED_TABLE: u8 = b'p';
pub const FOREIGN_TABLE: u8 = b'f';
pub const MATERIALIZED_VIEW: u8 = b'm';
pub const PARTITIONED_INDEX: u8 = b'I';

// Values of `pg_class.relreplident`.
pub const IDENTITY_FULL: u8 = b'f';
pub const IDENTITY_NOTHING: u8 = b'n';

// Values of `pg_class.relpersistence`.
const PERMANENT: u8 = b'p';
const UNLOGGED: u8 = b'u';
const TEMPORARY: u8 = b't';

/// A relation of any kind, which may also be an index or a view.
#[derive(Clone)]
pub struct Table {
    pub oid: Oid,
    pub name: Name,
    pub schema: Oid,
    pub owner: Role,
    /// The kind of relation, such as [`PLAIN_TABLE`].
    pub kind: u8,
    /// Whether the relation is permanent, unlogged or temporary, as `relpersistence` has it.
    pub persistence: u8,
    /// The relation's tablespace, or 0 for the database's own.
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

    /// Reads a relation that must exist.
    pub fn get(oid: Oid) -> Self {
        Self::find(oid).unwrap_or_else(|| {
            let message = format!("relation with OID {} does not exist", oid.to_u32());
            problem(ERRCODE_UNDEFINED_TABLE, message, "It was dropped meanwhile.").raise()
        })
    }

    /// Locks a relation, and then reads it.
    pub fn locked(oid: Oid, lock: Lock) -> Self {
        lock.take(oid);
        Self::get(oid)
    }

    /// Makes a table in this one's schema, under a free name with this stem and ending. `create` gets the qualified
    /// name, and returns the command.
    pub fn make_beside(&self, stem: &Name, ending: &str, create: impl FnOnce(Sql) -> Sql) -> Self {
        self.make_named(&free_name(self.schema, stem, ending), create)
    }

    /// Makes a table in this one's schema. `create` gets the qualified name, and returns the command.
    pub fn make_named(&self, name: &Name, create: impl FnOnce(Sql) -> Sql) -> Self {
        create(sql!("{schema}.{name}", schema = schema_name(self.schema), name)).run();
        Self::get(find_relation(self.schema, name).unwrap_or(Oid::INVALID))
    }

    pub fn object(&self) -> Object {
        Object::new(system::CLASS, self.oid)
    }

    pub fn is_plain(&self) -> bool {
        self.kind == PLAIN_TABLE
    }

    pub fn is_partitioned(&self) -> bool {
        self.kind == PARTITIONED_TABLE
    }

    pub fn is_foreign(&self) -> bool {
        self.kind == FOREIGN_TABLE
    }

    pub fn is_permanent(&self) -> bool {
        self.persistence == PERMANENT
    }

    pub fn is_unlogged(&self) -> bool {
        self.persistence == UNLOGGED
    }

    pub fn is_temporary(&self) -> bool {
        self.persistence == TEMPORARY
    }

    pub fn is_heap(&self) -> bool {
        system::CLASS.one(self.oid, |entry| entry.oid(c"relam")) == Some(pg_sys::HEAP_TABLE_AM_OID)
    }

    /// How many columns the table has, counting those that were dropped.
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
        let kind = if self.is_foreign() { sql!("FOREIGN TABLE") } else { sql!("TABLE") };
        sql!("DROP {kind} {table}", kind, table = self).run();
    }

    /// The names of the publications that include the table.
    pub fn publications(&self) -> Vec<String> {
        let query = sql!(
            "SELECT pubname FROM @pg_publication_tables WHERE schemaname @= {schema} AND tablename @= {name}",
            schema = Literal::name(&schema_name(self.schema)),
            name = Literal::name(&self.name)
        );
        query.rows(|row| row.text(0).unwrap_or_default())
    }
}

impl Fragment for Table {
    fn write(&self, to: &mut Sql) {
        sql!("{schema}.{name}", schema = schema_name(self.schema), name = self.name).write(to);
    }
}

impl fmt::Display for Table {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&pg::relation_name(self.oid))
    }
}

/// The partitions of a table or an index, or the tables that inherit from a table.
pub fn children(relation: Oid) -> Vec<Oid> {
    system::CHILDREN.all(&[relation], |entry| entry.oid(c"inhrelid"))
}

/// The relation that this one is a partition of, or inherits from.
pub fn parent_of(relation: Oid) -> Option<Oid> {
    system::PARENTS.one(relation, |entry| entry.oid(c"inhparent"))
}

/// What a function of the server prints as SQL, such as `pg_get_indexdef`.
pub fn printed(call: Sql) -> Sql {
    let query = sql!("SELECT {call}::@text", call);
    let rows = pg::with_settings(PLAIN, || query.rows(|row| row.get(0).map(|text| text.bytes().to_vec())));
    // Such a function returns NULL for an object that it does not find.
    let Some(text) = rows.into_iter().flatten().next() else {
        let message = "could not serialize access due to a concurrent change of a table's definition";
        problem(ERRCODE_T_R_SERIALIZATION_FAILURE, message, "Retry the transaction.").raise()
    };
    Sql::quoted(text)
}
