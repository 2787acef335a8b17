//! What a run has to do about partitions: make them, move them and drop them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use pgrx::pg_sys::Oid;

use super::plan::{Plan, Tally};
use super::step::{Halt, Step};
use super::{Run, places, rebin, retire};
use crate::layout::state::bins::Place;
use crate::layout::{Layout, partitions};
use crate::pg::{Lock, Name, OlderTransactions};
use crate::shards;
use crate::shards::relocation::{Destination, Relocation};
use crate::table::{INBOX, Partition, Table, not_ready};

#[derive(Default)]
pub struct Homes {
    pub is_partitioned: bool,
    table: Oid,
    own: BTreeMap<Option<i32>, Partition>,
    default: Option<Partition>,
    /// The bins that need a partition or another place, each with that place if it has one.
    pub wanted: BTreeMap<i32, Option<Place>>,
    /// The drained bins that have a partition to themselves.
    pub drained: BTreeSet<i32>,
    /// The bins that are to get their first rows, with the transactions that may not know their partitions.
    unseen: BTreeMap<i32, Option<OlderTransactions>>,
    /// The transactions whose snapshots may have rows in the drained bins.
    readers: Option<OlderTransactions>,
    /// A wait of this round has been in vain, so until the next none is tried that would end likewise: one for
    /// an exclusive lock, or one for other transactions to end.
    pub is_locked_out: bool,
    is_outlasted: bool,
    /// A partition was swapped for another, which may have given back routing marks that were lost since the plan.
    pub has_replaced: bool,
}

impl Homes {
    pub fn new(layout: &Layout, plan: &Plan) -> Self {
        let mut homes = Self {
            is_partitioned: layout.table.is_partitioned(),
            table: layout.table.oid,
            ..Self::default()
        };
        layout.table.partitions().into_iter().for_each(|partition| homes.add(partition));
        if !homes.is_partitioned {
            return homes;
        }
        let mut bins = layout.bins();
        places::choose(layout, plan, &mut bins, |bin| homes.own.get(&Some(bin)));
        let known = homes.own.keys().flatten().chain(plan.before.loads.keys()).chain(plan.after.loads.keys());
        for id in known.copied().filter(|&id| id >= 0).chain([INBOX]).collect::<BTreeSet<_>>() {
            let (next, own) = (bins.get(&id).and_then(|bin| bin.next.clone()), homes.own.get(&Some(id)));
            let has_strays = |it: &Partition| {
                !partitions::stray_indexes(&layout.table, &it.table, &it.table.tablespace_name()).is_empty()
            };
            let is_wanted = match own {
                _ if id == INBOX => next.is_some(),
                _ if layout.is_closed(id, &bins) => false,
                Some(own) => next.is_some() || has_strays(own),
                None => plan.after.load(id).rows > 0,
            };
            homes.drained.extend(
                own.filter(|it| it.bound.values.len() == 1 && layout.is_closed(id, &bins)).map(|_| id),
            );
            homes.wanted.extend(is_wanted.then_some((id, next)));
            homes.unseen.extend((id >= 0 && plan.before.load(id).rows == 0).then_some((id, None)));
        }
        homes
    }

    fn add(&mut self, partition: Partition) {
        let bins = partition.bins().map(Some).chain(partition.names(None).then_some(None));
        self.own.extend(bins.map(|bin| (bin, partition.clone())));
        self.default = Some(partition).filter(|it| it.bound.is_default).or(self.default.take());
    }

    /// The rows that keep their bins, but are to leave the default partition.
    pub fn rows_in_default(&self, now: &Tally) -> u64 {
        self.wanted.keys().filter(|&&bin| !self.has_own(bin)).map(|&bin| now.load(bin).rows).sum()
    }

    /// The partition that takes the rows of a bin.
    pub fn of(&self, bin: Option<i32>) -> Option<&Partition> {
        self.own.get(&bin).or(self.default.as_ref())
    }

    pub fn is_remote(&self, bin: Option<i32>) -> bool {
        self.of(bin).is_some_and(|partition| partition.remote.is_some())
    }

    pub fn has_own(&self, bin: i32) -> bool {
        !self.is_partitioned || bin == INBOX || self.own.contains_key(&Some(bin))
    }

    /// For the rest of this round.
    pub fn shut_out(&mut self) {
        (self.is_locked_out, self.is_outlasted) = (true, true);
    }

    pub fn next_round(&mut self) {
        (self.is_locked_out, self.is_outlasted) = (false, false);
    }

    /// Whether every transaction knows the partition of a bin, or does after a wait.
    pub fn is_seen(&mut self, bin: i32, run: &Run) -> bool {
        let (table, patience) = (self.table, self.patience(run));
        let is_seen = self
            .unseen
            .get_mut(&bin)
            .is_none_or(|it| it.get_or_insert_with(|| OlderTransactions::using(&[table])).wait_out(patience));
        if is_seen {
            self.unseen.remove(&bin);
        }
        self.is_outlasted |= !is_seen;
        is_seen
    }

    fn patience(&self, run: &Run) -> Duration {
        if self.is_outlasted { Duration::ZERO } else { run.settings.lock_timeout.0 }
    }

