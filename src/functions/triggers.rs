//! The functions that sbp's triggers and event triggers call.

use pgrx::PgSqlErrorCode::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE;
use pgrx::pg_sys::Datum;

use crate::layout::keys::{migrations, truncate, upkeep};
use crate::layout::{events, routing, shards, state};
use crate::pg::{self, Failure, Trigger, Version, sql_function};

sql_function!(sbp_mark, |_| Datum::null());

sql_function!(sbp_guard_state, |call| {
    let trigger = Trigger::new(call);
    if !(trigger.is_truncate() && truncate::goes_with_its_table(trigger.relation())) {
        state::guard(trigger.relation());
        migrations::written_by_hand(trigger.relation());
    }
    Datum::null()
});

sql_function!(sbp_keep_keys_at, |call| upkeep::written_at(call).map_or_else(|| call.null(), Into::into));

sql_function!(sbp_keep_keys_of, |call| upkeep::written_whole(call).into());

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

sql_function!(sbp_skip_stale_row, |call| {
    let mut trigger = Trigger::new(call);
    if shards::is_stale_copy(&mut trigger, Version::Old) { Datum::null() } else { trigger.proceed() }
});

sql_function!(sbp_refuse_stale_key, |call| {
    let mut trigger = Trigger::new(call);
    if shards::is_stale_copy(&mut trigger, Version::New) {
        let message = format!(
            "a row with this key is part of an unfinished move in {}",
            pg::relation_name(trigger.relation())
        );
        Failure::new(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message)
            .hint("Run sbp_maintain to finish the move, and try again.")
            .raise()
    }
    trigger.proceed()
});

sql_function!(sbp_follow_access, |call| {
    match call.event() {
        Some(event) if event.is_start => events::command_starts(event),
        Some(event) => events::command_ends(event),
        None => {}
    }
    Datum::null()
});
