//! Moves a whole bin to, from or between servers while it is in use.
//!
//! Its rows are copied to a table that is no partition yet, while a trigger notes the keys of those that change.
//! They are copied again, for the last time under the table's lock, and one local commit swaps the partitions. So a
//! crash leaves one table that holds the bin, and at most a spare one.
//!
//! # The table of changes
//!
//! The trigger `sbp_note_change` on the old partition adds a row for the old and the new key of each row that is
//! written. The only column is `key`, of the type of the leaf table's key, and a key may be there many times.

use pgrx::pg_sys::Oid;

use super::rows::{Target, copy_rows, delete_rows, lost_partition, required_partition};
use super::{foreign, partition_setup, versions};
use crate::layout::state::tables::StateTable;
use crate::layout::{Layout, Part, Record, partitions};
use crate::packing::read::Keys;
use crate::pg::objects::internal_function;
use crate::pg::{
    Field, Fire, Lock, Name, Owned, RowWriter, Snapshot, Trigger, Type, Version, WritingCommand, sql,
};
use crate::table::{INBOX, Partition, Remote, Table, not_ready};

/// The most keys that one statement copies again.
const KEYS_AT_ONCE: i32 = 50_000;

pub fn changes_table(key_type: Type) -> StateTable {
    let comment = "sbp: the rows that have changed while their bin is being copied";
    StateTable { part: Part::Changes, columns: sql!("key {key_type}", key_type), comment, uncompressed: None }
}

/// Where a bin is to go.
pub enum Destination {
    /// To a new local table in this tablespace.
    Local(Name),
    /// To this remote table, which has been made.
    Shard(Remote),
}

/// The move of a whole bin. A run calls its steps in the order in which they stand here.
pub struct Relocation {
    pub bin: i32,
    pub destination: Destination,
}

impl Relocation {
    /// Makes the new table if it is to be local, and has every write to the old partition noted from here on.
    /// Returns the old partition.
    pub fn begin(&self, layout: &Layout) -> Table {
        let source = self.source(layout).table;
        if let Destination::Local(tablespace) = &self.destination {
            let aside = partitions::make_aside(layout, self.bin, tablespace, inbox(layout).as_ref());
            layout.link(Part::Aside, &aside);
        }

        let definition = sql!(
            "AFTER INSERT OR UPDATE OR DELETE ON {source} FOR EACH ROW
             EXECUTE FUNCTION sbp_internal.note_change()",
            source
        );
        let comment = "notes the rows that change while their bin is copied";
        source.add_trigger(sql!("TRIGGER"), &Name::new("sbp_note_change"), definition, comment);
        source.keep_on(&source.triggers_calling(trigger_function()));
        source
    }

    /// Copies all of the bin's rows to the new table.
    pub fn copy(&self, layout: &Layout) {
        let source = self.source(layout).table;
        self.with_target(layout, |target| {
            copy_rows(layout, &source, &sql!("true"), target, self.bin, Fire::Constraints);
        });
    }

    /// Copies again some of the rows that have changed, and returns how many changes that was. A writer has committed
    /// on the shard before its note can be seen, and this transaction reads the shard only after that.
    pub fn catch_up(&self, layout: &Layout) -> usize {
        let source = self.source(layout).table;
        let take_changes = sql!(
            "DELETE FROM {changes} WHERE ctid = ANY (ARRAY(SELECT ctid FROM {changes} LIMIT {most}))
             RETURNING key::{key_type}",
            key_type = layout.id.of,
            changes = layout.required(Part::Changes),
            most = KEYS_AT_ONCE
        );
        let mut keys = Keys::new(layout.id.of);
        layout.read(Snapshot::Latest, take_changes, |row| {
            if let Some(key) = row.get(0) {
                keys.push(key);
            }
        });

        if keys.len() > 0 {
            let rows = layout.id.is_any(keys.iter());
            self.with_target(layout, |target| {
                delete_rows(layout, target, &rows, Fire::Constraints);
                copy_rows(layout, &source, &rows, target, self.bin, Fire::Constraints);
            });
        }
        keys.len()
    }

