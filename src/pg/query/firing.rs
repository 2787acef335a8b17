//! Which triggers fire when sbp itself writes a table.
//!
//! A move changes nothing that an application's trigger is about, so as a rule those stay silent. But a tool such as
//! pg_repack must hear of every write to the table that it copies, and says so by ENABLE ALWAYS.

use std::ffi::c_char;

use pgrx::pg_sys::{self, Oid, ResultRelInfo, Trigger};

use crate::pg::catalog::objects::{internal_function, is_internal_function};
use crate::pg::catalog::system;

/// Which of the user's triggers fire. The triggers of foreign keys, deferred constraints and the key directory fire
/// whichever is chosen.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fire {
    /// Every trigger that would fire for the application's own statement.
    All,
    /// The choice for a user's table: only the ENABLE ALWAYS triggers that were put on one partition, and on a plain
    /// table those that call an extension's function. A partition that rows are routed to must be one that the
    /// statement does not prune.
    Constraints,
    /// The choice for a table of sbp's: every ENABLE ALWAYS trigger.
    Always,
}

/// Which triggers fire for one write, both the user's and the others.
#[derive(Clone, Copy)]
pub(in crate::pg) struct Firing {
    pub fire: Fire,
    /// Whether the triggers that maintain the key directory fire.
    pub keeps_keys: bool,
    /// Whether the server's internal triggers fire, which are those of foreign keys and deferred constraints.
    pub fires_constraints: bool,
}

impl Firing {
    pub fn of(fire: Fire) -> Self {
        Self { fire, keeps_keys: true, fires_constraints: true }
    }

    /// Turns off the triggers of a table that are not to fire. The executor has its own copy of them, so this touches
    /// no other statement.
    ///
    /// # Safety
    /// The table is open.
    pub unsafe fn apply(self, table: &mut ResultRelInfo) {
        let keep_keys = internal_function(c"keep_keys");
        let class = unsafe { &*(*table.ri_RelationDesc).rd_rel };
        for trigger in unsafe { triggers_of(table) } {
            let fires = if trigger.tgfoid == keep_keys {
                self.keeps_keys
            } else if trigger.tgisinternal {
                self.fires_constraints
            } else {
                self.fire == Fire::All || self.fires_anyway(trigger, class)
            };
            if !fires {
                trigger.tgenabled = pg_sys::TRIGGER_DISABLED as c_char;
            }
        }
    }

    /// Whether one of the user's triggers fires although not all of them do.
    fn fires_anyway(self, trigger: &Trigger, table: &pg_sys::FormData_pg_class) -> bool {
        let is_own_of_table = !trigger.tgisclone && table.relkind as u8 != b'p';
        trigger.tgenabled as u8 == pg_sys::TRIGGER_FIRES_ALWAYS
            && is_own_of_table
            && !is_internal_function(trigger.tgfoid)
            && (self.fire == Fire::Always || table.relispartition || belongs_to_extension(trigger.tgfoid))
    }
}

/// The executor's copy of a table's triggers.
///
/// # Safety
/// The triggers last as long as the result is used.
pub(in crate::pg) unsafe fn triggers_of<'a>(table: &ResultRelInfo) -> &'a mut [Trigger] {
    match unsafe { table.ri_TrigDesc.as_ref() } {
        Some(all) => unsafe { std::slice::from_raw_parts_mut(all.triggers, all.numtriggers as usize) },
        None => &mut [],
    }
}

fn belongs_to_extension(function: Oid) -> bool {
    // SAFETY: this is a catalog lookup.
    unsafe { pg_sys::getExtensionOfObject(system::PROCEDURE.class(), function) != Oid::INVALID }
}
