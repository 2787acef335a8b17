//! Packs a leaf table from its sums.
//!
//! The slices are packed first. If that cuts no group, it is the answer. Otherwise the chunks of the groups
//! that it cuts are dealt to their bins in key order, and since real rows do not divide as slices do, the
//! result is mended. Where that costs dispersal, the chunks are packed afresh too, and the better is kept.

use std::collections::BTreeMap;

use sbp_core::groups::{Portion, Slicer, deal};
use sbp_core::interrupt::{Polled, filled};
use sbp_core::rebalance::{Wishes, rebalance};
use sbp_core::{BinId, Error, Placement, Problem, Size, Weight, dispersal};

use crate::packing::read::sums::Sums;
use crate::packing::resolve::Oversize;
use crate::packing::{solve, wording};
use crate::pg::Phase;

/// The number of the bin of each item that is planted.
pub type Numbers = Vec<u32>;

/// The bins of a group that is cut, and what each is to get, in the order in which they are dealt to.
type Portions = Vec<(u32, Weight)>;

pub fn pack(sums: &mut Sums) -> Numbers {
    if sums.request.options.oversize == Oversize::Error {
        sums.refuse_oversize(problem(sums).bins.largest().capacity);
    }
    try_pack(sums).unwrap_or_else(|error| wording::of_packing(&error, &sums.data).raise())
}

/// Rows that are heavier than the capacity get a bin each.
pub fn try_pack(sums: &mut Sums) -> Result<Numbers, Error> {
    let slicer = Slicer::new(&problem(sums).bins, sums.data.tree.total_weight());
    sums.plant_slices(&slicer);
    // What cannot be done with slices or chunks may yet be done with rows.
    let depends_on_items = |error: &Error| {
        matches!(
            error,
            Error::TooFewBins { .. } | Error::TooManyBins { .. } | Error::NoPacking | Error::NotFound
        )
    };
    match afresh(sums).and_then(|numbers| realize(sums, &slicer, &numbers)) {
        Err(error) if depends_on_items(&error) => sums.plant_finest(),
        result => return result,
    }
    let are_rows = sums.items.iter().polled().all(|item| item.sum.rows == 1);
    afresh(sums).map_err(|error| if depends_on_items(&error) && !are_rows { Error::NotFound } else { error })
}

fn problem(sums: &Sums) -> Problem {
    solve::problem(sums.request, &sums.data)
}

fn afresh(sums: &Sums) -> Result<Numbers, Error> {
    let (mut phase, tree) = (Phase::start(), &sums.data.tree);
    let (placement, numbers, _) = solve::pack(sums.request.algo, tree, &problem(sums))?;
    phase.done(&format!("solve with {}", sums.request.algo.name()), tree.leaf_count());
    let mut by_item = filled(0, sums.items.len());
    tree.leaf_ids().for_each(|leaf| by_item[sums.item_of(leaf)] = numbers[placement.bins[leaf]]);
    Ok(by_item)
}

