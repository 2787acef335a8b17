//! Zones share no bin, and the cost separates by bin, so each is bounded and packed alone.

use std::borrow::Cow;
use std::collections::BTreeSet;

use super::numbering::Slots;
use crate::bound::Bound;
use crate::interrupt::{Polled, filled};
use crate::search::{Task, search};
use crate::units::Units;
use crate::{BinId, Child, Cost, Effort, LeafId, NodeId, Placement, Problem, Size, Tree, Weight};

struct Zone<'a> {
    id: u32,
    tree: Cow<'a, Tree>,
    bound: Cost,
    /// The part of the bound that holds node by node.
    bound_of_nodes: Cost,
    fewest_bins: usize,
}

pub struct Zones<'a> {
    units: &'a Units<'a>,
    slots: &'a Slots,
    effort: Effort,
    /// Isolated zones first.
    zones: Vec<Zone<'a>>,
    /// Units above every limit, each of which gets a bin to itself.
    loners: Vec<LeafId>,
}

impl<'a> Zones<'a> {
    pub fn new(units: &'a Units<'a>, slots: &'a Slots, problem: &Problem) -> Self {
        let tree = &*units.tree;
        let is_loner = |unit: LeafId| tree.weights()[unit] > slots.largest.limit && slots.pin(unit).is_none();
        let loners: Vec<_> = tree.leaf_ids().filter(|&unit| is_loner(unit)).collect();
        let mut trees = vec![Cow::Borrowed(tree)];
        if !loners.is_empty() || units.zone_tops.len() > 1 {
            let mut members = vec![Vec::new(); units.zone_tops.len()];
            tree.leaf_ids()
                .filter(|&unit| !is_loner(unit))
                .for_each(|unit| members[units.zone(unit) as usize].push(unit));
            let select = |(members, &top): (Vec<LeafId>, &NodeId)| {
                Cow::Owned(tree.select(
                    top,
                    members.into_iter().map(|unit| (unit, tree.leaf_parents()[unit], tree.weights()[unit])),
                ))
            };
            trees = members.into_iter().zip(&units.zone_tops).map(select).collect();
        }

        let allowance = problem.allowance(tree);
        let limits: Vec<_> = slots.slots.iter().polled().map(|slot| slot.size.limit + allowance).collect();
        let largest = limits.iter().copied().fold(slots.largest.limit + allowance, Weight::max);
        let listed = if slots.more.is_none() && !slots.none_empty { &limits[..] } else { &[] };
        let zone = |(id, tree): (usize, Cow<'a, Tree>)| {
            let bound = Bound::new(&tree, largest, listed);
            Zone {
                id: id as u32,
                bound: bound.total(),
                bound_of_nodes: bound.of_nodes,
                fewest_bins: bound.bins(),
                tree,
            }
        };
        let zones =
            trees.into_iter().enumerate().rev().filter(|(_, tree)| tree.leaf_count() > 0).map(zone).collect();
        Self { units, slots, effort: problem.effort, zones, loners }
    }

    pub fn fewest_bins(&self) -> usize {
        self.loners.len() + self.zones.iter().map(|zone| zone.fewest_bins).sum::<usize>()
    }

    pub fn lower_bound(&self) -> Cost {
        let tree = &*self.units.tree;
        let of_loners: Cost =
            self.loners.iter().polled().map(|&unit| tree.path_cost(tree.leaf_parents()[unit])).sum();
        // Every bin that must be used beyond the fewest is one more for the nodes that hold all the leaves.
        let must_use =
            self.slots.slots.iter().filter(|slot| self.slots.none_empty || slot.zone.is_some()).count();
        let forced = must_use.saturating_sub(self.fewest_bins()) as Cost;
        let forced = forced * tree.path_cost(tree.holder(Child::Node(NodeId::ROOT)));
        let sum = |of: fn(&Zone) -> Cost| self.zones.iter().map(of).sum::<Cost>();
        of_loners + sum(|zone| zone.bound).max(sum(|zone| zone.bound_of_nodes) + forced)
    }

