//! Ages out orphaned records: those whose servers are all out of reach, and so cannot correct them.
//!
//! A running server corrects whatever the map says wrongly of it, so its records need no periodic
//! refresh. That leaves the records of servers that are gone. They are treated as OSPF treats
//! DoNotAge LSAs (RFC 1793, section 2.3): any server may withdraw one whose origin has been
//! unreachable for MaxAge. The records of servers that no longer exist are withdrawn as soon as no
//! server can need them.

use std::collections::BTreeMap;
use std::time::Duration;

use dpillar_forwarding::{Decision, Forwarder, LATE_HOPS, Time};
use dpillar_topology::{SeatSet, Server};
use dpillar_wire::control::{Record, Subject};

use super::map::{FaultMap, Statement};
use crate::context::Context;
use crate::timer::Timer;

/// How long a record stays orphaned before it is withdrawn. It is longer than a reboot, so that a
/// server that was drained for one comes back drained.
pub const MAX_AGE: Duration = Duration::from_secs(600);
/// The time between the end of one sweep of the map and the start of the next.
const SWEEP_GAP: Duration = Duration::from_secs(10);
/// A sweep goes in small steps, so that it makes no hello late.
const STEP_GAP: Duration = Duration::from_millis(50);
const SUBJECTS_PER_STEP: usize = 8;

/// The state of the sweep that looks through the fault map for orphaned records.
#[derive(Default)]
pub struct Ageing {
    /// The last subject that this sweep has looked at.
    cursor: Option<Subject>,
    /// The orphans that the last complete sweep found.
    previous: BTreeMap<Subject, Orphans>,
    /// The orphans that this sweep has found so far.
    current: BTreeMap<Subject, Orphans>,
}

/// The seats of one subject whose records are orphaned, and since when they all have been.
struct Orphans {
    seats: SeatSet,
    since: Time,
}

impl Ageing {
    pub fn new(cx: &mut Context) -> Self {
        cx.timers.set(Timer::AgeRecords, cx.now + SWEEP_GAP);
        Self::default()
    }

    /// Schedules a sweep of the whole map to begin at `start`.
    pub fn sweep_from(&mut self, cx: &mut Context, start: Time) {
        cx.timers.set(Timer::AgeRecords, start);
        self.cursor = None;
    }

    /// Takes the sweep's next step, and returns the withdrawals that are due. `forwarder` says
    /// which servers can be reached.
    pub fn step(
        &mut self,
        cx: &mut Context,
        map: &FaultMap,
        forwarder: &mut Forwarder,
        is_settled: bool,
    ) -> Vec<Statement> {
        cx.timers.set(Timer::AgeRecords, cx.now + STEP_GAP);
        let mut expired = Vec::new();
        for _ in 0..SUBJECTS_PER_STEP {
            let Some(subject) = map.subject_after(self.cursor) else {
                self.previous = std::mem::take(&mut self.current);
                self.sweep_from(cx, cx.now + SWEEP_GAP);
                break;
            };
            let Some(seats) = orphaned_seats(map, forwarder, subject) else {
                // Advance the search, and try the same subject again in the next step.
                forwarder.run_searches();
                break;
            };
            self.cursor = Some(subject);
            let departed = departed_seats(map, subject);
            if !departed.is_empty() && is_settled {
                expired.push(Statement::withdrawal(subject, departed));
            }
            if !seats.is_empty() && self.note_orphans(subject, seats, cx.now) >= MAX_AGE {
                expired.push(Statement::withdrawal(subject, seats));
            }
        }
        expired
    }

    /// Notes a subject's orphaned seats, and returns for how long they have been orphaned. A seat
    /// that the last sweep did not find starts that time afresh.
    fn note_orphans(&mut self, subject: Subject, seats: SeatSet, now: Time) -> Duration {
        let since = match self.previous.get(&subject) {
            Some(before) if (seats - before.seats).is_empty() => before.since,
            _ => now,
        };
        self.current.insert(subject, Orphans { seats, since });
        now - since
    }
}

/// The seats of a subject's records whose servers do not exist.
fn departed_seats(map: &FaultMap, subject: Subject) -> SeatSet {
    let records = map.faulty(subject);
    let seats = records.fold(SeatSet::EMPTY, |all, record| all | record.of);
    match subject {
        Subject::Switch(switch) => seats - map.outages().members().seats(switch),
        Subject::Server(server) if map.outages().members().contains(server) => SeatSet::EMPTY,
        Subject::Server(_) => seats,
    }
}

/// The seats of those of a subject's records that have no reachable dependant. `None` while a
/// search is unfinished.
fn orphaned_seats(map: &FaultMap, forwarder: &mut Forwarder, subject: Subject) -> Option<SeatSet> {
    let mut seats = SeatSet::EMPTY;
    for record in map.faulty(subject) {
        if !reaches_any(forwarder, &dependants(map, &record))? {
            seats = seats | record.of;
        }
    }
    Some(seats)
}

/// The servers that depend on a record: those that it speaks for, and those that leave it to
/// that record to say that a link of theirs is broken. Were it withdrawn, such a link would
/// pass for working.
fn dependants(map: &FaultMap, record: &Record) -> Vec<Server> {
    let switch = match record.subject {
        Subject::Server(server) => return vec![server],
        Subject::Switch(switch) => switch,
    };
    let fabric = map.outages().fabric();
    let outages = map.outages();
    let unreached = outages.members().seats(switch) - record.reaches - record.of;
    let relies = |&seat: &_| !(outages.claimed(switch, seat) & record.of).is_empty();
    let seats = record.of.iter().chain(unreached.iter().filter(relies));
    seats.map(|seat| fabric.seated(switch, seat).0).collect()
}

/// Whether a path leads to any of these servers, through drained ones too. `None` while a
/// search is unfinished.
fn reaches_any(forwarder: &mut Forwarder, servers: &[Server]) -> Option<bool> {
    if servers.contains(&forwarder.fib().identity()) {
        return Some(true);
    }
    for &server in servers {
        match forwarder.decide(server, 0, LATE_HOPS) {
            Decision::Out(..) => return Some(true),
            Decision::Unreachable => {}
            Decision::Pending => return None,
        }
    }
    Some(false)
}
