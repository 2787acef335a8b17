//! Fires the triggers of a table that is written without a statement. The server sees to it that those for
//! statements fire once for the one that is running.

use std::ptr::null_mut;

use pgrx::PgSqlErrorCode::ERRCODE_TRIGGERED_ACTION_EXCEPTION;
use pgrx::pg_sys::{self, CmdType, HeapTuple, ItemPointer, List};

use super::row_writer::RowWriter;
use crate::pg::catalog::relation::relation_name;
use crate::pg::runtime::boundary::server;
use crate::pg::runtime::failure::Failure;
use crate::pg::values::fields::Fields;

#[derive(Clone, Copy)]
pub(super) enum Event {
    Insert = CmdType::CMD_INSERT as isize,
    Update = CmdType::CMD_UPDATE as isize,
    Delete = CmdType::CMD_DELETE as isize,
}

impl RowWriter {
    /// Fires the BEFORE triggers. Returns the new row, which is then in the slot for those that are given, or null.
    pub(super) unsafe fn before(
        &self,
        event: Event,
        old: Option<&Fields>,
        new: Option<&Fields>,
    ) -> HeapTuple {
        unsafe {
            if self.is_watched && !self.is_let_through(event, old, new) {
                let message =
                    format!("a trigger on {} may not discard or change a row", relation_name(self.table));
                Failure::new(ERRCODE_TRIGGERED_ACTION_EXCEPTION, message)
                    .hint("Have it return the row as it is, or make it an AFTER trigger.")
                    .raise()
            }
            new.map_or(null_mut(), |new| self.give(new))
        }
    }

    unsafe fn is_let_through(&self, event: Event, old: Option<&Fields>, new: Option<&Fields>) -> bool {
        let (state, target, given) = (self.state, self.target, self.given);
        // The old row is passed whole, as for a foreign table, so that the server does not lock and fetch it.
        unsafe {
            let old = old.map_or(null_mut(), |old| self.form(old));
            if let Some(new) = new {
                self.give(new);
            }
            let goes_on = match event {
                Event::Insert => {
                    server!(ExecBSInsertTriggers(state, target));
                    server!(ExecBRInsertTriggers(state, target, given))
                }
                Event::Update => {
                    server!(ExecBSUpdateTriggers(state, target));
                    self.before_update(old)
                }
                Event::Delete => {
                    server!(ExecBSDeleteTriggers(state, target));
                    self.before_delete(old)
                }
            };
            let returned = || self.columns.iter().map(|column| column.in_slot(given)).collect::<Fields>();
            goes_on && new.is_none_or(|new| returned() == *new)
        }
    }

    unsafe fn before_update(&self, old: HeapTuple) -> bool {
        let (state, target, new) = (self.state, self.target, self.given);
        unsafe {
            #[cfg(feature = "pg15")]
            return server!(ExecBRUpdateTriggers(
                state,
                null_mut(),
                target,
                null_mut(),
                old,
                new,
                null_mut()
            ));
            #[cfg(any(feature = "pg16", feature = "pg17"))]
            return server!(ExecBRUpdateTriggers(
                state,
                null_mut(),
                target,
                null_mut(),
                old,
                new,
                null_mut(),
                null_mut()
            ));
            #[cfg(feature = "pg18")]
            return server!(ExecBRUpdateTriggers(
                state,
                null_mut(),
                target,
                null_mut(),
                old,
                new,
                null_mut(),
                null_mut(),
                false
            ));
        }
    }

    unsafe fn before_delete(&self, old: HeapTuple) -> bool {
        let (state, target) = (self.state, self.target);
        unsafe {
            #[cfg(feature = "pg15")]
            return server!(ExecBRDeleteTriggers(state, null_mut(), target, null_mut(), old, null_mut()));
            #[cfg(any(feature = "pg16", feature = "pg17"))]
            return server!(ExecBRDeleteTriggers(
                state,
                null_mut(),
                target,
                null_mut(),
                old,
                null_mut(),
                null_mut(),
                null_mut()
            ));
            #[cfg(feature = "pg18")]
            return server!(ExecBRDeleteTriggers(
                state,
                null_mut(),
                target,
                null_mut(),
                old,
                null_mut(),
                null_mut(),
                null_mut(),
                false
            ));
        }
    }

    /// Queues the AFTER triggers. `old` is the place of the old row, and `recheck` has the deferred unique indexes.
    pub(super) unsafe fn after(&self, event: Event, old: ItemPointer, recheck: *mut List) {
        let (state, target, new) = (self.state, self.target, self.given);
        unsafe {
            let transitions = if self.is_watched {
                pg_sys::MakeTransitionCaptureState((*target).ri_TrigDesc, self.table, event as CmdType::Type)
            } else {
                null_mut()
            };
            match event {
                Event::Insert => server!(ExecARInsertTriggers(state, target, new, recheck, transitions)),
                Event::Update => server!(ExecARUpdateTriggers(
                    state,
                    target,
                    null_mut(),
                    null_mut(),
                    old,
                    null_mut(),
                    new,
                    recheck,
                    transitions,
                    false
                )),
                Event::Delete => {
                    server!(ExecARDeleteTriggers(state, target, old, null_mut(), transitions, false))
                }
            }
            if self.is_watched {
                match event {
                    Event::Insert => server!(ExecASInsertTriggers(state, target, transitions)),
                    Event::Update => server!(ExecASUpdateTriggers(state, target, transitions)),
                    Event::Delete => server!(ExecASDeleteTriggers(state, target, transitions)),
                }
            }
        }
    }
}
