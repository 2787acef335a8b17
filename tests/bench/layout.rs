//! Moves, subtree queries and inserts on a layout, beside the same rows without sbp: `make bench-layout`.

use std::collections::BTreeMap;
use std::ops::Range;
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;
use sbp_tests::{Cluster, Db};

use crate::layout_scale;
use crate::table::Table;
use crate::timing::{Seconds, timed};

const DEFAULT_DOCUMENTS: i64 = 1_000_000;
const BINS: i64 = 64;
/// The categories at each depth below the root. Each has ten children, and the deepest hold the documents.
pub const LEVELS: [Range<i64>; 4] = [2..12, 12..112, 112..1112, 1112..11112];
const COLUMNS: &str = "id bigint NOT NULL, category_id int NOT NULL, size int NOT NULL, body text NOT NULL,
                       bin_id int NOT NULL DEFAULT -1";
const SUBTREES_PER_LEVEL: usize = 5;
const SINGLE_INSERTS: i64 = 1000;
const ROUNDS: i64 = 3;

pub fn run() {
    let documents = match std::env::var("ROWS").unwrap_or_default().as_str() {
        "" => DEFAULT_DOCUMENTS,
        text => text.parse().ok().filter(|&rows| rows >= 10_000).expect("ROWS: an integer from 10000"),
    };
    let cluster = Cluster::new(&[
        ("max_parallel_workers_per_gather", "0"),
        ("autovacuum", "off"),
        ("shared_buffers", "1GB"),
        ("max_wal_size", "8GB"),
    ]);
    let db = cluster.database();
    let wanted = std::env::var("T").unwrap_or_default();
    if "moves".contains(&wanted) {
        create_tables(&db);
        moves(&db, documents);
        idle_run(&db);
        subtrees(&db);
        inserts(&db, documents);
    }
    if "partitions".contains(&wanted) {
        layout_scale::pages(&cluster.database());
        layout_scale::partitions(&cluster);
    }
    if "memory".contains(&wanted) {
        layout_scale::memory(&cluster.database(), documents * layout_scale::LARGER);
    }
}

/// `documents` has the layout. `plain` has the same partitions and indexes, and nothing of sbp's.
fn create_tables(db: &Db) {
    db.run(&format!(
        "CREATE TABLE categories (id int PRIMARY KEY, parent_id int REFERENCES categories);
         INSERT INTO categories SELECT n, nullif((n + 8) / 10, 0) FROM generate_series(1, {} - 1) n;
         CREATE INDEX ON categories (parent_id);
         CREATE TABLE documents ({COLUMNS}, PRIMARY KEY (id));
         CREATE INDEX ON documents (category_id);
         SELECT sbp_convert_table('documents');
         SELECT sbp_create_layout('docs', 'categories', 'size', leaf_table => 'documents',
                                  options => '{{\"bins\": {BINS}, \"leaf_parent_col\": \"category_id\"}}');
         CREATE TABLE plain (LIKE documents INCLUDING ALL) PARTITION BY LIST (bin_id);
         CREATE TABLE plain_inbox PARTITION OF plain FOR VALUES IN (-1)",
        LEVELS[3].end
    ));
    for bin in 1..=BINS {
        db.run(&format!("CREATE TABLE plain_{bin} PARTITION OF plain FOR VALUES IN ({bin})"));
    }
}

/// A query for new documents `(id, category_id, size, body)`, whose categories are in no order.
pub fn generated(ids: Range<i64>) -> String {
    let (Range { start, end }, lowest) = (ids, &LEVELS[3]);
    format!(
        "SELECT n AS id, ({} + abs(hashint8(n)::bigint) % {})::int AS category_id,
                1 + abs(hashint8(n * 3 + 1) % 100) AS size, repeat(md5(n::text), 3) AS body
         FROM generate_series({start}::bigint, {end} - 1) n",
        lowest.start,
        lowest.end - lowest.start
    )
}

