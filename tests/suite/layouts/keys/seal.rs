//! What goes round the triggers breaks the seal, and what ends the gap mends it.

use super::*;

#[test]
fn a_write_by_hand_changes_neither_the_directory_nor_the_routes() {
    let site = Site::placed_after(NOTES);
    for write in [
        "DELETE FROM _sbp_docs_keys",
        "UPDATE _sbp_docs_keys SET bin_id = 4",
        "DELETE FROM _sbp_docs_routes",
        "ALTER TABLE _sbp_docs_keys DISABLE TRIGGER ALL; DELETE FROM _sbp_docs_keys; ALTER TABLE _sbp_docs_keys ENABLE TRIGGER ALL",
        "SET session_replication_role = replica; DELETE FROM _sbp_docs_keys; RESET ALL",
    ] {
        assert!(site.admin.notices(write).concat().contains("changes no row"), "{write}");
        assert_sealed(&site);
        assert_routed(&site);
        assert_eq!(site.rows("TABLE comments"), ["2000", "3000"]);
    }
}

#[test]
fn an_entry_without_a_row_gives_no_false_duplicate() {
    let site = Site::placed_after(NOTES);
    site.admin.preload();
    let db = site.fresh();
    assert!(db.notices("INSERT INTO _sbp_docs_keys VALUES (1, 'a', 2)").concat().contains("read every bin"));
    assert_eq!(db.partitions_scanned("docs", "SELECT FROM docs WHERE id = 3000").len(), 5);
    db.error("INSERT INTO docs (id) VALUES (1)").is(OBJECT_NOT_IN_PREREQUISITE_STATE).hints(MEND);
    db.error("INSERT INTO docs (id) VALUES (1) ON CONFLICT DO NOTHING").is(OBJECT_NOT_IN_PREREQUISITE_STATE);
    db.error("INSERT INTO docs (id) VALUES (3000)").violates("docs_pkey");
    site.error("INSERT INTO comments VALUES (1)").is(FOREIGN_KEY_VIOLATION);
    db.run("INSERT INTO docs (id) VALUES (2)");
    db.run(MEND);
    assert_sealed(&db);
}

#[test]
fn in_a_gap_reads_are_right_and_no_write_can_break_a_key() {
    for gap in [
        "TRUNCATE _sbp_docs_keys CASCADE",
        r#"DROP TRIGGER "!sbp_keys_insert" ON docs"#,
        r#"DROP TRIGGER "!sbp_keys_truncate" ON docs_bin_4; TRUNCATE docs_bin_4"#,
        "DROP TRIGGER guard ON _sbp_docs_keys",
        "DROP TRIGGER keys_of ON _sbp_docs_keys",
        "DROP TRIGGER guard_rows ON _sbp_docs_keys; DELETE FROM _sbp_docs_keys WHERE id = 3001",
    ] {
        for mend in [MEND, MAINTAIN] {
            let site = Site::placed_after(NOTES);
            site.run(gap);
            assert_eq!(site.rows("SELECT slug FROM docs WHERE id = 3001"), ["s3001"], "{gap}");
            for write in
                ["INSERT INTO docs (id) VALUES (3001)", "UPDATE docs SET slug = 's3001' WHERE id = 2000"]
            {
                let refusal = outcome(&site, write).unwrap_err();
                assert!([OBJECT_NOT_IN_PREREQUISITE_STATE, UNIQUE_VIOLATION].contains(&&*refusal), "{gap}");
            }
            site.error("INSERT INTO docs (id) VALUES (1)").is(OBJECT_NOT_IN_PREREQUISITE_STATE).hints(MEND);
            assert!(site.rows("SELECT kind FROM sbp_check('docs')").contains(&"keys".into()), "{gap}");
            site.run(mend);
            assert_sealed(&site);
        }
    }
}

