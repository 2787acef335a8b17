//! Something that is read from the catalogs, and kept until a relation that it was read from changes.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use foldhash::{HashMap, HashSet};
use pgrx::pg_sys::{self, Datum, Oid};

use super::system;

thread_local! {
    static GENERATION: Cell<u64> = const { Cell::new(0) };
    /// Whether a cache is being filled, and all that has been looked up for one.
    static IS_READING: Cell<bool> = const { Cell::new(false) };
    static WATCHED: RefCell<HashSet<Oid>> = RefCell::default();
}

pub fn watch_relations() {
    unsafe extern "C-unwind" fn relation_changed(_: Datum, relation: Oid) {
        let is_news = [Oid::INVALID, system::EXTENSION.class()].contains(&relation);
        if is_news || WATCHED.with_borrow(|watched| watched.contains(&relation)) {
            forget();
        }
    }
    unsafe extern "C-unwind" fn function_changed(_: Datum, _: i32, _: u32) {
        forget();
    }
    // SAFETY: the callbacks touch nothing but this module's own state.
    unsafe {
        pg_sys::CacheRegisterRelcacheCallback(Some(relation_changed), Datum::null());
        let functions = pg_sys::SysCacheIdentifier::PROCOID as i32;
        pg_sys::CacheRegisterSyscacheCallback(functions, Some(function_changed), Datum::null());
    }
}

fn forget() {
    GENERATION.set(generation() + 1);
    WATCHED.with_borrow_mut(HashSet::clear);
}

/// For each search of a catalog.
pub(super) fn looks_up(objects: &[Oid]) {
    if IS_READING.get() {
        WATCHED.with_borrow_mut(|watched| watched.extend(objects));
    }
}

/// It changes whenever the caches are out of date.
pub fn generation() -> u64 {
    GENERATION.get()
}

/// Has this session hear of what others have committed, as it does whenever it takes a new lock.
pub fn catch_up() {
    // SAFETY: may be called at any time in a transaction.
    unsafe { pg_sys::AcceptInvalidationMessages() }
}

/// For a change to a relation that the server does not know of, or that no cache may have read yet.
pub fn announce_change(relation: Oid) {
    // SAFETY: both relations exist.
    unsafe {
        [relation, system::EXTENSION.class()]
            .into_iter()
            .for_each(|it| pg_sys::CacheInvalidateRelcacheByRelid(it));
        pg_sys::CommandCounterIncrement();
    }
}

/// Has every session plan its scans of a relation again, once this transaction commits.
pub fn discard_plans(relation: Oid) {
    // SAFETY: the relation exists.
    unsafe { pg_sys::CacheInvalidateRelcacheByRelid(relation) }
}

/// One value for each relation.
pub struct Cache<T>(RefCell<(u64, ByRelation<T>)>);

type ByRelation<T> = HashMap<Oid, Option<Rc<T>>>;

impl<T> Default for Cache<T> {
    fn default() -> Self {
        Self(RefCell::default())
    }
}

impl<T> Cache<T> {
    /// As of the last change that this session has heard of, as with the server's own caches.
    pub fn get(&self, relation: Oid, read: impl Fn() -> Option<T>) -> Option<Rc<T>> {
        struct Restore(bool);
        impl Drop for Restore {
            fn drop(&mut self) {
                IS_READING.set(self.0);
            }
        }
        loop {
            let now = generation();
            if let Some(kept) =
                Some(self.0.borrow()).filter(|all| all.0 == now).and_then(|all| all.1.get(&relation).cloned())
            {
                return kept;
            }
            let value = {
                let _restore = Restore(IS_READING.replace(true));
                read().map(Rc::new)
            };
            let mut all = self.0.borrow_mut();
            if std::mem::replace(&mut all.0, now) != now {
                all.1.clear();
            }
            all.1.insert(relation, value);
        }
    }
}
