//! Takes back the moves that the goal does not need and that gain no dispersal.
//!
//! Whole subtrees are tried as well as single units, since a family may come back for nothing where
//! any one of its leaves would split it. A pass takes O(m log² m) for m moves, besides the checks of the
//! order, which have a budget.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::lot::Lot;
use super::order;
use super::state::State;
use crate::interrupt::{Polled, filled, sort_by_key};
use crate::{BinId, Child, LeafId, NodeId, Weight};

/// One leaf's return may allow another's.
const MOST_PASSES: usize = 8;
/// The budget for checks of the order, in moves looked at, beyond a few checks of the whole plan.
const CHECKED_MOVES: usize = 200_000;

/// Of what left `home` since the journal had this length, brings back what fits within `goal`.
pub fn surplus(state: &mut State, mark: usize, home: BinId, goal: Weight) {
    let mut away: Vec<_> = state.moves_since(mark).into_iter().map(|(leaf, bin)| (bin, leaf)).collect();
    sort_by_key(&mut away, |&pair| pair);
    for batch in away.chunk_by(|a, b| a.0 == b.0) {
        let leaves: Vec<_> = batch.iter().polled().map(|pair| pair.1).collect();
        take_back(state, &leaves, home, goal, |_, _| true);
    }
}

/// Trims a whole plan, which must have a safe order, and keeps one. With `make_room`, a bin that has
/// new leaves is meant to end within its limit.
pub fn plan(state: &mut State, make_room: bool) {
    let mut grown = filled(false, state.roster.all.len());
    for leaf in state.tree.leaf_ids().filter(|&leaf| make_room && state.is_new(leaf)) {
        grown[state.bins[leaf]] = true;
    }
    let mut checks_left = CHECKED_MOVES + 4 * state.journal.len();
    for _ in 0..MOST_PASSES {
        let mark = state.journal.len();
        for ((home, from, zone), leaves) in away_from_home(state) {
            if state.roster[home].closed || state.roster[home].zone.is_some_and(|other| other != zone) {
                continue;
            }
            let goal = goal(state, home, grown[home]);
            // No receiver passes its limit only to bring another bin nearer to its own.
            let strained = state.roster[from].load > state.roster[from].size.limit;
            let most = if strained { state.roster[home].size.capacity } else { goal };
            take_back(state, &leaves, home, most, |state, weight| {
                let (entry, other) = (&state.roster[home], &state.roster[from]);
                if weight > 0 && entry.load > goal && other.load + weight <= other.size.limit {
                    return false;
                }
                // To fill an added bin is a goal of its own.
                let fills = weight > 0 && state.roster.none_empty && state.is_added(from);
                if state.roster.wants_leaves(from) || (fills && other.load < entry.load) {
                    return false;
                }
                if entry.arrivals == 0 || state.first_load(home) + entry.arrived <= entry.size.capacity {
                    return true;
                }
                // Another move may count on the room that these leaves made.
                checks_left = checks_left.saturating_sub(state.journal.len());
                checks_left > 0 && order::order(state).stuck.is_empty()
            });
        }
        if state.journal.len() == mark {
            return;
        } else if !order::order(state).stuck.is_empty() {
            // A safe order exists, but the search for one is not exact.
            return state.undo(mark);
        }
    }
}

/// The load up to which a bin takes its leaves back.
fn goal(state: &State, bin: BinId, made_room: bool) -> Weight {
    let (entry, first_load) = (&state.roster[bin], state.first_load(bin));
    if first_load > entry.size.capacity || (made_room && entry.load <= entry.size.limit) {
        entry.size.limit
    } else if entry.load > entry.size.limit {
        entry.size.capacity
    } else {
        entry.size.limit.max(first_load)
    }
}

