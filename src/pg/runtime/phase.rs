//! Reports each phase of a call at DEBUG1.

use std::time::Instant;

use super::failure::Failure;

pub struct Phase(Instant);

impl Phase {
    pub fn start() -> Self {
        Self(Instant::now())
    }

    /// Ends one phase and starts the next.
    pub fn done(&mut self, name: &str, rows: usize) {
        let elapsed = std::mem::replace(&mut self.0, Instant::now()).elapsed();
        Failure::remark(format!("sbp: {name}: {rows} rows in {:.1} ms", elapsed.as_secs_f64() * 1000.0))
            .debug();
    }
}
