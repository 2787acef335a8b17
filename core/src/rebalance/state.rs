//! A placement that is being mended. It prices each move as it is made, and can take moves back.

use std::ops::Range;

use super::roster::Roster;
use super::wishes::{Wishes, undrained};
use crate::interrupt::{Polled, filled, poll};
use crate::tree::Ancestry;
use crate::units::Units;
use crate::{BinId, Cost, LeafId, NodeId, Placement, Problem, Size, Tree, Weight};

pub struct State<'a> {
    pub tree: &'a Tree,
    pub units: &'a Units<'a>,
    pub ancestry: Ancestry<'a>,
    pub roster: Roster,
    /// Where each leaf was, and where it is now.
    pub origins: Vec<BinId>,
    pub bins: Vec<BinId>,
    /// The load that each bin began with. Bins opened since are left out.
    pub first_loads: Vec<Weight>,
    /// With [`Wishes::even`], the mean load.
    pub mean: Option<Weight>,
    /// How much the dispersal has risen.
    pub rise: i64,
    pub usual_cost: f64,
    /// The weight of the leaves that had a bin and are in another, and how high that may go.
    pub moved: Weight,
    pub budget: Weight,
    /// Each move so far, with the bin that it left.
    pub journal: Vec<(LeafId, BinId)>,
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
        let sharing = bins.count().filter(|_| problem.even).map(|count| undrained(count, &wishes.drain));
        let mean = sharing.map(|count| tree.total_weight().div_ceil(count.into()));
        if let Some(mean) = mean {
            // A little above the mean, or nothing could be put anywhere.
            bins = bins.resized(|size| Size {
                limit: (mean + size.capacity.saturating_sub(mean) / 3).min(size.capacity),
                ..size
            });
        }
        let mut roster = Roster::new(&bins, wishes, numbers);
        let mut members = filled(Vec::new(), numbers.len());
        tree.leaf_ids()
            .filter(|&leaf| current.bins[leaf].is_some())
            .for_each(|leaf| members[current.bins[leaf]].push(leaf));
        let first_loads = current.loads(tree);
        for (bin, members) in roster.ids().zip(members) {
            roster.update(bin, |entry| {
                (entry.load, entry.members) = (first_loads[bin], members.into_iter().polled().collect())
            });
        }
        Self {
            ancestry: Ancestry::new(tree),
            origins: current.bins.clone(),
            bins: current.bins,
            budget: wishes.max_moved.unwrap_or(Weight::MAX),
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

    pub fn is_new(&self, leaf: LeafId) -> bool {
        !self.origins[leaf].is_some()
    }

    pub fn any_new(&self) -> bool {
        self.tree.leaf_ids().any(|leaf| self.is_new(leaf))
    }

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

    pub fn budget_left(&self) -> Weight {
        self.budget.saturating_sub(self.moved)
    }

    pub fn weigh(&self, leaves: &[LeafId]) -> Weight {
        leaves.iter().polled().map(|&leaf| self.tree.weights()[leaf]).sum()
    }

    /// What moving a leaf to `bin` takes from the budget.
    pub fn price(&self, leaf: LeafId, bin: BinId) -> Weight {
        if self.origins[leaf] == self.bins[leaf] && self.bins[leaf].is_some() && self.bins[leaf] != bin {
            self.tree.weights()[leaf]
        } else {
            0
        }
    }

    pub fn zone(&self, leaf: LeafId) -> u32 {
        self.units.zone(self.units.unit_of(leaf))
    }

    /// Whether a leaf is in the bin that it is pinned to.
    pub fn is_pinned_here(&self, leaf: LeafId) -> bool {
        self.units.pin(self.units.unit_of(leaf)) == Some(self.roster[self.bins[leaf]].number)
    }

    /// A bin's leaves among a run.
    pub fn share(&self, bin: BinId, run: Range<usize>) -> impl Iterator<Item = LeafId> {
        self.roster[bin].members.range(LeafId::new(run.start)..LeafId::new(run.end)).copied().polled()
    }

    /// The cost of the nodes, from `node` up, that hold a leaf of `bin` outside `run`, which is under `node`.
    pub fn reach(&self, bin: BinId, node: NodeId, run: Range<usize>) -> Cost {
        let members = &self.roster[bin].members;
        let beside = [
            members.range(..LeafId::new(run.start)).next_back(),
            members.range(LeafId::new(run.end)..).next(),
        ];
        beside
            .into_iter()
            .flatten()
            .map(|&leaf| self.tree.path_cost(self.ancestry.holding(node, leaf)))
            .max()
            .unwrap_or(0)
    }

    /// The cost of the nodes, from `node` up, that hold any leaf of `bin`.
    pub fn presence(&self, bin: BinId, node: NodeId) -> Cost {
        let first = self.tree.nodes()[node].first_leaf.index();
        self.reach(bin, node, first..first)
    }

    /// The cost of the nodes in which a leaf would be the only one of `bin`.
    pub fn cost_alone(&self, leaf: LeafId, bin: BinId) -> i64 {
        let parent = self.tree.leaf_parents()[leaf];
        (self.tree.path_cost(parent) - self.reach(bin, parent, leaf.index()..leaf.index() + 1)) as i64
    }

    pub fn move_all(&mut self, leaves: impl IntoIterator<Item = LeafId>, to: BinId) {
        for leaf in leaves {
            if self.bins[leaf] != to {
                self.journal.push((leaf, self.bins[leaf]));
                self.shift(leaf, to);
            }
        }
    }

    /// The leaves that moved since the journal had this length, and where they are now.
    pub fn moves_since(&self, mark: usize) -> Vec<(LeafId, BinId)> {
        self.journal[mark..].iter().polled().map(|&(leaf, _)| (leaf, self.bins[leaf])).collect()
    }

    /// Makes the moves of [`Self::moves_since`] again, after they were taken back.
    pub fn redo(&mut self, moves: Vec<(LeafId, BinId)>) {
        moves.into_iter().for_each(|(leaf, to)| self.move_all([leaf], to));
    }

    /// Does `first` or `second`, which say whether they worked: whichever adds less dispersal, then
    /// whichever moves less, then `first`.
    pub fn cheaper_of(
        &mut self,
        first: impl FnOnce(&mut Self) -> bool,
        second: impl FnOnce(&mut Self) -> bool,
    ) {
        let mark = self.journal.len();
        let (worked, cost, moves) = (first(self), (self.rise, self.moved), self.moves_since(mark));
        self.undo(mark);
        if !second(self) || (worked && cost <= (self.rise, self.moved)) {
            self.undo(mark);
            self.redo(moves);
        }
    }

    /// Takes back the moves made since the journal had this length.
    pub fn undo(&mut self, mark: usize) {
        for (leaf, from) in self.journal.split_off(mark).into_iter().rev() {
            self.shift(leaf, from);
        }
    }

    fn shift(&mut self, leaf: LeafId, to: BinId) {
        poll();
        self.work += 1;
        let (from, origin, weight) = (self.bins[leaf], self.origins[leaf], self.tree.weights()[leaf]);
        let (zone, is_arrival) = (self.zone(leaf), |bin| origin.is_some() && origin != bin);
        if from.is_some() {
            self.rise -= self.cost_alone(leaf, from);
            self.roster.update(from, |bin| {
                bin.members.remove(&leaf);
                bin.load -= weight;
                if is_arrival(from) {
                    (bin.arrivals, bin.arrived) = (bin.arrivals - 1, bin.arrived - weight);
                }
                bin.zone = bin.zone.filter(|_| bin.reserved || !bin.members.is_empty());
            });
        }
        if to.is_some() {
            self.rise += self.cost_alone(leaf, to);
            self.roster.update(to, |bin| {
                bin.members.insert(leaf);
                bin.load += weight;
                if is_arrival(to) {
                    (bin.arrivals, bin.arrived) = (bin.arrivals + 1, bin.arrived + weight);
                }
                bin.zone = bin.zone.or(Some(zone));
            });
        }
        if origin.is_some() {
            self.moved =
                self.moved + weight * Weight::from(from == origin) - weight * Weight::from(to == origin);
        }
        self.bins[leaf] = to;
    }

    /// Renumbers the bins that were opened, so that none that ended empty has a lower number than one in use.
    pub fn close_gaps(&mut self) {
        let opened = self.roster.ids().filter(|&bin| self.roster.more && self.is_added(bin));
        let opened = opened.filter(|&bin| !self.roster[bin].closed && !self.roster[bin].reserved).collect();
        self.roster.number_used_first(opened);
    }

    /// The bins of a few leaves spread over a node, and of the two beside it.
    pub fn sample_bins(&self, node: NodeId) -> impl Iterator<Item = BinId> {
        const SAMPLES: usize = 8;
        let run = self.tree.nodes()[node].leaves();
        let spread = (0..SAMPLES).map(move |nth| run.start + (run.end - run.start - 1) * nth / (SAMPLES - 1));
        spread
            .chain([run.start.wrapping_sub(1), run.end])
            .filter_map(|leaf| self.bins.get(leaf).copied())
            .filter(|bin| bin.is_some())
    }
}
