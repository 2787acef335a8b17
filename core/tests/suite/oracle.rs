//! Slow answers that share no code with the fast ones.

use std::collections::BTreeSet;

use sbp_core::{BinId, Cost, Placement, Tree, Weight};

pub fn dispersal_by_node(tree: &Tree, bins: &[BinId]) -> Vec<u32> {
    let mut sets = vec![BTreeSet::new(); tree.nodes().len()];
    for (&bin, &parent) in bins.iter().zip(tree.leaf_parents()).filter(|(bin, _)| bin.is_some()) {
        let mut node = parent;
        while node.is_some() && sets[node].insert(bin) {
            node = tree.nodes()[node].parent;
        }
    }
    sets.iter().map(|set| set.len() as u32).collect()
}

pub fn dispersal(tree: &Tree, bins: &[BinId]) -> Cost {
    tree.top_down()
        .zip(dispersal_by_node(tree, bins))
        .map(|(node, count)| tree.cost(node) * Cost::from(count))
        .sum()
}

/// Calls `visit` with every way to group the leaves within the capacity, each once.
pub fn for_each_packing(tree: &Tree, capacity: Weight, visit: &mut dyn FnMut(&[BinId])) {
    fn extend(weights: &[Weight], capacity: Weight, bins: &mut Vec<BinId>, visit: &mut dyn FnMut(&[BinId])) {
        let Some(weight) = weights.get(bins.len()) else { return visit(bins) };
        for bin in (0..=bins.iter().map(|bin| bin.0 + 1).max().unwrap_or(0)).map(BinId) {
            let load: Weight =
                bins.iter().zip(weights).filter(|(other, _)| **other == bin).map(|(_, w)| w).sum();
            if load + weight <= capacity {
                bins.push(bin);
                extend(weights, capacity, bins, visit);
                bins.pop();
            }
        }
    }
    extend(tree.weights(), capacity, &mut Vec::new(), visit);
}

/// The fewest bins that each node can have, each taken alone.
pub fn fewest_by_node(tree: &Tree, capacity: Weight) -> Vec<u32> {
    let mut fewest = vec![u32::MAX; tree.nodes().len()];
    for_each_packing(tree, capacity, &mut |bins| {
        for (least, count) in fewest.iter_mut().zip(dispersal_by_node(tree, bins)) {
            *least = count.min(*least);
        }
    });
    fewest
}

/// Every leaf is placed, no bin is empty or over (but for a heavy leaf alone), and bins count in tree order.
pub fn assert_packing(tree: &Tree, capacity: Weight, placement: &Placement) {
    assert_eq!(placement.bins.len(), tree.leaf_count());
    let mut contents: Vec<Vec<Weight>> = Vec::new();
    for (&bin, &weight) in placement.bins.iter().zip(tree.weights()) {
        if bin.index() == contents.len() {
            contents.push(Vec::new());
        }
        contents[bin].push(weight);
    }
    assert_eq!(contents.len(), placement.bin_count);
    for weights in contents {
        assert!(
            weights.len() == 1 || weights.iter().sum::<Weight>() <= capacity,
            "{weights:?} in {capacity}"
        );
    }
}
