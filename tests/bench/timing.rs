//! Wall-clock time, as a client sees it.

use std::fmt;
use std::time::{Duration, Instant};

use sbp_tests::{Backend, Db};

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Seconds(pub Duration);

impl fmt::Display for Seconds {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{:.2}", self.0.as_secs_f64())
    }
}

pub fn timed<T>(work: impl FnOnce() -> T) -> (T, Seconds) {
    let start = Instant::now();
    let result = work();
    (result, Seconds(start.elapsed()))
}

pub fn median<T: PartialOrd>(mut values: Vec<T>) -> T {
    values.sort_by(|one, other| one.partial_cmp(other).expect("a measurement is a number"));
    values.swap_remove(values.len() / 2)
}

#[derive(Clone, Copy)]
pub struct Cost {
    pub time: Seconds,
    /// The peak growth of the backend's private memory.
    pub bytes: u64,
}

/// Uses a new connection, whose memory no earlier statement has touched.
pub fn cost(db: &Db, sql: &str) -> Cost {
    let session = db.session("postgres");
    let (((), time), bytes) = Backend::of(&session).watch(|| timed(|| session.run(sql)));
    Cost { time, bytes }
}
