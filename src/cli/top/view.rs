//! The state of the live view: the latest reports, and the page and the scroll position that the
//! user has chosen. It does no I/O of its own, so tests can press keys and draw it.

use std::time::{Duration, Instant};

use ratatui::Frame;
use ratatui::crossterm::event::KeyCode;
use ratatui::style::{Color, Style};
use ratatui::text::Line;

use super::fabric::FabricReport;
use super::page::TopPage;
use super::server::{DaemonReading, ServerReport};
use super::text::{self, BAD, plain, span};
use super::{fabric_page, server_page};

/// A reading that is overdue by this much means that the daemon is paused or hung, since it
/// normally answers within milliseconds.
const LATE: Duration = Duration::from_secs(2);

/// Everything that the live view needs to draw the screen.
pub struct View {
    /// The last successful reading, from which the next one's rates are measured.
    latest: DaemonReading,
    report: ServerReport,
    /// Why the last attempt at a reading failed.
    failure: Option<String>,
    /// The last whole sweep since the fabric's page was opened, or why that sweep failed.
    fabric: Option<Result<FabricReport, String>>,
    /// How many servers the sweep that is under way has asked.
    asked: usize,
    pub options: ViewOptions,
    /// The first line of the page that is on the screen.
    scroll: usize,
    /// How many lines the page had on the screen when it was last drawn.
    height: usize,
}

/// The live view's settings. The command line gives the first values, and keys toggle the last two.
#[derive(Clone, Copy)]
pub struct ViewOptions {
    pub interval: Duration,
    pub has_color: bool,
    pub shows_fabric: bool,
    /// Whether every row is shown and the page scrolls, instead of being cut to the screen.
    pub shows_all: bool,
}

impl View {
    pub fn new(first: DaemonReading, options: ViewOptions) -> Self {
        Self {
            report: ServerReport::new(None, &first),
            latest: first,
            failure: None,
            fabric: None,
            asked: 0,
            options,
            scroll: 0,
            height: 0,
        }
    }

    /// Takes in a new reading. If it failed, the last report stays on the screen, under a warning.
    pub fn update(&mut self, reading: anyhow::Result<DaemonReading>) {
        match reading {
            Ok(reading) => {
                self.report = ServerReport::new(Some(&self.latest), &reading);
                self.latest = reading;
                self.failure = None;
            }
            Err(error) => self.failure = Some(format!("{error:#}")),
        }
    }

    /// Records how many servers the sweep that is under way has asked.
    pub fn note_progress(&mut self, asked: usize) {
        self.asked = asked;
    }

    pub fn update_fabric(&mut self, report: anyhow::Result<FabricReport>) {
        self.fabric = Some(report.map_err(|error| format!("{error:#}")));
        self.asked = 0;
    }

    /// Acts on a key. A scroll position past the end is corrected by the next [`Self::draw`].
    pub fn press(&mut self, key: KeyCode) {
        self.scroll = match key {
            KeyCode::Char('f') | KeyCode::Tab => {
                self.options.shows_fabric = !self.options.shows_fabric;
                // The fabric is not swept while its page is hidden, so the old report is stale.
                self.fabric = None;
                self.asked = 0;
                0
            }
            KeyCode::Char('a') => {
                self.options.shows_all = !self.options.shows_all;
                0
            }
            // Whoever tries to scroll wants to see the hidden rows.
            KeyCode::Down | KeyCode::Char('j' | ' ') | KeyCode::PageDown
                if !self.options.shows_all =>
            {
                self.options.shows_all = true;
                0
            }
            KeyCode::Down | KeyCode::Char('j') => self.scroll.saturating_add(1),
            KeyCode::Up | KeyCode::Char('k') => self.scroll.saturating_sub(1),
            KeyCode::PageDown | KeyCode::Char(' ') => self.scroll.saturating_add(self.height),
            KeyCode::PageUp => self.scroll.saturating_sub(self.height),
            KeyCode::Home => 0,
            KeyCode::End => usize::MAX,
            _ => self.scroll,
        };
    }

    pub fn draw(&mut self, frame: &mut Frame, now: Instant) {
        let area = frame.area();
        let (width, height) = (usize::from(area.width), usize::from(area.height));
        let mut lines = self.warning(now, width);
        // On a tiny screen, the footer is left out first.
        let has_footer = height > lines.len() + 2;
        self.height = height.saturating_sub(lines.len() + usize::from(has_footer));
        let page = self.page(width);
        let body = if self.options.shows_all {
            page.whole()
        } else {
            page.fitted(self.height)
        };
        let total = body.len();
        self.scroll = self.scroll.min(total.saturating_sub(self.height));
        lines.extend(body.into_iter().skip(self.scroll).take(self.height));
        if has_footer {
            lines.resize(height - 1, Line::default());
            lines.push(self.footer(total, width));
        }
        for (line, row) in lines.iter().zip(area.rows()) {
            frame.render_widget(line, row);
        }
        if !self.options.has_color {
            frame.buffer_mut().set_style(area, Color::Reset);
        }
    }

    fn page(&self, width: usize) -> TopPage {
        if !self.options.shows_fabric {
            return server_page::page(&self.report, width);
        }
        let summary = match &self.fabric {
            Some(Ok(report)) => return fabric_page::page(report, width),
            Some(Err(cause)) => text::wrap(&format!("Cannot ask the fabric: {cause}"), BAD, width),
            None => {
                let progress = format!("Asking the fabric's servers: {} so far", self.asked);
                vec![plain(progress).into()]
            }
        };
        TopPage {
            width,
            summary,
            sections: Vec::new(),
        }
    }

    /// The lines that warn that the figures are out of date. There are none if they are current.
    fn warning(&self, now: Instant, width: usize) -> Vec<Line<'static>> {
        let age = now.saturating_duration_since(self.latest.taken);
        let has_figures = !self.options.shows_fabric || matches!(self.fabric, Some(Ok(_)));
        if !has_figures {
            return Vec::new();
        }
        let cause = match &self.failure {
            Some(failure) => failure,
            None if age > self.options.interval + LATE => {
                "the daemon does not answer: it may be paused"
            }
            None => return Vec::new(),
        };
        let age = text::age(age.as_secs_f64());
        text::wrap(&format!("These figures are {age} old: {cause}"), BAD, width)
    }

    /// The bar at the bottom that lists the keys. `total` is the number of lines of the page.
    fn footer(&self, total: usize, width: usize) -> Line<'static> {
        let rows = if self.options.shows_all {
            let last = total.min(self.scroll + self.height);
            format!(
                "a fit   Up/Down lines {}-{last} of {total}",
                self.scroll + 1
            )
        } else {
            "a all rows".into()
        };
        let interval = humantime::format_duration(self.options.interval);
        let other_page = if self.options.shows_fabric {
            "this server"
        } else {
            "fabric"
        };
        let keys = format!(" q quit   f {other_page}   {rows}   every {interval}");
        let bar = span(format!("{keys:width$}"), Style::new().reversed());
        text::clip(bar, width)
    }
}
