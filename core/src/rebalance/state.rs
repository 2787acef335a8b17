//! A placement that is being mended. It prices each move as it is made, and can take moves back.

use std::ops::Range;

use super::moves::{Departure, Move};
use super::roster::Roster;
use super::wishes::{Wishes, undrained};
use crate::interrupt::{Polled, filled, poll};
use crate::tree::Ancestry;
use crate::units::Units;
use crate::{BinId, Cost, LeafId, NodeId, Placement, Problem, Size, Tree, Weight};

/// The budget of a caller who sets no `max_moved`.
pub const UNLIMITED: Weight = Weight::MAX;

pub struct State<'a> {
    pub tree: &'a Tree,
    pub units: &'a Units<'a>,
    pub ancestry: Ancestry<'a>,
    pub roster: Roster,
    /// The bin that each leaf began in. A *new* leaf has `NONE`, and any other is a *placed* leaf.
    pub origins: Vec<BinId>,
    /// The bin that each leaf is in after the moves so far.
    pub bins: Vec<BinId>,
    /// The load that each bin began with. Bins that began with no leaves are left out.
    first_loads: Vec<Weight>,
    /// The mean load, if [`Problem::even`] asks for even loads.
    pub mean: Option<Weight>,
    /// How much the dispersal has risen.
    pub rise: i64,
    /// [`Tree::usual_cost`], the scale on which other things are weighed against dispersal.
    pub usual_cost: f64,
    /// The weight of the leaves that had a bin and are in another.
    pub moved: Weight,
    /// How high `moved` may go.
    pub budget: Weight,
    /// Each move so far, with the bin that it left.
    pub journal: Vec<Departure>,
    /// How many leaves and nodes have been looked at or moved, for the sake of `effort`.
    pub work: u64,
}

impl<'a> State<'a> {
    pub fn new(
        tree: &'a Tree,
        units: &'a Units<'a>,
        problem: &Problem,
        wishes: &Wishes,
        current: Placement,
        numbers: &[u32],
    ) -> Self {
        let mut bins = problem.bins.clone();
        let mean = match bins.count() {
            Some(count) if problem.even => {
                Some(tree.total_weight().div_ceil(undrained(count, &wishes.drain).into()))
            }
            _ => None,
        };
        if let Some(mean) = mean {
            // The limit is a little above the mean, or nothing could be put anywhere.
            bins = bins.resized(|size| Size {
                limit: (mean + size.capacity.saturating_sub(mean) / 3).min(size.capacity),
                ..size
            });
        }

        let mut roster = Roster::new(&bins, wishes, numbers);
        let mut members = filled(Vec::new(), numbers.len());
        for leaf in tree.leaf_ids() {
            if current.bins[leaf].is_some() {
                members[current.bins[leaf]].push(leaf);
            }
        }
        let first_loads = current.loads(tree);
        for (bin, members) in roster.ids().zip(members) {
            roster.update(bin, |entry| {
                entry.load = first_loads[bin];
                entry.members = members.into_iter().polled().collect();
            });
        }

        Self {
            ancestry: Ancestry::new(tree),
            origins: current.bins.clone(),
            bins: current.bins,
            budget: wishes.max_moved.unwrap_or(UNLIMITED),
            rise: 0,
            usual_cost: tree.usual_cost(),
            moved: 0,
            journal: Vec::new(),
            work: 0,
            tree,
            units,
            roster,
            first_loads,
            mean,
        }
    }

    /// Whether a leaf began with no bin.
    pub fn is_new(&self, leaf: LeafId) -> bool {
        !self.origins[leaf].is_some()
    }

    pub fn any_new(&self) -> bool {
        self.tree.leaf_ids().any(|leaf| self.is_new(leaf))
    }

    /// The load that a bin began with.
    pub fn first_load(&self, bin: BinId) -> Weight {
        self.first_loads.get(bin.index()).copied().unwrap_or(0)
    }

    /// Whether a bin began with no leaves.
    pub fn is_added(&self, bin: BinId) -> bool {
        bin.index() >= self.first_loads.len()
    }

