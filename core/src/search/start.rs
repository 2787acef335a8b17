//! First packings for the search to start from.

use std::cmp::Reverse;

use super::carve::Carver;
use super::load::Load;
use super::packing::Rank;
use super::parts::{PartId, Parts};
use super::style::Style;
use super::task::{Pin, Task};
use crate::algo::{approx, first_fit, range};
use crate::interrupt::{Polled, filled, poll};
use crate::{BinId, Cost, Placement, dispersal};

/// A placement, and how good it is.
pub struct Ranked {
    pub rank: Rank,
    pub placement: Placement,
}

impl Ranked {
    pub fn new(task: &Task, placement: Placement) -> Self {
        let bins = placement.sizes().into_iter().filter(|&size| size > 0).count();
        let mut loads = if task.floor > 0 { placement.loads(task.tree) } else { Vec::new() };
        loads.resize(task.sizes.len(), 0);
        let shortfall = loads.iter().map(|&load| i128::from(task.floor.saturating_sub(load))).sum();
        let cost = dispersal::total(task.tree, &placement) - task.prepaid * bins as Cost;
        Self { rank: Rank { overflow: 0, shortfall, cost, bins }, placement }
    }

    /// The better of two placements, either of which may be missing. The first wins a tie.
    pub fn better(first: Option<Self>, second: Option<Self>) -> Option<Self> {
        match (first, second) {
            (Some(first), Some(second)) if second.rank < first.rank => Some(second),
            (first, second) => first.or(second),
        }
    }
}

/// The better of `approx` and `range`, where the task lets them be used. It stops at one that meets `goal`.
pub fn plain(task: &Task, goal: Rank) -> Option<Ranked> {
    let size = task.largest_bin();
    if !task.pins.is_empty() || task.sizes.iter().any(|&other| other != size) {
        return None;
    }
    let pack = |algorithm: fn(_, _) -> Placement| {
        let placement = algorithm(task.tree, size);
        let fits = task.more.is_some() || placement.bin_count <= task.sizes.len();
        if fits { Some(Ranked::new(task, placement)) } else { None }
    };
    match pack(approx) {
        Some(best) if best.rank <= goal => Some(best),
        first => Ranked::better(first, pack(range)),
    }
}

/// Places the pinned leaves, and the others by first fit decreasing. The dispersal is poor, but it works on a
/// tree of any size.
pub fn first_fit_around_pins(task: &Task) -> Option<Placement> {
    let mut rooms: Vec<_> = (0..task.enough_bins()).polled().map(|bin| task.size(bin)).collect();
    let mut bins = filled(BinId::NONE, task.tree.leaf_count());
    for &Pin { leaf, bin } in task.pins {
        bins[leaf] = bin;
        rooms[bin] -= task.tree.weights()[leaf];
    }
    first_fit(task.tree, &rooms, &mut bins);
    let all_placed = bins.iter().polled().all(|bin| bin.is_some());
    all_placed.then_some(Placement { bins, bin_count: rooms.len() })
}

/// Carves the whole tree into `count` bins: those with pins first, then from the largest down,
/// then further or overflow bins.
pub fn carve(
    task: &Task,
    parts: &mut Parts,
    carver: &mut Carver,
    count: usize,
    style: Style,
    until: u64,
) -> Option<Vec<Load>> {
    parts.work += 10 * count as u64;
    let pieces = cover(parts, until, |_, _| true)?;
    carver.heap.pour(parts, pieces.into_iter());

    let mut has_pins = filled(false, count);
    for pin in task.pins {
        has_pins[pin.bin] = true;
    }
    let mut ids: Vec<_> = (0..count).map(BinId::new).collect();
    ids[..task.sizes.len()].sort_by_key(|&bin| (!has_pins[bin], Reverse(task.sizes[bin])));
    let mut carved: Vec<_> = ids.iter().polled().map(|bin| Load::for_bin(task, bin.index())).collect();
    if !carver.carve(parts, &ids, &mut carved, style, until) {
        return None;
    }

    let mut loads = filled(Load::default(), count);
    for (&bin, load) in ids.iter().zip(carved).polled() {
        loads[bin] = load;
    }
    while loads.len() > task.sizes.len() && loads.last().is_some_and(|load| load.pieces.is_empty()) {
        loads.pop();
    }
    Some(loads)
}

/// Turns a placement into bins of pieces, unless the work reaches `until` first.
pub fn adopt(task: &Task, parts: &mut Parts, placement: &Placement, until: u64) -> Option<Vec<Load>> {
    let bins = &placement.bins;
    let count = placement.bin_count.max(task.sizes.len());
    parts.work += 10 * count as u64;

    // For each leaf, the first leaf after it that is in another bin.
    let mut run_ends = filled(bins.len() as u32, bins.len());
    for leaf in (1..bins.len()).rev().polled() {
        run_ends[leaf - 1] = if bins[leaf - 1] == bins[leaf] { run_ends[leaf] } else { leaf as u32 };
    }
    let bin_of = |parts: &Parts, part| parts.runs(part).next().map_or(BinId::NONE, |run| bins[run.start]);
    let pieces = cover(parts, until, |parts, part| {
        let bin = bin_of(parts, part);
        parts.runs(part).all(|run| bins[run.start] == bin && run_ends[run.start] as usize >= run.end)
    })?;

    let mut loads: Vec<_> = (0..count).polled().map(|bin| Load::for_bin(task, bin)).collect();
    for piece in pieces.into_iter().polled() {
        let load = &mut loads[bin_of(parts, piece)];
        load.weight += parts.all[piece].weight;
        load.pieces.push(piece);
    }
    Some(loads)
}

/// The largest parts for which `whole` holds and that hide no pin, or `None` if the work reaches `until`.
fn cover(parts: &mut Parts, until: u64, whole: impl Fn(&Parts, PartId) -> bool) -> Option<Vec<PartId>> {
    let mut pieces = Vec::new();
    let mut stack = vec![Parts::ROOT];
    while let Some(part) = stack.pop() {
        poll();
        if parts.work >= until {
            return None;
        }
        if whole(parts, part) && !parts.must_open(part) {
            pieces.push(part);
        } else {
            stack.extend(parts.open(part));
        }
    }
    Some(pieces)
}
