//! A run does all that it can, and what it cannot do is named.

use std::thread;

use super::*;

const QUICK: &str = r#"{"lock_timeout": "20ms"}"#;

#[track_caller]
fn assert_named(site: &Site, text: &str) {
    assert_eq!(
        status(site, &format!("concat(message, last_error) ~ '{text}'")),
        "t",
        "{}",
        status(site, "message, last_error")
    );
    let found = site.rows("SELECT problem FROM sbp_check('docs')");
    assert!(found.concat().contains(text), "{found:?}");
}

#[test]
fn a_row_that_cannot_be_placed_waits_alone() {
    for (row, text) in [
        ("30, 1500", "heavier than the capacity 400"),
        ("30, -1", "negative"),
        ("999, 1", "parent does not exist"),
    ] {
        let site = Site::placed();
        site.run(&format!(
            "ALTER TABLE docs DROP CONSTRAINT docs_cat_fkey; INSERT INTO docs VALUES (1, {row});
             INSERT INTO docs SELECT n, 20, 1 FROM generate_series(2, 21) n"
        ));
        assert!(site.notices(MAINTAIN).concat().contains(text));
        assert_eq!(
            (status(&site, "state"), spread(&site)),
            ("done".into(), "-1:1 1:50 2:30 3:30 4:30".into())
        );
        assert_named(&site, text);
        assert_routed(&site);
    }
}

#[test]
fn so_does_one_in_a_tree_that_is_its_own_leaf_table() {
    let site = Site::with(
        "CREATE TABLE docs (id int PRIMARY KEY, parent_id int, size float8, bin_id int);
         INSERT INTO docs VALUES (1, NULL, 900), (2, 1, 10), (3, 1, 'NaN'), (4, 1, 500), (5, 1, 10);
         SELECT sbp_create_layout('docs', 'docs', 'size', 100)",
    );
    site.run(MAINTAIN);
    assert_eq!(site.rows("SELECT id FROM docs WHERE bin_id = 1 ORDER BY 1"), ["2", "5"]);
    assert_named(&site, "NaN");
    assert_named(&site, "Leaves: 4 ");
}

#[test]
fn a_row_that_has_outgrown_every_bin_gets_its_own() {
    let site = Site::placed();
    site.run("UPDATE docs SET size = 999 WHERE id = 2000");
    site.run(MAINTAIN);
    assert_eq!(
        site.int("SELECT count(*) FROM docs WHERE bin_id = (SELECT bin_id FROM docs WHERE id = 2000)"),
        1
    );
    assert_named(&site, "heavier");
}

