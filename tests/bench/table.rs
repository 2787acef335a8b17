//! Markdown tables, printed a row at a time so that a long run shows its progress.

use std::fmt::Display;

pub struct Table {
    widths: Vec<usize>,
}

impl Table {
    /// Prints the title and the header. The first column is for names, the others for figures.
    pub fn new(title: &str, header: &[&str]) -> Table {
        let width = |(column, name): (usize, &&str)| name.len().max(if column == 0 { 16 } else { 7 });
        let table = Table { widths: header.iter().enumerate().map(width).collect() };
        println!("\n### {title}\n");
        table.print(header);
        let rule: Vec<_> = table.widths.iter().map(|&width| "-".repeat(width + 1)).collect();
        println!("|{}-|{}:|", rule[0], rule[1..].join(":|"));
        table
    }

    pub fn row(&self, cells: &[&dyn Display]) {
        self.print(cells);
    }

    fn print(&self, cells: &[impl Display]) {
        assert_eq!(cells.len(), self.widths.len());
        for (column, (cell, &width)) in cells.iter().map(ToString::to_string).zip(&self.widths).enumerate() {
            if column == 0 { print!("| {cell:width$} ") } else { print!("| {cell:>width$} ") }
        }
        println!("|");
    }
}

/// A figure that may be missing.
pub fn or_dash(figure: Option<impl Display>) -> String {
    figure.map_or("-".to_owned(), |figure| figure.to_string())
}
