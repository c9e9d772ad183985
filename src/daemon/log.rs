//! Sets up the log, and words the node's events and the daemon's problems for it.
//!
//! Every line that the network can trigger is rate-limited by a token bucket.

use std::collections::BTreeSet;
use std::io::IsTerminal;
use std::time::Duration;

use dpillar_config::Config;
use dpillar_diagnostics::LinkFolding;
use dpillar_forwarding::counters::CounterSet;
use dpillar_forwarding::{DropReason, TokenBucket};
use dpillar_protocol::{LinkState, Output};
use dpillar_topology::Fabric;
use tokio::sync::mpsc;
use tokio::time::Instant;
use tracing::level_filters::LevelFilter;
use tracing::{info, warn};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, Registry, fmt, reload};

use super::stderr::Stderr;

/// After their bursts, the lines of each kind are limited to one in each of these periods.
const EVENT_LINE_PERIOD: Duration = Duration::from_secs(1);
const PROBLEM_LINE_PERIOD: Duration = Duration::from_secs(5);
const DROP_LINE_PERIOD: Duration = Duration::from_secs(60);
/// The lines of each kind that may be written at once.
const PROBLEM_LINE_BURST: u32 = 30;
const DROP_LINE_BURST: u32 = 3;
/// The node's events that can wait for the main thread. Further ones are not logged.
pub const EVENT_BACKLOG: usize = 256;

/// Changes the level of a running log.
pub type LogLevelHandle = reload::Handle<LevelFilter, Registry>;

/// A token bucket for log lines, which also reports how many lines it suppressed.
pub struct LogThrottle {
    limit: TokenBucket,
    epoch: Instant,
    /// The lines suppressed since the last one that was allowed.
    suppressed: u64,
}

/// Turns periodic readings of the daemon's health into log lines: a problem is logged when it
/// begins and when it clears, and drops are logged as the increase since the last such line.
pub struct HealthLog {
    /// The present problems that have been logged.
    problems: BTreeSet<String>,
    /// The present problems that the rate limit has delayed. The oldest is first, so that problems
    /// that come and go cannot crowd out one that lasts.
    unwritten: Vec<String>,
    problem_lines: LogThrottle,
    /// The totals at the last line about drops, in the order of `DropReason::ALL`.
    drops: Vec<u64>,
    drop_lines: LogThrottle,
    /// The total of lost lines that was last logged.
    lost_lines: u64,
}

/// Installs the process's logger. Under journald, which adds its own times, text lines have none.
pub fn start(config: &Config, stderr: Stderr) -> LogLevelHandle {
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
    handle
}

pub fn warn_of_no_key() {
    warn!(
        "control frames need no key, so any host on a switch can join or disturb the fabric: see `dpillar keygen`"
    );
}

/// Logs the node's events until it stops.
pub async fn events(fabric: Fabric, mut events: mpsc::Receiver<Output>) {
    // The burst lets the nearly 2n neighbours each come up, go down and come back.
    let mut throttle = LogThrottle::new(EVENT_LINE_PERIOD, 6 * fabric.n());
    while let Some(event) = events.recv().await {
        if !throttle.allow() {
            continue;
        }
        match event {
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
                is_graceful,
            } => {
                let neighbor = fabric.name(neighbor);
                match state {
                    LinkState::Up => info!(%port, %neighbor, "neighbour up"),
                    LinkState::Down if is_graceful => info!(%port, %neighbor, "neighbour left"),
                    _ if is_graceful => info!(%port, %neighbor, "link restarting"),
                    _ => warn!(%port, %neighbor, state = %state.label(), "neighbour lost"),
                }
            }
            Output::Unfolded {
                port,
                neighbor,
                state,
            } => warn!(
                %port,
                neighbor = %fabric.name(neighbor),
                cause = %LinkFolding::from(state).label(),
                "a link does not fold, which slows it: see `dpillar status`"
            ),
            _ => {}
        }
    }
}

impl LogThrottle {
    /// Allows `burst` lines at once, and then one in each `period`.
    pub fn new(period: Duration, burst: u32) -> Self {
        Self {
            limit: TokenBucket::new(period, burst),
            epoch: Instant::now(),
            suppressed: 0,
        }
    }

