//! The transactions that move a batch to or from a shard, in their order: [`claim`], [`announce`], [`copy`],
//! [`seal`], [`switch`], [`sweep`] and [`forget`].
//!
//! They rest on postgres_fdw committing on the shard before the coordinator commits. Only the switch makes other rows
//! the true ones, and it writes on no shard.
//!
//! A batch is a slice of moves between the same two bins, and beside it the fate of each. A move is still to be made
//! as long as its fate is [`Fate::Moved`].

use std::collections::BTreeSet;
use std::rc::Rc;

use pgrx::PgSqlErrorCode::{ERRCODE_T_R_SERIALIZATION_FAILURE, ERRCODE_TRIGGERED_ACTION_EXCEPTION};

use super::dblink::run_on;
use super::rows::{Target, copy_rows, count_rows, delete_rows, required_partition};
use super::transfer::{Stage, Transfer, TransferHeader, shown, sorted};
use super::{partition_setup, versions};
use crate::layout::moves::duplicate;
use crate::layout::state::routes::{Route, Routes};
use crate::layout::{Fate, Layout, Move, Part};
use crate::packing::read::{Keys, SortedKeys};
use crate::pg::{Failure, Fields, Fire, Snapshot, Sql, Visibility, cache, sql, transaction};
use crate::table::keys::upkeep;
use crate::table::{Partition, Table, not_ready, problem};

/// What a batch's rows were like in the source, as the run's turn began.
#[derive(Default)]
pub struct Originals {
    /// The `ctid` and the `xmin` of each row, if the source is local.
    row_versions: BTreeSet<Fields>,
    /// The routes that the rows need in their new bin.
    routes: Routes,
}

/// Records a batch, and has the plans for either of its partitions made again.
pub fn claim(layout: &Layout, moves: &[Move], fates: &[Fate]) {
    let Move { from, to, .. } = moves[0];
    let header = TransferHeader { number: transaction::clock(), stage: Stage::Claimed, from, to };
    for partition in existing_ends(layout, header) {
        partition_setup::add_missing(&partition.table);
        cache::discard_plans(partition.table.oid);
    }

    let source = required_partition(layout, from);
    if source.remote.is_none() {
        versions::change(layout, &source, |range| range.highest += 1);
    }
    layout.write(Transfer::recording(layout, header, &keys_to_move(layout, moves, fates)));
}

/// Records that the rows with the batch's keys in a destination on a shard are copies. The destination gets three new
/// versions: for a copy that has begun, one that is whole, and one that is undone.
pub fn announce(layout: &Layout, moves: &[Move], fates: &mut [Fate]) {
    let transfer = current_transfer(layout);
    skip_arrived(layout, &transfer, moves, fates);
    let destination = required_partition(layout, Some(transfer.header.to));
    versions::change(layout, &destination, |range| range.highest += 3);
    record_stage(layout, &narrowed(layout, &transfer, moves, fates), Stage::Announced);
}

/// In the run's turn, finds the rows that are left to move, and copies them if the destination is on a shard.
pub fn copy(layout: &Layout, moves: &[Move], fates: &mut [Fate], fire: Fire) -> Originals {
    let transfer = current_transfer(layout);
    let TransferHeader { from, to, .. } = transfer.header;
    let source = required_partition(layout, from);
    let destination = required_partition(layout, Some(to));
    let Some(remote) = &destination.remote else {
        skip_arrived(layout, &transfer, moves, fates);
        return read_originals(layout, &transfer, moves, fates);
    };

    let copy_has_begun = versions::range(layout, &destination).highest - 2;
    versions::stamp(remote, copy_has_begun);
    // A key that is gone may be inserted again at any moment, so it is not copied.
    let originals = read_originals(layout, &transfer, moves, fates);
    let rows = narrowed(layout, &transfer, moves, fates).rows_in(layout, from);
    copy_rows(layout, &source.table, &rows, Target::of(&destination), to, fire);
    record_stage(layout, &transfer, Stage::Copied);
    originals
}

/// Gives a destination on a shard the version for a whole copy, once the copy has committed.
pub fn seal(layout: &Layout) {
    let destination = required_partition(layout, Some(current_transfer(layout).header.to));
    if let Some(remote) = &destination.remote {
        let copy_is_whole = versions::range(layout, &destination).highest - 1;
        versions::stamp(remote, copy_is_whole);
    }
}

