//! The one check that every packing and every plan passes on its way out of the core.
//!
//! It shares nothing with the algorithms but the meaning of the rules, so a fault in one of them is an
//! error, and never an overfull bin.

use std::collections::{BTreeMap, BTreeSet};

use crate::interrupt::{Polled, filled};
use crate::units::Units;
use crate::{BinId, Bins, Error, LeafId, Placement, Problem, Promise, Tree, Weight};

fn require(holds: bool, promise: Promise, bin: u32) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(Error::Broken { promise, bin }) }
}

/// What is in one bin.
#[derive(Clone, Copy, Default)]
struct Contents {
    load: Weight,
    leaves: u64,
}

/// The contents of each bin of a placement.
fn contents_by_bin(tree: &Tree, placement: &Placement) -> Vec<Contents> {
    let loads = placement.loads(tree).into_iter();
    loads.zip(placement.sizes()).map(|(load, leaves)| Contents { load, leaves }).collect()
}

/// Checks that the bin of this number exists and holds the contents. A leaf above every capacity may have any
/// bin to itself.
fn fits(bins: &Bins, number: u32, Contents { load, leaves }: Contents) -> Result<(), Error> {
    let size = bins.size(number).ok_or(Error::Broken { promise: Promise::Bins, bin: number })?;
    let holds = load <= size.capacity || (leaves == 1 && load > bins.largest().capacity);
    require(holds, Promise::Capacity, number)
}

/// Checks a placement that was put together outside the core.
pub fn verify(tree: &Tree, problem: &Problem, placement: &Placement, numbers: &[u32]) -> Result<(), Error> {
    packing(&Units::new(tree, problem)?, &problem.bins, placement, numbers)
}

/// Checks a placement of the original tree's leaves, whose bins have these numbers.
pub fn packing(units: &Units, bins: &Bins, placement: &Placement, numbers: &[u32]) -> Result<(), Error> {
    let placed = placement.bins.iter().polled().filter(|bin| bin.index() < numbers.len()).count();
    require(placed == units.leaves.leaf_count(), Promise::Bins, 0)?;

    let contents = contents_by_bin(units.leaves, placement);
    let mut used = 0;
    for bin in (0..placement.bin_count).polled().filter(|&bin| contents[bin].leaves > 0) {
        require(bin == 0 || numbers[bin - 1] < numbers[bin], Promise::Bins, numbers[bin])?;
        fits(bins, numbers[bin], contents[bin])?;
        used += 1;
    }
    if let Bins::Exactly(count, _) = *bins
        && placed > 0
    {
        require(used == count, Promise::Bins, 0)?;
    }
    rules(units, &placement.bins, numbers)
}

/// What moves must keep to besides the problem.
pub struct Limits<'a> {
    /// The numbers of bins that may be given nothing.
    pub closed: &'a [u32],
    /// The most weight to move, not counting leaves that had no bin.
    pub max_moved: Option<Weight>,
}

/// Makes the moves one by one, and checks each. If they are said to be `complete`, it checks the result too.
pub fn plan(
    units: &Units,
    bins: &Bins,
    (mut placement, numbers): (Placement, &[u32]),
    moves: &[(LeafId, u32)],
    limits: Limits,
    complete: bool,
) -> Result<(), Error> {
    let mut numbers = numbers.to_vec();
    let mut ids: BTreeMap<u32, BinId> = numbers.iter().copied().zip((0..).map(BinId)).polled().collect();
    let mut contents = contents_by_bin(units.leaves, &placement);
    contents.resize(numbers.len(), Contents::default());
    let closed: BTreeSet<_> = limits.closed.iter().collect();

    let mut moved = 0;
    for &(leaf, number) in moves.iter().polled() {
        let weight = units.leaves.weights()[leaf];
        let from = placement.bins[leaf];
        let to = *ids.entry(number).or_insert(BinId::new(numbers.len()));
        if to.index() == numbers.len() {
            numbers.push(number);
            contents.push(Contents::default());
        }
        if let Some(source) = contents.get_mut(from.index()) {
            source.load -= weight;
            source.leaves -= 1;
            moved += weight;
        }
        placement.bins[leaf] = to;
        contents[to].load += weight;
        contents[to].leaves += 1;

        require(!closed.contains(&number), Promise::Bins, number)?;
        // A leaf above every capacity need not wait for weightless leaves to leave its bin.
        let has_all_the_weight = contents[to].load == weight;
        let held = if has_all_the_weight { Contents { load: weight, leaves: 1 } } else { contents[to] };
        fits(bins, number, held)?;
        require(limits.max_moved.is_none_or(|most| moved <= most), Promise::MaxMoved, number)?;
    }
    require(placement.bins.iter().polled().all(|bin| bin.is_some()), Promise::Bins, 0)?;
    if !complete {
        return Ok(());
    }

    for (&number, &held) in numbers.iter().zip(&contents).polled() {
        if held.leaves > 0 {
            require(!closed.contains(&number), Promise::Bins, number)?;
            fits(bins, number, held)?;
        }
    }
    rules(units, &placement.bins, &numbers)
}

