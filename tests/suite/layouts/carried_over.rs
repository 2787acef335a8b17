//! A conversion and every new partition keep all that the table had, with its meaning.

use sbp_tests::sqlstate::*;

use super::*;

fn convert_and_run(site: &Site) {
    site.run(&format!("SELECT sbp_convert_table('docs'); SELECT {}", create("{}")));
    site.run(MAINTAIN);
}

#[test]
fn operators_of_extensions_in_policies_and_triggers() {
    let site = Site::with(TABLES);
    site.admin.run("CREATE EXTENSION citext; CREATE EXTENSION hstore");
    site.run(
        "ALTER TABLE docs DROP body, ADD label citext, ADD tags hstore, ENABLE ROW LEVEL SECURITY;
         UPDATE docs SET label = 'SECRET' WHERE id % 10 > 0;
         CREATE POLICY no_secrets ON docs USING (label IS DISTINCT FROM 'secret' AND docs.* IS DISTINCT FROM NULL
                                                 AND EXISTS (SELECT FROM cats WHERE id = docs.cat));
         CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.size := 1; RETURN NEW; END';
         CREATE TRIGGER touch BEFORE UPDATE ON docs FOR EACH ROW WHEN (OLD.tags IS DISTINCT FROM NEW.tags) \
         EXECUTE FUNCTION touch();
         CREATE TRIGGER whole AFTER UPDATE ON docs FOR EACH ROW WHEN (OLD.* IS DISTINCT FROM NEW.*) \
         EXECUTE FUNCTION touch()",
    );
    let reader = site.guest(&["SELECT ON docs, cats"]);
    convert_and_run(&site);
    assert_eq!(reader.text("SELECT count(*), (SELECT count(*) FROM docs_bin_1) FROM docs"), "12|3");
    assert_eq!(site.int("UPDATE docs SET tags = 'a => 1' WHERE id = 2000 RETURNING size"), 1);
    assert_eq!(site.int("UPDATE docs SET label = 'other' WHERE id = 2001 RETURNING size"), 10);
}

#[test]
fn checks_that_do_not_survive_being_printed() {
    let site = Site::with(&format!(
        "{TABLES} ALTER TABLE docs ADD status varchar(10) CHECK (status IN ('draft', 'live')), ADD CHECK (size \
         BETWEEN 1 AND 99 AND id > 0)"
    ));
    convert_and_run(&site);
    assert_eq!(spread(&site), "1:30 2:30 3:30 4:30");
    site.error("UPDATE docs SET status = 'other'").is(CHECK_VIOLATION);
}

#[test]
fn storage_persistence_index_options_and_the_cluster_mark() {
    let site = Site::with(&format!(
        "{TABLES} ALTER TABLE docs SET UNLOGGED, SET (fillfactor = 70, toast.autovacuum_vacuum_scale_factor = \
         0.01), CLUSTER ON docs_pkey;
         ALTER INDEX docs_pkey SET (fillfactor = 50)"
    ));
    convert_and_run(&site);
    let all = site.text(
        "SELECT DISTINCT c.relpersistence, c.reloptions, t.reloptions, k.reloptions, indisclustered, count(*) OVER ()
         FROM pg_class c JOIN pg_class t ON t.oid = c.reltoastrelid JOIN pg_index ON indrelid = c.oid \
         JOIN pg_class k ON k.oid = indexrelid
         WHERE c.relispartition",
    );
    assert_eq!(all, "u|{fillfactor=70}|{autovacuum_vacuum_scale_factor=0.01}|{fillfactor=50}|t|5");
}

#[test]
fn the_tablespaces_of_indexes() {
    let site = Site::with(TABLES);
    let fast = site.tablespace("fast");
    site.run(&format!(
        "ALTER INDEX docs_pkey SET TABLESPACE {fast}; CREATE INDEX ON docs (cat) TABLESPACE {fast}"
    ));
    convert_and_run(&site);
    assert_eq!(
        site.text("SELECT tablespace, count(*) FROM pg_indexes WHERE tablename ~ '^docs' GROUP BY 1"),
        format!("{fast}|12")
    );
    assert_healthy(&site);
}

#[test]
fn a_replica_identity_that_is_an_index() {
    let site = Site::with(&format!(
        "{TABLES} ALTER TABLE docs ADD bin_id int NOT NULL DEFAULT -1; CREATE UNIQUE INDEX one_key ON docs (id, bin_id);
         ALTER TABLE docs DROP CONSTRAINT docs_pkey, REPLICA IDENTITY USING INDEX one_key"
    ));
    convert_and_run(&site);
    assert_eq!(
        site.text("SELECT DISTINCT relreplident FROM pg_partition_tree('docs') JOIN pg_class ON oid = relid"),
        "i"
    );
    site.admin.run("CREATE PUBLICATION feed FOR TABLE docs WITH (publish_via_partition_root)");
    site.run("UPDATE docs SET size = 9");
}

#[test]
fn grants_with_their_grantors() {
    let site = Site::with(TABLES);
    let (lead, temp) = (site.admin.create_role(), site.admin.create_role());
    site.run(&format!("GRANT SELECT ON docs TO {lead} WITH GRANT OPTION"));
    site.session(&lead).run(&format!("GRANT SELECT ON docs TO {temp}"));
    convert_and_run(&site);
    let readable = format!(
        "SELECT count(*) FROM pg_partition_tree('docs') WHERE has_table_privilege('{temp}', relid, 'SELECT')"
    );
    assert_eq!(site.int(&readable), 6);
    site.run(&format!("REVOKE SELECT ON docs FROM {lead} CASCADE"));
    assert_eq!(site.int(&readable), 0);
}

