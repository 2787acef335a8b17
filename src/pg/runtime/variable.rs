//! A variable of the backend, as a C extension would have it.

use std::cell::Cell;

/// A value to keep in a `static`. Reading it is one instruction, where a `thread_local!` in a shared library is a call
/// into the dynamic loader, which the hooks would make several times for every statement.
pub struct Variable<V>(Cell<V>);

// SAFETY: a backend has one thread, and sbp starts no other.
unsafe impl<V> Sync for Variable<V> {}

impl<V: Copy> Variable<V> {
    pub const fn new(value: V) -> Self {
        Self(Cell::new(value))
    }

    #[inline]
    pub fn get(&self) -> V {
        self.0.get()
    }

    #[inline]
    pub fn set(&self, value: V) {
        self.0.set(value);
    }

    /// Runs `work` while the variable has this value. The old value comes back even if `work` raises an error.
    pub fn with_value<T>(&self, value: V, work: impl FnOnce() -> T) -> T {
        let _restore = Restore { variable: self, old: self.0.replace(value) };
        work()
    }
}

struct Restore<'a, V: Copy> {
    variable: &'a Variable<V>,
    old: V,
}

impl<V: Copy> Drop for Restore<'_, V> {
    fn drop(&mut self) {
        self.variable.set(self.old);
    }
}
