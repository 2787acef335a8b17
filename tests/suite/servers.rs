//! The extension across a server's life: installed, dropped, crashed and replicated.

use sbp_tests::{Cluster, Db, Stop};

use crate::{PACK, SMALL_PACKING, SMALL_TREE};

#[test]
fn it_can_be_dropped_and_created_again() {
    let db = Db::with(&format!("{SMALL_TREE} DROP EXTENSION sbp; CREATE EXTENSION sbp"));
    assert_eq!(db.bins(PACK), SMALL_PACKING);
}

#[test]
fn every_object_has_a_comment() {
    let uncommented = Db::with("").rows(
        "SELECT pg_describe_object(classid, objid, 0)
         FROM pg_depend d JOIN pg_extension e ON refobjid = e.oid AND refclassid = e.tableoid
         WHERE extname = 'sbp' AND deptype = 'e'
           AND NOT EXISTS (SELECT FROM pg_depend part
                           WHERE (part.classid, part.objid, part.deptype) = (d.classid, d.objid, 'i'))
           AND obj_description(objid, classid::regclass::name) IS NULL",
    );
    assert_eq!(uncommented, [""; 0]);
}

#[test]
fn it_runs_after_a_crash_and_on_a_standby() {
    let primary = Cluster::new(&[]);
    let db = primary.database();
    db.run(SMALL_TREE);
    primary.stop(Stop::Immediate);
    primary.start();
    assert_eq!(primary.connect(db.name(), "postgres").bins(PACK), SMALL_PACKING);

    let standby = primary.standby();
    standby.restart(&[("work_mem", "64kB")]);
    let replica = standby.connect(db.name(), "postgres");
    assert_eq!(replica.text("SELECT pg_is_in_recovery(), current_setting('work_mem')"), "t|64kB");
    call_every_reader(&replica);
}

#[test]
fn it_runs_in_a_read_only_transaction_and_takes_no_transaction_id() {
    let db = Db::with(SMALL_TREE);
    db.run("BEGIN READ ONLY");
    call_every_reader(&db);
    assert_eq!(db.text("SELECT pg_current_xact_id_if_assigned()"), "NULL");
}

fn call_every_reader(db: &Db) {
    assert_eq!(db.bins(PACK), SMALL_PACKING);
    assert_eq!(db.bins("sbp_partition_as(NULL::text, 't', 'weight', 10)"), SMALL_PACKING);
    assert_eq!(db.int("SELECT sbp_report('t', 'weight', 10)->'dispersal'"), 4);
    assert_eq!(db.int("SELECT sum(dispersal) FROM sbp_node_dispersal('t', 'weight', 10)"), 4);
    assert_eq!(db.dispersal("t", 10, "auto"), 4);
}
