//! What a user has said of a layout: its [`Definition`], and among its options the [`Settings`].
//!
//! # The stored definition
//!
//! A [`Definition`] is stored as the JSON that serde derives for it, so a field may be added, with a default, but none
//! may change. Its options are kept as the user gave them, and are parsed each time that they are needed.
//!
//! # Adding a layout option
//!
//! 1. Add a field with the option's name to [`Settings`]. [`option_values`](super::option_values) has the types
//!    that parse and check a value.
//! 2. Give it a default in `Settings::default`.
//! 3. Add its name to [`SETTINGS`], with what it takes. Until then it is refused as unknown.
//! 4. Give [`Settings`] a method that returns it as a plain value.
//! 5. Call that on [`Definition::settings`], or in a run on the run's `settings`.
//!    A run's limits are checked in `run/work.rs`, and the reason for a stop is worded in `run/ending.rs`.
//! 6. Add it to the table of options in docs/layouts.md, and to the hint that tests/suite/layouts/runs.rs expects
//!    for an unknown option.
//!
//! `sbp_create_layout` and `sbp_alter_layout` then accept, check and store it. An option that bears on the placement
//! itself belongs in packing's [`Options`] instead, all of which a layout takes too.

use std::time::Duration;

use sbp_core::decimal::{Decimal, Round};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value as Json};

use super::option_values::{BatchSize, Flag, Interval, LockTimeout, MaxDuration, Pause, Scalar};
use crate::packing::resolve::{Given, Options};
use crate::pg::{Fire, Name};

/// The options that only layouts have, parsed.
#[derive(Deserialize)]
#[serde(default)]
pub struct Settings {
    /// The tablespaces to put bins in.
    tablespaces: Vec<Scalar>,
    /// The foreign servers to put bins on.
    servers: Vec<Scalar>,
    /// How many rows are moved in one transaction.
    batch_size: BatchSize,
    /// The time after which a run starts no further batch or partition.
    max_duration: Option<MaxDuration>,
    /// The rest between batches.
    pause: Pause,
    /// How long a run waits for a lock at a time.
    lock_timeout: LockTimeout,
    /// Whether moves fire all of the table's triggers.
    allow_triggers: Flag,
    /// Whether whole bins are moved until the tablespaces and servers carry like loads.
    balance: Flag,
    /// The indexes that the key directory is to have too.
    global_indexes: Vec<Scalar>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            tablespaces: Vec::new(),
            servers: Vec::new(),
            batch_size: BatchSize { rows: 5000 },
            max_duration: None,
            pause: Interval { length: Duration::ZERO },
            lock_timeout: Interval { length: Duration::from_millis(500) },
            allow_triggers: Flag { is_on: false },
            balance: Flag { is_on: false },
            global_indexes: Vec::new(),
        }
    }
}

/// The name of each field of [`Settings`], and what it takes. The hint for a bad value has that after "Give".
const SETTINGS: &[(&str, &str)] = &[
    ("tablespaces", "an array of names"),
    ("servers", "an array of names"),
    ("batch_size", "a number of rows from 1 to 1000000"),
    ("max_duration", "a positive interval such as 30min"),
    ("pause", "an interval such as 200ms"),
    ("lock_timeout", "an interval from 1ms to 1d such as 2s"),
    ("allow_triggers", "true or false"),
    ("balance", "true or false"),
    ("global_indexes", "an array of names"),
];

impl Settings {
    /// Which triggers a move fires.
    pub fn fire(&self) -> Fire {
        if self.allow_triggers.is_on { Fire::All } else { Fire::Constraints }
    }

    pub fn batch_size(&self) -> usize {
        self.batch_size.rows
    }

    pub fn max_duration(&self) -> Option<Duration> {
        self.max_duration.map(|interval| interval.length)
    }

    pub fn pause(&self) -> Duration {
        self.pause.length
    }

    pub fn lock_timeout(&self) -> Duration {
        self.lock_timeout.length
    }

    pub fn balance(&self) -> bool {
        self.balance.is_on
    }

    pub fn tablespaces(&self) -> Vec<Name> {
        self.tablespaces.iter().map(Scalar::to_name).collect()
    }

    pub fn global_indexes(&self) -> Vec<Name> {
        self.global_indexes.iter().map(Scalar::to_name).collect()
    }

