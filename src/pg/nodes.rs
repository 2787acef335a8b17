//! The server's lists and parse trees.

use std::ffi::{CString, c_void};

use pgrx::pg_sys::{self, List, Node, NodeTag, Oid};

/// # Safety
/// It is a list of pointers to `T`, or null, and lives while it is read.
pub(super) unsafe fn items<T>(list: *mut List) -> impl Iterator<Item = *mut T> {
    let count = unsafe { list.as_ref() }.map_or(0, |list| list.length as usize);
    (0..count).map(move |at| unsafe { (*(*list).elements.add(at)).ptr_value.cast() })
}

pub(super) fn list_of<T>(items: impl IntoIterator<Item = *mut T>) -> *mut List {
    // SAFETY: appends to a list that it made, in the current context.
    items
        .into_iter()
        .fold(std::ptr::null_mut(), |list, item| unsafe { pg_sys::lappend(list, item.cast::<c_void>()) })
}

/// A node that is all zeroes but for its tag, in the current context.
///
/// # Safety
/// `T` is the type that the tag names.
pub(super) unsafe fn make<'a, T>(tag: NodeTag) -> &'a mut T {
    unsafe {
        let node = pg_sys::palloc0(size_of::<T>());
        (*node.cast::<Node>()).type_ = tag;
        &mut *node.cast()
    }
}

/// A copy that lives in the current context.
pub(super) fn string(bytes: &[u8]) -> *mut std::ffi::c_char {
    let text = CString::new(bytes).expect("catalog text holds no NUL");
    // SAFETY: copies a C string.
    unsafe { pg_sys::pstrdup(text.as_ptr()) }
}

/// An expression over the columns of one table, as a catalog stores it.
#[derive(Clone, PartialEq, Eq)]
pub struct Expression {
    pub(super) stored: Vec<u8>,
    pub(super) table: Oid,
}

impl Expression {
    /// The same expression over the like-named columns of `target`, which stands for each of the first
    /// `entries` of its range table. A whole row is converted back if `target` is a partition of the
    /// expression's table. If not, `target` is that table's successor, in subqueries too, where it must have the
    /// same column numbers.
    pub(super) fn adapted(&self, target: Oid, entries: i32, is_partition: bool) -> *mut Node {
        let mut words: Vec<&[u8]> = self.stored.split(|&byte| byte == b' ').collect();
        let [old, new] = [self.table, target].map(|table| table.to_u32().to_string());
        for at in (1..words.len()).filter(|_| !is_partition) {
            if words[at - 1] == b":relid" && words[at] == old.as_bytes() {
                words[at] = new.as_bytes();
            }
        }
        let stored = &words.join(&b' ');
        // SAFETY: the text is the server's own. Both tables are locked by the caller.
        unsafe {
            let (mut node, map) =
                (pg_sys::stringToNode(string(stored)).cast::<Node>(), column_map(self.table, target));
            let (row_type, mut has_whole_row) = (pg_sys::get_rel_type_id(target), false);
            let convert_from = if is_partition { row_type } else { Oid::INVALID };
            for entry in 1..=entries {
                node = pg_sys::map_variable_attnos(node, entry, 0, map, convert_from, &mut has_whole_row);
            }
            for variable in
                items::<pg_sys::Var>(pg_sys::pull_vars_of_level(node, 0)).filter(|&it| (*it).varattno == 0)
            {
                (*variable).vartype = row_type;
            }
            node
        }
    }

    /// Whether a subquery in it reads the table that it belongs to.
    pub fn reads_own_table(&self) -> bool {
        let mention = format!(":relid {} ", self.table.to_u32());
        self.stored.windows(mention.len()).any(|window| window == mention.as_bytes())
    }

    /// Whether an expression of a partition says what this one does of the partition's parent.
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

/// For each column number of `from`, that of the column of the same name in `to`.
pub(super) fn column_map(from: Oid, to: Oid) -> *mut pg_sys::AttrMap {
    // SAFETY: both relations are open while their descriptors are read.
    unsafe {
        let [from, to] = [from, to].map(|table| pg_sys::relation_open(table, pg_sys::AccessShareLock as i32));
        #[cfg(feature = "pg15")]
        let map = pg_sys::build_attrmap_by_name((*to).rd_att, (*from).rd_att);
        #[cfg(not(feature = "pg15"))]
        let map = pg_sys::build_attrmap_by_name((*to).rd_att, (*from).rd_att, false);
        [from, to].into_iter().for_each(|relation| pg_sys::relation_close(relation, pg_sys::NoLock as i32));
        map
    }
}
