//! Packing from sums, where rows are too many to hold.
//!
//! The rows directly under a node are a *group*, known only by its [`Sum`]. A [`Slicer`] divides the heavy
//! ones into *slices*, imagined runs of rows, so that a packing can say which groups to cut and about where.
//! The rows of those alone are then read in key order, and a [`Cutter`] gathers them into *chunks*, which are
//! real. A bound on slices or chunks is no bound on the rows, which may be cut anywhere.

use crate::interrupt::{Polled, poll};
use crate::{Bins, Weight};

/// A slice is about this share of the smallest bin, unless that makes more than so many.
const SLICES_PER_BIN: u64 = 1024;
pub const MOST_ITEMS: u64 = 200_000;
/// A group of fewer slices stays whole. It also is the fewest slices or chunks to a bin.
const FEW: u64 = 4;
/// A group above this share of a bin gets fine slices too.
const LARGE: u64 = 16;

/// Some rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sum {
    pub rows: u64,
    pub weight: Weight,
    /// No row is heavier.
    pub heaviest: Weight,
}

impl Sum {
    pub fn of_row(weight: Weight) -> Self {
        Self { rows: 1, weight, heaviest: weight }
    }

    pub fn add(&mut self, other: Self) {
        self.rows += other.rows;
        self.weight = self.weight.saturating_add(other.weight);
        self.heaviest = self.heaviest.max(other.heaviest);
    }

    pub fn has_equal_rows(&self) -> bool {
        u128::from(self.rows) * u128::from(self.heaviest) == self.weight.into()
    }
}

pub struct Slicer {
    limit: Weight,
    grain: Weight,
}

impl Slicer {
    pub fn new(bins: &Bins, total: Weight) -> Self {
        let limit = bins.largest().limit;
        let smallest = bins.listed().iter().map(|size| size.limit).fold(limit, Weight::min);
        Self { limit, grain: (smallest / SLICES_PER_BIN).max(total / MOST_ITEMS).min(limit / FEW) }
    }

    /// Slices that add up to the group. But for its heaviest row, all its rows are taken to weigh the same.
    pub fn slice(&self, mut group: Sum, mut emit: impl FnMut(Sum)) {
        if group.rows <= 1 || group.weight <= FEW * self.grain {
            return emit(group);
        } else if !group.has_equal_rows() {
            emit(Sum::of_row(group.heaviest));
            (group.rows, group.weight) = (group.rows - 1, group.weight.saturating_sub(group.heaviest));
        }
        let share = |of: u64, part: u64, whole: u64| {
            (u128::from(of) * u128::from(part) / u128::from(whole.max(1))).min(of.into()) as u64
        };
        let rows_for = |weight: Weight| share(group.rows, weight.max(1), group.weight).max(1);
        let (per_bin, per_slice) = (rows_for(self.limit), rows_for(self.grain));
        let mut done = 0;
        while done < group.rows {
            poll();
            // Each bin's worth ends in ever smaller slices, with which a bin can be filled to the row.
            let left = (per_bin - done % per_bin).min(group.rows - done);
            let is_tail = left <= per_slice && group.weight >= self.limit / LARGE;
            let rows = if is_tail { left.div_ceil(2) } else { left.min(per_slice) };
            let weight = share(group.weight, done + rows, group.rows) - share(group.weight, done, group.rows);
            emit(Sum { rows, weight, heaviest: group.heaviest.min(weight) });
            done += rows;
        }
    }

    /// For a group that is to be cut where the weight of its rows so far reaches each of `marks`, ascending.
    pub fn cutter(&self, marks: Vec<Weight>) -> Cutter {
        Cutter { marks, ..Cutter::even(self.limit / FEW, u64::MAX) }
    }
}

/// Divides a group's rows, as they come, into chunks that get smaller towards each mark, down to one row.
pub struct Cutter {
    marks: Vec<Weight>,
    most_weight: Weight,
    most_rows: u64,
    /// The weight of the rows so far, and what it may grow to within the current chunk.
    position: Weight,
    end: Weight,
    rows_left: u64,
}

impl Cutter {
    /// Chunks of up to this weight and this many rows. A heavier row is a chunk by itself.
    pub fn even(most_weight: Weight, most_rows: u64) -> Self {
        Self { marks: Vec::new(), most_weight, most_rows, position: 0, end: 0, rows_left: 0 }
    }

    /// Takes the next row, and says whether it is the first of a chunk.
    #[inline]
    pub fn starts_chunk(&mut self, weight: Weight) -> bool {
        let after = self.position.saturating_add(weight);
        let starts = self.rows_left == 0 || after > self.end;
        if starts {
            let (passed, ahead) =
                self.marks.split_at(self.marks.partition_point(|&mark| mark <= self.position));
            let near = [
                passed.last().map(|mark| self.position - mark),
                ahead.first().map(|mark| (mark - self.position) / 2),
            ];
            self.end =
                self.position.saturating_add(near.into_iter().flatten().fold(self.most_weight, Weight::min));
            self.rows_left = self.most_rows;
        }
        (self.position, self.rows_left) = (after, self.rows_left - 1);
        starts
    }
}

/// What a bin is to get of a group, and the room that it has beyond that.
#[derive(Clone, Copy)]
pub struct Portion {
    pub weight: Weight,
    pub spare: i128,
}

/// Gives each portion a run of the chunks, and returns the portion of each. One that must stop short of
/// its weight leaves the rest to those after it, so the last may get more than it has room for.
pub fn deal(chunks: impl Iterator<Item = Weight>, portions: &[Portion]) -> Vec<usize> {
    let (mut current, mut taken, mut owed) = (0, 0, i128::from(portions[0].weight));
    let give = |chunk: Weight| {
        let fits =
            |portion: Portion, taken| taken + i128::from(chunk) <= i128::from(portion.weight) + portion.spare;
        while current + 1 < portions.len() && !(owed > 0 && fits(portions[current], taken)) {
            (current, taken) = (current + 1, 0);
            owed += i128::from(portions[current].weight);
        }
        (taken, owed) = (taken + i128::from(chunk), owed - i128::from(chunk));
        current
    };
    chunks.polled().map(give).collect()
}
