//! `sbp_revert_table` gives back the table that there was.

use sbp_tests::Cluster;
use sbp_tests::sqlstate::*;

use super::*;

fn schema_dump(site: &Site) -> Vec<String> {
    let dump = Cluster::shared().check(Cluster::shared().command("pg_dump").args(["-s", site.name()]));
    dump.lines().filter(|line| !line.starts_with('\\')).map(String::from).collect()
}

const EVERYTHING: &str = r#"
    CREATE TABLE cats (id int PRIMARY KEY, parent_id int REFERENCES cats);
    INSERT INTO cats VALUES (1, NULL), (2, 1), (3, 1);
    CREATE TABLE docs (
        id bigint GENERATED ALWAYS AS IDENTITY (START 10) PRIMARY KEY WITH (fillfactor = 80), gone int, n serial UNIQUE,
        cat int NOT NULL DEFAULT 2 REFERENCES cats ON DELETE CASCADE DEFERRABLE, size int CHECK (size > 0),
        twice int GENERATED ALWAYS AS (size * 2) STORED, body text COLLATE "C", rank int UNIQUE INITIALLY DEFERRED,
        origin bigint REFERENCES docs ON DELETE SET NULL, CONSTRAINT pair UNIQUE NULLS NOT DISTINCT (n, rank)
        INCLUDE (size) DEFERRABLE
    ) WITH (fillfactor = 70, toast.autovacuum_enabled = false);
    ALTER TABLE docs DROP gone, ALTER body SET STORAGE EXTERNAL, ALTER size SET STATISTICS 500,
    ALTER cat SET (n_distinct = 7),
        REPLICA IDENTITY USING INDEX docs_n_key, CLUSTER ON docs_pkey, ENABLE ROW LEVEL SECURITY;
    INSERT INTO docs (cat, size) SELECT 2 + n % 2, n FROM generate_series(1, 30) n;
    ALTER TABLE docs ADD CONSTRAINT small CHECK (size < 100) NOT VALID;
    CREATE INDEX by_body ON docs (lower(body) DESC) WHERE size > 1;
    CREATE UNIQUE INDEX one_body ON docs (md5(body)) WHERE size > 2;
    CREATE STATISTICS together ON cat, size FROM docs;
    CREATE FUNCTION pass() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END';
    CREATE TRIGGER a BEFORE INSERT OR UPDATE OF size ON docs FOR EACH ROW WHEN (NEW.size > 0)
    EXECUTE FUNCTION pass('x');
    CREATE TRIGGER b AFTER DELETE ON docs REFERENCING OLD TABLE AS o EXECUTE FUNCTION pass();
    ALTER TABLE docs DISABLE TRIGGER b;
    CREATE CONSTRAINT TRIGGER c AFTER UPDATE ON cats FROM docs FOR EACH ROW EXECUTE FUNCTION pass();
    CREATE TABLE notes (doc bigint REFERENCES docs ON DELETE CASCADE INITIALLY DEFERRED, n int REFERENCES docs (n));
    INSERT INTO notes SELECT id, n FROM docs;
    CREATE VIEW recent WITH (security_invoker) AS SELECT d.id, to_jsonb(d) FROM docs d;
    CREATE MATERIALIZED VIEW total AS SELECT sum(size) FROM docs;
    CREATE POLICY few ON docs USING (size < (SELECT max(twice) FROM docs));
    GRANT SELECT, REFERENCES ON docs, recent TO PUBLIC; GRANT
    UPDATE (body) ON docs TO PUBLIC; GRANT USAGE ON docs_id_seq TO PUBLIC;
    COMMENT ON TABLE docs IS 't'; COMMENT ON COLUMN docs.size IS 'c'; COMMENT ON INDEX one_body IS 'i'; COMMENT
    ON CONSTRAINT small ON docs IS 's';
    COMMENT ON CONSTRAINT docs_pkey ON docs IS 'k'; COMMENT ON CONSTRAINT pair ON docs IS 'p'; COMMENT ON
    CONSTRAINT notes_n_fkey ON notes IS 'f';
    COMMENT ON CONSTRAINT docs_cat_fkey ON docs IS 'o'; COMMENT ON TRIGGER a ON docs IS 'a'; COMMENT ON
    STATISTICS together IS 'x';
    SET client_min_messages = error;
    CREATE PUBLICATION whole FOR TABLE docs; CREATE PUBLICATION part FOR TABLE docs (id, n, size) WHERE (n > 1)"#;

