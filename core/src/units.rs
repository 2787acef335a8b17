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

pub struct Units<'a> {
    pub leaves: &'a Tree,
    /// Its leaves are the units.
    pub tree: Cow<'a, Tree>,
    /// Units and the numbers of their bins, from left to right.
    pub pins: Vec<(LeafId, u32)>,
    /// By unit. Empty if nothing is isolated.
    zones: Vec<u32>,
    /// For each zone, a node above all of it.
    pub zone_tops: Vec<NodeId>,
    /// What the nodes inside units cost in any packing.
    pub inner_cost: Cost,
    /// [`Problem::allowance`], for the original tree.
    pub allowance: Weight,
}

/// The bin that some units are pinned to.
#[derive(Clone, Copy)]
pub struct Pinned {
    pub weight: Weight,
    pub zone: u32,
}

#[derive(Clone)]
struct Span {
    leaves: Range<usize>,
    subtree: Child,
    pin: Option<(u32, Child)>,
}

impl<'a> Units<'a> {
    pub fn new(leaves: &'a Tree, problem: &Problem) -> Result<Self, Error> {
        let rules = &problem.rules;
        let kept = rules.keep_together.iter().map(|&subtree| (subtree, None));
        let pinned = rules.pins.iter().map(|&(subtree, bin)| (subtree, Some((bin, subtree))));
        let spans = outermost(spans(leaves, kept.chain(pinned)))?;
        let mut fences = self::spans(leaves, rules.isolate.iter().map(|&subtree| (subtree, None)));
        fences.dedup_by_key(|fence| fence.leaves.clone());
        check_spans(leaves, &spans, &fences, problem)?;

        let tree =
            if spans.is_empty() { Cow::Borrowed(leaves) } else { Cow::Owned(contract(leaves, &spans)) };
        let all_costs = |tree: &Tree| tree.top_down().map(|node| tree.cost(node)).sum::<Cost>();
        let inner_cost = if spans.is_empty() { 0 } else { all_costs(leaves) - all_costs(&tree) };
        let mut units = Self {
            leaves,
            tree,
            pins: Vec::new(),
            zones: Vec::new(),
            zone_tops: vec![NodeId::ROOT],
            inner_cost,
            allowance: problem.allowance(leaves),
        };
        units.pins =
            spans.iter().filter_map(|span| Some((units.unit_at(span.leaves.start), span.pin?.0))).collect();
        units.fence_in(&fences);
        units.check_pins(&spans, &problem.bins)?;
        Ok(units)
    }

    pub fn zone(&self, unit: LeafId) -> u32 {
        self.zones.get(unit.index()).copied().unwrap_or(COMMON)
    }

    pub fn pin(&self, unit: LeafId) -> Option<u32> {
        self.pins.binary_search_by_key(&unit, |pin| pin.0).ok().map(|at| self.pins[at].1)
    }

    /// The bins that have pins, by number.
    pub fn pinned_bins(&self) -> BTreeMap<u32, Pinned> {
        let mut bins = BTreeMap::new();
        for &(unit, number) in &self.pins {
            bins.entry(number).or_insert(Pinned { weight: 0, zone: self.zone(unit) }).weight +=
                self.tree.weights()[unit];
        }
        bins
    }

    /// The leaves of the original tree that make up a unit.
    pub fn leaves_of(&self, unit: LeafId) -> Range<usize> {
        let Cow::Owned(tree) = &self.tree else { return unit.index()..unit.index() + 1 };
        let end = tree.leaf_rows().get(unit.index() + 1).map_or(self.leaves.leaf_count(), |row| row.index());
        tree.origin(unit).index()..end
    }

    /// From a value for each unit to one for each leaf of the original tree.
    pub fn expand<T: Copy>(&self, by_unit: Vec<T>) -> Vec<T> {
        match self.tree {
            Cow::Borrowed(_) => by_unit,
            Cow::Owned(_) => self
                .tree
                .leaf_ids()
                .flat_map(|unit| self.leaves_of(unit).polled().map(move |_| unit))
                .map(|unit| by_unit[unit])
                .collect(),
        }
    }

    /// The unit that a leaf of the original tree is part of.
    #[inline]
    pub fn unit_of(&self, leaf: LeafId) -> LeafId {
        LeafId(self.unit_at(leaf.index() + 1).0 - 1)
    }

    /// The unit that starts at this leaf of the original tree, or the end.
    fn unit_at(&self, leaf: usize) -> LeafId {
        match &self.tree {
            Cow::Borrowed(_) => LeafId::new(leaf),
            Cow::Owned(tree) => LeafId::new(tree.leaf_rows().partition_point(|row| row.index() < leaf)),
        }
    }

