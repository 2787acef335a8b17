//! `ON CONFLICT` never fails on its own target, whoever the other writer is.
//!
//! `POINTS` is the number of upserts in the race.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use fastrand::Rng;

use super::*;
use crate::number_from;

/// Holds up a row of size 99 while another session has advisory lock 1.
const GATE: &str = "CREATE FUNCTION public.gate(size int) RETURNS boolean IMMUTABLE LANGUAGE plpgsql
    AS 'BEGIN IF size = 99 THEN PERFORM pg_advisory_xact_lock_shared(1); END IF; RETURN true; END'";

#[test]
fn a_writer_that_comes_while_the_row_is_checked_goes_first() {
    for other in [
        "UPDATE docs SET slug = 'x' WHERE id = 3000",
        "INSERT INTO docs (id, slug) VALUES (3, 'x')",
        "INSERT INTO docs (id, slug, bin_id) VALUES (3, 'x', 2)",
    ] {
        for (action, size) in [("NOTHING", 10), ("UPDATE SET size = 7", 7)] {
            let site =
                Site::placed_after(&format!("{NOTES}; {GATE}; ALTER TABLE docs ADD CHECK (gate(size))"));
            site.admin.preload();
            site.run("SELECT pg_advisory_lock(1)");
            let db = site.fresh();
            let upsert = thread::spawn(move || {
                db.run(&format!(
                    "INSERT INTO docs (id, size, slug) VALUES (1, 99, 'x') ON CONFLICT (slug) DO {action}"
                ))
            });
            site.admin.await_waiters(1);
            site.run(other);
            site.run("SELECT pg_advisory_unlock(1)");
            upsert.join().unwrap();
            assert_eq!(site.int("SELECT size FROM docs WHERE slug = 'x'"), size);
            assert_in_step(&site, "id, slug");
        }
    }
}

#[test]
fn a_writer_in_another_bin_that_comes_between_the_look_and_the_write_goes_second() {
    for other in [
        "UPDATE docs SET slug = 'x' WHERE id = 3000",
        "INSERT INTO docs (id, slug, bin_id) VALUES (3, 'x', 2)",
    ] {
        let site = Site::placed_after(&format!("{NOTES}; {GATE}; CREATE INDEX ON docs (public.gate(size))"));
        site.admin.preload();
        site.run("SELECT pg_advisory_lock(1)");
        let [upserter, writer] = [(); 2].map(|()| site.fresh());
        let upsert = thread::spawn(move || {
            upserter.rows("INSERT INTO docs (id, size, slug) VALUES (1, 99, 'x') ON CONFLICT (slug) DO NOTHING RETURNING id")
        });
        site.admin.await_waiters(1);
        let write = thread::spawn(move || writer.error(other).violates("docs_slug_key"));
        site.admin.await_waiters(2);
        site.run("SELECT pg_advisory_unlock(1)");
        assert_eq!(upsert.join().unwrap(), ["1"]);
        write.join().unwrap();
        assert_in_step(&site, "id, slug");
    }
}

#[test]
fn bins_that_share_a_partition_get_no_key_twice() {
    let site = Site::with(&format!(
        "CREATE TABLE docs (id int PRIMARY KEY, size int, bin_id int); INSERT INTO docs VALUES (100, 0, 1);
         {GATE}; CREATE INDEX ON docs (public.gate(size)); SELECT sbp_convert_table('docs')"
    ));
    site.admin.preload();
    site.run("BEGIN; SELECT pg_advisory_lock(1); INSERT INTO docs VALUES (2, 0, 3)");
    let [upserter, writer] = [(); 2].map(|()| site.fresh());
    let upsert =
        thread::spawn(move || upserter.run("INSERT INTO docs VALUES (1, 99, 1) ON CONFLICT (id) DO NOTHING"));
    site.admin.await_waiters(1);
    let write = thread::spawn(move || {
        writer.error("INSERT INTO docs VALUES (1, 0, 2), (2, 0, 2)").violates("docs_pkey")
    });
    site.admin.await_waiters(2);
    site.run("SELECT pg_advisory_unlock(1)");
    upsert.join().unwrap();
    site.run("ROLLBACK");
    write.join().unwrap();
    assert_eq!(site.rows("SELECT id, bin_id FROM docs ORDER BY 1"), ["1|1", "100|1"]);
}

