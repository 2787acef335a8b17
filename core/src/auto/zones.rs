//! Zones share no bin, and the cost separates by bin, so each is bounded and packed alone.

use std::borrow::Cow;
use std::collections::BTreeSet;

use super::allot::{Outline, allot};
use super::numbering::{Slots, floor_of};
use crate::bound::Bound;
use crate::interrupt::{Polled, filled};
use crate::search::{Task, search};
use crate::units::Units;
use crate::{BinId, Child, Cost, LeafId, NodeId, Placement, Size, Tree, Weight};

/// How often the bins are shared out anew when a zone cannot be packed into its share.
const ALLOTMENTS: usize = 6;

struct Zone<'a> {
    tree: Cow<'a, Tree>,
    /// Leaves of `tree` and their slots, from left to right.
    pins: Vec<(LeafId, BinId)>,
    bound: Cost,
    /// The part of the bound that holds node by node.
    bound_of_nodes: Cost,
    fewest_bins: usize,
}

pub struct Zones<'a> {
    units: &'a Units<'a>,
    slots: &'a Slots,
    /// Isolated zones first.
    zones: Vec<Zone<'a>>,
    /// Units above every limit, each of which gets a bin to itself.
    loners: Vec<LeafId>,
    /// What the nodes that hold all the units cost, which every bin in use pays.
    top_cost: Cost,
}

