//! What the scan node costs, from what the planner would charge for the same scan of a plain table.

use pgrx::pg_sys::{self, IndexPath, Node, NodeTag, Path, PlannedStmt, PlannerInfo, RestrictInfo};

use crate::pg::bins::guide::Hint;
use crate::pg::bins::shape::Shape;
use crate::pg::values::nodes::{cast, items};

// In the planner's units, of which one is about three microseconds.

/// Opening a partition and starting a scan of it.
const OPENING: f64 = 2.0;
/// Looking up the bins of a hint.
const LOOKUP: f64 = 2.0;
/// Going down an index to one value.
const DESCENT: f64 = 0.5;
/// What a scan must cost, and how much more for each partition, for a plan with all of them to be worth making.
const LARGE: f64 = 1000.0;
const LARGE_FOR_EACH: f64 = 30.0;

/// How many bins the rows directly under one node lie in.
const BINS_OF_NODE: f64 = 1.5;

pub(super) fn is_large(cost: f64, shape: &Shape) -> bool {
    cost > LARGE + LARGE_FOR_EACH * shape.members.len() as f64
}

/// The cost of a path, with that of whatever in it a setting has disabled.
pub(super) fn of_path(path: &Path) -> f64 {
    #[cfg(feature = "pg18")]
    return with_disabled(path.total_cost, path.disabled_nodes);
    #[cfg(not(feature = "pg18"))]
    path.total_cost
}

/// # Safety
/// The pointer is to a plan.
pub(super) unsafe fn of_plan(plan: *mut PlannedStmt) -> f64 {
    let top = unsafe { &*(*plan).planTree };
    #[cfg(feature = "pg18")]
    return with_disabled(top.total_cost, top.disabled_nodes);
    #[cfg(not(feature = "pg18"))]
    top.total_cost
}

#[cfg(feature = "pg18")]
fn with_disabled(cost: f64, disabled_nodes: i32) -> f64 {
    // SAFETY: the setting is a plain variable.
    cost + f64::from(disabled_nodes) * unsafe { pg_sys::disable_cost }
}

/// How much of a table a scan reads from.
#[derive(Clone, Copy)]
pub(super) struct Reach {
    pub partitions: f64,
    /// The share of the table's rows that those have.
    pub share: f64,
    /// How many values are looked up to find them.
    pub values: f64,
}

impl Reach {
    pub fn of_all(shape: &Shape) -> Self {
        Self { partitions: shape.members.len() as f64, share: 1.0, values: 0.0 }
    }

    /// A list of nodes is taken to be a subtree, whose rows lie together.
    ///
    /// # Safety
    /// The hint was found in these clauses, which are of the relation that has this number in the root's query.
    pub unsafe fn of(
        hint: &Hint,
        shape: &Shape,
        root: *mut PlannerInfo,
        number: u32,
        clauses: &[*mut RestrictInfo],
    ) -> Self {
        let all = shape.members.len().max(1) as f64;
        let lists = hint.conditions.iter().filter(|condition| condition.is_list);
        let values: f64 = lists.map(|condition| unsafe { length_of(root, condition.term.node) }).product();
        let partitions = if hint.is_by_key {
            values
        } else {
            let clause = clauses
                .iter()
                .find(|&&clause| unsafe { (*clause).clause.cast() } == hint.conditions[0].clause);
            let selectivity = clause.map_or(1.0, |&clause| unsafe {
                pg_sys::clause_selectivity(
                    root,
                    clause.cast(),
                    number as i32,
                    pg_sys::JoinType::JOIN_INNER,
                    std::ptr::null_mut(),
                )
            });
            (BINS_OF_NODE * values).min(BINS_OF_NODE * selectivity * all + 1.0)
        };
        let in_inbox = shape.size.rows_in_inbox / shape.size.rows.max(1.0);
        Self {
            partitions: (partitions + if hint.is_by_key { 0.0 } else { 1.0 }).min(all),
            share: (in_inbox + (1.0 - in_inbox) * partitions / all).min(1.0),
            values,
        }
    }

    /// Whether the lookups save more than they cost.
    pub fn is_worthwhile(self, shape: &Shape) -> bool {
        let all = shape.members.len() as f64;
        self.partitions < all || self.values < all
    }
}

