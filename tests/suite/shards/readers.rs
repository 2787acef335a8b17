//! Every kind of statement sees each row once, or fails with 40001, at every point of a move.

use sbp_tests::{Db, Fleet};

use super::*;

const TOTALS: &str = "SELECT count(*), count(DISTINCT id) FROM documents";

/// Each way to read the table, on a new connection that has not loaded the library.
fn assert_each_row_once(db: &Db, rows: usize) {
    let whole = format!("{rows}|{rows}");
    for statement in [
        TOTALS.into(),
        format!("PREPARE totals AS {TOTALS}; EXECUTE totals"),
        "SELECT count(*), count(*) FROM sbp_subtree(NULL::documents, 1)".into(),
        format!("BEGIN ISOLATION LEVEL SERIALIZABLE; DECLARE it CURSOR FOR {TOTALS}; FETCH it"),
        "CREATE TEMP TABLE copied AS TABLE documents; SELECT count(*), count(DISTINCT id) FROM copied".into(),
        "SET sbp.enable_pruning = off; SELECT count(*), count(*) FROM (TABLE documents ORDER BY id LIMIT 999) d".into(),
    ] {
        assert_eq!(db.session("postgres").text(&statement), whole, "{statement}");
    }
}

#[test]
fn the_table_is_whole_and_open_at_every_step_of_a_batch() {
    let db = placed(Fleet::shared());
    db.run("SET lock_timeout = '20ms'; SET plan_cache_mode = force_generic_plan");
    db.run(&format!("PREPARE cached AS {TOTALS}; EXECUTE cached"));
    for bin in [2, LOCAL, 1] {
        for phase in ["move", "copy", "switch", "sweep"] {
            for is_abandoned in [false, true] {
                let home = db.int("SELECT bin_id FROM documents WHERE id = 4") as usize;
                send_to(&db, if home == bin { bin % 3 + 1 } else { bin });
                let run = Run::up_to(&db, phase);
                run.begin_task();
                let run = if is_abandoned { (run.abandon(), None).1 } else { Some(run) };
                assert_each_row_once(&db, 340);
                assert_eq!(db.text("EXECUTE cached"), "340|340");
                for id in 1..=3 {
                    assert_eq!(
                        db.rows(&format!("UPDATE documents SET version = 1 WHERE id = {id} RETURNING 1")),
                        ["1"]
                    );
                }
                if let Some(run) = run {
                    run.finish().unwrap();
                }
                db.run(MAINTAIN);
            }
        }
    }
}

#[test]
fn a_write_by_key_waits_for_its_row_and_any_other_fails_cleanly() {
    let db = placed(Fleet::shared());
    for (round, bin) in (1..).zip([2, LOCAL, 1]) {
        send_to(&db, bin);
        let run = Run::up_to(&db, "switch");
        let write = |rows: &'static str| {
            let session = db.session("postgres");
            session.run("LOAD 'sbp'");
            thread::spawn(move || {
                session.try_rows(&format!(
                    "UPDATE documents SET version = version + 1 WHERE {rows} RETURNING version"
                ))
            })
        };
        let (by_key, otherwise) = (write("id = 4"), write("id + 0 = 89"));
        wait_for(
            &db,
            "SELECT FROM pg_stat_activity WHERE datname = current_database() \
             AND wait_event = 'object' HAVING count(*) = 2",
        );
        run.finish().unwrap();
        assert_eq!(by_key.join().unwrap().unwrap(), [round.to_string()]);
        assert_eq!(otherwise.join().unwrap().unwrap_err().code().unwrap().code(), "40001");
    }
}

#[test]
fn an_older_snapshot_fails_only_where_rows_have_moved() {
    let db = placed(Fleet::shared());
    for change in [LOCAL, 1, 2, 0] {
        let old = db.session("postgres");
        old.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
        match change {
            0 => db.run("SELECT sbp_set_bin('docs', 2, tablespace => 'disk')"),
            bin => send_to(&db, bin),
        }
        db.run(MAINTAIN);
        assert_eq!(
            old.int("SELECT count(*) FROM documents WHERE bin_id = 3 AND category_id = 4"),
            db.int("SELECT count(*) FROM documents WHERE category_id = 4")
        );
        old.error(TOTALS).is("40001");
    }
}

#[test]
fn an_older_snapshot_of_a_shard_is_noticed() {
    let db = placed(Fleet::shared());
    let old = db.session("postgres");
    old.run(&format!(
        "{TOTALS}; \
        CREATE FOREIGN TABLE other (oid oid) SERVER s2 OPTIONS (schema_name 'pg_catalog', table_name 'pg_am')"
    ));
    send_to(&db, 2);
    for change in ["SELECT", "SELECT sbp_set_bin('docs', 1, server => 's2')"] {
        old.run("ROLLBACK; BEGIN; TABLE other");
        db.run(change);
        db.run(MAINTAIN);
        old.error(TOTALS).is("40001");
    }
}

