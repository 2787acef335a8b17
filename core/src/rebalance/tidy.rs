//! Moves that only lower dispersal or free a bin, best gain for the weight first.
//!
//! One move gives all that a bin holds of a node to another bin that is there already. If that
//! overfills the other, it sheds something, and the whole is kept only if it still gains.

use std::cmp::Reverse;

use super::baseline::{Baseline, Gain};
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

/// Lowers the dispersal of a sound placement by moving up to `allowance`: by local moves, or toward `target`.
pub fn tidy(state: &mut State, allowance: Weight, effort: Effort, target: Option<&Target>) {
    state.budget = state.budget.min(state.moved.saturating_add(allowance));
    let baseline = Baseline::new(state);
    merge_shares(state, effort);
    let local_gain = baseline.keep_if_better(state);
    let Some(target) = target else { return };

    let local_moves = state.moves_since(baseline.mark);
    state.undo(baseline.mark);
    let far_gain = toward::advance(state, target, &baseline);
    if !prefers_far(far_gain, local_gain) {
        state.undo(baseline.mark);
        state.redo(local_moves);
    }
}

/// Whether heading for the target gains enough beside the local moves, both in all and for the weight moved.
fn prefers_far(far: Option<Gain>, local: Option<Gain>) -> bool {
    let Some(far) = far else { return false };
    let Some(local) = local else { return true };
    let enough = PATIENCE * local.dispersal;
    far.dispersal >= enough && far.dispersal * local.weight >= enough * far.weight
}

/// All that a bin holds of a node.
struct Share {
    /// The gain for the weight moved, if all goes well.
    rate: f64,
    node: NodeId,
    bin: BinId,
}

fn merge_shares(state: &mut State, effort: Effort) {
    // Only a move that needs shedding is dear, so only those are counted.
    let mut attempts_left: u64 = match effort {
        Effort::Fast => 100,
        Effort::Normal => 1_000,
        Effort::Thorough => 20_000,
    };
    // An attempt takes time in proportion to the bin, so large bins get fewer.
    let until = state.work + attempts_left * WORK_PER_ATTEMPT + 4 * state.tree.leaf_count() as u64;
    for _ in 0..MOST_PASSES {
        let mark = state.mark();
        for share in shares(state) {
            merge(state, &share, &mut attempts_left);
            if state.work > until {
                return;
            }
        }
        if state.mark() == mark {
            return;
        }
    }
}

/// The shares of split nodes that the budget could pay for, best first.
fn shares(state: &State) -> Vec<Share> {
    let mut shares = Vec::new();
    let mut steps_left = 8 * (state.tree.leaf_count() + state.tree.nodes().len());
    for bin in state.roster.ids() {
        add_shares_of_bin(state, bin, &mut steps_left, &mut shares);
    }
    sort_by(&mut shares, |a, b| b.rate.total_cmp(&a.rate).then((a.node, a.bin).cmp(&(b.node, b.bin))));
    shares
}

/// Lists the shares of one bin that are worth moving. Each node that it looks at takes a step.
fn add_shares_of_bin(state: &State, bin: BinId, steps_left: &mut usize, shares: &mut Vec<Share>) {
    let tree = state.tree;
    let members: Vec<_> = state.roster[bin].members.iter().copied().collect();
    let mut weight_before = vec![0];
    for (index, &leaf) in members.iter().enumerate().polled() {
        weight_before.push(weight_before[index] + tree.weights()[leaf]);
    }

    for (first, &leaf) in members.iter().enumerate().polled() {
        // Each node is met once: at the bin's first leaf under it.
        let is_first_under = |node: NodeId| first == 0 || !tree.nodes()[node].holds(members[first - 1]);
        let mut node = tree.leaf_parents()[leaf];
        while node.is_some() && is_first_under(node) && *steps_left > 0 {
            let run = tree.nodes()[node].leaves();
            let count = members[first..].partition_point(|leaf| leaf.index() < run.end);
            let weight = weight_before[first + count] - weight_before[first];
            let is_split = count < run.len();
            if is_split && weight <= state.budget_left() {
                let gain = tree.path_cost(node) - state.presence_outside(bin, node, run);
                let frees_bin = count == members.len();
                if gain > 0 || frees_bin {
                    let to_shed =
                        taker(state, node, bin, weight).map_or(weight, |to| excess(state, to, weight));
                    let rate = (gain as f64 + 1e-3) / ((weight + to_shed) as f64 + 1e-3);
                    shares.push(Share { rate, node, bin });
                }
            }
            node = tree.nodes()[node].parent;
            *steps_left -= 1;
            poll();
        }
    }
}

