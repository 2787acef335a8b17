//! A statement that is about to be planned.

use pgrx::pg_sys::{self, NodeTag, Oid};

use super::nodes::{cast, items, make};
use super::{Field, expression};

pub struct Query(pub(super) *mut pg_sys::Query);

/// The list of an `ON CONFLICT (…)`.
pub struct ConflictTarget<'a> {
    pub table: Oid,
    query: &'a mut pg_sys::Query,
}

impl Query {
    /// # Safety
    /// The query is rewritten, and may be changed.
    pub(super) unsafe fn new(query: *mut pg_sys::Query) -> Self {
        Self(query)
    }

    /// Those of the statement and of its WITH clause, which is the only other place for an INSERT.
    pub fn conflict_targets(&mut self) -> Vec<ConflictTarget<'_>> {
        // SAFETY: each node is cast to the type that its tag names.
        unsafe {
            let with = items::<pg_sys::CommonTableExpr>((*self.0).cteList).map(|it| (*it).ctequery);
            let target = |query| {
                let query = cast::<pg_sys::Query>(query, NodeTag::T_Query)?;
                query.onConflict.as_ref().filter(|clause| !clause.arbiterElems.is_null())?;
                let entry =
                    items::<pg_sys::RangeTblEntry>(query.rtable).nth(query.resultRelation as usize - 1)?;
                Some(ConflictTarget { table: (*entry).relid, query })
            };
            with.chain([self.0.cast()]).filter_map(target).collect()
        }
    }
}

impl ConflictTarget<'_> {
    /// The numbers of the columns that it names, in expressions too.
    pub fn columns(&self) -> Vec<i64> {
        // SAFETY: the query has the clause.
        unsafe { expression::columns_in((*self.query.onConflict).arbiterElems.cast()) }
    }

    pub fn add(&mut self, column: Field) {
        let (mut of, mut modifier, mut collation) = (Oid::INVALID, 0, Oid::INVALID);
        // SAFETY: the query has the clause, and the column is of its table.
        unsafe {
            let (clause, number) = (&mut *self.query.onConflict, column.number as i16);
            pg_sys::get_atttypetypmodcoll(self.table, number, &mut of, &mut modifier, &mut collation);
            let element = make::<pg_sys::InferenceElem>(NodeTag::T_InferenceElem);
            element.expr =
                pg_sys::makeVar(self.query.resultRelation, number, of, modifier, collation, 0).cast();
            clause.arbiterElems = pg_sys::lappend(clause.arbiterElems, std::ptr::from_mut(element).cast());
        }
    }
}
