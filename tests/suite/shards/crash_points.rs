//! A server stopped in immediate mode at seeded points of a run, while other connections write and read.
//!
//! `POINTS` is the number of points, and `SEED` picks others. A seed fixes the writes, the server, and
//! the task and the delay at which to strike, but not the servers' timing.

use std::collections::BTreeMap;
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use sbp_tests::{Db, Fleet, Library, Stop, Traffic};

use super::*;

const DEFAULT_POINTS: u64 = 6;
/// The phases to strike in. One that a run lacks or has left stands for the next.
const AIMS: [&str; 8] = ["move", "copy", "copy", "switch", "switch", "sweep", "sweep", "house,build"];

#[test]
fn a_crash_under_concurrent_writes_loses_nothing() {
    let points = number_from("POINTS").unwrap_or(DEFAULT_POINTS) as usize;
    let mut rng = Rng::with_seed(number_from("SEED").unwrap_or(0));
    let fleet = Fleet::new(2, &[("session_preload_libraries", "sbp")]);
    let mut db = placed(&fleet);
    db.run(r#"SELECT sbp_alter_layout('docs', options => '{"batch_size": 50, "lock_timeout": "10s"}')"#);
    let mut traffic = Traffic::across_shards(&db, rng.u64(..));
    let (mut hits, mut unfinished) = (BTreeMap::<String, usize>::new(), 0);

    // A run may end before the blow lands. That point is checked too, but does not count.
    for attempt in 0.. {
        if hits.values().sum::<usize>() == points {
            break;
        }
        assert!(attempt < 3 * points + 10, "too many runs ended before the blow: {hits:?}");
        make_work(&db, &mut rng);
        let victim = fleet.shards.get(attempt % 3).unwrap_or(&fleet.coordinator);
        let (was_cut_off, _) = traffic.during(&db, || {
            let runner = db.session("postgres");
            let reached = format!(
                "SELECT FROM _sbp_documents_runs WHERE started_at > '{}' AND phase = ANY ('{{{},route,tally}}')",
                db.text("SELECT clock_timestamp()"),
                AIMS[rng.usize(..AIMS.len())]
            );
            let run = thread::spawn(move || runner.try_rows(MAINTAIN).is_err());
            while !run.is_finished() && db.rows(&reached).is_empty() {
                thread::sleep(Duration::from_millis(1));
            }
            thread::sleep(Duration::from_micros(rng.u64(0..20_000)));
            victim.stop(Stop::Immediate);
            run.join().unwrap()
        });
        victim.start();
        db = fleet.coordinator.connect(db.name(), "postgres");
        if was_cut_off {
            *hits.entry(db.text("SELECT phase FROM sbp_layout_status")).or_default() += 1;
            unfinished += db.int("SELECT count(*) FROM _sbp_documents_transfer");
        }
        traffic.check(&db);
        Library::compare_subtree(&db, rng.i64(2..Library::LOWEST.start)).unwrap();
        let (_, errors) = traffic.during(&db, || thread::sleep(Duration::from_millis(100)));
        assert!(errors.is_empty(), "{errors:?}");

        db.run(MAINTAIN);
        traffic.check(&db);
        assert_settled(&fleet, &db);
        Library::compare_subtree(&db, rng.i64(2..Library::LOWEST.start)).unwrap();
    }
    println!(
        "{points} points, {unfinished} with an unfinished move, by phase {hits:?}; {:?}",
        traffic.counts()
    );
}

#[test]
fn readers_and_writers_see_each_row_once_during_runs() {
    let fleet = Fleet::shared();
    let db = placed(fleet);
    db.run(r#"SELECT sbp_alter_layout('docs', options => '{"batch_size": 20, "lock_timeout": "10s"}')"#);
    let mut traffic = Traffic::across_shards(&db, 1);
    for bin in [2, LOCAL, 1] {
        send_to(&db, bin);
        let ((), errors) = traffic.during(&db, || db.run(MAINTAIN));
        assert!(errors.is_empty(), "{errors:?}");
        assert_eq!(db.text("SELECT state, rows_moved > 0 FROM sbp_layout_status"), "done|t");
        traffic.check(&db);
    }
    let counts = traffic.counts();
    assert!(counts.acknowledged > 0 && counts.subtrees_compared > 0, "{counts:?}");
}

/// Sends some documents to another bin, and now and then a whole bin to another place.
fn make_work(db: &Db, rng: &mut Rng) {
    let now = db.int(&format!("SELECT coalesce(max(bin_id), 1) FROM {TRAVELLERS}")) as usize;
    send_to(db, (now + rng.usize(0..2)) % 3 + 1);
    if rng.u8(0..3) == 0 {
        let place = ["server => 's1'", "server => 's2'", "tablespace => 'disk'"][rng.usize(0..3)];
        db.run(&format!("SELECT sbp_set_bin('docs', 1, {place})"));
    }
}
