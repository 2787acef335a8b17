//! The scan of a partitioned table, before the planner opens its partitions.

use std::ptr::null_mut;
use std::rc::Rc;

use pgrx::pg_sys::{self, Node, Oid, PlannerInfo, RangeTblEntry, RelOptInfo};

use super::conditions::Condition;
use super::cursors::CursorName;
use super::join_tree;
use super::permissions::RangeTable;
use super::pruned::{Narrowing, Pruned};
use super::state::{self, with_current};
use super::term::Term;
use crate::pg::catalog::expression::{Expression, Target};
use crate::pg::catalog::roles::{On, Role, sees_all_of};
use crate::pg::values::nodes::{items, list_of};
use crate::pg::values::types::{Type, Value};
use crate::pg::values::walk::{self, Step};

/// The scan of a partitioned table, in a plan that takes notes.
pub struct Scan {
    pub table: Oid,
    /// Whether the scan's rows are to be changed or locked.
    pub is_written: bool,
    /// Whether a row that another has locked is passed over or refused, as for SKIP LOCKED and NOWAIT.
    pub is_impatient: bool,
    root: *mut PlannerInfo,
    relation: *mut RelOptInfo,
    /// The clauses that each row of the scan must meet, those of the table's policies too.
    clauses: Vec<*mut Node>,
}

/// Has `visit` see the scan of a partitioned table, and readies the table's conditions for each of its partitions.
///
/// # Safety
/// The planner is calling `get_relation_info_hook` for this relation.
pub(in crate::pg) unsafe fn on_relation(
    root: *mut PlannerInfo,
    table: Oid,
    relation: *mut RelOptInfo,
    visit: fn(&mut Scan),
) {
    unsafe {
        if (*relation).reloptkind == pg_sys::RelOptKind::RELOPT_OTHER_MEMBER_REL {
            on_partition(root, table, relation);
        } else if !(*relation).part_scheme.is_null() && state::takes_notes() {
            visit(&mut Scan::new(root, table, relation));
        }
    }
}

/// Readies the conditions of a pruned table for one of its partitions, which is about to get a copy of them.
///
/// # Safety
/// The planner is opening this relation as a member of another.
unsafe fn on_partition(root: *mut PlannerInfo, partition: Oid, relation: *mut RelOptInfo) {
    let parent = unsafe {
        let parent_number = (**(*root).append_rel_array.add((*relation).relid as usize)).parent_relid;
        *(*root).simple_rel_array.add(parent_number as usize)
    };
    // The work is done on a copy, since it runs the caller's closure, which must not find the state borrowed.
    let pruned = with_current(|planning| {
        let pruned = planning.pruned.iter_mut().rfind(|pruned| pruned.relation == parent)?;
        let before = pruned.clone();
        pruned.latest_partition = relation;
        Some(before)
    });
    if let Some(pruned) = pruned.flatten() {
        unsafe { pruned.before_partition(root, partition) };
    }
}

impl Scan {
    /// # Safety
    /// The planner is opening this relation, which is a partitioned table and no member of another.
    unsafe fn new(root: *mut PlannerInfo, table: Oid, relation: *mut RelOptInfo) -> Self {
        unsafe {
            let number = (*relation).relid;
            let query = &*(*root).parse;
            let entry = *(*root).simple_rte_array.add(number as usize);
            let mut clauses = join_tree::clauses_for(query, number as i32);
            for policy in items::<pg_sys::List>((*entry).securityQuals) {
                clauses.extend(items::<Node>(policy));
            }

            let mut marks = items::<pg_sys::PlanRowMark>((*root).rowMarks).map(|mark| &*mark);
            let locking = marks
                .find(|mark| mark.rti == number && mark.markType < pg_sys::RowMarkType::ROW_MARK_REFERENCE);
            let is_written = query.resultRelation == number as i32 || locking.is_some();
            let is_impatient =
                locking.is_some_and(|mark| mark.waitPolicy != pg_sys::LockWaitPolicy::LockWaitBlock);
            Self { table, is_written, is_impatient, root, relation, clauses }
        }
    }

    /// The comparisons at any depth of the scan's clauses, as in an arm of an OR or the test of a subquery.
    pub fn comparisons(&self) -> Vec<Condition> {
        let mut nodes = Vec::new();
        // SAFETY: the clauses are expressions, and so are their parts.
        unsafe {
            for &clause in &self.clauses {
                walk::expression(clause, |node| {
                    nodes.push(node);
                    Step::Descend
                });
            }
            Condition::all_on(self.relation, nodes.into_iter())
        }
    }

    /// The conditions that each row of the scan must meet.
    pub fn conditions(&self) -> Vec<Condition> {
        // SAFETY: the clauses are expressions.
        unsafe { Condition::all_on(self.relation, self.clauses.iter().copied()) }
    }

    /// The expressions or the predicate of an index, as the planner would have them for this scan.
    ///
    /// # Safety
    /// The index is on a table that has the columns of this one.
    unsafe fn as_planned(&self, stored: &Expression) -> *mut Node {
        unsafe {
            let node =
                pg_sys::eval_const_expressions(null_mut(), stored.adapted(Target::Partition(self.table), 1));
            pg_sys::ChangeVarNodes(node, 1, (*self.relation).relid as i32, 0);
            node
        }
    }