impl<'a> Zones<'a> {
    pub fn new(units: &'a Units<'a>, slots: &'a Slots) -> Self {
        let tree = &*units.tree;
        let loners: Vec<_> = tree.leaf_ids().filter(|&unit| slots.is_loner(units, unit)).collect();
        let mut trees = vec![Cow::Borrowed(tree)];
        if !loners.is_empty() || units.zone_tops.len() > 1 {
            let mut members = vec![Vec::new(); units.zone_tops.len()];
            tree.leaf_ids()
                .filter(|&unit| !slots.is_loner(units, unit))
                .for_each(|unit| members[units.zone(unit) as usize].push(unit));
            let select = |(members, &top): (Vec<LeafId>, &NodeId)| {
                Cow::Owned(tree.select(
                    top,
                    members.into_iter().map(|unit| (unit, tree.leaf_parents()[unit], tree.weights()[unit])),
                ))
            };
            trees = members.into_iter().zip(&units.zone_tops).map(select).collect();
            trees.retain(|tree| tree.leaf_count() > 0);
        }

        let limits: Vec<_> = slots.slots.iter().polled().map(|slot| slot.size.limit).collect();
        let largest = limits.iter().copied().fold(slots.largest.limit, Weight::max);
        let listed = if slots.more.is_none() && !slots.none_empty { &limits[..] } else { &[] };
        let uses_all = trees.len() == 1 && slots.none_empty;
        let used = if uses_all { slots.slots.len().saturating_sub(loners.len()) } else { 0 };
        let zone = |tree: Cow<'a, Tree>| {
            let bound = Bound::new(&tree, largest, listed, used);
            let mut zone = Zone {
                pins: Vec::new(),
                bound: bound.total(),
                bound_of_nodes: bound.of_nodes,
                fewest_bins: bound.bins(),
                tree,
            };
            if !slots.pins.is_empty() {
                let pin = |leaf| Some((leaf, slots.pin(zone.unit(leaf))?));
                zone.pins = zone.tree.leaf_ids().filter_map(pin).collect();
            }
            zone
        };
        let top_cost = tree.path_cost(tree.holder(Child::Node(NodeId::ROOT)));
        Self { units, slots, zones: trees.into_iter().rev().map(zone).collect(), loners, top_cost }
    }

    pub fn fewest_bins(&self) -> usize {
        self.loners.len() + self.zones.iter().map(|zone| zone.fewest_bins).sum::<usize>()
    }

    pub fn lower_bound(&self) -> Cost {
        let tree = &*self.units.tree;
        let of_loners: Cost =
            self.loners.iter().polled().map(|&unit| tree.path_cost(tree.leaf_parents()[unit])).sum();
        let forced = self.slots.must_use().saturating_sub(self.fewest_bins()) as Cost * self.top_cost;
        let sum = |of: fn(&Zone) -> Cost| self.zones.iter().map(of).sum::<Cost>();
        of_loners + sum(|zone| zone.bound).max(sum(|zone| zone.bound_of_nodes) + forced)
    }

    /// A placement of the units in the slots, and in further bins after them, found within `budget` steps.
    pub fn pack(&self, budget: u64) -> Option<Placement> {
        let (start, free) = self.place_loners()?;
        let outline = |zone: &Zone| Outline::new(&zone.tree, &zone.pins);
        if self.slots.more.is_some() || self.zones.len() <= 1 {
            return self.pack_zones(start, vec![free; self.zones.len()], budget).ok();
        }
        let mut outlines: Vec<_> = self.zones.iter().map(outline).collect();
        let mut tried = Vec::new();
        for _ in 0..ALLOTMENTS {
            let shares = allot(self.slots, &outlines, &free);
            if tried.contains(&shares) {
                break;
            }
            tried.push(shares.clone());
            match self.pack_zones(start.clone(), shares, budget) {
                Ok(placement) => return Some(placement),
                Err((zone, room)) => outlines[zone].room = outlines[zone].room.max(room + 1),
            }
        }
        None
    }

    /// A placement that keeps to the pins and the zones, but puts the rest of each zone in one bin.
    pub fn heap_up(&self) -> Option<Placement> {
        let (mut placement, mut free) = self.place_loners()?;
        for zone in &self.zones {
            let bin = zone.pins.first().map(|pin| pin.1).or_else(|| free.pop())?;
            for unit in zone.tree.leaf_ids().map(|leaf| zone.unit(leaf)) {
                placement.bins[unit] = self.slots.pin(unit).unwrap_or(bin);
            }
        }
        Some(placement)
    }

    /// Gives each loner the smallest bin that holds it, and returns the slots without pins that are left.
    fn place_loners(&self) -> Option<(Placement, Vec<BinId>)> {
        let (slots, weights) = (&self.slots.slots, self.units.tree.weights());
        let mut placement = Placement { bins: filled(BinId::NONE, weights.len()), bin_count: slots.len() };
        let unpinned = slots.iter().enumerate().polled().filter(|(_, slot)| slot.pinned.is_none());
        let mut free: BTreeSet<(Size, BinId)> =
            unpinned.map(|(bin, slot)| (slot.size, BinId::new(bin))).collect();
        let largest_capacity = self.slots.largest.capacity;
        let mut loners = self.loners.clone();
        loners.sort_by_key(|&unit| weights[unit] > largest_capacity);
        for unit in loners.into_iter().polled() {
            placement.bins[unit] = if self.slots.more.is_some() {
                placement.bin_count += 1;
                BinId::new(placement.bin_count - 1)
            } else {
                let capacity = if weights[unit] <= largest_capacity { weights[unit] } else { 0 };
                let smallest = *free.range((Size { capacity, limit: 0 }, BinId(0))..).next()?;
                free.take(&smallest)?.1
            };
        }
        Some((placement, free.into_iter().polled().map(|slot| slot.1).collect()))
    }

    /// Packs each zone into its pinned bins and its share of the others. It fails with the position of a
    /// zone and the room that was too little for it.
    fn pack_zones(
        &self,
        mut placement: Placement,
        shares: Vec<Vec<BinId>>,
        budget: u64,
    ) -> Result<Placement, (usize, u128)> {
        // What the zones so far have not used goes to the last, or to one that fails without it.
        let mut unused = Vec::new();
        for (at, (zone, mut bins)) in self.zones.iter().zip(shares).enumerate().polled() {
            let budget = (budget as f64 * zone.tree.leaf_count() as f64 / placement.bins.len() as f64) as u64;
            bins.extend(zone.pins.iter().map(|pin| pin.1));
            let mut packed = None;
            if at + 1 < self.zones.len() && !unused.is_empty() {
                packed = self.pack_zone(zone, &mut bins, budget);
            }
            if packed.is_none() {
                bins.append(&mut unused);
                packed = self.pack_zone(zone, &mut bins, budget);
            }
            let room = || bins.iter().map(|&bin| u128::from(self.slots.size(bin).limit)).sum();
            let packed = packed.ok_or_else(|| (at, room()))?;

            let (sizes, further) = (packed.sizes(), packed.bin_count.saturating_sub(bins.len()));
            let is_unused = |&at: &usize| sizes.get(at).is_none_or(|&size| size == 0);
            unused.extend((0..bins.len()).filter(is_unused).map(|at| bins[at]));
            bins.extend((placement.bin_count..).take(further).map(BinId::new));
            placement.bin_count += further;
            zone.tree.leaf_ids().for_each(|leaf| placement.bins[zone.unit(leaf)] = bins[packed.bins[leaf]]);
        }
        Ok(placement)
    }

    /// Sorts `bins`, and returns a placement in their positions.
    fn pack_zone(&self, zone: &Zone, bins: &mut Vec<BinId>, budget: u64) -> Option<Placement> {
        bins.sort_unstable();
        bins.dedup();
        let sizes: Vec<_> = bins.iter().polled().map(|&bin| self.slots.size(bin).limit).collect();
        let local = |bin| BinId::new(bins.partition_point(|&other| other < bin));
        let pins: Vec<_> = zone.pins.iter().map(|&(leaf, bin)| (leaf, local(bin))).collect();
        let task = Task {
            tree: &zone.tree,
            sizes: &sizes,
            more: self.slots.more.map(|size| size.limit),
            pins: &pins,
            floor: floor_of(self.slots.floor, zone.tree.total_weight(), bins.len()),
            prepaid: if self.slots.none_empty { self.top_cost } else { 0 },
        };
        let unpaid = |cost: Cost, bins: usize| cost.saturating_sub(task.prepaid * bins as Cost);
        let cost = unpaid(zone.bound, bins.len()).max(unpaid(zone.bound_of_nodes, zone.fewest_bins));
        search(&task, (cost, if self.slots.none_empty { usize::MAX } else { zone.fewest_bins }), budget)
    }
}

impl Zone<'_> {
    fn unit(&self, leaf: LeafId) -> LeafId {
        match &self.tree {
            Cow::Borrowed(_) => leaf,
            Cow::Owned(tree) => tree.origin(leaf),
        }
    }
}
