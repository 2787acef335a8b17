//! Commands are followed by what they touch, and do what they do on a plain table.

use super::*;

#[test]
fn a_key_goes_with_whatever_cascades_to_it() {
    for (setup, column, drop) in [
        (
            "CREATE FUNCTION tidy(text) RETURNS text IMMUTABLE LANGUAGE sql AS 'SELECT lower($1)'",
            "text GENERATED ALWAYS AS (tidy(body || id)) STORED UNIQUE",
            "DROP FUNCTION tidy CASCADE",
        ),
        ("CREATE TYPE mood AS ENUM ('glad')", "mood UNIQUE", "DROP TYPE mood CASCADE"),
        (
            "CREATE COLLATION plain (locale = 'C')",
            "text COLLATE plain UNIQUE",
            "DROP COLLATION plain CASCADE",
        ),
        (
            "CREATE DOMAIN positive AS int CHECK (VALUE > 0)",
            "positive UNIQUE",
            "DROP DOMAIN positive CASCADE",
        ),
    ] {
        let site = Site::placed_after(&format!("{NOTES}; {setup}"));
        site.run(&format!("ALTER TABLE docs ADD extra {column}"));
        assert_in_step(&site, "id, slug, extra");
        site.fresh().run(drop);
        assert_sealed(&site);
        assert_eq!(site.text("SELECT * FROM _sbp_docs_keys WHERE id = 2000"), "2000|s2000|1", "{drop}");
    }
}

#[test]
fn a_drop_that_is_rolled_back_costs_no_key() {
    let site = Site::placed_after(NOTES);
    site.run("CREATE TABLE other (n int)");
    site.error("ALTER TABLE docs DROP slug, ADD CHECK (size < 0)").is(CHECK_VIOLATION);
    site.run("DO $$BEGIN ALTER TABLE docs DROP slug, ADD CHECK (size < 0); EXCEPTION WHEN check_violation THEN DROP TABLE other; END$$");
    site.error("INSERT INTO docs (id, slug) VALUES (1, 's2000')").violates("docs_slug_key");
    assert_sealed(&site);
}

#[test]
fn half_of_a_key_cannot_be_dropped() {
    let site = Site::placed_after(&format!("{NOTES}; CREATE UNIQUE INDEX lowered ON docs (lower(slug))"));
    for drop in [
        "DROP INDEX _sbp_lowered",
        "DROP INDEX CONCURRENTLY _sbp_lowered",
        "ALTER TABLE _sbp_docs_keys DROP CONSTRAINT _sbp_docs_slug_key",
        "ALTER TABLE _sbp_docs_keys DROP slug",
    ] {
        site.error(drop).is(DEPENDENT_OBJECTS_STILL_EXIST).hints("Drop the key from docs");
    }
    site.error("INSERT INTO docs (id, slug) VALUES (1, 'S2000')").violates("lowered");
}

#[test]
fn a_new_key_leaves_the_directory_and_its_foreign_keys_in_place() {
    let site = Site::placed_after(&format!(
        "{NOTES}; CREATE TABLE later (doc int REFERENCES docs INITIALLY DEFERRED)"
    ));
    let identities = "SELECT oid, confrelid, conindid, xmin FROM pg_constraint WHERE confrelid = '_sbp_docs_keys'::regclass ORDER BY 1";
    let before = site.rows(identities);
    let reader = site.fresh();
    reader.run("BEGIN; SELECT FROM comments");
    site.run(
        "BEGIN; SET LOCAL lock_timeout = '5s'; INSERT INTO later VALUES (2000);
         ALTER TABLE docs ADD code int UNIQUE; ALTER TABLE docs ADD UNIQUE (cat, body); CREATE UNIQUE INDEX upper ON docs (upper(slug));
         COMMIT",
    );
    assert_eq!(site.rows(identities), before);
    assert_in_step(&site, "id, slug, code, cat, body");
    site.error("UPDATE docs SET code = 1 WHERE id IN (2000, 3000)").violates("docs_code_key");
    site.error("INSERT INTO docs (id, cat, body) VALUES (1, 20, md5('1'))").violates("docs_cat_body_key");
    site.error("INSERT INTO docs (id, slug) VALUES (1, 'S2000')").violates("upper");
    site.error("ALTER TABLE docs ADD UNIQUE (body)").is(UNIQUE_VIOLATION);
    assert_sealed(&site);
}

