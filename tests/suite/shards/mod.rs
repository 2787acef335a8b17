//! Bins on other servers, with a coordinator and two shards that are real clusters.

mod checks;
mod crash_points;
mod crash_steps;
mod moves;
mod queries;
mod readers;
mod recovery;
mod remote_tables;
mod watchers;

use std::thread;
use std::time::{Duration, Instant};

use sbp_tests::{Db, Fleet, Library};

use crate::number_from;

const MAINTAIN: &str = "CALL sbp_maintain('docs')";
const NONE: [&str; 0] = [];
/// Bins 1 and 2 are on the shards of those numbers, and this one is on the coordinator.
const LOCAL: usize = 3;
/// The documents that [`send_to`] moves, as a relation.
const TRAVELLERS: &str = "sbp_subtree(NULL::documents, 5)";

/// A [`Library`] whose layout has not run. Categories 2, 3 and 4 are pinned to bins 1, 2 and 3, and 5 to bin 1.
fn unplaced(fleet: &Fleet) -> Db {
    let db = fleet.database();
    Library::load(&db, 340);
    lay_out(&db);
    db
}

fn lay_out(db: &Db) {
    db.run(
        r#"SELECT sbp_create_layout('docs', 'categories', 'size', leaf_table => 'documents',
               options => '{"capacities": [1e6, 1e6, 1e6], "effort": "fast"}');
           SELECT sbp_set_bin('docs', 1, server => 's1'), sbp_set_bin('docs', 2, server => 's2')"#,
    );
    send_to(db, 1);
}

/// [`unplaced`], after a run.
fn placed(fleet: &Fleet) -> Db {
    let db = unplaced(fleet);
    db.run(MAINTAIN);
    db
}

/// Has the next run move the documents under category 5 to a bin.
fn send_to(db: &Db, bin: usize) {
    db.run(&format!(
        r#"SELECT sbp_alter_layout('docs', options => '{{"pin": {{"2": 1, "3": 2, "4": 3, "5": {bin}}}}}')"#
    ));
}

/// Every row but its bin, in order.
fn contents(db: &Db, relation: &str) -> Vec<String> {
    db.rows(&format!("SELECT to_jsonb(d) - 'bin_id' FROM {relation} d ORDER BY id"))
}

fn tables_on(shard: &Db) -> Vec<String> {
    shard.rows("SELECT tablename FROM pg_tables WHERE schemaname = 'public' ORDER BY 1")
}

/// Asserts that nothing is left to do, and that the shards hold the tables of their bins and no others.
#[track_caller]
fn assert_settled(fleet: &Fleet, db: &Db) {
    Library::assert_settled(db);
    for number in 1..=fleet.shards.len() {
        let used = format!(
            "SELECT option_value FROM pg_foreign_table \
             JOIN pg_foreign_server s ON s.oid = ftserver, pg_options_to_table(ftoptions)
             WHERE option_name = 'table_name' AND srvname = 's{number}'"
        );
        assert_eq!(
            tables_on(&fleet.shard(db, number)),
            db.rows(&format!("{used} ORDER BY option_value::name"))
        );
    }
}

#[track_caller]
fn wait_for(db: &Db, query: &str) {
    let start = Instant::now();
    while db.rows(query).is_empty() {
        assert!(start.elapsed() < Duration::from_secs(60), "no row ever came from {query}");
        thread::sleep(Duration::from_millis(2));
    }
}

/// Holds the first write of the run's own row in a phase, and the two after it, each at an advisory lock.
/// A run writes that row before each step that starts a phase, and at the end of every step.
const GATES: &str = "
    DROP SEQUENCE IF EXISTS gates; CREATE SEQUENCE gates START 101;
    CREATE OR REPLACE FUNCTION pass_gate(phase text) RETURNS boolean LANGUAGE plpgsql SET lock_timeout = 0 AS $$ BEGIN
        IF current_setting('test.phase', true) IS NOT NULL
           AND (phase = current_setting('test.phase', true) OR (SELECT is_called FROM public.gates)) THEN
            PERFORM pg_advisory_xact_lock_shared(nextval('public.gates'));
        END IF;
        RETURN true;
    END $$;
    ALTER TABLE _sbp_documents_runs DROP CONSTRAINT IF EXISTS gate, ADD CONSTRAINT gate CHECK \
    (pass_gate(phase)) NOT VALID;
    SELECT pg_advisory_lock(gate) FROM generate_series(101, 103) gate";

/// A run that is held at chosen points.
struct Run {
    keeper: Db,
    runner: thread::JoinHandle<Result<(), postgres::Error>>,
}

impl Run {
    /// Stops before the first step of this phase.
    fn up_to(db: &Db, phase: &str) -> Run {
        let (keeper, session) = (db.session("postgres"), db.session("postgres"));
        keeper.run(GATES);
        session.run(&format!("SET test.phase = '{phase}'"));
        let runner = thread::spawn(move || {
            let result = session.try_rows(MAINTAIN).map(drop);
            // An error is sent before the locks are released.
            let _ = session.try_rows("SELECT");
            result
        });
        let run = Run { keeper, runner };
        run.wait_at(101);
        run
    }

    fn wait_at(&self, gate: i32) {
        while self.keeper.rows(&format!("SELECT {} AND objid = {gate}", Self::WAITING)).is_empty() {
            assert!(!self.runner.is_finished(), "the run ended before gate {gate}");
            thread::sleep(Duration::from_millis(2));
        }
    }

    const WAITING: &str = "FROM pg_locks JOIN pg_database d ON d.oid = database
                           WHERE datname = current_database() AND locktype = 'advisory' AND NOT granted";

    /// Does the step, and leaves its transaction open.
    fn begin_task(&self) {
        self.keeper.run("SELECT pg_advisory_unlock(101)");
        self.wait_at(102);
    }

    fn commit_task(&self) {
        self.keeper.run("SELECT pg_advisory_unlock(102)");
        self.wait_at(103);
    }

    /// Lets it go on for as long as the servers allow.
    fn release(&self) {
        let _ = self.keeper.try_rows("SELECT pg_advisory_unlock_all()");
    }

    fn finish(self) -> Result<(), postgres::Error> {
        self.release();
        self.runner.join().unwrap()
    }

    /// Cancels it, which leaves its work as it is.
    fn abandon(self) {
        self.keeper.run(&format!("SELECT pg_cancel_backend(pid) {}", Self::WAITING));
        assert!(self.runner.join().unwrap().is_err());
        self.keeper.run("SELECT pg_advisory_unlock_all()");
    }
}
