//! Changes the entry of a row as the row is written.
//!
//! The conditions of the key triggers call [`written_at`] and [`written_whole`] for every row, so this is a hot path.
//! A row that changes its bin is written twice, and waits in [`leavers`] in between.

use std::rc::Rc;

use pgrx::PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED;
use pgrx::pg_sys::Oid;

use super::directory::{Directory, Key, entries, unusable};
use super::entry_writer::EntryWriter;
use super::seal::unsealed;
use super::{leavers, triggers};
use crate::pg::cache::{self, Cache};
use crate::pg::violation::{self, Violated};
use crate::pg::{
    Call, Field, Fields, Lock, Owned, Row, RowWriter, Snapshot, Sql, WritingCommand, Written, sql, system,
};
use crate::table::catalog::partitions::is_being_detached;
use crate::table::catalog::relation::{Table, parent_of};
use crate::table::problems::problem;
use crate::table::registry::table_registry;

/// Keeps the entry of a row in a local partition, and says whether the trigger is to fire, which it does only to
/// call [`bury_lost_rows`]. Returns `None` for a foreign partition, which leaves the row to [`written_whole`].
pub fn written_at(call: &Call) -> Option<bool> {
    let keeper = Keeper::of(call)?;
    if keeper.is_foreign {
        return None;
    }
    let Some(written) = call.written_at(&keeper.fields) else { return Some(false) };
    Some(keeper.keep(written, |_| {}))
}

/// Keeps the entry of a row in a foreign partition, and says whether the trigger is to fire. A new key can commit on
/// its shard and fail here, so `doubt` gets the partition before the first such key is entered.
pub fn written_whole(call: &Call, doubt: impl FnOnce(Oid)) -> bool {
    match Keeper::of(call) {
        Some(keeper) if keeper.is_foreign => {
            let written = call.written_rows(keeper.directory.table.oid, &keeper.fields);
            keeper.keep(written, doubt)
        }
        _ => false,
    }
}

/// Keeps the entries of the rows that one statement writes in one partition.
struct Keeper {
    partition: Oid,
    directory: Rc<Directory>,
    /// The columns of an entry, as they are in the rows that the triggers get.
    fields: Vec<Field>,
    writer: RowWriter,
    is_foreign: bool,
    /// Whether a row has left the partition, and so the trigger is already set to fire.
    has_leavers: bool,
    /// Whether `doubt` was called.
    is_in_doubt: bool,
}

/// What a trigger's condition remembers from one row to the next.
#[derive(Default)]
struct Memo {
    /// What the keeper was made for. It is `None` while one is being made, since that may fail.
    made_for: Option<Circumstances>,
    keeper: Option<Keeper>,
}

#[derive(PartialEq)]
struct Circumstances {
    cache_generation: u64,
    partition: Oid,
}

/// Where the entries of a partition's rows belong.
struct Membership {
    /// The converted table, which the partition may be several levels under.
    table: Oid,
    is_foreign: bool,
}

impl Membership {
    /// `None` for a table that is no partition, or whose entries are gone because it is being detached.
    fn of(partition: Oid) -> Option<Rc<Self>> {
        thread_local!(static CACHE: Cache<Membership> = Cache::default());
        let read = || {
            let relation = Table::find(partition).filter(|relation| !relation.is_partitioned())?;
            let parent = Table::find(parent_of(partition)?).filter(|_| !is_being_detached(partition))?;
            let table = table_registry().keyed_table_of(parent.oid).unwrap_or(parent.oid);
            Some(Self { table, is_foreign: relation.is_foreign() })
        };
        CACHE.with(|cache| cache.get(partition, read))
    }
}

impl Keeper {
    /// The keeper for the partition that a trigger's condition is called for. The partitioned table itself has none.
    fn of<'a>(call: &Call) -> Option<&'a mut Self> {
        let memo = call.memo(Memo::default);
        let cache_generation = cache::generation();
        let partition = call.written_table();
        if memo.made_for != Some(Circumstances { cache_generation, partition }) {
            memo.made_for = None;
            if let Some(outdated) = memo.keeper.take() {
                outdated.writer.free();
            }
            let is_delete = !call.has_new_row();
            memo.keeper = call.lasting(|| Self::new(partition, is_delete));
            // Making the keeper takes locks, which may bring news of changes.
            memo.made_for = Some(Circumstances { cache_generation: cache::generation(), partition });
        }
        memo.keeper.as_mut()
    }

    fn new(partition: Oid, is_delete: bool) -> Option<Self> {
        let table = Membership::of(partition)?.table;
        let directory = Directory::locked(table, Lock::RowExclusive);
        if !directory.as_ref().is_some_and(|directory| directory.seal.has_every_row())
            && has_no_keys_yet(partition)
        {
            return None;
        }
        let Some(directory) = directory else {
            // Without a directory there is no entry to delete, and deleting duplicates is the way to a new one.
            return if is_delete { None } else { unusable(table).raise() };
        };
        // The partition may have been detached during the wait for the lock.
        let is_foreign = Membership::of(partition)?.is_foreign;
        Some(Self {
            partition,
            fields: directory.fields_in(if is_foreign { table } else { partition }),
            writer: directory.writer(),
            directory,
            is_foreign,
            has_leavers: false,
            is_in_doubt: false,
        })
    }

