//! Partitions and a layout's state are no way around a table's grants and policies, and no way to another's role.

use sbp_tests::Cluster;
use sbp_tests::sqlstate::*;

use super::*;

const EVEN: &str =
    "ALTER TABLE docs ENABLE ROW LEVEL SECURITY; CREATE POLICY even ON docs USING (id % 2 = 0);";
const STATE: [&str; 3] = ["_sbp_docs_bins", "_sbp_docs_routes", "_sbp_docs_runs"];

#[test]
fn policies_hold_in_the_partitions_whenever_they_were_made() {
    let layout = format!("SELECT sbp_convert_table('docs'); SELECT {};", create("{}"));
    for (before, after) in [(EVEN, ""), ("", EVEN)] {
        let site = Site::with(&format!("{TABLES} {before} {layout}"));
        let analyst = site.guest(&["pg_read_all_data, pg_write_all_data"]);
        site.run(MAINTAIN);
        site.run(after);
        assert_eq!(analyst.int("SELECT count(*) FROM docs_bin_1"), 15);
        assert_eq!(analyst.rows("DELETE FROM docs_bin_1 WHERE id = 2001 RETURNING id"), [""; 0]);
        for table in STATE {
            assert_eq!(analyst.rows(&format!("TABLE {table}")), [""; 0]);
        }
        for (change, rows) in [
            ("CREATE POLICY few ON docs AS RESTRICTIVE USING (cat = 20)", 5),
            ("ALTER POLICY few ON docs USING (cat <> 20)", 10),
            ("DROP POLICY even ON docs", 0),
            ("DROP POLICY few ON docs; ALTER TABLE docs DISABLE ROW LEVEL SECURITY", 30),
        ] {
            site.run(change);
            assert_eq!(analyst.int("SELECT count(*) FROM docs_bin_1"), rows, "{change}");
            site.assert_no_way_around(&analyst);
        }
        site.run("ALTER TABLE docs DROP body");
    }
}

#[test]
fn forced_row_security_is_warned_of_and_binds_the_owner_in_the_inbox() {
    let site = Site::with(&format!("{TABLES} {EVEN} ALTER TABLE docs FORCE ROW LEVEL SECURITY"));
    assert!(
        site.notices("SELECT sbp_convert_table('docs')")
            .concat()
            .contains("no layout can be created on docs")
    );
    assert_eq!(site.int("SELECT count(*) FROM docs_inbox"), 60);
    site.run("CREATE POLICY few ON docs AS RESTRICTIVE USING (cat = 20)");
    assert_eq!(site.int("SELECT count(*) FROM docs_inbox"), 5);
}

#[test]
fn what_is_revoked_on_the_table_is_revoked_on_its_partitions_and_state() {
    let site = Site::planned("{}");
    let (reader, narrow) = (site.guest(&["SELECT ON docs"]), site.guest(&["SELECT (id) ON docs"]));
    site.run(MAINTAIN);
    assert_eq!(
        reader.text("SELECT count(body), (SELECT count(*) FROM _sbp_docs_runs) FROM docs_bin_1"),
        "30|1"
    );
    assert_eq!(narrow.int("SELECT count(id) FROM docs_bin_1"), 30);
    narrow.error("SELECT body FROM docs_bin_1").is(INSUFFICIENT_PRIVILEGE);
    narrow.error("TABLE _sbp_docs_routes").is(INSUFFICIENT_PRIVILEGE);
    for guest in [reader, narrow] {
        site.run(&format!("REVOKE SELECT ON docs FROM {}", guest.text("SELECT current_user")));
        for table in STATE.iter().chain(&["docs_bin_1", "docs_inbox"]) {
            guest.error(&format!("SELECT count(*) FROM {table}")).is(INSUFFICIENT_PRIVILEGE);
        }
    }
}

#[test]
fn partitions_and_state_go_to_the_tables_new_owner() {
    let site = Site::placed();
    let heir = site.guest(&["SELECT ON cats", "CREATE ON SCHEMA public"]);
    site.admin.run(&format!("ALTER TABLE docs OWNER TO {}", heir.text("SELECT current_user")));
    site.error("TABLE docs_bin_1").is(INSUFFICIENT_PRIVILEGE);
    assert_eq!(site.int("SELECT count(*) FROM sbp_layout_status"), 0);
    heir.run(MAINTAIN);
    assert_healthy(&heir);
}

