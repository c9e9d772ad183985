//! Puts the headers on a packet, and hands it to the egress queue of its next hop's port.

use std::io::IoSlice;

use dpillar_forwarding::{Adjacency, DropReason};
use dpillar_routing::Hop;
use dpillar_topology::Port;
use dpillar_wire::ip::Packet;
use dpillar_wire::{Encapsulation, Header, Kind, ethernet};
use zerocopy::IntoBytes;

use super::{PacketMetadata, Pipeline};
use crate::offload::{Segments, VirtioNetHeader};
use crate::queue::QueuedFrame;

/// From this many bytes on, a system call of its own costs a packet less than a copy to the queue.
const WORTH_A_CALL: usize = 8192;

impl Pipeline {
    /// Sends as much of each egress queue as its NIC will take.
    #[inline]
    pub fn flush(&mut self) {
        for pair in self.outlets.iter_mut().zip(&mut self.queues) {
            if let (Some(outlet), Some(queue)) = pair {
                outlet.flush(queue, &self.counters);
            }
        }
    }

    /// Writes a packet to the egress queue of the hop's port: folded and in bundles if it can be, and
    /// otherwise as finished segments behind the long header.
    #[inline(always)]
    pub(super) fn enqueue(
        &mut self,
        hop: Hop,
        adjacency: &Adjacency,
        metadata: PacketMetadata,
        segments: Segments,
    ) {
        let (header, port) = (metadata.header, hop.port());
        if self.queues[port].is_none() {
            return self
                .counters
                .dropped(DropReason::SendFailed, segments.count());
        }
        let entry = QueuedFrame {
            role: metadata.role,
            is_spare: is_spare(&header, segments.original()),
            source: header.source.0,
            seat: hop.seat,
            colour: self.colour,
            arrived: metadata.arrived,
            queued: self.now,
            ..QueuedFrame::default()
        };
        let folded = adjacency.folding.and_then(|link| {
            let packet = Packet::parse(segments.original())?;
            self.forwarder
                .fib()
                .fold(link, &header, &packet, self.colour)
        });
        match folded {
            Some(link) => self.enqueue_folded(port, &link, header.flow, entry, segments),
            None => self.enqueue_long(port, adjacency, header, entry, segments),
        }
    }

    #[inline(always)]
    fn enqueue_folded(
        &mut self,
        port: Port,
        link_header: &[u8; ethernet::LEN],
        flow: u32,
        entry: QueuedFrame,
        segments: Segments,
    ) {
        let (Some(queue), outlet) = (&mut self.queues[port], &mut self.outlets[port]) else {
            return;
        };
        let limit = outlet.as_ref().map(|it| it.backpressure.bundle_limit());
        for bundle in segments.bundles(limit.unwrap_or(usize::MAX)) {
            let entry = entry.sized(bundle.len(), segments.length(bundle.clone()), ethernet::LEN);
            if bundle.len() == segments.count()
                && entry.length >= WORTH_A_CALL
                && queue.is_empty()
                && let Some((outlet, offload)) = outlet.as_mut().zip(segments.as_one_bundle())
            {
                let offload = offload.shifted(ethernet::LEN as i16);
                let parts = [offload.as_bytes(), link_header, segments.original()];
                if outlet.send_at_once(&parts.map(IoSlice::new), &entry, &self.counters) {
                    return;
                }
            }
            queue.push(flow, entry, &self.counters, |out| {
                out.extend_from_slice(&[0; VirtioNetHeader::LEN]);
                out.extend_from_slice(link_header);
                let offload = segments
                    .append_bundle(bundle, out)
                    .shifted(ethernet::LEN as i16);
                out[..VirtioNetHeader::LEN].copy_from_slice(offload.as_bytes());
            });
        }
    }

    #[inline(always)]
    fn enqueue_long(
        &mut self,
        port: Port,
        adjacency: &Adjacency,
        mut header: Header,
        entry: QueuedFrame,
        segments: Segments,
    ) {
        let Some(queue) = &mut self.queues[port] else {
            return;
        };
        for number in 0..segments.count() {
            let length = segments.length(number..number + 1);
            header.length = length as u16;
            let encapsulation = Encapsulation {
                ethernet: &adjacency.ethernet,
                header,
                colour: entry.colour,
            };
            let entry = entry.sized(1, length, ethernet::PAYLOAD_AT);
            queue.push(header.flow, entry, &self.counters, |out| {
                let mut headers = [0; VirtioNetHeader::LEN + ethernet::PAYLOAD_AT];
                encapsulation.write(&mut headers[VirtioNetHeader::LEN..]);
                out.extend_from_slice(&headers);
                segments.append(number, out);
            });
        }
    }
}

/// Whether a packet gives way to others. A probe does, whatever its lane, so that it finds out
/// whether there are others.
#[inline(always)]
fn is_spare(header: &Header, payload: &[u8]) -> bool {
    match header.kind {
        Kind::LANES => dpillar_wire::lanes::is_probe(payload),
        _ => header.steering.lane.is_spare(),
    }
}
