//! `sbp_revert_table`.

use pgrx::PgSqlErrorCode::ERRCODE_WRONG_OBJECT_TYPE;
use pgrx::pg_sys::Oid;

use super::remove;
use crate::layout::Record;
use crate::pg::{Failure, Lock};
use crate::table::convert::dependents;
use crate::table::convert::obstacles::{self, is_converted};
use crate::table::convert::revert::replace;
use crate::table::convert::succession::{Maker, as_owner};
use crate::table::{ownership, problem, refuse};

/// Replaces a converted table by a plain one with the same rows, and drops its layout.
pub fn revert_table(table: Option<Oid>) {
    let old = ownership::own_table(table, Lock::AccessShare);
    let subject = format!("cannot revert table {old}");
    if !is_converted(&old) {
        let hint = "Pass a table that sbp_convert_table was called on.";
        problem(ERRCODE_WRONG_OBJECT_TYPE, format!("{subject}: it is not partitioned by bin"), hint).raise()
    }

    dependents::lock(&old);
    let old = ownership::own_table(table, Lock::AccessExclusive);
    let partitions = old.partitions();
    let bin = old.list_key().expect("it is converted").name;
    old.lock_with_partitions(Lock::AccessExclusive);
    old.require_current_shards();
    refuse(&subject, &[dependents::obstacles(&old), obstacles::of_ties(&old)].concat());

    if let Some(record) = Record::on_table(old.oid) {
        remove::drop_layout(&record);
        Failure::remark(format!("dropped {record}")).notice();
    }
    let maker = Maker::of(&old);
    as_owner(&old, || replace(&old, &bin, maker));

    for remote in partitions.into_iter().filter_map(|partition| partition.remote) {
        let table = format!("{}.{}", remote.schema.quoted(), remote.table.quoted());
        Failure::remark(format!("{table} on server \"{}\" is copied, and no longer used", remote.server))
            .hint("Drop it there once this transaction has committed.")
            .notice();
    }
}
