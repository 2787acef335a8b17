//! The last step of a run that gets to its end: it records how the rows lie, and words what the run did.

use super::context::Run;
use super::halt::Halt;
use super::plan::{Plan, Tally};
use super::step::Step;
use crate::layout::Layout;
use crate::layout::state::runs::Score;
use crate::pg::{self, Failure, Lock, Sql, sql};
use crate::shards;
use crate::table::INBOX;

/// A run analyzes the table once one row in so many has moved.
const ANALYZE_AT_ONE_IN: u64 = 5;

/// Records the bins' weights and the dispersal, and returns the run's message.
///
/// `planned` is how the rows lie, if every move was made. `held` is what the plan left out.
pub fn sum_up(run: &mut Run, planned: Option<Tally>, held: &[Failure]) -> Result<String, Halt> {
    let tally = run.step_with_retries(Step::Tally, Some(Lock::AccessShare), |layout, progress| {
        shards::drop_spare_tables(layout);
        let tally = match &planned {
            Some(planned) => planned.clone(),
            None => pg::with_settings(&[(c"client_min_messages", "warning")], || Plan::tally(layout)),
        };
        layout.set_all_weights(tally.weights());
        if layout.rows_moved_lately() * ANALYZE_AT_ONE_IN >= tally.rows().max(1) {
            analyze(layout);
        }
        progress.score = Some(Score { dispersal: tally.dispersal, lower_bound: tally.lower_bound });
        tally
    })?;

    let mut clauses = vec![what_was_done(run, &tally, held)];
    clauses.extend(held.iter().map(Failure::summary));
    Ok(clauses.join("; "))
}

fn what_was_done(run: &Run, tally: &Tally, held: &[Failure]) -> String {
    let wrong = what_is_wrong(tally);
    if run.rows_planned() > 0 {
        let progress = run.progress();
        let mut clauses = vec![format!("moved {} rows", progress.moved)];
        if progress.skipped > 0 {
            clauses.push(format!("{} changed after planning and were left alone", progress.skipped));
        }
        if let Some(wrong) = wrong {
            clauses.push(wrong);
        }
        return clauses.join("; ");
    }

    let has_budget = run.record.definition.options.contains_key("max_moved");
    match wrong {
        None if !held.is_empty() => "nothing moved".into(),
        None if tally.loads.is_empty() => "nothing to move: the table has no leaves".into(),
        None => "nothing to move: every row is placed and no bin is over its capacity".into(),
        Some(wrong) if has_budget => format!("nothing moved, though {wrong}: max_moved allows no move"),
        Some(wrong) => format!("nothing moved, though {wrong}: no safe move was found"),
    }
}

fn what_is_wrong(tally: &Tally) -> Option<String> {
    let mut faults = Vec::new();
    let overfull = tally.overfull().count();
    if overfull > 0 {
        faults.push(format!("{overfull} bins are over their capacity"));
    }
    if tally.unplaced > 0 {
        faults.push(format!("{} rows wait in the inbox", tally.unplaced));
    }
    if faults.is_empty() { None } else { Some(faults.join(" and ")) }
}

/// Analyzes the table, which autovacuum never does for a partitioned one.
///
/// With shards only the local partitions are analyzed, because postgres_fdw may fetch a whole table for its sample.
fn analyze(layout: &Layout) {
    let partitions = layout.table.partitions();
    let local: Vec<_> =
        partitions.iter().map(|partition| &partition.table).filter(|table| !table.is_foreign()).collect();
    let tables = if local.len() == partitions.len() { vec![&layout.table] } else { local };
    sql!("ANALYZE (SKIP_LOCKED) {tables}", tables = Sql::join(tables, ", ")).run();

    let inbox = layout.table.partition_of(Some(INBOX));
    let emptied = inbox.as_ref().map_or(&layout.table, |inbox| &inbox.table);
    let message = format!(
        "{}: analyzed {}; the rows that moved still take up their old space in {emptied}",
        **layout, layout.table
    );
    let hint = format!(
        "VACUUM {emptied} and REINDEX TABLE CONCURRENTLY {emptied} reclaim it. \
         So does VACUUM FULL, under a lock."
    );
    Failure::remark(message).hint(hint).notice();
}
