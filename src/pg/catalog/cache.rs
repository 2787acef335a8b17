//! Caches of what is read from the catalogs, which are emptied when a relation that they were read from changes.

use std::cell::{Cell, RefCell};
use std::ffi::c_void;
use std::ptr::null_mut;
use std::rc::Rc;

use foldhash::{HashMap, HashSet};
use pgrx::pg_sys::{self, Datum, Oid};

use crate::pg::runtime::boundary::callback;
use crate::pg::runtime::variable::Variable;

thread_local! {
    static GENERATION: Cell<u64> = const { Cell::new(0) };
    static INVALIDATIONS: Cell<u64> = const { Cell::new(0) };
    /// Whether the next invalidation empties the caches, whichever relation it is for. An abort may bring back a
    /// relation that was dropped, and that no cache has looked up since. The server announces what it undoes right
    /// after the abort.
    static HAS_ABORTED: Cell<bool> = const { Cell::new(false) };
    /// Every OID that has been looked up to fill a cache.
    static WATCHED: RefCell<HashSet<Oid>> = RefCell::default();
}

/// Whether a cache is being filled.
static IS_READING: Variable<bool> = Variable::new(false);

/// Registers the callbacks that tell when the caches are out of date. A process calls this once.
pub fn watch_relations() {
    let functions = pg_sys::SysCacheIdentifier::PROCOID as i32;
    // SAFETY: the callbacks touch nothing but this module's own state.
    unsafe {
        pg_sys::CacheRegisterRelcacheCallback(Some(callback(relation_changed)), Datum::null());
        pg_sys::RegisterXactCallback(Some(callback(transaction_ends)), null_mut());
        pg_sys::RegisterSubXactCallback(Some(callback(subtransaction_ends)), null_mut());
        pg_sys::CacheRegisterSyscacheCallback(functions, Some(callback(function_changed)), Datum::null());
    }
}

fn relation_changed(_: Datum, relation: Oid) {
    INVALIDATIONS.set(INVALIDATIONS.get() + 1);
    // The server passes 0 for all relations, and `announce_change` passes pg_extension.
    if relation == Oid::INVALID || relation == pg_sys::ExtensionRelationId {
        forget();
        return;
    }
    let follows_abort = HAS_ABORTED.take();
    if follows_abort || WATCHED.with_borrow(|watched| watched.contains(&relation)) {
        forget();
    }
}

fn function_changed(_: Datum, _: i32, _: u32) {
    forget();
}

fn transaction_ends(event: pg_sys::XactEvent::Type, _: *mut c_void) {
    // In this session, PREPARE TRANSACTION undoes a transaction as an abort does.
    if matches!(event, pg_sys::XactEvent::XACT_EVENT_ABORT | pg_sys::XactEvent::XACT_EVENT_PREPARE) {
        HAS_ABORTED.set(true);
    }
}

fn subtransaction_ends(event: pg_sys::SubXactEvent::Type, _: u32, _: u32, _: *mut c_void) {
    if event == pg_sys::SubXactEvent::SUBXACT_EVENT_ABORT_SUB {
        HAS_ABORTED.set(true);
    }
}

/// Puts every cache out of date.
fn forget() {
    GENERATION.set(generation() + 1);
    WATCHED.with_borrow_mut(HashSet::clear);
}

/// Notes the OIDs that a catalog is searched for, so that a cache which is being filled depends on them.
pub(in crate::pg) fn note_lookup(objects: &[Oid]) {
    if IS_READING.get() {
        WATCHED.with_borrow_mut(|watched| watched.extend(objects));
    }
}

/// A number that changes whenever the caches go out of date.
pub fn generation() -> u64 {
    GENERATION.get()
}

/// A number that grows whenever this session hears of a change to any relation.
pub(in crate::pg) fn invalidations() -> u64 {
    INVALIDATIONS.get()
}

/// Has this session hear of what others have committed, as it does whenever it takes a new lock.
pub fn catch_up() {
    // SAFETY: the function may be called at any time in a transaction.
    unsafe { pg_sys::AcceptInvalidationMessages() }
}

/// Puts the caches of every session out of date, after a change to a relation that the server does not know of, or
/// that no cache may have read yet.
pub fn announce_change(relation: Oid) {
    // SAFETY: both relations exist.
    unsafe {
        pg_sys::CacheInvalidateRelcacheByRelid(relation);
        pg_sys::CacheInvalidateRelcacheByRelid(pg_sys::ExtensionRelationId);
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
    // SAFETY: the call only marks the cached plans.
    unsafe { pg_sys::ResetPlanCache() }
}

/// A cache of one value for each relation.
pub struct Cache<T> {
    contents: RefCell<Contents<T>>,
}

struct Contents<T> {
    /// The [`generation`] in which the values were read.
    generation: u64,
    /// What was read for each relation, with `None` where there was nothing to read.
    values: HashMap<Oid, Option<Rc<T>>>,
}

impl<T> Default for Cache<T> {
    fn default() -> Self {
        Self { contents: RefCell::new(Contents { generation: 0, values: HashMap::default() }) }
    }
}

impl<T> Cache<T> {
    /// The value for a relation, which `read` makes if it is not cached. As with the server's own caches, it is as of
    /// the last change that this session has heard of.
    pub fn get(&self, relation: Oid, read: impl Fn() -> Option<T>) -> Option<Rc<T>> {
        // An invalidation may arrive while `read` runs. Its value is then out of date, and is read again.
        loop {
            let now = generation();
            {
                let contents = self.contents.borrow();
                if contents.generation == now
                    && let Some(value) = contents.values.get(&relation)
                {
                    return value.clone();
                }
            }

            let value = watching_lookups(&read).map(Rc::new);
            let mut contents = self.contents.borrow_mut();
            if contents.generation != now {
                contents.generation = now;
                contents.values.clear();
            }
            contents.values.insert(relation, value);
        }
    }
}

/// Runs `read`, and watches every object that it looks up in the catalogs.
fn watching_lookups<T>(read: impl FnOnce() -> T) -> T {
    IS_READING.with_value(true, read)
}
