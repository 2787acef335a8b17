//! To *shed* is to take weight out of a bin: again and again, the group of siblings and the receiver
//! that add the least dispersal for the weight they move. What a later step makes needless comes back.

use super::lot::Lot;
use super::moves::Move;
use super::state::State;
use super::step::Shedding;
pub use super::step::{ALL, Receivers};
use super::trim;
use crate::interrupt::Polled;
use crate::search::{Goal, Task, search};
use crate::{BinId, Child, LeafId, NodeId, Weight};

/// The search's budget for each leaf, when many bins' worth must move, and how many leaves add to it.
const STEPS_PER_LEAF: u64 = 20;
const MOST_LEAVES_COUNTED: usize = 200_000;
/// After this many steps that move no weight, the weightless leaves follow the others, all at once. They
/// fit anywhere, so a step for each group of them could take quadratic time.
const MOST_IDLE_STEPS: usize = 16;

/// One way to shed. Each is tried, and the one that adds the least dispersal is kept.
#[derive(Clone, Copy)]
struct Tactic {
    /// A step moves at least this share of what is left to move, if any can.
    least_step: f64,
    /// A step moves up to this share more than it must, if that keeps a subtree whole.
    overshoot: f64,
}

const TACTICS: [Tactic; 4] = [
    Tactic { least_step: 0.08, overshoot: 0.03 },
    Tactic { least_step: 0.4, overshoot: 0.03 },
    Tactic { least_step: 0.9, overshoot: 0.03 },
    Tactic { least_step: 0.9, overshoot: 0.25 },
];
/// What moving twice the need counts for, in nodes of the usual cost.
const OVERSHOOT_PRICE: f64 = 6.0;

/// How the outcomes of tactics compare, field by field. The lowest is the best.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
struct Rank {
    /// The weight that should have moved and did not.
    weight_short: Weight,
    /// The leaves that stayed, where all should have gone.
    leaves_short: usize,
    /// The rise in dispersal, plus a price for moving more than was needed.
    cost: f64,
}

/// What one tactic did.
struct Outcome {
    rank: Rank,
    moves: Vec<Move>,
}

/// Moves at least `need` of `leaves` out of `from`, if the receivers and the budget allow. The leaves
/// are in order and of one zone. Those of one unit stay together.
pub fn shed(state: &mut State, from: BinId, leaves: Vec<LeafId>, need: Weight, receivers: Receivers) {
    let Some(&first) = leaves.first() else { return };
    let zone = state.zone(first);
    let all_new = leaves.iter().polled().all(|&leaf| state.is_new(leaf));
    let mark = state.mark();
    let load_before = state.roster[from].load;

    let lots = divide_into_lots(state, leaves, need);
    let mut shedding = Shedding { state, from, zone, all_new, receivers, need, slack: 0, least_step: 0.0 };
    for lot in lots {
        if !lot.is_empty() && shedding.need > 0 {
            shed_by_best_tactic(&mut shedding, &lot);
        }
    }

    if let Some(goal) = load_before.checked_sub(need) {
        trim::surplus(state, mark, from, goal);
    }
}

/// If several bins' worth of leaves must move, packs them first, so that each step looks at one bin's worth.
fn divide_into_lots(state: &State, leaves: Vec<LeafId>, need: Weight) -> Vec<Vec<LeafId>> {
    let limit = state.roster.largest.limit;
    if need.min(state.weigh(&leaves)) / 2 <= limit {
        return vec![leaves];
    }
    let whole = Lot::new(state, &leaves);
    let clamp = |atom: LeafId| (atom, whole.tree.leaf_parents()[atom], whole.tree.weights()[atom].min(limit));
    let tree = whole.tree.select(NodeId::ROOT, whole.tree.leaf_ids().map(clamp));
    let steps = STEPS_PER_LEAF * leaves.len().min(MOST_LEAVES_COUNTED) as u64;
    let Some(packed) = search(&Task::open(&tree, limit), Goal { cost: 0, bins: 0 }, steps) else {
        return vec![leaves];
    };

    let mut lots = vec![Vec::new(); packed.bin_count];
    for atom in tree.leaf_ids() {
        lots[packed.bins[atom]].extend_from_slice(whole.leaves_of(Child::Leaf(atom)));
    }
    // The lot with the most weight that is in place already should be the one to stay, so it comes last.
    lots.sort_by_cached_key(|lot| lot.iter().map(|&leaf| state.price(leaf, BinId::NONE)).sum::<Weight>());
    lots
}

