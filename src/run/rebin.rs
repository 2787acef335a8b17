//! The statements that change the bin of local rows.
//!
//! Rows are locked first, and then updated by their places, in the order of the moves. Only the bin is written,
//! so no other change can be overwritten. The UPDATE names the table and not a partition, so that foreign keys
//! on the key and the bin cascade.

use std::collections::BTreeMap;

use foldhash::HashMap;
use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys;

use crate::layout::moves::{duplicate, rows_would_be_lost};
use crate::layout::state::routes::Route;
use crate::layout::state::runs::Progress;
use crate::layout::{Fate, Layout, Move, obstacles};
use crate::pg::{Failure, Fire, Lock, Parameter, Row, Snapshot, Sql, Type, Value, sql};
use crate::table::{INBOX, Table, refuse};

/// They leave the planner one way: to fetch each row by its place, in the order given.
const BY_PLACE: &[(&std::ffi::CStr, &str)] = &[
    (c"enable_seqscan", "off"),
    (c"enable_indexscan", "off"),
    (c"enable_bitmapscan", "off"),
    (c"enable_hashjoin", "off"),
    (c"enable_mergejoin", "off"),
    (c"enable_material", "off"),
    (c"enable_memoize", "off"),
    (c"enable_nestloop", "on"),
    (c"enable_tidscan", "on"),
    (c"enable_partition_pruning", "on"),
];

const ROWS_A_STATEMENT: usize = 10_000;

/// Where a version of a row is.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Spot {
    table: u32,
    place: [u8; 6],
}

impl Spot {
    /// From a row that starts with a `tableoid` and a `ctid`.
    fn read(row: &mut Row) -> Self {
        let place = row.get(1).and_then(|place| place.bytes().try_into().ok()).unwrap_or_default();
        Self { table: row.integer(0).unwrap_or(0) as u32, place }
    }
}

#[derive(Clone, Default)]
pub struct Locked {
    pub spot: Spot,
    /// That which the row will need.
    pub route: Option<Route>,
}

/// A foreign key or a rule may have come since the run began. The table is locked, so no more can.
pub fn require_no_side_effects(layout: &Layout, sources: &[&Table]) {
    sources.iter().for_each(|source| Lock::RowExclusive.take(source.oid));
    refuse(&format!("{} cannot go on", **layout), &obstacles::side_effects(layout, sources));
}

/// Whether an error may concern some rows and spare others: a constraint's, or a trigger's own.
pub fn is_about_rows(failure: &Failure) -> bool {
    [ERRCODE_INTEGRITY_CONSTRAINT_VIOLATION, ERRCODE_TRIGGERED_ACTION_EXCEPTION, ERRCODE_RAISE_EXCEPTION]
        .into_iter()
        .any(|class| failure.is_of_class(class))
}

/// That of the lock which a move takes.
fn strength(layout: &Layout) -> Sql {
    if layout.table.is_partitioned() { sql!("UPDATE") } else { sql!("NO KEY UPDATE") }
}

pub fn wait_for(layout: &Layout, it: &Move) {
    let (key, bin) = (layout.id.is_any([it.key()].into_iter()), layout.in_bins([it.from]));
    sql!(
        "SELECT FROM {table} WHERE {key} AND {bin} FOR {strength}",
        table = layout.table,
        key,
        bin,
        strength = strength(layout)
    )
    .run();
}

/// Locks the rows that are where the plan found them, without waiting for any. Those are to be `Moved`.
pub fn lock(layout: &Layout, moves: &[Move]) -> (Vec<Fate>, Vec<Locked>) {
    let (mut fates, mut rows) = (vec![Fate::Gone; moves.len()], vec![Locked::default(); moves.len()]);
    let mut by_source = BTreeMap::<_, Vec<usize>>::new();
    moves.iter().enumerate().for_each(|(at, it)| by_source.entry(it.from).or_default().push(at));
    let strength = strength(layout);
    for (from, mut wanted) in by_source {
        let positions: HashMap<_, _> = wanted.iter().map(|&at| (moves[at].key(), at)).collect();
        for lock in [Some(sql!("FOR {strength} SKIP LOCKED", strength)), None] {
            let query = sql!(
                "SELECT tableoid, ctid, {id}, {parent} FROM {table} WHERE {keys} AND {bin} {lock}",
                id = layout.id.name,
                parent = layout.parent.name,
                table = layout.table,
                keys = layout.id.is_any(wanted.iter().map(|&at| moves[at].key())),
                bin = layout.in_bins([from]),
                lock
            );
            query.under(Snapshot::Latest).planned_with(&BY_PLACE[..1]).scan(&[], |row: &mut Row| {
                let Some(at) = row.get(2).and_then(|key| positions.get(&key).copied()) else { return };
                fates[at] = match fates[at] {
                    Fate::Gone if lock.is_some() => Fate::Moved,
                    Fate::Gone => Fate::Later,
                    _ => moves[at].refused(layout.id.of, &duplicate(layout)),
                };
                let route = Route::of_row(layout.parent.of, row.get(3), Some(moves[at].to));
                rows[at] = Locked { spot: Spot::read(row), route };
            });
            wanted.retain(|&at| matches!(fates[at], Fate::Gone));
            if wanted.is_empty() {
                break;
            }
        }
    }
    (fates, rows)
}

