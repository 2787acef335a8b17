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
        .map(|it| site.guest(&it).text("SELECT current_user"));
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
