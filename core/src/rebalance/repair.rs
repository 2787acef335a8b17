//! A search for a complete and safe plan, for bins that are too tight for shedding.
//!
//! Shedding only moves leaves into room that is there. This *walk* also moves a unit into a bin that it
//! overfills, or that belongs to another zone, and then mends that bin in turn. It only chooses where each
//! unit ends, so a leaf still moves once. When no bin is at fault and the moves have no safe order, it
//! goes on from a bin that a move waits for. A step compares a bounded number of choices.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use fastrand::Rng;

use super::order;
use super::rules::{BoundUnit, bound_units};
use super::state::State;
use super::zones::{assign_zones, intruders};
use crate::interrupt::{Polled, poll};
use crate::{BinId, Cost, LeafId, Weight};

/// How many leaves, and how many bins, a step draws where there are more.
const DRAWN: usize = 12;
/// One step in this many is taken at random, which gets the walk out of dead ends.
const NOISE: u32 = 8;
/// How many of the units that moved last are left where they are, so that the walk does not go in circles.
const RESTING: usize = 2;

/// Takes up to this many steps, or until `state.work` passes `until`. Returns whether the plan is then
/// complete, safe and within the budget.
pub fn walk(state: &mut State, rng: &mut Rng, steps: usize, until: u64) -> bool {
    unite_units(state);
    assign_zones(state);
    state.work += (state.tree.leaf_count() + state.roster.all.len()) as u64;

    let mut walk = Walk::new(state, rng);
    for _ in 0..steps {
        poll();
        if walk.state.work > until {
            break;
        }
        let Some(bin) = walk.troubled_bin() else { return true };
        walk.step(bin);
    }
    false
}

/// Moves each unit, room or not, to its pin or else to the bin that has most of it.
fn unite_units(state: &mut State) {
    for BoundUnit { unit, shares } in bound_units(state).collect::<Vec<_>>() {
        let (holder, _) = shares.into_iter().max_by_key(|&(_, share)| share).expect("a unit has a leaf");
        let to = state.pinned_bin(unit).unwrap_or(holder);
        state.move_all(state.leaves_of(unit), to);
    }
}

/// How moves compare, field by field. The lowest is the best.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    /// What the move adds to the faults, of which overspending the budget is one.
    fault_change: i128,
    /// Whether the move takes its receiver past its limit.
    passes_limit: bool,
    /// What the move adds to the weight moved.
    price: i128,
    /// The receiver's presence among the unit's ancestors, which is higher near relatives.
    nearness: Reverse<Cost>,
}

/// A move that a step could make.
struct Choice {
    unit: LeafId,
    to: BinId,
    rank: Rank,
}

struct Walk<'s, 'a> {
    state: &'s mut State<'a>,
    rng: &'s mut Rng,
    /// What a fault counts for besides its weight, so that one that weighs nothing counts too.
    grain: i128,
    /// The placed leaves that may be away from their first bins.
    moved: BTreeSet<LeafId>,
    /// The bins that are overfull, have intruders, or are empty and should not be.
    faulty: BTreeSet<BinId>,
    /// The [`intruders`] of every bin.
    intruding: BTreeSet<(BinId, LeafId)>,
    /// The units that moved last, the latest first.
    resting: [LeafId; RESTING],
}

impl<'s, 'a> Walk<'s, 'a> {
    fn new(state: &'s mut State<'a>, rng: &'s mut Rng) -> Self {
        let moved = state.journaled_leaves().filter(|&leaf| !state.is_new(leaf)).collect();
        let mut walk = Self {
            grain: 1 + i128::from(state.roster.largest.capacity / 16),
            moved,
            faulty: BTreeSet::new(),
            intruding: BTreeSet::new(),
            resting: [LeafId::NONE; RESTING],
            state,
            rng,
        };
        for bin in walk.state.roster.ids() {
            walk.survey(bin);
        }
        walk
    }

    fn intruders(&self, bin: BinId) -> impl Iterator<Item = LeafId> {
        self.intruding.range((bin, LeafId(0))..(bin, LeafId::NONE)).map(|&(_, leaf)| leaf)
    }

