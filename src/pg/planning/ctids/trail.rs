//! Follows a `ctid` from a comparison to its table, and brings the table's `tableoid` up the same way.

use std::ffi::c_char;

use pgrx::pg_sys::{self, CommonTableExpr, List, Node, NodeTag, Oid, Query, RTEKind};

use super::locators::{CTID, TABLEOID};
use super::outputs::{output_list, outputs};
use super::scopes::{ScopedNode, Scopes};
use crate::pg::catalog::system;
use crate::pg::values::nodes::{cast, copied, items, make};

// SAFETY, for this whole file: the statement is a rewritten query that may be changed, and each node is cast to the type
// that its tag names.

/// How a `ctid` gets from its table to a comparison, unchanged.
pub(super) struct Trail {
    /// The table, or for a partition the table that it is part of.
    pub table: Oid,
    /// The subqueries on the way, from the comparison inwards.
    hops: Vec<Hop>,
    /// The variable that reads the `ctid` from the table.
    ctid: *mut pg_sys::Var,
}

/// A place where a value comes out of a subquery.
struct Hop {
    /// The variable or parameter that reads a column of `source`.
    reference: *mut Node,
    source: *mut Query,
}

impl Trail {
    /// `None` unless the value is a `ctid`, and each query on its way could be given another column.
    pub unsafe fn of(mut value: ScopedNode, scopes: &Scopes) -> Option<Self> {
        let mut hops = Vec::new();
        unsafe {
            loop {
                let (source, number) = if let Some(&source) = scopes.parameters.get(&value.node) {
                    (source, (*value.node.cast::<pg_sys::Param>()).paramid)
                } else {
                    let variable = cast::<pg_sys::Var>(value.node, NodeTag::T_Var)?;
                    let number = i32::from(variable.varattno);
                    let read = scopes.entry_of(variable, value.query);
                    if (*read.entry).rtekind == RTEKind::RTE_RELATION && number == CTID {
                        return Some(Self {
                            table: partitioned_table((*read.entry).relid),
                            hops,
                            ctid: variable,
                        });
                    }
                    (scopes.source_of(read)?, number)
                };
                hops.push(Hop { reference: value.node, source });
                value = result_of(source, number, scopes)?;
            }
        }
    }

    /// An expression for the `tableoid` that goes with the `ctid`. Each query on the way gets a column for it.
    pub unsafe fn tableoid(&self, scopes: &Scopes) -> *mut Node {
        let mut tableoid = unsafe { renumbered(self.ctid.cast(), TABLEOID) };
        for hop in self.hops.iter().rev() {
            let number = unsafe { add_output(hop.source, tableoid, scopes) };
            tableoid = unsafe { renumbered(hop.reference, number) };
        }
        tableoid
    }
}

/// The expression for one column of a query. `None` if giving the query another column could change its rows.
pub(super) unsafe fn result_of(query: *mut Query, number: i32, scopes: &Scopes) -> Option<ScopedNode> {
    unsafe {
        let clauses = &*query;
        let is_grouped = clauses.hasAggs || !clauses.groupClause.is_null() || !clauses.groupingSets.is_null();
        let is_distinct = !clauses.distinctClause.is_null() && !clauses.hasDistinctOn;
        if is_grouped || is_distinct || !clauses.setOperations.is_null() || scopes.is_read_whole(query) {
            return None;
        }
        let output = outputs(query).find(|&output| i32::from((*output).resno) == number)?;
        Some(ScopedNode { node: (*output).expr.cast(), query })
    }
}

/// The table that a partition is part of. Any other relation stands for itself.
fn partitioned_table(relation: Oid) -> Oid {
    // SAFETY: this is only a catalog lookup.
    let is_partition = unsafe { pg_sys::get_rel_relispartition(relation) };
    match system::PARENTS.one(relation, |entry| entry.oid(c"inhparent")) {
        Some(parent) if is_partition => parent,
        _ => relation,
    }
}

/// Gives a query a last column of type `oid`, tells the entries that read the query of it, and returns its number.
pub(super) unsafe fn add_output(query: *mut Query, value: *mut Node, scopes: &Scopes) -> i32 {
    unsafe {
        // The column goes before any junk columns, which are numbered anew.
        let list = output_list(query);
        let number = outputs(query).count() as i32 + 1;
        let output = pg_sys::makeTargetEntry(value.cast(), 0, column_name(), false);
        *list = pg_sys::list_insert_nth(*list, number - 1, output.cast());
        for (position, output) in (1..).zip(items::<pg_sys::TargetEntry>(*list)) {
            (*output).resno = position;
        }

        for reader in scopes.readers_of(query) {
            let entry = reader.entry;
            add_names(&mut (*(*entry).eref).colnames, number);
            if let Some(cte) = scopes.cte_of(reader) {
                add_cte_column(&mut *cte, number);
                (*entry).coltypes = pg_sys::list_copy((*cte).ctecoltypes);
                (*entry).coltypmods = pg_sys::list_copy((*cte).ctecoltypmods);
                (*entry).colcollations = pg_sys::list_copy((*cte).ctecolcollations);
            }
        }
        number
    }
}

/// Declares a column of type `oid` in an item of a WITH clause, unless the item has so many columns already.
unsafe fn add_cte_column(cte: &mut CommonTableExpr, number: i32) {
    unsafe {
        if pg_sys::list_length(cte.ctecoltypes) < number {
            add_names(&mut cte.ctecolnames, number);
            cte.ctecoltypes = pg_sys::lappend_oid(pg_sys::list_copy(cte.ctecoltypes), pg_sys::OIDOID);
            cte.ctecoltypmods = pg_sys::lappend_int(pg_sys::list_copy(cte.ctecoltypmods), -1);
            cte.ctecolcollations = pg_sys::lappend_oid(pg_sys::list_copy(cte.ctecolcollations), Oid::INVALID);
        }
    }
}

/// Replaces a list of column names by a copy that is filled up to this length.
unsafe fn add_names(names: &mut *mut List, length: i32) {
    unsafe {
        while pg_sys::list_length(*names) < length {
            *names = pg_sys::lappend(pg_sys::list_copy(*names), pg_sys::makeString(column_name()).cast());
        }
    }
}

/// The name of an added column, in the current context.
fn column_name() -> *mut c_char {
    // SAFETY: a C string is copied.
    unsafe { pg_sys::pstrdup(c"tableoid".as_ptr()) }
}

/// A variable or a parameter like `reference`, for a column of type `oid` that has another number.
unsafe fn renumbered(reference: *mut Node, number: i32) -> *mut Node {
    let Some(variable) = (unsafe { cast::<pg_sys::Var>(copied(reference), NodeTag::T_Var) }) else {
        return sublink_parameter(number, pg_sys::OIDOID);
    };
    variable.vartype = pg_sys::OIDOID;
    variable.varattno = number as i16;
    variable.varattnosyn = variable.varattno;
    variable.varnosyn = variable.varno as _;
    std::ptr::from_mut(variable).cast()
}

/// A parameter that stands for a column of a subquery, in the test of that subquery.
pub(super) fn sublink_parameter(number: i32, of: Oid) -> *mut Node {
    // SAFETY: the node has the type that its tag names.
    let parameter = unsafe { make::<pg_sys::Param>(NodeTag::T_Param) };
    parameter.paramkind = pg_sys::ParamKind::PARAM_SUBLINK;
    parameter.paramid = number;
    parameter.paramtype = of;
    parameter.paramtypmod = -1;
    parameter.location = -1;
    std::ptr::from_mut(parameter).cast()
}