    /// Whether the subject of a condition is the one at this position among the expressions of an index.
    pub fn is_about(&self, condition: &Condition, expressions: &Expression, position: usize) -> bool {
        // SAFETY: the expressions of an index are stored as a list.
        let expression = unsafe { items::<Node>(self.as_planned(expressions).cast()).nth(position) };
        expression.is_some_and(|expression| Term::new(expression) == Term::new(condition.subject))
    }

    /// Whether each row of the scan meets the predicate of a partial index.
    pub fn implies(&self, predicate: &Expression) -> bool {
        // SAFETY: these are the calls that the server's check_index_predicates relies on.
        unsafe {
            let canonical = pg_sys::canonicalize_qual(self.as_planned(predicate).cast(), false);
            let required = pg_sys::make_ands_implicit(canonical);
            pg_sys::predicate_implied_by(required, list_of(self.clauses.iter().copied()), false)
        }
    }

    /// Whether a row of the scan is never looked at again in a later version, as it would be for a lock or an update.
    pub fn is_read_once(&self) -> bool {
        // SAFETY: the query outlives `self`, and is only read.
        unsafe {
            (*(*self.root).parse).commandType == pg_sys::CmdType::CMD_SELECT
                && (*self.root).rowMarks.is_null()
        }
    }

    /// Whether the scan is in a subquery that has subqueries of its own, which may have to run again for each outer row.
    pub fn is_beside_repeated_subqueries(&self) -> bool {
        // SAFETY: the planner's state outlives `self`, and is only read.
        unsafe { !(*self.root).parent_root.is_null() && !(*self.root).init_plans.is_null() }
    }

    /// Whether the caller could learn by queries where the rows that meet these conditions are. A plan that is pruned
    /// tells that, to EXPLAIN and to `pg_locks`, and `debug_print_plan` shows it before any privilege is checked.
    pub fn may_reveal(&self, conditions: &[&Condition]) -> bool {
        // SAFETY: the planner's state outlives `self`, and has an entry for each relation.
        let root = unsafe { &*self.root };
        let entry = unsafe { &**root.simple_rte_array.add((*self.relation).relid as usize) };
        if !entry.securityQuals.is_null() {
            return false;
        }
        if sees_all_of(self.table) {
            return true;
        }

        // SAFETY: the entry is one of its query's.
        let permissions = unsafe { RangeTable::of_query(&*root.parse).permissions(entry) };
        let reader = permissions.map_or(Role::current(), |permissions| permissions.role);
        let may_read_subject = |condition: &&Condition| match condition.column {
            Some(column) => reader.may("SELECT", On::Column(self.table, column)),
            None => reader.may("SELECT", On::Table(self.table)),
        };
        if !conditions.iter().all(may_read_subject) {
            return false;
        }

        // SAFETY: each outer level of the query is still being planned.
        unsafe {
            let mut levels = std::iter::successors(Some(root), |level| level.parent_root.as_ref());
            levels.all(|level| has_only_open_views(&*level.parse))
        }
    }

    /// The name of the cursor, if the scan is for `WHERE CURRENT OF`. It is a constant if the planner knows its value.
    pub fn cursor(&self) -> Option<CursorName> {
        // SAFETY: the clauses are expressions of the query that is being planned.
        self.clauses.iter().find_map(|&clause| unsafe { CursorName::in_clause(self.root, clause) })
    }

    /// Has the planner open only the partitions of these values of an integer key.
    pub fn keep_only(&mut self, values: impl Iterator<Item = i32>) {
        let values = values.map(|value| Value::Word(value.into()));
        let array = Term::of_list(Type::of(pg_sys::INT4OID), values).expect("integers have arrays");
        // SAFETY: the added clause compares the partition key, and is taken out again before anything evaluates it.
        let pruned = unsafe { Pruned::new(self.root, self.relation, array) };
        with_current(|planning| {
            planning.pruned.push(pruned);
            planning.ever_pruned.push(self.relation);
        });
    }

    /// After [`Self::keep_only`], gives each partition a shorter list in one condition, where `for_partition` has one.
    pub fn narrow(&mut self, condition: &Condition, for_partition: impl Fn(Oid) -> Option<Term> + 'static) {
        assert!(condition.can_be_narrowed());
        let narrowing = Narrowing {
            clause: condition.clause.cast(),
            whole_array: condition.term.node,
            for_partition: Rc::new(for_partition),
        };
        with_current(|planning| {
            if let Some(pruned) = planning.pruned.last_mut() {
                pruned.narrowing = Some(narrowing);
            }
        });
    }
}

/// Whether each view of a query may be read by whoever reads it, and is no security barrier.
///
/// # Safety
/// The query is rewritten.
unsafe fn has_only_open_views(query: &pg_sys::Query) -> bool {
    let range_table = RangeTable::of_query(query);
    for entry in unsafe { items::<RangeTblEntry>(query.rtable) } {
        let entry = unsafe { &*entry };
        if entry.security_barrier {
            return false;
        }
        if entry.relkind as u8 == pg_sys::RELKIND_VIEW
            && let Some(permissions) = unsafe { range_table.permissions(entry) }
            && !permissions.role.may("SELECT", On::AnyColumn(entry.relid))
        {
            return false;
        }
    }
    true
}
