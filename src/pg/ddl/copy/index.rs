//! Copies an index to another table, with changes to its key.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, IndexElem, IndexStmt, NodeTag, Oid};

use crate::pg::catalog::expression::column_map;
use crate::pg::catalog::roles::{On, Role};
use crate::pg::catalog::tripwire;
use crate::pg::runtime::boundary::guard;
use crate::pg::values::name::{Name, name_at};
use crate::pg::values::nodes::{items, list_of, make, string};

unsafe extern "C-unwind" {
    // pgrx has no binding for it.
    fn generateClonedIndexStmt(
        table: *mut pg_sys::RangeVar,
        index: pg_sys::Relation,
        map: *const pg_sys::AttrMap,
        constraint: *mut Oid,
    ) -> *mut IndexStmt;
}

/// The definition of an index, with its constraint if it has one, for another table. It lasts as long as
/// the current memory context.
pub struct IndexCopy {
    statement: *mut IndexStmt,
    table: Oid,
}

impl IndexCopy {
    /// Copies the definition of `index` for `table`. Unless it is told otherwise, the copy gets a name of the
    /// server's choosing and the same tablespace.
    pub fn new(index: Oid, table: Oid) -> Self {
        // SAFETY: the steps are those of the server's AttachPartitionEnsureIndexes.
        unsafe {
            let index = pg_sys::index_open(index, pg_sys::AccessShareLock as i32);
            let mut constraint = Oid::INVALID;
            let map = column_map((*(*index).rd_index).indrelid, table);
            let statement = guard(|| generateClonedIndexStmt(null_mut(), index, map, &mut constraint));
            pg_sys::index_close(index, pg_sys::NoLock as i32);
            Self { statement, table }
        }
    }

    pub fn name(&mut self, name: &Name) {
        // SAFETY: the statement is this copy's own.
        unsafe { (*self.statement).idxname = string(&name.bytes) }
    }

    pub fn put_in(&mut self, tablespace: &Name) {
        // SAFETY: the statement is this copy's own.
        unsafe { (*self.statement).tableSpace = string(&tablespace.bytes) }
    }

    /// Adds a last column to the key, unless the key has it already.
    pub fn widen(&mut self, column: &Name) {
        // SAFETY: the statement is this copy's own.
        unsafe { add_key_column(&mut *self.statement, column) };
    }

    /// Takes the last column from the key.
    pub fn narrow(&mut self) {
        // SAFETY: the statement is this copy's own.
        unsafe { (*self.statement).indexParams = pg_sys::list_delete_last((*self.statement).indexParams) }
    }

    /// Empties the INCLUDE list.
    pub fn include_nothing(&mut self) {
        // SAFETY: the statement is this copy's own.
        unsafe { (*self.statement).indexIncludingParams = null_mut() }
    }

    /// Sets whether a deferrable constraint is INITIALLY DEFERRED.
    pub fn defer_initially(&mut self, is_deferred: bool) {
        // SAFETY: the statement is this copy's own.
        unsafe { (*self.statement).initdeferred = is_deferred }
    }

    /// Creates the index, and returns it. On a partitioned table it adopts the partitions' indexes that match, and
    /// builds the others. It needs no right to create in the schema, nor to use those of its operator classes and
    /// collations.
    pub fn create(self) -> Oid {
        if self.may_name_its_classes() {
            self.define()
        } else {
            tripwire::only_to_look_up_names(|| self.define())
        }
    }

    /// Whether the current role may use the schema of each operator class and collation that the definition names.
    fn may_name_its_classes(&self) -> bool {
        // SAFETY: the key is a list of IndexElem, whose names are lists of strings that start with a schema if they
        // have two.
        unsafe {
            let names = items::<IndexElem>((*self.statement).indexParams)
                .flat_map(|element| [(*element).opclass, (*element).collation])
                .filter(|&name| pg_sys::list_length(name) == 2);
            let mut schemas = names.filter_map(|name| items::<pg_sys::String>(name).next());
            schemas.all(|schema| {
                Role::current().may("USAGE", On::Schema(pg_sys::get_namespace_oid((*schema).sval, false)))
            })
        }
    }

    fn define(self) -> Oid {
        let table = self.table;
        let none = Oid::INVALID;
        // SAFETY: the statement is transformed already, and the table is locked.
        unsafe {
            // The flags are is_alter_table, check_rights, check_not_in_use, skip_build and quiet.
            #[cfg(feature = "pg15")]
            let index =
                pg_sys::DefineIndex(table, self.statement, none, none, none, true, false, false, false, true);
            #[cfg(not(feature = "pg15"))]
            let index = pg_sys::DefineIndex(
                table,
                self.statement,
                none,
                none,
                none,
                -1,
                true,
                false,
                false,
                false,
                true,
            );
            pg_sys::CommandCounterIncrement();
            index.objectId
        }
    }
}

/// Adds a last column to the key of an index, and takes it out of the INCLUDE list. Returns false, and changes
/// nothing, if the key has the column already.
///
/// # Safety
/// The statement is a valid tree, and lives no longer than the current memory context.
pub(in crate::pg::ddl) unsafe fn add_key_column(statement: &mut IndexStmt, column: &Name) -> bool {
    unsafe {
        let is_column = |element: *mut IndexElem| name_at((*element).name).as_ref() == Some(column);
        if items(statement.indexParams).any(is_column) {
            return false;
        }

        let element = make::<IndexElem>(NodeTag::T_IndexElem);
        element.name = string(&column.bytes);
        statement.indexParams = pg_sys::lappend(statement.indexParams, std::ptr::from_mut(element).cast());
        let still_included = items(statement.indexIncludingParams).filter(|&element| !is_column(element));
        statement.indexIncludingParams = list_of(still_included);
        true
    }
}
