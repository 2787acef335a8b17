//! Trees to test on.

use fastrand::Rng;
use sbp_core::{RowId, Tree, Weight};

#[derive(Default, Debug)]
pub struct Rows {
    pub parents: Vec<RowId>,
    pub weights: Vec<Option<Weight>>,
}

impl Rows {
    pub fn with_root() -> (Self, RowId) {
        let mut rows = Self::default();
        let root = rows.node(RowId::NONE);
        (rows, root)
    }

    pub fn node(&mut self, parent: RowId) -> RowId {
        self.parents.push(parent);
        self.weights.push(None);
        RowId::new(self.parents.len() - 1)
    }

    pub fn leaves(&mut self, parent: RowId, weights: impl IntoIterator<Item = Weight>) {
        for weight in weights {
            self.parents.push(parent);
            self.weights.push(Some(weight));
        }
    }

    /// A node under `parent` that holds these leaves.
    pub fn family(&mut self, parent: RowId, weights: impl IntoIterator<Item = Weight>) {
        let node = self.node(parent);
        self.leaves(node, weights);
    }

    pub fn tree(&self) -> Tree {
        Tree::build(&self.parents, |row| self.weights[row]).unwrap()
    }
}

pub fn units(count: u64) -> impl Iterator<Item = Weight> {
    (0..count).map(|_| 1)
}

/// A forest of any shape, with leaves and nodes mixed among siblings.
pub fn random(rng: &mut Rng, leaves: usize, mut weight: impl FnMut(&mut Rng) -> Weight) -> Tree {
    let mut rows = Rows::default();
    let mut nodes = vec![RowId::NONE];
    let (bushiness, reach) = (rng.u32(1..7), rng.usize(1..=leaves.max(1)));
    for _ in 0..leaves {
        while rng.u32(0..10) < bushiness {
            let parent = nodes[rng.usize(nodes.len().saturating_sub(reach)..nodes.len())];
            nodes.push(rows.node(parent));
        }
        let parent = nodes[rng.usize(nodes.len().saturating_sub(reach)..nodes.len())];
        rows.leaves(parent, [weight(rng)]);
    }
    rows.tree()
}

/// A tree of up to `most` leaves, some of weight 0, and a capacity that each of them fits.
pub fn small(seed: u64, most: usize) -> (Tree, Weight) {
    let mut rng = Rng::with_seed(seed);
    let capacity = rng.u64(1..=20);
    let (leaves, heaviest) = (rng.usize(1..=most), rng.u64(1..=capacity));
    (random(&mut rng, leaves, |rng| rng.u64(0..=heaviest)), capacity)
}

pub fn figure_1(k: u64, c: Weight) -> Tree {
    let (mut rows, root) = Rows::with_root();
    for _ in 0..k {
        rows.family(root, (0..4).map(|less| c / 4 - less));
    }
    rows.tree()
}

pub fn theorem_3(n: u64) -> Tree {
    let (mut rows, root) = Rows::with_root();
    let mut spine = vec![root];
    for level in 1..2 * n - 2 {
        spine.push(rows.node(spine[level as usize - 1]));
    }
    rows.family(spine[spine.len() - 1], units(2 * n + 1));
    for &z in spine.iter().rev() {
        rows.family(z, units(2 * n + 1));
    }
    rows.tree()
}

pub fn figure_4(c: Weight) -> Tree {
    let (mut rows, root) = Rows::with_root();
    for _ in 0..c {
        rows.family(root, units(c - 1));
    }
    rows.tree()
}

pub fn flat(weights: impl IntoIterator<Item = Weight>) -> Tree {
    let (mut rows, root) = Rows::with_root();
    rows.leaves(root, weights);
    rows.tree()
}

pub fn alternating() -> Tree {
    flat([1, 10].repeat(10))
}

/// One leaf, then `m` caterpillars of `c` leaves with the deepest last.
pub fn caterpillars(c: Weight, m: u64) -> Tree {
    let (mut rows, root) = Rows::with_root();
    rows.leaves(root, [1]);
    for _ in 0..m {
        let mut node = root;
        for _ in 1..c {
            node = rows.node(node);
            rows.leaves(node, [1]);
        }
        rows.leaves(node, [1]);
    }
    rows.tree()
}
