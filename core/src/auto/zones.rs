//! Zones share no bin, and the cost separates by bin, so each is bounded and packed alone.

use std::borrow::Cow;
use std::collections::BTreeSet;

use super::allot::allot;
use super::outline::Outline;
use super::slots::{Slots, floor_of};
use crate::bound::Bound;
use crate::interrupt::{Polled, filled};
use crate::search::{Goal, Pin, Task, search};
use crate::units::Units;
use crate::{BinId, Child, Cost, LeafId, NodeId, Placement, Size, Tree, Weight};

/// How often the bins are shared out anew when a zone cannot be packed into its share.
const ALLOTMENTS: usize = 6;

/// The units of one zone, less its loners.
struct Zone<'a> {
    tree: Cow<'a, Tree>,
    /// The pinned leaves of `tree` and their slots, from left to right.
    pins: Vec<Pin>,
    /// A cost that no packing of the zone goes below.
    bound: Cost,
    /// The part of the bound that holds node by node.
    bound_of_nodes: Cost,
    fewest_bins: usize,
}

/// A zone that could not be packed into its share of the bins.
struct Failure {
    /// The position of the zone.
    zone: usize,
    /// The room that was too little for it.
    room: u128,
}

/// A problem divided into the parts that share no bin: its zones, and its loners.
pub struct Zones<'a> {
    units: &'a Units<'a>,
    slots: &'a Slots,
    /// The zones that hold something, isolated ones first.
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
        let is_one_zone = loners.is_empty() && units.zone_tops.len() == 1;
        let trees = if is_one_zone { vec![Cow::Borrowed(tree)] } else { zone_trees(units, slots) };

        let limits: Vec<_> = slots.slots.iter().polled().map(|slot| slot.size.limit).collect();
        let largest = limits.iter().copied().fold(slots.largest.limit, Weight::max);
        let listed = if slots.more.is_none() && !slots.none_empty { &limits[..] } else { &[] };
        let uses_all = trees.len() == 1 && slots.none_empty;
        let used = if uses_all { slots.slots.len().saturating_sub(loners.len()) } else { 0 };
        let mut zones = Vec::with_capacity(trees.len());
        for zone_tree in trees.into_iter().rev() {
            let bound = Bound::new(&zone_tree, largest, listed, used);
            zones.push(Zone::new(zone_tree, &bound, slots));
        }

        let top_cost = tree.path_cost(tree.holder(Child::Node(NodeId::ROOT)));
        Self { units, slots, zones, loners, top_cost }
    }

    /// A number of bins that no packing goes below.
    pub fn fewest_bins(&self) -> usize {
        self.loners.len() + self.zones.iter().map(|zone| zone.fewest_bins).sum::<usize>()
    }

    /// A cost that no packing of the units' tree goes below.
    pub fn lower_bound(&self) -> Cost {
        let tree = &*self.units.tree;
        let of_loners: Cost =
            self.loners.iter().polled().map(|&unit| tree.path_cost(tree.leaf_parents()[unit])).sum();
        // Each bin that must be used beyond the fewest pays for the top of the tree.
        let forced = self.slots.must_use().saturating_sub(self.fewest_bins()) as Cost * self.top_cost;
        let of_zones: Cost = self.zones.iter().map(|zone| zone.bound).sum();
        let of_nodes: Cost = self.zones.iter().map(|zone| zone.bound_of_nodes).sum();
        of_loners + of_zones.max(of_nodes + forced)
    }

    /// A placement of the units in the slots, and in further bins after them, found within `budget` steps.
    pub fn pack(&self, budget: u64) -> Option<Placement> {
        let (start, free) = self.place_loners()?;
        if self.slots.more.is_some() || self.zones.len() <= 1 {
            return self.pack_zones(start, vec![free; self.zones.len()], budget).ok();
        }

        let mut outlines: Vec<_> =
            self.zones.iter().map(|zone| Outline::new(&zone.tree, &zone.pins)).collect();
        let mut tried = Vec::new();
        for _ in 0..ALLOTMENTS {
            let shares = allot(self.slots, &outlines, &free);
            if tried.contains(&shares) {
                break;
            }
            tried.push(shares.clone());
            match self.pack_zones(start.clone(), shares, budget) {
                Ok(placement) => return Some(placement),
                Err(Failure { zone, room }) => outlines[zone].room = outlines[zone].room.max(room + 1),
            }
        }
        None
    }

    /// A placement that keeps to the pins and the zones, but puts the rest of each zone in one bin.
    pub fn pile_up(&self) -> Option<Placement> {
        let (mut placement, mut free) = self.place_loners()?;
        for zone in &self.zones {
            let bin = match zone.pins.first() {
                Some(pin) => pin.bin,
                None => free.pop()?,
            };
            for unit in zone.tree.leaf_ids().map(|leaf| zone.unit(leaf)) {
                placement.bins[unit] = self.slots.pin(unit).unwrap_or(bin);
            }
        }
        Some(placement)
    }

    /// Gives each loner the smallest bin that holds it, and returns the slots without pins that are left.
    fn place_loners(&self) -> Option<(Placement, Vec<BinId>)> {
        let slots = &self.slots.slots;
        let weights = self.units.tree.weights();
        let mut placement = Placement { bins: filled(BinId::NONE, weights.len()), bin_count: slots.len() };
        let unpinned = slots.iter().enumerate().polled().filter(|(_, slot)| slot.pinned.is_none());
        let mut free: BTreeSet<(Size, BinId)> =
            unpinned.map(|(bin, slot)| (slot.size, BinId::new(bin))).collect();

        // A loner above every capacity may have any bin, so those choose last.
        let largest_capacity = self.slots.largest.capacity;
        let mut loners = self.loners.clone();
        loners.sort_by_key(|&unit| weights[unit] > largest_capacity);
        for unit in loners.into_iter().polled() {
            if self.slots.more.is_some() {
                placement.bins[unit] = BinId::new(placement.bin_count);
                placement.bin_count += 1;
            } else {
                let capacity = if weights[unit] <= largest_capacity { weights[unit] } else { 0 };
                let (size, bin) = *free.range((Size { capacity, limit: 0 }, BinId(0))..).next()?;
                free.remove(&(size, bin));
                placement.bins[unit] = bin;
            }
        }
        Some((placement, free.into_iter().polled().map(|(_, bin)| bin).collect()))
    }

    /// Packs each zone into its pinned bins and its share of the others.
    fn pack_zones(
        &self,
        mut placement: Placement,
        shares: Vec<Vec<BinId>>,
        budget: u64,
    ) -> Result<Placement, Failure> {
        // What the zones so far have not used goes to the last, or to one that fails without it.
        let mut unused = Vec::new();
        for (at, (zone, mut bins)) in self.zones.iter().zip(shares).enumerate().polled() {
            let budget = (budget as f64 * zone.tree.leaf_count() as f64 / placement.bins.len() as f64) as u64;
            bins.extend(zone.pins.iter().map(|pin| pin.bin));
            let mut packed = None;
            if at + 1 < self.zones.len() && !unused.is_empty() {
                packed = self.pack_zone(zone, &mut bins, budget);
            }
            if packed.is_none() {
                bins.append(&mut unused);
                packed = self.pack_zone(zone, &mut bins, budget);
            }
            let Some(packed) = packed else {
                let room = bins.iter().map(|&bin| u128::from(self.slots.size(bin).limit)).sum();
                return Err(Failure { zone: at, room });
            };

            let sizes = packed.sizes();
            let is_unused = |&at: &usize| sizes.get(at).is_none_or(|&size| size == 0);
            unused.extend((0..bins.len()).filter(is_unused).map(|at| bins[at]));
            let further = packed.bin_count.saturating_sub(bins.len());
            bins.extend((placement.bin_count..).take(further).map(BinId::new));
            placement.bin_count += further;
            for leaf in zone.tree.leaf_ids() {
                placement.bins[zone.unit(leaf)] = bins[packed.bins[leaf]];
            }
        }
        Ok(placement)
    }

    /// Packs one zone. Sorts `bins`, and returns a placement whose ids are positions in them.
    fn pack_zone(&self, zone: &Zone, bins: &mut Vec<BinId>, budget: u64) -> Option<Placement> {
        bins.sort_unstable();
        bins.dedup();
        let sizes: Vec<_> = bins.iter().polled().map(|&bin| self.slots.size(bin).limit).collect();
        let local = |bin| BinId::new(bins.partition_point(|&other| other < bin));
        let pins: Vec<_> = zone.pins.iter().map(|&pin| Pin { bin: local(pin.bin), ..pin }).collect();
        let task = Task {
            tree: &zone.tree,
            sizes: &sizes,
            more: self.slots.more.map(|size| size.limit),
            pins: &pins,
            floor: floor_of(self.slots.floor, zone.tree.total_weight(), bins.len()),
            prepaid: if self.slots.none_empty { self.top_cost } else { 0 },
        };

        let unpaid = |cost: Cost, bins: usize| cost.saturating_sub(task.prepaid * bins as Cost);
        let goal_cost = unpaid(zone.bound, bins.len()).max(unpaid(zone.bound_of_nodes, zone.fewest_bins));
        let goal_bins = if self.slots.none_empty { usize::MAX } else { zone.fewest_bins };
        search(&task, Goal { cost: goal_cost, bins: goal_bins }, budget)
    }
}

