//! A squarified treemap (Bruls, Huizing and van Wijk) of a placement, with a bounded number of tiles.
//!
//! Areas are in exact proportion to weights. Siblings too small to see are merged, one tile for each
//! bin that they are in, so colours keep their true shares however large the tree.

use std::collections::{BTreeMap, VecDeque};

use crate::interrupt::{Polled, sort_by};
use crate::{BinId, Child, LeafId, NodeId, Placement, Tree, Weight};

/// No tile is made for less than this share of the picture, except for one remainder in each frame.
const LEAST_SHARE: f64 = 1.0 / 6000.0;
/// A node gets a frame only if it has the area of this many of the least tiles.
const LEAST_TILES_PER_FRAME: f64 = 4.0;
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

/// The area of one leaf, or of some small subtrees under one node.
pub struct Tile {
    pub rect: Rect,
    pub contents: Contents,
}

/// The leaves that a tile stands for.
#[derive(Clone, Copy)]
pub struct Contents {
    /// The bin of the leaves, or `None` for a remainder in several bins.
    pub bin: Option<BinId>,
    pub weight: Weight,
    pub leaves: usize,
    pub first: LeafId,
}

#[derive(Default)]
pub struct Treemap {
    /// The frames, outer ones first.
    pub frames: Vec<Frame>,
    pub tiles: Vec<Tile>,
}

/// Something that gets a part of a frame.
struct Item {
    size: f64,
    kind: ItemKind,
}

enum ItemKind {
    Frame(NodeId),
    Tile(Contents),
}

impl Treemap {
    /// Lays out a placement on the canvas. If nothing weighs anything, every leaf gets the same area.
    pub fn new(tree: &Tree, placement: &Placement, canvas: Rect) -> Self {
        let mut map = Self::default();
        if tree.leaf_count() == 0 {
            return map;
        }
        let divider = Divider::new(tree, placement);
        let top = crate::report::internal_nodes(tree).next().unwrap_or(NodeId::ROOT);
        let mut queue = VecDeque::from([Frame { rect: canvas, node: top, level: 0 }]);
        while let Some(frame) = queue.pop_front() {
            let Frame { rect, node, level } = frame;
            map.frames.push(frame);
            let frames_left = if level < MOST_LEVELS {
                MOST_FRAMES.saturating_sub(map.frames.len() + queue.len())
            } else {
                0
            };

            // A chain of only children is one frame.
            let items = divider.items(tree.holder(Child::Node(node)), frames_left);
            let sizes: Vec<_> = items.iter().map(|item| item.size).collect();
            for (item, rect) in items.into_iter().zip(squarify(&sizes, rect)) {
                match item.kind {
                    ItemKind::Frame(node) => queue.push_back(Frame { rect, node, level: level + 1 }),
                    ItemKind::Tile(contents) => map.tiles.push(Tile { rect, contents }),
                }
            }
        }
        map
    }
}

/// Decides which frames and tiles a node is divided into.
struct Divider<'a> {
    tree: &'a Tree,
    placement: &'a Placement,
    /// The size that [`LEAST_SHARE`] comes to.
    least: f64,
}

impl<'a> Divider<'a> {
    fn new(tree: &'a Tree, placement: &'a Placement) -> Self {
        let least = size_of_leaves(tree, tree.total_weight(), tree.leaf_count()) * LEAST_SHARE;
        Self { tree, placement, least }
    }

    /// The items inside a node, largest first. At most `frames_left` of them are frames.
    fn items(&self, node: NodeId, mut frames_left: usize) -> Vec<Item> {
        let mut items = Vec::new();
        let mut small_by_bin = BTreeMap::<BinId, Contents>::new();
        for child in self.tree.children(node) {
            let leaves = self.tree.leaves_of(child);
            let size = size_of_leaves(self.tree, self.tree.weight_of(child), leaves.len());
            if let Child::Node(child) = child
                && size >= LEAST_TILES_PER_FRAME * self.least
                && frames_left > 0
            {
                frames_left -= 1;
                items.push(Item { size, kind: ItemKind::Frame(child) });
            } else if leaves.len() == 1 && size >= self.least {
                items.push(Item { size, kind: ItemKind::Tile(self.contents_of(LeafId::new(leaves.start))) });
            } else {
                for leaf in leaves.map(LeafId::new).polled() {
                    let contents = self.contents_of(leaf);
                    let entry = small_by_bin.entry(self.placement.bins[leaf]);
                    entry.and_modify(|sum| *sum = sum.plus(contents)).or_insert(contents);
                }
            }
        }

        let size_of = |sum: &Contents| size_of_leaves(self.tree, sum.weight, sum.leaves);
        let (visible, too_small): (Vec<_>, Vec<_>) =
            small_by_bin.into_values().polled().partition(|sum| size_of(sum) >= self.least);
        let remainder = too_small.into_iter().reduce(Contents::plus);
        for sum in visible.into_iter().chain(remainder) {
            let size = size_of(&sum);
            if size > 0.0 {
                items.push(Item { size, kind: ItemKind::Tile(sum) });
            }
        }
        sort_by(&mut items, |a, b| b.size.total_cmp(&a.size));
        items
    }

    fn contents_of(&self, leaf: LeafId) -> Contents {
        Contents {
            bin: Some(self.placement.bins[leaf]),
            weight: self.tree.weights()[leaf],
            leaves: 1,
            first: leaf,
        }
    }
}

/// What the area of some leaves is in proportion to: their weight, or in a weightless tree their number.
fn size_of_leaves(tree: &Tree, weight: Weight, leaves: usize) -> f64 {
    if tree.total_weight() > 0 { weight as f64 } else { leaves as f64 }
}

impl Contents {
    fn plus(self, other: Self) -> Self {
        let bin = if self.bin == other.bin { self.bin } else { None };
        Self { bin, weight: self.weight + other.weight, leaves: self.leaves + other.leaves, ..self }
    }
}

/// Cuts `rect` in proportion to `sizes`, which are positive and descend, into near-squares.
fn squarify(mut sizes: &[f64], mut rect: Rect) -> Vec<Rect> {
    let mut rects = Vec::with_capacity(sizes.len());
    while !sizes.is_empty() {
        let scale = rect.width * rect.height / sizes.iter().sum::<f64>();
        let is_wide = rect.width >= rect.height;
        let side = rect.width.min(rect.height);

        // A strip along the shorter side takes sizes for as long as its worst aspect ratio gets no worse.
        let worst_ratio = |sum: f64, last: f64| {
            let thickness = sum * scale / side;
            (sizes[0] * scale / (thickness * thickness)).max(thickness * thickness / (last * scale))
        };
        let mut count = 1;
        let mut sum = sizes[0];
        while let Some(&next) = sizes.get(count)
            && worst_ratio(sum + next, next) <= worst_ratio(sum, sizes[count - 1])
        {
            count += 1;
            sum += next;
        }

        let thickness = if side > 0.0 { sum * scale / side } else { 0.0 };
        let mut along = 0.0;
        for size in &sizes[..count] {
            let length = side * size / sum;
            rects.push(if is_wide {
                Rect { y: rect.y + along, width: thickness, height: length, ..rect }
            } else {
                Rect { x: rect.x + along, width: length, height: thickness, ..rect }
            });
            along += length;
        }

        rect = if is_wide {
            Rect { x: rect.x + thickness, width: (rect.width - thickness).max(0.0), ..rect }
        } else {
            Rect { y: rect.y + thickness, height: (rect.height - thickness).max(0.0), ..rect }
        };
        sizes = &sizes[count..];
    }
    rects
}
