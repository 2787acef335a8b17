//! The statements that change the bin of local rows.
//!
//! Rows are locked first, and then updated by their `ctid`, in the order of the moves. Only the bin is written,
//! so no other change can be overwritten. The UPDATE names the table and not a partition, so that foreign keys
//! on the key and the bin cascade.

use std::collections::BTreeMap;
use std::ffi::CStr;

use foldhash::HashMap;
use pgrx::pg_sys;

use crate::layout::moves::{duplicate, rows_would_be_lost};
use crate::layout::state::routes::Route;
use crate::layout::{Fate, Layout, Move, obstacles};
use crate::pg::{Ctid, Fire, Lock, Parameter, Row, Snapshot, Sql, Type, Value, serializable, sql};
use crate::table::{Table, refuse};

const NO_SEQUENTIAL_SCAN: &[(&CStr, &str)] = &[(c"enable_seqscan", "off")];

/// Settings that leave the planner one way: to fetch each row by its `ctid`, in the order given.
const ONLY_TID_SCANS: &[(&CStr, &str)] = &[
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

/// Where a version of a row is.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct RowAddress {
    tableoid: u32,
    ctid: [u8; 6],
}

impl RowAddress {
    /// Has serializable transactions see that this version of the row has been replaced.
    pub fn note_move(self) {
        serializable::note_move(self.tableoid.into(), Ctid::from_bytes(self.ctid));
    }

    /// Reads a result row that starts with a `tableoid` and a `ctid`.
    pub fn read(row: &mut Row) -> Self {
        let ctid = row.get(1).and_then(|ctid| ctid.bytes().try_into().ok()).unwrap_or_default();
        Self { tableoid: row.integer(0).unwrap_or(0) as u32, ctid }
    }
}

/// The row of a move, as [`lock`] found it.
#[derive(Clone, Default)]
pub struct FoundRow {
    pub address: RowAddress,
    /// The route that the row needs in its new bin.
    pub route: Option<Route>,
}

/// What [`lock`] found, by the position of each move.
pub struct Lookup {
    /// `Moved` stands for a row that is locked, and is yet to be updated.
    pub fates: Vec<Fate>,
    pub rows: Vec<FoundRow>,
}

/// A change of bin for the row at an address.
pub struct BinChange {
    pub address: RowAddress,
    pub from: Option<i32>,
    pub to: i32,
}

/// A row that has changed bins.
pub struct ChangedRow {
    /// The position of its [`BinChange`].
    position: usize,
    pub new_address: RowAddress,
}

/// Locks these partitions, and raises an error if a move out of them would have side effects.
///
/// A foreign key or a rule may have come since the run began. The table is locked, so no more can.
pub fn require_no_side_effects(layout: &Layout, sources: &[&Table]) {
    for source in sources {
        Lock::RowExclusive.take(source.oid);
    }
    refuse(&format!("{} cannot go on", **layout), &obstacles::side_effects(layout, sources));
}

/// The strength of the row lock that a move takes.
fn lock_strength(layout: &Layout) -> Sql {
    if layout.table.is_partitioned() { sql!("UPDATE") } else { sql!("NO KEY UPDATE") }
}

/// Locks the row of one move, and waits for it if need be.
pub fn wait_for(layout: &Layout, row_move: &Move) {
    sql!(
        "SELECT FROM {table} WHERE {key} AND {bin} FOR {strength}",
        table = layout.table,
        key = layout.id.is_any([row_move.key()].into_iter()),
        bin = layout.in_bins([row_move.from]),
        strength = lock_strength(layout)
    )
    .run();
}

/// Locks the rows that are still in the bins where the plan found them, without waiting for any.
pub fn lock(layout: &Layout, moves: &[Move]) -> Lookup {
    let mut fates = vec![Fate::Gone; moves.len()];
    let mut rows = vec![FoundRow::default(); moves.len()];
    let mut by_source = BTreeMap::<Option<i32>, Vec<usize>>::new();
    for (position, row_move) in moves.iter().enumerate() {
        by_source.entry(row_move.from).or_default().push(position);
    }

    let strength = lock_strength(layout);
    for (source, mut missing) in by_source {
        let positions: HashMap<_, _> =
            missing.iter().map(|&position| (moves[position].key(), position)).collect();
        // The second query locks nothing. It tells the rows that the first one skipped from those that are gone.
        for locking in [Some(sql!("FOR {strength} SKIP LOCKED", strength)), None] {
            let query = sql!(
                "SELECT tableoid, ctid, {id}, {parent} FROM {table} WHERE {keys} AND {bin} {locking}",
                id = layout.id.name,
                parent = layout.parent.name,
                table = layout.table,
                keys = layout.id.is_any(missing.iter().map(|&position| moves[position].key())),
                bin = layout.in_bins([source]),
                locking
            );
            query.under(Snapshot::Latest).planned_with(NO_SEQUENTIAL_SCAN).scan(&[], |row: &mut Row| {
                let Some(position) = row.get(2).and_then(|key| positions.get(&key).copied()) else { return };
                fates[position] = match fates[position] {
                    Fate::Gone if locking.is_some() => Fate::Moved,
                    Fate::Gone => Fate::Later,
                    _ => moves[position].refused(layout.id.of, &duplicate(layout)),
                };
                let route = Route::of_row(layout.parent.of, row.get(3), Some(moves[position].to));
                rows[position] = FoundRow { address: RowAddress::read(row), route };
            });

            missing.retain(|&position| matches!(fates[position], Fate::Gone));
            if missing.is_empty() {
                break;
            }
        }
    }
    Lookup { fates, rows }
}

