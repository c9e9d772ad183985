//! Keeps every server's fault map the same, and true.
//!
//! Each server checks what the map says of its own two ports, and overrules it if it is wrong. So
//! a stale record, or sequence numbers forgotten in a restart, need no handling of their own. News
//! is flooded once; hellos carry a digest of the map, and whoever differs asks for the rest.

use std::time::Duration;

use super::map::Statement;
use crate::forwarding::DropReason;
use crate::protocol::flooding::Topic;
use crate::protocol::neighbors::peers::PeerId;
use crate::protocol::{Node, Output, Time};
use crate::topology::{Port, SeatSet};
use crate::wire::control::{BUCKETS, Message, Record, Subject, Symptom};

/// How long a server waits for the others on its switch to agree on what they see. If they do, one
/// record speaks for all of them; if not, each reports for itself.
const CONSENSUS_WAIT: Duration = Duration::from_millis(20);
/// How long the others give the lowest seat to report for them.
const SPEAKER_WAIT: Duration = Duration::from_millis(10);
/// Frames of records in one slot: about 80 Mbit/s while a large map is handed to a newcomer.
const FRAMES_PER_SLOT: usize = 8;

impl Node {
    /// Corrects what the map says of one port. Returns when to try again, if it must wait.
    pub(in crate::protocol) fn report_port(&mut self, port: Port, now: Time) -> Option<Time> {
        let port_state = &mut self.ports[port.index()];
        let (switch, seat, links) = (port_state.switch, port_state.seat, &port_state.links);
        let (subject, outages) = (Subject::Switch(switch), self.faults.outages());
        let recorded = self.faults.symptom(subject, seat);
        let reaches = port_state.usable_seats();
        let truthful = if reaches.len() == 1 {
            outages.claimed(switch, seat) == reaches && recorded == port_state.symptom()
        } else {
            // A lost neighbour needs no record from this end while its own says that it is alone.
            // If it has other links, the switch is split, and each side must show that it is there.
            let claimed = outages.claimed(switch, seat);
            let is_alone = |other| outages.links(switch, other).is_empty();
            (links.reaches - claimed).is_empty()
                && (claimed - links.reaches).iter().all(is_alone)
                && (recorded == Symptom::WELL || recorded == port_state.symptom())
        };
        if truthful {
            port_state.misreported_since = None;
            return None;
        }
        // Only this server knows that its cable is lossy, so it has nobody to agree with.
        let is_about_loss = port_state.avoidance.in_force || recorded == Symptom::LOSSY;
        let wait = match links.unanimous {
            _ if is_about_loss => Duration::ZERO,
            true if links.reaches.first() == Some(seat) => Duration::ZERO,
            true => SPEAKER_WAIT,
            false => CONSENSUS_WAIT,
        };
        let since = *port_state.misreported_since.get_or_insert(now);
        let mut quiet_until = self.settling.until.max(self.agreement.quiet_until);
        // A record that is right about every member can only be about servers that have left.
        if port_state.symptom() == Symptom::WELL && outages.claimed(switch, seat) == links.reaches {
            quiet_until = quiet_until.max(self.agreement.keep_records_until);
        }
        let due = (since.max(quiet_until) + wait).max(port_state.reports.ready_at());
        if now < due || !port_state.reports.allow(now) {
            return Some(due);
        }
        port_state.misreported_since = None;
        let of = if links.unanimous && !is_about_loss {
            links.reaches - self.faults.avoided_seats(switch)
        } else {
            SeatSet::only(seat)
        };
        let statement = Statement {
            subject,
            symptom: port_state.symptom(),
            of,
            reaches,
            findings: Vec::new(),
        };
        self.publish(statement, now);
        None
    }

    /// The same for what the map says of the server itself.
    pub(in crate::protocol) fn report_server(&mut self, now: Time) -> Option<Time> {
        // One that starts again stays drained in the map until it is ready for traffic.
        if !self.has_started(now) && !self.drained {
            let settled_at = Some(self.settling.until).filter(|&until| now < until);
            return self.server_correction().and(settled_at);
        }
        while let Some(statement) = self.server_correction() {
            if !self.server_reports.allow(now) {
                return Some(self.server_reports.ready_at());
            }
            self.publish(statement, now);
        }
        None
    }

