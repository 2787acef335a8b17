//! Finishes what an earlier run left on the shards.

use super::context::Run;
use super::halt::Halt;
use super::step::Step;
use super::{relocation, transfer};
use crate::layout::Part;
use crate::shards;

/// Whether the layout has the state tables in which a run records its work on shards.
pub fn is_needed(run: &Run) -> bool {
    [Part::Transfer, Part::Spares].into_iter().any(|part| run.record.reread().part(part).is_some())
}

/// Finishes a transfer, abandons a relocation, and drops spare tables. It fails first unless the shards are from
/// the same time as the coordinator.
pub fn recover(run: &mut Run) -> Result<(), Halt> {
    run.step_with_retries(Step::Recover, None, |layout, _| shards::require_in_step(layout))?;

    let unfinished = run.as_caller(|| shards::unfinished(&run.record.reread()))?;
    if unfinished.is_some() {
        run.notice("finishing a move that was cut off");
        run.with_retries(|run| transfer::finish(run, Step::Recover))?;
    }
    run.with_retries(|run| relocation::abandon(run, Step::Recover))?;

    run.step_with_retries(Step::Recover, None, |layout, _| {
        shards::drop_spare_tables(layout);
        shards::prepare(layout.reread().open());
    })
}
