//! A packet's way through a worker, from the moment that it is read until it is queued, delivered
//! or dropped. The file follows the same order.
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
mod looping;
mod pending;

use std::sync::Arc;
use std::time::Duration;

use anycast::{AnycastFlows, Dispatch};
use arc_swap::{ArcSwap, Cache};
use dpillar_forwarding::counters::{Counters, DECISION_BOUNDS, PacketRole};
use dpillar_forwarding::{Adjacency, Decision, DropReason, Fib, Forwarder, LOOP_HOPS, TokenBucket};
use dpillar_routing::Hop;
use dpillar_topology::{PerPort, Port, Server};
use dpillar_wire::ip::{IPV6_MIN_MTU, IcmpError, Packet, fragment};
use dpillar_wire::{Colour, Encapsulation, FlowHasher, FrameView, Header};
use looping::LoopingPackets;
use pending::PendingPackets;

use crate::clock;
use crate::delivery::Delivery;
use crate::kernel::DetourCache;
use crate::offload::{Segments, VirtioNetHeader};
use crate::queue::{Queue, QueuedFrame};

/// One decision in this many is timed.
const SAMPLE_EVERY: u32 = 64;
/// Each worker sends at most 200 ICMP errors of each kind a second, in bursts of up to 50.
const ICMP_LIMIT: TokenBucket = TokenBucket::new(Duration::from_millis(5), 50);

/// One worker's packet processing. The worker feeds it packets, and empties its queues.
pub struct Pipeline {
    /// The egress queue of each port that has a NIC.
    pub queues: PerPort<Option<Queue>>,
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

    /// Takes a data frame from a NIC.
    #[inline]
    pub fn receive(&mut self, port: Port, frame: &[u8], arrived: u64) {
        self.counters.ports[port].received.add(1, frame.len());
        if let Err(reason) = self.deliver_or_forward(port, frame, arrived) {
            self.counters.dropped(reason, 1);
        }
    }

    /// Checks a frame, and delivers its packet to the host or sends it on towards its destination.
    #[inline]
    fn deliver_or_forward(
        &mut self,
        port: Port,
        bytes: &[u8],
        arrived: u64,
    ) -> Result<(), DropReason> {
        self.refresh_fib();
        let fib = self.forwarder.fib();
        let frame = FrameView::parse(bytes)?;
        let seat = fib.check_arrival(port, &frame)?;
        self.counters.link(port, seat).received[frame.colour() as usize].add(1, bytes.len());
        let (mut header, payload) = (frame.header(), frame.payload());
        if header.destination == fib.identity() {
            let packet = fib.check_delivery(&header, payload)?;
            self.delivery.deliver(&packet, &header, arrived);
        } else {
            header.hops += 1;
            let metadata = PacketMetadata {
                header,
                role: PacketRole::Forwarded,
                arrived,
            };
            if hops_taken(&header) < LOOP_HOPS || !self.looping.hold(metadata, payload, self.now) {
                self.decide_and_send(metadata, Segments::whole(payload));
            }
        }
        Ok(())
    }

