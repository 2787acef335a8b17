//! The transactions that move a batch to or from a shard. They rest on postgres_fdw committing on the shard before
//! the coordinator commits. Only the switch makes other rows the true ones, and it writes on no shard.

use std::collections::BTreeSet;

use pgrx::PgSqlErrorCode::{ERRCODE_T_R_SERIALIZATION_FAILURE, ERRCODE_TRIGGERED_ACTION_EXCEPTION};

use super::rows::{Target, copy_rows, count_rows, delete_rows};
use super::transfer::{Stage, Transfer, TransferHeader, shown};
use super::{partition_setup, remote, versions};
use crate::layout::moves::duplicate;
use crate::layout::state::routes::{Route, Routes};
use crate::layout::{Fate, Layout, Move, Part};
use crate::packing::read::{Keys, SortedKeys};
use crate::pg::{Failure, Fields, Fire, Snapshot, Visibility, cache, sql, transaction};
use crate::table::keys::upkeep;
use crate::table::{Partition, not_ready, problem};

/// What a batch's rows were like in the source, as the run's turn began.
#[derive(Default)]
pub struct Originals {
    /// The place and the writer of each, if the source is local.
    versions: BTreeSet<Fields>,
    /// Those that they will need.
    routes: Routes,
}

fn end(layout: &Layout, bin: Option<i32>) -> Partition {
    let gone =
        || not_ready(format!("bin {} has lost its partition", shown(bin)), "Run sbp_maintain again.").raise();
    layout.table.partition_of(bin).unwrap_or_else(gone)
}

fn ends(layout: &Layout, header: TransferHeader) -> impl Iterator<Item = Partition> {
    header.ends().into_iter().filter_map(|bin| layout.table.partition_of(bin))
}

fn current(layout: &Layout) -> std::rc::Rc<Transfer> {
    let lost = || not_ready(format!("{} has lost the record of a move", **layout), "Run sbp_check.").raise();
    Transfer::find(layout, Visibility::Latest).unwrap_or_else(lost)
}

fn chosen(layout: &Layout, moves: &[Move], fates: &[Fate]) -> Keys {
    let mut keys = Keys::new(layout.id.of);
    moves.iter().zip(fates).filter(|it| matches!(it.1, Fate::Moved)).for_each(|it| keys.push(it.0.key()));
    keys
}

impl Transfer {
    fn keys_in(&self, layout: &Layout, bin: Option<i32>) -> SortedKeys {
        let (mut found, rows) = (Keys::new(layout.id.of), self.rows_in(layout, bin));
        let query =
            sql!("SELECT {id} FROM {table} WHERE {rows}", id = layout.id.name, table = layout.table, rows);
        query.under(Snapshot::Latest).rows(|row| row.get(0).into_iter().for_each(|key| found.push(key)));
        found.sorted().0
    }

    /// A key that the destination has already is a true row there.
    fn leave_arrived(&self, layout: &Layout, moves: &[Move], fates: &mut [Fate]) {
        let arrived = self.keys_in(layout, Some(self.header.to));
        let remaining = (arrived.len() > 0).then(|| self.keys_in(layout, self.header.from));
        for (it, fate) in moves.iter().zip(fates).filter(|it| !arrived.range_of(it.0.key()).is_empty()) {
            let is_twice = remaining.as_ref().is_some_and(|keys| !keys.range_of(it.key()).is_empty());
            *fate = if is_twice { it.refused(layout.id.of, &duplicate(layout)) } else { Fate::Gone };
        }
    }

    fn leave_gone(&self, layout: &Layout, moves: &[Move], fates: &mut [Fate]) -> Originals {
        let (source, mut present) = (end(layout, self.header.from), Keys::new(layout.id.of));
        let query = sql!(
            "SELECT {id}, {parent}{version} FROM {source} WHERE {rows}",
            id = layout.id.name,
            parent = layout.parent.name,
            version = source.remote.is_none().then(|| sql!(", ctid, xmin::@text")),
            source = source.table,
            rows = self.rows_in(layout, self.header.from)
        );
        let mut originals = Originals::default();
        query.under(Snapshot::Latest).rows(|row| {
            row.get(0).into_iter().for_each(|key| present.push(key));
            originals.routes.extend(Route::of_row(layout.parent.of, row.get(1), Some(self.header.to)));
            originals.versions.extend(source.remote.is_none().then(|| row.fields().split_off(2)));
        });
        let present = present.sorted().0;
        for (it, fate) in moves.iter().zip(fates) {
            if matches!(fate, Fate::Moved) && present.range_of(it.key()).is_empty() {
                *fate = Fate::Gone;
            }
        }
        originals
    }

