//! A page of a summary and some lists, and how the lists share a screen that cannot hold them all.

use ratatui::text::Line;

use super::text::{self, HEADING, WARNING};
use crate::cli::output;

/// Between two lists that stand side by side.
const GUTTER: usize = 4;

pub struct Page {
    pub width: usize,
    pub summary: Vec<Line<'static>>,
    pub sections: Vec<Section>,
}

/// A list, with the rows that matter most at its top.
pub struct Section {
    /// What one row is, such as `fault`.
    pub noun: &'static str,
    pub heading: Line<'static>,
    /// A row takes several lines if it is a long sentence.
    pub rows: Vec<Vec<Line<'static>>>,
    /// Another list to its right, on the same lines.
    pub beside: Option<Box<Section>>,
}

impl Page {
    /// Every row, however many lines that takes.
    pub fn whole(&self) -> Vec<Line<'static>> {
        let heights: Vec<_> = self.sections.iter().map(Section::height).collect();
        self.lines(&heights, true)
    }

    /// At most `height` lines. Every list gets an equal share of them, and what a short list does not
    /// need goes to the longer ones.
    pub fn fitted(&self, height: usize) -> Vec<Line<'static>> {
        /// Blank lines part the lists only if each then keeps a heading, two rows and a count.
        const SPACED_HEIGHT: usize = 5;
        let mut room = height.saturating_sub(self.summary.len());
        let spaced = self.sections.iter().map(|it| it.height() + 1);
        let is_spaced = spaced.map(|it| it.min(SPACED_HEIGHT)).sum::<usize>() <= room;
        if is_spaced {
            room -= self.sections.len();
        }
        let mut heights = vec![0; self.sections.len()];
        loop {
            let growth = |index: usize| {
                let lines = self.sections[index].growth(heights[index], room)?;
                Some((index, lines))
            };
            let growing = (0..heights.len()).filter_map(growth);
            let Some((shortest, lines)) = growing.min_by_key(|&(index, _)| heights[index]) else {
                break;
            };
            heights[shortest] += lines;
            room -= lines;
        }
        let mut lines = self.lines(&heights, is_spaced);
        lines.truncate(height);
        lines
    }

    fn lines(&self, heights: &[usize], is_spaced: bool) -> Vec<Line<'static>> {
        let mut lines = self.summary.clone();
        for (section, &height) in self.sections.iter().zip(heights) {
            lines.extend(is_spaced.then(Line::default));
            lines.extend(section.lines(height));
        }
        let clipped = lines.into_iter().map(|line| text::clip(line, self.width));
        clipped.collect()
    }
}

impl Section {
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

    fn own_width(&self) -> usize {
        let widths = self.rows.iter().flatten().map(Line::width);
        widths.fold(self.heading.width(), usize::max)
    }

    fn own_height(&self) -> usize {
        1 + self.rows.iter().map(Vec::len).sum::<usize>()
    }

    fn height(&self) -> usize {
        let beside = self.beside.as_ref().map_or(0, |it| it.height());
        self.own_height().max(beside)
    }

    /// The fewest further lines with which it would show more, if `room` allows them.
    fn growth(&self, height: usize, room: usize) -> Option<usize> {
        let most = room.min(self.height() - height);
        (1..=most).find(|more| self.lines(height + more).len() == height + more)
    }

    fn lines(&self, height: usize) -> Vec<Line<'static>> {
        let mut lines = self.own_lines(height);
        let Some(beside) = &self.beside else {
            return lines;
        };
        let (right, start) = (beside.lines(height), self.own_width() + GUTTER);
        lines.resize(lines.len().max(right.len()), Line::default());
        for (line, rest) in lines.iter_mut().zip(right) {
            line.push_span(" ".repeat(start.saturating_sub(line.width())));
            line.extend(rest.spans);
        }
        lines
    }

    /// At most `height` lines, of which the last counts the rows that are not shown in full.
    fn own_lines(&self, height: usize) -> Vec<Line<'static>> {
        let mut lines = vec![self.heading.clone()];
        lines.extend(self.rows.iter().flatten().take(height).cloned());
        if height >= self.own_height() || height == 0 {
            lines.truncate(height);
            return lines;
        }
        let (mut used, mut shown) = (1, 0);
        while used + self.rows[shown].len() < height {
            used += self.rows[shown].len();
            shown += 1;
        }
        // The beginning of the worst row is better than no row at all.
        let kept = match shown {
            _ if height <= 2 => 0,
            0 => height - 1,
            _ => used,
        };
        lines.truncate(kept);
        let hidden = output::count(self.rows.len() - shown, self.noun);
        lines.push(text::span(format!(".. {hidden} hidden"), WARNING).into());
        lines
    }
}