/// # Safety
/// The node is an expression of the root's query, whose value is an array.
unsafe fn length_of(root: *mut PlannerInfo, array: *mut Node) -> f64 {
    #[cfg(any(feature = "pg15", feature = "pg16"))]
    let length = {
        let _ = root;
        f64::from(unsafe { pg_sys::estimate_array_length(array) })
    };
    #[cfg(not(any(feature = "pg15", feature = "pg16")))]
    let length = unsafe { pg_sys::estimate_array_length(root, array) };
    length.max(1.0)
}

/// What one search changes in the cost of a plain table's path.
#[derive(Clone, Copy)]
pub(super) struct Charge {
    /// The share that is left of the cost of running.
    pub share: f64,
    /// The most that running can cost, however scattered the planner takes the rows to be.
    pub ceiling: f64,
    /// What is added for each partition, before the first row if there is an order to keep.
    pub opening: f64,
    /// What is added in the course of running.
    pub running: f64,
}

impl Charge {
    /// For reading whole partitions.
    pub fn of_heaps(reach: Reach) -> Self {
        let lookup = if reach.values > 0.0 { LOOKUP } else { 0.0 };
        Self {
            share: reach.share,
            ceiling: f64::INFINITY,
            opening: lookup + reach.partitions * OPENING,
            running: 0.0,
        }
    }

    /// For searching an index in each partition. If the hint `is_on_index`, the planner has counted only its rows.
    ///
    /// # Safety
    /// The path is one of the root's query.
    pub unsafe fn of_parts(
        root: *mut PlannerInfo,
        path: &IndexPath,
        reach: Reach,
        is_on_index: bool,
    ) -> Self {
        let mut charge = Self::of_heaps(reach);
        charge.running = (reach.partitions - 1.0) * (unsafe { descents(root, path) } - 1.0) * DESCENT;
        if is_on_index {
            let pages = reach.share * f64::from(unsafe { (*path.path.parent).pages });
            charge.share = 1.0;
            charge.ceiling =
                unsafe { pages * pg_sys::seq_page_cost + entries(path) * 2.0 * pg_sys::cpu_tuple_cost };
        }
        charge
    }

    /// For searching a global index. If the directory `has_all` that is needed, no partition is opened. One row is
    /// charged as on a plain table, so that a join by key is planned as it is there.
    ///
    /// # Safety
    /// The path is one of a table that is being planned.
    pub unsafe fn of_entries(path: &IndexPath, has_all: bool) -> Self {
        let running = if has_all { 0.0 } else { (unsafe { entries(path) } - 1.0) * DESCENT };
        Self { share: 1.0, ceiling: f64::INFINITY, opening: 0.0, running }
    }

    /// For one search after another.
    pub fn and(self, next: Self) -> Self {
        Self {
            share: self.share.max(next.share),
            ceiling: self.ceiling + next.ceiling,
            opening: self.opening + next.opening,
            running: self.running + next.running,
        }
    }

    pub fn apply_to(self, path: &mut Path) {
        let running = ((path.total_cost - path.startup_cost) * self.share).min(self.ceiling) + self.running;
        path.total_cost = path.startup_cost + self.opening + running;
        if !path.pathkeys.is_null() {
            path.startup_cost += self.opening;
        }
    }
}

/// How many entries a path reads from its index.
///
/// # Safety
/// The path is one of a table that is being planned.
pub(super) unsafe fn entries(path: &IndexPath) -> f64 {
    (path.indexselectivity * unsafe { (*path.path.parent).tuples }).max(1.0)
}

/// How often a path goes down its index: once for each value of a list.
///
/// # Safety
/// The path is one of the root's query.
unsafe fn descents(root: *mut PlannerInfo, path: &IndexPath) -> f64 {
    unsafe {
        let keys = items::<pg_sys::IndexClause>(path.indexclauses)
            .flat_map(|clause| items::<RestrictInfo>((*clause).indexquals));
        let lists = keys.filter_map(|key| {
            cast::<pg_sys::ScalarArrayOpExpr>((*key).clause.cast(), NodeTag::T_ScalarArrayOpExpr)
        });
        lists.map(|list| length_of(root, pg_sys::list_nth(list.args, 1).cast())).product()
    }
}
