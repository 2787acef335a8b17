//! Keeps partitions and a layout's state from being a way around a table's grants and policies, or an obstacle
//! to a backup. Whoever may read the table may read them, under the same policies.
//!
//! What is revoked or restricted on the table reaches them in the same statement, through an event trigger.
//! What is granted reaches them with the next run.

use std::cell::RefCell;

use pgrx::pg_sys::Oid;

use super::catalog::PLAIN;
use super::record::registry;
use super::{Part, Record, Table};
use crate::pg::grants::{Grant, Grants, SELECT};
use crate::pg::{Expression, Lock, Name, Object, Role, Sql, copy, settings, sql, system};

const COPIED: &str = "sbp keeps this policy the same as that of the parent table";
const ENDING: &str = " (as parent)";
/// How many commands that have started are remembered. Those that fail never end.
const NESTING: usize = 16;

#[derive(PartialEq)]
pub struct Policy {
    oid: Oid,
    name: Name,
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

    /// It leaves the policy's own name to the user, unless there is no room for an ending.
    fn name_of_copy(&self) -> Name {
        Some(self.name.ending_in(ENDING))
            .filter(|name| name.text == format!("{}{ENDING}", self.name))
            .unwrap_or(self.name.clone())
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

    fn copy_to(&self, table: &Table, is_partition: bool) {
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

    fn remove_from(&self, table: &Table) {
        sql!("DROP POLICY {name} ON {table}", name = self.name, table).run();
    }
}

/// Who may do what with a table.
#[derive(PartialEq)]
pub struct Access {
    owner: Role,
    grants: Grants,
    /// Whether row security is on, and whether it is forced.
    security: [bool; 2],
    policies: Vec<Policy>,
}

impl Access {
    pub fn of(table: &Table) -> Self {
        Self {
            owner: table.owner,
            grants: Grants::of(table.oid),
            security: security_of(table),
            policies: Policy::all_of(table),
        }
    }

    /// Moves all of it from the table that it was read from to its successor.
    pub fn hand_over(&self, old: &Table, new: &Table) {
        self.grants.store(new.oid, new.owner);
        Grants::default().store(old.oid, old.owner);
        set_security(new, self.security);
        for policy in &self.policies {
            policy.copy_to(new, false);
            policy.remove_from(old);
        }
    }

    /// Each role that may read it, with the column if that is all.
    fn readers(&self) -> Vec<(Option<Name>, Role)> {
        let on_table = self.grants.on_table.iter().flatten().map(|grant| (None, grant));
        let on_columns = self
            .grants
            .on_columns
            .iter()
            .flat_map(|(name, grants)| grants.iter().map(|grant| (Some(name.clone()), grant)));
        let readers = on_table
            .chain(on_columns)
            .filter(|(_, grant)| grant.rights & SELECT != 0 && grant.to != self.owner);
        readers.map(|(column, grant)| (column, grant.to)).collect()
    }

    /// A foreign partition can have no policies, and a dump does not read it, so it gets no readers.
    pub fn give_to_partition(&self, partition: &Table) {
        if !partition.is_foreign() {
            self.restrict(partition, [0, 1].map(|at| self.security[at] || security_of(partition)[at]));
            change_grants(partition, |grants| {
                self.readers().into_iter().for_each(|reader| admit(grants, partition, reader))
            });
        }
    }

    /// With row security on the table, its state shows nothing to those who are subject to it.
    pub fn give_to_state(&self, state: &Table) {
        set_security(state, [self.security[0], false]);
        change_grants(state, |grants| {
            keep_only_readers(grants, state);
            self.readers()
                .into_iter()
                .filter(|reader| reader.0.is_none())
                .for_each(|reader| admit(grants, state, reader));
        });
    }

    fn restrict(&self, partition: &Table, security: [bool; 2]) {
        set_security(partition, security);
        let (mut kept, mut stale) = (Policy::all_of(partition), Vec::new());
        let is_copy =
            |policy: &Policy| policy.object().comment().is_some_and(|comment| comment.text == COPIED);
        stale.extend(
            kept.extract_if(.., |it| {
                is_copy(it) && !self.policies.iter().any(|policy| policy.is_copied_by(it))
            }),
        );
        partition.owner.run(PLAIN, || {
            stale.iter().for_each(|policy| policy.remove_from(partition));
            let missing =
                self.policies.iter().filter(|policy| kept.iter().all(|it| it.name != policy.name_of_copy()));
            missing.for_each(|policy| policy.copy_to(partition, true));
        });
    }

    /// Passes on to a table's partitions and state what has been taken away since `before`.
    fn follow(&self, before: &Self, table: &Table, state: &[Oid]) {
        // A run holds this lock while it reads the grants for a new partition.
        Lock::ShareUpdateExclusive.take(table.oid);
        let (readers, partitions) = (self.readers(), table.partitions());
        let lost: Vec<_> = before.readers().into_iter().filter(|reader| !readers.contains(reader)).collect();
        for oid in partitions.iter().map(|partition| partition.table.oid).chain(state.iter().copied()) {
            let mut follower = Table::get(oid);
            if follower.owner == before.owner && self.owner != before.owner {
                let follower_now = Table::locked(oid, Lock::AccessExclusive);
                Role::BOOTSTRAP
                    .run(PLAIN, || follower_now.alter(sql!("OWNER TO {owner}", owner = self.owner)));
                follower = Table::get(oid);
            }
            change_grants(&follower, |grants| {
                lost.iter().for_each(|reader| expel(grants, &follower, reader))
            });
            if state.contains(&oid) {
                set_security(&follower, [self.security[0], false]);
            } else if !follower.is_foreign()
                && (self.security != before.security || self.policies != before.policies)
            {
                let own = |at: usize| security_of(&follower)[at] && !before.security[at];
                self.restrict(&follower, [0, 1].map(|at| self.security[at] || own(at)));
            }
        }
    }
}

fn security_of(table: &Table) -> [bool; 2] {
    [table.has_row_security, table.forces_row_security]
}

fn set_security(table: &Table, [is_on, is_forced]: [bool; 2]) {
    if security_of(&Table::get(table.oid)) != [is_on, is_forced] {
        let (state, force) =
            (if is_on { sql!("ENABLE") } else { sql!("DISABLE") }, (!is_forced).then(|| sql!("NO ")));
        let change = sql!("{state} ROW LEVEL SECURITY, {force}FORCE ROW LEVEL SECURITY", state, force);
        table.owner.run(PLAIN, || table.alter(change));
    }
}

fn change_grants(table: &Table, change: impl FnOnce(&mut Grants)) {
    let mut grants = Grants::of(table.oid);
    change(&mut grants);
    grants.store(table.oid, table.owner);
}

fn admit(grants: &mut Grants, table: &Table, (column, role): (Option<Name>, Role)) {
    let list = match column {
        None => grants.on_table_of(table.owner),
        Some(name) => {
            let at = grants.on_columns.iter().position(|it| it.0 == name).unwrap_or(grants.on_columns.len());
            grants.on_columns.extend((at == grants.on_columns.len()).then_some((name, Vec::new())));
            &mut grants.on_columns[at].1
        }
    };
    if !list.iter().any(|grant| grant.to == role && grant.rights & SELECT != 0) {
        let others = list
            .extract_if(.., |grant| (grant.to, grant.by) == (role, table.owner))
            .map(|grant| grant.rights);
        let rights = others.fold(SELECT, |all, rights| all | rights);
        list.push(Grant { to: role, by: table.owner, rights });
    }
}

fn expel(grants: &mut Grants, table: &Table, (column, role): &(Option<Name>, Role)) {
    let on_columns =
        grants.on_columns.iter_mut().filter(|it| Some(&it.0) == column.as_ref()).map(|it| &mut it.1);
    let lists = grants.on_table.iter_mut().filter(|_| column.is_none()).chain(on_columns);
    lists
        .flatten()
        .filter(|grant| grant.to == *role && grant.to != table.owner)
        .for_each(|grant| grant.revoke(SELECT));
}

fn keep_only_readers(grants: &mut Grants, table: &Table) {
    let lists = grants.on_table.iter_mut().chain(grants.on_columns.iter_mut().map(|it| &mut it.1));
    lists
        .flatten()
        .filter(|grant| grant.to != table.owner)
        .for_each(|grant| grant.revoke(grant.privileges() & !SELECT));
}

/// Brings a table's partitions, and its layout's state, up to date.
pub fn pass_on(table: &Table, record: Option<&Record>) {
    let access = Access::of(table);
    table.partitions().iter().for_each(|partition| access.give_to_partition(&partition.table));
    record.iter().flat_map(|it| it.state_tables()).for_each(|state| access.give_to_state(&Table::get(state)));
}

/// A table that is followed, as it was when a command started, with its layout's state.
type Watched = (Oid, Access, Vec<Oid>);

thread_local!(static STARTED: RefCell<Vec<(usize, Vec<Watched>)>> = const { RefCell::new(Vec::new()) });

/// A restore brings the partitions' own copies, and would fail on finding them there.
fn is_restoring() -> bool {
    let [bodies, security, path] =
        [c"check_function_bodies", c"row_security", c"search_path"].map(settings::get);
    bodies == "off" && security == "off" && path.is_empty()
}

/// `command` tells a command from those that it runs within.
pub fn command_starts(command: usize) {
    let registry = registry();
    let mut tables: Vec<_> =
        registry.records.iter().filter_map(|record| record.part(Part::LeafTable)).collect();
    tables.extend(registry.converted.iter().filter(|&&table| Record::on_table(table).is_none()));
    let watch = |table: Table| {
        let state = Record::on_table(table.oid).map_or_else(Vec::new, |record| record.state_tables());
        (table.oid, Access::of(&table), state)
    };
    let watched = tables.into_iter().filter(|_| !is_restoring()).filter_map(Table::find).map(watch).collect();
    STARTED.with_borrow_mut(|started| {
        started.retain(|it| it.0 != command);
        started.drain(..started.len().saturating_sub(NESTING));
        started.push((command, watched));
    });
}

pub fn command_ends(command: usize, is_grant: bool) {
    let started = STARTED.with_borrow_mut(|started| started.extract_if(.., |it| it.0 == command).next());
    for (table, before, state) in started.into_iter().flat_map(|started| started.1) {
        let Some(table) = Table::find(table) else { continue };
        let now = Access::of(&table);
        if now != before {
            now.follow(&before, &table, &state);
        }
        for state in state.into_iter().filter(|_| is_grant).filter_map(Table::find) {
            change_grants(&state, |grants| keep_only_readers(grants, &state));
        }
    }
}