    /// Has the directory follow one written row. Says whether the trigger is to fire when the statement ends.
    fn keep(&mut self, written: Written, doubt: impl FnOnce(Oid)) -> bool {
        let Written { mut old, new, command, is_leaving } = written;
        name_keys();

        // An inserted row may come from another partition, and then has an entry already.
        if old.is_none()
            && let Some(left) = leavers::arrive(self.directory.table.oid, command)
        {
            self.require_same_row(&left, new.as_ref(), command);
            old = Some(left);
        }

        // The doubt must come before the directory's write, which may fail.
        if self.is_foreign && !self.is_in_doubt && new.is_some() && old != new {
            self.is_in_doubt = true;
            doubt(self.partition);
        }

        let mut writer = EntryWriter { directory: &self.directory, store: &mut self.writer, command };
        match (old, new) {
            (Some(old), _) if is_leaving => {
                writer.let_leave(&old);
                return self.note_leaver(old, command);
            }
            (Some(old), new) if new.as_ref() != Some(&old) => writer.change(&old, new.as_ref()),
            (None, Some(new)) => writer.add(&new),
            _ => {}
        }
        false
    }

    /// Leaves a row's entry as it is until the row arrives. Says whether the row is the first to leave the partition,
    /// since the trigger need fire only once.
    fn note_leaver(&mut self, entry: Fields, command: WritingCommand) -> bool {
        leavers::leave(self.directory.table.oid, command, entry);
        let is_first = !self.has_leavers;
        self.has_leavers = true;
        is_first
    }

    /// Raises an error unless the row that has arrived is surely the one that left. Where a trigger may discard a
    /// row on its way, the next to be inserted by the same statement could be another.
    fn require_same_row(&self, left: &Fields, arrived: Option<&Fields>, command: WritingCommand) {
        let table = &self.directory.table;
        if leavers::is_inserter(command)
            && arrived.is_some_and(|arrived| self.directory.have_different_keys(left, arrived))
            && triggers::may_change_new_rows(table)
        {
            let message = format!("cannot tell a row that moves in {table} from one that is new");
            let hint =
                "The table has a BEFORE INSERT trigger. Change the bin in a statement that inserts nothing.";
            problem(ERRCODE_FEATURE_NOT_SUPPORTED, message, hint).raise()
        }
    }
}

/// Whether a partition has neither an index nor a key trigger of its own. A parallel restore may fill one after its table
/// has got its triggers. The directory is then checked when the partition gets its last.
fn has_no_keys_yet(partition: Oid) -> bool {
    let partition = Table::get(partition);
    partition.is_plain()
        && partition.indexes().is_empty()
        && triggers::key_triggers(&partition).iter().all(|trigger| trigger.is_for_rows)
}

/// When a statement ends, deletes the entries of the rows that it took from their partitions and put in no other.
pub fn bury_lost_rows(partition: Oid, command: WritingCommand) {
    let Some(table) = Membership::of(partition).map(|membership| membership.table) else { return };
    let lost = leavers::take_lost(table, command);
    let Some(directory) = Directory::locked(table, Lock::RowExclusive) else { return };
    if lost.is_empty() {
        return;
    }
    let mut store = directory.writer();
    let mut writer = EntryWriter { directory: &directory, store: &mut store, command };
    for entry in &lost {
        writer.change(entry, None);
    }
    store.free();
}

/// Gives another bin to the entries of the rows in `source` that meet a condition, for a move that copies them.
pub fn rebin(table: Oid, source: &Table, condition: &Sql, bin: i32) {
    let Some(directory) = Directory::locked(table, Lock::RowExclusive) else { return };
    directory.require_columns_in_table();
    let bin_position = directory.bin_position().unwrap_or_default();
    let query =
        sql!("{entries} WHERE {condition}", entries = entries(directory.column_list(), source), condition);
    let old_entries = query.under(Snapshot::Latest).rows(|row: &mut Row| row.fields());

    let command = WritingCommand::next();
    directory.writer().in_statement(|store| {
        let mut writer = EntryWriter { directory: &directory, store, command };
        for old in old_entries {
            let mut new = old.clone();
            new[bin_position] = Some(Owned::Word(bin.into()));
            writer.change(&old, Some(&new));
        }
    });
}

/// Raises an error if a table that a statement has written has a directory, and one of its key triggers is missing or
/// off. A trigger that does not fire cannot say so itself.
pub fn require_triggers(table: Oid) {
    if table_registry().directory_of(table).is_some() && !triggers::are_on_table(table) {
        unsealed(table).raise()
    }
}

/// For the rest of this statement, has a duplicate reported under the name of its key, whichever index finds it.
pub fn name_keys() {
    violation::rename_with(violated_key);
}

/// What to say of a duplicate in an index, if that is the global index of a key or a partition's local one.
fn violated_key(index: Oid) -> Option<Violated> {
    let indexed = system::INDEX.one(index, |entry| entry.oid(c"indrelid"))?;
    let table = table_registry().keyed_table_of(indexed)?;
    let directory = Directory::of(table)?;
    let local = std::iter::successors(Some(index), |&index| parent_of(index)).last().unwrap_or(index);

    let is_global = |key: &Key| key.global.relation.oid == index;
    // Once the table has shards, each partition has an index of its own, which only its definition ties to the key.
    let is_partitions_own = |key: &Key| {
        let found = Table::get(indexed).indexes().into_iter().find(|found| found.relation.oid == index);
        found.is_some_and(|found| found.parent.is_none() && found.is_wider(&key.global, &directory.bin))
    };
    let key = directory
        .keys
        .iter()
        .find(|key| is_global(key) || key.has_local_index(local) || is_partitions_own(key))?;
    Some(Violated {
        table: directory.table.name.clone(),
        index: key.name().clone(),
        without: (!is_global(key)).then(|| directory.bin.clone()),
    })
}
