//! A relation's name and columns.

use std::ffi::CStr;

use pgrx::PgTupleDesc;
use pgrx::pg_sys::{self, Oid};

use super::{objects, system};
use crate::pg::runtime::text;
use crate::pg::sql::builder::{Sql, sql};
use crate::pg::values::name::{Name, name_at};
use crate::pg::values::types::{Type, Value};

/// A column of a relation.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Column {
    pub name: Name,
    pub number: i64,
    pub of: Type,
    pub not_null: bool,
}

/// What the catalogs say of a relation.
pub struct RelationEntry {
    pub name: String,
    /// The name with its schema, for a statement.
    pub sql: Sql,
    /// Whether the relation is a table of any kind, or a view of any kind.
    pub has_rows: bool,
    pub columns: Vec<Column>,
    /// The number of the column on which the relation is partitioned by list, if it is.
    pub list_key: Option<i64>,
}

/// Describes a relation, and keeps it from changing until the transaction ends, as reading it would.
pub fn relation_entry(oid: Oid) -> Option<RelationEntry> {
    // SAFETY: the relation is open while it is read. After an error the abort closes it.
    unsafe {
        let relation = pg_sys::try_relation_open(oid, pg_sys::AccessShareLock as i32).as_mut()?;
        let class = &*relation.rd_rel;
        let attributes = PgTupleDesc::from_pg_unchecked(pg_sys::CreateTupleDescCopy(relation.rd_att));
        let schema = Name::from_server(&text::take(pg_sys::get_namespace_name(class.relnamespace)));
        let name = name_in(&class.relname);
        let entry = RelationEntry {
            sql: sql!("{schema}.{name}", schema, name),
            name: name.text,
            has_rows: b"rpfvm".contains(&(class.relkind as u8)),
            columns: live_columns(&attributes),
            list_key: list_key(oid),
        };
        pg_sys::relation_close(relation, pg_sys::NoLock as i32);
        Some(entry)
    }
}

fn live_columns(attributes: &PgTupleDesc) -> Vec<Column> {
    let live = attributes.iter().filter(|column| !column.attisdropped);
    live.map(|column| Column {
        name: name_in(&column.attname),
        number: column.attnum.into(),
        of: Type::new(column.atttypid, column.attcollation),
        not_null: column.attnotnull,
    })
    .collect()
}

fn name_in(data: &pg_sys::NameData) -> Name {
    // SAFETY: a name in a catalog ends with a NUL.
    Name::from_server(unsafe { CStr::from_ptr(data.data.as_ptr()) }.to_bytes())
}

/// A column of a relation.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ColumnId {
    pub relation: Oid,
    pub number: i64,
}

/// The relation and the column that a column of a view shows under the same name, through any other views. Any other
/// column is its own origin.
pub fn column_origin(relation: Oid, column: i64) -> ColumnId {
    let mut origin = ColumnId { relation, number: column };
    let mut seen = Vec::new();
    while objects::kind_of(origin.relation) == b'v' && !seen.contains(&origin) {
        seen.push(origin);
        if let Some(shown) = column_shown_by(origin) {
            origin = shown;
        }
    }
    origin
}

/// The column that a column of a view shows directly, if it shows one under the same name.
fn column_shown_by(column: ColumnId) -> Option<ColumnId> {
    // SAFETY: the view is open while its query is read, which has an entry for each column.
    unsafe {
        let view = pg_sys::relation_open(column.relation, pg_sys::AccessShareLock as i32);
        let outputs = (*pg_sys::get_view_query(view)).targetList;
        let output = &*pg_sys::list_nth(outputs, column.number as i32 - 1).cast::<pg_sys::TargetEntry>();
        let shown = ColumnId { relation: output.resorigtbl, number: output.resorigcol.into() };
        let has_same_name = shown.number > 0 && column_name(shown) == column_name(column);
        pg_sys::relation_close(view, pg_sys::NoLock as i32);
        if has_same_name { Some(shown) } else { None }
    }
}

fn column_name(column: ColumnId) -> Option<Name> {
    // SAFETY: this is a catalog lookup, which returns a C string, or null.
    unsafe { name_at(pg_sys::get_attname(column.relation, column.number as i16, true)) }
}

/// The number of the column on which a relation is partitioned by list, if it is.
pub fn list_key(relation: Oid) -> Option<i64> {
    let key = |entry: &system::Entry| {
        let is_by_list = entry.letter(c"partstrat") == b'l';
        if is_by_list { Some(entry.numbers(c"partattrs")[0]) } else { None }
    };
    system::PARTITIONED_TABLE.one(relation, key).flatten()
}

/// A relation's name as `regclass` prints it.
pub fn relation_name(oid: Oid) -> String {
    Type::of(pg_sys::REGCLASSOID).show(Value::Word(oid.to_u32().into()))
}