/// How far above its limit a bin would be with `weight` more.
fn excess(state: &State, bin: BinId, weight: Weight) -> Weight {
    (state.roster[bin].load + weight).saturating_sub(state.roster[bin].size.limit)
}

/// Chooses a bin to take a share: another bin under the node, which at best has room for `weight` and
/// holds much of the node.
fn taker(state: &State, node: NodeId, from: BinId, weight: Weight) -> Option<BinId> {
    /// How many of a node's first leaves are searched for other bins. A larger node adds the roomiest bins.
    const FIRST_LEAVES: usize = 32;
    let zone = state.roster[from].zone;
    let run = state.tree.nodes()[node].leaves();

    let sample: Vec<_> = state.sample_bins(node).collect();
    let first_bins = state.bins[run.clone()].iter().copied().take(FIRST_LEAVES);
    let first_others = first_bins.filter(|&bin| bin != from).take(2);
    let roomiest = (run.len() > FIRST_LEAVES).then(|| state.roster.roomiest(zone).take(8));
    let candidates = sample.iter().copied().chain(first_others).chain(roomiest.into_iter().flatten());

    let could_take = |&bin: &BinId| {
        bin != from
            && state.roster[bin].zone == zone
            && state.members_among(bin, run.clone()).next().is_some()
    };
    candidates.filter(could_take).min_by_key(|&bin| {
        let times_sampled = sample.iter().filter(|&&other| other == bin).count();
        (excess(state, bin, weight), Reverse(times_sampled), bin)
    })
}

/// Moves a share to other bins, if that lowers the dispersal, or frees its bin without raising it.
fn merge(state: &mut State, share: &Share, attempts_left: &mut u64) {
    let from = share.bin;
    let leaves: Vec<LeafId> = state.members_among(from, state.tree.nodes()[share.node].leaves()).collect();
    let weight = state.weigh(&leaves);
    let is_pinned = leaves.iter().polled().any(|&leaf| state.is_pinned_here(leaf));
    let empties_needed_bin = state.roster.forbids_empty && leaves.len() == state.roster[from].members.len();
    if leaves.is_empty() || is_pinned || weight > state.budget_left() || empties_needed_bin {
        return;
    }
    let mark = state.mark();
    let rise_before = state.rise;
    let has_gained = |state: &State| {
        state.rise < rise_before || (state.rise == rise_before && state.roster[from].members.is_empty())
    };

    if let Some(to) = taker(state, share.node, from, weight) {
        let to_shed = excess(state, to, weight);
        if to_shed == 0 {
            state.move_all(leaves, to);
            if !has_gained(state) {
                state.undo(mark);
            }
            return;
        }

        // The taker makes room by shedding leaves of its own.
        if *attempts_left == 0 {
            return;
        }
        *attempts_left -= 1;
        let own_leaves = movable(state, to);
        state.move_all(leaves.iter().copied(), to);
        shed(state, to, own_leaves, to_shed, Receivers::InUse);
        if has_gained(state) && excess(state, to, 0) == 0 && order::is_safe_since(state, mark) {
            return;
        }
        state.undo(mark);
    }

    // Failing that, the share is spread over whatever room there is.
    if *attempts_left == 0 {
        return;
    }
    *attempts_left -= 1;
    shed(state, from, leaves, ALL, Receivers::InUse);
    if !has_gained(state) || !order::is_safe_since(state, mark) {
        state.undo(mark);
    }
}
