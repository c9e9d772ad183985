//! Decides what to say of this server and its two ports, which keeps the fault map true.
//!
//! Each server checks what the map says of it, and overrules that if it is wrong, as an OSPF router
//! does on receiving a stale LSA of its own. So a stale record, or sequence numbers forgotten in a
//! restart, need no handling of their own.

use std::time::Duration;

use dpillar_forwarding::{Time, TokenBucket};
use dpillar_topology::{Port, Seat, SeatSet, Server, Switch};
use dpillar_wire::control::{Finding, Record, Subject, Symptom};

use super::map::{FaultMap, Statement};
use crate::context::Context;
use crate::neighbors::PortNeighbors;
use crate::timer::Timer;

/// A server originates 10 records a second, and 10 at once, about each port and about itself.
const REPORT_LIMIT: TokenBucket = TokenBucket::new(Duration::from_millis(100), 10);
/// How long a server waits for the others on its switch to agree on what they see. If they do, one
/// record speaks for all of them; if not, each reports for itself.
const CONSENSUS_WAIT: Duration = Duration::from_millis(20);
/// Once they agree, how long the others give the lowest seat to report for them.
const SPEAKER_WAIT: Duration = Duration::from_millis(10);

/// What this server sees on one port.
#[derive(Clone, Copy)]
pub struct PortCondition {
    pub port: Port,
    pub switch: Switch,
    pub seat: Seat,
    /// The seats whose links are up, and this server's own.
    pub linked: SeatSet,
    /// Whether every linked neighbour says that it reaches the very same seats.
    pub is_unanimous: bool,
    /// Whether this server keeps data off the cable, however well its links are.
    pub is_avoided: bool,
    pub symptom: Symptom,
}

/// What is so of the server as a whole.
#[derive(Clone, Copy)]
pub struct ServerCondition {
    pub is_drained: bool,
    /// Whether it is ready for traffic.
    pub has_started: bool,
    pub settles_at: Time,
}

/// Keeps the map right about one port.
pub struct PortReporter {
    /// Since when the map has been wrong about the port.
    misreported_since: Option<Time>,
    /// Whether links have gone down with the NIC's carrier since the last tick.
    pub has_lost_carrier: bool,
    /// Until this time the records of servers that have left the fabric are kept.
    pub keep_records_until: Time,
    limit: TokenBucket,
}

/// Keeps the map right about this server's drain and findings.
pub struct ServerReporter {
    /// The findings that this server is responsible for putting in the map.
    pub findings: Vec<Finding>,
    limit: TokenBucket,
}

impl PortCondition {
    /// `avoided_for` is the reason for which the cable is out of use, if it is.
    pub fn of(heard: &PortNeighbors, avoided_for: Option<Symptom>) -> Self {
        // To have no link at all is the worse fault.
        let symptom = avoided_for.filter(|_| !heard.links.is_alone());
        Self {
            port: heard.port,
            switch: heard.switch,
            seat: heard.seat,
            linked: heard.links.reaches,
            is_unanimous: heard.links.unanimous,
            is_avoided: avoided_for.is_some(),
            symptom: symptom.unwrap_or_else(|| heard.symptom()),
        }
    }

    /// The seats that data may be sent to, and this server's own.
    fn usable(&self) -> SeatSet {
        if self.is_avoided {
            SeatSet::only(self.seat)
        } else {
            self.linked
        }
    }

    /// Whether the map agrees with this.
    fn is_recorded_in(&self, map: &FaultMap) -> bool {
        let outages = map.outages();
        let claimed = outages.claimed(self.switch, self.seat);
        let recorded = self.recorded_symptom(map);
        let reaches = self.usable();
        if reaches.len() == 1 {
            return claimed == reaches && recorded == self.symptom;
        }
        // A lost neighbour needs no record from this end while its own says that it is alone.
        // If it has other links, the switch is split, and each side must show that it is there.
        let is_alone = |other| outages.links(self.switch, other).is_empty();
        (reaches - claimed).is_empty()
            && (claimed - reaches).iter().all(is_alone)
            && (recorded == Symptom::WELL || recorded == self.symptom)
    }

    /// How long to wait for the other servers on the switch before reporting.
    fn wait_for_others(&self, map: &FaultMap) -> Duration {
        if self.is_about_avoidance(map) {
            Duration::ZERO
        } else if !self.is_unanimous {
            CONSENSUS_WAIT
        } else if self.linked.first() == Some(self.seat) {
            // This server speaks for all that it reaches. With its cable pulled, that is itself.
            Duration::ZERO
        } else {
            SPEAKER_WAIT
        }
    }

    /// What the map should say of the port, and of the neighbours there that see the same.
    fn statement(&self, map: &FaultMap) -> Statement {
        let of = if self.is_unanimous && !self.is_about_avoidance(map) {
            self.linked - map.avoided_seats(self.switch)
        } else {
            SeatSet::only(self.seat)
        };
        Statement {
            subject: Subject::Switch(self.switch),
            symptom: self.symptom,
            of,
            reaches: self.usable(),
            findings: Vec::new(),
        }
    }

