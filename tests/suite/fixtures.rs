//! Dumps that released builds made, in `tests/fixtures/VERSION`: each is restored, updated and run.

use std::fs::{self, File};
use std::path::Path;

use sbp_tests::{Cluster, Db, Library};

/// Restores `NAME.sql` into a database of that name, in which `first` has run.
fn restore(cluster: &Cluster, folder: &Path, name: &str, first: &str) -> Db {
    cluster.connect("postgres", "postgres").run(&format!("CREATE DATABASE {name} OWNER app"));
    let db = cluster.connect(name, "postgres");
    db.run(first);
    let dump = File::open(folder.join(format!("{name}.sql"))).unwrap();
    cluster.check(cluster.command("psql").args(["-Xq", "-v", "ON_ERROR_STOP=1", "-d", name]).stdin(dump));
    db
}

/// The rows of a relation, with the columns that `expected` has.
fn rows(db: &Db, relation: &str) -> Vec<String> {
    db.rows(&format!("SELECT to_jsonb(d) - 'bin_id' - 'shard' FROM {relation} d ORDER BY id"))
}

#[test]
fn every_dump_of_a_release_opens_whole_and_carries_on() {
    let mut versions = 0;
    for entry in fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures")).unwrap() {
        let (folder, version) = entry.map(|entry| (entry.path(), entry.file_name())).unwrap();
        let Some(version) = version.to_str().filter(|name| name.starts_with(char::is_numeric)) else {
            continue;
        };
        versions += 1;
        let cluster = Cluster::new(&[("autovacuum", "off")]);
        cluster.create_tablespaces(&["disk"]);
        cluster.connect("postgres", "postgres").run("CREATE ROLE app LOGIN; CREATE ROLE reader LOGIN");
        for name in ["local", "one_table", "plain", "shards_before_copy", "shards_before_sweep"] {
            let db = restore(&cluster, &folder, name, &format!("CREATE EXTENSION sbp VERSION '{version}'"));
            for server in db.rows("SELECT srvname FROM pg_foreign_server") {
                restore(&cluster, &folder, &format!("{name}_{server}"), "");
                db.run(&format!("ALTER SERVER {server} OPTIONS (ADD host '{}')", cluster.host().display()));
            }
            let kept = "SELECT layout, owner, parent_table, leaf_table, weight_col, capacity, algo, options
                        FROM sbp_layout_status;
                        SELECT bin_id, partition, tablespace, weight, capacity, draining FROM sbp_bin_status
                        ORDER BY bin_id;
                        SELECT * FROM sbp_run_history ORDER BY started_at";
            let before = db.rows(kept);
            db.run("ALTER EXTENSION sbp UPDATE");
            assert_eq!(db.rows(kept), before, "{name}");

            db.run("CALL sbp_maintain('docs')");
            assert_eq!(rows(&db, "documents"), rows(&db, "expected"), "{name}");
            if ["one_table", "plain"].contains(&name) {
                assert_eq!(
                    db.rows("SELECT * FROM sbp_check('docs'); SELECT * FROM sbp_plan('docs')"),
                    [""; 0]
                );
            } else {
                Library::assert_settled(&db);
                (1..=5).for_each(|category| Library::compare_subtree(&db, category).unwrap());
            }
        }
    }
    assert!(versions > 0);
}