/// Moves the locked rows at the `chosen` positions, and returns the positions of those that went. A trigger may
/// keep a row where it is.
pub fn update(
    layout: &Layout,
    moves: &[Move],
    rows: &[FoundRow],
    chosen: &[usize],
    fire: Fire,
) -> Vec<usize> {
    let change_at = |&position: &usize| BinChange {
        address: rows[position].address,
        from: moves[position].from,
        to: moves[position].to,
    };
    let changes: Vec<_> = chosen.iter().map(change_at).collect();
    let is_chosen = || {
        let bins = in_old_or_new_bins(layout, &changes);
        let keys = layout.id.is_any(chosen.iter().map(|&position| moves[position].key()));
        sql!("{keys} AND {bins}", keys, bins)
    };
    let changed = without_losing_rows(layout, fire, is_chosen, || change_bins(layout, &changes, fire));

    // A trigger that was put on one partition fires whatever `fire` is. It may keep a row in place, but not lose it.
    let may_have_lost_rows = fire != Fire::All && changed.len() < chosen.len();
    if may_have_lost_rows && count_rows(layout, is_chosen()) < chosen.len() as u64 {
        rows_would_be_lost(layout).raise()
    }
    changed.into_iter().map(|row| chosen[row.position]).collect()
}

/// Changes the bins of rows with one UPDATE, and returns the rows that it changed.
///
/// The condition names the new bins too, so that the statement does not prune a partition whose triggers must
/// not fire.
pub fn change_bins(layout: &Layout, changes: &[BinChange], fire: Fire) -> Vec<ChangedRow> {
    let tableoids = changes.iter().map(|change| change.address.tableoid);
    let ctids = changes.iter().map(|change| Value::Bytes(&change.address.ctid));
    let old_bins = changes.iter().map(|change| change.from.unwrap_or_default());
    let new_bins = changes.iter().map(|change| change.to);
    let pruning = if changes.iter().all(|change| change.from.is_some()) {
        Some(sql!(r#"AND {bin} @= "?from""#, bin = layout.bin.name))
    } else {
        None
    };

    let command = sql!(
        r#"UPDATE {table} AS leaf SET {bin} = "?to"
           FROM ROWS FROM (@unnest({tables}), @unnest({places}), @unnest({from}), @unnest({to})) WITH ORDINALITY
                AS moves ("?table", "?place", "?from", "?to", "?number")
           WHERE leaf.ctid @= "?place" AND leaf.tableoid @= "?table" AND {in_bins} {pruning}
           RETURNING leaf.tableoid, leaf.ctid, "?number""#,
        table = layout.table,
        bin = layout.bin.name,
        tables = Parameter::words(pg_sys::OIDOID, tableoids),
        places = Parameter::array(Type::of(pg_sys::TIDOID), ctids),
        from = Parameter::words(pg_sys::INT4OID, old_bins),
        to = Parameter::words(pg_sys::INT4OID, new_bins),
        in_bins = in_old_or_new_bins(layout, changes),
        pruning
    );
    command.under(Snapshot::Latest).firing(fire).planned_with(ONLY_TID_SCANS).rows(|row| ChangedRow {
        position: row.integer(2).unwrap_or(1) as usize - 1,
        new_address: RowAddress::read(row),
    })
}

fn in_old_or_new_bins(layout: &Layout, changes: &[BinChange]) -> Sql {
    layout.in_bins(changes.iter().flat_map(|change| [change.from, Some(change.to)]))
}

/// Runs `work`, and raises an error if fewer rows meet the condition afterwards.
///
/// A BEFORE INSERT trigger that returns NULL would let a row be deleted and never inserted. So the rows are
/// counted only where triggers fire.
pub fn without_losing_rows<T>(
    layout: &Layout,
    fire: Fire,
    condition: impl Fn() -> Sql,
    work: impl FnOnce() -> T,
) -> T {
    if fire != Fire::All {
        return work();
    }
    let before = count_rows(layout, condition());
    let result = work();
    if count_rows(layout, condition()) < before {
        rows_would_be_lost(layout).raise()
    }
    result
}

fn count_rows(layout: &Layout, condition: Sql) -> u64 {
    sql!("SELECT FROM {table} WHERE {condition}", table = layout.table, condition).run()
}
