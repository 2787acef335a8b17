//! Evens out the loads of a fixed number of bins.
//!
//! A child of a split node that lies whole in one bin, a *piece*, can go to any other bin that is under
//! that node without adding to the dispersal. [`level`] makes such moves and swaps for as long as they
//! lower the sum of the squared loads.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::numbering::Slots;
use crate::interrupt::{Polled, filled, poll, sort_by_key};
use crate::units::Units;
use crate::{BinId, Child, NodeId, Placement, Weight};

/// The work for each time that the pieces are found anew, and how often they are.
const STEPS: usize = 400_000;
const ROUNDS: usize = 4;
/// Beyond about this many leaves, light siblings are taken several to a piece.
const MOST_PIECES: usize = 1 << 16;
const LIGHT: Weight = 128;
/// Swaps are tried among the pieces of a node that has at most this many.
const MOST_SWAPPED: usize = 256;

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

struct Loads<'a> {
    slots: &'a Slots,
    weights: Vec<Weight>,
    work: usize,
}

/// Every bin holds something, and still does afterwards.
pub fn level(units: &Units, slots: &Slots, placement: &mut Placement) {
    let mut loads = Loads { slots, weights: placement.loads(&units.tree), work: 0 };
    for _ in 0..ROUNDS {
        let (mut groups, before) = (groups(units, placement, &loads.weights), loads.weights.clone());
        let until = loads.work + STEPS;
        let mut sweep = |loads: &mut Loads, step: fn(&mut Loads, &mut Group) -> bool| {
            groups.iter_mut().polled().fold(false, |gained, group| step(loads, group) | gained)
        };
        while (sweep(&mut loads, shift) || sweep(&mut loads, swap)) && loads.work < until {}
        for piece in groups.iter().flat_map(|group| &group.pieces).polled() {
            placement.bins[piece.leaves.clone()].fill(piece.bin);
        }
        if loads.weights == before {
            return;
        }
    }
}

impl Loads<'_> {
    /// By how much passing this weight on lowers the sum of the squares, halved; 0 if it may not.
    fn gain(&self, from: BinId, to: BinId, weight: Weight) -> u128 {
        let after = self.weights[to] + weight;
        let fits = after <= self.slots.size(to).limit;
        u128::from(weight) * u128::from(self.weights[from].saturating_sub(after)) * u128::from(fits)
    }

    fn pass(&mut self, from: BinId, to: BinId, weight: Weight) {
        self.weights[from] -= weight;
        self.weights[to] += weight;
    }
}

/// Offers each piece to the lightest bin.
fn shift(loads: &mut Loads, group: &mut Group) -> bool {
    let mut lightest: BTreeSet<_> =
        group.bins.iter().polled().map(|&bin| (loads.weights[bin], bin)).collect();
    let mut gained = false;
    loads.work += group.pieces.len() + 4 * group.bins.len();
    for piece in group.pieces.iter_mut().polled() {
        let Some(&(_, to)) = lightest.first() else { break };
        if loads.gain(piece.bin, to, piece.weight) > 0 {
            [piece.bin, to].iter().for_each(|&bin| _ = lightest.remove(&(loads.weights[bin], bin)));
            loads.pass(piece.bin, to, piece.weight);
            lightest.extend([piece.bin, to].map(|bin| (loads.weights[bin], bin)));
            (piece.bin, gained) = (to, true);
        }
    }
    gained
}

/// Swaps each piece with the lighter one that gains most.
fn swap(loads: &mut Loads, Group { pieces, .. }: &mut Group) -> bool {
    let mut gained = false;
    for heavy in (0..pieces.len()).filter(|_| pieces.len() <= MOST_SWAPPED).collect::<Vec<_>>() {
        poll();
        loads.work += (pieces.len() - heavy) / 4;
        let (from, weight) = (pieces[heavy].bin, pieces[heavy].weight);
        let gain = |light: usize| (loads.gain(from, pieces[light].bin, weight - pieces[light].weight), light);
        if let Some((1.., light)) = (heavy + 1..pieces.len()).map(gain).max() {
            loads.pass(from, pieces[light].bin, weight - pieces[light].weight);
            (pieces[heavy].bin, pieces[light].bin, gained) = (pieces[light].bin, from, true);
        }
    }
    gained
}

