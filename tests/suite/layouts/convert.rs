//! `sbp_convert_table` keeps all of a table, or changes nothing.

use sbp_tests::Db;
use sbp_tests::sqlstate::*;

use super::*;

/// All that the catalogs say about `docs`, but for its bin column and primary key.
fn definition(db: &Db) -> Vec<String> {
    db.rows(
        "SELECT concat_ws(' ', relowner::regrole, relrowsecurity, relforcerowsecurity, relreplident, \
         obj_description(oid))
         FROM pg_class WHERE oid = 'docs'::regclass
         UNION ALL SELECT concat_ws(' ', relname, (aclexplode(relacl))::text, obj_description(oid)) FROM pg_class
                   WHERE relname IN ('docs', 'docs_id_seq', 'docs_n_seq')
         UNION ALL SELECT concat_ws(' ', attname, format_type(atttypid, atttypmod), attnotnull, attidentity, \
         attgenerated,
                                    attstorage, attcollation, attacl, attstattarget, 'n_distinct=7' = ANY (attoptions),
                                    pg_get_expr(adbin, adrelid), col_description(attrelid, attnum))
                   FROM pg_attribute LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
                   WHERE attrelid = 'docs'::regclass AND attnum > 0 AND NOT attisdropped AND attname <> 'bin_id'
         UNION ALL SELECT concat_ws(' ', conname, replace(pg_get_constraintdef(oid), ', bin_id', ''), \
         obj_description(oid))
                   FROM pg_constraint WHERE conrelid = 'docs'::regclass AND contype <> 'n'
         UNION ALL SELECT concat_ws(' ', replace(pg_get_indexdef(indexrelid), 'ONLY ', ''), indisvalid, \
         obj_description(indexrelid))
                   FROM pg_index WHERE indrelid = 'docs'::regclass AND NOT indisprimary
         UNION ALL SELECT concat_ws(' ', pg_get_triggerdef(oid), tgenabled, obj_description(oid))
                   FROM pg_trigger WHERE tgrelid = 'docs'::regclass AND NOT tgisinternal AND tgname !~ 'sbp'
         UNION ALL SELECT p::text FROM pg_policies p WHERE tablename = 'docs'
         UNION ALL SELECT obj_description(oid) FROM pg_policy WHERE polrelid = 'docs'::regclass
         UNION ALL SELECT concat_ws(' ', pg_get_statisticsobjdef_columns(oid), obj_description(oid))
                   FROM pg_statistic_ext WHERE stxrelid = 'docs'::regclass
         UNION ALL SELECT s::text FROM pg_sequences s
         ORDER BY 1",
    )
}

