//! Passes on to partitions and state what a command changes in the access to their table.
//!
//! Only the tables that the command can reach are compared, and each is locked from before the first look until
//! the transaction ends. Otherwise another session's change could be taken for this command's, and passed on late.

use pgrx::pg_sys::Oid;

use super::passing::{self, Access};
use super::policies::{self, Policy};
use super::rights::{Rights, confine, keep_only_passed};
use crate::pg::grants::{Grant, Grants};
use crate::pg::{Command, Created, Failure, Lock, Reach, Role};
use crate::table::catalog::relation::{Table, children, parent_of};
use crate::table::own_commands::is_own_command;
use crate::table::registry::table_registry;

/// The state tables of one table, other than its key directory. They follow its access too.
pub struct Companions {
    pub of: Oid,
    pub tables: Vec<Oid>,
}

/// A table as it was when a command started.
pub struct Watched {
    table: Oid,
    before: Access,
    partitions: Vec<Oid>,
    /// The rights on each partition, if the command is a GRANT on all tables in a schema.
    on_partitions: Vec<PartitionRights>,
    /// The table's companions and its key directory.
    state: Vec<Oid>,
}

struct PartitionRights {
    partition: Oid,
    rights: Rights,
}

/// Locks the tables that the command may change, and looks at them. The companions are read again after each lock.
pub fn command_starts(command: &Command, read_companions: impl Fn() -> Vec<Companions>) -> Vec<Watched> {
    let mut locked = Vec::new();
    loop {
        // A name may have come to stand for another table during the wait for a lock.
        let companions = read_companions();
        let tables = reached_by(command, &companions);
        let Some(unlocked) = tables.iter().find(|table| !locked.contains(&table.oid)) else {
            return tables.iter().map(|table| Watched::new(table, command, &companions)).collect();
        };
        command.lock(unlocked.oid);
        locked.push(unlocked.oid);
    }
}

/// Passes on what the command has changed in the tables that [`command_starts`] looked at.
pub fn command_ends(command: &Command, watched: &[Watched], read_companions: impl Fn() -> Vec<Companions>) {
    for table in watched {
        table.follow(command);
    }
    // A table may have been converted while the command waited for it.
    for table in reached_by(command, &read_companions()) {
        // A parallel restore may have marked it meanwhile, too. That brings copies ahead of their policies.
        let has_copies_ahead = || !command.takes_name_away() && policies::has_copy_without_policy(&table);
        if watched.iter().all(|known| known.table != table.oid) && !has_copies_ahead() {
            passing::bring_up_to_date(&table, &state_of(table.oid, &read_companions()));
        }
    }
}

/// Has a command that creates the copy of a policy replace the one that the partition has. A dump has the policy, which
/// is passed on as soon as it is restored, and has its copies too.
pub fn make_way_for_copy(command: &Command) {
    let Some(Created { table, name }) = command.created_policy() else { return };
    let is_followed = parent_of(table).is_some_and(|parent| table_registry().followed.contains(&parent));
    if is_followed
        && let Some(partition) = Table::find(table)
        && Role::current().inherits(partition.owner)
    {
        policies::remove_copy_named(&name, &partition);
    }
}

/// Takes back the default privileges that a restore may have given a state table.
pub fn state_is_restored(state: &Table) {
    keep_only_passed(state);
}

/// Takes back the default privileges that a restore may have given the partitions of a table. The restore grants
/// what they had of their own only afterwards.
pub fn partitions_are_restored(table: &Table) {
    let access = Access::of(table);
    for partition in table.partitions() {
        confine(&partition.table, &access.rights, &Rights::default());
    }
}

/// The followed tables that the command may change, in the order in which they are locked. A command that its
/// caller has no right to reaches none, and so locks none.
fn reached_by(command: &Command, companions: &[Companions]) -> Vec<Table> {
    let mut followed: Vec<_> = companions.iter().map(|companions| companions.of).collect();
    followed.extend(&table_registry().followed);
    followed.sort_by_key(|table| table.to_u32());
    followed.dedup();
    if followed.is_empty() {
        return Vec::new();
    }

    let reach = command.reach();
    let mut reached = Vec::new();
    for oid in followed {
        if is_reached(oid, command, &reach, companions)
            && let Some(table) = Table::find(oid)
            && caller_may_change(&table, command, &reach)
        {
            reached.push(table);
        }
    }
    reached
}

