//! Each server stopped in immediate mode at each step of a move, with writes before the recovery.
//!
//! With `POINTS` set this tries every case. Without, it tries those in which a shard commits and the
//! coordinator does not, and a sample of the others that `SEED` shifts.

use sbp_tests::{Cluster, Db, Fleet, Stop};

use super::*;

/// Gives each new table a trigger that holds a commit for as long as advisory lock 1 is taken.
const GATE: &str = "
    CREATE FUNCTION gate() RETURNS trigger LANGUAGE plpgsql AS
        'BEGIN PERFORM pg_advisory_xact_lock_shared(1); RETURN NULL; END';
    CREATE FUNCTION add_gate() RETURNS event_trigger LANGUAGE plpgsql AS $$ BEGIN
        EXECUTE (SELECT format('CREATE CONSTRAINT TRIGGER gate AFTER INSERT OR DELETE ON %s INITIALLY DEFERRED
                                FOR EACH ROW EXECUTE FUNCTION public.gate()', object_identity)
                 FROM pg_event_trigger_ddl_commands() WHERE object_type = 'table' LIMIT 1);
    END $$;
    CREATE EVENT TRIGGER add_gate ON ddl_command_end WHEN TAG IN ('CREATE TABLE') EXECUTE FUNCTION add_gate()";
const SAMPLE: usize = 13;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Moment {
    BeforeCommit,
    /// The shard of this number has been told to commit, and has not answered.
    InCommitOn(usize),
    AfterCommit,
}

/// Places are the numbers of shards, or [`LOCAL`].
#[derive(Clone, Copy, Debug)]
struct Case {
    from: usize,
    to: usize,
    task: &'static str,
    moment: Moment,
    victim: usize,
}

#[test]
fn a_batch_survives_a_crash_at_each_step() {
    let tasks = |from, to| vec![("move", LOCAL), ("copy", to), ("switch", LOCAL), ("sweep", from)];
    crash_each(cases(tasks), send_to);
}

#[test]
fn a_whole_bin_survives_a_crash_at_each_step() {
    // The last task of a run drops the table that the bin has left.
    let tasks = |_, to| vec![("build", LOCAL), ("copy", to), ("switch", LOCAL), ("tally", LOCAL)];
    crash_each(cases(tasks), |db, place| match place {
        LOCAL => db.run("SELECT sbp_set_bin('docs', 1, tablespace => 'disk')"),
        _ => db.run(&format!("SELECT sbp_set_bin('docs', 1, server => 's{place}')")),
    });
}

/// `tasks` gives the kinds of task in a move, each with the shard on which it writes rows.
fn cases(tasks: impl Fn(usize, usize) -> Vec<(&'static str, usize)>) -> Vec<Case> {
    let mut cases = Vec::new();
    for (from, to) in [(LOCAL, 1), (1, 2), (2, LOCAL)] {
        for (task, written) in tasks(from, to) {
            let in_commit = (written != LOCAL).then_some(Moment::InCommitOn(written));
            for moment in
                [Some(Moment::BeforeCommit), in_commit, Some(Moment::AfterCommit)].into_iter().flatten()
            {
                let victims = [1, 2, LOCAL].into_iter().filter(|place| [from, to, LOCAL].contains(place));
                cases.extend(victims.map(|victim| Case { from, to, task, moment, victim }));
            }
        }
    }
    if number_from("POINTS").is_some() {
        return cases;
    }
    let shift = number_from("SEED").unwrap_or(0) as usize;
    let is_quick = |(index, case): &(usize, Case)| {
        index % SAMPLE == shift % SAMPLE
            || matches!(case.moment, Moment::InCommitOn(_)) && case.victim == LOCAL
    };
    cases.into_iter().enumerate().filter(is_quick).map(|(_, case)| case).collect()
}

fn crash_each(cases: Vec<Case>, aim_at: impl Fn(&Db, usize)) {
    let fleet = Fleet::new(2, &[]);
    let mut db = unplaced(&fleet);
    for number in 1..=2 {
        fleet.shard(&db, number).run(GATE);
    }
    db.run("CREATE TABLE expected AS TABLE documents; CREATE SEQUENCE ids START 1000");
    for case in &cases {
        eprintln!("{case:?}");
        aim_at(&db, case.from);
        db.run(MAINTAIN);
        aim_at(&db, case.to);
        db = crash(&fleet, db, case);
        assert_eq!(contents(&db, "sbp_subtree(NULL::documents, 1)"), contents(&db, "expected"));
        write_to_travellers(&db);
        assert_eq!(contents(&db.session("postgres"), "documents"), contents(&db, "expected"));
        db.run(MAINTAIN);
        assert_eq!(contents(&db, "documents"), contents(&db, "expected"));
        assert_settled(&fleet, &db);
    }
    println!("{} cases", cases.len());
}

/// Returns a connection to the coordinator once every server is back.
fn crash(fleet: &Fleet, db: Db, case: &Case) -> Db {
    let victim: &Cluster = fleet.shards.get(case.victim - 1).unwrap_or(&fleet.coordinator);
    let run = Run::up_to(&db, case.task);
    run.begin_task();
    let mut gate = None;
    match case.moment {
        Moment::InCommitOn(number) => {
            let shard = fleet.shard(&db, number);
            shard.run("SELECT pg_advisory_lock(1)");
            run.release();
            wait_for(&shard, "SELECT FROM pg_locks WHERE locktype = 'advisory' AND NOT granted");
            victim.stop(Stop::Immediate);
            gate = Some(shard).filter(|_| case.victim == LOCAL);
        }
        moment => {
            if moment == Moment::AfterCommit {
                run.commit_task();
            }
            victim.stop(Stop::Immediate);
        }
    }
    let _ = run.finish();
    victim.start();
    let db = fleet.coordinator.connect(db.name(), "postgres");
    if let Some(shard) = gate {
        // To recover now would be to miss what the shard is about to commit.
        db.run(MAINTAIN);
        assert_eq!(db.text("SELECT state, phase FROM sbp_layout_status"), "gave way|recover");
        shard.run("SELECT pg_advisory_unlock(1); SELECT pg_advisory_lock(1)");
    }
    db
}

/// Updates and deletes rows of the move, by key alone and by key and bin. Each must find one row.
fn write_to_travellers(db: &Db) {
    let mut ids = db.rows(&format!("SELECT id FROM {TRAVELLERS} ORDER BY id LIMIT 4")).into_iter();
    for write in ["UPDATE $table SET version = version + 1", "DELETE FROM $table"] {
        for bins in [&["bin_id"][..], &["1", "2", "3"]] {
            let id = ids.next().unwrap();
            let on = |table| format!("{} WHERE id = {id}", write.replace("$table", table));
            let found = |bin| db.rows(&format!("{} AND bin_id = {bin} RETURNING id", on("documents")));
            assert_eq!(
                bins.iter().flat_map(found).collect::<Vec<_>>(),
                [id.as_str()],
                "{write}, in {bins:?}"
            );
            db.run(&on("expected"));
        }
    }
    db.run(
        "WITH new AS (INSERT INTO expected VALUES (nextval('ids'), 5, 1, 0, -1),
                                                  (nextval('ids'), 5, 1, 0, sbp_bin_for('docs', 5)) RETURNING *)
         INSERT INTO documents TABLE new",
    );
}