    /// For a server that is leaving. A daemon of the first release that took its place would never
    /// withdraw them, and its neighbours go on reporting whatever they see themselves.
    pub(in crate::protocol) fn withdraw_findings(&mut self, now: Time) {
        let subject = Subject::Server(self.settings.identity);
        if self.faults.symptom(subject, Record::FINDINGS_SEAT) != Symptom::WELL {
            let seat = SeatSet::only(Record::FINDINGS_SEAT);
            self.publish(Statement::withdrawal(subject, seat), now);
            for port in Port::BOTH {
                self.flood(port, now);
            }
        }
    }

    fn server_correction(&self) -> Option<Statement> {
        let me = self.settings.identity;
        let subject = Subject::Server(me);
        let statement = |seat, symptom| Statement {
            symptom,
            ..Statement::withdrawal(subject, SeatSet::only(seat))
        };
        let drain = match self.drained {
            true => Symptom::DRAINED,
            false => Symptom::WELL,
        };
        if self.faults.symptom(subject, Record::DRAIN_SEAT) != drain {
            return Some(statement(Record::DRAIN_SEAT, drain));
        }
        let found = match self.to_report.is_empty() {
            true => Symptom::WELL,
            false => Symptom::FINDINGS,
        };
        if self.faults.symptom(subject, Record::FINDINGS_SEAT) != found
            || self.faults.findings(me) != self.to_report
        {
            return Some(Statement {
                findings: self.to_report.clone(),
                ..statement(Record::FINDINGS_SEAT, found)
            });
        }
        let in_use = SeatSet::only(Record::DRAIN_SEAT) | SeatSet::only(Record::FINDINGS_SEAT);
        let mut others = self.faults.faulty(subject).map(|record| record.of - in_use);
        let seats = others.find(|seats| !seats.is_empty())?;
        Some(Statement::withdrawal(subject, seats))
    }

    pub(in crate::protocol) fn learn(&mut self, port: Port, records: &[Record], now: Time) {
        let mut refused = false;
        for group in records.chunk_by(|a, b| a.subject == b.subject) {
            let subject = group[0].subject;
            for record in group {
                let merged = self.faults.merge(record.clone(), now);
                refused |= merged.refused;
                if merged.fresh {
                    self.forwarder = None;
                    self.pass_on(port.other(), subject, now);
                }
                if merged.stale {
                    self.pass_on(port, subject, now);
                }
            }
            if self.faults.records(subject) == group {
                self.ports[port.index()].records_to_flood.remove(&subject);
            }
        }
        if refused {
            self.outputs.push(Output::Dropped(DropReason::TableFull));
        }
    }

    /// Asks a neighbour for its records if its digest has differed for longer than news takes.
    pub(in crate::protocol) fn compare_maps(&mut self, port: Port, id: PeerId, now: Time) {
        let (digest, patience) = (
            self.faults.hello_digest(),
            self.settings.timers.interval / 2,
        );
        if self.ports[port.index()].is_summary_due(id, Topic::Faults, digest, patience, now) {
            let summary = Message::Summary(Box::new(self.faults.buckets()));
            self.tell(port, id.mac, id.server, summary);
        }
    }

    pub(in crate::protocol) fn resend(&mut self, port: Port, theirs: &[u64; BUCKETS], now: Time) {
        let differing = self.faults.differing(theirs);
        self.ports[port.index()]
            .records_to_flood
            .add(differing, now);
    }

    /// Sends the next part of a port's backlog, if it is due.
    pub(in crate::protocol) fn flood(&mut self, port: Port, now: Time) {
        let fabric = self.fabric();
        let port_state = &mut self.ports[port.index()];
        let backlog = &mut port_state.records_to_flood;
        if port_state.links.offers.is_empty() && backlog.due.is_some_and(|due| now >= due) {
            backlog.clear();
        }
        let sized = |record: Record| {
            let size = record.to_bytes(fabric).len();
            (record, size)
        };
        let records = |subject| self.faults.records(subject).into_iter().map(sized);
        for records in backlog.take_frames(now, FRAMES_PER_SLOT, records) {
            self.broadcast(port, Message::Records(records));
        }
    }

    pub(in crate::protocol) fn publish(&mut self, statement: Statement, now: Time) {
        let subject = statement.subject;
        if self.faults.overrule(statement, now) {
            self.forwarder = None;
            for port_state in &mut self.ports {
                port_state.records_to_flood.add_urgent(subject, now);
            }
        }
    }

    fn pass_on(&mut self, port: Port, subject: Subject, now: Time) {
        let port_state = &mut self.ports[port.index()];
        let due = now + port_state.flood_delay();
        port_state.records_to_flood.add([subject], due);
    }
}
