//! Changes the entry of a row as the row is written.
//!
//! A change of bin reaches this as a DELETE and then an INSERT. Deleting the entry would cascade, so the first is
//! only noted, and the second updates it.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use pgrx::PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED;
use pgrx::pg_sys::Oid;

use super::directory::{Directory, Key, entries, unusable};
use crate::pg::violation::{self, Violated};
use crate::pg::{
    self, Call, Conflict, Field, Fields, Lock, Owned, Role, Row, RowWriter, Snapshot, Sql, WritingCommand,
    Written, cache, sql, system,
};
use crate::table::catalog::partitions::Partition;
use crate::table::catalog::relation::{Table, parent_of};
use crate::table::problems::problem;
use crate::table::registry::table_registry;

/// A row that has left its partition, and not yet reached another.
struct Leaver {
    table: Oid,
    moment: WritingCommand,
    entry: Fields,
    /// Another row has left since, so a trigger has discarded this one.
    is_lost: bool,
}

thread_local! {
    static LEAVERS: RefCell<Vec<Leaver>> = const { RefCell::new(Vec::new()) };
    /// The latest statement to insert new rows, unless that runs within one whose row is between bins.
    static INSERTER: Cell<Option<WritingCommand>> = const { Cell::new(None) };
}

/// For a statement that inserts rows, and may move others too.
pub fn note_inserter() {
    if !LEAVERS
        .with_borrow(|all| all.iter().any(|it| it.moment.is_current() && Some(it.moment) == INSERTER.get()))
    {
        INSERTER.set(Some(WritingCommand::of_caller()));
    }
}

/// For the rows that one statement writes in one partition.
struct Keeper {
    partition: Oid,
    directory: Rc<Directory>,
    fields: Vec<Field>,
    writer: RowWriter,
    is_foreign: bool,
    is_restoring: bool,
    has_leavers: bool,
    is_in_doubt: bool,
}

/// The condition of the triggers, for a local partition. `None` for a foreign one. It says whether the trigger
/// is to fire, which it does only to call [`bury_lost_rows`].
pub fn written_at(call: &Call) -> Option<bool> {
    let keeper = Keeper::of(call)?;
    (!keeper.is_foreign)
        .then(|| call.written_at(&keeper.fields).is_some_and(|written| keeper.keep(written, |_| {})))
}

/// The same for a foreign partition. A new key can commit on its shard and fail here, so `doubt` gets the partition
/// before the first such key is entered.
pub fn written_whole(call: &Call, doubt: impl FnOnce(Oid)) -> bool {
    let keeper = Keeper::of(call).filter(|keeper| keeper.is_foreign);
    keeper.is_some_and(|keeper| {
        keeper.keep(call.written_rows(keeper.directory.table.oid, &keeper.fields), doubt)
    })
}

impl Keeper {
    /// `None` for the partitioned table itself.
    fn of<'a>(call: &Call) -> Option<&'a mut Self> {
        let ((made_for, kept), now) =
            (call.memo(|| (None, None::<Self>)), (cache::generation(), call.written_table()));
        if *made_for != Some(now) {
            *made_for = None;
            kept.take().into_iter().for_each(|old| old.writer.free());
            *kept = call.lasting(|| Self::new(now.1));
            *made_for = Some((cache::generation(), now.1));
        }
        kept.as_mut()
    }

    fn new(partition: Oid) -> Option<Self> {
        let (table, is_foreign) = (parent_of(partition)?, pg::objects::kind_of(partition) == b'f');
        let directory =
            Directory::locked(table, Lock::RowExclusive).unwrap_or_else(|| unusable(table).raise());
        // Any role can take the settings of a restore, but only the owner can restore the entries.
        let is_owner = |role: Role| role.inherits(directory.table.owner);
        let is_restoring =
            pg::settings::is_restoring() && is_owner(Role::current()) && is_owner(Role::outer());
        Some(Self {
            partition,
            fields: directory.fields_in(if is_foreign { table } else { partition }),
            writer: directory.writer(),
            directory,
            is_foreign,
            is_restoring,
            has_leavers: false,
            is_in_doubt: false,
        })
    }

