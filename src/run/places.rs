//! Which tablespace or server each bin is to be in.

use std::cmp::Reverse;

use sbp_core::Weight;
use sbp_core::decimal::Round;

use super::plan::Plan;
use crate::layout::Layout;
use crate::layout::definition::decimal;
use crate::layout::state::bins::{Bins, Place};
use crate::pg::Failure;
use crate::table::Partition;

/// One of the layout's `tablespaces` and `servers`.
struct Site {
    place: Place,
    /// Each with its weight, and whether it is free to move.
    bins: Vec<(i32, Weight, bool)>,
}

impl Site {
    fn load(&self) -> Weight {
        self.bins.iter().map(|bin| bin.1).sum()
    }
}

/// Gives each bin that is about to be opened the least loaded place, heaviest first, and balances the others
/// if asked to.
pub fn choose<'a>(
    layout: &Layout,
    plan: &Plan,
    bins: &mut Bins,
    home: impl Fn(i32) -> Option<&'a Partition>,
) {
    let settings = layout.definition.settings();
    let tablespaces = settings.tablespaces().into_iter().map(Place::Tablespace);
    let places = tablespaces.chain(settings.servers().into_iter().map(Place::Server));
    let mut sites: Vec<_> = places.map(|place| Site { place, bins: Vec::new() }).collect();
    let next = |id: i32| bins.get(&id).and_then(|bin| bin.next.clone());
    let mut in_use: Vec<_> = (plan.after.loads.iter())
        .map(|(&id, load)| (next(id).or_else(|| home(id).map(Partition::place)), id, load.weight))
        .collect();
    in_use.sort_by_key(|(place, id, weight)| (place.is_none(), Reverse(*weight), *id));
    let mut chosen = Vec::new();
    for (place, id, weight) in in_use {
        let candidates =
            sites.iter_mut().filter(|site| place.as_ref().is_none_or(|place| *place == site.place));
        let Some(site) = candidates.min_by_key(|site| (site.load(), site.bins.len())) else { continue };
        let is_free = next(id).is_none() && home(id).is_some_and(|it| it.bound.values.len() == 1);
        site.bins.push((id, weight, is_free));
        chosen.extend(place.is_none().then(|| (id, site.place.clone())));
    }
    if settings.balance.0 {
        chosen.extend(balance(&mut sites, budget(layout, plan)));
    } else if best_move(&sites, Weight::MAX).is_some() {
        sites.iter().filter(|site| site.bins.is_empty()).for_each(|site| idle(layout, &site.place).notice());
    }
    for (id, place) in chosen {
        let bin = bins.entry(id).or_default();
        bin.next = Some(place);
        layout.set_bin(id, bin);
    }
}

/// What the plan's own moves leave of `max_moved`.
fn budget(layout: &Layout, plan: &Plan) -> Weight {
    let Some(most) = layout.definition.options.get("max_moved") else { return Weight::MAX };
    let most = decimal(&most.as_str().map_or_else(|| most.to_string(), str::to_owned));
    plan.after.unit.count(most, Round::Down).saturating_sub(plan.weight_moved)
}

/// Moves bins, each at most once, for as long as that evens the loads.
fn balance(sites: &mut [Site], mut budget: Weight) -> Vec<(i32, Place)> {
    let mut moves = Vec::new();
    while let Some((from, at, to)) = best_move(sites, budget) {
        let (id, weight, _) = sites[from].bins.swap_remove(at);
        sites[to].bins.push((id, weight, false));
        moves.push((id, sites[to].place.clone()));
        budget -= weight;
    }
    moves
}

/// The site, the position there and the new site of the bin whose move most lowers the sum of the loads' squares.
/// It must close the gap between the two by half its weight, or bins would move to and fro as they grow.
fn best_move(sites: &[Site], budget: Weight) -> Option<(usize, usize, usize)> {
    let loads: Vec<_> = sites.iter().map(|site| site.load() as f64).collect();
    let to = (0..sites.len()).min_by(|&a, &b| loads[a].total_cmp(&loads[b]))?;
    let all = sites
        .iter()
        .enumerate()
        .flat_map(|(from, site)| (0..).zip(&site.bins).map(move |(at, bin)| (from, at, bin)));
    let gain = |(from, at, &(_, weight, is_free)): (usize, usize, &(i32, Weight, bool))| {
        let (gap, size) = (loads[from] - loads[to], weight as f64);
        (is_free && (1..=budget).contains(&weight) && gap >= 1.25 * size)
            .then_some((size * (gap - size), (from, at, to)))
    };
    all.filter_map(gain).max_by(|a, b| a.0.total_cmp(&b.0)).map(|best| best.1)
}

fn idle(layout: &Layout, place: &Place) -> Failure {
    let place = match place {
        Place::Tablespace(name) => format!("tablespace \"{name}\""),
        Place::Server(name) => format!("server \"{name}\""),
    };
    Failure::remark(format!("{}: {place} is idle, since only new bins go there", **layout))
        .hint("To have it take its share, set option \"balance\" to true with sbp_alter_layout.")
}