#[test]
fn a_rule_that_cannot_be_kept_is_waived_and_the_others_hold() {
    for (rule, text) in
        [(r#""isolate": [777]"#, "on node 777 is ignored"), (r#""keep_together": [1]"#, "heavier than a bin")]
    {
        let site = Site::planned(&format!(r#"{{"pin": {{"5": 9}}, {rule}}}"#));
        site.run(MAINTAIN);
        assert_eq!(
            site.text(
                "SELECT count(*) FILTER (WHERE bin_id < 0), min(bin_id) FILTER (WHERE cat >= 50) FROM docs"
            ),
            "0|9"
        );
        assert_named(&site, text);
    }
}

#[test]
fn a_partition_that_cannot_be_dropped_stays() {
    let site = Site::placed();
    site.run(
        "CREATE VIEW peek AS TABLE docs_bin_1; SELECT sbp_set_bin('docs', n, draining => true) \
        FROM generate_series(1, 2) n",
    );
    site.run(MAINTAIN);
    assert_eq!(
        status(&site, "state, to_regclass('docs_bin_1'), to_regclass('docs_bin_2')"),
        "done|docs_bin_1|NULL"
    );
    assert_named(&site, "view peek");
    site.run("DROP VIEW peek");
    site.run(MAINTAIN);
    assert_healthy(&site);
}

#[test]
fn a_reader_holds_up_only_the_rows_for_a_new_partition_and_is_never_locked_out() {
    let site = Site::planned(QUICK);
    site.run(MAINTAIN);
    site.run(
        "INSERT INTO cats VALUES (6, 1); INSERT INTO docs SELECT n, 6, 30 FROM generate_series(1, 10) n;
         INSERT INTO docs SELECT n, 20, 1 FROM generate_series(11, 30) n",
    );
    site.admin.run("BEGIN; SELECT FROM docs");
    site.run(MAINTAIN);
    assert_eq!(
        status(&site, "state, rows_planned, rows_moved, to_regclass('docs_bin_5')"),
        "gave way|30|20|docs_bin_5"
    );
    assert_named(&site, "10 rows are not moved");
    assert_eq!(site.admin.int("SELECT count(*) FROM docs"), 150);
    site.admin.run("COMMIT");
    site.run(MAINTAIN);
    assert_healthy(&site);
}

#[test]
fn a_locked_row_is_tried_again_and_its_holder_meets_no_deadlock() {
    let site = Site::with(&format!(
        "{TABLES} ALTER TABLE docs ADD bin_id int; SELECT {}",
        create(r#"{"lock_timeout": "1min"}"#)
    ));
    site.admin.run("BEGIN; UPDATE docs SET size = 9 WHERE id = 5209");
    let runner = site.session(&site.role);
    let run = thread::spawn(move || runner.run(MAINTAIN));
    while site
        .rows("SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'")
        .is_empty()
    {
        assert!(!run.is_finished());
    }
    assert_eq!(site.int("SELECT count(bin_id) FROM docs"), 119);
    site.admin.run("UPDATE docs SET size = 9 WHERE id = 2000; COMMIT");
    run.join().unwrap();
    assert_eq!(status(&site, "state, rows_moved"), "done|120");
}

#[test]
fn a_move_that_is_held_up_lets_no_later_one_overfill_its_bin() {
    let site = Site::converted();
    site.run(
        r#"SELECT sbp_create_layout('docs', 'cats', 'size', 600, 'auto', 'docs',
                                    '{"fill": 1, "lock_timeout": "20ms", "pin": {"2": 1, "3": 1, "4": 2, "5": 3}}')"#,
    );
    site.run(MAINTAIN);
    site.run(r#"SELECT sbp_alter_layout('docs', options => '{"pin": {"2": 1, "3": 2, "4": 2, "5": 1}}')"#);
    site.run(
        "CREATE FUNCTION veto() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
         CREATE TABLE notes (id int, bin_id int, FOREIGN KEY (id, bin_id) REFERENCES docs ON UPDATE CASCADE);
         INSERT INTO notes SELECT id, bin_id FROM docs",
    );
    let veto = r#"CREATE TRIGGER veto BEFORE UPDATE ON docs FOR EACH ROW WHEN (OLD.cat = 30) EXECUTE FUNCTION veto();
                  SELECT sbp_alter_layout('docs', options => '{"allow_triggers": true}')"#;
    for (hindrance, undo, state) in [
        ("BEGIN; SELECT FROM docs WHERE cat = 30 FOR UPDATE", "COMMIT", "gave way"),
        ("BEGIN; SELECT FROM notes WHERE id / 100 = 30 FOR UPDATE", "COMMIT", "gave way"),
        (
            "ALTER TABLE docs ADD CONSTRAINT no CHECK (cat <> 30) NOT VALID",
            "ALTER TABLE docs DROP CONSTRAINT no",
            "failed",
        ),
        (veto, "DROP TRIGGER veto ON docs", "failed"),
    ] {
        site.admin.run(hindrance);
        assert_eq!(site.try_rows(MAINTAIN).is_err(), state == "failed");
        assert_eq!(
            (status(&site, "state"), spread(&site)),
            (state.into(), "1:60 2:50 3:10".into()),
            "{hindrance}"
        );
        site.admin.run(&format!(
            "{undo}; UPDATE docs SET bin_id = CASE WHEN cat < 40 THEN 1 ELSE cat / 10 - 2 END"
        ));
    }
}

#[test]
fn a_row_that_has_got_children_leaves_a_drained_bin() {
    let site = Site::with(
        "CREATE TABLE docs (id int PRIMARY KEY, parent_id int, size int); \
         INSERT INTO docs VALUES (1, NULL, NULL), (2, 1, 0), (3, 1, 10);
         SELECT sbp_convert_table('docs'); SELECT sbp_create_layout('docs', 'docs', 'size', 100)",
    );
    site.run(MAINTAIN);
    site.run("INSERT INTO docs VALUES (4, 2, 10); SELECT sbp_set_bin('docs', 1, draining => true)");
    site.run(MAINTAIN);
    assert_eq!(
        (spread(&site), site.text("SELECT to_regclass('docs_bin_1')")),
        ("-1:2 2:2".into(), "NULL".into())
    );
    assert_routed_in(&site, "docs", "parent_id");
}

#[test]
fn what_only_a_run_can_find_is_found_afterwards() {
    let site = Site::planned(r#"{"allow_triggers": true}"#);
    site.run(
        "CREATE FUNCTION picky() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN RAISE 'not this one'; END$$;
         CREATE TRIGGER picky BEFORE UPDATE ON docs FOR EACH ROW WHEN (OLD.id = 3005) EXECUTE FUNCTION picky()",
    );
    site.error(MAINTAIN).is("P0001").names("row 3005");
    assert_eq!(spread(&site), "-1:1 1:30 2:29 3:30 4:30");
    assert_named(&site, "not this one");
}

#[test]
fn many_rows_that_are_refused_hold_up_no_other() {
    let site = Site::planned("{}");
    site.run(
        "INSERT INTO docs SELECT n, 20, 0 FROM generate_series(1, 150) n; \
        ALTER TABLE docs ADD CHECK (size > 0) NOT VALID",
    );
    site.error(MAINTAIN).names("and 149 more");
    assert_eq!(spread(&site), "-1:150 1:30 2:30 3:30 4:30");
}

#[test]
fn an_orphan_in_the_tree_is_named_and_packed_as_a_root() {
    let site = Site::planned("{}");
    site.run(
        "ALTER TABLE cats DROP CONSTRAINT cats_parent_id_fkey; UPDATE cats SET parent_id = 777 WHERE id = 5",
    );
    site.run(MAINTAIN);
    assert_eq!(spread(&site).matches(":30").count(), 4);
    assert_named(&site, "parent 777");
}

#[test]
fn a_drain_that_the_budget_can_never_finish_is_named() {
    let site = Site::placed();
    site.run(
        r#"SELECT sbp_set_bin('docs', 1, draining => true), sbp_alter_layout('docs',
        options => '{"max_moved": 5}')"#,
    );
    site.run(MAINTAIN);
    assert_named(&site, "30 leaves of weight 300 to drain");
}

#[test]
fn a_deadlock_that_the_application_closes_is_the_runs_to_lose() {
    let site = Site::planned(r#"{"allow_triggers": true, "lock_timeout": "1min"}"#);
    site.run(
        "CREATE TABLE total AS SELECT 0 AS moves;
         CREATE FUNCTION count_it() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN \
         UPDATE total SET moves = moves + 1; RETURN NULL; END';
         CREATE TRIGGER count_it AFTER INSERT ON docs FOR EACH ROW EXECUTE FUNCTION count_it()",
    );
    site.admin.run("BEGIN; SET LOCAL deadlock_timeout = '20s'; UPDATE total SET moves = 0");
    let runner = site.session(&site.role);
    let run = thread::spawn(move || runner.run(MAINTAIN));
    let has_looked = "SELECT FROM pg_locks JOIN pg_stat_activity USING (pid)
                      WHERE datname = current_database() AND waitstart < clock_timestamp() - interval '1.2s'";
    while site.rows(has_looked).is_empty() {
        assert!(!run.is_finished());
        thread::sleep(std::time::Duration::from_millis(20));
    }
    site.admin.run("UPDATE docs SET size = 9 WHERE id = 2000; COMMIT");
    run.join().unwrap();
    assert_eq!(status(&site, "state, (TABLE total)"), "done|120");
}
