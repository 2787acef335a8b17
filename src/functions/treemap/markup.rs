//! Text and rectangles as they go into an SVG document.

use sbp_core::treemap::Rect;

/// The most characters of a name or a weight that are shown.
pub const LONGEST_LABEL: usize = 40;

/// The attributes that place an element on a rectangle.
pub fn position(Rect { x, y, width, height }: Rect) -> String {
    format!("x=\"{x:.1}\" y=\"{y:.1}\" width=\"{width:.1}\" height=\"{height:.1}\"")
}

/// Cuts a text to `most` characters, of which the last two are then dots.
pub fn shortened(text: &str, most: usize) -> String {
    if text.chars().nth(most).is_none() {
        text.into()
    } else {
        text.chars().take(most - 2).chain("..".chars()).collect()
    }
}

/// Escapes a text for XML. Characters that XML does not allow at all become spaces.
pub fn escaped(text: &str) -> String {
    let is_forbidden =
        |character: char| character.is_control() || matches!(character, '\u{fffe}' | '\u{ffff}');
    text.replace(is_forbidden, " ")
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}
