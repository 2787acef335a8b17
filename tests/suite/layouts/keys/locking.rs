//! Sessions wait for each other as they do on a plain table. None of them has loaded the library beforehand.

use std::thread::{self, JoinHandle};

use super::*;

/// Starts statements in a new session, and returns once they wait for a lock.
fn start_waiting(site: &Site, statements: &'static str) -> JoinHandle<Result<Vec<String>, String>> {
    let db = site.fresh();
    let thread = thread::spawn(move || outcome(&db, statements));
    site.admin.await_waiters(1);
    thread
}

fn plain_and_placed() -> [Site; 2] {
    [Site::with(&format!("{TABLES} {NOTES}")), Site::placed_after(NOTES)]
}

#[test]
fn a_new_child_and_then_an_update_of_its_parent_is_no_deadlock() {
    for other in [
        "UPDATE docs SET slug = 'new' WHERE id = 4000",
        "DELETE FROM docs WHERE id = 4000",
        "ALTER TABLE docs ADD code int UNIQUE",
        "SELECT FROM sbp_internal.load() WHERE false; INSERT INTO docs (id, slug) VALUES (4000, 'new') ON CONFLICT (id) DO UPDATE SET slug = excluded.slug",
    ] {
        for site in plain_and_placed() {
            let db = site.fresh();
            db.run("BEGIN; INSERT INTO comments VALUES (4000)");
            let other = start_waiting(&site, other);
            db.run("UPDATE docs SET size = size + 1 WHERE id = 4000; COMMIT");
            assert_eq!(other.join().unwrap(), Ok(vec![]));
        }
    }
}

#[test]
fn for_update_holds_up_a_new_reference_and_a_weaker_lock_does_not() {
    for site in plain_and_placed() {
        site.run(
            "BEGIN; UPDATE docs SET size = 1 WHERE id = 4000; SELECT FROM docs WHERE id = 4001 FOR UPDATE",
        );
        site.fresh().run("SET lock_timeout = '10s'; INSERT INTO comments VALUES (4000), (4002)");
        let child = start_waiting(&site, "INSERT INTO comments VALUES (4001)");
        site.run("DELETE FROM docs WHERE id = 4001; COMMIT");
        assert_eq!(child.join().unwrap(), Err(FOREIGN_KEY_VIOLATION.into()));

        site.run("BEGIN; INSERT INTO comments VALUES (4003)");
        site.fresh().run("UPDATE docs SET size = 2 WHERE id = 4003");
        site.fresh().error("SELECT FROM docs WHERE id = 4003 FOR UPDATE NOWAIT").is("55P03");
    }
}

#[test]
fn a_new_reference_follows_a_row_that_moves_meanwhile() {
    for child in [
        "BEGIN; INSERT INTO comments VALUES (4000)",
        "BEGIN ISOLATION LEVEL REPEATABLE READ; INSERT INTO comments VALUES (4000)",
    ] {
        let site = Site::placed_after(NOTES);
        site.run("BEGIN; UPDATE docs SET bin_id = -1 WHERE id = 4000");
        let db = site.fresh();
        let thread = thread::spawn(move || {
            db.run(child);
            db
        });
        site.admin.await_waiters(1);
        site.run("COMMIT");
        let _still_open = thread.join().unwrap();
        site.error("SELECT FROM docs WHERE id = 4000 FOR UPDATE NOWAIT").is("55P03");
    }
}

#[test]
fn write_skew_across_a_run_is_found_whichever_comes_first() {
    let sum = "SELECT sum(size) FROM docs WHERE id IN (1, 2000)";
    for reads_before_run in [true, false] {
        let site = Site::placed();
        site.admin.preload();
        site.run("INSERT INTO docs VALUES (1, 30, 10); SELECT sbp_alter_layout('docs', 500)");
        let [first, second] = [(); 2].map(|()| site.fresh());
        first.run("BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT FROM cats");
        if reads_before_run {
            assert_eq!(first.int(sum), 20);
        }
        site.run(MAINTAIN);
        assert_eq!(site.int("SELECT bin_id FROM docs WHERE id = 1"), 2);
        second.run(&format!(
            "BEGIN ISOLATION LEVEL SERIALIZABLE; {sum}; UPDATE docs SET size = 0 WHERE id = 1; COMMIT"
        ));
        let rest = format!("{sum}; UPDATE docs SET size = 0 WHERE id = 2000; COMMIT");
        assert_eq!(outcome(&first, &rest), Err(SERIALIZATION_FAILURE.into()));
    }
}

#[test]
fn a_run_alone_fails_no_serializable_transaction() {
    let site = Site::placed();
    site.run("INSERT INTO docs VALUES (1, 30, 10); SELECT sbp_alter_layout('docs', 500)");
    let db = site.fresh();
    db.run("BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT sum(size) FROM docs");
    site.run(MAINTAIN);
    db.run("INSERT INTO docs VALUES (2, 30, 1); UPDATE docs SET size = 0 WHERE id = 2000; COMMIT");
}

#[test]
fn a_key_can_be_deleted_and_inserted_again_while_another_insert_waits_for_it() {
    for site in plain_and_placed() {
        site.admin.preload();
        for insert in [
            "INSERT INTO docs (id) VALUES (4000)",
            "WITH new AS (INSERT INTO docs (id) VALUES (4000) RETURNING id) TABLE new",
        ] {
            site.run("BEGIN; DELETE FROM docs WHERE id = 4000");
            let other = start_waiting(&site, insert);
            site.run("INSERT INTO docs (id) VALUES (4000); COMMIT");
            assert_eq!(other.join().unwrap(), Err(UNIQUE_VIOLATION.into()));
        }
    }
}

#[test]
fn a_command_that_waits_through_a_restore_keeps_the_copies_that_came_ahead_of_their_policy() {
    let site = Site::with(TABLES);
    site.admin.preload();
    site.run("BEGIN; LOCK docs");
    let command = start_waiting(&site, "ALTER TABLE docs ENABLE ROW LEVEL SECURITY");
    site.run(r#"SELECT sbp_convert_table('docs'); CREATE POLICY "few (as parent)" ON docs_inbox USING (size > 1); COMMIT"#);
    assert_eq!(command.join().unwrap(), Ok(vec![]));
    assert_eq!(site.rows("SELECT tablename, policyname FROM pg_policies"), ["docs_inbox|few (as parent)"]);
}

#[test]
fn for_update_holds_up_a_new_reference_while_a_migration_waits() {
    for site in plain_and_placed() {
        site.run("BEGIN; SELECT FROM docs WHERE id = 4000 FOR UPDATE");
        let migration = start_waiting(&site, "ALTER TABLE docs ADD more int");
        let db = site.fresh();
        let child = thread::spawn(move || outcome(&db, "INSERT INTO comments VALUES (4000)"));
        site.admin.await_waiters(2);
        site.run("DELETE FROM docs WHERE id = 4000; COMMIT");
        assert_eq!(child.join().unwrap(), Err(FOREIGN_KEY_VIOLATION.into()));
        assert_eq!(migration.join().unwrap(), Ok(vec![]));
    }
}

#[test]
fn a_new_key_waits_for_a_transaction_that_reads_a_key_and_then_writes() {
    let site = Site::placed_after(NOTES);
    site.run("BEGIN; SELECT FROM docs WHERE id = 4000");
    let migration = start_waiting(&site, "CREATE UNIQUE INDEX ON docs (cat, lower(body))");
    site.run("UPDATE docs SET size = 1 WHERE id = 4000; COMMIT");
    assert_eq!(migration.join().unwrap(), Ok(vec![]));
}
