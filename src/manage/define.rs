//! Creating, changing and dropping layouts.

use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys::{self, Oid};
use sbp_core::decimal::{Decimal, Round};
use serde_json::{Map, Value as Json};

use crate::layout::request::{columns, request};
use crate::layout::state::bins::{self, Bins, Place};
use crate::layout::{Definition, Layout, Part, Record, open, routing};
use crate::packing::resolve::{Algo, Arguments, Given, Link};
use crate::pg::{self, Failure, InternalLock, Lock, Name, Type, Value, settings};
use crate::run::prepare::prepare;
use crate::shards::{self, partition_setup};
use crate::table::ownership::own_table;
use crate::table::{INBOX, Table, key_hash, obstacles, problem, refuse};

/// The highest bin that can have a capacity of its own.
const LAST_LISTED: i32 = 1_000_000;

pub fn create(name: &str, arguments: Arguments) {
    let table = own_table(arguments.leaf_table.or(Some(arguments.parent_table)), Lock::ShareUpdateExclusive);
    let tree = Table::locked(arguments.parent_table, Lock::AccessShare);
    // Of two that take one name at once, the second waits here.
    let hash = key_hash(Type::of(pg_sys::TEXTOID), Value::Bytes(Name::new(name).as_bytes()));
    InternalLock::new(pg::LockPurpose::Name, Oid::INVALID, hash as u32).take();
    if let Some(other) = Record::on_table(table.oid) {
        let hint = "Change it with sbp_alter_layout, or drop it first.";
        problem(ERRCODE_DUPLICATE_OBJECT, format!("table {table} already has {other}"), hint).raise()
    } else if let Some(other) = Record::find(|record| record.definition.name == name) {
        problem(ERRCODE_DUPLICATE_OBJECT, format!("{other} already exists"), "Choose another name.").raise()
    }
    let mut definition = Definition {
        name: name.to_owned(),
        two_tables: arguments.leaf_table.is_some(),
        weight_col: arguments.weight_col,
        capacity: arguments.capacity,
        algo: arguments.algo.unwrap_or("auto".into()),
        options: Map::new(),
        search_path: settings::get(c"search_path"),
    };
    definition.merge(arguments.options);
    resolve(&mut definition, table.oid, tree.oid);
    let mut problems = open::of_kinds(&table, &tree);
    problems.extend(obstacles::of_citus(&table));
    refuse(&format!("layout \"{name}\" cannot run"), &problems);

    let layout = validate(Record::create(&definition, &table, Some(&tree)));
    let starts_with_key = |table: &Table| {
        let key = table.column(&layout.id.name.text).map(|column| column.number);
        table.indexes().iter().any(|index| index.key.first().copied() == key)
    };
    if !starts_with_key(&table)
        && !table.partitions().iter().any(|partition| starts_with_key(&partition.table))
    {
        Failure::remark(format!("no index of {table} starts with column \"{}\"", layout.id.name))
            .hint("Without one, every batch of moves scans a whole bin.")
            .notice();
    }
}

/// Checks a definition as a rebalance would, and fills in the columns that it would use.
fn resolve(definition: &mut Definition, table: Oid, tree: Oid) {
    definition.settings();
    let request = request(definition, table, tree, definition.packing_options());
    if matches!(request.tree.link, Link::Path(_)) && !definition.two_tables {
        let hint = "Keep the folders in one table and the rows under them in another, or give the table a \
            parent column.";
        problem(ERRCODE_FEATURE_NOT_SUPPORTED, "a layout with option \"path_col\" needs a leaf_table", hint)
            .raise()
    }
    let mut columns = columns(&request);
    if let Some(Json::String(name)) = columns.remove("weight_col") {
        definition.weight_col = Some(name);
    }
    definition.options.extend(columns);
}

/// Checks a layout that was just stored or changed, and readies its table.
pub fn validate(record: Record) -> Layout {
    let (layout, bins) = (record.open(), record.bins());
    let servers = bins::servers(&layout, &bins, &layout.table.partitions());
    if !servers.is_empty() {
        shards::provide_dblink(record.owner);
    }
    record.as_owner(|| {
        let layout = shards::runnable(&record);
        check_bins(&layout.definition, &bins);
        let layout = prepare(layout);
        if !servers.is_empty() {
            shards::announce(&layout.table);
        }
        layout.route_if_possible();
        layout
    })
}