    fn fence_in(&mut self, fences: &[Span]) {
        if fences.is_empty() {
            return;
        }
        let mut inside = vec![(COMMON, LeafId::NONE)];
        let mut fences = fences.iter().peekable();
        for unit in self.tree.leaf_ids() {
            while inside.pop_if(|(_, end)| *end <= unit).is_some() {}
            while let Some(fence) = fences.next_if(|fence| fence.leaves.start == self.leaves_of(unit).start) {
                inside.push((self.zone_tops.len() as u32, self.unit_at(fence.leaves.end)));
                let holder = self.leaves.holder(fence.subtree);
                self.zone_tops.push(match &self.tree {
                    Cow::Borrowed(_) => holder,
                    Cow::Owned(tree) => NodeId::new(tree.node_rows().partition_point(|row| row.0 < holder.0)),
                });
            }
            self.zones.push(inside[inside.len() - 1].0);
        }
    }

    fn check_pins(&self, spans: &[Span], bins: &Bins) -> Result<(), Error> {
        let mut first = BTreeMap::new();
        for (&(unit, bin), (_, subtree)) in self.pins.iter().zip(spans.iter().filter_map(|span| span.pin)) {
            let (zone, other) = *first.entry(bin).or_insert((self.zone(unit), subtree));
            if zone != self.zone(unit) {
                return Err(Error::PinsAcrossIsolation { bin, subtrees: [other, subtree] });
            }
        }
        for (bin, Pinned { weight, .. }) in self.pinned_bins() {
            let subtree = first[&bin].1;
            let capacity = bins.size(bin).ok_or(Error::NoSuchBin { bin, subtree })?.capacity;
            if weight > capacity {
                let proof = Error::PinnedTooHeavy { bin, subtree, weight, capacity };
                return Err(unless_rounding(proof, subtree, weight - capacity, self.allowance));
            }
        }
        Ok(())
    }
}

/// Outer subtrees come before those inside them.
fn spans(tree: &Tree, subtrees: impl Iterator<Item = (Child, Option<(u32, Child)>)>) -> Vec<Span> {
    let mut spans: Vec<_> =
        subtrees.map(|(subtree, pin)| Span { leaves: tree.leaves_of(subtree), subtree, pin }).collect();
    sort_by_key(&mut spans, |span| (span.leaves.start, Reverse(span.leaves.end), span.subtree, span.pin));
    spans
}

/// A pin anywhere inside a span pins all of it.
fn outermost(spans: Vec<Span>) -> Result<Vec<Span>, Error> {
    let mut outer: Vec<Span> = Vec::new();
    for span in spans {
        match outer.last_mut().filter(|last| span.leaves.start < last.leaves.end) {
            None => outer.push(span),
            Some(last) => match (last.pin, span.pin) {
                (Some(a), Some(b)) if a.0 != b.0 => {
                    return Err(Error::TwoPins { whole: last.subtree, pins: [a, b] });
                }
                (pin, other) => last.pin = pin.or(other),
            },
        }
    }
    Ok(outer)
}

fn check_spans(tree: &Tree, spans: &[Span], fences: &[Span], problem: &Problem) -> Result<(), Error> {
    let capacity = problem.bins.largest().capacity;
    for span in spans.iter().filter(|span| span.pin.is_none() && span.leaves.len() > 1) {
        if let excess @ 1.. = tree.weight_of(span.subtree).saturating_sub(capacity) {
            let proof = Error::KeptTooHeavy { subtree: span.subtree, capacity };
            return Err(unless_rounding(proof, span.subtree, excess, problem.allowance(tree)));
        }
    }
    for fence in fences {
        let around = spans[..spans.partition_point(|span| span.leaves.start <= fence.leaves.start)].last();
        if let Some(span) =
            around.filter(|span| span.leaves.end >= fence.leaves.end && span.leaves != fence.leaves)
        {
            return Err(Error::IsolatedInsideWhole { isolated: fence.subtree, whole: span.subtree });
        }
    }
    Ok(())
}

fn unless_rounding(proof: Error, subtree: Child, excess: Weight, allowance: Weight) -> Error {
    if excess > allowance { proof } else { Error::TooCloseToTell { subtree } }
}

fn contract(tree: &Tree, spans: &[Span]) -> Tree {
    let (mut spans, mut next) = (spans.iter().peekable(), 0);
    let units = std::iter::from_fn(|| {
        let leaf = (next < tree.leaf_count()).then(|| LeafId::new(next))?;
        let subtree =
            spans.next_if(|span| span.leaves.start == next).map_or(Child::Leaf(leaf), |span| span.subtree);
        next = tree.leaves_of(subtree).end;
        Some((leaf, tree.holder(subtree), tree.weight_of(subtree)))
    });
    tree.select(NodeId::ROOT, units)
}
