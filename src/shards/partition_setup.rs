//! What a partition needs before rows can cross between it and a shard.
//!
//! - A *loader*: a statistics object named `…_sbp_OID`, on the expression `sbp_internal.load()`. The planner evaluates
//!   the expressions of a table's statistics before it plans any scan of it. This one loads the library, so every
//!   session has the hooks that hide copies, preloaded or not.
//! - If the partition is foreign, the trigger `~sbp_refuse_stale`. Triggers fire in name order, and this one must
//!   come last.

use pgrx::pg_sys::Oid;

use crate::pg::objects::{internal_function, schema_name};
use crate::pg::{Name, sql, system};
use crate::table::copying::Statistics;
use crate::table::{Table, own_tables};

/// Gives a partition its loader, and a foreign one its trigger, unless it has them.
pub fn add_missing(partition: &Table) {
    if loaders(partition).is_empty() {
        sql!(
            "CREATE STATISTICS {schema}.{name} ON (sbp_internal.load()) FROM {partition};
             ALTER STATISTICS {schema}.{name} OWNER TO {owner}",
            owner = partition.owner,
            schema = schema_name(partition.schema),
            name = partition.name.ending_in(&format!("_sbp_{}", partition.oid.to_u32())),
            partition
        )
        .run();
    }
    tie(partition);
    if partition.is_foreign() {
        refuse_stale_keys(partition);
    }
}

/// Takes away what [`add_missing`] gave a partition.
pub fn remove(partition: &Table) {
    drop_triggers(partition, internal_function(c"refuse_stale_key"));
    for loader in loaders(partition) {
        loader.remove();
    }
}

/// Has DROP EXTENSION drop a partition's loaders. A restore forgets that tie.
pub fn tie(partition: &Table) {
    for loader in loaders(partition) {
        own_tables::tie_to_extension(loader.object());
    }
}

fn loaders(partition: &Table) -> Vec<Statistics> {
    let function = internal_function(c"load");
    let is_on_function = |dependency: &system::Entry| dependency.oid(c"refobjid") == function;
    let is_loader = |statistics: &Statistics| {
        system::DEPENDENCIES
            .all(&[system::STATISTICS.class(), statistics.oid], is_on_function)
            .contains(&true)
    };
    Statistics::all_of(partition).into_iter().filter(is_loader).collect()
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
