//! Seeded queries on a layout and on a plain twin, while runs and a writer are at work.
//!
//! The writer changes both tables in one transaction, and each query compares them under one snapshot.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use fastrand::Rng;
use sbp_tests::Cluster;

use super::*;

const QUERIES: usize = 250;
/// Each leaves no two rows tied.
const ORDERS: [&str; 6] =
    ["id", "id DESC", "size DESC, id", "size, id DESC", "slug DESC, id", "cat, day, id"];
const SCHEMA: &str = r#"
    CREATE TABLE cats (id text PRIMARY KEY, parent_id text REFERENCES cats, n int);
    INSERT INTO cats SELECT 'c' || n, 'c' || nullif((n + 1) / 3, 0), n FROM generate_series(1, 40) n;
    CREATE TABLE docs (gone int, id int8 PRIMARY KEY, cat varchar(9) REFERENCES cats, size int, slug text COLLATE "C"
    UNIQUE, day date UNIQUE);
    ALTER TABLE docs DROP gone; CREATE INDEX by_size ON docs (size DESC, id); CREATE INDEX ON docs (cat, day);
    CREATE INDEX ON docs (cat); CREATE INDEX ON cats (parent_id);
    INSERT INTO docs SELECT n, 'c' || nullif(n % 41, 0), n % 7, 's' || nullif(n, n / 9 * 9), date '2020-01-01'
    + n FROM generate_series(1, 400) n;
    CREATE TABLE plain AS TABLE docs; ALTER TABLE plain ADD PRIMARY KEY (id);
    ALTER TABLE docs ENABLE ROW LEVEL SECURITY; CREATE POLICY few ON docs USING (size > 1
    AND cat = ANY ('{c5,c6,c7,c20,c30}'));
    ALTER TABLE plain ENABLE ROW LEVEL SECURITY; CREATE POLICY few ON plain USING (size > 1
    AND cat = ANY ('{c5,c6,c7,c20,c30}'));
    GRANT SELECT ON cats, docs, plain TO PUBLIC; SELECT sbp_convert_table('docs');
    SELECT sbp_create_layout('docs', 'cats', NULL, 70, leaf_table => 'docs',
    options => '{"batch_size": 10, "lock_timeout": "20ms", "global_indexes": ["by_size"]}');
    ANALYZE"#;

fn condition(rng: &mut Rng, has_blind: bool) -> String {
    let ([a, b, c], [x, y]) = ([(); 3].map(|()| rng.i32(0..44)), [(); 2].map(|()| rng.i32(1..460)));
    match rng.u8(..23) {
        0 => format!("d.id = {x}"),
        1 => format!("d.id IN ({x}::int2, {y}::int2, NULL)"),
        2 => format!("d.id = {x}.0"),
        3 => "d.id = $1".into(),
        4 => format!("d.cat = 'c{a}'"),
        5 => format!("d.cat IN ('c{a}', 'c{b}', 'c{c}', NULL)"),
        6 => "d.cat = ANY (ARRAY['c' || $1 % 41, $2])".into(),
        7 => "$2 = d.cat".into(),
        8 => format!("d.cat = 'c{a}'::name"),
        9 => format!("d.slug = 's{x}' COLLATE \"POSIX\""),
        10 if has_blind => format!("(d.slug = 'S{x}' COLLATE blind AND d.id > 0 OR false)"),
        11 if has_blind => format!("d.cat = 'C{a}' COLLATE blind"),
        12 => format!("d.day = timestamp '2020-01-01' + interval '{x} days'"),
        13 => format!("(d.cat = 'c{a}' OR d.cat IS NULL)"),
        14 => format!("d.cat IN (SELECT id FROM cats WHERE n BETWEEN {a} AND {a} + 3)"),
        15 => format!("d.id BETWEEN {x} AND {x} + {a}"),
        16 => format!("(d.id = {x} OR d.id = $1)"),
        17 => format!("(d.id = {x} OR d.slug = 's{y}' OR d.cat = 'c{a}')"),
        18 => format!("(d.size, d.id) > ({}, {x})", a % 7),
        19 => "d.slug IS NULL".into(),
        20 => format!("d.size = {} AND d.id < $1", a % 7),
        21 => format!("d.id = (SELECT max(n) + {a} FROM cats)"),
        _ => "d.cat = ANY ('{c2,c5,c8,c11,c14,c17,c20,c23,c26,c29,c32,c35}')".into(),
    }
}

