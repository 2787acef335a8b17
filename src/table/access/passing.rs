//! The access to a table, and how it is passed on.

use pgrx::pg_sys::Oid;

use super::policies::{self, Policy, Security, security_of, set_security};
use super::rights::{Rights, keep_only_passed, passed_to, passed_to_partition};
use crate::pg::grants::Grants;
use crate::pg::{self, Lock, Name, Role, edit, sql};
use crate::table::catalog::partitions::INBOX;
use crate::table::catalog::relation::Table;
use crate::table::marks::FOLLOWED;
use crate::table::registry::table_registry;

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
        let (rights, policies) = (Rights::of(table), Policy::all_of(table));
        Self { owner: table.owner, schema: table.schema, rights, security: security_of(table), policies }
    }

    /// As it is once no other session can change it before this transaction ends.
    pub fn locked(table: &Table) -> Self {
        Self::of(&Table::locked(table.oid, Lock::ShareUpdateExclusive))
    }

    pub fn give_to_partition(&self, partition: &Table) {
        self.restrict(partition, [false; 2]);
        readers(&self.rights, partition).grant_on(partition);
    }

    fn is_given_to_partition(&self, partition: &Table) -> bool {
        let has_security = (0..2).all(|at| security_of(partition)[at] || !self.security[at]);
        (partition.is_foreign() || (has_security && policies::are_copied(&self.policies, partition)))
            && readers(&self.rights, partition).are_granted_on(partition)
    }

    /// With row security on the table, its state shows nothing to those who are subject to it.
    pub fn give_to_state(&self, state: &Table) {
        set_security(state, [self.security[0], false]);
        keep_only_passed(state);
        self.rights_on_state(state).grant_on(state);
    }

    fn is_given_to_state(&self, state: &Table) -> bool {
        security_of(state) == [self.security[0], false]
            && Rights::of(state).narrowed(!passed_to(state), |_| true).is_empty()
            && self.rights_on_state(state).are_granted_on(state)
    }

    fn rights_on_state(&self, state: &Table) -> Rights {
        let is_directory = table_registry().table_of_directory(state.oid).is_some();
        let is_for = |column: &Name| is_directory && state.column(&column.text).is_some();
        self.rights.narrowed(passed_to(state), |holder| holder.column.as_ref().is_none_or(is_for))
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

    /// Passes on only the row security that was turned on since `before`, and the loss of the policies that it had.
    pub(super) fn tighten(&self, before: &Self, follower: &Table) {
        if follower.is_foreign() {
            return;
        }
        let [is_on, is_forced] = security_of(follower);
        let is_partition = follower.is_partition;
        set_security(follower, [is_on || self.security[0], is_forced || (is_partition && self.security[1])]);
        for lost in before.policies.iter().filter(|&policy| is_partition && !self.policies.contains(policy)) {
            policies::remove_copy(lost, follower);
        }
    }

    /// Passes on to one of a table's partitions, or to its state, what has changed since `before`.
    pub(super) fn follow(&self, before: &Self, follower: &Table, is_state: bool) {
        if follower.owner == before.owner && self.owner != before.owner {
            edit::set_owner(follower.oid, self.owner);
        }
        if follower.schema == before.schema && self.schema != before.schema {
            edit::set_schema(follower.oid, self.schema);
        }
        let follower = &Table::get(follower.oid);
        before.rights.beyond(&self.rights).revoke_on(follower);
        if is_state {
            return self.give_to_state(follower);
        } else if (self.security, &self.policies) != (before.security, &before.policies) {
            self.restrict(follower, before.security);
        }
        readers(&self.rights.beyond(&before.rights), follower).grant_on(follower);
    }
}

/// Those of some rights on a table that go for a partition too.
fn readers(rights: &Rights, partition: &Table) -> Rights {
    rights.narrowed(passed_to_partition(partition), |_| true)
}

/// Moves a table's grants, with their grantors, and its row security to its successor.
pub fn hand_over(old: &Table, new: &Table) {
    Grants::of(old.oid).store(new.oid, new.owner);
    Grants::default().store(old.oid, old.owner);
    set_security(new, security_of(old));
    for policy in Policy::all_of(old) {
        policy.copy_to(new, false);
        policy.remove();
    }
}

/// Brings a table's partitions, its key directory and its companions up to date. It also marks the inbox, so that the
/// table goes on being followed when it has no layout.
pub fn pass_on(table: &Table, companions: &[Oid]) {
    let mut state = companions.to_vec();
    state.extend(table_registry().directory_of(table.oid));
    bring_up_to_date(table, &state);
    if table_registry().followed.contains(&table.oid) {
        return;
    }
    if let Some(inbox) = table.partition_of(Some(INBOX)) {
        let inbox = Table::locked(inbox.table.oid, Lock::AccessExclusive);
        let definition = sql!(
            "AFTER DELETE ON {inbox} FOR EACH STATEMENT WHEN (false) EXECUTE FUNCTION sbp_internal.mark()",
            inbox
        );
        let comment =
            "has sbp keep the grants and policies of the partitions in step with those of their table";
        // The inbox may be another role's.
        pg::with_borrowed_rights(|| {
            inbox.add_trigger(sql!("OR REPLACE TRIGGER"), &Name::new(FOLLOWED), definition, comment);
        });
    }
}

/// It locks the table only if something seems to be missing, which as a rule nothing is.
pub fn bring_up_to_date(table: &Table, state: &[Oid]) {
    let partitions = || table.partitions().into_iter().map(|partition| partition.table);
    let state = || state.iter().map(|&oid| Table::get(oid));
    let access = Access::of(table);
    if partitions().all(|partition| access.is_given_to_partition(&partition))
        && state().all(|state| access.is_given_to_state(&state))
    {
        return;
    }
    let access = Access::locked(table);
    for partition in partitions() {
        access.give_to_partition(&partition);
    }
    for state in state() {
        access.give_to_state(&state);
    }
}
