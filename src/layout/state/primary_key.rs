//! Looks up rows of a table of state by its primary key, for callers that cannot afford a statement.
//!
//! The table's owner may have altered it, so its key and its columns are checked as they are found.

use std::ops::ControlFlow::{Break, Continue};

use pgrx::pg_sys::Oid;

use crate::pg::{Comparison, Field, Found, Indexed, Name, SearchType, Value, Visibility};
use crate::table::Table;

/// The primary key of a table of state, whose leading columns are integers.
#[derive(Clone, Copy)]
pub struct PrimaryKey {
    pub indexed: Indexed,
    /// The type of the columns that are searched.
    key_type: Oid,
}

impl PrimaryKey {
    /// The primary key of a table, if it has one and the names of the key's columns are as expected.
    pub fn of(table: Oid, key_type: Oid, is_expected: impl FnOnce(&[&str]) -> bool) -> Option<Self> {
        let index = Table::find(table)?.indexes().into_iter().find(|index| index.is_primary)?;
        let names = index.key_names();
        let names: Vec<_> = names.iter().map(|name| name.as_ref().map_or("", |name| &name.text)).collect();
        let indexed = Indexed { table, index: index.relation.oid };
        is_expected(&names).then_some(Self { indexed, key_type })
    }

    /// A column of the table, of any type.
    pub fn field(self, name: &str) -> Option<Field> {
        Field::find(self.indexed.table, &Name::new(name))
    }

    /// A column of the table, if it has this type.
    pub fn typed_field(self, name: &str, of: Oid) -> Option<Field> {
        self.field(name).filter(|field| field.of.oid == of)
    }

    /// For each of `keys`, hands the rows whose primary key starts with it to `accept`, until that accepts one.
    /// Returns whether any row was accepted.
    pub fn look_up<const N: usize>(
        self,
        keys: impl IntoIterator<Item = [i64; N]>,
        visibility: Visibility,
        mut accept: impl FnMut([i64; N], &mut Found) -> bool,
    ) -> bool {
        let types = [SearchType::exactly(self.key_type); N];
        self.indexed.search(visibility, &types, Comparison::Equal, |finder| {
            let mut has_accepted = false;
            for key in keys {
                has_accepted |= finder.each(&key.map(Value::Word), |row| {
                    if accept(key, row) { Break(()) } else { Continue(()) }
                });
            }
            has_accepted
        })
    }
}
