//! Life with a shard down or a move unfinished, and the ways out.

use sbp_tests::{Db, Fleet, Library, Stop};

use super::*;

/// The rows under category 5 are in bin 2, and their stale copies in bin 1. Also returns the true rows.
fn unswept(fleet: &Fleet) -> (Db, Vec<String>) {
    let db = placed(fleet);
    let rows = contents(&db, "documents");
    send_to(&db, 2);
    Run::up_to(&db, "sweep").abandon();
    let shard = fleet.shard(&db, 1);
    assert_eq!(shard.int(&format!("SELECT count(*) FROM {} WHERE id = 4", tables_on(&shard)[0])), 1);
    (db, rows)
}

#[test]
fn with_a_shard_down_the_rest_works_and_the_next_run_recovers() {
    let fleet = Fleet::new(2, &[]);
    let db = placed(&fleet);
    let before = contents(&db, "documents");
    for unfinished in [false, true] {
        send_to(&db, if unfinished { LOCAL } else { 2 });
        if unfinished {
            Run::up_to(&db, "sweep").abandon();
        }
        fleet.shards[1].stop(Stop::Immediate);
        for category in [2, 4] {
            assert_eq!(db.int(&format!("SELECT count(*) FROM sbp_subtree(NULL::documents, {category})")), 84);
        }
        db.run(
            "INSERT INTO documents VALUES (999, 3, 1); DELETE FROM documents WHERE (id, bin_id) = (999, -1)",
        );
        db.run("UPDATE documents SET version = 0 WHERE bin_id = 1");
        db.error("SELECT FROM sbp_subtree(NULL::documents, 3)").names("s2");
        db.error(MAINTAIN).names("could not connect to server \"s2\"");
        let status = db.text("SELECT state, last_error FROM sbp_layout_status");
        assert!(status.starts_with("failed|could not connect to server \"s2\""), "{status}");
        assert!(db.rows("SELECT kind FROM sbp_check('docs')").contains(&"shard".to_owned()));
        fleet.shards[1].start();
        db.run(MAINTAIN);
        assert_eq!(contents(&db, "documents"), before);
        assert_settled(&fleet, &db);
    }
}

#[test]
fn a_new_row_cannot_pass_for_a_stale_copy() {
    let (db, _) = unswept(Fleet::shared());
    db.run("DELETE FROM documents WHERE id = 4");
    db.error("INSERT INTO documents VALUES (4, 5, 1, 9, 1)").is("55000").hints("sbp_maintain");
    db.error("UPDATE documents SET id = 4 WHERE id = 1").is("55000");
    db.run("INSERT INTO documents VALUES (4, 5, 1, 9)");
    db.run(MAINTAIN);
    assert_eq!(db.text("SELECT version, bin_id FROM documents WHERE id = 4"), "9|2");
}

#[test]
fn dropping_the_layout_finishes_the_move() {
    let (db, rows) = unswept(Fleet::shared());
    for change in [
        "SELECT sbp_drop_layout('docs')",
        "SELECT sbp_revert_table('documents')",
        "SELECT sbp_convert_table('documents')",
    ] {
        db.run("BEGIN; SELECT count(*) FROM documents");
        db.error(change).is("25001").names("has used server");
        db.run("ROLLBACK");
    }
    db.run("SELECT sbp_drop_layout('docs'); DROP EXTENSION sbp");
    assert_eq!(contents(&db, "documents"), rows);
    db.run("INSERT INTO documents VALUES (999, 5, 1, 0, 1)");
}

#[test]
fn a_lost_shard_can_be_given_up_at_either_end_of_a_move() {
    for lost in [1, 2] {
        let fleet = Fleet::shared();
        let (db, _) = unswept(fleet);
        let shard = fleet.shard(&db, 3 - lost);
        let kept = format!("(TABLE {})", tables_on(&shard)[0]);
        let mut left = [contents(&shard, &kept), contents(&db, "documents_bin_3")].concat();
        db.run(&format!("DROP SERVER s{lost} CASCADE"));
        db.run(MAINTAIN);
        let mut found = contents(&db, "documents");
        for rows in [&mut found, &mut left] {
            rows.sort();
        }
        assert_eq!(found, left);
        assert_eq!(db.text("SELECT bin_id FROM documents WHERE id = 4"), "2");
        Library::assert_settled(&db);
    }
}

