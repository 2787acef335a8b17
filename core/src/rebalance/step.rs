//! One step of shedding: which group of siblings goes, and to which bin.

use std::cmp::Reverse;

use super::lot::Lot;
use super::state::State;
use crate::interrupt::{Polled, sort_by_key};
use crate::{BinId, Child, NodeId, Weight};

/// Nodes below one part in this many of what must move are looked at only when nothing else is left.
const SLIVER: Weight = 12;
/// A new bin is offered only if this many of those in use cannot take what must move; or if no one
/// of them can, and there are fewer bins than a fresh packing would use.
const ENOUGH_RECEIVERS: usize = 6;
/// How full a fresh packing's bins are, as a share of their limit.
const USUAL_FULLNESS: f64 = 0.97;
/// How many nodes, and how many receivers, are compared in one step.
const MOST_NODES: usize = 96;
const MOST_RECEIVERS: usize = 48;
/// What a step counts for, so that one large group beats many small ones.
const STEP_PRICE: f64 = 0.3;

/// The need of a bin from which every leaf must go, whatever it weighs.
pub const ALL: Weight = Weight::MAX;

/// Which bins may take what is shed, and how full they may get.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Receivers {
    /// Any bins, up to their limits; and a new bin, if that is not enough.
    Any,
    /// As `Any`, but bins that hold relatives fill up to their capacities: the room that was left to grow in.
    Growing,
    /// Any bins, up to their capacities.
    Brimming,
    /// The bins in use, up to their limits.
    InUse,
    /// This bin alone, up to its limit.
    Only(BinId),
}

/// A bin that is shedding, and the terms on which it does.
pub struct Shedding<'s, 'a> {
    pub state: &'s mut State<'a>,
    pub from: BinId,
    /// The zone of the leaves that are shed.
    pub zone: u32,
    /// Whether all the leaves are new, so that none counts against the budget.
    pub all_new: bool,
    pub receivers: Receivers,
    /// The weight that is still to move.
    pub need: Weight,
    /// How much more than the need may move.
    pub slack: Weight,
    /// The share of the need that a step should move at least.
    pub least_step: f64,
}

/// The weight that one group should have.
#[derive(Clone, Copy)]
struct Bounds {
    least: Weight,
    need: Weight,
    most: Weight,
}

/// A node of a lot that could give a group.
#[derive(Clone, Copy)]
struct Candidate {
    node: NodeId,
    lightest_child: Weight,
}

/// A receiver for a group of a node's children.
struct Offer {
    node: NodeId,
    to: BinId,
    /// The most that the group may weigh.
    most: Weight,
    /// The dispersal added for the weight moved. The lowest is the best.
    rate: f64,
}

/// Children of one node of a lot, and the bin that they go to.
struct Step {
    children: Vec<Child>,
    to: BinId,
}

impl Shedding<'_, '_> {
    /// Moves one group, and returns where to.
    pub fn step(&mut self, lot: &Lot) -> Option<BinId> {
        self.state.work += (lot.tree.leaf_count() + lot.tree.nodes().len()) as u64;
        let Step { children, to } = self
            .best_group(lot, self.least_step)
            .or_else(|| self.best_group(lot, 0.0))
            .or_else(|| self.best_atom(lot))?;
        for child in children {
            self.count_as_moved(lot.tree.weight_of(child));
            self.state.move_all(lot.leaves_of(child).iter().copied(), to);
        }
        Some(to)
    }

    /// Takes a weight off the need, unless everything must go.
    pub fn count_as_moved(&mut self, weight: Weight) {
        if self.need != ALL {
            self.need = self.need.saturating_sub(weight);
        }
    }

    /// The most that one step may move.
    fn allowance(&self) -> Weight {
        if self.all_new { Weight::MAX } else { self.state.budget_left() }
    }

    /// The room that a bin has for leaves without relatives in it, or `None` if it can take nothing at all.
    fn room(&self, bin: BinId) -> Option<Weight> {
        let size = self.state.roster[bin].size;
        self.room_below(bin, if self.receivers == Receivers::Brimming { size.capacity } else { size.limit })
    }

    /// The room that a bin has for leaves with relatives in it, which is no less than [`Self::room`].
    fn room_for_relatives(&self, bin: BinId) -> Option<Weight> {
        if self.receivers == Receivers::Growing && !self.state.is_added(bin) {
            self.room_below(bin, self.state.roster[bin].size.capacity)
        } else {
            self.room(bin)
        }
    }

