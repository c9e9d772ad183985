//! Originates the records about this server and its two ports, which keeps the fault map true.
//!
//! Each server checks what the map says of it, and overrules that if it is wrong, as an OSPF router
//! does on receiving a stale LSA of its own. So a stale record, or sequence numbers forgotten in a
//! restart, need no handling of their own.

use std::time::Duration;

use dpillar_topology::{Port, SeatSet};
use dpillar_wire::control::{Record, Subject, Symptom};

use super::map::Statement;
use crate::port_state::PortState;
use crate::{Node, Time, TokenBucket};

/// A server originates 10 records a second, and 10 at once, about each port and about itself.
pub const REPORT_LIMIT: TokenBucket = TokenBucket::new(Duration::from_millis(100), 10);
/// How long a server waits for the others on its switch to agree on what they see. If they do, one
/// record speaks for all of them; if not, each reports for itself.
const CONSENSUS_WAIT: Duration = Duration::from_millis(20);
/// Once they agree, how long the others give the lowest seat to report for them.
const SPEAKER_WAIT: Duration = Duration::from_millis(10);

impl Node {
    /// Corrects what the map says of one port. Returns when to try again, if it must wait.
    pub(crate) fn report_port(&mut self, port: Port, now: Time) -> Option<Time> {
        let index = port.index();
        // A lost carrier is certain and loses traffic, so its report waits neither for settling nor
        // for the rate limit. Flap damping limits how often a port has links to lose.
        let is_urgent = std::mem::take(&mut self.ports[index].has_lost_carrier);
        if self.is_map_right_about(&self.ports[index]) {
            self.ports[index].misreported_since = None;
            return None;
        }
        let since = *self.ports[index].misreported_since.get_or_insert(now);
        let due = self.report_due(&self.ports[index], since);
        if !is_urgent && (now < due || !self.ports[index].report_limit.allow(now)) {
            return Some(due);
        }
        self.ports[index].misreported_since = None;
        self.originate_record(self.port_statement(&self.ports[index]), now);
        None
    }

    /// Whether the map agrees with what this server sees on a port.
    fn is_map_right_about(&self, port_state: &PortState) -> bool {
        let outages = self.faults.outages();
        let claimed = outages.claimed(port_state.switch, port_state.seat);
        let recorded = self.recorded_symptom(port_state);
        let reaches = port_state.usable_seats();
        if reaches.len() == 1 {
            return claimed == reaches && recorded == port_state.symptom();
        }
        // A lost neighbour needs no record from this end while its own says that it is alone.
        // If it has other links, the switch is split, and each side must show that it is there.
        let is_alone = |other| outages.links(port_state.switch, other).is_empty();
        (reaches - claimed).is_empty()
            && (claimed - reaches).iter().all(is_alone)
            && (recorded == Symptom::WELL || recorded == port_state.symptom())
    }

    /// When to report on a port that the map has been wrong about `since` then.
    fn report_due(&self, port_state: &PortState, since: Time) -> Time {
        let links = &port_state.links;
        let wait = if self.is_about_avoidance(port_state) {
            Duration::ZERO
        } else if !links.unanimous {
            CONSENSUS_WAIT
        } else if links.reaches.first() == Some(port_state.seat) {
            // This server speaks for all that it reaches. With its cable pulled, that is itself.
            Duration::ZERO
        } else {
            SPEAKER_WAIT
        };
        let mut quiet_until = self.settling.until.max(self.agreement.quiet_until);
        // A record that is right about every member can only be about servers that have left.
        let claimed = self
            .faults
            .outages()
            .claimed(port_state.switch, port_state.seat);
        if port_state.symptom() == Symptom::WELL && claimed == links.reaches {
            quiet_until = quiet_until.max(self.agreement.keep_records_until);
        }
        (since.max(quiet_until) + wait).max(port_state.report_limit.ready_at())
    }