fn moves(db: &Db, documents: i64) {
    let add = |ids: Range<i64>| {
        ["documents", "plain"]
            .map(|table| format!("INSERT INTO {table} {};", generated(ids.clone())))
            .concat()
    };
    let bins = |count: i64| format!(r#"SELECT sbp_alter_layout('docs', options => '{{"bins": {count}}}')"#);
    let most = documents / 20 * 19;
    let cases = [
        ("first run", add(0..most)),
        ("5% new rows", add(most..documents)),
        ("64 to 56 bins", bins(BINS - 8)),
        ("56 to 64 bins", bins(BINS)),
    ];
    let header = [
        "case",
        "rows moved",
        "UPDATE, rows/s",
        "run, rows/s",
        "ratio",
        "moving, rows/s",
        "ratio",
        "WAL ratio",
    ];
    let table = Table::new(&format!("Moves, {documents} documents"), &header);
    let mut spent = Vec::new();
    for (case, change) in cases {
        db.run(&change);
        db.run(
            "DROP TABLE IF EXISTS moves;
             CREATE TABLE moves AS SELECT leaf_id::bigint AS id, to_bin FROM sbp_plan('docs')",
        );
        db.run("VACUUM ANALYZE");
        let rows = db.int("SELECT count(*) FROM moves");
        let update = "UPDATE plain SET bin_id = to_bin FROM moves WHERE plain.id = moves.id";
        let (((), plain), plain_wal) = logged(db, || timed(|| db.run(update)));
        let ((phases, whole), wal) = logged(db, || timed(|| maintain(db)));
        let misplaced = "SELECT count(*) FROM documents d JOIN plain p USING (id) WHERE d.bin_id <> p.bin_id";
        assert_eq!(db.int(misplaced), 0, "both must make the same moves");

        let rate = |time: Seconds| format!("{:.0}", rows as f64 / time.0.as_secs_f64());
        let ratio = |time: Seconds| format!("{:.2}", plain.0.div_duration_f64(time.0));
        let moving = phases.get("move").copied().unwrap_or_default();
        let wal = format!("{:.2}", wal as f64 / plain_wal as f64);
        table.row(&[
            &case,
            &rows,
            &rate(plain),
            &rate(whole),
            &ratio(whole),
            &rate(moving),
            &ratio(moving),
            &wal,
        ]);
        spent.push((case, plain, whole, phases));
    }
    let header = ["case", "UPDATE", "run", "plan", "partitions", "move", "routes", "tally"];
    let table = Table::new("Where a run's time goes: seconds", &header);
    for (case, plain, whole, phases) in spent {
        let sum = |names: &[&str]| Seconds(names.iter().filter_map(|&name| Some(phases.get(name)?.0)).sum());
        let [plan, partitions, moving, routes, tally] =
            [&["plan"][..], &["house", "retire"], &["move"], &["route", "prune"], &["tally"]].map(sum);
        table.row(&[&case, &plain, &whole, &plan, &partitions, &moving, &routes, &tally]);
    }
}

fn idle_run(db: &Db) {
    db.run("VACUUM ANALYZE");
    let grouped = "SELECT count(*), sum(sum) FROM (SELECT category_id, count(*), sum(size) FROM documents GROUP BY 1) sums";
    let rounds: Vec<_> =
        (0..9).map(|_| [grouped, "CALL sbp_maintain('docs')"].map(|sql| timed(|| db.run(sql)).1)).collect();
    let [scan, run] = [0, 1].map(|at| median(rounds.iter().map(|round| round[at])));
    let table = Table::new("A run with nothing to do: seconds", &["grouped scan", "run", "ratio"]);
    table.row(&[&scan, &run, &format!("{:.2}", run.0.div_duration_f64(scan.0))]);
}

/// Runs `work` after a checkpoint, and also returns the bytes of WAL that it wrote.
fn logged<T>(db: &Db, work: impl FnOnce() -> T) -> (T, i64) {
    let before = db.text("CHECKPOINT; SELECT pg_current_wal_insert_lsn()");
    let result = work();
    (result, db.int(&format!("SELECT pg_current_wal_insert_lsn() - '{before}'")))
}

/// Runs the layout, and returns the time in each phase by sampling its status.
fn maintain(db: &Db) -> BTreeMap<String, Seconds> {
    let runner = db.session("postgres");
    let run = thread::spawn(move || runner.run("CALL sbp_maintain('docs')"));
    let mut phases = BTreeMap::<String, Seconds>::new();
    while !run.is_finished() {
        let start = Instant::now();
        thread::sleep(Duration::from_millis(20));
        for phase in db.rows("SELECT phase FROM sbp_run_history WHERE outcome = 'running'") {
            phases.entry(phase).or_default().0 += start.elapsed();
        }
    }
    run.join().expect("a run that succeeds");
    phases
}

fn subtrees(db: &Db) {
    for (table, key) in [("by_id", "id"), ("by_category", "category_id")] {
        db.run(&format!("CREATE TABLE {table} ({COLUMNS}) PARTITION BY HASH ({key})"));
        for n in 0..BINS {
            db.run(&format!("CREATE TABLE {table}_{n} PARTITION OF {table} FOR VALUES WITH (MODULUS {BINS}, REMAINDER {n})"));
        }
        db.run(&format!(
            "INSERT INTO {table} SELECT * FROM documents ORDER BY id; CREATE INDEX ON {table} (category_id)"
        ));
    }
    db.run("VACUUM ANALYZE");
    let header = [
        "subtree",
        "rows",
        "sbp_subtree",
        "read",
        "layout, CTE",
        "read",
        "hash of id",
        "read",
        "hash of category",
        "read",
    ];
    let table = Table::new("Subtree queries: milliseconds, and partitions read", &header);
    let mut rng = Rng::with_seed(1);
    let total = "SELECT count(*), sum(octet_length(body))";
    for (name, level) in ["large", "medium", "small", "one category"].into_iter().zip(LEVELS).rev() {
        let nodes: Vec<i64> = (0..SUBTREES_PER_LEVEL).map(|_| rng.i64(level.clone())).collect();
        let routed = |node: i64| format!("{total} FROM sbp_subtree(NULL::documents, {node})");
        let measure = |table: &str, query: &dyn Fn(i64) -> String| {
            let time = |&node: &i64| {
                assert_eq!(db.text(&query(node)), db.text(&routed(node)));
                (0..ROUNDS).map(|_| timed(|| db.run(&query(node))).1).min().expect("a round")
            };
            let read = |&node: &i64| db.partitions_scanned(table, &query(node)).len();
            (median(nodes.iter().map(time)), median(nodes.iter().map(read)))
        };
        // The planner does not turn one of these forms into the other, so each table gets its faster.
        let recursive = |table: &str| {
            let query = |is_under: &str, node: i64| {
                format!(
                    "WITH RECURSIVE under (id) AS (
                         SELECT {node} UNION ALL SELECT c.id FROM categories c JOIN under ON parent_id = under.id)
                     {total} FROM {table} WHERE category_id {is_under}"
                )
            };
            let trial = |form: &&str| (0..2).map(|_| timed(|| db.run(&query(form, nodes[0]))).1).min();
            let forms = ["IN (TABLE under)", "= ANY (ARRAY(TABLE under))"];
            let faster = forms.into_iter().min_by_key(trial).expect("a form");
            measure(table, &|node| query(faster, node))
        };
        let rows = |node: &i64| db.int(&format!("SELECT count(*) FROM sbp_subtree(NULL::documents, {node})"));
        let [a, b, c, d] = [
            measure("documents", &routed),
            recursive("documents"),
            recursive("by_id"),
            recursive("by_category"),
        ]
        .map(|(time, read)| (format!("{:.1}", time.0.as_secs_f64() * 1e3), read));
        table.row(&[&name, &median(nodes.iter().map(rows)), &a.0, &a.1, &b.0, &b.1, &c.0, &c.1, &d.0, &d.1]);
    }
}