#[test]
fn upserts_on_two_hot_keys_never_fail() {
    let site = Site::placed_after("ALTER TABLE docs ADD hits int DEFAULT 0");
    site.admin.preload();
    let statement = |rng: &mut Rng| {
        let (id, bin) = (rng.i32(1..3), rng.i32(1..4));
        let insert = format!("INSERT INTO docs (id, bin_id) VALUES ({id}, {bin})");
        match rng.u8(..8) {
            0..3 => format!("{insert} ON CONFLICT (id) DO UPDATE SET hits = docs.hits + 1"),
            3 => format!("{insert} ON CONFLICT (id) DO NOTHING"),
            4 => insert,
            5 => format!("UPDATE docs SET hits = 0 WHERE id = {id}"),
            6 => format!("UPDATE docs SET bin_id = {bin} WHERE id = {id}"),
            _ => format!("DELETE FROM docs WHERE id = {id}"),
        }
    };
    let steps = number_from("POINTS").unwrap_or(600) / 3;
    thread::scope(|scope| {
        for (seed, db) in (0..6).map(|seed| (seed, site.fresh())) {
            scope.spawn(move || {
                let mut rng = Rng::with_seed(seed);
                for statement in (0..steps).map(|_| statement(&mut rng)) {
                    let Err(code) = outcome(&db, &statement) else { continue };
                    // Only a change of bin by the application can fail another's update or delete.
                    let allowed = if statement.starts_with("INSERT") {
                        UNIQUE_VIOLATION
                    } else {
                        SERIALIZATION_FAILURE
                    };
                    assert!(code == allowed && !statement.contains("ON CONFLICT"), "{statement}: {code}");
                }
            });
        }
    });
    assert_in_step(&site, "id");
}

#[test]
fn checks_hold_for_the_row_that_an_upsert_updates() {
    let site = Site::placed_after("ALTER TABLE docs ADD CHECK (size > 0)");
    site.run("INSERT INTO docs VALUES (1, 20, 1)");
    for id in [1, 2000] {
        site.error(&format!(
            "INSERT INTO docs VALUES (2, 20, 1), ({id}, 20, 1) ON CONFLICT (id) DO UPDATE SET size = 0"
        ))
        .is(CHECK_VIOLATION);
        site.error(&format!("INSERT INTO docs VALUES (2, 20, 1), ({id}, 20, 0) ON CONFLICT (id) DO NOTHING"))
            .is(CHECK_VIOLATION);
    }
}

#[test]
fn a_deferrable_key_is_refused_as_an_arbiter_although_a_later_key_has_the_row() {
    let site = Site::placed_after(
        "ALTER TABLE docs ADD rank int UNIQUE DEFERRABLE; ALTER TABLE docs ADD UNIQUE (rank)",
    );
    site.run("UPDATE docs SET rank = 1 WHERE id = 2000");
    site.error("INSERT INTO docs (id, rank) VALUES (1, 1) ON CONFLICT (rank) DO NOTHING")
        .is(OBJECT_NOT_IN_PREREQUISITE_STATE);
}

#[test]
fn an_upsert_holds_up_no_other_key_whatever_the_type() {
    for (of, [one, other]) in
        [("mood", ["sad", "glad"]), ("int[]", ["{1}", "{2}"]), ("int4range", ["[1,2)", "[2,3)"])]
    {
        let site = Site::placed_after(&format!(
            "CREATE TYPE mood AS ENUM ('sad', 'glad'); ALTER TABLE docs ADD tag {of} UNIQUE;
             {GATE}; CREATE INDEX ON docs (public.gate(size))"
        ));
        site.admin.preload();
        site.run("SELECT pg_advisory_lock(1); SET lock_timeout = '5s'");
        let db = site.fresh();
        let upsert = thread::spawn(move || {
            db.run(&format!(
                "INSERT INTO docs (id, size, tag) VALUES (1, 99, '{one}') ON CONFLICT (tag) DO NOTHING"
            ))
        });
        site.admin.await_waiters(1);
        site.run(&format!("INSERT INTO docs (id, tag, bin_id) VALUES (2, '{other}', 2)"));
        site.run("SELECT pg_advisory_unlock(1)");
        upsert.join().unwrap();
        assert_eq!(site.int("SELECT count(tag) FROM docs"), 2);
    }
}

