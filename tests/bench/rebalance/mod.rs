//! How little `sbp_rebalance` moves, and what that costs in dispersal: `make bench-rebalance DATA=dir`.

mod catalogue;
mod rivals;

use sbp_tests::{DataDir, Db};

use crate::table::Table;
use crate::timing::{Seconds, timed};
use catalogue::{COLUMNS, Catalogue, integers};

const TREES: [&str; 5] = ["wordnet_nouns", "linux_files", "geonames_cities", "refseq_genomes", "icd10cm"];
const ROUNDS: usize = 20;
/// How many bins a tree starts in, unless its heaviest leaf needs larger ones.
const BINS: i64 = 64;
const FILL: &str = r#""fill": 0.8"#;

/// One for each of [`COLUMNS`].
const METHODS: [&str; 5] = ["sbp", "sbp, tidy", "sbp, unplaced", "afresh", "greedy"];
const PLAIN: usize = 0;
const TIDY: usize = 1;
const UNPLACED: usize = 2;
const AFRESH: usize = 3;
const GREEDY: usize = 4;

pub fn run() {
    let (data, db) = (DataDir::from_environment(), Db::with("SET work_mem = '256MB'; SET jit = off"));
    for tree in TREES {
        data.load_tree(&db, tree);
    }

    let names = format!("{:30}", "tree, method");
    let header = [&names, "moved / forced", "bins", "dispersal", "excess", "excess / fresh"];
    let table = Table::new("Twenty rounds of growth", &header);
    let times = TREES.map(|tree| Case::new(&db, tree).grow(&table));

    let header = ["tree", "auto", "sbp", "sbp, unplaced", "sbp, tidy"];
    let table = Table::new("Milliseconds a call after 1% growth: median and slowest round", &header);
    for (tree, times) in TREES.iter().zip(times) {
        let [plain, tidy, unplaced, auto, _] = times.map(|mut times| {
            times.sort();
            let at = |at: usize| times.get(at).map_or(0, |time| time.0.as_millis());
            format!("{}, {}", at(ROUNDS / 2), at(ROUNDS - 1))
        });
        table.row(&[tree, &auto, &plain, &unplaced, &tidy]);
    }

    let header = ["tree", "hashed", "calls", "each lower", "at the end", "fresh", "moved / all", "seconds"];
    let table = Table::new("Tidying a hashed placement", &header);
    for tree in TREES {
        Case::new(&db, tree).tidy_hashed(&table);
    }

    let table = Table::new("From 8 bins to 9", &["tree", "ninths moved", "excess", "fresh excess"]);
    for tree in TREES {
        Case::new(&db, tree).add_a_bin(&table);
    }
}

struct Case<'a> {
    db: &'a Db,
    tree: &'a str,
    catalogue: Catalogue,
    /// `fill` times the capacity.
    limit: i64,
    capacity: Option<i64>,
}

fn ratio(part: i64, whole: i64) -> String {
    format!("{:.2}", part as f64 / whole as f64)
}

impl<'a> Case<'a> {
    fn new(db: &'a Db, tree: &'a str) -> Self {
        let catalogue = Catalogue::new(db, tree);
        let heaviest = catalogue.leaves.iter().map(|leaf| leaf.weight).max().expect("a leaf");
        let fifth = (catalogue.total_weight() / BINS).max(heaviest) / 4 + 1;
        catalogue.store(db, None);
        Case { db, tree, catalogue, limit: 4 * fifth, capacity: Some(5 * fifth) }
    }

    fn call(&self, function: &str, options: &str) -> String {
        let capacity = self.capacity.map_or("NULL".to_owned(), |capacity| capacity.to_string());
        format!("{function}('nodes', 'weight', {capacity}, 'auto', 'leaves', '{{{options}}}')")
    }

    /// The bins of a fresh packing, leaf by leaf, and the time of the call alone.
    fn pack(&self, options: &str) -> (Vec<i64>, Seconds) {
        let time = self.keep(&self.call("sbp_partition", options));
        let rows = self.db.rows("SELECT bin_id FROM result ORDER BY leaf_id");
        (rows.iter().map(|row| integers::<1>(row)[0]).collect(), time)
    }

    fn keep(&self, call: &str) -> Seconds {
        self.db.run("DROP TABLE IF EXISTS result");
        timed(|| self.db.run(&format!("CREATE TEMP TABLE result AS SELECT * FROM {call}"))).1
    }

    fn start_from(&mut self, bins: &[i64]) {
        for (leaf, &bin) in self.catalogue.leaves.iter_mut().zip(bins) {
            leaf.bins.fill(bin);
        }
        self.catalogue.store(self.db, None);
    }

