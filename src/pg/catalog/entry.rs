//! One row of a system catalog, whose columns are read and changed by name.

use std::ffi::{CStr, c_char};

use pgrx::pg_sys::{self, Datum, HeapTuple, Oid, TupleDesc};

use crate::pg::runtime::text;
use crate::pg::values::datum;
use crate::pg::values::name::Name;
use crate::pg::values::nodes::{items, string};
use crate::pg::values::types::Type;

// These are declared again to do without pgrx's guard. SPI_fnumber only reads the descriptor, and the others raise no
// error for a column that exists.
unsafe extern "C" {
    fn SPI_fnumber(columns: TupleDesc, name: *const c_char) -> i32;
    fn SPI_getbinval(tuple: HeapTuple, columns: TupleDesc, column: i32, is_null: *mut bool) -> Datum;
    fn SPI_gettypeid(columns: TupleDesc, column: i32) -> Oid;
}

/// A row of a catalog. Its columns go by name, which stays the same where their position changes.
pub struct Entry {
    relation: pg_sys::Relation,
    tuple: HeapTuple,
}

/// An option of a relation, a column or a foreign table.
#[derive(Clone)]
pub struct StoredOption {
    pub name: String,
    pub value: String,
}

/// The values that a partition takes, where its table is partitioned by list on an integer.
#[derive(Clone, Default)]
pub struct Bound {
    pub values: Vec<Option<i64>>,
    pub is_default: bool,
}

impl Entry {
    /// # Safety
    /// The tuple is of this relation, and both live for as long as the entry.
    pub(super) unsafe fn new(relation: pg_sys::Relation, tuple: HeapTuple) -> Self {
        Self { relation, tuple }
    }

    /// The value of a column that has one of these types, unless it is NULL.
    pub(in crate::pg) fn datum(&self, column: &CStr, types: &[Oid]) -> Option<Datum> {
        let mut is_null = false;
        // SAFETY: the tuple is of this relation, and both live for as long as the entry.
        let datum = unsafe {
            let columns = (*self.relation).rd_att;
            let number = column_number(self.relation, column);
            assert!(types.contains(&SPI_gettypeid(columns, number)), "column {column:?} has another type");
            SPI_getbinval(self.tuple, columns, number, &mut is_null)
        };
        if is_null { None } else { Some(datum) }
    }

    /// Reads an `oid`. NULL gives 0.
    pub fn oid(&self, column: &CStr) -> Oid {
        self.datum(column, &[pg_sys::OIDOID]).map_or(Oid::INVALID, datum::oid)
    }

    /// Reads a `boolean`. NULL gives false.
    pub fn flag(&self, column: &CStr) -> bool {
        self.datum(column, &[pg_sys::BOOLOID]).is_some_and(|datum| datum.value() as u8 != 0)
    }

    /// Reads a `"char"`. NULL gives 0.
    pub fn letter(&self, column: &CStr) -> u8 {
        self.datum(column, &[pg_sys::CHAROID]).map_or(0, |datum| datum.value() as u8)
    }

    /// Reads an integer of any width. NULL gives -1.
    pub fn number(&self, column: &CStr) -> i64 {
        let datum = self.datum(column, &[pg_sys::INT2OID, pg_sys::INT4OID, pg_sys::INT8OID]);
        // The server extends the sign of a narrow integer to the whole datum.
        datum.map_or(-1, |datum| datum.value() as i64)
    }

    /// Reads a `name`, unless it is NULL.
    pub fn optional_name(&self, column: &CStr) -> Option<Name> {
        let datum = self.datum(column, &[pg_sys::NAMEOID])?;
        // SAFETY: a name is a C string.
        let name = unsafe { CStr::from_ptr(datum.cast_mut_ptr()) };
        Some(Name::from_server(name.to_bytes()))
    }

    /// Reads a `name` that cannot be NULL.
    pub fn name(&self, column: &CStr) -> Name {
        self.optional_name(column).expect("this name is never null")
    }

    /// Reads a `bytea`, a `text` or a `pg_node_tree`, unless it is NULL.
    pub(in crate::pg) fn bytes(&self, column: &CStr) -> Option<Vec<u8>> {
        self.datum(column, &[pg_sys::BYTEAOID, pg_sys::TEXTOID, pg_sys::PG_NODE_TREEOID]).map(payload)
    }

