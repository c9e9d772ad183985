//! The text of a page: styles, escaping and wrapping, and the short forms of figures.

use std::time::Duration;

use ratatui::buffer::Buffer;
use ratatui::layout::Rect;
use ratatui::style::Style;
use ratatui::text::{Line, Span};
use ratatui::widgets::Widget;
use textwrap::WordSplitter;

pub const PLAIN: Style = Style::new();
pub const BOLD: Style = Style::new().bold();
pub const GOOD: Style = Style::new().green();
pub const WARNING: Style = Style::new().yellow();
pub const BAD: Style = Style::new().red().bold();
pub const HEADING: Style = Style::new().cyan().bold();

/// Stands for a figure that is not known.
const UNKNOWN: &str = "-";

/// Styled text, with its control characters escaped. All text on a page goes through this or
/// [`wrap`], so that none can carry an escape sequence to the terminal.
pub fn span(text: impl ToString, style: Style) -> Span<'static> {
    Span::styled(printable(&text.to_string()), style)
}

pub fn plain(text: impl ToString) -> Span<'static> {
    span(text, PLAIN)
}

/// Spells out control characters and invisible ones, as `\n` or `\u{1b}`.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            ' '..='~' => shown.push(character),
            _ => shown.extend(character.escape_debug()),
        }
    }
    shown
}

/// Draws a line, and marks its end if it is cut, since a part of a figure would mislead.
pub fn draw_line(line: &Line, row: Rect, buffer: &mut Buffer) {
    line.render(row, buffer);
    if line.width() > row.width.into() {
        Line::raw("..").right_aligned().render(row, buffer);
    }
}

/// Breaks a sentence into lines, and indents those after the first. It is not broken at hyphens,
/// which names have.
pub fn wrap(sentence: &str, style: Style, width: u16) -> Vec<Line<'static>> {
    let options = textwrap::Options::new(width.into())
        .subsequent_indent("  ")
        .word_splitter(WordSplitter::NoHyphenation);
    let sentence = printable(sentence);
    let lines = textwrap::wrap(&sentence, options).into_iter();
    lines
        .map(|line| Span::styled(line.into_owned(), style).into())
        .collect()
}

/// Three significant digits and an SI prefix: `0.5`, `12`, `1.23k`, `456M`.
pub fn quantity(value: Option<f64>) -> String {
    let Some(mut value) = value else {
        return UNKNOWN.into();
    };
    if value > 0.0 && value < 0.95 {
        return format!("{:.1}", value.max(0.1));
    }
    let mut unit = "";
    for larger in ["k", "M", "G", "T", "P", "E"] {
        if value < 999.5 {
            break;
        }
        value /= 1000.0;
        unit = larger;
    }
    let decimals = match value {
        _ if unit.is_empty() => 0,
        ..9.995 => 2,
        ..99.95 => 1,
        _ => 0,
    };
    format!("{value:.decimals$}{unit}")
}

/// A share of frames that is lost, as a percentage. It is a warning below 1%, and bad from there
/// on.
pub fn loss(fraction: Option<f64>) -> Span<'static> {
    match fraction.map(|fraction| fraction * 100.0) {
        None => plain(UNKNOWN),
        Some(..=0.0) => plain("0"),
        Some(..0.1) => span("<0.1%", WARNING),
        Some(percent @ ..1.0) => span(format!("{percent:.1}%"), WARNING),
        Some(percent @ ..99.95) => span(format!("{percent:.1}%"), BAD),
        Some(_) => span("100%", BAD),
    }
}

/// The cell for a rate that is always known, because the daemon has measured it itself.
pub fn rate(per_second: u64) -> Span<'static> {
    plain(quantity(Some(per_second as f64)))
}

/// A percentile of a delay, given the upper bound of its histogram bucket. The last bucket holds
/// everything above 250 ms.
pub fn delay(seconds: Option<f64>) -> String {
    match seconds.map(|seconds| (seconds * 1e7).round() / 10.0) {
        None => UNKNOWN.into(),
        Some(microseconds @ ..1e3) => format!("<{microseconds}us"),
        Some(microseconds @ ..1e6) => format!("<{}ms", microseconds / 1e3),
        Some(_) => ">250ms".into(),
    }
}

/// A time in the largest unit of which it has at least two: `119s`, `3m`, `12d`.
pub fn age(seconds: f64) -> String {
    let seconds = Duration::try_from_secs_f64(seconds).unwrap_or_default();
    match seconds.as_secs() {
        seconds @ ..120 => format!("{seconds}s"),
        seconds @ ..7200 => format!("{}m", seconds / 60),
        seconds @ ..172_800 => format!("{}h", seconds / 3600),
        seconds => format!("{}d", seconds / 86_400),
    }
}
