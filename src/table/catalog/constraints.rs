//! The constraints of a table, and the foreign keys that point at it.

use pgrx::pg_sys::Oid;

use super::relation::{Table, printed};
use crate::pg::system::{self, Entry};
use crate::pg::{Name, Object, Sql, sql};

// Values of `pg_constraint.contype`.
pub const CHECK: u8 = b'c';
pub const CONSTRAINT_TRIGGER: u8 = b't';
pub const EXCLUSION: u8 = b'x';
pub const FOREIGN_KEY: u8 = b'f';
pub const NOT_NULL: u8 = b'n';
pub const PRIMARY_KEY: u8 = b'p';
pub const UNIQUE: u8 = b'u';

/// The value of `pg_constraint.confupdtype` for ON UPDATE CASCADE.
const CASCADE: u8 = b'c';

/// A constraint, as `pg_constraint` has it.
pub struct Constraint {
    pub oid: Oid,
    pub name: Name,
    pub table: Oid,
    /// The kind of constraint, such as [`FOREIGN_KEY`].
    pub kind: u8,
    /// The index that enforces the constraint, or for a foreign key, the index that it points at.
    pub index: Oid,
    /// False for the copy that a partition has of its parent's constraint.
    pub is_own: bool,
    pub is_valid: bool,
    pub is_initially_deferred: bool,
    /// Whether the constraint is NO INHERIT.
    pub is_no_inherit: bool,
    /// The numbers of the columns that the constraint reads.
    pub columns: Vec<i64>,
    /// The table that a foreign key points at.
    pub references: Oid,
    pub referenced_columns: Vec<i64>,
    pub cascades_updates: bool,
}

impl Constraint {
    fn read(entry: &Entry) -> Self {
        Self {
            oid: entry.oid(c"oid"),
            name: entry.name(c"conname"),
            table: entry.oid(c"conrelid"),
            kind: entry.letter(c"contype"),
            index: entry.oid(c"conindid"),
            is_own: entry.oid(c"conparentid") == Oid::INVALID,
            is_valid: entry.flag(c"convalidated"),
            is_initially_deferred: entry.flag(c"condeferred"),
            is_no_inherit: entry.flag(c"connoinherit"),
            columns: entry.numbers(c"conkey"),
            references: entry.oid(c"confrelid"),
            referenced_columns: entry.numbers(c"confkey"),
            cascades_updates: entry.letter(c"confupdtype") == CASCADE,
        }
    }

    pub fn object(&self) -> Object {
        Object::new(system::CONSTRAINT, self.oid)
    }

    /// The text that goes after `ADD CONSTRAINT name`. A foreign key's has only names, so it keeps its meaning.
    pub fn definition(&self) -> Sql {
        printed(sql!("@pg_get_constraintdef({oid}::@oid)", oid = self.oid.to_u32()))
    }
}

impl Table {
    pub fn constraints(&self) -> Vec<Constraint> {
        system::CONSTRAINTS.all(&[self.oid], Constraint::read)
    }

    /// The primary key, unique or exclusion constraint that one of the table's indexes enforces.
    pub fn constraint_of_index(&self, index: Oid) -> Option<Constraint> {
        let mut constraints = self.constraints().into_iter();
        constraints.find(|constraint| constraint.index == index && constraint.kind != FOREIGN_KEY)
    }

    /// The foreign keys that point at the table, less the copies that partitions have.
    pub fn referencing_keys(&self) -> Vec<Constraint> {
        // Each such key has triggers on the table.
        let mut oids = system::TRIGGERS.all(&[self.oid], |entry| entry.oid(c"tgconstraint").to_u32());
        oids.sort_unstable();
        oids.dedup();
        let keys = oids.into_iter().filter_map(|oid| system::CONSTRAINT.one(oid.into(), Constraint::read));
        keys.filter(|key| key.references == self.oid && key.is_own).collect()
    }
}
