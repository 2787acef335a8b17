//! What the statements on a table with shards must do to see each row once.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use foldhash::HashSet;
use pgrx::PgSqlErrorCode::ERRCODE_T_R_SERIALIZATION_FAILURE;
use pgrx::pg_sys::Oid;

use super::remote::has_sbps_name;
use super::transfer::{Stage, Transfer, TransferHeader, turn};
use super::versions::{Versions, out_of_step};
use crate::layout::{Part, Record};
use crate::pg::cache::Cache;
use crate::pg::{Failure, Field, Lock, Name, Sql, Trigger, Value, Version, Visibility, transaction};
use crate::table::{Partition, Table, not_ready, problem};

thread_local! {
    /// The partition whose copies a run is writing.
    static BARE: Cell<Oid> = const { Cell::new(Oid::INVALID) };
    /// The foreign partitions that this session has found to be from the same time as the coordinator.
    static IN_STEP: RefCell<HashSet<Oid>> = RefCell::default();
}

/// Runs `work` so that it sees and may write the copies in a partition.
pub fn baring<T>(partition: &Table, work: impl FnOnce() -> T) -> T {
    struct Restore(Oid);
    impl Drop for Restore {
        fn drop(&mut self) {
            BARE.set(self.0);
        }
    }
    let _restore = Restore(BARE.replace(partition.oid));
    work()
}

/// A partition of a table that has or had shards.
pub struct ShardedPartition {
    record: Record,
    partition: Partition,
    /// For the default partition, the others.
    others: Vec<Partition>,
    versions: Option<Versions>,
}

impl ShardedPartition {
    pub fn of(partition: Oid) -> Option<Rc<Self>> {
        thread_local!(static CACHE: Cache<ShardedPartition> = Cache::default());
        let read = || {
            let record = Record::above(partition).filter(|it| it.part(Part::Transfer).is_some())?;
            let (partition, table) =
                (Partition::find(partition)?, Table::find(record.part(Part::LeafTable)?)?);
            let others = if partition.bound.is_default { table.partitions() } else { Vec::new() };
            Some(Self { versions: Versions::of(&record), record, partition, others })
        };
        CACHE.with(|cache| cache.get(partition, read))
    }

    /// Whether it is a foreign table that sbp has made.
    pub fn is_remote(&self) -> bool {
        self.partition.remote.as_ref().is_some_and(has_sbps_name)
    }

    fn takes(&self, bin: Option<i32>) -> bool {
        self.partition.names(bin)
            || (self.partition.bound.is_default && !self.others.iter().any(|it| it.names(bin)))
    }

    fn is_stale_in(&self, header: TransferHeader) -> bool {
        header.stale().is_some_and(|bin| self.takes(bin))
    }

    fn key(&self) -> Field {
        let find = |name: &Name| Field::find(self.partition.table.oid, name);
        let key = self.record.definition.key_column().and_then(|name| find(&Name::new(name)));
        key.or_else(|| find(&self.record.open().id.name)).expect("a layout that opens has its key")
    }

    /// The key column, if a scan that is being planned is to pass each row through a [`CopyFilter`].
    ///
    /// The caller has locked the partition, so a run does nothing new to it without waiting for this transaction,
    /// and without discarding the plan. A standby cannot be waited for.
    pub fn filtered_column(&self, is_written: bool) -> Option<Field> {
        let is_foreign = self.partition.remote.is_some();
        let matters = |it: TransferHeader| {
            self.is_stale_in(it)
                || (is_foreign && it.ends().into_iter().any(|bin| self.takes(bin)))
                || (is_written && self.takes(it.from))
        };
        let visibilities =
            [Visibility::Latest].into_iter().chain(transaction::has_snapshot().then_some(Visibility::Caller));
        let is_needed = (is_foreign && transaction::is_on_standby())
            || visibilities
                .filter_map(|visibility| TransferHeader::find(&self.record, visibility))
                .any(matters);
        (is_needed && BARE.get() != self.partition.table.oid).then(|| self.key())
    }

    /// Raises an error unless the statement that is starting will see the partition as its snapshot expects.
    /// `gives_row` runs a query under its snapshot of the shard, if it reads one.
    pub fn check(&self, is_writing: bool, gives_row: Option<impl FnOnce(&Sql) -> bool>) {
        let (Some(versions), partition) = (self.versions, &self.partition) else { return };
        let [seen, now] =
            [Visibility::Caller, Visibility::Latest].map(|visibility| versions.range(partition, visibility));
        // A write would pass over a local row that has left, as if it had been deleted.
        let may_miss = is_writing && partition.remote.is_none() && !transaction::keeps_its_snapshot();
        if now.arrival > seen.highest || (may_miss && now.lowest > seen.highest) {
            self.have_moved().raise()
        }
        let Some((remote, gives_row)) = partition.remote.as_ref().filter(|_| self.is_remote()).zip(gives_row)
        else {
            return;
        };
        is_writing.then(transaction::check_conflicts_before_shards_commit);
        // The snapshot of a shard outlasts a ROLLBACK TO.
        Lock::AccessShare.keep(partition.table.oid);
        let is_quiet = seen == now && seen.raised_at < transaction::start() && !transaction::is_on_standby();
        if is_quiet && IN_STEP.with_borrow(|all| all.contains(&partition.table.oid)) {
            return;
        }
        match gives_row(&seen.is_left_by(remote)) {
            false => _ = IN_STEP.with_borrow_mut(|all| all.insert(partition.table.oid)),
            true if is_quiet => out_of_step(remote, "is from another time").raise(),
            true => self.have_moved().raise(),
        }
    }

