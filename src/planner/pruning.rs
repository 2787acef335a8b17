//! Has a scan that the scan node does not serve open only the partitions of the keys or parents that it names.
//!
//! Leaving the others to be pruned as the plan runs would still plan, lock and start each of them, which takes
//! many times as long as such a query.

use std::collections::BTreeSet;
use std::rc::Rc;

use foldhash::HashMap;
use pgrx::pg_sys::Oid;

use super::facts::Fact;
use super::lookup::{By, Choice, Lookup, trusted_layout};
use super::{cursors, notes, shapes, writers};
use crate::layout::lookups::{CachedLayout, ColumnValues};
use crate::layout::state::routes::Route;
use crate::pg::planning::{self, Condition, Scan, Term, Values};
use crate::table::{INBOX, stored_hashes};

/// What starting the scan of one partition costs, in the planner's units. The planner itself counts nothing for it.
const START_COST: f64 = 10.0;

/// Prunes the scan of a partitioned table that is being planned, if it has a layout and its conditions allow.
pub fn prune(scan: &mut Scan) {
    let table = scan.table;
    if let Some(cursor) = scan.cursor().filter(|_| shapes::is_converted(table)) {
        return cursors::keep_only_partitions_of(cursor, scan);
    }
    let Some(cached) = CachedLayout::of(table) else { return };
    let conditions = scan.conditions();
    let choose_among = |is_usable: fn(&Term) -> bool| {
        let usable: Vec<_> = conditions.iter().filter(|condition| is_usable(&condition.term)).collect();
        Lookup::choose(&cached, &usable, Some(scan))
    };
    let by_fixed_terms = choose_among(Term::is_fixed).map(|choice| choice.lookup);
    if scan.is_written {
        writers::note_keys(scan, &cached, by_fixed_terms.as_ref());
    }
    let Some(by_fixed_terms) = by_fixed_terms else { return };
    let by_constants = choose_among(Term::is_constant);

    // A generic plan starts every partition, so the plan cache should prefer one for the values at hand.
    if by_fixed_terms.arguments.iter().any(|argument| argument.term.has_parameters()) {
        planning::surcharge(START_COST * cached.weight());
    }

    let by_constants = by_constants.filter(|choice| may_prune(scan, choice));
    let is_trusted = trusted_layout(table).is_some_and(|trusted| Rc::ptr_eq(&trusted, &cached));
    if is_trusted && let Some(choice) = by_constants {
        keep_only_bins_of(scan, cached, choice);
    }
}

/// Whether a scan may be pruned while it is planned. Otherwise it is left to the gates.
fn may_prune(scan: &Scan, choice: &Choice) -> bool {
    // PostgreSQL removes an Append that has one partition left, and then forgets to run those again.
    if scan.is_beside_repeated_subqueries() {
        return false;
    }
    // The plan must not tell of rows that the caller may not see.
    scan.may_reveal(&choice.conditions)
}

/// Leaves out of a scan the partitions that a lookup by constants does not lead to, and notes that assumption.
fn keep_only_bins_of(scan: &mut Scan, cached: Rc<CachedLayout>, Choice { lookup, conditions }: Choice) {
    let Some(mut values) = lookup.constants() else { return };
    let Some(routes) = lookup.by.routes(&cached, &values) else { return };
    let Some(bins) = routes.iter().map(|route| route.bin).collect::<Option<BTreeSet<_>>>() else { return };
    scan.keep_only(bins.iter().copied());

    let is_narrowed =
        lookup.by == By::Parent && conditions[0].can_be_narrowed() && bins.len() > 2 && scan.is_read_once();
    if is_narrowed {
        let ColumnValues { values: nodes, .. } = values.remove(0);
        narrow(scan, conditions[0], cached, nodes, &routes);
    }
    notes::add(&Fact::InBins { table: scan.table, lookup, is_narrowed, routes });
}

/// Gives each partition only the nodes that it has rows under. Otherwise each would weigh and hash the whole list.
///
/// A shard gets them all, since in its own snapshot a row may have passed from one of them to another.
fn narrow(
    scan: &mut Scan,
    condition: &Condition,
    cached: Rc<CachedLayout>,
    nodes: Values,
    routes: &BTreeSet<Route>,
) {
    let mut positions_by_bin = HashMap::<_, Vec<usize>>::default();
    for (position, key) in nodes.all.iter().enumerate() {
        for node in stored_hashes(cached.layout.parent.of, key.value()) {
            for route in routes.range(Route { node, bin: None }..).take_while(|route| route.node == node) {
                positions_by_bin.entry(route.bin).or_default().push(position);
            }
        }
    }
    scan.narrow(condition, move |partition: Oid| {
        let partition = cached.partitions.get(&partition)?;
        if partition.remote.is_some() || partition.bound.is_default || partition.lists(Some(INBOX)) {
            return None;
        }
        let positions = partition.bins().filter_map(|bin| positions_by_bin.get(&Some(bin))).flatten();
        Term::of_list(nodes.of, positions.map(|&position| nodes.all[position].value()))
    });
}