/// In the run's turn, makes the destination's rows the true ones. A local end gets or loses its rows right here.
pub fn switch(layout: &Layout, moves: &[Move], fates: &[Fate], originals: &Originals, fire: Fire) {
    let recorded = current_transfer(layout);
    let TransferHeader { from, to, .. } = recorded.header;
    let source = required_partition(layout, from);
    let destination = required_partition(layout, Some(to));
    let transfer = narrowed(layout, &recorded, moves, fates);
    let rows = transfer.rows_in(layout, from);

    if destination.remote.is_some() {
        versions::change(layout, &destination, |range| {
            // The version for a whole copy.
            range.lowest = range.highest - 1;
            // One more version tells a coordinator from before the switch that it is old.
            range.highest += 1;
        });
    } else {
        copy_rows(layout, &source.table, &rows, Target::of(&destination), to, fire);
    }
    upkeep::rebin(layout.table.oid, &source.table, &rows, to);
    if let Some(routes) = layout.routes() {
        routes.add(&originals.routes);
    }

    if source.remote.is_some() {
        // The new versions are for a sweep that has begun, and one that is whole.
        versions::change(layout, &source, |range| range.highest += 2);
        record_stage(layout, &transfer, Stage::Switched);
    } else {
        delete_originals(layout, &source.table, &rows, originals, fire);
        versions::change(layout, &source, |range| range.lowest = range.highest);
        record_stage(layout, &transfer, Stage::Done);
    }
}

/// Deletes a batch's rows from a local source. It raises an error unless those are just the ones that were read.
fn delete_originals(layout: &Layout, source: &Table, rows: &Sql, originals: &Originals, fire: Fire) {
    let delete = sql!("DELETE FROM {source} WHERE {rows} RETURNING ctid, xmin::@text", source, rows);
    let deleted = delete.under(Snapshot::Latest).firing(fire).of_copies().rows(|row| row.fields());
    if source.fires_row_triggers(fire) && count_rows(source, rows) > 0 {
        kept_by_trigger(layout).raise()
    }
    if BTreeSet::from_iter(deleted) != originals.row_versions {
        // A write that has no scan, such as a subscription's, does not wait for its turn.
        Failure::new(ERRCODE_T_R_SERIALIZATION_FAILURE, "a row changed after it was copied").raise()
    }
}

/// Waits for a shard that may still be committing the copy for a session that is gone.
pub fn await_late_commit(layout: &Layout, header: TransferHeader) {
    if let Some(stale_bin) = header.stale()
        && let Some(partition) = layout.table.partition_of(stale_bin)
        && let Some(remote) = &partition.remote
    {
        run_on(&remote.server, sql!("LOCK TABLE {remote} IN SHARE MODE", remote));
    }
}

/// Deletes the copies, at whichever end they are. Before a switch, that undoes the move. After a switch, no
/// transaction from before it may still use the source.
pub fn sweep(layout: &Layout, fire: Fire) {
    let Some(transfer) = Transfer::find(layout, Visibility::Latest) else { return };
    let TransferHeader { stage, from, to, .. } = transfer.header;
    let Some(stale_bin) = transfer.header.stale() else { return };
    let Some(partition) = layout.table.partition_of(stale_bin) else { return };
    let rows = transfer.rows_in(layout, stale_bin);
    let is_undoing = stage < Stage::Switched;
    let true_bin = if is_undoing { from } else { Some(to) };

    // The partition of a shard that is lost for good may have been dropped. The default one does not stand in for it.
    let partitions = layout.table.partitions();
    let may_be_from_default = is_undoing
        && partitions.iter().any(|partition| partition.lists(Some(to)) && partition.remote.is_some());
    let has_true_rows = |partition: &Partition| {
        partition.lists(true_bin) || (partition.bound.is_default && may_be_from_default)
    };
    if !partitions.iter().any(has_true_rows) {
        warn_of_kept_copies(layout, true_bin, stale_bin);
        return;
    }

    let range = versions::range(layout, &partition);
    if let Some(remote) = &partition.remote
        && !is_undoing
        && range.lowest < range.highest
    {
        let sweep_has_begun = range.highest - 1;
        versions::stamp(remote, sweep_has_begun);
    }
    // What the user's triggers did for a copy that never committed here was rolled back with it.
    let fire = if stage == Stage::Announced { Fire::Constraints } else { fire };
    let are_all_gone = delete_rows(layout, Target::of(&partition), &rows, fire);
    if !are_all_gone {
        kept_by_trigger(layout).raise()
    }
}

fn warn_of_kept_copies(layout: &Layout, lost_bin: Option<i32>, stale_bin: Option<i32>) {
    let message = format!(
        "{}: bin {} has no partition any more, so the copies of its rows in bin {} are kept",
        **layout,
        shown(lost_bin),
        shown(stale_bin)
    );
    Failure::remark(message)
        .detail("They lack any change that was made after the move was cut off.")
        .warning();
}

/// Deletes the record of the batch, once the sweep has committed.
pub fn forget(layout: &Layout) {
    let Some(header) = TransferHeader::find(layout, Visibility::Latest) else { return };
    for partition in existing_ends(layout, header) {
        let range = versions::range(layout, &partition);
        if let Some(remote) = &partition.remote
            && header.stage > Stage::Claimed
        {
            versions::stamp(remote, range.highest);
        }
        let is_swept = header.stale().is_some_and(|bin| partition.lists(bin));
        if is_swept {
            versions::change(layout, &partition, |range| range.lowest = range.highest);
        }
        cache::discard_plans(partition.table.oid);
    }
    layout.write(sql!("DELETE FROM {table}", table = layout.required(Part::Transfer)));
}