#[test]
fn an_insert_does_not_wait_for_a_key_that_its_trigger_replaces() {
    let site = Site::placed_after(&format!(
        "{NOTES}; CREATE FUNCTION number() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.slug := NEW.slug || NEW.id; RETURN NEW; END';
         CREATE TRIGGER number BEFORE INSERT ON docs FOR EACH ROW EXECUTE FUNCTION number()"
    ));
    site.admin.preload();
    site.run("BEGIN; DELETE FROM docs WHERE slug = 's3000'");
    let insert = "SET lock_timeout = '5s'; INSERT INTO docs (id, slug) VALUES (1, 's3000') RETURNING slug";
    assert_eq!(site.fresh().rows(insert), ["s30001"]);
}

/// Races for one slug after another, and counts the outcomes of each kind of statement.
fn race(db: &Db, seed: u64, keys: u64, is_upserter: bool) -> BTreeMap<(&'static str, String), u64> {
    let mut rng = Rng::with_seed(seed);
    let mut outcomes = BTreeMap::new();
    for _ in 0..keys {
        // All sessions go for the slug after the highest that is there.
        let slug = "(SELECT coalesce(max(rank), 0) + 1 FROM docs)";
        let cat = 10 * rng.i32(2..6);
        let bin = if rng.bool() { "-1".into() } else { format!("sbp_bin_for('docs', {cat})") };
        let insert = format!(
            "INSERT INTO docs (id, cat, size, rank, bin_id) VALUES (nextval('ids'), {cat}, 0, {slug}, {bin})"
        );
        let (kind, statement) = match (is_upserter, rng.bool()) {
            (true, true) => ("upsert", format!("{insert} ON CONFLICT (rank) DO NOTHING")),
            (true, false) => ("upsert", format!("{insert} ON CONFLICT (rank) DO UPDATE SET body = 'again'")),
            (false, true) => ("insert", insert),
            (false, false) => {
                ("update", format!("UPDATE docs SET rank = {slug} WHERE id = {}", 100 * cat + rng.i32(0..10)))
            }
        };
        *outcomes.entry((kind, outcome(db, &statement).err().unwrap_or("done".into()))).or_default() += 1;
    }
    outcomes
}

#[test]
fn upserts_that_race_inserts_and_updates_during_runs_never_fail() {
    let upserts = number_from("POINTS").unwrap_or(600);
    let site = Site::with(&format!(
        "{TABLES} ALTER TABLE docs ADD rank int UNIQUE; CREATE SEQUENCE ids START 10000; SELECT sbp_convert_table('docs'); SELECT {}",
        create(r#"{"batch_size": 20}"#)
    ));
    site.run(MAINTAIN);
    site.admin.preload();
    let is_over = AtomicBool::new(false);
    let mut outcomes = BTreeMap::<_, u64>::new();
    thread::scope(|scope| {
        let (runner, is_over) = (site.fresh(), &is_over);
        scope.spawn(move || {
            while !is_over.load(Relaxed) {
                runner.run(MAINTAIN);
            }
        });
        let racers: Vec<_> = (0..4)
            .map(|seed| (site.fresh(), seed))
            .map(|(db, seed)| scope.spawn(move || race(&db, seed, upserts / 2, seed % 2 == 0)))
            .collect();
        let results: Vec<_> = racers.into_iter().map(|racer| racer.join()).collect();
        is_over.store(true, Relaxed);
        for (outcome, count) in results.into_iter().flat_map(Result::unwrap) {
            *outcomes.entry(outcome).or_default() += count;
        }
    });

    println!("{outcomes:?}");
    let is_as_on_plain_table =
        |(kind, code): &(&str, String)| code == "done" || (*kind != "upsert" && code == UNIQUE_VIOLATION);
    assert!(outcomes.keys().all(is_as_on_plain_table), "{outcomes:?}");
    assert_eq!(site.int("SELECT count(rank) - count(DISTINCT rank) FROM docs"), 0);
    assert_in_step(&site, "id, rank");
}
