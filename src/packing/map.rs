//! Packs a leaf table from its sums.
//!
//! The slices are packed first. If that cuts no group, it is the answer. Otherwise the chunks of the groups
//! that it cuts are dealt to their bins in key order, and since real rows do not divide as slices do, the
//! result is mended. Where that costs dispersal, the chunks are packed afresh too, and the better is kept.

use std::collections::BTreeMap;

use sbp_core::groups::{Cutter, Portion, Slicer, deal};
use sbp_core::interrupt::{Polled, filled};
use sbp_core::rebalance::{Wishes, rebalance};
use sbp_core::{BinId, Cost, Error, NumberedPlacement, Problem, Size, Weight, dispersal};

use crate::packing::read::sums::Sums;
use crate::packing::resolve::Oversize;
use crate::packing::{solve, wording};
use crate::pg::Phase;

/// The number of the bin of each item that is planted.
pub type Numbers = Vec<u32>;

/// Packs the leaf table, or raises an error. The numbers are for the items that it leaves planted.
pub fn pack(sums: &mut Sums) -> Numbers {
    if sums.request.options.oversize == Oversize::Error {
        sums.refuse_oversize(problem(sums).bins.largest().capacity);
    }
    try_pack(sums).unwrap_or_else(|error| wording::of_packing(&error, &sums.data).raise())
}

/// Packs as [`pack`] does, but returns the core's error. Rows heavier than the capacity get a bin each.
pub fn try_pack(sums: &mut Sums) -> Result<Numbers, Error> {
    let slicer = Slicer::new(&problem(sums).bins, sums.data.tree.total_weight());
    sums.plant_slices(&slicer);
    let result = pack_afresh(sums).and_then(|of_slices| realize(sums, &slicer, &of_slices));
    if !result.as_ref().is_err_and(depends_on_items) {
        return result;
    }

    // What cannot be done with slices or chunks may yet be done with rows.
    sums.plant_finest();
    let are_rows = sums.items.iter().polled().all(|item| item.sum.rows == 1);
    match pack_afresh(sums) {
        Err(error) if depends_on_items(&error) && !are_rows => Err(Error::NotFound),
        result => result,
    }
}

/// Whether finer items might avoid an error.
fn depends_on_items(error: &Error) -> bool {
    matches!(error, Error::TooFewBins { .. } | Error::TooManyBins { .. } | Error::NoPacking | Error::NotFound)
}

fn problem(sums: &Sums) -> Problem {
    solve::problem(sums.request, &sums.data)
}

/// Runs the request's algorithm on the items that are planted.
fn pack_afresh(sums: &Sums) -> Result<Numbers, Error> {
    let tree = &sums.data.tree;
    let mut phase = Phase::start();
    let solve::Packed { placement, numbers, .. } = solve::pack(sums.request.algo, tree, &problem(sums))?;
    phase.done(&format!("solve with {}", sums.request.algo.name()), tree.leaf_count());

    let mut by_item = filled(0, sums.items.len());
    for leaf in tree.leaf_ids() {
        by_item[sums.item_of(leaf)] = numbers[placement.bins[leaf]];
    }
    Ok(by_item)
}

/// Turns a packing of the slices into one of real rows.
fn realize(sums: &mut Sums, slicer: &Slicer, of_slices: &Numbers) -> Result<Numbers, Error> {
    let mut plan = CutPlan::new(sums, of_slices);
    if !plan.is_cut.contains(&true) {
        return Ok(of_slices.clone());
    }
    plan.order_shares();
    sums.plant_chunks(plan.cutters(slicer));
    let dealt = plan.deal_chunks(sums);

    let Some(mended) = mend(sums, &dealt, plan.passes_fill) else { return pack_afresh(sums) };
    let cost_of = |numbers: &Numbers| cost(sums, &numbers.iter().copied().map(Some).collect::<Vec<_>>());
    let mended_cost = cost_of(&mended);
    if mended_cost <= cost(sums, &dealt) {
        return Ok(mended);
    }
    match pack_afresh(sums) {
        Ok(fresh) if cost_of(&fresh) < mended_cost => Ok(fresh),
        _ => Ok(mended),
    }
}

/// The weight that one bin is to get of a group.
#[derive(Clone, Copy)]
struct Share {
    bin: u32,
    weight: Weight,
}

/// What a packing of the slices says about the groups: which to cut, and how much of each goes to which bin.
struct CutPlan {
    /// The shares of each group, in the order in which they are dealt to.
    shares: Vec<Vec<Share>>,
    /// For each group, whether its rows must be read and gathered into chunks.
    is_cut: Vec<bool>,
    /// The room that each bin has below its limit, by the bin's number. It may be negative.
    spare: BTreeMap<u32, i128>,
    /// The limit of the largest bin.
    largest: Weight,
    /// Whether the slices already fill some bin beyond the option `fill`.
    passes_fill: bool,
}

