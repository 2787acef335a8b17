//! The last step of a run, and how it says what it did.

use pgrx::PgSqlErrorCode::ERRCODE_LOCK_NOT_AVAILABLE;

use super::Run;
use super::plan::{Plan, Tally};
use super::step::{Halt, Step, is_about_locks};
use crate::layout::Layout;
use crate::packing::wording::some_of;
use crate::pg::{self, Failure, Lock, Sql, sql};
use crate::shards;
use crate::table::INBOX;

const GAVE_WAY: &str = "gave way at lock_timeout to another session's lock";
/// A run analyzes the table once one row in so many has moved.
const MUCH: u64 = 5;

pub enum Ending {
    Done(String),
    Stopped,
    GaveWay,
    Failed(Failure),
}

impl From<Halt> for Failure {
    fn from(halt: Halt) -> Self {
        match halt {
            Halt::Locked => Self::new(ERRCODE_LOCK_NOT_AVAILABLE, GAVE_WAY),
            Halt::Refused(failure) | Halt::Fatal(failure) => failure,
        }
    }
}

impl From<Halt> for Ending {
    fn from(halt: Halt) -> Self {
        Some(Failure::from(halt))
            .filter(|failure| !is_about_locks(failure))
            .map_or(Self::GaveWay, Self::Failed)
    }
}

impl Run<'_> {
    /// `planned` is how the rows lie if every move was made.
    pub fn finish(&mut self, planned: Option<Tally>, held: &[Failure]) -> Result<Ending, Halt> {
        let tally = self.insist(Step::Tally, Some(Lock::AccessShare), |layout, progress| {
            shards::drop_spare_tables(layout);
            let quietly = [(c"client_min_messages", "warning")];
            let tally =
                planned.clone().unwrap_or_else(|| pg::with_settings(&quietly, || Plan::tally(layout)));
            layout.set_weights(tally.weights(), true);
            let rows = tally.unplaced + tally.loads.values().map(|load| load.rows).sum::<u64>();
            if layout.rows_moved_lately() * MUCH >= rows.max(1) {
                analyze(layout);
            }
            progress.score = Some(tally.score);
            tally
        })?;
        Ok(Ending::Done(
            [self.summary(&tally, held.is_empty())]
                .into_iter()
                .chain(held.iter().map(Failure::summary))
                .collect::<Vec<_>>()
                .join("; "),
        ))
    }

    fn summary(&self, tally: &Tally, is_whole: bool) -> String {
        let counted = |count: u64, what: &str| (count > 0).then(|| format!("{count} {what}"));
        let wrong = [
            counted(tally.overfull().count() as u64, "bins are over their capacity"),
            counted(tally.unplaced, "rows wait in the inbox"),
        ];
        let wrong = Some(wrong.into_iter().flatten().collect::<Vec<_>>().join(" and "))
            .filter(|wrong| !wrong.is_empty());
        let has_budget = self.record.definition.options.contains_key("max_moved");
        match wrong {
            wrong if self.progress.planned > Some(0) => {
                let skipped = counted(self.progress.skipped, "changed after planning and were left alone");
                [format!("moved {} rows", self.progress.moved)]
                    .into_iter()
                    .chain(skipped)
                    .chain(wrong)
                    .collect::<Vec<_>>()
                    .join("; ")
            }
            None if !is_whole => "nothing moved".into(),
            None if tally.loads.is_empty() => "nothing to move: the table has no leaves".into(),
            None => "nothing to move: every row is placed and no bin is over its capacity".into(),
            Some(wrong) if has_budget => format!("nothing moved, though {wrong}: max_moved allows no move"),
            Some(wrong) => format!("nothing moved, though {wrong}: no safe move was found"),
        }
    }

    /// Records how it ended, and lets the next one start. An error fails the call.
    pub fn end(mut self, ending: Ending) -> Result<(), Failure> {
        self.undone.iter().for_each(|undone| self.warn(undone));
        let waiting =
            (!self.locked_out.is_empty()).then(|| some_of(self.locked_out.iter(), |piece| piece.1.clone()));
        let left: Vec<_> = waiting.iter().cloned().chain(self.undone.iter().map(Failure::summary)).collect();
        let left = Some(left.join("; ")).filter(|left| !left.is_empty());
        let refused = self.failed.take().map(|(first, more)| match more {
            0 => first,
            more => first.reworded(format!("{}, and {more} more", first.summary())),
        });
        let (moved, planned) = (self.progress.moved, self.progress.planned.unwrap_or(0));
        let (outcome, message, failure) = match (ending, refused) {
            (Ending::Failed(failure), _) | (_, Some(failure)) => ("failed", failure.summary(), Some(failure)),
            (Ending::Stopped, _) => {
                ("stopped", format!("stopped at max_duration after {moved} of {planned} rows"), None)
            }
            (Ending::GaveWay, _) => ("gave way", GAVE_WAY.into(), None),
            (Ending::Done(message), _) if waiting.is_some() => {
                ("gave way", format!("{GAVE_WAY}; {message}"), None)
            }
            (Ending::Done(message), _) => ("done", message, None),
        };
        if let Some(&(step, _)) = self.locked_out.first().filter(|_| outcome == "gave way") {
            self.enter(step)?;
        }
        let record = || self.record.again().record_end(self.started, outcome, &message, left.as_deref());
        let recorded = self.procedure.transaction(record).flatten();
        failure.map_or(recorded, Err)?;
        let left = left.map_or(String::new(), |left| format!("; {left}"));
        if outcome == "gave way" {
            // The locks of a transfer may be held too.
            self.procedure.abort();
            self.notice(format!("{message}{left}; the next run goes on from here"));
        } else {
            self.record.run_lock().release();
            self.notice(format!("{message}{left}"));
        }
        Ok(())
    }
}

/// Autovacuum never analyzes a partitioned table. With shards only the local partitions are, because
/// postgres_fdw may fetch a whole table for its sample.
fn analyze(layout: &Layout) {
    let partitions = layout.table.partitions();
    let local: Vec<_> = partitions.iter().map(|it| &it.table).filter(|table| !table.is_foreign()).collect();
    let tables = if local.len() == partitions.len() { vec![&layout.table] } else { local };
    sql!("ANALYZE (SKIP_LOCKED) {tables}", tables = Sql::join(tables, ", ")).run();
    let emptied = layout.table.partition_of(Some(INBOX)).map_or(layout.table.clone(), |inbox| inbox.table);
    Failure::remark(format!(
        "{}: analyzed {}; the rows that moved still take up their old space in \
        {emptied}",
        **layout, layout.table
    ))
    .hint(format!(
        "VACUUM {emptied} and REINDEX TABLE CONCURRENTLY {emptied} reclaim it. So does VACUUM \
            FULL, under a lock."
    ))
    .notice();
}
