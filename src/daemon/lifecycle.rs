//! The daemon's rounds while it runs, and its way of stopping.

use std::time::Duration;

use anyhow::Result;
use sd_notify::NotifyState;
use tokio::time::{Instant, sleep};
use tracing::info;

use super::Daemon;
use super::log::Journal;
use crate::metrics::Path;
use crate::node::LinkState;

/// A worker that has taken no turn for a round after being woken is stuck.
const ROUND: Duration = Duration::from_secs(1);
/// After a drain, transit traffic has stopped once none has passed for the first time, and is
/// taken to have no other way after the second.
const DRAINING: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(1));
/// The same after the goodbye, for what is still on its way.
const LEAVING: (Duration, Duration) = (Duration::from_millis(20), Duration::from_millis(200));

/// Tells systemd, if it is listening.
pub fn notify(state: NotifyState) {
    let _ = sd_notify::notify(&[state]);
}

impl Daemon {
    /// Checks on every thread, feeds the watchdog if all answer, and keeps the log up to date.
    pub async fn make_rounds(&self) -> Result<()> {
        let watchdog = sd_notify::watchdog_enabled();
        let period = watchdog.map_or(ROUND, |limit| ROUND.min(limit / 3));
        let turns = || -> Vec<_> { self.datapath.tallies().map(|it| it.turns.get()).collect() };
        let (mut journal, mut summary) = (Journal::new(), None);
        for round in 0u64.. {
            let problems = self.problems().await?;
            journal.note_problems(&problems);
            let steering = self.control.ask(|it, _| it.steering_report()).await?;
            self.devices.lock().await.kernel.log_fallback(steering);
            self.count_kernel_drops(round % 10 == 0).await;
            journal.note_drops(&self.tallies);
            let line = problems.into_iter().next().unwrap_or("healthy".into());
            if summary.as_ref() != Some(&line) {
                notify(NotifyState::Status(summary.insert(line)));
            }
            let before = turns();
            self.datapath.wake();
            sleep(period).await;
            let stuck = before.iter().zip(turns()).any(|(&then, now)| then == now);
            self.lock().stuck = stuck;
            if watchdog.is_some() && !stuck {
                notify(NotifyState::Watchdog);
            }
        }
        Ok(())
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
    pub async fn leave(&self) -> Result<()> {
        self.lock().stopping = true;
        notify(NotifyState::Stopping);
        let neighbors = self.control.ask(|it, now| it.node.neighbors(now)).await?;
        if neighbors.iter().any(|it| it.state == LinkState::Up) {
            self.set_drained(true).await?;
        }
        self.control.ask(|it, _| it.node.leave()).await?;
        self.transit_stops(LEAVING).await;
        Ok(())
    }

    async fn transit_stops(&self, (quiet, longest): (Duration, Duration)) -> bool {
        let start = Instant::now();
        while start.elapsed() < longest {
            let before = self.tallies.packets(Path::Forwarded);
            sleep(quiet).await;
            let queued =
                [0, 1].map(|port| self.tallies.sum(|tally| &tally.ports[port].transit_depth));
            if self.tallies.packets(Path::Forwarded) == before && queued == [0, 0] {
                return true;
            }
        }
        false
    }
}
