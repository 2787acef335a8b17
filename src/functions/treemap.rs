//! `sbp_treemap`: the core's treemap as an SVG.

use std::fmt::Write;

use pgrx::pg_sys;
use sbp_core::interrupt::Polled;
use sbp_core::treemap::{Frame, Rect, Tile, Treemap};
use sbp_core::{BinId, RowId, dispersal};

use crate::packing::read::Dataset;
use crate::packing::resolve::{Purpose, Request};
use crate::packing::solve::Solved;
use crate::packing::wording::counted;
use crate::pg::sql_function;

const MARGIN: f64 = 10.0;
const CANVAS: Rect = Rect { x: MARGIN, y: 52.0, width: 1180.0, height: 700.0 };
/// The room that a character and a line of the 12-pixel font are taken to need.
const CHARACTER: f64 = 7.0;
const LINE: f64 = 15.0;
const MOST_LABELS: usize = 400;
const LONGEST_LABEL: usize = 40;
const MOST_IN_LEGEND: usize = 2000;
/// Tooltips stop here, which keeps the whole under 2 MB whatever the labels hold.
const TOOLTIP_BYTES: usize = 500_000;
const UNPLACED: &str = "#ffffff";
const MIXED: &str = "#b0b0b0";

sql_function!(sbp_treemap, |call| {
    let request = Request::new(call, 0, Purpose::Report);
    let data = Dataset::read(&request);
    let solved = Solved::new(&request, &data);
    let split = dispersal::by_node(&data.tree, &solved.placement);
    let mut picture = Picture {
        data: &data,
        solved: &solved,
        split,
        svg: String::new(),
        tooltip_bytes: 0,
        labels: Vec::new(),
    };
    picture.draw(&request);
    call.parsed(pg_sys::TEXTOID, &picture.svg)
});

struct Picture<'a> {
    data: &'a Dataset,
    solved: &'a Solved,
    /// The dispersal of each node.
    split: Vec<u32>,
    svg: String,
    tooltip_bytes: usize,
    /// The room that the labels so far take.
    labels: Vec<Rect>,
}

