//! Several sessions write one key at once.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use fastrand::Rng;
use sbp_tests::sqlstate::*;

use super::*;

#[test]
fn the_second_writer_of_a_key_waits_for_the_first_in_any_bin() {
    let site = Site::placed();
    site.admin.preload();
    for (id, bin, ending) in [(1, -1, "COMMIT"), (2, 3, "COMMIT"), (3, 3, "ROLLBACK")] {
        site.run(&format!("BEGIN; INSERT INTO docs (id, bin_id) VALUES ({id}, {bin})"));
        let [inserter, upserter] = [(); 2].map(|()| site.fresh());
        let insert = thread::spawn(move || inserter.try_rows(&format!("INSERT INTO docs VALUES ({id})")));
        site.admin.await_waiters(1);
        let upsert = format!("INSERT INTO docs VALUES ({id}) ON CONFLICT (id) DO UPDATE SET size = 11");
        let upsert = thread::spawn(move || upserter.run(&upsert));
        site.admin.await_waiters(2);
        site.run(ending);
        upsert.join().unwrap();
        let refused = insert
            .join()
            .unwrap()
            .err()
            .map(|error| error.as_db_error().unwrap().constraint().map(String::from));
        assert!(
            refused == Some(Some("docs_pkey".into())) || (ending == "ROLLBACK" && refused.is_none()),
            "{refused:?}"
        );
        assert_eq!(site.int(&format!("SELECT count(*) FROM docs WHERE id = {id}")), 1);
    }
}

#[test]
fn inserts_and_upserts_during_runs_leave_one_row_with_every_update() {
    const KEYS: i32 = 300;
    let site = Site::planned(r#"{"batch_size": 5}"#);
    site.run(MAINTAIN);
    site.admin.preload();
    let is_over = AtomicBool::new(false);
    let write = |db: Db, seed: u64| {
        let (mut rng, mut added) = (Rng::with_seed(seed), 0);
        for id in (1..=KEYS).flat_map(|id| [id, id / 2 + 1]) {
            let insert = format!("INSERT INTO docs VALUES ({id}, {}, 0, '1'", 20 + id % 3);
            if rng.u8(..4) > 0 {
                db.run(&format!("{insert}) ON CONFLICT (id) DO UPDATE SET body = docs.body::int + 1"));
            } else if let Err(error) = db.try_rows(&format!("{insert})")) {
                assert_eq!(error.code().unwrap().code(), UNIQUE_VIOLATION);
                continue;
            }
            added += 1;
        }
        added
    };
    let added: i64 = thread::scope(|scope| {
        let (runner, is_over) = (site.fresh(), &is_over);
        scope.spawn(move || {
            while !is_over.load(Relaxed) {
                runner.run(MAINTAIN);
            }
        });
        let writers: Vec<_> = (0..3)
            .map(|seed| (site.fresh(), seed))
            .map(|(db, seed)| scope.spawn(move || write(db, seed)))
            .collect();
        let results: Vec<_> = writers.into_iter().map(|writer| writer.join()).collect();
        is_over.store(true, Relaxed);
        results.into_iter().map(Result::unwrap).sum()
    });
    let found = site.text(
        "SELECT count(*), count(DISTINCT id), sum(body::int), bool_or(bin_id > 0) FROM docs WHERE size = 0",
    );
    assert_eq!(found, format!("{KEYS}|{KEYS}|{added}|t"));
    assert_in_step(&site, "id");
}

#[test]
fn upserts_that_name_different_bins_never_fail() {
    let site = Site::placed();
    site.admin.preload();
    thread::scope(|scope| {
        for (bin, db) in [1, 2, 3].map(|bin| (bin, site.fresh())) {
            let upsert = move |id| {
                format!(
                    "INSERT INTO docs VALUES ({id}, 20, 1, '', {bin}) ON CONFLICT (id) DO \
                     UPDATE SET size = docs.size + 1"
                )
            };
            scope.spawn(move || {
                for id in 1..=500 {
                    db.run(&upsert(id));
                }
            });
        }
    });
    assert_eq!(site.text("SELECT count(*), min(size), max(size) FROM docs WHERE id <= 500"), "500|3|3");
}
