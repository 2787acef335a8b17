//! The choices that make one carving differ from another.

use fastrand::Rng;

/// A [`Style::waste`] so large that a bin may waste all the spare room.
const ANY_WASTE: f64 = 1e18;

/// How a carving fills its bins.
#[derive(Clone, Copy)]
pub struct Style {
    /// The chance that a child is passed over, in 256ths.
    pub skip: u8,
    /// The chance that a bin starts with a random child, in 256ths. Otherwise it is the heaviest.
    pub random_start: u8,
    /// Whether to split a child when that spares the current node a bin.
    pub thrift: bool,
    /// The share of its part of the spare room that a bin may waste before it splits a subtree.
    pub waste: f64,
    /// How many mean leaves' worth of room a bin keeps until it finds a way to fill it. A gap too small for
    /// any leaf would be lost.
    pub patience: f64,
    /// How many subtrees a bin tries to split before it gives up.
    pub splits: usize,
    /// The steps that a bin may spend on looking for pieces that close its gap.
    pub closing_steps: u64,
    /// Where bins have a floor, what each leaves for every later one: 0 is the floor, 1 an equal share.
    pub generosity: f64,
}

impl Style {
    /// The style that never splits a subtree by choice.
    pub const WASTEFUL: Self = Self::plain(ANY_WASTE, 0.0);
    /// A style that wastes little room.
    pub const TIGHT: Self = Self::plain(0.5, 3.0);
    /// The styles for carving a whole tree, from the one that wastes most to the one that wastes least.
    pub const FIRST: [Self; 5] =
        [Self::WASTEFUL, Self::plain(1.0, 0.0), Self::plain(1.0, 1.5), Self::TIGHT, Self::plain(0.0, 3.0)];

    const fn plain(waste: f64, patience: f64) -> Self {
        Self {
            skip: 0,
            random_start: 0,
            thrift: false,
            waste,
            patience,
            splits: 1000,
            closing_steps: 5000,
            generosity: 0.5,
        }
    }

    /// A style for carving a few bins anew.
    pub fn random(rng: &mut Rng, short_of_room: bool, has_floor: bool) -> Self {
        Self {
            skip: if rng.bool() { 0 } else { 40 },
            random_start: 50,
            thrift: rng.f64() < 0.8,
            waste: if !short_of_room && rng.f64() < 0.85 { ANY_WASTE } else { rng.f64() * rng.f64() },
            patience: if rng.bool() { 3.0 * rng.f64() } else { 0.0 },
            splits: 40,
            closing_steps: 1000,
            generosity: if has_floor { rng.f64() * rng.f64() } else { 0.0 },
        }
    }

    /// The steps for one subset sum. A bin that may waste little needs a closer one.
    pub fn subset_steps(&self) -> usize {
        if self.waste <= 1.0 && self.random_start == 0 { 1000 } else { 200 }
    }
}
