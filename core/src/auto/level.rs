//! Evens out the loads of a fixed number of bins.
//!
//! A child of a split node that lies whole in one bin, a *piece*, can go to any other bin that is under
//! that node without adding to the dispersal. [`level`] makes such moves and swaps for as long as they
//! lower the sum of the squared loads.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::slots::Slots;
use crate::interrupt::{Polled, filled, poll, sort_by_key};
use crate::units::Units;
use crate::{BinId, Child, NodeId, Placement, Weight};

/// The work of one round, for which the pieces are found anew.
const STEPS: usize = 400_000;
const ROUNDS: usize = 4;
/// Beyond about this many leaves, light siblings are taken several to a piece.
const MOST_PIECES: usize = 1 << 16;
/// A piece of several siblings weighs at most the mean load divided by this.
const LIGHT: Weight = 128;
/// Swaps are tried among the pieces of a node that has at most this many.
const MOST_SWAPPED: usize = 256;

/// A run of units that moves as one.
struct Piece {
    leaves: Range<usize>,
    weight: Weight,
    bin: BinId,
}

/// A split node's pieces of one zone, heaviest first, and the bins that they may go to.
#[derive(Default)]
struct Group {
    pieces: Vec<Piece>,
    bins: Vec<BinId>,
}

/// The weight in each bin, as pieces move.
struct Loads<'a> {
    slots: &'a Slots,
    weights: Vec<Weight>,
    /// The steps taken so far.
    work: usize,
}

/// Evens out the loads at no cost in dispersal. Every bin holds something, and still does afterwards.
pub fn level(units: &Units, slots: &Slots, placement: &mut Placement) {
    let mut loads = Loads { slots, weights: placement.loads(&units.tree), work: 0 };
    for _ in 0..ROUNDS {
        let mut groups = find_groups(units, placement, &loads.weights);
        let before = loads.weights.clone();
        let until = loads.work + STEPS;
        loop {
            let mut gained = sweep(&mut loads, &mut groups, shift);
            if !gained {
                gained = sweep(&mut loads, &mut groups, swap);
            }
            if !gained || loads.work >= until {
                break;
            }
        }

        for piece in groups.iter().flat_map(|group| &group.pieces).polled() {
            placement.bins[piece.leaves.clone()].fill(piece.bin);
        }
        if loads.weights == before {
            return;
        }
    }
}

/// Takes one kind of step in every group. Returns whether any of them gained.
fn sweep(loads: &mut Loads, groups: &mut [Group], step: fn(&mut Loads, &mut Group) -> bool) -> bool {
    let mut gained = false;
    for group in groups.iter_mut().polled() {
        gained |= step(loads, group);
    }
    gained
}

impl Loads<'_> {
    /// By how much passing this weight on lowers the sum of the squares, halved; 0 if it may not.
    fn gain(&self, from: BinId, to: BinId, weight: Weight) -> u128 {
        let after = self.weights[to] + weight;
        if after > self.slots.size(to).limit {
            return 0;
        }
        u128::from(weight) * u128::from(self.weights[from].saturating_sub(after))
    }

    fn pass(&mut self, from: BinId, to: BinId, weight: Weight) {
        self.weights[from] -= weight;
        self.weights[to] += weight;
    }
}

/// Offers each piece to the lightest bin. Returns whether any moved.
fn shift(loads: &mut Loads, group: &mut Group) -> bool {
    let mut lightest: BTreeSet<_> =
        group.bins.iter().polled().map(|&bin| (loads.weights[bin], bin)).collect();
    let mut gained = false;
    loads.work += group.pieces.len() + 4 * group.bins.len();
    for piece in group.pieces.iter_mut().polled() {
        let Some(&(_, to)) = lightest.first() else { break };
        let from = piece.bin;
        if loads.gain(from, to, piece.weight) > 0 {
            lightest.remove(&(loads.weights[from], from));
            lightest.remove(&(loads.weights[to], to));
            loads.pass(from, to, piece.weight);
            lightest.insert((loads.weights[from], from));
            lightest.insert((loads.weights[to], to));
            piece.bin = to;
            gained = true;
        }
    }
    gained
}

/// Swaps each piece with the lighter one that gains most. Returns whether any were swapped.
fn swap(loads: &mut Loads, group: &mut Group) -> bool {
    let pieces = &mut group.pieces;
    if pieces.len() > MOST_SWAPPED {
        return false;
    }
    let mut gained = false;
    for heavy in 0..pieces.len() {
        poll();
        loads.work += (pieces.len() - heavy) / 4;
        let Piece { bin: from, weight, .. } = pieces[heavy];
        let gain_with = |light: &Piece| loads.gain(from, light.bin, weight - light.weight);
        let best = (heavy + 1..pieces.len()).map(|light| (gain_with(&pieces[light]), light)).max();
        if let Some((gain, light)) = best
            && gain > 0
        {
            let to = pieces[light].bin;
            loads.pass(from, to, weight - pieces[light].weight);
            pieces[heavy].bin = to;
            pieces[light].bin = from;
            gained = true;
        }
    }
    gained
}

