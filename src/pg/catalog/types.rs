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

    /// Whether it is no array, range or composite. Reading one of those could run the checks of a domain inside it.
    pub fn is_scalar(self) -> bool {
        let is_it = |entry: &system::Entry| {
            b"be".contains(&entry.letter(c"typtype")) && entry.oid(c"typarray") != Oid::INVALID
        };
        system::TYPE.one(self.oid, is_it) == Some(true)
    }
}
