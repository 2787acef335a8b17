//! Turns the rules into a simpler tree, and finds the rules that contradict each other.
//!
//! A subtree that is kept together or pinned becomes one leaf, a *unit*. An isolated subtree, less
//! those inside it, is a *zone*, and a bin holds units of one zone only.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Range;

use crate::interrupt::{Polled, sort_by_key};
use crate::{Bins, Child, Cost, Error, LeafId, NodeId, Problem, Tree, Weight};

/// The zone of the leaves that no isolated subtree holds.
pub const COMMON: u32 = 0;

/// A tree whose leaves are units, with the pin and the zone of each.
pub struct Units<'a> {
    /// The original tree.
    pub leaves: &'a Tree,
    /// The tree whose leaves are the units. It is the original one where no rule makes a unit.
    pub tree: Cow<'a, Tree>,
    /// The pinned units and the numbers of their bins, from left to right.
    pub pins: Vec<(LeafId, u32)>,
    /// The zone of each unit. Empty if nothing is isolated.
    zones: Vec<u32>,
    /// For each zone, a node above all of it.
    pub zone_tops: Vec<NodeId>,
    /// What the nodes inside units cost in any packing.
    pub inner_cost: Cost,
    /// [`Problem::allowance`], for the original tree.
    pub allowance: Weight,
}

/// What is pinned to one bin.
#[derive(Clone, Copy)]
pub struct Pinned {
    pub weight: Weight,
    pub zone: u32,
}

/// A rule that puts a subtree in the bin of this number.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct PinRule {
    bin: u32,
    subtree: Child,
}

/// A subtree that a rule names, with its run of leaves.
#[derive(Clone)]
struct Span {
    leaves: Range<usize>,
    subtree: Child,
    /// A pin on the subtree, or on something inside it.
    pin: Option<PinRule>,
}

/// A zone that a walk over the units has entered and not yet left.
struct OpenZone {
    zone: u32,
    /// The first unit after it.
    end: LeafId,
}

impl<'a> Units<'a> {
    /// Applies a problem's rules to a tree. Fails if they contradict each other or the bins.
    pub fn new(leaves: &'a Tree, problem: &Problem) -> Result<Self, Error> {
        let rules = &problem.rules;
        let kept = rules.keep_together.iter().map(|&subtree| (subtree, None));
        let pinned = rules.pins.iter().map(|&(subtree, bin)| (subtree, Some(PinRule { bin, subtree })));
        let wholes = outermost(sorted_spans(leaves, kept.chain(pinned)))?;
        let mut isolated = sorted_spans(leaves, rules.isolate.iter().map(|&subtree| (subtree, None)));
        isolated.dedup_by_key(|span| span.leaves.clone());
        check_weights(leaves, &wholes, problem)?;
        check_isolation(&wholes, &isolated)?;

        let mut units = Self {
            leaves,
            tree: Cow::Borrowed(leaves),
            pins: Vec::new(),
            zones: Vec::new(),
            zone_tops: vec![NodeId::ROOT],
            inner_cost: 0,
            allowance: problem.allowance(leaves),
        };
        if !wholes.is_empty() {
            units.tree = Cow::Owned(contract(leaves, &wholes));
            units.inner_cost = sum_of_costs(leaves) - sum_of_costs(&units.tree);
        }
        for whole in &wholes {
            if let Some(pin) = whole.pin {
                units.pins.push((units.unit_at(whole.leaves.start), pin.bin));
            }
        }
        units.assign_zones(&isolated);
        units.check_pins(&wholes, &problem.bins)?;
        Ok(units)
    }

    pub fn zone(&self, unit: LeafId) -> u32 {
        self.zones.get(unit.index()).copied().unwrap_or(COMMON)
    }

    /// The number of the bin that a unit is pinned to.
    pub fn pin(&self, unit: LeafId) -> Option<u32> {
        let position = self.pins.binary_search_by_key(&unit, |&(pinned, _)| pinned).ok()?;
        let (_, number) = self.pins[position];
        Some(number)
    }

