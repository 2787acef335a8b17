//! Locks that a run keeps from one step to the next.

use pgrx::pg_sys::Oid;

use crate::pg::{InternalLock, Lock};

enum Held {
    Internal(InternalLock),
    OnTable { mode: Lock, table: Oid },
}

/// Locks that outlast commits, but not an abort.
///
/// Dropping this releases nothing. After a fatal halt the locks have gone with the failed commit, or go with the
/// abort that ends the run. In every other case the holder must call [`Self::release`].
#[derive(Default)]
pub struct SessionLocks {
    held: Vec<Held>,
}

impl SessionLocks {
    pub fn hold_internal(&mut self, lock: InternalLock) {
        lock.hold();
        self.held.push(Held::Internal(lock));
    }

    pub fn hold_tables(&mut self, mode: Lock, tables: &[Oid]) {
        for &table in tables {
            mode.hold(table);
            self.held.push(Held::OnTable { mode, table });
        }
    }

    /// Releases the locks in the order in which they were taken.
    pub fn release(self) {
        for held in self.held {
            match held {
                Held::Internal(lock) => lock.release(),
                Held::OnTable { mode, table } => mode.release(table),
            }
        }
    }
}
