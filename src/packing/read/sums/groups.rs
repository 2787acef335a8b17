//! Matches the lines of the GROUP BY with the nodes of the tree, and merges them into groups.

use std::ops::Range;

use sbp_core::RowId;
use sbp_core::groups::Sum;
use sbp_core::interrupt::{Polled, sort_by_key};

use super::query::Line;
use crate::packing::phrases::some_of;
use crate::packing::read::errors;
use crate::packing::read::keys::Keys;
use crate::packing::read::row_keys::NodeKeys;
use crate::packing::resolve::{Orphans, Request};
use crate::pg::Failure;

/// The rows under one node; and in one bin, if bins are read.
pub struct Group {
    /// The node that the rows hang under, or `NONE` for rows without a parent.
    pub node: RowId,
    /// Whether the rows name their node by a path that is not its key, or by one that no row has.
    pub by_path: bool,
    pub bin: Option<i32>,
    pub sum: Sum,
    /// The group's part of [`Grouped::parent_numbers`].
    pub(super) lines: Range<u32>,
}

/// The groups of a leaf table.
pub struct Grouped {
    /// The groups, in the order of their nodes.
    pub groups: Vec<Group>,
    /// The number of the parent of each line, group by group.
    pub parent_numbers: Vec<u32>,
    /// The error for rows whose parent is missing, if such rows were tolerated.
    pub orphans: Option<Failure>,
}

/// What the lines of one group have in common. Groups are sorted by it.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct GroupKey {
    node: RowId,
    /// Tells apart the paths by which lines name the node, if they do not name it by its key.
    spelling: Option<RowId>,
    bin: Option<i32>,
}

/// Merges lines into groups. `parents` has the distinct values of the parent column.
pub fn group_lines(request: &Request, nodes: &NodeKeys, parents: &Keys, mut lines: Vec<Line>) -> Grouped {
    // A layout's lookups join its leaves to the tree by key.
    let by_key = nodes.keys.find_all(parents);
    let found = if request.is_tolerant { by_key.clone() } else { nodes.find_all(parents) };
    let orphans = settle_orphans(request, nodes, parents, &found, &mut lines);

    // Paths that are equal as keys name one group, even where partitions spell them differently.
    let spellings = if nodes.keyed_by_path {
        let (sorted, _) = parents.sorted();
        sorted.find_all(parents)
    } else {
        Vec::new()
    };
    let key = |line: &Line| {
        let parent = line.parent as usize;
        let node = found.get(parent).copied().unwrap_or(RowId::NONE);
        let by_path = node.is_some() && !by_key[parent].is_some();
        GroupKey { node, spelling: by_path.then(|| spellings[parent]), bin: line.bin }
    };
    sort_by_key(&mut lines, key);

    let mut groups = Vec::new();
    let mut start = 0;
    for run in lines.chunk_by(|a, b| key(a) == key(b)).polled() {
        let GroupKey { node, spelling, bin } = key(&run[0]);
        let mut sum = Sum::default();
        for line in run.iter().polled() {
            sum.add(line.sum);
        }
        let end = start + run.len() as u32;
        groups.push(Group { node, by_path: spelling.is_some(), bin, sum, lines: start..end });
        start = end;
    }
    let parent_numbers = lines.into_iter().polled().map(|line| line.parent).collect();
    Grouped { groups, parent_numbers, orphans }
}

/// Deals with lines whose parent is missing, unless they are to be roots. `found` has each parent's node.
///
/// For a tolerant request, this drops those of the lines that have no bin, and returns the error. For any
/// other it raises the error.
fn settle_orphans(
    request: &Request,
    nodes: &NodeKeys,
    parents: &Keys,
    found: &[RowId],
    lines: &mut Vec<Line>,
) -> Option<Failure> {
    let is_missing = |at: usize| at < parents.len() && !found[at].is_some() && !nodes.means_root(parents, at);
    let missing = || (0..parents.len()).polled().filter(|&at| is_missing(at));
    if request.options.orphans == Orphans::Root || missing().next().is_none() {
        return None;
    }

    let detail = format!("Parents: {}.", some_of(missing(), |at| parents.show(at)));
    let failure = errors::missing_parents(request.leaves(), detail);
    if !request.is_tolerant {
        failure.raise()
    }
    lines.retain(|line| line.bin.is_some_and(|bin| bin >= 0) || !is_missing(line.parent as usize));
    Some(failure)
}
