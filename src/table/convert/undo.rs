//! What a conversion stores for `sbp_revert_table`.
//!
//! The record is the one argument of the inbox's mark `follow_parent_access`, as a JSON object:
//!
//! ```json
//! {"key_had_bin":false,"via_root":["pub_a"],"listing_bin":[]}
//! ```
//!
//! A field may be added, but none may change. A missing field has its default, and so has every field if the
//! argument is missing or cannot be read.

use serde::{Deserialize, Serialize};

use crate::pg::copy;
use crate::table::catalog::relation::Table;
use crate::table::catalog::triggers::TriggerEntry;
use crate::table::marks::FOLLOWED;

/// What a conversion has changed that cannot be told afterwards.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Undo {
    /// Whether the primary key had the bin from the start.
    pub key_had_bin: bool,
    /// The publications that were set to publish via the root.
    pub via_root: Vec<String>,
    /// The publications whose column list got the bin.
    pub listing_bin: Vec<String>,
}

impl Undo {
    pub fn read(inbox: &Table) -> Self {
        let parse = |mark: TriggerEntry| serde_json::from_str(&mark.arguments.first()?.text).ok();
        mark_of(inbox).and_then(parse).unwrap_or_default()
    }

    /// Stores the record in the mark that the inbox already has.
    pub fn store(&self, inbox: &Table) {
        if let Some(mark) = mark_of(inbox) {
            copy::set_argument(mark.oid, &serde_json::to_string(self).expect("it is JSON"));
        }
    }
}

fn mark_of(inbox: &Table) -> Option<TriggerEntry> {
    inbox.triggers().into_iter().find(|trigger| trigger.name.text == FOLLOWED)
}
