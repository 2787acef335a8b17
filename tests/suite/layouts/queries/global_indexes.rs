//! The option `global_indexes`.

use sbp_tests::Cluster;
use sbp_tests::sqlstate::*;

use super::*;

const STAMPED: &str =
    "ALTER TABLE docs ADD at int; UPDATE docs SET at = 10000 - id; CREATE INDEX by_at ON docs (at)";
const OPTION: &str = r#"{"global_indexes": ["by_at"]}"#;

fn stamped(conversion: &str, layout: &str) -> Site {
    let site = Site::with(&format!(
        "{TABLES} {STAMPED}; SELECT sbp_convert_table('docs', options => '{conversion}'); SELECT {}",
        create(layout)
    ));
    site.run(MAINTAIN);
    site
}

fn columns_of_directory(db: &Db) -> String {
    db.rows("SELECT attname FROM pg_attribute WHERE attrelid = '_sbp_docs_keys'::regclass AND attnum > 0 AND NOT attisdropped ORDER BY 1")
        .join(" ")
}

#[track_caller]
fn assert_global(db: &Db) {
    db.run("SELECT sbp_internal.load(); SET enable_seqscan = off");
    for (query, bins, id) in [("WHERE at = 7000", "2", 3000), ("ORDER BY at LIMIT 1", "4", 5209)] {
        let query = format!("SELECT id, cat FROM docs {query}");
        assert_eq!((bins_in(db, &query), db.text(&query)), (bins.into(), format!("{id}|{}", id / 100)));
    }
    db.run("RESET enable_seqscan");
    assert_healthy(db);
}

#[test]
fn each_call_that_takes_it_gives_the_directory_a_copy() {
    assert_global(&stamped(OPTION, "{}"));
    assert_global(&stamped("{}", OPTION));
    let site = stamped("{}", "{}");
    for call in ["sbp_alter_layout('docs'", "sbp_convert_table('docs'"] {
        let old = site.fresh();
        old.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT sbp_internal.load()");
        site.run(&format!("SELECT {call}, options => '{OPTION}')"));
        assert_global(&site);
        assert_eq!(old.rows("SELECT id FROM docs WHERE at = 7000; COMMIT"), ["3000"]);

        site.run(&format!(r#"SELECT {call}, options => '{{"global_indexes": []}}')"#));
        assert_eq!(columns_of_directory(&site), "bin_id id");
        assert_eq!(bins_in(&site, "SELECT cat FROM docs WHERE at = 7000"), "1 2 3 4 inbox");
    }
}

#[test]
fn the_copy_follows_writes_and_migrations() {
    let site = stamped("{}", OPTION);
    for change in [
        "UPDATE docs SET at = NULL WHERE id = 3000; UPDATE docs SET at = 7000 WHERE at IS NULL",
        "INSERT INTO docs (id) VALUES (3000) ON CONFLICT (id) DO UPDATE SET at = 1; UPDATE docs SET at = 7000 WHERE at = 1",
        "UPDATE docs SET at = 2, bin_id = 1 WHERE id = 3000; UPDATE docs SET at = 7000, bin_id = 2 WHERE at = 2",
        "ALTER TABLE docs ALTER at TYPE bigint",
        "ALTER TABLE docs ALTER id TYPE bigint",
        "ALTER TABLE docs ADD UNIQUE (at); ALTER TABLE docs DROP CONSTRAINT docs_at_key",
        "ALTER TABLE docs RENAME at TO stamp; ALTER INDEX by_at RENAME TO by_stamp; ALTER TABLE docs RENAME stamp TO at",
        "ALTER INDEX by_stamp RENAME TO by_at",
        "REINDEX TABLE CONCURRENTLY docs",
        "DROP INDEX by_at; CREATE INDEX by_at ON docs (at DESC) WHERE id > 0; DROP INDEX by_at; CREATE INDEX by_at ON docs (at)",
    ] {
        site.run(change);
        assert_global(&site);
    }

    let cluster = Cluster::shared();
    let copy = cluster.bare_database("");
    super::super::keys::restores::pipe(cluster, &site, &[], &copy, &["-j", "2"]);
    assert_global(&copy);

    site.run("ALTER TABLE docs DROP at; INSERT INTO docs (id) VALUES (1)");
    assert_eq!(columns_of_directory(&site), "bin_id id");
    assert_healthy(&site);
}

#[test]
fn what_cannot_be_global_is_refused() {
    let site = Site::with(&format!("{TABLES} {STAMPED}; CREATE INDEX hashed ON docs USING hash (body)"));
    let convert =
        |options: &str| site.error(&format!("SELECT sbp_convert_table('docs', options => '{options}')"));
    convert(r#"{"global_indexes": ["nothing"]}"#).is(UNDEFINED_OBJECT).names("nothing");
    convert(r#"{"global_indexes": ["docs_pkey"]}"#).is(FEATURE_NOT_SUPPORTED).names("unique");
    convert(r#"{"global_indexes": ["hashed"]}"#).is(FEATURE_NOT_SUPPORTED).names("B-tree");
    convert(r#"{"global_indexes": 7}"#).is(INVALID_PARAMETER_VALUE).hints("array of names");
    convert(r#"{"global_indexes": ["by_at"], "keys": "per_bin"}"#)
        .is(OBJECT_NOT_IN_PREREQUISITE_STATE)
        .names("directory");
}
