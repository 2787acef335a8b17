//! The queries of a statement, and what their variables and parameters refer to.

use foldhash::HashMap;
use pgrx::pg_sys::{self, CommonTableExpr, Node, NodeTag, Query, RTEKind, RangeTblEntry};

use super::comparisons::{Comparison, ComparisonFinder};
use crate::pg::values::name::name_at;
use crate::pg::values::nodes::{cast, items};
use crate::pg::values::walk::{self, Step};

// SAFETY, for this whole file: the statement is a rewritten query, and each node is cast to the type that its tag names.

/// An expression, with the query that its variables are read in.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct ScopedNode {
    pub node: *mut Node,
    pub query: *mut Query,
}

/// An entry, with the query whose range table has it.
#[derive(Clone, Copy)]
pub(super) struct ScopedEntry {
    pub entry: *mut RangeTblEntry,
    pub query: *mut Query,
}

/// What one walk over a statement has learned of it.
#[derive(Default)]
pub(super) struct Scopes {
    pub comparisons: Vec<Comparison>,
    /// For each parameter that stands for a column of a subquery, as in `IN`, that subquery.
    pub parameters: HashMap<*mut Node, *mut Query>,
    queries: Vec<*mut Query>,
    /// For each query but the statement itself, the query that it is in.
    outer: HashMap<*mut Query, *mut Query>,
    /// The variables that stand for a whole row.
    whole_rows: Vec<ScopedNode>,
}

impl Scopes {
    pub unsafe fn of(top: *mut Query) -> Self {
        let mut scopes = Self::default();
        let mut finder = ComparisonFinder::default();
        let mut pending = vec![top];
        while let Some(query) = pending.pop() {
            scopes.queries.push(query);
            unsafe {
                finder.visit_clauses(query);
                walk::query_level(query, |node| match (*node).type_ {
                    NodeTag::T_Query => {
                        scopes.outer.insert(node.cast(), query);
                        pending.push(node.cast());
                    }
                    NodeTag::T_Var if (*node.cast::<pg_sys::Var>()).varattno == 0 => {
                        scopes.whole_rows.push(ScopedNode { node, query });
                    }
                    NodeTag::T_SubLink => scopes.add_parameters(&*node.cast()),
                    _ => finder.visit_node(node, query),
                });
            }
        }
        scopes.comparisons = finder.found;
        scopes
    }

    /// Records the parameters in the test of a subquery, which stand for its columns.
    unsafe fn add_parameters(&mut self, link: &pg_sys::SubLink) {
        unsafe {
            walk::expression(link.testexpr, |node| {
                if let Some(parameter) = cast::<pg_sys::Param>(node, NodeTag::T_Param)
                    && parameter.paramkind == pg_sys::ParamKind::PARAM_SUBLINK
                {
                    self.parameters.insert(node, link.subselect.cast());
                }
                if (*node).type_ == NodeTag::T_SubLink { Step::Skip } else { Step::Descend }
            });
        }
    }

    /// The query that is so many levels outside this one.
    fn above(&self, mut query: *mut Query, levels: u32) -> *mut Query {
        for _ in 0..levels {
            query = self.outer[&query];
        }
        query
    }

    /// The entry that a variable of this query reads.
    pub unsafe fn entry_of(&self, variable: &pg_sys::Var, query: *mut Query) -> ScopedEntry {
        let query = self.above(query, variable.varlevelsup);
        let entry = unsafe { pg_sys::list_nth((*query).rtable, variable.varno - 1) }.cast();
        ScopedEntry { entry, query }
    }

    /// The item of a WITH clause that an entry reads, if it reads one.
    pub unsafe fn cte_of(&self, ScopedEntry { entry, query }: ScopedEntry) -> Option<*mut CommonTableExpr> {
        unsafe {
            if (*entry).rtekind != RTEKind::RTE_CTE {
                return None;
            }
            let owner = self.above(query, (*entry).ctelevelsup);
            items::<CommonTableExpr>((*owner).cteList)
                .find(|&cte| name_at((*cte).ctename) == name_at((*entry).ctename))
        }
    }

    /// The query whose rows an entry has, if the entry is a subquery or reads a WITH clause.
    pub unsafe fn source_of(&self, reader: ScopedEntry) -> Option<*mut Query> {
        unsafe {
            if (*reader.entry).rtekind == RTEKind::RTE_SUBQUERY {
                return Some((*reader.entry).subquery);
            }
            let cte = self.cte_of(reader)?;
            Some((*cte).ctequery.cast())
        }
    }

    /// The entries that have the rows of a query.
    pub unsafe fn readers_of(&self, source: *mut Query) -> Vec<ScopedEntry> {
        let mut readers = Vec::new();
        for &query in &self.queries {
            for entry in unsafe { items((*query).rtable) } {
                let reader = ScopedEntry { entry, query };
                if unsafe { self.source_of(reader) } == Some(source) {
                    readers.push(reader);
                }
            }
        }
        readers
    }

    /// Whether the rows of a query are read as records anywhere, which one more column would change.
    pub unsafe fn is_read_whole(&self, source: *mut Query) -> bool {
        self.whole_rows.iter().any(|row| unsafe {
            let reader = self.entry_of(&*row.node.cast(), row.query);
            self.source_of(reader) == Some(source)
        })
    }
}
