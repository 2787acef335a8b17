//! The tree as the search sees it: parts that stay closed until something needs to split them.
//!
//! Most of a large tree is never opened, so the search's time and memory follow the number of bins,
//! not of leaves. Chains of only children are one part. A node's light children are gathered into
//! sand, and a crowd of heavy ones is dealt into stripes, so that no part has many children.

use std::cmp::Reverse;
use std::ops::Range;

use super::task::{Pin, Task};
use crate::ids::id;
use crate::interrupt::{Polled, filled, poll, sort_by_key};
use crate::{BinId, Child, Cost, NodeId, Tree, Weight};

/// A child is light up to its parent's weight divided by this, or a bin's size divided by it if that is less.
const LIGHT: u64 = 16;
/// Up to this many light children stay loose, and sand falls into this many piles.
const LOOSE: usize = 4;
/// More heavy children than this are dealt into stripes.
const CROWD: usize = 96;
/// The work that making one part counts as. It also bounds their memory.
const WORK_PER_PART: u64 = 30;

id! {
    /// A part. Its children have higher ids.
    PartId
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Leaf,
    Node,
    /// Light siblings. Free to split.
    Sand,
    /// An even sample of a crowd of siblings. Free to split.
    Stripe,
}

impl Kind {
    /// Whether the part only gathers siblings, so that splitting it splits no node.
    pub fn is_free_to_split(self) -> bool {
        matches!(self, Self::Sand | Self::Stripe)
    }
}

/// A subtree, or several sibling subtrees, that the search handles as one.
#[derive(Clone, Debug)]
pub struct Part {
    pub kind: Kind,
    pub parent: PartId,
    pub weight: Weight,
    pub leaves: u32,
    /// The weight of the lightest leaf that weighs anything: splitting the part cannot fill a smaller gap.
    pub grain: Weight,
    /// What each bin that holds some of this part pays for it.
    pub cost: Cost,
    /// What a bin that holds all of it pays for it and everything inside.
    pub whole_cost: Cost,
    /// For a leaf, the bin it is pinned to.
    pub pin: BinId,
    /// The part's subtrees, as positions in [`Parts::members`].
    members: Range<u32>,
    /// The ids of the part's children. Empty until it is opened.
    children: Range<u32>,
}

/// The parts that have been made so far, from the root down.
pub struct Parts<'a> {
    pub tree: &'a Tree,
    pins: &'a [Pin],
    /// The size of the largest bin.
    pub bin_size: Weight,
    pub all: Vec<Part>,
    members: Vec<Child>,
    /// For each node, the cost of the nodes before it in preorder.
    cost_before: Vec<Cost>,
    /// The [`Part::grain`] of each node.
    grains: Vec<Weight>,
    /// A multiplier that shuffles the siblings of equal weight, unless it is 0.
    salt: u64,
    /// The work done so far by everything that uses these parts.
    pub work: u64,
}

impl<'a> Parts<'a> {
    pub const ROOT: PartId = PartId(0);

    pub fn new(task: &Task<'a>, seed: u64) -> Self {
        let tree = task.tree;
        let mut cost_before = Vec::with_capacity(tree.nodes().len() + 1);
        cost_before.push(0);
        for node in tree.top_down() {
            cost_before.push(cost_before[node] + tree.cost(node));
        }

        let mut grains = filled(Weight::MAX, tree.nodes().len());
        for (&parent, &weight) in tree.leaf_parents().iter().zip(tree.weights()).polled() {
            grains[parent] = grains[parent].min(grain(weight));
        }
        for node in tree.bottom_up().filter(|&node| node != NodeId::ROOT) {
            let parent = tree.nodes()[node].parent;
            grains[parent] = grains[parent].min(grains[node]);
        }

        let mut parts = Self {
            tree,
            pins: task.pins,
            bin_size: task.largest_bin(),
            all: Vec::new(),
            members: vec![Child::Node(NodeId::ROOT)],
            cost_before,
            grains,
            salt: seed.wrapping_mul(0x9e37_79b9_7f4a_7c15),
            work: 0,
        };
        parts.add(PartId::NONE, 0..1, Kind::Node);
        parts
    }

    /// The runs of leaves that make up a part.
    pub fn runs(&self, part: PartId) -> impl Iterator<Item = Range<usize>> {
        self.members_of(&self.all[part].members).iter().polled().map(|&child| self.tree.leaves_of(child))
    }

    /// Whether the part is more than a leaf, and holds a pinned one.
    pub fn must_open(&self, part: PartId) -> bool {
        self.all[part].kind != Kind::Leaf
            && !self.pins.is_empty()
            && self.runs(part).any(|run| self.pin_in(run).is_some())
    }

    /// The children of a part that has been opened.
    pub fn children(&self, part: PartId) -> Range<u32> {
        self.all[part].children.clone()
    }