    /// Drops the old partition, and returns the new one that takes its place. The caller holds the table's lock, and
    /// the last changes are committed in the new table.
    pub fn swap(&self, layout: &Layout) -> Table {
        layout.turn_routing_off_unless_current();

        let old = self.source(layout);
        let version = versions::range(layout, &old).highest + 1;
        versions::change(layout, &old, |range| {
            range.lowest = version;
            range.highest = version;
            range.arrival = version;
        });
        foreign::detach_partition(layout, &old);
        old.table.remove();

        match &self.destination {
            Destination::Local(_) => {
                let aside = layout.required(Part::Aside);
                let inbox = inbox(layout);
                layout.unlink(Part::Aside);
                let new = partitions::attach_aside(layout, self.bin, &aside, inbox.as_ref());
                partition_setup::add_missing(&new);
                new
            }
            Destination::Shard(remote) => foreign::create_partition(layout, self.bin, remote),
        }
    }

    /// The bin's own partition. The default partition will not do, because it has other bins' rows too.
    fn source(&self, layout: &Layout) -> Partition {
        let bin = Some(self.bin);
        let partition = required_partition(layout, bin);
        if !partition.lists(bin) {
            lost_partition(bin).raise()
        }
        partition
    }

    /// Runs `work` on the new table.
    fn with_target(&self, layout: &Layout, work: impl FnOnce(Target)) {
        match &self.destination {
            Destination::Local(_) => work(Target::Local(&layout.required(Part::Aside))),
            Destination::Shard(remote) => work(Target::Remote(remote)),
        }
    }
}

fn inbox(layout: &Layout) -> Option<Table> {
    layout.table.partition_of(Some(INBOX)).map(|inbox| inbox.table)
}

fn trigger_function() -> Oid {
    internal_function(c"note_change")
}

/// Whether a relocation has left its new table or its trigger on the coordinator.
pub fn has_traces(layout: &Layout) -> bool {
    let has_trigger =
        |partition: &Partition| !partition.table.triggers_calling(trigger_function()).is_empty();
    layout.part(Part::Aside).is_some() || layout.table.partitions().iter().any(has_trigger)
}

/// Removes whatever a relocation has left on the coordinator.
pub fn abandon(record: &Record) {
    if let Some(table) = record.part(Part::LeafTable).and_then(Table::find) {
        for partition in table.partitions() {
            partition_setup::drop_triggers(&partition.table, trigger_function());
        }
    }
    if let Some(aside) = record.part(Part::Aside).and_then(Table::find) {
        aside.remove();
    }
    if let Some(changes) = record.state(Part::Changes) {
        record.write(sql!("DELETE FROM {changes}", changes));
    }
}

/// Where the trigger finds a row's key, and where it notes that. It is kept for one statement.
struct ChangeLog {
    /// The key column of the partition.
    key: Field,
    /// The table of changes.
    changes: Oid,
    /// The key column of the table of changes.
    noted_key: Field,
}

impl ChangeLog {
    fn of(partition: Oid) -> Option<Self> {
        let record = Record::above(partition)?;
        let changes = Table::locked(record.part(Part::Changes)?, Lock::RowExclusive);
        let key = Field::find(partition, &Name::new(record.definition.key_column()?))?;
        if let Some(noted_key) = Field::find(changes.oid, &Name::new("key"))
            && noted_key.of.oid == key.of.oid
        {
            return Some(Self { key, changes: changes.oid, noted_key });
        }

        // A change that is not noted would be lost with the old partition.
        if record.run_lock().is_held() {
            let message = format!("{changes} cannot hold the keys of the rows that change");
            not_ready(message, "Cancel the run, and call sbp_maintain again.").raise()
        }
        None
    }
}

/// The trigger `sbp_note_change`: notes the old and the new key of a row, once if they are the same.
pub fn note_change(trigger: &mut Trigger) {
    let partition = trigger.relation();
    let Some(log) = trigger.memo(|| ChangeLog::of(partition)) else { return };
    let old_key = trigger.get(Version::Old, log.key).map(Owned::from);
    let mut new_key = trigger.get(Version::New, log.key).map(Owned::from);
    if new_key == old_key {
        new_key = None;
    }

    let mut writer = RowWriter::new(log.changes, vec![log.noted_key]);
    for key in [old_key, new_key].into_iter().flatten() {
        writer.insert(&vec![Some(key)], WritingCommand::of_caller());
    }
    writer.free();
}