    /// Finds a bin's faults anew, as is needed when its zone changes.
    fn survey(&mut self, bin: BinId) {
        self.state.work += self.state.roster[bin].members.len() as u64;
        for leaf in self.intruders(bin).polled().collect::<Vec<_>>() {
            self.intruding.remove(&(bin, leaf));
        }
        self.intruding.extend(intruders(self.state, bin).map(|leaf| (bin, leaf)));
        self.update_faulty(bin);
    }

    fn update_faulty(&mut self, bin: BinId) {
        let roster = &self.state.roster;
        if roster.is_overfull(bin) || roster.wants_leaves(bin) || self.intruders(bin).next().is_some() {
            self.faulty.insert(bin);
        } else {
            self.faulty.remove(&bin);
        }
    }

    /// Draws a bin to mend: one that is at fault; else, over the budget, one that has received; else one that
    /// a move waits for in vain. `None` means that the plan is complete.
    fn troubled_bin(&mut self) -> Option<BinId> {
        if let Some(&BinId(last)) = self.faulty.last() {
            let drawn = BinId(self.rng.u32(..=last));
            return self.faulty.range(drawn..).next().copied();
        }
        if self.state.moved > self.state.budget {
            let drawn = LeafId::new(self.rng.usize(..self.state.tree.leaf_count()));
            let &leaf = self.moved.range(drawn..).next().or(self.moved.first())?;
            return Some(self.state.bins[leaf]);
        }
        self.state.work += 16 * self.moved.len() as u64;
        let stuck = order::order_among(self.state, self.moved.iter().copied().polled()).stuck;
        let leaf = self.rng.choice(stuck)?;
        Some(self.state.bins[leaf])
    }

    /// Moves one unit out of a bin, or into it if it is empty. Now and then it gives the bin to the zone of
    /// an intruder instead.
    fn step(&mut self, bin: BinId) {
        self.state.work += DRAWN as u64;
        let intruder = self.intruders(bin).next();
        let may_change_zone = !self.state.roster[bin].closed && !self.state.roster[bin].reserved;
        if let Some(leaf) = intruder
            && may_change_zone
            && self.rng.u32(..2 * NOISE) == 0
        {
            self.hand_over(bin, self.state.zone(leaf));
            return;
        }

        let mut choices = self.choices(bin);
        self.rng.shuffle(&mut choices);
        let chosen = if self.rng.u32(..NOISE) == 0 {
            choices.first()
        } else {
            choices.iter().min_by_key(|choice| (self.resting.contains(&choice.unit), choice.rank))
        };
        if let Some(choice) = chosen {
            self.move_unit(choice.unit, choice.to);
        }
    }

    /// Some moves that might mend a bin.
    fn choices(&mut self, bin: BinId) -> Vec<Choice> {
        let mut choices = Vec::new();
        for unit in self.units_to_move(bin) {
            let bins = if self.state.roster.wants_leaves(bin) { vec![bin] } else { self.bins_to_try(unit) };
            self.state.work += (bins.len() * self.state.units.leaves_of(unit).len()) as u64;
            for to in bins {
                if let Some(rank) = self.rank(unit, to) {
                    choices.push(Choice { unit, to, rank });
                }
            }
        }
        choices
    }

    /// The units, but for pinned ones, of a bin's intruders or else of some of its leaves. For an empty bin
    /// they are drawn from the whole tree.
    fn units_to_move(&mut self, bin: BinId) -> BTreeSet<LeafId> {
        let state = &*self.state;
        let members = &state.roster[bin].members;
        let mut leaves: Vec<_> = self.intruders(bin).take(DRAWN).collect();
        match members.first().zip(members.last()) {
            None => {
                for _ in 0..DRAWN {
                    leaves.push(LeafId::new(self.rng.usize(..state.tree.leaf_count())));
                }
            }
            Some(_) if !leaves.is_empty() => {}
            Some(_) if members.len() <= DRAWN => leaves.extend(members),
            Some((&LeafId(first), &LeafId(last))) => {
                for _ in 0..DRAWN / 2 {
                    let drawn = LeafId(self.rng.u32(first..=last));
                    leaves.extend(members.range(drawn..).take(2));
                }
            }
        }
        let units = leaves.into_iter().map(|leaf| state.units.unit_of(leaf));
        units.filter(|&unit| state.units.pin(unit).is_none()).collect()
    }

