//! `sbp_convert_table`.

use pgrx::PgSqlErrorCode::ERRCODE_WRONG_OBJECT_TYPE;
use pgrx::pg_sys::Oid;
use serde::Deserialize;

use super::{advice, define};
use crate::layout::{Record, routing};
use crate::packing::resolve::Given;
use crate::pg::{Failure, Lock, Name};
use crate::shards;
use crate::table::convert::forward::replace;
use crate::table::convert::obstacles::{self, Keys, is_converted};
use crate::table::convert::succession::{Maker, as_owner};
use crate::table::convert::{dependents, publications};
use crate::table::keys::{Directory, build, triggers};
use crate::table::{Table, access, ownership, problem, refuse};

#[derive(Default, Deserialize)]
#[serde(default)]
struct Options {
    keys: Keys,
}

pub fn convert(table: Option<Oid>, bin_col: Option<&str>, options: Given) {
    let Options { keys } = options.read(&[("keys", "\"global\" or \"per_bin\"")]);
    let old = ownership::own_table(table, Lock::AccessShare);
    let Some(bin) = bin_col.filter(|name| !name.is_empty()).map(|name| Name::new(name).ending_in("")) else {
        Failure::invalid("bin_col must be a column name").hint("Leave it out to use \"bin_id\".").raise()
    };
    let subject = format!("cannot convert table {old}");
    if keys == Keys::Global && is_converted(&old) {
        return add_directory(&ownership::own_table(table, Lock::ShareRowExclusive), &subject);
    }
    refuse(&subject, obstacles::of_kind(&old).as_slice());
    dependents::lock(&old);
    let old = ownership::own_table(table, Lock::AccessExclusive);
    refuse(&subject, obstacles::of_kind(&old).as_slice());
    let own_layout = Record::on_table(old.oid).map(|record| record.idle());
    refuse(&subject, &obstacles::find(&old, &bin, keys));
    let (for_layouts, for_subscribers) = (advice::for_layouts(&old, &bin), publications::advice(&old, &bin));

    let takeover = advice::takeover(&old, &bin);
    let maker = Maker::of(&old);
    let new = as_owner(&old, || replace(&old, &bin, keys, maker));
    own_layout.into_iter().for_each(|record| drop(define::validate(record.again())));
    if let Some(takeover) = takeover {
        takeover.warning();
    }
    for problem in for_layouts {
        problem
            .reworded(format!("no layout can be created on {new} yet, because {}", problem.message))
            .warning();
    }
    for_subscribers.into_iter().for_each(Failure::warning);
    advice::announce(&new, &bin);
}

/// For a table whose keys hold within each bin only, or whose directory is lost or wrong.
fn add_directory(table: &Table, subject: &str) {
    let record = Record::on_table(table.oid).map(|record| record.idle());
    as_owner(table, || {
        record.iter().for_each(shards::finish_now);
        if triggers::exist(table) || Directory::of(table.oid).is_some() {
            routing::mend_directory(table);
        } else if build::add(table, false).is_some() {
            routing::directory_is_rebuilt(table.oid);
        } else {
            let hint = "To get a key directory it needs a primary key that ends in its bin column.";
            problem(ERRCODE_WRONG_OBJECT_TYPE, format!("{subject}: it is partitioned already"), hint).raise()
        }
        Directory::of(table.oid).inspect(|_| triggers::install(table));
        access::pass_on(table, &record.as_ref().map_or_else(Vec::new, Record::state_tables));
    });
    Failure::remark(format!("{table} is partitioned already; its key directory is now up to date")).notice();
}
