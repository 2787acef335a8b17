//! Cancels and timeouts. How soon they take effect is for `make bench` to measure.

use std::thread;
use std::time::Duration;

use sbp_tests::sqlstate::*;
use sbp_tests::{ALGORITHMS, Backend, Db, Hostile};

const ROWS: i64 = 20_000;

/// Statements that call sbp over and over, so that only an interrupt ends them.
fn endless_calls() -> Vec<String> {
    let packings = ALGORITHMS.map(|algo| format!("FROM sbp_partition('t', 'weight', 100, '{algo}')"));
    let others = ["sbp_report('t', 'weight', 100)", "sbp_dispersal(id, parent_id, bin_id) FROM t"];
    let calls = packings.iter().map(String::as_str).chain(others);
    calls.map(|call| format!("DO $$ BEGIN LOOP PERFORM {call}; END LOOP; END $$")).collect()
}

fn comb() -> Db {
    let db = Db::with("");
    Hostile::Comb.load(&db, ROWS);
    db
}

#[test]
fn a_timeout_ends_the_statement_and_the_connection_goes_on() {
    let db = comb();
    for sql in endless_calls() {
        for limit in [5, 11, 23] {
            db.error(&format!("SET LOCAL statement_timeout = {limit}; {sql}"))
                .is(QUERY_CANCELED)
                .names("statement timeout");
        }
        assert_eq!(db.dispersal("t", Hostile::CAPACITY, "auto"), Hostile::Comb.optimum(ROWS));
    }
}

#[test]
fn a_cancel_ends_the_statement_and_the_connection_goes_on() {
    let db = comb();
    let cancel = format!(
        "SELECT pg_cancel_backend(pid) FROM pg_stat_activity
         WHERE pid = {} AND state = 'active' AND query LIKE 'DO%'",
        Backend::of(&db).pid
    );
    for sql in endless_calls() {
        let (other, cancel) = (db.session("postgres"), cancel.clone());
        let canceller = thread::spawn(move || {
            while other.rows(&cancel).is_empty() {
                thread::sleep(Duration::from_millis(10));
            }
        });
        db.error(&sql).is(QUERY_CANCELED).names("user request");
        canceller.join().unwrap();
        assert_eq!(db.dispersal("t", Hostile::CAPACITY, "auto"), Hostile::Comb.optimum(ROWS));
    }
}