fn is_reached(table: Oid, command: &Command, reach: &Reach, companions: &[Companions]) -> bool {
    match reach {
        Reach::Tables(named) if command.changes_only_grants() => {
            let state = state_of(table, companions);
            named
                .iter()
                .any(|&named| named == table || state.contains(&named) || parent_of(named) == Some(table))
        }
        Reach::Tables(named) => named.contains(&table),
        Reach::Schemas(schemas) => {
            let family = [vec![table], state_of(table, companions), children(table)].concat();
            family.into_iter().filter_map(Table::find).any(|member| schemas.contains(&member.schema))
        }
        Reach::Roles(roles) => Table::find(table).is_some_and(|table| mentions(&table, roles)),
    }
}

fn caller_may_change(table: &Table, command: &Command, reach: &Reach) -> bool {
    let caller = Role::current();
    if caller.inherits(table.owner) {
        return true;
    }
    // DROP OWNED takes a role out of policies whoever owns their table.
    if let Reach::Roles(roles) = reach
        && has_policy_for(table, roles)
    {
        return roles.iter().all(|&role| caller.inherits(role));
    }
    command.changes_only_grants() && may_grant(caller, table)
}

/// Whether a grant or a policy of the table names one of these roles.
fn mentions(table: &Table, roles: &[Role]) -> bool {
    let is_theirs = |grant: &Grant| roles.contains(&grant.to) || roles.contains(&grant.by);
    Grants::of(table.oid).all().any(is_theirs) || has_policy_for(table, roles)
}

fn has_policy_for(table: &Table, roles: &[Role]) -> bool {
    Policy::all_of(table).iter().any(|policy| policy.names_any(roles))
}

fn may_grant(role: Role, table: &Table) -> bool {
    Grants::of(table.oid).all().any(|grant| grant.has_grant_option() && role.inherits(grant.to))
}

fn state_of(table: Oid, companions: &[Companions]) -> Vec<Oid> {
    let own = companions.iter().find(|companions| companions.of == table);
    passing::with_directory(table, own.map_or(&[], |own| &own.tables))
}

impl Watched {
    fn new(table: &Table, command: &Command, companions: &[Companions]) -> Self {
        let mut on_partitions = Vec::new();
        if command.is_grant() && matches!(command.reach(), Reach::Schemas(_)) {
            for partition in table.partitions() {
                let rights = Rights::of(&partition.table);
                on_partitions.push(PartitionRights { partition: partition.table.oid, rights });
            }
        }
        Self {
            table: table.oid,
            before: Access::of(table),
            partitions: children(table.oid),
            on_partitions,
            state: state_of(table.oid, companions),
        }
    }

    fn follow(&self, command: &Command) {
        // DETACH CONCURRENTLY has committed, and so let go of its lock.
        Lock::ShareUpdateExclusive.take(self.table);
        let Some(table) = Table::find(self.table) else { return };
        let now = Access::of(&table);
        let state: Vec<_> = self.state.iter().filter_map(|&oid| Table::find(oid)).collect();

        if now != self.before {
            self.follow_changes(&table, &now, &state);
        }
        if command.is_grant() {
            for state in &state {
                keep_only_passed(state);
            }
        }
        // A grant on all tables in a schema is meant for the table. On a partition it would be a way round the
        // table's triggers.
        for before in &self.on_partitions {
            if let Some(partition) = Table::find(before.partition) {
                confine(&partition, &now.rights, &before.rights);
            }
        }
        if !is_own_command() && table.is_partitioned() {
            self.follow_new_partitions(&table, &now);
        }
    }

    /// Passes on the difference between the access before the command and now.
    fn follow_changes(&self, table: &Table, now: &Access, state: &[Table]) {
        let partitions: Vec<_> = table.partitions().into_iter().map(|partition| partition.table).collect();
        for partition in &partitions {
            now.update_partition(&self.before, partition);
        }
        for state in state {
            now.update_state(&self.before, state);
        }
    }

    /// Gives the table's access to the partitions that the command has added. A partition that was made by hand has
    /// the default privileges, and none of the table's policies.
    fn follow_new_partitions(&self, table: &Table, now: &Access) {
        let added = children(table.oid).into_iter().filter(|oid| !self.partitions.contains(oid));
        for partition in added.filter_map(Table::find) {
            let has_revoked = confine(&partition, &now.rights, &Rights::default());
            if has_revoked {
                let message = format!("revoked the privileges on {partition} that {table} does not pass on");
                Failure::remark(message)
                    .hint("Have roles write to the table, or grant them privileges on the partition again.")
                    .notice();
            }
            now.give_to_partition(&partition);
        }
    }
}