    /// Applies one call to the catalogue. Returns the weight that left a bin, and the time.
    fn rebalance(&mut self, column: usize, options: &str) -> (i64, Seconds) {
        let options = format!(r#""bin_col": "{}", {options}"#, COLUMNS[column]);
        let (time, mut moved) = (self.keep(&self.call("sbp_rebalance", &options)), 0);
        for row in self.db.rows("SELECT * FROM result") {
            let [leaf, from, to, weight] = integers(&row);
            self.catalogue.place(column, leaf, to);
            moved += if from < 0 { 0 } else { weight };
        }
        (moved, time)
    }

    /// With a constant for `bin`, this counts the internal nodes.
    fn dispersal(&self, bin: &str) -> i64 {
        self.db.int(&format!(
            "SELECT sbp_dispersal(id, parent_id, bin)
             FROM (SELECT id, parent_id, NULL::int AS bin FROM nodes
                   UNION ALL SELECT NULL, parent_id, {bin} FROM leaves) t"
        ))
    }

    fn fresh_dispersal(&self, options: &str) -> i64 {
        self.db.int(&format!("SELECT {}->'dispersal'", self.call("sbp_report", options)))
    }

    /// The weight that must leave the overfull bins to bring them back to `fill`.
    fn forced(&self, column: usize) -> i64 {
        let overfull = self.catalogue.loads(column).into_values().filter(|&load| Some(load) > self.capacity);
        overfull.map(|load| load - self.limit).sum()
    }

    /// Returns each method's times.
    fn grow(mut self, table: &Table) -> [Vec<Seconds>; METHODS.len()] {
        self.start_from(&self.pack(FILL).0);
        let (mut moved, mut forced) = ([0; METHODS.len()], [0; METHODS.len()]);
        let mut times = METHODS.map(|_| Vec::new());
        for round in 1..=ROUNDS {
            self.catalogue.change(self.db, round);
            self.catalogue.store(self.db, Some(UNPLACED));
            for method in 0..METHODS.len() {
                let due = self.forced(method);
                let (weight, time) = self.mend(method, due);
                assert_eq!(self.forced(method), 0, "{} leaves a bin overfull", METHODS[method]);
                moved[method] += weight;
                forced[method] += due;
                times[method].push(time);
            }
        }
        self.catalogue.store(self.db, None);
        let (nodes, fresh) = (self.dispersal("1"), self.fresh_dispersal(FILL));
        for (method, name) in METHODS.iter().enumerate() {
            let dispersal = self.dispersal(COLUMNS[method]);
            table.row(&[
                &format!("{}, {name}", self.tree),
                &ratio(moved[method], forced[method]),
                &self.catalogue.loads(method).len(),
                &dispersal,
                &(dispersal - nodes),
                &ratio(dispersal - nodes, fresh - nodes),
            ]);
        }
        times
    }

    fn mend(&mut self, method: usize, forced: i64) -> (i64, Seconds) {
        let before = self.catalogue.leaves.clone();
        let mut time = Seconds::default();
        match method {
            PLAIN => return self.rebalance(method, FILL),
            UNPLACED => return self.rebalance(method, &format!(r#"{FILL}, "make_room": true"#)),
            TIDY => return self.rebalance(method, &format!(r#"{FILL}, "tidy": {}"#, forced / 10)),
            GREEDY => {
                let (loads, capacity) = (self.catalogue.loads(method), self.capacity.expect("a capacity"));
                rivals::greedy(&mut self.catalogue.leaves, method, loads, capacity, self.limit);
            }
            _ => {
                let fresh;
                (fresh, time) = self.pack(FILL);
                if forced > 0 {
                    rivals::adopt(&mut self.catalogue.leaves, AFRESH, &fresh);
                }
            }
        }
        let changed = before.iter().zip(&self.catalogue.leaves).filter(|(old, new)| old.bins != new.bins);
        (changed.map(|(leaf, _)| leaf.weight).sum(), time)
    }

    /// Calls with a fifth of the weight as `tidy`, until one moves nothing.
    fn tidy_hashed(mut self, table: &Table) {
        const MOST_CALLS: usize = 20;
        let total = self.catalogue.total_weight();
        let hashed = self.db.rows(&format!(
            "SELECT abs(hashint8(id) % {}) + 1 FROM leaves ORDER BY id",
            total / self.limit + 1
        ));
        self.start_from(&hashed.iter().map(|row| integers::<1>(row)[0]).collect::<Vec<_>>());
        let (mut history, mut moved, mut spent) =
            (vec![self.dispersal(COLUMNS[TIDY])], 0, Seconds::default());
        while history.len() <= MOST_CALLS {
            let (weight, time) = self.rebalance(TIDY, &format!(r#"{FILL}, "tidy": {}"#, total / 5));
            if self.db.int("SELECT count(*) FROM result") == 0 {
                break;
            }
            (moved, spent.0) = (moved + weight, spent.0 + time.0);
            self.catalogue.store(self.db, None);
            history.push(self.dispersal(COLUMNS[TIDY]));
        }
        table.row(&[
            &self.tree,
            &history[0],
            &(history.len() - 1),
            &if history.is_sorted_by(|before, after| after < before) { "yes" } else { "no" },
            &history[history.len() - 1],
            &self.fresh_dispersal(FILL),
            &ratio(moved, total),
            &spent,
        ]);
    }

    fn add_a_bin(mut self, table: &Table) {
        const NINE: &str = r#""bins": 9"#;
        self.capacity = None;
        self.start_from(&self.pack(r#""bins": 8"#).0);
        let (moved, _) = self.rebalance(PLAIN, NINE);
        assert_eq!(self.catalogue.loads(PLAIN).len(), 9);
        self.catalogue.store(self.db, None);
        let nodes = self.dispersal("1");
        table.row(&[
            &self.tree,
            &ratio(9 * moved, self.catalogue.total_weight()),
            &(self.dispersal(COLUMNS[PLAIN]) - nodes),
            &(self.fresh_dispersal(NINE) - nodes),
        ]);
    }
}