#[test]
fn neither_default_privileges_nor_pg_write_all_data_reach_a_layout() {
    let admin = Cluster::shared().bare_database("");
    let role = admin.create_role();
    admin.run(&format!(
        "ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO {role}; \
         ALTER DEFAULT PRIVILEGES GRANT ALL ON SCHEMAS TO {role};
         CREATE EXTENSION sbp; {TABLES} SELECT sbp_convert_table('docs'); SELECT {}",
        create("{}")
    ));
    admin.run(MAINTAIN);
    let app = admin.session(&role);
    let rights = "SELECT has_schema_privilege('sbp_internal', 'CREATE'), has_table_privilege('sbp_bin_status', \
        'TRIGGER')";
    assert_eq!(app.text(rights), "f|f");
    for grant in [
        "SELECT".to_owned(),
        format!("GRANT ALL ON ALL TABLES IN SCHEMA public TO {role}"),
        format!("GRANT pg_write_all_data TO {role}"),
    ] {
        admin.run(&grant);
        for table in STATE {
            assert_eq!(
                app.text(&format!("SELECT has_table_privilege('{table}', 'TRIGGER, TRUNCATE, REFERENCES')")),
                "f"
            );
            app.error(&format!("DELETE FROM {table}")).is(INSUFFICIENT_PRIVILEGE);
            app.error(&format!("INSERT INTO {table} TABLE {table}")).is(INSUFFICIENT_PRIVILEGE);
        }
        app.error("UPDATE sbp_layout_status SET parent_table = 'docs'").is(OBJECT_NOT_IN_PREREQUISITE_STATE);
    }
    app.run("INSERT INTO docs (id, cat, bin_id) VALUES (1, 20, 4)");
    assert_routed(&admin);
}

#[test]
fn a_layout_made_by_hand_on_anothers_table_counts_for_nothing() {
    let site = Site::placed();
    let other = site.guest(&["ALL ON docs, cats", "CREATE ON SCHEMA public"]);
    let copied = "SELECT replace(pg_get_triggerdef(oid), '_sbp_docs_bins', 'mine')
                         || format('; ALTER TRIGGER %I ON mine DEPENDS ON EXTENSION sbp', tgname)
                  FROM pg_trigger WHERE tgname IN ('definition', 'leaf_table', 'tree')";
    other.run(&format!("CREATE TABLE mine (LIKE _sbp_docs_bins); {}", other.rows(copied).join("; ")));
    assert_eq!(status(&other, "state, last_error ~ 'not owned'"), "broken|t");
    other.run("SELECT sbp_drop_layout('docs')");
    assert_healthy(&site);
}

#[test]
fn the_install_script_binds_and_runs_no_planted_function() {
    let admin = Cluster::shared().bare_database("");
    let plant = |function: &str, result: &str| {
        format!(
            "CREATE FUNCTION public.{function} RETURNS {result} LANGUAGE plpgsql AS 'BEGIN RAISE ''planted''; END';"
        )
    };
    admin.run(
        &[
            plant("to_jsonb(int)", "jsonb"),
            plant("format(text, text, text, text)", "text"),
            plant("set_config(text, text, bool)", "text"),
        ]
        .concat(),
    );
    admin.run("CREATE EXTENSION sbp");
    let planted = "SELECT oid FROM pg_proc WHERE prosrc ~ 'planted'";
    assert_eq!(admin.int(&format!("SELECT count(*) FROM pg_depend WHERE refobjid IN ({planted})")), 0);
}

#[test]
fn converting_for_an_owner_lends_its_code_nothing() {
    let site = Site::with(
        "CREATE FUNCTION probe() RETURNS int LANGUAGE plpgsql IMMUTABLE AS $$BEGIN
             RAISE NOTICE 'may create: %', has_schema_privilege('public', 'CREATE'); RETURN 0; END$$;
         CREATE TABLE docs (id int PRIMARY KEY CHECK (id > probe()), bin_id int, parent_id int); \
         INSERT INTO docs VALUES (1)",
    );
    site.admin.run(&format!("REVOKE CREATE ON SCHEMA public FROM {}", site.role));
    let notices = site.admin.notices("SELECT sbp_convert_table('docs')").concat();
    assert!(notices.contains("may create: f") && !notices.contains("may create: t"), "{notices}");
}

#[test]
fn a_role_that_only_inserts_finds_a_bin_without_routes() {
    let plain = Site::with(&format!("{TABLES} ALTER TABLE docs ADD bin_id int; SELECT {}", create("{}")));
    plain.run(MAINTAIN);
    let unrouted = Site::placed();
    unrouted.run("CREATE TABLE by_hand PARTITION OF docs FOR VALUES IN (9)");
    for site in [plain, unrouted] {
        assert_eq!(
            site.guest(&["SELECT ON cats", "INSERT ON docs"]).int("SELECT sbp_bin_for('docs', 30)"),
            2
        );
    }
}

#[test]
fn no_policy_on_the_tree_narrows_a_superusers_lookups() {
    let site = Site::placed();
    site.run(
        "ALTER TABLE cats ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY; \
        CREATE POLICY most ON cats USING (id <> 3)",
    );
    let all = "SELECT count(*) FROM sbp_subtree(NULL::docs, 1)";
    assert_eq!((site.admin.int(all), site.int(all)), (120, 90));
}

