//! Append and Merge Append nodes, and choosing anew for each of their scans which branches it runs.

#![allow(
    clippy::disallowed_names,
    reason = "the closures here are one line long, and call their argument `it`"
)]

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Node, NodeTag, Oid, PlanState};

use super::execution::Execution;
use super::wrapper::{Source, wrap};
use crate::pg::planning::conditions::Condition;
use crate::pg::planning::term::{Term, Values};
use crate::pg::runtime::boundary::server;
use crate::pg::runtime::memory;
use crate::pg::values::nodes::{cast, evaluate, items};
use crate::pg::values::walk::{self, Step};

pub struct Fork {
    node: *mut PlanState,
    /// `None` for one that is no plain scan.
    pub branches: Vec<Option<Branch>>,
}

pub struct Branch {
    pub partition: Oid,
    scan: *mut pg_sys::Scan,
}

/// A term that is ready to be evaluated at the start of each scan.
pub struct Prepared {
    term: Term,
    state: *mut pg_sys::ExprState,
    context: *mut pg_sys::ExprContext,
}

impl Execution {
    /// Those whose branches one process runs, and PostgreSQL does not choose among itself.
    pub fn forks(&mut self) -> Vec<Fork> {
        // SAFETY: each node is cast to the type that its tag names.
        let fork = |node: *mut PlanState| unsafe {
            let (children, count, pruning) =
                match cast::<pg_sys::AppendState>(node.cast(), NodeTag::T_AppendState) {
                    Some(it) if (*it.ps.plan).parallel_aware || it.as_nasyncplans == it.as_nplans => {
                        return None;
                    }
                    Some(it) => (it.appendplans, it.as_nplans, it.as_prune_state),
                    None => {
                        let it = cast::<pg_sys::MergeAppendState>(node.cast(), NodeTag::T_MergeAppendState)?;
                        (it.mergeplans, it.ms_nplans, it.ms_prune_state)
                    }
                };
            let branches = (0..count as usize).map(|at| Branch::of(*children.add(at)));
            pruning.is_null().then(|| Fork { node, branches: branches.collect() })
        };
        self.nodes().into_iter().filter_map(fork).collect()
    }
}

impl Branch {
    unsafe fn of(mut node: *mut PlanState) -> Option<Self> {
        use NodeTag::*;
        unsafe {
            while matches!((*node).type_, T_SortState | T_IncrementalSortState | T_ResultState) {
                // Such a condition may be what keeps those below from raising an error.
                let gate = cast::<pg_sys::Result>((*node).plan.cast(), T_Result).map(|it| it.resconstantqual);
                gate.is_none_or(|it| it.is_null()).then_some(())?;
                node = Some((*node).lefttree).filter(|child| !child.is_null())?;
            }
            let scans = [
                T_SeqScanState,
                T_IndexScanState,
                T_IndexOnlyScanState,
                T_BitmapHeapScanState,
                T_ForeignScanState,
            ];
            let relation = scans
                .contains(&(*node).type_)
                .then(|| (*node.cast::<pg_sys::ScanState>()).ss_currentRelation)?;
            Some(Self { partition: relation.as_ref()?.rd_id, scan: (*node).plan.cast() })
        }
    }

    /// Those that each of its rows meets, with the column numbers of its table.
    pub fn conditions(&self, table: Oid) -> Vec<Condition> {
        // SAFETY: each node is cast to the type that its tag names.
        unsafe {
            let (node, scan) = (self.scan.cast::<Node>(), &*self.scan);
            let (indexed, of_index) = match (*node).type_ {
                NodeTag::T_IndexScan => ((*node.cast::<pg_sys::IndexScan>()).indexqualorig, null_mut()),
                NodeTag::T_BitmapHeapScan => {
                    ((*node.cast::<pg_sys::BitmapHeapScan>()).bitmapqualorig, null_mut())
                }
                NodeTag::T_ForeignScan => {
                    ((*node.cast::<pg_sys::ForeignScan>()).fdw_recheck_quals, null_mut())
                }
                NodeTag::T_IndexOnlyScan => {
                    let scan = &*node.cast::<pg_sys::IndexOnlyScan>();
                    (scan.recheckqual, scan.indextlist)
                }
                _ => (null_mut(), null_mut()),
            };
            let column = |variable: &pg_sys::Var| {
                let in_index = || {
                    items::<pg_sys::TargetEntry>(of_index).nth(usize::try_from(variable.varattno - 1).ok()?)
                };
                let own = match variable.varno {
                    pg_sys::INDEX_VAR => &*cast::<pg_sys::Var>((*in_index()?).expr.cast(), NodeTag::T_Var)?,
                    _ => variable,
                };
                (own.varno == scan.scanrelid as i32 && own.varattno > 0).then(|| {
                    pg_sys::get_attnum(table, pg_sys::get_attname(self.partition, own.varattno, false)).into()
                })
            };
            items(indexed)
                .chain(items(scan.plan.qual))
                .flat_map(|clause| Condition::all_in(clause, &column))
                .collect()
        }
    }
}

