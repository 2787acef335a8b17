//! Makes the plan of the scan node from a path that the planner has chosen.
//!
//! The planner first makes plans for the plain table's paths under it. Their conditions are taken, and they are dropped.

use std::ptr::{from_mut, null_mut};
use std::sync::LazyLock;

use pgrx::pg_sys::{self, CustomPath, CustomScan, List, NodeTag, Plan, PlannerInfo, RelOptInfo};

use super::attempts::{self, Way};
use super::{costs, doubts};
use crate::pg::bins::node;
use crate::pg::bins::plan::{PlannedHint, ScanPlan, SearchPlan};
use crate::pg::bins::scan::methods;
use crate::pg::catalog::system;
use crate::pg::planning::state;
use crate::pg::runtime::boundary::callback;
use crate::pg::values::nodes::{cast, items, make};

static PATH_METHODS: LazyLock<usize> = LazyLock::new(|| {
    node::lasting(pg_sys::CustomPathMethods {
        CustomName: c"Bins".as_ptr(),
        PlanCustomPath: Some(callback(make_plan)),
        ..Default::default()
    })
});

pub(super) fn path_methods() -> usize {
    *PATH_METHODS
}

/// The columns of a table that some expressions read.
#[derive(Default)]
pub(super) struct ColumnsRead {
    /// The numbers of the user's columns, in order.
    pub columns: Vec<i16>,
    pub has_whole_row: bool,
    pub has_ctid: bool,
    /// Whether one is read that only a row in its partition has, such as `xmin`.
    pub has_other_system_columns: bool,
}

impl ColumnsRead {
    /// # Safety
    /// The lists are of expressions of the relation's query.
    pub unsafe fn by<const N: usize>(lists: [*mut List; N], relation: *mut RelOptInfo) -> Self {
        let mut read = Self::default();
        let mut members = null_mut();
        unsafe {
            for list in lists {
                pg_sys::pull_varattnos(list.cast(), (*relation).relid, &mut members);
            }
            let mut member = pg_sys::bms_next_member(members, -1);
            while member >= 0 {
                match member + pg_sys::FirstLowInvalidHeapAttributeNumber {
                    0 => read.has_whole_row = true,
                    pg_sys::SelfItemPointerAttributeNumber => read.has_ctid = true,
                    pg_sys::TableOidAttributeNumber => {}
                    ..0 => read.has_other_system_columns = true,
                    column => read.columns.push(column as i16),
                }
                member = pg_sys::bms_next_member(members, member);
            }
        }
        read
    }
}

fn make_plan(
    root: *mut PlannerInfo,
    relation: *mut RelOptInfo,
    path: *mut CustomPath,
    outputs: *mut List,
    clauses: *mut List,
    plain_plans: *mut List,
) -> *mut Plan {
    // SAFETY: the planner passes a path that `paths` has made, and a plan for each path under it.
    unsafe {
        let position = (*(*(*path).custom_private).elements).int_value as usize;
        let found = attempts::with_scan(
            |scan| scan.relation == relation,
            |scan| {
                scan.cost = scan.cost.max(costs::of_path(&(*path).path));
                (scan.shape.clone(), scan.designs[position].clone())
            },
        );
        let (shape, design) = found.expect("the table is disguised");
        attempts::note_use(&shape);
        doubts::note(root, path.cast(), &shape);

        let plain_plans = Vec::from_iter(items(plain_plans).map(|plan| without_gating(plan)));
        let filter = if design.is_exact {
            (*plain_plans[0]).qual
        } else {
            pg_sys::extract_actual_clauses(clauses, false)
        };
        let is_ordered = !(*path).path.pathkeys.is_null();
        let searches = plain_plans
            .iter()
            .zip(&design.ways)
            .map(|(&plain, way)| search_plan(plain, way, is_ordered))
            .collect();

        let read = ColumnsRead::by([(*(*relation).reltarget).exprs, filter], relation);
        let columns = if read.has_whole_row { live_columns(shape.table) } else { read.columns };
        let needs_place = read.has_ctid || state::is_for_cursor();

        let node = make::<CustomScan>(NodeTag::T_CustomScan);
        node.methods = methods::plan_methods();
        node.flags = (*path).flags;
        node.scan.scanrelid = (*relation).relid;
        node.scan.plan.targetlist = outputs;
        node.scan.plan.qual = filter;
        ScanPlan { table: shape.table, needs_place, columns, searches }.store_in(node);
        from_mut(node).cast()
    }
}

/// A plan without the node above it that tests the conditions which read no row. The scan node gets one of its own.
///
/// # Safety
/// The pointer is to the plan of a scan.
unsafe fn without_gating(plan: *mut Plan) -> *mut Plan {
    unsafe { if (*plan).type_ == NodeTag::T_Result { (*plan).lefttree } else { plan } }
}

/// # Safety
/// The plan is a sequential scan or a scan of an index.
unsafe fn search_plan(plain: *mut Plan, way: &Way, is_ordered: bool) -> SearchPlan {
    let mut search = SearchPlan {
        index: None,
        is_ordered,
        is_backward: false,
        is_global: matches!(way, Way::Global),
        keys: null_mut(),
        conditions: null_mut(),
        hint: if let Way::Hinted(hint) = way { Some(PlannedHint::of(hint)) } else { None },
    };
    if let Some(scan) = unsafe { cast::<pg_sys::IndexScan>(plain.cast(), NodeTag::T_IndexScan) } {
        search.index = Some(scan.indexid);
        search.is_backward = scan.indexorderdir == pg_sys::ScanDirection::BackwardScanDirection;
        search.keys = scan.indexqual;
        search.conditions = scan.indexqualorig;
    } else if let Some(scan) =
        unsafe { cast::<pg_sys::IndexOnlyScan>(plain.cast(), NodeTag::T_IndexOnlyScan) }
    {
        // The planner makes one only if no column is read, and so it has no conditions.
        assert!(scan.indexqual.is_null());
        search.index = Some(scan.indexid);
    }
    search
}

fn live_columns(table: pg_sys::Oid) -> Vec<i16> {
    let number_if_live = |column: &system::Entry| {
        let number = column.number(c"attnum") as i16;
        let is_live = number > 0 && !column.flag(c"attisdropped");
        is_live.then_some(number)
    };
    system::ATTRIBUTES.all(&[table], number_if_live).into_iter().flatten().collect()
}