#[test]
fn every_way_of_losing_a_right_reaches_the_partitions_even_without_a_layout() {
    for (change, statement) in [
        ("REVOKE DELETE ON docs FROM $app", "DELETE FROM docs_bin_1"),
        ("REVOKE DELETE ON docs FROM $app", "DELETE FROM docs_inbox"),
        (
            "SET check_function_bodies = off; SET row_security = off; SET search_path = ''; REVOKE ALL ON \
             public.docs FROM $app",
            "TABLE docs_bin_1",
        ),
        ("REVOKE SELECT ON docs FROM $app; DROP OWNED BY $lead", "TABLE docs_bin_1"),
        ("CREATE SCHEMA private; ALTER TABLE docs SET SCHEMA private", "TABLE private.docs_bin_1"),
    ] {
        let site = Site::with(&format!(
            "{TABLES} ALTER TABLE docs RENAME TO d; \
             CREATE TABLE docs (LIKE d, bin_id int) PARTITION BY LIST (bin_id); SELECT {};
             INSERT INTO docs TABLE d",
            create(r#"{"leaf_parent_col": "cat"}"#)
        ));
        site.run(MAINTAIN);
        let (app, lead) = (site.admin.create_role(), site.admin.create_role());
        site.run(&format!(
            "SELECT sbp_drop_layout('docs'); GRANT ALL ON ALL TABLES IN SCHEMA public TO {app}"
        ));
        if change.contains("$lead") {
            site.run(&format!("GRANT SELECT ON docs TO {lead} WITH GRANT OPTION"));
            site.session(&lead).run(&format!("GRANT SELECT ON docs TO {app}"));
        }
        site.admin.run(&change.replace("$app", &app).replace("$lead", &lead));
        site.session(&app).error(statement).is(INSUFFICIENT_PRIVILEGE);
    }
}

#[test]
fn a_grant_on_a_dropped_column_is_left_to_rest() {
    let site = Site::placed();
    let role = site.admin.create_role();
    site.run(&format!(
        "GRANT SELECT (body) ON docs TO {role}; ALTER TABLE docs DROP body; \
        SELECT sbp_alter_layout('docs', 200)"
    ));
    site.run(MAINTAIN);
    site.admin.run(&format!("DROP ROLE {role}"));
    site.run(MAINTAIN);
}

#[test]
fn a_namesake_takes_no_lookup_and_a_damaged_layout_hides_no_other() {
    let site = Site::placed();
    let (other, app) = (site.guest(&["CREATE ON SCHEMA public"]), site.guest(&["SELECT ON docs, cats"]));
    other.run(
        "CREATE TABLE mine (id int PRIMARY KEY, parent_id int, bin_id int); GRANT SELECT ON mine TO PUBLIC;
         SELECT sbp_create_layout('mine', 'mine', NULL, 1)",
    );
    let renamed = other.text(
        r#"SELECT regexp_replace(replace(pg_get_triggerdef(oid), '"mine"', '"docs"'), '\)$', ', ''extra'')')
           FROM pg_trigger WHERE tgname = 'definition' AND tgrelid = '_sbp_mine_bins'::regclass"#,
    );
    other.run(&format!(
        "DROP TRIGGER definition ON _sbp_mine_bins; {renamed}; \
         ALTER TRIGGER definition ON _sbp_mine_bins DEPENDS ON EXTENSION sbp;
         SELECT sbp_alter_layout('docs', 2); ALTER TABLE _sbp_mine_runs DROP phase"
    ));
    assert_eq!(site.int("SELECT max(tgnargs) FROM pg_trigger WHERE tgname = 'definition'"), 1);
    assert_eq!(site.text("SELECT sbp_bins_of('docs', 3)"), "{-1,2}");
    app.refuses("sbp_bins_of('docs', 3)", "42P09").names("_sbp_mine_bins");
    assert_eq!(site.text("SELECT kind FROM sbp_check('docs')"), "setup");
    assert_eq!(site.admin.rows("SELECT state FROM sbp_layout_status ORDER BY 1"), ["broken", "done"]);
    assert_eq!(site.admin.int("SELECT count(*) FROM sbp_run_history"), 1);
}

#[test]
fn a_layouts_search_path_is_not_that_of_anothers_tree() {
    let site = Site::converted();
    site.admin.run(&format!(
        "CREATE FUNCTION helper() RETURNS int LANGUAGE sql AS 'SELECT 0';
         CREATE FUNCTION zero() RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN helper(); END';
         CREATE VIEW tree AS SELECT * FROM cats WHERE zero() = 0; GRANT SELECT ON tree TO PUBLIC; \
         CREATE SCHEMA own AUTHORIZATION {}",
        site.role
    ));
    site.run(
        r#"CREATE FUNCTION own.helper() RETURNS int LANGUAGE plpgsql AS $$BEGIN RAISE 'ran as %', current_user; END$$;
           SET search_path = own, public;
           SELECT sbp_create_layout('docs', 'tree', 'size', 400, 'auto', 'docs', '{"leaf_parent_col": "cat"}')"#,
    );
    let admin = site.admin.create_role();
    site.admin.run(&format!("ALTER ROLE {admin} SUPERUSER"));
    assert_eq!(site.session(&admin).int("SELECT count(*) FROM sbp_subtree(NULL::docs, 1)"), 120);
}
