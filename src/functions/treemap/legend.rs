//! The colour and the name of each bin, and the legend that lists them.
//!
//! As in the core's tiles, a bin of `None` stands for leaves in several bins.

use sbp_core::interrupt::Polled;
use sbp_core::treemap::Treemap;
use sbp_core::{BinId, Weight};

use super::markup::{LONGEST_LABEL, shortened};
use crate::packing::read::Dataset;
use crate::packing::solve::Solved;

/// The most bins that the legend lists.
const MOST_BINS: usize = 2000;
const UNPLACED_COLOUR: &str = "#ffffff";
const MIXED_COLOUR: &str = "#b0b0b0";
/// In degrees.
const GOLDEN_ANGLE: f64 = 137.508;
/// The lightness of each shade, from 0 to 1.
const SHADES: [f64; 3] = [0.55, 0.66, 0.76];
const SATURATION: f64 = 0.68;

/// A colour, and what it stands for.
pub struct Entry {
    pub colour: String,
    pub text: String,
}

/// The legend of a map: each bin with its load, and then the colours that stand for no single bin.
pub fn entries(data: &Dataset, solved: &Solved, map: &Treemap) -> Vec<Entry> {
    let shown = |weight: Weight| shortened(&data.unit.times(weight).to_string(), LONGEST_LABEL);
    let loads = solved.placement.loads(&data.tree);
    let mut entries = Vec::new();
    for (index, &load) in loads.iter().enumerate().take(MOST_BINS) {
        let bin = Some(BinId::new(index));
        let text = format!("{}: {}", bin_name(solved, bin), shown(load));
        entries.push(Entry { colour: colour(solved, bin), text });
    }
    if loads.len() > MOST_BINS {
        entries.push(Entry {
            colour: UNPLACED_COLOUR.into(),
            text: format!("{} more", loads.len() - MOST_BINS),
        });
    }
    if solved.placement.bins.iter().polled().any(|bin| !bin.is_some()) {
        let weight = data.tree.total_weight() - loads.iter().sum::<Weight>();
        entries.push(Entry { colour: UNPLACED_COLOUR.into(), text: format!("unplaced: {}", shown(weight)) });
    }
    if map.tiles.iter().any(|tile| tile.contents.bin.is_none()) {
        entries.push(Entry { colour: MIXED_COLOUR.into(), text: bin_name(solved, None) });
    }
    entries
}

pub fn bin_name(solved: &Solved, bin: Option<BinId>) -> String {
    let Some(bin) = bin else { return "several bins".into() };
    match solved.numbers.get(bin.index()) {
        Some(number) => format!("bin {number}"),
        None => "unplaced".into(),
    }
}

/// The colour of a bin. Hues are a golden angle apart, in three shades, so that bins with near numbers look far
/// apart.
pub fn colour(solved: &Solved, bin: Option<BinId>) -> String {
    let Some(bin) = bin else { return MIXED_COLOUR.into() };
    let Some(&number) = solved.numbers.get(bin.index()) else { return UNPLACED_COLOUR.into() };
    let hue = (70.0 + f64::from(number) * GOLDEN_ANGLE) % 360.0;
    let lightness = SHADES[number as usize % SHADES.len()];

    // From HSL to RGB, for a lightness of at least a half.
    let amplitude = SATURATION * (1.0 - lightness);
    let channel = |offset: f64| {
        let sector = (offset + hue / 30.0) % 12.0;
        let wave = (sector - 3.0).min(9.0 - sector).clamp(-1.0, 1.0);
        (255.0 * (lightness - amplitude * wave)) as u8
    };
    format!("#{:02x}{:02x}{:02x}", channel(0.0), channel(8.0), channel(4.0))
}
