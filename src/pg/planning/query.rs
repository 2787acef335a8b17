//! A statement that is about to be planned, and the parts of it that may be rewritten.

use pgrx::pg_sys::{self, NodeTag, Oid, ParamListInfo, RTEKind, RangeTblEntry};

use super::aggregates::Totals;
use super::conflict_target::ConflictTarget;
use super::function_scan::{FunctionScan, only_call};
use super::term::Term;
use crate::pg::values::nodes::items;
use crate::pg::values::walk;

/// A query that only aggregates a table.
pub struct TableTotals {
    pub table: Oid,
    pub totals: Totals,
}

/// A statement that is about to be planned.
pub struct Query {
    pub(super) top: *mut pg_sys::Query,
    parameters: ParamListInfo,
    /// Whether sbp itself has sent the statement.
    pub is_own: bool,
}

impl Query {
    /// # Safety
    /// The query is rewritten, and may be changed.
    pub(in crate::pg) unsafe fn new(
        top: *mut pg_sys::Query,
        parameters: ParamListInfo,
        is_own: bool,
    ) -> Self {
        Self { top, parameters, is_own }
    }

    /// Whether a glance shows that the statement can reach no partitioned table: it has no query within it, and its
    /// FROM clause has only joins of ordinary tables.
    #[inline]
    pub(in crate::pg) fn has_only_plain_tables(&self) -> bool {
        // SAFETY: the query outlives `self`, and its range table is a list of entries.
        let query = unsafe { &*self.top };
        let mut entries = unsafe { items::<RangeTblEntry>(query.rtable).map(|entry| &*entry) };
        let is_plain = |entry: &RangeTblEntry| match entry.rtekind {
            RTEKind::RTE_RELATION => entry.relkind as u8 == pg_sys::RELKIND_RELATION,
            RTEKind::RTE_JOIN | RTEKind::RTE_RESULT | RTEKind::RTE_VALUES => true,
            _ => false,
        };
        !query.hasSubLinks && query.cteList.is_null() && entries.all(is_plain)
    }

    /// Whether `test` is true of any range table entry of the statement, or of a query within it. `test` gets the
    /// query that has the entry, the entry, and its number there.
    fn any_entry(&self, mut test: impl FnMut(*mut pg_sys::Query, &mut RangeTblEntry, usize) -> bool) -> bool {
        // The top query is kept out of `pending`, so that a statement without subqueries allocates nothing.
        let mut next = Some(self.top);
        let mut pending = Vec::new();
        // SAFETY: each list is of the nodes that the parser puts there.
        unsafe {
            while let Some(query) = next {
                // Most queries have others only in their range table, and then their clauses need not be walked.
                let needs_walk = (*query).hasSubLinks || !(*query).cteList.is_null();
                for (number, entry) in (1..).zip(items::<RangeTblEntry>((*query).rtable)) {
                    if !needs_walk && (*entry).rtekind == RTEKind::RTE_SUBQUERY {
                        pending.push((*entry).subquery);
                    }
                    if test(query, &mut *entry, number) {
                        return true;
                    }
                }
                if needs_walk {
                    walk::query_level(query, |node| {
                        if (*node).type_ == NodeTag::T_Query {
                            pending.push(node.cast());
                        }
                    });
                }
                next = pending.pop();
            }
        }
        false
    }

    /// Visits every range table entry, with the arguments that [`Self::any_entry`] gives.
    pub(super) fn visit_entries(&self, mut visit: impl FnMut(*mut pg_sys::Query, &mut RangeTblEntry, usize)) {
        self.any_entry(|query, entry, number| {
            visit(query, entry, number);
            false
        });
    }

    /// Whether the statement scans a partitioned table that is wanted, or may come to once a function in a FROM clause
    /// is inlined. The latter counts only if `any_is_wanted` says that there is such a table.
    pub fn may_read(&self, is_wanted: impl Fn(Oid) -> bool, any_is_wanted: impl Fn() -> bool) -> bool {
        self.any_entry(|query, entry, number| {
            if entry.rtekind == RTEKind::RTE_RELATION {
                // SAFETY: the query is part of the statement, and is only read.
                let query = unsafe { &*query };
                let is_insert_target = query.commandType == pg_sys::CmdType::CMD_INSERT
                    && query.resultRelation as usize == number;
                let is_partitioned = entry.relkind as u8 == pg_sys::RELKIND_PARTITIONED_TABLE;
                is_partitioned && !is_insert_target && is_wanted(entry.relid)
            } else {
                // SAFETY: the entry is part of the statement, and is only read.
                let call = unsafe { only_call(entry) };
                call.is_some_and(|call| call.funcid.to_u32() >= pg_sys::FirstNormalObjectId)
                    && any_is_wanted()
            }
        })
    }

    /// The calls of wanted functions that each make up an item of a FROM clause.
    pub fn function_scans(&mut self, is_wanted: impl Fn(Oid) -> bool) -> Vec<FunctionScan> {
        let mut scans = Vec::new();
        // SAFETY: each entry is one of its query's, and the arguments of a call are expressions.
        self.visit_entries(|query, entry, _| unsafe {
            if let Some(call) = only_call(entry)
                && is_wanted(call.funcid)
            {
                scans.push(FunctionScan::new(call, entry, query, self.parameters));
            }
        });
        scans
    }

    /// The queries that only aggregate a wanted partitioned table, or a function of its rows.
    pub fn totals(&mut self, is_wanted: impl Fn(Oid) -> bool) -> Vec<TableTotals> {
        let mut found = Vec::new();
        // SAFETY: each query is rewritten, and has its entry under that number.
        self.visit_entries(|query, entry, number| unsafe {
            if let Some(table) = table_read_by(entry)
                && (*query).hasAggs
                && is_wanted(table)
                && let Some(totals) = Totals::of(query, number)
            {
                found.push(TableTotals { table, totals });
            }
        });
        found
    }

    /// The conflict targets of the statement and of its WITH clause, which is the only other place for an INSERT.
    pub fn conflict_targets(&mut self) -> Vec<ConflictTarget<'_>> {
        // SAFETY: a WITH clause is a list of these nodes, each with a query that is part of the statement.
        unsafe {
            let with_queries =
                items::<pg_sys::CommonTableExpr>((*self.top).cteList).map(|cte| (*cte).ctequery);
            with_queries.chain([self.top.cast()]).filter_map(|query| ConflictTarget::of(query)).collect()
        }
    }
}

/// The table whose rows an entry gives: a table with its partitions, or the result type of a function that
/// [`FunctionScan::replace`] has made a subquery of.
///
/// # Safety
/// The entry belongs to a rewritten query.
unsafe fn table_read_by(entry: &RangeTblEntry) -> Option<Oid> {
    match entry.rtekind {
        RTEKind::RTE_RELATION if entry.inh => Some(entry.relid),
        RTEKind::RTE_SUBQUERY => {
            // SAFETY: an entry that was a function keeps the call.
            let function = unsafe { items::<pg_sys::RangeTblFunction>(entry.functions) }.next()?;
            let call = Term::new(unsafe { (*function).funcexpr });
            Some(call.value_type().table())
        }
        _ => None,
    }
}
