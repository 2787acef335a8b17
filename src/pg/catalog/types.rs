//! What the catalogs say of a [`Type`]: its equality operator, and whether it is a scalar.

use pgrx::pg_sys::Oid;

use super::objects::Operator;
use super::system;
use crate::pg::values::types::Type;

impl Type {
    /// The type's own equality, which a type from an extension brings with it.
    pub fn equals(self) -> Operator {
        Operator(self.operators().eq_opr)
    }

    /// Whether the type is not an array, a range or a composite. Reading one of those could run the checks of a domain
    /// inside it.
    pub fn is_scalar(self) -> bool {
        let is_scalar = |entry: &system::Entry| {
            let is_base_or_enum = matches!(entry.letter(c"typtype"), b'b' | b'e');
            // An array is a base type too, but has no array type of its own.
            is_base_or_enum && entry.oid(c"typarray") != Oid::INVALID
        };
        system::TYPE.one(self.oid, is_scalar) == Some(true)
    }
}
