//! Lays out a table: lines its cells up in columns, and narrows it to the width of the screen.

use ratatui::text::{Line, Span};

use super::page::PageSection;
use super::text::{self, HEADING};

/// The spaces between two columns.
const GAP: usize = 2;
/// A column of names is not cut to less than this.
const MIN_NAME_WIDTH: usize = 8;
/// A column of figures is at least as wide as any rate, so that columns stay in place as rates
/// change.
const MIN_FIGURE_WIDTH: usize = 5;

/// The definition of one column.
#[derive(Clone, Copy)]
pub struct Column {
    title: &'static str,
    /// Figures are aligned to the right. Names are aligned to the left, and are cut to make room.
    is_figure: bool,
    /// Optional columns are left out if the screen is too narrow, the rightmost first.
    is_optional: bool,
}

/// A column that is shown, and the width that it has been given.
struct PlacedColumn {
    /// The position of its cell in each row.
    index: usize,
    column: Column,
    width: usize,
}

impl Column {
    /// A column of text.
    pub const fn name(title: &'static str) -> Self {
        Self {
            title,
            is_figure: false,
            is_optional: false,
        }
    }

    /// A column of numbers.
    pub const fn figure(title: &'static str) -> Self {
        Self {
            is_figure: true,
            ..Self::name(title)
        }
    }

    pub const fn optional(self) -> Self {
        Self {
            is_optional: true,
            ..self
        }
    }
}

/// Lays out rows as a list no wider than `width`. `noun` is what a row is, for the line that says
/// how many are hidden.
pub fn table<const N: usize>(
    noun: &'static str,
    columns: [Column; N],
    rows: impl IntoIterator<Item = [Span<'static>; N]>,
    width: usize,
) -> PageSection {
    let rows: Vec<_> = rows.into_iter().collect();
    let titles = columns.map(|column| text::span(column.title, HEADING));
    let at_full_width = |(index, column): (usize, Column)| {
        let widest = rows.iter().chain([&titles]).map(|row| row[index].width());
        let least = if column.is_figure {
            MIN_FIGURE_WIDTH
        } else {
            0
        };
        PlacedColumn {
            index,
            column,
            width: widest.fold(least, usize::max),
        }
    };
    let mut placed: Vec<_> = columns.into_iter().enumerate().map(at_full_width).collect();
    narrow(&mut placed, width);
    PageSection {
        noun,
        heading: line(&placed, &titles, width),
        rows: Vec::from_iter(rows.iter().map(|row| vec![line(&placed, row, width)])),
        beside: None,
    }
}

/// Leaves out optional columns, and then cuts the longest names, until the rest fits.
fn narrow(placed: &mut Vec<PlacedColumn>, width: usize) {
    let total =
        |placed: &[PlacedColumn]| placed.iter().map(|shown| shown.width + GAP).sum::<usize>() - GAP;
    for shown in placed.iter_mut() {
        shown.width = shown.width.min(width.max(MIN_NAME_WIDTH));
    }
    while total(placed) > width {
        if let Some(last) = placed.iter().rposition(|shown| shown.column.is_optional) {
            placed.remove(last);
            continue;
        }
        let names = placed.iter_mut().filter(|shown| !shown.column.is_figure);
        match names.max_by_key(|shown| shown.width) {
            Some(longest) if longest.width > MIN_NAME_WIDTH => longest.width -= 1,
            _ => return,
        }
    }
}

/// One row as a line, with each cell cut or padded to its column's width.
fn line(placed: &[PlacedColumn], cells: &[Span<'static>], width: usize) -> Line<'static> {
    let mut spans = Vec::new();
    // Spaces are written only in front of a cell, so that the line does not end in any.
    let mut pending_spaces = 0;
    for shown in placed {
        let cell = text::clip(cells[shown.index].clone(), shown.width);
        let padding = shown.width.saturating_sub(cell.width());
        let (before, after) = if shown.column.is_figure {
            (padding, 0)
        } else {
            (0, padding)
        };
        spans.push(Span::raw(" ".repeat(pending_spaces + before)));
        spans.extend(cell.spans);
        pending_spaces = after + GAP;
    }
    text::clip(spans, width)
}
