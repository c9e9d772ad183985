//! A page is a summary and some lists. This module shares a screen's lines among the lists when it
//! cannot hold them all, by max-min fairness.

use ratatui::text::Line;

use super::text::{self, HEADING, WARNING};
use crate::cli::output;

/// The columns of space between two lists that stand side by side.
const GUTTER: usize = 4;

/// A report that has been laid out for one width, but not yet cut to a height.
pub struct TopPage {
    pub width: usize,
    /// The lines at the top, which come before any list.
    pub summary: Vec<Line<'static>>,
    pub sections: Vec<PageSection>,
}

/// A list, with the rows that matter most at its top.
pub struct PageSection {
    /// What one row is, such as `fault`, for the line that counts the hidden rows.
    pub noun: &'static str,
    pub heading: Line<'static>,
    /// The lines of each row. A row has several if it is a long sentence.
    pub rows: Vec<Vec<Line<'static>>>,
    /// Another list that stands to the right of this one, on the same lines.
    pub beside: Option<Box<PageSection>>,
}

impl TopPage {
    /// Every row, however many lines that takes.
    pub fn whole(&self) -> Vec<Line<'static>> {
        let heights: Vec<_> = self.sections.iter().map(PageSection::height).collect();
        self.lines(&heights, true)
    }

    /// The page in at most `height` lines. Every list gets an equal share of them, and what a short
    /// list does not need goes to the longer ones.
    pub fn fitted(&self, height: usize) -> Vec<Line<'static>> {
        /// Blank lines separate the lists only if each list can then have this many lines: the
        /// blank one, a heading, two rows and the count of hidden rows.
        const SPACED_HEIGHT: usize = 5;
        let mut room = height.saturating_sub(self.summary.len());
        let spaced = self.sections.iter().map(|section| section.height() + 1);
        let is_spaced = spaced.map(|lines| lines.min(SPACED_HEIGHT)).sum::<usize>() <= room;
        if is_spaced {
            room -= self.sections.len();
        }
        let mut lines = self.lines(&self.allocate_heights(room), is_spaced);
        lines.truncate(height);
        lines
    }

    /// The height of each list, given `room` lines for all. The shortest list that can still use
    /// more lines gets them, until none can.
    fn allocate_heights(&self, mut room: usize) -> Vec<usize> {
        let mut heights = vec![0; self.sections.len()];
        loop {
            let growth = |index: usize| {
                let lines = self.sections[index].growth(heights[index], room)?;
                Some((index, lines))
            };
            let growing = (0..heights.len()).filter_map(growth);
            let Some((shortest, lines)) = growing.min_by_key(|&(index, _)| heights[index]) else {
                return heights;
            };
            heights[shortest] += lines;
            room -= lines;
        }
    }

    /// The summary, and each list cut to its entry in `heights`.
    fn lines(&self, heights: &[usize], is_spaced: bool) -> Vec<Line<'static>> {
        let mut lines = self.summary.clone();
        for (section, &height) in self.sections.iter().zip(heights) {
            if is_spaced {
                lines.push(Line::default());
            }
            lines.extend(section.lines(height));
        }
        let clipped = lines.into_iter().map(|line| text::clip(line, self.width));
        clipped.collect()
    }
}

impl PageSection {
    /// A list of sentences, each of which is already wrapped.
    pub fn sentences(noun: &'static str, title: &str, rows: Vec<Vec<Line<'static>>>) -> Self {
        Self {
            noun,
            heading: text::span(title, HEADING).into(),
            rows,
            beside: None,
        }
    }

    /// Two lists side by side if `width` allows that, or else one above the other.
    pub fn pair(mut left: Self, right: Self, width: usize) -> Vec<Self> {
        let are_filled = !left.rows.is_empty() && !right.rows.is_empty();
        if !are_filled || left.own_width() + GUTTER + right.own_width() > width {
            return vec![left, right];
        }
        left.beside = Some(Box::new(right));
        vec![left]
    }

    /// The width of this list, without the one beside it.
    fn own_width(&self) -> usize {
        let widths = self.rows.iter().flatten().map(Line::width);
        widths.fold(self.heading.width(), usize::max)
    }

    /// The height of this list with its heading and every row, without the one beside it.
    fn own_height(&self) -> usize {
        1 + self.rows.iter().map(Vec::len).sum::<usize>()
    }

    /// The height at which nothing is hidden, here or in the list beside.
    fn height(&self) -> usize {
        let beside = self.beside.as_ref().map_or(0, |beside| beside.height());
        self.own_height().max(beside)
    }

    /// The fewest lines on top of `height` that this list would fill. `None` if it is whole
    /// already, or needs more than `room`.
    fn growth(&self, height: usize, room: usize) -> Option<usize> {
        let most = room.min(self.height() - height);
        (1..=most).find(|more| self.lines(height + more).len() == height + more)
    }

    /// This list and the one beside it, in at most `height` lines.
    fn lines(&self, height: usize) -> Vec<Line<'static>> {
        let mut lines = self.own_lines(height);
        let Some(beside) = &self.beside else {
            return lines;
        };
        let right = beside.lines(height);
        let start = self.own_width() + GUTTER;
        lines.resize(lines.len().max(right.len()), Line::default());
        for (line, rest) in lines.iter_mut().zip(right) {
            line.push_span(" ".repeat(start.saturating_sub(line.width())));
            line.extend(rest.spans);
        }
        lines
    }

    /// This list alone, in at most `height` lines. If any rows are not shown in full, the last line
    /// counts them.
    fn own_lines(&self, height: usize) -> Vec<Line<'static>> {
        let mut lines = vec![self.heading.clone()];
        lines.extend(self.rows.iter().flatten().take(height).cloned());
        if height >= self.own_height() || height == 0 {
            lines.truncate(height);
            return lines;
        }
        // Count the rows that fit whole between the heading and the last line.
        let mut used = 1;
        let mut shown = 0;
        while used + self.rows[shown].len() < height {
            used += self.rows[shown].len();
            shown += 1;
        }
        let kept = if height <= 2 {
            // A heading without any row would say nothing.
            0
        } else if shown == 0 {
            // The beginning of the worst row is better than no row at all.
            height - 1
        } else {
            used
        };
        lines.truncate(kept);
        let hidden = output::count(self.rows.len() - shown, self.noun);
        lines.push(text::span(format!(".. {hidden} hidden"), WARNING).into());
        lines
    }
}
