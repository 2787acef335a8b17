//! Takes weight out of a bin: again and again, the group of siblings and the receiver that add the
//! least dispersal for the weight they move.

use std::cmp::Reverse;

use super::lot::Lot;
use super::state::State;
use crate::interrupt::{Polled, sort_by_key};
use crate::search::{Task, search};
use crate::{BinId, Child, LeafId, NodeId, Weight};

/// Groups below this share of what must move are looked at only when nothing else is left.
const SLIVER: Weight = 12;
/// A new bin is offered only if this many of those in use cannot take what must move; or if no one
/// of them can, and there are fewer bins than a fresh packing would use.
const ENOUGH_RECEIVERS: usize = 6;
/// How full a fresh packing's bins are, as a share of their limit.
const USUAL_FULLNESS: f64 = 0.97;
/// How many of each are compared in one step.
const MOST_NODES: usize = 96;
const MOST_RECEIVERS: usize = 48;
/// The search's budget for each leaf, when many bins' worth must move.
const STEPS_PER_LEAF: u64 = 20;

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
/// What a step counts for, so that one large group beats many small ones.
const STEP_PRICE: f64 = 0.3;

/// Everything must go, whatever it weighs.
pub const ALL: Weight = Weight::MAX;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Receivers {
    /// Up to their limits; and a new bin, if that is not enough.
    Any,
    /// The same, and bins that hold relatives up to their capacities: the room that was left to grow in.
    Growing,
    /// Up to their capacities.
    Brimming,
    /// Those in use, up to their limits.
    InUse,
    Only(BinId),
}

/// Moves at least `need` of `leaves` out of `from`, if the receivers and the budget allow. The leaves
/// are in order and of one zone. Those of one unit stay together.
pub fn shed(state: &mut State, from: BinId, leaves: Vec<LeafId>, need: Weight, receivers: Receivers) {
    let Some(&first) = leaves.first() else { return };
    let free = leaves.iter().polled().all(|&leaf| state.is_new(leaf));
    let zone = state.zone(first);
    let mut shed = Shed { state, from, zone, free, receivers, need, slack: 0, least_step: 0.0 };
    for lot in shed.lots(leaves).into_iter().filter(|lot| !lot.is_empty()) {
        if shed.need > 0 {
            shed.best_of_tactics(&lot);
        }
    }
}

struct Shed<'s, 'a> {
    state: &'s mut State<'a>,
    from: BinId,
    zone: u32,
    /// None of the leaves counts against the budget.
    free: bool,
    receivers: Receivers,
    need: Weight,
    slack: Weight,
    least_step: f64,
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
            let (mut left, mut steps) = (leaves.to_vec(), usize::from(self.step(&whole)));
            while steps > 0 && self.need > 0 {
                left.retain(|&leaf| self.state.bins[leaf] == self.from);
                if left.is_empty() || !self.step(&Lot::new(self.state, &left)) {
                    break;
                }
                steps += 1;
            }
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

    /// The most that one step may move.
    fn allowance(&self) -> Weight {
        if self.free { Weight::MAX } else { self.state.budget_left() }
    }

    fn room(&self, bin: BinId, has_relatives: bool) -> Option<Weight> {
        let entry = &self.state.roster[bin];
        let brim = self.receivers == Receivers::Brimming
            || (self.receivers == Receivers::Growing
                && has_relatives
                && bin.index() < self.state.first_loads.len());
        let usable = bin != self.from && !entry.closed && entry.zone.is_none_or(|zone| zone == self.zone);
        (if brim { entry.size.capacity } else { entry.size.limit }).checked_sub(entry.load).filter(|_| usable)
    }

    /// The roomiest bins in use; and an empty one, if a few of them cannot take `need`. Given the weight of a
    /// `single` unit, it lists more of them, and the empty one at any rate.
    fn receivers(&mut self, need: Weight, single: Option<Weight>) -> Vec<BinId> {
        if let Receivers::Only(bin) = self.receivers {
            return vec![bin];
        }
        let at_any_rate = single.is_some();
        let has_room = |&bin: &BinId| self.room(bin, false) >= single.or(Some(0));
        // They are in the order of their room below the limit, which is not that of all their room.
        let mut bins: Vec<_> = (self.state.roster.roomiest(Some(self.zone)))
            .filter(|&bin| bin != self.from)
            .take(if at_any_rate { 16 * MOST_RECEIVERS } else { MOST_RECEIVERS })
            .take_while(|bin| self.receivers == Receivers::Brimming || has_room(bin))
            .filter(has_room)
            .collect();
        let roster = &self.state.roster;
        let too_few = roster.in_use as f64 * roster.largest.limit as f64 * USUAL_FULLNESS
            < self.state.tree.total_weight() as f64;
        let rooms = bins.iter().filter_map(|&bin| self.room(bin, false)).take(if too_few {
            1
        } else {
            ENOUGH_RECEIVERS
        });
        let enough = !bins.is_empty() && rooms.fold(0, Weight::saturating_add) >= need;
        if self.receivers != Receivers::InUse && (!enough || at_any_rate || self.state.roster.none_empty) {
            bins.extend(self.state.roster.an_empty_bin());
        }
        bins
    }

