//! Moves and subtree queries over four shards, beside the same rows hashed over them: `make bench-shards`.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use sbp_tests::{Db, Fleet};

use crate::table::Table;
use crate::timing::{median, timed};

const DOCUMENTS: i64 = 200_000;
const SHARDS: usize = 4;
/// The categories at each depth. Each has ten children, and the deepest hold the documents.
const LEVELS: [Range<i64>; 4] = [1..2, 2..12, 12..112, 112..1112];
const SAMPLES: usize = 21;
/// A client's rest between two statements. Without one, clients and run would only compete for cores.
const THINKING: Duration = Duration::from_millis(5);

pub fn run() {
    let fleet = Fleet::new(SHARDS, &[("fsync", "on"), ("max_parallel_workers_per_gather", "0")]);
    let db = fleet.database();
    create_tables(&fleet, &db);
    db.preload();
    let db = db.session("postgres");
    let header = [
        "move",
        "batch_size",
        "rows",
        "rows a second",
        "beside clients",
        "their rate",
        "longest wait, ms",
        "at rest",
    ];
    let mut moves = Vec::new();
    let drain = |from: usize, to: usize, place: &str| {
        format!(
            "SELECT sbp_set_bin('docs', {from}, draining => true);
             SELECT sbp_alter_layout('docs', options => '{{\"bins\": {to}}}');
             SELECT sbp_set_bin('docs', {to}, {place})"
        )
    };
    moves.push(("inbox to shards", 5000, maintain(&db, 5000, ""), None));
    queries(&fleet, &db);
    // Each move is made alone, and then its like beside clients.
    let mut bin = 1;
    for (name, batch_size, places) in [
        ("shard to shard", 5000, ["server => 's2'", "server => 's1'"]),
        ("shard to shard", 500, ["server => 's2'", "server => 's1'"]),
        ("to local and back", 5000, ["tablespace => 'disk'", "server => 's1'"]),
    ] {
        let [alone, beside] = places.map(|place| {
            let next = bin.max(SHARDS) + 1;
            drain(std::mem::replace(&mut bin, next), next, place)
        });
        let alone = maintain(&db, batch_size, &alone);
        moves.push((
            name,
            batch_size,
            alone,
            Some(beside_clients(&db, || maintain(&db, batch_size, &beside))),
        ));
    }
    let [alone, beside] =
        ["s2", "s1"].map(|server| format!("SELECT sbp_set_bin('docs', {bin}, server => '{server}')"));
    let alone = maintain(&db, 5000, &alone);
    moves.push(("a whole bin", 5000, alone, Some(beside_clients(&db, || maintain(&db, 5000, &beside)))));

    let table = Table::new(&format!("Moves between servers, {DOCUMENTS} documents"), &header);
    for (name, batch_size, (rows, rate), clients) in moves {
        let [a, b, c, d] = clients.unwrap_or(["-"; 4].map(String::from));
        table.row(&[&name, &batch_size, &rows, &rate, &a, &b, &c, &d]);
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

/// Changes the layout and runs it. Returns the rows moved, and how many that was a second.
fn maintain(db: &Db, batch_size: i64, change: &str) -> (i64, f64) {
    db.run(&format!(
        "SELECT sbp_alter_layout('docs', options => '{{\"batch_size\": {batch_size}}}'); {change}"
    ));
    let rehoused = db.int(
        "SELECT count(*) FROM documents
         WHERE bin_id = ANY (ARRAY(SELECT bin_id FROM sbp_bin_status WHERE partition IS NOT NULL \
         AND next_server IS NOT NULL))",
    );
    let seconds = timed(|| db.run("CALL sbp_maintain('docs')")).1;
    assert_eq!(db.text("SELECT state FROM sbp_layout_status"), "done");
    let rows = rehoused + db.int("SELECT rows_moved FROM sbp_layout_status");
    (rows, (rows as f64 / seconds.0.as_secs_f64()).round())
}

/// Makes a move while clients read and write, by key, rows that stay. Returns its rate, theirs as a share of that
/// at rest, and their longest wait during it and at rest.
fn beside_clients(db: &Db, work: impl FnOnce() -> (i64, f64)) -> [String; 4] {
    let keys = db.rows("SELECT id FROM documents WHERE bin_id IN (2, 3, 4) ORDER BY id LIMIT 5000");
    let (at_rest, ()) = with_clients(db, &keys, || thread::sleep(Duration::from_secs(2)));
    let (during, (_, rate)) = with_clients(db, &keys, work);
    [
        rate.to_string(),
        format!("{:.2}", during.0 / at_rest.0),
        milliseconds(during.1),
        milliseconds(at_rest.1),
    ]
}

/// Also returns the clients' statements a second, and the longest that any took.
fn with_clients<T>(db: &Db, keys: &[String], work: impl FnOnce() -> T) -> ((f64, Duration), T) {
    let is_over = &AtomicBool::new(false);
    thread::scope(|scope| {
        let client = |statement: &'static str| {
            let (session, mut rng) = (db.session("postgres"), Rng::with_seed(0));
            session.run("SELECT count(*) FROM documents");
            scope.spawn(move || {
                let mut times = Vec::new();
                while !is_over.load(Ordering::Relaxed) {
                    let key = &keys[rng.usize(..keys.len())];
                    times.push(timed(|| session.run(&format!("{statement} WHERE id = {key}"))).1.0);
                    thread::sleep(THINKING);
                }
                times
            })
        };
        let clients = ["SELECT * FROM documents", "UPDATE documents SET body = reverse(body)"].map(client);
        let (result, seconds) = timed(work);
        is_over.store(true, Ordering::Relaxed);
        let times: Vec<_> = clients.into_iter().flat_map(|client| client.join().expect("no error")).collect();
        ((times.len() as f64 / seconds.0.as_secs_f64(), times.into_iter().max().unwrap_or_default()), result)
    })
}

fn queries(fleet: &Fleet, db: &Db) {
    for number in 1..=SHARDS {
        fleet.shard(db, number).run("VACUUM ANALYZE");
    }
    db.run("VACUUM ANALYZE");
    let header = [
        "query                  ",
        "servers: sbp",
        "hashed",
        "ms: sbp",
        "hashed",
        "ratio",
        "hashed, async",
        "ratio",
    ];
    let (table, mut rng) = (Table::new("Queries over four shards", &header), Rng::with_seed(0));
    let report = |name: &str, samples: Vec<[String; 3]>| {
        let (mut servers, mut times) = ([0.0; 3], [const { Vec::new() }; 3]);
        for ways in &samples {
            for (way, query) in ways.iter().enumerate() {
                assert_eq!(db.text(query), db.text(&ways[0]));
                db.run(&format!("SELECT postgres_fdw_disconnect_all(); {query}"));
                servers[way] += db.int("SELECT count(*) FROM postgres_fdw_get_connections()") as f64;
                times[way].extend((0..5).map(|_| timed(|| db.run(query)).1.0));
            }
        }
        let (servers, times) =
            (servers.map(|sum| format!("{:.2}", sum / samples.len() as f64)), times.map(median));
        let ([own, hashed, at_once], ratio) =
            (times.map(milliseconds), |at: usize| format!("{:.2}", times[0].div_duration_f64(times[at])));
        table.row(&[&name, &servers[0], &servers[1], &own, &hashed, &ratio(1), &at_once, &ratio(2)]);
    };
    for (depth, level) in LEVELS.into_iter().enumerate() {
        let samples = (0..SAMPLES.min(3 * level.clone().count())).map(|_| totals(db, rng.i64(level.clone())));
        report(&format!("count and sum, depth {depth}"), samples.collect());
    }
    let by_key = |id| {
        ["documents", "hashed", "hashed_async"]
            .map(|table| format!("SELECT id, body FROM {table} WHERE id = {id}"))
    };
    report("by key", (0..SAMPLES).map(|_| by_key(rng.i64(1..DOCUMENTS))).collect());
}

/// As a list, the categories reach the shards and their indexes. A join would fetch every row.
fn totals(db: &Db, category: i64) -> [String; 3] {
    let nodes = db.text(&format!(
        "WITH RECURSIVE under (id) AS (SELECT {category} UNION ALL SELECT c.id FROM categories c \
         JOIN under ON parent_id = under.id)
         SELECT string_agg(id::text, ', ') FROM under"
    ));
    let [hashed, at_once] =
        ["hashed", "hashed_async"].map(|table| format!("{table} WHERE category_id IN ({nodes})"));
    [format!("sbp_subtree(NULL::documents, {category})"), hashed, at_once]
        .map(|from| format!("SELECT count(*), sum(size) FROM {from}"))
}

fn milliseconds(time: Duration) -> String {
    format!("{:.2}", time.as_secs_f64() * 1000.0)
}
