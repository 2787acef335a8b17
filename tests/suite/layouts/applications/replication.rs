//! Publications carry over, and a subscription keeps a directory true.

use std::thread;
use std::time::Duration;

use sbp_tests::Cluster;
use sbp_tests::sqlstate::*;

use super::*;

#[track_caller]
fn await_same(publisher: &Db, subscriber: &Db) {
    let is_same = |_| {
        thread::sleep(Duration::from_millis(20));
        contents(subscriber) == contents(publisher)
    };
    assert!((0..1000).any(is_same), "the subscriber is behind");
}

#[test]
fn subscribers_plain_and_converted_go_on_through_conversion_and_moves() {
    let cluster = Cluster::new(&[
        ("wal_level", "logical"),
        ("max_logical_replication_workers", "6"),
        ("wal_retrieve_retry_interval", "50ms"),
    ]);
    let [source, plain, converted] = [(); 3].map(|()| cluster.database());
    for db in [&source, &plain, &converted] {
        db.run(TABLES);
    }
    let subscribe = |db: &Db| {
        let (name, host) = (db.name(), cluster.host().display());
        source.run(&format!("SELECT pg_create_logical_replication_slot('{name}', 'pgoutput')"));
        db.run("TRUNCATE docs");
        db.run(&format!(
            "CREATE SUBSCRIPTION {name} CONNECTION 'host={host} dbname={}' PUBLICATION feed WITH (create_slot = false)",
            source.name()
        ));
        await_same(&source, db);
    };
    source.run("CREATE PUBLICATION feed FOR TABLE docs");
    subscribe(&plain);
    let hint = source.text("SELECT hint FROM sbp_check_table('docs') WHERE problem LIKE 'publication%'");
    plain.run(hint.strip_prefix("On each subscriber, first run ").unwrap().trim_end_matches('.'));
    source.run(&format!("SELECT sbp_convert_table('docs'); SELECT {}", create("{}")));
    converted.run("SELECT sbp_convert_table('docs'); CREATE TABLE rest PARTITION OF docs DEFAULT");
    subscribe(&converted);

    source.run(MAINTAIN);
    source.run(
        "UPDATE docs SET id = -id WHERE cat = 20; DELETE FROM docs WHERE cat = 30; \
        INSERT INTO docs VALUES (1, 40)",
    );
    for db in [&plain, &converted] {
        await_same(&source, db);
    }
    assert_in_step(&converted, "id");
    source.run(
        "TRUNCATE docs; INSERT INTO docs VALUES (2, 40); SELECT sbp_revert_table('docs'); \
        INSERT INTO docs VALUES (3, 40)",
    );
    for db in [&plain, &converted] {
        await_same(&source, db);
    }
    assert_in_step(&converted, "id");
}

#[test]
fn a_publication_is_changed_only_by_its_owner_and_only_for_this_table() {
    let site = Site::with(TABLES);
    site.admin.run("SET client_min_messages = error; CREATE PUBLICATION everything FOR ALL TABLES");
    let refused = || site.refuses("sbp_convert_table('docs')", DEPENDENT_OBJECTS_STILL_EXIST);
    refused().hints("ALTER PUBLICATION everything SET (publish_via_partition_root)");
    site.run(
        "CREATE TABLE other (n int) PARTITION BY LIST (n); CREATE TABLE other_1 PARTITION OF other DEFAULT",
    );
    site.admin.refuses("sbp_convert_table('docs')", DEPENDENT_OBJECTS_STILL_EXIST);
    site.admin.run("ALTER PUBLICATION everything SET (publish_via_partition_root)");
    assert!(site.notices("SELECT sbp_convert_table('docs')").concat().contains("_sbp_*"));
    site.run(&format!("SELECT {}", create("{}")));
    site.run(MAINTAIN);
    assert_eq!(
        site.rows("SELECT tablename FROM pg_publication_tables WHERE tablename LIKE 'docs%'"),
        ["docs"]
    );
}
