//! Trees built in memory: by hand, at random, or as the paper describes them.

use std::fmt::Write;

use fastrand::Rng;

use crate::Db;

/// Ids count from 1 in the order of creation, which is therefore the order of siblings.
#[derive(Default)]
pub struct Tree {
    rows: Vec<(Option<usize>, Option<u64>)>,
}

impl Tree {
    /// Adds an internal node, or a root if `parent` is `None`, and returns its id.
    pub fn node(&mut self, parent: impl Into<Option<usize>>) -> usize {
        self.rows.push((parent.into(), None));
        self.rows.len()
    }

    pub fn leaves(&mut self, parent: usize, weights: impl IntoIterator<Item = u64>) {
        self.rows.extend(weights.into_iter().map(|weight| (Some(parent), Some(weight))));
    }

    /// Creates or replaces `table (id, parent_id, weight)`.
    pub fn load(&self, db: &Db, table: &str) {
        let mut csv = String::from("id,parent_id,weight\n");
        for (i, (parent, weight)) in self.rows.iter().enumerate() {
            let parent = parent.map(|id| id.to_string()).unwrap_or_default();
            let weight = weight.map(|weight| weight.to_string()).unwrap_or_default();
            writeln!(csv, "{},{parent},{weight}", i + 1).expect("write to a string");
        }
        db.load_tree(table, csv.as_bytes());
    }

    /// A forest of `rows` rows whose leaves weigh 0 to `max_weight`. The seed also decides how deep
    /// it is and whether it has several roots.
    pub fn random(seed: u64, rows: usize, max_weight: u64) -> Tree {
        let mut rng = Rng::with_seed(seed);
        let reach = [4, 30, rows][rng.usize(..3)];
        let roots = [1, 3][rng.usize(..2)];
        let mut tree = Tree::default();
        for earlier in 0..rows {
            let parent = (earlier >= roots).then(|| earlier - rng.usize(..reach.min(earlier)));
            if let Some(parent) = parent {
                tree.rows[parent - 1].1 = None;
            }
            tree.rows.push((parent, Some(rng.u64(..=max_weight))));
        }
        tree
    }

    /// A root over leaves of these weights: plain bin packing.
    pub fn flat(weights: &[u64]) -> Tree {
        let mut tree = Tree::default();
        let root = tree.node(None);
        tree.leaves(root, weights.iter().copied());
        tree
    }

    /// A root over `nodes` nodes that each have leaves of these weights.
    pub fn two_levels(nodes: usize, weights: &[u64]) -> Tree {
        let mut tree = Tree::default();
        let root = tree.node(None);
        for _ in 0..nodes {
            let node = tree.node(root);
            tree.leaves(node, weights.iter().copied());
        }
        tree
    }

    /// The paper's Theorem 3, for capacity `4n`: a spine of nodes over `2n - 1` groups of unit leaves,
    /// each just above half a bin.
    pub fn theorem_3(n: usize) -> Tree {
        let mut tree = Tree::default();
        let mut spine = Vec::new();
        for _ in 0..2 * n - 2 {
            spine.push(tree.node(spine.last().copied()));
        }
        for &parent in spine.last().into_iter().chain(spine.iter().rev()) {
            let group = tree.node(parent);
            tree.leaves(group, vec![1; 2 * n + 1]);
        }
        tree
    }

    /// A root with one leaf, then `count` caterpillars of `length` unit leaves, the deepest last.
    pub fn caterpillars(count: usize, length: usize) -> Tree {
        let mut tree = Tree::default();
        let root = tree.node(None);
        tree.leaves(root, [1]);
        for _ in 0..count {
            let mut node = root;
            for _ in 1..length {
                node = tree.node(node);
                tree.leaves(node, [1]);
            }
            tree.leaves(node, [1]);
        }
        tree
    }
}