/// For the layout and for the twin.
fn queries(rng: &mut Rng, has_blind: bool) -> [String; 2] {
    let (on, node, row) = (condition(rng, has_blind), rng.i32(1..14), "d.id, d.cat, d.size");
    let under = format!(
        "WITH RECURSIVE under (id) AS (SELECT 'c{node}' UNION SELECT c.id FROM cats c \
         JOIN under ON parent_id = under.id) TABLE under"
    );
    let order = ORDERS[rng.usize(..ORDERS.len())];
    let query = match rng.u8(..19) {
        0..3 => format!("SELECT {row} FROM @ d WHERE {on}"),
        3 => format!("SELECT {row} FROM @ d WHERE {on} ORDER BY id DESC LIMIT 5"),
        4 => format!("SELECT c.n, {row} FROM cats c LEFT JOIN @ d ON d.size = c.n AND {on}"),
        5 => format!("SELECT c.n, {row} FROM @ d LEFT JOIN cats c ON d.size = c.n AND {on}"),
        6 => format!("SELECT c.n, {row} FROM cats c FULL JOIN @ d ON d.size = c.n WHERE ({on}) IS NOT FALSE"),
        7 => format!(
            "SELECT n FROM cats c WHERE {} EXISTS (SELECT FROM @ d WHERE d.cat = c.id AND {on})",
            ["", "NOT"][rng.usize(..2)]
        ),
        8 => format!("SELECT e.id, {row} FROM @ d JOIN @ e ON e.id = d.id + d.size WHERE {on}"),
        9 => format!("SELECT {row} FROM @ d WHERE cat IN ({under})"),
        10 => format!("SELECT min(id), count(*) FROM @ d WHERE {on} GROUP BY size"),
        11..14 => format!(
            "SELECT row_number() OVER (), * FROM (SELECT {row} FROM @ d WHERE {on} ORDER BY {order} LIMIT 9) page"
        ),
        14 => format!("SELECT min(id), max(id), max(slug), min(size) FROM @ d WHERE {on}"),
        15 => format!(
            "SELECT n, d.* FROM cats c LEFT JOIN LATERAL \
             (SELECT {row} FROM @ d WHERE d.cat = c.id OR d.id = c.n ORDER BY {order} LIMIT 2) d ON true"
        ),
        16 => format!(
            "SELECT n, d.id FROM cats c LEFT JOIN @ d ON d.id = c.n * {node} LEFT JOIN @ e ON e.id = c.n"
        ),
        17 => format!("SELECT n, (SELECT count(*) FROM @ d WHERE d.id > c.n * 11 AND {on}) FROM cats c"),
        _ => {
            return [
                format!("SELECT {row} FROM sbp_subtree(NULL::docs, 'c{node}') d"),
                format!("SELECT {row} FROM plain d WHERE cat IN ({under})"),
            ];
        }
    };
    ["docs", "plain"].map(|table| query.replace('@', table))
}

/// Returns how many rows were compared.
fn compare(db: &Db, seed: u64, levels: &[&str], has_blind: bool) -> i64 {
    let (mut rng, mut rows) = (Rng::with_seed(seed), 0);
    for number in 0..QUERIES {
        let [ours, twin] = queries(&mut rng, has_blind);
        let query = format!(
            "WITH a AS ({ours}), b AS ({twin})
             SELECT (SELECT count(*) FROM b), count(*) FROM ((TABLE a EXCEPT ALL TABLE b) \
             UNION ALL (TABLE b EXCEPT ALL TABLE a)) different"
        );
        let (mode, pruning) =
            (["auto", "force_generic_plan", "force_custom_plan"][rng.usize(..3)], rng.u8(..8) > 0);
        db.run(&format!(
            "BEGIN ISOLATION LEVEL {}; SET LOCAL plan_cache_mode = {mode}; SET LOCAL sbp.enable_pruning = {pruning};
             SET LOCAL enable_hashjoin = {}; SET LOCAL enable_mergejoin = {}; SET LOCAL random_page_cost = {}; \
             PREPARE q{number} (int, text) AS \
             {query}",
            levels[rng.usize(..levels.len())],
            rng.bool(),
            rng.bool(),
            ["0.01", "4"][rng.usize(..2)]
        ));
        let (id, cat) = (rng.i32(1..460), rng.i32(1..41));
        let cursor = format!(
            "DECLARE c CURSOR FOR {}",
            query.replace("$1", &id.to_string()).replace("$2", &format!("'c{cat}'"))
        );
        let statements =
            [number, rng.usize(..=number)].map(|prepared| format!("EXECUTE q{prepared} ({id}, 'c{cat}')"));
        db.run(&cursor);
        for statement in statements.into_iter().chain(["FETCH c".into()]) {
            let answer = db.text(&statement);
            rows += answer
                .strip_suffix("|0")
                .unwrap_or_else(|| panic!("seed {seed}: {statement} gave {answer}; last: {query}"))
                .parse::<i64>()
                .unwrap();
        }
        db.run("COMMIT");
        scroll(db, &mut rng);
    }
    rows
}

