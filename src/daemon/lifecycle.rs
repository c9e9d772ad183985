//! The main thread's long-running tasks: handling signals, the periodic health check that feeds
//! systemd's watchdog, and the drain and graceful stop.

use std::time::Duration;

use anyhow::Result;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::{Instant, sleep};
use tracing::info;

use super::control::{Command, ControlMessage};
use super::log::HealthLog;
use super::reload::Reloader;
use super::state::Daemon;
use super::systemd::SystemdNotice;
use super::traffic::DatapathTraffic;

/// The period of the health check, unless the watchdog needs a shorter one.
const HEALTH_CHECK_PERIOD: Duration = Duration::from_secs(1);
/// The wait after a drain. Traffic that outlasts it is taken to have no other path.
const AFTER_DRAIN: TransitWait = TransitWait {
    quiet: Duration::from_millis(100),
    limit: Duration::from_secs(1),
};
/// The wait after the goodbye, for packets that are already on their way here.
const AFTER_GOODBYE: TransitWait = TransitWait {
    quiet: Duration::from_millis(20),
    limit: Duration::from_millis(200),
};
/// The devices thread counts as stalled when it has published nothing for this long.
const NETLINK_STALL: Duration = Duration::from_secs(5);
/// How long a process that is ending may take to write its last log lines.
const EXIT_GRACE: Duration = Duration::from_secs(2);

/// How to wait for transit traffic to stop.
struct TransitWait {
    /// The traffic has stopped once none has passed for this long.
    quiet: Duration,
    /// The longest wait.
    limit: Duration,
}

/// The signals that the daemon handles.
pub struct Signals {
    pub stops: StopSignals,
    hangup: Signal,
}

/// SIGTERM and SIGINT, which both stop the daemon.
pub struct StopSignals {
    terminate: Signal,
    interrupt: Signal,
}

/// Calls `end` after [`EXIT_GRACE`], in case the process has not ended by then. An orderly exit
/// writes to stderr, which can block for ever.
pub fn force_exit_soon(end: impl FnOnce() + Send + 'static) {
    let _ = std::thread::Builder::new().spawn(|| {
        std::thread::sleep(EXIT_GRACE);
        end();
    });
}

impl Signals {
    /// Installs the handlers, in place of the signals' default actions.
    pub fn install() -> Result<Self> {
        // A log file that reaches the limit on its size would otherwise end the process.
        drop(signal(SignalKind::from_raw(libc::SIGXFSZ))?);
        Ok(Self {
            stops: StopSignals {
                terminate: signal(SignalKind::terminate())?,
                interrupt: signal(SignalKind::interrupt())?,
            },
            hangup: signal(SignalKind::hangup())?,
        })
    }
}

impl StopSignals {
    pub async fn next(&mut self) {
        tokio::select! { _ = self.terminate.recv() => {}, _ = self.interrupt.recv() => {} }
    }
}

impl Daemon {
    /// Reloads on each SIGHUP until a stop signal comes, and then leaves the fabric.
    pub async fn handle_signals(&self, mut signals: Signals, reloader: Reloader) -> Result<()> {
        let reloading = async {
            while signals.hangup.recv().await.is_some() {
                reloader.reload(self).await?;
            }
            anyhow::Ok(())
        };
        tokio::select! { outcome = reloading => outcome?, () = signals.stops.next() => {} }
        // A second signal does not wait for the drain.
        tokio::select! { left = self.leave() => left, () = signals.stops.next() => Ok(()) }
    }

    /// Checks the daemon's health periodically, and reports it to the log and to systemd.
    ///
    /// The watchdog is fed as long as the workers and the control thread respond. A stalled devices
    /// thread does not stop that, since a restarted daemon would only wait for the same RTNL lock.
    pub async fn monitor_health(&self) -> Result<()> {
        let watchdog = sd_notify::watchdog_enabled();
        let period = watchdog.map_or(HEALTH_CHECK_PERIOD, |limit| {
            HEALTH_CHECK_PERIOD.min(limit / 3)
        });
        let mut health_log = HealthLog::new();
        let mut sent_status = None;
        // Counted in periods, so that a pause of the whole process is not blamed on one thread.
        let mut devices_silent_for = Duration::ZERO;
        loop {
            let devices = self.devices.report();
            let node = self.control.ask(ControlMessage::Snapshot).await?;
            let problems = self.problems(&node, &devices);
            let warnings = node.routes.status(&node.route_table).warnings;
            health_log.note_problems(&[&problems[..], &warnings].concat());
            health_log.note_drops(&self.counter_set);
            health_log.note_lost_lines(self.stderr.lost_lines());
            let status = problems.into_iter().next().unwrap_or("healthy".into());
            if sent_status.as_ref() != Some(&status)
                && self.notifier.send(SystemdNotice::Status(status.clone()))
            {
                sent_status = Some(status);
            }

            let worker_stuck = self.is_any_worker_stuck(period).await;
            let now = Instant::now().into_std();
            self.sources.borrow_mut().read(&self.counter_set, now);
            if watchdog.is_some() && !worker_stuck {
                self.notifier.send(SystemdNotice::Watchdog);
            }
            if self.devices.has_reported() {
                devices_silent_for = Duration::ZERO;
            } else {
                devices_silent_for += period;
            }
            let mut state = self.state();
            state.worker_stuck = worker_stuck;
            state.netlink_stalled = devices_silent_for >= NETLINK_STALL;
        }
    }

    /// Wakes the workers and sleeps for `period`. A worker that has not run its loop by then is
    /// stuck.
    async fn is_any_worker_stuck(&self, period: Duration) -> bool {
        let turns = self.datapath.wake();
        sleep(period).await;
        self.datapath.is_any_worker_stuck(&turns)
    }

    /// Starts or ends a drain. A daemon that is stopping stays drained. Returns whether transit
    /// traffic is still passing in spite of a drain.
    pub async fn set_drained(&self, drained: bool) -> Result<bool> {
        let drained = drained || self.state().stopping;
        self.control.tell(Command::SetDrained(drained)).await?;
        let message = if drained {
            "draining"
        } else {
            "no longer drained"
        };
        info!("{}", message);
        Ok(drained && !self.wait_for_transit_to_stop(AFTER_DRAIN).await)
    }

    /// Moves transit traffic away, says goodbye, and forwards what was already on its way.
    async fn leave(&self) -> Result<()> {
        self.state().stopping = true;
        self.notifier.send(SystemdNotice::Stopping);
        if self.control.ask(ControlMessage::HasNeighbor).await? {
            self.set_drained(true).await?;
        }
        self.control.tell(Command::Leave).await?;
        self.wait_for_transit_to_stop(AFTER_GOODBYE).await;
        Ok(())
    }

    /// Returns whether transit traffic stopped within the limit.
    async fn wait_for_transit_to_stop(&self, wait: TransitWait) -> bool {
        let traffic = DatapathTraffic(&self.counter_set);
        let start = Instant::now();
        while start.elapsed() < wait.limit {
            let before = traffic.transit();
            sleep(wait.quiet).await;
            if traffic.transit().has_stopped_since(before) {
                return true;
            }
        }
        false
    }
}
