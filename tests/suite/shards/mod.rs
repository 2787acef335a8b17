//! Bins on other servers, with a coordinator and two shards that are real clusters.

mod checks;
mod crash_points;
mod crash_steps;
mod moves;
mod recovery;
mod remote_tables;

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
        let used =
            format!("SELECT table_name FROM sbp_internal.shards('documents') WHERE server = 's{number}'");
        assert_eq!(tables_on(&fleet.shard(db, number)), db.rows(&format!("{used} ORDER BY 1")));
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

/// A run that is made one transaction at a time, as `sbp_maintain` would.
struct Run {
    session: Db,
    advance: String,
}

impl Run {
    /// Stops before the first task of this kind.
    fn up_to(db: &Db, kind: &str) -> Run {
        let session = db.session("postgres");
        let started = session.text("SELECT sbp_internal.begin_run('docs')");
        let run = Run { session, advance: format!("SELECT sbp_internal.advance('docs', '{started}')") };
        while run.session.text("SELECT kind FROM sbp_internal.tasks ORDER BY batch, position LIMIT 1") != kind
        {
            assert_eq!(run.session.text(&run.advance), "t", "the run had no task {kind}");
        }
        run
    }

    /// Does the next task, and leaves its transaction open.
    fn begin_task(&self) {
        self.session.run(&format!("BEGIN; {}", self.advance));
    }

    fn finish(&self) -> Result<(), postgres::Error> {
        while self.session.try_rows(&self.advance)? == ["t"] {}
        Ok(())
    }

    /// Releases the run's locks as an error would, and leaves its work as it is.
    fn abandon(self) {
        self.session.run("BEGIN; ROLLBACK");
    }
}
