//! Lines up cells in columns, within a given width.

use ratatui::text::{Line, Span};

use super::page::Section;
use super::text::{self, HEADING};

const GAP: usize = 2;
/// A name is not cut to less than this.
const MIN_NAME_WIDTH: usize = 8;
/// The widest that a rate gets, so that columns stay in place as it changes.
const MIN_FIGURE_WIDTH: usize = 5;

#[derive(Clone, Copy)]
pub struct Column {
    title: &'static str,
    /// Figures are set to the right, and are never cut.
    is_figure: bool,
    /// It is left out of a screen that is too narrow, the rightmost first.
    is_optional: bool,
}

/// A column that is shown.
struct Placed {
    index: usize,
    column: Column,
    width: usize,
}

impl Column {
    pub const fn name(title: &'static str) -> Self {
        Self {
            title,
            is_figure: false,
            is_optional: false,
        }
    }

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

/// `noun` is what a row is, for the line that says how many are hidden.
pub fn table<const N: usize>(
    noun: &'static str,
    columns: [Column; N],
    rows: impl IntoIterator<Item = [Span<'static>; N]>,
    width: usize,
) -> Section {
    let rows: Vec<_> = rows.into_iter().collect();
    let titles = columns.map(|column| text::span(column.title, HEADING));
    let natural = |(index, column): (usize, Column)| {
        let widest = rows.iter().chain([&titles]).map(|row| row[index].width());
        let least = if column.is_figure {
            MIN_FIGURE_WIDTH
        } else {
            0
        };
        Placed {
            index,
            column,
            width: widest.fold(least, usize::max),
        }
    };
    let mut placed: Vec<_> = columns.into_iter().enumerate().map(natural).collect();
    narrow(&mut placed, width);
    Section {
        noun,
        heading: line(&placed, &titles, width),
        rows: Vec::from_iter(rows.iter().map(|row| vec![line(&placed, row, width)])),
        beside: None,
    }
}

/// Leaves out optional columns, and then cuts the longest names, until the rest fits.
fn narrow(placed: &mut Vec<Placed>, width: usize) {
    let total = |placed: &[Placed]| placed.iter().map(|it| it.width + GAP).sum::<usize>() - GAP;
    for it in placed.iter_mut() {
        it.width = it.width.min(width.max(MIN_NAME_WIDTH));
    }
    while total(placed) > width {
        if let Some(last) = placed.iter().rposition(|it| it.column.is_optional) {
            placed.remove(last);
            continue;
        }
        let names = placed.iter_mut().filter(|it| !it.column.is_figure);
        match names.max_by_key(|it| it.width) {
            Some(longest) if longest.width > MIN_NAME_WIDTH => longest.width -= 1,
            _ => return,
        }
    }
}

fn line(placed: &[Placed], cells: &[Span<'static>], width: usize) -> Line<'static> {
    let (mut spans, mut pending_spaces) = (Vec::new(), 0);
    for it in placed {
        let cell = text::clip(cells[it.index].clone(), it.width);
        let padding = it.width.saturating_sub(cell.width());
        let (before, after) = match it.column.is_figure {
            true => (padding, 0),
            false => (0, padding),
        };
        spans.push(Span::raw(" ".repeat(pending_spaces + before)));
        spans.extend(cell.spans);
        pending_spaces = after + GAP;
    }
    text::clip(spans, width)
}
