//! Something that is read from the catalogs, and kept until any relation changes.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use pgrx::pg_sys::{self, Datum, Oid};

static GENERATION: AtomicU64 = AtomicU64::new(0);

pub fn watch_relations() {
    unsafe extern "C-unwind" fn changed(_: Datum, _: Oid) {
        forget();
    }
    // SAFETY: the callback touches nothing but the counter.
    unsafe { pg_sys::CacheRegisterRelcacheCallback(Some(changed), Datum::null()) }
}

fn forget() {
    GENERATION.fetch_add(1, Relaxed);
}

/// It changes whenever the caches are out of date.
pub fn generation() -> u64 {
    GENERATION.load(Relaxed)
}

/// For a change that the server does not take to concern a relation, though a cache does.
pub fn announce_change(relation: Oid) {
    // SAFETY: the relation exists.
    unsafe {
        pg_sys::CacheInvalidateRelcacheByRelid(relation);
        pg_sys::CommandCounterIncrement();
    }
}

pub struct Cache<T>(RefCell<Option<(u64, Rc<T>)>>);

impl<T> Cache<T> {
    pub const fn new() -> Self {
        Self(RefCell::new(None))
    }

    /// As of the last change that this session has heard of, as with the server's own caches.
    pub fn get(&self, read: impl FnOnce() -> T) -> Rc<T> {
        let generation = generation();
        let kept = self.0.borrow().as_ref().filter(|kept| kept.0 == generation).map(|kept| kept.1.clone());
        kept.unwrap_or_else(|| {
            let value = Rc::new(read());
            self.0.replace(Some((generation, value.clone())));
            value
        })
    }
}
