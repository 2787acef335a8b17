//! The setting `sbp.enable_pruning`.

use pgrx::GucSetting;

use crate::pg::planning;

static ENABLE_PRUNING: GucSetting<bool> = GucSetting::<bool>::new(true);

pub fn define_setting() {
    let description = c"Enables reading only the bins that can hold the rows of a query.";
    planning::define_switch(c"sbp.enable_pruning", description, &ENABLE_PRUNING);
}

pub fn pruning_is_enabled() -> bool {
    ENABLE_PRUNING.get()
}