    /// The bins to try for a unit: all if they are few; else its first bin, an empty one, the roomiest and
    /// some at random.
    fn bins_to_try(&mut self, unit: LeafId) -> Vec<BinId> {
        let empty = self.state.roster.find_or_open_empty();
        let state = &*self.state;
        let count = state.roster.all.len();
        if count <= DRAWN {
            return state.roster.ids().collect();
        }

        let mut bins = Vec::with_capacity(DRAWN);
        let origin = state.origins[state.units.leaves_of(unit).start];
        if origin.is_some() {
            bins.push(origin);
        }
        if let Some(empty) = empty {
            bins.push(empty);
        }
        bins.extend(state.roster.roomiest(Some(state.units.zone(unit))).take(DRAWN / 3));
        for _ in 0..DRAWN / 2 {
            bins.push(BinId::new(self.rng.usize(..count)));
        }
        bins
    }

    /// How much it counts against a bin to hold this load in this many leaves.
    fn strain(&self, bin: BinId, load: Weight, leaves: usize) -> i128 {
        let roster = &self.state.roster;
        if roster[bin].closed {
            0
        } else if roster.would_overfill(bin, load, leaves) {
            i128::from(load - roster[bin].size.capacity) + self.grain
        } else if leaves == 0 && roster.forbids_empty {
            self.grain
        } else {
            0
        }
    }

    /// The rank of a unit's move to a bin, or `None` if it may not be made.
    fn rank(&self, unit: LeafId, to: BinId) -> Option<Rank> {
        let state = &*self.state;
        let run = state.units.leaves_of(unit);
        let first = LeafId::new(run.start);
        let weight = state.units.tree.weights()[unit];
        let from = state.bins[first];
        let source = &state.roster[from];
        let target = &state.roster[to];

        let invades = target.zone.is_some_and(|zone| zone != state.units.zone(unit));
        let is_too_small = state.roster.would_overfill(to, weight, run.len());
        if to == from || target.closed || is_too_small || (invades && target.reserved) {
            return None;
        }

        let mut source_change = self.strain(from, source.load - weight, source.members.len() - run.len())
            - self.strain(from, source.load, source.members.len());
        if self.intruding.contains(&(from, first)) {
            source_change -= i128::from(weight) + self.grain;
        }

        let target_after = if invades {
            // All that the bin holds becomes intruders.
            i128::from(target.load) + self.grain * target.members.len() as i128
        } else {
            self.strain(to, target.load + weight, target.members.len() + run.len())
        };
        let target_change = target_after - self.strain(to, target.load, target.members.len());

        let weight_begun_in = |bin| {
            let leaves = state.leaves_of(unit).filter(|&leaf| state.origins[leaf] == bin);
            i128::from(leaves.map(|leaf| state.tree.weights()[leaf]).sum::<Weight>())
        };
        let price = weight_begun_in(from) - weight_begun_in(to);
        let overspent = i128::from(state.moved) - i128::from(state.budget);
        let budget_change = (overspent + price).max(0) - overspent.max(0);

        Some(Rank {
            fault_change: source_change + target_change + budget_change,
            passes_limit: target.load + weight > target.size.limit,
            price,
            nearness: Reverse(state.presence(to, state.tree.leaf_parents()[first])),
        })
    }

    fn move_unit(&mut self, unit: LeafId, to: BinId) {
        let from = self.state.bins[self.state.units.leaves_of(unit).start];
        for leaf in self.state.leaves_of(unit) {
            self.intruding.remove(&(from, leaf));
            self.moved.insert(leaf);
            self.state.move_leaf(leaf, to);
        }
        self.resting.rotate_right(1);
        self.resting[0] = unit;

        let zone = self.state.units.zone(unit);
        if self.state.roster[to].zone != Some(zone) {
            self.hand_over(to, zone);
        }
        self.update_faulty(from);
        self.update_faulty(to);
    }

    /// Gives a bin to another zone, which makes intruders of the leaves of the last one.
    fn hand_over(&mut self, bin: BinId, zone: u32) {
        self.state.roster.update(bin, |entry| entry.zone = Some(zone));
        self.survey(bin);
    }
}
