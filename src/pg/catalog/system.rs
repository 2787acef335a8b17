//! The system catalogs, read as the server reads them: as they are now, whatever the snapshot, with no
//! lock on the objects that they describe and no name looked up on a search path.

use std::ffi::CStr;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, Oid};

use super::cache;
use crate::pg::runtime::text;
use crate::pg::values::datum;
use crate::pg::values::name::Name;
use crate::pg::values::nodes::{items, string};
use crate::pg::values::types::Type;

/// A catalog, with the index that it is searched by and the leading columns of that, which hold OIDs.
#[derive(Clone, Copy)]
pub struct Catalog {
    relation: u32,
    index: u32,
    keys: &'static [&'static CStr],
    as_of_caller: bool,
}

const fn catalog(relation: u32, index: u32, keys: &'static [&'static CStr]) -> Catalog {
    Catalog { relation, index, keys, as_of_caller: false }
}

pub const ATTRIBUTES: Catalog = catalog(1249, 2659, &[c"attrelid"]);
pub const CHILDREN: Catalog = catalog(2611, 2187, &[c"inhparent"]);
pub const CLASS: Catalog = catalog(1259, 2662, &[c"oid"]);
pub const CONSTRAINT: Catalog = catalog(2606, 2667, &[c"oid"]);
pub const CONSTRAINTS: Catalog = catalog(2606, 2665, &[c"conrelid"]);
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

/// A row of a catalog. Its columns go by name, which stays the same where their position changes.
pub struct Entry {
    relation: pg_sys::Relation,
    tuple: pg_sys::HeapTuple,
}

/// The values that a partition of a table that is partitioned by list on an integer takes.
#[derive(Clone, Default)]
pub struct Bound {
    pub values: Vec<Option<i64>>,
    pub is_default: bool,
}

impl Catalog {
    /// The catalog's own OID, as dependencies name it.
    pub fn class(self) -> Oid {
        self.relation.into()
    }

    /// As the calling statement's snapshot has it.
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
        // SAFETY: makes the changes visible.
        unsafe { pg_sys::CommandCounterIncrement() }
    }

    fn scan<T>(self, lock: u32, values: &[Oid], mut read: impl FnMut(&Entry) -> T) -> Vec<T> {
        cache::looks_up(values);
        // SAFETY: as in the server's own scans. After an error the abort ends the scan.
        unsafe {
            let (relation, mut found) = (pg_sys::table_open(self.class(), lock as i32), Vec::new());
            let mut keys = vec![pg_sys::ScanKeyData::default(); values.len()];
            for ((key, name), &value) in keys.iter_mut().zip(self.keys).zip(values) {
                let (column, equal) = (position(relation, name) as i16, pg_sys::BTEqualStrategyNumber as u16);
                pg_sys::ScanKeyInit(key, column, equal, pg_sys::F_OIDEQ.into(), value.into());
            }
            let snapshot = if self.as_of_caller { pg_sys::GetActiveSnapshot() } else { null_mut() };
            let (index, count) = (self.index.into(), keys.len() as i32);
            let scan = pg_sys::systable_beginscan(relation, index, true, snapshot, count, keys.as_mut_ptr());
            while let Some(tuple) = pg_sys::systable_getnext(scan).as_mut() {
                found.push(read(&Entry { relation, tuple }));
            }
            pg_sys::systable_endscan(scan);
            pg_sys::table_close(relation, lock as i32);
            found
        }
    }
}

/// # Safety
/// The relation is open.
unsafe fn position(relation: pg_sys::Relation, column: &CStr) -> i32 {
    // SAFETY: reads the descriptor, and raises no error, so it can do without pgrx's guard.
    unsafe extern "C" {
        fn SPI_fnumber(columns: pg_sys::TupleDesc, name: *const std::ffi::c_char) -> i32;
    }
    let position = unsafe { SPI_fnumber((*relation).rd_att, column.as_ptr()) };
    assert!(position > 0, "the catalog has no column {column:?}");
    position
}

impl Entry {
    /// The value of a column that has one of these types.
    pub(in crate::pg) fn datum(&self, column: &CStr, types: &[Oid]) -> Option<Datum> {
        // SAFETY: these raise no error for a column that exists.
        unsafe extern "C" {
            fn SPI_getbinval(
                _: pg_sys::HeapTuple,
                _: pg_sys::TupleDesc,
                column: i32,
                is_null: *mut bool,
            ) -> Datum;
            fn SPI_gettypeid(_: pg_sys::TupleDesc, column: i32) -> Oid;
        }
        let mut is_null = false;
        // SAFETY: the tuple is of this relation, and both live for as long as the entry.
        unsafe {
            let (columns, at) = ((*self.relation).rd_att, position(self.relation, column));
            assert!(types.contains(&SPI_gettypeid(columns, at)), "column {column:?} has another type");
            Some(SPI_getbinval(self.tuple, columns, at, &mut is_null)).filter(|_| !is_null)
        }
    }

    pub fn oid(&self, column: &CStr) -> Oid {
        self.datum(column, &[pg_sys::OIDOID]).map_or(Oid::INVALID, datum::oid)
    }

