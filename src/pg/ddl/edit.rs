//! Changes that are made straight in the catalogs. They check no privilege, evaluate nothing and fire no event
//! trigger, so they need no other role's rights. The caller decides who may have them made.

use pgrx::pg_sys::{self, Datum, Oid};

use crate::pg::catalog::objects::Object;
use crate::pg::catalog::roles::Role;
use crate::pg::catalog::system;
use crate::pg::runtime::boundary::server;
use crate::pg::runtime::locks::Lock;
use crate::pg::values::name::Name;
use crate::pg::values::nodes::string;

impl Object {
    /// Drops the object with its parts. Raises an error if anything else depends on it.
    pub fn remove(self) {
        let address = self.address();
        // SAFETY: performDeletion takes its own locks, and raises an error for an object that is gone.
        unsafe {
            server!(performDeletion(&raw const address, pg_sys::DropBehavior::DROP_RESTRICT, 0));
            pg_sys::CommandCounterIncrement();
        }
    }
}

/// Has the effect of ALTER TABLE ... OWNER TO.
pub fn set_owner(table: Oid, Role(owner): Role) {
    // SAFETY: the call is that of the server's REASSIGN OWNED, and takes the lock itself.
    unsafe {
        server!(ATExecChangeOwner(table, owner, true, Lock::AccessExclusive as i32));
        pg_sys::CommandCounterIncrement();
    }
}

/// Has the effect of ALTER TABLE ... SET SCHEMA.
pub fn set_schema(table: Oid, schema: Oid) {
    // SAFETY: the steps are those of the server's AlterTableNamespace.
    unsafe {
        let relation = server!(relation_open(table, Lock::AccessExclusive as i32));
        let old_schema = (*(*relation).rd_rel).relnamespace;
        server!(AlterTableNamespaceInternal(relation, old_schema, schema, pg_sys::new_object_addresses()));
        pg_sys::relation_close(relation, pg_sys::NoLock as i32);
        pg_sys::CommandCounterIncrement();
    }
}

/// Has the effect of ALTER TABLE ... ENABLE and FORCE ROW LEVEL SECURITY, or their opposites.
pub fn set_row_security(table: Oid, is_on: bool, is_forced: bool) {
    Lock::AccessExclusive.take(table);
    let changes = [(c"relrowsecurity", Some(is_on.into())), (c"relforcerowsecurity", Some(is_forced.into()))];
    // SAFETY: both columns are booleans.
    system::CLASS.change(&[table], |entry| unsafe { entry.update(&changes) });
}

/// Has the effect of ALTER TABLE ONLY ... ENABLE ALWAYS TRIGGER.
pub fn enable_always(table: Oid, trigger: Oid) {
    Lock::ShareRowExclusive.take(table);
    // SAFETY: the column is a "char".
    system::TRIGGER.change(&[trigger], |entry| unsafe {
        entry.update(&[(c"tgenabled", Some(Datum::from(pg_sys::TRIGGER_FIRES_ALWAYS)))]);
        pg_sys::CacheInvalidateRelcacheByRelid(table);
    });
}

/// Renames one trigger, and none of its copies on partitions. No other trigger of the table has the name.
pub fn rename_trigger(table: Oid, trigger: Oid, name: &Name) {
    Lock::ShareRowExclusive.take(table);
    let mut stored = pg_sys::NameData::default();
    // SAFETY: the column is a name.
    system::TRIGGER.change(&[trigger], |entry| unsafe {
        pg_sys::namestrcpy(&raw mut stored, string(&name.bytes));
        entry.update(&[(c"tgname", Some((&raw const stored).into()))]);
        pg_sys::CacheInvalidateRelcacheByRelid(table);
    });
}

/// Has the effect of ALTER PUBLICATION ... SET (publish_via_partition_root).
pub fn set_publishing_via_root(publication: Oid, is_via_root: bool) {
    // SAFETY: the steps are those of the server's AlterPublicationOptions. The column is a boolean.
    unsafe {
        pg_sys::LockDatabaseObject(system::PUBLICATION.class(), publication, 0, Lock::AccessExclusive as i32);
        system::PUBLICATION.change(&[publication], |entry| {
            entry.update(&[(c"pubviaroot", Some(is_via_root.into()))]);
            pg_sys::CacheInvalidateRelcacheAll();
        });
    }
}
