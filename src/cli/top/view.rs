//! The state of the live view: the latest reports, and the page and the scroll position that the
//! user has chosen. It does no I/O of its own, so tests can press keys and draw it.

use std::time::{Duration, Instant};

use ratatui::Frame;
use ratatui::crossterm::event::KeyCode;
use ratatui::layout::{Constraint, Layout};
use ratatui::style::{Color, Style};
use ratatui::text::{Line, Text};

use super::fabric::FabricReport;
use super::page::Page;
use super::server::{DaemonReading, ServerReport};
use super::text::{self, BAD, plain};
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
    pub asked: usize,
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
        let warning = Text::from(self.warning(now, area.width));
        let warning_height = warning.height().min(area.height.into()) as u16;
        // On a tiny screen, the footer is left out first.
        let has_footer = area.height - warning_height > 2;
        let [top, body, bottom] = area.layout(&Layout::vertical([
            Constraint::Length(warning_height),
            Constraint::Fill(1),
            Constraint::Length(has_footer.into()),
        ]));
        self.height = body.height.into();
        let mut page = self.page(area.width);
        if !self.options.shows_all {
            page.fit(self.height);
        }
        self.scroll = self.scroll.min(page.height().saturating_sub(self.height));
        frame.render_widget(warning, top);
        page.draw(self.scroll, body, frame.buffer_mut());
        text::draw_line(&self.footer(page.height()), bottom, frame.buffer_mut());
        if !self.options.has_color {
            frame.buffer_mut().set_style(area, Color::Reset);
        }
    }

    fn page(&self, width: u16) -> Page {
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
        Page::new(summary, Vec::new())
    }

    /// The lines that warn that the figures are out of date. There are none if they are current.
    fn warning(&self, now: Instant, width: u16) -> Vec<Line<'static>> {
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
    fn footer(&self, total: usize) -> Line<'static> {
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
        Line::styled(keys, Style::new().reversed())
    }
}
