//! Changes to the grants on partitions and state.

use pgrx::pg_sys::AclMode;

use crate::pg::grants::{Grant, Grants, REFERENCES, SELECT, TRIGGER, TRUNCATE};
use crate::pg::{Name, Role};
use crate::table::catalog::relation::Table;
use crate::table::registry::table_registry;

/// A role, on one column or on the whole table.
#[derive(Clone, PartialEq)]
pub struct Holder {
    pub column: Option<Name>,
    role: Role,
}

/// The privileges of each but the owner, whoever granted them.
#[derive(Default, PartialEq)]
pub struct Rights(Vec<(Holder, AclMode)>);

impl Rights {
    pub fn of(table: &Table) -> Self {
        let Grants { on_table, on_columns } = Grants::of(table.oid);
        let lists = on_columns
            .into_iter()
            .map(|(name, list)| (Some(name), list))
            .chain(on_table.map(|list| (None, list)));
        let each = |(column, list): (Option<Name>, Vec<Grant>)| {
            let others = list.into_iter().filter(|grant| grant.to != table.owner);
            others.map(move |grant| (Holder { column: column.clone(), role: grant.to }, grant.privileges()))
        };
        Self(lists.flat_map(each).collect())
    }

    /// Those that `other` lacks.
    pub fn beyond(&self, other: &Self) -> Self {
        let held =
            |holder: &Holder| other.0.iter().filter(|it| it.0 == *holder).fold(0, |all, it| all | it.1);
        Self(
            self.0
                .iter()
                .map(|(holder, rights)| (holder.clone(), rights & !held(holder)))
                .filter(|it| it.1 != 0)
                .collect(),
        )
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The privileges that a holder has, on its column or on the whole table.
    fn of_holder(&self, holder: &Holder) -> AclMode {
        let covers = |other: &Holder| {
            other.role == holder.role && (other.column.is_none() || other.column == holder.column)
        };
        self.0.iter().filter(|(other, _)| covers(other)).fold(0, |all, (_, privileges)| all | privileges)
    }

    /// Those of these privileges that the wanted holders have.
    pub fn narrowed(&self, privileges: AclMode, is_wanted: impl Fn(&Holder) -> bool) -> Self {
        let wanted = self.0.iter().filter(|(holder, held)| held & privileges != 0 && is_wanted(holder));
        Self(wanted.map(|(holder, held)| (holder.clone(), held & privileges)).collect())
    }

    /// Whether each of their holders has them on another table.
    pub fn are_granted_on(&self, table: &Table) -> bool {
        self.beyond(&Self::of(table)).0.iter().all(|(holder, _)| holder.role == table.owner)
    }

    /// Gives their holders the same privileges on another table.
    pub fn grant_on(&self, table: &Table) {
        change(table, |grants| {
            for (holder, privileges) in self.0.iter().filter(|(holder, _)| holder.role != table.owner) {
                admit(grants, table.owner, holder, *privileges);
            }
        });
    }

    pub fn revoke_on(&self, table: &Table) {
        revoke(table, |holder, _| self.0.iter().filter(|it| it.0 == *holder).fold(0, |all, it| all | it.1));
    }
}

/// The privileges on a table that go for some state of its too. Foreign keys point at a key directory, and
/// TRUNCATE takes it along.
pub fn passed_to(state: &Table) -> AclMode {
    table_registry().table_of_directory(state.oid).map_or(SELECT, |_| SELECT | REFERENCES | TRUNCATE)
}

pub fn keep_only_passed(state: &Table) {
    let passed = passed_to(state);
    revoke(state, |_, held| held & !passed);
}

/// The privileges on a table that go for a partition too. A row trigger on the table needs TRIGGER on each. A foreign
/// one can have no policies, and a dump does not read it, so it gets no readers.
pub fn passed_to_partition(partition: &Table) -> AclMode {
    if partition.is_foreign() { TRIGGER } else { SELECT | TRIGGER }
}

/// Takes back the privileges on a partition that are not `kept`, and that the rights on its table do not pass on.
/// Says whether there were any.
pub fn confine(partition: &Table, on_table: &Rights, kept: &Rights) -> bool {
    let (before, passed) = (Rights::of(partition), passed_to_partition(partition));
    change_each(partition, |holder, grant| {
        let gained = grant.privileges() & !kept.of_holder(holder);
        grant.revoke_grant_options(gained);
        grant.revoke(gained & !(on_table.of_holder(holder) & passed));
    });
    !before.beyond(&Rights::of(partition)).is_empty()
}

fn change(table: &Table, change: impl FnOnce(&mut Grants)) {
    let mut grants = Grants::of(table.oid);
    change(&mut grants);
    grants.store(table.oid, table.owner);
}

fn admit(grants: &mut Grants, owner: Role, Holder { column, role }: &Holder, rights: AclMode) {
    let list = match column {
        None => grants.on_table_of(owner),
        Some(name) => {
            let at = grants.on_columns.iter().position(|it| it.0 == *name).unwrap_or(grants.on_columns.len());
            grants.on_columns.extend((at == grants.on_columns.len()).then(|| (name.clone(), Vec::new())));
            &mut grants.on_columns[at].1
        }
    };
    match list.iter_mut().find(|grant| (grant.to, grant.by) == (*role, owner)) {
        Some(grant) => grant.rights |= rights,
        None => list.push(Grant { to: *role, by: owner, rights }),
    }
}

/// Takes from each but the owner what `privileges` picks of those that it holds.
fn revoke(table: &Table, privileges: impl Fn(&Holder, AclMode) -> AclMode) {
    change_each(table, |holder, grant| grant.revoke(privileges(holder, grant.privileges())));
}

/// Changes each grant but the owner's.
fn change_each(table: &Table, edit: impl Fn(&Holder, &mut Grant)) {
    change(table, |Grants { on_table, on_columns }| {
        let on_columns = on_columns.iter_mut().map(|(name, list)| (Some(name.clone()), list));
        for (column, list) in on_columns.chain(on_table.as_mut().map(|list| (None, list))) {
            for grant in list.iter_mut().filter(|grant| grant.to != table.owner) {
                edit(&Holder { column: column.clone(), role: grant.to }, grant);
            }
        }
    });
}
