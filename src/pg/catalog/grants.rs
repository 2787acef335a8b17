//! The privileges on a relation and its columns, read and written whole. GRANT cannot say who granted.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, AclItem, AclMode, Datum, Oid};

use super::roles::Role;
use super::system::{self, Entry};
use crate::pg::runtime::locks::Lock;
use crate::pg::values::datum;
use crate::pg::values::name::Name;

/// The bits above these say which privileges may be passed on.
const PRIVILEGE_BITS: u32 = AclMode::BITS / 2;
pub const SELECT: AclMode = pg_sys::ACL_SELECT as AclMode;
pub const REFERENCES: AclMode = pg_sys::ACL_REFERENCES as AclMode;
pub const TRIGGER: AclMode = pg_sys::ACL_TRIGGER as AclMode;
pub const TRUNCATE: AclMode = pg_sys::ACL_TRUNCATE as AclMode;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Grant {
    pub to: Role,
    pub by: Role,
    pub rights: AclMode,
}

impl Grant {
    /// Takes these privileges away, and the right to pass them on.
    pub fn revoke(&mut self, privileges: AclMode) {
        self.rights &= !(privileges | privileges << PRIVILEGE_BITS);
    }

    /// Takes away only the right to pass these privileges on.
    pub fn revoke_grant_options(&mut self, privileges: AclMode) {
        self.rights &= !(privileges << PRIVILEGE_BITS);
    }

    pub fn has_grant_option(self) -> bool {
        self.rights != self.privileges()
    }

    pub fn privileges(self) -> AclMode {
        self.rights & ((1 << PRIVILEGE_BITS) - 1)
    }
}

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Grants {
    /// `None` if nothing was ever granted, which leaves all to the owner.
    pub on_table: Option<Vec<Grant>>,
    /// For the columns that have any.
    pub on_columns: Vec<(Name, Vec<Grant>)>,
}

impl Grants {
    pub fn of(relation: Oid) -> Self {
        let of_column = |entry: &Entry| {
            Some((entry.name(c"attname"), read(entry, c"attacl").filter(|_| is_live(entry))?))
        };
        Self {
            on_table: system::CLASS.one(relation, |entry| read(entry, c"relacl")).flatten(),
            on_columns: system::ATTRIBUTES.all(&[relation], of_column).into_iter().flatten().collect(),
        }
    }

    /// Those on the table and those on its columns.
    pub fn all(&self) -> impl Iterator<Item = &Grant> {
        self.on_table.iter().chain(self.on_columns.iter().map(|(_, grants)| grants)).flatten()
    }

    /// The grants on a table of this owner, spelled out so that they can be added to.
    pub fn on_table_of(&mut self, owner: Role) -> &mut Vec<Grant> {
        // SAFETY: acldefault returns a new array of AclItem.
        let usual = || unsafe {
            datum::elements(pg_sys::acldefault(pg_sys::ObjectType::OBJECT_TABLE, owner.0).into())
        };
        self.on_table.get_or_insert_with(|| usual().into_iter().map(grant).collect())
    }

    /// Makes these the grants of a relation that `owner` owns. The caller decides who may do this.
    pub fn store(&self, relation: Oid, owner: Role) {
        if *self == Self::of(relation) {
            return;
        }
        // VACUUM writes pg_class in place, and this keeps it away.
        Lock::ShareUpdateExclusive.take(relation);
        let write = |entry: &Entry, column, number: i64, new: Option<&Vec<Grant>>| {
            let old = read(entry, column);
            if old.as_ref() == new {
                return;
            }
            let [old, array] =
                [old.as_ref(), new].map(|grants| grants.map_or(null_mut(), |grants| array(grants)));
            let (mut before, mut after) = (null_mut(), null_mut());
            // SAFETY: as in the server's ExecGrant_Relation. The new value is an aclitem[].
            unsafe {
                entry.update(&[(column, new.map(|_| array.into()))]);
                let (had, has) =
                    (pg_sys::aclmembers(old, &mut before), pg_sys::aclmembers(array, &mut after));
                let class = system::CLASS.class();
                pg_sys::updateAclDependencies(
                    class,
                    relation,
                    number as i32,
                    owner.0,
                    had,
                    before,
                    has,
                    after,
                );
            }
        };
        system::CLASS.change(&[relation], |entry| write(entry, c"relacl", 0, self.on_table.as_ref()));
        system::ATTRIBUTES.change(&[relation], |entry| {
            if !is_live(entry) {
                return;
            }
            let new = self.on_columns.iter().find(|column| column.0 == entry.name(c"attname"));
            write(
                entry,
                c"attacl",
                entry.number(c"attnum"),
                new.map(|column| &column.1).filter(|new| !new.is_empty()),
            );
        });
    }
}

/// A dropped column keeps its grants, though their roles may be gone.
fn is_live(column: &Entry) -> bool {
    !column.flag(c"attisdropped")
}

fn read(entry: &Entry, column: &std::ffi::CStr) -> Option<Vec<Grant>> {
    Some(entry.elements(column, &[pg_sys::ACLITEMARRAYOID])?.into_iter().map(grant).collect())
}

fn grant(datum: Datum) -> Grant {
    // SAFETY: every caller passes an element of an aclitem[].
    let item = unsafe { datum.cast_mut_ptr::<AclItem>().read_unaligned() };
    Grant { to: Role(item.ai_grantee), by: Role(item.ai_grantor), rights: item.ai_privs }
}

/// Without the grants that have no rights left.
fn array(grants: &[Grant]) -> *mut pg_sys::Acl {
    let items = grants.iter().filter(|grant| grant.rights != 0);
    let items: Vec<_> = items
        .map(|grant| AclItem { ai_grantee: grant.to.0, ai_grantor: grant.by.0, ai_privs: grant.rights })
        .collect();
    let mut datums: Vec<_> = items.iter().map(|item| Datum::from(std::ptr::from_ref(item))).collect();
    // SAFETY: the datums point at AclItems, which the array copies. An empty list must still have one dimension.
    unsafe {
        let (of, mut length, mut by_value, mut alignment) = (pg_sys::ACLITEMOID, 0, false, 0);
        pg_sys::get_typlenbyvalalign(of, &mut length, &mut by_value, &mut alignment);
        match datums.len() as i32 {
            0 => pg_sys::make_empty_acl(),
            count => {
                pg_sys::construct_array(datums.as_mut_ptr(), count, of, length.into(), by_value, alignment)
            }
        }
    }
}
