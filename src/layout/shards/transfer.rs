//! Moves a batch of rows when either end is a shard, in three transactions. It rests on postgres_fdw
//! committing on the shard before the coordinator commits.
//!
//! 1. *Announce* records the keys. Any rows with them in the destination are stale.
//! 2. *Copy* inserts into the destination. The local commit makes the source's rows the stale ones.
//! 3. *Sweep* deletes the stale rows, and the record.
//!
//! Recovery from any point is the sweep. Until then triggers hide the stale rows from writes.

use pgrx::PgSqlErrorCode::ERRCODE_TRIGGERED_ACTION_EXCEPTION;

use super::foreign::{copy_rows, count_rows};
use super::remote::{drop_spare_tables, run_on};
use crate::layout::plan::{Fate, Move};
use crate::layout::record::registry;
use crate::layout::{Layout, Part, Record, Table, duplicate, keys, not_ready, problem};
use crate::pg::{Failure, Field, Fire, Lock, Name, Parameter, Row, Sql, Trigger, Version, View, sql};
use crate::read::{Keys, SortedKeys};

pub struct Transfer {
    pub from: Option<i32>,
    pub to: i32,
    /// Rows with these keys in this bin, if there are any, are stale copies. The true rows are in the other.
    pub stale: Option<i32>,
    pub keys: Keys,
}

impl Transfer {
    pub fn unfinished(layout: &Layout) -> Option<Self> {
        Self::read(layout, View::Latest)
    }

    pub fn read(layout: &Layout, view: View) -> Option<Self> {
        let (table, mut keys) = (layout.state(Part::Transfer)?, Keys::new(layout.id.of));
        let bins = |row: &mut Row| [0, 1, 2].map(|column| row.integer(column).map(|bin| bin as i32));
        let [from, to, stale] =
            layout.read(view, sql!("SELECT from_bin, to_bin, stale_bin FROM {table}", table), bins).pop()?;
        let query = sql!("SELECT unnest(keys)::{of} FROM {table}", of = layout.id.of, table);
        layout.read(view, query, |row| row.get(0).into_iter().for_each(|key| keys.push(key)));
        Some(Self { from, to: to?, stale, keys })
    }

    /// A condition for the rows with its keys in one bin.
    pub fn rows_in(&self, layout: &Layout, bin: Option<i32>) -> Sql {
        sql!("{keys} AND {bin}", keys = layout.id.is_any(self.keys.iter()), bin = layout.in_bins([bin]))
    }

    fn keys_in(&self, layout: &Layout, bin: Option<i32>) -> SortedKeys {
        let (mut found, rows) = (Keys::new(layout.id.of), self.rows_in(layout, bin));
        let query =
            sql!("SELECT {id} FROM {table} WHERE {rows}", id = layout.id.name, table = layout.table, rows);
        query.rows(|row| row.get(0).into_iter().for_each(|key| found.push(key)));
        found.sorted().0
    }

    /// Of those among moves between the same two bins that are to be `Moved`. The table is locked, so a
    /// shard's snapshot has every write.
    pub fn announce(layout: &Layout, moves: &[Move], fates: &mut [Fate]) -> Self {
        let chosen = |fates: &[Fate]| {
            let mut keys = Keys::new(layout.id.of);
            moves
                .iter()
                .zip(fates)
                .filter(|it| matches!(it.1, Fate::Moved))
                .for_each(|it| keys.push(it.0.key()));
            Self { from: moves[0].from, to: moves[0].to, stale: Some(moves[0].to), keys }
        };
        // A key that the destination has already is a true row there.
        let all = chosen(fates);
        let arrived = all.keys_in(layout, Some(all.to));
        let remaining = (arrived.len() > 0).then(|| all.keys_in(layout, all.from));
        for (it, fate) in moves.iter().zip(&mut *fates).filter(|it| !arrived.range_of(it.0.key()).is_empty())
        {
            let is_twice = remaining.as_ref().is_some_and(|keys| !keys.range_of(it.key()).is_empty());
            *fate = if is_twice { it.refused(layout.id.of, &duplicate(layout)) } else { Fate::Gone };
        }
        let transfer = chosen(fates);
        layout.write(sql!(
            "INSERT INTO {table} VALUES ({from}, {to}, {to}, {keys})",
            table = layout.required(Part::Transfer),
            from = Parameter::integer(transfer.from),
            to = transfer.to,
            keys = Parameter::array(layout.id.of, transfer.keys.iter())
        ));
        hide_stale_rows(&end(layout, transfer.stale));
        transfer
    }

