//! A squarified treemap (Bruls, Huizing and van Wijk) of a placement, with a bounded number of tiles.
//!
//! Areas are in exact proportion to weights. Siblings too small to see are merged, one tile for each
//! bin that they are in, so colours keep their true shares however large the tree.

use std::collections::{BTreeMap, VecDeque};

use crate::interrupt::{Polled, sort_by};
use crate::{BinId, Child, LeafId, NodeId, Placement, Tree, Weight};

/// No tile is made for less than this share of the picture, but for one remainder in each frame.
const LEAST_SHARE: f64 = 1.0 / 6000.0;
const MOST_FRAMES: usize = 1500;
const MOST_LEVELS: u32 = 24;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rect {
    pub x: f64,
    pub y: f64,
    pub width: f64,
    pub height: f64,
}

/// The outline of a node.
pub struct Frame {
    pub rect: Rect,
    pub node: NodeId,
    /// How many frames are around it.
    pub level: u32,
}

/// One leaf, or some small things under one node.
pub struct Tile {
    pub rect: Rect,
    pub contents: Contents,
}

#[derive(Clone, Copy)]
pub struct Contents {
    /// `None` for a remainder in several bins.
    pub bin: Option<BinId>,
    pub weight: Weight,
    pub leaves: usize,
    pub first: LeafId,
}

#[derive(Default)]
pub struct Treemap {
    /// Outer ones first.
    pub frames: Vec<Frame>,
    pub tiles: Vec<Tile>,
}

enum Item {
    Node(NodeId),
    Tile(Contents),
}

impl Treemap {
    /// If nothing weighs anything, every leaf gets the same area.
    pub fn new(tree: &Tree, placement: &Placement, canvas: Rect) -> Self {
        let size = |weight: Weight, leaves: usize| {
            if tree.total_weight() > 0 { weight as f64 } else { leaves as f64 }
        };
        let least = size(tree.total_weight(), tree.leaf_count()) * LEAST_SHARE;
        let mut map = Self::default();
        let top = crate::report::internal_nodes(tree).next().unwrap_or(NodeId::ROOT);
        let mut queue = VecDeque::from_iter((tree.leaf_count() > 0).then_some((top, canvas, 0)));
        while let Some((top, rect, level)) = queue.pop_front() {
            map.frames.push(Frame { rect, node: top, level });
            // A chain of only children is one frame.
            let node = tree.holder(Child::Node(top));
            let (mut items, mut small) = (Vec::new(), BTreeMap::<BinId, Contents>::new());
            let mut frames_left = if level < MOST_LEVELS {
                MOST_FRAMES.saturating_sub(map.frames.len() + queue.len())
            } else {
                0
            };
            for child in tree.children(node) {
                let (leaves, size) =
                    (tree.leaves_of(child), size(tree.weight_of(child), tree.leaves_of(child).len()));
                let of_leaf = |leaf: LeafId| Contents {
                    bin: Some(placement.bins[leaf]),
                    weight: tree.weights()[leaf],
                    leaves: 1,
                    first: leaf,
                };
                match child {
                    Child::Node(child) if size >= 4.0 * least && frames_left > 0 => {
                        frames_left -= 1;
                        items.push((size, Item::Node(child)));
                    }
                    _ if leaves.len() == 1 && size >= least => {
                        items.push((size, Item::Tile(of_leaf(LeafId::new(leaves.start)))))
                    }
                    _ => leaves.map(LeafId::new).polled().for_each(|leaf| {
                        small
                            .entry(placement.bins[leaf])
                            .and_modify(|sum| *sum = sum.plus(of_leaf(leaf)))
                            .or_insert(of_leaf(leaf));
                    }),
                }
            }
            let (seen, rest): (Vec<_>, Vec<_>) =
                small.into_values().polled().partition(|sum| size(sum.weight, sum.leaves) >= least);
            let merged = seen.into_iter().chain(rest.into_iter().reduce(Contents::plus));
            items.extend(
                merged.map(|sum| (size(sum.weight, sum.leaves), Item::Tile(sum))).filter(|item| item.0 > 0.0),
            );
            sort_by(&mut items, |a, b| b.0.total_cmp(&a.0));
            let sizes: Vec<_> = items.iter().map(|item| item.0).collect();
            for ((_, item), rect) in items.into_iter().zip(squarify(&sizes, rect)) {
                match item {
                    Item::Node(child) => queue.push_back((child, rect, level + 1)),
                    Item::Tile(contents) => map.tiles.push(Tile { rect, contents }),
                }
            }
        }
        map
    }
}

impl Contents {
    fn plus(self, other: Self) -> Self {
        let bin = self.bin.filter(|_| self.bin == other.bin);
        Self { bin, weight: self.weight + other.weight, leaves: self.leaves + other.leaves, ..self }
    }
}

/// Cuts `rect` in proportion to `sizes`, which are positive and descend, into near-squares.
fn squarify(mut sizes: &[f64], mut rect: Rect) -> Vec<Rect> {
    let mut rects = Vec::with_capacity(sizes.len());
    while !sizes.is_empty() {
        let scale = rect.width * rect.height / sizes.iter().sum::<f64>();
        let (wide, side) = (rect.width >= rect.height, rect.width.min(rect.height));
        let worst_ratio = |sum: f64, last: f64| {
            let thickness = sum * scale / side;
            (sizes[0] * scale / (thickness * thickness)).max(thickness * thickness / (last * scale))
        };
        let (mut count, mut sum) = (1, sizes[0]);
        while sizes
            .get(count)
            .is_some_and(|&next| worst_ratio(sum + next, next) <= worst_ratio(sum, sizes[count - 1]))
        {
            (count, sum) = (count + 1, sum + sizes[count]);
        }
        let (thickness, mut along) = (if side > 0.0 { sum * scale / side } else { 0.0 }, 0.0);
        for size in &sizes[..count] {
            let length = side * size / sum;
            rects.push(match wide {
                true => Rect { y: rect.y + along, width: thickness, height: length, ..rect },
                false => Rect { x: rect.x + along, width: length, height: thickness, ..rect },
            });
            along += length;
        }
        rect = match wide {
            true => Rect { x: rect.x + thickness, width: (rect.width - thickness).max(0.0), ..rect },
            false => Rect { y: rect.y + thickness, height: (rect.height - thickness).max(0.0), ..rect },
        };
        sizes = &sizes[count..];
    }
    rects
}