    fn have_moved(&self) -> Failure {
        let message = format!("could not serialize access due to a move of rows in {}", self.partition.table);
        problem(ERRCODE_T_R_SERIALIZATION_FAILURE, message, "Retry the transaction.")
    }
}

/// Keeps the copies out of one scan, and has its writes of rows that are about to move take turns with the run.
pub struct CopyFilter {
    watch: Rc<ShardedPartition>,
    /// That which has copies here, as the statement sees it.
    stale: Option<Rc<Transfer>>,
    /// Those that take rows from here which the statement sees and may write.
    leaving: Vec<Rc<Transfer>>,
}

impl CopyFilter {
    pub fn new(partition: Oid, is_written: bool) -> Option<Self> {
        let watch = ShardedPartition::of(partition)?;
        let find = |visibility, is_wanted: &dyn Fn(TransferHeader) -> bool| {
            TransferHeader::find(&watch.record, visibility).filter(|&it| is_wanted(it))?;
            Transfer::find(&watch.record, visibility).filter(|it| is_wanted(it.header))
        };
        let over =
            TransferHeader::find(&watch.record, Visibility::Caller).filter(|it| it.stage >= Stage::Switched);
        let is_leaving =
            |it: TransferHeader| watch.takes(it.from) && over.is_none_or(|over| over.number != it.number);
        let visibilities = [Visibility::Caller, Visibility::Latest].into_iter().filter(|_| is_written);
        let leaving = visibilities.filter_map(|visibility| find(visibility, &is_leaving)).collect();
        Some(Self { stale: find(Visibility::Caller, &|it| watch.is_stale_in(it)), leaving, watch })
    }

    pub fn passes(&mut self, key: Value) -> bool {
        if self.stale.as_ref().is_some_and(|it| it.has(key)) {
            return false;
        }
        if let Some(number) = self.leaving.iter().find(|it| it.has(key)).map(|it| it.header.number) {
            turn(&self.watch.record).share_to_the_end();
            let now = TransferHeader::find(&self.watch.record, Visibility::Latest);
            if now.is_none_or(|now| now.number != number || now.stage >= Stage::Switched) {
                self.watch.have_moved().raise()
            }
            self.leaving.retain(|it| it.header.number != number);
        }
        true
    }
}

/// For a write by key that has yet to start. When this returns, those rows have moved or will wait for it.
pub fn wait_for_turn<'a>(record: &Record, mut keys: impl Iterator<Item = Value<'a>>) {
    let is_under_way =
        TransferHeader::find(record, Visibility::Latest).is_some_and(|it| it.stage < Stage::Switched);
    let transfer = is_under_way.then(|| Transfer::find(record, Visibility::Latest)).flatten();
    if transfer.is_some_and(|it| keys.any(|key| it.has(key))) {
        turn(record).share_to_the_end();
    }
}

/// For a trigger on a foreign partition: refuses a new key that would be taken for that of a copy.
pub fn refuse_stale_key(trigger: &mut Trigger) {
    let partition = trigger.relation();
    transaction::check_conflicts_before_shards_commit();
    let refused: &Option<(Field, Rc<Transfer>, Rc<ShardedPartition>)> = trigger.memo(|| {
        let watch = ShardedPartition::of(partition).filter(|_| BARE.get() != partition)?;
        let matters = |it: &TransferHeader| {
            watch.is_stale_in(*it) || (it.stage == Stage::Claimed && watch.takes(Some(it.to)))
        };
        TransferHeader::find(&watch.record, Visibility::Latest).filter(matters)?;
        let transfer = Transfer::find(&watch.record, Visibility::Latest).filter(|it| matters(&it.header))?;
        Some((watch.key(), transfer, watch))
    });
    let Some((key, transfer, watch)) = refused else { return };
    let mut is_listed = |version| trigger.get(version, *key).is_some_and(|key| transfer.has(key));
    if is_listed(Version::New) && !is_listed(Version::Old) {
        if watch.record.run_lock().is_held() {
            watch.have_moved().raise()
        }
        let message =
            format!("a row with this key is part of an unfinished move in {}", watch.partition.table);
        not_ready(message, "Run sbp_maintain to finish the move, and try again.").raise()
    }
}

/// The function that a scan calls to apply a [`CopyFilter`].
pub fn filter_function() -> Oid {
    use pgrx::pg_sys::{ANYELEMENTOID, BOOLOID, INTERNALOID, OIDOID};
    crate::pg::objects::internal_function_taking(
        c"is_true_row",
        &[INTERNALOID, OIDOID, ANYELEMENTOID, BOOLOID],
    )
}
