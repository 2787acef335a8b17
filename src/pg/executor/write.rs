//! A statement that writes: the partitions that it names, and the tables whose `ctid` it reads unchecked.

use pgrx::pg_sys::{self, AclMode, Node, NodeTag, Oid, QueryDesc, RangeTblEntry};

use crate::pg::catalog::roles::Role;
use crate::pg::planning::ctids::unchecked;
use crate::pg::planning::permissions::RangeTable;
use crate::pg::values::nodes::{cast, items, relation_named};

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
    /// The role whose privileges allow it.
    pub role: Role,
}

#[derive(Default)]
pub struct Write {
    pub to_partitions: Vec<PartitionWrite>,
    /// The partitioned tables whose `ctid` it reads without their `tableoid`, if the planner's hook has not seen that.
    pub unchecked_ctids: Vec<Oid>,
}

impl Write {
    /// `None` if there is nothing of this to tell.
    ///
    /// # Safety
    /// Its executor has started, and has not ended.
    pub(in crate::pg) unsafe fn of(query: *mut QueryDesc) -> Option<Self> {
        unsafe {
            let plan = &*(*query).plannedstmt;
            let is_explained = (*(*query).estate).es_top_eflags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as i32 != 0;
            if plan.resultRelations.is_null() || is_explained {
                return None;
            }
            let range_table = RangeTable::of_plan(plan);
            let mut write = Self::default();
            for entry in items::<RangeTblEntry>(range_table.entries).map(|entry| &*entry) {
                let Some(permissions) = range_table.permissions(entry) else { continue };
                if unchecked::is_unchecked(entry, &permissions) {
                    write.unchecked_ctids.push(entry.relid);
                } else if is_written(entry) && pg_sys::get_rel_relispartition(entry.relid) {
                    write.add(entry.relid, permissions.required, permissions.role);
                }
            }
            (!write.to_partitions.is_empty() || !write.unchecked_ctids.is_empty()).then_some(write)
        }
    }

    /// `None` unless it is a COPY into a partition.
    ///
    /// # Safety
    /// It is a utility command.
    pub(in crate::pg) unsafe fn of_copy(command: *mut Node) -> Option<Self> {
        unsafe {
            let copy = cast::<pg_sys::CopyStmt>(command, NodeTag::T_CopyStmt).filter(|copy| copy.is_from)?;
            let partition =
                relation_named(copy.relation).filter(|&table| pg_sys::get_rel_relispartition(table))?;
            let mut write = Self::default();
            write.add(partition, pg_sys::ACL_INSERT as AclMode, Role::current());
            Some(write)
        }
    }

    fn add(&mut self, partition: Oid, privileges: AclMode, role: Role) {
        let events = [
            (pg_sys::ACL_INSERT, WriteEvent::Insert),
            (pg_sys::ACL_UPDATE, WriteEvent::Update),
            (pg_sys::ACL_DELETE, WriteEvent::Delete),
        ];
        for (privilege, event) in events {
            if privileges & privilege as AclMode != 0 {
                self.to_partitions.push(PartitionWrite { partition, event, role });
            }
        }
    }
}

/// FOR UPDATE needs the UPDATE privilege too, but takes a weaker lock.
fn is_written(entry: &RangeTblEntry) -> bool {
    entry.rellockmode >= pg_sys::RowExclusiveLock as i32
}
