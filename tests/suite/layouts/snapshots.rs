//! What transactions see that began before a conversion, a layout or a run.

use sbp_tests::Cluster;

use super::*;

#[test]
fn a_conversion_keeps_what_was_committed_after_its_snapshot() {
    let site = Site::with(&format!(
        "{TABLES} ALTER TABLE docs ENABLE ROW LEVEL SECURITY; CREATE POLICY anyone ON docs USING (true)"
    ));
    let reader = site.guest(&["SELECT ON docs"]);
    site.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    site.admin
        .run("CREATE POLICY nobody ON docs AS RESTRICTIVE USING (false); CREATE INDEX late ON docs (cat)");
    site.run("SELECT sbp_convert_table('docs'); COMMIT");
    assert_eq!(
        reader.text("SELECT count(*), (SELECT tablename FROM pg_indexes WHERE indexname = 'late') FROM docs"),
        "0|docs"
    );
}

#[test]
fn a_writer_that_saw_an_earlier_layout_hides_no_row() {
    let site = Site::placed();
    site.admin.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    site.run(
        "SELECT sbp_drop_layout('docs'); \
        SELECT sbp_create_layout('other', 'cats', 'size', 400, leaf_table => 'docs')",
    );
    site.admin.error("INSERT INTO docs (id, cat, bin_id) VALUES (1, 30, 1)").is("40001");
}

#[test]
fn a_drained_partition_outlives_every_older_snapshot() {
    let site = Site::planned(r#"{"lock_timeout": "20ms"}"#);
    site.run(MAINTAIN);
    site.run("SELECT sbp_set_bin('docs', 1, draining => true)");
    site.admin.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    site.run(MAINTAIN);
    assert_eq!(status(&site, "state, phase, rows_moved"), "gave way|retire|30");
    assert_eq!(spread(&site.admin), "1:30 2:30 3:30 4:30");
    assert_routed(&site.admin);
    site.admin.run("COMMIT");
    site.run(MAINTAIN);
    assert_eq!(status(&site, "state, to_regclass('docs_bin_1')"), "done|NULL");
}

#[test]
fn an_after_trigger_finds_the_rows_of_its_own_statement() {
    let site = Site::placed();
    site.run(
        "CREATE TABLE seen (rows bigint);
         CREATE FUNCTION look() RETURNS trigger LANGUAGE plpgsql
             AS 'BEGIN INSERT INTO seen SELECT count(*) FROM sbp_subtree(NULL::docs, NEW.cat); RETURN NULL; END';
         CREATE TRIGGER check_quota AFTER UPDATE OF cat ON docs FOR EACH ROW EXECUTE FUNCTION look();
         UPDATE docs SET cat = 30 WHERE id IN (2000, 4000)",
    );
    assert_eq!(site.rows("TABLE seen"), ["12", "12"]);
}

#[test]
fn a_transaction_on_a_standby_misses_no_row_that_goes_to_a_new_partition() {
    let primary = Cluster::new(&[]);
    let db = primary.database();
    db.run(&format!("{TABLES} SELECT sbp_convert_table('docs'); SELECT {}", create("{}")));
    let standby = primary.standby();
    let [reader, watcher] = [(); 2].map(|()| standby.connect(db.name(), "postgres"));
    reader.run("BEGIN; PREPARE how_many AS SELECT count(*) FROM docs; EXECUTE how_many");
    db.run(MAINTAIN);
    let end = db.text("SELECT pg_current_wal_flush_lsn()");
    let caught_up = format!("SELECT WHERE pg_last_wal_replay_lsn() >= '{end}'");
    while watcher.rows(&format!("{caught_up} UNION ALL SELECT FROM pg_locks WHERE NOT granted")).is_empty() {}
    assert_eq!(reader.int("EXECUTE how_many; COMMIT"), 120);
    while watcher.rows(&caught_up).is_empty() {}
    assert_routed(&reader);
}