#[test]
fn rows_whose_keys_are_all_null_keep_an_entry_each() {
    let site = Site::placed_after("ALTER TABLE docs ADD slug text UNIQUE");
    site.run("ALTER TABLE docs DROP CONSTRAINT docs_pkey CASCADE");
    site.admin.tamper(
        "_sbp_docs_keys",
        "DELETE FROM _sbp_docs_keys WHERE ctid = (SELECT min(ctid) FROM _sbp_docs_keys)",
    );
    site.run("SELECT sbp_convert_table('docs')");
    assert_in_step(&site, "slug");
    site.run("ALTER TABLE docs ADD PRIMARY KEY (id)");
    assert_in_step(&site, "id, slug");
}

#[test]
fn a_key_that_is_added_with_only_is_a_whole_key() {
    for add in [
        "ALTER TABLE ONLY docs ADD CONSTRAINT one UNIQUE (slug)",
        "CREATE UNIQUE INDEX one ON ONLY docs (slug)",
    ] {
        let site = Site::placed_after("ALTER TABLE docs ADD slug text; UPDATE docs SET slug = 's' || id");
        site.run(add);
        site.run("INSERT INTO docs (id, slug) VALUES (1, 's2000') ON CONFLICT (slug) DO NOTHING");
        site.run("SELECT sbp_revert_table('docs')");
        site.error("INSERT INTO docs (id, slug) VALUES (1, 's2000')").violates("one");
    }
}

#[test]
fn reindex_rebuilds_the_keys_of_the_directory() {
    for reindex in [
        "REINDEX TABLE docs",
        "REINDEX TABLE CONCURRENTLY docs",
        "REINDEX INDEX tidied",
        "REINDEX (CONCURRENTLY) INDEX tidied",
        "BEGIN; REINDEX TABLE docs; COMMIT",
        "DO 'BEGIN REINDEX INDEX tidied; END'",
    ] {
        let tidy = |body| {
            format!(
                "CREATE OR REPLACE FUNCTION public.tidy(text) RETURNS text LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN {body}; END'"
            )
        };
        let site = Site::placed_after(&format!(
            "{NOTES}; {}; CREATE UNIQUE INDEX tidied ON docs (public.tidy(slug))",
            tidy("$1")
        ));
        site.run(&tidy("upper($1)"));
        site.run(reindex);
        assert_eq!(site.rows("SELECT id FROM docs WHERE tidy(slug) = 'S3000'"), ["3000"], "{reindex}");
        site.error("INSERT INTO docs (id, slug) VALUES (1, 'S3000')").violates("tidied");
        site.run(&tidy("right($1, 3)"));
        site.error(reindex).is(UNIQUE_VIOLATION);
    }
}

#[test]
fn a_concurrent_detach_fails_whole_or_takes_its_entries_along() {
    let site = Site::placed_after(NOTES);
    site.error("ALTER TABLE docs DETACH PARTITION docs_bin_1 CONCURRENTLY").is(FOREIGN_KEY_VIOLATION);
    assert_eq!(contents(&site).len(), 120);
    assert_sealed(&site);

    let reader = site.fresh();
    reader.run("BEGIN; SELECT FROM docs");
    site.run("SET statement_timeout = '2s'");
    site.error("ALTER TABLE docs DETACH PARTITION docs_bin_4 CONCURRENTLY").is(QUERY_CANCELED);
    site.run("RESET ALL");
    reader.run("COMMIT");
    site.run("DELETE FROM docs_bin_4 WHERE id = 5001");
    site.error("INSERT INTO comments VALUES (5000)").is(FOREIGN_KEY_VIOLATION);
    assert_in_step(&site, "id, slug");
    site.run("ALTER TABLE docs DETACH PARTITION docs_bin_4 FINALIZE");
    site.run(
        "ALTER TABLE docs ATTACH PARTITION docs_bin_4 FOR VALUES IN (4); INSERT INTO comments VALUES (5000)",
    );
    assert_sealed(&site);
}

