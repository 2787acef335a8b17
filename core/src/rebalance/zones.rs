//! Which zone each bin belongs to, for the sake of `isolate`.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::state::State;
use crate::interrupt::{Polled, filled, poll};
use crate::units::COMMON;
use crate::{BinId, LeafId, Weight};

/// The weight that each zone has in a bin. Where there is only one zone, it is not weighed.
fn zone_shares(state: &State, bin: BinId) -> BTreeMap<u32, Weight> {
    let members = &state.roster[bin].members;
    if state.units.zone_tops.len() == 1 {
        return members.first().map(|_| (COMMON, 0)).into_iter().collect();
    }
    let mut shares = BTreeMap::new();
    for &leaf in members.iter().polled() {
        *shares.entry(state.zone(leaf)).or_default() += state.tree.weights()[leaf];
    }
    shares
}

fn reserve(state: &mut State, bin: BinId, zone: u32) {
    state.roster.update(bin, |entry| (entry.zone, entry.reserved) = (Some(zone), true));
}

/// Gives each bin to the zone that is pinned to it, or else to the one that has most in it. On a tie the
/// common zone keeps it.
pub fn assign_zones(state: &mut State) {
    for bin in state.roster.ids() {
        let most = zone_shares(state, bin).into_iter().max_by_key(|&(zone, weight)| (weight, Reverse(zone)));
        state.roster.update(bin, |entry| (entry.zone, entry.reserved) = (most.map(|most| most.0), false));
    }
    for (number, pinned) in state.units.pinned_bins() {
        let bin = state.roster.numbered(number);
        reserve(state, bin, pinned.zone);
    }
}

/// Among a fixed set of bins, a zone that has too few takes those that are cheapest to clear for it,
/// of the empty ones and those that their zones can spare.
pub fn supply_zones(state: &mut State) {
    /// How many of the lightest bins are compared with those that hold some of the zone.
    const LOOKED_AT: usize = 64;
    if state.roster.more || state.units.zone_tops.len() == 1 {
        return;
    }
    // For each zone: the capacity of its bins less its weight, the number of its bins, and its share of any bin.
    let zones = state.units.zone_tops.len();
    let (mut spare, mut counts) = (filled(0i128, zones), filled(0usize, zones));
    let mut shares = filled(BTreeMap::new(), zones);
    let mut lightest = BTreeSet::new();
    let mut peopled = filled(false, zones);
    for unit in state.units.tree.leaf_ids() {
        let zone = state.units.zone(unit) as usize;
        spare[zone] -= i128::from(state.units.tree.weights()[unit].min(state.roster.largest.capacity));
        peopled[zone] = true;
    }
    let supply = |state: &State, bin: BinId| {
        let (entry, largest) = (&state.roster[bin], state.roster.largest.capacity);
        let holds_oversize = entry.members.len() == 1 && entry.load > largest;
        i128::from(if holds_oversize { largest } else { entry.size.capacity })
    };
    for bin in state.roster.ids().filter(|&bin| !state.roster[bin].closed) {
        for (zone, weight) in zone_shares(state, bin) {
            shares[zone as usize].insert(bin, weight);
        }
        if let Some(zone) = state.roster[bin].zone {
            spare[zone as usize] += supply(state, bin);
            counts[zone as usize] += 1;
        }
        if !state.roster[bin].reserved {
            lightest.insert((state.roster[bin].load, Reverse(state.roster[bin].size), bin));
        }
    }
    // The common zone comes last, since the others may take from it what it cannot spare.
    for zone in (0..zones).map(|zone| (zone + 1) % zones).filter(|&zone| peopled[zone]) {
        while counts[zone] == 0 || spare[zone] < 0 {
            poll();
            let owner = |bin: BinId| state.roster[bin].zone.map(|owner| owner as usize);
            let can_spare =
                |bin| owner(bin).is_none_or(|owner| counts[owner] > 1 && spare[owner] >= supply(state, bin));
            let available = |&bin: &BinId| {
                !state.roster[bin].reserved
                    && owner(bin) != Some(zone)
                    && (can_spare(bin) || owner(bin) == Some(COMMON as usize))
            };
            let own = |bin: BinId| shares[zone].get(&bin).copied().unwrap_or(0);
            let to_move = |&bin: &BinId| {
                (!can_spare(bin), i128::from(state.roster[bin].load) - 2 * i128::from(own(bin)))
            };
            let light =
                lightest.iter().map(|entry| entry.2).take(16 * LOOKED_AT).filter(available).take(LOOKED_AT);
            let holders = shares[zone].keys().copied().take(16 * LOOKED_AT).filter(available);
            let Some(bin) = light.chain(holders).min_by_key(to_move) else { break };
            if let Some(owner) = owner(bin) {
                (spare[owner], counts[owner]) = (spare[owner] - supply(state, bin), counts[owner] - 1);
            }
            (spare[zone], counts[zone]) =
                (spare[zone] + i128::from(state.roster[bin].size.capacity), counts[zone] + 1);
            lightest.remove(&(state.roster[bin].load, Reverse(state.roster[bin].size), bin));
            reserve(state, bin, zone as u32);
        }
    }
}

/// The leaves that have no business in a bin: all if it is closed, else those of other zones.
pub fn intruders(state: &State, bin: BinId) -> impl Iterator<Item = LeafId> {
    let entry = &state.roster[bin];
    let suspects = (entry.closed || state.units.zone_tops.len() > 1).then_some(&entry.members);
    let intrudes = |&leaf: &LeafId| entry.closed || entry.zone != Some(state.zone(leaf));
    suspects.into_iter().flatten().copied().polled().filter(intrudes)
}