/// Moves some locked rows, by their positions, and returns the positions of those that went. A trigger may
/// keep one where it is.
pub fn update(layout: &Layout, moves: &[Move], rows: &[Locked], chosen: &[usize], fire: Fire) -> Vec<usize> {
    let steps: Vec<_> = chosen.iter().map(|&at| (rows[at].spot, moves[at].from, moves[at].to)).collect();
    let keys = || {
        let bins = layout.in_bins(steps.iter().flat_map(|step| [step.1, Some(step.2)]));
        sql!("{keys} AND {bins}", keys = layout.id.is_any(chosen.iter().map(|&at| moves[at].key())), bins)
    };
    let moved = losing_none(layout, fire, keys, || by_place(layout, &steps, fire));
    // A trigger that was put on one partition fires whatever `fire` is. It may keep a row in place, but not lose it.
    let count = || sql!("SELECT FROM {table} WHERE {rows}", table = layout.table, rows = keys()).run();
    if fire != Fire::All && moved.len() < chosen.len() && count() < chosen.len() as u64 {
        rows_would_be_lost(layout).raise()
    }
    moved.into_iter().map(|(position, _)| chosen[position]).collect()
}

/// Takes each row's spot, old bin and new bin. Returns the position and the new spot of those that moved.
///
/// The condition names the new bins too, so that the statement does not prune a partition whose triggers must
/// not fire.
fn by_place(layout: &Layout, steps: &[(Spot, Option<i32>, i32)], fire: Fire) -> Vec<(usize, Spot)> {
    let command = sql!(
        r#"UPDATE {table} AS leaf SET {bin} = "?to"
           FROM ROWS FROM (@unnest({tables}), @unnest({places}), @unnest({from}), @unnest({to})) WITH ORDINALITY
                AS moves ("?table", "?place", "?from", "?to", "?number")
           WHERE leaf.ctid @= "?place" AND leaf.tableoid @= "?table" AND {in_bins} {pruning}
           RETURNING leaf.tableoid, leaf.ctid, "?number""#,
        table = layout.table,
        bin = layout.bin.name,
        tables = Parameter::words(pg_sys::OIDOID, steps.iter().map(|step| step.0.table)),
        places =
            Parameter::array(Type::of(pg_sys::TIDOID), steps.iter().map(|step| Value::Bytes(&step.0.place))),
        from = Parameter::words(pg_sys::INT4OID, steps.iter().map(|step| step.1.unwrap_or_default())),
        to = Parameter::words(pg_sys::INT4OID, steps.iter().map(|step| step.2)),
        in_bins = layout.in_bins(steps.iter().flat_map(|step| [step.1, Some(step.2)])),
        pruning = steps
            .iter()
            .all(|step| step.1.is_some())
            .then(|| sql!(r#"AND {bin} @= "?from""#, bin = layout.bin.name))
    );
    let read = |row: &mut Row| (row.integer(2).unwrap_or(1) as usize - 1, Spot::read(row));
    command.under(Snapshot::Latest).firing(fire).planned_with(BY_PLACE).rows(read)
}

/// A BEFORE INSERT trigger that returns NULL would let a row be deleted and never inserted. So where triggers
/// fire, the rows are counted on both sides of the move.
fn losing_none<T>(layout: &Layout, fire: Fire, rows: impl Fn() -> Sql, work: impl FnOnce() -> T) -> T {
    let count = || {
        (fire == Fire::All)
            .then(|| sql!("SELECT FROM {table} WHERE {rows}", table = layout.table, rows = rows()).run())
    };
    let (before, result) = (count(), work());
    if count() < before {
        rows_would_be_lost(layout).raise()
    }
    result
}

/// Has `create` make the partition of a bin whose rows are in the default partition, moves them there, and
/// counts them.
///
/// PostgreSQL attaches none while they are, so they go to the inbox meanwhile. That is all one transaction, so
/// that nothing can make them forget their own bin.
pub fn out_of_default(
    layout: &Layout,
    progress: &mut Progress,
    bin: i32,
    fire: Fire,
    create: impl FnOnce() -> Table,
) -> Table {
    Lock::AccessExclusive.take(layout.table.oid);
    let sources =
        [bin, INBOX].map(|bin| layout.table.partition_of(Some(bin)).map(|partition| partition.table));
    require_no_side_effects(layout, &Vec::from_iter(sources.iter().flatten()));
    let change = |spots: &[Spot], from: i32, to: i32| {
        let some = |spots: &[Spot]| {
            by_place(layout, &Vec::from_iter(spots.iter().map(|&spot| (spot, Some(from), to))), fire)
        };
        let moved: Vec<_> = spots.chunks(ROWS_A_STATEMENT).flat_map(some).map(|moved| moved.1).collect();
        if moved.len() < spots.len() {
            rows_would_be_lost(layout).raise()
        }
        moved
    };
    let (table, rows) = (&layout.table, layout.in_bins([Some(bin)]));
    let spots = sql!(
        "SELECT tableoid, ctid FROM {table} WHERE {rows} ORDER BY {parent}",
        table,
        rows,
        parent = layout.parent.name
    )
    .rows(Spot::read);
    progress.moved += spots.len() as u64;
    losing_none(
        layout,
        fire,
        || layout.in_bins([Some(bin), Some(INBOX)]),
        || {
            let (parked, partition) = (change(&spots, bin, INBOX), create());
            change(&parked, INBOX, bin);
            partition
        },
    )
}
