//! A page is a summary and some lists. This module shares a screen's lines among the lists when it
//! cannot hold them all, by max-min fairness.

use ratatui::buffer::Buffer;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::text::{Line, Span};

use super::list::List;
use super::text;

/// The columns of space between two lists that stand side by side.
const GUTTER: u16 = 4;

/// A report that has been laid out for one width. It shows every row until it is fitted to a
/// height.
pub struct Page {
    /// The lines at the top, which come before any list.
    summary: Vec<Line<'static>>,
    sections: Vec<Section>,
    /// Whether a blank line comes before each section.
    is_spaced: bool,
}

/// One list, or two side by side.
pub struct Section {
    lists: Vec<List>,
    /// The lines that the section has on the page.
    height: usize,
}

impl Page {
    pub fn new(summary: Vec<Line<'static>>, mut sections: Vec<Section>) -> Self {
        sections.retain(|section| !section.lists.is_empty());
        Self {
            summary,
            sections,
            is_spaced: true,
        }
    }

    pub fn height(&self) -> usize {
        let with_space = |section: &Section| usize::from(self.is_spaced) + section.height;
        self.summary.len() + self.sections.iter().map(with_space).sum::<usize>()
    }

    /// Cuts the page to `height` lines. Every list gets an equal share of them, and what a short
    /// list does not need goes to the longer ones.
    pub fn fit(&mut self, height: usize) {
        /// Blank lines separate the lists only if each list can then have this many lines: the
        /// blank one, a heading, two rows and the count of hidden rows.
        const SPACED_HEIGHT: usize = 5;
        self.summary.truncate(height);
        let mut room = height - self.summary.len();
        let spaced = self.sections.iter().map(|section| section.height + 1);
        self.is_spaced = spaced.map(|lines| lines.min(SPACED_HEIGHT)).sum::<usize>() <= room;
        if self.is_spaced {
            room -= self.sections.len();
        }
        for section in &mut self.sections {
            section.height = 0;
        }
        // The shortest section that can still use more lines gets them, until none can.
        loop {
            let sections = self.sections.iter_mut();
            let growing = sections.filter_map(|section| Some((section.growth(room)?, section)));
            let Some((lines, shortest)) = growing.min_by_key(|(_, section)| section.height) else {
                return;
            };
            shortest.height += lines;
            room -= lines;
        }
    }

    /// Draws the page into `area`, from its line `scroll` on.
    pub fn draw(&self, scroll: usize, area: Rect, buffer: &mut Buffer) {
        for (line, row) in self.summary.iter().skip(scroll).zip(area.rows()) {
            text::draw_line(line, row, buffer);
        }
        let mut top = self.summary.len();
        for section in &self.sections {
            top += usize::from(self.is_spaced);
            if let Some(first_row) = area.rows().nth(top.saturating_sub(scroll)) {
                let height = area.bottom() - first_row.y;
                let rest = Rect {
                    height,
                    ..first_row
                };
                section.draw(scroll.saturating_sub(top), rest, buffer);
            }
            top += section.height;
        }
    }

    /// The page as lines of plain text. It is drawn a piece at a time, since a fabric may have more
    /// faults than a buffer has lines.
    pub fn to_text(&self, width: u16) -> impl Iterator<Item = String> {
        const PIECE: u16 = 256;
        let area = Rect::new(0, 0, width, PIECE);
        let piece = move |scroll| {
            let mut buffer = Buffer::empty(area);
            self.draw(scroll, area, &mut buffer);
            (0..PIECE).map(move |y| line_of(&buffer, y))
        };
        let lines = (0..).step_by(PIECE.into()).flat_map(piece);
        lines.take(self.height())
    }
}

impl Section {
    /// These lists side by side, without any that is empty.
    pub fn new(lists: impl IntoIterator<Item = List>) -> Self {
        let lists = lists.into_iter().filter(|list| !list.is_empty()).collect();
        let mut section = Self { lists, height: 0 };
        section.height = section.height_within(usize::MAX);
        section
    }

    /// Two lists side by side if `width` allows that, or else one above the other.
    pub fn pair(left: List, right: List, width: u16) -> Vec<Self> {
        if right.width() <= width.saturating_sub(left.width()).saturating_sub(GUTTER) {
            vec![Self::new([left, right])]
        } else {
            vec![Self::new([left]), Self::new([right])]
        }
    }

    /// How many of `limit` lines the longer list would fill.
    fn height_within(&self, limit: usize) -> usize {
        let heights = self.lists.iter().map(|list| list.height_within(limit));
        heights.max().unwrap_or(0)
    }

    /// The fewest further lines that this section would fill. `None` if it is whole already, or
    /// needs more than `room`.
    fn growth(&self, room: usize) -> Option<usize> {
        (1..=room).find(|more| self.height_within(self.height + more) == self.height + more)
    }

    fn draw(&self, scroll: usize, area: Rect, buffer: &mut Buffer) {
        // The last list has the rest of the line, which its count of hidden rows may need.
        let widths = self
            .lists
            .iter()
            .map(|list| Constraint::Length(list.width()));
        let widths = widths
            .take(self.lists.len() - 1)
            .chain([Constraint::Fill(1)]);
        let areas = Layout::horizontal(widths).spacing(GUTTER).split(area);
        for (list, &area) in self.lists.iter().zip(areas.iter()) {
            list.draw(self.height, scroll, area, buffer);
        }
    }
}

/// The text of one line of a buffer, in which a wide character covers the cell after it.
fn line_of(buffer: &Buffer, y: u16) -> String {
    let mut line = String::new();
    let mut x = 0;
    while let Some(cell) = buffer.cell((x, y)) {
        line += cell.symbol();
        x += Span::raw(cell.symbol()).width().max(1) as u16;
    }
    line.trim_end().into()
}
