//! Runs that are cut off at seeded points while other connections write and read.
//!
//! `POINTS` is the number of points for each of the three ways to cut a run off, and `SEED` picks others.
//! A seed fixes the writes, and the task and the delay at which to strike, but not the server's timing.

use std::collections::BTreeMap;
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use sbp_tests::sqlstate::QUERY_CANCELED;
use sbp_tests::{Backend, Cluster, Db, Library, Stop, Traffic};

use crate::number_from;

const DOCUMENTS: i64 = 2000;
const DEFAULT_POINTS: u64 = 6;
const MAINTAIN: &str = "CALL sbp_maintain('docs')";
/// In the order of a run.
const PHASES: [&str; 9] = ["check", "recover", "plan", "house", "move", "retire", "route", "prune", "tally"];
/// The phases to strike in, by turns.
const AIMS: [&str; 10] =
    ["move", "house", "retire", "route", "move", "plan", "prune", "move", "check", "tally"];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Blow {
    Cancel,
    Terminate,
    Crash,
}

#[test]
fn a_cancelled_run_loses_nothing() {
    cut_runs_off(Blow::Cancel);
}

#[test]
fn a_terminated_run_loses_nothing() {
    cut_runs_off(Blow::Terminate);
}

#[test]
fn a_run_on_a_server_that_crashes_loses_nothing() {
    cut_runs_off(Blow::Crash);
}

#[test]
fn the_model_notices_rows_that_are_lost_doubled_stale_or_back() {
    for damage in [
        "DELETE FROM documents WHERE id = 7",
        "CREATE TABLE other PARTITION OF documents DEFAULT; DROP EXTENSION sbp;
         INSERT INTO documents SELECT id, category_id, size, version, 1 FROM documents WHERE id = 7",
        "UPDATE documents SET version = 1 WHERE id = 7",
        "INSERT INTO documents VALUES (11, 1, 1)",
    ] {
        let db = Db::with("");
        Library::load(&db, 10);
        let mut traffic = Traffic::new(&db, 0);
        traffic.check(&db);
        db.run(damage);
        assert!(thread::spawn(move || traffic.check(&db)).join().is_err(), "{damage}");
    }
}

fn cut_runs_off(blow: Blow) {
    let points = number_from("POINTS").unwrap_or(DEFAULT_POINTS) as usize;
    let mut rng = Rng::with_seed(number_from("SEED").unwrap_or(0) * 3 + blow as u64);
    // A run gives way to autovacuum's locks, and then would not finish the work.
    let cluster = Cluster::new(&[("autovacuum", "off")]);
    cluster.create_tablespaces(&["disk1", "disk2"]);
    let mut db = cluster.database();
    Library::load(&db, DOCUMENTS);
    db.run(
        r#"SELECT sbp_create_layout('docs', 'categories', 'size', 3500, leaf_table => 'documents',
               options => '{"tablespaces": ["disk1", "disk2"], "batch_size": 50, "effort": "fast"}')"#,
    );
    let mut traffic = Traffic::new(&db, rng.u64(..));
    let mut hits = BTreeMap::<String, usize>::new();

    // A run may end before the blow lands. That point is checked too, but does not count.
    for attempt in 0.. {
        if hits.values().sum::<usize>() == points {
            break;
        }
        assert!(attempt < 3 * points + 10, "too many runs ended before the blow: {hits:?}");
        let aim = AIMS[attempt % AIMS.len()];
        // A cancelled session stays connected, so that a lock which it kept would stop the next run.
        let ((_runner, was_cut_off), errors) =
            traffic.during(&db, || strike(&cluster, &db, blow, aim, &mut rng));
        if blow == Blow::Crash {
            assert!(errors.iter().all(is_disconnection), "{errors:?}");
            cluster.start();
            db = cluster.connect(db.name(), "postgres");
        } else {
            assert!(errors.is_empty(), "{errors:?}");
        }
        let status = db.text("SELECT state, phase FROM sbp_layout_status");
        match status.split_once('|').unwrap() {
            ("interrupted", phase) if was_cut_off => *hits.entry(phase.to_owned()).or_default() += 1,
            ("done" | "gave way", _) => {}
            _ => panic!("the status is {status}"),
        }
        check(&db, &mut traffic, &mut rng);

        db.run(MAINTAIN);
        Library::assert_settled(&db);
        check(&db, &mut traffic, &mut rng);
        make_work(&db, &mut rng);
    }
    let counts = traffic.counts();
    println!("{blow:?} at {points} points, by phase {hits:?}; {counts:?}");
    assert!(counts.acknowledged >= points && counts.subtrees_compared > 0, "{counts:?}");
}

