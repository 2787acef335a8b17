//! Moves and subtree queries over four shards, beside the same rows hashed over them: `make bench-shards`.

use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;
use sbp_tests::{Db, Fleet};

use crate::table::Table;
use crate::timing::timed;

const DOCUMENTS: i64 = 200_000;
const SHARDS: usize = 4;
/// The categories at each depth. Each has ten children, and the deepest hold the documents.
const LEVELS: [Range<i64>; 4] = [1..2, 2..12, 12..112, 112..1112];
const SUBTREES_PER_LEVEL: usize = 21;

pub fn run() {
    let fleet = Fleet::new(SHARDS, &[("fsync", "on"), ("max_parallel_workers_per_gather", "0")]);
    let db = fleet.database();
    create_tables(&fleet, &db);
    db.run(CLOCK);
    let table = Table::new(
        &format!("Moves between servers, {DOCUMENTS} documents"),
        &[
            "move",
            "batch_size",
            "rows",
            "seconds",
            "rows a second",
            "locks",
            "median lock, ms",
            "longest, ms",
        ],
    );
    let measure = |name: &str, batch_size: i64, change: &str| {
        db.run(&format!(
            "SELECT sbp_alter_layout('docs', options => '{{\"batch_size\": {batch_size}}}'); {change}"
        ));
        let ((locks, rows), seconds) = timed(|| maintain(&db));
        let rate = (rows as f64 / seconds.0.as_secs_f64()).round();
        let (count, longest) = (locks.len(), milliseconds(*locks.iter().max().expect("a move")));
        table.row(&[
            &name,
            &batch_size,
            &rows,
            &seconds,
            &rate,
            &count,
            &milliseconds(median(locks)),
            &longest,
        ]);
    };
    let drain = |from: usize, to: usize, place: &str| {
        format!(
            "SELECT sbp_set_bin('docs', {from}, draining => true);
             SELECT sbp_alter_layout('docs', options => '{{\"bins\": {to}}}');
             SELECT sbp_set_bin('docs', {to}, {place})"
        )
    };
    measure("inbox to shards", 5000, "");
    let queries = subtrees(&fleet, &db);
    measure("shard to shard", 5000, &drain(1, 5, "server => 's2'"));
    measure("shard to shard", 500, &drain(5, 6, "server => 's1'"));
    measure("shard to local", 5000, &drain(6, 7, "tablespace => 'disk'"));
    measure("a whole bin", 5000, "SELECT sbp_set_bin('docs', 2, server => 's1')");

    let table = Table::new(
        "Subtree queries over four shards",
        &["depth", "rows", "servers: sbp", "hashed", "ms: sbp", "hashed", "hashed, async"],
    );
    for (depth, Subtrees { rows, servers, times }) in queries.into_iter().enumerate() {
        let (servers, times) = (servers.map(|mean| format!("{mean:.2}")), times.map(milliseconds));
        table.row(&[&depth, &rows, &servers[0], &servers[1], &times[0], &times[1], &times[2]]);
    }
}

/// `hashed` and `hashed_async` are two ways to the same remote tables, which have the indexes of sbp's.
fn create_tables(fleet: &Fleet, db: &Db) {
    const COLUMNS: &str =
        "id bigint NOT NULL, category_id int NOT NULL, size int NOT NULL, body text NOT NULL";
    let Range { start, end } = LEVELS[3];
    let servers: Vec<_> = (1..=SHARDS).map(|number| format!("s{number}")).collect();
    db.run(&format!(
        "CREATE TABLE categories (id int PRIMARY KEY, parent_id int REFERENCES categories);
         INSERT INTO categories SELECT n, nullif((n + 8) / 10, 0) FROM generate_series(1, {end} - 1) n;
         CREATE INDEX ON categories (parent_id);
         CREATE TABLE documents ({COLUMNS}, PRIMARY KEY (id), FOREIGN KEY (category_id) REFERENCES categories);
         INSERT INTO documents
         SELECT n, {start} + abs(hashint4(n)) % ({end} - {start}), 1 + n % 19, repeat(md5(n::text), 6)
         FROM generate_series(1, {DOCUMENTS}) n;
         CREATE INDEX ON documents (category_id);
         CREATE TABLE hashed ({COLUMNS}) PARTITION BY HASH (id);
         CREATE TABLE hashed_async ({COLUMNS}) PARTITION BY HASH (id)"
    ));
    for number in 1..=SHARDS {
        fleet.shard(db, number).run(&format!(
            "CREATE TABLE hashed ({COLUMNS}, PRIMARY KEY (id)); CREATE INDEX ON hashed (category_id)"
        ));
        for (table, is_async) in [("hashed", false), ("hashed_async", true)] {
            db.run(&format!(
                "CREATE FOREIGN TABLE {table}_{number} PARTITION OF {table}
                 FOR VALUES WITH (MODULUS {SHARDS}, REMAINDER {}) SERVER s{number}
                 OPTIONS (table_name 'hashed', batch_size '500', fetch_size '2000', async_capable '{is_async}')",
 number - 1));
        }
    }
    db.run(&format!(
        "INSERT INTO hashed TABLE documents;
         SELECT sbp_convert_table('documents');
         ANALYZE categories, documents;
         SELECT sbp_create_layout('docs', 'categories', 'size', leaf_table => 'documents',
                                  options => '{{\"bins\": {SHARDS}, \"servers\": {servers:?}}}')"
    ));
}

