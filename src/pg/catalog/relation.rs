//! A relation's name and columns.

use std::ffi::CStr;

use pgrx::PgTupleDesc;
use pgrx::pg_sys::{self, Oid};

use super::{objects, system};
use crate::pg::runtime::text;
use crate::pg::sql::builder::{Sql, sql};
use crate::pg::values::name::{Name, name_at};
use crate::pg::values::types::{Type, Value};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Column {
    pub name: Name,
    pub number: i64,
    pub of: Type,
    pub not_null: bool,
}

pub struct RelationEntry {
    pub name: String,
    /// With its schema.
    pub sql: Sql,
    /// It is a table of any kind, or a view of any kind.
    pub has_rows: bool,
    pub columns: Vec<Column>,
    /// The column that it is partitioned by list on, if it is.
    pub list_key: Option<i64>,
}

/// Describes a relation, and keeps it from changing until the transaction ends, as reading it would.
pub fn relation_entry(oid: Oid) -> Option<RelationEntry> {
    // SAFETY: the relation is open while it is read. After an error the abort closes it.
    unsafe {
        let name = |data: &pg_sys::NameData| Name::from_server(CStr::from_ptr(data.data.as_ptr()).to_bytes());
        let relation = pg_sys::try_relation_open(oid, pg_sys::AccessShareLock as i32).as_mut()?;
        let class = &*relation.rd_rel;
        let attributes = PgTupleDesc::from_pg_unchecked(pg_sys::CreateTupleDescCopy(relation.rd_att));
        let columns = attributes.iter().filter(|column| !column.attisdropped).map(|column| Column {
            name: name(&column.attname),
            number: column.attnum.into(),
            of: Type::new(column.atttypid, column.attcollation),
            not_null: column.attnotnull,
        });
        let schema = Name::from_server(&text::take(pg_sys::get_namespace_name(class.relnamespace)));
        let entry = RelationEntry {
            name: name(&class.relname).text,
            sql: sql!("{schema}.{name}", schema, name = name(&class.relname)),
            has_rows: b"rpfvm".contains(&(class.relkind as u8)),
            columns: columns.collect(),
            list_key: list_key(oid),
        };
        pg_sys::relation_close(relation, pg_sys::NoLock as i32);
        Some(entry)
    }
}

/// The relation and the column that a column of a view shows under the same name, through any other views. For any
/// other column, itself.
pub fn column_origin(relation: Oid, column: i64) -> (Oid, i64) {
    let mut origin = (relation, column);
    let mut seen = Vec::new();
    while objects::kind_of(origin.0) == b'v' && !seen.contains(&origin) {
        seen.push(origin);
        let (view, column) = origin;
        // SAFETY: the view is open while its query is read, which has an entry for each column.
        unsafe {
            let relation = pg_sys::relation_open(view, pg_sys::AccessShareLock as i32);
            let outputs = (*pg_sys::get_view_query(relation)).targetList;
            let output = &*pg_sys::list_nth(outputs, column as i32 - 1).cast::<pg_sys::TargetEntry>();
            let name_in = |relation, column| name_at(pg_sys::get_attname(relation, column, true));
            if output.resorigcol > 0
                && name_in(output.resorigtbl, output.resorigcol) == name_in(view, column as i16)
            {
                origin = (output.resorigtbl, output.resorigcol.into());
            }
            pg_sys::relation_close(relation, pg_sys::NoLock as i32);
        }
    }
    origin
}

/// The column that a relation is partitioned by list on, if it is.
pub fn list_key(relation: Oid) -> Option<i64> {
    let key =
        |entry: &system::Entry| (entry.letter(c"partstrat") == b'l').then(|| entry.numbers(c"partattrs")[0]);
    system::PARTITIONED_TABLE.one(relation, key).flatten()
}

/// A relation's name as `regclass` prints it.
pub fn relation_name(oid: Oid) -> String {
    Type::of(pg_sys::REGCLASSOID).show(Value::Word(oid.to_u32().into()))
}
