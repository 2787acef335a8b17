//! Some columns of a row, copied out of the server's memory.

use pgrx::PgSqlErrorCode::ERRCODE_OBJECT_IN_USE;
use pgrx::pg_sys::{self, Datum, Oid};

use super::name::Name;
use super::nodes::string;
use super::types::{Type, Value};
use crate::pg::runtime::failure::Failure;

/// A column of one table. Its owner may alter the table at any time, so each use checks that it still has its type.
#[derive(Clone, Copy)]
pub struct Field {
    pub(in crate::pg) number: i32,
    /// The column's type as it was declared, which may be a domain.
    declared: Oid,
    pub of: Type,
}

/// A [`Value`] that owns its bytes.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Owned {
    Word(i64),
    Bytes(Box<[u8]>),
}

/// The values of some columns of a row, with `None` for NULL.
pub type Fields = Vec<Option<Owned>>;

impl Field {
    /// Finds a column by its name, in a table that the caller has locked. System columns are not found.
    pub fn find(table: Oid, name: &Name) -> Option<Self> {
        // SAFETY: this is a catalog lookup.
        let number = unsafe { pg_sys::get_attnum(table, string(&name.bytes)) };
        if number <= 0 {
            return None;
        }
        let mut declared = Oid::INVALID;
        let mut modifier = 0;
        let mut collation = Oid::INVALID;
        // SAFETY: this is a catalog lookup.
        unsafe { pg_sys::get_atttypetypmodcoll(table, number, &mut declared, &mut modifier, &mut collation) };
        Some(Self { number: number.into(), declared, of: Type::new(declared, collation) })
    }

    /// Raises an error unless `columns` still has this field, with its type.
    ///
    /// # Safety
    /// `columns` describes this field's table, as it is now.
    #[inline]
    pub(in crate::pg) unsafe fn require_in(self, columns: pg_sys::TupleDesc) {
        // SPI_gettypeid raises no error, and gives 0 for a column that is dropped or was never there.
        unsafe extern "C" {
            fn SPI_gettypeid(columns: pg_sys::TupleDesc, number: i32) -> Oid;
        }
        if unsafe { SPI_gettypeid(columns, self.number) } != self.declared {
            altered_in_use().raise()
        }
    }

    /// Copies this field's value out of a tuple, unless it is NULL.
    ///
    /// # Safety
    /// The tuple is of this field's table, which `columns` describes.
    pub(in crate::pg) unsafe fn in_tuple(
        self,
        tuple: pg_sys::HeapTuple,
        columns: pg_sys::TupleDesc,
    ) -> Option<Owned> {
        let mut is_null = false;
        unsafe {
            self.require_in(columns);
            let datum = pg_sys::SPI_getbinval(tuple, columns, self.number, &mut is_null);
            if is_null { None } else { Some(Owned::of_datum(self.of, datum)) }
        }
    }

    /// Does as [`Self::in_slot`] for a row that is yet to be inserted. It has a NULL of any type for a generated column.
    ///
    /// # Safety
    /// The slot holds a row with a column for each of this field's table.
    pub(in crate::pg) unsafe fn in_slot_of_plan(self, slot: *mut pg_sys::TupleTableSlot) -> Option<Owned> {
        unsafe {
            let has_type = pg_sys::SPI_gettypeid((*slot).tts_tupleDescriptor, self.number) == self.declared;
            if has_type { self.in_slot(slot) } else { None }
        }
    }

    /// Copies this field's value out of a slot, unless it is NULL.
    ///
    /// # Safety
    /// The slot holds a row of this field's table.
    pub(in crate::pg) unsafe fn in_slot(self, slot: *mut pg_sys::TupleTableSlot) -> Option<Owned> {
        unsafe {
            self.require_in((*slot).tts_tupleDescriptor);
            if i32::from((*slot).tts_nvalid) < self.number {
                pg_sys::slot_getsomeattrs_int(slot, self.number);
            }
            let at = self.number as usize - 1;
            if *(*slot).tts_isnull.add(at) {
                return None;
            }
            Some(Owned::of_datum(self.of, *(*slot).tts_values.add(at)))
        }
    }
}

impl Owned {
    /// Copies the value that a datum holds.
    ///
    /// # Safety
    /// The datum is of the type `of`, and is not NULL.
    pub(in crate::pg) unsafe fn of_datum(of: Type, datum: Datum) -> Self {
        unsafe { of.value(datum, &mut Vec::new()).into() }
    }

    pub fn value(&self) -> Value<'_> {
        match self {
            Self::Word(word) => Value::Word(*word),
            Self::Bytes(bytes) => Value::Bytes(bytes),
        }
    }
}

impl From<Value<'_>> for Owned {
    fn from(value: Value) -> Self {
        match value {
            Value::Word(word) => Self::Word(word),
            Value::Bytes(bytes) => Self::Bytes(bytes.into()),
        }
    }
}

/// The error for a table that no longer has the shape which the running statement found it in.
#[cold]
pub(in crate::pg) fn altered_in_use() -> Failure {
    Failure::new(ERRCODE_OBJECT_IN_USE, "a table of sbp's was altered while this statement was using it")
        .hint("Leave the tables named _sbp_* as sbp made them. sbp_check says what is wrong with them.")
}

/// A new value from `gen_random_uuid()`.
pub fn random_uuid() -> Owned {
    let uuid = Type::of(pg_sys::UUIDOID);
    // SAFETY: gen_random_uuid takes no argument and returns a uuid.
    unsafe {
        let datum = pg_sys::OidFunctionCall0Coll(pg_sys::F_GEN_RANDOM_UUID.into(), Oid::INVALID);
        Owned::of_datum(uuid, datum)
    }
}
