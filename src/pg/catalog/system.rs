//! The system catalogs, read as the server reads them: as they are now, whatever the snapshot, with no
//! lock on the objects that they describe and no name looked up on a search path.

use std::ffi::CStr;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid};

use super::cache;
use super::entry::column_number;
pub use super::entry::{Bound, Entry, StoredOption};

/// A system catalog, with the index that it is searched by.
#[derive(Clone, Copy)]
pub struct Catalog {
    /// The catalog's OID.
    relation: u32,
    /// The index's OID.
    index: u32,
    /// The leading columns of the index, which hold OIDs.
    keys: &'static [&'static CStr],
    /// Whether scans use the calling statement's snapshot, and not a new one.
    as_of_caller: bool,
}

const fn catalog(relation: u32, index: u32, keys: &'static [&'static CStr]) -> Catalog {
    Catalog { relation, index, keys, as_of_caller: false }
}

pub const ATTRIBUTES: Catalog = catalog(1249, 2659, &[c"attrelid"]);
pub const CHILDREN: Catalog = catalog(2611, 2187, &[c"inhparent"]);
pub const CLASS: Catalog = catalog(1259, 2662, &[c"oid"]);
pub const COLLATION: Catalog = catalog(3456, 3085, &[c"oid"]);
pub const CONSTRAINT: Catalog = catalog(2606, 2667, &[c"oid"]);
pub const CONSTRAINTS: Catalog = catalog(2606, 2665, &[c"conrelid"]);
pub const DATABASE: Catalog = catalog(1262, 2672, &[c"oid"]);
pub const DEFAULT: Catalog = catalog(2604, 2657, &[c"oid"]);
pub const DEPENDENCIES: Catalog = catalog(2608, 2673, &[c"classid", c"objid"]);
pub const DEPENDENTS: Catalog = catalog(2608, 2674, &[c"refclassid", c"refobjid"]);
pub const EXTENSION: Catalog = catalog(3079, 3080, &[c"oid"]);
pub const FOREIGN_TABLE: Catalog = catalog(3118, 3119, &[c"ftrelid"]);
pub const INDEX: Catalog = catalog(2610, 2679, &[c"indexrelid"]);
pub const INDEXES: Catalog = catalog(2610, 2678, &[c"indrelid"]);
pub const PARENTS: Catalog = catalog(2611, 2680, &[c"inhrelid"]);
pub const PARTITIONED_TABLE: Catalog = catalog(3350, 3351, &[c"partrelid"]);
pub const POLICY: Catalog = catalog(3256, 3257, &[c"oid"]);
pub const POLICIES: Catalog = catalog(3256, 3258, &[c"polrelid"]);
pub const PROCEDURE: Catalog = catalog(1255, 2690, &[c"oid"]);
pub const PUBLICATION: Catalog = catalog(6104, 6110, &[c"oid"]);
pub const PUBLISHED: Catalog = catalog(6106, 6113, &[c"prrelid", c"prpubid"]);
pub const RULE: Catalog = catalog(2618, 2692, &[c"oid"]);
pub const RULES: Catalog = catalog(2618, 2693, &[c"ev_class"]);
pub const SEQUENCE: Catalog = catalog(2224, 5002, &[c"seqrelid"]);
pub const SERVER: Catalog = catalog(1417, 113, &[c"oid"]);
pub const STATISTICS: Catalog = catalog(3381, 3379, &[c"stxrelid"]);
pub const SUBSCRIPTIONS: Catalog = catalog(6102, 6117, &[c"srrelid"]);
pub const TABLESPACE: Catalog = catalog(1213, 2697, &[c"oid"]);
pub const TRIGGER: Catalog = catalog(2620, 2702, &[c"oid"]);
pub const TRIGGERS: Catalog = catalog(2620, 2701, &[c"tgrelid"]);
pub const TYPE: Catalog = catalog(1247, 2703, &[c"oid"]);
pub const USER_MAPPING: Catalog = catalog(1418, 175, &[c"umuser", c"umserver"]);
pub const WRAPPER: Catalog = catalog(2328, 112, &[c"oid"]);

impl Catalog {
    /// The catalog's own OID, as dependencies name it.
    pub fn class(self) -> Oid {
        self.relation.into()
    }

    /// This catalog as the calling statement's snapshot sees it.
    pub fn as_of_caller(self) -> Self {
        Self { as_of_caller: true, ..self }
    }

    /// Reads the rows whose leading keys have these values, in the order of the index.
    pub fn all<T>(self, values: &[Oid], read: impl FnMut(&Entry) -> T) -> Vec<T> {
        self.scan(pg_sys::AccessShareLock, values, read)
    }

    /// Reads the row that has this key, if there is one.
    pub fn one<T>(self, value: Oid, read: impl FnMut(&Entry) -> T) -> Option<T> {
        self.all(&[value], read).pop()
    }

    /// Visits rows that are to be changed with [`Entry::update`].
    pub(in crate::pg) fn change(self, values: &[Oid], visit: impl FnMut(&Entry)) {
        self.scan(pg_sys::RowExclusiveLock, values, visit);
        // SAFETY: the call makes the changes visible.
        unsafe { pg_sys::CommandCounterIncrement() }
    }

    fn scan<T>(self, lock: u32, values: &[Oid], mut read: impl FnMut(&Entry) -> T) -> Vec<T> {
        cache::note_lookup(values);
        // SAFETY: the OID is a catalog's. After an error the abort closes it.
        let relation = unsafe { pg_sys::table_open(self.class(), lock as i32) };

        let equal = pg_sys::BTEqualStrategyNumber as u16;
        let mut keys = vec![pg_sys::ScanKeyData::default(); values.len()];
        for ((key, name), &value) in keys.iter_mut().zip(self.keys).zip(values) {
            // SAFETY: the relation is open, and its key columns hold OIDs.
            unsafe {
                let column = column_number(relation, name) as i16;
                pg_sys::ScanKeyInit(key, column, equal, pg_sys::F_OIDEQ.into(), value.into());
            }
        }

        let index = self.index.into();
        let count = keys.len() as i32;
        let mut found = Vec::new();
        // SAFETY: this follows the server's own scans. After an error the abort ends the scan.
        unsafe {
            let snapshot = if self.as_of_caller { pg_sys::GetActiveSnapshot() } else { null_mut() };
            let scan = pg_sys::systable_beginscan(relation, index, true, snapshot, count, keys.as_mut_ptr());
            while let Some(tuple) = pg_sys::systable_getnext(scan).as_mut() {
                found.push(read(&Entry::new(relation, tuple)));
            }
            pg_sys::systable_endscan(scan);
            pg_sys::table_close(relation, lock as i32);
        }
        found
    }
}