    /// A placement of the units in the slots, and in further bins after them.
    pub fn pack(&self) -> Option<Placement> {
        let Slots { slots, more, .. } = self.slots;
        let mut placement =
            Placement { bins: filled(BinId::NONE, self.units.tree.leaf_count()), bin_count: slots.len() };
        let unpinned = slots.iter().enumerate().polled().filter(|(_, slot)| slot.zone.is_none());
        let mut free: BTreeSet<(Size, BinId)> =
            unpinned.map(|(bin, slot)| (slot.size, BinId::new(bin))).collect();
        let largest_capacity = self.slots.largest.capacity;
        let mut loners = self.loners.clone();
        loners.sort_by_key(|&unit| self.units.tree.weights()[unit] > largest_capacity);
        for unit in loners.into_iter().polled() {
            placement.bins[unit] = if more.is_some() {
                placement.bin_count += 1;
                BinId::new(placement.bin_count - 1)
            } else {
                let capacity =
                    Some(self.units.tree.weights()[unit]).filter(|&weight| weight <= largest_capacity);
                let smallest =
                    *free.range((Size { capacity: capacity.unwrap_or(0), limit: 0 }, BinId(0))..).next()?;
                free.take(&smallest)?.1
            };
        }

        let mut still_needed: usize = self.zones.iter().map(|zone| zone.fewest_bins).sum();
        for zone in &self.zones {
            let mut bins: Vec<_> = self
                .slots
                .pins
                .iter()
                .map(|pin| pin.1)
                .filter(|&bin| slots[bin].zone == Some(zone.id))
                .collect();
            bins.sort_unstable();
            bins.dedup();
            let pinned = bins.len();
            // A zone may use the spare bins in proportion to its needs. The last takes all that is left.
            let share = (free.len() + pinned) * zone.fewest_bins / still_needed;
            let last = zone.fewest_bins == still_needed;
            still_needed -= zone.fewest_bins;
            let mut missing = zone
                .tree
                .total_weight()
                .saturating_sub(bins.iter().fold(0, |sum, &bin| slots[bin].size.limit.saturating_add(sum)));
            let mut wanted = if last {
                usize::MAX
            } else if self.slots.none_empty {
                share
            } else {
                zone.fewest_bins
            };
            let packed = loop {
                while (bins.len() < wanted || missing > 0)
                    && let Some(next) = free
                        .range((Size { capacity: missing, limit: 0 }, BinId(0))..)
                        .find(|slot| slot.0.limit >= missing)
                        .or(free.last())
                        .copied()
                {
                    crate::interrupt::poll();
                    free.remove(&next);
                    bins.push(next.1);
                    missing = missing.saturating_sub(next.0.limit);
                }
                bins[pinned..].sort_unstable();
                match self.pack_zone(zone, &bins) {
                    None if !free.is_empty() => {
                        (wanted, missing) = (bins.len() + 1 + bins.len() / 16, self.slots.largest.limit)
                    }
                    packed => break packed?,
                }
            };

            let further = packed.bin_count.saturating_sub(bins.len());
            let sizes = packed.sizes();
            let unused =
                bins.iter().enumerate().filter(|&(at, _)| sizes.get(at).is_none_or(|&size| size == 0));
            free.extend(unused.map(|(_, &bin)| (slots[bin].size, bin)));
            bins.extend((placement.bin_count..).take(further).map(BinId::new));
            placement.bin_count += further;
            zone.tree.leaf_ids().for_each(|leaf| placement.bins[zone.unit(leaf)] = bins[packed.bins[leaf]]);
        }
        Some(placement)
    }

    fn pack_zone(&self, zone: &Zone, bins: &[BinId]) -> Option<Placement> {
        let sizes: Vec<_> = bins.iter().polled().map(|&bin| self.slots.slots[bin].size.limit).collect();
        let local = |bin| bins.iter().position(|&other| other == bin).map(BinId::new);
        let pins: Vec<_> = zone
            .tree
            .leaf_ids()
            .filter_map(|leaf| Some((leaf, local(self.slots.pin(zone.unit(leaf))?)?)))
            .collect();
        let task = Task {
            tree: &zone.tree,
            sizes: &sizes,
            more: self.slots.more.map(|size| size.limit),
            pins: &pins,
        };
        let share = zone.tree.leaf_count() as f64 / self.units.tree.leaf_count() as f64;
        search(
            &task,
            (zone.bound, zone.fewest_bins),
            (budget(self.effort, self.units.tree.leaf_count()) as f64 * share) as u64,
        )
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

/// Steps of the search, of which a core does some 60 million a second. Small trees need fewer.
fn budget(effort: Effort, leaves: usize) -> u64 {
    let per_leaf = match effort {
        Effort::Fast => 1_500,
        Effort::Normal => 16_000,
        Effort::Thorough => 260_000,
    };
    per_leaf * leaves.clamp(50, 1000) as u64
}
