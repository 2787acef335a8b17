//! Moves a whole bin to, from or between servers while it is in use.
//!
//! Its rows are copied to a table that is no partition yet, while a trigger notes the keys of those that change.
//! They are copied again, for the last time under the table's lock, and one local commit swaps the partitions. So a
//! crash leaves one table that holds the bin, and at most a spare one.

use pgrx::pg_sys::Oid;

use super::foreign::{self, house};
use super::rows::{Target, copy_rows, delete_rows};
use super::{partition_setup, versions};
use crate::layout::state::tables::StateTable;
use crate::layout::{Layout, Part, Record, partitions};
use crate::packing::read::Keys;
use crate::pg::objects::internal_function;
use crate::pg::{Field, Fire, Lock, Name, Owned, RowWriter, Snapshot, Trigger, Version, WritingCommand, sql};
use crate::table::{INBOX, Partition, Remote, Table, not_ready};

/// The most keys that one statement copies again.
const KEYS_AT_ONCE: i32 = 50_000;

pub enum Destination {
    /// In this tablespace.
    Local(Name),
    /// In a table that has been made there.
    Shard(Remote),
}

pub struct Relocation {
    pub bin: i32,
    pub destination: Destination,
}

impl Relocation {
    fn source(&self, layout: &Layout) -> Partition {
        let gone = || {
            not_ready(format!("bin {} has lost its partition", self.bin), "Run sbp_maintain again.").raise()
        };
        layout.table.partition_of(Some(self.bin)).filter(|it| it.names(Some(self.bin))).unwrap_or_else(gone)
    }

    fn with_target(&self, layout: &Layout, work: impl FnOnce(Target)) {
        match &self.destination {
            Destination::Local(_) => {
                work(Target { table: Some(&layout.required(Part::Aside)), remote: None })
            }
            Destination::Shard(remote) => work(Target { table: None, remote: Some(remote) }),
        }
    }

    /// Returns the partition, whose writers are all noted from now on.
    pub fn begin(&self, layout: &Layout) -> Table {
        let source = self.source(layout).table;
        if let Destination::Local(tablespace) = &self.destination {
            let inbox = layout.table.partition_of(Some(INBOX)).map(|it| it.table);
            layout.link(Part::Aside, &partitions::make_aside(layout, self.bin, tablespace, inbox.as_ref()));
        }
        let definition = sql!(
            "AFTER INSERT OR UPDATE OR DELETE ON {source} FOR EACH ROW EXECUTE FUNCTION sbp_internal.note_change()",
            source
        );
        let comment = "notes the rows that change while their bin is copied";
        source.add_trigger(sql!("TRIGGER"), &Name::new("sbp_note_change"), definition, comment);
        source.keep_on(&source.triggers_calling(internal_function(c"note_change")));
        source
    }

    pub fn copy(&self, layout: &Layout) {
        let (source, all) = (self.source(layout).table, sql!("true"));
        self.with_target(layout, |target| {
            copy_rows(layout, &source, &all, (target, self.bin), Fire::Constraints)
        });
    }

    /// Copies again some of the rows that have changed, and says how many changes that was. A writer has committed
    /// on the shard before its note can be seen, and this transaction reads the shard only after that.
    pub fn catch_up(&self, layout: &Layout) -> usize {
        let (source, mut keys) = (self.source(layout).table, Keys::new(layout.id.of));
        let taken = sql!(
            "DELETE FROM {changes} WHERE ctid = ANY (ARRAY(SELECT ctid FROM {changes} LIMIT {most}))
             RETURNING key::{of}",
            of = layout.id.of,
            changes = layout.required(Part::Changes),
            most = KEYS_AT_ONCE
        );
        layout.read(Snapshot::Latest, taken, |row| row.get(0).into_iter().for_each(|key| keys.push(key)));
        if keys.len() > 0 {
            let rows = layout.id.is_any(keys.iter());
            self.with_target(layout, |target| {
                delete_rows(layout, target, &rows, Fire::Constraints);
                copy_rows(layout, &source, &rows, (target, self.bin), Fire::Constraints);
            });
        }
        keys.len()
    }

    /// Under the table's lock, once the last changes are committed in the new table.
    pub fn swap(&self, layout: &Layout) -> Table {
        // The new partition is about to get marks that the old one may not have earned.
        layout
            .routes()
            .filter(|_| !layout.triggers_are_current())
            .inspect(|routes| routes.set_complete(false));
        let previous = self.source(layout);
        let version = versions::range(layout, &previous).highest + 1;
        versions::change(layout, &previous, |it| {
            (it.lowest, it.highest, it.arrival) = (version, version, version)
        });
        foreign::let_go(layout, &previous);
        previous.table.remove();
        match &self.destination {
            Destination::Local(_) => {
                let (new, inbox) = (layout.required(Part::Aside), layout.table.partition_of(Some(INBOX)));
                layout.unlink(Part::Aside);
                let new = partitions::attach_aside(layout, self.bin, &new, inbox.map(|it| it.table).as_ref());
                partition_setup::fit(&new);
                new
            }
            Destination::Shard(remote) => house(layout, self.bin, remote),
        }
    }
}

/// Whether one has left anything on the coordinator.
pub fn has_traces(layout: &Layout) -> bool {
    let notes = |it: &Partition| !it.table.triggers_calling(internal_function(c"note_change")).is_empty();
    layout.part(Part::Aside).is_some() || layout.table.partitions().iter().any(notes)
}

/// Removes that.
pub fn abandon(record: &Record) {
    let partitions =
        record.part(Part::LeafTable).and_then(Table::find).map_or_else(Vec::new, |it| it.partitions());
    partitions
        .iter()
        .for_each(|it| partition_setup::drop_triggers(&it.table, internal_function(c"note_change")));
    record.part(Part::Aside).and_then(Table::find).inspect(|aside| aside.remove());
    record.state(Part::Changes).inspect(|changes| _ = record.write(sql!("DELETE FROM {changes}", changes)));
}

/// For the trigger.
pub fn note_change(trigger: &mut Trigger) {
    let partition = trigger.relation();
    let found: &Option<(Field, Oid, Field)> = trigger.memo(|| {
        let record = Record::above(partition)?;
        let changes = Table::locked(record.part(Part::Changes)?, Lock::RowExclusive);
        let key = Field::find(partition, &Name::new(record.definition.key_column()?))?;
        let Some(noted) =
            Field::find(changes.oid, &Name::new("key")).filter(|noted| noted.of.oid == key.of.oid)
        else {
            // A change that is not noted would be lost with the old partition.
            if record.run_lock().is_held() {
                not_ready(
                    format!("{changes} cannot hold the keys of the rows that change"),
                    "Cancel the run, and call sbp_maintain again.",
                )
                .raise()
            }
            return None;
        };
        Some((key, changes.oid, noted))
    });
    let Some((key, changes, noted)) = found else { return };
    let mut keys = Vec::from([Version::Old, Version::New].map(|it| trigger.get(it, *key).map(Owned::from)));
    keys.dedup();
    let mut writer = RowWriter::new(*changes, vec![*noted]);
    keys.into_iter().flatten().for_each(|key| writer.insert(&vec![Some(key)], WritingCommand::of_caller()));
    writer.free();
}

/// The table of the keys that have changed during a relocation.
pub fn changes_table(keys: crate::pg::Type) -> StateTable {
    let comment = "sbp: the rows that have changed while their bin is being copied";
    StateTable { part: Part::Changes, columns: sql!("key {keys}", keys), comment, uncompressed: None }
}
