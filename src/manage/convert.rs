//! `sbp_convert_table`.

use pgrx::PgSqlErrorCode::ERRCODE_WRONG_OBJECT_TYPE;
use pgrx::pg_sys::Oid;
use serde::Deserialize;

use super::{advice, validation};
use crate::layout::{Record, routing};
use crate::packing::resolve::Given;
use crate::pg::{Failure, Lock, Name};
use crate::shards;
use crate::table::convert::forward::replace;
use crate::table::convert::obstacles::{self, Keys, is_converted};
use crate::table::convert::succession::{Maker, as_owner};
use crate::table::convert::{dependents, publications};
use crate::table::keys::{Directory, build, global_indexes, triggers};
use crate::table::{Table, access, ownership, problem, refuse};

#[derive(Default, Deserialize)]
#[serde(default)]
struct Options {
    keys: Keys,
    global_indexes: Option<Vec<String>>,
}

/// Replaces a table by one that is partitioned by bin. One that is converted already gets its key directory
/// made or mended.
pub fn convert_table(table: Option<Oid>, bin_col: Option<&str>, options: Given) {
    let known = [("keys", "\"global\" or \"per_bin\""), ("global_indexes", "an array of names")];
    let Options { keys, global_indexes } = options.read(&known);
    let global = global_indexes.map(|names| Vec::from_iter(names.iter().map(|name| Name::new(name))));
    let old = ownership::own_table(table, Lock::AccessShare);
    let bin = bin_column_name(bin_col);
    let subject = format!("cannot convert table {old}");
    if keys == Keys::Global && is_converted(&old) {
        let lock = if global.is_some() { Lock::AccessExclusive } else { Lock::ShareRowExclusive };
        let table = ownership::own_table(table, lock);
        provide_directory(&table, &subject);
        if let Some(names) = global {
            set_global_indexes(&table, &names);
        }
        return;
    }
    refuse(&subject, obstacles::of_kind(&old).as_slice());

    // The table may have changed by the time that it is locked, so it is read and checked again.
    dependents::lock(&old);
    let old = ownership::own_table(table, Lock::AccessExclusive);
    refuse(&subject, obstacles::of_kind(&old).as_slice());
    let record = Record::on_table(old.oid).map(|record| record.locked_for_change());
    refuse(&subject, &obstacles::find(&old, &bin, keys));
    let global = global.unwrap_or_default();
    global_indexes::named(&old, &global);

    let obstacles_to_layouts = advice::obstacles_to_layouts(&old, &bin);
    let advice_for_subscribers = publications::advice(&old, &bin);
    let takeover = advice::takeover_warning(&old, &bin);

    let maker = Maker::of(&old);
    let new = as_owner(&old, || replace(&old, &bin, keys, &global, maker));
    if let Some(record) = record {
        validation::check_and_prepare(&record.reread());
    }

    if let Some(takeover) = takeover {
        takeover.warning();
    }
    for obstacle in obstacles_to_layouts {
        let message = format!("no layout can be created on {new} yet, because {}", obstacle.message);
        obstacle.reworded(message).warning();
    }
    for advice in advice_for_subscribers {
        advice.warning();
    }
    advice::announce_conversion(&new, &bin);
}

/// Has a converted table's directory keep copies of just the indexes with these names.
pub fn set_global_indexes(table: &Table, names: &[Name]) {
    if as_owner(table, || global_indexes::set(table, names)) {
        routing::directory_has_changed(table.oid);
    }
}

/// The argument `bin_col`, cut to the length of an identifier.
fn bin_column_name(bin_col: Option<&str>) -> Name {
    match bin_col {
        Some(name) if !name.is_empty() => Name::new(name).ending_in(""),
        _ => {
            Failure::invalid("bin_col must be a column name").hint("Leave it out to use \"bin_id\".").raise()
        }
    }
}

/// Gives a key directory to a converted table whose keys hold within each bin only, or whose directory is lost
/// or wrong.
fn provide_directory(table: &Table, subject: &str) {
    let record = Record::on_table(table.oid).map(|record| record.locked_for_change());
    let mended = as_owner(table, || {
        if let Some(record) = &record {
            shards::finish_now(record);
        }
        let mended = if triggers::exist(table) || Directory::of(table.oid).is_some() {
            routing::mend_directory(table)
        } else if build::add(table, build::Scope::PrimaryKey).is_some() {
            routing::directory_has_changed(table.oid);
            Ok(())
        } else {
            let hint = "To get a key directory it needs a primary key that ends in its bin column.";
            problem(ERRCODE_WRONG_OBJECT_TYPE, format!("{subject}: it is partitioned already"), hint).raise()
        };
        access::pass_on(table, &record.as_ref().map_or_else(Vec::new, Record::state_tables));
        mended
    });
    if let Some(record) = &record {
        routing::gaps::end_gap(record);
    }
    match mended {
        Ok(()) => {
            Failure::remark(format!("{table} is partitioned already; its key directory is now up to date"))
                .notice();
        }
        // An error would undo the part of the mend that lets the duplicates be deleted.
        Err(duplicates) => duplicates.warning(),
    }
}