    /// What the map should say of a port, and of the neighbours there that see the same.
    fn port_statement(&self, port_state: &PortState) -> Statement {
        let links = &port_state.links;
        let of = if links.unanimous && !self.is_about_avoidance(port_state) {
            links.reaches - self.faults.avoided_seats(port_state.switch)
        } else {
            SeatSet::only(port_state.seat)
        };
        Statement {
            subject: Subject::Switch(port_state.switch),
            symptom: port_state.symptom(),
            of,
            reaches: port_state.usable_seats(),
            findings: Vec::new(),
        }
    }

    /// Whether a port's report begins or ends the avoidance of its cable. Only this server
    /// knows of that, so it has nobody to agree with.
    fn is_about_avoidance(&self, port_state: &PortState) -> bool {
        port_state.avoidance.in_force || self.recorded_symptom(port_state).is_avoidance()
    }

    /// The symptom that the map has for a port now.
    fn recorded_symptom(&self, port_state: &PortState) -> Symptom {
        self.faults
            .symptom(Subject::Switch(port_state.switch), port_state.seat)
    }

    /// Corrects what the map says of this server's drain and findings. Returns when to try again,
    /// if it must wait.
    pub(crate) fn report_server(&mut self, now: Time) -> Option<Time> {
        // A server that restarts stays drained in the map until it is ready for traffic.
        if !self.has_started(now) && !self.drained {
            let is_waiting = !self.is_settled(now) && self.server_correction().is_some();
            return is_waiting.then_some(self.settling.until);
        }
        while let Some(statement) = self.server_correction() {
            if !self.server_report_limit.allow(now) {
                return Some(self.server_report_limit.ready_at());
            }
            self.originate_record(statement, now);
        }
        None
    }

    /// The next statement that is needed to make the map right about this server, if any is.
    fn server_correction(&self) -> Option<Statement> {
        let me = self.settings.identity;
        let subject = Subject::Server(me);

        let drain = if self.drained {
            Symptom::DRAINED
        } else {
            Symptom::WELL
        };
        if self.faults.symptom(subject, Record::DRAIN_SEAT) != drain {
            return Some(Statement::of_server(me, Record::DRAIN_SEAT, drain));
        }

        let found = if self.findings_to_report.is_empty() {
            Symptom::WELL
        } else {
            Symptom::FINDINGS
        };
        if self.faults.symptom(subject, Record::FINDINGS_SEAT) != found
            || self.faults.findings(me) != self.findings_to_report
        {
            return Some(Statement {
                findings: self.findings_to_report.clone(),
                ..Statement::of_server(me, Record::FINDINGS_SEAT, found)
            });
        }

        // A record about a server uses the seat as a field number, and only two are in use. This
        // server originates nothing under any other, so it withdraws what is there.
        let in_use = SeatSet::only(Record::DRAIN_SEAT) | SeatSet::only(Record::FINDINGS_SEAT);
        let mut others = self.faults.faulty(subject).map(|record| record.of - in_use);
        let seats = others.find(|seats| !seats.is_empty())?;
        Some(Statement::withdrawal(subject, seats))
    }

    /// Withdraws this server's findings as it leaves, and floods that at once. A daemon of the
    /// first release that took its place would never withdraw them, and its neighbours go on
    /// reporting whatever they see themselves.
    pub(crate) fn withdraw_findings(&mut self, now: Time) {
        let subject = Subject::Server(self.settings.identity);
        if self.faults.symptom(subject, Record::FINDINGS_SEAT) != Symptom::WELL {
            let seat = SeatSet::only(Record::FINDINGS_SEAT);
            self.originate_record(Statement::withdrawal(subject, seat), now);
            for port in Port::BOTH {
                self.flood_records(port, now);
            }
        }
    }

    /// Enters a statement in the map as the newest record, and queues it on both ports.
    ///
    /// Every record that this server originates passes through here. Besides those about itself,
    /// they are the withdrawals of `ageing`, and the drain that `settling` enters for a neighbour
    /// that is starting.
    pub(crate) fn originate_record(&mut self, statement: Statement, now: Time) {
        let subject = statement.subject;
        if self.faults.overrule(statement, now) {
            self.invalidate_fib();
            for port_state in &mut self.ports {
                port_state.records_to_flood.add_urgent(subject, now);
            }
        }
    }
}
