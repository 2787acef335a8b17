//! Moves the layouts of 0.1.0 from the extension's tables to their owners'.
//!
//! It runs as a superuser, over rows that their owners could write. So it casts none of their values, and fills
//! only tables that it has just made.

use pgrx::PgSqlErrorCode::ERRCODE_OBJECT_IN_USE;
use pgrx::pg_sys::{Datum, Oid};
use serde_json::Map;

use super::run_lock;
use crate::layout::state::routes::{self, NULL_BIN};
use crate::layout::{Definition, Layout, Part, Record};
use crate::packing::read::Keys;
use crate::pg::{self, Failure, Fire, Lock, Parameter, Row, Snapshot, Sql, sql, sql_function, transaction};
use crate::shards::transfer::{self, Stage, Transfer, TransferHeader};
use crate::shards::{self, partition_setup};
use crate::table::{INBOX, Table, access};

// The update script calls it as a superuser, once the new functions are in place and before the old tables go.
sql_function!(sbp_adopt_layouts, |_| {
    let tables = || {
        sql!("SELECT leaf_table FROM sbp_internal.layouts ORDER BY name")
            .rows(|row| Oid::from(row.integer(0).unwrap_or(0) as u32))
    };
    // In the order of a writer: its table, then the routes.
    for table in tables() {
        if run_lock(table).is_held() {
            Failure::new(
                ERRCODE_OBJECT_IN_USE,
                format!("the layout on {} is being maintained", pg::relation_name(table)),
            )
            .hint("Wait for the run to end, or cancel it.")
            .raise()
        }
        Lock::AccessExclusive.take(table);
    }
    let old = [
        sql!("layouts"),
        sql!("bins"),
        sql!("routes"),
        sql!("runs"),
        sql!("transfers"),
        sql!("spare_tables"),
    ];
    Sql::join(old.map(|table| sql!("LOCK TABLE sbp_internal.{table}", table)), "; ").run();
    let query = sql!(
        "SELECT name, two_tables, weight_col, capacity, algo, options, search_path, leaf_table, tree
         FROM sbp_internal.layouts ORDER BY name"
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

/// The rows that one of the old tables has for a layout.
fn rows_of(record: &Record, table: Sql) -> Sql {
    sql!(
        "sbp_internal.{table} WHERE layout = {name}",
        table,
        name = Parameter::text(Some(&record.definition.name))
    )
}

fn copy(to: &Table, columns: Sql, from: Sql) {
    sql!("INSERT INTO {to} SELECT {columns} FROM {from}", to, columns, from)
        .under(Snapshot::Latest)
        .firing(Fire::Constraints)
        .run();
}

fn adopt(definition: &Definition, table: &Table, tree: Option<&Table>) {
    let mut record = Record::create(definition, table, tree);
    let of_bins = sql!("bin_id, tablespace, server, capacity, draining, weight");
    copy(&Table::get(record.anchor), of_bins, rows_of(&record, sql!("bins")));
    let of_runs = sql!(
        "started_at, finished_at, outcome, phase, rows_planned, rows_moved, rows_skipped, weight_moved,
         dispersal, lower_bound, message"
    );
    copy(&record.required(Part::Runs), of_runs, rows_of(&record, sql!("runs")));
    if table.is_partitioned() {
        record = adopt_shards(adopt_routes(record));
    }
    access::pass_on(table, &record.state_tables());
}

fn adopt_routes(record: Record) -> Record {
    let record = record.with(routes::table());
    let routes = record.required(Part::Routes);
    copy(&routes, sql!("node, coalesce(bin_id, {null})", null = NULL_BIN), rows_of(&record, sql!("routes")));
    let if_complete = sql!(
        "sbp_internal.layouts WHERE name = {name}
         AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhparent = leaf_table AND inhrelid <> ALL (routed::oid[]))",
        name = Parameter::text(Some(&record.definition.name))
    );
    // The triggers get their present form. What the old ones have seen stands.
    let layout = record.try_open().ok().filter(Layout::triggers_are_current);
    let is_replaced =
        |layout: Layout| pg::attempt(|| pg::with_borrowed_rights(|| layout.replace_triggers())).is_ok();
    if layout.is_some_and(is_replaced) {
        copy(&routes, sql!("0, {inbox}", inbox = INBOX), if_complete);
    }
    record
}

/// A layout with nothing unfinished gets these tables from its next run.
fn adopt_shards(mut record: Record) -> Record {
    let (spares, transfers) = (rows_of(&record, sql!("spare_tables")), rows_of(&record, sql!("transfers")));
    if sql!("SELECT FROM {spares}", spares).run() > 0 {
        record = record.with(shards::spares_table());
        let table = record.required(Part::Spares);
        copy(&table, sql!("server, schema_name, table_name, {origin}", origin = table.oid.to_u32()), spares);
    }
    let bins = |row: &mut Row| [0, 1, 2].map(|column| row.integer(column).map(|bin| bin as i32));
    let query = sql!("SELECT from_bin, to_bin, stale_bin FROM {transfers}", transfers);
    let Some([from, Some(to), stale]) = query.rows(bins).pop() else { return record };
    let layout = record.open();
    let (of, mut keys) = (layout.id.of, Keys::new(layout.id.of));
    let read =
        |row: &mut Row| row.get(0).into_iter().for_each(|text| of.read(text.bytes(), |key| keys.push(key)));
    sql!("SELECT unnest(leaf_ids) FROM {transfers}", transfers).rows(read);
    record = record.with(transfer::table(of));
    let stage = if stale == Some(to) { Stage::Announced } else { Stage::Switched };
    Transfer::recording(&record, TransferHeader { number: 0, stage, from, to }, &keys).run();
    for partition in layout.table.partitions().into_iter().map(|it| it.table) {
        partition_setup::drop_triggers(&partition, pg::objects::internal_function(c"skip_stale_row"));
        partition_setup::drop_triggers(&partition, pg::objects::internal_function(c"refuse_stale_key"));
    }
    for partition in layout.table.partition_of(stale).iter().map(|it| &it.table) {
        pg::with_borrowed_rights(|| {
            partition_setup::fit(partition);
            partition_setup::refuse_stale_keys(partition);
        });
    }
    record
}
