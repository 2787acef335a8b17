//! Hands a table's sequences over to its successor.

use pgrx::pg_sys::{self, Oid};

use crate::pg::catalog::system;

/// Gives a table's successor the sequences of its serial and identity columns. ALTER TABLE could only make
/// an identity's sequence anew, without its grants, its comment and whatever uses it.
pub fn hand_over_sequences(old: Oid, new: Oid) {
    move_ownership(old, new);
    move_identities(old, new);
}

/// Has each sequence that a column of `old` owns belong to the like-named column of `new`.
fn move_ownership(old: Oid, new: Oid) {
    let class = system::CLASS.class();
    system::DEPENDENTS.change(&[class, old], |entry| {
        // The dependency is automatic for a serial column, and internal for an identity.
        let is_owned_by_column = entry.oid(c"classid") == class
            && entry.number(c"refobjsubid") > 0
            && matches!(entry.letter(c"deptype"), b'a' | b'i');
        if !is_owned_by_column || system::SEQUENCE.one(entry.oid(c"objid"), |_| ()).is_none() {
            return;
        }

        // SAFETY: each value has its column's type. The successor has the same columns by name.
        unsafe {
            pg_sys::LockRelationOid(entry.oid(c"objid"), pg_sys::ShareRowExclusiveLock as i32);
            let name = pg_sys::get_attname(old, entry.number(c"refobjsubid") as i16, false);
            let number = i32::from(pg_sys::get_attnum(new, name));
            entry.update(&[(c"refobjid", Some(new.into())), (c"refobjsubid", Some(number.into()))]);
        }
    });
}

/// Moves the mark of each identity column of `old` to the like-named column of `new`.
fn move_identities(old: Oid, new: Oid) {
    let mut identities = Vec::new();
    system::ATTRIBUTES.change(&[old], |entry| {
        let kind = entry.letter(c"attidentity");
        if kind != 0 {
            identities.push((entry.name(c"attname"), kind));
            // SAFETY: the column is a "char".
            unsafe { entry.update(&[(c"attidentity", Some(0u8.into()))]) };
        }
    });
    system::ATTRIBUTES.change(&[new], |entry| {
        if let Some(&(_, kind)) = identities.iter().find(|(name, _)| *name == entry.name(c"attname")) {
            // SAFETY: the column is a "char".
            unsafe { entry.update(&[(c"attidentity", Some(kind.into()))]) };
        }
    });
}