fn is_disconnection(error: &postgres::Error) -> bool {
    error.code().is_none_or(|code| code.code().starts_with("57P"))
}

/// Starts a run and strikes once it has reached a phase. Returns its session, and whether it was cut off.
fn strike(cluster: &Cluster, db: &Db, blow: Blow, aim: &str, rng: &mut Rng) -> (Db, bool) {
    let runner = db.session("postgres");
    let pid = Backend::of(&runner).pid;
    let later =
        PHASES.iter().skip_while(|&&phase| phase != aim).skip(1).copied().collect::<Vec<_>>().join(",");
    let share = if aim == "move" { rng.f64() } else { 0.0 };
    let reached = format!(
        "SELECT FROM sbp_run_history WHERE started_at > '{}'
         AND (phase = ANY ('{{{later}}}') OR phase = '{aim}' AND rows_moved >= {share} * coalesce(rows_planned, 0))",
        db.text("SELECT clock_timestamp()")
    );
    let run = thread::spawn(move || (runner.try_rows(MAINTAIN), runner));
    while !run.is_finished() && db.rows(&reached).is_empty() {
        thread::sleep(Duration::from_micros(500));
    }
    thread::sleep(Duration::from_micros(rng.u64(0..4000)));
    match blow {
        Blow::Cancel => db.run(&format!("SELECT pg_cancel_backend({pid})")),
        Blow::Terminate => db.run(&format!("SELECT pg_terminate_backend({pid}, 60000)")),
        Blow::Crash => cluster.stop(Stop::Immediate),
    }
    let (result, runner) = run.join().unwrap();
    match &result {
        Err(error) if blow == Blow::Cancel => {
            assert_eq!(error.code().map(|code| code.code()), Some(QUERY_CANCELED), "{error:?}");
            // The error is sent before the transaction is rolled back.
            runner.run("SELECT");
        }
        Err(error) => assert!(is_disconnection(error), "{error:?}"),
        Ok(_) => {}
    }
    (runner, result.is_err())
}

fn check(db: &Db, traffic: &mut Traffic, rng: &mut Rng) {
    traffic.check(db);
    for category in [1, rng.i64(2..Library::LOWEST.start)] {
        Library::compare_subtree(db, category).unwrap();
    }
    // Writers scatter rows, and a route outlives its rows until a run ends, so a few may read every bin.
    let partitions = db.int("SELECT count(partition) FROM sbp_bin_status") as usize;
    let is_pruned = |category: i64| {
        Library::compare_subtree(db, category).unwrap();
        let scanned = db.partitions_scanned(
            "documents",
            &format!("SELECT FROM sbp_subtree(NULL::documents, {category})"),
        );
        let routed = db.rows(&format!(
            "SELECT partition FROM sbp_bin_status WHERE bin_id = ANY (sbp_bins_of('docs', {category}))"
        ));
        assert!(!scanned.is_empty() && scanned.iter().all(|p| routed.contains(p)), "{scanned:?}, {routed:?}");
        scanned.len() < partitions
    };
    let pruned = (0..8).map(|_| rng.i64(Library::LOWEST)).any(is_pruned);
    assert!(pruned || partitions <= 2, "subtrees scan all {partitions} partitions");
}

/// Leaves the next run something to do in every phase.
fn make_work(db: &Db, rng: &mut Rng) {
    let mut bins = db.rows("SELECT bin_id FROM sbp_bin_status WHERE weight > 0 ORDER BY 1");
    rng.shuffle(&mut bins);
    let (drained, rehoused) = (&bins[0], &bins[1]);
    let (category, parent) = (rng.i64(Library::LOWEST), rng.i64(1..Library::LOWEST.start));
    db.run(&format!(
        "SELECT sbp_set_bin('docs', {drained}, draining => true);
         SELECT sbp_set_bin('docs', bin_id, CASE tablespace WHEN 'disk1' THEN 'disk2' ELSE 'disk1' END)
         FROM sbp_bin_status WHERE bin_id = {rehoused};
         UPDATE categories SET parent_id = {parent} WHERE id = {category};
         UPDATE documents SET bin_id = -1 WHERE category_id % 5 = {}",
        rng.u8(0..5)
    ));
}
