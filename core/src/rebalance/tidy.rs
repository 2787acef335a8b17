//! Moves that only lower dispersal or free a bin, best gain for the weight first.
//!
//! One move gives all that a bin holds of a node to another bin that is there already. If that
//! overfills the other, it sheds something, and the whole is kept only if it still gains.

use super::baseline::Baseline;
use super::fresh::Target;
use super::rules::movable;
use super::shed::{ALL, Receivers, shed};
use super::state::State;
use super::{order, toward};
use crate::interrupt::{Polled, poll, sort_by};
use crate::{BinId, Effort, LeafId, NodeId, Weight};

/// Heading for a fresh packing moves each leaf once, where local moves shift it again at every level
/// of the tree. So it is preferred as long as it gains at least this share of what they do.
const PATIENCE: f64 = 0.3;
const MOST_PASSES: usize = 12;
const WORK_PER_ATTEMPT: u64 = 4_000;

pub fn tidy(state: &mut State, allowance: Weight, effort: Effort, target: Option<&Target>) {
    state.budget = state.budget.min(state.moved.saturating_add(allowance));
    let before = Baseline::new(state);
    merge_shares(state, effort);
    let local = before.keep_if_sound(state);
    let Some(target) = target else { return };

    let moves = state.moves_since(before.mark);
    state.undo(before.mark);
    let far = toward::advance(state, target, &before);
    let as_good = |(gain, weight): (f64, f64), (other, other_weight): (f64, f64)| {
        gain >= PATIENCE * other && gain * other_weight >= PATIENCE * other * weight
    };
    if !far.is_some_and(|far| local.is_none_or(|local| as_good(far, local))) {
        state.undo(before.mark);
        state.redo(moves);
    }
}

/// All that a bin holds of a node.
struct Share {
    /// Gain for the weight, if all goes well.
    rate: f64,
    node: NodeId,
    bin: BinId,
}

fn merge_shares(state: &mut State, effort: Effort) {
    // Only a move that needs shedding is dear, so only those are counted.
    let mut attempts: u64 = match effort {
        Effort::Fast => 100,
        Effort::Normal => 1_000,
        Effort::Thorough => 20_000,
    };
    // An attempt takes time in proportion to the bin, so large bins get fewer.
    let until = state.work + attempts * WORK_PER_ATTEMPT + 4 * state.tree.leaf_count() as u64;
    for _ in 0..MOST_PASSES {
        let mark = state.journal.len();
        for share in shares(state) {
            merge(state, &share, &mut attempts);
            if state.work > until {
                return;
            }
        }
        if state.journal.len() == mark {
            return;
        }
    }
}

/// The shares of split nodes that the budget could pay for, best first.
fn shares(state: &State) -> Vec<Share> {
    let (tree, mut shares) = (state.tree, Vec::new());
    let mut steps_left = 8 * (tree.leaf_count() + tree.nodes().len());
    for bin in state.roster.ids() {
        let members: Vec<_> = state.roster[bin].members.iter().copied().collect();
        let mut weight_before = vec![0];
        members.iter().polled().for_each(|&leaf| {
            weight_before.push(weight_before[weight_before.len() - 1] + tree.weights()[leaf])
        });
        for (first, &leaf) in members.iter().enumerate().polled() {
            // Each node is met once: at the bin's first leaf under it.
            let is_first = |node: NodeId| first == 0 || !tree.nodes()[node].holds(members[first - 1]);
            let mut node = tree.leaf_parents()[leaf];
            while node.is_some() && is_first(node) && steps_left > 0 {
                let run = tree.nodes()[node].leaves();
                let end = first + members[first..].partition_point(|leaf| leaf.index() < run.end);
                let weight = weight_before[end] - weight_before[first];
                if end - first < run.len() && weight <= state.budget_left() {
                    let gain = tree.path_cost(node) - state.reach(bin, node, run);
                    let shed = taker(state, node, bin, weight).map_or(weight, |to| excess(state, to, weight));
                    if gain > 0 || end - first == members.len() {
                        shares.push(Share {
                            rate: (gain as f64 + 1e-3) / ((weight + shed) as f64 + 1e-3),
                            node,
                            bin,
                        });
                    }
                }
                (node, steps_left) = (tree.nodes()[node].parent, steps_left - 1);
                poll();
            }
        }
    }
    sort_by(&mut shares, |a, b| b.rate.total_cmp(&a.rate).then((a.node, a.bin).cmp(&(b.node, b.bin))));
    shares
}

fn excess(state: &State, bin: BinId, weight: Weight) -> Weight {
    (state.roster[bin].load + weight).saturating_sub(state.roster[bin].size.limit)
}

/// Of the other bins under a node, one that has room for `weight`, and holds much of the node.
fn taker(state: &State, node: NodeId, from: BinId, weight: Weight) -> Option<BinId> {
    const LOOKED_AT: usize = 32;
    let (zone, run) = (state.roster[from].zone, state.tree.nodes()[node].leaves());
    let sample: Vec<_> = state.sample_bins(node).collect();
    let others = state.bins[run.clone()].iter().copied().take(LOOKED_AT).filter(|&bin| bin != from).take(2);
    let roomy = (run.len() > LOOKED_AT).then(|| state.roster.roomiest(zone).take(8)).into_iter().flatten();
    let is_there = |&bin: &BinId| {
        bin != from && state.roster[bin].zone == zone && state.share(bin, run.clone()).next().is_some()
    };
    let rank = |&bin: &BinId| {
        (
            excess(state, bin, weight),
            std::cmp::Reverse(sample.iter().filter(|&&other| other == bin).count()),
            bin,
        )
    };
    sample.iter().copied().chain(others).chain(roomy).filter(is_there).min_by_key(rank)
}

fn merge(state: &mut State, share: &Share, attempts: &mut u64) {
    let (from, run) = (share.bin, state.tree.nodes()[share.node].leaves());
    let leaves: Vec<LeafId> = state.share(from, run.clone()).collect();
    let (weight, frees_bin) = (state.weigh(&leaves), leaves.len() == state.roster[from].members.len());
    let pinned = leaves.iter().polled().any(|&leaf| state.is_pinned_here(leaf));
    if leaves.is_empty() || pinned || weight > state.budget_left() || (frees_bin && state.roster.none_empty) {
        return;
    }
    let (mark, rise) = (state.journal.len(), state.rise);
    let gains =
        |state: &State| state.rise < rise || (state.rise == rise && state.roster[from].members.is_empty());
    let to = taker(state, share.node, from, weight);
    if let Some(to) = to.filter(|&to| excess(state, to, weight) == 0) {
        state.move_all(leaves, to);
        if !gains(state) {
            state.undo(mark);
        }
        return;
    }
    // The taker makes room; or else the share is spread over whatever room there is.
    for to in to.into_iter().map(Some).chain([None]) {
        let Some(left) = attempts.checked_sub(1) else { return };
        *attempts = left;
        if let Some(to) = to {
            let (others, need) = (movable(state, to), excess(state, to, weight));
            state.move_all(leaves.iter().copied(), to);
            shed(state, to, others, need, Receivers::InUse);
        } else {
            shed(state, from, leaves.clone(), ALL, Receivers::InUse);
        }
        if gains(state) && to.is_none_or(|to| excess(state, to, 0) == 0) && order::is_safe_since(state, mark)
        {
            return;
        }
        state.undo(mark);
    }
}
