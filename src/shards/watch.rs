//! What the statements on a table with shards must do to see each row once: hide the copies of a batch that is on its
//! way, take turns with the run to write its rows, and check that their snapshots of the servers agree.

use std::cell::RefCell;
use std::rc::Rc;

use foldhash::HashSet;
use pgrx::PgSqlErrorCode::ERRCODE_T_R_SERIALIZATION_FAILURE;
use pgrx::pg_sys::{ANYELEMENTOID, BOOLOID, INTERNALOID, OIDOID, Oid};

use super::remote::has_sbps_name;
use super::transfer::{Stage, Transfer, TransferHeader, turn};
use super::versions::{VersionIndex, out_of_step};
use crate::layout::{Part, Record};
use crate::pg::cache::Cache;
use crate::pg::objects::internal_function_taking;
use crate::pg::{
    Failure, Field, Lock, Name, Sql, Trigger, Value, Variable, Version, Visibility, transaction,
};
use crate::table::{Partition, Table, not_ready, problem};

/// The partition whose copies a run is writing, and so must see.
static UNFILTERED: Variable<Oid> = Variable::new(Oid::INVALID);

thread_local! {
    /// The foreign partitions that this session has found to be from the same time as the coordinator.
    static IN_STEP: RefCell<HashSet<Oid>> = RefCell::default();
}

/// Runs `work` so that it sees and may write the copies in a partition.
pub fn with_copies_visible<T>(partition: &Table, work: impl FnOnce() -> T) -> T {
    UNFILTERED.with_value(partition.oid, work)
}

/// A partition of a table that has or had shards.
pub struct ShardedPartition {
    record: Record,
    partition: Partition,
    /// All of the table's partitions if this is the default one, which takes the bins that they do not name.
    siblings: Vec<Partition>,
    versions: Option<VersionIndex>,
}

impl ShardedPartition {
    /// The partition with this OID, from the session's cache, if its table has or had shards.
    pub fn of(partition: Oid) -> Option<Rc<Self>> {
        thread_local!(static CACHE: Cache<ShardedPartition> = Cache::default());
        CACHE.with(|cache| cache.get(partition, || Self::read(partition)))
    }

    fn read(partition: Oid) -> Option<Self> {
        let record = Record::above(partition).filter(|record| record.part(Part::Transfer).is_some())?;
        let partition = Partition::find(partition)?;
        let table = Table::find(record.part(Part::LeafTable)?)?;
        let siblings = if partition.bound.is_default { table.partitions() } else { Vec::new() };
        Some(Self { versions: VersionIndex::of(&record), record, partition, siblings })
    }

    /// Whether the partition is a foreign table that sbp has made.
    pub fn is_remote(&self) -> bool {
        self.partition.remote.as_ref().is_some_and(has_sbps_name)
    }

    /// Whether the rows of a bin go to this partition.
    fn takes(&self, bin: Option<i32>) -> bool {
        self.partition.lists(bin)
            || (self.partition.bound.is_default && !self.siblings.iter().any(|sibling| sibling.lists(bin)))
    }

    /// Whether this partition may hold copies of a batch's rows.
    fn has_copies_of(&self, header: TransferHeader) -> bool {
        header.stale().is_some_and(|bin| self.takes(bin))
    }

    fn key_field(&self) -> Field {
        let find = |name: &Name| Field::find(self.partition.table.oid, name);
        let key = self.record.definition.key_column().and_then(|name| find(&Name::new(name)));
        // If the column is gone, opening the layout raises the error that says so.
        key.or_else(|| find(&self.record.open().id.name)).expect("a layout that opens has its key")
    }

    /// The batch that is on its way, if it `matters`. Its keys are read only then.
    fn transfer_if(
        &self,
        visibility: Visibility,
        matters: impl Fn(TransferHeader) -> bool,
    ) -> Option<Rc<Transfer>> {
        let header = TransferHeader::find(&self.record, visibility)?;
        if !matters(header) {
            return None;
        }
        // The record may have changed since its header was read.
        Transfer::find(&self.record, visibility).filter(|transfer| matters(transfer.header))
    }

