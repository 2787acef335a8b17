//! The steps that give one bin a partition of its own, in the tablespace or on the server where it should be.

use pgrx::pg_sys::Oid;

use super::context::Run;
use super::halt::Halt;
use super::step::Step;
use super::{default_partition, relocation, waits};
use crate::layout::state::bins::Place;
use crate::layout::{Layout, partitions};
use crate::pg::{Lock, Name};
use crate::shards;
use crate::shards::relocation::{Destination, Relocation};
use crate::table::{INBOX, Partition, Table};

pub struct Housing {
    pub bin: i32,
    /// Where the bin is to be, if a place was chosen for it.
    pub place: Option<Place>,
    /// The partition that takes the bin's rows so far, which may be the default one.
    pub home: Option<Partition>,
    pub inbox: Option<Oid>,
}

impl Housing {
    /// Whether the bin needs more than a new local partition, whose attachment takes only a weak lock.
    pub fn needs_exclusive_lock(&self) -> bool {
        self.home.is_some() || self.new_server().is_some()
    }

    /// Whether the bin goes to or from a server, which swaps its partition for another.
    pub fn may_replace_partition(&self) -> bool {
        let is_remote = self.home.as_ref().is_some_and(|home| home.remote.is_some());
        self.new_server().is_some() || (is_remote && self.place.is_some())
    }

    /// Houses the bin, and returns its partition.
    pub fn carry_out(&self, run: &mut Run) -> Result<Partition, Halt> {
        let old_server =
            self.own_partition().and_then(|own| own.remote.as_ref()).map(|remote| &remote.server);
        if let Some(server) = self.new_server()
            && Some(server) != old_server
        {
            return self.house_on_shard(run, server);
        }
        if let Some(tablespace) = self.new_tablespace()
            && old_server.is_some()
        {
            return self.relocate(run, Destination::Local(tablespace.clone()));
        }
        self.house_on_same_server(run)
    }

    fn house_on_shard(&self, run: &mut Run, server: &Name) -> Result<Partition, Halt> {
        let bin = self.bin;
        let remote = run.step(Step::House, None, |layout, _| shards::reserve(layout, bin, server))?;
        run.step(Step::Build, Some(Lock::AccessShare), |layout, _| {
            shards::create_remote_table(layout, bin, &remote);
        })?;

        if self.is_in_default() {
            // Only a whole partition can be relocated, so the rows get a local one first.
            let fire = run.settings.fire();
            run.step(Step::Build, Some(Lock::AccessExclusive), |layout, progress| {
                // An earlier try may have made it.
                let has_own = layout.table.partition_of(Some(bin)).is_some_and(|home| home.lists(Some(bin)));
                if !has_own {
                    default_partition::split_off(layout, progress, bin, fire, || self.create(layout, None));
                }
            })?;
        } else if self.home.is_none() {
            // The bin has no rows to take along.
            return waits::exclusively(run, Step::Build, |layout| {
                self.arrive(layout, shards::create_partition(layout, bin, &remote))
            });
        }
        self.relocate(run, Destination::Shard(remote))
    }

    fn relocate(&self, run: &mut Run, destination: Destination) -> Result<Partition, Halt> {
        let relocation = Relocation { bin: self.bin, destination };
        relocation::relocate(run, &relocation, |layout, table| self.arrive(layout, table))
    }

    /// Makes a local partition, or moves the files of the bin's own, in one step.
    fn house_on_same_server(&self, run: &mut Run) -> Result<Partition, Halt> {
        let tablespace = self.new_tablespace();
        if self.is_in_default() {
            let fire = run.settings.fire();
            run.step(Step::House, Some(Lock::AccessExclusive), |layout, progress| {
                let create = || self.create(layout, tablespace);
                self.arrive(layout, default_partition::split_off(layout, progress, self.bin, fire, create))
            })
        } else if let Some(own) = &self.home {
            run.step(Step::House, Some(Lock::AccessShare), |layout, _| {
                self.arrive(layout, move_files(layout, &own.table, tablespace))
            })
        } else {
            run.step(Step::House, Some(Lock::ShareUpdateExclusive), |layout, _| {
                self.arrive(layout, self.create(layout, tablespace))
            })
        }
    }

    fn create(&self, layout: &Layout, tablespace: Option<&Name>) -> Table {
        let inbox = self.inbox.and_then(Table::find);
        partitions::create(layout, self.bin, tablespace, inbox.as_ref())
    }

    /// Records that the bin is in its place, and returns `table` as its partition.
    fn arrive(&self, layout: &Layout, table: Table) -> Partition {
        layout.has_arrived(self.bin);
        Partition::find(table.oid).expect("it is attached and locked")
    }

    /// Whether the bin must leave the default partition. The inbox may stay there.
    fn is_in_default(&self) -> bool {
        self.bin != INBOX && self.home.as_ref().is_some_and(|home| home.bound.is_default)
    }

    fn own_partition(&self) -> Option<&Partition> {
        if self.is_in_default() { None } else { self.home.as_ref() }
    }

    fn new_server(&self) -> Option<&Name> {
        self.place.as_ref().and_then(Place::server)
    }

    fn new_tablespace(&self) -> Option<&Name> {
        self.place.as_ref().and_then(Place::tablespace)
    }
}

/// Moves a local partition and its indexes to a tablespace. Without one, the indexes join the partition.
fn move_files(layout: &Layout, partition: &Table, tablespace: Option<&Name>) -> Table {
    let partition = Table::locked(partition.oid, Lock::AccessShare);
    if !partition.is_foreign() {
        let current = partition.tablespace_name();
        partitions::put_in_tablespace(&layout.table, &partition, tablespace.unwrap_or(&current));
    }
    partition
}