    /// With only the rows that are still to be `Moved`.
    fn narrowed(&self, layout: &Layout, moves: &[Move], fates: &[Fate]) -> Self {
        Self { header: self.header, keys: chosen(layout, moves, fates).sorted().0 }
    }

    fn enter(&self, layout: &Layout, stage: Stage) {
        layout.write(Self::recording(layout, TransferHeader { stage, ..self.header }, &self.keys));
    }
}

/// Records those among moves between the same two bins that are to be `Moved`, and has plans for either end made again.
pub fn claim(layout: &Layout, moves: &[Move], fates: &[Fate]) {
    let (from, to) = (moves[0].from, moves[0].to);
    let header = TransferHeader { number: transaction::clock(), stage: Stage::Claimed, from, to };
    for partition in ends(layout, header) {
        partition_setup::fit(&partition.table);
        cache::discard_plans(partition.table.oid);
    }
    let source = end(layout, from);
    if source.remote.is_none() {
        versions::change(layout, &source, |it| it.highest += 1);
    }
    layout.write(Transfer::recording(layout, header, &chosen(layout, moves, fates)));
}

/// For a destination on a shard. Its three new versions are for a copy that has begun, is whole, and is undone.
pub fn announce(layout: &Layout, moves: &[Move], fates: &mut [Fate]) {
    let transfer = current(layout);
    transfer.leave_arrived(layout, moves, fates);
    versions::change(layout, &end(layout, Some(transfer.header.to)), |it| it.highest += 3);
    transfer.narrowed(layout, moves, fates).enter(layout, Stage::Announced);
}

/// In the run's turn, finds the rows that are left to move, and copies them if the destination is on a shard.
pub fn copy(layout: &Layout, moves: &[Move], fates: &mut [Fate], fire: Fire) -> Originals {
    let transfer = current(layout);
    let [source, target] = transfer.header.ends().map(|bin| end(layout, bin));
    let Some(remote) = &target.remote else {
        transfer.leave_arrived(layout, moves, fates);
        return transfer.leave_gone(layout, moves, fates);
    };
    versions::stamp(remote, versions::range(layout, &target).highest - 2);
    // A key that is gone may be inserted again at any moment, so it is not copied.
    let originals = transfer.leave_gone(layout, moves, fates);
    let rows = transfer.narrowed(layout, moves, fates).rows_in(layout, transfer.header.from);
    copy_rows(layout, &source.table, &rows, (Target::of(&target), transfer.header.to), fire);
    transfer.enter(layout, Stage::Copied);
    originals
}

/// For a destination on a shard, once the copy has committed.
pub fn seal(layout: &Layout) {
    let target = end(layout, Some(current(layout).header.to));
    target.remote.iter().for_each(|it| versions::stamp(it, versions::range(layout, &target).highest - 1));
}

/// In the run's turn, makes the destination's rows the true ones. A local end gets or loses its rows right here.
pub fn switch(layout: &Layout, moves: &[Move], fates: &[Fate], originals: &Originals, fire: Fire) {
    let whole = current(layout);
    let TransferHeader { from, to, .. } = whole.header;
    let [source, target] = whole.header.ends().map(|bin| end(layout, bin));
    let transfer = whole.narrowed(layout, moves, fates);
    let rows = transfer.rows_in(layout, from);
    match target.remote {
        // One more version tells a coordinator from before the switch that it is old.
        Some(_) => {
            versions::change(layout, &target, |it| (it.lowest, it.highest) = (it.highest - 1, it.highest + 1))
        }
        None => copy_rows(layout, &source.table, &rows, (Target::of(&target), to), fire),
    }
    upkeep::rebin(layout.table.oid, &source.table, &rows, to);
    layout.routes().inspect(|routes| routes.add(&originals.routes));
    if source.remote.is_some() {
        // For a sweep that has begun, and one that is whole.
        versions::change(layout, &source, |it| it.highest += 2);
        return transfer.enter(layout, Stage::Switched);
    }
    let delete =
        sql!("DELETE FROM {source} WHERE {rows} RETURNING ctid, xmin::@text", source = source.table, rows);
    let deleted =
        BTreeSet::from_iter(delete.under(Snapshot::Latest).firing(fire).of_copies().rows(|row| row.fields()));
    if source.table.fires_row_triggers(fire) && count_rows(&source.table, &rows) > 0 {
        kept_by_trigger(layout).raise()
    } else if deleted != originals.versions {
        // By a write that has no scan, such as a subscription's.
        Failure::new(ERRCODE_T_R_SERIALIZATION_FAILURE, "a row changed after it was copied").raise()
    }
    versions::change(layout, &source, |it| it.lowest = it.highest);
    transfer.enter(layout, Stage::Done);
}

