//! Takes back the moves that the goal does not need and that gain no dispersal.
//!
//! Whole subtrees are tried as well as single units, since a family may come back for nothing where
//! any one of its leaves would split it. A pass takes O(m log² m) for m moves, besides the checks of the
//! order, which have a budget.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::lot::Lot;
use super::moves::Move;
use super::order;
use super::state::State;
use super::tally::Tally;
use crate::interrupt::{Polled, filled, sort_by_key};
use crate::{BinId, Child, LeafId, NodeId, Weight};

/// Trimming takes several passes, since one leaf's return may allow another's.
const MOST_PASSES: usize = 8;
/// The budget for checks of the order, in moves looked at, beyond a few checks of the whole plan.
const CHECKED_MOVES: usize = 200_000;

/// Brings back the leaves that left `home` since a mark, as far as its load stays within `goal`.
pub fn surplus(state: &mut State, mark: usize, home: BinId, goal: Weight) {
    let mut moves = state.moves_since(mark);
    sort_by_key(&mut moves, |&Move { leaf, to }| (to, leaf));
    for to_one_bin in moves.chunk_by(|a, b| a.to == b.to) {
        let leaves: Vec<_> = to_one_bin.iter().polled().map(|&Move { leaf, .. }| leaf).collect();
        take_back(state, &leaves, home, goal, |_, _| true);
    }
}

/// The way back for some units of one zone.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Return {
    /// A unit's *home* is the bin that had most of it.
    home: BinId,
    /// The bin that the units are in.
    from: BinId,
    zone: u32,
}

/// Trims a whole plan, which must have a safe order, and keeps one. With `make_room`, a bin that has
/// new leaves is meant to end within its limit.
pub fn plan(state: &mut State, make_room: bool) {
    let mut made_room = filled(false, state.roster.all.len());
    if make_room {
        for leaf in state.tree.leaf_ids().filter(|&leaf| state.is_new(leaf)) {
            made_room[state.bins[leaf]] = true;
        }
    }

    let mut checks_left = CHECKED_MOVES + 4 * state.journal.len();
    for _ in 0..MOST_PASSES {
        let mark = state.mark();
        for (way, leaves) in away_from_home(state) {
            let Return { home, from, zone } = way;
            if state.roster[home].closed || state.roster[home].zone.is_some_and(|other| other != zone) {
                continue;
            }
            let goal = goal(state, home, made_room[home]);
            // No receiver passes its limit only to bring another bin nearer to its own.
            let is_strained = state.roster[from].load > state.roster[from].size.limit;
            let most = if is_strained { state.roster[home].size.capacity } else { goal };
            take_back(state, &leaves, home, most, |state, weight| {
                if !keeps_balance(state, way, goal, weight) {
                    return false;
                }
                keeps_safe_order(state, home, &mut checks_left)
            });
        }

        if state.mark() == mark {
            return;
        }
        if !order::is_safe(state) {
            // A safe order exists, but the search for one is not exact.
            state.undo(mark);
            return;
        }
    }
}

/// The load up to which a bin takes its leaves back.
fn goal(state: &State, bin: BinId, made_room: bool) -> Weight {
    let entry = &state.roster[bin];
    let first_load = state.first_load(bin);
    if first_load > entry.size.capacity || (made_room && entry.load <= entry.size.limit) {
        entry.size.limit
    } else if entry.load > entry.size.limit {
        entry.size.capacity
    } else {
        entry.size.limit.max(first_load)
    }
}

/// Whether the loads of both bins are acceptable, once a group of this weight has returned.
fn keeps_balance(state: &State, way: Return, goal: Weight, weight: Weight) -> bool {
    let home = &state.roster[way.home];
    let from = &state.roster[way.from];
    let passes_goal_needlessly = weight > 0 && home.load > goal && from.load + weight <= from.size.limit;
    // To fill an added bin is a goal of its own.
    let undoes_filling =
        weight > 0 && state.roster.forbids_empty && state.is_added(way.from) && from.load < home.load;
    !passes_goal_needlessly && !undoes_filling && !state.roster.wants_leaves(way.from)
}

/// Whether the moves are known to have a safe order, once a group has returned to `home`. A check of the
/// whole order is paid from `checks_left`.
fn keeps_safe_order(state: &State, home: BinId, checks_left: &mut usize) -> bool {
    let entry = &state.roster[home];
    if entry.arrivals.leaves == 0 || state.first_load(home) + entry.arrivals.weight <= entry.size.capacity {
        return true;
    }
    // Another move may count on the room that the group made.
    *checks_left = checks_left.saturating_sub(state.journal.len());
    *checks_left > 0 && order::is_safe(state)
}

