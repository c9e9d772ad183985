//! Settling: the time after a start or a long stall, in which silence from a neighbour proves
//! nothing.
//!
//! Until it has settled a server reports no fault, and a running fabric keeps it drained. It
//! settles once every neighbour is up, and otherwise after its hold time.

use std::time::Duration;

use dpillar_forwarding::Time;

use super::port::PortNeighbors;
use crate::settings::Timers;

/// Time for the neighbours to hand over their fault map once the last link is up, so that a server
/// knows the detours before it takes transit traffic. It is enough for some 20,000 records.
pub const MAP_SYNC_TIME: Duration = Duration::from_millis(50);

/// The times of the present settling period, or of the last one.
pub struct Settling {
    /// Only a hello that is read at or after this time shows that a neighbour is up.
    listening_from: Time,
    /// The server does not settle before this time, even if every neighbour is up.
    earliest: Time,
    /// When the server settles, or settled.
    pub until: Time,
}

impl Settling {
    pub fn after_start(now: Time, timers: Timers) -> Self {
        Self {
            listening_from: now,
            earliest: now,
            until: now + timers.hold(),
        }
    }

    /// As after a start, but hellos count only after one more interval. The first that a stalled
    /// server reads have been waiting in its socket, and their senders may have declared it down
    /// since.
    pub fn after_stall(now: Time, timers: Timers) -> Self {
        Self {
            listening_from: now + timers.interval,
            ..Self::after_start(now, timers)
        }
    }

    /// Makes settling last until `earliest` at least.
    pub fn extend_to(&mut self, earliest: Time) {
        self.earliest = earliest;
        self.until = self.until.max(earliest);
    }

    /// Cuts settling short, to the time for a [`MAP_SYNC_TIME`], once every neighbour is up.
    pub fn cut_short(&mut self, ports: &[PortNeighbors], now: Time) {
        let all_are_up = |port: &PortNeighbors| {
            let mut neighbors = port.links.iter().map(|(_, link)| port.peer_of(link));
            port.links.reaches == port.links.expected
                && neighbors.all(|peer| peer.is_some_and(|peer| peer.heard >= self.listening_from))
        };
        if now + MAP_SYNC_TIME < self.until && ports.iter().all(all_are_up) {
            self.until = self.earliest.max(now + MAP_SYNC_TIME);
        }
    }
}
