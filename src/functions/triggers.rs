//! The functions that sbp's triggers and event triggers call, as their bodies or in their conditions.
//!
//! `sql/layouts.sql` declares them, some under other names, with a comment on each.

use pgrx::pg_sys::Datum;

use super::events;
use crate::layout::{record, routing};
use crate::pg::{Trigger, sql_function};
use crate::shards::relocation;
use crate::shards::watch::{self, CopyFilter};
use crate::table::keys::{by_hand, leavers, references, truncate, upkeep};
use crate::table::registry::table_registry;
use crate::table::{Table, own_tables};

// For triggers that only record something in the catalogs.
sql_function!(sbp_mark, |_| Datum::null());

sql_function!(sbp_guard_state, |call| {
    let mut trigger = Trigger::new(call);
    let relation = trigger.relation();
    let keyed_table = table_registry().table_of_directory(relation);
    if trigger.is_for_row() {
        let is_admitted = match keyed_table {
            Some(table) => by_hand::admits(table, &mut trigger),
            None => !record::has_routes_in(relation) || routing::admits_by_hand(&mut trigger),
        };
        return if is_admitted { trigger.proceed() } else { Datum::null() };
    }
    if !(trigger.is_truncate() && truncate::goes_with_its_table(relation)) {
        own_tables::guard(relation);
        match keyed_table {
            Some(table) => by_hand::statement_starts(table, &trigger),
            None if trigger.is_insert() || trigger.is_truncate() => {}
            None => own_tables::warn_of_row_guard(&Table::get(relation)),
        }
    }
    Datum::null()
});

// The condition that the planner adds to the scan with which a foreign key looks in a key directory.
sql_function!(sbp_lock_row, |call| references::lock_row(call).into());

sql_function!(sbp_keep_keys_at, |call| match upkeep::written_at(call) {
    Some(is_to_fire) => is_to_fire.into(),
    None => call.null(),
});

sql_function!(sbp_keep_keys_of, |call| upkeep::written_whole(call, routing::doubt_keys).into());

sql_function!(sbp_watch_statement, |call| {
    let inserts = call.boolean(0) == Some(true);
    if inserts {
        leavers::note_inserter();
    }
    upkeep::name_keys();
    false.into()
});

sql_function!(sbp_keep_keys, |call| {
    let trigger = Trigger::new(call);
    if trigger.is_truncate() {
        if let Some(table) = truncate::truncated(trigger.relation()) {
            routing::directory_has_changed(table);
        }
    } else if let Some(command) = trigger.command() {
        upkeep::bury_lost_rows(trigger.relation(), command);
    }
    Datum::null()
});

// The body of the routing triggers. Their condition, `sbp_keep_route`, does the work and is false, so only a trigger
// of an earlier release gets here. The memo has routing turned off once for each statement.
sql_function!(sbp_note_route, |call| {
    let trigger = Trigger::new(call);
    trigger.memo(|| routing::turn_off(trigger.relation()));
    Datum::null()
});

sql_function!(sbp_keep_route, |call| {
    routing::route_row(call);
    false.into()
});

// For the triggers in a dump of 0.1.0.
sql_function!(sbp_proceed, |call| Trigger::new(call).proceed());

sql_function!(sbp_refuse_stale_key, |call| {
    let mut trigger = Trigger::new(call);
    watch::refuse_stale_key(&mut trigger);
    trigger.proceed()
});

sql_function!(sbp_note_change, |call| {
    relocation::note_change(&mut Trigger::new(call));
    Datum::null()
});

// The filter that the planner adds to scans. It is false for the copy of a row that is crossing between servers.
sql_function!(sbp_is_true_row, |call| {
    let partition = call.oid(1).unwrap_or_default();
    let is_written = call.boolean(3) == Some(true);
    let filter = call.memo(|| CopyFilter::new(partition, is_written));
    let key_type = call.type_of(2);
    match (filter, call.value(2, key_type)) {
        (Some(filter), Some(key)) => filter.passes(key).into(),
        _ => true.into(),
    }
});

// Calling it loads the library, which is all that it is for.
sql_function!(sbp_load, |_| true.into());

// The body of the event triggers.
sql_function!(sbp_follow_access, |call| {
    match call.event() {
        Some(event) if event.is_start => events::command_starts(event),
        Some(event) => events::command_ends(event),
        None => {}
    }
    Datum::null()
});
