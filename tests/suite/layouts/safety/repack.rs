//! The real pg_repack, beside a writer and runs.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use sbp_tests::sqlstate::SERIALIZATION_FAILURE;
use sbp_tests::{Cluster, Db};

use super::*;

/// A cluster of its own, since pg_repack waits for every transaction on it. `None` without pg_repack.
fn with_pg_repack() -> Option<(Cluster, Db)> {
    let cluster = Cluster::new(&[("autovacuum", "off"), ("session_preload_libraries", "sbp")]);
    let db = cluster.database();
    if db.rows("SELECT FROM pg_available_extensions WHERE name = 'pg_repack'").is_empty() {
        // Straight to stderr, because the test runner hides what a passing test prints.
        std::io::Write::write_all(
            &mut std::io::stderr(),
            b"this server has no pg_repack, so that is not tested\n",
        )
        .unwrap();
        return None;
    }
    db.run(&format!("CREATE EXTENSION pg_repack; {TABLES}"));
    Some((cluster, db))
}

/// Rebuilds a table, and does `work` between pg_repack's copy and its swap.
fn repack_around(cluster: &Cluster, db: &Db, table: &str, work: impl FnOnce()) {
    // pg_repack goes on applying its log for as long as a transaction from before its copy is under way.
    let elder = db.session("postgres");
    elder.run("BEGIN; SELECT FROM cats");
    let file = format!("SELECT pg_relation_filenode('{table}')");
    let old_file = db.text(&file);
    let copy = format!("SELECT FROM pg_class WHERE relname = 'table_' || '{table}'::regclass::oid");
    thread::scope(|scope| {
        let mut command = cluster.command("pg_repack");
        command.args(["--no-kill-backend", "--elevel=warning", "-t", table, db.name()]);
        let repack = scope.spawn(move || cluster.check(&mut command));
        while db.rows(&copy).is_empty() && !repack.is_finished() {
            thread::sleep(std::time::Duration::from_millis(5));
        }
        work();
        elder.run("COMMIT");
    });
    assert_ne!(db.text(&file), old_file, "{table} was not rebuilt");
}

/// Inserts, updates and deletes until told to stop. Returns the body of each row that it leaves.
fn write(db: &Db, is_done: &AtomicBool) -> BTreeMap<i32, i32> {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut rows = BTreeMap::new();
    for step in (0..).take_while(|_| !is_done.load(Relaxed)) {
        let (id, cat) = (rng.i32(1..200), 10 * rng.i32(2..6) + rng.i32(0..3));
        let is_delete = rng.u8(..4) == 0;
        let statement = match (is_delete, rows.contains_key(&id)) {
            (true, _) => format!("DELETE FROM docs WHERE id = {id}"),
            (false, true) => format!("UPDATE docs SET body = {step} WHERE id = {id}"),
            (false, false) => format!("INSERT INTO docs VALUES ({id}, {cat}, 1, {step})"),
        };
        match outcome(db, &statement) {
            Ok(_) if is_delete => _ = rows.remove(&id),
            Ok(_) => _ = rows.insert(id, step),
            Err(code) => assert!([SERIALIZATION_FAILURE, "40P01"].contains(&&*code), "{statement}: {code}"),
        }
        thread::sleep(std::time::Duration::from_millis(3));
    }
    rows
}

