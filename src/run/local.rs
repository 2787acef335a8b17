//! Makes a batch of local moves in one transaction. If they raise an error, halving finds the rows at fault.

use pgrx::PgSqlErrorCode::{ERRCODE_LOCK_NOT_AVAILABLE, ERRCODE_TRIGGERED_ACTION_EXCEPTION};

use super::claims;
use super::plan::Tally;
use super::rebin::{self, Locked};
use crate::layout::{Fate, Layout, Move};
use crate::pg::{self, Fire};
use crate::table::problem;

/// Once so many rows in a row have raised an error, the cause is hardly in the rows.
pub const MOST_REFUSED: usize = 1000;
/// The same for locks that rows have met on other tables.
const MOST_BLOCKED: usize = 20;

pub struct Batch<'a> {
    pub layout: &'a Layout,
    pub moves: &'a [Move],
    pub fire: Fire,
    /// How the rows lie, with those that have moved so far.
    pub ledger: Tally,
    /// Some move is not made in its turn, so the plan's order no longer shows that a bin has room.
    pub is_behind: bool,
}

impl Batch<'_> {
    pub fn make(mut self) -> Vec<Fate> {
        let has_writers = self.layout.table.is_partitioned();
        has_writers.then(|| claims::announce(self.layout));
        let (mut fates, rows) = rebin::lock(self.layout, self.moves);
        for (it, fate) in
            self.moves.iter().zip(&mut fates).filter(|it| has_writers && matches!(it.1, Fate::Moved))
        {
            *fate = if claims::is_claimed(self.layout, it.key()) { Fate::Later } else { Fate::Moved };
        }
        self.moves
            .iter()
            .zip(&fates)
            .filter(|it| matches!(it.1, Fate::Gone))
            .for_each(|it| self.ledger.take(it.0));
        self.is_behind |= fates.iter().any(Fate::is_undone);
        let locked: Vec<_> = (0..fates.len()).filter(|&at| matches!(fates[at], Fate::Moved)).collect();
        locked.iter().for_each(|&at| fates[at] = Fate::Later);
        let (mut parts, mut refused, mut blocked, mut patience) = (vec![&locked[..]], 0, 0, Vec::new());
        while let Some(part) = parts.pop().filter(|_| refused < MOST_REFUSED && blocked < MOST_BLOCKED) {
            let chosen = if self.is_behind {
                self.ledger.admitted(self.moves, part.iter().copied())
            } else {
                part.to_vec()
            };
            let update = || pg::with_settings(&patience, || self.update(&rows, &chosen));
            let cause = match (!chosen.is_empty()).then(|| pg::attempt(update)) {
                None => continue,
                Some(Ok(moved)) => {
                    moved.iter().for_each(|&at| fates[at] = Fate::Moved);
                    moved.iter().for_each(|&at| self.ledger.apply(&self.moves[at]));
                    self.is_behind |= moved.len() < chosen.len();
                    (refused, blocked) = (0, 0);
                    continue;
                }
                Some(Err(cause)) => cause,
            };
            let is_blocked = cause.is(ERRCODE_LOCK_NOT_AVAILABLE);
            if is_blocked {
                // Such as on a row that a foreign key cascades to. The batch has waited once, which is enough.
                patience = vec![(c"lock_timeout", "1ms")];
            } else if !rebin::is_about_rows(&cause) {
                cause.raise()
            }
            self.is_behind = true;
            match *part {
                [_] if is_blocked => blocked += 1,
                [at] => {
                    (fates[at], refused) = (self.moves[at].refused(self.layout.id.of, &cause), refused + 1)
                }
                _ => parts.extend([&part[part.len() / 2..], &part[..part.len() / 2]]),
            }
        }
        let needed =
            fates.iter().zip(&rows).filter(|it| matches!(it.0, Fate::Moved)).filter_map(|it| it.1.route);
        self.layout.routes().inspect(|routes| routes.add(&needed.collect()));
        fates
    }

    /// Moves all of these rows or raises an error, unless it is one that a trigger has rewritten since it was locked.
    fn update(&self, rows: &[Locked], chosen: &[usize]) -> Vec<usize> {
        let moved = rebin::update(self.layout, self.moves, rows, chosen, self.fire);
        let is_rewritten =
            |at: usize| rebin::lock(self.layout, &self.moves[at..=at]).1[0].spot != rows[at].spot;
        if moved.len() < chosen.len() && !matches!(*chosen, [at] if is_rewritten(at)) {
            problem(
                ERRCODE_TRIGGERED_ACTION_EXCEPTION,
                "a trigger passes it over",
                "Have the trigger let it through.",
            )
            .raise()
        }
        moved
    }
}
