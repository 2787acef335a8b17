//! Something that is read from the catalogs, and kept until a relation that it was read from changes.

use std::cell::{Cell, RefCell};
use std::ffi::c_void;
use std::ptr::null_mut;
use std::rc::Rc;

use foldhash::{HashMap, HashSet};
use pgrx::pg_sys::{self, Datum, Oid};

use crate::pg::runtime::boundary::callback;

thread_local! {
    static GENERATION: Cell<u64> = const { Cell::new(0) };
    static INVALIDATIONS: Cell<u64> = const { Cell::new(0) };
    /// An abort may bring back a relation that was dropped, and that no cache has looked up since. The server
    /// announces what it undoes right after it, so the next change that is announced counts whatever it is to.
    static HAS_ABORTED: Cell<bool> = const { Cell::new(false) };
    /// Whether a cache is being filled, and all that has been looked up for one.
    static IS_READING: Cell<bool> = const { Cell::new(false) };
    static WATCHED: RefCell<HashSet<Oid>> = RefCell::default();
}

pub fn watch_relations() {
    fn relation_changed(_: Datum, relation: Oid) {
        INVALIDATIONS.set(INVALIDATIONS.get() + 1);
        let is_news = [Oid::INVALID, pg_sys::ExtensionRelationId].contains(&relation);
        if is_news || HAS_ABORTED.take() || WATCHED.with_borrow(|watched| watched.contains(&relation)) {
            forget();
        }
    }
    fn function_changed(_: Datum, _: i32, _: u32) {
        forget();
    }
    fn transaction_ends(event: pg_sys::XactEvent::Type, _: *mut c_void) {
        // A prepared transaction is undone here in the same way.
        if [pg_sys::XactEvent::XACT_EVENT_ABORT, pg_sys::XactEvent::XACT_EVENT_PREPARE].contains(&event) {
            HAS_ABORTED.set(true);
        }
    }
    fn subtransaction_ends(event: pg_sys::SubXactEvent::Type, _: u32, _: u32, _: *mut c_void) {
        if event == pg_sys::SubXactEvent::SUBXACT_EVENT_ABORT_SUB {
            HAS_ABORTED.set(true);
        }
    }
    // SAFETY: the callbacks touch nothing but this module's own state.
    unsafe {
        pg_sys::CacheRegisterRelcacheCallback(Some(callback(relation_changed)), Datum::null());
        pg_sys::RegisterXactCallback(Some(callback(transaction_ends)), null_mut());
        pg_sys::RegisterSubXactCallback(Some(callback(subtransaction_ends)), null_mut());
        let functions = pg_sys::SysCacheIdentifier::PROCOID as i32;
        pg_sys::CacheRegisterSyscacheCallback(functions, Some(callback(function_changed)), Datum::null());
    }
}

fn forget() {
    GENERATION.set(generation() + 1);
    WATCHED.with_borrow_mut(HashSet::clear);
}

/// For each search of a catalog.
pub(in crate::pg) fn looks_up(objects: &[Oid]) {
    if IS_READING.get() {
        WATCHED.with_borrow_mut(|watched| watched.extend(objects));
    }
}

/// It changes whenever the caches are out of date.
pub fn generation() -> u64 {
    GENERATION.get()
}

/// A number that grows whenever this session hears of a change to any relation.
pub(in crate::pg) fn invalidations() -> u64 {
    INVALIDATIONS.get()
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
        [relation, pg_sys::ExtensionRelationId]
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

/// Has this session plan each of its statements again.
pub fn discard_own_plans() {
    // SAFETY: it only marks the cached plans.
    unsafe { pg_sys::ResetPlanCache() }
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