#[test]
fn statistics_and_the_estimates_that_rest_on_them() {
    let site = Site::with(&format!(
        "{TABLES} ALTER TABLE docs DROP body, ADD city int, ADD zip int, ALTER cat SET (n_distinct = 7), \
         ALTER size SET STATISTICS 900;
         UPDATE docs SET city = id % 10, zip = id % 10; CREATE STATISTICS city_zip (dependencies) ON city, zip \
         FROM docs;
         ALTER STATISTICS city_zip SET STATISTICS 300"
    ));
    let notices = site.notices(&format!("SELECT sbp_convert_table('docs'); SELECT {}", create("{}")));
    let notices = [notices, site.notices(MAINTAIN)].concat().concat();
    assert!(notices.contains("old space in docs_inbox"), "{notices}");
    let objects = "SELECT pg_get_statisticsobjdef_columns(oid), stxstattarget, count(*) FROM pg_statistic_ext \
        WHERE stxname !~ '^_sbp' GROUP BY 1, 2";
    assert_eq!(site.text(objects), "city, zip|300|6");
    assert_eq!(
        site.text("SELECT stxrelid::regclass FROM pg_statistic_ext WHERE stxname = 'city_zip'"),
        "docs"
    );
    let column = |name| {
        format!(
            "(SELECT a FROM pg_attribute a WHERE (attrelid, attname) = ('docs_bin_1'::regclass, '{name}'))"
        )
    };
    assert_eq!(
        site.text(&format!(
            "SELECT ({}).attstattarget, 'n_distinct=7' = ANY (({}).attoptions)",
            column("size"),
            column("cat")
        )),
        "900|t"
    );
    for (query, rows) in [
        ("SELECT * FROM docs WHERE city = 1 AND zip = 1 AND bin_id = 1", 3),
        ("SELECT DISTINCT city FROM docs", 10),
    ] {
        let plan = site.rows(&format!("EXPLAIN {query}"));
        assert!(plan[0].contains(&format!(" rows={rows} ")), "{plan:?}");
    }
}

#[test]
fn a_bin_column_that_is_all_null_costs_no_rewrite() {
    let site = Site::with(&format!("{TABLES} ALTER TABLE docs ADD bin_id smallint"));
    let places = "SELECT ctid, pg_typeof(bin_id) FROM docs ORDER BY id";
    let before = site.rows(places);
    site.run("SELECT sbp_convert_table('docs')");
    assert_eq!((site.rows(places), spread(&site)), (before, "-1:120".into()));
}

#[test]
fn the_bins_of_rows_through_runs_that_stop() {
    let site = Site::with(&format!(
        "{TABLES} ALTER TABLE docs ADD bin_id int CHECK (bin_id >= -1); UPDATE docs SET bin_id = cat / 10 * 10;
         SELECT sbp_convert_table('docs');
         CREATE TABLE notes (id int, bin_id int, FOREIGN KEY (id, bin_id) REFERENCES docs ON \
         UPDATE CASCADE ON DELETE CASCADE);
         INSERT INTO notes SELECT id, bin_id FROM docs; SELECT {}",
        create(r#"{"batch_size": 10, "max_duration": "1ms"}"#)
    ));
    for state in ["stopped|90", "stopped|60", "stopped|30", "done|0"] {
        site.run(MAINTAIN);
        assert_eq!(status(&site, "state, (SELECT count(*) FROM docs_inbox)"), state);
        assert_eq!(status(&site, "rows_moved, rows_planned - (SELECT count(*) FROM docs_inbox)"), "30|30");
        assert_eq!(spread(&site), "20:30 30:30 40:30 50:30");
        assert_eq!(site.int("SELECT count(*) FROM notes JOIN docs USING (id, bin_id)"), 120);
        assert_routed(&site);
    }
}

#[test]
fn a_citus_table_is_refused() {
    let site = Site::with(&format!("{TABLES} ALTER TABLE docs ADD bin_id int"));
    // This is how Citus lists its tables.
    site.admin.run(
        "SET allow_system_table_mods = on; CREATE TABLE pg_catalog.pg_dist_partition AS \
         SELECT 'docs'::regclass AS logicalrelid;
         GRANT SELECT ON pg_dist_partition TO PUBLIC",
    );
    for call in ["sbp_convert_table('docs')", &create("{}")] {
        site.refuses(call, FEATURE_NOT_SUPPORTED).names("Citus").hints("recipes");
    }
}

#[test]
fn a_policy_that_reads_its_own_table_keeps_its_columns() {
    let policy =
        "ALTER TABLE docs ENABLE ROW LEVEL SECURITY; CREATE POLICY anyone ON docs FOR SELECT USING (true);
                  CREATE POLICY last ON docs FOR DELETE USING (id = (SELECT max(id) FROM docs \
                  WHERE body IS NOT NULL));";
    for change in ["ADD bin_id int", "DROP size, ADD size int DEFAULT 10, ADD bin_id int"] {
        let site = Site::with(&format!("{TABLES} {policy} ALTER TABLE docs {change}"));
        convert_and_run(&site);
        assert_eq!(site.guest(&["SELECT, DELETE ON docs"]).rows("DELETE FROM docs RETURNING id"), ["5209"]);
    }
}