fn median<T: Ord>(values: impl Iterator<Item = T>) -> T {
    let mut values: Vec<T> = values.collect();
    values.sort();
    values.swap_remove(values.len() / 2)
}

fn inserts(db: &Db, documents: i64) {
    let bulk = documents / 20;
    db.run(&format!(
        "CREATE TABLE arrivals AS SELECT * FROM ({}) new
         JOIN (SELECT category_id, min(bin_id) AS bin_id FROM documents GROUP BY 1) homes USING (category_id);
         ANALYZE arrivals",
        generated(documents..documents + bulk)
    ));
    let singles =
        db.rows(&format!("SELECT category_id, bin_id FROM arrivals ORDER BY id LIMIT {SINGLE_INSERTS}"));
    let mut next_id = documents + bulk;
    let micros = |time: Seconds, rows: i64| format!("{:.1}", time.0.as_secs_f64() * 1e6 / rows as f64);

    let mut single = |table: &str, bin: &dyn Fn(&str, &str) -> String| {
        let mut round = || {
            for row in &singles {
                let (category, home) = row.split_once('|').expect("two columns");
                next_id += 1;
                let bin = bin(category, home);
                db.run(&format!(
                    "INSERT INTO {table} VALUES ({next_id}, {category}, 1, repeat('x', 96), {bin})"
                ));
            }
        };
        micros((0..ROUNDS).map(|_| timed(&mut round).1).min().expect("a round"), singles.len() as i64)
    };
    let in_bulk = |table: &str, bin: &str, source: &str| {
        let insert = format!("INSERT INTO {table} SELECT id, category_id, size, body, {bin} FROM {source}");
        let round = |_| {
            db.run("BEGIN");
            let time = timed(|| db.run(&insert)).1;
            db.run("ROLLBACK");
            db.run(&format!("VACUUM {table}"));
            time
        };
        micros(
            (0..ROUNDS).map(round).min().expect("a round"),
            db.int(&format!("SELECT count(*) FROM {source}")),
        )
    };

    let header = ["bin", "single, plain", "single, layout", "bulk, plain", "bulk, layout"];
    let table = Table::new("Inserts: microseconds a row", &header);
    let tables = ["plain", "documents"];
    let [a, b] = tables.map(|table| single(table, &|_, _| "DEFAULT".to_owned()));
    let [c, d] = tables.map(|table| in_bulk(table, "-1", "arrivals"));
    table.row(&[&"inbox", &a, &b, &c, &d]);
    let [a, b] = tables.map(|table| single(table, &|_, home| home.to_owned()));
    let [c, d] = tables.map(|table| in_bulk(table, "bin_id", "arrivals"));
    table.row(&[&"own bin", &a, &b, &c, &d]);
    let b = single("documents", &|category, _| format!("sbp_bin_for('docs', {category})"));
    let few = format!("(TABLE arrivals LIMIT {SINGLE_INSERTS}) few");
    table.row(&[
        &"sbp_bin_for",
        &"-",
        &b,
        &"-",
        &in_bulk("documents", "sbp_bin_for('docs', category_id)", &few),
    ]);
}
