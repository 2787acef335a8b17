//! Foreign keys that are taken down, and put up again elsewhere.

use pgrx::PgSqlErrorCode::ERRCODE_LOCK_NOT_AVAILABLE;
use pgrx::pg_sys::Oid;

use crate::layout::Table;
use crate::layout::catalog::{Constraint, PLAIN};
use crate::pg::{self, Command, Lock, Name, Role, Sql, sql};

/// Whether the rows are to be checked against a foreign key that is put up.
#[derive(Clone, Copy, PartialEq)]
pub enum Check {
    Needless,
    /// If they fail, it is NOT VALID.
    Wanted,
    Required,
}

pub struct ForeignKey {
    pub table: Oid,
    /// The names of the columns that it points at.
    pub targets: Vec<Name>,
    name: Name,
    definition: Sql,
    comment: Option<Name>,
}

impl ForeignKey {
    pub fn read(key: &Constraint) -> Self {
        let columns = Table::get(key.references).columns().into_iter();
        Self {
            table: key.table,
            targets: columns
                .filter(|it| key.referenced_columns.contains(&it.number))
                .map(|it| it.name)
                .collect(),
            name: key.name.clone(),
            definition: key.definition(),
            comment: key.object().comment(),
        }
    }

    /// Drops those that point at a table, whoever owns them.
    pub fn take_down_all(target: &Table) -> Vec<Self> {
        target.referencing_keys().iter().map(Self::take_down).collect()
    }

    pub fn take_down(key: &Constraint) -> Self {
        let (table, kept) = (Table::locked(key.table, Lock::AccessExclusive), Self::read(key));
        Role::BOOTSTRAP.run(PLAIN, || table.alter(sql!("DROP CONSTRAINT {name}", name = key.name)));
        kept
    }

    /// Puts it on a table, pointing where it did or at another. Unless its rows are to be checked, nothing is
    /// evaluated, and so it needs no privilege.
    pub fn put_up(&self, table: Oid, target: Option<Oid>, check: Check) {
        if check == Check::Wanted {
            let Err(cause) = pg::attempt(|| self.put_up(table, target, Check::Required)) else { return };
            if cause.is(ERRCODE_LOCK_NOT_AVAILABLE) {
                cause.raise()
            }
            self.put_up(table, target, Check::Needless);
            pg::copy::mark_not_valid(table, &self.name);
            let message = format!("foreign key \"{}\" is now NOT VALID: {}", self.name, cause.summary());
            return cause.reworded(message).hint("Mend the rows, and run VALIDATE CONSTRAINT.").warning();
        }
        let is_checked = check == Check::Required;
        let (table, name) = (Table::get(table), &self.name);
        let command =
            sql!("ALTER TABLE {table} ADD CONSTRAINT {name} {key}", table, name, key = self.definition);
        let adjust = |command: &mut Command| {
            for mut key in command.references() {
                target.inspect(|&target| key.point_at(target));
                (!is_checked).then(|| key.skip_validation());
            }
        };
        (if is_checked { table.owner } else { Role::BOOTSTRAP })
            .run(PLAIN, || Command::run(&command, adjust));
        let made = table.constraints().into_iter().find(|made| made.name == *name);
        made.inspect(|made| made.object().set_comment(self.comment.as_ref()));
    }
}
