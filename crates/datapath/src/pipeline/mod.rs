//! A packet's way through a worker, from the moment that it is read until it is queued, delivered
//! or dropped. The file follows the same order, and the fourth step is in `exceptions.rs`.
//!
//! ```text
//! 1. input      receive: a frame from a NIC          originate: a packet from this host
//!                  │               │                             │
//!                  ▼ for us        ▼ in transit                  │
//! 2. decision   `Delivery`       decide ◄────────────────────────┘
//!                                  │
//! 3. output                      send ──► enqueue, on the next hop's port
//!                                  │
//! 4. exceptions                    ├──► too long: send_fragments, or send_icmp_error
//!                                  ├──► no path: report_unreachable
//!                                  └──► detour not yet known: defer, until `resume` finds it
//! ```
//!
//! A packet waits in `pending.rs` while a detour is searched for, and in `looping.rs` if it is in a
//! loop. `anycast.rs` finds the flow of a packet that does not show its ports.

mod anycast;
mod exceptions;
mod looping;
mod pending;

use std::io::IoSlice;
use std::sync::Arc;
use std::time::Duration;

use anycast::{AnycastFlows, Dispatch};
use arc_swap::{ArcSwap, Cache};
use dpillar_forwarding::counters::{Counters, DECISION_BOUNDS, PacketRole};
use dpillar_forwarding::{Adjacency, Decision, DropReason, Fib, Forwarder, LOOP_HOPS, TokenBucket};
use dpillar_routing::Hop;
use dpillar_topology::{PerPort, Port, Seat, Server};
use dpillar_wire::fold::{self, FoldedView};
use dpillar_wire::ip::{IcmpError, Packet, fragment};
use dpillar_wire::{Colour, Encapsulation, FlowHasher, FrameView, Header, ethernet};
use looping::LoopingPackets;
use pending::PendingPackets;
use zerocopy::IntoBytes;

use crate::clock;
use crate::delivery::Delivery;
use crate::kernel::DetourCache;
use crate::nic::Received;
use crate::offload::{Segments, VirtioNetHeader};
use crate::outlet::Outlet;
use crate::queue::{Queue, QueuedFrame};

/// One decision in this many is timed.
const SAMPLE_EVERY: u32 = 64;
/// From this many bytes on, a system call of its own costs a packet less than a copy to the queue.
const WORTH_A_CALL: usize = 8192;
/// Each worker sends at most 200 ICMP errors of each kind a second, in bursts of up to 50.
const ICMP_LIMIT: TokenBucket = TokenBucket::new(Duration::from_millis(5), 50);

/// One worker's packet processing. The worker feeds it packets, and has it flush its queues.
pub struct Pipeline {
    /// The egress queue of each port that has a NIC.
    pub queues: PerPort<Option<Queue>>,
    /// Where each of those queues is sent.
    pub outlets: PerPort<Option<Outlet>>,
    pub delivery: Delivery,
    /// When the present batch began, by [`clock::now`].
    pub now: u64,
    /// The one-bit colour that outgoing frames are marked with, so that both ends of a link can
    /// count them and measure its loss (see `protocol::loss`).
    pub colour: Colour,
    pub counters: Arc<Counters>,
    /// The latest FIB that the control thread has published.
    published_fib: Cache<Arc<ArcSwap<Fib>>, Arc<Fib>>,
    forwarder: Forwarder,
    kernel_detours: Option<Arc<DetourCache>>,
    hasher: FlowHasher,
    anycast: AnycastFlows,
    pending: PendingPackets<PacketMetadata>,
    looping: LoopingPackets<PacketMetadata>,
    /// [`Forwarder::search_progress`] when the pending packets were last retried.
    progress_at_retry: u64,
    /// The two kinds of ICMP error are limited apart, so that a flood of "unreachable" cannot
    /// suppress "too big".
    unreachable_limit: TokenBucket,
    too_big_limit: TokenBucket,
    /// The number of decisions made, for choosing which to time. It wraps.
    decisions: u32,
    /// The nanoseconds that reading the clock takes, or `None` if nothing is timed.
    clock_overhead: Option<u64>,
}

