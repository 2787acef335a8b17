//! Foreign keys to a converted table.

use sbp_tests::sqlstate::*;

use super::*;

const NOTES: &str =
    "CREATE TABLE notes (doc int CONSTRAINT of_doc REFERENCES docs ON DELETE CASCADE ON UPDATE CASCADE);
                     INSERT INTO notes SELECT id FROM docs";
const VERSIONS: &str = "SELECT doc, xmin, ctid FROM notes ORDER BY 1";

#[test]
fn no_move_touches_a_child() {
    let site = Site::with(&format!("{TABLES} {NOTES}"));
    let before = site.rows(VERSIONS);
    site.run(&format!("SELECT sbp_convert_table('docs'); SELECT {}", create(r#"{"allow_triggers": true}"#)));
    site.run(MAINTAIN);
    site.fresh().run("UPDATE docs SET bin_id = 1 + bin_id % 4");
    site.run("MERGE INTO docs USING cats ON cat = cats.id WHEN MATCHED THEN UPDATE SET bin_id = -1");
    assert_eq!(site.rows(VERSIONS), before);
    site.run("UPDATE docs SET id = -id, bin_id = 2 WHERE cat = 20; DELETE FROM docs WHERE cat = 21");
    assert_eq!(site.rows("SELECT doc FROM notes ORDER BY 1"), site.rows("SELECT id FROM docs ORDER BY 1"));
    let orphan = site.error("INSERT INTO notes VALUES (2000)").is(FOREIGN_KEY_VIOLATION);
    assert_eq!(orphan.error.constraint(), Some("of_doc"));
    assert_in_step(&site, "id");
}

#[test]
fn a_row_that_a_trigger_discards_between_bins_is_deleted_like_any_other() {
    let site = Site::placed_after(&format!(
        "{NOTES}; CREATE FUNCTION odd() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN CASE WHEN NEW.id % 2 \
         = 1 THEN NEW END; END';
         CREATE TRIGGER odd BEFORE INSERT ON docs FOR EACH ROW EXECUTE FUNCTION odd()"
    ));
    site.run("UPDATE docs SET bin_id = -1 WHERE cat IN (20, 30)");
    assert_eq!(site.rows("SELECT doc FROM notes ORDER BY 1"), site.rows("SELECT id FROM docs ORDER BY 1"));
    assert_eq!(site.int("SELECT count(*) FROM notes"), 110);
    let both = "MERGE INTO docs USING (VALUES (4000), (1)) v (n) ON id = n
                WHEN MATCHED THEN UPDATE SET bin_id = -1 WHEN NOT MATCHED THEN INSERT (id) VALUES (n)";
    site.error(&format!("SET enable_hashjoin = off; SET enable_mergejoin = off; {both}"))
        .is(FEATURE_NOT_SUPPORTED);
    assert_in_step(&site, "id");
}

#[test]
fn a_key_with_the_bin_still_cascades_beside_one_without() {
    let site = Site::converted();
    site.run(&format!(
        "{NOTES}; CREATE TABLE pairs (doc int, bin int, FOREIGN KEY (doc, bin) REFERENCES docs ON UPDATE CASCADE);
         INSERT INTO pairs SELECT id, bin_id FROM docs; SELECT {}",
        create("{}")
    ));
    site.run(MAINTAIN);
    site.run("UPDATE docs SET bin_id = 4, id = id + 50 WHERE cat = 20");
    assert_eq!(site.rows("TABLE pairs ORDER BY 1"), site.rows("SELECT id, bin_id FROM docs ORDER BY 1"));
    assert_eq!(site.int("SELECT count(*) FROM notes JOIN docs ON id = doc"), 120);
    assert_in_step(&site, "id");
}

#[test]
fn a_tree_that_is_its_own_leaf_table_keeps_its_key_and_is_detected_by_it() {
    let site = Site::with(
        "CREATE TABLE docs (id int PRIMARY KEY, above int REFERENCES docs ON DELETE CASCADE);
         INSERT INTO docs SELECT n, nullif(n / 4, 0) FROM generate_series(1, 63) n;
         SELECT sbp_convert_table('docs'); SELECT sbp_create_layout('docs', 'docs', NULL, 20)",
    );
    site.run(MAINTAIN);
    site.run("INSERT INTO docs VALUES (101, 102), (102, 103), (103, 63)");
    site.error("INSERT INTO docs VALUES (104, 105)").is(FOREIGN_KEY_VIOLATION);
    site.run("DELETE FROM docs WHERE id = 3");
    assert_eq!(site.int("SELECT count(*) FROM docs"), 42);
    assert_in_step(&site, "id");
}

#[test]
fn those_of_other_roles_partitioned_tables_and_unchecked_ones_carry_over() {
    let site = Site::with(TABLES);
    let other = site.guest(&["CREATE ON SCHEMA public", "REFERENCES (id) ON docs"]);
    other.run(
        "CREATE TABLE theirs (doc int REFERENCES docs) PARTITION BY HASH (doc);
         CREATE TABLE theirs_0 PARTITION OF theirs FOR VALUES WITH (MODULUS 1, REMAINDER 0);
         CREATE TABLE lax (doc int); INSERT INTO lax VALUES (1); \
         ALTER TABLE lax ADD FOREIGN KEY (doc) REFERENCES docs NOT VALID",
    );
    site.run("SELECT sbp_convert_table('docs')");
    other.run("CREATE TABLE later (doc int REFERENCES docs (id))");
    for table in ["theirs", "lax", "later"] {
        other.run(&format!("INSERT INTO {table} VALUES (2000)"));
        other.error(&format!("INSERT INTO {table} VALUES (2)")).is(FOREIGN_KEY_VIOLATION);
    }
    site.error("DELETE FROM docs WHERE id = 2000").is(FOREIGN_KEY_VIOLATION);
    assert_eq!(site.rows("SELECT conname FROM pg_constraint WHERE NOT convalidated"), ["lax_doc_fkey"]);
    let stranger = site.guest(&["CREATE ON SCHEMA public", "SELECT ON docs"]);
    stranger.error("CREATE TABLE nosy (doc int REFERENCES docs)").is(INSUFFICIENT_PRIVILEGE);
}

#[test]
fn truncate_needs_the_children_or_cascade_and_never_cascades_unasked() {
    for (command, is_loaded, works) in [
        ("TRUNCATE docs", true, false),
        ("TRUNCATE docs", false, false),
        ("TRUNCATE docs_bin_2", true, false),
        ("DROP TABLE docs_bin_2", true, false),
        ("ALTER TABLE docs DETACH PARTITION docs_bin_2", true, false),
        ("ALTER TABLE docs_bin_2 SET SCHEMA apart; DROP SCHEMA apart CASCADE", true, false),
        ("TRUNCATE docs, notes", true, true),
        ("TRUNCATE docs, notes", false, true),
        ("TRUNCATE docs CASCADE", true, true),
        ("TRUNCATE cats CASCADE", true, true),
    ] {
        let site = Site::placed_after(NOTES);
        site.admin.run(&format!("CREATE SCHEMA apart AUTHORIZATION {}", site.role));
        is_loaded.then(|| site.admin.preload());
        let db = if command.starts_with("TRUNCATE") {
            site.guest(&["TRUNCATE ON cats, docs, notes, docs_bin_2"])
        } else {
            site.fresh()
        };
        if works {
            db.run(command);
        } else {
            db.error(command).is(if command.contains("bin") {
                FOREIGN_KEY_VIOLATION
            } else {
                FEATURE_NOT_SUPPORTED
            });
        }
        let left = site.text("SELECT (SELECT count(*) FROM docs), count(*) FROM notes");
        assert_eq!(left, if works { "0|0" } else { "120|120" }, "{command}");
        assert_in_step(&site, "id");
        assert_healthy(&site);
    }
}

#[test]
fn a_partition_that_no_row_references_may_go() {
    let site = Site::placed_after(NOTES);
    site.run("DELETE FROM notes WHERE doc / 1000 = 3; TRUNCATE docs_bin_2");
    assert_eq!(site.text("SELECT (SELECT count(*) FROM docs), count(*) FROM notes"), "90|90");
    site.error("INSERT INTO notes VALUES (3000)").is(FOREIGN_KEY_VIOLATION);
}

#[test]
fn disabling_all_triggers_stops_cascades_as_on_a_plain_table() {
    let site = Site::placed_after(NOTES);
    site.admin.run(
        "ALTER TABLE docs DISABLE TRIGGER ALL; ALTER TABLE docs ADD n int UNIQUE; DELETE FROM docs \
        WHERE cat = 20",
    );
    site.admin.run("ALTER TABLE docs ENABLE TRIGGER ALL; DELETE FROM docs WHERE cat = 21");
    assert_eq!(site.int("SELECT count(*) FROM notes"), 110);
    assert_in_step(&site, "id, n");
    site.run("INSERT INTO _sbp_docs_keys (id, bin_id) VALUES (1, 1)");
    assert!(site.notices(MAINTAIN).concat().contains("\"of_doc\" is now NOT VALID"));
}

#[test]
fn a_namesake_references_itself() {
    let site = Site::placed();
    site.run("CREATE TEMP TABLE docs (id int PRIMARY KEY, above int REFERENCES docs); INSERT INTO docs VALUES (1, 1)");
}
