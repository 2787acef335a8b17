//! How the rows lie, or will: the load of each bin, and the dispersal.

use std::collections::BTreeMap;

use sbp_core::decimal::{Decimal, Unit};
use sbp_core::{Bins, Cost, NumberedPlacement, Weight, dispersal};

use super::survey::Survey;
use crate::layout::Move;
use crate::packing::resolve::Oversize;
use crate::packing::solve;

#[derive(Clone, Copy, Default)]
pub struct Load {
    pub weight: Weight,
    pub rows: u64,
}

#[derive(Clone)]
pub struct Tally {
    /// The unit that the weights are counted in.
    pub unit: Unit,
    pub loads: BTreeMap<i32, Load>,
    /// How many leaves have no bin.
    pub unplaced: u64,
    pub dispersal: Decimal,
    /// A lower bound on the dispersal: each node needs as many bins as its weight fills.
    pub lower_bound: Decimal,
    bins: Bins,
    oversize: Oversize,
}

impl Tally {
    /// Counts the leaves in the bins where the survey found them.
    pub fn as_found(survey: &Survey) -> Self {
        Self::new(survey, &survey.bins_of_leaves())
    }

    /// Counts the leaves as if they were in these bins.
    pub fn new(survey: &Survey, bins_of_leaves: &[Option<i32>]) -> Self {
        let data = survey.data();
        let bins = solve::bins(survey.request, data);

        let mut loads = BTreeMap::<i32, Load>::new();
        let mut unplaced = 0;
        for leaf in data.tree.leaf_ids() {
            let sum = survey.sum(leaf);
            match bins_of_leaves[leaf] {
                Some(bin) if bin >= 0 => {
                    let load = loads.entry(bin).or_default();
                    load.weight += sum.weight;
                    load.rows += sum.rows;
                }
                _ => unplaced += sum.rows,
            }
        }

        let score = Score::new(survey, bins_of_leaves, bins.largest().capacity.max(1));
        Self {
            unit: data.unit,
            loads,
            unplaced,
            dispersal: data.cost_unit.times(score.dispersal),
            lower_bound: data.cost_unit.times(score.lower_bound),
            bins,
            oversize: survey.request.options.oversize,
        }
    }

    pub fn load(&self, bin: i32) -> Load {
        self.loads.get(&bin).copied().unwrap_or_default()
    }

    pub fn capacity(&self, bin: i32) -> Weight {
        self.bins.size(bin as u32).unwrap_or(self.bins.largest()).capacity
    }

    /// How many leaves there are, with a bin or without.
    pub fn rows(&self) -> u64 {
        self.unplaced + self.loads.values().map(|load| load.rows).sum::<u64>()
    }

    /// The bins that are over their capacity, but for those that isolate one oversize row as the layout allows.
    pub fn overfull(&self) -> impl Iterator<Item = i32> {
        let is_excused = |load: &Load| {
            self.oversize == Oversize::Isolate && load.rows == 1 && load.weight > self.bins.largest().capacity
        };
        self.loads
            .iter()
            .filter(move |&(&bin, load)| load.weight > self.capacity(bin) && !is_excused(load))
            .map(|(&bin, _)| bin)
    }

    /// Each bin with its weight, as the user would write it.
    pub fn weights(&self) -> impl Iterator<Item = (i32, Decimal)> {
        self.loads.iter().map(|(&bin, load)| (bin, self.unit.times(load.weight)))
    }

    /// Narrows some positions in `moves` to those whose bins have room, if the moves are made in turn.
    pub fn admitted(&self, moves: &[Move], positions: impl Iterator<Item = usize>) -> Vec<usize> {
        let mut ledger = self.clone();
        let mut admitted = Vec::new();
        for position in positions {
            if ledger.has_room_for(&moves[position]) {
                ledger.count_moved(&moves[position]);
                admitted.push(position);
            }
        }
        admitted
    }

    fn has_room_for(&self, row_move: &Move) -> bool {
        let load = self.load(row_move.to);
        if row_move.to < 0 || load.rows == 0 {
            return true;
        }
        // Where weights are rounded, each row's may be one unit too high.
        let rounding = if self.unit.exact { 0 } else { load.rows + 1 };
        load.weight + row_move.weight <= self.capacity(row_move.to) + rounding
    }

    /// Counts a row out of its old bin.
    pub fn count_gone(&mut self, row_move: &Move) {
        // A row that goes to the inbox is no leaf, and so was never counted.
        if row_move.to >= 0
            && let Some(load) = row_move.from.and_then(|from| self.loads.get_mut(&from))
        {
            load.weight = load.weight.saturating_sub(row_move.weight);
            load.rows = load.rows.saturating_sub(1);
        }
    }

    /// Counts a row out of its old bin and into its new one.
    pub fn count_moved(&mut self, row_move: &Move) {
        self.count_gone(row_move);
        if row_move.to >= 0 {
            let load = self.loads.entry(row_move.to).or_default();
            load.weight += row_move.weight;
            load.rows += 1;
        }
    }
}

/// The dispersal and its lower bound, in the survey's unit of cost.
#[derive(Default)]
struct Score {
    dispersal: Cost,
    lower_bound: Cost,
}

impl Score {
    fn new(survey: &Survey, bins_of_leaves: &[Option<i32>], capacity: Weight) -> Self {
        let data = survey.data();
        let tree = &data.tree;

        // For each leaf, the room that the leaves before it need. A row that is heavier than a bin fills just one.
        let mut room_before = vec![0];
        for leaf in tree.leaf_ids() {
            let sum = survey.sum(leaf);
            let room = if sum.heaviest > capacity { capacity } else { sum.weight };
            room_before.push(room_before[leaf.index()] + room);
        }

        let NumberedPlacement { placement, .. } = solve::numbered(|| {
            tree.leaf_ids().map(|leaf| bins_of_leaves[leaf].and_then(|bin| bin.try_into().ok()))
        });
        let bins_under = dispersal::by_node(tree, &placement);

        let mut score = Self::default();
        if tree.leaf_count() == 0 {
            return score;
        }
        for node in tree.top_down() {
            let leaves = tree.nodes()[node].leaves();
            let rounding = if data.unit.exact { 0 } else { leaves.len() as Weight };
            let room = (room_before[leaves.end] - room_before[leaves.start]).saturating_sub(rounding);
            let cost = survey.cost(node);
            score.dispersal += cost * Cost::from(bins_under[node]);
            score.lower_bound += cost * room.div_ceil(capacity).max(1);
        }
        score
    }
}
