//! A list on a page: a table, or some sentences. It chooses the columns and the rows that there is
//! room for, and ratatui's `Table` draws them.

use ratatui::buffer::Buffer;
use ratatui::layout::{Alignment, Rect};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Row, Table, Widget};

use super::text::{self, HEADING, WARNING};
use crate::cli::output;

/// The spaces between two columns.
const GAP: u16 = 2;
/// A column of figures is at least as wide as any rate, so that columns stay in place as rates
/// change.
const MIN_FIGURE_WIDTH: usize = 5;

/// The definition of one column.
#[derive(Clone, Copy)]
pub struct Column {
    title: &'static str,
    alignment: Alignment,
    min_width: usize,
    /// Optional columns are the first to be left out if the screen is too narrow.
    is_optional: bool,
}

/// A heading, and rows with those that matter most at the top.
pub struct List {
    /// What one row is, such as `fault`, for the line that counts the hidden rows.
    noun: &'static str,
    widths: Vec<u16>,
    /// The heading, and then the rows. A long sentence takes several lines.
    lines: Vec<Row<'static>>,
    /// For each row, how many of `lines` there are up to its end.
    row_ends: Vec<usize>,
}

impl Column {
    /// A column of text.
    pub const fn name(title: &'static str) -> Self {
        Self {
            title,
            alignment: Alignment::Left,
            min_width: 0,
            is_optional: false,
        }
    }

    /// A column of numbers.
    pub const fn figure(title: &'static str) -> Self {
        Self {
            alignment: Alignment::Right,
            min_width: MIN_FIGURE_WIDTH,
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

impl List {
    /// A table no wider than `width`. Whole columns are left out to make it fit, from the right,
    /// because `Table` would cut cells without a mark, and `10.0M` might then read `0M`.
    pub fn table<const N: usize>(
        noun: &'static str,
        columns: [Column; N],
        rows: impl IntoIterator<Item = [Span<'static>; N]>,
        width: u16,
    ) -> Self {
        let heading = columns.map(|column| text::span(column.title, HEADING));
        let lines: Vec<_> = std::iter::once(heading).chain(rows).collect();
        let widths: [u16; N] = std::array::from_fn(|index| {
            let cells = lines.iter().map(|line| line[index].width());
            let widest = cells.fold(columns[index].min_width, usize::max);
            widest.min(width.into()) as u16
        });
        let mut shown = Vec::from_iter(0..N);
        while total_width(shown.iter().map(|&index| widths[index])) > width {
            let optional = shown.iter().rposition(|&index| columns[index].is_optional);
            shown.remove(optional.unwrap_or(shown.len() - 1));
        }
        let to_row = |line: &[Span<'static>; N]| {
            let cell =
                |index: usize| Line::from(line[index].clone()).alignment(columns[index].alignment);
            Row::new(shown.iter().copied().map(cell))
        };
        Self {
            noun,
            widths: shown.iter().map(|&index| widths[index]).collect(),
            lines: lines.iter().map(to_row).collect(),
            row_ends: (2..=lines.len()).collect(),
        }
    }

    /// A list of sentences, each of which is already wrapped to `width`.
    pub fn sentences(
        noun: &'static str,
        title: &str,
        rows: impl IntoIterator<Item = Vec<Line<'static>>>,
        width: u16,
    ) -> Self {
        let mut lines = vec![Row::new([text::span(title, HEADING)])];
        let mut row_ends = Vec::new();
        for row in rows {
            lines.extend(row.into_iter().map(|line| Row::new([line])));
            row_ends.push(lines.len());
        }
        Self {
            noun,
            widths: vec![width],
            lines,
            row_ends,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.row_ends.is_empty()
    }

    pub fn width(&self) -> u16 {
        total_width(self.widths.iter().copied())
    }

    /// How many of `limit` lines the list would fill.
    pub fn height_within(&self, limit: usize) -> usize {
        let (kept, hidden) = self.cut(limit);
        limit.min(kept + usize::from(hidden > 0))
    }

    /// How many lines are kept within `limit`, and how many rows are then not shown in full. If
    /// there are any, one line is left free to count them.
    fn cut(&self, limit: usize) -> (usize, usize) {
        if limit >= self.lines.len() {
            return (self.lines.len(), 0);
        }
        let shown = self.row_ends.partition_point(|&end| end < limit);
        let kept = match shown {
            // A heading without any row would say nothing.
            0 if limit <= 2 => 0,
            // The beginning of the worst row is better than no row at all.
            0 => limit - 1,
            _ => self.row_ends[shown - 1],
        };
        (kept, self.row_ends.len() - shown)
    }

    /// Draws the list, cut to `limit` lines, of which the first `scroll` are above `area`.
    pub fn draw(&self, limit: usize, scroll: usize, area: Rect, buffer: &mut Buffer) {
        let (kept, hidden) = self.cut(limit);
        let visible = self.lines[..kept].iter().skip(scroll);
        let table = Table::new(
            visible.take(area.height.into()).cloned(),
            self.widths.clone(),
        );
        table.column_spacing(GAP).render(area, buffer);
        if hidden > 0
            && limit > 0
            && let Some(last) = area.rows().nth(kept.saturating_sub(scroll))
        {
            let count = format!(".. {} hidden", output::count(hidden, self.noun));
            text::span(count, WARNING).render(last, buffer);
        }
    }
}

/// The width of these columns, with the gaps between them.
fn total_width(widths: impl Iterator<Item = u16>) -> u16 {
    let join = |left: u16, right: u16| left.saturating_add(GAP).saturating_add(right);
    widths.reduce(join).unwrap_or(0)
}