    /// Whether the report begins or ends the avoidance of the cable. Only this server knows of
    /// that, so it has nobody to agree with.
    fn is_about_avoidance(&self, map: &FaultMap) -> bool {
        self.is_avoided || self.recorded_symptom(map).is_avoidance()
    }

    fn recorded_symptom(&self, map: &FaultMap) -> Symptom {
        map.symptom(Subject::Switch(self.switch), self.seat)
    }
}

impl PortReporter {
    pub fn new() -> Self {
        Self {
            misreported_since: None,
            has_lost_carrier: false,
            keep_records_until: Time::ZERO,
            limit: REPORT_LIMIT,
        }
    }

    /// The correction that is due now, if one is. None is before `quiet_until`.
    pub fn correction(
        &mut self,
        cx: &mut Context,
        map: &FaultMap,
        seen: &PortCondition,
        mut quiet_until: Time,
    ) -> Option<Statement> {
        cx.timers.stop(Timer::ReportPort(seen.port));
        // A lost carrier is certain and loses traffic, so its report waits neither for settling nor
        // for the rate limit. Flap damping limits how often a port has links to lose.
        let is_urgent = std::mem::take(&mut self.has_lost_carrier);
        let since = self.misreported_since.take().unwrap_or(cx.now);
        if seen.is_recorded_in(map) {
            return None;
        }
        // A record that is right about every member can only be about servers that have left.
        let claimed = map.outages().claimed(seen.switch, seen.seat);
        if seen.symptom == Symptom::WELL && claimed == seen.linked {
            quiet_until = quiet_until.max(self.keep_records_until);
        }
        let due = (since.max(quiet_until) + seen.wait_for_others(map)).max(self.limit.ready_at());
        if is_urgent || (cx.now >= due && self.limit.allow(cx.now)) {
            return Some(seen.statement(map));
        }
        self.misreported_since = Some(since);
        cx.timers.set(Timer::ReportPort(seen.port), due);
        None
    }
}

impl ServerReporter {
    pub fn new() -> Self {
        Self {
            findings: Vec::new(),
            limit: REPORT_LIMIT,
        }
    }

    /// The next correction that is due now, if one is.
    pub fn correction(
        &mut self,
        cx: &mut Context,
        map: &FaultMap,
        server: ServerCondition,
    ) -> Option<Statement> {
        cx.timers.stop(Timer::ReportServer);
        let statement = self.first_error(map, cx.settings.identity, server.is_drained)?;
        // A server that restarts stays drained in the map until it is ready for traffic.
        let retry_at = if !server.has_started && !server.is_drained {
            Some(server.settles_at).filter(|&at| cx.now < at)
        } else if self.limit.allow(cx.now) {
            return Some(statement);
        } else {
            Some(self.limit.ready_at())
        };
        cx.timers.set(Timer::ReportServer, retry_at);
        None
    }

    /// The statement that corrects the first thing that the map has wrong about this server.
    fn first_error(&self, map: &FaultMap, me: Server, is_drained: bool) -> Option<Statement> {
        let subject = Subject::Server(me);

        let drain = if is_drained {
            Symptom::DRAINED
        } else {
            Symptom::WELL
        };
        if map.symptom(subject, Record::DRAIN_SEAT) != drain {
            return Some(Statement::of_server(me, Record::DRAIN_SEAT, drain));
        }

        let found = if self.findings.is_empty() {
            Symptom::WELL
        } else {
            Symptom::FINDINGS
        };
        if map.symptom(subject, Record::FINDINGS_SEAT) != found || map.findings(me) != self.findings
        {
            return Some(Statement {
                findings: self.findings.clone(),
                ..Statement::of_server(me, Record::FINDINGS_SEAT, found)
            });
        }

        // A record about a server uses the seat as a field number, and only two are in use. This
        // server originates nothing under any other, so it withdraws what is there.
        let in_use = SeatSet::only(Record::DRAIN_SEAT) | SeatSet::only(Record::FINDINGS_SEAT);
        let mut others = map.faulty(subject).map(|record| record.of - in_use);
        let seats = others.find(|seats| !seats.is_empty())?;
        Some(Statement::withdrawal(subject, seats))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixture;

    #[test]
    fn a_lost_neighbour_is_reported_by_the_lowest_seat_unless_the_others_disagree() {
        for (seat, is_unanimous, wait) in [
            (0, true, Duration::ZERO),
            (1, true, SPEAKER_WAIT),
            (0, false, CONSENSUS_WAIT),
        ] {
            let mut cx = fixture::context(Server(0));
            let (map, mut reporter) = (FaultMap::new(cx.fabric()), PortReporter::new());
            let seen = PortCondition {
                port: Port::Right,
                switch: Switch(0),
                seat,
                linked: SeatSet::all(3),
                is_unanimous,
                is_avoided: false,
                symptom: Symptom::SILENCE,
            };
            let statement = loop {
                match reporter.correction(&mut cx, &map, &seen, Time::ZERO) {
                    Some(statement) => break statement,
                    None => cx.now = cx.timers.deadline(),
                }
            };
            assert_eq!(cx.now, wait);
            assert_eq!(statement.of.len(), if is_unanimous { 3 } else { 1 });
        }
    }
}
