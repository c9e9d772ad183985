//! A packet's way through a worker, from the moment that it is read until it is queued, delivered
//! or dropped. The file follows the same order, up to `output.rs` and `exceptions.rs`.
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
//!
//! With `adaptive` routing, a TCP packet from this host gets its lane in `spreading.rs`, and one for
//! this host may wait in `Ordering`. `feedback.rs` carries the messages between the two.

mod anycast;
mod exceptions;
mod feedback;
mod looping;
mod output;
mod pending;
mod spreading;

use std::sync::Arc;
use std::time::Duration;

use anycast::{AnycastFlows, Dispatch};
use arc_swap::{ArcSwap, Cache};
use dpillar_forwarding::counters::{Counters, DECISION_BOUNDS, PacketRole};
use dpillar_forwarding::{Adjacency, Decision, DropReason, Fib, Forwarder, LOOP_HOPS, TokenBucket};
use dpillar_routing::lanes::Lane;
use dpillar_topology::{PerPort, Port, Seat, Server};
use dpillar_wire::fold::{self, FoldedView};
use dpillar_wire::ip::transport::TcpSpan;
use dpillar_wire::ip::{IcmpError, Packet, fragment};
use dpillar_wire::{Colour, FlowHasher, FrameView, Header, Kind, ethernet};
use looping::LoopingPackets;
use pending::PendingPackets;
use spreading::Spreading;

use crate::clock;
use crate::delivery::Delivery;
use crate::kernel::{DetourCache, FlowTable};
use crate::nic::Received;
use crate::offload::{Segments, VirtioNetHeader};
use crate::ordering::Ordering;
use crate::outlet::Outlet;
use crate::queue::Queue;

/// One decision in this many is timed.
const SAMPLE_EVERY: u32 = 64;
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
    /// Whether the kernel path's frames wait in each NIC's qdisc.
    pub qdisc_backlogs: PerPort<bool>,
    pub counters: Arc<Counters>,
    /// The latest FIB that the control thread has published.
    published_fib: Cache<Arc<ArcSwap<Fib>>, Arc<Fib>>,
    forwarder: Forwarder,
    kernel_detours: Option<Arc<DetourCache>>,
    spreading: Spreading,
    ordering: Ordering,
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
    /// `timed` says whether to measure how long decisions and deliveries take. Only the worker that
    /// reads the host device gets `kernel_flows`.
    pub fn new(
        published_fib: Arc<ArcSwap<Fib>>,
        timed: bool,
        ordering: Ordering,
        kernel_detours: Option<Arc<DetourCache>>,
        kernel_flows: Option<FlowTable>,
    ) -> Self {
        let counters = Arc::new(Counters::default());
        Self {
            queues: [None, None],
            outlets: [None, None],
            delivery: Delivery::new(counters.clone(), timed),
            now: 0,
            colour: Colour::default(),
            qdisc_backlogs: [false; 2],
            counters,
            forwarder: Forwarder::new(published_fib.load_full()),
            published_fib: Cache::new(published_fib),
            kernel_detours,
            spreading: Spreading::new(kernel_flows),
            ordering,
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
        self.deliver_or_forward(frame.header(), Segments::whole(frame.payload()), arrival)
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
        self.deliver_or_forward(header, segments, arrival)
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
        arrival: &Arrival,
    ) -> Result<(), DropReason> {
        let (sources, arrived) = (&self.counters.sources[arrival.port], arrival.time);
        sources.received.add(header.source, arrival.bytes);
        let (fib, packet) = (self.forwarder.fib(), segments.original());
        if header.destination == fib.identity() {
            if header.kind == Kind::LANES {
                return self.take_message(&header, segments, arrived);
            }
            let packet = fib.check_delivery(&header, packet)?;
            if header.steering.is_ordered
                && let Some(span) = TcpSpan::of(&packet)
            {
                let (delivery, times) = (&mut self.delivery, [arrived, self.now]);
                let reports = self
                    .ordering
                    .deliver(&header, (span, segments), delivery, times);
                self.send_reports(reports);
            } else {
                self.delivery.deliver(segments, header.hops, arrived);
            }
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
        let header = Header::new(packet.kind(), me, destination, flow, 0);
        match self.is_adaptive().then(|| TcpSpan::of(packet)).flatten() {
            Some(span) => self.steer(header, span, segments),
            None => self.send_own(header, segments),
        }
    }

    #[inline]
    fn send_own(&mut self, header: Header, segments: Segments) {
        let metadata = PacketMetadata {
            header,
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
            let has_other_routing = fib.router.routing() != self.forwarder.fib().router.routing();
            let has_other_outages = self.forwarder.adopt(fib.clone());
            if has_other_outages || has_other_routing {
                self.revise_flows();
            }
        }
    }

    #[inline]
    fn decide_and_send(&mut self, mut metadata: PacketMetadata, segments: Segments) {
        let header = &mut metadata.header;
        if header.steering.lane != Lane::HASHED {
            match self.decide_in_lane(header) {
                Some(decision) => return self.send(decision, metadata, segments),
                None => header.steering.lane = Lane::HASHED,
            }
        }
        // A packet must not overtake the pending packets of its flow.
        let decision = if self.pending.has_flow((header.destination, header.flow)) {
            Decision::Pending
        } else {
            self.decide_timed(header)
        };
        self.send(decision, metadata, segments);
    }

    /// The next hop of a steered packet, if its lane leads on from here.
    fn decide_in_lane(&mut self, header: &Header) -> Option<Decision> {
        let (ends, lane) = ([header.source, header.destination], header.steering.lane);
        let now = Duration::from_nanos(self.now);
        let decision = self
            .forwarder
            .decide_in_lane(ends, lane, hops_taken(header), now)?;
        if let (Some(detours), Decision::Out(hop, _)) = (&self.kernel_detours, decision) {
            detours.learn_lane(self.forwarder.fib(), ends, lane, hop);
        }
        Some(decision)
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
            Decision::Out(
                _,
                Adjacency {
                    knows_lanes: false, ..
                },
            )
            | Decision::Unreachable
                if header.kind == Kind::LANES =>
            {
                self.counters.dropped(DropReason::NoLane, 1);
            }
            Decision::Out(hop, adjacency) if header.kind == Kind::LANES => {
                self.enqueue_message(hop, &adjacency, metadata, segments);
            }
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
}

/// The hops that a packet has taken so far. An outgoing header already counts the next one.
#[inline(always)]
fn hops_taken(outgoing: &Header) -> u8 {
    outgoing.hops - 1
}
