//! The privileges on a table, which of them its partitions and state get, and changes to their grants.

use pgrx::pg_sys::AclMode;

use crate::pg::grants::{ColumnGrants, Grant, Grants, MAINTAIN, REFERENCES, SELECT, TRIGGER, TRUNCATE};
use crate::pg::{Name, Role};
use crate::table::catalog::relation::Table;
use crate::table::registry::table_registry;

/// A role, on one column or on the whole table.
#[derive(Clone, PartialEq)]
pub struct Holder {
    pub column: Option<Name>,
    role: Role,
}

/// What one grant gives its holder, without the grantor and the grant options.
#[derive(PartialEq)]
struct Right {
    holder: Holder,
    privileges: AclMode,
}

/// The privileges on a table of each role but its owner, whoever granted them.
#[derive(Default, PartialEq)]
pub struct Rights {
    /// A holder is listed once for each grantor.
    list: Vec<Right>,
}

impl Rights {
    pub fn of(table: &Table) -> Self {
        let mut list = Vec::new();
        visit_grants(&mut Grants::of(table.oid), table.owner, |holder, grant| {
            list.push(Right { holder, privileges: grant.privileges() });
        });
        Self { list }
    }

    pub fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    /// The rights among these that `other` lacks.
    pub fn beyond(&self, other: &Self) -> Self {
        self.masked(|holder| !other.granted_to(holder))
    }

    /// The rights among these that are to some of `privileges`, and that have a wanted holder.
    pub fn narrowed(&self, privileges: AclMode, is_wanted: impl Fn(&Holder) -> bool) -> Self {
        let mut narrowed = self.masked(|_| privileges);
        narrowed.list.retain(|right| is_wanted(&right.holder));
        narrowed
    }

    /// Leaves each holder only the privileges in its mask, and leaves out those who then have none.
    fn masked(&self, mask_of: impl Fn(&Holder) -> AclMode) -> Self {
        let mut list = Vec::new();
        for right in &self.list {
            let privileges = right.privileges & mask_of(&right.holder);
            if privileges != 0 {
                list.push(Right { holder: right.holder.clone(), privileges });
            }
        }
        Self { list }
    }

    /// The privileges that were granted to exactly this holder.
    fn granted_to(&self, holder: &Holder) -> AclMode {
        self.privileges_where(|other| other == holder)
    }

    /// The privileges that a holder has, on its column or by a grant on the whole table.
    fn held_by(&self, holder: &Holder) -> AclMode {
        self.privileges_where(|other| {
            other.role == holder.role && (other.column.is_none() || other.column == holder.column)
        })
    }

    fn privileges_where(&self, is_wanted: impl Fn(&Holder) -> bool) -> AclMode {
        let wanted = self.list.iter().filter(|right| is_wanted(&right.holder));
        wanted.fold(0, |all, right| all | right.privileges)
    }

    /// Whether each holder has the same privileges on another table, or owns it.
    pub fn are_granted_on(&self, table: &Table) -> bool {
        let missing = self.beyond(&Self::of(table));
        missing.list.iter().all(|right| right.holder.role == table.owner)
    }

    /// Gives each holder the same privileges on another table.
    pub fn grant_on(&self, table: &Table) {
        let mut grants = Grants::of(table.oid);
        for right in self.list.iter().filter(|right| right.holder.role != table.owner) {
            add_grant(&mut grants, table.owner, right);
        }
        grants.store(table.oid, table.owner);
    }

    /// Takes from each holder the same privileges on another table.
    pub fn revoke_on(&self, table: &Table) {
        change_grants(table, |holder, grant| grant.revoke(self.granted_to(&holder)));
    }
}

/// The privileges on a table that go for one of its state tables too. Foreign keys point at a key directory, and
/// TRUNCATE and REINDEX take it along.
pub fn passed_to_state(state: &Table) -> AclMode {
    let is_directory = table_registry().table_of_directory(state.oid).is_some();
    if is_directory { SELECT | REFERENCES | TRUNCATE | MAINTAIN } else { SELECT }
}

/// The privileges on a table that go for a partition too. A row trigger on the table needs TRIGGER on each. A foreign
/// partition can have no policies, and a dump does not read it, so it gets no readers.
pub fn passed_to_partition(partition: &Table) -> AclMode {
    if partition.is_foreign() { TRIGGER } else { SELECT | TRIGGER }
}

/// Takes back every privilege on a state table that is of a kind which is never passed on to it.
pub fn keep_only_passed(state: &Table) {
    let passed = passed_to_state(state);
    change_grants(state, |_, grant| grant.revoke(grant.privileges() & !passed));
}

/// Takes back the privileges on a partition that are not `kept`, and that the rights on its table do not pass on.
/// Says whether there were any.
pub fn confine(partition: &Table, on_table: &Rights, kept: &Rights) -> bool {
    let before = Rights::of(partition);
    let passed = passed_to_partition(partition);
    change_grants(partition, |holder, grant| {
        let gained = grant.privileges() & !kept.held_by(&holder);
        grant.revoke_grant_options(gained);
        grant.revoke(gained & !(on_table.held_by(&holder) & passed));
    });
    !before.beyond(&Rights::of(partition)).is_empty()
}

/// Adds a right to a table's grants, with the owner as its grantor.
fn add_grant(grants: &mut Grants, owner: Role, right: &Right) {
    let Holder { column, role } = &right.holder;
    let list = match column {
        None => grants.on_table_of(owner),
        Some(column) => grants_on_column(grants, column),
    };
    match list.iter_mut().find(|grant| grant.to == *role && grant.by == owner) {
        Some(grant) => grant.rights |= right.privileges,
        None => list.push(Grant { to: *role, by: owner, rights: right.privileges }),
    }
}

/// The list of the grants on a column, which is added if there is none yet.
fn grants_on_column<'a>(grants: &'a mut Grants, column: &Name) -> &'a mut Vec<Grant> {
    let lists = &mut grants.on_columns;
    if lists.iter().all(|list| list.column != *column) {
        lists.push(ColumnGrants { column: column.clone(), grants: Vec::new() });
    }
    &mut lists.iter_mut().find(|list| list.column == *column).expect("it is listed").grants
}

/// Changes each grant on a table but the owner's.
fn change_grants(table: &Table, change: impl FnMut(Holder, &mut Grant)) {
    let mut grants = Grants::of(table.oid);
    visit_grants(&mut grants, table.owner, change);
    grants.store(table.oid, table.owner);
}

/// Visits each grant but the owner's: first those on columns, and then those on the whole table.
fn visit_grants(grants: &mut Grants, owner: Role, mut visit: impl FnMut(Holder, &mut Grant)) {
    let mut visit_list = |column: Option<&Name>, list: &mut [Grant]| {
        for grant in list.iter_mut().filter(|grant| grant.to != owner) {
            visit(Holder { column: column.cloned(), role: grant.to }, grant);
        }
    };
    for list in &mut grants.on_columns {
        visit_list(Some(&list.column), &mut list.grants);
    }
    if let Some(list) = &mut grants.on_table {
        visit_list(None, list);
    }
}