#[test]
fn a_partition_may_have_partitions_of_its_own() {
    let db = Db::with(&format!("{TABLES} SELECT sbp_convert_table('docs')"));
    for command in [
        "CREATE TABLE more (LIKE docs) PARTITION BY RANGE (id); CREATE TABLE low PARTITION OF more FOR VALUES FROM (0) TO (10);
         INSERT INTO more (id, bin_id) VALUES (1, 5); ALTER TABLE docs ATTACH PARTITION more FOR VALUES IN (5)",
        "CREATE TABLE high (LIKE docs); INSERT INTO high (id, bin_id) VALUES (11, 5);
         ALTER TABLE more ATTACH PARTITION high FOR VALUES FROM (10) TO (9999)",
        "INSERT INTO docs (id, bin_id) VALUES (2, 5), (12, 5); UPDATE docs SET id = 13 WHERE id = 2",
        "TRUNCATE low",
        "INSERT INTO low (id, bin_id) VALUES (3, 5); ALTER TABLE more DETACH PARTITION low; TRUNCATE low",
        "TRUNCATE more",
        "INSERT INTO docs (id, bin_id) VALUES (14, 5); DROP TABLE high",
        "CREATE TABLE rest PARTITION OF more DEFAULT; INSERT INTO docs (id, bin_id) VALUES (15, 5)",
    ] {
        db.run(command);
        assert_in_step(&db, "id");
    }
    db.error("INSERT INTO docs (id, bin_id) VALUES (2000, 5)").violates("docs_pkey");
    db.run("DROP TABLE more");
    assert_in_step(&db, "id");
}

#[test]
fn truncate_cascades_in_a_session_that_it_has_to_load_the_library_in() {
    let site = Site::placed_after(
        "CREATE TABLE comments (id serial PRIMARY KEY, doc int REFERENCES docs); CREATE TABLE replies (comment int REFERENCES comments);
         INSERT INTO replies VALUES (NULL); SELECT setval('comments_id_seq', 7)",
    );
    site.fresh().error("TRUNCATE docs").is(FEATURE_NOT_SUPPORTED);
    site.fresh().error("DO 'BEGIN TRUNCATE docs CASCADE; END'").is(FEATURE_NOT_SUPPORTED).hints("loaded");
    site.fresh().run("TRUNCATE docs RESTART IDENTITY CASCADE");
    assert_eq!(site.text("SELECT count(*), nextval('comments_id_seq') FROM replies"), "0|1");
    for truncate in ["TRUNCATE docs, comments, replies", "TRUNCATE cats CASCADE"] {
        site.run("INSERT INTO docs (id) VALUES (1); INSERT INTO comments (doc) VALUES (1)");
        site.fresh().run(truncate);
        assert_eq!(site.int("SELECT count(*) FROM comments"), 0);
        assert_in_step(&site, "id");
    }
}

