//! Has a statement that compares the `ctid` of a converted table reach no row in another bin, or refuses it.

use pgrx::PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED;
use pgrx::pg_sys::Oid;

use crate::layout::record::is_in_bins;
use crate::pg::planning::Query;
use crate::pg::planning::ctids::Locators;
use crate::pg::{self, Failure, Write};
use crate::table::children;
use crate::table::keys::Directory;

/// Has each comparison of a `ctid` tell the partition too, or raises an error where that cannot be done.
pub fn pair_or_refuse(query: &mut Query) {
    if query.is_own || !query.reads_ctids(has_several_bins) {
        return;
    }
    if let Err(table) = query.pair_ctids(locators) {
        ambiguous(table).hint("Compare tableoid along with ctid, or use a key.").raise()
    }
}

/// Refuses a write by `ctid` that was planned without [`pair_or_refuse`]. Raising the error undoes it.
pub fn refuse_unchecked(write: &Write) {
    if let Some(&table) = write.unchecked_ctids.iter().find(|&&table| has_several_bins(table)) {
        // Its plan may be cached.
        pg::cache::discard_own_plans();
        ambiguous(table)
            .hint(
                "Compare tableoid along with ctid, or use a key. \
                 sbp adds it to the usual forms in sessions that preload it.",
            )
            .raise()
    }
}

fn has_several_bins(table: Oid) -> bool {
    is_in_bins(table) && children(table).len() > 1
}

/// The columns that tell the partition of a row, if the table has several bins.
fn locators(table: Oid) -> Option<Locators> {
    let partition_key = pg::list_key(table).filter(|_| has_several_bins(table))?;
    let mut unique_columns = Vec::new();
    for key in Directory::of(table).iter().flat_map(|directory| &directory.keys) {
        if let ([Some(column)], None) = (&key.columns[..], &key.global.predicate) {
            unique_columns.push(*column);
        }
    }
    Some(Locators { partition_key, unique_columns })
}

fn ambiguous(table: Oid) -> Failure {
    let message = format!("a ctid alone does not identify a row of {}", pg::relation_name(table));
    Failure::new(ERRCODE_FEATURE_NOT_SUPPORTED, message)
        .detail("Each of its partitions may have a row with the same ctid.")
}