/// Gives up the moves whose key the destination has already, where it is a true row. If the source has the key too,
/// the move is refused as a duplicate.
fn skip_arrived(layout: &Layout, transfer: &Transfer, moves: &[Move], fates: &mut [Fate]) {
    let arrived = keys_in_bin(layout, transfer, Some(transfer.header.to));
    if arrived.len() == 0 {
        return;
    }
    let remaining = keys_in_bin(layout, transfer, transfer.header.from);
    for (planned, fate) in moves.iter().zip(fates) {
        if has_key(&arrived, planned) {
            let is_duplicate = has_key(&remaining, planned);
            *fate = if is_duplicate { planned.refused(layout.id.of, &duplicate(layout)) } else { Fate::Gone };
        }
    }
}

/// Reads the batch's rows in the source, and gives up the moves of those that are gone.
fn read_originals(layout: &Layout, transfer: &Transfer, moves: &[Move], fates: &mut [Fate]) -> Originals {
    let TransferHeader { from, to, .. } = transfer.header;
    let source = required_partition(layout, from);
    let is_local = source.remote.is_none();
    let query = sql!(
        "SELECT {id}, {parent}{row_version} FROM {source} WHERE {rows}",
        id = layout.id.name,
        parent = layout.parent.name,
        row_version = is_local.then(|| sql!(", ctid, xmin::@text")),
        source = source.table,
        rows = transfer.rows_in(layout, from)
    );

    let mut present = Keys::new(layout.id.of);
    let mut originals = Originals::default();
    query.under(Snapshot::Latest).rows(|row| {
        if let Some(key) = row.get(0) {
            present.push(key);
        }
        if let Some(route) = Route::of_row(layout.parent.of, row.get(1), Some(to)) {
            originals.routes.insert(route);
        }
        if is_local {
            originals.row_versions.insert(row.fields().split_off(2));
        }
    });

    let present = sorted(&present);
    for (planned, fate) in moves.iter().zip(fates) {
        if matches!(fate, Fate::Moved) && !has_key(&present, planned) {
            *fate = Fate::Gone;
        }
    }
    originals
}

/// The keys of a batch that have a row in one bin.
fn keys_in_bin(layout: &Layout, transfer: &Transfer, bin: Option<i32>) -> SortedKeys {
    let query = sql!(
        "SELECT {id} FROM {table} WHERE {rows}",
        id = layout.id.name,
        table = layout.table,
        rows = transfer.rows_in(layout, bin)
    );
    let mut found = Keys::new(layout.id.of);
    query.under(Snapshot::Latest).rows(|row| {
        if let Some(key) = row.get(0) {
            found.push(key);
        }
    });
    sorted(&found)
}

fn has_key(keys: &SortedKeys, planned: &Move) -> bool {
    !keys.range_of(planned.key()).is_empty()
}

/// The keys of the moves that are still to be made.
fn keys_to_move(layout: &Layout, moves: &[Move], fates: &[Fate]) -> Keys {
    let mut keys = Keys::new(layout.id.of);
    for (planned, fate) in moves.iter().zip(fates) {
        if matches!(fate, Fate::Moved) {
            keys.push(planned.key());
        }
    }
    keys
}

/// A transfer with only the keys of the moves that are still to be made.
fn narrowed(layout: &Layout, transfer: &Transfer, moves: &[Move], fates: &[Fate]) -> Transfer {
    Transfer { header: transfer.header, keys: sorted(&keys_to_move(layout, moves, fates)) }
}

/// The record of the batch that is under way. It raises an error if that is gone.
fn current_transfer(layout: &Layout) -> Rc<Transfer> {
    Transfer::find(layout, Visibility::Latest).unwrap_or_else(|| {
        not_ready(format!("{} has lost the record of a move", **layout), "Run sbp_check.").raise()
    })
}

/// Stores a transfer's keys, and the stage that it has reached.
fn record_stage(layout: &Layout, transfer: &Transfer, stage: Stage) {
    layout.write(Transfer::recording(layout, TransferHeader { stage, ..transfer.header }, &transfer.keys));
}

/// The partitions of a batch's source and destination, as far as they exist.
fn existing_ends(layout: &Layout, header: TransferHeader) -> impl Iterator<Item = Partition> {
    header.ends().into_iter().filter_map(|bin| layout.table.partition_of(bin))
}

fn kept_by_trigger(layout: &Layout) -> Failure {
    let message = format!("a trigger on {} keeps the copies of moved rows from being deleted", layout.table);
    let hint = "Have the trigger let these rows through, and run sbp_maintain again.";
    problem(ERRCODE_TRIGGERED_ACTION_EXCEPTION, message, hint)
}
