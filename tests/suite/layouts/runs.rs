//! `sbp_maintain`: batches, limits, failures, and what it reports.

use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use sbp_tests::Db;
use sbp_tests::sqlstate::*;

use super::*;

/// Starts a run, and returns once it waits for the admin's advisory lock before its second batch.
fn pause_a_run(site: &Site) -> JoinHandle<(Db, bool)> {
    site.run(
        "CREATE FUNCTION pause() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN
             IF current_setting('application_name') = 'paused' AND EXISTS (SELECT FROM docs WHERE bin_id > 0) THEN
                 PERFORM pg_advisory_xact_lock(1);
             END IF;
             RETURN NULL;
         END$$;
         CREATE TRIGGER pause BEFORE UPDATE ON docs EXECUTE FUNCTION pause()",
    );
    site.admin.run("SELECT pg_advisory_lock(1)");
    let runner = site.session(&site.role);
    let run = thread::spawn(move || {
        runner.run("SET application_name = paused");
        let succeeded = runner.try_rows(MAINTAIN).is_ok();
        (runner, succeeded)
    });
    let deadline = Instant::now() + Duration::from_secs(60);
    while site.rows(&format!("SELECT pid {WAITING}")).is_empty() {
        assert!(Instant::now() < deadline && !run.is_finished(), "the run never paused");
        thread::sleep(Duration::from_millis(10));
    }
    run
}

const WAITING: &str = "FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'advisory'";
const PATIENT: &str = r#"{"batch_size": 30, "lock_timeout": "5min"}"#;

