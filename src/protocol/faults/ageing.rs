//! Withdraws the records that nobody stands behind any more.
//!
//! A running server corrects whatever the map says wrongly of it, so its records need no periodic
//! refresh. That leaves the records of servers that are gone. They are treated as OSPF treats
//! DoNotAge LSAs (RFC 1793, section 2.3): any server may withdraw one whose origin has been
//! unreachable for MaxAge. It is an ordinary withdrawal, which every release understands.
//! The records of servers that no longer exist are withdrawn as soon as no server can need them.

use std::collections::BTreeMap;
use std::time::Duration;

use super::map::Statement;
use crate::forwarding::{Decision, LATE_HOPS};
use crate::protocol::{Node, Time};
use crate::topology::{SeatSet, Server};
use crate::wire::control::{Record, Subject};

/// Longer than a reboot, so that a server that was drained for one comes back drained.
pub const MAX_AGE: Duration = Duration::from_secs(600);
/// The rest between two sweeps of the map.
const SWEEP_GAP: Duration = Duration::from_secs(10);
/// A sweep goes in small steps, so that it makes no hello late.
const STEP_GAP: Duration = Duration::from_millis(50);
const SUBJECTS_PER_STEP: usize = 8;

pub struct Ageing {
    next_step: Time,
    /// The last subject that this sweep has looked at.
    cursor: Option<Subject>,
    /// What the sweep before found, and what this one has found so far.
    previous: BTreeMap<Subject, Orphans>,
    current: BTreeMap<Subject, Orphans>,
}

/// The seats of one subject whose records nobody stands behind.
struct Orphans {
    seats: SeatSet,
    since: Time,
}

impl Ageing {
    pub fn new(now: Time) -> Self {
        Self {
            next_step: now + SWEEP_GAP,
            cursor: None,
            previous: BTreeMap::new(),
            current: BTreeMap::new(),
        }
    }

    /// Has the whole map looked at from then on.
    pub fn sweep_from(&mut self, start: Time) {
        (self.next_step, self.cursor) = (start, None);
    }
}

impl Node {
    /// Takes the sweep's next step, if it is due. It wakes nobody, but runs when hellos do.
    pub(in crate::protocol) fn age_out(&mut self, now: Time) {
        if now < self.ageing.next_step {
            return;
        }
        self.ageing.next_step = now + STEP_GAP;
        let mut expired = Vec::new();
        for _ in 0..SUBJECTS_PER_STEP {
            let Some(subject) = self.faults.subject_after(self.ageing.cursor) else {
                self.ageing.previous = std::mem::take(&mut self.ageing.current);
                self.ageing.cursor = None;
                self.ageing.next_step = now + SWEEP_GAP;
                break;
            };
            let Some(seats) = self.orphaned_seats(subject) else {
                self.forwarder().work();
                break;
            };
            self.ageing.cursor = Some(subject);
            let departed = self.departed_seats(subject);
            if !departed.is_empty() && self.is_settled(now) {
                expired.push(Statement::withdrawal(subject, departed));
            }
            if seats.is_empty() {
                continue;
            }
            let before = self.ageing.previous.get(&subject);
            let before = before.filter(|before| (seats - before.seats).is_empty());
            let since = before.map_or(now, |before| before.since);
            if now - since >= MAX_AGE {
                expired.push(Statement::withdrawal(subject, seats));
            }
            self.ageing
                .current
                .insert(subject, Orphans { seats, since });
        }
        // Last, since a change to the map discards the searches made so far.
        for withdrawal in expired {
            self.publish(withdrawal, now);
        }
    }

    /// The seats of a subject's records whose servers do not exist.
    fn departed_seats(&self, subject: Subject) -> SeatSet {
        let records = self.faults.faulty(subject);
        let seats = records.fold(SeatSet::EMPTY, |all, record| all | record.of);
        match subject {
            Subject::Switch(switch) => seats - self.members().seats(switch),
            Subject::Server(server) if self.members().contains(server) => SeatSet::EMPTY,
            Subject::Server(_) => seats,
        }
    }

    /// `None` while a search is unfinished.
    fn orphaned_seats(&mut self, subject: Subject) -> Option<SeatSet> {
        let mut seats = SeatSet::EMPTY;
        for record in self.faults.faulty(subject).collect::<Vec<_>>() {
            if !self.reaches_any(&self.backers(&record))? {
                seats = seats | record.of;
            }
        }
        Some(seats)
    }

    /// The servers that a record speaks for, and those that leave it to that record to say that a
    /// link of theirs is broken. Were it withdrawn, such a link would pass for working.
    fn backers(&self, record: &Record) -> Vec<Server> {
        let switch = match record.subject {
            Subject::Server(server) => return vec![server],
            Subject::Switch(switch) => switch,
        };
        let (fabric, outages) = (self.fabric(), self.faults.outages());
        let unreached = self.members().seats(switch) - record.reaches - record.of;
        let relies = |&seat: &_| !(outages.claimed(switch, seat) & record.of).is_empty();
        let seats = record.of.iter().chain(unreached.iter().filter(relies));
        seats.map(|seat| fabric.seated(switch, seat).0).collect()
    }

    /// `None` while a search is unfinished.
    fn reaches_any(&mut self, servers: &[Server]) -> Option<bool> {
        if servers.contains(&self.settings.identity) {
            return Some(true);
        }
        for &server in servers {
            match self.forwarder().route(server, 0, LATE_HOPS) {
                Decision::Out(..) => return Some(true),
                Decision::Unreachable => {}
                Decision::Pending => return None,
            }
        }
        Some(false)
    }
}
