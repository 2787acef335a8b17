//! The scan of a partitioned table, before the planner opens its partitions and once it has their paths.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, JoinType, Node, NodeTag, Oid, PlannerInfo, RelOptInfo};

use super::conditions::{Condition, Term};
use super::estimates::estimate_by_sample;
use super::permissions::RangeTable;
use super::state::{Narrowing, Planning, Pruned, current};
use crate::pg::catalog::expression::Expression;
use crate::pg::catalog::roles::{On, Role, sees_all_of};
use crate::pg::values::nodes::{cast, copied, items, list_of, make};
use crate::pg::values::types::{Type, Value};

/// What fetching rows costs beyond having their shard aggregate them. The planner seldom knows how many there are.
const FETCHING_COST: f64 = 500.0;

pub struct Scan {
    pub table: Oid,
    /// Its rows are to be changed or locked, after a wait if need be.
    pub is_written: bool,
    root: *mut PlannerInfo,
    relation: *mut RelOptInfo,
    /// Those that each row which it gives must meet.
    clauses: Vec<*mut Node>,
}

/// A way to scan a partitioned table once for each row of another.
pub struct Probes {
    pub table: Oid,
    pub conditions: Vec<Condition>,
    path: *mut pg_sys::AppendPath,
}

/// For `get_relation_info_hook`.
pub(in crate::pg) unsafe fn on_relation(
    root: *mut PlannerInfo,
    table: Oid,
    relation: *mut RelOptInfo,
    visit: fn(&mut Scan),
) {
    unsafe {
        let number = (*relation).relid;
        if (*relation).reloptkind == pg_sys::RelOptKind::RELOPT_OTHER_MEMBER_REL {
            let parent = (**(*root).append_rel_array.add(number as usize)).parent_relid;
            return on_partition(root, *(*root).simple_rel_array.add(parent as usize), relation, table);
        }
        if (*relation).part_scheme.is_null() || current(|_| ()).is_none() {
            return;
        }
        let query = &*(*root).parse;
        let mut clauses =
            restrictions(query.jointree.cast(), number as i32).map_or_else(Vec::new, |found| found.0);
        let policies = items::<pg_sys::List>((**(*root).simple_rte_array.add(number as usize)).securityQuals);
        clauses.extend(policies.flat_map(|policy| items(policy)));
        let is_waited_for = |mark: *mut pg_sys::PlanRowMark| {
            let (mark, block) = (&*mark, pg_sys::LockWaitPolicy::LockWaitBlock);
            mark.rti == number
                && mark.markType < pg_sys::RowMarkType::ROW_MARK_REFERENCE
                && mark.waitPolicy == block
        };
        let is_written = query.resultRelation == number as i32 || items((*root).rowMarks).any(is_waited_for);
        visit(&mut Scan { table, is_written, root, relation, clauses });
    }
}

/// If the relation is in this part of a join tree: the clauses there that may be applied to it at once, and whether
/// those above may be too.
unsafe fn restrictions(node: *mut Node, number: i32) -> Option<(Vec<*mut Node>, bool)> {
    unsafe {
        pg_sys::check_stack_depth();
        let with = |(mut clauses, goes_on): (Vec<_>, bool), quals: *mut Node| {
            clauses.extend(items::<Node>(if goes_on { quals.cast() } else { null_mut() }));
            (clauses, goes_on)
        };
        if let Some(from) = cast::<pg_sys::FromExpr>(node, NodeTag::T_FromExpr) {
            return items(from.fromlist)
                .find_map(|item| restrictions(item, number))
                .map(|found| with(found, from.quals));
        }
        let Some(join) = cast::<pg_sys::JoinExpr>(node, NodeTag::T_JoinExpr) else {
            let table = cast::<pg_sys::RangeTblRef>(node, NodeTag::T_RangeTblRef)?;
            return (table.rtindex == number).then(|| (Vec::new(), true));
        };
        let left = restrictions(join.larg, number).map(|found| (found, true));
        let (found, is_left) = left.or_else(|| Some((restrictions(join.rarg, number)?, false)))?;
        Some(match (join.jointype, is_left) {
            (JoinType::JOIN_INNER | JoinType::JOIN_SEMI, _) => with(found, join.quals),
            (JoinType::JOIN_LEFT | JoinType::JOIN_ANTI, true) => found,
            (JoinType::JOIN_LEFT | JoinType::JOIN_ANTI, false) => (with(found, join.quals).0, false),
            _ => (found.0, false),
        })
    }
}

