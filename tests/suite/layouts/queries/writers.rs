//! In READ COMMITTED, a write by key does not notice that its row moves.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use super::*;

#[test]
fn it_waits_for_the_move_and_then_succeeds() {
    let many = format!(
        "UPDATE docs SET size = 11 WHERE id IN ({}) RETURNING 1",
        (0..30).map(|n| (3000 + n / 10 * 100 + n % 10).to_string()).collect::<Vec<_>>().join(", ")
    );
    for (write, rows) in [
        ("UPDATE docs SET size = 11 WHERE id = 3000 RETURNING bin_id", 1),
        ("DELETE FROM docs WHERE id IN (3000, 4000) RETURNING bin_id", 2),
        ("SELECT bin_id FROM docs WHERE id = 3000 FOR UPDATE", 1),
        (
            "SET plan_cache_mode = force_generic_plan; PREPARE p AS UPDATE docs SET size = 1 WHERE id = $1 \
             RETURNING 1; EXECUTE p (3000)",
            1,
        ),
        ("INSERT INTO docs VALUES (3000) ON CONFLICT (id) DO UPDATE SET size = 11 RETURNING bin_id", 1),
        (&many, 30),
        ("UPDATE docs SET size = n FROM (VALUES (3000, 1), (7, 2)) v (key, n) WHERE id = key RETURNING 1", 1),
        ("UPDATE docs SET size = 11 WHERE id = 3000 OR id = 4000 RETURNING 1", 2),
        ("UPDATE docs SET size = 11 WHERE id = 3000 OR id IN (4000, 5000) RETURNING 1", 3),
        ("UPDATE docs SET size = 11 WHERE id = (SELECT 3000) RETURNING 1", 1),
        ("DELETE FROM docs WHERE id IN (SELECT 100 * id FROM cats WHERE parent_id = 3) RETURNING 1", 3),
        ("MERGE INTO docs USING generate_series(3000, 3001) n ON id = n WHEN MATCHED THEN DELETE", 0),
        ("SELECT FROM docs WHERE id = 3000 FOR UPDATE NOWAIT", 1),
        ("SELECT FROM docs WHERE id = 3000 FOR UPDATE SKIP LOCKED", 1),
    ] {
        let site = Site::planned(r#"{"allow_triggers": true, "lock_timeout": "60s"}"#);
        site.admin.preload();
        site.run(
            "CREATE FUNCTION linger() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM \
             pg_advisory_xact_lock_shared(1); RETURN NULL; END';
             CREATE TRIGGER linger AFTER UPDATE OF bin_id ON docs EXECUTE FUNCTION linger(); \
             SELECT pg_advisory_lock(1)",
        );
        let [runner, writer] = [(); 2].map(|()| site.session(&site.role));
        thread::scope(|scope| {
            scope.spawn(move || runner.run(MAINTAIN));
            site.admin.await_waiters(1);
            let written = scope.spawn(move || writer.rows(write));
            site.admin.await_waiters(2);
            site.run("SELECT pg_advisory_unlock(1)");
            assert_eq!(written.join().unwrap().len(), rows, "{write}");
        });
        assert_eq!(site.int("SELECT count(*) FROM docs_inbox"), 0);
    }
}

#[test]
fn none_fails_or_is_lost_while_runs_move_their_rows_to_and_fro() {
    const WRITES: usize = 1500;
    let site = Site::planned(r#"{"batch_size": 7}"#);
    site.admin.preload();
    let (runner, is_over) = (site.session(&site.role), &AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(move || {
            for bin in (1..=6).cycle().take_while(|_| !is_over.load(Relaxed)) {
                runner.run(&format!(
                    "SELECT sbp_set_bin('docs', n, draining => n = {bin}) FROM generate_series(1, 6) n"
                ));
                runner.run(MAINTAIN);
            }
        });
        let write = |db: Db| {
            for n in 0..WRITES {
                assert_eq!(
                    db.rows(&format!(
                        "UPDATE docs SET body = length(body) || '', size = 10 WHERE id = {} RETURNING 1",
                        2000 + n % 4 * 1000 + n % 3 * 100
                    ))
                    .len(),
                    1
                );
            }
        };
        let writers = [(); 2].map(|()| site.session(&site.role)).map(|db| scope.spawn(move || write(db)));
        let results = writers.map(|writer| writer.join());
        is_over.store(true, Relaxed);
        for result in results {
            result.unwrap();
        }
    });
    assert!(site.int("SELECT sum(rows_moved) FROM sbp_run_history") > 120);
}
