//! Wall-clock time, as a client sees it.

use std::fmt;
use std::time::{Duration, Instant};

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
