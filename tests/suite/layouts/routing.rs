//! Lookups never miss a row, and read only the bins that they need.

use sbp_tests::Db;
use sbp_tests::sqlstate::*;

use super::*;

/// The partitions that the statistics say were scanned for the rows under a node.
fn scanned(db: &Db, node: i32) -> Vec<String> {
    let scans = "SELECT relname, seq_scan + idx_scan FROM pg_stat_xact_user_tables WHERE relname ~ '^docs_' ORDER BY 1";
    db.run("BEGIN");
    let before = db.rows(scans);
    db.run(&format!("SELECT sbp_subtree(NULL::docs, {node})"));
    let after = db.rows(scans);
    db.run("COMMIT");
    after
        .iter()
        .filter(|row| !before.contains(row))
        .map(|row| row.split('|').next().unwrap().into())
        .collect()
}

#[test]
fn other_partitions_are_not_scanned() {
    let site = Site::placed();
    assert_eq!(scanned(&site, 3), ["docs_bin_2", "docs_inbox"]);
    assert_eq!(site.text("SELECT sbp_bins_of('docs', 3), sbp_bins_of('docs', '1')"), "{-1,2}|{-1,1,2,3,4}");
    site.run("UPDATE docs SET cat = 30 WHERE id = 2000");
    assert_eq!(scanned(&site, 3), ["docs_bin_1", "docs_bin_2", "docs_inbox"]);
    site.run("DELETE FROM docs WHERE id = 2000");
    site.run(MAINTAIN);
    assert_eq!(scanned(&site, 3), ["docs_bin_2", "docs_inbox"]);
}

#[test]
fn every_kind_of_write_is_routed() {
    let site = Site::placed();
    site.copy_csv("docs (id, cat, bin_id)", "id,cat,bin\n1,20,4\n2,21,-1\n".as_bytes());
    for write in [
        "INSERT INTO docs (id, cat) VALUES (3, 30)",
        "INSERT INTO docs (id, cat, bin_id) VALUES (4, 31, 3), (5, NULL, 3), (6, 1, 2)",
        "INSERT INTO docs_bin_1 (id, cat, bin_id) VALUES (7, 40, 1)",
        "UPDATE docs SET cat = 50 WHERE id = 2000",
        "UPDATE docs_bin_2 SET cat = 51 WHERE id = 3000",
        "UPDATE docs SET bin_id = 4 WHERE id = 4100",
        "INSERT INTO docs (id, cat, bin_id) VALUES (2001, 52, 1) ON CONFLICT (id, bin_id) DO UPDATE SET cat = 52",
        "MERGE INTO docs USING (VALUES (2002), (8)) v (n) ON id = n WHEN MATCHED THEN UPDATE SET cat = 42
         WHEN NOT MATCHED THEN INSERT (id, cat, bin_id) VALUES (n, 32, 4)",
        "ALTER TABLE docs RENAME cat TO c; INSERT INTO docs VALUES (11, 21, 1, '', 4); \
         ALTER TABLE docs RENAME c TO cat",
        "UPDATE cats SET parent_id = 22 WHERE id = 5",
        "BEGIN; SAVEPOINT s; INSERT INTO docs VALUES (9, 2, 1, '', 3); ROLLBACK TO s; \
         INSERT INTO docs VALUES (9, 2, 1, '', 3); END",
        "SET session_replication_role = replica; INSERT INTO docs VALUES (10, 3, 1, '', 1); RESET ALL",
    ] {
        site.admin.run(write);
        assert_routed(&site);
    }
    assert_healthy(&site);
}

#[test]
fn rows_that_slip_past_the_triggers_are_found_and_routing_is_restored() {
    let ended_gaps = [
        "CREATE TABLE extra (body text, bin_id int NOT NULL, size int, cat int, id int NOT NULL);
         INSERT INTO extra VALUES ('', 9, 1, 20, 1); ALTER TABLE docs ATTACH PARTITION extra FOR VALUES IN (9)",
        "ALTER TABLE docs DETACH PARTITION docs_bin_4; INSERT INTO docs_bin_4 VALUES (1, 20, 1, '', 4);
         ALTER TABLE docs ATTACH PARTITION docs_bin_4 FOR VALUES IN (4)",
        "ALTER TABLE docs_bin_4 DISABLE TRIGGER USER; INSERT INTO docs VALUES (1, 20, 1, '', 4);
         ALTER TABLE docs_bin_4 ENABLE TRIGGER USER",
    ];
    for write in ended_gaps {
        let site = Site::placed();
        site.run(write);
        assert_routed(&site);
        assert_eq!(scanned(&site, 3), ["docs_bin_2", "docs_inbox"], "{write}");
    }
    for write in [
        "ALTER TABLE docs DISABLE TRIGGER USER; INSERT INTO docs VALUES (1, 20, 1, '', 4)",
        "DROP TRIGGER sbp_route_insert ON docs; INSERT INTO docs VALUES (1, 20, 1, '', 4)",
        "ALTER TABLE docs ADD wide bigint; UPDATE docs SET wide = CASE id WHEN 5000 THEN 20 ELSE cat END;
         ALTER TABLE docs RENAME cat TO narrow; ALTER TABLE docs RENAME wide TO cat",
    ] {
        let site = Site::placed();
        site.run(write);
        assert_routed(&site);
        assert_eq!(site.text("SELECT DISTINCT kind FROM sbp_check('docs')"), "routing", "{write}");
        site.run(MAINTAIN);
        assert_routed(&site);
        assert_healthy(&site);
        assert_eq!(scanned(&site, 3), ["docs_bin_2", "docs_inbox"]);
    }
}

