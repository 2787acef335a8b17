//! Records the dependencies of an expression that was copied.

use pgrx::pg_sys::{self, Node, NodeTag, Oid};

use crate::pg::catalog::objects::Object;
use crate::pg::values::nodes::{list_of, make};

/// Records that `object` depends on all that an expression uses. The first `entries` entries of the expression's
/// range table stand for `table`.
///
/// # Safety
/// The expression is a node or null.
pub(super) unsafe fn record_dependencies(object: Object, expression: *mut Node, table: Oid, entries: i32) {
    unsafe {
        let range_table = list_of((0..entries).map(|_| {
            let entry = make::<pg_sys::RangeTblEntry>(NodeTag::T_RangeTblEntry);
            entry.rtekind = pg_sys::RTEKind::RTE_RELATION;
            entry.relid = table;
            std::ptr::from_mut(entry)
        }));
        let normal = pg_sys::DependencyType::DEPENDENCY_NORMAL;
        pg_sys::recordDependencyOnExpr(&object.address(), expression, range_table, normal);
        pg_sys::CommandCounterIncrement();
    }
}
