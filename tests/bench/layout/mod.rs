//! Moves, queries and writes on a layout, beside the same rows without sbp: `make bench-layout`.

mod library;
mod other_table;
mod queries;
mod scale;
mod writes;

use std::collections::BTreeMap;
use std::ops::Range;
use std::thread;
use std::time::{Duration, Instant};

use sbp_tests::{Cluster, Db};

use crate::table::Table;
use crate::timing::{Seconds, median, timed};
use library::Library;

const DEFAULT_DOCUMENTS: i64 = 1_000_000;
const BINS: i64 = 64;
const MANY_BINS: i64 = 512;
/// The categories at each depth below the root. Each has ten children, and the deepest hold the documents.
pub const LEVELS: [Range<i64>; 4] = [2..12, 12..112, 112..1112, 1112..11112];
const COLUMNS: &str = "id bigint NOT NULL, category_id int NOT NULL, size int NOT NULL, body text NOT NULL,
                       bin_id int NOT NULL DEFAULT -1";

pub fn run() {
    let documents = match std::env::var("ROWS").unwrap_or_default().as_str() {
        "" => DEFAULT_DOCUMENTS,
        text => text.parse().ok().filter(|&rows| rows >= 10_000).expect("ROWS: an integer from 10000"),
    };
    let cluster = Cluster::new(&[
        ("max_parallel_workers_per_gather", "0"),
        ("autovacuum", "off"),
        ("shared_buffers", "2GB"),
        ("max_locks_per_transaction", "256"),
        ("max_wal_size", "8GB"),
    ]);
    let db = cluster.database();
    let wanted = std::env::var("T").unwrap_or_default();
    if "moves".contains(&wanted) {
        create_tables(&db);
        moves(&db, documents);
        idle_run(&db);
    }
    if "queries writes".contains(&wanted) {
        let library = Library::new(cluster.database(), documents, BINS);
        "queries".contains(&wanted).then(|| queries::run(&cluster, &library, BINS));
        "writes".contains(&wanted).then(|| writes::run(&cluster, &library));
    }
    if "many".contains(&wanted) {
        queries::run(&cluster, &Library::new(cluster.database(), documents, MANY_BINS), MANY_BINS);
    }
    if "partitions".contains(&wanted) {
        scale::pages(&cluster.database());
        scale::partitions(&cluster);
    }
    if "memory".contains(&wanted) {
        scale::memory(&cluster.database(), documents * scale::LARGER);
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
    let grouped = "SELECT count(*), sum(sum) FROM (SELECT category_id, count(*), sum(size) FROM documents \
        GROUP BY 1) sums";
    let rounds: Vec<_> =
        (0..9).map(|_| [grouped, "CALL sbp_maintain('docs')"].map(|sql| timed(|| db.run(sql)).1)).collect();
    let [scan, run] = [0, 1].map(|at| median(rounds.iter().map(|round| round[at]).collect()));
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