unsafe fn conditions(clauses: impl Iterator<Item = *mut Node>, relation: *mut RelOptInfo) -> Vec<Condition> {
    let number = unsafe { (*relation).relid } as i32;
    let column = |it: &pg_sys::Var| (it.varno == number && it.varlevelsup == 0).then_some(it.varattno.into());
    clauses.flat_map(|clause| unsafe { Condition::all_in(clause, &column) }).collect()
}

impl Scan {
    pub fn conditions(&self) -> Vec<Condition> {
        // SAFETY: the clauses are expressions.
        unsafe { conditions(self.clauses.iter().copied(), self.relation) }
    }

    /// The expressions or the predicate of an index of a table that has this one's columns, as the planner has them.
    unsafe fn own(&self, stored: &Expression) -> *mut Node {
        unsafe {
            let node = pg_sys::eval_const_expressions(null_mut(), stored.adapted(self.table, 1, true));
            pg_sys::ChangeVarNodes(node, 1, (*self.relation).relid as i32, 0);
            node
        }
    }

    /// Whether the subject of a condition is one of the expressions of an index.
    pub fn is_about(&self, condition: &Condition, expressions: &Expression, position: usize) -> bool {
        // SAFETY: they are stored as a list.
        let expression = unsafe { items::<Node>(self.own(expressions).cast()).nth(position) };
        expression.is_some_and(|it| Term(it) == Term(condition.subject))
    }

    pub fn implies(&self, predicate: &Expression) -> bool {
        // SAFETY: as in the server's check_index_predicates.
        unsafe {
            let predicate =
                pg_sys::make_ands_implicit(pg_sys::canonicalize_qual(self.own(predicate).cast(), false));
            pg_sys::predicate_implied_by(predicate, list_of(self.clauses.iter().copied()), false)
        }
    }

    /// Whether a row that it gives is never looked at again in a later version, as a lock or an update would.
    pub fn is_read_once(&self) -> bool {
        // SAFETY: reads the query.
        unsafe {
            (*(*self.root).parse).commandType == pg_sys::CmdType::CMD_SELECT
                && (*self.root).rowMarks.is_null()
        }
    }

    /// Whether the caller could learn by queries where the rows that meet these conditions are. A plan that is pruned
    /// tells that, to EXPLAIN and to `pg_locks`, and `debug_print_plan` shows it before any privilege is checked.
    pub fn may_reveal(&self, conditions: &[&Condition]) -> bool {
        // SAFETY: each entry is one of its query's.
        unsafe {
            let root = &*self.root;
            let entry = &**root.simple_rte_array.add((*self.relation).relid as usize);
            if !entry.securityQuals.is_null() {
                return false;
            }
            if sees_all_of(self.table) {
                return true;
            }
            let reader =
                RangeTable::of_query(&*root.parse).permissions(entry).map_or(Role::current(), |all| all.role);
            let may_read = |condition: &&Condition| {
                reader.may(
                    "SELECT",
                    condition.column.map_or(On::Table(self.table), |column| On::Column(self.table, column)),
                )
            };
            let mut levels = std::iter::successors(Some(root), |level| level.parent_root.as_ref());
            conditions.iter().all(may_read) && levels.all(|level| has_only_open_views(&*level.parse))
        }
    }

    /// Whether `WHERE CURRENT OF` may refer to it, which needs every partition to be in its plan.
    pub fn is_of_cursor(&self) -> bool {
        current(|it| it.is_for_cursor) == Some(true)
    }

    /// Has the planner open only the partitions of these values of an integer key.
    pub fn keep_only(&mut self, values: impl Iterator<Item = i32>) {
        let (root, relation, null) = (self.root, self.relation, null_mut());
        let values = Term::of_list(Type::of(pg_sys::INT4OID), values.map(|value| Value::Word(value.into())));
        // SAFETY: the clause compares the partition key, and is taken out again before anything evaluates it.
        unsafe {
            let key = copied(items::<Node>(*(*relation).partexprs).next().expect("it is partitioned"));
            let (of, equal) = (Type::of(pg_sys::exprType(key)).oid, pg_sys::BTEqualStrategyNumber as i16);
            let clause = make::<pg_sys::ScalarArrayOpExpr>(NodeTag::T_ScalarArrayOpExpr);
            clause.opno =
                pg_sys::get_opfamily_member(pg_sys::INTEGER_BTREE_FAM_OID, of, pg_sys::INT4OID, equal);
            (clause.useOr, clause.args) = (true, list_of([key, values.expect("integers have arrays").0]));
            let (clause, own) = (std::ptr::from_mut(clause).cast(), (*relation).relids);
            #[cfg(feature = "pg15")]
            let added = pg_sys::make_restrictinfo(root, clause, true, false, false, 0, own, null, null);
            #[cfg(not(feature = "pg15"))]
            let added =
                pg_sys::make_restrictinfo(root, clause, true, false, false, false, 0, own, null, null);
            (*relation).baserestrictinfo = pg_sys::lappend((*relation).baserestrictinfo, added.cast());
            current(|it| it.pruned.push(Pruned { relation, added, narrowing: None, latest: null_mut() }));
        }
    }

