//! Has a scan whose conditions name keys or parents open only their partitions.
//!
//! Leaving the others to be pruned as the plan runs would still plan, lock and start each of them, which takes
//! many times as long as such a query.

use std::collections::BTreeSet;
use std::rc::Rc;

use foldhash::HashMap;
use pgrx::pg_sys::Oid;

use super::facts::Fact;
use super::lookup::{Lookup, trusted_layout};
use crate::layout::lookups::CachedLayout;
use crate::layout::state::routes::Route;
use crate::pg::planning::{self, Condition, Scan, Term, Values};
use crate::table::{INBOX, key_hash};

/// What starting the scan of one partition costs, in the planner's units. It counts none.
const START_COST: f64 = 10.0;

pub fn prune(scan: &mut Scan) {
    let Some(cached) = CachedLayout::of(scan.table) else { return };
    let conditions = scan.conditions();
    let choose = |is_wanted: fn(&Term) -> bool| {
        Lookup::choose(
            &cached,
            &Vec::from_iter(conditions.iter().filter(|it| is_wanted(&it.term))),
            Some(scan),
        )
    };
    let (Some((fixed, _)), table) = (choose(Term::is_fixed), scan.table) else { return };
    // A cursor is left to the gates, but for one over shards, which has no current row to update.
    let constant = choose(Term::is_constant).filter(|_| cached.has_shards || !scan.is_of_cursor());
    if fixed.arguments.iter().any(|it| it.term.has_parameters()) {
        planning::surcharge(START_COST * cached.weight());
    }
    if scan.is_written && fixed.index.is_some() {
        Fact::Writes { table, lookup: fixed }.note();
    }
    // So is a scan whose plan would tell of rows that the caller may not see.
    let constant = constant.filter(|(_, used)| scan.may_reveal(used));
    let Some(((lookup, used), cached)) =
        constant.zip(trusted_layout(table).filter(|it| Rc::ptr_eq(it, &cached)))
    else {
        return;
    };
    let Some(mut values) = lookup.values(|it| it.term.constant(it.is_list)) else { return };
    let Some(routes) = lookup.routes(&cached, &values) else { return };
    let Some(bins) = routes.iter().map(|route| route.bin).collect::<Option<BTreeSet<_>>>() else { return };
    scan.keep_only(bins.iter().copied());
    let is_narrowed = lookup.index.is_none() && used[0].is_list && bins.len() > 2 && scan.is_read_once();
    if is_narrowed {
        narrow(scan, used[0], cached, values.remove(0).0, &routes);
    }
    Fact::Lies { table, lookup, is_narrowed, routes }.note();
}

/// Gives each partition only the nodes that it has rows under. Each would weigh and hash the whole list.
///
/// A shard gets them all, since in its own snapshot a row may have passed from one of them to another.
fn narrow(
    scan: &mut Scan,
    condition: &Condition,
    cached: Rc<CachedLayout>,
    nodes: Values,
    routes: &BTreeSet<Route>,
) {
    let mut by_bin = HashMap::<_, Vec<usize>>::default();
    for (at, node) in nodes.all.iter().map(|node| key_hash(cached.layout.parent.of, node.value())).enumerate()
    {
        let own = routes.range(Route { node, bin: None }..).take_while(|route| route.node == node);
        own.for_each(|route| by_bin.entry(route.bin).or_default().push(at));
    }
    scan.narrow(condition, move |partition: Oid| {
        let partition = cached
            .partitions
            .get(&partition)
            .filter(|it| it.remote.is_none() && !it.bound.is_default && !it.names(Some(INBOX)))?;
        let own = partition.bins().filter_map(|bin| by_bin.get(&Some(bin))).flatten();
        Term::of_list(nodes.of, own.map(|&at| nodes.all[at].value()))
    });
}
