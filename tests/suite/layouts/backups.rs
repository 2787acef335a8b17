//! Whoever could dump or restore a table can do so once it has a layout, with no flag.

use sbp_tests::{Cluster, Db};

use super::*;

/// A copy, as the tables' owner. `by` are the roles that dump and restore, and `how` has the options of `pg_dump`.
fn copy_of(site: &Site, by: [&str; 2], how: &[&str]) -> Db {
    let cluster = Cluster::shared();
    let copy = cluster.bare_database(&format!("OWNER {}", site.role));
    let file = format!("{}.dump", copy.name());
    // The comment on an extension, and the grants on its schema, are only a superuser's to restore.
    let as_owner: &[&str] =
        if by[1] == "postgres" { &[] } else { &["--extension=plpgsql", "--no-privileges"] };
    if !as_owner.is_empty() {
        copy.run("CREATE EXTENSION sbp");
    }
    cluster.check(
        cluster.command("pg_dump").args(["-U", by[0], "-f", &file]).args(how).args(as_owner).arg(site.name()),
    );
    if how.contains(&"-Fd") {
        cluster.check(cluster.command("pg_restore").args([
            "-U",
            by[1],
            "-e",
            "-j",
            "3",
            "-d",
            copy.name(),
            &file,
        ]));
    } else {
        cluster.check(cluster.command("psql").args([
            "-U",
            by[1],
            "-v",
            "ON_ERROR_STOP=1",
            "-f",
            &file,
            copy.name(),
        ]));
    }
    copy.session(&site.role)
}

#[test]
fn by_the_owner_a_reader_of_all_data_a_grantee_and_a_superuser() {
    let site = Site::with(TABLES);
    let [reader, grantee] = [["pg_read_all_data"], ["SELECT ON docs, cats"]]
        .map(|role| site.guest(&role).text("SELECT current_user"));
    site.run(&format!("SELECT sbp_convert_table('docs'); SELECT {}", create(r#"{"pause": "1ms"}"#)));
    site.run(MAINTAIN);
    for by in
        [[&*site.role, &site.role], [&reader, "postgres"], [&grantee, &site.role], ["postgres", "postgres"]]
    {
        for how in [&[][..], &["-Fd", "-j", "3"]] {
            let copy = copy_of(&site, by, how);
            for view in ["sbp_layout_status", "sbp_bin_status", "sbp_run_history", "docs"] {
                let all = format!("SELECT v::text FROM {view} v ORDER BY 1");
                assert_eq!(copy.rows(&all), site.rows(&all), "{by:?} {how:?}");
            }
            assert_healthy(&copy);
            copy.run("INSERT INTO docs (id, cat, bin_id) VALUES (1, 20, 4), (2, 30, -1)");
            copy.run(MAINTAIN);
            assert_routed(&copy);
        }
    }
}

#[test]
fn with_policies_which_go_on_being_followed() {
    let site = Site::placed();
    site.run("ALTER TABLE docs ENABLE ROW LEVEL SECURITY; CREATE POLICY even ON docs USING (id % 2 = 0)");
    let analyst = site.guest(&["pg_read_all_data"]).text("SELECT current_user");
    for how in [&[][..], &["-Fd", "-j", "3"]] {
        let copy = copy_of(&site, [&site.role, "postgres"], how);
        assert_healthy(&copy);
        copy.run("ALTER POLICY even ON docs USING (id % 10 = 0)");
        assert_eq!(copy.session(&analyst).int("SELECT count(*) FROM docs_bin_1"), 3);
    }
}

#[test]
fn the_schema_alone_has_the_definition() {
    let site = Site::placed();
    let copy = copy_of(&site, [&site.role, &site.role], &["--schema-only"]);
    let definition = "parent_table, leaf_table, weight_col, capacity, algo, options";
    assert_eq!(status(&copy, definition), status(&site, definition));
    copy.run(
        "INSERT INTO cats VALUES (1, NULL); INSERT INTO docs (id, cat, bin_id) VALUES (1, 1, 2), (2, 1, -1)",
    );
    assert_routed(&copy);
    copy.run(MAINTAIN);
    assert_eq!(spread(&copy), "2:2");
    assert_healthy(&copy);
}

#[test]
fn without_one_partition() {
    let site = Site::placed();
    let copy = copy_of(&site, ["postgres", "postgres"], &["-T", "docs_bin_2"]);
    assert_routed(&copy);
    copy.run("INSERT INTO docs (id, cat, bin_id) VALUES (1, 30, sbp_bin_for('docs', 30))");
    copy.run(MAINTAIN);
    assert_healthy(&copy);
}

#[test]
fn without_comments_into_a_database_with_default_privileges() {
    let (site, cluster) = (Site::placed(), Cluster::shared());
    site.run("ALTER TABLE docs ENABLE ROW LEVEL SECURITY; CREATE POLICY even ON docs USING (id % 2 = 0)");
    let (copy, role) = (cluster.bare_database(""), site.admin.create_role());
    let file = format!("{}.dump", copy.name());
    copy.run(&format!("ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO {role}"));
    cluster.check(cluster.command("pg_dump").args(["-x", "--no-comments", "-f", &file, site.name()]));
    cluster.check(cluster.command("psql").args(["-v", "ON_ERROR_STOP=1", "-f", &file, copy.name()]));
    copy.run("ALTER POLICY even ON docs USING (id % 10 = 0)");
    let rights = "SELECT count(*), has_table_privilege('_sbp_docs_routes', 'TRIGGER, REFERENCES, DELETE') \
        FROM docs_bin_1";
    assert_eq!(copy.session(&role).text(rights), "3|f");
    copy.run("DROP EXTENSION sbp");
    assert_eq!(copy.int("SELECT count(*) FROM pg_class WHERE relname ~ '^_sbp'"), 0);
}

#[test]
fn by_a_role_that_has_just_been_granted_the_tables() {
    let site = Site::placed();
    let reader = site.guest(&["SELECT ON docs, cats"]).text("SELECT current_user");
    assert_healthy(&copy_of(&site, [&reader, "postgres"], &[]));
}
