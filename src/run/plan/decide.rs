//! Chooses the moves.
//!
//! From sums, the slices are rebalanced first. That tells which groups must be cut. Only the rows of those are
//! read, into chunks, and the chunks are rebalanced, since real rows do not divide as slices do.

use std::collections::BTreeMap;

use sbp_core::groups::{Cutter, Slicer, Sum};
use sbp_core::interrupt::{Polled, filled};
use sbp_core::rebalance::{Left, Plan, rebalance};
use sbp_core::{BinId, Error, LeafId, Placement, Weight};

use super::survey::{Leaves, Survey};
use crate::packing::read::sums::Sums;
use crate::packing::resolve::Algo;
use crate::packing::{map, read, solve, wording};
use crate::pg::{self, Failure, Phase};

/// So many rows are as quickly read as reasoned about. It is also about the most chunks that groups are cut into.
const FEW_ROWS: u64 = 20_000;

impl<'a> Survey<'a> {
    /// The moves, and what they leave for a later run. If there are none, no run will do that, so it is held.
    pub fn decide(&mut self) -> (Vec<(LeafId, u32)>, Option<Failure>) {
        let Plan { moves, left } = self.decide_within_rules();
        let mut left = wording::of_left(left, self.data().unit, self.request.options.max_moved.is_some());
        self.held.extend(left.take_if(|_| moves.is_empty()));
        (moves, left)
    }

    /// A rule that names no node, or that no packing can keep, is waived.
    fn decide_within_rules(&mut self) -> Plan {
        self.refuse_uneven();
        let rules = self.request.options.rules();
        if !rules.is_empty() && pg::attempt(|| read::rules(self.request, self.data())).is_err() {
            for rule in &rules {
                if let Err(cause) = pg::attempt(|| read::rule_row(self.request, self.data(), rule)) {
                    self.waive(rule, cause);
                }
            }
        }
        loop {
            let error = match self.try_decide() {
                Ok(plan) => return plan,
                Err(error @ Error::PinnedTooHeavy { .. }) => self.kept_too_heavy().unwrap_or(error),
                Err(error) => error,
            };
            let (data, cause) = (self.data(), wording::of_packing(&error, self.data()));
            let (option, subtree) = match error {
                Error::KeptTooHeavy { subtree, .. } => ("keep_together", subtree),
                Error::PinnedTooHeavy { subtree, .. } | Error::NoSuchBin { subtree, .. } => ("pin", subtree),
                _ => cause.raise(),
            };
            let names_it = |rule: &&read::Rule| {
                !data.waived.contains(rule)
                    && read::rule_row(self.request, data, rule) == data.tree.row_of(subtree)
            };
            match rules.iter().filter(names_it).max_by_key(|rule| rule.0 == option) {
                Some(rule) => self.waive(rule, cause),
                None => cause.raise(),
            }
        }
    }

    /// A pin inside such a subtree is not to blame for it.
    fn kept_too_heavy(&self) -> Option<Error> {
        let (problem, tree) = (self.problem(), &self.data().tree);
        let capacity = problem.bins.largest().capacity;
        let subtree =
            problem.rules.keep_together.into_iter().find(|&kept| tree.weight_of(kept) > capacity)?;
        Some(Error::KeptTooHeavy { subtree, capacity })
    }

    fn waive(&mut self, rule: &read::Rule, cause: Failure) {
        let message = format!(
            "the rule \"{}\" on node {} is ignored: {}",
            rule.0,
            wording::clipped(&rule.1),
            cause.summary()
        );
        self.held.push(cause.reworded(message));
        match &mut self.leaves {
            Leaves::Each(data) => data.waived.push(rule.clone()),
            Leaves::Summed(sums) => sums.data.waived.push(rule.clone()),
        }
    }

    fn try_decide(&mut self) -> Result<Plan, Error> {
        if matches!(self.leaves, Leaves::Each(_)) {
            return self.rebalanced();
        } else if self.is_settled() {
            return Ok(Plan::default());
        }
        let rows: u64 = self.data().tree.leaf_ids().map(|leaf| self.sum(leaf).rows).sum();
        let is_fresh = self.current().1.is_empty() && self.request.options.drain().is_empty();
        if rows > FEW_ROWS && is_fresh {
            return self.with_sums(|sums| {
                let numbers = map::try_pack(sums)?;
                let moves =
                    sums.data.tree.leaf_ids().map(|leaf| (leaf, numbers[sums.item_of(leaf)])).collect();
                Ok(Plan { moves, left: Left::default() })
            });
        }
        // What cannot be done with slices or chunks may yet be done with rows.
        match (rows > FEW_ROWS).then(|| self.by_slices()) {
            Some(Ok(plan)) if plan.left == Left::default() || self.request.options.max_moved.is_some() => {
                Ok(plan)
            }
            _ => {
                self.with_sums(Sums::plant_finest);
                self.rebalanced()
            }
        }
    }