impl Picture<'_> {
    fn add(&mut self, element: std::fmt::Arguments) {
        writeln!(self.svg, "{element}").expect("writing to a string cannot fail");
    }

    fn draw(&mut self, request: &Request) {
        let (tree, placement) = (&self.data.tree, &self.solved.placement);
        let map = Treemap::new(tree, placement, CANVAS);
        let legend = self.legend(&map);
        let longest = legend.iter().map(|entry| entry.1.len()).max().unwrap_or(0);
        let columns = (CANVAS.width / (longest as f64 * CHARACTER + 30.0)).max(1.0) as usize;
        let legend_top = CANVAS.y + CANVAS.height + MARGIN;
        let (width, height) =
            (CANVAS.width + 2.0 * MARGIN, legend_top + legend.len().div_ceil(columns) as f64 * 18.0 + MARGIN);
        let title = escaped(&format!(
            "{}, {}: {} in {}, dispersal {}",
            request.leaves().name,
            request.algo.name(),
            counted(tree.leaf_count(), "leaf", "leaves"),
            counted(placement.bin_count, "bin", "bins"),
            self.data.cost_unit.times(dispersal::total(tree, placement)),
        ));
        self.add(format_args!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{height}\" viewBox=\"0 0 \
             {width} {height}\" \
             font-family=\"sans-serif\" font-size=\"12\">\n<title>{title}</title>\n\
             <rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n\
             <text x=\"{MARGIN}\" y=\"24\" font-size=\"18\" font-weight=\"bold\">{title}</text>\n\
             <text x=\"{MARGIN}\" y=\"42\" fill=\"#555\">Area is weight and colour is bin. A black outline \
             marks a node that is split.</text>"
        ));

        self.add(format_args!(
            "<g class=\"leaves\" stroke=\"#fff\" stroke-opacity=\".45\" stroke-width=\".5\">"
        ));
        map.tiles.iter().polled().for_each(|tile| self.tile(tile));
        for (class, is_split, colour) in [("whole", false, "#fff"), ("split", true, "#000")] {
            self.add(format_args!("</g>\n<g class=\"{class}\" fill=\"none\" stroke=\"{colour}\">"));
            for frame in &map.frames {
                if (self.split[frame.node] > 1) == is_split {
                    let stroke = (2.6 - 0.5 * f64::from(frame.level)).max(0.7);
                    self.add(format_args!("<rect {} stroke-width=\"{stroke:.1}\"/>", position(frame.rect)));
                }
            }
        }
        self.add(format_args!("</g>\n<g class=\"labels\">"));
        map.frames.iter().polled().for_each(|frame| self.label_frame(frame));
        map.tiles
            .iter()
            .polled()
            .filter(|tile| tile.contents.leaves == 1)
            .for_each(|tile| self.label_leaf(tile));
        self.add(format_args!("</g>\n<g class=\"legend\">"));
        for (at, (colour, text)) in legend.iter().enumerate() {
            let (x, y) = (
                MARGIN + (at % columns) as f64 * CANVAS.width / columns as f64,
                legend_top + (at / columns) as f64 * 18.0,
            );
            self.add(format_args!(
                "<rect x=\"{x:.0}\" y=\"{y}\" width=\"12\" height=\"12\" fill=\"{colour}\" \
                 stroke=\"#888\"/><text x=\"{:.0}\" y=\"{}\">{text}</text>",
                x + 17.0,
                y + 11.0
            ));
        }
        self.add(format_args!("</g>\n</svg>"));
    }

    /// Colours and what they stand for.
    fn legend(&self, map: &Treemap) -> Vec<(String, String)> {
        let (tree, unit, placement) = (&self.data.tree, self.data.unit, &self.solved.placement);
        let loads = placement.loads(tree);
        let entry = |(bin, &load)| {
            let bin = Some(BinId::new(bin));
            (
                self.colour(bin),
                format!(
                    "{}: {}",
                    self.bin_name(bin),
                    shortened(&unit.times(load).to_string(), LONGEST_LABEL)
                ),
            )
        };
        let mut legend: Vec<_> = loads.iter().enumerate().take(MOST_IN_LEGEND).map(entry).collect();
        if loads.len() > MOST_IN_LEGEND {
            legend.push((UNPLACED.into(), format!("{} more", loads.len() - MOST_IN_LEGEND)));
        }
        if placement.bins.iter().polled().any(|bin| !bin.is_some()) {
            let weight = unit.times(tree.total_weight() - loads.iter().sum::<u64>());
            legend.push((
                UNPLACED.into(),
                format!("unplaced: {}", shortened(&weight.to_string(), LONGEST_LABEL)),
            ));
        }
        if map.tiles.iter().any(|tile| tile.contents.bin.is_none()) {
            legend.push((MIXED.into(), self.bin_name(None)));
        }
        legend
    }

    fn bin_name(&self, bin: Option<BinId>) -> String {
        match bin.map(|bin| self.solved.numbers.get(bin.index())) {
            Some(Some(number)) => format!("bin {number}"),
            Some(None) => "unplaced".into(),
            None => "several bins".into(),
        }
    }

    /// Hues a golden angle apart, in three shades, so that bins with near numbers look far apart.
    fn colour(&self, bin: Option<BinId>) -> String {
        let Some(bin) = bin else { return MIXED.into() };
        let Some(&number) = self.solved.numbers.get(bin.index()) else { return UNPLACED.into() };
        let (hue, lightness) =
            ((70.0 + f64::from(number) * 137.508) % 360.0, [0.55, 0.66, 0.76][number as usize % 3]);
        let channel = |offset: f64| {
            let sector = (offset + hue / 30.0) % 12.0;
            (255.0
                * (lightness - 0.68 * (1.0 - lightness) * (sector - 3.0).min(9.0 - sector).clamp(-1.0, 1.0)))
                as u8
        };
        format!("#{:02x}{:02x}{:02x}", channel(0.0), channel(8.0), channel(4.0))
    }

    fn name(&self, row: RowId) -> String {
        self.data.label(row).unwrap_or_else(|| self.data.rows.text(row))
    }

    fn tile(&mut self, &Tile { rect, contents }: &Tile) {
        let mut tooltip = String::new();
        if self.tooltip_bytes < TOOLTIP_BYTES {
            let what = match contents.leaves {
                1 => shortened(&self.name(self.data.tree.leaf_rows()[contents.first]), LONGEST_LABEL),
                leaves => format!("{leaves} leaves"),
            };
            let (weight, bin) = (self.data.unit.times(contents.weight), self.bin_name(contents.bin));
            tooltip = format!(
                "<title>{}: {}, {bin}</title>",
                escaped(&what),
                shortened(&weight.to_string(), LONGEST_LABEL)
            );
            self.tooltip_bytes += tooltip.len();
        }
        self.add(format_args!(
            "<rect {} fill=\"{}\">{tooltip}</rect>",
            position(rect),
            self.colour(contents.bin)
        ));
    }

    fn label_frame(&mut self, &Frame { rect, node, .. }: &Frame) {
        let row = self.data.tree.node_rows()[node];
        if row.is_some() && rect.height >= 2.0 * LINE {
            let bins =
                if self.split[node] > 1 { format!(" ({} bins)", self.split[node]) } else { String::new() };
            // Below the labels of the nodes around it, which start in the same corner.
            let lines = (0..3).map(|line| rect.y + 2.0 + f64::from(line) * (LINE + 1.0));
            self.label(rect, lines, row, &bins, true);
        }
    }

    fn label_leaf(&mut self, &Tile { rect, contents }: &Tile) {
        let middle = std::iter::once(rect.y + (rect.height - LINE) / 2.0);
        self.label(rect, middle, self.data.tree.leaf_rows()[contents.first], "", false);
    }

    /// Writes a row's name on the first of `lines` that is inside `rect` and free.
    fn label(&mut self, rect: Rect, lines: impl Iterator<Item = f64>, row: RowId, suffix: &str, boxed: bool) {
        let room =
            (((rect.width - 8.0) / CHARACTER) as usize).saturating_sub(suffix.len()).min(LONGEST_LABEL);
        if room < 5 || rect.height < LINE || self.labels.len() == MOST_LABELS {
            return;
        }
        let text = shortened(&self.name(row), room) + suffix;
        let width = text.chars().count() as f64 * CHARACTER + 4.0;
        let overlap = |a: &Rect, b: &Rect| {
            a.x < b.x + b.width && b.x < a.x + a.width && a.y < b.y + b.height && b.y < a.y + a.height
        };
        let mut places = lines.filter(|y| y + LINE <= rect.y + rect.height).map(|y| Rect {
            x: rect.x + 2.0,
            y,
            width,
            height: LINE,
        });
        let Some(place) = places.find(|place| !self.labels.iter().any(|other| overlap(place, other))) else {
            return;
        };
        self.labels.push(place);
        if boxed {
            self.add(format_args!("<rect {} rx=\"2\" fill=\"#fff\" fill-opacity=\".8\"/>", position(place)));
        }
        self.add(format_args!(
            "<text x=\"{:.1}\" y=\"{:.1}\">{}</text>",
            place.x + 2.0,
            place.y + 11.5,
            escaped(&text)
        ));
    }
}

fn position(Rect { x, y, width, height }: Rect) -> String {
    format!("x=\"{x:.1}\" y=\"{y:.1}\" width=\"{width:.1}\" height=\"{height:.1}\"")
}

fn shortened(text: &str, most: usize) -> String {
    if text.chars().nth(most).is_none() {
        text.into()
    } else {
        text.chars().take(most - 2).chain("..".chars()).collect()
    }
}

/// Text that XML takes as text. Characters that it does not allow at all become spaces.
fn escaped(text: &str) -> String {
    let text = text.replace(
        |character: char| character.is_control() || matches!(character, '\u{fffe}' | '\u{ffff}'),
        " ",
    );
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
