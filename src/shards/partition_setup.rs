//! What a partition needs before rows can cross between it and a shard.

use crate::pg::objects::{internal_function, schema_name};
use crate::pg::{Name, sql, system};
use crate::table::copying::Statistics;
use crate::table::{Table, own_tables};

/// The planner evaluates the expressions of a table's statistics before it plans any scan of it. That of these
/// loads the library, so every session has the hooks that hide copies, preloaded or not.
fn loaders(partition: &Table) -> Vec<Statistics> {
    let function = internal_function(c"load");
    let calls_it = |entry: &system::Entry| entry.oid(c"refobjid") == function;
    let mut all = Statistics::all_of(partition);
    all.retain(|it| {
        system::DEPENDENCIES.all(&[system::STATISTICS.class(), it.oid], calls_it).contains(&true)
    });
    all
}

/// Has DROP EXTENSION drop them, which a restore forgets.
pub fn tie(partition: &Table) {
    loaders(partition).iter().for_each(|it| own_tables::tie_to_extension(it.object()));
}

pub fn fit(partition: &Table) {
    if loaders(partition).is_empty() {
        let schema = partition.schema;
        let name = partition.name.ending_in(&format!("_sbp_{}", partition.oid.to_u32()));
        sql!(
            "CREATE STATISTICS {schema}.{name} ON (sbp_internal.load()) FROM {partition};
             ALTER STATISTICS {schema}.{name} OWNER TO {owner}",
            owner = partition.owner,
            schema = schema_name(schema),
            name,
            partition
        )
        .run();
    }
    tie(partition);
    if partition.is_foreign() {
        refuse_stale_keys(partition);
    }
}

/// Triggers fire in name order, and this one must come last.
pub fn refuse_stale_keys(partition: &Table) {
    let present = || partition.triggers_calling(internal_function(c"refuse_stale_key"));
    if present().is_empty() {
        let definition = sql!(
            "BEFORE INSERT OR UPDATE ON {partition} FOR EACH ROW EXECUTE FUNCTION sbp_internal.refuse_stale_key()",
            partition
        );
        let comment = "keeps a new row from passing for the copy of one that is being moved";
        partition.add_trigger(sql!("TRIGGER"), &Name::new("~sbp_refuse_stale"), definition, comment);
    }
    partition.keep_on(&present());
}

pub fn drop_triggers(partition: &Table, function: pgrx::pg_sys::Oid) {
    for trigger in partition.triggers_calling(function) {
        partition.drop_trigger(&trigger);
    }
}

pub fn remove(partition: &Table) {
    drop_triggers(partition, internal_function(c"refuse_stale_key"));
    loaders(partition).iter().for_each(Statistics::remove);
}
