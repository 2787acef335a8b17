//! The NOTICE that gives a run's progress every few seconds.

use std::time::{Duration, Instant};

use super::context::Run;

const INTERVAL: Duration = Duration::from_secs(3);

pub struct ProgressNotices {
    /// The last time at which no row was known to have moved. The speed is measured from then.
    moving_since: Instant,
    last_sent: Instant,
}

impl ProgressNotices {
    pub fn start() -> Self {
        let now = Instant::now();
        Self { moving_since: now, last_sent: now }
    }

    pub fn send_if_due(&mut self, run: &Run, rows_left: u64, partitions_left: usize) {
        if self.last_sent.elapsed() < INTERVAL {
            return;
        }
        self.last_sent = Instant::now();

        let moved = run.progress().moved;
        if moved == 0 {
            self.moving_since = self.last_sent;
            run.notice(&format!("{partitions_left} partitions are still to be made or moved"));
            return;
        }
        let seconds_left = self.moving_since.elapsed().as_secs_f64() * rows_left as f64 / moved as f64;
        let time_left = in_fitting_unit(seconds_left.ceil());
        run.notice(&format!("moved {moved} of {} rows; about {time_left} left", run.rows_planned()));
    }
}

fn in_fitting_unit(seconds: f64) -> String {
    match seconds {
        ..120.0 => format!("{seconds} s"),
        ..7200.0 => format!("{:.0} min", seconds / 60.0),
        _ => format!("{:.1} h", seconds / 3600.0),
    }
}
