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
const PATIENT: &str = r#"{"batch_size": 30, "lock_timeout": "5min", "allow_triggers": true}"#;

#[test]
fn it_reports_progress_and_says_why_nothing_moved() {
    let site = Site::planned(r#"{"batch_size": 50}"#);
    assert_eq!(
        (status(&site, "state, options -> 'fill'"), spread(&site)),
        ("new|0.85".into(), "-1:120".into())
    );
    let notices = site.notices(MAINTAIN).concat();
    assert!(notices.contains("120 rows to move") && notices.contains("moved 120 rows"), "{notices}");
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
    let (runner, succeeded) = run.join().unwrap();
    assert!(!succeeded);
    // An error is sent before the locks are released.
    runner.run("SELECT");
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
    let site = Site::with(&format!(
        "{TABLES} SELECT sbp_convert_table('docs', options => '{PER_BIN}'); SELECT {}",
        create("{}")
    ));
    site.run(MAINTAIN);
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
    for _ in 0..103 {
        site.run(MAINTAIN);
    }
    assert_eq!(site.text("SELECT count(*), sum(rows_moved) FROM sbp_run_history"), "100|0");
}

#[test]
fn it_rests_between_batches_and_estimates_the_time_left() {
    let site = Site::planned(r#"{"batch_size": 40, "pause": "1600ms"}"#);
    let notices = site.notices(MAINTAIN);
    let progress: Vec<_> = notices.iter().filter(|notice| notice.contains(" of 120 rows; about ")).collect();
    assert!((1..3).contains(&progress.len()), "{notices:?}");
    assert_eq!(status(&site, "finished_at - started_at >= '3200ms'"), "t");
    site.refuses(r#"sbp_alter_layout('docs', options => '{"pause": "-1s"}')"#, INVALID_PARAMETER_VALUE);
    site.refuses(r#"sbp_alter_layout('docs', options => '{"rest": 1}')"#, INVALID_PARAMETER_VALUE)
        .hints("max_duration, pause");
}

#[test]
fn it_says_that_it_cannot_run_in_a_transaction() {
    let site = Site::planned("{}");
    site.error("BEGIN; CALL sbp_maintain()").is("2D000").names("transaction block").hints("autocommit");
}

#[test]
fn errors_have_no_stack_of_context() {
    let site = Site::planned("{}");
    site.run("UPDATE cats SET parent_id = 20 WHERE id = 1");
    for sql in [
        MAINTAIN,
        "SELECT sbp_plan('docs')",
        "SELECT sbp_set_bin('docs', -5)",
        "SELECT sbp_convert_table('docs_inbox')",
    ] {
        assert_eq!(site.error(sql).error.where_(), None, "{sql}");
    }
}

#[test]
fn a_move_fires_no_trigger_of_the_users() {
    for convert in ["", "SELECT sbp_convert_table('docs');"] {
        let site = Site::with(&format!(
            "{TABLES} ALTER TABLE docs ADD bin_id int; CREATE TABLE audit (op text);
             CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN
                 INSERT INTO audit VALUES (TG_OP); NEW.body := 'stamped'; RETURN NEW; END$$;
             CREATE TRIGGER a BEFORE INSERT OR UPDATE OR DELETE ON docs FOR EACH ROW EXECUTE FUNCTION note();
             CREATE TRIGGER b AFTER INSERT OR UPDATE OR DELETE ON docs FOR EACH ROW EXECUTE FUNCTION note();
             CREATE FUNCTION count_it() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN \
             INSERT INTO audit VALUES (TG_OP); RETURN NULL; END';
             CREATE TRIGGER c AFTER UPDATE ON docs REFERENCING NEW TABLE AS n EXECUTE FUNCTION count_it();
             CREATE CONSTRAINT TRIGGER d AFTER INSERT OR UPDATE ON docs INITIALLY DEFERRED FOR EACH ROW \
             EXECUTE FUNCTION count_it();
             ALTER TABLE docs ENABLE ALWAYS TRIGGER b; {convert} SELECT {}",
            create("{}")
        ));
        let before = contents(&site);
        site.run(MAINTAIN);
        site.run("SELECT sbp_set_bin('docs', 1, draining => true)");
        site.run(MAINTAIN);
        assert_eq!((contents(&site), site.int("SELECT count(*) FROM audit")), (before, 0));
        assert_eq!(site.int("SELECT min(bin_id) FROM docs"), 2);
        assert_routed(&site);
        assert_eq!(site.text("UPDATE docs SET size = 9 WHERE id = 2000 RETURNING body"), "stamped");
    }
}

#[test]
fn it_runs_under_a_publication_of_all_tables() {
    let site = Site::placed();
    site.admin.run("CREATE PUBLICATION everything FOR ALL TABLES");
    site.run("DELETE FROM docs WHERE cat = 20");
    site.run(MAINTAIN);
    assert_eq!(site.text("SELECT state, sbp_bins_of('docs', 20) FROM sbp_layout_status"), "done|{-1}");
    site.run(&format!("SELECT sbp_drop_layout('docs'); SELECT {}", create("{}")));
}

#[test]
fn partitions_are_made_within_max_duration_too() {
    let site = Site::converted();
    site.run(
        r#"SELECT sbp_create_layout('docs', 'cats', NULL, 1, 'auto', 'docs',
        '{"batch_size": 1, "max_duration": "1ms"}')"#,
    );
    site.run(MAINTAIN);
    assert_eq!(status(&site, "state, rows_moved"), "stopped|1");
    assert_eq!(site.int("SELECT count(partition) FROM sbp_bin_status"), 2);
}

#[test]
fn a_key_that_changes_its_type_during_a_run_ends_it() {
    let site = Site::with(&format!(
        "{TABLES} ALTER TABLE docs ADD bin_id int; SELECT {}",
        create(r#"{"batch_size": 1, "pause": "100ms"}"#)
    ));
    let runner = site.session(&site.role);
    let run = thread::spawn(move || drop(runner.error(MAINTAIN).is(DATATYPE_MISMATCH)));
    while site.int("SELECT count(bin_id) FROM docs") == 0 {
        assert!(!run.is_finished());
    }
    site.run("ALTER TABLE docs ALTER id TYPE text");
    run.join().unwrap();
    site.run(r#"SELECT sbp_alter_layout('docs', options => '{"pause": null}')"#);
    site.run(MAINTAIN);
    assert_eq!(site.int("SELECT count(bin_id) FROM docs"), 120);
}
