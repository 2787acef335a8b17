//! Shares a fixed set of bins among the zones.
//!
//! Packing a zone is too dear to try with every set of bins, so a set is judged by an outline of the zone.
//! A greedy share is then improved by giving and swapping bins between two zones at a time.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};

use fastrand::Rng;

use super::numbering::Slots;
use crate::interrupt::{Polled, poll, sort_by_key};
use crate::{BinId, Cost, LeafId, Tree, Weight};

/// How many of its heaviest leaves and nodes an outline has.
const DETAIL: usize = 200;
const STEPS: usize = 4_000_000;

/// What a zone asks of its bins.
pub struct Outline {
    /// The bins that it is pinned to.
    pub pinned: Vec<BinId>,
    /// The room that it needs: its weight, until a packing fails for lack of more.
    pub room: u128,
    weight: Weight,
    /// The heaviest leaves without a pin, heaviest first, and how many such leaves there are.
    leaves: Vec<Weight>,
    free_leaves: usize,
    /// What is pinned to each of `pinned`.
    pinned_weights: Vec<Weight>,
    /// The heaviest nodes, each with its cost.
    nodes: Vec<(Weight, Cost)>,
    usual_cost: f64,
}

/// How bad a share is: the weight that finds no room, then what the bins lack, then about its dispersal.
type Estimate = (u128, u128, f64);

impl Outline {
    /// `pins` has the bin of each leaf that has one.
    pub fn new(tree: &Tree, pins: &[(LeafId, BinId)]) -> Self {
        let mut pinned: Vec<_> = pins.iter().map(|pin| pin.1).collect();
        sort_by_key(&mut pinned, |&bin| bin);
        pinned.dedup();
        let mut pinned_weights = vec![0; pinned.len()];
        for &(leaf, bin) in pins.iter().polled() {
            pinned_weights[pinned.partition_point(|&other| other < bin)] += tree.weights()[leaf];
        }
        let free = tree.leaf_ids().filter(|leaf| pins.binary_search_by_key(leaf, |pin| pin.0).is_err());
        Self {
            room: tree.total_weight().into(),
            weight: tree.total_weight(),
            leaves: heaviest(free.map(|leaf| tree.weights()[leaf])),
            free_leaves: tree.leaf_count() - pins.len(),
            nodes: heaviest(tree.top_down().map(|node| (tree.nodes()[node].weight, tree.cost(node)))),
            usual_cost: tree.usual_cost(),
            pinned,
            pinned_weights,
        }
    }

    /// Judges the pinned bins and these others.
    fn estimate(&self, slots: &Slots, others: &[BinId], work: &mut usize) -> Estimate {
        let limit = |&bin: &BinId| slots.size(bin).limit;
        let mut sizes: Vec<_> = self.pinned.iter().chain(others).map(limit).collect();
        let mut rooms = sizes.clone();
        rooms.iter_mut().zip(&self.pinned_weights).for_each(|(room, pinned)| *room -= pinned);
        rooms.sort_unstable();
        let mut homeless = u128::from(sizes.is_empty());
        for &leaf in self.leaves.iter().polled() {
            let best = rooms.partition_point(|&room| room < leaf);
            let Some(room) = rooms.get(best).map(|room| room - leaf) else {
                homeless += u128::from(leaf);
                continue;
            };
            let place = rooms.partition_point(|&other| other < room);
            rooms[best] = room;
            rooms[place..=best].rotate_right(1);
        }
        *work += 4 * sizes.len() + self.leaves.len() * (4 + sizes.len() / 32) + 2 * self.nodes.len() + 20;

        sizes.sort_unstable_by(|a, b| b.cmp(a));
        let mut held = 0;
        let sums: Vec<u128> = sizes.iter().map(|&size| (held += u128::from(size), held).1).collect();
        let bins_for = |weight: Weight| sums.partition_point(|&sum| sum < weight.into()) as f64;
        let spread: f64 = self.nodes.iter().map(|&(weight, cost)| cost as f64 * bins_for(weight)).sum();
        // The fuller the bins, the more subtrees each must split.
        let fullness =
            (0..3).fold((self.weight as f64 / held.max(1) as f64).min(1.0), |power, _| power * power);
        let unfillable = if slots.none_empty { others.len().saturating_sub(self.free_leaves) } else { 0 };
        let lack = (u128::from(slots.floor) * sizes.len() as u128).saturating_sub(self.weight.into());
        (
            homeless + self.room.saturating_sub(held),
            lack + unfillable as u128 * u128::from(slots.floor.max(1)),
            spread + self.usual_cost * fullness * sizes.len() as f64,
        )
    }
}

