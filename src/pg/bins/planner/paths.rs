//! Replaces the paths that the planner has made for a disguised table by paths of the scan node.

use std::ptr::{from_mut, null_mut};
use std::rc::Rc;

use pgrx::pg_sys::{self, IndexPath, Node, NodeTag, Path, PlannerInfo, RelOptInfo, RestrictInfo};

use super::attempts::{self, Design, Way};
use super::costs::{self, Charge, Reach};
use super::nodes::{self, ColumnsRead};
use super::{disguise, hints};
use crate::pg::bins::node;
use crate::pg::bins::shape::Shape;
use crate::pg::values::nodes::{cast, items, list_of};

/// Gives a relation the node's paths, if it is disguised.
///
/// # Safety
/// The planner is calling `set_rel_pathlist_hook` for this relation.
pub(in crate::pg) unsafe fn replace(root: *mut PlannerInfo, relation: *mut RelOptInfo) {
    let is_this = |scan: &attempts::Disguised| scan.relation == relation;
    let Some((entry, shape)) = attempts::with_scan(is_this, |scan| (scan.entry, scan.shape.clone())) else {
        return;
    };
    unsafe {
        disguise::take_off(&mut *entry);
        if pg_sys::is_dummy_rel(relation) {
            return;
        }

        let conditions =
            list_of(items::<RestrictInfo>((*relation).baserestrictinfo).map(|clause| (*clause).clause));
        let read = ColumnsRead::by([conditions, (*(*relation).reltarget).exprs], relation);
        let plain_paths = Vec::from_iter(items::<Path>((*relation).pathlist));
        // PostgreSQL itself fetches by ctid, and has the other system columns.
        let is_served =
            !read.has_other_system_columns && plain_paths.iter().all(|&path| searches_of(path).is_some());
        if !is_served {
            attempts::with_scan(is_this, |scan| scan.is_given_up = true);
            return;
        }

        (*relation).pathlist = null_mut();
        (*relation).partial_pathlist = null_mut();
        let table = Table { root, relation, shape, read };
        for path in plain_paths {
            table.add_paths_for(path);
        }
    }
}

/// The paths that together give the rows of a plain table's path, and perhaps others. `None` if the node has no such way.
///
/// # Safety
/// The pointer is to a path.
unsafe fn searches_of(path: *mut Path) -> Option<Vec<*mut Path>> {
    let mut searches = Vec::new();
    let mut pending = vec![path];
    while let Some(path) = pending.pop() {
        unsafe {
            match (*path).pathtype {
                NodeTag::T_SeqScan | NodeTag::T_IndexScan | NodeTag::T_IndexOnlyScan => searches.push(path),
                NodeTag::T_BitmapHeapScan => {
                    pending.push((*path.cast::<pg_sys::BitmapHeapPath>()).bitmapqual);
                }
                NodeTag::T_BitmapAnd => {
                    pending.extend(items::<Path>((*path.cast::<pg_sys::BitmapAndPath>()).bitmapquals).next());
                }
                NodeTag::T_BitmapOr => {
                    pending.extend(items::<Path>((*path.cast::<pg_sys::BitmapOrPath>()).bitmapquals));
                }
                _ => return None,
            }
        }
    }
    searches.reverse();
    Some(searches)
}

/// A disguised table that is getting its paths.
struct Table {
    root: *mut PlannerInfo,
    relation: *mut RelOptInfo,
    shape: Rc<Shape>,
    read: ColumnsRead,
}

/// A way for one search, and what it costs.
struct Offer {
    way: Way,
    charge: Charge,
}

