//! Tells sbp's own commands from its users'.

use std::cell::Cell;

thread_local!(static IS_OWN: Cell<bool> = const { Cell::new(false) });

/// Runs commands of sbp's own, which see to the directory themselves.
pub fn unfollowed<T>(work: impl FnOnce() -> T) -> T {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            IS_OWN.set(self.0);
        }
    }
    let _restore = Restore(IS_OWN.replace(true));
    work()
}

/// Whether the running command is one of those.
pub fn is_unfollowed() -> bool {
    IS_OWN.get()
}
