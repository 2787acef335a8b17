//! A summary of a zone, from which a set of bins can be judged for it without packing it.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Add;

use super::slots::Slots;
use crate::interrupt::{Polled, sort_by_key};
use crate::search::Pin;
use crate::{BinId, Cost, Tree, Weight};

/// How many of its heaviest leaves and nodes an outline has.
const DETAIL: usize = 200;

/// What a zone asks of its bins.
pub struct Outline {
    /// The bins that the zone has pins in, ascending.
    pub pinned: Vec<BinId>,
    /// The room that the zone needs: its weight, until a packing fails for lack of more.
    pub room: u128,
    weight: Weight,
    /// The weights of the heaviest leaves without a pin, heaviest first.
    leaves: Vec<Weight>,
    /// How many leaves have no pin.
    free_leaves: usize,
    /// What is pinned to each of `pinned`.
    pinned_weights: Vec<Weight>,
    /// The heaviest nodes.
    nodes: Vec<HeavyNode>,
    usual_cost: f64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct HeavyNode {
    weight: Weight,
    cost: Cost,
}

/// How bad a set of bins is for a zone. Less is better, and earlier fields decide.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub struct Estimate {
    /// The weight that finds no room.
    homeless: u128,
    /// What the bins lack to reach the floor, or to hold anything at all.
    shortfall: u128,
    /// A guess at the zone's dispersal.
    dispersal: f64,
}

impl Add for Estimate {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            homeless: self.homeless + other.homeless,
            shortfall: self.shortfall + other.shortfall,
            dispersal: self.dispersal + other.dispersal,
        }
    }
}

impl Outline {
    /// Outlines the tree of a zone, whose `pins` come from left to right.
    pub fn new(tree: &Tree, pins: &[Pin]) -> Self {
        let mut pinned: Vec<_> = pins.iter().map(|pin| pin.bin).collect();
        sort_by_key(&mut pinned, |&bin| bin);
        pinned.dedup();
        let mut pinned_weights = vec![0; pinned.len()];
        for pin in pins.iter().polled() {
            pinned_weights[pinned.partition_point(|&other| other < pin.bin)] += tree.weights()[pin.leaf];
        }

        let free = tree.leaf_ids().filter(|leaf| pins.binary_search_by_key(leaf, |pin| pin.leaf).is_err());
        let nodes = tree
            .top_down()
            .map(|node| HeavyNode { weight: tree.nodes()[node].weight, cost: tree.cost(node) });
        Self {
            room: tree.total_weight().into(),
            weight: tree.total_weight(),
            leaves: heaviest(free.map(|leaf| tree.weights()[leaf])),
            free_leaves: tree.leaf_count() - pins.len(),
            nodes: heaviest(nodes),
            usual_cost: tree.usual_cost(),
            pinned,
            pinned_weights,
        }
    }

    /// The weight of the heaviest leaf without a pin. There must be one.
    pub fn heaviest_leaf(&self) -> Weight {
        self.leaves[0]
    }

    /// Judges the pinned bins together with these others, and adds the steps that it takes to `work`.
    pub fn estimate(&self, slots: &Slots, others: &[BinId], work: &mut usize) -> Estimate {
        let mut sizes: Vec<_> = self.pinned.iter().chain(others).map(|&bin| slots.size(bin).limit).collect();
        let homeless = self.homeless_weight(&sizes);
        *work += 4 * sizes.len() + self.leaves.len() * (4 + sizes.len() / 32) + 2 * self.nodes.len() + 20;

        // Each node is taken to have as many of the largest bins as its weight needs.
        sizes.sort_unstable_by(|a, b| b.cmp(a));
        let mut held = 0;
        let mut sums = Vec::with_capacity(sizes.len());
        for &size in &sizes {
            held += u128::from(size);
            sums.push(held);
        }
        let extra_bins = |weight: Weight| sums.partition_point(|&sum| sum < weight.into()) as f64;
        let of_nodes: f64 = self.nodes.iter().map(|node| node.cost as f64 * extra_bins(node.weight)).sum();

        // The fuller the bins, the more subtrees each must split: about the eighth power of their fullness.
        let fullness = (self.weight as f64 / held.max(1) as f64).min(1.0);
        let square = |value: f64| value * value;
        let splits_per_bin = square(square(square(fullness)));

        let unfillable = if slots.none_empty { others.len().saturating_sub(self.free_leaves) } else { 0 };
        let lack = (u128::from(slots.floor) * sizes.len() as u128).saturating_sub(self.weight.into());
        Estimate {
            homeless: homeless + self.room.saturating_sub(held),
            shortfall: lack + unfillable as u128 * u128::from(slots.floor.max(1)),
            dispersal: of_nodes + self.usual_cost * splits_per_bin * sizes.len() as f64,
        }
    }

    /// The weight of the heaviest leaves that best fit finds no room for, in bins of these sizes, of which
    /// the pinned ones come first. It is at least 1 if there is no bin.
    fn homeless_weight(&self, sizes: &[Weight]) -> u128 {
        let mut rooms = sizes.to_vec();
        for (room, pinned) in rooms.iter_mut().zip(&self.pinned_weights) {
            *room -= pinned;
        }
        rooms.sort_unstable();

        let mut homeless = u128::from(sizes.is_empty());
        for &leaf in self.leaves.iter().polled() {
            let best = rooms.partition_point(|&room| room < leaf);
            if best == rooms.len() {
                homeless += u128::from(leaf);
                continue;
            }
            // The bin moves down to where its new room keeps the rooms sorted.
            let room = rooms[best] - leaf;
            let place = rooms.partition_point(|&other| other < room);
            rooms[best] = room;
            rooms[place..=best].rotate_right(1);
        }
        homeless
    }
}

/// The [`DETAIL`] greatest items, greatest first.
fn heaviest<T: Ord + Copy>(items: impl Iterator<Item = T>) -> Vec<T> {
    let mut lightest_on_top = BinaryHeap::new();
    for item in items {
        if lightest_on_top.len() < DETAIL {
            lightest_on_top.push(Reverse(item));
        } else if let Some(mut top) = lightest_on_top.peek_mut() {
            let Reverse(lightest) = *top;
            if lightest < item {
                *top = Reverse(item);
            }
        }
    }
    lightest_on_top.into_sorted_vec().into_iter().map(|Reverse(item)| item).collect()
}
