//! The time after a start or a long stall, in which silence from a neighbour proves nothing.
//!
//! Until it has settled a server reports no fault, and a running fabric keeps it drained. It
//! settles once every neighbour is up, and otherwise after its hold time.

use std::time::Duration;

use crate::protocol::faults::map::Statement;
use crate::protocol::{Node, Time, Timers};
use crate::topology::{SeatSet, Server};
use crate::wire::control::{Record, Subject, Symptom};

/// Time for the neighbours to hand over their fault map once the last link is up, so that a server
/// knows the detours before it takes transit traffic. It is enough for some 20,000 records.
pub const HANDOVER: Duration = Duration::from_millis(50);

pub struct Settling {
    /// Only a hello that is read from then on shows that a neighbour is up.
    listening_from: Time,
    /// It does not settle before then, even if every neighbour is up.
    earliest: Time,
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

    /// The first hellos that a stalled server reads have been waiting in its socket, and their
    /// senders may have given it up since.
    pub fn after_stall(now: Time, timers: Timers) -> Self {
        Self {
            listening_from: now + timers.interval,
            ..Self::after_start(now, timers)
        }
    }

    pub fn last_until(&mut self, earliest: Time) {
        (self.earliest, self.until) = (earliest, self.until.max(earliest));
    }
}

impl Node {
    /// Whether it has heard every neighbour, or has waited long enough for those that it has not.
    pub fn is_settled(&self, now: Time) -> bool {
        now >= self.settling.until
    }

    /// Enters a neighbour as drained before anybody hears that its link is up, as OSPF's routers
    /// start with the maximum metric. News of its links reaches servers at different moments, and
    /// until all have it a path through it could loop. It withdraws the record when it has settled.
    pub(in crate::protocol) fn keep_transit_from(&mut self, neighbor: Server, now: Time) {
        if self.is_settled(now) && !self.faults.outages().is_drained(neighbor) {
            let (subject, seat) = (Subject::Server(neighbor), Record::DRAIN_SEAT);
            let drained = Statement {
                symptom: Symptom::DRAINED,
                ..Statement::withdrawal(subject, SeatSet::only(seat))
            };
            self.publish(drained, now);
        }
    }

    /// Cuts the wait short if there is nobody left to wait for.
    pub(in crate::protocol) fn settle_early(&mut self, now: Time) {
        if now + HANDOVER >= self.settling.until {
            return;
        }
        let from = self.settling.listening_from;
        let all_are_up = self.ports.iter().all(|port| {
            let mut neighbors = port.links.iter().map(|(_, link)| port.peer_of(link));
            port.links.reaches == port.links.expected
                && neighbors.all(|peer| peer.is_some_and(|peer| peer.heard >= from))
        });
        if all_are_up {
            self.settling.until = self.settling.earliest.max(now + HANDOVER);
        }
    }
}