/// The leaves of the units that are not in their *home*, the bin that had most of them: by home, present
/// bin and zone.
fn away_from_home(state: &State) -> BTreeMap<(BinId, BinId, u32), Vec<LeafId>> {
    let moved = state.journal.iter().polled().map(|entry| entry.0).filter(|&leaf| !state.is_new(leaf));
    let mut units: Vec<_> = moved.map(|leaf| state.units.unit_of(leaf)).collect();
    sort_by_key(&mut units, |&unit| unit);
    units.dedup();
    let mut away: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for unit in units.into_iter().polled().filter(|&unit| state.units.pin(unit).is_none()) {
        let run = state.units.leaves_of(unit);
        let (bin, mut home) = (state.bins[run.start], state.origins[run.start]);
        if run.len() > 1 {
            let mut shares: BTreeMap<BinId, (Weight, usize)> = BTreeMap::new();
            for leaf in state.leaves_of(unit).filter(|&leaf| !state.is_new(leaf)) {
                let share = shares.entry(state.origins[leaf]).or_default();
                *share = (share.0 + state.tree.weights()[leaf], share.1 + 1);
            }
            home = shares
                .into_iter()
                .max_by_key(|&(origin, share)| (share, origin == bin))
                .map_or(bin, |most| most.0);
        }
        // An overfull bin may keep what it had, but nothing can enter it.
        let can_follow = |leaf| {
            state.bins[leaf] == bin && (state.origins[leaf] == home || !state.roster.is_overfull(home))
        };
        if home != bin && state.leaves_of(unit).all(can_follow) {
            away.entry((home, bin, state.units.zone(unit))).or_default().extend(state.leaves_of(unit));
        }
    }
    away
}

/// Moves groups of `leaves`, which are in order and in one bin, to `home`, the heaviest first. A group stays
/// there if the load is within `goal`, the dispersal is no higher, and the result is `allowed`, which
/// is told the weight of the group.
fn take_back(
    state: &mut State,
    leaves: &[LeafId],
    home: BinId,
    goal: Weight,
    mut allowed: impl FnMut(&State, Weight) -> bool,
) {
    let from = state.bins[leaves[0]];
    let fits = |state: &State, weight: Weight| {
        let entry = &state.roster[home];
        // What weighs nothing fits anywhere but beside an oversize leaf.
        entry.load + weight <= goal
            || (weight == 0 && (entry.load <= entry.size.capacity || state.roster.is_overfull(home)))
    };
    let atoms = leaves.chunk_by(|&a, &b| state.units.unit_of(a) == state.units.unit_of(b)).polled();
    let light: Vec<_> = atoms.filter(|atom| fits(state, state.weigh(atom))).flatten().copied().collect();
    if light.is_empty() {
        return;
    }
    let lot = Lot::new(state, &light);
    for group in groups(&lot, |weight| fits(state, weight)) {
        let mut group = lot.leaves_of(group).to_vec();
        group.retain(|&leaf| state.bins[leaf] == from);
        let splits =
            matches!(group[..], [leaf] if state.cost_alone(leaf, home) > state.cost_alone(leaf, from));
        if group.is_empty() || splits || !fits(state, state.weigh(&group)) {
            continue;
        }
        let (mark, rise, weight) = (state.journal.len(), state.rise, state.weigh(&group));
        state.move_all(group, home);
        if state.rise > rise || !allowed(state, weight) {
            state.undo(mark);
        }
    }
}

/// The subtrees and atoms of a lot that are worth a try, the heaviest first.
fn groups(lot: &Lot, fits: impl Fn(Weight) -> bool) -> Vec<Child> {
    /// Subtrees of more atoms are tried only if they have at most half those of the last one tried above
    /// them. Otherwise a long spine would take quadratic time.
    const SMALL: usize = 16;
    let nodes = lot.tree.nodes();
    let mut tried_above = filled(usize::MAX, nodes.len());
    let mut groups: Vec<_> = lot.tree.leaf_ids().map(Child::Leaf).collect();
    for node in lot.tree.top_down().filter(|&node| node != NodeId::ROOT) {
        let (atoms, above) = (nodes[node].leaves().len(), tried_above[nodes[node].parent]);
        let worth_a_try = atoms > 1 && atoms <= SMALL.max(above / 2) && fits(nodes[node].weight);
        tried_above[node] = if worth_a_try { atoms } else { above };
        groups.extend(worth_a_try.then_some(Child::Node(node)));
    }
    sort_by_key(&mut groups, |&group| {
        (Reverse((lot.tree.weight_of(group), lot.tree.leaves_of(group).len())), group)
    });
    groups
}