/// The groups of all the opened nodes, children first.
fn find_groups(units: &Units, placement: &Placement, loads: &[Weight]) -> Vec<Group> {
    let tree = &*units.tree;
    let mut zone_of_bin = filled(0, placement.bin_count);
    for unit in tree.leaf_ids() {
        zone_of_bin[placement.bins[unit]] = units.zone(unit);
    }
    let is_opened = find_opened(units, &placement.bins);
    let opened: Vec<_> = tree.bottom_up().filter(|&node| is_opened[node]).collect();
    let most_passed_up = (STEPS / opened.len().max(1)).max(2);

    let mut groups = Vec::new();
    // For each node, the lightest bins under its opened children.
    let mut from_below = BTreeMap::<NodeId, Vec<BinId>>::new();
    for node in opened.into_iter().polled() {
        let mut bins = from_below.remove(&node).unwrap_or_default();
        let mut pieces = find_pieces(units, placement, &is_opened, node, &mut bins);
        sort_by_key(&mut bins, |&bin| (loads[bin], bin));
        bins.dedup();
        sort_by_key(&mut pieces, |piece| (Reverse(piece.weight), piece.leaves.start));

        let mut by_zone: BTreeMap<u32, Group> = BTreeMap::new();
        for &bin in bins.iter().polled() {
            by_zone.entry(zone_of_bin[bin]).or_default().bins.push(bin);
        }
        for piece in pieces.into_iter().polled().filter(|piece| piece.weight > 0) {
            by_zone.entry(zone_of_bin[piece.bin]).or_default().pieces.push(piece);
        }
        groups.extend(by_zone.into_values().filter(|group| group.bins.len() > 1 && !group.pieces.is_empty()));

        let parent = tree.nodes()[node].parent;
        from_below.entry(parent).or_default().extend(bins.into_iter().take(most_passed_up));
    }
    groups
}

/// For each node, whether it is *opened*: it is split, or holds a pinned unit, and so cannot move as a whole.
fn find_opened(units: &Units, bins: &[BinId]) -> Vec<bool> {
    let tree = &*units.tree;
    let mut is_opened = filled(false, tree.nodes().len());
    for unit in tree.leaf_ids() {
        let is_pinned = units.pin(unit).is_some();
        let starts_run = unit.index() > 0 && bins[unit.index() - 1] != bins[unit];
        if is_pinned || starts_run {
            let mut node = tree.leaf_parents()[unit];
            while node.is_some() && !is_opened[node] {
                is_opened[node] = is_pinned || tree.nodes()[node].first_leaf < unit;
                node = tree.nodes()[node].parent;
                poll();
            }
        }
    }
    is_opened
}

/// The pieces of an opened node, from left to right. The bins of its unopened children are added to `bins`.
fn find_pieces(
    units: &Units,
    placement: &Placement,
    is_opened: &[bool],
    node: NodeId,
    bins: &mut Vec<BinId>,
) -> Vec<Piece> {
    let tree = &*units.tree;
    let most_merged = tree.leaf_count() / MOST_PIECES;
    let light = tree.total_weight() / placement.bin_count as Weight / LIGHT;

    let mut pieces: Vec<Piece> = Vec::new();
    // How many siblings have been merged into the last piece.
    let mut merged = 0;
    // How many siblings in a row have had the bin of the one before.
    let mut in_run = 0;
    for child in tree.children(node) {
        if matches!(child, Child::Node(child) if is_opened[child]) {
            continue;
        }
        let leaves = tree.leaves_of(child);
        let weight = tree.weight_of(child);
        let bin = placement.bins[leaves.start];
        let adjacent = pieces.last_mut().filter(|last| last.bin == bin && last.leaves.end == leaves.start);
        if adjacent.is_some() {
            in_run += 1;
        } else {
            in_run = 0;
            bins.push(bin);
        }
        if matches!(child, Child::Leaf(unit) if units.pin(unit).is_some()) {
            continue;
        }

        // Pieces of merged siblings grow by doubling, so that there are small ones to finish with.
        if let Some(last) = adjacent
            && merged < most_merged.min(in_run / 2)
            && last.weight + weight <= light
        {
            last.leaves.end = leaves.end;
            last.weight += weight;
            merged += 1;
        } else {
            pieces.push(Piece { leaves, weight, bin });
            merged = 0;
        }
    }
    pieces
}

/// The last resort for bins that are still below the floor: each takes a run of units from bins that
/// can spare them, whatever that costs.
pub fn lift(units: &Units, slots: &Slots, placement: &mut Placement) {
    let tree = &*units.tree;
    let mut loads = placement.loads(tree);
    // For each zone, its bins below the floor.
    let mut light: BTreeMap<u32, BTreeSet<BinId>> = BTreeMap::new();
    for unit in tree.leaf_ids().filter(|&unit| loads[placement.bins[unit]] < slots.floor) {
        light.entry(units.zone(unit)).or_default().insert(placement.bins[unit]);
    }
    if light.is_empty() {
        return;
    }

    for unit in tree.leaf_ids().filter(|&unit| tree.weights()[unit] > 0 && units.pin(unit).is_none()) {
        let from = placement.bins[unit];
        let weight = tree.weights()[unit];
        let Some(light) = light.get_mut(&units.zone(unit)) else { continue };
        let Some(&to) = light.first() else { continue };
        if loads[to] + weight <= slots.size(to).limit && loads[from] - weight >= slots.floor {
            loads[from] -= weight;
            loads[to] += weight;
            placement.bins[unit] = to;
            if loads[to] >= slots.floor {
                light.remove(&to);
            }
        }
    }
}