    pub fn flag(&self, column: &CStr) -> bool {
        self.datum(column, &[pg_sys::BOOLOID]).is_some_and(|datum| datum.value() as u8 != 0)
    }

    /// A `"char"`.
    pub fn letter(&self, column: &CStr) -> u8 {
        self.datum(column, &[pg_sys::CHAROID]).map_or(0, |datum| datum.value() as u8)
    }

    /// An integer of any width; -1 for NULL. The server extends their sign.
    pub fn number(&self, column: &CStr) -> i64 {
        self.datum(column, &[pg_sys::INT2OID, pg_sys::INT4OID, pg_sys::INT8OID])
            .map_or(-1, |it| it.value() as i64)
    }

    /// `None` for NULL.
    pub fn optional_name(&self, column: &CStr) -> Option<Name> {
        // SAFETY: a name is a C string.
        let text = |datum: Datum| unsafe { CStr::from_ptr(datum.cast_mut_ptr()) }.to_bytes();
        self.datum(column, &[pg_sys::NAMEOID]).map(|datum| Name::from_server(text(datum)))
    }

    pub fn name(&self, column: &CStr) -> Name {
        self.optional_name(column).expect("this name is never null")
    }

    pub(in crate::pg) fn bytes(&self, column: &CStr) -> Option<Vec<u8>> {
        self.datum(column, &[pg_sys::BYTEAOID, pg_sys::PG_NODE_TREEOID]).map(payload)
    }

    /// The arguments of a trigger.
    pub fn arguments(&self) -> Vec<Name> {
        let all = self.bytes(c"tgargs").unwrap_or_default();
        all.split(|&byte| byte == 0).take(self.number(c"tgnargs") as usize).map(Name::from_server).collect()
    }

    /// An `int2[]` or an `int2vector`; empty for NULL.
    pub fn numbers(&self, column: &CStr) -> Vec<i64> {
        let elements = self.elements(column, &[pg_sys::INT2ARRAYOID, pg_sys::INT2VECTOROID]);
        elements.unwrap_or_default().into_iter().map(|datum| (datum.value() as i16).into()).collect()
    }

    pub fn oids(&self, column: &CStr) -> Vec<Oid> {
        let elements =
            self.elements(column, &[pg_sys::OIDARRAYOID, pg_sys::OIDVECTOROID]).unwrap_or_default();
        elements.into_iter().map(datum::oid).collect()
    }

    /// Options, which are stored as `name=value`.
    pub fn options(&self, column: &CStr) -> Vec<(String, String)> {
        let texts =
            self.elements(column, &[pg_sys::TEXTARRAYOID]).unwrap_or_default().into_iter().map(payload);
        let pair =
            |option: String| option.split_once('=').map(|(name, value)| (name.to_owned(), value.to_owned()));
        texts.filter_map(|option| pair(text::from_server(&option))).collect()
    }

    /// Of a partition's row in `pg_class`. Values of other types than the integers are left out.
    pub fn bound(&self) -> Bound {
        let Some(stored) = self.bytes(c"relpartbound") else { return Bound::default() };
        // SAFETY: the column holds a PartitionBoundSpec, whose list is of constants.
        unsafe {
            let spec = &*pg_sys::stringToNode(string(&stored)).cast::<pg_sys::PartitionBoundSpec>();
            let constants = items::<pg_sys::Const>(spec.listdatums).map(|constant| &*constant);
            let value =
                |it: &pg_sys::Const| Type::of(it.consttype).value(it.constvalue, &mut Vec::new()).word();
            let values = constants.filter(|it| it.constbyval).map(|it| (!it.constisnull).then(|| value(it)));
            Bound { values: values.collect(), is_default: spec.is_default }
        }
    }

    pub(in crate::pg) fn elements(&self, column: &CStr, types: &[Oid]) -> Option<Vec<Datum>> {
        // SAFETY: the column is an array.
        self.datum(column, types).map(|datum| unsafe { datum::elements(datum) })
    }

    /// # Safety
    /// The entry came from [`Catalog::change`], and each value has its column's type.
    pub(in crate::pg) unsafe fn update(&self, changes: &[(&CStr, Option<Datum>)]) {
        unsafe {
            let mut columns: Vec<_> =
                changes.iter().map(|change| position(self.relation, change.0)).collect();
            let mut values: Vec<_> = changes.iter().map(|change| change.1.unwrap_or(Datum::null())).collect();
            let mut nulls: Vec<_> = changes.iter().map(|change| change.1.is_none()).collect();
            let new = pg_sys::heap_modify_tuple_by_cols(
                self.tuple,
                (*self.relation).rd_att,
                changes.len() as i32,
                columns.as_mut_ptr(),
                values.as_mut_ptr(),
                nulls.as_mut_ptr(),
            );
            pg_sys::CatalogTupleUpdate(self.relation, &raw mut (*new).t_self, new);
        }
    }
}

fn payload(datum: Datum) -> Vec<u8> {
    // SAFETY: every caller has checked that the column's type has a variable length.
    unsafe { datum::payload(datum.cast_mut_ptr(), &mut Vec::new()).to_vec() }
}