fn groups(units: &Units, placement: &Placement, loads: &[Weight]) -> Vec<Group> {
    let (tree, bins) = (&*units.tree, &placement.bins);
    // A node is opened if it is split, or holds a pinned unit beside others.
    let mut opened = filled(false, tree.nodes().len());
    let mut zones = filled(0, placement.bin_count);
    for unit in tree.leaf_ids() {
        zones[bins[unit]] = units.zone(unit);
        let (mut node, pinned) = (tree.leaf_parents()[unit], units.pin(unit).is_some());
        if pinned || unit.index().checked_sub(1).is_some_and(|before| bins[before] != bins[unit]) {
            while node.is_some() && !opened[node] {
                opened[node] = pinned || tree.nodes()[node].first_leaf < unit;
                node = tree.nodes()[node].parent;
                poll();
            }
        }
    }
    let opened_nodes: Vec<_> = tree.bottom_up().filter(|&node| opened[node]).collect();
    let most_passed_up = (STEPS / opened_nodes.len().max(1)).max(2);
    let (most_merged, light) =
        (tree.leaf_count() / MOST_PIECES, tree.total_weight() / placement.bin_count as Weight / LIGHT);

    let (mut groups, mut from_below) = (Vec::new(), BTreeMap::<NodeId, Vec<BinId>>::new());
    for node in opened_nodes.into_iter().polled() {
        let (mut present, mut pieces) = (from_below.remove(&node).unwrap_or_default(), Vec::<Piece>::new());
        // Pieces of merged siblings grow by doubling, so that there are small ones to finish with.
        let (mut merged, mut in_run) = (0, 0);
        for child in tree.children(node).filter(|&child| !matches!(child, Child::Node(node) if opened[node]))
        {
            let (leaves, weight) = (tree.leaves_of(child), tree.weight_of(child));
            let bin = bins[leaves.start];
            let last = pieces.last_mut().filter(|last| last.bin == bin && last.leaves.end == leaves.start);
            in_run = if last.is_some() { in_run + 1 } else { 0 };
            present.extend(last.is_none().then_some(bin));
            match last {
                _ if matches!(child, Child::Leaf(unit) if units.pin(unit).is_some()) => {}
                Some(last) if merged < most_merged.min(in_run / 2) && last.weight + weight <= light => {
                    (last.leaves.end, last.weight, merged) = (leaves.end, last.weight + weight, merged + 1);
                }
                _ => {
                    pieces.push(Piece { leaves, weight, bin });
                    merged = 0;
                }
            }
        }
        sort_by_key(&mut present, |&bin| (loads[bin], bin));
        present.dedup();
        sort_by_key(&mut pieces, |piece| (Reverse(piece.weight), piece.leaves.start));
        let mut by_zone: BTreeMap<u32, Group> = BTreeMap::new();
        present.iter().polled().for_each(|&bin| by_zone.entry(zones[bin]).or_default().bins.push(bin));
        for piece in pieces.into_iter().polled().filter(|piece| piece.weight > 0) {
            by_zone.entry(zones[piece.bin]).or_default().pieces.push(piece);
        }
        groups.extend(by_zone.into_values().filter(|group| group.bins.len() > 1 && !group.pieces.is_empty()));
        from_below
            .entry(tree.nodes()[node].parent)
            .or_default()
            .extend(present.into_iter().take(most_passed_up));
    }
    groups
}

/// The last resort for bins that are still below the floor: each takes a run of units from bins that
/// can spare them, whatever that costs.
pub fn lift(units: &Units, slots: &Slots, placement: &mut Placement) {
    let (tree, mut loads) = (&*units.tree, placement.loads(&units.tree));
    let mut light: BTreeMap<u32, BTreeSet<BinId>> = BTreeMap::new();
    for unit in tree.leaf_ids().filter(|&unit| loads[placement.bins[unit]] < slots.floor) {
        light.entry(units.zone(unit)).or_default().insert(placement.bins[unit]);
    }
    if light.is_empty() {
        return;
    }
    for unit in tree.leaf_ids().filter(|&unit| tree.weights()[unit] > 0 && units.pin(unit).is_none()) {
        let (from, weight) = (placement.bins[unit], tree.weights()[unit]);
        let Some(light) = light.get_mut(&units.zone(unit)) else { continue };
        let fits = |&&to: &&BinId| loads[to] + weight <= slots.size(to).limit;
        if let Some(&to) = light.first().filter(fits).filter(|_| loads[from] - weight >= slots.floor) {
            (loads[from], loads[to], placement.bins[unit]) = (loads[from] - weight, loads[to] + weight, to);
            if loads[to] >= slots.floor {
                light.remove(&to);
            }
        }
    }
}
