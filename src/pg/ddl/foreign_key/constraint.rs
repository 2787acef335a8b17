//! A foreign key and its copies, as `pg_constraint` has them.

use pgrx::pg_sys::Oid;

use crate::pg::catalog::objects::Object;
use crate::pg::catalog::system::{self, Catalog, Entry};
use crate::pg::runtime::locks::Lock;
use crate::pg::values::name::Name;

/// A row of `pg_constraint`: a foreign key, or the copy that a partition at either end has of one.
pub(super) struct Constraint {
    pub oid: Oid,
    pub name: Name,
    /// The referencing table.
    pub table: Oid,
    /// The numbers of the referencing columns.
    pub columns: Vec<i64>,
    pub referenced_table: Oid,
    /// The unique index of the referenced table.
    pub index: Oid,
}

impl Constraint {
    fn get(oid: Oid) -> Self {
        let read = |entry: &Entry| Self {
            oid,
            name: entry.name(c"conname"),
            table: entry.oid(c"conrelid"),
            columns: entry.numbers(c"conkey"),
            referenced_table: entry.oid(c"confrelid"),
            index: entry.oid(c"conindid"),
        };
        system::CONSTRAINT.one(oid, read).expect("the table that it references is locked")
    }

    /// A foreign key and its copies on the partitions of the referencing table, each with its table locked.
    pub fn with_copies(key: Oid, lock: Lock) -> Vec<Self> {
        let mut all = Vec::new();
        let mut pending = vec![Self::get(key)];
        while let Some(constraint) = pending.pop() {
            lock.take(constraint.table);
            pending.extend(
                constraint.copies().filter(|copy| copy.referenced_table == constraint.referenced_table),
            );
            all.push(constraint);
        }
        all
    }

    pub fn object(&self) -> Object {
        Object::new(system::CONSTRAINT, self.oid)
    }

    /// The constraint's direct copies, for partitions at either end. Each is read when the iterator reaches it.
    pub fn copies(&self) -> impl Iterator<Item = Self> {
        self.dependents_in(system::CONSTRAINT).into_iter().map(Self::get)
    }

    pub fn triggers(&self) -> Vec<Oid> {
        self.dependents_in(system::TRIGGER)
    }

    /// The objects of one catalog that depend on the constraint.
    fn dependents_in(&self, catalog: Catalog) -> Vec<Oid> {
        let read = |entry: &Entry| (entry.oid(c"classid") == catalog.class()).then(|| entry.oid(c"objid"));
        system::DEPENDENTS.all(&[system::CONSTRAINT.class(), self.oid], read).into_iter().flatten().collect()
    }
}
