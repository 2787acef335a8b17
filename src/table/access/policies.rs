//! Row security: its policies, and their copies on partitions.
//!
//! The copy of a policy is named `<policy> (as parent)`, which leaves the policy's own name to the user. Where there
//! is no room for that, the name is cut short and ends in ` <hash> (as parent)`: eight hex digits of the hash of the
//! whole name tell apart those that begin alike. Any policy on a partition whose name ends so is taken for a copy.

use pgrx::pg_sys::{self, Oid};

use crate::pg::{self, Expression, Lock, Name, Object, Role, Sql, Target, copy, edit, sql, system};
use crate::table::catalog::expressions::is_copied;
use crate::table::catalog::relation::Table;
use crate::table::key_hash::name_hash;

const ENDING_OF_COPY: &str = " (as parent)";
const COMMENT_ON_COPY: &str = "sbp keeps this policy the same as that of the parent table";

/// The two switches of a table's row security.
#[derive(Clone, Copy, PartialEq)]
pub struct Security {
    pub is_enabled: bool,
    pub is_forced: bool,
}

impl Security {
    pub const OFF: Self = Self { is_enabled: false, is_forced: false };

    pub fn of(table: &Table) -> Self {
        Self { is_enabled: table.has_row_security, is_forced: table.forces_row_security }
    }

    /// The switches that are on here or in `other`.
    pub fn union(self, other: Self) -> Self {
        Self { is_enabled: self.is_enabled || other.is_enabled, is_forced: self.is_forced || other.is_forced }
    }

    /// The switches that are on here, and off in `other`.
    pub fn beyond(self, other: Self) -> Self {
        Self {
            is_enabled: self.is_enabled && !other.is_enabled,
            is_forced: self.is_forced && !other.is_forced,
        }
    }

    pub fn unforced(self) -> Self {
        Self { is_forced: false, ..self }
    }

    pub fn set_on(self, table: &Table) {
        if Self::of(&Table::get(table.oid)) != self {
            edit::set_row_security(table.oid, self.is_enabled, self.is_forced);
        }
    }
}

/// A policy, as `pg_policy` has it.
#[derive(PartialEq)]
pub struct Policy {
    oid: Oid,
    pub name: Name,
    /// The command that the policy applies to, as `polcmd` has it.
    command: u8,
    is_permissive: bool,
    roles: Vec<Oid>,
    using: Option<Expression>,
    with_check: Option<Expression>,
}

impl Policy {
    pub fn all_of(table: &Table) -> Vec<Self> {
        system::POLICIES.all(&[table.oid], |entry| Self {
            oid: entry.oid(c"oid"),
            name: entry.name(c"polname"),
            command: entry.letter(c"polcmd"),
            is_permissive: entry.flag(c"polpermissive"),
            roles: entry.oids(c"polroles"),
            using: entry.expression(c"polqual", c"polrelid"),
            with_check: entry.expression(c"polwithcheck", c"polrelid"),
        })
    }

    pub fn names_any(&self, roles: &[Role]) -> bool {
        self.roles.iter().any(|&role| roles.contains(&Role(role)))
    }

    pub fn reads_own_table(&self) -> bool {
        self.using.iter().chain(&self.with_check).any(Expression::reads_own_table)
    }

    /// Moves the policy to the successor of its table, with its name and its comment.
    pub(super) fn move_to(&self, successor: &Table) {
        let new = self.create_without_conditions(successor, &self.name);
        self.copy_conditions(&new, Target::Successor(successor.oid));
        new.object().set_comment(self.object().comment().as_ref());
        self.object().remove();
    }

    fn copy_to_partition(&self, partition: &Table) {
        let new = self.create_without_conditions(partition, &self.name_of_copy());
        self.copy_conditions(&new, Target::Partition(partition.oid));
        new.object().set_comment(Some(&Name::new(COMMENT_ON_COPY)));
    }

    /// Gives a table a policy of the same kind as this one, for the same command and roles.
    fn create_without_conditions(&self, table: &Table, name: &Name) -> Self {
        let command = match self.command {
            pg_sys::ACL_SELECT_CHR => sql!("SELECT"),
            pg_sys::ACL_INSERT_CHR => sql!("INSERT"),
            pg_sys::ACL_UPDATE_CHR => sql!("UPDATE"),
            pg_sys::ACL_DELETE_CHR => sql!("DELETE"),
            _ => sql!("ALL"),
        };
        let create = sql!(
            "CREATE POLICY {name} ON {table} AS {kind} FOR {command} TO {roles}",
            name,
            table,
            kind = if self.is_permissive { sql!("PERMISSIVE") } else { sql!("RESTRICTIVE") },
            command,
            roles = Sql::join(self.roles.iter().map(|&role| Role(role)), ", ")
        );
        create.run();
        Self::all_of(table).into_iter().find(|policy| policy.name == *name).expect("it was just made")
    }

