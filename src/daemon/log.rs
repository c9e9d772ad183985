//! The log. Whatever the network can make the daemon say is said at a limited rate.

use std::collections::BTreeSet;
use std::io::IsTerminal;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::Instant;
use tracing::level_filters::LevelFilter;
use tracing::{Level, info, warn};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, Registry, fmt, reload};

use super::stderr::Stderr;
use crate::config::Config;
use crate::forwarding::DropReason;
use crate::forwarding::counters::CounterSet;
use crate::protocol::{LinkState, Output, TokenBucket};
use crate::topology::Fabric;

/// Changes the level of a running log.
pub struct Verbosity(reload::Handle<LevelFilter, Registry>);

/// Lets a burst of lines through, then one in each period, and says how many it held back.
pub struct Throttle {
    limit: TokenBucket,
    epoch: Instant,
    held_back: u64,
}

/// Says when a problem begins and ends, and what was dropped, given the state from time to time.
pub struct Journal {
    problems: BTreeSet<String>,
    /// The oldest first, so that problems that come and go cannot crowd out one that lasts.
    unwritten: Vec<String>,
    problem_lines: Throttle,
    drops: Vec<u64>,
    drop_lines: Throttle,
    /// The lost lines that the log has been told of.
    lost_lines: u64,
}

pub fn start(config: &Config, stderr: Stderr) -> Verbosity {
    let (filter, handle) = reload::Layer::new(LevelFilter::from_level(config.log_level));
    let lines = fmt::layer()
        .with_writer(move || stderr.clone())
        .with_target(false)
        .log_internal_errors(false)
        .with_ansi(std::io::stderr().is_terminal());
    let lines = if config.log_json {
        lines.json().flatten_event(true).boxed()
    } else if std::env::var_os("JOURNAL_STREAM").is_some() {
        lines.without_time().boxed()
    } else {
        lines.boxed()
    };
    tracing_subscriber::registry()
        .with(filter)
        .with(lines)
        .init();
    Verbosity(handle)
}

pub fn warn_of_no_key() {
    warn!(
        "control frames need no key, so any host on a switch can join or disturb the fabric: see `dpillar keygen`"
    );
}

/// Logs the node's events until it stops.
pub async fn events(fabric: Fabric, mut events: mpsc::Receiver<Output>) {
    // Every neighbour can come up, go and come back before a line is held back.
    let mut throttle = Throttle::new(Duration::from_secs(1), 6 * fabric.n());
    while let Some(event) = events.recv().await {
        match event {
            _ if !throttle.allow() => {}
            Output::Resized(servers) => info!(servers, "the fabric has changed its size"),
            Output::CableCleared(port) => info!(%port, "the cable no longer counts as lossy"),
            Output::Stalled(time) => warn!(
                milliseconds = time.as_millis() as u64,
                "this daemon stalled: it was paused, or starved of CPU"
            ),
            Output::Link {
                port,
                neighbor,
                state,
                expected,
            } => {
                let neighbor = fabric.name(neighbor);
                match state {
                    LinkState::Up => info!(%port, %neighbor, "neighbour up"),
                    LinkState::Down if expected => info!(%port, %neighbor, "neighbour left"),
                    _ if expected => info!(%port, %neighbor, "link restarting"),
                    _ => warn!(%port, %neighbor, state = %state.label(), "neighbour lost"),
                }
            }
            _ => {}
        }
    }
}

impl Verbosity {
    pub fn set(&self, level: Level) {
        let _ = self.0.reload(LevelFilter::from_level(level));
    }
}

impl Throttle {
    pub fn new(period: Duration, burst: u32) -> Self {
        Self {
            limit: TokenBucket::new(period, burst),
            epoch: Instant::now(),
            held_back: 0,
        }
    }

    fn is_open(&mut self) -> bool {
        self.limit.allow(self.epoch.elapsed())
    }

    pub fn allow(&mut self) -> bool {
        let open = self.is_open();
        if !open {
            self.held_back += 1;
        } else if self.held_back > 0 {
            warn!(lines = self.held_back, "lines were left out of the log");
            self.held_back = 0;
        }
        open
    }
}

impl Journal {
    pub fn new() -> Self {
        Self {
            problems: BTreeSet::new(),
            unwritten: Vec::new(),
            problem_lines: Throttle::new(Duration::from_secs(5), 30),
            drops: vec![0; DropReason::ALL.len()],
            drop_lines: Throttle::new(Duration::from_secs(60), 3),
            lost_lines: 0,
        }
    }

    /// A line that is held back is written later, if it is still true then.
    pub fn note_problems(&mut self, present: &[String]) {
        self.unwritten.retain(|it| present.contains(it));
        for problem in present {
            if !self.problems.contains(problem) && !self.unwritten.contains(problem) {
                self.unwritten.push(problem.clone());
            }
        }
        let new = self.unwritten.len();
        while !self.unwritten.is_empty() && self.problem_lines.is_open() {
            let problem = self.unwritten.remove(0);
            warn!("{problem}");
            self.problems.insert(problem);
        }
        let solved = self.problems.extract_if(.., |it| !present.contains(it));
        // Without the cause and cure, so that a search of the log finds each problem once.
        // One that gives way to another has most often only changed its words or its figures.
        if solved.count() > new {
            info!(remaining = present.len(), "a problem has cleared");
        }
    }

    /// While the reader is stuck this line is lost too, and so is tried again.
    pub fn note_lost_lines(&mut self, total: u64) {
        if total > self.lost_lines {
            warn!(
                total,
                "lines were lost, since the log's reader did not take them"
            );
            self.lost_lines = total;
        }
    }

    pub fn note_drops(&mut self, counter_set: &CounterSet) {
        /// Part of normal life: TCP's signal to slow down, and the host's own multicast.
        const ROUTINE: [DropReason; 2] = [DropReason::QueueDelay, DropReason::NotUnicast];
        let totals: Vec<_> = DropReason::ALL
            .iter()
            .map(|&it| counter_set.drops(it))
            .collect();
        let changes = DropReason::ALL.iter().zip(totals.iter().zip(&self.drops));
        let news: Vec<_> = changes
            .filter(|(reason, (total, known))| total > known && !ROUTINE.contains(reason))
            .map(|(reason, (total, known))| format!("{}={}", reason.label(), total - known))
            .collect();
        if !news.is_empty() && self.drop_lines.is_open() {
            warn!(reasons = %news.join(","), "packets were dropped");
            self.drops = totals;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lasting_problem_is_written_among_any_number_of_passing_ones() {
        let mut journal = Journal::new();
        journal.problem_lines = Throttle::new(Duration::from_secs(5), 1);
        for round in 0..2 {
            journal.note_problems(&[format!("passing {round}"), "lasting".into()]);
            assert_eq!(journal.problems.contains("lasting"), round == 1);
            journal.problem_lines.epoch -= Duration::from_secs(5);
        }
    }
}