    /// Takes one read from the host device. Returns the number of packets in it, which with
    /// segmentation offload can be many.
    #[inline]
    pub fn originate(&mut self, read: &[u8]) -> usize {
        let parsed = VirtioNetHeader::parse(read).and_then(|(offload, bytes)| {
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

    /// Acts on a decision, for all the segments of one packet.
    #[inline]
    fn send(&mut self, decision: Decision, metadata: PacketMetadata, segments: Segments) {
        let header = &metadata.header;
        if let Some(detours) = &self.kernel_detours {
            detours.learn(&self.forwarder, header.destination, hops_taken(header));
        }
        let packet = segments.original();
        match decision {
            Decision::Out(hop, adjacency) if segments.length(0) <= adjacency.mtu.into() => {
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

    /// Encapsulates each segment, directly in the egress queue of the hop's port.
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
        let mut header = metadata.header;
        for number in 0..segments.count() {
            header.length = segments.length(number) as u16;
            let encapsulation = Encapsulation {
                ethernet: &adjacency.ethernet,
                header,
                colour: self.colour,
            };
            let entry = QueuedFrame {
                role: metadata.role,
                seat: hop.seat,
                colour: self.colour,
                length: encapsulation.frame_len(),
                packet_length: header.length,
                arrived: metadata.arrived,
                queued: self.now,
            };
            if let Some(frame) = queue.push(header.flow, entry, &self.counters) {
                segments.write(number, encapsulation.write(frame));
            }
        }
    }

    // 4. Exceptions

    /// Sends IPv4 packets that are too long for their next hop as fragments of at most `mtu` bytes.
    #[cold]
    fn send_fragments(
        &mut self,
        decision: Decision,
        mtu: u16,
        metadata: PacketMetadata,
        segments: Segments,
    ) {
        for packet in segments.packets() {
            let Some(fragments) = fragment::split(&packet, mtu.into()) else {
                self.counters.dropped(DropReason::Malformed, 1);
                continue;
            };
            // The added packets and bytes count as originated here, so that the fabric's counters
            // still add up.
            let added_bytes = fragments.iter().map(Vec::len).sum::<usize>() - packet.len();
            let originated = self.counters.role(PacketRole::Originated);
            originated.add(fragments.len() - 1, added_bytes);
            self.counters.fragmented.add((fragments.len() > 1).into());
            for fragment in &fragments {
                self.send(decision, metadata, Segments::whole(fragment));
            }
        }
    }

    /// Sends ICMP "unreachable" about a dropped packet, unless the cause is likely to pass before
    /// the sender tries again: the error would make its connection fail. That is so while this
    /// server is starting, and while the destination is in a graceful restart. `destination` is
    /// `None` if no route matched the packet.
    #[cold]
    fn report_unreachable(&mut self, sender: Server, destination: Option<Server>, packet: &[u8]) {
        let fib = self.forwarder.fib();
        let is_transient = destination.map_or(fib.is_starting, |server| fib.expects_back(server));
        if !is_transient {
            self.send_icmp_error(sender, packet, IcmpError::Unreachable);
        }
    }

    /// Sends an ICMP error about a dropped packet, within the rate limit. The error goes to the
    /// server that sent the packet, and is not routed by the packet's source address, which could
    /// lead to another holder of the same prefix.
    #[cold]
    fn send_icmp_error(&mut self, sender: Server, dropped: &[u8], error: IcmpError) {
        let Some(packet) = Packet::parse(dropped) else {
            return;
        };
        let limit = match error {
            IcmpError::Unreachable => &mut self.unreachable_limit,
            IcmpError::TooBig { .. } => &mut self.too_big_limit,
        };
        if !limit.allow(Duration::from_nanos(self.now)) {
            return;
        }
        let fib = self.forwarder.fib();
        let from = if sender == fib.identity() {
            // The host discards a packet that comes in from its own address, so the error is made
            // to come from the packet's destination.
            Some(packet.destination)
        } else {
            let mut own_addresses = fib.routes.addressing().addresses(fib.identity());
            own_addresses.find(|address| address.is_ipv4() == packet.source.is_ipv4())
        };
        let mut buffer = [0; IPV6_MIN_MTU];
        let length = from.and_then(|from| packet.write_error(error, from, &mut buffer));
        let Some(reply) = length.and_then(|length| Packet::parse(&buffer[..length])) else {
            return;
        };
        self.counters.icmp_errors.add(1);
        if sender == fib.identity() {
            self.delivery.inject(reply.bytes);
        } else {
            let flow = self.hasher.hash(&reply);
            self.send_local(sender, flow, &reply, Segments::whole(reply.bytes));
        }
    }

    /// Keeps copies of the segments until their detour is known, and drops those that find no room.
    #[cold]
    fn defer(&mut self, metadata: PacketMetadata, segments: Segments) {
        let packets = segments.packets().map(|packet| (metadata, packet));
        let flow = (metadata.header.destination, metadata.header.flow);
        let kept = self.pending.push(flow, packets);
        self.counters
            .dropped(DropReason::SearchBacklog, segments.count() - kept);
    }

    /// When [`Self::resume`] next has work, by [`clock::now`]. While packets are waiting for a
    /// detour, that is at once.
    #[inline]
    pub fn deadline(&self) -> Option<u64> {
        if self.pending.is_empty() {
            let deadlines = [self.looping.deadline(), self.anycast.deadline()];
            deadlines.into_iter().flatten().min()
        } else {
            Some(self.now)
        }
    }

    /// Spends a bounded effort on the searches for detours, and retries the pending packets if that
    /// could have decided any. Also sends on the looping packets and the fragments that have waited
    /// long enough. The worker calls it once in each turn.
    #[inline]
    pub fn resume(&mut self) {
        self.refresh_fib();
        self.send_overdue_fragments();
        self.forwarder.run_searches();
        let progress = self.forwarder.search_progress();
        if !self.pending.is_empty() && progress != self.progress_at_retry {
            self.progress_at_retry = progress;
            self.retry_pending();
        }
        while let Some((metadata, packet)) = self.looping.release(self.now) {
            self.decide_and_send(metadata, Segments::whole(&packet));
        }
    }

    /// Sends each flow's pending packets in order, up to the first that is still undecided.
    #[cold]
    fn retry_pending(&mut self) {
        for flow in self.pending.flows() {
            while let Some(&metadata) = self.pending.peek(flow) {
                let decision = self.decide(&metadata.header);
                if decision == Decision::Pending {
                    break;
                }
                if let Some(packet) = self.pending.pop(flow) {
                    self.send(decision, metadata, Segments::whole(&packet));
                }
            }
        }
    }
}

/// The hops that a packet has taken so far. An outgoing header already counts the next one.
#[inline(always)]
fn hops_taken(outgoing: &Header) -> u8 {
    outgoing.hops - 1
}