    fn step(&mut self, lot: &Lot) -> bool {
        self.state.work += (lot.tree.leaf_count() + lot.tree.nodes().len()) as u64;
        let group = self.best_group(lot, self.least_step).or_else(|| self.best_group(lot, 0.0));
        let Some((to, children)) = group.or_else(|| self.any_atom(lot)) else { return false };
        for child in children {
            if self.need != ALL {
                self.need = self.need.saturating_sub(lot.tree.weight_of(child));
            }
            self.state.move_all(lot.leaves_of(child).iter().copied(), to);
        }
        true
    }

    fn best_group(&mut self, lot: &Lot, least_step: f64) -> Option<(BinId, Vec<Child>)> {
        let need = self.need.min(lot.tree.total_weight()).min(self.allowance());
        let most = need.saturating_add(self.slack).min(self.allowance());
        let least = (need.min(self.state.roster.largest.limit) as f64 * least_step) as Weight;
        let receivers = self.receivers(need, None);
        let (state, nodes) = (&*self.state, lot.tree.nodes());
        let lightest = |node| {
            lot.tree.children(node).map(|child| lot.tree.weight_of(child)).min().unwrap_or(Weight::MAX)
        };
        // On a long spine, nodes that could give only a leaf must not crowd the others out of the sample.
        let could_give = |node| {
            let weights = lot.tree.children(node).map(|child| lot.tree.weight_of(child));
            weights.filter(|&weight| weight <= most).sum::<Weight>()
        };
        let worth_a_look = lot
            .tree
            .top_down()
            .filter(|&node| node != NodeId::ROOT)
            .filter(|&node| nodes[node].weight >= least.max(need / SLIVER) && could_give(node) >= least);
        let mut candidates: Vec<_> = worth_a_look
            .map(|node| (node, lightest(node)))
            .filter(|&(_, lightest)| lightest <= most)
            .collect();
        sort_by_key(&mut candidates, |&(node, _)| {
            (Reverse(nodes[node].weight.min(need)), nodes[node].path_cost, node)
        });
        // Half of the places go to the heaviest, and the others to a sample of the rest.
        let stride = candidates.len().div_ceil(MOST_NODES / 2).max(1);
        let candidates =
            candidates.iter().enumerate().filter(|(at, _)| *at < MOST_NODES / 2 || at % stride == 0);

        let mut best: Option<(f64, NodeId, BinId, Weight)> = None;
        for (_, &(node, lightest)) in candidates {
            let (outer, whole) = (lot.outer(node), nodes[node].weight);
            let (path, group) = (state.tree.path_cost(outer), lot.group(node, need, most).0);
            let kept = if whole <= most {
                state.reach(self.from, outer, state.tree.nodes()[outer].leaves())
            } else {
                path
            };
            let near = state.sample_bins(outer).filter(|_| !matches!(self.receivers, Receivers::Only(_)));
            for to in receivers.iter().copied().chain(near) {
                let Some(at_most) = self.room(to, true).filter(|&room| room >= lightest.max(least)) else {
                    continue;
                };
                let added = path - state.presence(to, outer);
                let room = if added == 0 { Some(at_most) } else { self.room(to, false) };
                let Some(room) = room.filter(|&room| room >= lightest.max(least)) else { continue };
                let freed = if whole <= room { path - kept } else { 0 };
                let rate = (added as f64 - freed as f64 + STEP_PRICE * state.usual_cost)
                    / (group.min(room).min(need) as f64 + 1e-9);
                if (group > 0 || need == 0) && group >= least && best.is_none_or(|best| rate < best.0) {
                    best = Some((rate, node, to, room.min(most)));
                }
            }
        }
        let (_, node, to, most) = best?;
        let (weight, children) = lot.group(node, need, most);
        (!children.is_empty() && (weight > 0 || self.need == ALL)).then_some((to, children))
    }

    /// When no group will do: the lightest unit that is enough, or else the heaviest that can go anywhere.
    fn any_atom(&mut self, lot: &Lot) -> Option<(BinId, Vec<Child>)> {
        let receivers = self.receivers(self.need, lot.tree.weights().iter().copied().polled().min());
        let (state, weights) = (&*self.state, lot.tree.weights());
        let takes = |to: BinId, weight: Weight| {
            let (entry, largest) = (&state.roster[to], state.roster.largest);
            let alone =
                entry.members.is_empty() && (weight <= entry.size.capacity || weight > largest.capacity);
            self.room(to, false).is_some_and(|room| weight <= room || (alone && weight > largest.limit))
        };
        let roomiest = receivers.iter().filter_map(|&to| self.room(to, false)).max()?;
        let can_go =
            |weight| weight <= roomiest || receivers.last().is_some_and(|&empty| takes(empty, weight));
        let useful =
            |weight| weight <= self.allowance() && (weight > 0 || self.need == ALL) && can_go(weight);
        let atoms = lot.tree.leaf_ids().filter(|&atom| useful(weights[atom]));
        let atom =
            atoms.min_by_key(|&atom| (weights[atom] < self.need, weights[atom].abs_diff(self.need)))?;
        let outer = lot.outer(lot.tree.leaf_parents()[atom]);
        let nearness =
            |&to: &BinId| (!state.roster[to].members.is_empty(), state.presence(to, outer), Reverse(to));
        let to = receivers.iter().copied().filter(|&to| takes(to, weights[atom])).max_by_key(nearness)?;
        Some((to, vec![Child::Leaf(atom)]))
    }
}