    fn room_below(&self, bin: BinId, ceiling: Weight) -> Option<Weight> {
        let entry = &self.state.roster[bin];
        if bin == self.from || entry.closed || entry.zone.is_some_and(|zone| zone != self.zone) {
            return None;
        }
        ceiling.checked_sub(entry.load)
    }

    /// The roomiest bins in use; and last an empty one, if a few of them cannot take `need`. Given the weight
    /// of a `single` atom, it lists more bins, all with room for that, and the empty one at any rate.
    fn list_receivers(&mut self, need: Weight, single: Option<Weight>) -> Vec<BinId> {
        if let Receivers::Only(bin) = self.receivers {
            return vec![bin];
        }
        let least_room = single.unwrap_or(0);
        let looked_at = if single.is_some() { 16 * MOST_RECEIVERS } else { MOST_RECEIVERS };
        let others = self.state.roster.roomiest(Some(self.zone)).filter(|&bin| bin != self.from);
        let mut bins = Vec::new();
        for bin in others.take(looked_at) {
            if self.room(bin).is_some_and(|room| room >= least_room) {
                bins.push(bin);
            } else if self.receivers != Receivers::Brimming {
                // The bins come in the order of their room below the limit, so no later one has enough.
                // That does not hold of their room below the capacity.
                break;
            }
        }

        if self.receivers != Receivers::InUse
            && (single.is_some() || self.state.roster.forbids_empty || !self.are_enough(&bins, need))
            && let Some(empty) = self.state.roster.find_or_open_empty()
        {
            bins.push(empty);
        }
        bins
    }

    /// Whether the first few of these bins can take `need`, so that no new bin is called for.
    fn are_enough(&self, bins: &[BinId], need: Weight) -> bool {
        let roster = &self.state.roster;
        let usual_load = roster.in_use as f64 * roster.largest.limit as f64 * USUAL_FULLNESS;
        let too_few_in_use = usual_load < self.state.tree.total_weight() as f64;
        let counted = if too_few_in_use { 1 } else { ENOUGH_RECEIVERS };
        let rooms = bins.iter().filter_map(|&bin| self.room(bin)).take(counted);
        !bins.is_empty() && rooms.fold(0, Weight::saturating_add) >= need
    }

    /// The group and the receiver that add the least dispersal for the weight that they move.
    fn best_group(&mut self, lot: &Lot, least_step: f64) -> Option<Step> {
        let need = self.need.min(lot.tree.total_weight()).min(self.allowance());
        let bounds = Bounds {
            least: (need.min(self.state.roster.largest.limit) as f64 * least_step) as Weight,
            need,
            most: need.saturating_add(self.slack).min(self.allowance()),
        };
        let receivers = self.list_receivers(need, None);
        let candidates = candidates(lot, bounds);

        // Half of the places go to the heaviest, and the others to a sample of the rest.
        let stride = candidates.len().div_ceil(MOST_NODES / 2).max(1);
        let mut best: Option<Offer> = None;
        for (index, &candidate) in candidates.iter().enumerate() {
            let has_place = index < MOST_NODES / 2 || index % stride == 0;
            if has_place
                && let Some(offer) = self.best_offer(lot, candidate, bounds, &receivers)
                && best.as_ref().is_none_or(|best| offer.rate < best.rate)
            {
                best = Some(offer);
            }
        }

        let Offer { node, to, most, .. } = best?;
        let group = lot.group(node, need, most);
        if group.children.is_empty() || (group.weight == 0 && self.need != ALL) {
            return None;
        }
        Some(Step { children: group.children, to })
    }

