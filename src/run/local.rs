//! Makes a batch of local moves in one transaction. If they raise an error, halving finds the rows at fault.

use std::ffi::CStr;

use pgrx::PgSqlErrorCode::{ERRCODE_LOCK_NOT_AVAILABLE, ERRCODE_TRIGGERED_ACTION_EXCEPTION};

use super::claims;
use super::halt::is_about_rows;
use super::plan::Tally;
use super::rebin::{self, FoundRow, Lookup};
use crate::layout::{Fate, Layout, Move};
use crate::pg::{self, Fire};
use crate::table::problem;

/// Once so many rows in a row have raised an error, the cause is hardly in the rows.
pub const MAX_REFUSED: usize = 1000;
/// Once so many rows in a row have met a lock on another table, the rest of the batch is put off.
const MAX_BLOCKED: usize = 20;

const NO_WAITING: &[(&CStr, &str)] = &[(c"lock_timeout", "1ms")];

pub struct LocalBatch<'a> {
    pub layout: &'a Layout,
    pub moves: &'a [Move],
    pub fire: Fire,
    /// The loads of the bins, with the moves that have been made so far.
    pub ledger: Tally,
    /// Some move was not made in its turn, so the plan's order no longer shows that a bin has room.
    pub is_behind: bool,
}

impl LocalBatch<'_> {
    /// Makes the moves that can be made, and returns the fate of each.
    pub fn make(mut self) -> Vec<Fate> {
        let Lookup { mut fates, rows } = self.lock_unclaimed_rows();
        self.is_behind |= fates.iter().any(Fate::is_undone);

        // A locked row counts as put off until it has been updated.
        let mut locked = Vec::new();
        for (position, fate) in fates.iter_mut().enumerate() {
            match fate {
                Fate::Moved => {
                    *fate = Fate::Later;
                    locked.push(position);
                }
                Fate::Gone => self.ledger.count_gone(&self.moves[position]),
                Fate::Later | Fate::Refused(_) => {}
            }
        }

        self.update_by_halves(&locked, &rows, &mut fates);
        self.add_routes(&rows, &fates);
        fates
    }

    /// Locks the batch's rows, and puts off those that a writer has claimed.
    fn lock_unclaimed_rows(&self) -> Lookup {
        // Only a row that changes partition makes a writer fail.
        if !self.layout.table.is_partitioned() {
            return rebin::lock(self.layout, self.moves);
        }
        claims::announce(self.layout);
        let mut lookup = rebin::lock(self.layout, self.moves);
        for (row_move, fate) in self.moves.iter().zip(&mut lookup.fates) {
            if matches!(fate, Fate::Moved) && claims::is_claimed(self.layout, row_move.key()) {
                *fate = Fate::Later;
            }
        }
        lookup
    }

    /// Updates the rows at the positions in `locked`. A part of them that fails is tried again in two halves.
    fn update_by_halves(&mut self, locked: &[usize], rows: &[FoundRow], fates: &mut [Fate]) {
        let mut pending = vec![locked];
        let mut refused_in_a_row = 0;
        let mut blocked_in_a_row = 0;
        let mut settings: &[(&CStr, &str)] = &[];

        while refused_in_a_row < MAX_REFUSED && blocked_in_a_row < MAX_BLOCKED {
            let Some(part) = pending.pop() else { break };
            let chosen = if self.is_behind {
                self.ledger.admitted(self.moves, part.iter().copied())
            } else {
                part.to_vec()
            };
            if chosen.is_empty() {
                continue;
            }

            let cause = match pg::attempt(|| pg::with_settings(settings, || self.update(rows, &chosen))) {
                Ok(moved) => {
                    for &position in &moved {
                        fates[position] = Fate::Moved;
                        rows[position].address.note_move();
                        self.ledger.count_moved(&self.moves[position]);
                    }
                    self.is_behind |= moved.len() < chosen.len();
                    refused_in_a_row = 0;
                    blocked_in_a_row = 0;
                    continue;
                }
                Err(cause) => cause,
            };

            let is_blocked = cause.is(ERRCODE_LOCK_NOT_AVAILABLE);
            if is_blocked {
                // The lock may be on a row that a foreign key cascades to. One wait is enough for a batch.
                settings = NO_WAITING;
            } else if !is_about_rows(&cause) {
                cause.raise()
            }
            self.is_behind = true;
            match *part {
                [_] if is_blocked => blocked_in_a_row += 1,
                [position] => {
                    fates[position] = self.moves[position].refused(self.layout.id.of, &cause);
                    refused_in_a_row += 1;
                }
                _ => {
                    let (first_half, second_half) = part.split_at(part.len() / 2);
                    pending.push(second_half);
                    pending.push(first_half);
                }
            }
        }
    }

    /// Moves all the chosen rows and returns their positions, or raises an error.
    ///
    /// The exception is a single row that a trigger has rewritten since it was locked, which just stays.
    fn update(&self, rows: &[FoundRow], chosen: &[usize]) -> Vec<usize> {
        let moved = rebin::update(self.layout, self.moves, rows, chosen, self.fire);
        if moved.len() >= chosen.len() {
            return moved;
        }
        if let [position] = *chosen
            && self.is_rewritten(position, &rows[position])
        {
            return moved;
        }
        let hint = "Have the trigger let it through.";
        problem(ERRCODE_TRIGGERED_ACTION_EXCEPTION, "a trigger passes it over", hint).raise()
    }

    /// Whether the row of a move is no longer the version that was locked.
    fn is_rewritten(&self, position: usize, locked: &FoundRow) -> bool {
        let lookup = rebin::lock(self.layout, &self.moves[position..=position]);
        lookup.rows[0].address != locked.address
    }

    /// Adds the routes that the moved rows need in their new bins.
    fn add_routes(&self, rows: &[FoundRow], fates: &[Fate]) {
        if let Some(routes) = self.layout.routes() {
            let moved = rows.iter().zip(fates).filter(|(_, fate)| matches!(fate, Fate::Moved));
            routes.add(&moved.filter_map(|(row, _)| row.route).collect());
        }
    }
}