#[test]
fn triggers_fire_before_and_after_a_cascade_by_their_names() {
    let setup = format!(
        r#"{TABLES} CREATE TABLE comments (doc int REFERENCES docs ON DELETE CASCADE ON UPDATE CASCADE);
           INSERT INTO comments VALUES (2000), (3000); CREATE TABLE seen (n serial, trigger text, comments bigint);
           CREATE FUNCTION look() RETURNS trigger LANGUAGE plpgsql AS
           'BEGIN INSERT INTO seen (trigger, comments) SELECT TG_NAME, count(*) FROM comments WHERE doc = OLD.id; RETURN NULL; END';
           CREATE TRIGGER "Archive" AFTER UPDATE OR DELETE ON docs FOR EACH ROW EXECUTE FUNCTION look();
           CREATE TRIGGER "RI_A" AFTER UPDATE OR DELETE ON docs FOR EACH ROW EXECUTE FUNCTION look();
           CREATE TRIGGER audit AFTER UPDATE OR DELETE ON docs FOR EACH ROW EXECUTE FUNCTION look();"#
    );
    let writes =
        "DELETE FROM docs WHERE id = 2000; UPDATE docs SET id = 1 WHERE id = 3000; TABLE seen ORDER BY n";
    let expected = Db::with(&setup).rows(writes);
    assert_eq!(expected[..3], ["1|Archive|1", "2|RI_A|1", "3|audit|0"]);
    assert_eq!(Db::with(&format!("{setup} SELECT sbp_convert_table('docs')")).rows(writes), expected);

    let deferrable = "ALTER TABLE docs ADD n serial, DROP CONSTRAINT docs_pkey CASCADE, ADD UNIQUE (id), ADD PRIMARY KEY (n) DEFERRABLE;
                      ALTER TABLE comments ADD FOREIGN KEY (doc) REFERENCES docs (id) ON DELETE CASCADE";
    let db = Db::with(&format!("{setup} {deferrable}; SELECT sbp_convert_table('docs')"));
    assert_eq!(db.rows("DELETE FROM docs WHERE id = 2000; TABLE seen ORDER BY n"), expected[..3]);
}

#[test]
fn migrations_name_and_drop_the_same_keys_as_on_a_plain_table() {
    let setup = format!("{TABLES} {NOTES}; ALTER TABLE docs ADD a int, ADD b text");
    let twins = [Db::with(&setup), Db::with(&format!("{setup}; SELECT sbp_convert_table('docs')"))];
    let keys = "SELECT indexname FROM pg_indexes WHERE tablename = 'docs' UNION SELECT conname FROM pg_constraint WHERE contype = 'f' ORDER BY 1";
    for command in [
        "CREATE UNIQUE INDEX ON docs (lower(b), lower(slug), (a + 1)) INCLUDE (size)",
        "ALTER TABLE docs ADD UNIQUE (a) INCLUDE (b), ADD UNIQUE (a, b)",
        "ALTER TABLE docs DROP CONSTRAINT docs_pkey, DROP body CASCADE",
        "CREATE UNIQUE INDEX first ON docs (b); CREATE TABLE child (b text REFERENCES docs (b)); CREATE UNIQUE INDEX second ON docs (b)",
        "REINDEX INDEX CONCURRENTLY first",
        "DROP INDEX second",
        "ALTER TABLE docs DROP a, DROP b CASCADE",
    ] {
        let [expected, found] = twins.each_ref().map(|db| (outcome(db, command), db.rows(keys)));
        assert_eq!(found, expected, "{command}");
    }
}

#[test]
fn rows_that_a_trigger_inserts_during_a_truncate_keep_their_keys() {
    let site = Site::placed_after(
        "CREATE TABLE log (); CREATE FUNCTION refill() RETURNS trigger LANGUAGE plpgsql AS
         'BEGIN INSERT INTO docs (id, bin_id) VALUES (7, 1); RETURN NULL; END';
         CREATE TRIGGER refill AFTER TRUNCATE ON log EXECUTE FUNCTION refill()",
    );
    for truncate in ["TRUNCATE log, docs_bin_1", "TRUNCATE log, docs"] {
        site.fresh().run(truncate);
        assert_in_step(&site, "id");
        site.run("DELETE FROM docs WHERE id = 7");
    }
}
