//! Tells sbp's own commands from its users'.

use std::cell::Cell;

thread_local!(static IS_OWN: Cell<bool> = const { Cell::new(false) });

/// Runs commands of sbp's own. They see to the key directory and to new partitions themselves, so the event triggers
/// do not.
pub fn as_own_command<T>(work: impl FnOnce() -> T) -> T {
    struct Restore {
        was_own: bool,
    }
    impl Drop for Restore {
        fn drop(&mut self) {
            IS_OWN.set(self.was_own);
        }
    }
    let _restore = Restore { was_own: IS_OWN.replace(true) };
    work()
}

/// Whether the running command was started within [`as_own_command`].
pub fn is_own_command() -> bool {
    IS_OWN.get()
}