fn heaviest<T: Ord + Copy>(items: impl Iterator<Item = T>) -> Vec<T> {
    let mut lightest_on_top = BinaryHeap::new();
    for item in items {
        if lightest_on_top.len() < DETAIL {
            lightest_on_top.push(Reverse(item));
        } else if let Some(mut top) = lightest_on_top.peek_mut().filter(|top| top.0 < item) {
            *top = Reverse(item);
        }
    }
    lightest_on_top.into_sorted_vec().into_iter().map(|item| item.0).collect()
}

/// For each zone, its share of the `free` bins.
pub fn allot(slots: &Slots, zones: &[Outline], free: &[BinId]) -> Vec<Vec<BinId>> {
    let (mut shares, mut work, mut rng) = (greedy(slots, zones, free), 0, Rng::with_seed(0));
    let mut estimates: Vec<_> =
        zones.iter().zip(&shares).map(|(zone, share)| zone.estimate(slots, share, &mut work)).collect();
    let (until, sum) = (work + STEPS, |a: Estimate, b: Estimate| (a.0 + b.0, a.1 + b.1, a.2 + b.2));
    let size = |bin: BinId| slots.size(bin).limit;
    for _ in 0..30 * free.len() * zones.len().min(100) {
        poll();
        let (a, b) = (rng.usize(..zones.len()), rng.usize(..zones.len()));
        if work >= until {
            break;
        } else if a == b {
            continue;
        }
        // One bin goes from a to b, and up to three come back.
        let (mut giver, mut taker) = (shares[a].clone(), shares[b].clone());
        work += 1 + (giver.len() + taker.len()) / 8;
        let Some(given) = rng.choice(0..giver.len()).map(|at| giver.swap_remove(at)) else { continue };
        let returned = rng.usize(..4).min(taker.len());
        (0..returned).for_each(|_| giver.push(taker.swap_remove(rng.usize(..taker.len()))));
        if returned > 0 && giver[giver.len() - returned..].iter().any(|&bin| size(bin) == size(given)) {
            continue;
        }
        taker.push(given);
        let after =
            [zones[a].estimate(slots, &giver, &mut work), zones[b].estimate(slots, &taker, &mut work)];
        if sum(after[0], after[1]) <= sum(estimates[a], estimates[b]) {
            (shares[a], shares[b], estimates[a], estimates[b]) = (giver, taker, after[0], after[1]);
        }
    }
    shares
}

/// Each zone takes the smallest bin that holds its heaviest leaf. The others go, largest first, to the
/// zone that lacks most room, or else to the fullest.
fn greedy(slots: &Slots, zones: &[Outline], free: &[BinId]) -> Vec<Vec<BinId>> {
    let limit = |bin: BinId| slots.size(bin).limit;
    let mut free: BTreeSet<_> = free.iter().polled().map(|&bin| (limit(bin), bin)).collect();
    let mut shares = vec![Vec::new(); zones.len()];
    let mut order: Vec<_> = (0..zones.len()).filter(|&zone| zones[zone].pinned.is_empty()).collect();
    sort_by_key(&mut order, |&zone| (Reverse(zones[zone].leaves[0]), zone));
    for zone in order.into_iter().polled() {
        let first = free.range((zones[zone].leaves[0], BinId(0))..).next().or(free.last()).copied();
        shares[zone].extend(first.and_then(|first| free.take(&first)).map(|first| first.1));
    }
    let need = |zone: usize, held: u128| {
        let fullness = (zones[zone].room << 32) / held.max(1);
        (zones[zone].room.saturating_sub(held), fullness, Reverse(zone), held)
    };
    let held =
        |zone: usize| zones[zone].pinned.iter().chain(&shares[zone]).map(|&bin| u128::from(limit(bin))).sum();
    let mut neediest: BinaryHeap<_> = (0..zones.len()).polled().map(|zone| need(zone, held(zone))).collect();
    for (size, bin) in free.into_iter().rev().polled() {
        let Some((.., Reverse(zone), held)) = neediest.pop() else { break };
        shares[zone].push(bin);
        neediest.push(need(zone, held + u128::from(size)));
    }
    shares
}