#[test]
fn the_schema_dump_is_the_first_plus_the_bin_column() {
    let site = Site::with("");
    site.admin.run(&format!("GRANT CREATE ON DATABASE {} TO {}", site.name(), site.role));
    site.run(EVERYTHING);
    let rows = contents(&site);
    site.run("ALTER TABLE docs ADD bin_id int NOT NULL DEFAULT -1");
    let expected = schema_dump(&site);
    site.run(&format!(
        "ALTER TABLE docs DROP bin_id; SELECT sbp_convert_table('docs'); SELECT {}",
        create(r#"{"leaf_parent_col": "cat"}"#)
    ));
    site.run(MAINTAIN);
    site.run("SELECT sbp_revert_table('docs')");
    let found = schema_dump(&site);
    let only = |these: &[String], those: &[String]| {
        these.iter().filter(|line| !those.contains(line)).cloned().collect::<Vec<_>>()
    };
    assert_eq!((only(&found, &expected), only(&expected, &found)), (Vec::new(), Vec::new()));
    assert_eq!((found, contents(&site)), (expected, rows));
    assert_eq!(
        site.text(
            "SELECT count(*), min(bin_id), (SELECT count(*) FROM recent JOIN notes ON id = doc) FROM docs"
        ),
        "30|1|30"
    );
    assert_eq!(site.text("INSERT INTO docs (size) VALUES (1) RETURNING id, n"), "40|31");
    site.run("SELECT sbp_convert_table('docs')");
}

#[test]
fn rows_that_break_an_unchecked_constraint_come_back_too() {
    let site = Site::placed();
    site.run(
        "ALTER TABLE docs ADD CHECK (size > 10) NOT VALID; SELECT sbp_drop_layout('docs'); \
        SELECT sbp_revert_table('docs')",
    );
    assert_eq!(site.text("SELECT count(*), min(tableoid::regclass::text) FROM docs"), "120|docs");
    site.error("INSERT INTO docs VALUES (1)").is(CHECK_VIOLATION);
}

#[test]
fn a_key_is_narrowed_only_if_it_was_widened_and_holds() {
    let key = "SELECT pg_get_constraintdef(oid) FROM pg_constraint WHERE conname = 'docs_pkey'";
    let site = Site::with(
        "CREATE TABLE docs (id int, bin_id int, PRIMARY KEY (id, bin_id)); SELECT sbp_convert_table('docs')",
    );
    site.run("SELECT sbp_revert_table('docs')");
    assert_eq!(site.text(key), "PRIMARY KEY (id, bin_id)");

    let site = Site::with(&format!(
        r#"{TABLES} SELECT sbp_convert_table('docs', options => '{{"keys": "per_bin"}}'); SELECT {}"#,
        create("{}")
    ));
    site.run(MAINTAIN);
    site.run("INSERT INTO docs VALUES (2000)");
    site.error("SELECT sbp_revert_table('docs')").is(UNIQUE_VIOLATION).names("(id)=(2000)");
    site.run("DELETE FROM docs_inbox; SELECT sbp_revert_table('docs')");
    assert_eq!(site.text(key), "PRIMARY KEY (id)");
}

#[test]
fn only_the_owner_reverts_and_nothing_that_depends_on_a_partition_is_lost() {
    let site = Site::placed();
    site.refuses("sbp_revert_table('cats')", WRONG_OBJECT_TYPE);
    site.refuses("sbp_revert_table(NULL)", INVALID_PARAMETER_VALUE);
    site.guest(&["ALL ON docs"]).refuses("sbp_revert_table('docs')", INSUFFICIENT_PRIVILEGE);
    site.run("CREATE VIEW waiting AS TABLE docs_inbox");
    site.refuses("sbp_revert_table('docs')", DEPENDENT_OBJECTS_STILL_EXIST).names("waiting");
    assert_healthy(&site);
}
