//! All that the library keeps for the scripts of earlier releases: the functions that 0.1.0's PL/pgSQL calls,
//! so that a database works between installing the files and ALTER EXTENSION, and the update from it.

use foldhash::HashSet;
use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys::{self, Datum, Oid};
use serde_json::{Map, Value as Json};

use crate::layout::shards::Transfer;
use crate::layout::state::routes::{NULL_BIN, key_hash};
use crate::layout::{Definition, Part, Record, Table, access, define};
use crate::pg::{
    self, Call, Cell, Failure, Field, Fire, Kind, Latch, Lock, Object, Parameter, Role, Row, Sql, Trigger,
    Type, Value, Version, View, call_privileged, sql, sql_function, system, transaction,
};
use crate::resolve::{Link, Purpose, Request};

const NOTE_ROUTE: &std::ffi::CStr =
    c"sbp_internal.note_route(pg_catalog.regclass, pg_catalog.int8, pg_catalog.int8)";
/// What `note_route` takes in place of a bin.
const COLUMNS_GONE: i64 = i64::MIN;
/// The most routes that a statement remembers having noted.
const REMEMBERED: usize = 1 << 16;

sql_function!(sbp_resolve, |call| {
    let request = Request::new(call, 0, Purpose::Rebalance);
    if let Link::Path(_) = request.tree.link {
        Failure::new(
            ERRCODE_FEATURE_NOT_SUPPORTED,
            "layouts of version 0.1.0 do not take option \"path_col\"",
        )
        .hint("Run ALTER EXTENSION sbp UPDATE.")
        .raise()
    }
    call.parsed(pg_sys::JSONBOID, &Json::Object(define::columns(&request)).to_string())
});

sql_function!(sbp_as_owner, |call| as_owner(call, View::Transaction));

sql_function!(sbp_read_as_owner, |call| as_owner(call, View::Caller));

/// The table in the first argument, if the caller could SET ROLE to its owner.
fn own_table(call: &Call) -> Table {
    let table = Table::get(call.oid(0).unwrap_or_default());
    if !Role::current().can_become(table.owner) {
        Failure::new(ERRCODE_INSUFFICIENT_PRIVILEGE, format!("must be owner of table {table}"))
            .hint("Connect as its owner.")
            .raise()
    }
    table
}

fn as_owner(call: &mut Call, view: View) -> Datum {
    let (owner, text) = (own_table(call).owner, Type::of(pg_sys::TEXTOID));
    let query = call.value(1, text).map(|query| Sql::quoted(query.bytes().to_vec())).unwrap_or_default();
    call.rows(|rows| {
        let pass_on =
            |row: &mut Row| rows.push([row.get(0).map_or(Cell::Null, |line| Cell::Typed(text, line))]);
        owner.run(&[], || query.seeing(view).scan(&[text], pass_on));
    })
}

fn run_latch(table: Oid) -> Latch {
    Latch(Object { column: 7362, ..Object::new(system::CLASS, table) })
}

sql_function!(sbp_hold_run_lock, |call| {
    let latch = run_latch(own_table(call).oid);
    if call.boolean(1) == Some(true) {
        return latch.try_hold().into();
    }
    latch.release();
    true.into()
});

sql_function!(sbp_hold_table_lock, |call| {
    Lock::AccessExclusive.hold(own_table(call).oid, call.boolean(1) == Some(true));
    Datum::null()
});

sql_function!(sbp_route_row, |call| {
    let mut trigger = Trigger::new(call);
    let (fields, noted): &mut (Option<(Field, Field)>, HashSet<(i64, i64)>) = trigger.memo(|| {
        (
            trigger.field(0).zip(trigger.field(1).filter(|bin| bin.of.kind == Kind::Integer)),
            HashSet::default(),
        )
    });
    let route = fields.map_or(Some((0, COLUMNS_GONE)), |(parent, bin)| {
        let bin = trigger.get(Version::New, bin).map_or(NULL_BIN, Value::word);
        trigger.get(Version::New, parent).map(|key| (key_hash(parent.of, key), bin))
    });
    if noted.len() == REMEMBERED {
        noted.clear();
    }
    if let Some((node, bin)) = route.filter(|&route| noted.insert(route)) {
        call_privileged(NOTE_ROUTE, [trigger.relation().to_u32().into(), node, bin]);
    }
    Datum::null()
});

