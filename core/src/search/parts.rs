//! The tree as the search sees it: parts that stay closed until something needs to split them.
//!
//! Most of a large tree is never opened, so the search's time and memory follow the number of bins,
//! not of leaves. Chains of only children are one part. A node's light children are gathered into
//! sand, and a crowd of heavy ones is dealt into stripes, so that no part has many children.

use std::cmp::Reverse;
use std::ops::Range;

use super::Task;
use crate::ids::id;
use crate::interrupt::{Polled, filled, sort_by_key};
use crate::{BinId, Child, Cost, LeafId, NodeId, Tree, Weight};

/// A child is light below this share of its parent, or of a bin if that is less.
const LIGHT: u64 = 16;
/// Up to this many light children stay loose, and sand falls into this many heaps.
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

#[derive(Clone, Debug)]
pub struct Part {
    pub kind: Kind,
    pub parent: PartId,
    pub weight: Weight,
    pub leaves: u32,
    /// Its lightest leaf that weighs anything: splitting it cannot fill a smaller gap.
    pub grain: Weight,
    /// What each bin that holds some of this part pays for it.
    pub cost: Cost,
    /// What a bin that holds all of it pays for it and everything inside.
    pub whole_cost: Cost,
    /// For a leaf, the bin it is pinned to.
    pub pin: BinId,
    /// Its subtrees, as positions in [`Parts::members`].
    members: Range<u32>,
    /// Empty until it is opened.
    children: Range<u32>,
}

pub struct Parts<'a> {
    pub tree: &'a Tree,
    pins: &'a [(LeafId, BinId)],
    /// The size of the largest bin.
    pub bin_size: Weight,
    pub all: Vec<Part>,
    members: Vec<Child>,
    /// The cost of the nodes before each, in preorder.
    cost_before: Vec<Cost>,
    /// By node.
    grains: Vec<Weight>,
    /// Shuffles the siblings of equal weight, unless it is 0.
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
        tree.top_down().for_each(|node| cost_before.push(cost_before[node] + tree.cost(node)));
        let mut grains = filled(Weight::MAX, tree.nodes().len());
        for (&parent, &weight) in tree.leaf_parents().iter().zip(tree.weights()).polled() {
            grains[parent] = grains[parent].min(grain(weight));
        }
        for node in tree.bottom_up().filter(|&node| node != NodeId::ROOT) {
            let parent = tree.nodes()[node].parent;
            grains[parent] = grains[parent].min(grains[node]);
        }
        let members = vec![Child::Node(NodeId::ROOT)];
        let mut parts = Self {
            tree,
            pins: task.pins,
            bin_size: task.largest_bin(),
            all: Vec::new(),
            members,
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

    fn pin_in(&self, run: Range<usize>) -> Option<BinId> {
        let pin = self.pins.get(self.pins.partition_point(|pin| pin.0.index() < run.start))?;
        (pin.0.index() < run.end).then_some(pin.1)
    }

    /// Follows only children down.
    fn chain_end(&self, mut child: Child) -> Child {
        while let Child::Node(node) = child {
            let Some(first) = self.tree.children(node).next() else { break };
            if self.tree.leaves_of(first) != self.tree.leaves_of(child) {
                break;
            }
            crate::interrupt::poll();
            child = first;
        }
        child
    }

    fn add(&mut self, parent: PartId, members: Range<u32>, kind: Kind) {
        let (mut weight, mut leaves, mut whole_cost, mut finest) = (0, 0, 0, Weight::MAX);
        for &child in self.members_of(&members).iter().polled() {
            weight += self.tree.weight_of(child);
            leaves += self.tree.leaves_of(child).len() as u32;
            if let Child::Node(node) = child {
                whole_cost += self.cost_before[self.tree.nodes()[node].end] - self.cost_before[node];
                finest = finest.min(self.grains[node]);
            } else {
                finest = finest.min(grain(self.tree.weight_of(child)));
            }
        }
        let (mut kind, mut cost, mut pin) = (kind, 0, BinId::NONE);
        if let &[top] = self.members_of(&members) {
            match (top, self.chain_end(top)) {
                (Child::Node(top), Child::Node(end)) => {
                    (kind, cost) = (Kind::Node, self.cost_before[end.index() + 1] - self.cost_before[top]);
                }
                _ => (kind, pin) = (Kind::Leaf, self.pin_in(self.tree.leaves_of(top)).unwrap_or(BinId::NONE)),
            }
        }
        self.work += WORK_PER_PART + members.len() as u64 / 8;
        self.all.push(Part {
            kind,
            parent,
            weight,
            leaves,
            grain: finest,
            cost,
            whole_cost,
            pin,
            members,
            children: 0..0,
        });
    }

    fn add_children(&mut self, part: PartId) {
        let (tree, Part { kind, weight, mut members, .. }) = (self.tree, self.all[part].clone());
        if let (Kind::Node, Child::Node(node)) = (kind, self.chain_end(self.members[members.start as usize]))
        {
            let start = self.members.len();
            self.members.extend(tree.children(node));
            let shuffled = |child| (tree.leaves_of(child).start as u64).wrapping_mul(self.salt);
            sort_by_key(&mut self.members[start..], |&child| {
                (Reverse(tree.weight_of(child)), shuffled(child), child)
            });
            members = start as u32..self.members.len() as u32;
        }
        let light = weight.min(self.bin_size) / LIGHT;
        let heavy = self.members_of(&members).partition_point(|&child| tree.weight_of(child) > light);
        if heavy > CROWD {
            return self.deal(part, members, heavy.div_ceil(CROWD).min(CROWD / 8));
        }
        let sand = members.start + heavy as u32..members.end;
        (members.start..sand.start).for_each(|at| self.add(part, at..at + 1, Kind::Node));
        let heap =
            if kind == Kind::Sand || sand.len() <= LOOSE { sand.len().div_ceil(LOOSE) } else { sand.len() };
        for start in sand.clone().step_by(heap.max(1)) {
            self.add(part, start..sand.end.min(start + heap as u32), Kind::Sand);
        }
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

fn grain(weight: Weight) -> Weight {
    if weight == 0 { Weight::MAX } else { weight }
}
