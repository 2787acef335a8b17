//! To *shed* is to take weight out of a bin: again and again, the group of siblings and the receiver
//! that add the least dispersal for the weight they move. What a later step makes needless comes back.

use super::lot::Lot;
use super::state::State;
use super::step::Shed;
pub use super::step::{ALL, Receivers};
use super::trim;
use crate::interrupt::Polled;
use crate::search::{Task, search};
use crate::{BinId, Child, LeafId, NodeId, Weight};

/// The search's budget for each leaf, when many bins' worth must move.
const STEPS_PER_LEAF: u64 = 20;
/// After this many steps that move no weight, the weightless leaves follow the others, all at once. They
/// fit anywhere, so a step for each group of them could take quadratic time.
const MOST_IDLE_STEPS: usize = 16;

/// One way to go about it. Each is tried, and the one that adds the least dispersal is kept.
#[derive(Clone, Copy)]
struct Tactic {
    /// A step moves at least this share of what is left to move, if any can.
    least_step: f64,
    /// It moves up to this share more than it must, if that keeps a subtree whole.
    overshoot: f64,
}

const TACTICS: [Tactic; 4] = [
    Tactic { least_step: 0.08, overshoot: 0.03 },
    Tactic { least_step: 0.4, overshoot: 0.03 },
    Tactic { least_step: 0.9, overshoot: 0.03 },
    Tactic { least_step: 0.9, overshoot: 0.25 },
];
/// What moving twice the need counts for, in usual nodes.
const OVERSHOOT_PRICE: f64 = 6.0;

/// Moves at least `need` of `leaves` out of `from`, if the receivers and the budget allow. The leaves
/// are in order and of one zone. Those of one unit stay together.
pub fn shed(state: &mut State, from: BinId, leaves: Vec<LeafId>, need: Weight, receivers: Receivers) {
    let Some(&first) = leaves.first() else { return };
    let free = leaves.iter().polled().all(|&leaf| state.is_new(leaf));
    let (zone, mark, load) = (state.zone(first), state.journal.len(), state.roster[from].load);
    let mut shed = Shed { state, from, zone, free, receivers, need, slack: 0, least_step: 0.0 };
    for lot in shed.lots(leaves).into_iter().filter(|lot| !lot.is_empty()) {
        if shed.need > 0 {
            shed.best_of_tactics(&lot);
        }
    }
    if let Some(goal) = load.checked_sub(need) {
        trim::surplus(state, mark, from, goal);
    }
}

impl Shed<'_, '_> {
    /// Several bins' worth of leaves are packed first, so that each step looks at one bin's worth.
    fn lots(&self, leaves: Vec<LeafId>) -> Vec<Vec<LeafId>> {
        let limit = self.state.roster.largest.limit;
        if self.need.min(self.state.weigh(&leaves)) / 2 <= limit {
            return vec![leaves];
        }
        let lot = Lot::new(self.state, &leaves);
        let clamped = lot
            .tree
            .leaf_ids()
            .map(|atom| (atom, lot.tree.leaf_parents()[atom], lot.tree.weights()[atom].min(limit)));
        let tree = lot.tree.select(NodeId::ROOT, clamped);
        let task = Task::open(&tree, limit);
        let Some(packed) = search(&task, (0, 0), STEPS_PER_LEAF * leaves.len().min(200_000) as u64) else {
            return vec![leaves];
        };
        let mut lots = vec![Vec::new(); packed.bin_count];
        tree.leaf_ids()
            .for_each(|atom| lots[packed.bins[atom]].extend_from_slice(lot.leaves_of(Child::Leaf(atom))));
        // The lot with the most leaves that are in place already should be the one to stay.
        lots.sort_by_cached_key(|lot| {
            lot.iter().map(|&leaf| self.state.price(leaf, BinId::NONE)).sum::<Weight>()
        });
        lots
    }

    fn best_of_tactics(&mut self, leaves: &[LeafId]) {
        let (mark, need, load) = (self.state.journal.len(), self.need, self.state.roster[self.from].load);
        let (wanted, rise) = (need.min(self.state.weigh(leaves)), self.state.rise);
        let whole = Lot::new(self.state, leaves);
        let mut best: Option<(_, _, Vec<_>)> = None;
        for tactic in TACTICS {
            (self.need, self.least_step) = (need, tactic.least_step);
            self.slack = (wanted as f64 * tactic.overshoot) as Weight;
            let steps = self.take_steps(&whole, leaves);
            let (moves, moved) = (self.state.moves_since(mark), load - self.state.roster[self.from].load);
            let short =
                (wanted.saturating_sub(moved), if need == ALL { leaves.len() - moves.len() } else { 0 });
            let overshoot = moved.saturating_sub(wanted) as f64 / wanted.max(1) as f64;
            let cost = (self.state.rise - rise) as f64 + OVERSHOOT_PRICE * self.state.usual_cost * overshoot;
            // One step that adds nothing is as good as it gets. One that has to take all, every tactic finds.
            let settled =
                cost < 0.5 * self.state.usual_cost || (moves.len() == leaves.len() && moved == wanted);
            if steps <= 1 && short == (0, 0) && settled && best.is_none() {
                return;
            } else if best.as_ref().is_none_or(|best| (short, cost) < (best.0, best.1)) {
                best = Some((short, cost, moves));
            }
            self.state.undo(mark);
        }
        self.state.redo(best.map_or_else(Vec::new, |best| best.2));
        self.need =
            if need == ALL { ALL } else { need.saturating_sub(load - self.state.roster[self.from].load) };
    }

    /// Takes steps until the need is met or nothing can go, and returns how many.
    fn take_steps(&mut self, whole: &Lot, leaves: &[LeafId]) -> usize {
        let (mut left, mut aside, mut idle_steps) = (leaves.to_vec(), Vec::new(), 0);
        let (mut steps, mut last) = (0, None);
        while self.need > 0 && !left.is_empty() {
            let load = self.state.roster[self.from].load;
            let to = if steps == 0 { self.step(whole) } else { self.step(&Lot::new(self.state, &left)) };
            let Some(to) = to else { break };
            steps += 1;
            left.retain(|&leaf| self.state.bins[leaf] == self.from);
            if self.state.roster[self.from].load < load {
                continue;
            }
            (idle_steps, last) = (idle_steps + 1, Some(to));
            if idle_steps == MOST_IDLE_STEPS {
                let units = self.state.units;
                (aside, left) =
                    left.iter().polled().partition(|&&leaf| units.tree.weights()[units.unit_of(leaf)] == 0);
            }
        }
        if let Some(last) = last.filter(|_| !aside.is_empty()) {
            self.follow(leaves, &aside, last);
        }
        steps
    }

    /// Sends each of the `weightless` after the last of `leaves` before it that has gone, or else to `to`.
    fn follow(&mut self, leaves: &[LeafId], weightless: &[LeafId], mut to: BinId) {
        let mut weightless = weightless.iter().peekable();
        for leaf in leaves.iter().polled() {
            let bin = self.state.bins[*leaf];
            if weightless.next_if_eq(&leaf).is_some() {
                self.state.move_all([*leaf], to);
            } else if bin != self.from && self.state.roster[bin].load <= self.state.roster[bin].size.capacity
            {
                to = bin;
            }
        }
    }
}
