//! Reports each phase of a call at DEBUG1.

use std::time::Instant;

use super::failure::Failure;

/// A stopwatch for the phase of a call that is under way.
pub struct Phase {
    started: Instant,
}

impl Phase {
    pub fn start() -> Self {
        Self { started: Instant::now() }
    }

    /// Ends one phase and starts the next.
    pub fn done(&mut self, name: &str, rows: usize) {
        let started = std::mem::replace(&mut self.started, Instant::now());
        let milliseconds = started.elapsed().as_secs_f64() * 1000.0;
        Failure::remark(format!("sbp: {name}: {rows} rows in {milliseconds:.1} ms")).debug();
    }
}
