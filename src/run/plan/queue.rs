//! A queue of moves, which is kept in a file because they may be as many as the rows.

use crate::layout::Move;
use crate::pg::{Sorter, Spool};

#[derive(Default)]
pub struct Queue {
    spool: Spool,
    /// How many moves are left.
    pub length: u64,
    /// The buffer that each record is read into.
    record: Vec<u8>,
}

impl Queue {
    /// Queues the records of a sorter, which [`Move::encoded`] has made, in their sorted order.
    pub fn sorted(sorter: Sorter) -> Self {
        let mut queue = Self::default();
        sorter.finish(|record| queue.push_record(record));
        queue
    }

    pub fn push(&mut self, row_move: &Move) {
        self.push_record(&row_move.encoded(0));
    }

    fn push_record(&mut self, record: &[u8]) {
        self.spool.push(record);
        self.length += 1;
    }

    pub fn pop(&mut self) -> Option<Move> {
        sbp_core::interrupt::poll();
        self.length = self.length.saturating_sub(1);
        if self.spool.pop(&mut self.record) { Some(Move::decoded(&self.record)) } else { None }
    }
}
