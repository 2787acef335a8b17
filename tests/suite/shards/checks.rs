//! What `sbp_check` finds on shards, and what keeps a run from starting.

use sbp_tests::{Db, Fleet};

use super::*;

#[track_caller]
fn assert_finds(db: &Db, kind: &str, text: &str) {
    let found = db.rows("SELECT kind, problem FROM sbp_check('docs')");
    assert!(found.iter().any(|row| row.starts_with(&format!("{kind}|")) && row.contains(text)), "{found:?}");
}

#[test]
fn a_row_in_the_wrong_bin() {
    let fleet = Fleet::shared();
    let db = placed(fleet);
    let shard = fleet.shard(&db, 1);
    let table = &tables_on(&shard)[0];
    shard.run(&format!(
        "ALTER TABLE {table} DROP CONSTRAINT sbp_bin; UPDATE {table} SET bin_id = 2 WHERE id = 4"
    ));
    assert_finds(&db, "wrong bin", "row 4 is in the partition of bin 1, on server \"s1\", but its bin is 2");
    db.error(MAINTAIN).names("lacks the check on its bin");
    shard.run(&format!(
        "UPDATE {table} SET bin_id = 1; ALTER TABLE {table} ADD CONSTRAINT sbp_bin CHECK (bin_id = 1)"
    ));
    db.run(MAINTAIN);
    assert_settled(fleet, &db.session("postgres"));
}

#[test]
fn a_row_in_two_bins() {
    let db = placed(Fleet::shared());
    let insert = "INSERT INTO documents VALUES (4, 5, 1, 0, 2)";
    db.error(insert).violates("documents_pkey");
    db.session("postgres").tamper("_sbp_documents_keys", "DELETE FROM _sbp_documents_keys WHERE id = 4");
    db.run(insert);
    assert!(
        db.rows("SELECT problem FROM sbp_check('docs') WHERE kind = 'data'").concat().contains("Repeated: 4")
    );
    send_to(&db, 2);
    db.error(MAINTAIN).is("23505");
    assert_eq!(db.int("SELECT count(*) FROM documents WHERE id + 0 = 4"), 2);
}

#[test]
fn a_write_that_committed_on_the_shard_alone() {
    let fleet = Fleet::shared();
    let db = placed(fleet);
    let shard = fleet.shard(&db, 1);
    shard.run(&format!("UPDATE {} SET category_id = 3 WHERE id = 4", tables_on(&shard)[0]));
    assert_finds(&db, "routing", "bin 1 holds rows under 1 nodes that are not routed to it");
    db.run(MAINTAIN);
    assert_eq!(db.int("SELECT count(*) FROM sbp_subtree(NULL::documents, 3) WHERE id = 4"), 1);
}

#[test]
fn an_unfinished_move() {
    let db = placed(Fleet::shared());
    send_to(&db, 2);
    Run::up_to(&db, "sweep").abandon();
    assert_finds(&db, "unfinished move", "from bin 1 to bin 2 may have left copies in bin 1");
    db.refuses("sbp_plan('docs')", "55000").names("unfinished move");
}

#[test]
fn columns_that_have_drifted() {
    let fleet = Fleet::shared();
    let db = placed(fleet);
    let change = |number, change: &str| {
        let shard = fleet.shard(&db, number);
        shard.run(&format!("ALTER TABLE {} {change}", tables_on(&shard)[0]));
    };
    db.run("ALTER TABLE documents ADD title varchar(20)");
    change(2, "ADD title varchar(10)");
    assert_finds(&db, "drift", "\"s1\" has drifted: it lacks column title character varying(20)");
    assert_finds(&db, "drift", "it has column title character varying(10)");
    send_to(&db, 2);
    db.error(MAINTAIN).hints("ALTER TABLE does not reach the shards");
    change(1, "ADD title varchar(20)");
    change(2, "ALTER title TYPE varchar(20)");
    db.run(MAINTAIN);
    assert_settled(fleet, &db);
}

#[test]
fn a_shard_that_lacks_a_type_is_named_before_anything_changes() {
    let fleet = Fleet::shared();
    let db = unplaced(fleet);
    for db in [&db, &fleet.shard(&db, 1)] {
        db.run("CREATE TYPE kind AS ENUM ('text')");
    }
    db.run("ALTER TABLE documents ADD kind kind");
    assert_finds(&db, "shard", "on server \"s2\": type \"public.kind\" does not exist");
    db.error(MAINTAIN).names("server \"s2\"");
    assert_eq!(
        db.int("SELECT count(*) FROM pg_constraint WHERE conrelid = 'documents'::regclass AND contype = 'p'"),
        1
    );
    assert_eq!(tables_on(&fleet.shard(&db, 1)), NONE);
}

#[test]
fn a_shard_that_sorts_text_otherwise() {
    let fleet = Fleet::shared();
    let db = unplaced(fleet);
    let shard = fleet.shard(&db, 2);
    let create =
        format!("CREATE DATABASE {}_icu TEMPLATE template0 LOCALE_PROVIDER icu ICU_LOCALE 'en'", db.name());
    if let Err(error) = shard.try_rows(&create) {
        // This server has no ICU.
        return assert_eq!(error.code().unwrap().code(), "0A000");
    }
    db.run(&format!(
        "ALTER SERVER s2 OPTIONS (SET dbname '{}_icu'); ALTER TABLE documents ADD title text",
        db.name()
    ));
    db.error(MAINTAIN).names("server \"s2\" sorts text in another order");
}

#[test]
fn a_shard_that_may_forget_a_commit() {
    let fleet = Fleet::shared();
    let db = placed(fleet);
    fleet.shard(&db, 2).run(&format!("ALTER DATABASE {} SET synchronous_commit = off", db.name()));
    assert_finds(&db, "shard", "\"s2\" has synchronous_commit off");
    db.error(MAINTAIN).hints("ALTER SERVER s2 OPTIONS (options '-c synchronous_commit=on')");
    db.run("ALTER SERVER s2 OPTIONS (options '-c synchronous_commit=on')");
    db.run(MAINTAIN);
    assert_settled(fleet, &db);
}
