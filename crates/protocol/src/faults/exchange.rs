//! Floods records between neighbours, which keeps every server's fault map the same.
//!
//! News is flooded once, without acknowledgement. Hellos carry a digest of the map, and a server
//! whose digest differs from a neighbour's asks for what it has missed. `protocol/flooding.rs` has
//! the queue and the timing, which announcements share.

use dpillar_forwarding::DropReason;
use dpillar_topology::Port;
use dpillar_wire::control::{BUCKETS, Message, Record, Subject};

use crate::flooding::Topic;
use crate::neighbors::peers::PeerId;
use crate::{Node, Output, Time};

/// The frames of records that are sent in one flooding slot: about 80 Mbit/s while a large map is
/// handed to a newcomer.
const FRAMES_PER_SLOT: usize = 8;

impl Node {
    /// Merges a neighbour's records. News is passed on to the other port, and a record that is out
    /// of date is answered with the newer one.
    pub(crate) fn receive_records(&mut self, port: Port, records: &[Record], now: Time) {
        let mut is_full = false;
        for group in records.chunk_by(|a, b| a.subject == b.subject) {
            let subject = group[0].subject;
            for record in group {
                let merged = self.faults.merge(record.clone(), now);
                is_full |= merged.is_full;
                if merged.is_news {
                    self.invalidate_fib();
                    self.queue_for_flooding(port.other(), subject, now);
                }
                if merged.is_stale {
                    self.queue_for_flooding(port, subject, now);
                }
            }
            // The whole switch has just heard all that this server would have sent of the subject.
            if self.faults.records(subject) == group {
                self.ports[port].records_to_flood.remove(&subject);
            }
        }
        if is_full {
            self.outputs.push(Output::Dropped(DropReason::TableFull));
        }
    }

    /// Sends a neighbour a summary, which asks for its records, if its digest has differed for
    /// longer than flooding takes.
    pub(crate) fn compare_fault_maps(&mut self, port: Port, id: PeerId, now: Time) {
        let digest = self.faults.hello_digest();
        let grace = self.settings.timers.interval / 2;
        if self.ports[port].is_summary_due(id, Topic::Faults, digest, grace, now) {
            let summary = Message::Summary(Box::new(self.faults.buckets()));
            self.send_one_hop(port, id.mac, id.server, summary);
        }
    }

    /// Answers a neighbour's summary, by queueing the subjects of every bucket whose hash differs.
    pub(crate) fn resend_records(&mut self, port: Port, theirs: &[u64; BUCKETS], now: Time) {
        let differing = self.faults.differing(theirs);
        self.ports[port].records_to_flood.add(differing, now);
    }

    /// Broadcasts the next part of a port's backlog, if it is due. The backlog of a port that
    /// offers no link is discarded.
    pub(crate) fn flood_records(&mut self, port: Port, now: Time) {
        let fabric = self.fabric();
        let port_state = &mut self.ports[port];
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

    /// Queues a subject's records on a port, to be sent after this server's flooding delay.
    fn queue_for_flooding(&mut self, port: Port, subject: Subject, now: Time) {
        let port_state = &mut self.ports[port];
        let due = now + port_state.flood_delay();
        port_state.records_to_flood.add([subject], due);
    }
}
