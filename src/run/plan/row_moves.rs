//! Turns the moves of a tree's leaves into moves of the rows that they stand for.

use sbp_core::interrupt::{Polled, filled};
use sbp_core::{LeafId, RowId};

use super::queue::Queue;
use super::survey::{Leaves, Survey};
use crate::layout::{Layout, Move};
use crate::packing::read::sums::Sums;
use crate::packing::read::{Dataset, TypedKey};
use crate::pg::Sorter;
use crate::table::INBOX;

#[derive(Default)]
pub struct RowMoves {
    pub queue: Queue,
    /// Some rows that should move have no key, and so are not in the queue.
    pub lacks_keys: bool,
}

/// Where the rows of a leaf go, and when.
#[derive(Clone, Copy)]
struct Departure {
    turn: u32,
    to: i32,
}

/// The moves of the rows, in the order of the moves of their leaves.
pub fn of_leaves(layout: &Layout, survey: &Survey, moves: &[(LeafId, u32)]) -> RowMoves {
    match &survey.leaves {
        Leaves::Rows(data) => RowMoves { queue: of_single_rows(layout, data, moves), lacks_keys: false },
        Leaves::Summed(sums) => of_sums(sums, moves),
    }
}

fn of_single_rows(layout: &Layout, data: &Dataset, moves: &[(LeafId, u32)]) -> Queue {
    let mut queue = Queue::default();
    let mut add = |row: RowId, to, weight| {
        let TypedKey { key, .. } = data.rows.get(row);
        queue.push(&Move::new(key, data.stored_bin(row), to, weight));
    };
    for &(leaf, to) in moves.iter().polled() {
        add(data.tree.leaf_rows()[leaf], to as i32, data.tree.weights()[leaf]);
    }

    // A row that got a bin as a leaf, and children since, is no leaf to place, but must leave a drained bin.
    let bins = layout.bins();
    let mut is_leaf = filled(false, data.rows.leaves().len());
    for &row in data.tree.leaf_rows().iter().polled() {
        is_leaf[row] = true;
    }
    for row in (0..is_leaf.len()).polled().map(RowId::new) {
        if !is_leaf[row] && data.stored_bin(row).is_some_and(|bin| layout.is_closed(bin, &bins)) {
            add(row, INBOX, 0);
        }
    }
    queue
}

/// Reads the keys of the rows that move, which the sums do not have.
fn of_sums(sums: &Sums, moves: &[(LeafId, u32)]) -> RowMoves {
    if moves.is_empty() {
        return RowMoves::default();
    }
    let mut departures = filled(None, sums.items.len());
    for (turn, &(leaf, to)) in (0..).zip(moves).polled() {
        departures[sums.item_of(leaf)] = Some(Departure { turn, to: to as i32 });
    }

    let mut sorter = Sorter::default();
    let mut lacks_keys = false;
    sums.rows_of(
        |item| departures[item].is_some(),
        |item, key, weight| {
            if let (Some(key), Some(Departure { turn, to })) = (key, departures[item]) {
                // An item is some rows of one group, which share their parent and their bin.
                let group = &sums.groups[sums.items[item].group as usize];
                let from = group.bin;
                sorter.push(&Move::new(key, from, to, weight).encoded(turn));
            } else {
                lacks_keys = true;
            }
        },
    );
    RowMoves { queue: Queue::sorted(sorter), lacks_keys }
}
