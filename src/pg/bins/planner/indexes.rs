//! Describes a partitioned index to the planner as if it were one B-tree over all the rows.

use std::ptr::from_mut;

use pgrx::pg_sys::{self, IndexOptInfo, NodeTag, RelOptInfo};

use crate::pg::bins::catalogs::open_partitioned;
use crate::pg::bins::shape::{Shape, SharedIndex};
use crate::pg::planning::trees::column_variable;
use crate::pg::values::nodes::{items, list_of, make};

/// How many entries a page of an index is taken to hold.
const FAN_OUT: f64 = 300.0;

/// Does as the server's `get_relation_info`. The index is called hypothetical, so that the planner never reads it.
///
/// # Safety
/// The index is one of the relation, which is locked and has its size.
pub(super) unsafe fn describe(
    shared: &SharedIndex,
    shape: &Shape,
    relation: &mut RelOptInfo,
) -> *mut IndexOptInfo {
    unsafe {
        let index = open_partitioned(shared.oid);
        let entry = &*(*index).rd_index;
        let width = shared.width;
        let has_option = |option: u32| move |at| *(*index).rd_indoption.add(at) as u32 & option != 0;

        let info = make::<IndexOptInfo>(NodeTag::T_IndexOptInfo);
        info.indexoid = shared.oid;
        info.rel = relation;
        info.ncolumns = width as i32;
        info.nkeycolumns = width as i32;
        info.indexkeys = array(width, |at| entry.indkey.values.as_slice(width)[at].into());
        info.indexcollations = array(width, |at| *(*index).rd_indcollation.add(at));
        info.opfamily = array(width, |at| *(*index).rd_opfamily.add(at));
        info.opcintype = array(width, |at| *(*index).rd_opcintype.add(at));
        info.sortopfamily = info.opfamily;
        info.reverse_sort = array(width, has_option(pg_sys::INDOPTION_DESC));
        info.nulls_first = array(width, has_option(pg_sys::INDOPTION_NULLS_FIRST));
        // The node itself sees when an index has all that it needs.
        info.canreturn = array(width, |_| false);
        info.opclassoptions = array(width, |_| std::ptr::null_mut());

        info.indexprs = pg_sys::RelationGetIndexExpressions(index);
        info.indpred = pg_sys::RelationGetIndexPredicate(index);
        for expressions in [info.indexprs, info.indpred] {
            if !expressions.is_null() {
                pg_sys::ChangeVarNodes(expressions.cast(), 1, relation.relid as i32, 0);
            }
        }

        info.indextlist = columns_of(info, shape.table);

        info.unique = shared.is_unique;
        info.immediate = true;
        info.hypothetical = true;
        info.tuples = relation.tuples;
        info.pages = (relation.tuples / FAN_OUT) as u32 + 2;
        info.tree_height = relation.tuples.max(1.0).log(FAN_OUT) as i32;

        info.relam = pg_sys::BTREE_AM_OID;
        info.amoptionalkey = true;
        info.amsearcharray = true;
        info.amsearchnulls = true;
        info.amhasgettuple = true;
        info.amhasgetbitmap = true;
        #[allow(
            clippy::useless_transmute,
            clippy::missing_transmute_annotations,
            reason = "older servers declare the field without its arguments"
        )]
        let estimator = std::mem::transmute((*(*index).rd_indam).amcostestimate);
        info.amcostestimate = estimator;

        pg_sys::RelationClose(index);
        from_mut(info)
    }
}

/// The target list that has an entry for each column of an index.
///
/// # Safety
/// The index is one of this table, and is described as far as its expressions.
unsafe fn columns_of(index: &IndexOptInfo, table: pg_sys::Oid) -> *mut pg_sys::List {
    unsafe {
        let mut expressions = items::<pg_sys::Expr>(index.indexprs);
        let entry_at = |at: usize| {
            let expression = match *index.indexkeys.add(at) {
                0 => expressions.next().expect("each is stored"),
                column => column_variable(table, (*index.rel).relid as i32, column as i16).cast(),
            };
            pg_sys::makeTargetEntry(expression, at as i16 + 1, std::ptr::null_mut(), false)
        };
        list_of((0..index.ncolumns as usize).map(entry_at))
    }
}

/// An array in the current context, with an element for each position.
fn array<T>(length: usize, element: impl Fn(usize) -> T) -> *mut T {
    // SAFETY: the memory has room for each element, and is aligned for any type.
    unsafe {
        let array = pg_sys::palloc(length * size_of::<T>()).cast::<T>();
        for at in 0..length {
            array.add(at).write(element(at));
        }
        array
    }
}
