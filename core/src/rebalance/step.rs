//! One step of shedding: which group of siblings goes, and to which bin.

use std::cmp::Reverse;

use super::lot::Lot;
use super::state::State;
use crate::interrupt::{Polled, sort_by_key};
use crate::{BinId, Child, NodeId, Weight};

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

/// A bin that is shedding, and the terms on which it does.
pub struct Shed<'s, 'a> {
    pub state: &'s mut State<'a>,
    pub from: BinId,
    pub zone: u32,
    /// None of the leaves counts against the budget.
    pub free: bool,
    pub receivers: Receivers,
    /// The weight that is still to move, and how much more than that may.
    pub need: Weight,
    pub slack: Weight,
    /// The share of the need that a step should move at least.
    pub least_step: f64,
}

impl Shed<'_, '_> {
    /// The most that one step may move.
    fn allowance(&self) -> Weight {
        if self.free { Weight::MAX } else { self.state.budget_left() }
    }

    fn room(&self, bin: BinId, has_relatives: bool) -> Option<Weight> {
        let entry = &self.state.roster[bin];
        let brim = self.receivers == Receivers::Brimming
            || (self.receivers == Receivers::Growing && has_relatives && !self.state.is_added(bin));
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

    /// Moves one group, and returns where to.
    pub fn step(&mut self, lot: &Lot) -> Option<BinId> {
        self.state.work += (lot.tree.leaf_count() + lot.tree.nodes().len()) as u64;
        let group = self.best_group(lot, self.least_step).or_else(|| self.best_group(lot, 0.0));
        let (to, children) = group.or_else(|| self.any_atom(lot))?;
        for child in children {
            if self.need != ALL {
                self.need = self.need.saturating_sub(lot.tree.weight_of(child));
            }
            self.state.move_all(lot.leaves_of(child).iter().copied(), to);
        }
        Some(to)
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
