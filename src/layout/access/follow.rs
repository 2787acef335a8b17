//! Passes on to partitions and state what a command changes in the access to their table.

use pgrx::pg_sys::Oid;

use super::Access;
pub use super::rights::keep_only_passed;
use crate::layout::record::registry;
use crate::layout::{Part, Record, Table};
use crate::pg::Lock;
use crate::pg::settings::is_restoring;

/// A table as it was when a command started.
pub struct Watched {
    table: Oid,
    before: Access,
    /// That of its layout, and its key directory.
    state: Vec<Oid>,
}

pub fn watch_all() -> Vec<Watched> {
    let registry = registry();
    let mut tables: Vec<_> =
        registry.records.iter().filter_map(|record| record.part(Part::LeafTable)).collect();
    tables.extend(registry.followed.iter().filter(|&&table| Record::on_table(table).is_none()));
    let watch = |table: Table| {
        let mut state = Record::on_table(table.oid).map_or_else(Vec::new, |record| record.state_tables());
        state.extend(registry.directory_of(table.oid));
        Watched { table: table.oid, before: Access::of(&table), state }
    };
    tables.into_iter().filter_map(Table::find).map(watch).collect()
}

impl Watched {
    /// A GRANT may have been on the state itself.
    pub fn follow(&self, is_grant: bool) {
        let Some(table) = Table::find(self.table) else { return };
        self.follow_changes(&table);
        self.state
            .iter()
            .filter(|_| is_grant)
            .filter_map(|&it| Table::find(it))
            .for_each(|it| keep_only_passed(&it));
    }

    /// A restore brings the partitions' own grants and copies of policies, and would fail on finding them there.
    fn follow_changes(&self, table: &Table) {
        let (now, is_restoring) = (Access::of(table), is_restoring());
        let lost = self.before.rights.beyond(&now.rights);
        if now == self.before || (is_restoring && lost.is_empty()) {
            return;
        }
        // A run holds this lock while it reads the grants for a new partition.
        Lock::ShareUpdateExclusive.take(table.oid);
        let partitions = table.partitions().into_iter().map(|partition| (partition.table, false));
        for (follower, is_state) in
            partitions.chain(self.state.iter().filter_map(|&oid| Some((Table::find(oid)?, true))))
        {
            if is_restoring {
                lost.revoke_on(&follower)
            } else {
                now.follow(&self.before, &follower, is_state)
            }
        }
    }
}