    /// The bins that have pins, by number.
    pub fn pinned_bins(&self) -> BTreeMap<u32, Pinned> {
        let mut bins = BTreeMap::new();
        for &(unit, number) in &self.pins {
            let pinned = bins.entry(number).or_insert(Pinned { weight: 0, zone: self.zone(unit) });
            pinned.weight += self.tree.weights()[unit];
        }
        bins
    }

    /// The leaves of the original tree that make up a unit.
    pub fn leaves_of(&self, unit: LeafId) -> Range<usize> {
        let Cow::Owned(tree) = &self.tree else { return unit.index()..unit.index() + 1 };
        let end = tree.leaf_rows().get(unit.index() + 1).map_or(self.leaves.leaf_count(), |row| row.index());
        tree.origin(unit).index()..end
    }

    /// Turns a value for each unit into a value for each leaf of the original tree.
    pub fn expand<T: Copy>(&self, by_unit: Vec<T>) -> Vec<T> {
        let Cow::Owned(tree) = &self.tree else { return by_unit };
        let mut by_leaf = Vec::with_capacity(self.leaves.leaf_count());
        for unit in tree.leaf_ids() {
            by_leaf.extend(self.leaves_of(unit).polled().map(|_| by_unit[unit]));
        }
        by_leaf
    }

    /// The unit that a leaf of the original tree is part of.
    #[inline]
    pub fn unit_of(&self, leaf: LeafId) -> LeafId {
        LeafId::new(self.unit_at(leaf.index() + 1).index() - 1)
    }

    /// The first unit that starts at or after this leaf of the original tree, or else the end of the units.
    fn unit_at(&self, leaf: usize) -> LeafId {
        match &self.tree {
            Cow::Borrowed(_) => LeafId::new(leaf),
            Cow::Owned(tree) => LeafId::new(tree.leaf_rows().partition_point(|row| row.index() < leaf)),
        }
    }

    /// The first node of the units' tree that comes from this node of the original tree or from a later one.
    fn node_at(&self, node: NodeId) -> NodeId {
        match &self.tree {
            Cow::Borrowed(_) => node,
            Cow::Owned(tree) => {
                NodeId::new(tree.node_rows().partition_point(|row| row.index() < node.index()))
            }
        }
    }

    /// Makes a zone of each isolated subtree, and puts each unit in the innermost zone around it.
    fn assign_zones(&mut self, isolated: &[Span]) {
        if isolated.is_empty() {
            return;
        }
        let mut isolated = isolated.iter().peekable();
        let mut open: Vec<OpenZone> = Vec::new();
        for unit in self.tree.leaf_ids() {
            while open.last().is_some_and(|innermost| innermost.end <= unit) {
                open.pop();
            }
            while let Some(span) = isolated.next_if(|span| span.leaves.start == self.leaves_of(unit).start) {
                open.push(OpenZone { zone: self.zone_tops.len() as u32, end: self.unit_at(span.leaves.end) });
                self.zone_tops.push(self.node_at(self.leaves.holder(span.subtree)));
            }
            self.zones.push(open.last().map_or(COMMON, |innermost| innermost.zone));
        }
    }

    /// Checks that each bin with pins gets only one zone, exists, and holds what is pinned to it.
    fn check_pins(&self, wholes: &[Span], bins: &Bins) -> Result<(), Error> {
        let pin_rules = wholes.iter().filter_map(|whole| whole.pin);
        let mut first_pins = BTreeMap::new();
        for (&(unit, bin), PinRule { subtree, .. }) in self.pins.iter().zip(pin_rules) {
            let (zone, other) = *first_pins.entry(bin).or_insert((self.zone(unit), subtree));
            if zone != self.zone(unit) {
                return Err(Error::PinsAcrossIsolation { bin, subtrees: [other, subtree] });
            }
        }

        for (bin, Pinned { weight, .. }) in self.pinned_bins() {
            let (_, subtree) = first_pins[&bin];
            let capacity = bins.size(bin).ok_or(Error::NoSuchBin { bin, subtree })?.capacity;
            if weight > capacity {
                let proof = Error::PinnedTooHeavy { bin, subtree, weight, capacity };
                return Err(unless_rounding(proof, subtree, weight - capacity, self.allowance));
            }
        }
        Ok(())
    }
}