#[test]
fn undoing_a_copy_fires_no_trigger() {
    let fleet = Fleet::shared();
    let db = placed(fleet);
    db.run(
        r#"CREATE TABLE total AS SELECT 340 AS documents;
           CREATE FUNCTION count_row() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
               UPDATE total SET documents = documents + CASE TG_OP WHEN 'INSERT' THEN 1 ELSE -1 END; RETURN NULL;
           END $$;
           CREATE TRIGGER count_row AFTER INSERT OR DELETE ON documents FOR EACH ROW EXECUTE FUNCTION count_row();
           SELECT sbp_alter_layout('docs', options => '{"allow_triggers": true}')"#,
    );
    send_to(&db, 2);
    Run::up_to(&db, "copy").abandon();
    // What a commit on the shard without the coordinator's leaves.
    let shard = fleet.shard(&db, 2);
    shard.run(&format!("INSERT INTO {} VALUES (4, 5, 1, 0, 2)", tables_on(&shard)[0]));
    db.run(MAINTAIN);
    assert_eq!(db.text("SELECT count(*), (TABLE total) FROM documents"), "340|340");
}

fn restored_copy(fleet: &Fleet, db: &Db) -> Db {
    let cluster = &fleet.coordinator;
    let dump = cluster.make_dir(db.name()).join("dump");
    cluster.check(cluster.command("pg_dump").args(["-Fc", db.name(), "-f"]).arg(&dump));
    let restored = cluster.bare_database("");
    cluster.check(cluster.command("pg_restore").args(["-e", "-j2", "-d", restored.name()]).arg(&dump));
    restored
}

#[test]
fn a_restored_coordinator_carries_on() {
    let fleet = Fleet::shared();
    let restored = restored_copy(fleet, &unswept(fleet).0);
    assert_eq!(restored.rows("UPDATE documents SET version = 1 WHERE id = 4 RETURNING bin_id"), ["2"]);
    let rows = contents(&restored, "sbp_subtree(NULL::documents, 1)");
    assert_eq!(rows.len(), 340);
    send_to(&restored, LOCAL);
    restored.run(MAINTAIN);
    assert_eq!(contents(&restored, "documents"), rows);
    Library::assert_settled(&restored);
}

#[test]
fn an_old_dump_beside_newer_shards_is_refused() {
    let fleet = Fleet::shared();
    let (db, rows) = unswept(fleet);
    let restored = restored_copy(fleet, &db);
    send_to(&db, 1);
    db.run(MAINTAIN);
    for statement in [MAINTAIN, "SELECT sbp_drop_layout('docs')", "SELECT count(*) FROM documents"] {
        restored.error(statement).is("55000").names("out of step with server \"s");
    }
    assert!(restored.rows("SELECT problem FROM sbp_check('docs')").concat().contains("is newer"));
    assert_eq!(contents(&db, "documents"), rows);
}

#[test]
fn nothing_takes_away_what_tells_copies_from_rows() {
    let (db, rows) = unswept(Fleet::shared());
    let other_key = r#"SELECT sbp_alter_layout('docs', options => '{"leaf_id_col": "version"}')"#;
    for statement in
        ["DROP EXTENSION sbp", "DROP EXTENSION sbp CASCADE", "DROP SCHEMA public CASCADE", other_key]
    {
        db.session("postgres").error(statement).names("unfinished move").hints("sbp_maintain");
    }
    db.run(MAINTAIN);
    db.run("DROP EXTENSION sbp");
    assert_eq!(contents(&db, "documents"), rows);
}