    fn with_sums<T>(&mut self, work: impl FnOnce(&mut Sums<'a>) -> T) -> T {
        let Leaves::Summed(sums) = &mut self.leaves else { unreachable!("rows are not cut") };
        work(sums)
    }

    fn current(&self) -> (Placement, Vec<u32>) {
        solve::numbered(|| {
            self.data().tree.leaf_ids().map(|leaf| self.bin(leaf).and_then(|bin| bin.try_into().ok()))
        })
    }

    /// Whether the whole groups show that nothing is wrong.
    fn is_settled(&self) -> bool {
        let (tree, problem, (current, numbers)) = (&self.data().tree, self.problem(), self.current());
        let (wishes, capacity) = (solve::wishes(self.request, self.data()), problem.bins.largest().capacity);
        wishes.tidy == 0
            && !current.bins.contains(&BinId::NONE)
            && wishes.drain.iter().all(|closed| numbers.binary_search(closed).is_err())
            && tree.leaf_ids().map(|leaf| self.sum(leaf)).all(|sum| sum.rows == 1 || sum.weight <= capacity)
            && sbp_core::verify(tree, &problem, &current, &numbers).is_ok()
    }

    /// Whatever is planted, as it is.
    fn rebalanced(&self) -> Result<Plan, Error> {
        let (mut phase, data, (current, numbers)) = (Phase::start(), self.data(), self.current());
        let plan = if numbers.is_empty() && self.request.algo != Algo::Auto {
            let (placement, numbers, _) = solve::pack(self.request.algo, &data.tree, &self.problem())?;
            Plan {
                moves: data.tree.leaf_ids().map(|leaf| (leaf, numbers[placement.bins[leaf]])).collect(),
                left: Left::default(),
            }
        } else {
            rebalance(&data.tree, &self.problem(), &solve::wishes(self.request, data), current, &numbers)?
        };
        phase.done("rebalance", data.tree.leaf_count());
        Ok(plan)
    }

    fn by_slices(&mut self) -> Result<Plan, Error> {
        let bins = self.problem().bins;
        self.with_sums(|sums| sums.plant_slices(&Slicer::new(&bins, sums.data.tree.total_weight())));
        let plan = self.rebalanced()?;
        let is_final = self.with_sums(|sums| {
            let cutters = cutters(sums, &plan.moves, bins.largest().capacity, bins.largest().limit);
            let is_whole = |&(leaf, _): &(LeafId, u32)| {
                let item = sums.items[sums.item_of(leaf)];
                item.sum == sums.groups[item.group as usize].sum
            };
            let is_final = cutters.is_empty() && plan.moves.iter().polled().all(is_whole);
            if !is_final {
                sums.plant_chunks(cutters);
            }
            is_final
        });
        if is_final { Ok(plan) } else { self.rebalanced() }
    }
}

/// For the groups whose slices these moves part, and those that would be too heavy to handle whole.
fn cutters(sums: &Sums, moves: &[(LeafId, u32)], capacity: Weight, limit: Weight) -> BTreeMap<u32, Cutter> {
    let mut destinations = filled(None, sums.items.len());
    moves.iter().polled().for_each(|&(leaf, to)| destinations[sums.item_of(leaf)] = Some(to));
    let (mut cut, mut total, mut done) = (Vec::new(), Sum::default(), 0);
    for items in sums.items.chunk_by(|a, b| a.group == b.group).polled() {
        let (sum, destinations) =
            (sums.groups[items[0].group as usize].sum, &destinations[done..done + items.len()]);
        let most = if destinations[0].is_some() { limit } else { capacity };
        if sum.rows > 1 && (sum.weight > most || destinations.iter().any(|to| *to != destinations[0])) {
            cut.push(items[0].group);
            total.add(sum);
        }
        done += items.len();
    }
    let cutter = || Cutter::even(limit / 4, total.rows.div_ceil(FEW_ROWS));
    cut.into_iter().map(|group| (group, cutter())).collect()
}