    pub fn leaves_of(&self, unit: LeafId) -> impl Iterator<Item = LeafId> + use<> {
        self.units.leaves_of(unit).map(LeafId::new).polled()
    }

    /// Divides leaves, which are in order, into *atoms*: the runs of them that belong to one unit.
    pub fn atoms<'l>(&self, leaves: &'l [LeafId]) -> impl Iterator<Item = &'l [LeafId]> {
        leaves.chunk_by(|&a, &b| self.units.unit_of(a) == self.units.unit_of(b)).polled()
    }

    pub fn budget_left(&self) -> Weight {
        self.budget.saturating_sub(self.moved)
    }

    pub fn weigh(&self, leaves: &[LeafId]) -> Weight {
        leaves.iter().polled().map(|&leaf| self.tree.weights()[leaf]).sum()
    }

    /// What moving a leaf to `bin` takes from the budget. Only leaving the bin that it began in has a price.
    pub fn price(&self, leaf: LeafId, bin: BinId) -> Weight {
        let from = self.bins[leaf];
        if self.origins[leaf] == from && from.is_some() && from != bin {
            self.tree.weights()[leaf]
        } else {
            0
        }
    }

    pub fn zone(&self, leaf: LeafId) -> u32 {
        self.units.zone(self.units.unit_of(leaf))
    }

    /// The bin that a unit is pinned to.
    pub fn pinned_bin(&self, unit: LeafId) -> Option<BinId> {
        self.roster.find(self.units.pin(unit)?)
    }

    /// Whether a leaf is in the bin that it is pinned to.
    pub fn is_pinned_here(&self, leaf: LeafId) -> bool {
        self.units.pin(self.units.unit_of(leaf)) == Some(self.roster[self.bins[leaf]].number)
    }

    /// A bin's leaves among a run of leaves.
    pub fn members_among(&self, bin: BinId, run: Range<usize>) -> impl Iterator<Item = LeafId> {
        self.roster[bin].members.range(LeafId::new(run.start)..LeafId::new(run.end)).copied().polled()
    }

    /// The cost of the nodes, from `node` up, that hold a leaf of `bin` outside `run`, which is under `node`.
    pub fn presence_outside(&self, bin: BinId, node: NodeId, run: Range<usize>) -> Cost {
        let members = &self.roster[bin].members;
        let before = members.range(..LeafId::new(run.start)).next_back();
        let after = members.range(LeafId::new(run.end)..).next();
        let shared_cost = |&leaf: &LeafId| self.tree.path_cost(self.ancestry.holding(node, leaf));
        Cost::max(before.map_or(0, shared_cost), after.map_or(0, shared_cost))
    }

    /// The cost of the nodes, from `node` up, that hold any leaf of `bin`.
    pub fn presence(&self, bin: BinId, node: NodeId) -> Cost {
        let first = self.tree.nodes()[node].first_leaf.index();
        self.presence_outside(bin, node, first..first)
    }

    /// The cost of the nodes in which a leaf would be the only one of `bin`.
    pub fn cost_alone(&self, leaf: LeafId, bin: BinId) -> i64 {
        let parent = self.tree.leaf_parents()[leaf];
        let shared = self.presence_outside(bin, parent, leaf.index()..leaf.index() + 1);
        (self.tree.path_cost(parent) - shared) as i64
    }

    /// The bins of a few leaves spread over a node, and of the two leaves beside it.
    pub fn sample_bins(&self, node: NodeId) -> impl Iterator<Item = BinId> {
        const SAMPLES: usize = 8;
        let run = self.tree.nodes()[node].leaves();
        let spread = (0..SAMPLES).map(move |nth| run.start + (run.end - run.start - 1) * nth / (SAMPLES - 1));
        let beside = [run.start.wrapping_sub(1), run.end];
        spread.chain(beside).filter_map(|leaf| self.bins.get(leaf).copied()).filter(|bin| bin.is_some())
    }

    /// Moves a leaf, unless it is in `to` already, and notes the move in the journal.
    pub fn move_leaf(&mut self, leaf: LeafId, to: BinId) {
        let from = self.bins[leaf];
        if from != to {
            self.journal.push(Departure { leaf, from });
            self.shift(leaf, to);
        }
    }

    pub fn move_all(&mut self, leaves: impl IntoIterator<Item = LeafId>, to: BinId) {
        for leaf in leaves {
            self.move_leaf(leaf, to);
        }
    }

    /// Moves each of the leaves to the bin that it began in.
    pub fn move_to_origins(&mut self, leaves: Vec<LeafId>) {
        for leaf in leaves {
            self.move_leaf(leaf, self.origins[leaf]);
        }
    }

    /// A *mark* is the length of the journal: a point that [`Self::undo`] can go back to.
    pub fn mark(&self) -> usize {
        self.journal.len()
    }

    /// The leaf of each move so far. A leaf may come up more than once, and may be back where it began.
    pub fn journaled_leaves(&self) -> impl Iterator<Item = LeafId> {
        self.journal.iter().polled().map(|departure| departure.leaf)
    }

    /// The leaves that moved since a mark, each with the bin that it has ended in.
    pub fn moves_since(&self, mark: usize) -> Vec<Move> {
        let departures = self.journal[mark..].iter().polled();
        departures.map(|&Departure { leaf, .. }| Move { leaf, to: self.bins[leaf] }).collect()
    }

    /// Takes back the moves made since a mark.
    pub fn undo(&mut self, mark: usize) {
        for Departure { leaf, from } in self.journal.split_off(mark).into_iter().rev() {
            self.shift(leaf, from);
        }
    }

    /// Makes the moves of [`Self::moves_since`] again, after they were taken back.
    pub fn redo(&mut self, moves: Vec<Move>) {
        for Move { leaf, to } in moves {
            self.move_leaf(leaf, to);
        }
    }

    /// Tries `first` and `second`, which say whether they worked, and keeps the moves of one. If both work,
    /// that is whichever adds less dispersal, then whichever moves less, then `first`. If neither does,
    /// it is `first`.
    pub fn cheaper_of(
        &mut self,
        first: impl FnOnce(&mut Self) -> bool,
        second: impl FnOnce(&mut Self) -> bool,
    ) {
        let mark = self.mark();
        let first_worked = first(self);
        let first_cost = (self.rise, self.moved);
        let first_moves = self.moves_since(mark);
        self.undo(mark);

        let second_worked = second(self);
        if !second_worked || (first_worked && first_cost <= (self.rise, self.moved)) {
            self.undo(mark);
            self.redo(first_moves);
        }
    }

    /// Moves a leaf and keeps all the sums true, but leaves the journal alone. Either bin may be `NONE`.
    fn shift(&mut self, leaf: LeafId, to: BinId) {
        poll();
        self.work += 1;
        let from = self.bins[leaf];
        let origin = self.origins[leaf];
        let weight = self.tree.weights()[leaf];
        let zone = self.zone(leaf);
        let is_arrival_in = |bin| origin.is_some() && origin != bin;

        if from.is_some() {
            self.rise -= self.cost_alone(leaf, from);
            self.roster.update(from, |entry| {
                entry.members.remove(&leaf);
                entry.load -= weight;
                if is_arrival_in(from) {
                    entry.arrivals.remove_leaf(weight);
                }
                if entry.members.is_empty() && !entry.reserved {
                    entry.zone = None;
                }
            });
            if from == origin {
                self.moved += weight;
            }
        }

        if to.is_some() {
            self.rise += self.cost_alone(leaf, to);
            self.roster.update(to, |entry| {
                entry.members.insert(leaf);
                entry.load += weight;
                if is_arrival_in(to) {
                    entry.arrivals.add_leaf(weight);
                }
                if entry.zone.is_none() {
                    entry.zone = Some(zone);
                }
            });
            if to == origin {
                self.moved -= weight;
            }
        }
        self.bins[leaf] = to;
    }

    /// Renumbers the bins that were opened, so that none that ended empty has a lower number than one in use.
    pub fn close_gaps(&mut self) {
        if !self.roster.may_open {
            return;
        }
        let may_renumber =
            |&bin: &BinId| self.is_added(bin) && !self.roster[bin].closed && !self.roster[bin].reserved;
        let opened = self.roster.ids().filter(may_renumber).collect();
        self.roster.number_used_first(opened);
    }
}