/// Checks that each unit is in one bin, that this is the bin of its pin, and that no bin holds two zones.
fn rules(units: &Units, bins: &[BinId], numbers: &[u32]) -> Result<(), Error> {
    if units.tree.leaf_count() == bins.len() && units.pins.is_empty() && units.zone_tops.len() == 1 {
        return Ok(());
    }
    let mut zone_of_bin = filled(None, numbers.len());
    for unit in units.tree.leaf_ids() {
        let bins_of_leaves = &bins[units.leaves_of(unit)];
        let bin = bins_of_leaves[0];
        let number = numbers[bin];
        let zone = units.zone(unit);
        require(bins_of_leaves.iter().polled().all(|&other| other == bin), Promise::KeepTogether, number)?;
        require(units.pin(unit).is_none_or(|pin| pin == number), Promise::Pin, number)?;
        require(*zone_of_bin[bin].get_or_insert(zone) == zone, Promise::Isolate, number)?;
    }
    Ok(())
}

/// No algorithm makes these answers, so only here can they be seen to be refused.
#[cfg(test)]
mod tests {
    use crate::units::Units;
    use crate::{
        BinId, Bins, Child, Error, LeafId, NodeId, Placement, Problem, Promise, RowId, Size, Tree, Weight,
    };

    /// The promises that a placement breaks, and that moves from it break. The leaves weigh 4, 4 and 4, the
    /// first two are under node 1, and the bins hold 10.
    fn check(
        change: fn(&mut Problem),
        before: [u32; 3],
        moves: &[(u32, u32)],
        most: Weight,
    ) -> [Option<Promise>; 2] {
        let parents = [RowId::NONE, RowId(0), RowId(0), RowId::NONE];
        let tree = Tree::build(&parents, |row| (row.index() > 0).then_some(4)).unwrap();
        let mut problem = Problem::new(Bins::Open(Size::full(10)));
        change(&mut problem);
        let units = Units::new(&tree, &problem).unwrap();
        let placement = Placement::new(before.map(|number| BinId(number - 1)).into());
        let numbers = [1, 2];
        let moves: Vec<_> = moves.iter().map(|&(leaf, to)| (LeafId(leaf), to)).collect();
        let limits = crate::check::Limits { closed: &[9], max_moved: Some(most) };
        let broken =
            |result| if let Err(Error::Broken { promise, .. }) = result { Some(promise) } else { None };
        [
            broken(crate::check::packing(&units, &problem.bins, &placement, &numbers)),
            broken(crate::check::plan(&units, &problem.bins, (placement, &numbers), &moves, limits, true)),
        ]
    }

    #[test]
    fn each_broken_promise_is_found() {
        const FAMILY: Child = Child::Node(NodeId(1));
        let both = |promise| [Some(promise); 2];
        assert_eq!(check(|_| (), [1, 1, 2], &[(0, 3)], 4), [None, None]);
        assert_eq!(check(|_| (), [1, 1, 1], &[], 0), both(Promise::Capacity));
        assert_eq!(check(|_| (), [1, 1, 2], &[(2, 1), (0, 2)], 8), [None, Some(Promise::Capacity)]);
        assert_eq!(check(|_| (), [1, 1, 2], &[(0, 3)], 3), [None, Some(Promise::MaxMoved)]);
        assert_eq!(check(|_| (), [1, 1, 2], &[(0, 9)], 4), [None, Some(Promise::Bins)]);
        assert_eq!(
            check(|problem| problem.bins = Bins::Listed(vec![Size::full(10)]), [1, 1, 2], &[], 0),
            both(Promise::Bins)
        );
        assert_eq!(
            check(|problem| problem.rules.keep_together.push(FAMILY), [1, 2, 2], &[], 0),
            both(Promise::KeepTogether)
        );
        assert_eq!(
            check(|problem| problem.rules.isolate.push(FAMILY), [1, 2, 2], &[], 0),
            both(Promise::Isolate)
        );
        assert_eq!(
            check(|problem| problem.rules.pins.push((FAMILY, 2)), [1, 1, 2], &[], 0),
            both(Promise::Pin)
        );
    }
}
