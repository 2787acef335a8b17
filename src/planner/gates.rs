//! Has a scan whose keys or parents are known only as it starts, as in a join, pass over the other partitions.

#![allow(
    clippy::disallowed_methods,
    clippy::disallowed_names,
    clippy::needless_for_each,
    reason = "a scan node is to replace this file"
)]

use std::rc::Rc;

use foldhash::HashMap;

use super::lookup::{Choice, Lookup, trusted_layout};
use super::notes;
use super::setting::pruning_is_enabled;
use crate::layout::lookups::CachedLayout;
use crate::pg::planning::Probes;
use crate::pg::{self, Execution, Fork, Prepared, cache};

/// The branches of a fork that one lookup chooses among.
struct Gate {
    cached: Rc<CachedLayout>,
    lookup: Lookup,
    terms: Vec<Prepared>,
    branches: Vec<usize>,
    /// Those that name each bin, and those of the default partition.
    of_bin: HashMap<Option<i32>, Vec<usize>>,
    of_others: Vec<usize>,
    /// The layout, if its lookups can be trusted under the statement's snapshot.
    trusted: Option<Rc<CachedLayout>>,
    /// The generation of the caches in which that was settled. The layout may be dropped under a cursor.
    settled_in: Option<u64>,
}

/// The planner takes it that each probe of a join reads every partition.
pub fn price(probes: &mut Probes) {
    let Some(cached) = CachedLayout::of(probes.table) else { return };
    let Some(Choice { lookup, .. }) = Lookup::choose(&cached, &Vec::from_iter(&probes.conditions), None)
    else {
        return;
    };
    if lookup.arguments.iter().all(|it| !it.is_list) && trusted_layout(probes.table).is_some() {
        probes.reads_only(if lookup.is_by_key() { 1.0 } else { 1.5 });
    }
}

pub fn install(execution: &mut Execution) {
    // EXPLAIN ANALYZE would show which bin has a row that the caller may not see.
    let is_measured = execution.is_measured();
    let tables = execution.partitioned_tables().filter(|&table| !is_measured || pg::sees_all_of(table));
    let layouts: Vec<_> = tables.filter_map(CachedLayout::of).collect();
    if layouts.is_empty() || execution.is_own || !pruning_is_enabled() {
        return;
    }
    let is_narrowed = execution.notes().iter().any(notes::is_narrowed);
    for fork in execution.forks().into_iter().filter(|fork| fork.branches.len() > 2) {
        let (mut gates, count) = (gates_of(&fork, &layouts, is_narrowed), fork.branches.len());
        if !gates.is_empty() {
            fork.gate(move || {
                let mut chosen = vec![true; count];
                for gate in &mut gates {
                    gate.choose(&mut chosen);
                }
                chosen
            });
        }
    }
}

fn gates_of(fork: &Fork, layouts: &[Rc<CachedLayout>], is_narrowed: bool) -> Vec<Gate> {
    let mut gates: Vec<Gate> = Vec::new();
    for (at, branch) in
        fork.branches.iter().enumerate().filter_map(|(at, branch)| Some((at, branch.as_ref()?)))
    {
        let Some((cached, partition)) =
            layouts.iter().find_map(|it| Some((it, it.partitions.get(&branch.partition)?)))
        else {
            continue;
        };
        // Then constants have done what they can.
        let is_pruned = is_narrowed || fork.branches.len() < cached.partitions.len();
        let conditions = branch.conditions(cached.layout.table.oid);
        let usable = conditions
            .iter()
            .filter(|condition| fork.knows(condition.term) && !(is_pruned && condition.term.is_constant()));
        let Some(Choice { lookup, .. }) = Lookup::choose(cached, &Vec::from_iter(usable), None) else {
            continue;
        };
        let position =
            gates.iter().position(|gate| Rc::ptr_eq(&gate.cached, cached) && gate.lookup == lookup);
        let position = position.unwrap_or_else(|| {
            gates.push(Gate::new(cached.clone(), lookup, fork));
            gates.len() - 1
        });
        let gate = &mut gates[position];
        gate.branches.push(at);
        let bins = partition.bins().map(Some).chain(partition.lists(None).then_some(None));
        bins.for_each(|bin| gate.of_bin.entry(bin).or_default().push(at));
        gate.of_others.extend(partition.bound.is_default.then_some(at));
    }
    gates
}

impl Gate {
    fn new(cached: Rc<CachedLayout>, lookup: Lookup, fork: &Fork) -> Self {
        let terms = lookup.arguments.iter().map(|it| fork.prepare(it.term)).collect();
        let (branches, of_bin, of_others) = Default::default();
        Self { cached, lookup, terms, branches, of_bin, of_others, trusted: None, settled_in: None }
    }

    fn choose(&mut self, chosen: &mut [bool]) {
        let layout = &self.cached.layout;
        let is_the_same = |now: &Rc<CachedLayout>| now.layout.parent.number == layout.parent.number;
        if self.settled_in != Some(cache::generation()) {
            self.trusted = trusted_layout(layout.table.oid).filter(is_the_same);
            self.settled_in = Some(cache::generation());
        }
        let Some(cached) = &self.trusted else { return };
        let mut terms = self.terms.iter();
        let values = self.lookup.values(|it| Some(terms.next()?.values(it.is_list)));
        let Some(routes) = values.and_then(|values| self.lookup.routes(cached, &values)) else { return };
        self.branches.iter().for_each(|&at| chosen[at] = false);
        let open = routes.iter().flat_map(|route| self.of_bin.get(&route.bin).unwrap_or(&self.of_others));
        open.for_each(|&at| chosen[at] = true);
    }
}
