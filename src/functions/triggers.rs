//! The functions that sbp's triggers and event triggers call.

use pgrx::pg_sys::Datum;

use super::events;
use crate::layout::routing;
use crate::pg::{Trigger, sql_function};
use crate::shards::relocation;
use crate::shards::watch::{self, CopyFilter};
use crate::table::keys::{truncate, upkeep};
use crate::table::own_tables;

sql_function!(sbp_mark, |_| Datum::null());

sql_function!(sbp_guard_state, |call| {
    let trigger = Trigger::new(call);
    if !(trigger.is_truncate() && truncate::goes_with_its_table(trigger.relation())) {
        own_tables::guard(trigger.relation());
        routing::written_by_hand(trigger.relation());
    }
    Datum::null()
});

sql_function!(sbp_keep_keys_at, |call| upkeep::written_at(call).map_or_else(|| call.null(), Into::into));

sql_function!(sbp_keep_keys_of, |call| upkeep::written_whole(call, routing::doubt_keys).into());

sql_function!(sbp_watch_statement, |call| {
    (call.boolean(0) == Some(true)).then(upkeep::note_inserter);
    upkeep::name_keys();
    false.into()
});

sql_function!(sbp_keep_keys, |call| {
    let trigger = Trigger::new(call);
    if trigger.is_truncate() {
        truncate::truncated(trigger.relation());
    } else if let Some(moment) = trigger.moment() {
        upkeep::bury_lost_rows(trigger.relation(), moment);
    }
    Datum::null()
});

sql_function!(sbp_note_route, |call| {
    let trigger = Trigger::new(call);
    trigger.memo(|| routing::turn_off(trigger.relation()));
    Datum::null()
});

sql_function!(sbp_keep_route, |call| {
    routing::route_row(call);
    false.into()
});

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

sql_function!(sbp_is_true_row, |call| {
    let (partition, is_written) = (call.oid(1).unwrap_or_default(), call.boolean(3) == Some(true));
    let (filter, of) = (call.memo(|| CopyFilter::new(partition, is_written)), call.type_of(2));
    filter.as_mut().zip(call.value(2, of)).is_none_or(|(filter, key)| filter.passes(key)).into()
});

sql_function!(sbp_load, |_| true.into());

sql_function!(sbp_follow_access, |call| {
    match call.event() {
        Some(event) if event.is_start => events::command_starts(event),
        Some(event) => events::command_ends(event),
        None => {}
    }
    Datum::null()
});