    fn name_of_copy(&self) -> Name {
        let name = self.name.ending_in(ENDING_OF_COPY);
        let is_whole = name.text == format!("{}{ENDING_OF_COPY}", self.name);
        if is_whole {
            return name;
        }
        let hash = name_hash(&self.name);
        self.name.ending_in(&format!(" {hash:08x}{ENDING_OF_COPY}"))
    }

    fn is_copied_by(&self, copy: &Self) -> bool {
        self.name_of_copy() == copy.name
            && self.command == copy.command
            && self.is_permissive == copy.is_permissive
            && self.roles == copy.roles
            && is_copied(self.using.as_ref(), copy.using.as_ref())
            && is_copied(self.with_check.as_ref(), copy.with_check.as_ref())
    }

    fn copy_conditions(&self, new: &Self, target: Target) {
        copy::conditions(new.oid, target, self.using.as_ref(), self.with_check.as_ref());
    }

    fn object(&self) -> Object {
        Object::new(system::POLICIES, self.oid)
    }
}

/// How the copies on a partition differ from the policies of its table.
struct Differences<'a> {
    /// The copies that match none of the policies.
    stale: Vec<Policy>,
    /// The policies that have no copy, or only a stale one.
    missing: Vec<&'a Policy>,
}

fn differences<'a>(policies: &'a [Policy], partition: &Table) -> Differences<'a> {
    let is_stale = |copy: &Policy| {
        copy.name.text.ends_with(ENDING_OF_COPY) && !policies.iter().any(|policy| policy.is_copied_by(copy))
    };
    let (stale, kept): (Vec<_>, Vec<_>) = Policy::all_of(partition).into_iter().partition(is_stale);
    let missing = policies.iter().filter(|policy| kept.iter().all(|copy| copy.name != policy.name_of_copy()));
    Differences { stale, missing: missing.collect() }
}

/// Whether a partition has copies of these policies, and no other copies.
pub fn are_copied(policies: &[Policy], partition: &Table) -> bool {
    let Differences { stale, missing } = differences(policies, partition);
    stale.is_empty() && missing.is_empty()
}

/// Whether a partition has the copy of a policy that its table lacks.
pub fn has_copy_without_policy(table: &Table) -> bool {
    let names: Vec<_> = Policy::all_of(table).iter().map(Policy::name_of_copy).collect();
    let mut on_partitions =
        table.partitions().into_iter().flat_map(|partition| Policy::all_of(&partition.table));
    on_partitions.any(|copy| copy.name.text.ends_with(ENDING_OF_COPY) && !names.contains(&copy.name))
}

/// Gives a partition copies of these policies, in place of any other copies.
pub fn copy_all(policies: &[Policy], partition: &Table) {
    for copy in differences(policies, partition).stale {
        remove_copy_named(&copy.name, partition);
    }
    copy_missing(policies, partition);
}

/// Gives a partition copies of the policies that its table has `now`, and drops the copies of those that it had only
/// `before`. Any other copy stays, since a restore may bring it ahead of its policy.
pub fn copy_changes(before: &[Policy], now: &[Policy], partition: &Table) {
    let Differences { stale, .. } = differences(now, partition);
    for copy in stale {
        if before.iter().chain(now).any(|policy| policy.name_of_copy() == copy.name) {
            remove_copy_named(&copy.name, partition);
        }
    }
    copy_missing(now, partition);
}

/// Drops a policy of a partition, if it has one of this name and that is the name of a copy.
pub fn remove_copy_named(name: &Name, partition: &Table) {
    if name.text.ends_with(ENDING_OF_COPY) {
        Lock::AccessExclusive.take(partition.oid);
        if let Some(copy) = Policy::all_of(partition).iter().find(|copy| copy.name == *name) {
            copy.object().remove();
        }
    }
}

fn copy_missing(policies: &[Policy], partition: &Table) {
    if differences(policies, partition).missing.is_empty() {
        return;
    }
    let partition = Table::locked(partition.oid, Lock::AccessExclusive);
    // The partition may be another role's, or in another schema.
    for policy in differences(policies, &partition).missing {
        pg::with_borrowed_rights(|| policy.copy_to_partition(&partition));
    }
}
