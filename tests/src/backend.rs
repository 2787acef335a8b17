//! The server process behind a connection, as the operating system sees it.

use std::fs;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use crate::Db;

#[derive(Clone, Copy)]
pub struct Backend {
    pub pid: i64,
}

impl Backend {
    pub fn of(db: &Db) -> Backend {
        Backend { pid: db.int("SELECT pg_backend_pid()") }
    }

    /// Resident private memory in bytes, which leaves out shared buffers and mapped files.
    pub fn private_memory(self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid)).expect("a live backend");
        let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).expect("RssAnon");
        line.trim_end_matches("kB").trim().parse::<u64>().expect("kilobytes") * 1024
    }

    /// Runs `work`, and also returns the most that private memory grew meanwhile, by sampling.
    pub fn watch<T>(self, work: impl FnOnce() -> T) -> (T, u64) {
        let before = self.private_memory();
        let (working, done) = mpsc::channel::<()>();
        let sampler = thread::spawn(move || {
            let mut peak = before;
            while done.recv_timeout(Duration::from_millis(3)) == Err(RecvTimeoutError::Timeout) {
                peak = peak.max(self.private_memory());
            }
            peak
        });
        let result = work();
        drop(working);
        (result, sampler.join().expect("sample memory") - before)
    }
}
