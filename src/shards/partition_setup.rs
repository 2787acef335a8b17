//! What a partition needs before rows can cross between it and a shard.
//!
//! - A [`loader`], so that every session has the hooks that hide copies.
//! - If the partition is foreign, the trigger `~sbp_refuse_stale`. Triggers fire in name order, and this one must
//!   come last.

use pgrx::pg_sys::Oid;

use crate::pg::objects::internal_function;
use crate::pg::{Name, sql};
use crate::table::{Table, loader};

/// Gives a partition its loader, and a foreign one its trigger, unless it has them.
pub fn add_missing(partition: &Table) {
    loader::add_missing(partition);
    if partition.is_foreign() {
        refuse_stale_keys(partition);
    }
}

/// Takes away what [`add_missing`] gave a partition.
pub fn remove(partition: &Table) {
    drop_triggers(partition, internal_function(c"refuse_stale_key"));
    loader::remove(partition);
}

/// Gives a partition the trigger that refuses the keys of copies, unless it has it, and has that always fire.
pub fn refuse_stale_keys(partition: &Table) {
    let triggers = || partition.triggers_calling(internal_function(c"refuse_stale_key"));
    if triggers().is_empty() {
        let definition = sql!(
            "BEFORE INSERT OR UPDATE ON {partition} FOR EACH ROW
             EXECUTE FUNCTION sbp_internal.refuse_stale_key()",
            partition
        );
        let comment = "keeps a new row from passing for the copy of one that is being moved";
        partition.add_trigger(sql!("TRIGGER"), &Name::new("~sbp_refuse_stale"), definition, comment);
    }
    partition.keep_on(&triggers());
}

/// Drops the triggers of a partition that call this function.
pub fn drop_triggers(partition: &Table, function: Oid) {
    for trigger in partition.triggers_calling(function) {
        partition.drop_trigger(&trigger);
    }
}