    /// After [`Self::keep_only`], gives each partition a shorter list in one condition, where there is one.
    pub fn narrow(&mut self, condition: &Condition, for_partition: impl Fn(Oid) -> Option<Term> + 'static) {
        assert!(condition.is_list);
        let for_partition = std::rc::Rc::new(for_partition);
        let narrowing = Narrowing { list: condition.clause.cast(), whole: condition.term.0, for_partition };
        current(|it| it.pruned.last_mut().into_iter().for_each(|it| it.narrowing = Some(narrowing.clone())));
    }
}

/// Whether each view of a query may be read by whoever reads it, and is no security barrier.
unsafe fn has_only_open_views(query: &pg_sys::Query) -> bool {
    let range_table = RangeTable::of_query(query);
    let is_open = |entry: *mut pg_sys::RangeTblEntry| unsafe {
        let entry = &*entry;
        let permissions = range_table.permissions(entry).filter(|_| entry.relkind as u8 == b'v');
        !entry.security_barrier
            && permissions.is_none_or(|all| all.role.may("SELECT", On::AnyColumn(entry.relid)))
    };
    unsafe { items(query.rtable).all(is_open) }
}

/// The partitions are chosen by now, and this one is about to get a copy of its table's conditions.
unsafe fn on_partition(root: *mut PlannerInfo, table: *mut RelOptInfo, own: *mut RelOptInfo, partition: Oid) {
    let pruned = |all: &mut Planning| {
        let it = all.pruned.iter_mut().rfind(|it| it.relation == table)?;
        Some((it.added, it.narrowing.clone(), std::mem::replace(&mut it.latest, own)))
    };
    let Some((added, narrowing, previous)) = current(pruned).flatten() else { return };
    unsafe {
        (*table).baserestrictinfo = pg_sys::list_delete_ptr((*table).baserestrictinfo, added.cast());
        let is_own = |it: &Narrowing| {
            items::<pg_sys::RestrictInfo>((*table).baserestrictinfo)
                .any(|own| (*own).clause == it.list.cast())
        };
        if let Some(narrowing) = narrowing.filter(is_own) {
            let array = (narrowing.for_partition)(partition).map_or(narrowing.whole, |term| term.0);
            (*array.cast::<pg_sys::Const>()).constcollid = pg_sys::exprCollation(narrowing.whole);
            narrowing.set(array);
            let conditions = previous.as_ref().into_iter().flat_map(|it| items(it.baserestrictinfo));
            conditions.for_each(|it| estimate_by_sample(root, it, pg_sys::exprType(narrowing.whole)));
        }
    }
}

/// For `set_rel_pathlist_hook`.
pub(in crate::pg) unsafe fn on_paths(relation: *mut RelOptInfo, table: Oid, visit: fn(&mut Probes)) {
    // Every partition of this query level has its conditions by now.
    let Some(pruned) = current(|it| std::mem::take(&mut it.pruned)) else { return };
    unsafe {
        pruned.iter().filter_map(|it| it.narrowing.as_ref()).for_each(|it| it.set(it.whole));
        if !(*relation).fdwroutine.is_null() && current(|it| it.aggregates_remotely) == Some(true) {
            items::<pg_sys::Path>((*relation).pathlist).for_each(|path| (*path).total_cost += FETCHING_COST);
        }
        let paths = if (*relation).part_scheme.is_null() { null_mut() } else { (*relation).pathlist };
        for path in items(paths).filter_map(|path| cast::<pg_sys::AppendPath>(path, NodeTag::T_AppendPath)) {
            let Some(join) = path.path.param_info.as_ref() else { continue };
            let clauses = items::<pg_sys::RestrictInfo>(join.ppi_clauses).map(|it| (*it).clause.cast());
            visit(&mut Probes { table, conditions: conditions(clauses, relation), path });
        }
    }
}

impl Probes {
    /// Prices it for reading about so many partitions each time, and passing over the others.
    pub fn reads_only(&mut self, partitions: f64) {
        // SAFETY: the path is parameterized.
        unsafe {
            let (all, path) = (f64::from(pg_sys::list_length((*self.path).subpaths)), &mut (*self.path).path);
            if all > partitions {
                path.rows = path.rows.min((*path.param_info).ppi_rows);
                path.total_cost =
                    path.startup_cost + path.total_cost * partitions / all + all * pg_sys::cpu_tuple_cost;
            }
        }
    }
}
