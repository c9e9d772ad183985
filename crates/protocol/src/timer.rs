//! The one table of timers, which gives the node's next deadline.
//!
//! Each part sets its own timers. Where a part keeps a time for each of many peers, links or
//! prefixes, one timer stands for the earliest of them, and the part sets it in every tick.

use std::time::Duration;

use dpillar_forwarding::Time;
use dpillar_topology::Port;
use rustc_hash::FxHashMap;

/// Everything that the node does because time has passed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Timer {
    /// The periodic hello.
    Hello(Port),
    /// An extra hello, which has news.
    TriggeredHello(Port),
    /// A peer is to be polled or proved, or its hold time runs out.
    Peers(Port),
    /// A link's hold-down ends, after which it may be used or fold again.
    HoldDown(Port),
    /// The next period's proofs of links begin.
    Proofs(Port),

    FloodRoster(Port),
    /// The servers of this server's file are proposed again.
    Propose,
    /// The servers that have left the roster stop being members.
    Shrink,
    /// New members may carry transit traffic.
    Probation,

    /// The fault map is corrected about a port.
    ReportPort(Port),
    /// The fault map is corrected about this server's drain or findings.
    ReportServer,
    FloodRecords(Port),
    /// The next step of the search for orphaned records.
    AgeRecords,

    /// This server's own pages of announcements are reviewed.
    Announce,
    FloodPages(Port),
    /// Old pages are looked for.
    AgePages,
    /// The next step of checking which holders can be reached.
    CheckHolders,
    /// The route table is rebuilt, which throttling has put off.
    RebuildRoutes,

    /// The cabling is surveyed.
    Survey,

    /// The data path's counters are read.
    ReadCounters,
    /// Arrivals are sampled for bursts, while a cable is in question.
    SampleArrivals(Port),
    /// The next train of test frames is sent.
    Train(Port),
    /// A cable goes out of use.
    Avoidance(Port),
}

impl Timer {
    /// Whether the timer is worth a wake-up. The others are served by the next tick that happens
    /// anyway, which is at most a hello interval away.
    fn wakes(self) -> bool {
        !matches!(
            self,
            Self::Proofs(_) | Self::AgeRecords | Self::AgePages | Self::Survey
        )
    }
}

/// When each running timer is due.
#[derive(Default)]
pub struct TimerTable(FxHashMap<Timer, Time>);

impl TimerTable {
    /// Sets a timer, or stops it if `due` is `None`.
    pub fn set(&mut self, timer: Timer, due: impl Into<Option<Time>>) {
        match due.into() {
            Some(due) => self.0.insert(timer, due),
            None => self.0.remove(&timer),
        };
    }

    /// Sets a timer, unless it is running.
    pub fn start(&mut self, timer: Timer, due: Time) {
        self.0.entry(timer).or_insert(due);
    }

    pub fn stop(&mut self, timer: Timer) {
        self.0.remove(&timer);
    }

    /// When a timer is due. `None` if it is not running.
    pub fn get(&self, timer: Timer) -> Option<Time> {
        self.0.get(&timer).copied()
    }

    /// When the node must next be woken.
    pub fn deadline(&self) -> Time {
        let waking = self.0.iter().filter(|(timer, _)| timer.wakes());
        waking.map(|(_, &due)| due).fold(Time::MAX, Time::min)
    }
}

/// The first multiple of `step` after `now`. Timers that are aligned in this way share their
/// wake-ups.
pub fn next_multiple(now: Time, step: Duration) -> Time {
    Time::from_nanos(((now.as_nanos() / step.as_nanos() + 1) * step.as_nanos()) as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_deadline_is_that_of_the_first_timer_that_wakes() {
        let mut timers = TimerTable::default();
        timers.set(Timer::Survey, Time::from_secs(1));
        timers.set(Timer::Hello(Port::Left), Time::from_secs(2));
        timers.set(Timer::Hello(Port::Right), Time::from_secs(3));
        timers.start(Timer::Hello(Port::Right), Time::ZERO);
        assert_eq!(timers.deadline(), Time::from_secs(2));
        timers.set(Timer::Hello(Port::Left), None);
        assert_eq!(timers.deadline(), Time::from_secs(3));
    }
}
