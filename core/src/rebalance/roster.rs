//! The *roster* is the list of the bins of a placement that is being mended, indexed by their room.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::tally::Tally;
use super::wishes::Wishes;
use crate::interrupt::{Polled, sort_by_key};
use crate::{BinId, Bins, LeafId, Size, Weight};

pub struct Bin {
    pub number: u32,
    pub size: Size,
    /// Whether the bin must end empty: it is being drained, or is not among the bins there should be.
    pub closed: bool,
    /// The only zone that the bin may hold. An empty bin has none, unless it is reserved.
    pub zone: Option<u32>,
    /// Whether the bin keeps its zone even while it is empty.
    pub reserved: bool,
    pub load: Weight,
    pub members: BTreeSet<LeafId>,
    /// The members that came from other bins.
    pub arrivals: Tally,
}

/// A bin's place in the index by room: by zone, then from the most room to the least.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct RoomKey {
    zone: Option<u32>,
    below_limit: Reverse<Weight>,
    below_capacity: Reverse<Weight>,
    number: u32,
    bin: BinId,
}

impl RoomKey {
    fn of(bin: BinId, entry: &Bin) -> Self {
        Self {
            zone: entry.zone,
            below_limit: Reverse(entry.size.limit.saturating_sub(entry.load)),
            below_capacity: Reverse(entry.size.capacity.saturating_sub(entry.load)),
            number: entry.number,
            bin,
        }
    }

    /// The lowest key that a bin of this zone can have.
    fn first_in(zone: Option<u32>) -> Self {
        let most = Reverse(Weight::MAX);
        Self { zone, below_limit: most, below_capacity: most, number: 0, bin: BinId(0) }
    }
}

pub struct Roster {
    pub all: Vec<Bin>,
    pub largest: Size,
    /// How many bins hold something.
    pub in_use: usize,
    /// Whether further bins may be opened.
    pub may_open: bool,
    /// Whether every bin that is not closed must hold something.
    pub forbids_empty: bool,
    by_number: BTreeMap<u32, BinId>,
    /// The bins that are not closed.
    by_room: BTreeSet<RoomKey>,
    /// Every number from 1 to just below this one is taken.
    first_unused: u32,
}

impl std::ops::Index<BinId> for Roster {
    type Output = Bin;

    fn index(&self, bin: BinId) -> &Bin {
        &self.all[bin]
    }
}

impl Roster {
    /// A roster of empty bins: those of `numbers` first, then any others that there should be.
    pub fn new(bins: &Bins, wishes: &Wishes, numbers: &[u32]) -> Self {
        let mut roster = Self {
            all: Vec::new(),
            largest: bins.largest(),
            in_use: 0,
            may_open: bins.count().is_none(),
            forbids_empty: matches!(bins, Bins::Exactly(..)),
            by_number: BTreeMap::new(),
            by_room: BTreeSet::new(),
            first_unused: 1,
        };
        let drain: BTreeSet<_> = wishes.drain.iter().copied().collect();
        let expected = 1..=bins.count().unwrap_or(0);
        for number in numbers.iter().chain(&drain).copied().chain(expected).polled() {
            let size = bins.size(number);
            let closed = drain.contains(&number) || size.is_none();
            roster.find_or_add(number, size.unwrap_or(roster.largest), closed);
        }
        roster
    }

    fn find_or_add(&mut self, number: u32, size: Size, closed: bool) -> BinId {
        if let Some(bin) = self.find(number) {
            return bin;
        }
        let bin = BinId::new(self.all.len());
        let entry = Bin {
            number,
            size,
            closed,
            zone: None,
            reserved: false,
            load: 0,
            members: BTreeSet::new(),
            arrivals: Tally::default(),
        };
        if !closed {
            self.by_room.insert(RoomKey::of(bin, &entry));
        }
        self.by_number.insert(number, bin);
        self.all.push(entry);
        bin
    }

    /// The bin of this number, which is opened if there is none.
    pub fn find_or_open(&mut self, number: u32) -> BinId {
        self.find_or_add(number, self.largest, false)
    }

    pub fn find(&self, number: u32) -> Option<BinId> {
        self.by_number.get(&number).copied()
    }

    /// The bins that there are at the time of the call. A loop over them may open others.
    pub fn ids(&self) -> impl Iterator<Item = BinId> + use<> {
        (0..self.all.len()).map(BinId::new).polled()
    }

    /// Changes a bin, and keeps the index by room and the count of bins in use true.
    pub fn update(&mut self, bin: BinId, change: impl FnOnce(&mut Bin)) {
        let entry = &mut self.all[bin];
        self.by_room.remove(&RoomKey::of(bin, entry));
        self.in_use -= usize::from(!entry.members.is_empty());

        change(entry);

        self.in_use += usize::from(!entry.members.is_empty());
        if !entry.closed {
            self.by_room.insert(RoomKey::of(bin, entry));
        }
    }

    /// The open bins of a zone, the roomiest first. With `None`, the empty bins.
    pub fn roomiest(&self, zone: Option<u32>) -> impl Iterator<Item = BinId> {
        let from_zone = self.by_room.range(RoomKey::first_in(zone)..);
        from_zone.take_while(move |key| key.zone == zone).map(|key| key.bin)
    }

    /// The largest empty bin. If there is none, it opens one, if that is allowed.
    pub fn find_or_open_empty(&mut self) -> Option<BinId> {
        let empty = self.roomiest(None).next();
        if empty.is_none() && self.may_open {
            return Some(self.open());
        }
        empty
    }

    /// Opens a bin with the lowest number that is free.
    pub fn open(&mut self) -> BinId {
        while self.by_number.contains_key(&self.first_unused) {
            self.first_unused += 1;
        }
        self.find_or_open(self.first_unused)
    }

    /// Deals out the numbers of these bins again, the lowest to those that hold something.
    pub fn number_used_first(&mut self, mut bins: Vec<BinId>) {
        let mut numbers: Vec<_> = bins.iter().map(|&bin| self.all[bin].number).collect();
        sort_by_key(&mut numbers, |&number| number);
        sort_by_key(&mut bins, |&bin| (self.all[bin].members.is_empty(), self.all[bin].number));
        for (bin, number) in bins.into_iter().zip(numbers).polled() {
            self.update(bin, |entry| entry.number = number);
            self.by_number.insert(number, bin);
        }
    }

    pub fn is_overfull(&self, bin: BinId) -> bool {
        self.would_overfill(bin, self.all[bin].load, self.all[bin].members.len())
    }

    /// Whether a bin would be overfull with this load in this many leaves. A leaf above every capacity
    /// does not overfill a bin that it has to itself.
    pub fn would_overfill(&self, bin: BinId, load: Weight, leaves: usize) -> bool {
        load > self.all[bin].size.capacity && !(leaves == 1 && load > self.largest.capacity)
    }

    /// Whether a leaf of this weight may move into a bin that holds `load` at the time.
    pub fn admits(&self, bin: BinId, load: Weight, weight: Weight) -> bool {
        load + weight <= self.all[bin].size.capacity || (load == 0 && weight > self.largest.capacity)
    }

    /// Whether a bin is empty and should not be.
    pub fn wants_leaves(&self, bin: BinId) -> bool {
        self.forbids_empty && !self.all[bin].closed && self.all[bin].members.is_empty()
    }
}
