//! The setting `sbp.enable_pruning`.

use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting};

static ENABLE_PRUNING: GucSetting<bool> = GucSetting::<bool>::new(true);

pub fn define_setting() {
    GucRegistry::define_bool_guc(
        c"sbp.enable_pruning",
        c"Enables reading only the bins that can hold the rows of a query.",
        c"",
        &ENABLE_PRUNING,
        GucContext::Userset,
        GucFlags::EXPLAIN,
    );
}

pub fn pruning_is_enabled() -> bool {
    ENABLE_PRUNING.get()
}
