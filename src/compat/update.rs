//! Moves the layouts of 0.1.0 from the extension's tables to their owners'.
//!
//! It runs as a superuser, over rows that their owners could write. So it casts none of their values, and fills
//! only tables that it has just made.

use pgrx::PgSqlErrorCode::ERRCODE_OBJECT_IN_USE;
use pgrx::pg_sys::{Datum, Oid};
use serde_json::Map;

use super::old_functions::old_run_lock;
use crate::layout::state::routes::{self, COMPLETE, NULL_BIN};
use crate::layout::{Definition, Layout, Part, Record};
use crate::packing::read::Keys;
use crate::pg::objects::internal_function;
use crate::pg::{
    self, Failure, Fire, Lock, Parameter, Row, Snapshot, Sql, Type, sql, sql_function, transaction,
};
use crate::shards::transfer::{self, Stage, Transfer, TransferHeader};
use crate::shards::{self, partition_setup};
use crate::table::{Table, access};

// The update script calls it as a superuser, once the new functions are in place and before the old tables go.
sql_function!(sbp_adopt_layouts, |_| {
    // In the order of a writer: its table, then the routes.
    lock_leaf_tables();
    lock_old_tables();
    for OldLayout { definition, leaf_table, tree } in OldLayout::read_all() {
        match leaf_table {
            Some(table) if can_have_layout(&table) => {
                transaction::outside_extension(|| adopt(&definition, &table, tree.as_ref()));
            }
            _ => {
                let message = format!("dropping layout \"{}\", whose leaf table is gone", definition.name);
                Failure::remark(message).warning();
            }
        }
    }
    Datum::null()
});

/// Locks the leaf table of each layout, and refuses to go on if one is being maintained.
fn lock_leaf_tables() {
    let query = sql!("SELECT leaf_table FROM sbp_internal.layouts ORDER BY name");
    for table in query.rows(|row| Oid::from(row.integer(0).unwrap_or(0) as u32)) {
        if old_run_lock(table).is_held() {
            let message = format!("the layout on {} is being maintained", pg::relation_name(table));
            Failure::new(ERRCODE_OBJECT_IN_USE, message)
                .hint("Wait for the run to end, or cancel it.")
                .raise()
        }
        Lock::AccessExclusive.take(table);
    }
}

fn lock_old_tables() {
    let locks = sql!(
        "LOCK TABLE sbp_internal.layouts;
         LOCK TABLE sbp_internal.bins;
         LOCK TABLE sbp_internal.routes;
         LOCK TABLE sbp_internal.runs;
         LOCK TABLE sbp_internal.transfers;
         LOCK TABLE sbp_internal.spare_tables"
    );
    locks.run();
}

/// A row of `sbp_internal.layouts`, with those of its tables that still exist.
struct OldLayout {
    definition: Definition,
    leaf_table: Option<Table>,
    tree: Option<Table>,
}

impl OldLayout {
    fn read_all() -> Vec<Self> {
        let query = sql!(
            "SELECT name, two_tables, weight_col, capacity, algo, options, search_path, leaf_table, tree
             FROM sbp_internal.layouts ORDER BY name"
        );
        query.rows(Self::from_row)
    }

    fn from_row(row: &mut Row) -> Self {
        let parse_options = |json: String| serde_json::from_str::<Map<_, _>>(&json).ok();
        let find_table = |oid: i64| Table::find(Oid::from(oid as u32));
        Self {
            definition: Definition {
                name: row.text(0).unwrap_or_default(),
                two_tables: row.flag(1),
                weight_col: row.text(2),
                capacity: row.text(3),
                algo: row.text(4).unwrap_or_default(),
                options: row.text(5).and_then(parse_options).unwrap_or_default(),
                search_path: row.text(6).unwrap_or_default(),
            },
            leaf_table: row.integer(7).and_then(find_table),
            tree: row.integer(8).and_then(find_table),
        }
    }
}

/// Whether a relation is a plain or a partitioned table, and not a temporary one.
fn can_have_layout(table: &Table) -> bool {
    (table.is_plain() || table.is_partitioned()) && !table.is_temporary()
}

/// Stores one layout in tables of its owner's, with all of its state.
fn adopt(definition: &Definition, table: &Table, tree: Option<&Table>) {
    let mut record = Record::create(definition, table, tree);

    let bin_columns = sql!("bin_id, tablespace, server, capacity, draining, weight");
    copy(&Table::get(record.anchor), bin_columns, old_rows(&record, sql!("bins")));
    let run_columns = sql!(
        "started_at, finished_at, outcome, phase, rows_planned, rows_moved, rows_skipped, weight_moved,
         dispersal, lower_bound, message"
    );
    copy(&record.required(Part::Runs), run_columns, old_rows(&record, sql!("runs")));

    if table.is_partitioned() {
        record = adopt_routes(record);
        record = adopt_spares(record);
        record = adopt_transfer(record);
    }
    access::pass_on(table, &record.state_tables());
}