#[test]
fn a_reference_to_a_row_that_went_in_a_gap_is_refused() {
    let site = Site::placed_after(NOTES);
    site.run(r#"DROP TRIGGER "!sbp_keys_truncate" ON docs_bin_4; TRUNCATE docs_bin_4"#);
    site.error("INSERT INTO comments VALUES (5000)").is(FOREIGN_KEY_VIOLATION);
    site.run("INSERT INTO comments VALUES (4000)");
}

#[test]
fn the_command_that_turns_the_triggers_on_again_mends_the_routes() {
    for table in ["docs", "docs_bin_4"] {
        let site = Site::placed_after(NOTES);
        site.admin.run(&format!(
            "ALTER TABLE {table} DISABLE TRIGGER ALL; INSERT INTO docs VALUES (1, 20, 1, '', 'a', 4)"
        ));
        let older = site.fresh();
        older.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT FROM cats");
        site.admin.run(&format!("ALTER TABLE {table} ENABLE TRIGGER ALL"));
        assert_routed(&older);
        assert_eq!(site.text("SELECT sbp_bins_of('docs', 2)"), "{-1,1,4}");
        assert_sealed(&site);
    }
}

#[test]
fn a_missing_entry_is_an_error_and_a_run_mends_what_a_check_finds() {
    for (damage, finding) in [
        ("DELETE FROM _sbp_docs_keys WHERE id = 2000", "lacks (id, slug, bin_id) = (2000, s2000, 1)"),
        (
            "UPDATE _sbp_docs_keys SET bin_id = 4 WHERE id = 2000",
            "has no row for (id, slug, bin_id) = (2000, s2000, 4)",
        ),
    ] {
        let site = Site::placed_after(NOTES);
        site.admin.tamper("_sbp_docs_keys", damage);
        for write in ["DELETE FROM docs", "UPDATE docs SET slug = slug || 'x'", "UPDATE docs SET bin_id = -1"]
        {
            site.error(&format!("{write} WHERE id + 0 = 2000")).names("lacks the entry").hints(MEND);
        }
        let found = site.rows("SELECT problem FROM sbp_check('docs') WHERE kind = 'keys'");
        assert!(found.concat().contains(finding), "{damage}: {found:?}");
        let store = site.text("SELECT '_sbp_docs_keys'::regclass::oid");
        site.run(MAINTAIN);
        assert_sealed(&site);
        assert_eq!(site.rows("TABLE comments"), ["2000", "3000"]);
        assert_eq!(site.text("SELECT '_sbp_docs_keys'::regclass::oid"), store);
    }
}

#[test]
fn duplicates_that_slipped_in_are_named_and_can_be_removed() {
    for (mend, removal) in [(MAINTAIN, "DELETE FROM docs"), (MEND, "UPDATE docs SET id = 1, slug = NULL")] {
        let site = Site::placed_after(NOTES);
        site.admin.tamper("docs_bin_2", "INSERT INTO docs_bin_2 VALUES (2000, 30, 0, '', 'twin', 2)");
        assert!(site.notices(mend).concat().contains("(id, slug, bin_id) = (2000, twin, 2)"));
        assert_eq!(site.int("SELECT count(*) FROM docs WHERE id = 2000"), 2);
        site.error("INSERT INTO docs (id) VALUES (7)").is(OBJECT_NOT_IN_PREREQUISITE_STATE);
        site.run(&format!("{removal} WHERE slug = 'twin'"));
        site.run(MAINTAIN);
        assert_sealed(&site);
        assert_eq!(site.rows("TABLE comments"), ["2000", "3000"]);
    }
}

#[test]
fn a_mend_that_leaves_orphans_says_so() {
    let site = Site::placed_after(NOTES);
    site.admin.tamper("docs_bin_1", "DELETE FROM docs_bin_1 WHERE id = 2000");
    assert!(site.notices(MEND).concat().contains("\"comments_doc_fkey\" is now NOT VALID"));
    assert_sealed(&site);
}

#[test]
fn a_suite_may_empty_every_table_that_it_finds() {
    let site = Site::placed_after(NOTES);
    let tables = site.rows(
        "SELECT tablename FROM pg_tables WHERE schemaname = 'public' AND tablename <> 'cats' ORDER BY 1",
    );
    let deletes: Vec<_> = tables.iter().map(|table| format!("DELETE FROM {table}")).collect();
    for emptying in [deletes.join("; "), format!("TRUNCATE {}", tables.join(", "))] {
        for db in [&*site, &site.fresh()] {
            db.run(&emptying);
            db.run("INSERT INTO docs (id, cat) VALUES (2000, 20); INSERT INTO comments VALUES (2000)");
            db.error("INSERT INTO docs (id, bin_id) VALUES (2000, 3)").violates("docs_pkey");
            assert_in_step(db, "id, slug");
        }
    }
}

#[test]
fn all_copies_of_a_duplicate_can_be_deleted_at_once() {
    let site = Site::placed_after(NOTES);
    site.admin.tamper("docs_bin_2", "INSERT INTO docs_bin_2 VALUES (2001, 30, 0, '', 'twin', 2)");
    site.run(MEND);
    site.run(&format!("DELETE FROM docs WHERE id = 2001; {MEND}"));
    assert_sealed(&site);
}

#[test]
fn a_rewrite_of_the_derived_tables_hides_no_row() {
    let site = Site::placed_after(NOTES);
    site.run("ALTER TABLE _sbp_docs_keys ALTER bin_id TYPE int USING 4");
    assert_sealed(&site);
    site.run("ALTER TABLE _sbp_docs_routes ALTER bin_id TYPE bigint USING least(bin_id, 1)");
    assert_routed(&site);
    site.run(MAINTAIN);
    assert_sealed(&site);
}
