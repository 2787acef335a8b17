//! Changes to the grants on partitions and state.

use pgrx::pg_sys::AclMode;

use crate::layout::Table;
use crate::layout::record::registry;
use crate::pg::grants::{Grant, Grants, REFERENCES, SELECT, TRUNCATE};
use crate::pg::{Name, Role};

/// A role, on one column or on the whole table.
#[derive(Clone, PartialEq)]
pub struct Holder {
    pub column: Option<Name>,
    role: Role,
}

/// The privileges of each but the owner, whoever granted them.
#[derive(PartialEq)]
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

    /// Gives those who are wanted the same privileges on another table, as far as they are among these.
    pub fn admit(&self, table: &Table, privileges: AclMode, is_wanted: impl Fn(&Holder) -> bool) {
        let holders =
            self.0.iter().filter(|it| it.1 & privileges != 0 && it.0.role != table.owner && is_wanted(&it.0));
        change(table, |grants| holders.for_each(|it| admit(grants, table.owner, &it.0, it.1 & privileges)));
    }

    pub fn revoke_on(&self, table: &Table) {
        revoke(table, |holder, _| self.0.iter().filter(|it| it.0 == *holder).fold(0, |all, it| all | it.1));
    }
}

/// The privileges on a table that go for some state of its too. Foreign keys point at a key directory, and
/// TRUNCATE takes it along.
pub fn passed_to(state: &Table) -> AclMode {
    registry().table_of_directory(state.oid).map_or(SELECT, |_| SELECT | REFERENCES | TRUNCATE)
}

pub fn keep_only_passed(state: &Table) {
    let passed = passed_to(state);
    revoke(state, |_, held| held & !passed);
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
    change(table, |Grants { on_table, on_columns }| {
        let on_columns = on_columns.iter_mut().map(|(name, list)| (Some(name.clone()), list));
        for (column, list) in on_columns.chain(on_table.as_mut().map(|list| (None, list))) {
            for grant in list.iter_mut().filter(|grant| grant.to != table.owner) {
                grant.revoke(privileges(
                    &Holder { column: column.clone(), role: grant.to },
                    grant.privileges(),
                ));
            }
        }
    });
}
