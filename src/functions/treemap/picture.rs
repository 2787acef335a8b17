//! Writes the SVG document, layer by layer: the heading, tiles, outlines, labels and the legend.

use std::fmt::{Arguments, Write};

use sbp_core::interrupt::Polled;
use sbp_core::treemap::{Frame, Rect, Tile, Treemap};
use sbp_core::{RowId, dispersal};

use super::legend;
use super::markup::{LONGEST_LABEL, escaped, position, shortened};
use crate::packing::phrases::counted;
use crate::packing::read::Dataset;
use crate::packing::resolve::Request;
use crate::packing::solve::Solved;

const MARGIN: f64 = 10.0;
const CANVAS: Rect = Rect { x: MARGIN, y: 52.0, width: 1180.0, height: 700.0 };
const LEGEND_TOP: f64 = CANVAS.y + CANVAS.height + MARGIN;
const LEGEND_ROW_HEIGHT: f64 = 18.0;
/// The width that a character of the 12-pixel font is taken to need.
const CHARACTER_WIDTH: f64 = 7.0;
const LINE_HEIGHT: f64 = 15.0;
const MOST_LABELS: usize = 400;
/// Tooltips stop at this many bytes in all, which keeps the whole under 2 MB whatever the labels hold.
const MOST_TOOLTIP_BYTES: usize = 500_000;

pub fn draw(request: &Request, data: &Dataset, solved: &Solved) -> String {
    let mut picture = Picture {
        data,
        solved,
        dispersal_by_node: dispersal::by_node(&data.tree, &solved.placement),
        svg: String::new(),
        tooltip_bytes: 0,
        labels: Vec::new(),
    };
    let map = Treemap::new(&data.tree, &solved.placement, CANVAS);
    let legend = legend::entries(data, solved, &map);
    let longest_entry = legend.iter().map(|entry| entry.text.len()).max().unwrap_or(0);
    let legend_columns = (CANVAS.width / (longest_entry as f64 * CHARACTER_WIDTH + 30.0)).max(1.0) as usize;

    picture.draw_heading(request, legend.len().div_ceil(legend_columns));
    picture.draw_tiles(&map);
    picture.draw_outlines(&map);
    picture.draw_labels(&map);
    picture.draw_legend(&legend, legend_columns);
    picture.add(format_args!("</svg>"));
    picture.svg
}

struct Picture<'a> {
    data: &'a Dataset,
    solved: &'a Solved,
    dispersal_by_node: Vec<u32>,
    svg: String,
    tooltip_bytes: usize,
    /// The room that the labels so far take.
    labels: Vec<Rect>,
}

/// What a label is written on.
#[derive(PartialEq, Eq)]
enum Backing {
    Nothing,
    WhiteBox,
}

