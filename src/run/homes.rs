//! Keeps track of what a run has to do about partitions: make them, move them and drop them.
//!
//! A bin's home is the partition that takes its rows. To house a bin is to give it a partition of its own, in the
//! tablespace or on the server where it should be.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use pgrx::pg_sys::Oid;

use super::context::Run;
use super::halt::Halt;
use super::housing::Housing;
use super::plan::{Plan, Tally};
use super::step::Step;
use super::{places, retire, waits};
use crate::layout::state::bins::{Bins, Place};
use crate::layout::{Layout, partitions};
use crate::pg::OlderTransactions;
use crate::table::{INBOX, Partition, not_ready};

#[derive(Default)]
pub struct Homes {
    pub is_partitioned: bool,
    table: Oid,
    /// The partitions whose bounds name a bin, by that bin.
    own: BTreeMap<Option<i32>, Partition>,
    default: Option<Partition>,
    /// The bins that need a partition or another place, each with that place if it has one.
    pub wanted: BTreeMap<i32, Option<Place>>,
    /// The drained bins that have a partition to themselves.
    pub drained: BTreeSet<i32>,
    /// The bins that are to get their first rows. Once the run has looked, each has the transactions that may not
    /// know its partition.
    unseen: BTreeMap<i32, Option<OlderTransactions>>,
    /// The transactions whose snapshots may have rows in the drained bins.
    readers: Option<OlderTransactions>,
    /// A wait for a lock has timed out in this round. Until the next, no transfer is tried, and nothing that needs
    /// an exclusive lock.
    pub is_locked_out: bool,
    /// Other transactions have outlasted a wait of this round. Until the next, the run does not wait for any to end.
    is_outlasted: bool,
    /// A partition was swapped for another, which may have given back routing marks that were lost since the plan.
    pub has_replaced: bool,
}

impl Homes {
    /// Finds out what the plan needs of the partitions. This also stores the places that it chooses for bins.
    pub fn new(layout: &Layout, plan: &Plan) -> Self {
        let is_partitioned = layout.table.is_partitioned();
        let mut homes = Self { is_partitioned, table: layout.table.oid, ..Self::default() };
        for partition in layout.table.partitions() {
            homes.add(partition);
        }
        if !is_partitioned {
            return homes;
        }

        let mut bins = layout.bins();
        places::choose(layout, plan, &mut bins, |bin| homes.own.get(&Some(bin)));

        let known = homes.own.keys().flatten().chain(plan.before.loads.keys()).chain(plan.after.loads.keys());
        let known: BTreeSet<i32> = known.copied().filter(|&bin| bin >= 0).chain([INBOX]).collect();
        for bin in known {
            homes.note_needs(layout, plan, &bins, bin);
        }
        homes
    }

    /// Notes whether a bin is to be housed, to be retired, or to get its first rows.
    fn note_needs(&mut self, layout: &Layout, plan: &Plan, bins: &Bins, bin: i32) {
        let next_place = bins.get(&bin).and_then(|stored| stored.next.clone());
        let own = self.own.get(&Some(bin));
        let is_closed = layout.is_closed(bin, bins);

        let is_wanted = if bin == INBOX {
            next_place.is_some()
        } else if is_closed {
            false
        } else if let Some(own) = own {
            next_place.is_some() || has_stray_indexes(layout, own)
        } else {
            plan.after.load(bin).rows > 0
        };
        if is_wanted {
            self.wanted.insert(bin, next_place);
        }
        if is_closed && own.is_some_and(|own| own.bound.values.len() == 1) {
            self.drained.insert(bin);
        }
        if bin >= 0 && plan.before.load(bin).rows == 0 {
            self.unseen.insert(bin, None);
        }
    }

    fn add(&mut self, partition: Partition) {
        for bin in partition.bins() {
            self.own.insert(Some(bin), partition.clone());
        }
        if partition.lists(None) {
            self.own.insert(None, partition.clone());
        }
        if partition.bound.is_default {
            self.default = Some(partition);
        }
    }

    /// How many rows keep their bins, but are to leave the default partition.
    pub fn rows_in_default(&self, tally: &Tally) -> u64 {
        self.wanted.keys().filter(|&&bin| !self.has_own(bin)).map(|&bin| tally.load(bin).rows).sum()
    }

    /// The partition that takes the rows of a bin.
    pub fn of(&self, bin: Option<i32>) -> Option<&Partition> {
        self.own.get(&bin).or(self.default.as_ref())
    }

    pub fn is_remote(&self, bin: Option<i32>) -> bool {
        self.of(bin).is_some_and(|partition| partition.remote.is_some())
    }