/// One read from a NIC's socket.
struct Arrival {
    port: Port,
    /// By [`clock::now`].
    time: u64,
    /// The frames that it was on the cable, and their bytes.
    frames: usize,
    bytes: usize,
    /// See [`Received::has_overflowed`].
    has_overflowed: bool,
}

/// What accompanies a packet's bytes through the pipeline.
#[derive(Clone, Copy)]
struct PacketMetadata {
    /// The header as it will be sent, except for its length and colour.
    header: Header,
    /// [`PacketRole::Originated`] or [`PacketRole::Forwarded`].
    role: PacketRole,
    /// When the packet reached this server or was read from the host, by [`clock::now`].
    arrived: u64,
}

impl Pipeline {
    /// `timed` says whether to measure how long decisions and deliveries take.
    pub fn new(
        published_fib: Arc<ArcSwap<Fib>>,
        timed: bool,
        kernel_detours: Option<Arc<DetourCache>>,
    ) -> Self {
        let counters = Arc::new(Counters::default());
        Self {
            queues: [None, None],
            outlets: [None, None],
            delivery: Delivery::new(counters.clone(), timed),
            now: 0,
            colour: Colour::default(),
            counters,
            forwarder: Forwarder::new(published_fib.load_full()),
            published_fib: Cache::new(published_fib),
            kernel_detours,
            hasher: FlowHasher::default(),
            anycast: AnycastFlows::default(),
            pending: PendingPackets::new(),
            looping: LoopingPackets::new(),
            progress_at_retry: 0,
            unreachable_limit: ICMP_LIMIT,
            too_big_limit: ICMP_LIMIT,
            decisions: 0,
            clock_overhead: timed.then(clock::overhead),
        }
    }

    // 1. Input

    /// Takes a data frame from a NIC, behind its offload header. Returns the number of frames that
    /// it was on the cable.
    #[inline]
    pub fn receive(&mut self, port: Port, received: Received, arrived: u64) -> usize {
        self.refresh_fib();
        let (offload, frame) = VirtioNetHeader::parse(received.bytes).unwrap_or_default();
        let mut arrival = Arrival {
            port,
            time: arrived,
            frames: 1,
            bytes: frame.len(),
            has_overflowed: received.has_overflowed,
        };
        let outcome = if fold::is_folded(frame) {
            self.receive_folded(&mut arrival, offload, frame)
        } else {
            self.receive_long(&arrival, frame)
        };
        let port_counters = &self.counters.ports[port];
        port_counters.received.add(arrival.frames, arrival.bytes);
        if let Err(reason) = outcome {
            self.counters.dropped(reason, arrival.frames);
        }
        arrival.frames
    }

    /// Checks a frame with the long header, and then delivers or forwards its packet.
    #[inline]
    fn receive_long(&mut self, arrival: &Arrival, bytes: &[u8]) -> Result<(), DropReason> {
        let frame = FrameView::parse(bytes)?;
        let seat = self.forwarder.fib().check_arrival(arrival.port, &frame)?;
        self.count_on_link(arrival, seat, frame.colour())?;
        self.deliver_or_forward(
            frame.header(),
            Segments::whole(frame.payload()),
            arrival.time,
        )
    }

    /// The same for a folded frame. It may be many that have been merged, and `arrival` then says so.
    #[inline]
    fn receive_folded(
        &mut self,
        arrival: &mut Arrival,
        offload: VirtioNetHeader,
        bytes: &[u8],
    ) -> Result<(), DropReason> {
        let frame = FoldedView::parse(bytes)?;
        let segments = Segments::new(offload.shifted(-(ethernet::LEN as i16)), &frame.packet);
        let segments = segments.ok_or(DropReason::Malformed)?;
        if segments.count() > 1 {
            arrival.frames = segments.count();
            arrival.bytes = segments.total_length() + segments.count() * ethernet::LEN;
        }
        let fib = self.forwarder.fib();
        let sender = fib.sender(arrival.port, frame.sender.mac())?;
        self.count_on_link(arrival, sender.seat, frame.fields.colour)?;
        let header = fib.unfold(sender, &frame, self.hasher.hash(&frame.packet))?;
        self.deliver_or_forward(header, segments, arrival.time)
    }

