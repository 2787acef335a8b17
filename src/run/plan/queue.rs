//! Moves, which are kept in a file because they may be as many as the rows.

use crate::layout::Move;
use crate::pg::{Sorter, Spool};

#[derive(Default)]
pub struct Queue {
    spool: Spool,
    pub length: u64,
    record: Vec<u8>,
}

impl Queue {
    /// Of moves that were [`Move::encoded`].
    pub fn sorted(sorter: Sorter) -> Self {
        let mut queue = Self::default();
        sorter.finish(|record| queue.push_record(record));
        queue
    }

    pub fn push(&mut self, it: &Move) {
        self.push_record(&it.encoded(0));
    }

    fn push_record(&mut self, record: &[u8]) {
        self.spool.push(record);
        self.length += 1;
    }

    pub fn pop(&mut self) -> Option<Move> {
        sbp_core::interrupt::poll();
        self.length = self.length.saturating_sub(1);
        self.spool.pop(&mut self.record).then(|| Move::decoded(&self.record))
    }
}
