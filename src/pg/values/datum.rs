//! Reads what a datum holds, where the caller knows its type.

use pgrx::pg_sys::{self, Datum, Oid};
use pgrx::varlena;

/// The OID in a datum, as `DatumGetObjectId` reads it.
#[inline]
pub(in crate::pg) fn oid(datum: Datum) -> Oid {
    Oid::from_u32(datum.value() as u32)
}

/// The bytes of a varlena, copied to `buffer` if they were compressed or out of line.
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

/// The elements of an array that are not NULL, which live as long as it and the current context.
///
/// # Safety
/// The datum is an array.
pub(in crate::pg) unsafe fn elements(array: Datum) -> Vec<Datum> {
    let (mut elements, mut nulls, mut count) = (std::ptr::null_mut(), std::ptr::null_mut(), 0);
    let (mut length, mut by_value, mut alignment) = (0, false, 0);
    unsafe {
        let array = pg_sys::pg_detoast_datum(array.cast_mut_ptr()).cast::<pg_sys::ArrayType>();
        let of = (*array).elemtype;
        pg_sys::get_typlenbyvalalign(of, &mut length, &mut by_value, &mut alignment);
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