fn adopt_routes(record: Record) -> Record {
    let record = record.with_table(routes::table());
    let routes = record.required(Part::Routes);
    copy(&routes, sql!("node, coalesce(bin_id, {null})", null = NULL_BIN), old_rows(&record, sql!("routes")));

    // The triggers get their present form. What the old ones have seen stands.
    let Some(layout) = record.try_open().ok().filter(Layout::triggers_are_current) else { return record };
    let replacement = pg::attempt(|| pg::with_borrowed_rights(|| layout.replace_triggers()));
    if replacement.is_ok() {
        // The route from node 0 to the inbox says that the routes are complete.
        let if_all_partitions_are_routed = sql!(
            "sbp_internal.layouts
             WHERE name = {name}
               AND NOT EXISTS (SELECT FROM pg_inherits
                               WHERE inhparent = leaf_table AND inhrelid <> ALL (routed::oid[]))",
            name = Parameter::text(Some(&record.definition.name))
        );
        copy(
            &routes,
            sql!("{node}, {bin}", node = COMPLETE.node, bin = COMPLETE.stored_bin()),
            if_all_partitions_are_routed,
        );
    }
    record
}

/// Keeps the list of a layout's spare tables on shards. A layout without any gets that list from its next run.
fn adopt_spares(record: Record) -> Record {
    let spares = old_rows(&record, sql!("spare_tables"));
    if sql!("SELECT FROM {spares}", spares).run() == 0 {
        return record;
    }
    let record = record.with_table(shards::spares_table());
    let table = record.required(Part::Spares);
    copy(&table, sql!("server, schema_name, table_name, {origin}", origin = table.oid.to_u32()), spares);
    record
}

/// The bins in a row of `sbp_internal.transfers`.
struct OldTransfer {
    from: Option<i32>,
    to: Option<i32>,
    /// The bin whose copies of the rows do not count.
    stale: Option<i32>,
}

/// Keeps the record of an unfinished move between servers. A layout without one gets that table from its next run.
fn adopt_transfer(record: Record) -> Record {
    let transfers = old_rows(&record, sql!("transfers"));
    let query = sql!("SELECT from_bin, to_bin, stale_bin FROM {transfers}", transfers);
    let read = |row: &mut Row| {
        let [from, to, stale] = [0, 1, 2].map(|column| row.integer(column).map(|bin| bin as i32));
        OldTransfer { from, to, stale }
    };
    let Some(OldTransfer { from, to: Some(to), stale }) = query.rows(read).pop() else { return record };

    let layout = record.open();
    let keys = keys_in_transfer(&transfers, layout.id.of);
    let record = record.with_table(transfer::table(layout.id.of));
    let stage = if stale == Some(to) { Stage::Announced } else { Stage::Switched };
    Transfer::recording(&record, TransferHeader { number: 0, stage, from, to }, &keys).run();
    replace_stale_row_triggers(&layout.table, stale);
    record
}

/// The keys of the rows of an unfinished move, which 0.1.0 kept as text.
fn keys_in_transfer(transfers: &Sql, key_type: Type) -> Keys {
    let mut keys = Keys::new(key_type);
    sql!("SELECT unnest(leaf_ids) FROM {transfers}", transfers).rows(|row| {
        if let Some(text) = row.get(0) {
            key_type.read(text.bytes(), |key| keys.push(key));
        }
    });
    keys
}

/// Drops the triggers with which 0.1.0 guarded stale copies, and guards those in `stale_bin` in the present way.
fn replace_stale_row_triggers(table: &Table, stale_bin: Option<i32>) {
    for partition in table.partitions() {
        partition_setup::drop_triggers(&partition.table, internal_function(c"skip_stale_row"));
        partition_setup::drop_triggers(&partition.table, internal_function(c"refuse_stale_key"));
    }
    if let Some(partition) = table.partition_of(stale_bin) {
        pg::with_borrowed_rights(|| {
            partition_setup::add_missing(&partition.table);
            partition_setup::refuse_stale_keys(&partition.table);
        });
    }
}

/// The rows that one of the old tables has for a layout, as they go after FROM.
fn old_rows(record: &Record, table: Sql) -> Sql {
    let name = Parameter::text(Some(&record.definition.name));
    sql!("sbp_internal.{table} WHERE layout = {name}", table, name)
}

fn copy(to: &Table, columns: Sql, from: Sql) {
    sql!("INSERT INTO {to} SELECT {columns} FROM {from}", to, columns, from)
        .under(Snapshot::Latest)
        .firing(Fire::Constraints)
        .run();
}
