//! Puts a gate above each path of a partition whose conditions will tell, as the plan runs, whether it has any rows.

use std::ptr::from_mut;
use std::rc::Rc;
use std::sync::LazyLock;

use pgrx::pg_sys::{
    self, CustomPath, CustomScan, List, NodeTag, Path, Plan, PlannerInfo, RelOptInfo, RestrictInfo,
};

use super::costs::Reach;
use super::{attempts, hints};
use crate::pg::bins::guide::guide;
use crate::pg::bins::plan::{GatePlan, PlannedHint};
use crate::pg::bins::shape::Shape;
use crate::pg::bins::{gate, node};
use crate::pg::planning::state;
use crate::pg::runtime::boundary::callback;
use crate::pg::values::nodes::{copied, items, list_of, make};

/// With no more partitions than this in a plan, gates cost more than they save.
const FEW_PARTITIONS: i32 = 2;

static PATH_METHODS: LazyLock<usize> = LazyLock::new(|| {
    node::lasting(pg_sys::CustomPathMethods {
        CustomName: c"Bin Gate".as_ptr(),
        PlanCustomPath: Some(callback(make_plan)),
        ..Default::default()
    })
});

/// Gives gates to the paths of a relation, if it is a partition of a converted table.
///
/// # Safety
/// The planner is calling `set_rel_pathlist_hook` for this relation, within an attempt.
pub(in crate::pg) unsafe fn add(root: *mut PlannerInfo, partition: *mut RelOptInfo) {
    unsafe {
        // WHERE CURRENT OF cannot see through a gate, and goes by the locked row if there is one.
        let may_be_current = state::is_for_cursor() && (*root).rowMarks.is_null();
        let is_leaf = (*partition).reloptkind == pg_sys::RelOptKind::RELOPT_OTHER_MEMBER_REL
            && (*partition).part_scheme.is_null();
        if !is_leaf || may_be_current || pg_sys::is_dummy_rel(partition) {
            return;
        }
        let (parent, table) = parent_of(root, partition);
        if pg_sys::bms_num_members((*parent).live_parts) <= FEW_PARTITIONS || !(guide().concerns)(table) {
            return;
        }

        let shape = (guide().shape)(table);
        let paths = Vec::from_iter(items::<Path>(std::mem::take(&mut (*partition).pathlist)));
        for path in paths {
            let gated = gated(root, path, &shape, state::is_pruned(parent));
            pg_sys::add_path(partition, gated.unwrap_or(path));
        }
    }
}

/// The relation that a member is part of, and its OID.
///
/// # Safety
/// The root is planning the member.
unsafe fn parent_of(root: *mut PlannerInfo, member: *mut RelOptInfo) -> (*mut RelOptInfo, pg_sys::Oid) {
    unsafe {
        let membership = &**(*root).append_rel_array.add((*member).relid as usize);
        (*(*root).simple_rel_array.add(membership.parent_relid as usize), membership.parent_reloid)
    }
}

/// A path with a gate above it, unless that would tell nothing new. Constants do not, once the table `is_pruned`.
///
/// # Safety
/// The path is one of a partition of the table.
unsafe fn gated(
    root: *mut PlannerInfo,
    path: *mut Path,
    shape: &Rc<Shape>,
    is_pruned: bool,
) -> Option<*mut Path> {
    unsafe {
        let partition = (*path).parent;
        let clauses = hints::clauses_of(path);
        let hint = hints::find(root, partition, shape.table, &clauses)?;
        if is_pruned && hint.conditions.iter().all(|condition| condition.term.is_constant()) {
            return None;
        }
        let reach = Reach::of(&hint, shape, root, (*partition).relid, &clauses);
        let chance = reach.partitions / shape.members.len() as f64;

        let custom = node::path_like(path, *PATH_METHODS);
        custom.custom_paths = list_of([path]);
        custom.path.startup_cost *= chance;
        custom.path.total_cost = custom.path.total_cost * chance + pg_sys::cpu_tuple_cost;
        // The planner expects one row at least of each partition.
        if hint.is_by_key && !custom.path.param_info.is_null() {
            custom.path.rows *= chance;
        }
        Some(from_mut(custom).cast())
    }
}

fn make_plan(
    root: *mut PlannerInfo,
    partition: *mut RelOptInfo,
    path: *mut CustomPath,
    outputs: *mut List,
    clauses: *mut List,
    children: *mut List,
) -> *mut Plan {
    // SAFETY: the planner passes a path that `gated` has made, and the plan of its one child.
    unsafe {
        let (_, table) = parent_of(root, partition);
        attempts::note_use(&(guide().shape)(table));
        // A partitionwise join may have rewritten the clauses since the path was made.
        let hint = hints::find(root, partition, table, &Vec::from_iter(items::<RestrictInfo>(clauses)));
        let child = pg_sys::list_nth(children, 0).cast::<Plan>();

        let node = make::<CustomScan>(NodeTag::T_CustomScan);
        node.methods = gate::plan_methods();
        node.flags = (*path).flags;
        node.custom_plans = children;
        node.custom_scan_tlist = copied((*child).targetlist);
        node.scan.plan.targetlist = outputs;
        let oid = (**(*root).simple_rte_array.add((*partition).relid as usize)).relid;
        GatePlan { table, partition: oid, hint: hint.as_ref().map(PlannedHint::of) }.store_in(node);
        from_mut(node).cast()
    }
}
