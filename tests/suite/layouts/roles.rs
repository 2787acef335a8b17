//! A layout is its table's owner's alone, and its code runs as no one else.

use sbp_tests::Cluster;
use sbp_tests::sqlstate::*;

use super::*;

#[test]
fn other_roles_can_neither_see_nor_alter_a_layout() {
    let site = Site::placed();
    let other = site.guest(&["ALL ON docs, cats", "CREATE ON SCHEMA public"]);
    for call in [
        "sbp_plan('docs')",
        "sbp_check('docs')",
        "sbp_alter_layout('docs', 1)",
        "sbp_set_bin('docs', 1)",
        "sbp_drop_layout('docs')",
    ] {
        other.refuses(call, UNDEFINED_OBJECT);
    }
    other.error(MAINTAIN).is(UNDEFINED_OBJECT);
    assert!(other.notices("CALL sbp_maintain()").concat().contains("no layouts"));
    other.refuses(&create("{}"), INSUFFICIENT_PRIVILEGE);

    let stranger = site.guest(&[]);
    stranger.refuses("sbp_bins_of('docs', 1)", UNDEFINED_OBJECT);
    for relation in site.rows(
        "SELECT oid::regclass FROM pg_class WHERE relkind IN ('r', 'v') AND oid::regclass::text ~ '^sbp_'",
    ) {
        assert_eq!(stranger.rows(&format!("TABLE {relation}")), [""; 0], "{relation}");
    }
    assert_eq!(site.int("SELECT count(*) FROM pg_tables WHERE schemaname = 'sbp_internal'"), 0);
    for table in ["_sbp_docs_bins", "_sbp_docs_routes", "_sbp_docs_runs"] {
        other.error(&format!("DELETE FROM {table}")).is(INSUFFICIENT_PRIVILEGE);
        other.error(&format!("TRUNCATE {table}")).is(INSUFFICIENT_PRIVILEGE);
    }
    assert_healthy(&site);
}

#[test]
fn a_layout_changes_hands_with_its_table() {
    let site = Site::placed();
    let heir = site.admin.create_role();
    site.admin
        .run(&format!("REASSIGN OWNED BY {} TO {heir}; GRANT CREATE ON SCHEMA public TO {heir}", site.role));
    assert_eq!(site.int("SELECT count(*) FROM sbp_layout_status"), 0);
    site.session(&heir).run(MAINTAIN);
}

/// `guard()` fails unless it runs as its owner. The planner calls it too, since it is immutable.
fn guarded() -> Site {
    let site = Site::with(TABLES);
    site.run(&format!(
        "CREATE FUNCTION guard() RETURNS int LANGUAGE plpgsql IMMUTABLE
             AS $$BEGIN ASSERT current_user = '{}', 'ran as ' || current_user; RETURN 0; END$$",
        site.role
    ));
    site
}

const ON_THE_VIEW: &str = r#"SELECT sbp_create_layout('docs', 'tree', 'size', 400, 'auto', 'docs',
                                                      '{"leaf_parent_col": "cat", "allow_triggers": true}')"#;

#[test]
fn a_superuser_runs_the_owners_code_only_as_the_owner() {
    for convert in ["SELECT", "SELECT sbp_convert_table('docs')"] {
        let site = guarded();
        site.run(
            "CREATE VIEW tree AS SELECT * FROM cats WHERE guard() = 0; CREATE INDEX ON docs ((id + guard()));
             ALTER TABLE docs ADD bin_id int, ADD CHECK (size > guard());
             CREATE FUNCTION fire() RETURNS trigger LANGUAGE plpgsql
                 AS $$BEGIN PERFORM guard(); SET work_mem = '77kB'; RETURN NEW; END$$;
             CREATE TRIGGER soon BEFORE INSERT OR UPDATE ON docs FOR EACH ROW EXECUTE FUNCTION fire();
             CREATE CONSTRAINT TRIGGER late AFTER INSERT OR UPDATE ON docs INITIALLY DEFERRED FOR EACH ROW \
             EXECUTE FUNCTION fire()",
        );
        for sql in [
            convert,
            ON_THE_VIEW,
            "SELECT sbp_plan('docs')",
            "CALL sbp_maintain()",
            "SELECT sbp_set_bin('docs', 1, draining => true), sbp_alter_layout('docs', 500)",
            "CALL sbp_maintain()",
            "SELECT sbp_bins_of('docs', 1), sbp_bin_for('docs', 2); TABLE sbp_layout_status; TABLE sbp_bin_status",
        ] {
            // A new session, because the server caches an index's expressions once it has simplified them.
            let admin = site.session("postgres");
            admin.run(sql);
            assert_ne!(admin.text("SHOW work_mem"), "77kB");
        }
        assert_healthy(&site.session("postgres"));
        // Like any SELECT on the table, this one is planned as its caller.
        site.run("DROP INDEX docs_expr_idx");
        assert_eq!(site.session("postgres").int("SELECT count(*) FROM sbp_subtree(NULL::docs, 2)"), 30);
    }
}