/// The leaves of the units that are away from home and could go back, by the way that they would take.
fn away_from_home(state: &State) -> BTreeMap<Return, Vec<LeafId>> {
    let moved = state.journaled_leaves().filter(|&leaf| !state.is_new(leaf));
    let mut units: Vec<_> = moved.map(|leaf| state.units.unit_of(leaf)).collect();
    sort_by_key(&mut units, |&unit| unit);
    units.dedup();

    let mut away: BTreeMap<Return, Vec<LeafId>> = BTreeMap::new();
    for unit in units.into_iter().polled().filter(|&unit| state.units.pin(unit).is_none()) {
        let from = state.bins[state.units.leaves_of(unit).start];
        let home = home_of(state, unit, from);
        // An overfull bin may keep what it had, but nothing can enter it.
        let can_return = |leaf| {
            state.bins[leaf] == from && (state.origins[leaf] == home || !state.roster.is_overfull(home))
        };
        if home != from && state.leaves_of(unit).all(can_return) {
            let way = Return { home, from, zone: state.units.zone(unit) };
            away.entry(way).or_default().extend(state.leaves_of(unit));
        }
    }
    away
}

/// The bin that had most of a unit. On a tie, the unit's `present` bin wins.
fn home_of(state: &State, unit: LeafId, present: BinId) -> BinId {
    let run = state.units.leaves_of(unit);
    if run.len() == 1 {
        return state.origins[run.start];
    }
    let mut shares: BTreeMap<BinId, Tally> = BTreeMap::new();
    for leaf in state.leaves_of(unit).filter(|&leaf| !state.is_new(leaf)) {
        shares.entry(state.origins[leaf]).or_default().add_leaf(state.tree.weights()[leaf]);
    }
    let most = shares.into_iter().max_by_key(|&(origin, share)| (share, origin == present));
    most.map_or(present, |(origin, _)| origin)
}

/// Moves groups of `leaves`, which are in order and in one bin, to `home`, the heaviest first. A group stays
/// there if the load is within `goal`, the dispersal is no higher, and `is_allowed` agrees, which
/// is told the weight of the group.
fn take_back(
    state: &mut State,
    leaves: &[LeafId],
    home: BinId,
    goal: Weight,
    mut is_allowed: impl FnMut(&State, Weight) -> bool,
) {
    let from = state.bins[leaves[0]];
    let fits = |state: &State, weight: Weight| {
        let entry = &state.roster[home];
        // What weighs nothing fits anywhere but beside an oversize leaf.
        entry.load + weight <= goal
            || (weight == 0 && (entry.load <= entry.size.capacity || state.roster.is_overfull(home)))
    };
    let light_atoms = state.atoms(leaves).filter(|atom| fits(state, state.weigh(atom)));
    let light: Vec<_> = light_atoms.flatten().copied().collect();
    if light.is_empty() {
        return;
    }

    let lot = Lot::new(state, &light);
    for child in groups(&lot, |weight| fits(state, weight)) {
        let mut group = lot.leaves_of(child).to_vec();
        group.retain(|&leaf| state.bins[leaf] == from);
        // A single leaf can be priced without moving it.
        if let [leaf] = group[..]
            && state.cost_alone(leaf, home) > state.cost_alone(leaf, from)
        {
            continue;
        }
        let weight = state.weigh(&group);
        if group.is_empty() || !fits(state, weight) {
            continue;
        }

        let mark = state.mark();
        let rise_before = state.rise;
        state.move_all(group, home);
        if state.rise > rise_before || !is_allowed(state, weight) {
            state.undo(mark);
        }
    }
}

/// The subtrees and atoms of a lot that are worth a try, the heaviest first.
fn groups(lot: &Lot, fits: impl Fn(Weight) -> bool) -> Vec<Child> {
    /// Subtrees of more atoms than this are tried only if they have at most half those of the last one tried
    /// above them. Otherwise a long spine would take quadratic time.
    const SMALL: usize = 16;
    let nodes = lot.tree.nodes();
    // For each node, the number of atoms in the deepest subtree that is tried among it and its ancestors.
    let mut last_tried = filled(usize::MAX, nodes.len());
    let mut groups: Vec<_> = lot.tree.leaf_ids().map(Child::Leaf).collect();
    for node in lot.tree.top_down().filter(|&node| node != NodeId::ROOT) {
        let atoms = nodes[node].leaves().len();
        let above = last_tried[nodes[node].parent];
        if atoms > 1 && atoms <= SMALL.max(above / 2) && fits(nodes[node].weight) {
            groups.push(Child::Node(node));
            last_tried[node] = atoms;
        } else {
            last_tried[node] = above;
        }
    }
    sort_by_key(&mut groups, |&group| {
        (Reverse((lot.tree.weight_of(group), lot.tree.leaves_of(group).len())), group)
    });
    groups
}
