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
         FROM pg_depend JOIN pg_extension e ON refobjid = e.oid AND refclassid = e.tableoid
         WHERE extname = 'sbp' AND deptype = 'e' AND classid <> 'pg_type'::regclass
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
    assert_eq!(replica.bins(PACK), SMALL_PACKING);
    assert_eq!(replica.dispersal("t", 10, "auto"), 4);
}