#[test]
fn the_owners_code_cannot_take_the_callers_role_back() {
    let site = Site::planned(r#"{"allow_triggers": true}"#);
    site.run(
        "CREATE FUNCTION fire() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN SET ROLE postgres; RETURN NEW; END';
         CREATE TRIGGER fire BEFORE UPDATE ON docs EXECUTE FUNCTION fire()",
    );
    site.admin.error("CALL sbp_maintain()").is(INSUFFICIENT_PRIVILEGE);
}

#[test]
fn a_layout_edited_by_hand_runs_nothing_as_a_superuser_and_hides_no_other() {
    let site = guarded();
    site.run(&format!(
        "SELECT sbp_convert_table('docs'); SELECT {};
         CREATE VIEW seen AS SELECT * FROM docs WHERE guard() = 0;
         CREATE DOMAIN checked AS int CHECK (guard() = 0); CREATE TYPE wrapped AS (n checked);
         ALTER TABLE cats ADD key wrapped",
        create("{}")
    ));
    let stored = site.text(
        "SELECT convert_from(rtrim(tgargs, '\\x00'), 'UTF8') FROM pg_trigger WHERE tgname = 'definition'",
    );
    let with = |options: &str| {
        let edited = format!("jsonb_set(d, '{{options}}', (d -> 'options') || '{options}')");
        format!(
            "FOR EACH ROW EXECUTE FUNCTION sbp_internal.mark({})",
            site.text(&format!("SELECT quote_literal({edited}) FROM CAST($j${stored}$j$ AS jsonb) d"))
        )
    };
    let link = |table: &str| format!("FROM {table} FOR EACH ROW EXECUTE FUNCTION sbp_internal.mark()");
    for (edits, node) in [
        (vec![("leaf_table", link("seen"))], "1"),
        (vec![("leaf_table", link("docs")), ("definition", with(r#"{"id_col": "key"}"#))], "'(1)'"),
        (vec![("definition", with(r#"{"batch_size": "x", "bins": "x", "capacities": 1}"#))], "1"),
    ] {
        for (name, edit) in &edits {
            site.run(&format!(
                "DROP TRIGGER {name} ON _sbp_docs_bins; CREATE CONSTRAINT TRIGGER {name} AFTER \
                 INSERT ON _sbp_docs_bins {edit};
                 ALTER TRIGGER {name} ON _sbp_docs_bins DEPENDS ON EXTENSION sbp"
            ));
        }
        let outcome = site.admin.try_rows(&format!("SELECT sbp_bins_of('docs', {node})"));
        assert!(!format!("{outcome:?}").contains("ran as"), "{edits:?}");
        assert_eq!(status(&site.admin, "state"), "broken");
        site.admin.run("TABLE sbp_bin_status");
    }
}

#[test]
fn the_extension_may_have_its_own_schema_and_no_search_path() {
    let admin = Cluster::shared().bare_database("");
    let (role, ext) = (admin.create_role(), r#""My ext.%s""#);
    admin.run(&format!(
        "CREATE SCHEMA {ext}; CREATE EXTENSION sbp SCHEMA {ext};
         GRANT USAGE ON SCHEMA {ext} TO {role}; GRANT CREATE ON SCHEMA public TO {role}"
    ));
    let db = admin.session(&role);
    db.run(&format!(
        "{TABLES} SET search_path = ''; SELECT {ext}.sbp_convert_table('public.docs');
         SELECT {ext}.sbp_create_layout('docs', 'public.cats', 'size', 400, leaf_table => 'public.docs');
         SELECT {ext}.sbp_set_bin('docs', 1, capacity => 390), {ext}.sbp_alter_layout('docs', 399), \
         {ext}.sbp_plan('docs')"
    ));
    db.run(&format!("CALL {ext}.sbp_maintain()"));
    assert_eq!(db.int(&format!("SELECT count(*) FROM {ext}.sbp_subtree(NULL::public.docs, 2)")), 30);
    assert!(db.int(&format!("SELECT {ext}.sbp_bin_for('docs', 2)")) > 0);
    assert_eq!(db.rows(&format!("SELECT {ext}.sbp_check('docs')")), [""; 0]);
    assert_eq!(db.text(&format!("SELECT state FROM {ext}.sbp_layout_status")), "done");
    db.run(&format!("SELECT {ext}.sbp_drop_layout('docs')"));
}

#[test]
fn a_new_layout_inherits_nothing_from_one_that_had_its_name() {
    let site = Site::placed();
    site.run("SELECT sbp_set_bin('docs', 1, draining => true); SELECT sbp_drop_layout('docs')");
    site.run(&format!("SELECT {}", create("{}")));
    assert_eq!(site.rows("TABLE sbp_run_history; SELECT * FROM sbp_bin_status WHERE draining"), [""; 0]);
}