#[test]
fn a_serialization_failure_at_commit_leaves_nothing_on_a_shard() {
    let db = placed(Fleet::shared());
    db.run("CREATE TABLE skew (n int)");
    let other = db.session("postgres");
    let skew = "BEGIN ISOLATION LEVEL SERIALIZABLE; INSERT INTO skew SELECT count(*) FROM skew";
    db.run(&format!("{skew}; UPDATE documents SET version = 9 WHERE id = 4"));
    other.run(&format!("{skew}; COMMIT"));
    db.error("COMMIT").is("40001");
    assert_eq!(db.int("SELECT version FROM documents WHERE id = 4"), 0);
}

#[test]
fn copies_cannot_be_truncated_before_their_switch() {
    let db = placed(Fleet::shared());
    send_to(&db, 2);
    let run = Run::up_to(&db, "switch");
    db.error("SET lock_timeout = '20ms'; TRUNCATE documents_bin_2").is("55P03");
    run.finish().unwrap();
}

#[test]
fn a_long_transaction_delays_the_run_and_no_one_else() {
    let fleet = Fleet::shared();
    let db = placed(fleet);
    db.run(r#"SELECT sbp_alter_layout('docs', options => '{"batch_size": 1, "lock_timeout": "40ms"}')"#);
    db.run("SELECT sbp_set_bin('docs', 2, server => 's1')");
    send_to(&db, LOCAL);
    let reader = db.session("postgres");
    reader.run(&format!("BEGIN; SAVEPOINT s; {TOTALS}; ROLLBACK TO s; SELECT FROM documents WHERE false"));
    db.run("SET log_lock_waits = on; SET deadlock_timeout = '1ms'");
    db.run(MAINTAIN);
    let is_wait = |line: &str| {
        line.starts_with(&format!("{} ", db.name())) && line.contains("waiting for AccessExclusiveLock")
    };
    assert!(!fleet.coordinator.log().lines().any(is_wait));
    assert_eq!(db.text("SELECT state, rows_moved FROM sbp_layout_status"), "gave way|0");
    assert_eq!(reader.text(&format!("{TOTALS}; COMMIT")), "340|340");
    db.run(MAINTAIN);
    assert_settled(fleet, &db);
}

#[test]
fn a_whole_bin_takes_along_what_is_written_while_it_is_copied() {
    let fleet = Fleet::shared();
    let db = placed(fleet);
    db.run("SET lock_timeout = '20ms'; CREATE TABLE expected AS TABLE documents");
    for (round, place) in (1..).zip(["server => 's2'", "tablespace => 'disk'", "server => 's1'"]) {
        db.run(&format!("SELECT sbp_set_bin('docs', 1, {place})"));
        let run = Run::up_to(&db, "switch");
        for table in ["documents", "expected"] {
            db.run(&format!(
                "UPDATE {table} SET version = {round} WHERE category_id = 5; \
                 INSERT INTO {table} VALUES (500 + {round}, 2, 1, 0, 1);
                 DELETE FROM {table} WHERE id = 499 + {round}; UPDATE {table} SET id = id + 2000 \
                 WHERE category_id = 2 AND id % 1000 = 1"
            ));
        }
        assert_each_row_once(&db, 341);
        run.finish().unwrap();
        assert_eq!(contents(&db, "documents"), contents(&db, "expected"));
        assert_settled(fleet, &db);
        assert_eq!(db.text("SELECT partition FROM sbp_bin_status WHERE bin_id = 1"), "documents_bin_1");
    }
}

#[test]
fn a_standby_that_lags_gives_no_wrong_answer() {
    let fleet = Fleet::new(2, &[("wal_level", "replica"), ("max_wal_senders", "4")]);
    let db = placed(&fleet);
    db.run("DROP TABLESPACE disk");
    let standby = fleet.coordinator.standby();
    let reader = standby.connect(db.name(), "postgres");
    let catch_up = || {
        let position = db.text("SELECT pg_current_wal_lsn()");
        wait_for(&reader, &format!("SELECT WHERE pg_last_wal_replay_lsn() >= '{position}'"));
    };
    catch_up();
    assert_eq!(reader.text(TOTALS), "340|340");
    reader.run("SELECT pg_wal_replay_pause()");
    wait_for(&reader, "SELECT WHERE pg_get_wal_replay_pause_state() = 'paused'");
    send_to(&db, LOCAL);
    db.run(MAINTAIN);
    reader.error(TOTALS).is("40001");
    reader.run("SELECT pg_wal_replay_resume()");
    send_to(&db, 2);
    Run::up_to(&db, "switch").abandon();
    catch_up();
    assert_eq!(reader.text(TOTALS), "340|340");
}
