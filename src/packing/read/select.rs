//! The select lists that tables are read with.

use std::collections::BTreeSet;

use pgrx::pg_sys;

use crate::packing::resolve::{Source, Weigh};
use crate::pg::{Column, Kind, Name, Parameter, Sql, Type, sql};

/// What a tuple's header adds to its columns.
const ROW_OVERHEAD: usize = 24;

/// An expression, and its type.
#[derive(Clone)]
pub struct Field {
    pub sql: Sql,
    pub of: Type,
}

impl Field {
    pub fn new(sql: Sql, of: pg_sys::Oid) -> Self {
        Self { sql, of: Type::of(of) }
    }

    pub fn column(column: &Column) -> Self {
        Self { sql: sql!("{name}", name = column.name), of: column.of }
    }

    /// A column as keys of this type.
    pub fn key(column: &Column, of: Type) -> Self {
        // Integers of every width are read as the same words.
        let are_integers = column.of.kind == Kind::Integer && of.kind == Kind::Integer;
        if column.of.oid == of.oid || are_integers {
            return Self::column(column);
        }
        Self { sql: sql!("{name}::{of}", name = column.name, of), of }
    }

    /// The weight of a row, or `None` if every leaf weighs 1.
    pub fn weight(weigh: &Weigh) -> Option<Self> {
        match weigh {
            Weigh::Equally => None,
            Weigh::Column(column) => Some(Self::column(column)),
            // `pg_column_size` reads a TOAST pointer's stored size without fetching the value.
            Weigh::Size(columns) => {
                let size =
                    |column: &Column| sql!(" @+ COALESCE(@pg_column_size({name}), 0)", name = column.name);
                let sizes = Sql::join(columns.iter().map(size), "");
                let total = sql!("({header}::@int8{sizes})", header = ROW_OVERHEAD, sizes);
                Some(Self::new(total, pg_sys::INT8OID))
            }
        }
    }
}

/// An expression for the weight of a row of this source.
pub fn weight_of(source: &Source) -> Sql {
    Field::weight(&source.weigh).map_or(sql!("1"), |weight| weight.sql)
}

/// A condition that a row is in one of some bins, of which NULL may be one. It prunes partitions.
pub fn in_bins(column: &Name, bins: impl IntoIterator<Item = Option<i32>>) -> Sql {
    let bins = BTreeSet::from_iter(bins);
    let null = bins.contains(&None).then(|| sql!(" OR {column} IS NULL", column));
    sql!(
        "({column} @= ANY ({bins}){null})",
        column,
        bins = Parameter::words(pg_sys::INT4OID, bins.iter().flatten().copied()),
        null
    )
}

/// A select list that is being built, with the type of each field.
#[derive(Default)]
pub struct Select {
    fields: Vec<Sql>,
    pub types: Vec<Type>,
}

impl Select {
    /// Adds a field, and returns its position.
    pub fn add(&mut self, field: Field) -> usize {
        self.fields.push(field.sql);
        self.types.push(field.of);
        self.types.len() - 1
    }

    /// The query that reads the fields from a table.
    pub fn from(&self, table: &Sql) -> Sql {
        sql!("SELECT {fields} FROM {table}", fields = Sql::join(&self.fields, ", "), table)
    }
}
