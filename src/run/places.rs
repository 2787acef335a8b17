//! Chooses the tablespace or the server that each bin is to be in.

use std::cmp::Reverse;

use sbp_core::Weight;

use super::plan::Plan;
use crate::layout::Layout;
use crate::layout::state::bins::{Bins, Place};
use crate::pg::Failure;
use crate::table::Partition;

/// A bin moves only to a site that is lighter than its own by at least this many times its weight.
///
/// A move takes twice the bin's weight off the gap, so a gap of 1.25 becomes one of 0.75 the other way. Each move
/// thus narrows the gap by at least half the bin's weight. Otherwise bins would move to and fro as they grow.
const MIN_GAP: f64 = 1.25;

/// One of the layout's `tablespaces` and `servers`.
struct Site {
    place: Place,
    residents: Vec<Resident>,
}

/// A bin at a site.
struct Resident {
    bin: i32,
    weight: Weight,
    may_move: bool,
}

impl Site {
    fn load(&self) -> Weight {
        self.residents.iter().map(|resident| resident.weight).sum()
    }
}

/// A new place for a bin.
struct Choice {
    bin: i32,
    place: Place,
}

/// The move of a bin between two sites, which are given by their positions.
struct SiteChange {
    from: usize,
    /// The bin's position among the residents of its old site.
    resident: usize,
    to: usize,
}

/// Gives each bin that is about to be opened the least loaded place, and balances the others if the layout asks
/// for that. Stores the choices, both in `bins` and in the layout's table.
pub fn choose<'a>(
    layout: &Layout,
    plan: &Plan,
    bins: &mut Bins,
    own_partition: impl Fn(i32) -> Option<&'a Partition>,
) {
    let settings = layout.definition.settings();
    let tablespaces = settings.tablespaces().into_iter().map(Place::Tablespace);
    let places = tablespaces.chain(settings.servers().into_iter().map(Place::Server));
    let mut sites: Vec<_> = places.map(|place| Site { place, residents: Vec::new() }).collect();

    let mut choices = populate(&mut sites, plan, bins, own_partition);
    if settings.balance() {
        choices.extend(balance(&mut sites, plan.spare_budget));
    } else if best_move(&sites, Weight::MAX).is_some() {
        for site in sites.iter().filter(|site| site.residents.is_empty()) {
            idle_remark(layout, &site.place).notice();
        }
    }

    for Choice { bin, place } in choices {
        let stored = bins.entry(bin).or_default();
        stored.next = Some(place);
        layout.set_bin(bin, stored);
    }
}

/// Adds to the sites each bin that has rows after the plan, and returns the places of those that had none.
///
/// The bins that have a place come first. Then each of the others goes to the least loaded site, heaviest first.
fn populate<'a>(
    sites: &mut [Site],
    plan: &Plan,
    bins: &Bins,
    own_partition: impl Fn(i32) -> Option<&'a Partition>,
) -> Vec<Choice> {
    let mut arrivals = Vec::new();
    for (&bin, load) in &plan.after.loads {
        let next_place = bins.get(&bin).and_then(|stored| stored.next.clone());
        let own = own_partition(bin);
        let may_move = next_place.is_none() && own.is_some_and(|own| own.bound.values.len() == 1);
        let place = next_place.or_else(|| own.map(Partition::place));
        arrivals.push((place, Resident { bin, weight: load.weight, may_move }));
    }
    arrivals.sort_by_key(|(place, resident)| (place.is_none(), Reverse(resident.weight), resident.bin));

    let mut choices = Vec::new();
    for (place, resident) in arrivals {
        let candidates =
            sites.iter_mut().filter(|site| place.as_ref().is_none_or(|place| *place == site.place));
        let Some(site) = candidates.min_by_key(|site| (site.load(), site.residents.len())) else { continue };
        if place.is_none() {
            choices.push(Choice { bin: resident.bin, place: site.place.clone() });
        }
        site.residents.push(resident);
    }
    choices
}

/// Moves bins, each at most once, for as long as that evens the loads and their weight fits the budget.
fn balance(sites: &mut [Site], mut budget: Weight) -> Vec<Choice> {
    let mut choices = Vec::new();
    while let Some(SiteChange { from, resident, to }) = best_move(sites, budget) {
        let resident = sites[from].residents.swap_remove(resident);
        budget -= resident.weight;
        choices.push(Choice { bin: resident.bin, place: sites[to].place.clone() });
        sites[to].residents.push(Resident { may_move: false, ..resident });
    }
    choices
}

/// The move to the least loaded site that most lowers the sum of the squares of the loads. Of equally good moves
/// it is the last.
fn best_move(sites: &[Site], budget: Weight) -> Option<SiteChange> {
    let loads: Vec<_> = sites.iter().map(|site| site.load() as f64).collect();
    let to = (0..sites.len()).min_by(|&a, &b| loads[a].total_cmp(&loads[b]))?;

    let mut best = None;
    let mut best_gain = f64::NEG_INFINITY;
    for (from, site) in sites.iter().enumerate() {
        let gap = loads[from] - loads[to];
        for (position, resident) in site.residents.iter().enumerate() {
            let weight = resident.weight as f64;
            if !resident.may_move || !(1..=budget).contains(&resident.weight) || gap < MIN_GAP * weight {
                continue;
            }
            // The sum of the squares falls by twice this.
            let gain = weight * (gap - weight);
            if gain >= best_gain {
                best_gain = gain;
                best = Some(SiteChange { from, resident: position, to });
            }
        }
    }
    best
}

fn idle_remark(layout: &Layout, place: &Place) -> Failure {
    let place = match place {
        Place::Tablespace(name) => format!("tablespace \"{name}\""),
        Place::Server(name) => format!("server \"{name}\""),
    };
    Failure::remark(format!("{}: {place} is idle, since only new bins go there", **layout))
        .hint("To have it take its share, set option \"balance\" to true with sbp_alter_layout.")
}
