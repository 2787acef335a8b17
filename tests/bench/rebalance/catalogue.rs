//! A real tree that changes round by round, with one placement for each method under test.

use std::collections::{BTreeMap, HashMap};
use std::fmt::Write;

use fastrand::Rng;
use sbp_tests::Db;

/// The columns of `leaves` that hold a placement. A placement is known by its index here.
pub const COLUMNS: [&str; 5] = ["bin_0", "bin_1", "bin_2", "bin_3", "bin_4"];

#[derive(Clone, Copy)]
pub struct Leaf {
    pub id: i64,
    pub parent: i64,
    pub weight: i64,
    pub bins: [i64; COLUMNS.len()],
    /// Inserted in the latest round.
    pub new: bool,
}

/// Parent 0 stands for none.
pub struct Catalogue {
    parents: BTreeMap<i64, i64>,
    /// In the order of their ids.
    pub leaves: Vec<Leaf>,
    next_id: i64,
    rng: Rng,
}

pub fn integers<const N: usize>(row: &str) -> [i64; N] {
    let mut values = row.split('|').map(|text| text.parse().expect("an integer"));
    std::array::from_fn(|_| values.next().expect("a column"))
}

impl Catalogue {
    /// Splits a table into `nodes` and `leaves`, so that a node that loses its leaves stays a node.
    pub fn new(db: &Db, table: &str) -> Catalogue {
        let columns = COLUMNS.map(|column| format!("{column} int")).join(", ");
        db.run(&format!(
            "DROP TABLE IF EXISTS nodes, leaves;
             CREATE UNLOGGED TABLE nodes AS
             SELECT id, parent_id FROM {table} WHERE id IN (SELECT parent_id FROM {table});
             CREATE UNLOGGED TABLE leaves (id bigint, parent_id bigint, weight bigint, {columns})"
        ));
        let nodes = db.rows("SELECT id, coalesce(parent_id, 0) FROM nodes");
        let leaves = db.rows(&format!(
            "SELECT id, coalesce(parent_id, 0), coalesce(weight, 0) FROM {table} t
             WHERE NOT EXISTS (SELECT FROM nodes n WHERE n.id = t.id) ORDER BY id"
        ));
        let leaf = |[id, parent, weight]: [i64; 3]| Leaf {
            id,
            parent,
            weight,
            bins: [0; COLUMNS.len()],
            new: false,
        };
        Catalogue {
            parents: nodes.iter().map(|row| integers::<2>(row).into()).collect(),
            leaves: leaves.iter().map(|row| leaf(integers(row))).collect(),
            next_id: db.int(&format!("SELECT max(id) + 1 FROM {table}")),
            rng: Rng::with_seed(1),
        }
    }

    /// Writes the leaves to their table. In the placement `unplaced`, the new ones have no bin.
    pub fn store(&self, db: &Db, unplaced: Option<usize>) {
        let mut csv = String::from("header\n");
        for leaf in &self.leaves {
            write!(csv, "{},{},{}", leaf.id, leaf.parent, leaf.weight).expect("write to a string");
            for (column, &bin) in leaf.bins.iter().enumerate() {
                let bin = if leaf.new && unplaced == Some(column) { -1 } else { bin };
                write!(csv, ",{bin}").expect("write to a string");
            }
            csv.push('\n');
        }
        db.run("TRUNCATE leaves");
        db.copy_csv("leaves", csv.as_bytes());
    }

    pub fn total_weight(&self) -> i64 {
        self.leaves.iter().map(|leaf| leaf.weight).sum()
    }

    pub fn loads(&self, column: usize) -> BTreeMap<i64, i64> {
        let mut loads = BTreeMap::new();
        for leaf in &self.leaves {
            *loads.entry(leaf.bins[column]).or_default() += leaf.weight;
        }
        loads
    }

    pub fn place(&mut self, column: usize, id: i64, bin: i64) {
        let at = self.leaves.binary_search_by_key(&id, |leaf| leaf.id).expect("a leaf");
        self.leaves[at].bins[column] = bin;
    }

    /// Deletes 0.25% of the leaves anywhere, and inserts 1% in three subtrees. Each new leaf copies
    /// the parent, the weight and the bins of a leaf there. Every fourth round a category moves.
    pub fn change(&mut self, db: &Db, round: usize) {
        self.leaves.retain(|_| self.rng.u32(..400) > 0);
        for leaf in &mut self.leaves {
            leaf.new = false;
        }
        let mut born = Vec::new();
        for top in self.random_nodes(3, 0.002..0.05) {
            let under = |leaf: &&Leaf| self.path(leaf.parent).any(|node| node == top);
            let models: Vec<Leaf> = self.leaves.iter().filter(under).copied().collect();
            for _ in 0..self.leaves.len() / 300 {
                born.push(Leaf { id: self.next_id, new: true, ..models[self.rng.usize(..models.len())] });
                self.next_id += 1;
            }
        }
        self.leaves.extend(born);
        if round.is_multiple_of(4) {
            let node = self.random_nodes(1, 0.0005..0.005)[0];
            let outside = |&other: &i64| self.path(other).all(|above| above != node);
            let others: Vec<_> = self.parents.keys().copied().filter(outside).collect();
            let parent = others[self.rng.usize(..others.len())];
            self.parents.insert(node, parent);
            db.run(&format!("UPDATE nodes SET parent_id = {parent} WHERE id = {node}"));
        }
    }

    fn path(&self, node: i64) -> impl Iterator<Item = i64> {
        std::iter::successors(Some(node), |node| self.parents.get(node).copied()).filter(|&node| node != 0)
    }

    /// Nodes drawn evenly from those that hold such a share of the leaves.
    fn random_nodes(&mut self, count: usize, share: std::ops::Range<f64>) -> Vec<i64> {
        let (mut own, mut below) = (HashMap::<i64, usize>::new(), BTreeMap::<i64, usize>::new());
        for leaf in &self.leaves {
            *own.entry(leaf.parent).or_default() += 1;
        }
        for (parent, leaves) in own {
            for node in self.path(parent) {
                *below.entry(node).or_default() += leaves;
            }
        }
        below.retain(|_, leaves| share.contains(&(*leaves as f64 / self.leaves.len() as f64)));
        let nodes: Vec<_> = below.into_keys().collect();
        (0..count).map(|_| nodes[self.rng.usize(..nodes.len())]).collect()
    }
}
