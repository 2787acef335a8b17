//! What people do without `sbp_rebalance`.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::catalogue::Leaf;

/// Adopts a fresh packing, given leaf by leaf. Its bins take the numbers of the old bins that they
/// share most weight with, the largest overlap first.
pub fn adopt(leaves: &mut [Leaf], column: usize, fresh: &[i64]) {
    let mut overlaps: BTreeMap<(i64, i64), i64> = BTreeMap::new();
    for (leaf, &bin) in leaves.iter().zip(fresh) {
        *overlaps.entry((bin, leaf.bins[column])).or_default() += leaf.weight;
    }
    let mut overlaps: Vec<_> = overlaps.into_iter().collect();
    overlaps.sort_by_key(|&(_, weight)| Reverse(weight));
    let (mut numbers, mut taken) = (BTreeMap::new(), BTreeSet::new());
    for ((new, old), _) in overlaps {
        if !numbers.contains_key(&new) && taken.insert(old) {
            numbers.insert(new, old);
        }
    }
    let mut free = (1..).filter(|number| !taken.contains(number));
    for (leaf, &bin) in leaves.iter_mut().zip(fresh) {
        leaf.bins[column] = *numbers.entry(bin).or_insert_with(|| free.next().expect("a free number"));
    }
}

/// Brings each overfull bin back to `limit`, the fullest first, blind to the tree. It sends the
/// heaviest leaves that do not overshoot to the emptiest bin, or to a new one if they do not fit there.
pub fn greedy(leaves: &mut [Leaf], column: usize, mut loads: BTreeMap<i64, i64>, capacity: i64, limit: i64) {
    let mut overfull: Vec<_> = loads.keys().copied().filter(|bin| loads[bin] > capacity).collect();
    overfull.sort_by_key(|bin| Reverse(loads[bin]));
    for from in overfull {
        let mut members: Vec<_> =
            leaves.iter_mut().filter(|leaf| leaf.bins[column] == from && leaf.weight > 0).collect();
        members.sort_by_key(|leaf| leaf.weight);
        while loads[&from] > limit {
            let fitting = members.partition_point(|leaf| leaf.weight <= loads[&from] - limit);
            let leaf = members.remove(fitting.saturating_sub(1));
            let emptiest = loads.iter().min_by_key(|bin| bin.1).filter(|bin| bin.1 + leaf.weight <= limit);
            let to = emptiest.map_or(loads.keys().max().expect("a bin") + 1, |bin| *bin.0);
            *loads.entry(from).or_default() -= leaf.weight;
            *loads.entry(to).or_default() += leaf.weight;
            leaf.bins[column] = to;
        }
    }
}
