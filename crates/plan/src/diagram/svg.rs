//! The few SVG elements that a diagram is made of.

use std::fmt::{self, Formatter};

use quick_xml::escape::partial_escape;

use super::layout::Rect;

/// Strong and pale shades of each colour. Red is kept for paths.
const PALETTE: [(&str, &str); 7] = [
    ("#0969da", "#dbeafe"),
    ("#b26a00", "#fdecc8"),
    ("#1a7f37", "#d7f5df"),
    ("#8250df", "#ebe2ff"),
    ("#0b8793", "#d0f3f5"),
    ("#bf3989", "#fde2f1"),
    ("#57606a", "#e4e8ec"),
];

/// The style sheet. The picture has its own white background, so it reads on a page of any colour.
const STYLE: &str = "\
text { font: 11px 'DejaVu Sans Mono', Menlo, Consolas, monospace; fill: #1f2328; text-anchor: middle }
rect { stroke: #57606a; fill: #fff }
polyline { fill: none; stroke-width: 1.6; stroke-linejoin: round }
polyline:hover { stroke-width: 5 }
.paper { stroke: #d0d7de }
.body { fill: #f6f8fa }
.again { stroke-dasharray: 4 3 }
.name { font-weight: bold }
.title, .note, .heading { font-family: 'DejaVu Sans', Helvetica, Arial, sans-serif }
.title { font-size: 16px; font-weight: bold; text-anchor: start }
.note { font-size: 12px; fill: #424a53; text-anchor: start }
.heading { fill: #57606a }
.idle { stroke-opacity: 0.4 }
.route { stroke: #cf222e; stroke-width: 3 }
rect.route { fill: none; stroke-width: 2.2 }
.mark { fill: #cf222e }
.step { fill: #fff; font-weight: bold }";

/// Starts the document, with its title, style sheet and background.
pub fn open(f: &mut Formatter, width: u32, height: u32, title: &str) -> fmt::Result {
    writeln!(
        f,
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" role="img">"#
    )?;
    writeln!(f, "<title>{}</title>\n<style>\n{STYLE}", escape(title))?;
    for (index, (strong, pale)) in PALETTE.iter().enumerate() {
        writeln!(f, ".c{index} {{ stroke: {strong} }}")?;
        writeln!(f, "rect.c{index} {{ fill: {pale} }}")?;
    }
    writeln!(f, "</style>")?;
    let paper = Rect {
        x: 1,
        y: 1,
        width: width - 2,
        height: height - 2,
    };
    rect(f, "paper", paper)
}

pub fn close(f: &mut Formatter) -> fmt::Result {
    writeln!(f, "</svg>")
}

/// The CSS class of a colour from the palette, which repeats as `number` grows.
pub fn colour(number: u32) -> String {
    format!("c{}", number as usize % PALETTE.len())
}

pub fn rect(f: &mut Formatter, class: &str, rect: Rect) -> fmt::Result {
    writeln!(
        f,
        r#"<rect class="{class}" x="{}" y="{}" width="{}" height="{}" rx="3"/>"#,
        rect.x, rect.y, rect.width, rect.height
    )
}

/// One line of text, with `y` at the middle of its height.
pub fn text(f: &mut Formatter, class: &str, (x, y): (u32, u32), text: &str) -> fmt::Result {
    let (y, text) = (y + 4, escape(text));
    writeln!(f, r#"<text class="{class}" x="{x}" y="{y}">{text}</text>"#)
}

/// A box with one or two lines of text, the first of them bold.
pub fn cell(f: &mut Formatter, class: &str, area: Rect, lines: &[String]) -> fmt::Result {
    rect(f, class, area)?;
    let (x, middle) = area.middle();
    let heights = (middle + 6 - 6 * lines.len() as u32..).step_by(12);
    for ((line, y), class) in lines.iter().zip(heights).zip(["name", "detail"]) {
        text(f, class, (x, y), line)?;
    }
    Ok(())
}

/// A line that a browser describes with `title` when it is pointed at.
pub fn line(f: &mut Formatter, class: &str, corners: [(u32, u32); 4], title: &str) -> fmt::Result {
    let points = corners.map(|(x, y)| format!("{x},{y}")).join(" ");
    let title = escape(title);
    writeln!(
        f,
        r#"<polyline class="{class}" points="{points}"><title>{title}</title></polyline>"#
    )
}

/// An arrowhead halfway from one point to another.
pub fn arrow(f: &mut Formatter, from: (u32, u32), to: (u32, u32)) -> fmt::Result {
    let (x, y) = ((from.0 + to.0) / 2, (from.1 + to.1) / 2);
    let span = |from, to| f64::from(to) - f64::from(from);
    let angle = span(from.1, to.1).atan2(span(from.0, to.0)).to_degrees();
    writeln!(
        f,
        r#"<path class="mark" d="M7 0L-6 6V-6Z" transform="translate({x} {y}) rotate({angle:.0})"/>"#
    )
}

/// A number in a small red circle.
pub fn badge(f: &mut Formatter, (x, y): (u32, u32), number: usize) -> fmt::Result {
    writeln!(f, r#"<circle class="mark" cx="{x}" cy="{y}" r="8"/>"#)?;
    text(f, "step", (x, y), &number.to_string())
}

/// Escapes the content of an element. XML cannot hold most control characters or the two
/// noncharacters, even escaped, so they become spaces.
fn escape(text: &str) -> String {
    let is_forbidden = |c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}');
    partial_escape(text.replace(is_forbidden, " ")).into()
}
