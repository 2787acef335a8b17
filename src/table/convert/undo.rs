//! What a conversion stores for `sbp_revert_table`.

use serde::{Deserialize, Serialize};

/// What a conversion has changed that cannot be told afterwards. It is the argument of the inbox's mark, and so a
/// field may be added, but none may change.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Undo {
    /// The primary key had the bin from the start.
    pub key_had_bin: bool,
    /// The publications that were set to publish via the root, and those whose column list got the bin.
    pub via_root: Vec<String>,
    pub listing_bin: Vec<String>,
}