// SAFETY, for these methods: each path is one that the planner has made for the table.
impl Table {
    /// Adds a path that asks the directory wherever it can, and one that asks the bins. The planner keeps what it may need.
    unsafe fn add_paths_for(&self, plain: *mut Path) {
        unsafe {
            let searches = searches_of(plain).expect("the node serves each path");
            let global = Vec::from_iter(searches.iter().map(|&search| self.through_directory(search)));
            let has_global = global.iter().any(Option::is_some);
            // Each row is then one descent, where the other way has at least one for each bin.
            let is_surely_best = global.iter().all(Option::is_some)
                && searches
                    .iter()
                    .all(|&search| costs::entries(&*search.cast()) <= self.shape.members.len() as f64);

            if has_global {
                let or_in_bins = |(offer, &search): (Option<Offer>, _)| {
                    offer.unwrap_or_else(|| self.in_bins(search, plain))
                };
                self.add_path(plain, &searches, global.into_iter().zip(&searches).map(or_in_bins).collect());
            }
            if !is_surely_best {
                self.add_path(
                    plain,
                    &searches,
                    searches.iter().map(|&search| self.in_bins(search, plain)).collect(),
                );
            }
        }
    }

    unsafe fn through_directory(&self, search: *mut Path) -> Option<Offer> {
        let path = unsafe { cast::<IndexPath>(search.cast(), NodeTag::T_IndexPath) }?;
        let store = self
            .shape
            .store
            .as_ref()
            .filter(|store| self.shape.may_use(self.shape.indexes[store.locator].oid))?;
        self.shape.index(unsafe { (*path.indexinfo).indexoid })?.global?;
        let has_all = !self.read.has_ctid
            && !self.read.has_whole_row
            && self.read.columns.iter().all(|column| store.columns.contains_key(column));
        Some(Offer { way: Way::Global, charge: unsafe { Charge::of_entries(path, has_all) } })
    }

    unsafe fn in_bins(&self, search: *mut Path, plain: *mut Path) -> Offer {
        unsafe {
            let index_path = cast::<IndexPath>(search.cast(), NodeTag::T_IndexPath);
            let index_clauses = index_path.as_ref().map_or(null_mut(), |path| path.indexclauses);
            let on_index =
                Vec::from_iter(items::<pg_sys::IndexClause>(index_clauses).map(|clause| (*clause).rinfo));
            let mut clauses = hints::clauses_of(plain);
            // Those of one arm of an OR are not among the path's own.
            let of_arm = Vec::from_iter(on_index.iter().copied().filter(|clause| !clauses.contains(clause)));
            clauses.extend(of_arm);

            let mut way = Way::EveryBin;
            let mut reach = Reach::of_all(&self.shape);
            let mut is_on_index = false;
            if let Some(hint) = hints::find(self.root, self.relation, self.shape.table, &clauses) {
                let hinted = Reach::of(&hint, &self.shape, self.root, (*self.relation).relid, &clauses);
                let first = hint.conditions[0].clause;
                // The length of a list that comes later is only a guess.
                let is_known = hint.conditions.iter().all(|condition| condition.term.is_constant());
                if !is_known || hinted.is_worthwhile(&self.shape) {
                    is_on_index = on_index.iter().any(|&clause| (*clause).clause.cast::<Node>() == first);
                    reach = hinted;
                    way = Way::Hinted(hint);
                }
            }
            let charge = match index_path {
                Some(path) => Charge::of_parts(self.root, path, reach, is_on_index),
                None => Charge::of_heaps(reach),
            };
            Offer { way, charge }
        }
    }

    unsafe fn add_path(&self, plain: *mut Path, searches: &[*mut Path], offers: Vec<Offer>) {
        let charge =
            offers.iter().map(|offer| offer.charge).reduce(Charge::and).expect("a path has a search");
        let design = Design {
            is_exact: searches == [plain],
            ways: offers.into_iter().map(|offer| offer.way).collect(),
        };
        let position = attempts::with_scan(
            |scan| scan.relation == self.relation,
            |scan| {
                scan.designs.push(Rc::new(design));
                scan.designs.len() - 1
            },
        );
        unsafe {
            let custom = node::path_like(plain, nodes::path_methods());
            custom.flags |= pg_sys::CUSTOMPATH_SUPPORT_BACKWARD_SCAN;
            custom.custom_paths = list_of(searches.iter().copied());
            custom.custom_private =
                pg_sys::lappend_int(null_mut(), position.expect("it is disguised") as i32);
            charge.apply_to(&mut custom.path);
            pg_sys::add_path(self.relation, from_mut(custom).cast());
        }
    }
}
