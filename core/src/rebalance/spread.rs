//! Spreads new leaves over the bins that are equally near to them, at no cost in dispersal.
//!
//! Those that weigh nothing go where there are the fewest such leaves, because they will grow. Those that
//! have a weight go to the lightest bin, if loads should be even. It takes O(n log n).

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::state::State;
use crate::interrupt::{Polled, filled, sort_by_key};
use crate::{BinId, LeafId, NodeId, Weight};

/// The newcomers of one node change which bin is the emptiest for those of another.
const MOST_PASSES: usize = 6;

/// A *party* is new leaves in one bin that move as one: a leaf, or what the bin has of a wholly new subtree.
struct Party {
    /// The deepest node above them that has a placed leaf. Any bin that is under it is as good as another.
    anchor: NodeId,
    zone: u32,
    weight: Weight,
    leaves: Vec<LeafId>,
}

pub fn spread(state: &mut State) {
    let (tree, even) = (state.tree, state.mean.is_some());
    if !tree.leaf_ids().any(|leaf| state.is_new(leaf) && (even || tree.weights()[leaf] == 0)) {
        return;
    }
    let mut parties = parties(state);
    parties.retain(|party| even || party.weight == 0);
    sort_by_key(&mut parties, |party| {
        (party.weight == 0, Reverse(party.anchor), party.zone, Reverse(party.weight), party.leaves[0])
    });
    let mut weightless = filled(0, state.roster.all.len());
    tree.leaf_ids()
        .filter(|&leaf| tree.weights()[leaf] == 0)
        .for_each(|leaf| weightless[state.bins[leaf]] += 1);

    let alike = |a: &Party, b: &Party| (a.anchor, a.zone, a.weight == 0) == (b.anchor, b.zone, b.weight == 0);
    // The nodes share a budget of leaves to look at, so that a few of them see all their bins.
    let samples = 4 * tree.leaf_count().max(1 << 14) / parties.chunk_by(alike).count().max(1);
    for _ in 0..MOST_PASSES {
        let mark = state.journal.len();
        for parties in parties.chunk_by(alike).polled() {
            let bins = bins_under(state, &parties[0], samples + 4 * parties.len());
            level(state, parties, bins, &mut weightless);
        }
        if state.journal.len() == mark {
            return;
        }
    }
}

fn parties(state: &State) -> Vec<Party> {
    let (tree, nodes) = (state.tree, state.tree.nodes());
    let mut has_placed = filled(false, nodes.len());
    tree.leaf_ids()
        .filter(|&leaf| !state.is_new(leaf))
        .for_each(|leaf| has_placed[tree.leaf_parents()[leaf]] = true);
    for node in tree.bottom_up().filter(|&node| node != NodeId::ROOT) {
        has_placed[nodes[node].parent] |= has_placed[node];
    }
    // For a wholly new node, the highest such node above it.
    let mut tops = filled(NodeId::NONE, nodes.len());
    for node in tree.top_down().filter(|&node| !has_placed[node]) {
        tops[node] = if has_placed[nodes[node].parent] { node } else { tops[nodes[node].parent] };
    }
    let (mut parties, mut of_subtree) = (Vec::<Party>::new(), BTreeMap::new());
    for unit in state.units.tree.leaf_ids() {
        let first = LeafId::new(state.units.leaves_of(unit).start);
        let (bin, zone, parent) = (state.bins[first], state.units.zone(unit), tree.leaf_parents()[first]);
        if state.units.pin(unit).is_some()
            || !state.leaves_of(unit).all(|leaf| state.is_new(leaf) && state.bins[leaf] == bin)
        {
            continue;
        }
        let (anchor, at) = match tops[parent] {
            NodeId::NONE => (parent, parties.len()),
            top => (nodes[top].parent, *of_subtree.entry((top, bin, zone)).or_insert(parties.len())),
        };
        if at == parties.len() {
            parties.push(Party { anchor, zone, weight: 0, leaves: Vec::new() });
        }
        parties[at].weight += state.units.tree.weights()[unit];
        parties[at].leaves.extend(state.leaves_of(unit));
    }
    parties
}

/// The bins that could take a party, from about this many of the leaves under its anchor.
fn bins_under(state: &State, party: &Party, samples: usize) -> BTreeSet<BinId> {
    let under = &state.bins[state.tree.nodes()[party.anchor].leaves()];
    let mut bins = BTreeSet::new();
    bins.extend(under.iter().step_by(under.len().div_ceil(samples)).polled());
    bins.retain(|&bin| !state.roster[bin].closed && state.roster[bin].zone == Some(party.zone));
    bins.retain(|&bin| state.roster[bin].load <= state.roster[bin].size.capacity);
    bins
}

/// Moves each party to the emptiest of the bins, if that leaves it emptier than the party's own is now.
fn level(state: &mut State, parties: &[Party], bins: BTreeSet<BinId>, weightless: &mut [u64]) {
    let by_count = parties[0].weight == 0;
    let fullness = |state: &State, weightless: &[u64], bin: BinId| {
        (if by_count { weightless[bin] } else { 0 }, state.roster[bin].load)
    };
    let mut ranked: BTreeSet<_> =
        bins.into_iter().polled().map(|bin| (fullness(state, weightless, bin), bin)).collect();
    for party in parties.iter().polled() {
        let (from, Some(&((count, load), to))) = (state.bins[party.leaves[0]], ranked.first()) else {
            return;
        };
        let zeros =
            party.leaves.iter().polled().filter(|&&leaf| state.tree.weights()[leaf] == 0).count() as u64;
        let (before, after) = (
            fullness(state, weightless, from),
            (count + if by_count { zeros } else { 0 }, load + party.weight),
        );
        if after >= before
            || after.1 > state.roster[to].size.capacity
            || party.leaves.len() == state.roster[from].members.len()
        {
            continue;
        }
        let (mark, rise) = (state.journal.len(), state.rise);
        state.move_all(party.leaves.iter().copied(), to);
        if state.rise > rise {
            state.undo(mark);
            continue;
        }
        (weightless[from], weightless[to]) = (weightless[from] - zeros, weightless[to] + zeros);
        ranked.pop_first();
        ranked.insert((after, to));
        if ranked.remove(&(before, from)) {
            ranked.insert((fullness(state, weightless, from), from));
        }
    }
}
