//! Clears a bin of the leaves that may not be in it.

use std::collections::BTreeMap;

use super::shed::{ALL, Receivers, shed};
use super::state::State;
use super::zones::intruders;
use crate::{BinId, LeafId};

/// Sheds the chosen leaves that have no business in this bin: all if it is closed, else those of other zones.
pub fn expel(state: &mut State, bin: BinId, chosen: fn(&State, LeafId) -> bool) {
    let mut by_zone: BTreeMap<u32, Vec<LeafId>> = BTreeMap::new();
    intruders(state, bin)
        .filter(|&leaf| chosen(state, leaf))
        .for_each(|leaf| by_zone.entry(state.zone(leaf)).or_default().push(leaf));
    for mut leaves in by_zone.into_values() {
        for receivers in [Receivers::Any, Receivers::Brimming] {
            shed(state, bin, leaves.clone(), ALL, receivers);
            leaves.retain(|&leaf| state.bins[leaf] == bin);
        }
    }
}
