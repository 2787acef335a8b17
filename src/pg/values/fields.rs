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
    /// With its domain, if it has one.
    declared: Oid,
    pub of: Type,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Owned {
    Word(i64),
    Bytes(Box<[u8]>),
}

/// `None` is NULL.
pub type Fields = Vec<Option<Owned>>;

impl Field {
    /// The caller has locked the table.
    pub fn find(table: Oid, name: &Name) -> Option<Self> {
        let (mut of, mut modifier, mut collation) = (Oid::INVALID, 0, Oid::INVALID);
        // SAFETY: catalog lookups.
        unsafe {
            let number = Some(pg_sys::get_attnum(table, string(&name.bytes))).filter(|&number| number > 0)?;
            pg_sys::get_atttypetypmodcoll(table, number, &mut of, &mut modifier, &mut collation);
            Some(Self { number: number.into(), declared: of, of: Type::new(of, collation) })
        }
    }

    /// Raises an error unless it is one of these columns.
    ///
    /// # Safety
    /// They describe this field's table, as it is now.
    #[inline]
    pub(in crate::pg) unsafe fn require_in(self, columns: pg_sys::TupleDesc) {
        // It raises no error, and gives 0 for a column that is dropped or was never there.
        unsafe extern "C" {
            fn SPI_gettypeid(columns: pg_sys::TupleDesc, number: i32) -> Oid;
        }
        if unsafe { SPI_gettypeid(columns, self.number) } != self.declared {
            altered_in_use().raise()
        }
    }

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
            (!is_null).then(|| Owned::of_datum(self.of, datum))
        }
    }

    /// # Safety
    /// The slot holds a row of this field's table.
    pub(in crate::pg) unsafe fn in_slot(self, slot: *mut pg_sys::TupleTableSlot) -> Option<Owned> {
        unsafe {
            self.require_in((*slot).tts_tupleDescriptor);
            if i32::from((*slot).tts_nvalid) < self.number {
                pg_sys::slot_getsomeattrs_int(slot, self.number);
            }
            let at = self.number as usize - 1;
            (!*(*slot).tts_isnull.add(at)).then(|| Owned::of_datum(self.of, *(*slot).tts_values.add(at)))
        }
    }
}

impl Owned {
    /// # Safety
    /// The datum is of this type, and is not NULL.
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

pub fn random_uuid() -> Owned {
    // SAFETY: the function returns a uuid.
    unsafe {
        Owned::of_datum(
            Type::of(pg_sys::UUIDOID),
            pg_sys::OidFunctionCall0Coll(pg_sys::F_GEN_RANDOM_UUID.into(), Oid::INVALID),
        )
    }
}
