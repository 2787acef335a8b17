//! Spreads new leaves over the bins that are equally near to them, at no cost in dispersal.
//!
//! Those that weigh nothing go where there are the fewest such leaves, because they will grow. Those that
//! have a weight go to the lightest bin, if loads should be even. It takes O(n log n).

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::state::State;
use crate::interrupt::{Polled, filled, sort_by_key};
use crate::{BinId, LeafId, NodeId, Weight};

/// Spreading takes several passes, since the new leaves of one node change which bin is the emptiest for
/// those of another.
const MOST_PASSES: usize = 6;

/// A *party* is new leaves in one bin that move as one: a leaf, or what the bin has of a wholly new subtree.
struct Party {
    /// The deepest node above the party that has a placed leaf. Any bin under it is as good as another.
    anchor: NodeId,
    zone: u32,
    weight: Weight,
    leaves: Vec<LeafId>,
}

impl Party {
    /// Whether two parties choose among the same bins, and by the same measure.
    fn is_like(&self, other: &Self) -> bool {
        self.anchor == other.anchor && self.zone == other.zone && (self.weight == 0) == (other.weight == 0)
    }
}

pub fn spread(state: &mut State) {
    let tree = state.tree;
    let is_even = state.mean.is_some();
    if !tree.leaf_ids().any(|leaf| state.is_new(leaf) && (is_even || tree.weights()[leaf] == 0)) {
        return;
    }
    let mut parties = parties(state);
    parties.retain(|party| is_even || party.weight == 0);
    sort_by_key(&mut parties, |party| {
        (party.weight == 0, Reverse(party.anchor), party.zone, Reverse(party.weight), party.leaves[0])
    });

    let mut weightless_by_bin = filled(0, state.roster.all.len());
    for leaf in tree.leaf_ids() {
        if tree.weights()[leaf] == 0 {
            weightless_by_bin[state.bins[leaf]] += 1;
        }
    }

    // The nodes share a budget of leaves to look at, so that a few of them see all their bins.
    let samples = 4 * tree.leaf_count().max(1 << 14) / parties.chunk_by(Party::is_like).count().max(1);
    for _ in 0..MOST_PASSES {
        let mark = state.mark();
        for alike in parties.chunk_by(Party::is_like).polled() {
            let bins = bins_under(state, &alike[0], samples + 4 * alike.len());
            level(state, alike, bins, &mut weightless_by_bin);
        }
        if state.mark() == mark {
            return;
        }
    }
}

/// Forms the parties, of the units that are wholly new, wholly in one bin, and not pinned.
fn parties(state: &State) -> Vec<Party> {
    let tree = state.tree;
    let tops = tops_of_new_subtrees(state);
    let mut parties: Vec<Party> = Vec::new();
    let mut party_of_subtree = BTreeMap::new();
    for unit in state.units.tree.leaf_ids() {
        let first = LeafId::new(state.units.leaves_of(unit).start);
        let bin = state.bins[first];
        let is_new_here = |leaf| state.is_new(leaf) && state.bins[leaf] == bin;
        if state.units.pin(unit).is_some() || !state.leaves_of(unit).all(is_new_here) {
            continue;
        }

        let zone = state.units.zone(unit);
        let mut anchor = tree.leaf_parents()[first];
        let mut index = parties.len();
        let top = tops[anchor];
        if top.is_some() {
            anchor = tree.nodes()[top].parent;
            index = *party_of_subtree.entry((top, bin, zone)).or_insert(index);
        }
        if index == parties.len() {
            parties.push(Party { anchor, zone, weight: 0, leaves: Vec::new() });
        }
        parties[index].weight += state.units.tree.weights()[unit];
        parties[index].leaves.extend(state.leaves_of(unit));
    }
    parties
}

/// For each wholly new node, the highest such node among it and its ancestors. Other nodes have `NONE`.
fn tops_of_new_subtrees(state: &State) -> Vec<NodeId> {
    let tree = state.tree;
    let nodes = tree.nodes();
    let mut has_placed = filled(false, nodes.len());
    for leaf in tree.leaf_ids() {
        if !state.is_new(leaf) {
            has_placed[tree.leaf_parents()[leaf]] = true;
        }
    }
    for node in tree.bottom_up().filter(|&node| node != NodeId::ROOT) {
        has_placed[nodes[node].parent] |= has_placed[node];
    }

    let mut tops = filled(NodeId::NONE, nodes.len());
    for node in tree.top_down().filter(|&node| !has_placed[node]) {
        let parent = nodes[node].parent;
        tops[node] = if has_placed[parent] { node } else { tops[parent] };
    }
    tops
}

/// The bins that could take a party, from about this many of the leaves under its anchor.
fn bins_under(state: &State, party: &Party, samples: usize) -> BTreeSet<BinId> {
    let under = &state.bins[state.tree.nodes()[party.anchor].leaves()];
    let mut bins = BTreeSet::new();
    bins.extend(under.iter().step_by(under.len().div_ceil(samples)).polled());
    bins.retain(|&bin| {
        let entry = &state.roster[bin];
        !entry.closed && entry.zone == Some(party.zone) && entry.load <= entry.size.capacity
    });
    bins
}

/// How full a bin is in the eyes of a party, field by field.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Fullness {
    /// The bin's weightless leaves. Only a weightless party counts them.
    weightless: u64,
    load: Weight,
}

/// Moves each party to the emptiest of the bins, if that leaves it emptier than the party's own is now.
fn level(state: &mut State, parties: &[Party], bins: BTreeSet<BinId>, weightless_by_bin: &mut [u64]) {
    let are_weightless = parties[0].weight == 0;
    let counted = |weightless: u64| if are_weightless { weightless } else { 0 };
    let fullness = |state: &State, weightless_by_bin: &[u64], bin: BinId| Fullness {
        weightless: counted(weightless_by_bin[bin]),
        load: state.roster[bin].load,
    };
    let mut ranked: BTreeSet<_> =
        bins.into_iter().polled().map(|bin| (fullness(state, weightless_by_bin, bin), bin)).collect();

    for party in parties.iter().polled() {
        let Some(&(to_before, to)) = ranked.first() else { return };
        let from = state.bins[party.leaves[0]];
        let from_before = fullness(state, weightless_by_bin, from);
        let weightless =
            party.leaves.iter().polled().filter(|&&leaf| state.tree.weights()[leaf] == 0).count() as u64;
        let to_after = Fullness {
            weightless: to_before.weightless + counted(weightless),
            load: to_before.load + party.weight,
        };
        let would_empty = party.leaves.len() == state.roster[from].members.len();
        if to_after >= from_before || to_after.load > state.roster[to].size.capacity || would_empty {
            continue;
        }

        let mark = state.mark();
        let rise_before = state.rise;
        state.move_all(party.leaves.iter().copied(), to);
        if state.rise > rise_before {
            state.undo(mark);
            continue;
        }

        weightless_by_bin[from] -= weightless;
        weightless_by_bin[to] += weightless;
        ranked.pop_first();
        ranked.insert((to_after, to));
        if ranked.remove(&(from_before, from)) {
            ranked.insert((fullness(state, weightless_by_bin, from), from));
        }
    }
}