    fn keep(&mut self, Written { old, new, moment, is_leaving }: Written, doubt: impl FnOnce(Oid)) -> bool {
        name_keys();
        let table = self.directory.table.oid;
        let is_under_way = |it: &Leaver| (it.table, it.moment, it.is_lost) == (table, moment, false);
        let arrival = || {
            LEAVERS.with_borrow_mut(|all| all.iter().rposition(is_under_way).map(|at| all.remove(at).entry))
        };
        let old = old.or_else(|| arrival().inspect(|left| self.require_same_row(left, new.as_ref(), moment)));
        if self.is_foreign && new.is_some() && old != new && !std::mem::replace(&mut self.is_in_doubt, true) {
            doubt(self.partition);
        }
        match (old, new) {
            (Some(entry), _) if is_leaving => {
                LEAVERS.with_borrow_mut(|all| {
                    all.pop_if(|it| !it.moment.is_current());
                    all.last_mut().filter(|it| is_under_way(it)).into_iter().for_each(|it| it.is_lost = true);
                    all.push(Leaver { table, moment, entry, is_lost: false });
                });
                return !std::mem::replace(&mut self.has_leavers, true);
            }
            (old, new) if old == new => {}
            (Some(old), new) => _ = self.writer.change(self.directory.locator(), &old, new.as_ref(), moment),
            (None, Some(new)) if !self.was_restored(&new) => self.writer.insert(&new, moment),
            (None, _) => {}
        }
        false
    }

    /// Where a trigger may discard a row on its way, the next to be inserted by the same statement could be another.
    fn require_same_row(&self, left: &Fields, arrived: Option<&Fields>, moment: WritingCommand) {
        let (table, bin) = (&self.directory.table, self.directory.bin_position());
        let differs = |(at, (left, arrived))| Some(at) != bin && left != arrived;
        let may_discard = |it: &Partition| {
            it.table.triggers().iter().any(|it| {
                it.is_for_rows
                    && it.is_on_insert
                    && it.is_before
                    && !pg::objects::is_internal_function(it.function)
            })
        };
        if INSERTER.get() == Some(moment)
            && left.iter().zip(arrived.into_iter().flatten()).enumerate().any(differs)
            && table.partitions().iter().any(may_discard)
        {
            let message = format!("cannot tell a row that moves in {table} from one that is new");
            let hint =
                "The table has a BEFORE INSERT trigger. Change the bin in a statement that inserts nothing.";
            problem(ERRCODE_FEATURE_NOT_SUPPORTED, message, hint).raise()
        }
    }

    /// A restore of data alone brings the entries too.
    fn was_restored(&mut self, entry: &Fields) -> bool {
        let conflict =
            self.is_restoring.then(|| self.writer.conflict(self.directory.locator(), entry)).flatten();
        matches!(conflict, Some(Conflict::Row { fields, .. }) if fields == *entry)
    }
}

/// When a statement ends, deletes the entries of the rows that it took from their partitions and put in no other.
pub fn bury_lost_rows(partition: Oid, moment: WritingCommand) {
    let Some(table) = parent_of(partition) else { return };
    let is_its_own = |it: &mut Leaver| (it.table, it.moment) == (table, moment);
    let lost: Vec<_> = LEAVERS.with_borrow_mut(|all| all.extract_if(.., is_its_own).collect());
    if let Some(directory) = Directory::locked(table, Lock::RowExclusive).filter(|_| !lost.is_empty()) {
        let mut writer = directory.writer();
        lost.iter().for_each(|it| _ = writer.change(directory.locator(), &it.entry, None, moment));
        writer.free();
    }
}

/// Gives some rows' entries another bin, for a move that copies them.
pub fn rebin(table: Oid, source: &Table, condition: &Sql, bin: i32) {
    let Some(directory) = Directory::locked(table, Lock::RowExclusive) else { return };
    let (_, at) = (directory.fields_in(table), directory.bin_position().unwrap_or_default());
    let query =
        sql!("{entries} WHERE {condition}", entries = entries(directory.column_list(), source), condition);
    let old = query.under(Snapshot::Latest).rows(|row: &mut Row| row.fields());
    let moment = WritingCommand::next();
    directory.writer().in_statement(|writer| {
        for old in old {
            let mut new = old.clone();
            new[at] = Some(Owned::Word(bin.into()));
            writer.change(directory.locator(), &old, Some(&new), moment);
        }
    });
}

/// For the rest of this statement, a duplicate is reported under the name of its key, whichever index finds it.
pub fn name_keys() {
    violation::rename_with(|index| {
        let owner = system::INDEX.one(index, |entry| entry.oid(c"indrelid"))?;
        let table = table_registry().table_of_directory(owner).or_else(|| parent_of(owner))?;
        let (directory, shared) = (Directory::of(table)?, parent_of(index).unwrap_or(index));
        let is_it = |key: &&Key| {
            let is_local = key.local.as_ref().is_some_and(|local| local.relation.oid == shared);
            let is_alike = || {
                let found = Table::get(owner).indexes().into_iter().find(|it| it.relation.oid == index);
                found.is_some_and(|it| it.parent.is_none() && it.is_wider(&key.global, &directory.bin))
            };
            key.global.relation.oid == index || is_local || is_alike()
        };
        let key = directory.keys.iter().find(is_it)?;
        let without = (key.global.relation.oid != index).then(|| directory.bin.clone());
        Some(Violated { table: directory.table.name.clone(), index: key.name().clone(), without })
    });
}
