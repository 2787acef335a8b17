//! A REINDEX of one table or index, which may become several.

use pgrx::pg_sys::{self, NodeTag, Oid, PlannedStmt, ReindexObjectType};

use crate::pg::values::nodes::{cast, copied, items, range_var, relation_named};

/// What a REINDEX that has yet to run names.
pub struct Reindex {
    /// The table or the index.
    pub relation: Oid,
    pub is_of_index: bool,
    pub is_concurrent: bool,
    /// Whether the client has sent it as a transaction of its own, so that it may commit.
    pub may_commit: bool,
}

impl Reindex {
    /// `None` unless the command is a REINDEX TABLE or a REINDEX INDEX of something that exists.
    ///
    /// # Safety
    /// The plan is that of a utility command.
    pub(in crate::pg) unsafe fn of(plan: *mut PlannedStmt, is_top_level: bool) -> Option<Self> {
        unsafe {
            let command = cast::<pg_sys::ReindexStmt>((*plan).utilityStmt, NodeTag::T_ReindexStmt)?;
            let says_concurrently = |option: *mut pg_sys::DefElem| {
                std::ffi::CStr::from_ptr((*option).defname) == c"concurrently"
                    && pg_sys::defGetBoolean(option)
            };
            Some(Self {
                relation: relation_named(command.relation)?,
                is_of_index: command.kind == ReindexObjectType::REINDEX_OBJECT_INDEX,
                is_concurrent: items(command.params).any(says_concurrently),
                may_commit: !pg_sys::IsInTransactionBlock(is_top_level),
            })
        }
    }

    /// Runs a REINDEX once for each of these relations in place of its own. `run` may commit.
    ///
    /// # Safety
    /// The plan is that of a REINDEX, and the current memory context outlasts a commit.
    pub(in crate::pg) unsafe fn repeat(
        plan: *mut PlannedStmt,
        relations: &[Oid],
        run: impl Fn(*mut PlannedStmt),
    ) {
        unsafe {
            let copy_for = |&relation: &Oid| {
                let copy = copied(plan);
                (*(*copy).utilityStmt.cast::<pg_sys::ReindexStmt>()).relation = range_var(relation);
                copy
            };
            let copies: Vec<_> = relations.iter().map(copy_for).collect();
            let context = pg_sys::CurrentMemoryContext;
            for copy in copies {
                // A command that commits pops the snapshot which it was given.
                let needs_snapshot = !pg_sys::ActiveSnapshotSet();
                if needs_snapshot {
                    pg_sys::PushActiveSnapshot(pg_sys::GetTransactionSnapshot());
                }
                run(copy);
                // A commit leaves a context current that the next commit would delete.
                pg_sys::CurrentMemoryContext = context;
                if needs_snapshot && pg_sys::ActiveSnapshotSet() {
                    pg_sys::PopActiveSnapshot();
                }
                pg_sys::CommandCounterIncrement();
            }
        }
    }
}
