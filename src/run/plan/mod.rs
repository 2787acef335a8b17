//! From a layout's tables to the moves that a run makes. The same pass gives the routes and the tally.

pub mod decide;
pub mod queue;
pub mod survey;
pub mod tally;

pub use queue::Queue;
pub use tally::Tally;

use sbp_core::interrupt::{Polled, filled};
use sbp_core::{LeafId, RowId};
use survey::{Leaves, Survey};

use crate::layout::state::routes::{Route, Routes};
use crate::layout::{Layout, Move};
use crate::packing::read::sums::Sums;
use crate::pg::{Failure, Sorter};
use crate::table::{INBOX, not_ready};

pub struct Plan {
    /// In an order in which no bin is overfilled on the way, and within that in tree order.
    pub moves: Queue,
    /// That of the leaves which had a bin, and get another.
    pub weight_moved: sbp_core::Weight,
    pub before: Tally,
    /// Once every move is made.
    pub after: Tally,
    /// Those that the rows will need then, if the pass could tell.
    pub routes: Option<Routes>,
    /// The rows and rules that were left out, so that the rest could be planned.
    pub held: Vec<Failure>,
}

impl Plan {
    pub fn new(layout: &Layout) -> Self {
        Survey::with(layout, |mut survey| {
            let (moves, left) = survey.decide();
            left.into_iter().for_each(Failure::notice);
            let data = survey.data();
            let mut bins: Vec<_> = data.tree.leaf_ids().map(|leaf| survey.bin(leaf)).collect();
            let before = Tally::new(&survey, &bins);
            let placed = moves.iter().filter(|it| bins[it.0].is_some_and(|bin| bin >= 0));
            let weight_moved = placed.map(|it| survey.sum(it.0).weight).sum();
            moves.iter().polled().for_each(|&(leaf, to)| bins[leaf] = Some(to as i32));
            let after = if moves.is_empty() { before.clone() } else { Tally::new(&survey, &bins) };
            let (moves, routes, is_whole) = match &survey.leaves {
                Leaves::Each(_) => (moves_of_rows(layout, &survey, &moves), None, true),
                Leaves::Summed(sums) => {
                    let (moves, is_whole) = moves_of_sums(sums, &moves);
                    (moves, survey.held.is_empty().then(|| routes(layout, sums, &bins)), is_whole)
                }
            };
            if !is_whole {
                let message = format!("{} has rows without a key, which cannot be moved", layout.table);
                survey.held.push(not_ready(message, "Give every row a key."));
            }
            Self {
                moves,
                weight_moved,
                before,
                after,
                routes: routes.filter(|_| is_whole),
                held: survey.held,
            }
        })
    }

    /// How the rows lie now, and what a plan would leave out. It fails where planning would.
    pub fn rehearse(layout: &Layout) -> (Tally, Vec<Failure>) {
        Survey::with(layout, |mut survey| {
            let now = Tally::as_found(&survey);
            survey.decide();
            (now, survey.held)
        })
    }

    pub fn tally(layout: &Layout) -> Tally {
        Survey::with(layout, |survey| Tally::as_found(&survey))
    }
}

fn moves_of_rows(layout: &Layout, survey: &Survey, moves: &[(LeafId, u32)]) -> Queue {
    let (data, mut queue) = (survey.data(), Queue::default());
    let mut add = |row: RowId, to, weight| {
        queue.push(&Move::new(data.rows.get(row).1, data.stored_bin(row), to, weight))
    };
    moves
        .iter()
        .polled()
        .for_each(|&(leaf, to)| add(data.tree.leaf_rows()[leaf], to as i32, data.tree.weights()[leaf]));
    // A row that got a bin as a leaf, and children since, is no leaf to place, but must leave a drained bin.
    let (bins, mut is_leaf) = (layout.bins(), filled(false, data.rows.leaves().len()));
    data.tree.leaf_rows().iter().polled().for_each(|&row| is_leaf[row] = true);
    let is_stranded =
        |&row: &RowId| !is_leaf[row] && data.stored_bin(row).is_some_and(|bin| layout.is_closed(bin, &bins));
    (0..is_leaf.len()).polled().map(RowId::new).filter(is_stranded).for_each(|row| add(row, INBOX, 0));
    queue
}

/// Looks up the keys of the rows that move. Also says whether all of them have one.
fn moves_of_sums(sums: &Sums, moves: &[(LeafId, u32)]) -> (Queue, bool) {
    if moves.is_empty() {
        return (Queue::default(), true);
    }
    let (mut turns, mut sorter, mut is_whole) = (filled(None, sums.items.len()), Sorter::default(), true);
    (0..)
        .zip(moves)
        .polled()
        .for_each(|(turn, &(leaf, to))| turns[sums.item_of(leaf)] = Some((turn, to as i32)));
    sums.rows_of(
        |item| turns[item].is_some(),
        |item, key, weight| {
            let from = sums.groups[sums.items[item].group as usize].bin;
            match key.zip(turns[item]) {
                Some((key, (turn, to))) => sorter.push(&Move::new(key, from, to, weight).encoded(turn)),
                None => is_whole = false,
            }
        },
    );
    (Queue::sorted(sorter), is_whole)
}

fn routes(layout: &Layout, sums: &Sums, bins: &[Option<i32>]) -> Routes {
    let of_leaf = |leaf: LeafId| {
        let parents = sums.parents_of(&sums.groups[sums.items[sums.item_of(leaf)].group as usize]);
        parents.filter_map(move |parent| {
            Route::of_row(layout.parent.of, parent.map(|at| sums.parents.get(at)), bins[leaf])
        })
    };
    sums.data.tree.leaf_ids().flat_map(of_leaf).collect()
}