    /// Opens a part that is not a leaf, and returns its children.
    pub fn open(&mut self, part: PartId) -> impl Iterator<Item = PartId> + use<> {
        if self.all[part].children.is_empty() {
            let first = self.all.len() as u32;
            self.add_children(part);
            self.all[part].children = first..self.all.len() as u32;
        }
        self.children(part).map(PartId)
    }

    fn members_of(&self, range: &Range<u32>) -> &[Child] {
        &self.members[range.start as usize..range.end as usize]
    }

    /// The bin of the first pinned leaf in a run of leaves.
    fn pin_in(&self, run: Range<usize>) -> Option<BinId> {
        let pin = self.pins.get(self.pins.partition_point(|pin| pin.leaf.index() < run.start))?;
        (pin.leaf.index() < run.end).then_some(pin.bin)
    }

    /// The end of the chain of only children that starts at `child`.
    fn chain_end(&self, mut child: Child) -> Child {
        while let Child::Node(node) = child {
            let Some(first) = self.tree.children(node).next() else { break };
            if self.tree.leaves_of(first) != self.tree.leaves_of(child) {
                break;
            }
            poll();
            child = first;
        }
        child
    }

    /// Makes a part of some members. `kind` counts only if they are several: one alone is a leaf or a node.
    fn add(&mut self, parent: PartId, members: Range<u32>, kind: Kind) {
        let mut part = Part {
            kind,
            parent,
            weight: 0,
            leaves: 0,
            grain: Weight::MAX,
            cost: 0,
            whole_cost: 0,
            pin: BinId::NONE,
            members: members.clone(),
            children: 0..0,
        };
        for &child in self.members_of(&members).iter().polled() {
            part.weight += self.tree.weight_of(child);
            part.leaves += self.tree.leaves_of(child).len() as u32;
            if let Child::Node(node) = child {
                part.whole_cost += self.cost_before[self.tree.nodes()[node].end] - self.cost_before[node];
                part.grain = part.grain.min(self.grains[node]);
            } else {
                part.grain = part.grain.min(grain(self.tree.weight_of(child)));
            }
        }

        if let &[only] = self.members_of(&members) {
            if let (Child::Node(top), Child::Node(end)) = (only, self.chain_end(only)) {
                part.kind = Kind::Node;
                part.cost = self.cost_before[end.index() + 1] - self.cost_before[top];
            } else {
                part.kind = Kind::Leaf;
                part.pin = self.pin_in(self.tree.leaves_of(only)).unwrap_or(BinId::NONE);
            }
        }
        self.work += WORK_PER_PART + members.len() as u64 / 8;
        self.all.push(part);
    }

    /// Makes the children of a part: stripes for a crowd, and otherwise a part for each heavy member, and
    /// sand.
    fn add_children(&mut self, part: PartId) {
        let Part { kind, weight, mut members, .. } = self.all[part].clone();
        let end = self.chain_end(self.members[members.start as usize]);
        if kind == Kind::Node
            && let Child::Node(node) = end
        {
            members = self.add_members(node);
        }

        let light = weight.min(self.bin_size) / LIGHT;
        let heavy = self.members_of(&members).partition_point(|&child| self.tree.weight_of(child) > light);
        if heavy > CROWD {
            self.deal(part, members, heavy.div_ceil(CROWD).min(CROWD / 8));
            return;
        }

        let sand = members.start + heavy as u32..members.end;
        for at in members.start..sand.start {
            self.add(part, at..at + 1, Kind::Node);
        }
        let per_pile =
            if kind == Kind::Sand || sand.len() <= LOOSE { sand.len().div_ceil(LOOSE) } else { sand.len() };
        for start in sand.clone().step_by(per_pile.max(1)) {
            self.add(part, start..sand.end.min(start + per_pile as u32), Kind::Sand);
        }
    }

    /// Appends a node's children to the members, heaviest first, and returns their positions.
    fn add_members(&mut self, node: NodeId) -> Range<u32> {
        let tree = self.tree;
        let start = self.members.len();
        self.members.extend(tree.children(node));
        let shuffled = |child| (tree.leaves_of(child).start as u64).wrapping_mul(self.salt);
        sort_by_key(&mut self.members[start..], |&child| {
            (Reverse(tree.weight_of(child)), shuffled(child), child)
        });
        start as u32..self.members.len() as u32
    }

    /// Deals the members like cards, so that each stripe has the same mix of weights, still in order.
    fn deal(&mut self, part: PartId, members: Range<u32>, stripes: usize) {
        let deck = self.members_of(&members).to_vec();
        let mut end = members.start;
        for stripe in 0..stripes {
            let start = end;
            for &child in deck[stripe..].iter().step_by(stripes).polled() {
                self.members[end as usize] = child;
                end += 1;
            }
            self.add(part, start..end, Kind::Stripe);
        }
    }
}

/// The [`Part::grain`] of one leaf. A weightless leaf fills no gap.
fn grain(weight: Weight) -> Weight {
    if weight == 0 { Weight::MAX } else { weight }
}
