//! The two promises: what was released keeps working, and what it stored keeps opening.
//!
//! `sql/releases` holds the install script of every version as it was released. Each is installed
//! here under a version name of its own, so that the current one is checked against itself too.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use sbp_tests::{Cluster, Db};

const CURRENT: &str = env!("CARGO_PKG_VERSION");

static RELEASES: LazyLock<Vec<String>> = LazyLock::new(|| {
    let extensions =
        PathBuf::from(Db::with("").text("SELECT setting FROM pg_config WHERE name = 'SHAREDIR'"))
            .join("extension");
    let install = |script: PathBuf| {
        let version = script.file_stem().unwrap().to_str().unwrap().strip_prefix("sbp--").unwrap().to_owned();
        assert!(extensions.join(script.file_name().unwrap()).exists(), "{version} is not installed");
        fs::copy(&script, extensions.join(format!("sbp--released{version}.sql"))).unwrap();
        fs::write(extensions.join(format!("sbp--released{version}--{version}.sql")), "").unwrap();
        version
    };
    fs::read_dir(root().join("sql/releases")).unwrap().map(|entry| install(entry.unwrap().path())).collect()
});

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

fn released(version: &str) -> Db {
    let db = Cluster::shared().bare_database("");
    db.run(&format!("CREATE EXTENSION sbp VERSION 'released{version}'"));
    db
}

fn differences(old: &Db, new: &Db) -> Vec<String> {
    let [old, new] =
        [old, new].map(|db| db.rows(include_str!("surface.sql")).into_iter().collect::<BTreeSet<_>>());
    old.symmetric_difference(&new).cloned().collect()
}

#[test]
fn the_current_version_is_on_record() {
    assert!(
        RELEASES.iter().any(|version| version == CURRENT),
        "run `make release` to record version {CURRENT}"
    );
    let meta = fs::read_to_string(root().join("META.json")).unwrap();
    let meta = Db::with("").text(&format!(
        "SELECT m->>'version', m#>>'{{provides,sbp,version}}', \
        m#>>'{{provides,sbp,file}}' FROM CAST($m${meta}$m$ AS jsonb) m"
    ));
    assert_eq!(meta, format!("{CURRENT}|{CURRENT}|sql/releases/sbp--{CURRENT}.sql"));
}

#[test]
fn every_release_updates_to_what_a_fresh_install_gives() {
    for version in RELEASES.iter() {
        let db = released(version);
        db.run("ALTER EXTENSION sbp UPDATE");
        let differences = differences(&db, &Db::with(""));
        assert!(
            differences.is_empty(),
            "sql/ changed since {version} without an upgrade script; see docs/contributing.md\n{differences:#?}"
        );
    }
}

#[test]
fn the_comparison_notices_each_kind_of_change() {
    let fresh = Db::with("");
    for change in [
        "ALTER FUNCTION sbp_report VOLATILE",
        "CREATE OR REPLACE FUNCTION sbp_drop_layout(layout text) RETURNS void LANGUAGE sql AS ''",
        "GRANT CREATE ON SCHEMA sbp_internal TO PUBLIC",
        "ALTER VIEW sbp_bin_status RENAME weight TO load",
        "REVOKE SELECT ON sbp_layout_status FROM PUBLIC",
        "ALTER EVENT TRIGGER sbp_access_after DISABLE",
        "ALTER EXTENSION sbp DROP FUNCTION sbp_treemap",
    ] {
        assert!(!differences(&fresh, &Db::with(change)).is_empty(), "{change}");
    }
}

#[test]
fn a_layout_of_every_release_carries_on_like_a_new_one() {
    let start = "
        CREATE TABLE categories (id text PRIMARY KEY, parent_id text REFERENCES categories);
        INSERT INTO categories SELECT 'c' || n, 'c' || nullif(n / 3, 0) FROM generate_series(1, 30) n;
        CREATE TABLE documents (id serial PRIMARY KEY, category_id text REFERENCES categories, size int);
        INSERT INTO documents (category_id, size) SELECT 'c' || 1 + n % 30, 10 FROM generate_series(1, 600) n;
        SELECT sbp_convert_table('documents');
        SELECT sbp_create_layout('docs', 'categories', 'size', 1500, leaf_table => 'documents', \
        options => '{\"batch_size\": 100}');
        SELECT sbp_set_bin('docs', 2, capacity => 1000)";
    let settings = "SELECT layout, state, parent_table, leaf_table, weight_col, capacity, algo, options \
        FROM sbp_layout_status";
    let rows = "SELECT * FROM documents ORDER BY id";
    for version in RELEASES.iter() {
        let (old, fresh) = (released(version), Db::with(""));
        for db in [&old, &fresh] {
            db.run(start);
            db.run("CALL sbp_maintain('docs')");
        }
        let before = old.rows(rows);
        old.run("ALTER EXTENSION sbp UPDATE");
        assert_eq!((old.rows(rows), old.rows(settings)), (before, fresh.rows(settings)), "{version}");
        assert!(old.rows("SELECT * FROM sbp_check('docs')").is_empty(), "{version}");

        for db in [&old, &fresh] {
            db.run("INSERT INTO documents (category_id, size) SELECT 'c13', 10 FROM generate_series(1, 200)");
            db.run("CALL sbp_maintain('docs')");
            assert_eq!(db.int("SELECT count(*) FROM documents WHERE bin_id > 0"), 800, "{version}");
        }
        let under = "SELECT id FROM sbp_subtree(NULL::documents, 'c4') ORDER BY 1";
        assert_eq!(old.rows(under), fresh.rows(under), "{version}");
    }
}

/// Routes are stored by these numbers, so a release that changed them would miss rows.
#[test]
fn key_hashes_never_change() {
    let hashes = "SELECT sbp_internal.key_hash(7), sbp_internal.key_hash(-7::int8), \
        to_hex(sbp_internal.key_hash('a'::text)),
                         to_hex(sbp_internal.key_hash('00000000-0000-0000-0000-000000000000'::uuid))";
    assert_eq!(Db::with("").text(hashes), "7|-7|af63dc4c8601ec8c|88201fb960ff6465");
}
