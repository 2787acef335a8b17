//! Packing from sums, where rows are too many to hold.
//!
//! The rows directly under a node are a *group*, known only by its [`Sum`]. A [`Slicer`] divides the heavy
//! ones into *slices*, imagined runs of rows, so that a packing can say which groups to cut and about where.
//! The rows of those alone are then read in key order, and a [`Cutter`] gathers them into *chunks*, which are
//! real. A bound on slices or chunks is no bound on the rows, which may be cut anywhere.

use crate::interrupt::{Polled, poll};
use crate::{Bins, Weight};

/// The smallest bin holds about this many slices, unless that makes more than [`MOST_ITEMS`] in all.
const SLICES_PER_BIN: u64 = 1024;
/// About the most slices or chunks that are packed at once.
pub const MOST_ITEMS: u64 = 200_000;
/// A group of up to this many slices stays whole. A bin also holds at least this many slices or chunks.
const FEW: u64 = 4;
/// A group that weighs at least a bin's limit divided by this gets fine slices too.
const LARGE: u64 = 16;

/// The totals of some rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sum {
    pub rows: u64,
    pub weight: Weight,
    /// A weight that no row exceeds.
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

/// Divides groups into slices of a size that suits the bins.
pub struct Slicer {
    /// The limit of the largest bin.
    limit: Weight,
    /// The weight of a usual slice.
    grain: Weight,
}

impl Slicer {
    pub fn new(bins: &Bins, total: Weight) -> Self {
        let limit = bins.largest().limit;
        let smallest = bins.listed().iter().map(|size| size.limit).fold(limit, Weight::min);
        Self { limit, grain: (smallest / SLICES_PER_BIN).max(total / MOST_ITEMS).min(limit / FEW) }
    }

    /// Emits slices that add up to the group. Except for its heaviest row, all its rows are taken to weigh
    /// the same.
    pub fn slice(&self, mut group: Sum, mut emit: impl FnMut(Sum)) {
        if group.rows <= 1 || group.weight <= FEW * self.grain {
            emit(group);
            return;
        }
        if !group.has_equal_rows() {
            emit(Sum::of_row(group.heaviest));
            group.rows -= 1;
            group.weight = group.weight.saturating_sub(group.heaviest);
        }

        let rows_for = |weight: Weight| share_of(group.rows, weight.max(1), group.weight).max(1);
        let weight_of = |rows: u64| share_of(group.weight, rows, group.rows);
        let rows_per_bin = rows_for(self.limit);
        let rows_per_slice = rows_for(self.grain);
        let mut done = 0;
        while done < group.rows {
            poll();
            // Each bin's worth ends in ever smaller slices, with which a bin can be filled to the row.
            let left = (rows_per_bin - done % rows_per_bin).min(group.rows - done);
            let is_tail = left <= rows_per_slice && group.weight >= self.limit / LARGE;
            let rows = if is_tail { left.div_ceil(2) } else { left.min(rows_per_slice) };
            let weight = weight_of(done + rows) - weight_of(done);
            emit(Sum { rows, weight, heaviest: group.heaviest.min(weight) });
            done += rows;
        }
    }

    /// The cutter for a group that is to be cut where the weight of its rows so far reaches each of `marks`,
    /// which ascend.
    pub fn cutter(&self, marks: Vec<Weight>) -> Cutter {
        Cutter { marks, ..Cutter::even(self.limit / FEW, u64::MAX) }
    }
}

/// `total` × `part` / `whole`, rounded down, and at most `total`.
fn share_of(total: u64, part: u64, whole: u64) -> u64 {
    (u128::from(total) * u128::from(part) / u128::from(whole.max(1))).min(total.into()) as u64
}

/// Divides a group's rows, as they come, into chunks that get smaller towards each mark, down to one row.
pub struct Cutter {
    marks: Vec<Weight>,
    most_weight: Weight,
    most_rows: u64,
    /// The weight of the rows so far.
    position: Weight,
    /// What `position` may grow to within the current chunk.
    end: Weight,
    /// How many more rows the current chunk may take.
    rows_left: u64,
}

impl Cutter {
    /// A cutter for chunks of up to this weight and this many rows. A heavier row is a chunk by itself.
    pub fn even(most_weight: Weight, most_rows: u64) -> Self {
        Self { marks: Vec::new(), most_weight, most_rows, position: 0, end: 0, rows_left: 0 }
    }

    /// Takes the next row, and says whether it is the first of a chunk.
    #[inline]
    pub fn starts_chunk(&mut self, weight: Weight) -> bool {
        let after = self.position.saturating_add(weight);
        let starts = self.rows_left == 0 || after > self.end;
        if starts {
            self.end = self.position.saturating_add(self.next_chunk_weight());
            self.rows_left = self.most_rows;
        }
        self.position = after;
        self.rows_left -= 1;
        starts
    }

    /// The most that a chunk which starts here may weigh: no more than the distance from the last mark, nor
    /// than half of that to the next.
    #[inline]
    fn next_chunk_weight(&self) -> Weight {
        let (passed, ahead) = self.marks.split_at(self.marks.partition_point(|&mark| mark <= self.position));
        let mut weight = self.most_weight;
        if let Some(mark) = passed.last() {
            weight = weight.min(self.position - mark);
        }
        if let Some(mark) = ahead.first() {
            weight = weight.min((mark - self.position) / 2);
        }
        weight
    }
}

/// What a bin is to get of a group, and the room that it has beyond that.
#[derive(Clone, Copy)]
pub struct Portion {
    pub weight: Weight,
    pub spare: i128,
}

impl Portion {
    fn holds(self, weight: i128) -> bool {
        weight <= i128::from(self.weight) + self.spare
    }
}

/// Gives each portion a run of the chunks, and returns the portion of each chunk. A portion that must stop
/// short of its weight leaves the rest to those after it, so the last may get more than it has room for.
pub fn deal(chunks: impl Iterator<Item = Weight>, portions: &[Portion]) -> Vec<usize> {
    let (least_count, _) = chunks.size_hint();
    let mut dealt = Vec::with_capacity(least_count);
    let mut current = 0;
    // What the current portion has got.
    let mut taken = 0;
    // What the portions up to the current one still lack.
    let mut owed = i128::from(portions[0].weight);
    for chunk in chunks.polled().map(i128::from) {
        while current + 1 < portions.len() && (owed <= 0 || !portions[current].holds(taken + chunk)) {
            current += 1;
            taken = 0;
            owed += i128::from(portions[current].weight);
        }
        taken += chunk;
        owed -= chunk;
        dealt.push(current);
    }
    dealt
}