    /// The key column, if a scan that is being planned is to pass each row through a [`CopyFilter`].
    ///
    /// The caller has locked the partition, so a run does nothing new to it without waiting for this transaction,
    /// and without discarding the plan. A standby cannot be waited for.
    pub fn filtered_column(&self, is_written: bool) -> Option<Field> {
        let is_foreign = self.partition.remote.is_some();
        let matters = |header: TransferHeader| {
            self.has_copies_of(header)
                || (is_foreign && header.ends().into_iter().any(|bin| self.takes(bin)))
                || (is_written && self.takes(header.from))
        };
        let matters_under = |visibility| TransferHeader::find(&self.record, visibility).is_some_and(matters);

        let has_snapshot = transaction::has_snapshot();
        let is_needed = (is_foreign && transaction::is_on_standby())
            || matters_under(Visibility::Latest)
            || (has_snapshot && matters_under(Visibility::Caller));
        if is_needed && UNFILTERED.get() != self.partition.table.oid { Some(self.key_field()) } else { None }
    }

    /// Raises an error unless the statement that is starting will see the partition as its snapshot expects.
    /// `gives_row` runs a query under the statement's snapshot of the shard, if it reads one.
    pub fn check(&self, is_writing: bool, gives_row: Option<impl FnOnce(&Sql) -> bool>) {
        let Some(versions) = self.versions else { return };
        let partition = &self.partition;
        let seen = versions.range(partition, Visibility::Caller);
        let latest = versions.range(partition, Visibility::Latest);

        // A write would pass over a local row that has left, as if it had been deleted.
        let may_miss_rows = is_writing && partition.remote.is_none() && !transaction::keeps_its_snapshot();
        if latest.arrival > seen.highest || (may_miss_rows && latest.lowest > seen.highest) {
            self.rows_have_moved().raise()
        }

        let (Some(remote), Some(gives_row)) = (&partition.remote, gives_row) else { return };
        if !has_sbps_name(remote) {
            return;
        }
        if is_writing {
            transaction::check_conflicts_before_shards_commit();
        }
        // The snapshot of a shard outlasts a ROLLBACK TO.
        Lock::AccessShare.keep(partition.table.oid);

        // While no run is at work on the partition, a mismatch can only come of a restore, so a session asks once.
        let is_quiet =
            seen == latest && seen.raised_at < transaction::start() && !transaction::is_on_standby();
        if is_quiet && IN_STEP.with_borrow(|in_step| in_step.contains(&partition.table.oid)) {
            return;
        }
        let is_in_step = !gives_row(&seen.mismatch_query(remote));
        if is_in_step {
            IN_STEP.with_borrow_mut(|in_step| in_step.insert(partition.table.oid));
        } else if is_quiet {
            out_of_step(remote, "is from another time").raise()
        } else {
            self.rows_have_moved().raise()
        }
    }

    fn rows_have_moved(&self) -> Failure {
        let message = format!("could not serialize access due to a move of rows in {}", self.partition.table);
        problem(ERRCODE_T_R_SERIALIZATION_FAILURE, message, "Retry the transaction.")
    }
}

/// Keeps the copies out of one scan, and has its writes of rows that are about to move take turns with the run.
pub struct CopyFilter {
    sharded: Rc<ShardedPartition>,
    /// The batch that has copies in this partition, as the statement sees it.
    stale: Option<Rc<Transfer>>,
    /// The batches that take rows from this partition which the statement sees and may write.
    leaving: Vec<Rc<Transfer>>,
}

