//! The statements that change the bin of local rows.
//!
//! Rows are locked first, and then updated by their places, in the order of the moves. Only the bin is written,
//! so no other change can be overwritten. The UPDATE names the table and not a partition, so that foreign keys
//! on the key and the bin cascade.

use std::collections::BTreeMap;

use foldhash::HashMap;
use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys;

use crate::layout::plan::{Fate, Move};
use crate::layout::state::routes::Route;
use crate::layout::{Layout, Table, duplicate, obstacles, refuse, rows_would_be_lost};
use crate::pg::{self, Failure, Fire, Lock, Parameter, Row, Sql, Type, Value, View, sql};

/// A run gives up once so many rows have raised an error, since then the cause is hardly in the rows.
pub const MOST_REFUSED: usize = 100;
/// A bin that fits any integer column, and that no layout gives out.
const IN_TRANSIT: i32 = i16::MIN as i32;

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

/// Where a locked row is, and the route that it will need.
#[derive(Clone, Default)]
pub struct Locked {
    table: i64,
    place: [u8; 6],
    route: Option<Route>,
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

/// Locks the rows that are where the plan found them, without waiting for any. Those are to be `Moved`.
pub fn lock(layout: &Layout, moves: &[Move]) -> (Vec<Fate>, Vec<Locked>) {
    let (mut fates, mut rows) = (vec![Fate::Gone; moves.len()], vec![Locked::default(); moves.len()]);
    let mut by_source = BTreeMap::<_, Vec<usize>>::new();
    moves.iter().enumerate().for_each(|(at, it)| by_source.entry(it.from).or_default().push(at));
    let strength = if layout.table.is_partitioned() { sql!("UPDATE") } else { sql!("NO KEY UPDATE") };
    for (from, mut wanted) in by_source {
        let positions: HashMap<_, _> = wanted.iter().map(|&at| (moves[at].key(), at)).collect();
        for lock in [Some(sql!("FOR {strength} SKIP LOCKED", strength)), None] {
            let query = sql!(
                "SELECT {id}, {parent}, tableoid, ctid FROM {table} WHERE {keys} AND {bin} {lock}",
                id = layout.id.name,
                parent = layout.parent.name,
                table = layout.table,
                keys = layout.id.is_any(wanted.iter().map(|&at| moves[at].key())),
                bin = layout.in_bins([from]),
                lock
            );
            query.seeing(View::Latest).planned_with(&BY_PLACE[..1]).scan(&[], |row: &mut Row| {
                let Some(at) = row.get(0).and_then(|key| positions.get(&key).copied()) else { return };
                fates[at] = match fates[at] {
                    Fate::Gone if lock.is_some() => Fate::Moved,
                    Fate::Gone => Fate::Later,
                    _ => moves[at].refused(layout.id.of, &duplicate(layout)),
                };
                let route = Route::of_row(layout.parent.of, row.get(1), Some(moves[at].to));
                let place = row.get(3).and_then(|place| place.bytes().try_into().ok()).unwrap_or_default();
                rows[at] = Locked { table: row.integer(2).unwrap_or(0), place, route };
            });
            wanted.retain(|&at| matches!(fates[at], Fate::Gone));
            if wanted.is_empty() {
                break;
            }
        }
    }
    (fates, rows)
}

/// Moves the rows that are to be `Moved`, and adds their routes. Halving finds those that raise an error.
pub fn apply(layout: &Layout, moves: &[Move], rows: &[Locked], fates: &mut [Fate], fire: Fire) {
    let chosen: Vec<_> = (0..moves.len()).filter(|&at| matches!(fates[at], Fate::Moved)).collect();
    let (mut parts, mut refused) = (vec![&chosen[..]], 0);
    while let Some(part) = parts.pop().filter(|part| !part.is_empty()) {
        let work = || update(layout, part.iter().map(|&at| (&moves[at], &rows[at])).collect(), fire);
        match pg::attempt(work) {
            Ok(moved) => {
                part.iter().for_each(|&at| fates[at] = Fate::Gone);
                moved.into_iter().for_each(|number| fates[part[number]] = Fate::Moved);
            }
            Err(cause) if !is_about_rows(&cause) || refused == MOST_REFUSED => cause.raise(),
            Err(cause) if part.len() == 1 => {
                fates[part[0]] = moves[part[0]].refused(layout.id.of, &cause);
                refused += 1;
            }
            Err(_) => parts.extend([&part[part.len() / 2..], &part[..part.len() / 2]]),
        }
    }
    let needed =
        chosen.iter().filter(|&&at| matches!(fates[at], Fate::Moved)).filter_map(|&at| rows[at].route);
    layout.routes().inspect(|routes| routes.add(&needed.collect()));
}

/// Returns the positions of the rows that moved. A trigger may keep one where it is.
fn update(layout: &Layout, rows: Vec<(&Move, &Locked)>, fire: Fire) -> Vec<usize> {
    let bins: Vec<_> = rows.iter().flat_map(|row| [row.0.from, Some(row.0.to)]).collect();
    let source = sql!(
        "ROWS FROM (@unnest({tables}), @unnest({places}), @unnest({from}), @unnest({to})) WITH ORDINALITY",
        tables = Parameter::words(pg_sys::OIDOID, rows.iter().map(|row| row.1.table)),
        places =
            Parameter::array(Type::of(pg_sys::TIDOID), rows.iter().map(|row| Value::Bytes(&row.1.place))),
        from = Parameter::words(pg_sys::INT4OID, rows.iter().map(|row| row.0.from.unwrap_or_default())),
        to = Parameter::words(pg_sys::INT4OID, rows.iter().map(|row| row.0.to))
    );
    let keys = || {
        sql!(
            "{keys} AND {bins}",
            keys = layout.id.is_any(rows.iter().map(|row| row.0.key())),
            bins = layout.in_bins(bins.clone())
        )
    };
    losing_none(layout, fire, keys, || by_place(layout, source, &bins, fire, true))
}

/// `source` has each row's table, place, old bin, new bin and number. `bins` are all the old and new ones, so
/// that the statement does not prune a partition whose triggers must not fire.
fn by_place(
    layout: &Layout,
    source: Sql,
    bins: &[Option<i32>],
    fire: Fire,
    is_returning: bool,
) -> Vec<usize> {
    let command = sql!(
        r#"UPDATE {table} AS leaf SET {bin} = "?to" FROM {source} AS moves ("?table", "?place", "?from", "?to", "?number")
           WHERE leaf.ctid @= "?place" AND leaf.tableoid @= "?table" AND {in_bins} {pruning} {returning}"#,
        table = layout.table,
        bin = layout.bin.name,
        source,
        in_bins = layout.in_bins(bins.iter().copied()),
        pruning = (!bins.contains(&None)).then(|| sql!(r#"AND {bin} @= "?from""#, bin = layout.bin.name)),
        returning = is_returning.then(|| sql!(r#"RETURNING "?number""#))
    );
    command
        .seeing(View::Latest)
        .firing(fire)
        .planned_with(BY_PLACE)
        .rows(|row| row.integer(0).unwrap_or(1) as usize - 1)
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

/// Has `create` make the partition of a bin whose rows are in the default partition, and moves them there.
///
/// PostgreSQL attaches none while they are, so they take another bin meanwhile. That is all one transaction,
/// so that nothing can make them forget their own.
pub fn out_of_default(layout: &Layout, bin: i32, fire: Fire, create: impl FnOnce(&Layout) -> Table) -> Table {
    Lock::AccessExclusive.take(layout.table.oid);
    let default = layout.table.partition_of(Some(bin)).map(|partition| partition.table);
    require_no_side_effects(layout, &Vec::from_iter(&default));
    let (table, both) = (&layout.table, [Some(bin), Some(IN_TRANSIT)]);
    let change = |from: i32, to: i32| {
        let source = sql!(
            "(SELECT tableoid, ctid, {from}, {to}, 1 FROM {table} WHERE {rows} ORDER BY {parent} OFFSET 0)",
            from,
            to,
            table,
            rows = layout.in_bins([Some(from)]),
            parent = layout.parent.name
        );
        by_place(layout, source, &both, fire, false);
    };
    let in_transit = || {
        sql!("SELECT FROM {table} WHERE {rows} LIMIT 1", table, rows = layout.in_bins([Some(IN_TRANSIT)]))
            .run()
            > 0
    };
    if in_transit() {
        let message = format!(
            "{table} has rows in bin {IN_TRANSIT}, which sbp uses to take rows out of a default partition"
        );
        crate::layout::not_ready(message, "Run sbp_maintain again, which places them.").raise()
    }
    losing_none(
        layout,
        fire,
        || layout.in_bins(both),
        || {
            change(bin, IN_TRANSIT);
            let partition = create(layout);
            change(IN_TRANSIT, bin);
            if in_transit() {
                rows_would_be_lost(layout).raise()
            }
            partition
        },
    )
}