/// The spans of some subtrees, from left to right. Outer subtrees come before those inside them.
fn sorted_spans(tree: &Tree, subtrees: impl Iterator<Item = (Child, Option<PinRule>)>) -> Vec<Span> {
    let mut spans: Vec<_> =
        subtrees.map(|(subtree, pin)| Span { leaves: tree.leaves_of(subtree), subtree, pin }).collect();
    sort_by_key(&mut spans, |span| (span.leaves.start, Reverse(span.leaves.end), span.subtree, span.pin));
    spans
}

/// The sorted spans that are inside no other. A pin anywhere inside a span pins all of it.
fn outermost(spans: Vec<Span>) -> Result<Vec<Span>, Error> {
    let mut outer: Vec<Span> = Vec::new();
    for span in spans {
        let Some(around) = outer.last_mut().filter(|last| span.leaves.start < last.leaves.end) else {
            outer.push(span);
            continue;
        };
        if let (Some(first), Some(second)) = (around.pin, span.pin)
            && first.bin != second.bin
        {
            let pins = [(first.bin, first.subtree), (second.bin, second.subtree)];
            return Err(Error::TwoPins { whole: around.subtree, pins });
        }
        around.pin = around.pin.or(span.pin);
    }
    Ok(outer)
}

/// Checks that each subtree of several leaves that is kept together, and has no pin, fits in the largest bin.
fn check_weights(tree: &Tree, wholes: &[Span], problem: &Problem) -> Result<(), Error> {
    let capacity = problem.bins.largest().capacity;
    for whole in wholes.iter().filter(|whole| whole.pin.is_none() && whole.leaves.len() > 1) {
        let weight = tree.weight_of(whole.subtree);
        if weight > capacity {
            let proof = Error::KeptTooHeavy { subtree: whole.subtree, capacity };
            return Err(unless_rounding(proof, whole.subtree, weight - capacity, problem.allowance(tree)));
        }
    }
    Ok(())
}

/// Checks that no isolated subtree is only a part of one that must be in one bin.
fn check_isolation(wholes: &[Span], isolated: &[Span]) -> Result<(), Error> {
    for span in isolated {
        let started = wholes.partition_point(|whole| whole.leaves.start <= span.leaves.start);
        if let Some(whole) = wholes[..started].last()
            && whole.leaves.end >= span.leaves.end
            && whole.leaves != span.leaves
        {
            return Err(Error::IsolatedInsideWhole { isolated: span.subtree, whole: whole.subtree });
        }
    }
    Ok(())
}

/// The `proof` that a subtree is too heavy, unless rounding alone may account for the excess.
fn unless_rounding(proof: Error, subtree: Child, excess: Weight, allowance: Weight) -> Error {
    if excess > allowance { proof } else { Error::TooCloseToTell { subtree } }
}

fn sum_of_costs(tree: &Tree) -> Cost {
    tree.top_down().map(|node| tree.cost(node)).sum()
}

/// The tree in which each of `wholes` is one leaf.
fn contract(tree: &Tree, wholes: &[Span]) -> Tree {
    let mut wholes = wholes.iter().peekable();
    let mut next = 0;
    let units = std::iter::from_fn(|| {
        if next >= tree.leaf_count() {
            return None;
        }
        let leaf = LeafId::new(next);
        let subtree = match wholes.next_if(|whole| whole.leaves.start == next) {
            Some(whole) => whole.subtree,
            None => Child::Leaf(leaf),
        };
        next = tree.leaves_of(subtree).end;
        Some((leaf, tree.holder(subtree), tree.weight_of(subtree)))
    });
    tree.select(NodeId::ROOT, units)
}