#[test]
fn it_keeps_the_rows_in_place_and_the_whole_definition() {
    let site = Site::with("CREATE TABLE cats (id int PRIMARY KEY); INSERT INTO cats VALUES (1)");
    let reader = site.admin.create_role();
    site.run(&format!(
        r#"CREATE TABLE docs (
               id bigint GENERATED ALWAYS AS IDENTITY (START 10 INCREMENT 5) PRIMARY KEY, gone int, n serial,
               cat int NOT NULL DEFAULT 1 REFERENCES cats ON DELETE CASCADE DEFERRABLE,
               size int CHECK (size > 0), twice int GENERATED ALWAYS AS (size * 2) STORED, body text COLLATE "C");
           ALTER TABLE docs DROP gone, ALTER body SET STORAGE EXTERNAL, REPLICA IDENTITY FULL,
               ALTER size SET STATISTICS 500, ALTER cat SET (n_distinct = 7);
           INSERT INTO docs (size) VALUES (1), (200);
           ALTER TABLE docs ADD CONSTRAINT small CHECK (size < 100) NOT VALID;
           CREATE INDEX by_body ON docs (lower(body) DESC) INCLUDE (size) WHERE size > 1;
           CREATE STATISTICS together ON cat, size FROM docs;
           CREATE FUNCTION stamp() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN NEW.body := concat(NEW.body,
           TG_NAME); RETURN NEW; END$$;
           CREATE TRIGGER a BEFORE INSERT ON docs FOR EACH ROW WHEN (NEW.size > 0) EXECUTE FUNCTION stamp('x');
           CREATE TRIGGER b BEFORE INSERT ON docs FOR EACH ROW EXECUTE FUNCTION stamp();
           CREATE TRIGGER c BEFORE INSERT ON docs FOR EACH ROW EXECUTE FUNCTION stamp();
           CREATE TRIGGER d BEFORE INSERT OR UPDATE OF size ON docs FOR EACH ROW EXECUTE FUNCTION stamp();
           CREATE TRIGGER e AFTER DELETE ON docs REFERENCING OLD TABLE AS o EXECUTE FUNCTION stamp();
           CREATE CONSTRAINT TRIGGER f AFTER UPDATE ON docs INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION stamp();
           ALTER TABLE docs DISABLE TRIGGER b, ENABLE REPLICA TRIGGER c, ENABLE ALWAYS TRIGGER d;
           GRANT SELECT ON docs TO {reader} WITH GRANT OPTION; GRANT UPDATE (body), INSERT (size) ON docs TO PUBLIC;
           GRANT USAGE ON docs_id_seq, docs_n_seq TO {reader};
           ALTER DEFAULT PRIVILEGES GRANT DELETE ON TABLES TO PUBLIC;
           ALTER TABLE docs ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
           CREATE POLICY anyone ON docs USING (true) WITH CHECK (size <> 13);
           CREATE POLICY few ON docs AS RESTRICTIVE FOR SELECT TO {reader} USING (size < 100 AND cat IS NOT NULL);
           COMMENT ON TABLE docs IS 'it''s'; COMMENT ON COLUMN docs.size IS 'bytes'; COMMENT ON INDEX by_body IS 'i';
           COMMENT ON CONSTRAINT small ON docs IS 'c'; COMMENT ON CONSTRAINT docs_pkey ON docs IS 'k';
           COMMENT ON TRIGGER a ON docs IS 't'; COMMENT ON POLICY few ON docs IS 'p';
           COMMENT ON SEQUENCE docs_id_seq IS 's'; COMMENT ON STATISTICS together IS 'x'"#
    ));
    let before = (definition(&site), contents(&site), site.text("SELECT pg_relation_filenode('docs')"));
    let notices = site.admin.notices("SELECT sbp_convert_table('docs')");
    assert!(notices.concat().contains("unique across all bins"), "{notices:?}");
    let after = (definition(&site), contents(&site), site.text("SELECT pg_relation_filenode('docs_inbox')"));
    assert_eq!(after, before);

    let inserted = site.text("INSERT INTO docs (size) VALUES (4) RETURNING *, tableoid::regclass");
    assert_eq!(inserted, "20|3|1|4|8|ad|-1|docs_inbox");
    site.error("INSERT INTO docs (size) VALUES (100)").is(CHECK_VIOLATION);
    site.error("INSERT INTO docs (size, cat) VALUES (1, 2)").is(FOREIGN_KEY_VIOLATION);
    let reader = site.session(&reader);
    assert_eq!(reader.int("SELECT count(*) FROM docs"), 2);
    site.assert_no_way_around(&reader);
    site.run("DROP TABLE docs");
    assert_eq!(site.int("SELECT count(*) FROM pg_sequences"), 0);
}

#[test]
fn a_superuser_converts_for_an_owner_who_cannot_create_tables() {
    let site = Site::with(TABLES);
    site.admin.run(&format!("REVOKE CREATE ON SCHEMA public FROM {}", site.role));
    site.admin.run("SELECT sbp_convert_table('docs')");
    assert_eq!(site.text("SELECT DISTINCT tableowner FROM pg_tables WHERE schemaname = 'public'"), site.role);
    assert_eq!(site.text("SELECT has_schema_privilege('public', 'CREATE')"), "f");
}

#[test]
fn names_may_be_odd_and_as_long_as_they_can_be() {
    let long = format!("{}x", "é".repeat(31));
    for table in [r#""a ""b"".%s'); --""#, &long, "\"select\"", "layouts"] {
        let literal = table.replace('\'', "''");
        let site = Site::with(&format!(
            r#"CREATE TABLE {table} ("I)d%" int PRIMARY KEY, "Pa'rent" int, "w\t" int);
               CREATE INDEX {}y ON {table} ("Pa'rent");
               INSERT INTO {table} VALUES (1, NULL, NULL), (2, 1, 6), (3, 1, 6);
               SELECT sbp_convert_table('{literal}', 'B"in %I');
               SELECT sbp_create_layout('it''s %s', '{literal}', 'w\t', 10,
                                        options => '{{"parent_col": "Pa''rent", "bin_col": "B\"in %I"}}')"#,
            "é".repeat(31)
        ));
        site.run("CALL sbp_maintain()");
        let found = format!("SELECT * FROM sbp_subtree(NULL::public.{table}, 1) ORDER BY 1");
        assert_eq!(site.rows(&found), ["2|1|6|1", "3|1|6|2"]);
        assert_eq!(site.int(&format!("SELECT count(DISTINCT tableoid) FROM {table}")), 3);
        assert_eq!(site.rows("SELECT * FROM sbp_check('it''s %s')"), [""; 0]);
    }
}