#[test]
fn it_reports_progress_and_says_why_nothing_moved() {
    let site = Site::planned(r#"{"batch_size": 50}"#);
    assert_eq!(
        (status(&site, "state, options -> 'fill'"), spread(&site)),
        ("new|0.85".into(), "-1:120".into())
    );
    let notices = site.notices(MAINTAIN).concat();
    assert!(notices.contains("moved 50 of 120") && notices.contains("moved 100 of 120"), "{notices}");
    assert_eq!(site.int("SELECT count(DISTINCT xmin::text) FROM docs"), 3);
    assert_eq!(
        status(&site, "state, bins, rows_planned, rows_moved, dispersal, last_error"),
        "done|4|120|120|20|NULL"
    );
    assert_eq!(
        site.rows("SELECT bin_id, partition, weight FROM sbp_bin_status WHERE bin_id > 0 ORDER BY 1"),
        site.rows("SELECT bin_id, tableoid::regclass, sum(size) FROM docs GROUP BY 1, 2 ORDER BY 1")
    );
    assert!(site.notices(MAINTAIN).concat().contains("every row is placed"));
    site.run(r#"SELECT sbp_alter_layout('docs', 200, options => '{"max_moved": 0}')"#);
    assert!(site.notices(MAINTAIN).concat().contains("max_moved allows no move"));
    site.run("TRUNCATE docs");
    assert!(site.notices(MAINTAIN).concat().contains("no leaves"));
}

#[test]
fn it_stops_at_max_duration_and_the_next_run_goes_on() {
    let site = Site::planned(r#"{"batch_size": 60, "max_duration": "1ms"}"#);
    site.run(MAINTAIN);
    assert_eq!(status(&site, "state, rows_moved"), "stopped|60");
    assert_routed(&site);
    site.run(MAINTAIN);
    assert_eq!(status(&site, "state, rows_moved"), "done|60");
    assert_healthy(&site);
}

#[test]
fn it_gives_way_to_the_applications_locks() {
    let site = Site::planned(r#"{"lock_timeout": "50ms"}"#);
    for lock in ["SELECT FROM docs", "LOCK docs"] {
        site.admin.run(&format!("BEGIN; {lock}"));
        assert!(site.notices(MAINTAIN).concat().contains("gave way"));
        site.admin.run("COMMIT");
        assert_eq!(status(&site, "state"), "gave way");
    }
    site.run(MAINTAIN);
    site.run("INSERT INTO docs (id, cat) VALUES (1, 20)");
    site.admin.run("BEGIN; UPDATE docs SET body = 'mine' WHERE id = 1");
    assert!(site.notices(MAINTAIN).concat().contains("gave way"));
    site.admin.run("COMMIT");
    site.admin.run(MAINTAIN);
    assert_eq!(site.text("SELECT body, bin_id FROM docs WHERE id = 1"), "mine|1");
    assert_eq!(site.text("SHOW lock_timeout"), "0");
}

#[test]
fn runs_never_overlap_and_a_cancel_frees_the_layout() {
    let site = Site::planned(PATIENT);
    let run = pause_a_run(&site);
    assert_eq!(status(&site, "state, phase, rows_moved, rows_planned"), "running|move|30|120");
    assert!(site.notices(MAINTAIN).concat().contains("already in progress"));
    for call in ["sbp_alter_layout('docs', 9)", "sbp_set_bin('docs', 1)", "sbp_drop_layout('docs')"] {
        site.refuses(call, OBJECT_IN_USE);
    }
    assert_routed(&site);
    site.run(&format!("SELECT pg_cancel_backend(pid) {WAITING}"));
    let (_still_connected, succeeded) = run.join().unwrap();
    assert!(!succeeded);
    assert_eq!(status(&site, "state"), "interrupted");
    site.run(MAINTAIN);
    assert_eq!(status(&site, "state, rows_moved"), "done|90");
}

#[test]
fn a_row_that_changed_after_planning_is_not_overwritten() {
    let site = Site::planned(PATIENT);
    let run = pause_a_run(&site);
    site.run(
        "UPDATE docs SET body = 'new', cat = 20 WHERE id = 5000; UPDATE docs SET bin_id = 1 WHERE id = 5001;
         DELETE FROM docs WHERE id = 5002",
    );
    let before = contents(&site);
    site.admin.run("SELECT pg_advisory_unlock(1)");
    assert!(run.join().unwrap().1);
    assert_eq!((contents(&site), site.int("SELECT bin_id FROM docs WHERE id = 5001")), (before, 1));
    assert_eq!(site.text("SELECT rows_moved, rows_skipped FROM sbp_run_history"), "118|2");
    assert_routed(&site);
}

#[test]
fn a_failing_layout_fails_the_call_but_not_the_others() {
    let site = Site::planned("{}");
    site.run(
        "CREATE TABLE ring (id int, parent_id int, bin_id int); CREATE TABLE gone (LIKE ring);
         SELECT sbp_create_layout('a', 'ring', NULL, 5), sbp_create_layout('b', 'gone', NULL, 5);
         INSERT INTO ring VALUES (1, 2), (2, 1); DROP TABLE gone",
    );
    site.error("CALL sbp_maintain()").is(INVALID_RECURSION).names("cycle").names("was dropped");
    let states = site.rows("SELECT state, last_error ~ 'cycle' FROM sbp_layout_status ORDER BY layout");
    assert_eq!(states, ["failed|t", "broken|f", "done|NULL"]);
    assert_eq!(site.text("SELECT kind, problem ~ 'cycle' FROM sbp_check('a')"), "data|t");
}

#[test]
fn a_key_in_two_bins_is_found_and_stops_the_run() {
    let site = Site::placed();
    site.run("INSERT INTO docs (id, cat) VALUES (2000, 20)");
    assert_eq!(site.text("SELECT problem ~ '2000' FROM sbp_check('docs')"), "t");
    site.error(MAINTAIN).is(UNIQUE_VIOLATION);
}

#[test]
fn it_runs_whatever_the_sessions_settings() {
    let site = Site::planned("{}");
    site.run(
        "SET default_transaction_isolation = serializable; SET DateStyle = 'SQL, DMY'; SET TimeZone = 'Asia/Kolkata';
         SET IntervalStyle = sql_standard; SET standard_conforming_strings = off;
         SET quote_all_identifiers = on",
    );
    site.run(MAINTAIN);
    assert_eq!(spread(&site), "1:30 2:30 3:30 4:30");
    assert_routed(&site);
}

#[test]
fn history_is_bounded() {
    let site = Site::with(&format!("{TABLES} ALTER TABLE docs ADD bin_id int; SELECT {}", create("{}")));
    (0..103).for_each(|_| site.run(MAINTAIN));
    assert_eq!(site.text("SELECT count(*), sum(rows_moved) FROM sbp_run_history"), "100|0");
}