/// Sheds from `leaves` by each tactic in turn, and keeps the moves of the best.
fn shed_by_best_tactic(shedding: &mut Shedding, leaves: &[LeafId]) {
    let from = shedding.from;
    let need = shedding.need;
    let wanted = need.min(shedding.state.weigh(leaves));
    let mark = shedding.state.mark();
    let load_before = shedding.state.roster[from].load;
    let rise_before = shedding.state.rise;
    let whole = Lot::new(shedding.state, leaves);

    let mut best: Option<Outcome> = None;
    for tactic in TACTICS {
        shedding.need = need;
        shedding.least_step = tactic.least_step;
        shedding.slack = (wanted as f64 * tactic.overshoot) as Weight;
        let steps = take_steps(shedding, &whole, leaves);

        let state = &mut *shedding.state;
        let moves = state.moves_since(mark);
        let moved = load_before - state.roster[from].load;
        let overshoot = moved.saturating_sub(wanted) as f64 / wanted.max(1) as f64;
        let rank = Rank {
            weight_short: wanted.saturating_sub(moved),
            leaves_short: if need == ALL { leaves.len() - moves.len() } else { 0 },
            cost: (state.rise - rise_before) as f64 + OVERSHOOT_PRICE * state.usual_cost * overshoot,
        };

        // One step that adds nothing is as good as it gets. One that has to take all, every tactic finds.
        let is_done_at_once = steps <= 1 && rank.weight_short == 0 && rank.leaves_short == 0;
        let adds_nothing = rank.cost < 0.5 * state.usual_cost;
        let had_to_take_all = moves.len() == leaves.len() && moved == wanted;
        if best.is_none() && is_done_at_once && (adds_nothing || had_to_take_all) {
            return;
        }
        if best.as_ref().is_none_or(|best| rank < best.rank) {
            best = Some(Outcome { rank, moves });
        }
        state.undo(mark);
    }

    if let Some(best) = best {
        shedding.state.redo(best.moves);
    }
    shedding.need = need;
    shedding.count_as_moved(load_before - shedding.state.roster[from].load);
}

/// Takes steps until the need is met or nothing can go, and returns how many. `whole` is the lot of `leaves`.
fn take_steps(shedding: &mut Shedding, whole: &Lot, leaves: &[LeafId]) -> usize {
    let from = shedding.from;
    let mut left = leaves.to_vec();
    let mut set_aside = Vec::new();
    let mut steps = 0;
    let mut idle_steps = 0;
    let mut last_idle_receiver = None;

    while shedding.need > 0 && !left.is_empty() {
        let load_before = shedding.state.roster[from].load;
        let lot = if steps == 0 { whole } else { &Lot::new(shedding.state, &left) };
        let Some(to) = shedding.step(lot) else { break };
        steps += 1;
        left.retain(|&leaf| shedding.state.bins[leaf] == from);
        if shedding.state.roster[from].load < load_before {
            continue;
        }

        idle_steps += 1;
        last_idle_receiver = Some(to);
        if idle_steps == MOST_IDLE_STEPS {
            let units = shedding.state.units;
            let is_weightless = |&leaf: &LeafId| units.tree.weights()[units.unit_of(leaf)] == 0;
            (set_aside, left) = left.iter().copied().polled().partition(is_weightless);
        }
    }

    if let Some(to) = last_idle_receiver
        && !set_aside.is_empty()
    {
        send_after_neighbours(shedding.state, from, leaves, &set_aside, to);
    }
    steps
}

/// Sends each of the `weightless` after the last of `leaves` before it that has left `from`, or else to `to`.
fn send_after_neighbours(
    state: &mut State,
    from: BinId,
    leaves: &[LeafId],
    weightless: &[LeafId],
    mut to: BinId,
) {
    let mut weightless = weightless.iter().copied().peekable();
    for &leaf in leaves.iter().polled() {
        let bin = state.bins[leaf];
        if weightless.next_if_eq(&leaf).is_some() {
            state.move_leaf(leaf, to);
        } else if bin != from && state.roster[bin].load <= state.roster[bin].size.capacity {
            to = bin;
        }
    }
}
