//! Parse trees as the catalogs store them, and the same trees for another table.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Node, Oid};

use super::node_text::{mentions, with_successor};
use super::system::{self, Entry};
use crate::pg::values::nodes::{items, string};

/// An expression over the columns of one table, as a catalog stores it.
#[derive(Clone, PartialEq, Eq)]
pub struct Expression {
    pub(in crate::pg) stored: Vec<u8>,
    pub(in crate::pg) table: Oid,
}

/// The table that an expression is adapted to.
#[derive(Clone, Copy)]
pub enum Target {
    /// A partition of the expression's table. A whole row is converted back to that table's row type.
    Partition(Oid),
    /// The successor of the expression's table, which takes its place in subqueries too.
    Successor(Oid),
}

impl Target {
    pub(in crate::pg) fn table(self) -> Oid {
        match self {
            Self::Partition(table) | Self::Successor(table) => table,
        }
    }
}

impl Expression {
    /// This expression over the columns of the same names in `target`, which stands for each of the first `entries`
    /// entries of the range table.
    pub(in crate::pg) fn adapted(&self, target: Target, entries: i32) -> *mut Node {
        let mut node = match target {
            Target::Partition(_) => parse(&self.stored),
            Target::Successor(successor) => parse(&with_successor(&self.stored, self.table, successor)),
        };
        let map = column_map(self.table, target.table());
        let row_type = match target {
            // SAFETY: this is a catalog lookup.
            Target::Partition(partition) => unsafe { pg_sys::get_rel_type_id(partition) },
            Target::Successor(_) => Oid::INVALID,
        };
        let mut found_whole_row = false;
        for entry in 1..=entries {
            // SAFETY: the tree was just made, and the map has a place for each column of its table.
            node =
                unsafe { pg_sys::map_variable_attnos(node, entry, 0, map, row_type, &mut found_whole_row) };
        }
        node
    }

    /// The numbers of the columns that the expression reads, with 0 for the whole row.
    pub fn columns(&self) -> Vec<i64> {
        // SAFETY: the tree is an expression over one table.
        unsafe { columns_in(parse(&self.stored)) }
    }

    /// Whether a subquery in the expression reads the table that the expression belongs to.
    pub fn reads_own_table(&self) -> bool {
        mentions(&self.stored, self.table)
    }

    /// Whether an expression of a partition, or of another table that has its columns, says what this one does.
    pub fn is_copied_by(&self, copy: &Self) -> bool {
        let expected = self.adapted(Target::Partition(copy.table), 1);
        // SAFETY: the call compares two trees that were just made.
        unsafe { pg_sys::equal(expected.cast(), parse(&copy.stored).cast()) }
    }
}

/// Makes a tree in the current context from its stored text.
fn parse(stored: &[u8]) -> *mut Node {
    // SAFETY: every caller passes text that is the server's own.
    unsafe { pg_sys::stringToNode(string(stored)).cast() }
}

/// The numbers of the columns that a tree reads, with 0 for the whole row.
///
/// # Safety
/// `node` is an expression over one table, or a list of such.
pub(in crate::pg) unsafe fn columns_in(node: *mut Node) -> Vec<i64> {
    unsafe {
        let vars = items::<pg_sys::Var>(pg_sys::pull_vars_of_level(node, 0));
        vars.map(|var| (*var).varattno.into()).collect()
    }
}

/// Maps each column number of `from` to the number of the column of the same name in `to`, or to 0.
pub(in crate::pg) fn column_map(from: Oid, to: Oid) -> *mut pg_sys::AttrMap {
    let user_column_name = |column: &Entry| {
        if column.number(c"attnum") > 0 { Some(column.name(c"attname")) } else { None }
    };
    let names: Vec<_> = system::ATTRIBUTES.all(&[from], user_column_name).into_iter().flatten().collect();
    // SAFETY: the map has a place for each column. No column has the name of one that was dropped.
    unsafe {
        let map = pg_sys::make_attrmap(names.len() as i32);
        for (at, name) in names.iter().enumerate() {
            *(*map).attnums.add(at) = pg_sys::get_attnum(to, string(&name.bytes));
        }
        map
    }
}

impl Entry {
    /// The expression in `column`, unless it is NULL. The column `table` holds the OID of the table that it is over.
    pub fn expression(&self, column: &CStr, table: &CStr) -> Option<Expression> {
        Some(Expression { stored: self.bytes(column)?, table: self.oid(table) })
    }
}