/// Has a run tell the time whenever it writes its own row: before each phase, and at the end of each step.
const CLOCK: &str = "
    CREATE FUNCTION tell(phase text) RETURNS boolean LANGUAGE plpgsql
        AS $$BEGIN RAISE NOTICE 'at % %', phase, extract(epoch FROM clock_timestamp()); RETURN true; END$$;
    ALTER TABLE _sbp_documents_runs ADD CHECK (tell(phase))";

/// Runs the layout. Returns how long each move held the table's lock, and the rows moved.
fn maintain(db: &Db) -> (Vec<Duration>, i64) {
    let rehoused = db.int(
        "SELECT count(*) FROM documents
         WHERE bin_id = ANY (ARRAY(SELECT bin_id FROM sbp_bin_status WHERE partition IS NOT NULL AND next_server IS NOT NULL))",
    );
    let notices = db.notices("CALL sbp_maintain('docs')");
    let times: Vec<(_, f64)> =
        (notices.iter().filter_map(|notice| notice.trim().strip_prefix("at ")?.split_once(' ')))
            .map(|(phase, time)| (phase, time.parse().expect("a time")))
            .collect();
    let (first, last) = if rehoused > 0 { ("build", "build") } else { ("move", "sweep") };
    let (mut locks, mut since) = (Vec::new(), 0.0);
    for phase in times.chunk_by(|a, b| a.0 == b.0) {
        since = if phase[0].0 == first { phase[0].1 } else { since };
        locks.extend((phase[0].0 == last).then(|| Duration::from_secs_f64(phase[phase.len() - 1].1 - since)));
    }
    (locks, rehoused + db.int("SELECT rows_moved FROM sbp_layout_status"))
}

/// For one depth: means of rows and servers, and median times, of sbp's table and then the hashed ones.
struct Subtrees {
    rows: i64,
    servers: [f64; 3],
    times: [Duration; 3],
}

fn subtrees(fleet: &Fleet, db: &Db) -> Vec<Subtrees> {
    (1..=SHARDS).for_each(|number| fleet.shard(db, number).run("VACUUM ANALYZE"));
    db.run("VACUUM ANALYZE");
    let mut rng = Rng::with_seed(0);
    let measure_level = |level: Range<i64>| {
        let samples = SUBTREES_PER_LEVEL.min(3 * level.clone().count());
        let (mut rows, mut servers, mut times) = (0, [0.0; 3], [const { Vec::new() }; 3]);
        for _ in 0..samples {
            let category = rng.i64(level.clone());
            // As an array, the categories reach the shards and their indexes. A join would fetch every row.
            let under = |table: &str| {
                format!(
                    "{table} WHERE category_id = ANY (ARRAY(
                         WITH RECURSIVE under (id) AS (
                             SELECT {category} UNION ALL
                             SELECT c.id FROM categories c JOIN under ON c.parent_id = under.id)
                         TABLE under))"
                )
            };
            let ways =
                [format!("sbp_subtree(NULL::documents, {category})"), under("hashed"), under("hashed_async")];
            let mut answers = Vec::new();
            for (way, from) in ways.iter().enumerate() {
                let query = format!("SELECT count(*), sum(size), max(body) FROM {from}");
                db.run("SELECT postgres_fdw_disconnect_all()");
                answers.push(db.text(&query));
                servers[way] += db.int("SELECT count(*) FROM postgres_fdw_get_connections()") as f64;
                db.run(&query);
                times[way].push(timed(|| db.run(&query)).1.0);
            }
            assert!(answers.iter().all(|answer| *answer == answers[0]), "{answers:?}");
            rows +=
                answers[0].split('|').next().and_then(|count| count.parse::<i64>().ok()).expect("a count");
        }
        Subtrees {
            rows: rows / samples as i64,
            servers: servers.map(|sum| sum / samples as f64),
            times: times.map(median),
        }
    };
    LEVELS.into_iter().map(measure_level).collect()
}

fn median(mut times: Vec<Duration>) -> Duration {
    times.sort();
    times[times.len() / 2]
}

fn milliseconds(time: Duration) -> String {
    format!("{:.1}", time.as_secs_f64() * 1000.0)
}