/// From a packing of the slices to one of real rows.
fn realize(sums: &mut Sums, slicer: &Slicer, of_slices: &Numbers) -> Result<Numbers, Error> {
    let bins = problem(sums).bins;
    let largest = bins.largest().limit;
    let mut spare: BTreeMap<u32, i128> = BTreeMap::new();
    let (mut portions, mut passes_fill) = (vec![Portions::new(); sums.groups.len()], false);
    let mut is_cut = filled(false, sums.groups.len());
    for (item, &number) in sums.items.iter().zip(of_slices).polled() {
        let (group, weight) = (item.group as usize, item.sum.weight);
        // A row that needs a bin to itself is found by the look, and placed by the mending.
        if weight > largest && sums.groups[group].sum.rows > 1 {
            is_cut[group] = true;
            continue;
        }
        let spare =
            spare.entry(number).or_insert_with(|| bins.size(number).map_or(0, |size| size.limit.into()));
        *spare -= i128::from(weight);
        passes_fill |= *spare < 0 && weight <= largest;
        match portions[group].iter_mut().rev().find(|portion| portion.0 == number) {
            Some(portion) => portion.1 += weight,
            None => portions[group].push((number, weight)),
        }
        is_cut[group] |= portions[group].len() > 1;
    }
    if !is_cut.contains(&true) {
        return Ok(of_slices.clone());
    }

    let mut cutters = BTreeMap::new();
    for (group, portions) in portions.iter_mut().enumerate().polled().filter(|(group, _)| is_cut[*group]) {
        portions.sort_by_key(|portion| (spare[&portion.0], portion.0));
        let mut position = 0;
        let marks = portions.iter().map(|portion| (position += portion.1, position).1).collect();
        cutters.insert(group as u32, slicer.cutter(marks));
    }
    sums.plant_chunks(cutters);

    let mut dealt = Vec::with_capacity(sums.items.len());
    for items in sums.items.chunk_by(|a, b| a.group == b.group).polled() {
        let portions = &portions[items[0].group as usize];
        if !is_cut[items[0].group as usize] || portions.is_empty() {
            dealt.extend(items.iter().map(|_| portions.first().map(|portion| portion.0)));
            continue;
        }
        let asked: Vec<_> =
            portions.iter().map(|&(number, weight)| Portion { weight, spare: spare[&number] }).collect();
        let weights = || items.iter().map(|item| item.sum.weight);
        let mut given = deal(weights().filter(|&weight| weight <= largest), &asked).into_iter();
        portions.iter().for_each(|&(number, weight)| *spare.entry(number).or_default() += i128::from(weight));
        for weight in weights() {
            let number = if weight <= largest { given.next().map(|at| portions[at].0) } else { None };
            number.inspect(|&number| *spare.entry(number).or_default() -= i128::from(weight));
            dealt.push(number);
        }
    }

    let mended = mend(sums, &dealt, passes_fill);
    let cost = |numbers: &[Option<u32>]| dispersal::total(&sums.data.tree, &placement(sums, numbers).0);
    let ranked = |numbers: Numbers| (cost(&numbers.iter().copied().map(Some).collect::<Vec<_>>()), numbers);
    match mended.map(ranked) {
        Some((mended, numbers)) if mended <= cost(&dealt) => Ok(numbers),
        Some(mended) => {
            Ok(afresh(sums).map(ranked).ok().filter(|fresh| fresh.0 < mended.0).unwrap_or(mended).1)
        }
        None => afresh(sums),
    }
}

/// The placement of the leaves whose items have these numbers, and the numbers of its bins.
pub fn placement(sums: &Sums, by_item: &[Option<u32>]) -> (Placement, Vec<u32>) {
    solve::numbered(|| sums.data.tree.leaf_ids().map(|leaf| by_item[sums.item_of(leaf)]))
}

/// Makes the few moves after which every bin keeps to its limit and to the rules, if there are any.
fn mend(sums: &Sums, dealt: &[Option<u32>], passes_fill: bool) -> Option<Numbers> {
    let (tree, problem) = (&sums.data.tree, problem(sums));
    let mut strict = problem.clone();
    if !passes_fill {
        strict.bins = problem.bins.resized(|size| Size::full(size.limit));
    }
    let ((current, numbers), mut mended) = (placement(sums, dealt), dealt.to_vec());
    if current.bins.contains(&BinId::NONE) || sbp_core::verify(tree, &strict, &current, &numbers).is_err() {
        for (leaf, number) in rebalance(tree, &strict, &Wishes::default(), current, &numbers).ok()?.moves {
            mended[sums.item_of(leaf)] = Some(number);
        }
    }
    let (placement, numbers) = placement(sums, &mended);
    sbp_core::verify(tree, &problem, &placement, &numbers).ok()?;
    let floor = if problem.even { tree.total_weight().div_ceil(2 * numbers.len() as Weight) } else { 0 };
    placement.loads(tree).iter().all(|&load| load >= floor).then(|| mended.into_iter().flatten().collect())
}
