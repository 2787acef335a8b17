//! The *roster* is the list of the bins of a placement that is being mended, indexed by their room.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::wishes::Wishes;
use crate::interrupt::{Polled, sort_by_key};
use crate::{BinId, Bins, LeafId, Size, Weight};

pub struct Bin {
    pub number: u32,
    pub size: Size,
    /// It is being drained, or is not among the bins there should be.
    pub closed: bool,
    /// The only zone that it may hold. An empty bin has none, unless it is reserved.
    pub zone: Option<u32>,
    /// It keeps its zone even while it is empty.
    pub reserved: bool,
    pub load: Weight,
    pub members: BTreeSet<LeafId>,
    /// How many of them came from other bins, and their weight.
    pub arrivals: usize,
    pub arrived: Weight,
}

type Room = Reverse<[Weight; 2]>;

pub struct Roster {
    pub all: Vec<Bin>,
    pub largest: Size,
    /// The bins that hold something.
    pub in_use: usize,
    /// Whether further bins may be opened, and whether every bin must hold something.
    pub more: bool,
    pub none_empty: bool,
    by_number: BTreeMap<u32, BinId>,
    /// The bins that are not closed: by zone, then from the most room below the limit to the least,
    /// then likewise below the capacity.
    by_room: BTreeSet<(Option<u32>, Room, u32, BinId)>,
    first_unused: u32,
}

impl std::ops::Index<BinId> for Roster {
    type Output = Bin;

    fn index(&self, bin: BinId) -> &Bin {
        &self.all[bin]
    }
}

impl Roster {
    /// Empty bins: those of `numbers` first, then any others that there should be.
    pub fn new(bins: &Bins, wishes: &Wishes, numbers: &[u32]) -> Self {
        let mut roster = Self {
            all: Vec::new(),
            largest: bins.largest(),
            in_use: 0,
            more: bins.count().is_none(),
            none_empty: matches!(bins, Bins::Exactly(..)),
            by_number: BTreeMap::new(),
            by_room: BTreeSet::new(),
            first_unused: 1,
        };
        let drain: BTreeSet<_> = wishes.drain.iter().copied().collect();
        for number in numbers.iter().chain(&drain).copied().chain(1..=bins.count().unwrap_or(0)).polled() {
            roster.add(number, bins.size(number), drain.contains(&number));
        }
        roster
    }

    fn add(&mut self, number: u32, size: Option<Size>, drained: bool) -> BinId {
        if let Some(&bin) = self.by_number.get(&number) {
            return bin;
        }
        let (bin, closed, size) =
            (BinId::new(self.all.len()), drained || size.is_none(), size.unwrap_or(self.largest));
        self.all.push(Bin {
            number,
            size,
            closed,
            zone: None,
            reserved: false,
            load: 0,
            members: BTreeSet::new(),
            arrivals: 0,
            arrived: 0,
        });
        self.by_number.insert(number, bin);
        self.update(bin, |_| {});
        bin
    }

    /// The bin of this number, which is opened if there is none.
    pub fn numbered(&mut self, number: u32) -> BinId {
        self.add(number, Some(self.largest), false)
    }

    pub fn find(&self, number: u32) -> Option<BinId> {
        self.by_number.get(&number).copied()
    }

    pub fn ids(&self) -> impl Iterator<Item = BinId> + use<> {
        (0..self.all.len()).map(BinId::new).polled()
    }

    pub fn update(&mut self, bin: BinId, change: impl FnOnce(&mut Bin)) {
        let room = |of: &Bin| [of.size.limit, of.size.capacity].map(|most| most.saturating_sub(of.load));
        let key = |of: &Bin| (of.zone, Reverse(room(of)), of.number, bin);
        let entry = &mut self.all[bin];
        self.by_room.remove(&key(entry));
        self.in_use -= usize::from(!entry.members.is_empty());
        change(entry);
        self.in_use += usize::from(!entry.members.is_empty());
        if !entry.closed {
            self.by_room.insert(key(entry));
        }
    }

    /// The open bins of a zone, the roomiest first. With `None`, the empty bins.
    pub fn roomiest(&self, zone: Option<u32>) -> impl Iterator<Item = BinId> {
        let from = (zone, Reverse([Weight::MAX; 2]), 0, BinId(0));
        self.by_room.range(from..).take_while(move |key| key.0 == zone).map(|key| key.3)
    }

    /// The largest empty bin. If there is none, a new one with the lowest number that is free.
    pub fn an_empty_bin(&mut self) -> Option<BinId> {
        let listed = self.roomiest(None).next();
        listed.or_else(|| self.more.then(|| self.open()))
    }

    pub fn open(&mut self) -> BinId {
        while self.by_number.contains_key(&self.first_unused) {
            self.first_unused += 1;
        }
        self.numbered(self.first_unused)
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

    /// A leaf above every capacity does not overfill a bin that it has to itself.
    pub fn would_overfill(&self, bin: BinId, load: Weight, leaves: usize) -> bool {
        load > self.all[bin].size.capacity && !(leaves == 1 && load > self.largest.capacity)
    }

    /// Whether a leaf of this weight may move into a bin that holds `load` at the time.
    pub fn admits(&self, bin: BinId, load: Weight, weight: Weight) -> bool {
        load + weight <= self.all[bin].size.capacity || (load == 0 && weight > self.largest.capacity)
    }

    /// Whether a bin is empty and should not be.
    pub fn wants_leaves(&self, bin: BinId) -> bool {
        self.none_empty && !self.all[bin].closed && self.all[bin].members.is_empty()
    }
}