/// A tree for each zone that holds anything but loners.
fn zone_trees<'a>(units: &Units, slots: &Slots) -> Vec<Cow<'a, Tree>> {
    let tree = &*units.tree;
    let mut members = vec![Vec::new(); units.zone_tops.len()];
    for unit in tree.leaf_ids().filter(|&unit| !slots.is_loner(units, unit)) {
        members[units.zone(unit) as usize].push(unit);
    }

    let mut trees = Vec::new();
    for (members, &top) in members.into_iter().zip(&units.zone_tops) {
        if !members.is_empty() {
            let leaves =
                members.into_iter().map(|unit| (unit, tree.leaf_parents()[unit], tree.weights()[unit]));
            trees.push(Cow::Owned(tree.select(top, leaves)));
        }
    }
    trees
}

impl<'a> Zone<'a> {
    fn new(tree: Cow<'a, Tree>, bound: &Bound, slots: &Slots) -> Self {
        let mut zone = Self {
            tree,
            pins: Vec::new(),
            bound: bound.total(),
            bound_of_nodes: bound.of_nodes,
            fewest_bins: bound.bins(),
        };
        if !slots.pins.is_empty() {
            for leaf in zone.tree.leaf_ids() {
                if let Some(bin) = slots.pin(zone.unit(leaf)) {
                    zone.pins.push(Pin { leaf, bin });
                }
            }
        }
        zone
    }

    /// The unit that a leaf of the zone's tree stands for.
    fn unit(&self, leaf: LeafId) -> LeafId {
        match &self.tree {
            Cow::Borrowed(_) => leaf,
            Cow::Owned(tree) => tree.origin(leaf),
        }
    }
}