    /// The throttle for lines about repairs, which another program may undo as fast as they are
    /// made.
    pub fn for_repairs() -> Self {
        const PERIOD: Duration = Duration::from_secs(60);
        const BURST: u32 = 10;
        Self::new(PERIOD, BURST)
    }

    /// Takes a token, if there is one. A refusal is not counted as a suppressed line.
    fn take_token(&mut self) -> bool {
        self.limit.allow(self.epoch.elapsed())
    }

    /// Whether a line may be written now. If so, first logs how many were suppressed before it.
    pub fn allow(&mut self) -> bool {
        let allowed = self.take_token();
        if !allowed {
            self.suppressed += 1;
        } else if self.suppressed > 0 {
            warn!(lines = self.suppressed, "lines were left out of the log");
            self.suppressed = 0;
        }
        allowed
    }
}

impl HealthLog {
    pub fn new() -> Self {
        Self {
            problems: BTreeSet::new(),
            unwritten: Vec::new(),
            problem_lines: LogThrottle::new(PROBLEM_LINE_PERIOD, PROBLEM_LINE_BURST),
            drops: vec![0; DropReason::ALL.len()],
            drop_lines: LogThrottle::new(DROP_LINE_PERIOD, DROP_LINE_BURST),
            lost_lines: 0,
        }
    }

    /// Logs the problems that have begun or cleared. A problem that the rate limit delays is logged
    /// by a later call, if it is still present then.
    pub fn note_problems(&mut self, present: &[String]) {
        self.unwritten.retain(|problem| present.contains(problem));
        for problem in present {
            if !self.problems.contains(problem) && !self.unwritten.contains(problem) {
                self.unwritten.push(problem.clone());
            }
        }
        let new = self.unwritten.len();
        while !self.unwritten.is_empty() && self.problem_lines.take_token() {
            let problem = self.unwritten.remove(0);
            warn!("{problem}");
            self.problems.insert(problem);
        }
        let solved = self
            .problems
            .extract_if(.., |problem| !present.contains(problem));
        // This line does not repeat the problem's text, so that a search of the log finds each
        // problem once. It is left out when as many problems are new, since a problem that gives
        // way to another has most often only changed its wording or its figures.
        if solved.count() > new {
            info!(remaining = present.len(), "a problem has cleared");
        }
    }

    /// Logs that lines were lost. While the reader is stuck this line is lost too, which raises the
    /// total, so the next call tries again.
    pub fn note_lost_lines(&mut self, total: u64) {
        if total > self.lost_lines {
            warn!(
                total,
                "lines were lost, since the log's reader did not take them"
            );
            self.lost_lines = total;
        }
    }

    /// Logs the drops since the last such line, by reason.
    pub fn note_drops(&mut self, counter_set: &CounterSet) {
        /// Drops that are normal: CoDel's signal to TCP to slow down, the host's own multicast, and
        /// probes of a lane that cannot be used.
        const ROUTINE: [DropReason; 3] = [
            DropReason::QueueDelay,
            DropReason::NotUnicast,
            DropReason::NoLane,
        ];
        let totals: Vec<_> = DropReason::ALL
            .iter()
            .map(|&reason| counter_set.drops(reason))
            .collect();
        let changes = DropReason::ALL.iter().zip(totals.iter().zip(&self.drops));
        let increases: Vec<_> = changes
            .filter(|(reason, (total, known))| total > known && !ROUTINE.contains(reason))
            .map(|(reason, (total, known))| format!("{}={}", reason.label(), total - known))
            .collect();
        if !increases.is_empty() && self.drop_lines.take_token() {
            warn!(reasons = %increases.join(","), "packets were dropped");
            self.drops = totals;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lasting_problem_is_written_among_any_number_of_passing_ones() {
        let mut health_log = HealthLog::new();
        health_log.problem_lines = LogThrottle::new(Duration::from_secs(5), 1);
        for round in 0..2 {
            health_log.note_problems(&[format!("passing {round}"), "lasting".into()]);
            assert_eq!(health_log.problems.contains("lasting"), round == 1);
            health_log.problem_lines.epoch -= Duration::from_secs(5);
        }
    }
}
