//! Keeps partitions and a layout's state from being a way around a table's grants and policies, or an obstacle
//! to a backup. Whoever may read the table may read them, under the same policies.
//!
//! A change to the table reaches them in the same statement, through [`follow`].

pub mod follow;
mod policies;
mod rights;

pub use policies::Policy;

use pgrx::pg_sys::Oid;

use super::catalog::PLAIN;
use super::record::{FOLLOWED, registry};
use super::{INBOX, Record, Table};
use crate::pg::grants::{Grants, SELECT};
use crate::pg::objects::schema_name;
use crate::pg::{Lock, Name, Role, sql};
use policies::{Security, security_of, set_security};
use rights::{Rights, keep_only_passed, passed_to};

/// Who may do what with a table.
#[derive(PartialEq)]
pub struct Access {
    owner: Role,
    schema: Oid,
    rights: Rights,
    security: Security,
    policies: Vec<Policy>,
}

impl Access {
    pub fn of(table: &Table) -> Self {
        let (rights, policies) = (Rights::of(table), Policy::all_of(table));
        Self { owner: table.owner, schema: table.schema, rights, security: security_of(table), policies }
    }

    pub fn give_to_partition(&self, partition: &Table) {
        self.restrict(partition, [false; 2]);
        admit_readers(&self.rights, partition);
    }

    /// With row security on the table, its state shows nothing to those who are subject to it.
    pub fn give_to_state(&self, state: &Table) {
        set_security(state, [self.security[0], false]);
        keep_only_passed(state);
        let is_directory = registry().table_of_directory(state.oid).is_some();
        let is_for = |column: &Name| is_directory && state.column(&column.text).is_some();
        self.rights.admit(state, passed_to(state), |holder| holder.column.as_ref().is_none_or(is_for));
    }

    /// The partition keeps any row security of its own, beyond that which the table had `before`.
    fn restrict(&self, partition: &Table, before: Security) {
        if !partition.is_foreign() {
            set_security(
                partition,
                [0, 1].map(|at| self.security[at] || (security_of(partition)[at] && !before[at])),
            );
            policies::copy_all(&self.policies, partition);
        }
    }

    /// Passes on to one of a table's partitions, or to its state, what has changed since `before`.
    fn follow(&self, before: &Self, follower: &Table, is_state: bool) {
        if follower.owner == before.owner && self.owner != before.owner {
            as_superuser(follower, |it| it.alter(sql!("OWNER TO {owner}", owner = self.owner)));
        }
        if follower.schema == before.schema && self.schema != before.schema {
            as_superuser(follower, |it| {
                it.alter(sql!("SET SCHEMA {schema}", schema = schema_name(self.schema)))
            });
        }
        let follower = &Table::get(follower.oid);
        before.rights.beyond(&self.rights).revoke_on(follower);
        if is_state {
            return self.give_to_state(follower);
        } else if (self.security, &self.policies) != (before.security, &before.policies) {
            self.restrict(follower, before.security);
        }
        admit_readers(&self.rights.beyond(&before.rights), follower);
    }
}

/// A foreign partition can have no policies, and a dump does not read it, so it gets no readers.
fn admit_readers(rights: &Rights, partition: &Table) {
    rights.admit(partition, SELECT, |_| !partition.is_foreign());
}

/// For commands that evaluate nothing, and that the table's owner may lack a right on the schema for.
fn as_superuser(table: &Table, command: impl FnOnce(&Table)) {
    let table = Table::locked(table.oid, Lock::AccessExclusive);
    Role::BOOTSTRAP.run(PLAIN, || command(&table));
}

/// Moves a table's grants, with their grantors, and its row security to its successor.
pub fn hand_over(old: &Table, new: &Table) {
    Grants::of(old.oid).store(new.oid, new.owner);
    Grants::default().store(old.oid, old.owner);
    set_security(new, security_of(old));
    for policy in Policy::all_of(old) {
        policy.copy_to(new, false);
        policy.remove_from(old);
    }
}

/// Brings a table's partitions, and its layout's state, up to date. It also marks the inbox, so that the
/// table goes on being followed when it has no layout.
pub fn pass_on(table: &Table, record: Option<&Record>) {
    let access = Access::of(table);
    table.partitions().iter().for_each(|partition| access.give_to_partition(&partition.table));
    let state = record.iter().flat_map(|it| it.state_tables()).chain(registry().directory_of(table.oid));
    state.for_each(|state| access.give_to_state(&Table::get(state)));
    if let Some(inbox) =
        (!registry().followed.contains(&table.oid)).then(|| table.partition_of(Some(INBOX))).flatten()
    {
        as_superuser(&inbox.table, |inbox| {
            let definition = sql!(
                "AFTER DELETE ON {inbox} FOR EACH STATEMENT WHEN (false) EXECUTE FUNCTION sbp_internal.mark()",
                inbox
            );
            let comment =
                "has sbp keep the grants and policies of the partitions in step with those of their table";
            inbox.add_trigger(sql!("OR REPLACE TRIGGER"), &Name::new(FOLLOWED), definition, comment);
        });
    }
}
