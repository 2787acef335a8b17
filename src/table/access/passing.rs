//! The access to a table, and how it is passed on to its partitions, its state and its successor.

use pgrx::pg_sys::Oid;

use super::policies::{self, Policy, Security};
use super::rights::{Rights, keep_only_passed, passed_to_partition, passed_to_state};
use crate::pg::grants::Grants;
use crate::pg::{Lock, Name, Role, edit};
use crate::table::catalog::partitions::INBOX;
use crate::table::catalog::relation::Table;
use crate::table::marks;
use crate::table::registry::table_registry;

/// Brings a table's partitions, its key directory and its companions up to date. It also marks the inbox, so that the
/// table goes on being followed when it has no companions.
pub fn pass_on(table: &Table, companions: &[Oid]) {
    bring_up_to_date(table, &with_directory(table.oid, companions));
    if !table_registry().followed.contains(&table.oid)
        && let Some(inbox) = table.partition_of(Some(INBOX))
    {
        marks::mark_inbox(&Table::locked(inbox.table.oid, Lock::AccessExclusive));
    }
}

/// All the state of a table: these companions, and its key directory if it has one.
pub(super) fn with_directory(table: Oid, companions: &[Oid]) -> Vec<Oid> {
    let mut state = companions.to_vec();
    if let Some(directory) = table_registry().directory_of(table) {
        state.push(directory);
    }
    state
}

/// Gives a table's access to its partitions and its state. The table is locked only if something seems to be
/// missing, which as a rule nothing is.
pub(super) fn bring_up_to_date(table: &Table, state: &[Oid]) {
    let access = Access::of(table);
    if table.partitions().iter().all(|partition| access.is_given_to_partition(&partition.table))
        && state.iter().all(|&oid| access.is_given_to_state(&Table::get(oid)))
    {
        return;
    }

    let access = Access::locked(table);
    for partition in table.partitions() {
        access.give_to_partition(&partition.table);
    }
    for &oid in state {
        access.give_to_state(&Table::get(oid));
    }
}

/// Moves a table's grants, with their grantors, and its row security to its successor.
pub fn hand_over(old: &Table, new: &Table) {
    Grants::of(old.oid).store(new.oid, new.owner);
    Grants::default().store(old.oid, old.owner);
    Security::of(old).set_on(new);
    for policy in Policy::all_of(old) {
        policy.move_to(new);
    }
}

/// Who may do what with a table.
#[derive(PartialEq)]
pub struct Access {
    owner: Role,
    schema: Oid,
    pub(super) rights: Rights,
    security: Security,
    policies: Vec<Policy>,
}

impl Access {
    pub fn of(table: &Table) -> Self {
        Self {
            owner: table.owner,
            schema: table.schema,
            rights: Rights::of(table),
            security: Security::of(table),
            policies: Policy::all_of(table),
        }
    }

    /// Reads the access to a table under a lock, so that no other session can change it before this transaction ends.
    pub fn locked(table: &Table) -> Self {
        Self::of(&Table::locked(table.oid, Lock::ShareUpdateExclusive))
    }

    /// Gives a partition the table's row security, its policies, and the privileges that go for a partition too.
    pub fn give_to_partition(&self, partition: &Table) {
        if !partition.is_foreign() {
            self.give_switches(partition, Security::OFF);
            policies::copy_all(&self.policies, partition);
        }
        rights_on_partition(&self.rights, partition).grant_on(partition);
    }

    fn is_given_to_partition(&self, partition: &Table) -> bool {
        let has_switches = self.security.beyond(Security::of(partition)) == Security::OFF;
        let is_secured =
            partition.is_foreign() || (has_switches && policies::are_copied(&self.policies, partition));
        is_secured && rights_on_partition(&self.rights, partition).are_granted_on(partition)
    }

    /// Gives a state table the privileges that go for it too. It gets no policies, so if the table has row security,
    /// its state shows nothing to those who are subject to it.
    pub fn give_to_state(&self, state: &Table) {
        self.security.unforced().set_on(state);
        keep_only_passed(state);
        self.rights_on_state(state).grant_on(state);
    }

    fn is_given_to_state(&self, state: &Table) -> bool {
        Security::of(state) == self.security.unforced()
            && Rights::of(state).narrowed(!passed_to_state(state), |_| true).is_empty()
            && self.rights_on_state(state).are_granted_on(state)
    }

    /// The rights that go for a state table too. A right on a column goes only for a key directory that has it.
    fn rights_on_state(&self, state: &Table) -> Rights {
        let is_directory = table_registry().table_of_directory(state.oid).is_some();
        let has_column = |column: &Name| is_directory && state.column(&column.text).is_some();
        self.rights.narrowed(passed_to_state(state), |holder| holder.column.as_ref().is_none_or(has_column))
    }

    /// Gives a local partition the switches of the table's row security. The partition keeps any of its own, beyond
    /// those that the table had `before`.
    fn give_switches(&self, partition: &Table, before: Security) {
        let own = Security::of(partition).beyond(before);
        self.security.union(own).set_on(partition);
    }

    /// Passes on to a partition what has changed since `before`.
    pub(super) fn update_partition(&self, before: &Self, partition: &Table) {
        let partition = &self.follow_owner_and_schema(before, partition);
        before.rights.beyond(&self.rights).revoke_on(partition);
        if !partition.is_foreign() && (self.security != before.security || self.policies != before.policies) {
            self.give_switches(partition, before.security);
            policies::copy_changes(&before.policies, &self.policies, partition);
        }
        rights_on_partition(&self.rights.beyond(&before.rights), partition).grant_on(partition);
    }

    /// Passes on to a state table what has changed since `before`.
    pub(super) fn update_state(&self, before: &Self, state: &Table) {
        let state = &self.follow_owner_and_schema(before, state);
        before.rights.beyond(&self.rights).revoke_on(state);
        self.give_to_state(state);
    }

    /// Gives a follower the table's new owner or schema, if it had the old one. Returns the follower as it is then.
    fn follow_owner_and_schema(&self, before: &Self, follower: &Table) -> Table {
        if follower.owner == before.owner && self.owner != before.owner {
            edit::set_owner(follower.oid, self.owner);
        }
        if follower.schema == before.schema && self.schema != before.schema {
            edit::set_schema(follower.oid, self.schema);
        }
        Table::get(follower.oid)
    }
}

/// The rights among some on a table that go for a partition too.
fn rights_on_partition(on_table: &Rights, partition: &Table) -> Rights {
    on_table.narrowed(passed_to_partition(partition), |_| true)
}
