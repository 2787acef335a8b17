//! Layouts through dumps, renames and drops.

use sbp_tests::sqlstate::*;
use sbp_tests::{Cluster, Db};

use super::*;

/// A copy of the database, made with `pg_dump` in this format, as the tables' owner.
fn restored(site: &Site, format: &str) -> Db {
    let cluster = Cluster::shared();
    let copy = cluster.bare_database("");
    let file = format!("{}.dump", copy.name());
    cluster.check(cluster.command("pg_dump").args(["-F", format, "-f", &file, site.name()]));
    match format {
        "plain" => {
            cluster.check(cluster.command("psql").args(["-v", "ON_ERROR_STOP=1", "-f", &file, copy.name()]))
        }
        _ => cluster.check(cluster.command("pg_restore").args(["-e", "-j", "4", "-d", copy.name(), &file])),
    };
    copy.session(&site.role)
}

#[test]
fn a_layout_survives_a_dump() {
    let site = Site::placed();
    let tablespace = site.tablespace("a");
    site.run(&format!("SELECT sbp_set_bin('docs', 1, tablespace => '{tablespace}', capacity => 500)"));
    site.run(MAINTAIN);
    for format in ["plain", "custom"] {
        let copy = restored(&site, format);
        for view in ["sbp_layout_status", "sbp_bin_status", "sbp_run_history", "docs"] {
            let all = format!("SELECT v::text FROM {view} v ORDER BY 1");
            assert_eq!(copy.rows(&all), site.rows(&all));
        }
        assert_healthy(&copy);
        copy.run("INSERT INTO docs (id, cat, bin_id) VALUES (1, 20, 4), (2, 30, -1)");
        assert_routed(&copy);
        copy.run(MAINTAIN);
        assert_eq!(spread(&copy), "1:30 2:31 3:30 4:31");
        copy.session("postgres").run("DROP EXTENSION sbp");
    }
}

#[test]
fn tables_may_be_renamed_and_change_schema() {
    let site = Site::placed();
    site.admin.run(&format!("CREATE SCHEMA attic AUTHORIZATION {}", site.role));
    site.run(
        "ALTER TABLE docs_bin_1 RENAME TO first; ALTER TABLE cats RENAME TO tree; ALTER TABLE docs RENAME TO papers;
         ALTER TABLE papers SET SCHEMA attic; SELECT sbp_alter_layout('docs', 200)",
    );
    site.run(MAINTAIN);
    assert_eq!(status(&site, "state, parent_table, leaf_table"), "done|tree|attic.papers");
    assert_eq!(site.int("SELECT count(*) FROM sbp_subtree(NULL::attic.papers, 2)"), 30);
    assert_healthy(&restored(&site, "plain"));
}

#[test]
fn a_dropped_table_or_column_gives_a_clear_status_and_a_good_dump() {
    for (drop, code, problem) in [
        ("DROP TABLE docs", UNDEFINED_TABLE, "leaf table was dropped"),
        ("DROP TABLE cats CASCADE", UNDEFINED_TABLE, "tree was dropped"),
        ("ALTER TABLE docs DROP size", UNDEFINED_COLUMN, r#""size""#),
        ("ALTER TABLE docs DROP cat CASCADE", UNDEFINED_COLUMN, r#""cat""#),
    ] {
        let site = Site::placed();
        site.run(drop);
        assert_eq!(status(&site, &format!("state, last_error ~ '{problem}'")), "broken|t");
        assert_eq!(site.text(&format!("SELECT problem ~ '{problem}' FROM sbp_check('docs')")), "t");
        site.error(MAINTAIN).is(code).names(problem);
        site.run("TABLE sbp_bin_status");
        let copy = restored(&site, "custom");
        assert_eq!(status(&copy, "state, last_error"), status(&site, "state, last_error"));
        if drop != "DROP TABLE docs" {
            site.run("INSERT INTO docs (id, bin_id) VALUES (1, 1)");
            copy.run("INSERT INTO docs (id, bin_id) VALUES (1, 1)");
        }
        site.run("SELECT sbp_drop_layout('docs')");
        assert_eq!(site.admin.int("SELECT count(*) FROM sbp_layout_status"), 0);
    }
}

#[test]
fn dropping_the_layout_or_the_extension_leaves_a_writable_table() {
    for drop in ["SELECT sbp_drop_layout('docs')", "DROP EXTENSION sbp", "DROP EXTENSION sbp CASCADE"] {
        let site = Site::placed();
        let before = contents(&site);
        site.admin.run(drop);
        assert_eq!(contents(&site), before);
        let left = site.rows(
            "SELECT tgname FROM pg_trigger WHERE tgname ~ 'sbp' UNION SELECT relname \
            FROM pg_class WHERE relname ~ '^_sbp'",
        );
        assert_eq!(left.is_empty(), drop.starts_with("DROP"));
        assert!(left.iter().all(|name| name.contains("key")), "{left:?}");
        site.run(
            "INSERT INTO docs (id, cat) VALUES (1, 20), (2, 20); UPDATE docs SET bin_id = 2 WHERE id = 1",
        );
        assert_eq!(spread(&site), "-1:1 1:30 2:31 3:30 4:30");
        site.admin.run("CREATE EXTENSION IF NOT EXISTS sbp");
        site.run(&format!("SELECT {}", create("{}")));
        assert_routed(&site);
        assert_healthy(&site);
    }
}