impl CutPlan {
    fn new(sums: &Sums, of_slices: &Numbers) -> Self {
        let bins = problem(sums).bins;
        let largest = bins.largest().limit;
        let mut shares = vec![Vec::<Share>::new(); sums.groups.len()];
        let mut is_cut = filled(false, sums.groups.len());
        let mut spare = BTreeMap::new();
        let mut passes_fill = false;

        for (item, &bin) in sums.items.iter().zip(of_slices).polled() {
            let group = item.group as usize;
            let weight = item.sum.weight;
            // A row that needs a bin to itself is found by the look, and placed by the mending.
            if weight > largest && sums.groups[group].sum.rows > 1 {
                is_cut[group] = true;
                continue;
            }

            let limit = || bins.size(bin).map_or(0, |size| i128::from(size.limit));
            let room = spare.entry(bin).or_insert_with(limit);
            *room -= i128::from(weight);
            passes_fill |= *room < 0 && weight <= largest;

            match shares[group].iter_mut().rev().find(|share| share.bin == bin) {
                Some(share) => share.weight += weight,
                None => shares[group].push(Share { bin, weight }),
            }
            is_cut[group] |= shares[group].len() > 1;
        }
        Self { shares, is_cut, spare, largest, passes_fill }
    }

    /// Puts the bins with the most room last, since the last that is dealt to gets whatever is left over.
    fn order_shares(&mut self) {
        for (shares, &is_cut) in self.shares.iter_mut().zip(&self.is_cut).polled() {
            if is_cut {
                shares.sort_by_key(|share| (self.spare[&share.bin], share.bin));
            }
        }
    }

    /// A cutter for each group that is cut, which aims at the ends of its shares.
    fn cutters(&self, slicer: &Slicer) -> BTreeMap<u32, Cutter> {
        let mut cutters = BTreeMap::new();
        for (group, shares) in self.shares.iter().enumerate().polled() {
            if !self.is_cut[group] {
                continue;
            }
            let mut marks = Vec::with_capacity(shares.len());
            let mut position = 0;
            for share in shares {
                position += share.weight;
                marks.push(position);
            }
            cutters.insert(group as u32, slicer.cutter(marks));
        }
        cutters
    }

    /// Gives each planted item a bin. One that needs a bin to itself gets `None`.
    fn deal_chunks(&mut self, sums: &Sums) -> Vec<Option<u32>> {
        let mut dealt = Vec::with_capacity(sums.items.len());
        for items in sums.items.chunk_by(|a, b| a.group == b.group).polled() {
            let group = items[0].group as usize;
            let shares = &self.shares[group];
            if !self.is_cut[group] || shares.is_empty() {
                let bin = shares.first().map(|share| share.bin);
                dealt.extend(std::iter::repeat_n(bin, items.len()));
                continue;
            }

            let portion = |share: &Share| Portion { weight: share.weight, spare: self.spare[&share.bin] };
            let portions: Vec<_> = shares.iter().map(portion).collect();
            let weights = || items.iter().map(|item| item.sum.weight);
            let mut chosen = deal(weights().filter(|&weight| weight <= self.largest), &portions).into_iter();

            // The chunks take the place of the slices in the bins.
            for share in shares {
                *self.spare.entry(share.bin).or_default() += i128::from(share.weight);
            }
            for weight in weights() {
                let position = if weight <= self.largest { chosen.next() } else { None };
                let bin = position.map(|position| shares[position].bin);
                if let Some(bin) = bin {
                    *self.spare.entry(bin).or_default() -= i128::from(weight);
                }
                dealt.push(bin);
            }
        }
        dealt
    }
}

/// The total dispersal of the tree if the items have these bins.
fn cost(sums: &Sums, by_item: &[Option<u32>]) -> Cost {
    dispersal::total(&sums.data.tree, &placement(sums, by_item).placement)
}

/// The placement of the leaves whose items have these numbers, and the numbers of its bins.
pub fn placement(sums: &Sums, by_item: &[Option<u32>]) -> NumberedPlacement {
    solve::numbered(|| sums.data.tree.leaf_ids().map(|leaf| by_item[sums.item_of(leaf)]))
}

/// Makes the few moves after which every bin keeps to its limit and to the rules, if there are any.
fn mend(sums: &Sums, dealt: &[Option<u32>], passes_fill: bool) -> Option<Numbers> {
    let tree = &sums.data.tree;
    let problem = problem(sums);
    let mut strict = problem.clone();
    if !passes_fill {
        strict.bins = problem.bins.resized(|size| Size::full(size.limit));
    }

    let NumberedPlacement { placement: current, numbers } = placement(sums, dealt);
    let mut mended = dealt.to_vec();
    if current.bins.contains(&BinId::NONE) || sbp_core::verify(tree, &strict, &current, &numbers).is_err() {
        let plan = rebalance(tree, &strict, &Wishes::default(), current, &numbers).ok()?;
        for (leaf, number) in plan.moves {
            mended[sums.item_of(leaf)] = Some(number);
        }
    }

    let NumberedPlacement { placement, numbers } = placement(sums, &mended);
    sbp_core::verify(tree, &problem, &placement, &numbers).ok()?;
    // Bins that are to be even must each hold at least half the mean.
    let least_load = if problem.even { tree.total_weight().div_ceil(2 * numbers.len() as Weight) } else { 0 };
    if placement.loads(tree).iter().any(|&load| load < least_load) {
        return None;
    }
    Some(mended.into_iter().flatten().collect())
}
