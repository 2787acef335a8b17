//! The aggregate `sbp_dispersal`. Its state is the rows it has seen; the work is in the final function.
//!
//! Start with the aggregate's functions here. [`state`] keeps the rows, and [`score`] builds their tree.

mod score;
mod state;

use pgrx::pg_sys::{self, Datum};

use crate::pg::{Phase, Type, sql_function};
use state::State;

sql_function!(sbp_dispersal_step, |call| {
    let state =
        call.state(0).unwrap_or_else(|| call.keep_for_group(State::new(call.type_of(1), call.type_of(3))));
    state.parents.push(call.value(2, state.ids.of));
    state.bins.push(call.value(3, state.bins.values().of));
    state.push_id(call.value(1, state.ids.of));
    pointer(state)
});

sql_function!(sbp_dispersal_combine, |call| {
    let state = call.state::<State>(0);
    let Some(other) = call.state::<State>(1) else { return state.map_or_else(|| call.null(), pointer) };
    let state =
        state.unwrap_or_else(|| call.keep_for_group(State::new(other.ids.of, other.bins.values().of)));
    state.absorb(other);
    pointer(state)
});

sql_function!(sbp_dispersal_serialize, |call| match call.state::<State>(0) {
    Some(state) => call.bytes(&state.serialize()),
    None => call.null(),
});

sql_function!(sbp_dispersal_deserialize, |call| {
    let Some(serialized) = call.value(0, Type::of(pg_sys::BYTEAOID)) else { return call.null() };
    let state = State::deserialize(serialized.bytes());
    pointer(call.keep_in_current_context(state))
});

sql_function!(sbp_dispersal_final, |call| {
    let Some(state) = call.state::<State>(0) else { return call.null() };
    let mut phase = Phase::start();
    let dispersal = score::dispersal(state);
    phase.done("score", state.has_id.len());
    dispersal.into()
});

/// A state as a value of type `internal`.
fn pointer(state: &mut State) -> Datum {
    std::ptr::from_mut(state).into()
}
