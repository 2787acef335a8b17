//! A statement that writes: the tables that it names, and those whose `ctid` it reads unchecked.

use pgrx::pg_sys::{self, AclMode, Node, NodeTag, Oid, QueryDesc, RangeTblEntry};

use crate::pg::catalog::roles::Role;
use crate::pg::planning::ctids::unchecked;
use crate::pg::planning::permissions::RangeTable;
use crate::pg::runtime::boundary::server;
use crate::pg::values::nodes::{cast, client_command, items, relation_named};

#[derive(Clone, Copy)]
pub enum WriteEvent {
    Insert,
    Update,
    Delete,
}

/// A write to a partition by its own name.
pub struct PartitionWrite {
    pub partition: Oid,
    pub event: WriteEvent,
    /// The role whose privileges allow the write.
    pub role: Role,
}

/// What has to be checked of a statement that writes.
#[derive(Default)]
pub struct Write {
    pub to_partitions: Vec<PartitionWrite>,
    /// The tables that the statement writes to, and that are no partitions.
    pub to_tables: Vec<Oid>,
    /// The partitioned tables whose `ctid` the statement reads without their `tableoid`, where the planner's hook has
    /// not seen that.
    pub unchecked_ctids: Vec<Oid>,
}

impl Write {
    /// `None` if the statement writes nothing.
    ///
    /// # Safety
    /// The statement's executor has started, and has not ended.
    pub(in crate::pg) unsafe fn of(query: *mut QueryDesc) -> Option<Self> {
        let plan = unsafe { &*(*query).plannedstmt };
        let flags = unsafe { (*(*query).estate).es_top_eflags };
        if plan.resultRelations.is_null() || flags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as i32 != 0 {
            return None;
        }

        let range_table = RangeTable::of_plan(plan);
        let mut write = Self::default();
        for entry in unsafe { items::<RangeTblEntry>(range_table.entries) } {
            let entry = unsafe { &*entry };
            let Some(permissions) = (unsafe { range_table.permissions(entry) }) else { continue };
            if unchecked::is_unchecked(entry, &permissions) {
                write.unchecked_ctids.push(entry.relid);
            } else if is_written(entry) {
                write.add(entry.relid, permissions.required, permissions.role);
            }
        }
        Some(write)
    }

    /// `None` unless the command is a COPY into a table.
    ///
    /// # Safety
    /// The node is a utility command.
    pub(in crate::pg) unsafe fn of_copy(command: *mut Node) -> Option<Self> {
        let copy = unsafe { cast::<pg_sys::CopyStmt>(command, NodeTag::T_CopyStmt) }?;
        if !copy.is_from {
            return None;
        }
        let table = unsafe { relation_named(copy.relation) }?;
        let mut write = Self::default();
        write.add(table, pg_sys::ACL_INSERT as AclMode, Role::current());
        Some(write)
    }

    /// Whether the client's own statement is a COPY.
    pub fn is_client_copying() -> bool {
        // SAFETY: a command that is running is a node.
        unsafe { pgrx::is_a(client_command(), NodeTag::T_CopyStmt) }
    }

    /// Adds a write to a table. For a partition, it adds one for each of these privileges that allows one.
    fn add(&mut self, table: Oid, privileges: AclMode, role: Role) {
        // SAFETY: this is a catalog lookup.
        if !unsafe { server!(get_rel_relispartition(table)) } {
            self.to_tables.push(table);
            return;
        }
        let events = [
            (pg_sys::ACL_INSERT, WriteEvent::Insert),
            (pg_sys::ACL_UPDATE, WriteEvent::Update),
            (pg_sys::ACL_DELETE, WriteEvent::Delete),
        ];
        for (privilege, event) in events {
            if privileges & privilege as AclMode != 0 {
                self.to_partitions.push(PartitionWrite { partition: table, event, role });
            }
        }
    }
}

/// Whether the statement writes to an entry's table. The privileges do not tell: FOR UPDATE needs the UPDATE privilege
/// too, but takes a weaker lock.
fn is_written(entry: &RangeTblEntry) -> bool {
    entry.rellockmode >= pg_sys::RowExclusiveLock as i32
}