    /// Whether a bin has a partition of its own, or needs none.
    pub fn has_own(&self, bin: i32) -> bool {
        !self.is_partitioned || bin == INBOX || self.own.contains_key(&Some(bin))
    }

    /// Whether a bin is yet to be housed.
    pub fn is_wanted(&self, bin: i32) -> bool {
        self.wanted.contains_key(&bin)
    }

    /// For the rest of this round, rules out waiting for an exclusive lock or for other transactions.
    pub fn stop_waiting(&mut self) {
        self.is_locked_out = true;
        self.is_outlasted = true;
    }

    pub fn next_round(&mut self) {
        self.is_locked_out = false;
        self.is_outlasted = false;
    }

    /// Notes that rows have moved, so that any snapshot from before may have them in the drained bins.
    pub fn rows_have_moved(&mut self) {
        self.readers = None;
    }

    /// Waits until every transaction knows the partition of a bin. Returns false if some still may not.
    pub fn wait_until_seen(&mut self, run: &Run, bin: i32) -> bool {
        let timeout = self.wait_timeout(run);
        let Some(unaware) = self.unseen.get_mut(&bin) else { return true };
        let unaware = unaware.get_or_insert_with(|| OlderTransactions::using(&[self.table]));

        let is_seen = unaware.wait_out(timeout);
        if is_seen {
            self.unseen.remove(&bin);
        } else {
            self.is_outlasted = true;
        }
        is_seen
    }

    /// How long to wait for other transactions to end.
    fn wait_timeout(&self, run: &Run) -> Duration {
        if self.is_outlasted { Duration::ZERO } else { run.lock_timeout() }
    }

    /// Houses a bin, if it is wanted. Returns whether this call settled that, by success or by an error.
    pub fn house(&mut self, run: &mut Run, bin: i32) -> Result<bool, Halt> {
        let Some(place) = self.wanted.get(&bin).cloned() else { return Ok(false) };
        let housing = Housing {
            bin,
            place,
            home: self.of(Some(bin)).cloned(),
            inbox: self.of(Some(INBOX)).map(|inbox| inbox.table.oid),
        };
        let is_exclusive = housing.needs_exclusive_lock();
        if self.is_locked_out && (is_exclusive || self.is_outlasted) {
            return Ok(false);
        }

        self.has_replaced |= housing.may_replace_partition();
        match housing.carry_out(run) {
            Ok(partition) => self.add(partition),
            Err(Halt::Locked) => {
                self.is_locked_out = true;
                // If even a weak lock is not to be had, no other bin is tried either.
                self.is_outlasted |= !is_exclusive;
                return Ok(false);
            }
            Err(Halt::Refused(cause)) => {
                let message = format!("bin {bin} could not be housed: {}", cause.summary());
                run.setbacks.fail_at_end(cause.reworded(message));
            }
            Err(fatal) => return Err(fatal),
        }
        self.wanted.remove(&bin);
        Ok(true)
    }

    /// Drops the partition of a drained bin that no leaf is known to be in. Returns whether this call settled
    /// that, by success or by an error.
    ///
    /// A drop is not MVCC-safe, so it waits for every snapshot that is older than the last move.
    pub fn retire(&mut self, run: &mut Run, bin: i32) -> Result<bool, Halt> {
        run.enter(Step::Retire)?;
        if self.is_locked_out || !self.wait_for_readers(run) {
            self.is_outlasted = true;
            return Ok(false);
        }

        let not_dropped = |why: &str| format!("the partition of drained bin {bin} was not dropped: {why}");
        match waits::exclusively(run, Step::Retire, |layout| retire::drop_if_empty(layout, bin)) {
            Ok(true) => {}
            Ok(false) => {
                run.setbacks.harmless.push(not_ready(not_dropped("it still has rows"), "Run sbp_maintain."));
            }
            Err(Halt::Locked) => {
                self.is_locked_out = true;
                return Ok(false);
            }
            Err(Halt::Refused(cause)) => {
                run.setbacks.harmless.push(cause.reworded(not_dropped(&cause.summary())));
            }
            Err(fatal) => return Err(fatal),
        }
        Ok(self.drained.remove(&bin))
    }

    /// Waits for the snapshots that may have rows in the drained bins. Returns whether they are all gone.
    fn wait_for_readers(&mut self, run: &Run) -> bool {
        let timeout = self.wait_timeout(run);
        self.readers.get_or_insert_with(OlderTransactions::with_snapshots).wait_out(timeout)
    }
}

/// Whether some index of a partition is not in the tablespace where it should be.
fn has_stray_indexes(layout: &Layout, partition: &Partition) -> bool {
    let tablespace = partition.table.tablespace_name();
    !partitions::stray_indexes(&layout.table, &partition.table, &tablespace).is_empty()
}
