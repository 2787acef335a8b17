//! Row security: its policies, and their copies on partitions.

use pgrx::pg_sys::{self, Oid};

use crate::pg::{self, Expression, Lock, Name, Object, Role, Sql, Type, Value, copy, edit, sql, system};
use crate::table::catalog::relation::Table;
use crate::table::key_hash::key_hash;

const COPIED: &str = "sbp keeps this policy the same as that of the parent table";
/// It marks the name of a copy, and leaves the policy's own name to the user.
const ENDING: &str = " (as parent)";

#[derive(PartialEq)]
pub struct Policy {
    oid: Oid,
    pub name: Name,
    command: u8,
    is_permissive: bool,
    roles: Vec<Oid>,
    conditions: [Option<Expression>; 2],
}

impl Policy {
    pub fn all_of(table: &Table) -> Vec<Self> {
        system::POLICIES.all(&[table.oid], |entry| Self {
            oid: entry.oid(c"oid"),
            name: entry.name(c"polname"),
            command: entry.letter(c"polcmd"),
            is_permissive: entry.flag(c"polpermissive"),
            roles: entry.oids(c"polroles"),
            conditions: [c"polqual", c"polwithcheck"].map(|column| entry.expression(column, c"polrelid")),
        })
    }

    fn object(&self) -> Object {
        Object::new(system::POLICIES, self.oid)
    }

    /// Where there is no room for the ending, a hash tells apart the names that begin alike.
    fn name_of_copy(&self) -> Name {
        let hash = key_hash(Type::of(pg_sys::TEXTOID), Value::Bytes(self.name.as_bytes())) as u32;
        let whole =
            Some(self.name.ending_in(ENDING)).filter(|name| name.text == format!("{}{ENDING}", self.name));
        whole.unwrap_or_else(|| self.name.ending_in(&format!(" {hash:08x}{ENDING}")))
    }

    pub fn names_any(&self, roles: &[Role]) -> bool {
        self.roles.iter().any(|&role| roles.contains(&Role(role)))
    }

    pub fn reads_own_table(&self) -> bool {
        self.conditions.iter().flatten().any(Expression::reads_own_table)
    }

    fn is_copied_by(&self, copy: &Self) -> bool {
        let same = |pair| match pair {
            (Some(original), Some(copy)) => Expression::is_copied_by(original, copy),
            (original, copy) => original == copy,
        };
        (self.name_of_copy(), self.command, self.is_permissive, &self.roles)
            == (copy.name.clone(), copy.command, copy.is_permissive, &copy.roles)
            && self
                .conditions
                .iter()
                .map(Option::as_ref)
                .zip(copy.conditions.iter().map(Option::as_ref))
                .all(same)
    }

    pub(super) fn copy_to(&self, table: &Table, is_partition: bool) {
        let command = match self.command {
            b'r' => sql!("SELECT"),
            b'a' => sql!("INSERT"),
            b'w' => sql!("UPDATE"),
            b'd' => sql!("DELETE"),
            _ => sql!("ALL"),
        };
        let name = if is_partition { self.name_of_copy() } else { self.name.clone() };
        let kind = if self.is_permissive { sql!("PERMISSIVE") } else { sql!("RESTRICTIVE") };
        let roles = Sql::join(self.roles.iter().map(|&role| Role(role)), ", ");
        sql!(
            "CREATE POLICY {name} ON {table} AS {kind} FOR {command} TO {roles}",
            name,
            table,
            kind,
            command,
            roles
        )
        .run();
        let new = Self::all_of(table).into_iter().find(|it| it.name == name).expect("it was just made");
        copy::conditions(new.oid, table.oid, self.conditions.each_ref().map(Option::as_ref), is_partition);
        new.object().set_comment(
            if is_partition { Some(Name::new(COPIED)) } else { self.object().comment() }.as_ref(),
        );
    }

    pub(super) fn remove(&self) {
        self.object().remove();
    }
}

/// The copies on a partition that are of none of these policies, and the policies that it has no copy of.
fn differences<'a>(policies: &'a [Policy], partition: &Table) -> (Vec<Policy>, Vec<&'a Policy>) {
    let is_stale = |copy: &Policy| {
        copy.name.text.ends_with(ENDING) && !policies.iter().any(|policy| policy.is_copied_by(copy))
    };
    let (stale, kept): (Vec<_>, Vec<_>) = Policy::all_of(partition).into_iter().partition(is_stale);
    let missing = policies.iter().filter(|policy| kept.iter().all(|copy| copy.name != policy.name_of_copy()));
    (stale, missing.collect())
}

pub fn are_copied(policies: &[Policy], partition: &Table) -> bool {
    let (stale, missing) = differences(policies, partition);
    stale.is_empty() && missing.is_empty()
}

/// Gives a partition copies of these policies, in place of any other copies.
pub fn copy_all(policies: &[Policy], partition: &Table) {
    if are_copied(policies, partition) {
        return;
    }
    let partition = Table::locked(partition.oid, Lock::AccessExclusive);
    let (stale, missing) = differences(policies, &partition);
    for copy in stale {
        copy.remove();
    }
    // The partition may be another role's, or in another schema.
    for policy in missing {
        pg::with_borrowed_rights(|| policy.copy_to(&partition, true));
    }
}

pub fn remove_copy(policy: &Policy, partition: &Table) {
    if let Some(copy) = Policy::all_of(partition).iter().find(|copy| copy.name == policy.name_of_copy()) {
        copy.remove();
    }
}

/// Whether row security is on, and whether it is forced.
pub type Security = [bool; 2];

pub fn security_of(table: &Table) -> Security {
    [table.has_row_security, table.forces_row_security]
}

pub fn set_security(table: &Table, [is_on, is_forced]: Security) {
    if security_of(&Table::get(table.oid)) != [is_on, is_forced] {
        edit::set_row_security(table.oid, is_on, is_forced);
    }
}
