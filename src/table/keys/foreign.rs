//! The foreign keys from and to a table, as it or its key directory is replaced.

use pgrx::PgSqlErrorCode::{ERRCODE_FOREIGN_KEY_VIOLATION, ERRCODE_INVALID_FOREIGN_KEY};
use pgrx::pg_sys::Oid;

use crate::pg::foreign_key::{self, Target, TargetColumn};
use crate::pg::{self, Command, Lock, Name, On, PLAIN, Role, Sql, sql};
use crate::table::catalog::constraints::Constraint;
use crate::table::catalog::indexes::Index;
use crate::table::catalog::relation::Table;
use crate::table::problems::problem;

/// Whether the rows are to be checked against a foreign key that has a new target.
#[derive(Clone, Copy, PartialEq)]
pub enum Check {
    /// The rows are known to pass.
    Needless,
    /// If the rows fail, the key becomes NOT VALID, with a warning.
    Wanted,
    /// If the rows fail, that is an error.
    Required,
}

/// A foreign key that points at a table. It may be any role's, so no SQL touches it or its table.
pub struct Referrer {
    pub key: Constraint,
    /// The columns that the key points at, in the key's own order.
    pub targets: Vec<Name>,
    /// Whether the key points at the primary key. Another unique index may have the same columns.
    is_to_primary_key: bool,
}

impl Referrer {
    /// The foreign keys that point at a table.
    pub fn all_of(target: &Table) -> Vec<Self> {
        let columns = target.columns();
        let primary_key =
            target.indexes().into_iter().find(|index| index.is_primary).map(|index| index.relation.oid);
        let read = |key: Constraint| {
            let column = |&number: &i64| columns.iter().find(|column| column.number == number);
            let targets = key.referenced_columns.iter().filter_map(column).map(|column| column.name.clone());
            Self { targets: targets.collect(), is_to_primary_key: Some(key.index) == primary_key, key }
        };
        target.referencing_keys().into_iter().map(read).collect()
    }

    /// Lets the index that the key rests on be dropped, ahead of [`Self::point_at`].
    pub fn let_go(&self) {
        foreign_key::let_go_of_target(self.key.oid);
    }

    /// Points the key at the like-named columns of a table that has no partitions yet.
    pub fn point_at(&self, table: &Table) {
        let mut candidates = table.indexes();
        // A key that pointed at the primary key prefers that, and any other key prefers another index.
        candidates.sort_by_key(|index| index.is_primary != self.is_to_primary_key);
        let Some(target) = candidates.iter().find_map(|index| self.target_in(table, index)) else {
            let referrer = pg::relation_name(self.key.table);
            let message = format!(
                "foreign key \"{}\" of {referrer} would have no unique key to reference",
                self.key.name
            );
            problem(ERRCODE_INVALID_FOREIGN_KEY, message, "Drop it, and add it again afterwards.").raise()
        };
        foreign_key::point_at(self.key.oid, &target);
    }

    /// The target that an index would be for the key, if it is a usable one on exactly the key's columns.
    fn target_in(&self, table: &Table, index: &Index) -> Option<Target> {
        let is_usable =
            index.is_unique && index.is_valid && !index.is_deferrable && index.predicate.is_none();
        if !is_usable || index.key.len() != self.targets.len() {
            return None;
        }
        let column = |name: &Name| {
            let column = table.column(&name.text)?;
            let position = index.key.iter().position(|&number| number == column.number)?;
            let operator_class = index.classes[position].operator_class;
            Some(TargetColumn { number: column.number, declared: column.declared, operator_class })
        };
        let columns = self.targets.iter().map(column).collect::<Option<_>>()?;
        Some(Target { table: table.oid, index: index.relation.oid, columns })
    }

    /// Whether the referring table has any rows. Its writers are kept out until the transaction ends.
    pub fn has_rows(&self) -> bool {
        foreign_key::has_rows(self.key.oid)
    }

    /// Checks the referring rows against the key, unless it is NOT VALID.
    pub fn check(&self, check: Check) {
        if !self.key.is_valid {
            return;
        }
        match check {
            Check::Needless => {}
            Check::Wanted => self.check_or_mark_not_valid(),
            Check::Required => foreign_key::check(self.key.oid),
        }
    }

    fn check_or_mark_not_valid(&self) {
        let Err(cause) = pg::attempt(|| foreign_key::check(self.key.oid)) else { return };
        if !cause.is(ERRCODE_FOREIGN_KEY_VIOLATION) {
            cause.raise()
        }
        pg::copy::mark_not_valid(self.key.table, &self.key.name);
        let message = format!("foreign key \"{}\" is now NOT VALID: {}", self.key.name, cause.summary());
        cause.reworded(message).hint("Mend the rows, and run VALIDATE CONSTRAINT.").warning();
    }
}

/// A foreign key from a table that is being replaced, as its successor is to have it.
pub struct OwnKey {
    name: Name,
    references: Oid,
    definition: Sql,
    comment: Option<Name>,
}

impl OwnKey {
    pub fn read(key: &Constraint) -> Self {
        Self {
            name: key.name.clone(),
            references: key.references,
            definition: key.definition(),
            comment: key.object().comment(),
        }
    }

    /// Reads a foreign key, and drops it from its table.
    pub fn take(key: &Constraint) -> Self {
        Lock::AccessExclusive.take(key.table);
        let own = Self::read(key);
        key.object().remove();
        own
    }

    /// Adds the key to a table of the current role, without checking a row. It points at `target`, or else where
    /// it did.
    pub fn add_to(&self, table: &Table, target: Option<Oid>) {
        let name = &self.name;
        let command =
            sql!("ALTER TABLE {table} ADD CONSTRAINT {name} {key}", table, name, key = self.definition);
        let adjust = |command: &mut Command| {
            for mut key in command.references() {
                if let Some(target) = target {
                    key.point_at(target);
                }
                key.skip_validation();
            }
        };

        let owner = Role::current();
        let referenced = Table::get(target.unwrap_or(self.references));
        // The owner may have lost these rights since it made the key.
        if owner.may("REFERENCES", On::Table(referenced.oid))
            && owner.may("USAGE", On::Schema(referenced.schema))
        {
            pg::with_settings(PLAIN, || Command::run(&command, adjust));
        } else {
            pg::with_borrowed_rights(|| Command::run(&command, adjust));
        }

        if let Some(made) = table.constraints().into_iter().find(|made| made.name == *name) {
            made.object().set_comment(self.comment.as_ref());
        }
    }
}
