//! Shares a fixed set of bins among the zones.
//!
//! Packing a zone is too dear to try with every set of bins, so a set is judged by an outline of the zone.
//! A greedy share is then improved by giving and swapping bins between two zones at a time.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};

use fastrand::Rng;

use super::outline::Outline;
use super::slots::Slots;
use crate::BinId;
use crate::interrupt::{Polled, poll, sort_by_key};

/// The work that improving the greedy shares may take.
const STEPS: usize = 4_000_000;

/// For each zone, its share of the `free` bins.
pub fn allot(slots: &Slots, zones: &[Outline], free: &[BinId]) -> Vec<Vec<BinId>> {
    let mut shares = greedy(slots, zones, free);
    let mut work = 0;
    let mut estimates: Vec<_> =
        zones.iter().zip(&shares).map(|(zone, share)| zone.estimate(slots, share, &mut work)).collect();

    let until = work + STEPS;
    let mut rng = Rng::with_seed(0);
    for _ in 0..30 * free.len() * zones.len().min(100) {
        poll();
        if work >= until {
            break;
        }
        let giver = rng.usize(..zones.len());
        let taker = rng.usize(..zones.len());
        if giver == taker {
            continue;
        }

        let mut giver_share = shares[giver].clone();
        let mut taker_share = shares[taker].clone();
        work += 1 + (giver_share.len() + taker_share.len()) / 8;
        if !exchange(slots, &mut rng, &mut giver_share, &mut taker_share) {
            continue;
        }
        let giver_estimate = zones[giver].estimate(slots, &giver_share, &mut work);
        let taker_estimate = zones[taker].estimate(slots, &taker_share, &mut work);
        if giver_estimate + taker_estimate <= estimates[giver] + estimates[taker] {
            shares[giver] = giver_share;
            shares[taker] = taker_share;
            estimates[giver] = giver_estimate;
            estimates[taker] = taker_estimate;
        }
    }
    shares
}

/// Moves a random bin from one share to another, and up to three back. Returns whether the result is worth
/// judging, which it is not if there was no bin to give, or if one of the same size came back.
fn exchange(slots: &Slots, rng: &mut Rng, giver: &mut Vec<BinId>, taker: &mut Vec<BinId>) -> bool {
    let Some(at) = rng.choice(0..giver.len()) else { return false };
    let given = giver.swap_remove(at);
    let kept = giver.len();
    for _ in 0..rng.usize(..4).min(taker.len()) {
        giver.push(taker.swap_remove(rng.usize(..taker.len())));
    }
    taker.push(given);
    giver[kept..].iter().all(|&returned| slots.size(returned).limit != slots.size(given).limit)
}

/// How much a zone needs another bin. More is needier, and earlier fields decide.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Need {
    /// The room that the zone lacks.
    lack: u128,
    /// How full its bins would be, with 32 binary places.
    fullness: u128,
    zone: Reverse<usize>,
    /// What its bins hold together.
    held: u128,
}

/// First shares. Each zone without pins takes the smallest bin that holds its heaviest leaf. The other bins
/// go, largest first, to the zone that lacks most room, or else to the fullest.
fn greedy(slots: &Slots, zones: &[Outline], free: &[BinId]) -> Vec<Vec<BinId>> {
    let limit = |bin: BinId| slots.size(bin).limit;
    let mut free: BTreeSet<_> = free.iter().polled().map(|&bin| (limit(bin), bin)).collect();
    let mut shares = vec![Vec::new(); zones.len()];
    let mut order: Vec<_> = (0..zones.len()).filter(|&zone| zones[zone].pinned.is_empty()).collect();
    sort_by_key(&mut order, |&zone| (Reverse(zones[zone].heaviest_leaf()), zone));
    for zone in order.into_iter().polled() {
        let smallest = free.range((zones[zone].heaviest_leaf(), BinId(0))..).next();
        if let Some(&(size, bin)) = smallest.or(free.last()) {
            free.remove(&(size, bin));
            shares[zone].push(bin);
        }
    }

    let need = |zone: usize, held: u128| Need {
        lack: zones[zone].room.saturating_sub(held),
        fullness: (zones[zone].room << 32) / held.max(1),
        zone: Reverse(zone),
        held,
    };
    let held =
        |zone: usize| zones[zone].pinned.iter().chain(&shares[zone]).map(|&bin| u128::from(limit(bin))).sum();
    let mut neediest: BinaryHeap<_> = (0..zones.len()).polled().map(|zone| need(zone, held(zone))).collect();
    for (size, bin) in free.into_iter().rev().polled() {
        let Some(Need { zone: Reverse(zone), held, .. }) = neediest.pop() else { break };
        shares[zone].push(bin);
        neediest.push(need(zone, held + u128::from(size)));
    }
    shares
}
