//! What having sbp loaded costs a query on a table that has nothing to do with it.
//!
//! That is less than one run of pgbench differs from the next, or one session from another. So many pairs of sessions
//! take turns, a few milliseconds at a time.

use fastrand::Rng;
use sbp_tests::Db;

use super::library::Library;
use crate::timing::{median, timed};

const PAIRS: usize = 60;
const TURNS: usize = 15;
const QUERIES_OF_TURN: usize = 100;

/// The milliseconds of a query by key without sbp, and the ratio to that with it.
pub fn cost(library: &Library) -> [f64; 2] {
    let mut rng = Rng::with_seed(0);
    let pairs: Vec<_> = (0..PAIRS).map(|_| times_of_new_sessions(library, &mut rng)).collect();
    [
        median(pairs.iter().map(|[without, _]| *without).collect()),
        median(pairs.iter().map(|[without, with]| with / without).collect()),
    ]
}

fn times_of_new_sessions(library: &Library, rng: &mut Rng) -> [f64; 2] {
    let db = &library.db;
    db.run(&format!("ALTER DATABASE {} RESET session_preload_libraries", db.name()));
    let without = db.session("postgres");
    db.preload();
    let sessions = [without, db.session("postgres")];

    let mut times = [Vec::new(), Vec::new()];
    for _ in 0..TURNS {
        for at in if rng.bool() { [0, 1] } else { [1, 0] } {
            times[at].push(time_of_turn(&sessions[at], library.documents, rng));
        }
    }
    times.map(median)
}

fn time_of_turn(session: &Db, rows: i64, rng: &mut Rng) -> f64 {
    let queries =
        [(); QUERIES_OF_TURN].map(|()| format!("SELECT * FROM plain WHERE id = {}", rng.i64(1..=rows)));
    let ((), time) = timed(|| {
        for query in &queries {
            session.run(query);
        }
    });
    time.0.as_secs_f64() * 1e3 / QUERIES_OF_TURN as f64
}