    /// Counts frames as having crossed a link, even if the socket then had no room for them.
    #[inline(always)]
    fn count_on_link(
        &self,
        arrival: &Arrival,
        seat: Seat,
        colour: Colour,
    ) -> Result<(), DropReason> {
        let link = self.counters.link(arrival.port, seat);
        link.received[colour as usize].add(arrival.frames, arrival.bytes);
        match arrival.has_overflowed {
            true => Err(DropReason::SocketOverflow),
            false => Ok(()),
        }
    }

    /// Delivers a neighbour's packet to the host, or sends it on towards its destination.
    #[inline(always)]
    fn deliver_or_forward(
        &mut self,
        mut header: Header,
        segments: Segments,
        arrived: u64,
    ) -> Result<(), DropReason> {
        let (fib, packet) = (self.forwarder.fib(), segments.original());
        if header.destination == fib.identity() {
            fib.check_delivery(&header, packet)?;
            self.delivery.deliver(segments, header.hops, arrived);
        } else {
            header.hops += 1;
            let metadata = PacketMetadata {
                header,
                role: PacketRole::Forwarded,
                arrived,
            };
            // A packet that has taken so many hops came with the long header, and is one segment.
            if hops_taken(&header) < LOOP_HOPS || !self.looping.hold(metadata, packet, self.now) {
                self.decide_and_send(metadata, segments);
            }
        }
        Ok(())
    }

    /// Takes one read from the host device, or `None` for one that held no IP packet. Returns the
    /// number of packets in it, which with segmentation offload can be many.
    #[inline]
    pub fn originate(&mut self, read: Option<(VirtioNetHeader, &[u8])>) -> usize {
        let parsed = read.and_then(|(offload, bytes)| {
            let packet = Packet::parse(bytes)?;
            Some((packet, Segments::new(offload, &packet)?))
        });
        let Some((packet, segments)) = parsed else {
            self.counters.role(PacketRole::Originated).add(1, 0);
            self.counters.dropped(DropReason::Malformed, 1);
            return 1;
        };
        self.route_local(&packet, segments);
        segments.count()
    }

    /// Finds the server that a packet from this host is for, and sends the packet there.
    #[inline]
    fn route_local(&mut self, packet: &Packet, segments: Segments) {
        self.refresh_fib();
        if packet.may_hide_its_flow() && self.has_several_holders(packet) {
            return self.route_anycast(packet, segments);
        }
        let flow = self.hasher.hash(packet);
        self.route_flow(flow, packet, segments);
    }

    fn has_several_holders(&self, packet: &Packet) -> bool {
        let route = self.forwarder.fib().routes.route_to(packet.destination);
        route.is_some_and(|route| route.nearest.len() > 1)
    }

    /// Sends a packet that does not show its ports to the holder of its flow.
    #[cold]
    fn route_anycast(&mut self, packet: &Packet, segments: Segments) {
        if let Dispatch::Send(flow, waited) = self.anycast.dispatch(packet, self.now) {
            self.route_flow(flow, packet, segments);
            for fragment in waited.iter().filter_map(|bytes| Packet::parse(bytes)) {
                self.route_flow(flow, &fragment, Segments::whole(fragment.bytes));
            }
        }
        self.send_overdue_fragments();
    }

