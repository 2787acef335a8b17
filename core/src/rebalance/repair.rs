//! A search for a complete and safe plan, for bins that are too tight for shedding.
//!
//! Shedding only moves leaves into room that is there. This *walk* also moves a unit into a bin that it
//! overfills, or that belongs to another zone, and then mends that bin in turn. It only chooses where each
//! unit ends, so a leaf still moves once. When no bin is at fault and the moves have no safe order, it
//! goes on from a bin that a move waits for. A step compares a bounded number of choices.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use fastrand::Rng;

use super::state::State;
use super::zones::{assign_zones, intruders};
use super::{order, rules};
use crate::interrupt::{Polled, poll};
use crate::{BinId, LeafId, Weight};

/// How many leaves, and how many bins, a step draws where there are more.
const DRAWN: usize = 12;
/// One step in this many is taken at random, which gets the walk out of dead ends.
const NOISE: u32 = 8;
/// How many of the units that moved last are left where they are, so that it does not go in circles.
const RESTING: usize = 2;

/// Takes up to this many steps, or until `state.work` passes `until`. Returns whether the plan is then
/// complete, safe and within the budget.
pub fn walk(state: &mut State, rng: &mut Rng, steps: usize, until: u64) -> bool {
    for (unit, shares) in rules::bound_units(state).collect::<Vec<_>>() {
        let pinned = state.units.pin(unit).and_then(|number| state.roster.find(number));
        let most = shares.into_iter().max_by_key(|&(_, share)| share).map(|(bin, _)| bin);
        state.move_all(state.leaves_of(unit), pinned.or(most).expect("a unit has a leaf"));
    }
    assign_zones(state);
    state.work += (state.tree.leaf_count() + state.roster.all.len()) as u64;
    let mut walk = Walk {
        grain: 1 + i128::from(state.roster.largest.capacity / 16),
        moved: state
            .journal
            .iter()
            .polled()
            .map(|entry| entry.0)
            .filter(|&leaf| !state.is_new(leaf))
            .collect(),
        faulty: BTreeSet::new(),
        intruding: BTreeSet::new(),
        resting: [LeafId::NONE; RESTING],
        state,
        rng,
    };
    walk.state.roster.ids().for_each(|bin| walk.survey(bin));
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

struct Walk<'s, 'a> {
    state: &'s mut State<'a>,
    rng: &'s mut Rng,
    /// What a fault counts for besides its weight, so that one that weighs nothing counts too.
    grain: i128,
    /// The placed leaves that may be away from their first bins.
    moved: BTreeSet<LeafId>,
    faulty: BTreeSet<BinId>,
    /// The [`intruders`] of every bin.
    intruding: BTreeSet<(BinId, LeafId)>,
    resting: [LeafId; RESTING],
}

impl Walk<'_, '_> {
    fn intruders(&self, bin: BinId) -> impl Iterator<Item = LeafId> {
        self.intruding.range((bin, LeafId(0))..(bin, LeafId::NONE)).map(|entry| entry.1)
    }

    /// Finds a bin's faults anew, as is needed when its zone changes.
    fn survey(&mut self, bin: BinId) {
        self.state.work += self.state.roster[bin].members.len() as u64;
        for leaf in self.intruders(bin).polled().collect::<Vec<_>>() {
            self.intruding.remove(&(bin, leaf));
        }
        self.intruding.extend(intruders(self.state, bin).map(|leaf| (bin, leaf)));
        self.judge(bin);
    }

    fn judge(&mut self, bin: BinId) {
        let roster = &self.state.roster;
        if roster.is_overfull(bin) || roster.wants_leaves(bin) || self.intruders(bin).next().is_some() {
            self.faulty.insert(bin);
        } else {
            self.faulty.remove(&bin);
        }
    }

    /// A bin at fault; else, over the budget, one that has received; else one that a move waits for in vain.
    fn troubled_bin(&mut self) -> Option<BinId> {
        if let Some(last) = self.faulty.last() {
            return self.faulty.range(BinId(self.rng.u32(..=last.0))..).next().copied();
        }
        if self.state.moved > self.state.budget {
            let drawn = LeafId::new(self.rng.usize(..self.state.tree.leaf_count()));
            return self.moved.range(drawn..).chain(&self.moved).next().map(|&leaf| self.state.bins[leaf]);
        }
        self.state.work += 16 * self.moved.len() as u64;
        let stuck = order::order_among(self.state, self.moved.iter().copied().polled()).stuck;
        self.rng.choice(stuck).map(|leaf| self.state.bins[leaf])
    }

    /// Moves one unit out of a bin, or into it if it is empty.
    fn step(&mut self, bin: BinId) {
        self.state.work += DRAWN as u64;
        let intruder = self.intruders(bin).next();
        let entry = &self.state.roster[bin];
        if let Some(leaf) =
            intruder.filter(|_| !entry.closed && !entry.reserved && self.rng.u32(..2 * NOISE) == 0)
        {
            return self.hand_over(bin, self.state.zone(leaf));
        }
        let mut choices = Vec::new();
        for unit in self.units_to_move(bin) {
            let bins = if self.state.roster.wants_leaves(bin) { vec![bin] } else { self.bins_to_try(unit) };
            self.state.work += (bins.len() * self.state.units.leaves_of(unit).len()) as u64;
            choices.extend(bins.into_iter().filter_map(|to| Some((self.rank(unit, to)?, unit, to))));
        }
        self.rng.shuffle(&mut choices);
        let choice = if self.rng.u32(..NOISE) == 0 {
            choices.first()
        } else {
            choices.iter().min_by_key(|(rank, unit, _)| (self.resting.contains(unit), rank))
        };
        if let Some(&(_, unit, to)) = choice {
            self.shift(unit, to);
        }
    }

    fn units_to_move(&mut self, bin: BinId) -> Vec<LeafId> {
        let (state, members) = (&*self.state, &self.state.roster[bin].members);
        let mut leaves: Vec<_> = self.intruders(bin).take(DRAWN).collect();
        match members.first().zip(members.last()) {
            None => leaves.extend((0..DRAWN).map(|_| LeafId::new(self.rng.usize(..state.tree.leaf_count())))),
            Some(_) if !leaves.is_empty() => {}
            Some(_) if members.len() <= DRAWN => leaves.extend(members),
            Some((first, last)) => {
                let draw = |_| members.range(LeafId(self.rng.u32(first.0..=last.0))..).take(2);
                leaves.extend((0..DRAWN / 2).flat_map(draw));
            }
        }
        let units = leaves.into_iter().map(|leaf| state.units.unit_of(leaf));
        units.filter(|&unit| state.units.pin(unit).is_none()).collect::<BTreeSet<_>>().into_iter().collect()
    }

    /// All the bins if they are few; else its first one, an empty one, the roomiest and some at random.
    fn bins_to_try(&mut self, unit: LeafId) -> Vec<BinId> {
        let empty = self.state.roster.an_empty_bin();
        let (state, count) = (&*self.state, self.state.roster.all.len());
        if count <= DRAWN {
            return state.roster.ids().collect();
        }
        let origin = Some(state.origins[state.units.leaves_of(unit).start]).filter(|origin| origin.is_some());
        let roomiest = state.roster.roomiest(Some(state.units.zone(unit))).take(DRAWN / 3);
        let drawn = (0..DRAWN / 2).map(|_| BinId::new(self.rng.usize(..count)));
        origin.into_iter().chain(empty).chain(roomiest).chain(drawn).collect()
    }

    /// How much it counts against a bin to hold this load in this many leaves.
    fn strain(&self, bin: BinId, load: Weight, leaves: usize) -> i128 {
        let (roster, entry) = (&self.state.roster, &self.state.roster[bin]);
        if entry.closed {
            0
        } else if roster.would_overfill(bin, load, leaves) {
            i128::from(load - entry.size.capacity) + self.grain
        } else if leaves == 0 && roster.none_empty {
            self.grain
        } else {
            0
        }
    }

    /// A move is better the more it lowers the faults; then if it keeps within the limit, moves less, and
    /// goes nearer to relatives. `None` if it may not be made.
    fn rank(&self, unit: LeafId, to: BinId) -> Option<(i128, bool, i128, Reverse<u64>)> {
        let (state, run) = (&*self.state, self.state.units.leaves_of(unit));
        let (first, weight) = (LeafId::new(run.start), state.units.tree.weights()[unit]);
        let from = state.bins[first];
        let (source, target) = (&state.roster[from], &state.roster[to]);
        let invades = target.zone.is_some_and(|zone| zone != state.units.zone(unit));
        let began_in = |bin| {
            let leaves = state.leaves_of(unit).filter(|&leaf| state.origins[leaf] == bin);
            i128::from(leaves.map(|leaf| state.tree.weights()[leaf]).sum::<Weight>())
        };
        let price = began_in(from) - began_in(to);
        let too_small = state.roster.would_overfill(to, weight, run.len());
        if to == from || target.closed || too_small || (invades && target.reserved) {
            return None;
        }
        let (here, there) = (source.members.len(), target.members.len());
        let mut change =
            self.strain(from, source.load - weight, here - run.len()) - self.strain(from, source.load, here);
        if self.intruding.contains(&(from, first)) {
            change -= i128::from(weight) + self.grain;
        }
        change -= self.strain(to, target.load, there);
        change += match invades {
            true => i128::from(target.load) + self.grain * there as i128,
            false => self.strain(to, target.load + weight, there + run.len()),
        };
        let overspent = i128::from(state.moved) - i128::from(state.budget);
        change += (overspent + price).max(0) - overspent.max(0);
        let nearness = state.presence(to, state.tree.leaf_parents()[first]);
        Some((change, target.load + weight > target.size.limit, price, Reverse(nearness)))
    }

    fn shift(&mut self, unit: LeafId, to: BinId) {
        let (from, zone) =
            (self.state.bins[self.state.units.leaves_of(unit).start], self.state.units.zone(unit));
        for leaf in self.state.leaves_of(unit) {
            self.intruding.remove(&(from, leaf));
            self.moved.insert(leaf);
            self.state.move_all([leaf], to);
        }
        self.resting.rotate_right(1);
        self.resting[0] = unit;
        if self.state.roster[to].zone != Some(zone) {
            self.hand_over(to, zone);
        }
        self.judge(from);
        self.judge(to);
    }

    /// Gives a bin to another zone, which makes intruders of the leaves of the last one.
    fn hand_over(&mut self, bin: BinId, zone: u32) {
        self.state.roster.update(bin, |entry| entry.zone = Some(zone));
        self.survey(bin);
    }
}