    pub fn copy(&self, layout: &Layout, moves: &[Move], fates: &mut [Fate], fire: Fire) {
        show_stale_rows(layout);
        let (source, present) = (end(layout, self.from), self.keys_in(layout, self.from));
        for (it, fate) in moves.iter().zip(fates) {
            if matches!(fate, Fate::Moved) && present.range_of(it.key()).is_empty() {
                *fate = Fate::Gone;
            }
        }
        copy_rows(
            layout,
            &source,
            &self.rows_in(layout, self.from),
            (&end(layout, Some(self.to)), self.to),
            fire,
        );
        keys::upkeep::rebin(layout.table.oid, &source, &self.rows_in(layout, self.from), self.to);
        layout
            .routes()
            .inspect(|routes| routes.add(&layout.routes_of_rows(self.rows_in(layout, Some(self.to)))));
        layout
            .write(sql!("UPDATE {table} SET stale_bin = from_bin", table = layout.required(Part::Transfer)));
        hide_stale_rows(&source);
    }

    pub fn sweep(layout: &Layout, fire: Fire) {
        show_stale_rows(layout);
        let Some(transfer) = Self::unfinished(layout) else { return };
        let (is_undoing, stale) =
            (transfer.stale == Some(transfer.to), transfer.rows_in(layout, transfer.stale));
        let (true_bin, partitions) =
            (if is_undoing { transfer.from } else { Some(transfer.to) }, layout.table.partitions());
        // The partition of a shard that is lost for good may have been dropped. The default one does not stand in for it.
        let came_from_default =
            is_undoing && partitions.iter().any(|it| it.names(Some(transfer.to)) && it.remote.is_some());
        let has_true_end =
            partitions.iter().any(|it| it.names(true_bin) || (it.bound.is_default && came_from_default));
        match layout.table.partition_of(transfer.stale).map(|partition| partition.table) {
            Some(partition) if has_true_end => {
                // What the user's triggers did for a copy that never committed here was rolled back with it.
                let fire = if is_undoing { Fire::Constraints } else { fire };
                sql!("DELETE FROM {partition} WHERE {stale}", partition, stale)
                    .seeing(View::Latest)
                    .firing(fire)
                    .of_copies()
                    .run();
                if count_rows(&partition, &stale) > 0 {
                    let message = format!(
                        "a trigger on {} keeps the copies of moved rows from being deleted",
                        layout.table
                    );
                    let hint = "Have the trigger let these rows through, and run sbp_maintain again.";
                    problem(ERRCODE_TRIGGERED_ACTION_EXCEPTION, message, hint).raise()
                }
            }
            Some(partition) => {
                let ([gone, kept], copies) =
                    ([true_bin, transfer.stale].map(shown), count_rows(&partition, &stale));
                Failure::remark(format!(
                    "{}: bin {gone} has no partition any more, so the {copies} copies of its rows \
 in bin {kept} are kept",
                    **layout
                ))
                .detail("They lack any change that was made after the move was cut off.")
                .warning();
            }
            None => {}
        }
        layout.write(sql!("DELETE FROM {table}", table = layout.required(Part::Transfer)));
    }

