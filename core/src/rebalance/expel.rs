//! Clears a bin of the leaves that may not be in it.

use std::collections::BTreeMap;

use super::shed::{ALL, Receivers, shed};
use super::state::State;
use super::zones::intruders;
use crate::{BinId, LeafId};

/// Sheds the leaves that have no business in a bin: all if it is closed, else those of other zones.
pub fn expel_all(state: &mut State, bin: BinId) {
    expel(state, bin, |_, _| true);
}

/// Sheds the new leaves that have no business in a bin.
pub fn expel_new(state: &mut State, bin: BinId) {
    expel(state, bin, |state, leaf| state.is_new(leaf));
}

fn expel(state: &mut State, bin: BinId, is_chosen: fn(&State, LeafId) -> bool) {
    let mut by_zone: BTreeMap<u32, Vec<LeafId>> = BTreeMap::new();
    for leaf in intruders(state, bin) {
        if is_chosen(state, leaf) {
            by_zone.entry(state.zone(leaf)).or_default().push(leaf);
        }
    }
    for mut leaves in by_zone.into_values() {
        for receivers in [Receivers::Any, Receivers::Brimming] {
            shed(state, bin, leaves.clone(), ALL, receivers);
            leaves.retain(|&leaf| state.bins[leaf] == bin);
        }
    }
}