    /// Gives a bin a partition in the place that it should be, if it is wanted. Says whether that was done.
    pub fn house(&mut self, bin: i32, run: &mut Run) -> Result<bool, Halt> {
        let Some(next) = self.wanted.get(&bin).cloned() else { return Ok(false) };
        let (home, inbox) = (self.of(Some(bin)).cloned(), self.of(Some(INBOX)).map(|inbox| inbox.table.oid));
        let is_exclusive = home.is_some() || next.as_ref().is_some_and(|next| next.server().is_some());
        if self.is_locked_out && (is_exclusive || self.is_outlasted) {
            return Ok(false);
        }
        let is_remote = home.as_ref().is_some_and(|home| home.remote.is_some());
        self.has_replaced |= next.as_ref().is_some_and(|next| is_remote || next.server().is_some());
        match house(run, bin, next, home, inbox) {
            Ok(partition) => self.add(partition),
            Err(Halt::Locked) => {
                (self.is_locked_out, self.is_outlasted) = (true, self.is_outlasted || !is_exclusive);
                return Ok(false);
            }
            Err(Halt::Refused(cause)) => {
                run.fail_at_end(cause.reworded(format!("bin {bin} could not be housed: {}", cause.summary())))
            }
            Err(fatal) => return Err(fatal),
        }
        Ok(self.wanted.remove(&bin).is_some())
    }

    /// Drops the partition of a bin that no leaf is known to be in. Says whether that is now settled.
    ///
    /// A drop is not MVCC-safe, so it waits for every snapshot that is older than the last move.
    pub fn retire(&mut self, bin: i32, run: &mut Run) -> Result<bool, Halt> {
        run.enter(Step::Retire)?;
        let patience = self.patience(run);
        if self.is_locked_out
            || !self.readers.get_or_insert_with(OlderTransactions::with_snapshots).wait_out(patience)
        {
            self.is_outlasted = true;
            return Ok(false);
        }
        let undone = |why: &str| format!("the partition of drained bin {bin} was not dropped: {why}");
        match run.exclusively(Step::Retire, |layout| retire::retire(layout, bin)) {
            Ok(true) => {}
            Ok(false) => run.undone.push(not_ready(undone("it still has rows"), "Run sbp_maintain.")),
            Err(Halt::Locked) => self.is_locked_out = true,
            Err(Halt::Refused(cause)) => run.undone.push(cause.reworded(undone(&cause.summary()))),
            Err(fatal) => return Err(fatal),
        }
        Ok(!self.is_locked_out && self.drained.remove(&bin))
    }

    /// Rows have moved, so older snapshots than now may have them in the drained bins.
    pub fn rows_have_moved(&mut self) {
        self.readers = None;
    }
}

/// `home` takes the bin's rows now.
fn house(
    run: &mut Run,
    bin: i32,
    next: Option<Place>,
    home: Option<Partition>,
    inbox: Option<Oid>,
) -> Result<Partition, Halt> {
    let is_in_default = bin != INBOX && home.as_ref().is_some_and(|home| home.bound.is_default);
    let (own, fire) = (home.filter(|_| !is_in_default), run.settings.fire());
    let on_server = own.as_ref().and_then(|own| own.remote.as_ref()).map(|remote| &remote.server);
    let (server, tablespace) =
        (next.as_ref().and_then(Place::server), next.as_ref().and_then(Place::tablespace));
    let arrive = |layout: &Layout, table: Table| {
        layout.has_arrived(bin);
        Partition::find(table.oid).expect("it is attached and locked")
    };
    let inbox = || inbox.and_then(Table::find);
    let create = |layout: &Layout, tablespace| partitions::create(layout, bin, tablespace, inbox().as_ref());
    let destination = match (server.filter(|&server| Some(server) != on_server), tablespace) {
        (Some(server), _) => {
            let remote = run.step(Step::House, None, |layout, _| shards::reserve(layout, bin, server))?;
            run.step(Step::Build, Some(Lock::AccessShare), |layout, _| {
                shards::create_remote_table(layout, bin, &remote)
            })?;
            // An earlier try may have made the partition.
            let has_own =
                |layout: &Layout| layout.table.partition_of(Some(bin)).is_some_and(|it| it.names(Some(bin)));
            if is_in_default {
                run.step(Step::Build, Some(Lock::AccessExclusive), |layout, progress| {
                    (!has_own(layout))
                        .then(|| rebin::out_of_default(layout, progress, bin, fire, || create(layout, None)))
                })?;
            } else if own.is_none() {
                return run
                    .exclusively(Step::Build, |layout| arrive(layout, shards::house(layout, bin, &remote)));
            }
            Some(Destination::Shard(remote))
        }
        (None, tablespace) => tablespace.filter(|_| on_server.is_some()).cloned().map(Destination::Local),
    };
    if let Some(destination) = destination {
        return run.relocate(&Relocation { bin, destination }, arrive);
    }
    let first = match &own {
        _ if is_in_default => Lock::AccessExclusive,
        None => Lock::ShareUpdateExclusive,
        Some(_) => Lock::AccessShare,
    };
    run.step(Step::House, Some(first), |layout, progress| {
        let table = match &own {
            None if is_in_default => {
                rebin::out_of_default(layout, progress, bin, fire, || create(layout, tablespace))
            }
            None => create(layout, tablespace),
            Some(own) => move_files(layout, &own.table, tablespace),
        };
        arrive(layout, table)
    })
}

fn move_files(layout: &Layout, partition: &Table, tablespace: Option<&Name>) -> Table {
    let partition = Table::locked(partition.oid, Lock::AccessShare);
    if !partition.is_foreign() {
        partitions::put_in_tablespace(
            &layout.table,
            &partition,
            tablespace.unwrap_or(&partition.tablespace_name()),
        );
    }
    partition
}