    /// Puts the triggers that hide the stale rows of a bin in place of any others.
    pub fn renew_triggers(layout: &Layout, stale: Option<i32>) {
        show_stale_rows(layout);
        layout.table.partition_of(stale).inspect(|partition| hide_stale_rows(&partition.table));
    }
}

pub fn shown(bin: Option<i32>) -> String {
    bin.map_or("null".into(), |bin| bin.to_string())
}

fn end(layout: &Layout, bin: Option<i32>) -> Table {
    let gone =
        || not_ready(format!("bin {} has lost its partition", shown(bin)), "Run sbp_maintain again.").raise();
    layout.table.partition_of(bin).map_or_else(gone, |partition| partition.table)
}

/// Triggers fire in name order, and these must come first and last.
fn hide_stale_rows(partition: &Table) {
    let command = sql!(
        r#"CREATE TRIGGER "!sbp_skip_stale" BEFORE UPDATE OR DELETE ON {partition}
               FOR EACH ROW EXECUTE FUNCTION sbp_internal.skip_stale_row();
           CREATE TRIGGER "~sbp_refuse_stale" BEFORE INSERT OR UPDATE ON {partition}
               FOR EACH ROW EXECUTE FUNCTION sbp_internal.refuse_stale_key();
           ALTER TABLE {partition} ENABLE ALWAYS TRIGGER "!sbp_skip_stale", ENABLE ALWAYS TRIGGER "~sbp_refuse_stale""#,
        partition
    );
    command.run();
}

/// Locks the table, and lets this transaction write the stale end.
fn show_stale_rows(layout: &Layout) {
    let functions = registry().functions;
    Lock::AccessExclusive.take(layout.table.oid);
    for partition in layout.table.partitions() {
        let partition = Table::locked(partition.table.oid, Lock::AccessExclusive);
        let triggers = partition
            .triggers()
            .into_iter()
            .filter(|it| [functions.skip_stale_row, functions.refuse_stale_key].contains(&it.function));
        triggers.for_each(|trigger| partition.drop_trigger(&trigger.name));
    }
}

/// Finishes what an earlier run left on the shards.
pub fn recover(record: &Record) {
    let has_row =
        |table: Table| !record.read(View::Latest, sql!("SELECT FROM {table}", table), |_| ()).is_empty();
    if let Some(layout) = record.state(Part::Transfer).is_some_and(has_row).then(|| record.open()) {
        Failure::remark(format!("{record}: finishing a move that was cut off")).notice();
        // A shard may still be committing the copy for a session that is gone. Wait for it.
        let stale = Transfer::unfinished(&layout)
            .and_then(|transfer| layout.table.partition_of(transfer.stale)?.remote);
        stale.inspect(|remote| run_on(&remote.server, sql!("LOCK TABLE {remote} IN SHARE MODE", remote)));
        Transfer::sweep(
            &layout,
            if layout.definition.settings().allow_triggers.0 { Fire::All } else { Fire::Constraints },
        );
    }
    drop_spare_tables(record);
}

/// The key and the bin of a trigger's table, and the stale bin and keys.
type Stale = Option<([Field; 2], Option<i32>, SortedKeys)>;

/// For the triggers that hide stale rows: whether this version of the row would be taken for one.
pub fn is_stale_copy(trigger: &mut Trigger, version: Version) -> bool {
    let stale: &Stale = trigger.memo(|| {
        let layout = Record::above(trigger.relation())?.open();
        let (transfer, field) = (Transfer::unfinished(&layout)?, |name: &Name| trigger.field_named(name));
        Some(([field(&layout.id.name)?, field(&layout.bin.name)?], transfer.stale, transfer.keys.sorted().0))
    });
    stale.as_ref().is_some_and(|([id, bin], stale, keys)| {
        trigger.get(version, *bin).map(|bin| bin.word()) == stale.map(i64::from)
            && trigger.get(version, *id).is_some_and(|key| !keys.range_of(key).is_empty())
    })
}
