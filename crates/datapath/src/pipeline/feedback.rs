//! Sends and takes the messages between the two ends of a large flow.

use std::time::Duration;

use dpillar_forwarding::{Adjacency, DropReason};
use dpillar_routing::Hop;
use dpillar_routing::lanes::Lane;
use dpillar_topology::Server;
use dpillar_wire::lanes::{Body, LaneMessage};
use dpillar_wire::{Header, Kind};

use super::{PacketMetadata, Pipeline};
use crate::offload::Segments;
use crate::ordering::Reports;
use crate::queue::SPARE_WAIT;

/// The flow hash of answers and reports. With it the kernel hands them to the first worker, which
/// has the large flows.
const TO_FIRST_WORKER: u32 = 0;

impl Pipeline {
    pub(super) fn send_message(&mut self, to: Server, flow: u32, lane: Lane, it: &LaneMessage) {
        let mut header = Header::new(Kind::LANES, self.forwarder.fib().identity(), to, flow, 0);
        header.steering.lane = lane;
        let bytes = it.to_bytes();
        self.count_originated(Segments::whole(&bytes));
        self.send_own(header, Segments::whole(&bytes));
    }

    pub(super) fn send_reports(&mut self, reports: Reports) {
        for ((source, flow), report) in reports {
            let body = Body::Report(report);
            self.send_message(
                source,
                TO_FIRST_WORKER,
                Lane::HASHED,
                &LaneMessage { flow, body },
            );
        }
    }

    /// Queues a message. A qdisc that queues by flows would let a probe pass its backlog, which on the
    /// kernel path no worker's queue shows. So the probe is backdated by the wait that it is spared.
    pub(super) fn enqueue_message(
        &mut self,
        hop: Hop,
        adjacency: &Adjacency,
        metadata: PacketMetadata,
        segments: Segments,
    ) {
        if self.qdisc_backlogs[hop.port()]
            && let Some(mut message) = LaneMessage::parse(segments.original())
            && let Body::Probe { sent, .. } = &mut message.body
        {
            *sent = sent.wrapping_sub(SPARE_WAIT);
            return self.enqueue(
                hop,
                adjacency,
                metadata,
                Segments::whole(&message.to_bytes()),
            );
        }
        self.enqueue(hop, adjacency, metadata, segments);
    }

    /// Takes a message that is for this server.
    pub(super) fn take_message(
        &mut self,
        header: &Header,
        segments: Segments,
        arrived: u64,
    ) -> Result<(), DropReason> {
        let message = LaneMessage::parse(segments.original());
        let message = message.filter(|_| header.source != header.destination);
        let message = message.ok_or(DropReason::Malformed)?;
        self.delivery
            .count_delivered(segments, 0..1, header.hops, arrived);
        match message.body {
            Body::Probe { sent, is_fresh } if self.is_adaptive() => {
                if is_fresh {
                    self.ordering.forget(
                        (header.source, message.flow),
                        &mut self.delivery,
                        self.now,
                    );
                }
                let (lane, flow) = (header.steering.lane, message.flow);
                let body = Body::Answer {
                    lane,
                    sent,
                    arrived,
                };
                let back = self.way_back(header);
                self.send_message(
                    header.source,
                    TO_FIRST_WORKER,
                    back,
                    &LaneMessage { flow, body },
                );
            }
            _ => self.on_feedback(header.source, &message),
        }
        Ok(())
    }

    /// The lane for the answer to a probe. Answers take lanes at random, so that some find no queue.
    fn way_back(&mut self, probe: &Header) -> Lane {
        let ends = [probe.destination, probe.source];
        let lanes = self.forwarder.lanes(ends, Duration::from_nanos(self.now));
        let lanes = Vec::from_iter(lanes.iter().flat_map(|it| it.iter().map(|(lane, _)| lane)));
        fastrand::choice(lanes).unwrap_or_default()
    }
}
