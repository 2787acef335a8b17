//! Fires the triggers of a table that is written without a statement. The server sees to it that
//! statement-level triggers fire only once for the statement that is running.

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
    /// Fires the BEFORE triggers. Returns the tuple of the new row, which is then in `given_slot`, or null if
    /// there is no new row.
    ///
    /// # Safety
    /// The table is open.
    pub(super) unsafe fn fire_before_triggers(
        &self,
        event: Event,
        old: Option<&Fields>,
        new: Option<&Fields>,
    ) -> HeapTuple {
        unsafe {
            if self.has_user_triggers && !self.before_triggers_accept(event, old, new) {
                let message =
                    format!("a trigger on {} may not discard or change a row", relation_name(self.table));
                Failure::new(ERRCODE_TRIGGERED_ACTION_EXCEPTION, message)
                    .hint("Have it return the row as it is, or make it an AFTER trigger.")
                    .raise()
            }
            new.map_or(null_mut(), |new| self.store_given(new))
        }
    }

    /// Fires the BEFORE triggers, and returns whether they let the row through unchanged.
    ///
    /// # Safety
    /// The table is open.
    unsafe fn before_triggers_accept(
        &self,
        event: Event,
        old: Option<&Fields>,
        new: Option<&Fields>,
    ) -> bool {
        let Self { estate, target, given_slot, .. } = *self;
        unsafe {
            // The old row is passed whole, as for a foreign table, so that the server does not lock and fetch it.
            let old = old.map_or(null_mut(), |old| self.form_tuple(old));
            if let Some(new) = new {
                self.store_given(new);
            }

            let goes_on = match event {
                Event::Insert => {
                    server!(ExecBSInsertTriggers(estate, target));
                    server!(ExecBRInsertTriggers(estate, target, given_slot))
                }
                Event::Update => {
                    server!(ExecBSUpdateTriggers(estate, target));
                    self.fire_before_row_update(old)
                }
                Event::Delete => {
                    server!(ExecBSDeleteTriggers(estate, target));
                    self.fire_before_row_delete(old)
                }
            };
            goes_on && new.is_none_or(|new| self.fields_in(given_slot) == *new)
        }
    }

    /// Fires the BEFORE UPDATE row triggers. Returns false if one of them discards the row.
    ///
    /// # Safety
    /// The table is open, and the new row is in `given_slot`.
    unsafe fn fire_before_row_update(&self, old: HeapTuple) -> bool {
        let Self { estate, target, given_slot: new, .. } = *self;
        unsafe {
            #[cfg(feature = "pg15")]
            return server!(ExecBRUpdateTriggers(
                estate,
                null_mut(),
                target,
                null_mut(),
                old,
                new,
                null_mut()
            ));
            #[cfg(any(feature = "pg16", feature = "pg17"))]
            return server!(ExecBRUpdateTriggers(
                estate,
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
                estate,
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

    /// Fires the BEFORE DELETE row triggers. Returns false if one of them cancels the delete.
    ///
    /// # Safety
    /// The table is open.
    unsafe fn fire_before_row_delete(&self, old: HeapTuple) -> bool {
        let Self { estate, target, .. } = *self;
        unsafe {
            #[cfg(feature = "pg15")]
            return server!(ExecBRDeleteTriggers(estate, null_mut(), target, null_mut(), old, null_mut()));
            #[cfg(any(feature = "pg16", feature = "pg17"))]
            return server!(ExecBRDeleteTriggers(
                estate,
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
                estate,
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

    /// Queues the AFTER triggers. `old` is the `ctid` of the old row, and `recheck` has the deferred unique indexes.
    ///
    /// # Safety
    /// The table is open, and the new row, if there is one, is in `given_slot`.
    pub(super) unsafe fn queue_after_triggers(&self, event: Event, old: ItemPointer, recheck: *mut List) {
        let Self { estate, target, given_slot: new, .. } = *self;
        unsafe {
            let transitions = if self.has_user_triggers {
                pg_sys::MakeTransitionCaptureState((*target).ri_TrigDesc, self.table, event as CmdType::Type)
            } else {
                null_mut()
            };
            match event {
                Event::Insert => server!(ExecARInsertTriggers(estate, target, new, recheck, transitions)),
                Event::Update => server!(ExecARUpdateTriggers(
                    estate,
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
                    server!(ExecARDeleteTriggers(estate, target, old, null_mut(), transitions, false));
                }
            }

            if self.has_user_triggers {
                match event {
                    Event::Insert => server!(ExecASInsertTriggers(estate, target, transitions)),
                    Event::Update => server!(ExecASUpdateTriggers(estate, target, transitions)),
                    Event::Delete => server!(ExecASDeleteTriggers(estate, target, transitions)),
                }
            }
        }
    }
}