impl Picture<'_> {
    /// Appends a line to the document.
    fn add(&mut self, line: Arguments) {
        writeln!(self.svg, "{line}").expect("writing to a string cannot fail");
    }

    /// Opens the document, with room for this many rows of the legend.
    fn draw_heading(&mut self, request: &Request, legend_rows: usize) {
        let tree = &self.data.tree;
        let placement = &self.solved.placement;
        let width = CANVAS.width + 2.0 * MARGIN;
        let height = LEGEND_TOP + legend_rows as f64 * LEGEND_ROW_HEIGHT + MARGIN;
        let title = escaped(&format!(
            "{}, {}: {} in {}, dispersal {}",
            request.leaves().name,
            request.algo.name(),
            counted(tree.leaf_count(), "leaf", "leaves"),
            counted(placement.bin_count, "bin", "bins"),
            self.data.cost_unit.times(dispersal::total(tree, placement)),
        ));
        self.add(format_args!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{height}\" \
             viewBox=\"0 0 {width} {height}\" font-family=\"sans-serif\" font-size=\"12\">\n\
             <title>{title}</title>\n\
             <rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n\
             <text x=\"{MARGIN}\" y=\"24\" font-size=\"18\" font-weight=\"bold\">{title}</text>\n\
             <text x=\"{MARGIN}\" y=\"42\" fill=\"#555\">Area is weight and colour is bin. \
             A black outline marks a node that is split.</text>"
        ));
    }

    fn draw_tiles(&mut self, map: &Treemap) {
        self.add(format_args!(
            "<g class=\"leaves\" stroke=\"#fff\" stroke-opacity=\".45\" stroke-width=\".5\">"
        ));
        for tile in map.tiles.iter().polled() {
            let tooltip =
                if self.tooltip_bytes < MOST_TOOLTIP_BYTES { self.tooltip(tile) } else { String::new() };
            self.tooltip_bytes += tooltip.len();
            let colour = legend::colour(self.solved, tile.contents.bin);
            self.add(format_args!("<rect {} fill=\"{colour}\">{tooltip}</rect>", position(tile.rect)));
        }
        self.add(format_args!("</g>"));
    }

    fn tooltip(&self, Tile { contents, .. }: &Tile) -> String {
        let subject = match contents.leaves {
            1 => shortened(&self.name_of(self.data.tree.leaf_rows()[contents.first]), LONGEST_LABEL),
            leaves => format!("{leaves} leaves"),
        };
        let weight = shortened(&self.data.unit.times(contents.weight).to_string(), LONGEST_LABEL);
        let bin = legend::bin_name(self.solved, contents.bin);
        format!("<title>{}: {weight}, {bin}</title>", escaped(&subject))
    }

    /// Outlines the nodes that are in one bin in white, and over them those that are split in black.
    fn draw_outlines(&mut self, map: &Treemap) {
        for (class, is_split, colour) in [("whole", false, "#fff"), ("split", true, "#000")] {
            self.add(format_args!("<g class=\"{class}\" fill=\"none\" stroke=\"{colour}\">"));
            for frame in &map.frames {
                if (self.dispersal_by_node[frame.node] > 1) == is_split {
                    let stroke = (2.6 - 0.5 * f64::from(frame.level)).max(0.7);
                    self.add(format_args!("<rect {} stroke-width=\"{stroke:.1}\"/>", position(frame.rect)));
                }
            }
            self.add(format_args!("</g>"));
        }
    }

    fn draw_labels(&mut self, map: &Treemap) {
        self.add(format_args!("<g class=\"labels\">"));
        for frame in map.frames.iter().polled() {
            self.label_node(frame);
        }
        for tile in map.tiles.iter().polled() {
            if tile.contents.leaves == 1 {
                self.label_leaf(tile);
            }
        }
        self.add(format_args!("</g>"));
    }

    fn label_node(&mut self, &Frame { rect, node, .. }: &Frame) {
        let row = self.data.tree.node_rows()[node];
        if row.is_some() && rect.height >= 2.0 * LINE_HEIGHT {
            let bins = self.dispersal_by_node[node];
            let suffix = if bins > 1 { format!(" ({bins} bins)") } else { String::new() };
            // Below the labels of the nodes around it, which start in the same corner.
            let tops = [0.0, 1.0, 2.0].map(|line| rect.y + 2.0 + line * (LINE_HEIGHT + 1.0));
            self.label(rect, &tops, row, &suffix, Backing::WhiteBox);
        }
    }

    fn label_leaf(&mut self, &Tile { rect, contents }: &Tile) {
        let top = rect.y + (rect.height - LINE_HEIGHT) / 2.0;
        self.label(rect, &[top], self.data.tree.leaf_rows()[contents.first], "", Backing::Nothing);
    }

    /// Writes a row's name on the first line that is inside `rect` and free. `tops` has the top of each line to try.
    fn label(&mut self, rect: Rect, tops: &[f64], row: RowId, suffix: &str, backing: Backing) {
        let characters = ((rect.width - 8.0) / CHARACTER_WIDTH) as usize;
        let room = characters.saturating_sub(suffix.len()).min(LONGEST_LABEL);
        if room < 5 || rect.height < LINE_HEIGHT || self.labels.len() == MOST_LABELS {
            return;
        }
        let text = shortened(&self.name_of(row), room) + suffix;
        let width = text.chars().count() as f64 * CHARACTER_WIDTH + 4.0;
        let mut places = tops.iter().map(|&y| Rect { x: rect.x + 2.0, y, width, height: LINE_HEIGHT });
        let fits = |place: &Rect| {
            place.y + LINE_HEIGHT <= rect.y + rect.height
                && !self.labels.iter().any(|other| overlap(place, other))
        };
        let Some(place) = places.find(fits) else { return };

        self.labels.push(place);
        if backing == Backing::WhiteBox {
            self.add(format_args!("<rect {} rx=\"2\" fill=\"#fff\" fill-opacity=\".8\"/>", position(place)));
        }
        let x = place.x + 2.0;
        let baseline = place.y + 11.5;
        self.add(format_args!("<text x=\"{x:.1}\" y=\"{baseline:.1}\">{}</text>", escaped(&text)));
    }

    fn draw_legend(&mut self, entries: &[legend::Entry], columns: usize) {
        self.add(format_args!("<g class=\"legend\">"));
        for (index, legend::Entry { colour, text }) in entries.iter().enumerate() {
            let x = MARGIN + (index % columns) as f64 * CANVAS.width / columns as f64;
            let y = LEGEND_TOP + (index / columns) as f64 * LEGEND_ROW_HEIGHT;
            self.add(format_args!(
                "<rect x=\"{x:.0}\" y=\"{y}\" width=\"12\" height=\"12\" fill=\"{colour}\" stroke=\"#888\"/>\
                 <text x=\"{:.0}\" y=\"{}\">{text}</text>",
                x + 17.0,
                y + 11.0
            ));
        }
        self.add(format_args!("</g>"));
    }

    /// The label of a row, or else its key.
    fn name_of(&self, row: RowId) -> String {
        self.data.label(row).unwrap_or_else(|| self.data.rows.text(row))
    }
}

fn overlap(a: &Rect, b: &Rect) -> bool {
    a.x < b.x + b.width && b.x < a.x + a.width && a.y < b.y + b.height && b.y < a.y + a.height
}
