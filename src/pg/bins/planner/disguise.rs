//! Has the planner take a partitioned table for a plain one with all its rows, until it has made the table's paths.
//!
//! The server has no interface for this. It plans a table by what its entry in the range table says, so that is changed.
//! No path that it makes is ever run: each becomes the scan node, or its plan is thrown away.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, PlannerInfo, RangeTblEntry, RelOptInfo};

use super::nodes::ColumnsRead;
use super::{attempts, indexes};
use crate::pg::bins::guide::guide;
use crate::pg::bins::shape::Shape;
use crate::pg::planning::join_tree;
use crate::pg::runtime::boundary::server;
use crate::pg::values::nodes::{items, list_of};

/// How many rows a page is taken to hold, in a table that has never been analyzed.
const USUAL_DENSITY: f64 = 50.0;
/// The planner takes a table that may have grown since it was last counted to have this many pages at least.
const FEWEST_PAGES: f64 = 10.0;

/// Disguises a relation, if it is a converted table that is only read. Says whether it did.
///
/// # Safety
/// The planner is calling `get_relation_info_hook` for this relation, within an attempt.
pub(in crate::pg) unsafe fn put_on(root: *mut PlannerInfo, relation: *mut RelOptInfo) -> bool {
    unsafe {
        let number = (*relation).relid;
        let entry = *(*root).simple_rte_array.add(number as usize);
        // The executor changes, locks and fetches again the rows of partitions that the plan names.
        let is_only_read = (*(*root).parse).resultRelation != number as i32
            && items::<pg_sys::PlanRowMark>((*root).rowMarks).all(|mark| (*mark).rti != number);
        let is_candidate = (*relation).reloptkind == pg_sys::RelOptKind::RELOPT_BASEREL
            && !(*relation).part_scheme.is_null()
            && (*entry).tablesample.is_null()
            && is_only_read;
        if !is_candidate || !(guide().concerns)((*entry).relid) {
            return false;
        }
        let shape = (guide().shape)((*entry).relid);
        if !shape.is_readable
            || is_asked_by_bin(root, relation, &shape)
            || !attempts::admit(relation, entry, &shape)
        {
            return false;
        }

        (*entry).inh = false;
        (*entry).relkind = pg_sys::RELKIND_RELATION as _;
        let relation = &mut *relation;
        relation.part_scheme = null_mut();
        relation.boundinfo = null_mut();
        relation.nparts = 0;
        relation.rel_parallel_workers = 0;
        estimate_size(relation, &shape);
        let usable = Vec::from_iter(shape.indexes.iter().filter(|index| shape.may_use(index.oid)));
        // A plan that does without an index lasts only until the index can be used.
        (*(*root).glob).transientPlan |= usable.len() < shape.indexes.len();
        relation.indexlist =
            list_of(usable.into_iter().map(|index| indexes::describe(index, &shape, relation)));
        true
    }
}

/// Has a disguised table's entry say again what the table is.
pub(super) fn take_off(entry: &mut RangeTblEntry) {
    entry.inh = true;
    entry.relkind = pg_sys::RELKIND_PARTITIONED_TABLE as _;
}

/// Whether the query has a condition on the bin, by which PostgreSQL itself prunes.
///
/// # Safety
/// The root is opening the relation.
unsafe fn is_asked_by_bin(root: *mut PlannerInfo, relation: *mut RelOptInfo, shape: &Shape) -> bool {
    unsafe {
        let clauses = list_of(join_tree::clauses_for(&*(*root).parse, (*relation).relid as i32));
        ColumnsRead::by([clauses], relation).columns.contains(&shape.bin_column)
    }
}

/// The catalogs know the partitions as they were last analyzed. The size of the directory's file tells how they have grown.
fn estimate_size(relation: &mut RelOptInfo, shape: &Shape) {
    let size = &shape.size;
    let mut rows = size.rows;
    if let Some(store) = shape.counted_in {
        let mut pages = 0;
        let mut visible_share = 0.0;
        // SAFETY: the directory is a table, which `concerns` has locked.
        unsafe {
            let store = server!(table_open(store, pg_sys::AccessShareLock as i32));
            server!(estimate_rel_size(
                store,
                null_mut::<i32>(),
                &raw mut pages,
                &raw mut rows,
                &raw mut visible_share
            ));
            pg_sys::RelationClose(store);
        }
    }

    let density = if size.rows > 0.0 && size.pages > 0.0 { size.rows / size.pages } else { USUAL_DENSITY };
    let pages = (rows / density).max(FEWEST_PAGES);
    relation.pages = pages as u32;
    relation.tuples = if rows > 0.0 { rows } else { pages * density };
    for (column, analyzed) in (1..=relation.max_attr).zip(&size.columns) {
        // SAFETY: the array has an element for each column from `min_attr` to `max_attr`.
        unsafe {
            *relation.attr_widths.add((column - relation.min_attr) as usize) =
                analyzed.map_or(0, |found| found.width);
        };
    }
    relation.allvisfrac = (size.visible_pages / pages).min(1.0);
}