    /// Sends the fragments whose first has not come, to whichever holder their addresses lead to.
    #[inline]
    fn send_overdue_fragments(&mut self) {
        while let Some(bytes) = self.anycast.take_overdue(self.now) {
            if let Some(fragment) = Packet::parse(&bytes) {
                let flow = self.hasher.hash(&fragment);
                self.route_flow(flow, &fragment, Segments::whole(&bytes));
            }
        }
    }

    /// Sends a packet from this host to the server that its destination and its flow lead to.
    #[inline]
    fn route_flow(&mut self, flow: u32, packet: &Packet, segments: Segments) {
        match self.forwarder.fib().destination(packet, flow) {
            Ok(destination) => self.send_local(destination, flow, packet, segments),
            Err(reason) => {
                self.count_originated(segments);
                self.counters.dropped(reason, segments.count());
                if reason == DropReason::NoRoute {
                    self.report_unreachable(self.forwarder.fib().identity(), None, packet.bytes);
                }
            }
        }
    }

    /// Sends a packet that starts at this server to `destination`.
    #[inline]
    fn send_local(&mut self, destination: Server, flow: u32, packet: &Packet, segments: Segments) {
        self.count_originated(segments);
        let me = self.forwarder.fib().identity();
        let metadata = PacketMetadata {
            header: Header::new(packet.kind(), me, destination, flow, 0),
            role: PacketRole::Originated,
            arrived: self.now,
        };
        self.decide_and_send(metadata, segments);
    }

    #[inline(always)]
    fn count_originated(&self, segments: Segments) {
        let originated = self.counters.role(PacketRole::Originated);
        originated.add(segments.count(), segments.total_length());
    }

    // 2. Decision

    /// Adopts the latest FIB. This is done for every packet and not for every batch, because a new
    /// neighbour may start to send as soon as the FIB that admits it is published.
    #[inline]
    fn refresh_fib(&mut self) {
        let fib = self.published_fib.load();
        if !Arc::ptr_eq(fib, self.forwarder.fib()) {
            self.forwarder.adopt(fib.clone());
        }
    }

    #[inline]
    fn decide_and_send(&mut self, metadata: PacketMetadata, segments: Segments) {
        let header = &metadata.header;
        // A packet must not overtake the pending packets of its flow.
        let decision = if self.pending.has_flow((header.destination, header.flow)) {
            Decision::Pending
        } else {
            self.decide_timed(header)
        };
        self.send(decision, metadata, segments);
    }

    /// Like [`Self::decide`], and records how long a sample of the decisions takes.
    #[inline]
    fn decide_timed(&mut self, header: &Header) -> Decision {
        let is_sampled = self.decisions.is_multiple_of(SAMPLE_EVERY);
        self.decisions = self.decisions.wrapping_add(1);
        let start = match self.clock_overhead {
            Some(overhead) if is_sampled => Some(clock::now() + overhead),
            _ => None,
        };
        let decision = self.decide(header);
        if let Some(start) = start {
            // This keeps the compiler from moving the decision past the reading of the clock.
            std::hint::black_box(&decision);
            let spent = clock::now().saturating_sub(start);
            self.counters.route_time.observe(&DECISION_BOUNDS, spent, 1);
        }
        decision
    }

    #[inline(always)]
    fn decide(&mut self, header: &Header) -> Decision {
        self.forwarder
            .decide(header.destination, header.flow, hops_taken(header))
    }

    // 3. Output

    /// Sends as much of each egress queue as its NIC will take.
    #[inline]
    pub fn flush(&mut self) {
        for pair in self.outlets.iter_mut().zip(&mut self.queues) {
            if let (Some(outlet), Some(queue)) = pair {
                outlet.flush(queue, &self.counters);
            }
        }
    }

