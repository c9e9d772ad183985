//! The daemon's rounds while it runs, and its way of stopping.

use std::time::Duration;

use anyhow::Result;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::{Instant, sleep};
use tracing::info;

use super::Daemon;
use super::log::Journal;
use super::reload::Reloads;
use super::systemd::Notice;
use crate::protocol::LinkState;

/// A worker that has taken no turn for a round after being woken is stuck.
const ROUND: Duration = Duration::from_secs(1);
/// After a drain, transit traffic has stopped once none has passed for the first time, and is
/// taken to have no other way after the second.
const DRAINING: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(1));
/// The same after the goodbye, for what is still on its way.
const LEAVING: (Duration, Duration) = (Duration::from_millis(20), Duration::from_millis(200));
/// The devices thread counts as stalled when it has published nothing for this long.
const NETLINK_STALL: Duration = Duration::from_secs(5);
/// How long the last words of a process that is ending may take to be written.
const LAST_WORDS: Duration = Duration::from_secs(2);

pub struct Signals {
    stops: Stops,
    hangup: Signal,
}

struct Stops([Signal; 2]);

/// Calls `end` shortly, in case the process has not ended by then. Its way out writes to stderr,
/// which may never take another byte.
pub fn end_soon(end: impl FnOnce() + Send + 'static) {
    let _ = std::thread::Builder::new().spawn(|| {
        std::thread::sleep(LAST_WORDS);
        end();
    });
}

impl Signals {
    pub fn take_over() -> Result<Self> {
        // A log file that reaches the limit on its size would otherwise end the process.
        drop(signal(SignalKind::from_raw(libc::SIGXFSZ))?);
        let terminate = signal(SignalKind::terminate())?;
        Ok(Self {
            stops: Stops([terminate, signal(SignalKind::interrupt())?]),
            hangup: signal(SignalKind::hangup())?,
        })
    }

    pub async fn stop(&mut self) {
        self.stops.next().await;
    }
}

impl Stops {
    async fn next(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
    }
}

impl Daemon {
    /// Reloads on each SIGHUP until told to stop, and then leaves the fabric.
    pub async fn obey(&self, mut signals: Signals, reloads: Reloads) -> Result<()> {
        let reloading = async {
            while signals.hangup.recv().await.is_some() {
                reloads.reload(self).await?;
            }
            anyhow::Ok(())
        };
        tokio::select! { outcome = reloading => outcome?, () = signals.stops.next() => {} }
        // A second signal does not wait for the drain.
        tokio::select! { left = self.leave() => left, () = signals.stops.next() => Ok(()) }
    }

    /// Feeds the watchdog while the threads that carry traffic answer, and keeps the log up to date.
    /// A stalled devices thread is no reason for a restart, which would only wait for the same lock.
    pub async fn make_rounds(&self) -> Result<()> {
        let watchdog = sd_notify::watchdog_enabled();
        let period = watchdog.map_or(ROUND, |limit| ROUND.min(limit / 3));
        let turns = || -> Vec<_> {
            self.datapath
                .counter_set()
                .map(|it| it.turns.get())
                .collect()
        };
        let (mut journal, mut told) = (Journal::new(), None);
        // Counted in rounds, so that a pause of the whole process is not held against one thread.
        let mut devices_silent_for = Duration::ZERO;
        loop {
            let problems = self.problems(&self.devices.report()).await?;
            let routes = self.control.ask(|it, _| it.node.own_routes()).await?;
            let warnings = routes.status(&self.routes.table()).warnings;
            journal.note_problems(&[&problems[..], &warnings].concat());
            journal.note_drops(&self.counter_set);
            journal.note_lost_lines(self.lost_log_lines.get());
            let line = problems.into_iter().next().unwrap_or("healthy".into());
            if told.as_ref() != Some(&line) && self.notifier.tell(Notice::Status(line.clone())) {
                told = Some(line);
            }
            let before = turns();
            self.datapath.wake();
            sleep(period).await;
            let stuck = before.iter().zip(turns()).any(|(&then, now)| then == now);
            if watchdog.is_some() && !stuck {
                self.notifier.tell(Notice::Watchdog);
            }
            devices_silent_for = match self.devices.has_reported() {
                true => Duration::ZERO,
                false => devices_silent_for + period,
            };
            let mut shared = self.lock();
            shared.worker_stuck = stuck;
            shared.netlink_stalled = devices_silent_for >= NETLINK_STALL;
        }
    }

    /// Returns whether transit traffic is still passing after a drain.
    pub async fn set_drained(&self, drained: bool) -> Result<bool> {
        let drained = drained || self.lock().stopping;
        let control = &self.control;
        control
            .ask(move |it, _| it.node.set_drained(drained))
            .await?;
        info!(
            "{}",
            if drained {
                "draining"
            } else {
                "no longer drained"
            }
        );
        Ok(drained && !self.transit_stops(DRAINING).await)
    }

    /// Moves transit traffic away, says goodbye, and forwards what was already on its way.
    async fn leave(&self) -> Result<()> {
        self.lock().stopping = true;
        self.notifier.tell(Notice::Stopping);
        let neighbors = self.control.ask(|it, now| it.node.neighbors(now)).await?;
        if neighbors.iter().any(|it| it.state == LinkState::Up) {
            self.set_drained(true).await?;
        }
        self.control.ask(|it, now| it.node.leave(now)).await?;
        self.transit_stops(LEAVING).await;
        Ok(())
    }

    async fn transit_stops(&self, (quiet, longest): (Duration, Duration)) -> bool {
        let start = Instant::now();
        while start.elapsed() < longest {
            let before = self.traffic.transit();
            sleep(quiet).await;
            if self.traffic.transit().has_stopped_since(before) {
                return true;
            }
        }
        false
    }
}
