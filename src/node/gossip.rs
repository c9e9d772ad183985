//! Keeps every server's fault map the same, and true.
//!
//! Each server checks what the map says of its own two ports, and overrules it if it is wrong. So
//! a stale record, or sequence numbers forgotten in a restart, need no handling of their own. News
//! is flooded once; hellos carry a digest of the map, and whoever differs asks for the rest.

use std::time::Duration;

use super::{DropReason, Node, Output, Time};
use crate::topology::{Port, SeatSet};
use crate::wire::Mac;
use crate::wire::control::{BUCKETS, MAX_RECORD_BYTES, Message, Record, Subject, Symptom};

/// How long a server waits for the others on its switch to agree on what they see. If they do, one
/// record speaks for all of them; if not, each reports for itself.
const CONSENSUS_WAIT: Duration = Duration::from_millis(20);
/// How long the others give the lowest seat to report for them.
const SPEAKER_WAIT: Duration = Duration::from_millis(10);
/// Servers pass news on after different delays, so that most hear it from another and keep quiet.
const FLOOD_SLOT: Duration = Duration::from_millis(1);
const FLOOD_SLOTS: u32 = 4;
/// Frames of records in one slot: about 80 Mbit/s while a large map is handed to a newcomer.
const FRAMES_PER_SLOT: usize = 8;

impl Node {
    /// Corrects what the map says of one port. Returns when to try again, if it must wait.
    pub(super) fn report_port(&mut self, port: Port, now: Time) -> Option<Time> {
        let attachment = &mut self.ports[port.index()];
        let (switch, seat, links) = (attachment.switch, attachment.seat, &attachment.links);
        let (subject, outages) = (Subject::Switch(switch), self.faults.outages());
        let truthful = if links.is_alone() {
            outages.claimed(switch, seat) == links.reaches
                && self.faults.symptom(subject, seat) == attachment.symptom()
        } else {
            (links.reaches - outages.claimed(switch, seat)).is_empty()
                && (outages.links(switch, seat) - links.reaches).is_empty()
        };
        if truthful {
            attachment.misreported_since = None;
            return None;
        }
        let wait = match links.unanimous {
            true if links.reaches.first() == Some(seat) => Duration::ZERO,
            true => SPEAKER_WAIT,
            false => CONSENSUS_WAIT,
        };
        let since = *attachment
            .misreported_since
            .get_or_insert(now.max(self.settled_at));
        let due = (since.max(self.settled_at) + wait).max(attachment.reports.ready_at());
        if now < due || !attachment.reports.allow(now) {
            return Some(due);
        }
        attachment.misreported_since = None;
        let of = if links.unanimous {
            links.reaches
        } else {
            SeatSet::only(seat)
        };
        let (symptom, reaches) = (attachment.symptom(), links.reaches);
        self.publish(
            Record {
                subject,
                sequence: self.faults.next_sequence(subject),
                symptom,
                of,
                reaches,
            },
            now,
        );
        None
    }

    /// The same for whether this server is drained. One that starts again stays drained in the
    /// map until it has settled.
    pub(super) fn report_drain(&mut self, now: Time) -> Option<Time> {
        if self.faults.outages().is_drained(self.settings.identity) == self.drained {
            return None;
        }
        let due =
            self.drain_reports
                .ready_at()
                .max(if self.drained { now } else { self.settled_at });
        if now < due || !self.drain_reports.allow(now) {
            return Some(due);
        }
        let subject = Subject::Server(self.settings.identity);
        let symptom = if self.drained {
            Symptom::DRAINED
        } else {
            Symptom::WELL
        };
        let sequence = self.faults.next_sequence(subject);
        self.publish(
            Record {
                subject,
                sequence,
                symptom,
                of: SeatSet::only(0),
                reaches: SeatSet::EMPTY,
            },
            now,
        );
        None
    }

    pub(super) fn learn(&mut self, port: Port, records: &[Record], now: Time) {
        let mut refused = false;
        for group in records.chunk_by(|a, b| a.subject == b.subject) {
            let subject = group[0].subject;
            for &record in group {
                let merged = self.faults.merge(record, now);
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
                self.ports[port.index()].backlog.remove(&subject);
            }
        }
        if refused {
            self.outputs.push(Output::Dropped(DropReason::TableFull));
        }
    }

    /// Asks a neighbour for its records if its digest has differed for longer than news takes.
    pub(super) fn compare_maps(&mut self, port: Port, mac: Mac, now: Time) {
        let (attachment, interval) = (&mut self.ports[port.index()], self.settings.timers.interval);
        let Some(peer) = attachment.peers.verified.get_mut(&mac) else {
            return;
        };
        if peer.hello.digest == self.faults.digest() {
            peer.differs_since = None;
            return;
        }
        let due =
            (*peer.differs_since.get_or_insert(now) + interval / 2).max(attachment.next_summary);
        if now >= due && peer.hello.offers.contains(attachment.seat) {
            (peer.differs_since, attachment.next_summary) = (None, now + interval / 2);
            let server = peer.server;
            self.tell(
                port,
                mac,
                server,
                Message::Summary(Box::new(self.faults.buckets())),
            );
        }
    }

    pub(super) fn resend(&mut self, port: Port, theirs: &[u64; BUCKETS], now: Time) {
        let attachment = &mut self.ports[port.index()];
        attachment.backlog.extend(self.faults.differing(theirs));
        attachment.flood_at.get_or_insert(now);
    }

    /// Sends the next part of a port's backlog, if it is due.
    pub(super) fn flood(&mut self, port: Port, now: Time) {
        let per_frame = MAX_RECORD_BYTES / Record::size(self.fabric());
        let attachment = &mut self.ports[port.index()];
        if attachment.flood_at.is_none_or(|at| now < at) {
            return;
        }
        if attachment.links.offers.is_empty() {
            attachment.backlog.clear();
        }
        let mut records = Vec::new();
        while records.len() < per_frame * FRAMES_PER_SLOT
            && let Some(subject) = attachment.backlog.pop_first()
        {
            records.extend(self.faults.records(subject));
        }
        attachment.flood_at = (!attachment.backlog.is_empty()).then_some(now + FLOOD_SLOT);
        for part in records.chunks(per_frame) {
            self.broadcast(port, Message::Records(part.to_vec()));
        }
    }

    fn publish(&mut self, record: Record, now: Time) {
        if self.faults.merge(record, now).fresh {
            self.forwarder = None;
            for attachment in &mut self.ports {
                attachment.backlog.insert(record.subject);
                attachment.flood_at = Some(now);
            }
        }
    }

    fn pass_on(&mut self, port: Port, subject: Subject, now: Time) {
        let attachment = &mut self.ports[port.index()];
        attachment.backlog.insert(subject);
        // The lowest seat in use goes first, alone; the rest share the other slots.
        let rank = (attachment.links.reaches & SeatSet::all(attachment.seat.into())).len();
        let slot = rank
            .checked_sub(1)
            .map_or(0, |rank| 1 + rank.min(FLOOD_SLOTS - 2));
        attachment.flood_at.get_or_insert(now + FLOOD_SLOT * slot);
    }
}
