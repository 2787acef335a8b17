//! Changes the conditions of a partitioned table for as long as the planner is opening its partitions.
//!
//! The planner chooses partitions by the table's conditions, and then gives each partition a copy of them. So a
//! condition on the partition key is added for the choice, and taken out before the first copy. And the array of an
//! `= ANY` may be swapped for a shorter one before each copy, and is put back after the last.

use std::ptr::{from_mut, null_mut};
use std::rc::Rc;

use pgrx::pg_sys::{self, Node, NodeTag, Oid, PlannerInfo, RelOptInfo, RestrictInfo};

use super::estimates::estimate_by_sample;
use super::term::Term;
use crate::pg::values::nodes::{copied, items, list_of, make};
use crate::pg::values::types::Type;

/// The scan of a partitioned table whose conditions have been changed.
#[derive(Clone)]
pub(super) struct Pruned {
    pub relation: *mut RelOptInfo,
    /// The condition on the partition key that was added.
    added: *mut RestrictInfo,
    pub narrowing: Option<Narrowing>,
    /// The partition that was opened last, or null.
    pub latest_partition: *mut RelOptInfo,
}

/// An `= ANY` of which each partition gets only some values.
#[derive(Clone)]
pub(super) struct Narrowing {
    pub clause: *mut pg_sys::ScalarArrayOpExpr,
    /// The array as the query has it.
    pub whole_array: *mut Node,
    /// Gives the constant array for a partition, or `None` if it is to have the whole.
    pub for_partition: Rc<dyn Fn(Oid) -> Option<Term>>,
}

impl Pruned {
    /// Adds the condition `key = ANY (values)` to a table.
    ///
    /// # Safety
    /// The table is partitioned by an integer key, and its partitions are not open yet. `values` is an array of `int4`.
    pub unsafe fn new(root: *mut PlannerInfo, relation: *mut RelOptInfo, values: Term) -> Self {
        unsafe {
            let key = copied(items::<Node>(*(*relation).partexprs).next().expect("it is partitioned"));
            let key_type = Type::of(pg_sys::exprType(key)).oid;
            let equal = pg_sys::BTEqualStrategyNumber as i16;
            let clause = make::<pg_sys::ScalarArrayOpExpr>(NodeTag::T_ScalarArrayOpExpr);
            clause.opno =
                pg_sys::get_opfamily_member(pg_sys::INTEGER_BTREE_FAM_OID, key_type, pg_sys::INT4OID, equal);
            clause.useOr = true;
            clause.args = list_of([key, values.node]);

            let clause = from_mut(clause).cast();
            let relids = (*relation).relids;
            let null = null_mut();
            #[cfg(feature = "pg15")]
            let added = pg_sys::make_restrictinfo(root, clause, true, false, false, 0, relids, null, null);
            #[cfg(not(feature = "pg15"))]
            let added =
                pg_sys::make_restrictinfo(root, clause, true, false, false, false, 0, relids, null, null);
            (*relation).baserestrictinfo = pg_sys::lappend((*relation).baserestrictinfo, added.cast());
            Self { relation, added, narrowing: None, latest_partition: null_mut() }
        }
    }

    /// Readies the table's conditions for being copied to a partition.
    ///
    /// # Safety
    /// The partitions have been chosen, and the planner is opening this one, next after `latest_partition`.
    pub unsafe fn before_partition(&self, root: *mut PlannerInfo, partition: Oid) {
        let conditions =
            unsafe { pg_sys::list_delete_ptr((*self.relation).baserestrictinfo, self.added.cast()) };
        unsafe { (*self.relation).baserestrictinfo = conditions };

        let Some(narrowing) = &self.narrowing else { return };
        let is_among_conditions = unsafe {
            items::<RestrictInfo>(conditions).any(|condition| (*condition).clause == narrowing.clause.cast())
        };
        if !is_among_conditions {
            return;
        }

        let array =
            (narrowing.for_partition)(partition).map_or(narrowing.whole_array, |shorter| shorter.node);
        unsafe {
            (*array.cast::<pg_sys::Const>()).constcollid = pg_sys::exprCollation(narrowing.whole_array);
            narrowing.set_array(array);
        }

        // The previous partition has got its copy in the meantime.
        if let Some(previous) = unsafe { self.latest_partition.as_ref() } {
            for condition in unsafe { items(previous.baserestrictinfo) } {
                unsafe { estimate_by_sample(root, condition, pg_sys::exprType(narrowing.whole_array)) };
            }
        }
    }

    /// Gives a narrowed condition its whole array back.
    ///
    /// # Safety
    /// The table is still being planned.
    pub unsafe fn restore_whole_array(&self) {
        if let Some(narrowing) = &self.narrowing {
            unsafe { narrowing.set_array(narrowing.whole_array) };
        }
    }
}

impl Narrowing {
    /// # Safety
    /// The array has the type of the whole one, which is the second of the clause's two arguments.
    unsafe fn set_array(&self, array: *mut Node) {
        unsafe { (*(*(*self.clause).args).elements.add(1)).ptr_value = array.cast() }
    }
}
