//! The columns of a table.

use pgrx::pg_sys::Oid;

use super::relation::Table;
use crate::pg::system::{self, Entry, StoredOption};
use crate::pg::{self, Kind, Name, NewColumn, Parameter, Sql, Type, Value, sql};

/// The value of `pg_attribute.attgenerated` for a virtual generated column.
const VIRTUAL: u8 = b'v';

/// A column, as `pg_attribute` has it.
#[derive(Clone)]
pub struct Attribute {
    pub name: Name,
    pub number: i64,
    /// The column's type, or the base type of its domain.
    pub of: Type,
    /// The type that the column was declared with, which may be a domain.
    pub declared: Oid,
    modifier: i32,
    collation: Oid,
    /// Whether the column is NOT NULL.
    pub is_required: bool,
    pub has_default: bool,
    pub is_generated: bool,
    pub is_virtual: bool,
    pub is_identity: bool,
    /// The statistics target, which is negative for the default.
    pub statistics_target: i64,
    /// The options that a user can set. Some builds of the server keep others in `attoptions`.
    pub options: Vec<StoredOption>,
}

impl Attribute {
    fn read(entry: &Entry) -> Self {
        let mut options = entry.options(c"attoptions");
        options.retain(|option| option.name.starts_with("n_distinct"));
        Self {
            name: entry.name(c"attname"),
            number: entry.number(c"attnum"),
            of: Type::new(entry.oid(c"atttypid"), entry.oid(c"attcollation")),
            declared: entry.oid(c"atttypid"),
            modifier: entry.number(c"atttypmod") as i32,
            collation: entry.oid(c"attcollation"),
            is_required: entry.flag(c"attnotnull"),
            has_default: entry.flag(c"atthasdef"),
            is_generated: entry.letter(c"attgenerated") != 0,
            is_virtual: entry.letter(c"attgenerated") == VIRTUAL,
            is_identity: entry.letter(c"attidentity") != 0,
            statistics_target: entry.number(c"attstattarget"),
            options,
        }
    }

    /// Whether the column can hold the numbers of bins.
    pub fn holds_bins(&self) -> bool {
        self.of.kind == Kind::Integer && !self.is_generated && !self.is_identity
    }

    pub fn has_statistics_target(&self) -> bool {
        self.statistics_target >= 0
    }

    /// A column of the same name, type and collation, for another table.
    pub fn copy(&self) -> NewColumn {
        NewColumn {
            name: self.name.clone(),
            of: self.declared,
            modifier: self.modifier,
            collation: self.collation,
        }
    }

    pub fn is_domain(&self) -> bool {
        self.declared != self.of.oid
    }

    /// The column as its type's operators take it, which for an enum is without its domain. `row` is a prefix such
    /// as `NEW.`.
    pub fn operand(&self, row: Option<Sql>) -> Sql {
        let cast = self.is_domain().then(|| sql!("::{of}", of = self.of));
        sql!("{row}{name}{cast}", row, name = self.name, cast)
    }

    /// A condition that the column has one of these values. Integers may come from a wider column.
    pub fn is_any<'a>(&self, values: impl Iterator<Item = Value<'a>>) -> Sql {
        let values = values.filter(|value| self.of.kind != Kind::Integer || self.of.holds(value.word()));
        let values = Parameter::array(self.of, values).expect("the keys of a layout have arrays");
        sql!(
            "{column} {equals} ANY ({values})",
            column = self.operand(None),
            equals = self.of.equals(),
            values
        )
    }
}

impl Table {
    /// The table's columns in order, without system columns and dropped ones.
    pub fn columns(&self) -> Vec<Attribute> {
        self.columns_where(|_| true)
    }

    pub fn column(&self, name: &str) -> Option<Attribute> {
        self.columns_where(|entry| entry.name(c"attname").text == name).pop()
    }

    /// The column that the table is partitioned on, if it is partitioned by list.
    pub fn list_key(&self) -> Option<Attribute> {
        let number = pg::list_key(self.oid)?;
        self.columns_where(|entry| entry.number(c"attnum") == number).pop()
    }

    fn columns_where(&self, is_wanted: impl Fn(&Entry) -> bool) -> Vec<Attribute> {
        let columns = system::ATTRIBUTES.all(&[self.oid], |entry| {
            let is_kept = entry.number(c"attnum") > 0 && is_wanted(entry) && !entry.flag(c"attisdropped");
            is_kept.then(|| Attribute::read(entry))
        });
        columns.into_iter().flatten().collect()
    }
}
