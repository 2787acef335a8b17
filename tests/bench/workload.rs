//! The tables that the speed benchmarks read, and the statements that they time.

use sbp_tests::Db;

/// The capacity is set so that a packing needs about this many bins.
const BINS: i64 = 1000;

#[derive(Clone, Copy, PartialEq)]
pub enum Keys {
    Sequential,
    Scattered,
    Uuid,
}

impl Keys {
    pub const ALL: [Keys; 3] = [Self::Sequential, Self::Scattered, Self::Uuid];

    fn name(self) -> &'static str {
        match self {
            Self::Sequential => "sequential",
            Self::Scattered => "scattered",
            Self::Uuid => "uuid",
        }
    }

    fn of(self, column: &str) -> String {
        let hash = |seed| format!("hashint8extended({column}, {seed})");
        match self {
            Self::Sequential => column.to_owned(),
            Self::Scattered => hash(1),
            Self::Uuid => format!("encode(int8send({}) || int8send({}), 'hex')::uuid", hash(1), hash(2)),
        }
    }
}

/// What is timed: the algorithms by name, then the report and the aggregate.
pub const CALLS: [&str; 9] =
    ["auto", "approx", "simple", "smart_simple", "range", "ffd", "current", "report", "aggregate"];

/// The table `t (id, parent_id, weight, bin_id)`, with its leaves in `leaves` if there are two tables.
#[derive(Clone, Copy)]
pub struct Workload {
    pub rows: i64,
    pub keys: Keys,
    pub two_tables: bool,
    pub capacity: i64,
    /// The capacity when every leaf weighs 1, as `smart_simple` needs.
    pub unit_capacity: i64,
}

/// Creates the view `generated`. A tenth of its rows are nodes, and each row's parent is a random
/// earlier node, so that neighbours in the table are strangers in the tree.
pub fn generate(db: &Db, rows: i64) {
    let nodes = rows / 10;
    db.run(&format!(
        "CREATE OR REPLACE VIEW generated AS
         SELECT i AS id, 1 + abs(hashint8extended(i, 3) % nullif(least(i - 1, {nodes}), 0)) AS parent_id,
                CASE WHEN i > {nodes} THEN 1 + abs(hashint8extended(i, 4) % 100) END AS weight
         FROM (SELECT generate_series(1, {rows}::bigint) i) series"
    ));
}

impl Workload {
    /// Loads `source (id, parent_id, weight)` as it is, with `approx`'s placement in `bin_id`.
    pub fn place(db: &Db, source: &str) -> Workload {
        let sizes = db.text(&format!(
            "SELECT count(*), greatest(sum(weight) / {BINS}, max(weight))::bigint FROM {source}"
        ));
        let (rows, capacity) = sizes.split_once('|').expect("two columns");
        let [rows, capacity] = [rows, capacity].map(|text| text.parse::<i64>().expect("an integer"));
        db.run(&format!(
            "DROP TABLE IF EXISTS t, leaves, placed;
             SET LOCAL work_mem = '1GB'; SET LOCAL enable_mergejoin = off;
             CREATE UNLOGGED TABLE t AS
             SELECT id, parent_id, weight, bin_id
             FROM {source} LEFT JOIN sbp_partition('{source}', 'weight', {capacity}, 'approx') ON leaf_id = id
             ORDER BY id"
        ));
        db.run("VACUUM ANALYZE t");
        Workload { rows, keys: Keys::Sequential, two_tables: false, capacity, unit_capacity: rows / BINS + 1 }
    }

    /// Replaces the tables with the same tree and placement in another form.
    pub fn reshape(self, db: &Db, keys: Keys, two_tables: bool) -> Workload {
        let fresh = db.text("SELECT to_regclass('placed') IS NULL") == "t";
        db.run(if fresh { "ALTER TABLE t RENAME TO placed" } else { "DROP TABLE IF EXISTS t, leaves" });
        let links = format!("{} AS id, {} AS parent_id", keys.of("id"), keys.of("parent_id"));
        let create = |table: &str, rest: &str| {
            db.run(&format!("CREATE UNLOGGED TABLE {table} AS SELECT {links}{rest}"));
            db.run(&format!("VACUUM ANALYZE {table}"));
        };
        if two_tables {
            create("t", " FROM placed WHERE bin_id IS NULL");
            create("leaves", ", weight, bin_id FROM placed WHERE bin_id IS NOT NULL");
        } else {
            create("t", ", weight, bin_id FROM placed");
        }
        Workload { keys, two_tables, ..self }
    }

    pub fn name(&self) -> String {
        format!("{}{}", self.keys.name(), if self.two_tables { ", two" } else { "" })
    }

    /// The least that reading the rows can cost.
    pub fn scan(&self) -> String {
        let fold = if self.keys == Keys::Uuid { "count" } else { "sum" };
        let links = format!("SELECT {fold}(id), {fold}(parent_id)");
        if self.two_tables {
            format!("{links} FROM t; {links}, sum(weight) FROM leaves")
        } else {
            format!("{links}, sum(weight) FROM t")
        }
    }

    /// What people write without sbp: a running sum in tree order. For one table.
    pub fn recursive_query(&self) -> String {
        format!(
            "SET LOCAL work_mem = '256MB';
             WITH RECURSIVE walk AS (
                 SELECT id, weight, ARRAY[id] AS path FROM t WHERE parent_id IS NULL OR parent_id = id
                 UNION ALL
                 SELECT t.id, t.weight, path || t.id FROM walk JOIN t ON t.parent_id = walk.id AND t.id <> walk.id)
             SELECT count(bin) FROM (SELECT div(sum(weight) OVER (ORDER BY path), {}) AS bin FROM walk) bins",
            self.capacity
        )
    }

    /// The statement for one of [`CALLS`].
    pub fn statement(&self, call: &str) -> String {
        let leaf_table = if self.two_tables { "'leaves'" } else { "NULL" };
        let (weight, capacity) =
            if call == "smart_simple" { ("NULL", self.unit_capacity) } else { ("'weight'", self.capacity) };
        let problem = |algo| format!("'t', {weight}, {capacity}, '{algo}', {leaf_table}");
        match call {
            "report" => format!("SELECT sbp_report({})->'dispersal'", problem("auto")),
            "aggregate" if self.two_tables => "SELECT sbp_dispersal(id, parent_id, bin_id)
                 FROM (SELECT id, parent_id, NULL::int AS bin_id FROM t
                       UNION ALL SELECT NULL, parent_id, bin_id FROM leaves) both_tables"
                .to_owned(),
            "aggregate" => "SELECT sbp_dispersal(id, parent_id, bin_id) FROM t".to_owned(),
            algo if self.keys == Keys::Uuid => {
                format!("SELECT count(*) FROM sbp_partition_as(NULL::uuid, {})", problem(algo))
            }
            algo => format!("SELECT count(*) FROM sbp_partition({})", problem(algo)),
        }
    }
}
