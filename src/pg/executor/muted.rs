//! Keeps the executor from doing again for one row what has been done ahead of it.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, ExprState, ResultRelInfo};

use crate::pg::runtime::boundary::callback;

/// What has been taken from the executor's own state for a partition, and is to be put back before the next row.
#[derive(Default)]
pub(super) struct Muted {
    /// The triggers whose BEFORE INSERT ones do not fire, or null.
    triggers: *mut pg_sys::TriggerDesc,
    /// The executor points into this, so it does not grow until it is emptied.
    checks: Vec<StandIn>,
}

/// Takes the place of a CHECK constraint for one evaluation. The next may be for the row that DO UPDATE has made.
#[repr(C)]
struct StandIn {
    state: ExprState,
    /// The constraint's place in the partition's array of them.
    place: *mut *mut ExprState,
    original: *mut ExprState,
}

/// What the executor calls to evaluate a [`StandIn`].
fn pass_once(state: *mut ExprState, _: *mut pg_sys::ExprContext, is_null: *mut bool) -> pg_sys::Datum {
    // SAFETY: the state is the first field of a stand-in, whose partition is open.
    unsafe {
        let stand_in = &*state.cast::<StandIn>();
        stand_in.place.write(stand_in.original);
        is_null.write(false);
    }
    true.into()
}

// SAFETY, for each function: the statement is running, and has the partition open.
impl Muted {
    pub unsafe fn mute_triggers(&mut self, partition: *mut ResultRelInfo) {
        if let Some(triggers) = unsafe { (*partition).ri_TrigDesc.as_mut() }
            && triggers.trig_insert_before_row
        {
            triggers.trig_insert_before_row = false;
            self.triggers = triggers;
        }
    }

    pub unsafe fn mute_checks(&mut self, partition: *mut ResultRelInfo) {
        unsafe {
            #[cfg(not(feature = "pg18"))]
            let expressions = (*partition).ri_ConstraintExprs;
            #[cfg(feature = "pg18")]
            let expressions = (*partition).ri_CheckConstraintExprs;
            let Some(constraints) = (*(*(*partition).ri_RelationDesc).rd_att).constr.as_ref() else { return };
            if expressions.is_null() {
                return;
            }
            for at in 0..constraints.num_check as usize {
                let place = expressions.add(at);
                let state = ExprState {
                    type_: pg_sys::NodeTag::T_ExprState,
                    evalfunc: Some(callback(pass_once)),
                    ..Default::default()
                };
                self.checks.push(StandIn { state, place, original: *place });
            }
            for stand_in in &mut self.checks {
                stand_in.place.write(std::ptr::from_mut(stand_in).cast());
            }
        }
    }

    pub unsafe fn undo(&mut self) {
        if let Some(triggers) = unsafe { self.triggers.as_mut() } {
            triggers.trig_insert_before_row = true;
        }
        self.triggers = null_mut();
        for StandIn { place, original, .. } in self.checks.drain(..) {
            unsafe { place.write(original) };
        }
    }
}