    /// Acts on a decision, for all the segments of one packet.
    #[inline]
    fn send(&mut self, decision: Decision, metadata: PacketMetadata, segments: Segments) {
        let header = &metadata.header;
        if let Some(detours) = &self.kernel_detours {
            detours.learn(&self.forwarder, header.destination, hops_taken(header));
        }
        let packet = segments.original();
        match decision {
            Decision::Out(hop, adjacency) if segments.length(0..1) <= adjacency.mtu.into() => {
                self.enqueue(hop, &adjacency, metadata, segments);
            }
            Decision::Out(_, adjacency) if fragment::is_allowed(packet) => {
                self.send_fragments(decision, adjacency.mtu, metadata, segments);
            }
            Decision::Out(_, Adjacency { mtu, .. }) => {
                self.counters.dropped(DropReason::TooBig, segments.count());
                self.send_icmp_error(header.source, packet, IcmpError::TooBig { mtu });
            }
            Decision::Unreachable => {
                self.counters
                    .dropped(DropReason::Unreachable, segments.count());
                self.report_unreachable(header.source, Some(header.destination), packet);
            }
            Decision::Pending => self.defer(metadata, segments),
        }
    }

    /// Writes a packet to the egress queue of the hop's port: folded and in bundles if it can be, and
    /// otherwise as finished segments behind the long header.
    #[inline(always)]
    fn enqueue(
        &mut self,
        hop: Hop,
        adjacency: &Adjacency,
        metadata: PacketMetadata,
        segments: Segments,
    ) {
        let Some(queue) = &mut self.queues[hop.port()] else {
            self.counters
                .dropped(DropReason::SendFailed, segments.count());
            return;
        };
        let (mut header, colour) = (metadata.header, self.colour);
        let entry = |frames: usize, packet_length: usize, headers_len: usize| QueuedFrame {
            role: metadata.role,
            seat: hop.seat,
            colour,
            frames,
            length: packet_length + frames * headers_len,
            packet_length,
            arrived: metadata.arrived,
            queued: self.now,
        };
        let folded = adjacency.folding.and_then(|link| {
            let packet = Packet::parse(segments.original())?;
            self.forwarder.fib().fold(link, &header, &packet, colour)
        });
        if let Some(link_header) = folded {
            let outlet = &mut self.outlets[hop.port()];
            let limit = outlet
                .as_ref()
                .map_or(usize::MAX, |it| it.backpressure.bundle_limit());
            for bundle in segments.bundles(limit) {
                let entry = entry(bundle.len(), segments.length(bundle.clone()), ethernet::LEN);
                if bundle.len() == segments.count()
                    && entry.length >= WORTH_A_CALL
                    && queue.is_empty()
                    && let Some((outlet, offload)) = outlet.as_mut().zip(segments.as_one_bundle())
                {
                    let offload = offload.shifted(ethernet::LEN as i16);
                    let parts = [offload.as_bytes(), &link_header, segments.original()];
                    if outlet.send_at_once(&parts.map(IoSlice::new), &entry, &self.counters) {
                        return;
                    }
                }
                queue.push(header.flow, entry, &self.counters, |out| {
                    out.extend_from_slice(&[0; VirtioNetHeader::LEN]);
                    out.extend_from_slice(&link_header);
                    let offload = segments
                        .append_bundle(bundle, out)
                        .shifted(ethernet::LEN as i16);
                    out[..VirtioNetHeader::LEN].copy_from_slice(offload.as_bytes());
                });
            }
            return;
        }
        for number in 0..segments.count() {
            let length = segments.length(number..number + 1);
            header.length = length as u16;
            let encapsulation = Encapsulation {
                ethernet: &adjacency.ethernet,
                header,
                colour,
            };
            let entry = entry(1, length, ethernet::PAYLOAD_AT);
            queue.push(header.flow, entry, &self.counters, |out| {
                let mut headers = [0; VirtioNetHeader::LEN + ethernet::PAYLOAD_AT];
                encapsulation.write(&mut headers[VirtioNetHeader::LEN..]);
                out.extend_from_slice(&headers);
                segments.append(number, out);
            });
        }
    }
}

/// The hops that a packet has taken so far. An outgoing header already counts the next one.
#[inline(always)]
fn hops_taken(outgoing: &Header) -> u8 {
    outgoing.hops - 1
}
