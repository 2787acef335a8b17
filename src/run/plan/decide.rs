//! Chooses the moves of the leaves.
//!
//! From sums, the slices are rebalanced first. That tells which groups must be cut. Only the rows of those are
//! read, into chunks, and the chunks are rebalanced, since real rows do not divide as slices do.

use std::collections::BTreeMap;

use sbp_core::groups::{Cutter, Slicer, Sum};
use sbp_core::interrupt::{Polled, filled};
use sbp_core::rebalance::{Plan, Unmended};
use sbp_core::{BinId, Error, LeafId, NumberedPlacement, Weight};

use super::survey::{Leaves, Survey};
use crate::packing::read::Rule;
use crate::packing::read::sums::Sums;
use crate::packing::{map, phrases, read, solve, wording};
use crate::pg::{self, Failure, Phase};

/// So many rows are as quickly read as reasoned about. It is also about the most chunks that groups are cut into.
const FEW_ROWS: u64 = 20_000;

pub struct Decision {
    /// Leaves and the numbers of their new bins, in a safe order.
    pub moves: Vec<(LeafId, u32)>,
    /// What the moves leave for a later run.
    pub left_for_later: Option<Failure>,
}

impl<'a> Survey<'a> {
    pub fn decide(&mut self) -> Decision {
        let Plan { moves, left } = self.decide_within_rules();
        let has_budget = self.request.options.max_moved.is_some();
        match wording::of_unmended(left, self.data().unit, has_budget) {
            // If this run can make no move, a later one will do no better.
            Some(left) if moves.is_empty() => {
                self.held.push(left);
                Decision { moves, left_for_later: None }
            }
            left_for_later => Decision { moves, left_for_later },
        }
    }

    /// Chooses the moves, and waives each rule that names no node or that no packing can keep.
    fn decide_within_rules(&mut self) -> Plan {
        self.refuse_uneven();
        let rules = self.request.options.rules();
        self.waive_rules_without_node(&rules);

        loop {
            let error = match self.try_decide() {
                Ok(plan) => return plan,
                // If a subtree that is kept together is too heavy, a pin inside it is not to blame.
                Err(error @ Error::PinnedTooHeavy { .. }) => self.kept_too_heavy().unwrap_or(error),
                Err(error) => error,
            };
            let cause = wording::of_packing(&error, self.data());
            match self.rule_to_blame(&rules, &error) {
                Some(rule) => self.waive(rule, cause),
                None => cause.raise(),
            }
        }
    }

    fn waive_rules_without_node(&mut self, rules: &[Rule]) {
        if rules.is_empty() || pg::attempt(|| read::rules(self.request, self.data())).is_ok() {
            return;
        }
        for rule in rules {
            if let Err(cause) = pg::attempt(|| read::rule_row(self.request, self.data(), rule)) {
                self.waive(rule, cause);
            }
        }
    }

