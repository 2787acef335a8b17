//! The privileges on a relation and its columns, read and written whole. GRANT cannot say who granted.

use std::ffi::CStr;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, AclItem, AclMode, Datum, Oid};

use super::roles::Role;
use super::system::{self, Entry};
use crate::pg::runtime::locks::Lock;
use crate::pg::values::datum;
use crate::pg::values::name::Name;

/// How many of the low bits of an [`AclMode`] are privileges. The bits above them say which may be passed on.
const PRIVILEGE_BITS: u32 = AclMode::BITS / 2;

pub const SELECT: AclMode = pg_sys::ACL_SELECT as AclMode;
pub const REFERENCES: AclMode = pg_sys::ACL_REFERENCES as AclMode;
pub const TRIGGER: AclMode = pg_sys::ACL_TRIGGER as AclMode;
pub const TRUNCATE: AclMode = pg_sys::ACL_TRUNCATE as AclMode;
/// The privilege to reindex and vacuum, which came with PostgreSQL 17.
#[cfg(any(feature = "pg17", feature = "pg18"))]
pub const MAINTAIN: AclMode = pg_sys::ACL_MAINTAIN as AclMode;
#[cfg(any(feature = "pg15", feature = "pg16"))]
pub const MAINTAIN: AclMode = 0;

/// One item of an access control list: what one role has granted to another.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Grant {
    pub to: Role,
    pub by: Role,
    /// The privileges and their grant options.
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

    /// The privileges without their grant options.
    pub fn privileges(self) -> AclMode {
        self.rights & ((1 << PRIVILEGE_BITS) - 1)
    }
}

/// The grants on one column.
#[derive(Clone, PartialEq, Eq)]
pub struct ColumnGrants {
    pub column: Name,
    pub grants: Vec<Grant>,
}

/// All the grants on one relation.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Grants {
    /// The grants on the whole table, or `None` if nothing was ever granted, which leaves all to the owner.
    pub on_table: Option<Vec<Grant>>,
    /// The grants of each column that has any.
    pub on_columns: Vec<ColumnGrants>,
}

impl Grants {
    pub fn of(relation: Oid) -> Self {
        let of_column = |column: &Entry| {
            let name = column.name(c"attname");
            let grants = read_acl(column, c"attacl")?;
            if is_live(column) { Some(ColumnGrants { column: name, grants }) } else { None }
        };
        Self {
            on_table: system::CLASS.one(relation, |entry| read_acl(entry, c"relacl")).flatten(),
            on_columns: system::ATTRIBUTES.all(&[relation], of_column).into_iter().flatten().collect(),
        }
    }

    /// The grants on the table, and then those on its columns.
    pub fn all(&self) -> impl Iterator<Item = &Grant> {
        self.on_table.iter().chain(self.on_columns.iter().map(|list| &list.grants)).flatten()
    }

    /// The grants on a table of this owner, spelled out so that they can be added to.
    pub fn on_table_of(&mut self, owner: Role) -> &mut Vec<Grant> {
        self.on_table.get_or_insert_with(|| default_grants(owner))
    }

    /// Makes these the grants of a relation that `owner` owns. The caller decides who may do this.
    pub fn store(&self, relation: Oid, owner: Role) {
        if *self == Self::of(relation) {
            return;
        }
        // VACUUM writes pg_class in place, and this keeps it away.
        Lock::ShareUpdateExclusive.take(relation);

        let table = AclTarget { relation, owner, column_number: 0, catalog_column: c"relacl" };
        system::CLASS.change(&[relation], |entry| table.write(entry, self.on_table.as_deref()));
        system::ATTRIBUTES.change(&[relation], |entry| {
            if is_live(entry) {
                let column_number = entry.number(c"attnum") as i32;
                let column = AclTarget { column_number, catalog_column: c"attacl", ..table };
                column.write(entry, self.on_column(&entry.name(c"attname")));
            }
        });
    }

    /// The grants on one column, if it has any.
    fn on_column(&self, column: &Name) -> Option<&[Grant]> {
        let grants = &self.on_columns.iter().find(|list| list.column == *column)?.grants;
        if grants.is_empty() { None } else { Some(grants) }
    }
}

/// A table or a column whose access control list is to be written.
struct AclTarget {
    relation: Oid,
    owner: Role,
    /// The column's number, or 0 for the whole table.
    column_number: i32,
    /// The column of `pg_class` or `pg_attribute` that holds the list.
    catalog_column: &'static CStr,
}

impl AclTarget {
    /// Replaces the list in the target's catalog row, which must come from [`system::Catalog::change`], and records
    /// which roles it depends on.
    fn write(&self, entry: &Entry, new: Option<&[Grant]>) {
        let old = read_acl(entry, self.catalog_column);
        if old.as_deref() == new {
            return;
        }
        let old_acl = old.as_deref().map(make_acl);
        let new_acl = new.map(make_acl);
        let mut old_roles = null_mut();
        let mut new_roles = null_mut();
        // SAFETY: this follows the server's ExecGrant_Relation. The new value is an aclitem[].
        unsafe {
            entry.update(&[(self.catalog_column, new_acl.map(Datum::from))]);
            let old_count = pg_sys::aclmembers(old_acl.unwrap_or(null_mut()), &mut old_roles);
            let new_count = pg_sys::aclmembers(new_acl.unwrap_or(null_mut()), &mut new_roles);
            pg_sys::updateAclDependencies(
                system::CLASS.class(),
                self.relation,
                self.column_number,
                self.owner.oid(),
                old_count,
                old_roles,
                new_count,
                new_roles,
            );
        }
    }
}

/// Whether a column has not been dropped. A dropped column keeps its grants, though their roles may be gone.
fn is_live(column: &Entry) -> bool {
    !column.flag(c"attisdropped")
}

/// The grants that a table has while nothing was ever granted on it.
fn default_grants(owner: Role) -> Vec<Grant> {
    // SAFETY: acldefault returns a new array of AclItem.
    let items =
        unsafe { datum::elements(pg_sys::acldefault(pg_sys::ObjectType::OBJECT_TABLE, owner.oid()).into()) };
    items.into_iter().map(read_item).collect()
}

fn read_acl(entry: &Entry, column: &CStr) -> Option<Vec<Grant>> {
    let items = entry.elements(column, &[pg_sys::ACLITEMARRAYOID])?;
    Some(items.into_iter().map(read_item).collect())
}

fn read_item(datum: Datum) -> Grant {
    // SAFETY: every caller passes an element of an aclitem[].
    let item = unsafe { datum.cast_mut_ptr::<AclItem>().read_unaligned() };
    Grant { to: Role(item.ai_grantee), by: Role(item.ai_grantor), rights: item.ai_privs }
}

/// Makes an access control list, without the grants that have no rights left.
fn make_acl(grants: &[Grant]) -> *mut pg_sys::Acl {
    let items: Vec<_> = grants
        .iter()
        .filter(|grant| grant.rights != 0)
        .map(|grant| AclItem {
            ai_grantee: grant.to.oid(),
            ai_grantor: grant.by.oid(),
            ai_privs: grant.rights,
        })
        .collect();
    if items.is_empty() {
        // SAFETY: the call only allocates. An empty list must still have one dimension, which it gives.
        return unsafe { pg_sys::make_empty_acl() };
    }
    let mut datums: Vec<_> = items.iter().map(|item| Datum::from(std::ptr::from_ref(item))).collect();
    // SAFETY: the datums point at AclItems, which the array copies.
    unsafe { datum::array(pg_sys::ACLITEMOID, &mut datums) }
}
