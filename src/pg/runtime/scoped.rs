//! Sets a variable of the backend for the length of some work.

use std::cell::Cell;
use std::thread::LocalKey;

/// Runs `work` while `variable` has this value. The old value comes back even if `work` raises an error.
pub fn with_value<V: Copy, T>(variable: &'static LocalKey<Cell<V>>, value: V, work: impl FnOnce() -> T) -> T {
    let _restore = Restore { variable, old: variable.replace(value) };
    work()
}

struct Restore<V: Copy + 'static> {
    variable: &'static LocalKey<Cell<V>>,
    old: V,
}

impl<V: Copy> Drop for Restore<V> {
    fn drop(&mut self) {
        self.variable.set(self.old);
    }
}