    /// A rule in force on the node that an error is about. One of the option that the error names is preferred.
    fn rule_to_blame<'r>(&self, rules: &'r [Rule], error: &Error) -> Option<&'r Rule> {
        let (blamed_option, subtree) = match *error {
            Error::KeptTooHeavy { subtree, .. } => ("keep_together", subtree),
            Error::PinnedTooHeavy { subtree, .. } | Error::NoSuchBin { subtree, .. } => ("pin", subtree),
            _ => return None,
        };
        let data = self.data();
        let names_subtree = |rule: &&Rule| {
            !data.waived.contains(rule)
                && read::rule_row(self.request, data, rule) == data.tree.row_of(subtree)
        };
        rules.iter().filter(names_subtree).max_by_key(|(option, _)| *option == blamed_option)
    }

    /// The error for the first subtree that is to be kept together and fits in no bin, if there is one.
    fn kept_too_heavy(&self) -> Option<Error> {
        let problem = self.problem();
        let tree = &self.data().tree;
        let capacity = problem.bins.largest().capacity;
        let subtree =
            problem.rules.keep_together.into_iter().find(|&kept| tree.weight_of(kept) > capacity)?;
        Some(Error::KeptTooHeavy { subtree, capacity })
    }

    /// Has the packing ignore a rule, and notes why.
    fn waive(&mut self, rule: &Rule, cause: Failure) {
        let (option, node) = rule;
        let node = phrases::clipped(node);
        let message = format!("the rule \"{option}\" on node {node} is ignored: {}", cause.summary());
        self.held.push(cause.reworded(message));
        match &mut self.leaves {
            Leaves::Rows(data) => data.waived.push(rule.clone()),
            Leaves::Summed(sums) => sums.data.waived.push(rule.clone()),
        }
    }

    fn try_decide(&mut self) -> Result<Plan, Error> {
        if matches!(self.leaves, Leaves::Rows(_)) {
            return self.rebalance_leaves();
        }
        if self.is_settled() {
            return Ok(Plan::default());
        }

        let rows: u64 = self.data().tree.leaf_ids().map(|leaf| self.sum(leaf).rows).sum();
        if rows > FEW_ROWS {
            if self.is_first_packing() {
                return pack_afresh(self.sums_mut());
            }
            if let Ok(plan) = self.rebalance_by_slices()
                && (plan.left == Unmended::default() || self.request.options.max_moved.is_some())
            {
                return Ok(plan);
            }
        }

        // What cannot be done with slices or chunks may yet be done with rows.
        self.sums_mut().plant_finest();
        self.rebalance_leaves()
    }

    fn sums_mut(&mut self) -> &mut Sums<'a> {
        let Leaves::Summed(sums) = &mut self.leaves else { unreachable!("rows are not cut") };
        sums
    }

    /// The placement that the leaves have, and the numbers of its bins.
    fn current_placement(&self) -> NumberedPlacement {
        solve::numbered(|| {
            self.data().tree.leaf_ids().map(|leaf| self.bin(leaf).and_then(|bin| bin.try_into().ok()))
        })
    }

    /// Whether no leaf has a bin yet, and no bin is to be avoided.
    fn is_first_packing(&self) -> bool {
        self.current_placement().numbers.is_empty() && self.request.options.drain().is_empty()
    }

    /// Whether the whole groups show that nothing is wrong.
    fn is_settled(&self) -> bool {
        let tree = &self.data().tree;
        let problem = self.problem();
        let NumberedPlacement { placement: current, numbers } = self.current_placement();
        let wishes = solve::wishes(self.request, self.data());
        let capacity = problem.bins.largest().capacity;

        wishes.tidy == 0
            && !current.bins.contains(&BinId::NONE)
            && wishes.drain.iter().all(|closed| numbers.binary_search(closed).is_err())
            && tree.leaf_ids().map(|leaf| self.sum(leaf)).all(|sum| sum.rows == 1 || sum.weight <= capacity)
            && sbp_core::verify(tree, &problem, &current, &numbers).is_ok()
    }

    /// Rebalances the leaves that the tree has at present, be they rows, slices or chunks.
    fn rebalance_leaves(&self) -> Result<Plan, Error> {
        let mut phase = Phase::start();
        let data = self.data();
        let current = self.current_placement();
        let plan = solve::try_moves(self.request, data, &self.problem(), current)?;
        phase.done("rebalance", data.tree.leaf_count());
        Ok(plan)
    }

    /// Rebalances slices of the groups, and then chunks of real rows unless only whole groups move.
    fn rebalance_by_slices(&mut self) -> Result<Plan, Error> {
        let bins = self.problem().bins;
        let slicer = Slicer::new(&bins, self.data().tree.total_weight());
        self.sums_mut().plant_slices(&slicer);
        let plan = self.rebalance_leaves()?;

        let sums = self.sums_mut();
        let cutters = cutters(sums, &plan.moves, bins.largest().capacity, bins.largest().limit);
        if cutters.is_empty() && plan.moves.iter().polled().all(|&(leaf, _)| is_whole_group(sums, leaf)) {
            return Ok(plan);
        }
        sums.plant_chunks(cutters);
        self.rebalance_leaves()
    }
}

/// Packs sums that have no bins yet, as a map does.
fn pack_afresh(sums: &mut Sums) -> Result<Plan, Error> {
    let numbers = map::try_pack(sums)?;
    let moves = sums.data.tree.leaf_ids().map(|leaf| (leaf, numbers[sums.item_of(leaf)])).collect();
    Ok(Plan { moves, left: Unmended::default() })
}

fn is_whole_group(sums: &Sums, leaf: LeafId) -> bool {
    let item = sums.items[sums.item_of(leaf)];
    item.sum == sums.groups[item.group as usize].sum
}

/// A cutter for each group whose slices these moves part, and for each that would be too heavy to handle whole.
fn cutters(sums: &Sums, moves: &[(LeafId, u32)], capacity: Weight, limit: Weight) -> BTreeMap<u32, Cutter> {
    let mut destinations = filled(None, sums.items.len());
    for &(leaf, to) in moves.iter().polled() {
        destinations[sums.item_of(leaf)] = Some(to);
    }

    let mut groups_to_cut = Vec::new();
    let mut total = Sum::default();
    let mut start = 0;
    for slices in sums.items.chunk_by(|a, b| a.group == b.group).polled() {
        let group = slices[0].group;
        let sum = sums.groups[group as usize].sum;
        let destinations = &destinations[start..start + slices.len()];
        start += slices.len();

        let max_weight = if destinations[0].is_some() { limit } else { capacity };
        let is_parted = destinations.iter().any(|to| *to != destinations[0]);
        if sum.rows > 1 && (sum.weight > max_weight || is_parted) {
            groups_to_cut.push(group);
            total.add(sum);
        }
    }

    let cutter = || Cutter::even(limit / 4, total.rows.div_ceil(FEW_ROWS));
    groups_to_cut.into_iter().map(|group| (group, cutter())).collect()
}
