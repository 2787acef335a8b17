//! Reads what a datum holds, and makes arrays of datums, where the caller knows the type.

use pgrx::pg_sys::{self, Datum, Oid};
use pgrx::varlena;

/// The OID in a datum, as `DatumGetObjectId` reads it.
#[inline]
pub(in crate::pg) fn oid(datum: Datum) -> Oid {
    Oid::from_u32(datum.value() as u32)
}

/// The bytes of a varlena, copied to `buffer` if they were compressed or out of line.
///
/// # Safety
/// `datum` is a varlena that lives as long as the result is used.
#[inline(never)]
pub(in crate::pg) unsafe fn payload(datum: *mut pg_sys::varlena, buffer: &mut Vec<u8>) -> &[u8] {
    unsafe {
        if varlena::varatt_is_4b_u(datum) || (varlena::varatt_is_1b(datum) && !varlena::varatt_is_1b_e(datum))
        {
            return varlena::varlena_to_byte_slice(datum);
        }
        let plain = pg_sys::pg_detoast_datum_packed(datum);
        varlena::varlena_to_byte_slice(plain).clone_into(buffer);
        if plain != datum {
            pg_sys::pfree(plain.cast());
        }
        buffer
    }
}

/// The elements of an array that are not NULL, which live as long as the array and the current context.
///
/// # Safety
/// The datum is an array.
pub(in crate::pg) unsafe fn elements(array: Datum) -> Vec<Datum> {
    let mut elements = std::ptr::null_mut();
    let mut nulls = std::ptr::null_mut();
    let mut count = 0;
    unsafe {
        let array = pg_sys::pg_detoast_datum(array.cast_mut_ptr()).cast::<pg_sys::ArrayType>();
        let of = (*array).elemtype;
        let Storage { length, by_value, alignment } = Storage::of(of);
        pg_sys::deconstruct_array(
            array,
            of,
            length.into(),
            by_value,
            alignment,
            &mut elements,
            &mut nulls,
            &mut count,
        );
        (0..count as usize).filter(|&at| !*nulls.add(at)).map(|at| *elements.add(at)).collect()
    }
}

/// Copies datums into a new array in the current context. An array without elements has no dimension.
///
/// # Safety
/// The datums are of the type `of`, and none is NULL.
pub(in crate::pg) unsafe fn array(of: Oid, elements: &mut [Datum]) -> *mut pg_sys::ArrayType {
    let Storage { length, by_value, alignment } = Storage::of(of);
    let count = elements.len() as i32;
    unsafe { pg_sys::construct_array(elements.as_mut_ptr(), count, of, length.into(), by_value, alignment) }
}

/// How the values of a type are laid out in an array.
#[derive(Default)]
struct Storage {
    length: i16,
    by_value: bool,
    alignment: std::ffi::c_char,
}

impl Storage {
    fn of(element_type: Oid) -> Self {
        let mut storage = Self::default();
        let Self { length, by_value, alignment } = &mut storage;
        // SAFETY: this is a catalog lookup.
        unsafe { pg_sys::get_typlenbyvalalign(element_type, length, by_value, alignment) };
        storage
    }
}