#[test]
fn rows_keep_the_bins_that_they_have() {
    for of_type in ["smallint", "int", "bigint"] {
        let site = Site::with(&format!(
            "{TABLES} ALTER TABLE docs ADD bin_id {of_type}; UPDATE docs SET bin_id = cat / 10 + 5 WHERE cat < 40"
        ));
        let before = contents(&site);
        site.run(&format!("SELECT sbp_convert_table('docs'); SELECT {}", create("{}")));
        assert_eq!(spread(&site), "-1:60 7:30 8:30");
        assert_routed(&site);
        site.run(MAINTAIN);
        let kept =
            site.rows("SELECT DISTINCT cat / 10, tableoid::regclass FROM docs WHERE cat < 40 ORDER BY 1");
        assert_eq!(kept, ["2|docs_bin_7", "3|docs_bin_8"]);
        assert_eq!((site.int("SELECT count(*) FROM docs_inbox"), contents(&site)), (0, before));
        assert_routed(&site);
        assert_healthy(&site);
    }
}

#[test]
fn a_layout_follows_its_table() {
    let site = Site::with(&format!("{TABLES} ALTER TABLE docs ADD bin_id int; SELECT {}", create("{}")));
    site.run(MAINTAIN);
    site.run("SELECT sbp_convert_table('docs')");
    assert_routed(&site);
    site.run(MAINTAIN);
    assert_eq!(spread(&site), "1:30 2:30 3:30 4:30");
    assert_eq!(site.int("SELECT count(DISTINCT tableoid) FROM docs"), 4);
    assert_healthy(&site);
}

#[test]
fn a_layout_follows_its_tree_whoever_converts_that() {
    let site = Site::placed();
    let other = site.admin.create_role();
    site.admin.run(&format!(
        "ALTER TABLE docs DROP CONSTRAINT docs_cat_fkey; ALTER TABLE cats DROP CONSTRAINT cats_parent_id_fkey;
         ALTER TABLE cats OWNER TO {other}; GRANT SELECT ON cats TO PUBLIC; GRANT CREATE ON SCHEMA public TO {other}"
    ));
    site.session(&other).run("SELECT sbp_convert_table('cats')");
    assert_eq!(status(&site, "state, parent_table"), "done|cats");
    assert_routed(&site);
}

#[test]
fn all_obstacles_are_listed_at_once_and_nothing_changes() {
    let site = Site::with(&format!(
        "{TABLES} CREATE TABLE notes (doc int CONSTRAINT note_doc REFERENCES docs, copy docs);
         CREATE UNIQUE INDEX one_body ON docs (id, body); CREATE VIEW recent AS TABLE docs;
         CREATE MATERIALIZED VIEW totals AS SELECT count(*) FROM docs;
         CREATE FUNCTION how_many() RETURNS bigint RETURN (SELECT count(*) FROM docs);
         CREATE RULE keep AS ON DELETE TO docs DO INSTEAD NOTHING;
         ALTER TABLE docs ADD CONSTRAINT mine CHECK (size > 0) NO INHERIT, ADD CONSTRAINT apart EXCLUDE (id WITH =),
             ADD CONSTRAINT unchecked FOREIGN KEY (cat) REFERENCES cats NOT VALID, ADD bin_id text"
    ));
    site.admin.run("CREATE PUBLICATION feed FOR TABLE docs");
    let before = definition(&site);
    let mut failure = site.error("SELECT sbp_convert_table('docs')").hints("Drop");
    for name in "copy keep mine apart unchecked bin_id feed".split(' ') {
        failure = failure.names(name);
    }
    assert_eq!(definition(&site), before);
}

#[test]
fn only_the_owner_converts_and_only_a_plain_table() {
    let site = Site::converted();
    site.run(
        "CREATE VIEW v AS SELECT 1; CREATE TEMP TABLE scratch (id int); \
        CREATE TABLE hashed (id int) PARTITION BY HASH (id)",
    );
    for table in ["docs_inbox", "v", "scratch", "hashed"] {
        site.refuses(&format!("sbp_convert_table('{table}')"), WRONG_OBJECT_TYPE);
    }
    site.refuses("sbp_convert_table(NULL)", INVALID_PARAMETER_VALUE);
    site.refuses("sbp_convert_table('cats', '')", INVALID_PARAMETER_VALUE);
    site.guest(&["ALL ON cats"]).refuses("sbp_convert_table('cats')", INSUFFICIENT_PRIVILEGE);
}