impl Fork {
    /// Whether a term has its value before any branch has started. That of a subquery within a branch is stale until then.
    pub fn knows(&self, term: Term) -> bool {
        let mut is_known = true;
        // SAFETY: a term is an expression, and the plan outlives `self`.
        unsafe {
            let own = (*(*self.node).plan).allParam;
            walk::expression(term.node, |node| {
                if let Some(parameter) = cast::<pg_sys::Param>(node, NodeTag::T_Param)
                    && parameter.paramkind == pg_sys::ParamKind::PARAM_EXEC
                {
                    is_known &= pg_sys::bms_is_member(parameter.paramid, own);
                }
                Step::Descend
            });
        }
        is_known && term.is_fixed_for_a_scan()
    }

    /// For a term that [is fixed for a scan](Term::is_fixed_for_a_scan).
    pub fn prepare(&self, term: Term) -> Prepared {
        // SAFETY: it reads no tuple, and both live as long as the executor.
        unsafe {
            let state = (*self.node).state;
            memory::within((*state).es_query_cxt, || Prepared {
                term,
                state: server!(ExecInitExpr(term.node.cast(), self.node)),
                context: pg_sys::CreateExprContext(state),
            })
        }
    }

    /// `choose` is called as each scan starts, and says of each branch whether it is to run.
    pub fn gate(self, mut choose: impl FnMut() -> Vec<bool> + 'static) {
        // SAFETY: each node is cast to the type that its tag names. These are the sets that the node's own
        // pruning would compute at this point. That of the branches which are not asynchronous is never empty.
        unsafe {
            wrap(self.node, move |source: Source| {
                let context = (*(*source.node).state).es_query_cxt;
                let set = |set: &mut *mut pg_sys::Bitmapset, members: &mut dyn Iterator<Item = i32>| {
                    let new = memory::within(context, || {
                        members.fold(null_mut(), |set, it| pg_sys::bms_add_member(set, it))
                    });
                    pg_sys::bms_free(std::mem::replace(set, new));
                };
                let mut chosen = || (0..).zip(choose()).filter(|it| it.1).map(|it| it.0).collect::<Vec<_>>();
                if let Some(append) = cast::<pg_sys::AppendState>(source.node.cast(), NodeTag::T_AppendState)
                {
                    if !append.as_begun {
                        let asynchronous = append.as_asyncplans;
                        let is_async =
                            |&at: &i32| !asynchronous.is_null() && pg_sys::bms_is_member(at, asynchronous);
                        let (others, mut own): (Vec<_>, Vec<_>) = chosen().into_iter().partition(is_async);
                        own.extend((0..).find(|at| !is_async(at)).filter(|_| own.is_empty()));
                        set(&mut append.as_valid_subplans, &mut own.into_iter());
                        set(&mut append.as_valid_asyncplans, &mut others.into_iter());
                    }
                } else {
                    let merge = &mut *source.node.cast::<pg_sys::MergeAppendState>();
                    if !merge.ms_initialized {
                        let own = Some(chosen()).filter(|own| !own.is_empty()).unwrap_or(vec![0]);
                        set(&mut merge.ms_valid_subplans, &mut own.into_iter());
                    }
                }
                source.next()
            });
        }
    }
}

impl Prepared {
    pub fn values(&self, is_list: bool) -> Values {
        // SAFETY: this is called from within the node that it was prepared for.
        unsafe {
            let scratch = (*self.context).ecxt_per_tuple_memory;
            let values =
                memory::within(scratch, || self.term.values(evaluate(self.state, self.context), is_list));
            pg_sys::MemoryContextReset(scratch);
            values
        }
    }
}
