//! `sbp_alter_layout`.

use serde_json::Value as Json;

use super::{convert, validation};
use crate::layout::{Record, open};
use crate::packing::resolve::Given;
use crate::shards;

/// Changes what is given, and keeps the rest of a layout's definition.
pub fn alter_layout(name: Option<&str>, capacity: Option<String>, algo: Option<String>, options: Given) {
    let mut record = Record::named(name).locked_for_change();
    let (table, tree) = open::tables(&record).unwrap_or_else(|problems| record.cannot_run(problems));
    let before = record.clone();

    let definition = &mut record.definition;
    // A list of capacities takes the place of the single one.
    if capacity.is_some() || lists_capacities(&options) {
        definition.capacity = capacity;
    }
    if let Some(algo) = algo {
        definition.algo = algo;
    }
    let names_indexes = options.get("global_indexes").is_some();
    definition.merge(options);
    validation::resolve(definition, table.oid, tree.oid);

    let old_key = before.definition.key_column();
    if old_key != definition.key_column() && old_key.is_some_and(|key| table.column(key).is_some()) {
        shards::refuse_unfinished(&before, "name another key");
    }
    if names_indexes {
        convert::set_global_indexes(&table, &definition.settings().global_indexes());
    }
    record.save();
    validation::check_and_prepare(&record);
}

fn lists_capacities(options: &Given) -> bool {
    options.get("capacities").is_some_and(Json::is_array)
}
