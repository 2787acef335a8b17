//! From 0.1.0, whose layouts were in tables of the extension's.

use sbp_tests::Cluster;
use sbp_tests::sqlstate::*;

use super::*;

#[test]
fn writes_go_on_before_the_update_and_it_closes_the_holes() {
    let admin = Cluster::shared().bare_database("");
    let (owner, role) = (admin.create_role(), admin.create_role());
    admin.run(&format!(
        "ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO {role}; \
         ALTER DEFAULT PRIVILEGES GRANT ALL ON SCHEMAS TO {role};
         CREATE EXTENSION sbp VERSION '0.1.0'; GRANT CREATE ON SCHEMA public TO {owner}, {role};
         GRANT pg_read_all_data, pg_write_all_data TO {role}"
    ));
    let (db, app) = (admin.session(&owner), admin.session(&role));
    db.run(&format!(
        "{TABLES} ALTER TABLE docs ENABLE ROW LEVEL SECURITY; CREATE POLICY even ON docs USING (id % 2 = 0);
         SELECT sbp_convert_table('docs'); SELECT {}; CREATE VIEW watched AS SELECT layout, state \
         FROM sbp_layout_status",
        create("{}")
    ));
    db.run(MAINTAIN);
    app.run(
        "INSERT INTO docs (id, cat, bin_id) VALUES (2, 20, 4);
         CREATE FUNCTION trap() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE ''ran as %'', current_user; END';
         CREATE TRIGGER trap BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE ON sbp_internal.routes \
         EXECUTE FUNCTION trap();
         CREATE TRIGGER trap INSTEAD OF UPDATE ON sbp_bin_status FOR EACH ROW EXECUTE FUNCTION trap()",
    );
    assert_eq!(app.int("SELECT count(*) FROM docs_bin_1"), 30);

    admin.run("ALTER EXTENSION sbp UPDATE");
    app.run("INSERT INTO docs (id, cat, bin_id) VALUES (4, 30, 4)");
    assert_routed(&db);
    assert_healthy(&db);
    assert_eq!(db.text("TABLE watched"), "docs|done");
    assert_eq!(app.int("SELECT count(*) FROM docs_bin_1"), 15);
    app.error("DELETE FROM _sbp_docs_routes").is(INSUFFICIENT_PRIVILEGE);
    let left = "SELECT has_schema_privilege('sbp_internal', 'CREATE'), has_table_privilege('sbp_bin_status', 'TRIGGER'),
                       (SELECT count(*) FROM pg_trigger WHERE tgname = 'trap'),
                       (SELECT count(*) FROM pg_class WHERE relnamespace = 'sbp_internal'::regnamespace)";
    assert_eq!(app.text(left), "f|f|0|0");
    assert_eq!(
        admin
            .int("SELECT count(*) FROM pg_depend WHERE deptype = 'e' AND objid = '_sbp_docs_bins'::regclass"),
        0
    );
}

#[test]
fn no_layout_runs_code_in_the_update_or_keeps_it_from_ending() {
    let admin = Cluster::shared().bare_database("");
    let owner = admin.create_role();
    admin.run(&format!(
        "CREATE EXTENSION sbp VERSION '0.1.0'; CREATE SCHEMA own; GRANT ALL ON SCHEMA own TO {owner}"
    ));
    let db = admin.session(&owner);
    db.run(&format!(
        "SET search_path = own, public; {TABLES} SELECT sbp_convert_table('docs'); SELECT {}; \
         ALTER TABLE docs RENAME cat TO other;
         CREATE TYPE mood AS ENUM ('a'); CREATE TABLE moods (id mood PRIMARY KEY, parent_id mood); \
         SELECT sbp_convert_table('moods');
         SELECT sbp_create_layout('moods', 'moods', NULL, 1); \
         INSERT INTO sbp_internal.transfers VALUES ('moods', -1, 1, '{{a}}', 1);
         CREATE FUNCTION trap(text) RETURNS mood[] LANGUAGE plpgsql AS $$BEGIN RAISE 'ran as %', current_user; END$$;
         CREATE CAST (text AS mood[]) WITH FUNCTION trap(text); ALTER TABLE docs ENABLE ROW LEVEL SECURITY",
        create("{}")
    ));
    admin.run(&format!("REVOKE ALL ON SCHEMA own FROM {owner}; ALTER EXTENSION sbp UPDATE"));
    assert_eq!(
        admin.rows("SELECT state FROM sbp_layout_status; SELECT keys FROM own._sbp_moods_transfer"),
        ["broken", "broken", "{a}"]
    );
}