fn kept_by_trigger(layout: &Layout) -> Failure {
    let message = format!("a trigger on {} keeps the copies of moved rows from being deleted", layout.table);
    let hint = "Have the trigger let these rows through, and run sbp_maintain again.";
    problem(ERRCODE_TRIGGERED_ACTION_EXCEPTION, message, hint)
}

/// A shard may still be committing the copy for a session that is gone. This waits for it.
pub fn await_late_commit(layout: &Layout, header: TransferHeader) {
    let stale = header.stale().and_then(|bin| layout.table.partition_of(bin)?.remote);
    stale.inspect(|it| remote::run_on(&it.server, sql!("LOCK TABLE {it} IN SHARE MODE", it)));
}

/// Deletes the copies, at whichever end they are. After a switch, no transaction from before it may use the source.
pub fn sweep(layout: &Layout, fire: Fire) {
    let Some(transfer) = Transfer::find(layout, Visibility::Latest) else { return };
    let TransferHeader { stage, from, to, .. } = transfer.header;
    let Some((stale, partition)) =
        transfer.header.stale().and_then(|bin| Some((bin, layout.table.partition_of(bin)?)))
    else {
        return;
    };
    let (is_undoing, rows) = (stage < Stage::Switched, transfer.rows_in(layout, stale));
    let (true_bin, partitions) = (if is_undoing { from } else { Some(to) }, layout.table.partitions());
    // The partition of a shard that is lost for good may have been dropped. The default one does not stand in for it.
    let came_from_default =
        is_undoing && partitions.iter().any(|it| it.names(Some(to)) && it.remote.is_some());
    if !partitions.iter().any(|it| it.names(true_bin) || (it.bound.is_default && came_from_default)) {
        let [gone, kept] = [true_bin, stale].map(shown);
        let message =
            format!("bin {gone} has no partition any more, so the copies of its rows in bin {kept} are kept");
        return Failure::remark(format!("{}: {message}", **layout))
            .detail("They lack any change that was made after the move was cut off.")
            .warning();
    }
    let range = versions::range(layout, &partition);
    let is_ranged = !is_undoing && range.lowest < range.highest;
    partition.remote.iter().filter(|_| is_ranged).for_each(|it| versions::stamp(it, range.highest - 1));
    // What the user's triggers did for a copy that never committed here was rolled back with it.
    if !delete_rows(
        layout,
        Target::of(&partition),
        &rows,
        if stage == Stage::Announced { Fire::Constraints } else { fire },
    ) {
        kept_by_trigger(layout).raise()
    }
}

/// Deletes the record, once the sweep has committed.
pub fn forget(layout: &Layout) {
    let Some(header) = TransferHeader::find(layout, Visibility::Latest) else { return };
    for partition in ends(layout, header) {
        let (range, is_swept) =
            (versions::range(layout, &partition), header.stale().is_some_and(|it| partition.names(it)));
        partition
            .remote
            .iter()
            .filter(|_| header.stage > Stage::Claimed)
            .for_each(|it| versions::stamp(it, range.highest));
        if is_swept {
            versions::change(layout, &partition, |it| it.lowest = it.highest);
        }
        cache::discard_plans(partition.table.oid);
    }
    layout.write(sql!("DELETE FROM {table}", table = layout.required(Part::Transfer)));
}
