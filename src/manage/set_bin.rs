//! `sbp_set_bin`.

use sbp_core::decimal::Decimal;

use super::validation;
use crate::layout::Record;
use crate::layout::state::bins::Place;
use crate::pg::{Failure, Name};
use crate::table::INBOX;

/// The highest bin that can have a capacity of its own.
const LAST_WITH_CAPACITY: i32 = 1_000_000;

/// What `sbp_set_bin` was told. A setting that is `None` stays as it is.
pub struct BinChange {
    pub tablespace: Option<String>,
    pub server: Option<String>,
    pub capacity: Option<String>,
    pub draining: Option<bool>,
}

/// Stores the new settings of a bin, which the next run acts on.
pub fn set_bin(name: Option<&str>, id: Option<i32>, change: BinChange) {
    let record = Record::named(name).locked_for_change();
    let Some(id) = id.filter(|&id| id >= INBOX) else {
        let id = id.map_or("NULL".into(), |id| id.to_string());
        invalid(&format!("there is no bin {id}"), "Bins count from 1, and the inbox is -1.")
    };
    check_change(&record, id, &change);

    let mut bin = record.bins().remove(&id).unwrap_or_default();
    if let Some(tablespace) = &change.tablespace {
        bin.next = Some(Place::Tablespace(Name::new(tablespace)));
    }
    if let Some(server) = &change.server {
        bin.next = Some(Place::Server(Name::new(server)));
    }
    if let Some(capacity) = change.capacity {
        bin.capacity = Some(capacity);
    }
    if let Some(draining) = change.draining {
        bin.draining = draining;
    }
    record.set_bin(id, &bin);
    validation::check_and_prepare(&record);
}

fn check_change(record: &Record, id: i32, change: &BinChange) {
    let BinChange { tablespace, server, capacity, draining } = change;
    if id == INBOX && (server.is_some() || capacity.is_some() || *draining == Some(true)) {
        invalid("the inbox can only be given a tablespace", "Bins count from 1.")
    }
    if record.definition.bin_count().is_some_and(|count| i64::from(id) > count) && draining.is_none() {
        invalid(&format!("{record} has no bin {id}"), "Add bins with sbp_alter_layout first.")
    }
    if tablespace.is_some() && server.is_some() {
        invalid("a bin cannot be both in a tablespace and on a server", "Give one of the two.")
    }
    if capacity.as_deref().is_some_and(|capacity| Decimal::parse_positive(capacity).is_none()) {
        invalid("capacity must be a positive, finite number", "Give the most weight that the bin may hold.")
    }
    if capacity.is_some() && !(1..=LAST_WITH_CAPACITY).contains(&id) {
        let hint = format!("Use bins from 1 to {LAST_WITH_CAPACITY}.");
        invalid(&format!("bin {id} cannot have a capacity of its own"), &hint)
    }
}

fn invalid(message: &str, hint: &str) -> ! {
    Failure::invalid(message).hint(hint).raise()
}