    pub fn servers(&self) -> Vec<Name> {
        self.servers.iter().map(Scalar::to_name).collect()
    }
}

/// The arguments that a layout was created with, as they have been altered since.
#[derive(Clone, Serialize, Deserialize)]
pub struct Definition {
    pub name: String,
    /// Whether the tree is a table apart from the leaf table.
    pub two_tables: bool,
    pub weight_col: Option<String>,
    pub capacity: Option<String>,
    pub algo: String,
    /// The options, with the detected columns filled in, so that those outlive the keys they were detected from.
    pub options: Map<String, Json>,
    /// The creator's search path, for the triggers, policies and views that expect it.
    pub search_path: String,
}

impl Definition {
    /// The definition as it is stored.
    pub fn to_json(&self) -> String {
        serde_json::to_string(self).expect("a definition is JSON")
    }

    /// The name of the column that an option such as `bin_col` gives.
    pub fn column(&self, option: &str) -> Option<&str> {
        self.options.get(option)?.as_str()
    }

    /// The name of the leaf table's key column.
    pub fn key_column(&self) -> Option<&str> {
        self.column(if self.two_tables { "leaf_id_col" } else { "id_col" })
    }

    /// Replaces some options, and removes those that are given as null.
    pub fn merge(&mut self, changes: Given) {
        self.options.extend(changes.into_map());
        self.options.retain(|_, value| !value.is_null());
    }

    /// Parses the settings. It raises an error for a bad one, and for an option that is unknown.
    pub fn settings(&self) -> Settings {
        let known: Vec<_> = Options::known().chain(SETTINGS.iter().copied()).collect();
        Given::from(self.options.clone()).read(&known)
    }

    /// The options with a layout's own defaults: it leaves room to grow, and makes room for the inbox's rows.
    pub fn options_with_defaults(&self) -> Map<String, Json> {
        let mut options = self.options.clone();
        options.entry("make_room").or_insert(true.into());
        if self.has_capacity() {
            options.entry("fill").or_insert(0.85.into());
        }
        options
    }

    /// The options that a rebalance takes, which are all but the settings.
    pub fn packing_options(&self) -> Given {
        let mut options = self.options_with_defaults();
        options.retain(|name, _| SETTINGS.iter().all(|(setting, _)| setting != name));
        Given::from(options)
    }

    pub fn has_capacity(&self) -> bool {
        self.capacity.is_some() || self.options.contains_key("capacities")
    }

    /// How many bins there are to be, unless that is as many as needed.
    pub fn bin_count(&self) -> Option<i64> {
        if let Some(count) = self.options.get("bins").and_then(Json::as_f64) {
            return Some(count as i64);
        }
        let capacities = self.options.get("capacities")?.as_array()?;
        Some(capacities.len() as i64)
    }

    /// Whether the options leave no place for a bin: it is to be drained, or its number is beyond the count.
    pub fn gives_up(&self, bin: i32) -> bool {
        if bin < 0 {
            return false;
        }
        let drained = self.options.get("drain").map(one_or_many).unwrap_or_default();
        drained.iter().any(|drained| drained.as_f64() == Some(bin.into()))
            || self.bin_count().is_some_and(|count| !(1..=count).contains(&bin.into()))
    }

    /// The capacity of a bin that has none of its own in the table of bins.
    pub fn capacity_of(&self, bin: i32) -> Option<String> {
        self.listed_capacity(bin).or_else(|| self.capacity.clone())
    }

    /// A bin's entry in the option `capacities`, which starts with bin 1.
    fn listed_capacity(&self, bin: i32) -> Option<String> {
        let position = usize::try_from(bin).ok()?.checked_sub(1)?;
        let capacity = self.options.get("capacities")?.get(position)?;
        capacity.is_number().then(|| capacity.to_string())
    }
}

/// The elements of a JSON array, or else the value itself.
pub fn one_or_many(json: &Json) -> &[Json] {
    json.as_array().map_or(std::slice::from_ref(json), Vec::as_slice)
}

/// Reads a number, rounding down. Text that is no number gives 0.
pub fn decimal(text: &str) -> Decimal {
    Decimal::parse(text.as_bytes(), Round::Down).unwrap_or_default()
}