#[test]
fn a_renamed_column_is_named_until_the_layout_is_told() {
    for (column, option) in [("cat", "leaf_parent_col"), ("bin_id", "bin_col")] {
        let site = Site::placed();
        site.run(&format!(
            "ALTER TABLE docs RENAME {column} TO other; INSERT INTO docs VALUES (1, 20, 1, '', 4)"
        ));
        site.refuses("sbp_bins_of('docs', 2)", UNDEFINED_COLUMN).names(column);
        site.run(&format!(r#"SELECT sbp_alter_layout('docs', options => '{{"{option}": "other"}}')"#));
        assert_eq!(
            site.text("SELECT sbp_bins_of('docs', 2), count(*) FROM sbp_subtree(NULL::docs, 2)"),
            "{-1,1,4}|31"
        );
        assert_healthy(&site);
    }
}

#[test]
fn a_new_row_goes_to_its_nearest_relatives() {
    let site = Site::planned("{}");
    assert_eq!(site.int("SELECT sbp_bin_for('docs', 30)"), -1);
    site.run(MAINTAIN);
    site.run("INSERT INTO cats VALUES (43, 4), (430, 43)");
    let bins = site.rows("SELECT sbp_bin_for('docs', n) FROM unnest('{30, 5, 430, 999, NULL}'::int[]) n");
    assert_eq!(bins, ["2", "4", "3", "-1", "-1"]);
    site.run(
        "DROP TABLE docs_bin_2; INSERT INTO docs (id, cat, bin_id) VALUES (1, 30, sbp_bin_for('docs', 30))",
    );
}

#[test]
fn odd_nodes_and_cycles_end() {
    let site = Site::placed();
    for node in ["NULL", "999", "99999999999"] {
        assert_eq!(site.int(&format!("SELECT count(*) FROM sbp_subtree(NULL::docs, {node})")), 0);
    }
    site.refuses("sbp_subtree(NULL::cats, 1)", UNDEFINED_OBJECT);
    site.refuses("sbp_subtree(1, 1)", UNDEFINED_OBJECT);
    site.run("UPDATE cats SET parent_id = 20 WHERE id = 1");
    assert_routed(&site);
}

#[test]
fn an_application_needs_only_its_own_privileges_and_gets_only_its_own_rows() {
    let site = Site::placed();
    let app = site.guest(&["SELECT ON cats", "SELECT, INSERT ON docs"]);
    app.run("INSERT INTO docs (id, cat, bin_id) VALUES (1, 30, sbp_bin_for('docs', 30)), (2, 20, 4)");
    assert_routed(&app);
    assert_eq!(scanned(&app, 3), ["docs_bin_2", "docs_inbox"]);
    site.run(
        "ALTER TABLE docs ENABLE ROW LEVEL SECURITY; CREATE POLICY even ON docs USING (id % 2 = 0);
         ALTER TABLE cats ENABLE ROW LEVEL SECURITY; CREATE POLICY most ON cats USING (id <> 31)",
    );
    assert_eq!(app.int("SELECT count(*) FROM sbp_subtree(NULL::docs, 3)"), 10);
    assert_routed(&app);
    site.assert_no_way_around(&app);
    site.guest(&["INSERT ON docs"]).error("SELECT sbp_subtree(NULL::docs, 3)").is(INSUFFICIENT_PRIVILEGE);
}

#[test]
fn lookups_work_in_a_read_only_transaction() {
    let site = Site::placed();
    site.admin.run("BEGIN READ ONLY");
    assert_routed(&site.admin);
    site.admin.run("SELECT sbp_bin_for('docs', 1), sbp_plan('docs'); TABLE sbp_layout_status");
    assert_healthy(&site.admin);
}

#[test]
fn a_transaction_that_is_older_than_the_layout_cannot_hide_a_row() {
    let site = Site::converted();
    site.run("CREATE TABLE first PARTITION OF docs FOR VALUES IN (1)");
    site.admin.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    site.run(&format!("SELECT {}", create("{}")));
    site.admin.error("INSERT INTO docs (id, cat, bin_id) VALUES (1, 20, 1)").is("40001");
}