impl CopyFilter {
    pub fn new(partition: Oid, is_written: bool) -> Option<Self> {
        let sharded = ShardedPartition::of(partition)?;
        let seen = TransferHeader::find(&sharded.record, Visibility::Caller);
        let seen_switched = seen.filter(|header| header.stage >= Stage::Switched).map(|header| header.number);
        let is_leaving =
            |header: TransferHeader| sharded.takes(header.from) && seen_switched != Some(header.number);

        let mut leaving = Vec::new();
        if is_written {
            for visibility in [Visibility::Caller, Visibility::Latest] {
                if let Some(transfer) = sharded.transfer_if(visibility, is_leaving) {
                    leaving.push(transfer);
                }
            }
        }
        let stale = sharded.transfer_if(Visibility::Caller, |header| sharded.has_copies_of(header));
        Some(Self { sharded, stale, leaving })
    }

    /// Whether the row with this key is a true one. If it is about to move, this first waits for the writer's turn,
    /// and raises a serialization failure if the row has moved by then.
    pub fn passes(&mut self, key: Value) -> bool {
        if self.stale.as_ref().is_some_and(|transfer| transfer.has(key)) {
            return false;
        }
        if let Some(transfer) = self.leaving.iter().find(|transfer| transfer.has(key)) {
            let number = transfer.header.number;
            turn(&self.sharded.record).share_to_the_end();
            let latest = TransferHeader::find(&self.sharded.record, Visibility::Latest);
            if latest.is_none_or(|latest| latest.number != number || latest.stage >= Stage::Switched) {
                self.sharded.rows_have_moved().raise()
            }
            self.leaving.retain(|transfer| transfer.header.number != number);
        }
        true
    }
}

/// The SQL function that a scan calls to apply a [`CopyFilter`].
pub fn filter_function() -> Oid {
    internal_function_taking(c"is_true_row", &[INTERNALOID, OIDOID, ANYELEMENTOID, BOOLOID])
}

/// Takes the turn for a write by key that has yet to start. When this returns, the rows with these keys have moved, or
/// will wait for the write.
pub fn wait_for_turn<'a>(record: &Record, mut keys: impl Iterator<Item = Value<'a>>) {
    let header = TransferHeader::find(record, Visibility::Latest);
    if header.is_some_and(|header| header.stage < Stage::Switched)
        && let Some(transfer) = Transfer::find(record, Visibility::Latest)
        && keys.any(|key| transfer.has(key))
    {
        turn(record).share_to_the_end();
    }
}

/// The keys that a foreign partition must not be given, because of a batch. They are kept for one statement.
struct RefusedKeys {
    sharded: Rc<ShardedPartition>,
    key: Field,
    transfer: Rc<Transfer>,
}

impl RefusedKeys {
    fn of(partition: Oid) -> Option<Self> {
        let sharded = ShardedPartition::of(partition)?;
        if UNFILTERED.get() == partition {
            return None;
        }
        let transfer = sharded.transfer_if(Visibility::Latest, |header| {
            let is_about_to_get_copies = header.stage == Stage::Claimed && sharded.takes(Some(header.to));
            sharded.has_copies_of(header) || is_about_to_get_copies
        })?;
        Some(Self { key: sharded.key_field(), transfer, sharded })
    }
}

/// The trigger `~sbp_refuse_stale` on a foreign partition: refuses a new key that would be taken for that of a copy.
pub fn refuse_stale_key(trigger: &mut Trigger) {
    let partition = trigger.relation();
    transaction::check_conflicts_before_shards_commit();
    let Some(RefusedKeys { sharded, key, transfer }) = trigger.memo(|| RefusedKeys::of(partition)) else {
        return;
    };

    let mut is_in_batch = |version| trigger.get(version, *key).is_some_and(|key| transfer.has(key));
    if is_in_batch(Version::New) && !is_in_batch(Version::Old) {
        if sharded.record.run_lock().is_held() {
            sharded.rows_have_moved().raise()
        }
        let message =
            format!("a row with this key is part of an unfinished move in {}", sharded.partition.table);
        not_ready(message, "Run sbp_maintain to finish the move, and try again.").raise()
    }
}