/// Moves a cursor on each table to and fro, under one snapshot.
fn scroll(db: &Db, rng: &mut Rng) {
    let on = condition(rng, false).replace("$1", "77").replace("$2", "'c5'");
    let query =
        format!("SELECT id, cat, size FROM @ d WHERE {on} ORDER BY {}", ORDERS[rng.usize(..ORDERS.len())]);
    db.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SET LOCAL random_page_cost = 0.01");
    for table in ["docs", "plain"] {
        db.run(&format!("DECLARE on_{table} SCROLL CURSOR FOR {}", query.replace('@', table)));
    }
    for _ in 0..6 {
        let ways = ["3", "PRIOR", "BACKWARD 2", "LAST", "FIRST", "ALL", "RELATIVE 0", "ABSOLUTE 4"];
        let way = ways[rng.usize(..ways.len())];
        let [ours, twin] = ["docs", "plain"].map(|table| db.rows(&format!("FETCH {way} on_{table}")));
        assert_eq!(ours, twin, "{way} of {query}");
    }
    db.run("COMMIT");
}

fn write(db: &Db, rng: &mut Rng) {
    let (id, cat, slug) = (rng.i32(1..460), rng.i32(1..41), rng.i32(1..460));
    let bin =
        ["DEFAULT".into(), format!("sbp_bin_for('docs', 'c{}')", rng.i32(1..41))][rng.usize(..2)].clone();
    let statements = match rng.u8(..5) {
        0 => format!("DELETE FROM docs WHERE id = {id}; DELETE FROM plain WHERE id = {id}"),
        1 => format!(
            "INSERT INTO docs VALUES ({id}, 'c{cat}', 3, NULL, NULL, {bin}); \
             INSERT INTO plain VALUES ({id}, 'c{cat}', 3)"
        ),
        2 => format!("UPDATE cats SET parent_id = 'c{}' WHERE id = 'c{cat}' AND n > 13", rng.i32(1..14)),
        3 => ["docs", "plain"]
            .map(|table| format!("UPDATE {table} SET slug = 's{slug}' WHERE id = {id};"))
            .concat(),
        _ => ["docs", "plain"]
            .map(|table| format!("UPDATE {table} SET cat = 'c{cat}' WHERE id = {id};"))
            .concat(),
    };
    if let Err(error) = db.try_rows(&statements) {
        assert!(["23505", "23514"].contains(&error.code().unwrap().code()), "{statements}: {error:?}");
    }
}

#[test]
fn they_agree_on_the_primary_on_a_standby_under_policies_and_without_the_library() {
    let cluster = Cluster::new(&[("hot_standby_feedback", "on"), ("max_standby_streaming_delay", "-1")]);
    let db = cluster.database();
    db.run(SCHEMA);
    let has_blind = db
        .try_rows(
            "CREATE COLLATION blind (provider = icu, locale = 'und-u-ks-level2', deterministic = false)",
        )
        .is_ok();
    let (guest, bare) = (db.create_role(), db.session("postgres"));
    db.preload();
    let (standby, is_over) = (cluster.standby(), &AtomicBool::new(false));
    let all = &["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE READ ONLY"][..];
    let readers = [
        (db.session("postgres"), all),
        (db.session(&guest), all),
        (bare, all),
        (standby.connect(db.name(), "postgres"), &all[..2]),
    ];
    thread::scope(|scope| {
        let [runner, writer] = [(); 2].map(|()| db.session("postgres"));
        scope.spawn(move || {
            for capacity in [70, 45, 100].into_iter().cycle().take_while(|_| !is_over.load(Relaxed)) {
                runner.run(&format!(
                    r#"SELECT sbp_alter_layout('docs', {capacity}, options => '{{"tidy": 100}}')"#
                ));
                runner.run(MAINTAIN);
            }
        });
        scope.spawn(move || {
            let mut rng = Rng::with_seed(0);
            while !is_over.load(Relaxed) {
                write(&writer, &mut rng);
                thread::sleep(std::time::Duration::from_millis(3));
            }
        });
        let readers: Vec<_> = (0..)
            .zip(readers)
            .map(|(seed, (db, levels))| scope.spawn(move || compare(&db, seed, levels, has_blind)))
            .collect();
        let results: Vec<_> = readers.into_iter().map(|reader| reader.join()).collect();
        is_over.store(true, Relaxed);
        for rows in results {
            assert!(rows.unwrap() > 1000);
        }
    });
    assert!(db.int("SELECT sum(rows_moved) FROM sbp_run_history") > 400);
    let numbers = "SELECT count(DISTINCT attnum) FROM pg_attribute JOIN pg_partition_tree('docs') ON attrelid = relid \
                   WHERE attname = 'cat'";
    assert_eq!(db.int(numbers), 2);
    assert!(plan_of(&db.session(&guest), "SELECT * FROM docs WHERE id = 5").contains("Custom Scan (Bins)"));
}