fn check_bins(definition: &Definition, bins: &Bins) {
    let has_own_capacity = bins.values().any(|bin| bin.capacity.is_some());
    if has_own_capacity && !definition.has_capacity() {
        Failure::invalid("a bin cannot have a capacity when its layout has none")
            .hint("Give the layout one with sbp_alter_layout.")
            .raise()
    }
    if (has_own_capacity || bins.values().any(|bin| bin.draining))
        && Algo::named(&definition.algo) != Algo::Auto
    {
        let message =
            format!("algorithm \"{}\" cannot drain bins or give them their own capacities", definition.algo);
        problem(
            ERRCODE_FEATURE_NOT_SUPPORTED,
            message,
            "Set the layout's algo to 'auto' with sbp_alter_layout.",
        )
        .raise()
    }
}

pub fn alter(name: Option<&str>, capacity: Option<String>, algo: Option<String>, options: Given) {
    let mut record = Record::named(name).idle();
    let (table, tree) = open::tables(&record).unwrap_or_else(|problems| record.cannot_run(problems));
    let before = record.clone();
    let definition = &mut record.definition;
    let lists_capacities = options.0.get("capacities").is_some_and(|it| it.is_array());
    definition.capacity = capacity.or(definition.capacity.take().filter(|_| !lists_capacities));
    definition.algo = algo.unwrap_or(definition.algo.clone());
    definition.merge(options);
    resolve(definition, table.oid, tree.oid);
    let key = before.definition.key_column();
    if key != definition.key_column() && key.is_some_and(|key| table.column(key).is_some()) {
        shards::refuse_unfinished(&before, "name another key");
    }
    record.save();
    validate(record);
}

/// What `sbp_set_bin` was told. That which is `None` stays as it is.
pub struct BinChange {
    pub tablespace: Option<String>,
    pub server: Option<String>,
    pub capacity: Option<String>,
    pub draining: Option<bool>,
}

pub fn set_bin(name: Option<&str>, id: Option<i32>, change: BinChange) {
    let record = Record::named(name).idle();
    let invalid = |message: &str, hint: &str| -> ! { Failure::invalid(message).hint(hint).raise() };
    let BinChange { tablespace, server, capacity, draining } = change;
    let Some(id) = id.filter(|&id| id >= INBOX) else {
        let id = id.map_or("NULL".into(), |id| id.to_string());
        invalid(&format!("there is no bin {id}"), "Bins count from 1, and the inbox is -1.")
    };
    let is_positive =
        |text: &str| Decimal::parse(text.as_bytes(), Round::Down).is_some_and(|number| number.digits > 0);
    if id == INBOX && (server.is_some() || capacity.is_some() || draining == Some(true)) {
        invalid("the inbox can only be given a tablespace", "Bins count from 1.")
    } else if record.definition.bin_count().is_some_and(|count| i64::from(id) > count) && draining.is_none() {
        invalid(&format!("{record} has no bin {id}"), "Add bins with sbp_alter_layout first.")
    } else if tablespace.is_some() && server.is_some() {
        invalid("a bin cannot be both in a tablespace and on a server", "Give one of the two.")
    } else if capacity.as_deref().is_some_and(|capacity| !is_positive(capacity)) {
        invalid("capacity must be a positive, finite number", "Give the most weight that the bin may hold.")
    } else if capacity.is_some() && !(1..=LAST_LISTED).contains(&id) {
        invalid(&format!("bin {id} cannot have a capacity of its own"), "Use bins from 1 to 1000000.")
    }
    let mut bin = record.bins().remove(&id).unwrap_or_default();
    let place = tablespace
        .map(|name| Place::Tablespace(Name::new(&name)))
        .or(server.map(|name| Place::Server(Name::new(&name))));
    (bin.next, bin.capacity, bin.draining) =
        (place.or(bin.next), capacity.or(bin.capacity), draining.unwrap_or(bin.draining));
    record.set_bin(id, &bin);
    validate(record);
}

pub fn remove(record: &Record) {
    let record = record.idle();
    record.as_owner(|| {
        if let Some(table) = record.part(Part::LeafTable) {
            routing::remove_triggers(&Table::locked(table, Lock::AccessShare));
            // Without its record, the copies that an unfinished move left would pass for rows.
            shards::finish_now(&record);
            Table::get(table).partitions().iter().for_each(|it| partition_setup::remove(&it.table));
        }
        record.remove();
    });
}
