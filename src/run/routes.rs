//! The steps that leave the routes and the key directory true.

use pgrx::PgSqlErrorCode::ERRCODE_UNIQUE_VIOLATION;

use super::Run;
use super::step::{Halt, Step};
use crate::layout::routing;
use crate::layout::state::routes::Routes;
use crate::pg::Lock;
use crate::table::keys::mend;

impl Run<'_> {
    pub fn refresh_routes(&mut self, needed: Option<Routes>) -> Result<(), Halt> {
        let keys_are_true = self.mend_keys()?;
        let unused = self.insist(Step::Route, Some(Lock::AccessShare), |layout, _| {
            layout.vouch(keys_are_true);
            layout.refresh_routes(needed.clone())
        })?;
        if !unused.is_empty() {
            self.insist(Step::Prune, Some(Lock::AccessShare), |layout, _| layout.prune_routes(&unused))?;
        }
        Ok(())
    }

    /// Shards have no snapshot in common with the directory, so a difference counts only if two looks find it.
    fn mend_keys(&mut self) -> Result<bool, Halt> {
        let mut look = || {
            self.insist(Step::Route, Some(Lock::AccessShare), |layout, _| {
                let is_sound = layout.keys_are_vouched_for()
                    && !layout.routes().is_some_and(|it| it.has_doubts())
                    && mend::shards_have_their_rows(&layout.table);
                if is_sound { Vec::new() } else { mend::differences(&layout.table) }
            })
        };
        let first = look()?;
        if first.is_empty() || !look()?.iter().any(|difference| first.contains(difference)) {
            return Ok(true);
        }
        match self.insist(Step::Route, Some(Lock::ShareRowExclusive), |layout, _| {
            routing::mend_directory(&layout.table)
        }) {
            Ok(()) => self.notice("made the key directory again, since it differed from the rows".into()),
            Err(Halt::Refused(cause)) if cause.is(ERRCODE_UNIQUE_VIOLATION) => {
                self.undone
                    .push(cause.reworded(format!("the key directory is not mended: {}", cause.summary())));
                return Ok(false);
            }
            Err(halt) => return Err(halt),
        }
        Ok(true)
    }
}
