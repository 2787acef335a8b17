//! A relation's name and columns.

use std::ffi::CStr;

use pgrx::PgTupleDesc;
use pgrx::pg_sys::{self, Oid};

use super::{Type, text};

/// An identifier from the catalog.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Name {
    /// For messages and for matching.
    pub text: String,
    /// For queries: quoted, in the database's encoding.
    pub sql: Vec<u8>,
}

impl Name {
    fn new(bytes: &[u8]) -> Self {
        let escaped = bytes.split(|&byte| byte == b'"').collect::<Vec<_>>().join(&b"\"\""[..]);
        Self { text: text::from_server(bytes), sql: [b"\"", &escaped[..], b"\""].concat() }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Column {
    pub name: Name,
    pub number: i64,
    pub of: Type,
}

pub struct RelationEntry {
    pub name: String,
    /// Schema-qualified and quoted.
    pub sql: Vec<u8>,
    /// It is a table of any kind, or a view of any kind.
    pub has_rows: bool,
    pub columns: Vec<Column>,
}

/// Describes a relation, and keeps it from changing until the transaction ends, as reading it would.
pub fn relation_entry(oid: Oid) -> Option<RelationEntry> {
    // SAFETY: the relation is open while it is read. After an error the abort closes it.
    unsafe {
        let name = |data: &pg_sys::NameData| Name::new(CStr::from_ptr(data.data.as_ptr()).to_bytes());
        let relation = pg_sys::try_relation_open(oid, pg_sys::AccessShareLock as i32).as_mut()?;
        let class = &*relation.rd_rel;
        let attributes = PgTupleDesc::from_pg_unchecked(pg_sys::CreateTupleDescCopy(relation.rd_att));
        let columns = attributes.iter().filter(|column| !column.attisdropped).map(|column| Column {
            name: name(&column.attname),
            number: column.attnum.into(),
            of: Type::new(column.atttypid, column.attcollation),
        });
        let schema = Name::new(&text::take(pg_sys::get_namespace_name(class.relnamespace)));
        let entry = RelationEntry {
            name: name(&class.relname).text,
            sql: [schema.sql, name(&class.relname).sql].join(&b'.'),
            has_rows: b"rpfvm".contains(&(class.relkind as u8)),
            columns: columns.collect(),
        };
        pg_sys::relation_close(relation, pg_sys::NoLock as i32);
        Some(entry)
    }
}