#[test]
fn no_row_is_lost_or_doubled_when_each_table_is_repacked_beside_a_writer_and_runs() {
    let Some((cluster, db)) = with_pg_repack() else { return };
    db.run(
        r#"SELECT sbp_convert_table('docs');
           SELECT sbp_create_layout('docs', 'cats', 'size', leaf_table => 'docs', options => '{"capacities": [1e4, 1e4, 1e4, 1e4]}')"#,
    );
    let send_round = |turn: usize| {
        let pins: Vec<_> =
            (2..6).map(|branch| format!(r#""{branch}": {}"#, 1 + (branch + turn) % 4)).collect();
        db.run(&format!(
            r#"SELECT sbp_alter_layout('docs', options => '{{"pin": {{{}}}}}')"#,
            pins.join(", ")
        ));
        db.run(MAINTAIN);
        assert!(db.int("SELECT rows_moved FROM sbp_layout_status") >= 120);
    };
    send_round(0);
    let untouched = "SELECT id, cat, body FROM docs WHERE id >= 2000 ORDER BY id";
    let (before, is_done, writer) = (db.rows(untouched), AtomicBool::new(false), db.session("postgres"));
    let tables = [
        "docs_inbox",
        "docs_bin_1",
        "docs_bin_2",
        "docs_bin_3",
        "docs_bin_4",
        "_sbp_docs_keys",
        "_sbp_docs_routes",
    ];
    let written = thread::scope(|scope| {
        let is_done = &is_done;
        let writer = scope.spawn(move || write(&writer, is_done));
        let rounds = std::panic::AssertUnwindSafe(|| {
            for (turn, table) in (1..).zip(tables) {
                repack_around(&cluster, &db, table, || send_round(turn));
                assert_eq!(db.rows(untouched), before, "{table}");
                assert_eq!(
                    db.rows("SELECT * FROM sbp_check('docs') WHERE kind IN ('keys', 'routing')"),
                    [""; 0]
                );
            }
        });
        let result = std::panic::catch_unwind(rounds);
        is_done.store(true, Relaxed);
        result.unwrap();
        writer.join().unwrap()
    });
    let expected: Vec<_> = written.iter().map(|(id, body)| format!("{id}|{body}")).collect();
    assert!(!expected.is_empty());
    assert_eq!(db.rows("SELECT id, body FROM docs WHERE id < 2000 ORDER BY id"), expected);
    assert_routed(&db);
}

#[test]
fn a_plain_table_keeps_the_bins_that_a_run_gives_it_meanwhile() {
    let Some((cluster, db)) = with_pg_repack() else { return };
    db.run(&format!("ALTER TABLE docs ADD bin_id int; SELECT {}", create("{}")));
    repack_around(&cluster, &db, "docs", || db.run(MAINTAIN));
    assert_eq!(spread(&db), "1:30 2:30 3:30 4:30");
}

#[test]
fn no_key_is_lost_when_the_whole_database_is_repacked_beside_a_writer() {
    let Some((cluster, db)) = with_pg_repack() else { return };
    db.run(&format!(
        "ALTER TABLE docs ADD UNIQUE (body, id); CREATE TABLE notes (id serial PRIMARY KEY, doc int REFERENCES docs);
         INSERT INTO notes (doc) VALUES (2000); SELECT sbp_convert_table('docs'); SELECT {}",
        create("{}")
    ));
    db.run(MAINTAIN);
    let file = "SELECT pg_relation_filenode('_sbp_docs_keys')";
    let (old_file, is_done, writer) = (db.text(file), AtomicBool::new(false), db.session("postgres"));
    let written = thread::scope(|scope| {
        let is_done = &is_done;
        let writer = scope.spawn(move || write(&writer, is_done));
        let mut command = cluster.command("pg_repack");
        let repack =
            command.args(["--no-kill-backend", "--elevel=warning", "-d", db.name()]).output().unwrap();
        is_done.store(true, Relaxed);
        assert!(repack.status.success(), "{}", String::from_utf8_lossy(&repack.stderr));
        writer.join().unwrap()
    });

    assert_ne!(db.text(file), old_file);
    assert_in_step(&db, "id, body");
    assert_eq!(db.rows("SELECT * FROM sbp_check('docs') WHERE kind IN ('keys', 'routing')"), [""; 0]);
    assert!(!written.is_empty());
    for (id, body) in written {
        assert_eq!(db.int(&format!("SELECT body FROM docs WHERE id = {id}")), i64::from(body));
        db.error(&format!("INSERT INTO docs (id, bin_id) VALUES ({id}, 1)")).violates("docs_pkey");
    }
}
