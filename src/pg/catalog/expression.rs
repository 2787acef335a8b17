//! Parse trees as the catalogs store them, and the same trees for another table.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Node, Oid};

use super::objects;
use super::system::{self, Entry};
use crate::pg::values::nodes::{items, string};

/// An expression over the columns of one table, as a catalog stores it.
#[derive(Clone, PartialEq, Eq)]
pub struct Expression {
    pub(in crate::pg) stored: Vec<u8>,
    pub(in crate::pg) table: Oid,
}

impl Expression {
    /// The same expression over the like-named columns of `target`, which stands for each of the first
    /// `entries` of its range table. A whole row is converted back if `target` is a partition of the
    /// expression's table. If not, `target` is that table's successor, in subqueries too.
    pub(in crate::pg) fn adapted(&self, target: Oid, entries: i32, is_partition: bool) -> *mut Node {
        let stored =
            if is_partition { self.stored.clone() } else { succeeded(&self.stored, self.table, target) };
        // SAFETY: the text is the server's own.
        unsafe {
            let (mut node, map) =
                (pg_sys::stringToNode(string(&stored)).cast(), column_map(self.table, target));
            let convert_from = if is_partition { pg_sys::get_rel_type_id(target) } else { Oid::INVALID };
            for entry in 1..=entries {
                node = pg_sys::map_variable_attnos(node, entry, 0, map, convert_from, &mut false);
            }
            node
        }
    }

    /// The numbers of the columns that it reads, with 0 for the whole row.
    pub fn columns(&self) -> Vec<i64> {
        // SAFETY: the text is the server's own.
        unsafe { columns_in(pg_sys::stringToNode(string(&self.stored)).cast()) }
    }

    /// Whether a subquery in it reads the table that it belongs to.
    pub fn reads_own_table(&self) -> bool {
        let mention = format!(":relid {} ", self.table.to_u32());
        self.stored.windows(mention.len()).any(|window| window == mention.as_bytes())
    }

    /// Whether an expression of a partition, or of another table that has its columns, says what this one does.
    pub fn is_copied_by(&self, copy: &Self) -> bool {
        // SAFETY: compares two trees that were just made.
        unsafe {
            pg_sys::equal(
                self.adapted(copy.table, 1, true).cast(),
                pg_sys::stringToNode(string(&copy.stored)),
            )
        }
    }
}

/// # Safety
/// It is an expression over one table, or a list of such.
pub(in crate::pg) unsafe fn columns_in(node: *mut Node) -> Vec<i64> {
    unsafe {
        items::<pg_sys::Var>(pg_sys::pull_vars_of_level(node, 0)).map(|it| (*it).varattno.into()).collect()
    }
}

/// For each column number of `from`, that of the column of the same name in `to`, or 0.
pub(in crate::pg) fn column_map(from: Oid, to: Oid) -> *mut pg_sys::AttrMap {
    let columns = system::ATTRIBUTES.all(&[from], |entry| (entry.number(c"attnum"), entry.name(c"attname")));
    let names: Vec<_> = columns.into_iter().filter(|column| column.0 > 0).map(|column| column.1).collect();
    // SAFETY: the map has a place for each column. No column has the name of one that was dropped.
    unsafe {
        let map = pg_sys::make_attrmap(names.len() as i32);
        for (at, name) in names.iter().enumerate() {
            *(*map).attnums.add(at) = pg_sys::get_attnum(to, string(&name.bytes));
        }
        map
    }
}

/// A table, its row type, and the type of arrays of that.
pub fn identities(table: Oid) -> [Oid; 3] {
    // SAFETY: catalog lookups.
    unsafe {
        let row_type = pg_sys::get_rel_type_id(table);
        [table, row_type, pg_sys::get_array_type(row_type)]
    }
}

/// A stored tree with `new` wherever it names `old` or its row type. They have the same column numbers.
///
/// It is done on the text, in which a space within a name is escaped, so that no kind of node is missed.
pub(in crate::pg) fn succeeded(stored: &[u8], old: Oid, new: Oid) -> Vec<u8> {
    let mut words: Vec<Vec<u8>> = stored.split(|&byte| byte == b' ').map(Vec::from).collect();
    let [olds, news] =
        [old, new].map(|table| identities(table).map(|oid| oid.to_u32().to_string().into_bytes()));
    let [old_constant, new_constant] = [old, new].map(|table| {
        table.to_u32().to_ne_bytes().map(|byte| (byte as std::ffi::c_char).to_string().into_bytes())
    });
    let kind = objects::kind_of(new);
    let regclass = pg_sys::REGCLASSOID.to_u32().to_string().into_bytes();
    let (mut field, mut is_regclass, mut is_the_table) = (Vec::new(), false, false);
    for at in 0..words.len() {
        let digits = words[at].iter().take_while(|byte| byte.is_ascii_digit()).count();
        let names_objects = [&b"type"[..], b"types", b"typeid", b"relid", b"resorigtbl"];
        let found = olds.iter().position(|oid| *oid == words[at][..digits]);
        match &field[..] {
            _ if words[at].starts_with(b":") => field.clone_from(&words[at]),
            b":relkind" if is_the_table => words[at] = vec![kind],
            b":constvalue"
                if is_regclass && words[at] == b"[" && words[at + 1..].starts_with(&old_constant) =>
            {
                words[at + 1..at + 5].clone_from_slice(&new_constant)
            }
            field if names_objects.iter().any(|ending| field.ends_with(ending)) => {
                is_regclass = if field == b":consttype" { words[at] == regclass } else { is_regclass };
                is_the_table = if field == b":relid" { found == Some(0) } else { is_the_table };
                found.inspect(|&found| drop(words[at].splice(..digits, news[found].iter().copied())));
            }
            _ => {}
        }
    }
    words.join(&b' ')
}

/// Whether a stored tree reads or changes `ONLY table`, which of a partitioned table has no rows.
pub(in crate::pg) fn says_only(stored: &[u8], table: Oid) -> bool {
    let (text, mention) = (String::from_utf8_lossy(stored), format!(" :relid {} ", table.to_u32()));
    text.split(&mention).skip(1).any(|rest| {
        let entry = rest.split_once('}').map_or(rest, |it| it.0);
        entry.contains(":relkind ") && entry.contains(":inh false") && entry.contains(":inFromCl true")
    })
}

impl Entry {
    /// An expression over the table that column `table` names.
    pub fn expression(&self, column: &CStr, table: &CStr) -> Option<Expression> {
        Some(Expression { stored: self.bytes(column)?, table: self.oid(table) })
    }
}
