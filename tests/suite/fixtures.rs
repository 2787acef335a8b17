//! Dumps that released builds made, in `tests/fixtures/VERSION`: each is restored, updated and run.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use sbp_tests::{Cluster, Db, Library};

const DUMPS: [&str; 5] = ["local", "one_table", "plain", "shards_before_copy", "shards_before_sweep"];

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

/// Restores a dump with its shards. `first` installs the extension, or leaves that to the dump.
fn restore_with_shards(cluster: &Cluster, folder: &Path, name: &str, first: &str) -> Db {
    let db = restore(cluster, folder, name, first);
    for server in db.rows("SELECT srvname FROM pg_foreign_server") {
        restore(cluster, folder, &format!("{name}_{server}"), "");
        db.run(&format!("ALTER SERVER {server} OPTIONS (ADD host '{}')", cluster.host().display()));
    }
    db
}

/// The folder of each release, with its version.
fn releases() -> Vec<(PathBuf, String)> {
    let entries = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures")).unwrap();
    let folders = entries
        .map(|entry| entry.unwrap())
        .map(|entry| (entry.path(), entry.file_name().into_string().unwrap()));
    let releases: Vec<_> = folders.filter(|(_, name)| name.starts_with(char::is_numeric)).collect();
    assert!(releases.len() >= 2);
    releases
}

fn new_cluster() -> Cluster {
    let cluster = Cluster::new(&[("autovacuum", "off")]);
    cluster.create_tablespaces(&["disk"]);
    cluster.connect("postgres", "postgres").run("CREATE ROLE app LOGIN; CREATE ROLE reader LOGIN");
    cluster
}

fn assert_carries_on(db: &Db, name: &str) {
    db.run("CALL sbp_maintain('docs')");
    assert_eq!(rows(db, "documents"), rows(db, "expected"), "{name}");
    if ["one_table", "plain"].contains(&name) {
        assert_eq!(db.rows("SELECT * FROM sbp_check('docs'); SELECT * FROM sbp_plan('docs')"), [""; 0]);
    } else {
        Library::assert_settled(db);
        for category in 1..=5 {
            Library::compare_subtree(db, category).unwrap();
        }
    }
}

#[test]
fn every_dump_of_a_release_opens_whole_and_carries_on() {
    for (folder, version) in releases() {
        let cluster = new_cluster();
        for name in DUMPS {
            let db = restore_with_shards(
                &cluster,
                &folder,
                name,
                &format!("CREATE EXTENSION sbp VERSION '{version}'"),
            );
            let kept = "SELECT layout, owner, parent_table, leaf_table, weight_col, capacity, algo, options
                        FROM sbp_layout_status;
                        SELECT bin_id, partition, tablespace, weight, capacity, draining FROM sbp_bin_status
                        ORDER BY bin_id;
                        SELECT * FROM sbp_run_history ORDER BY started_at";
            let before = db.rows(kept);
            db.run("ALTER EXTENSION sbp UPDATE");
            assert_eq!(db.rows(kept), before, "{name}");
            assert_carries_on(&db, name);
        }
    }
}

#[test]
fn a_dump_of_any_release_but_the_first_restores_with_no_step_before_it() {
    for (folder, _) in releases().iter().filter(|(_, version)| version != "0.1.0") {
        let cluster = new_cluster();
        for name in DUMPS {
            assert_carries_on(&restore_with_shards(&cluster, folder, name, ""), name);
        }
    }
}