    /// The best receiver for a group from one node, among `receivers` and the bins of the node's relatives.
    fn best_offer(
        &self,
        lot: &Lot,
        candidate: Candidate,
        bounds: Bounds,
        receivers: &[BinId],
    ) -> Option<Offer> {
        let Candidate { node, lightest_child } = candidate;
        let Bounds { least, need, most } = bounds;
        let group_weight = lot.group(node, need, most).weight;
        if group_weight < least || (group_weight == 0 && need > 0) {
            return None;
        }

        let state = &*self.state;
        let outer = lot.outer(node);
        let path_cost = state.tree.path_cost(outer);
        let node_weight = lot.tree.nodes()[node].weight;
        // What the shedding bin stops paying for if the whole node goes.
        let freed_by_all = if node_weight <= most {
            path_cost - state.presence_outside(self.from, outer, state.tree.nodes()[outer].leaves())
        } else {
            0
        };
        let is_enough = |&room: &Weight| room >= lightest_child.max(least);
        let near = state.sample_bins(outer).filter(|_| !matches!(self.receivers, Receivers::Only(_)));

        let mut best: Option<Offer> = None;
        for to in receivers.iter().copied().chain(near) {
            let Some(mut room) = self.room_for_relatives(to).filter(is_enough) else { continue };
            let added = path_cost - state.presence(to, outer);
            if added > 0 {
                let Some(lesser_room) = self.room(to).filter(is_enough) else { continue };
                room = lesser_room;
            }
            let freed = if node_weight <= room { freed_by_all } else { 0 };
            let moved = group_weight.min(room).min(need);
            let rate = (added as f64 - freed as f64 + STEP_PRICE * state.usual_cost) / (moved as f64 + 1e-9);
            if best.as_ref().is_none_or(|best| rate < best.rate) {
                best = Some(Offer { node, to, most: room.min(most), rate });
            }
        }
        best
    }

    /// The step for when no group will do: the lightest atom that is enough, or else the heaviest that can
    /// go anywhere.
    fn best_atom(&mut self, lot: &Lot) -> Option<Step> {
        let weights = lot.tree.weights();
        let lightest = weights.iter().copied().polled().min();
        let receivers = self.list_receivers(self.need, lightest);
        let most_room = receivers.iter().filter_map(|&to| self.room(to)).max()?;

        let can_go = |weight| {
            weight <= most_room || receivers.last().is_some_and(|&empty| self.can_take(empty, weight))
        };
        let is_useful =
            |weight| weight <= self.allowance() && (weight > 0 || self.need == ALL) && can_go(weight);
        let atoms = lot.tree.leaf_ids().filter(|&atom| is_useful(weights[atom]));
        let atom =
            atoms.min_by_key(|&atom| (weights[atom] < self.need, weights[atom].abs_diff(self.need)))?;

        let state = &*self.state;
        let outer = lot.outer(lot.tree.leaf_parents()[atom]);
        let nearness =
            |&to: &BinId| (!state.roster[to].members.is_empty(), state.presence(to, outer), Reverse(to));
        let takers = receivers.iter().copied().filter(|&to| self.can_take(to, weights[atom]));
        let to = takers.max_by_key(nearness)?;
        Some(Step { children: vec![Child::Leaf(atom)], to })
    }

    /// Whether a bin can take an atom of this weight. An atom above every limit may have an empty bin
    /// to itself.
    fn can_take(&self, to: BinId, weight: Weight) -> bool {
        let Some(room) = self.room(to) else { return false };
        let entry = &self.state.roster[to];
        let largest = self.state.roster.largest;
        let fits_alone =
            entry.members.is_empty() && (weight <= entry.size.capacity || weight > largest.capacity);
        weight <= room || (fits_alone && weight > largest.limit)
    }
}

/// The nodes of a lot that could give a group within the bounds: the heaviest first, as far as their weight
/// is needed, and then those nearest to the root.
fn candidates(lot: &Lot, Bounds { least, need, most }: Bounds) -> Vec<Candidate> {
    let nodes = lot.tree.nodes();
    let mut candidates = Vec::new();
    for node in lot.tree.top_down() {
        if node == NodeId::ROOT || nodes[node].weight < least.max(need / SLIVER) {
            continue;
        }
        let mut could_give = 0;
        let mut lightest_child = Weight::MAX;
        for child in lot.tree.children(node) {
            let weight = lot.tree.weight_of(child);
            lightest_child = lightest_child.min(weight);
            if weight <= most {
                could_give += weight;
            }
        }
        // On a long spine, nodes that could give only a leaf must not crowd the others out of the sample.
        if could_give >= least && lightest_child <= most {
            candidates.push(Candidate { node, lightest_child });
        }
    }
    sort_by_key(&mut candidates, |&Candidate { node, .. }| {
        (Reverse(nodes[node].weight.min(need)), nodes[node].path_cost, node)
    });
    candidates
}
