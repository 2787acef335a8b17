//! Which zone each bin belongs to, for the sake of `isolate`.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::state::State;
use crate::interrupt::{Polled, filled, poll};
use crate::units::COMMON;
use crate::{BinId, LeafId, Size, Weight};

/// How many of the lightest bins are compared with those that hold some of a zone that needs a bin.
const MOST_COMPARED: usize = 64;
/// How many bins of either kind are looked at to find those that are available.
const MOST_LOOKED_AT: usize = 16 * MOST_COMPARED;

fn zone_count(state: &State) -> usize {
    state.units.zone_tops.len()
}

/// The leaves that have no business in a bin: all if it is closed, else those of other zones.
pub fn intruders(state: &State, bin: BinId) -> impl Iterator<Item = LeafId> {
    let entry = &state.roster[bin];
    let to_look_at = if entry.closed || zone_count(state) > 1 { entry.members.len() } else { 0 };
    let intrudes = |&leaf: &LeafId| entry.closed || entry.zone != Some(state.zone(leaf));
    entry.members.iter().take(to_look_at).copied().polled().filter(intrudes)
}

/// The weight that each zone has in a bin. Where there is only one zone, it is not weighed.
fn zone_shares(state: &State, bin: BinId) -> BTreeMap<u32, Weight> {
    let members = &state.roster[bin].members;
    let mut shares = BTreeMap::new();
    if zone_count(state) > 1 {
        for &leaf in members.iter().polled() {
            *shares.entry(state.zone(leaf)).or_default() += state.tree.weights()[leaf];
        }
    } else if !members.is_empty() {
        shares.insert(COMMON, 0);
    }
    shares
}

fn reserve(state: &mut State, bin: BinId, zone: u32) {
    state.roster.update(bin, |entry| {
        entry.zone = Some(zone);
        entry.reserved = true;
    });
}

/// Gives each bin to the zone that is pinned to it, or else to the one that has most in it. On a tie the
/// common zone keeps it.
pub fn assign_zones(state: &mut State) {
    for bin in state.roster.ids() {
        let most = zone_shares(state, bin).into_iter().max_by_key(|&(zone, weight)| (weight, Reverse(zone)));
        state.roster.update(bin, |entry| {
            entry.zone = most.map(|(zone, _)| zone);
            entry.reserved = false;
        });
    }
    for (number, pinned) in state.units.pinned_bins() {
        let bin = state.roster.find_or_open(number);
        reserve(state, bin, pinned.zone);
    }
}

/// Among a fixed set of bins, a zone that has too few takes those that are cheapest to clear for it,
/// of the empty ones and those that their zones can spare.
pub fn supply_zones(state: &mut State) {
    let zones = zone_count(state);
    if state.roster.may_open || zones == 1 {
        return;
    }
    let mut supply = Supply::new(state);
    // The common zone comes last, since the others may take from it what it cannot spare.
    for zone in (1..zones).chain([COMMON as usize]) {
        while supply.zones[zone].needs_bin() {
            poll();
            let Some(bin) = supply.cheapest_bin_for(state, zone) else { break };
            supply.transfer(state, bin, zone);
        }
    }
}

/// What one zone needs and has.
#[derive(Clone, Default)]
struct ZoneSupply {
    has_units: bool,
    /// How many bins belong to the zone.
    bins: usize,
    /// The capacity of the zone's bins, less the zone's weight.
    spare: i128,
    /// The zone's weight in each open bin that holds some of it.
    shares: BTreeMap<BinId, Weight>,
}

impl ZoneSupply {
    fn needs_bin(&self) -> bool {
        self.has_units && (self.bins == 0 || self.spare < 0)
    }
}

/// A bin's place among the lightest: by load, and then from the largest to the smallest.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct LoadKey {
    load: Weight,
    size: Reverse<Size>,
    bin: BinId,
}

impl LoadKey {
    fn of(state: &State, bin: BinId) -> Self {
        Self { load: state.roster[bin].load, size: Reverse(state.roster[bin].size), bin }
    }
}

/// How the open bins are divided among the zones.
struct Supply {
    zones: Vec<ZoneSupply>,
    /// The open bins that are not reserved.
    lightest: BTreeSet<LoadKey>,
}

impl Supply {
    fn new(state: &State) -> Self {
        let mut zones = filled(ZoneSupply::default(), zone_count(state));
        for unit in state.units.tree.leaf_ids() {
            let zone = &mut zones[state.units.zone(unit) as usize];
            zone.spare -= i128::from(state.units.tree.weights()[unit].min(state.roster.largest.capacity));
            zone.has_units = true;
        }

        let mut lightest = BTreeSet::new();
        for bin in state.roster.ids().filter(|&bin| !state.roster[bin].closed) {
            for (zone, weight) in zone_shares(state, bin) {
                zones[zone as usize].shares.insert(bin, weight);
            }
            if let Some(owner) = owner(state, bin) {
                zones[owner].spare += worth_to_owner(state, bin);
                zones[owner].bins += 1;
            }
            if !state.roster[bin].reserved {
                lightest.insert(LoadKey::of(state, bin));
            }
        }
        Self { zones, lightest }
    }

    /// Whether a bin belongs to no zone, or to one that has enough without it.
    fn is_spare(&self, state: &State, bin: BinId) -> bool {
        let Some(owner) = owner(state, bin) else { return true };
        self.zones[owner].bins > 1 && self.zones[owner].spare >= worth_to_owner(state, bin)
    }

    /// The bin that a zone can take over with the least weight moved. A spare bin beats any other.
    fn cheapest_bin_for(&self, state: &State, zone: usize) -> Option<BinId> {
        let shares = &self.zones[zone].shares;
        let is_available = |&bin: &BinId| {
            let owner = owner(state, bin);
            !state.roster[bin].reserved
                && owner != Some(zone)
                && (self.is_spare(state, bin) || owner == Some(COMMON as usize))
        };
        let lightest = self.lightest.iter().map(|key| key.bin).take(MOST_LOOKED_AT);
        let light = lightest.filter(is_available).take(MOST_COMPARED);
        let holders = shares.keys().copied().take(MOST_LOOKED_AT).filter(is_available);

        light.chain(holders).min_by_key(|&bin| {
            // The leaves of other zones must go, and the zone's own need not.
            let own = i128::from(shares.get(&bin).copied().unwrap_or(0));
            let others = i128::from(state.roster[bin].load) - own;
            (!self.is_spare(state, bin), others - own)
        })
    }

    /// Takes a bin from its zone, and reserves it for another.
    fn transfer(&mut self, state: &mut State, bin: BinId, zone: usize) {
        if let Some(owner) = owner(state, bin) {
            self.zones[owner].spare -= worth_to_owner(state, bin);
            self.zones[owner].bins -= 1;
        }
        self.zones[zone].spare += i128::from(state.roster[bin].size.capacity);
        self.zones[zone].bins += 1;
        self.lightest.remove(&LoadKey::of(state, bin));
        reserve(state, bin, zone as u32);
    }
}

/// The index of the zone that a bin belongs to.
fn owner(state: &State, bin: BinId) -> Option<usize> {
    state.roster[bin].zone.map(|zone| zone as usize)
}

/// The capacity that a bin gives its zone. A leaf above every capacity counts as weighing the largest, so a
/// bin that holds it alone counts as that large.
fn worth_to_owner(state: &State, bin: BinId) -> i128 {
    let entry = &state.roster[bin];
    let largest = state.roster.largest.capacity;
    let holds_oversize = entry.members.len() == 1 && entry.load > largest;
    i128::from(if holds_oversize { largest } else { entry.size.capacity })
}
