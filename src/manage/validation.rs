//! The checks of a layout that is being made or changed: [`resolve`] before it is stored, and
//! [`check_and_prepare`] afterwards.

use pgrx::PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED;
use pgrx::pg_sys::Oid;
use serde_json::Value as Json;

use crate::layout::request::{columns, request};
use crate::layout::state::bins::{self, Bins};
use crate::layout::{Definition, Layout, Record};
use crate::packing::resolve::{Algo, Link};
use crate::pg::Failure;
use crate::run::prepare::prepare;
use crate::shards;
use crate::table::keys::mend;
use crate::table::problem;

/// Checks a definition as a rebalance would, and fills in the columns that it would use.
pub fn resolve(definition: &mut Definition, table: Oid, tree: Oid) {
    // Reading the layout's own options raises an error for one that is wrong.
    definition.settings();
    let request = request(definition, table, tree, definition.packing_options());
    if matches!(request.tree.link, Link::Path(_)) && !definition.two_tables {
        let hint = "Keep the folders in one table and the rows under them in another, \
                    or give the table a parent column.";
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
pub fn check_and_prepare(record: &Record) -> Layout {
    let layout = record.open();
    let bins = record.bins();
    let uses_servers = !bins::servers(&layout, &bins, &layout.table.partitions()).is_empty();
    if uses_servers {
        shards::provide_dblink(record.owner);
    }
    record.as_owner(|| {
        let layout = shards::runnable(record);
        check_bins(&layout.definition, &bins);
        let layout = prepare(layout);
        if uses_servers {
            shards::announce(&layout.table);
        }
        if mend::end_gap(layout.table.oid) {
            layout.outdate_snapshots();
        }
        layout.route_if_possible();
        layout
    })
}

/// Refuses settings of single bins that the definition cannot honor.
fn check_bins(definition: &Definition, bins: &Bins) {
    let has_own_capacity = bins.values().any(|bin| bin.capacity.is_some());
    if has_own_capacity && !definition.has_capacity() {
        Failure::invalid("a bin cannot have a capacity when its layout has none")
            .hint("Give the layout one with sbp_alter_layout.")
            .raise()
    }
    let needs_auto = has_own_capacity || bins.values().any(|bin| bin.draining);
    if needs_auto && Algo::named(&definition.algo) != Algo::Auto {
        let message =
            format!("algorithm \"{}\" cannot drain bins or give them their own capacities", definition.algo);
        let hint = "Set the layout's algo to 'auto' with sbp_alter_layout.";
        problem(ERRCODE_FEATURE_NOT_SUPPORTED, message, hint).raise()
    }
}