// The update script calls it as a superuser, once the new functions are in place and before the old tables go.
sql_function!(sbp_adopt_layouts, |_| {
    let tables = || {
        sql!("SELECT leaf_table FROM sbp_internal.layouts ORDER BY name")
            .rows(|row| Oid::from(row.integer(0).unwrap_or(0) as u32))
    };
    // In the order of a writer: its table, then the routes.
    for table in tables() {
        if run_latch(table).is_held() {
            Failure::new(
                ERRCODE_OBJECT_IN_USE,
                format!("the layout on {} is being maintained", pg::relation_name(table)),
            )
            .hint("Wait for the run to end, or cancel it.")
            .raise()
        }
        Lock::AccessExclusive.take(table);
    }
    sql!("LOCK TABLE sbp_internal.layouts, sbp_internal.bins, sbp_internal.routes, sbp_internal.runs, sbp_internal.transfers").run();
    let query = sql!(
        "SELECT name, two_tables, weight_col, capacity, algo, options, search_path, leaf_table, tree FROM sbp_internal.layouts ORDER BY name"
    );
    for (definition, [table, tree]) in query.rows(old_layout) {
        match table.filter(|table| b"rp".contains(&table.kind) && table.persistence != b't') {
            Some(table) => transaction::outside_extension(|| adopt(&definition, &table, tree.as_ref())),
            None => {
                Failure::remark(format!("dropping layout \"{}\", whose leaf table is gone", definition.name))
                    .warning()
            }
        }
    }
    Datum::null()
});

fn old_layout(row: &mut Row) -> (Definition, [Option<Table>; 2]) {
    let definition = Definition {
        name: row.text(0).unwrap_or_default(),
        two_tables: row.flag(1),
        weight_col: row.text(2),
        capacity: row.text(3),
        algo: row.text(4).unwrap_or_default(),
        options: row
            .text(5)
            .and_then(|options| serde_json::from_str::<Map<_, _>>(&options).ok())
            .unwrap_or_default(),
        search_path: row.text(6).unwrap_or_default(),
    };
    (definition, [7, 8].map(|column| Table::find(Oid::from(row.integer(column)? as u32))))
}

/// The new tables have nothing of a user's on them yet, so the superuser may fill them.
fn adopt(definition: &Definition, table: &Table, tree: Option<&Table>) {
    let (mut record, name) =
        (Record::create(definition, table, tree), Parameter::text(Some(&definition.name)));
    let copy = |to: Table, columns: Sql, from: Sql| {
        let insert = sql!(
            "INSERT INTO {to} SELECT {columns} FROM sbp_internal.{from} WHERE layout = {name}",
            to,
            columns,
            from,
            name
        );
        insert.seeing(View::Latest).firing(Fire::Constraints).run()
    };
    copy(
        Table::get(record.anchor),
        sql!("bin_id, tablespace, server, capacity, draining, weight"),
        sql!("bins"),
    );
    let of_runs = sql!(
        "started_at, finished_at, outcome, phase, rows_planned, rows_moved, rows_skipped, weight_moved, dispersal, lower_bound, message"
    );
    copy(record.required(Part::Runs), of_runs, sql!("runs"));
    if table.is_partitioned() {
        record = record.with(Part::Routes, None);
        copy(
            record.required(Part::Routes),
            sql!("node, coalesce(bin_id, {null})", null = NULL_BIN),
            sql!("routes"),
        );
        let covered = sql!(
            "SELECT FROM sbp_internal.layouts WHERE name = {name}
               AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhparent = leaf_table AND inhrelid <> ALL (routed::oid[]))",
            name
        );
        record.routes().inspect(|routes| routes.set_complete(covered.run() > 0));
        let uses_shards = sql!(
            "SELECT FROM sbp_internal.transfers WHERE layout = {name} UNION ALL SELECT FROM sbp_internal.spare_tables WHERE layout = {name}",
            name
        );
        if uses_shards.run() > 0 || table.partitions().iter().any(|partition| partition.remote.is_some()) {
            let layout = record.open();
            record = record.with(Part::Transfer, Some(layout.id.of)).with(Part::Spares, None);
            let spares = record.required(Part::Spares);
            copy(
                spares.clone(),
                sql!("server, schema_name, table_name, {origin}", origin = spares.oid.to_u32()),
                sql!("spare_tables"),
            );
            let of_transfer = sql!("from_bin, to_bin, stale_bin, leaf_ids::text::{of}[]", of = layout.id.of);
            copy(record.required(Part::Transfer), of_transfer, sql!("transfers"));
            let layout = record.open();
            Transfer::unfinished(&layout)
                .inspect(|transfer| layout.as_owner(|| transfer.renew_triggers(&layout)));
        }
    }
    record.as_owner(|| access::pass_on(table, Some(&record)));
}