    /// The arguments of a trigger, from its row in `pg_trigger`.
    pub fn arguments(&self) -> Vec<Name> {
        let all = self.bytes(c"tgargs").unwrap_or_default();
        let count = self.number(c"tgnargs") as usize;
        all.split(|&byte| byte == 0).take(count).map(Name::from_server).collect()
    }

    /// Reads an `int2[]` or an `int2vector`. NULL gives no numbers.
    pub fn numbers(&self, column: &CStr) -> Vec<i64> {
        let elements = self.elements(column, &[pg_sys::INT2ARRAYOID, pg_sys::INT2VECTOROID]);
        elements.unwrap_or_default().into_iter().map(|datum| (datum.value() as i16).into()).collect()
    }

    /// Reads an `oid[]` or an `oidvector`. NULL gives no OIDs.
    pub fn oids(&self, column: &CStr) -> Vec<Oid> {
        let elements = self.elements(column, &[pg_sys::OIDARRAYOID, pg_sys::OIDVECTOROID]);
        elements.unwrap_or_default().into_iter().map(datum::oid).collect()
    }

    /// Reads the names and values of options, which are stored as a `text[]` of `name=value`.
    pub fn options(&self, column: &CStr) -> Vec<StoredOption> {
        let mut options = Vec::new();
        for element in self.elements(column, &[pg_sys::TEXTARRAYOID]).unwrap_or_default() {
            let option = text::from_server(&payload(element));
            if let Some((name, value)) = option.split_once('=') {
                options.push(StoredOption { name: name.to_owned(), value: value.to_owned() });
            }
        }
        options
    }

    /// The bound of a partition, from its row in `pg_class`. Values that are not passed by value, as integers are,
    /// are left out.
    pub fn bound(&self) -> Bound {
        let Some(stored) = self.bytes(c"relpartbound") else { return Bound::default() };
        // SAFETY: the column holds a PartitionBoundSpec.
        let spec = unsafe { &*pg_sys::stringToNode(string(&stored)).cast::<pg_sys::PartitionBoundSpec>() };
        // SAFETY: the list of a PartitionBoundSpec is of constants.
        let constants = unsafe { items::<pg_sys::Const>(spec.listdatums).map(|constant| &*constant) };
        let values = constants.filter(|constant| constant.constbyval).map(word_of).collect();
        Bound { values, is_default: spec.is_default }
    }

    /// The elements of an array that has one of these types, unless the array is NULL.
    pub(in crate::pg) fn elements(&self, column: &CStr, types: &[Oid]) -> Option<Vec<Datum>> {
        let array = self.datum(column, types)?;
        // SAFETY: the column is an array.
        Some(unsafe { datum::elements(array) })
    }

    /// Stores the row with new values in the columns that are named. `None` stands for NULL.
    ///
    /// # Safety
    /// The entry came from `Catalog::change`, and each value has its column's type.
    pub(in crate::pg) unsafe fn update(&self, changes: &[(&CStr, Option<Datum>)]) {
        let mut columns = Vec::new();
        let mut values = Vec::new();
        let mut nulls = Vec::new();
        for &(column, value) in changes {
            columns.push(unsafe { column_number(self.relation, column) });
            values.push(value.unwrap_or(Datum::null()));
            nulls.push(value.is_none());
        }
        unsafe {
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

/// The number of a catalog's column, which must exist.
///
/// # Safety
/// The relation is open.
pub(super) unsafe fn column_number(relation: pg_sys::Relation, column: &CStr) -> i32 {
    let number = unsafe { SPI_fnumber((*relation).rd_att, column.as_ptr()) };
    assert!(number > 0, "the catalog has no column {column:?}");
    number
}

/// The value of a constant whose type is passed by value, unless it is NULL.
fn word_of(constant: &pg_sys::Const) -> Option<i64> {
    if constant.constisnull {
        return None;
    }
    // SAFETY: a constant's datum is of the constant's type.
    Some(unsafe { Type::of(constant.consttype).value(constant.constvalue, &mut Vec::new()).word() })
}

fn payload(datum: Datum) -> Vec<u8> {
    // SAFETY: every caller has checked that the column's type has a variable length.
    unsafe { datum::payload(datum.cast_mut_ptr(), &mut Vec::new()).to_vec() }
}
