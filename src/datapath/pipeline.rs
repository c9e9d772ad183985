//! What becomes of a packet: from a NIC or the host, through the decision, to a queue or the host.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::{ArcSwap, Cache};

use super::host::Delivery;
use super::kernel::DetourCache;
use super::offload::{Offload, Segments};
use super::parking::{Parking, flow_of};
use super::queue::{Entry, Queue};
use super::{clock, fragment};
use crate::forwarding::counters::{Counters, DECISION_BOUNDS, Path};
use crate::forwarding::{Decision, DropReason, Fib, Forwarder};
use crate::protocol::TokenBucket;
use crate::topology::{Port, Server};
use crate::wire::control::Colour;
use crate::wire::ip::{IPV6_MIN_MTU, IcmpError, Packet};
use crate::wire::{FlowHasher, Header, ethernet};

/// Where a frame has its colour.
const FLAGS_AT: usize = ethernet::LEN + Header::FLAGS_AT;
/// One decision in so many is timed.
const SAMPLE_EVERY: u32 = 64;
/// Each worker sends 200 ICMP errors of each kind a second, and 50 at once.
const ICMP_LIMIT: TokenBucket = TokenBucket::new(Duration::from_millis(5), 50);

pub struct Pipeline {
    pub queues: [Option<Queue>; 2],
    pub delivery: Delivery,
    /// When this batch began.
    pub now: u64,
    /// What its frames are marked with.
    pub colour: Colour,
    views: Cache<Arc<ArcSwap<Fib>>, Arc<Fib>>,
    forwarder: Forwarder,
    kernel_detours: Option<Arc<DetourCache>>,
    hasher: FlowHasher,
    parked: Parking<Trip>,
    /// The forwarder's progress when it was last asked about the parked packets.
    asked_at: u64,
    /// For "unreachable", and for "too big", which a flood of the other must not hold up.
    icmp_limits: [TokenBucket; 2],
    decisions: u32,
    /// `None` if nothing is timed.
    clock_overhead: Option<u64>,
    counters: Arc<Counters>,
}

/// What goes with a packet on its way through.
#[derive(Clone, Copy)]
struct Trip {
    /// As it will be sent, but for the length.
    header: Header,
    path: Path,
    arrived: u64,
}

impl Pipeline {
    pub fn new(
        views: Arc<ArcSwap<Fib>>,
        counters: Arc<Counters>,
        timed: bool,
        kernel_detours: Option<Arc<DetourCache>>,
    ) -> Self {
        Self {
            queues: [None, None],
            delivery: Delivery::new(counters.clone(), timed),
            now: 0,
            colour: Colour::default(),
            forwarder: Forwarder::new(views.load_full()),
            views: Cache::new(views),
            kernel_detours,
            hasher: FlowHasher::default(),
            parked: Parking::new(),
            asked_at: 0,
            icmp_limits: [ICMP_LIMIT; 2],
            decisions: 0,
            clock_overhead: timed.then(clock::overhead),
            counters,
        }
    }

    /// Takes a data frame from a NIC.
    #[inline]
    pub fn receive(&mut self, port: Port, frame: &[u8], arrived: u64) {
        self.counters.ports[port.index()]
            .received
            .add(1, frame.len());
        if let Err(reason) = self.pass(port, frame, arrived) {
            self.counters.dropped(reason, 1);
        }
    }

    /// Takes one read from the host device. Returns how many packets it stood for.
    #[inline]
    pub fn originate(&mut self, read: &[u8]) -> usize {
        let parsed = Offload::parse(read).and_then(|(offload, bytes)| {
            let packet = Packet::parse(bytes)?;
            Some((packet, Segments::new(offload, &packet)?))
        });
        let Some((packet, segments)) = parsed else {
            self.counters.path(Path::Originated).add(1, 0);
            self.counters.dropped(DropReason::Malformed, 1);
            return 1;
        };
        self.send_own(&packet, segments);
        segments.count()
    }

    /// Carries searches on, and sends what was waiting for them.
    #[inline]
    pub fn search(&mut self) {
        self.refresh_view();
        self.forwarder.work();
        if !self.parked.is_empty() && self.forwarder.progress() != self.asked_at {
            self.asked_at = self.forwarder.progress();
            self.unpark();
        }
    }

    #[inline]
    pub fn is_searching(&self) -> bool {
        !self.parked.is_empty()
    }

    /// Done for every packet, since a neighbour may send as soon as a new view is out.
    #[inline]
    fn refresh_view(&mut self) {
        let fib = self.views.load();
        if !Arc::ptr_eq(fib, self.forwarder.fib()) {
            self.forwarder.adopt(fib.clone());
        }
    }

    #[inline]
    fn pass(&mut self, port: Port, frame: &[u8], arrived: u64) -> Result<(), DropReason> {
        self.refresh_view();
        let fib = self.forwarder.fib();
        let (mut header, seat) = fib.admit(port, frame)?;
        let colour = Colour::of_flags(frame[FLAGS_AT]);
        self.counters.link(port, seat).received[colour as usize].add(1, frame.len());
        let payload = &frame[ethernet::PAYLOAD_AT..][..header.length.into()];
        if header.destination == fib.me() {
            let packet = fib.accept(&header, payload)?;
            self.delivery.deliver(&packet, &header, arrived);
        } else {
            header.hops += 1;
            let trip = Trip {
                header,
                path: Path::Forwarded,
                arrived,
            };
            self.dispatch(trip, Segments::whole(payload));
        }
        Ok(())
    }

    #[inline]
    fn send_own(&mut self, packet: &Packet, segments: Segments) {
        self.refresh_view();
        let flow = self.hasher.hash(packet);
        let reason = match self.forwarder.fib().destination(packet, flow) {
            Ok(destination) => return self.send_own_to(destination, flow, packet, segments),
            Err(reason) => reason,
        };
        let (originated, count) = (self.counters.path(Path::Originated), segments.count());
        originated.add(count, segments.total_length());
        self.counters.dropped(reason, count);
        if reason == DropReason::NoRoute && !self.forwarder.fib().is_starting {
            let me = self.forwarder.fib().me();
            self.complain(me, packet.bytes, IcmpError::Unreachable);
        }
    }

    #[inline]
    fn send_own_to(&mut self, destination: Server, flow: u32, packet: &Packet, segments: Segments) {
        let (path, me) = (Path::Originated, self.forwarder.fib().me());
        self.counters
            .path(path)
            .add(segments.count(), segments.total_length());
        let trip = Trip {
            header: Header::new(packet.kind(), me, destination, flow, 0),
            path,
            arrived: self.now,
        };
        self.dispatch(trip, segments);
    }

    #[inline]
    fn dispatch(&mut self, trip: Trip, segments: Segments) {
        let way = self.decide(&trip.header);
        self.send(way, trip, segments);
    }

    #[inline]
    fn send(&mut self, way: Decision, mut trip: Trip, segments: Segments) {
        if let Some(detours) = &self.kernel_detours {
            let header = &trip.header;
            detours.learn(&self.forwarder, header.destination, header.hops - 1);
        }
        let (reason, error) = match way {
            Decision::Out(hop, next) if segments.length(0) <= next.mtu.into() => {
                let Some(queue) = &mut self.queues[hop.port().index()] else {
                    return self
                        .counters
                        .dropped(DropReason::SendFailed, segments.count());
                };
                for number in 0..segments.count() {
                    trip.header.length = segments.length(number) as u16;
                    let entry = Entry {
                        path: trip.path,
                        seat: hop.seat,
                        colour: self.colour,
                        length: ethernet::PAYLOAD_AT + usize::from(trip.header.length),
                        arrived: trip.arrived,
                        queued: self.now,
                    };
                    if let Some(frame) = queue.push(trip.header.flow, entry, &self.counters) {
                        let (headers, payload) = frame.split_at_mut(ethernet::PAYLOAD_AT);
                        headers[..ethernet::LEN].copy_from_slice(&next.ethernet);
                        headers[ethernet::LEN..].copy_from_slice(&trip.header.to_bytes());
                        headers[FLAGS_AT] = self.colour as u8;
                        segments.write(number, payload);
                    }
                }
                return;
            }
            Decision::Out(_, next) if fragment::is_allowed(segments.original()) => {
                return self.send_fragments(way, next.mtu, trip, segments);
            }
            Decision::Out(_, next) => (DropReason::TooBig, IcmpError::TooBig { mtu: next.mtu }),
            Decision::Unreachable if self.forwarder.fib().expects_back(trip.header.destination) => {
                return self
                    .counters
                    .dropped(DropReason::Unreachable, segments.count());
            }
            Decision::Unreachable => (DropReason::Unreachable, IcmpError::Unreachable),
            Decision::Pending => return self.park(trip, segments),
        };
        self.counters.dropped(reason, segments.count());
        self.complain(trip.header.source, segments.original(), error);
    }

    /// Sends IPv4 packets that are too long for their way, in pieces of at most `mtu` bytes.
    #[cold]
    fn send_fragments(&mut self, way: Decision, mtu: u16, trip: Trip, segments: Segments) {
        for packet in segments.packets() {
            let Some(fragments) = fragment::split(&packet, mtu.into()) else {
                self.counters.dropped(DropReason::Malformed, 1);
                continue;
            };
            // The further pieces are this server's own, so that the fabric's counters still add up.
            let added_bytes = fragments.iter().map(Vec::len).sum::<usize>() - packet.len();
            let originated = self.counters.path(Path::Originated);
            originated.add(fragments.len() - 1, added_bytes);
            self.counters.fragmented.add((fragments.len() > 1).into());
            for fragment in &fragments {
                self.send(way, trip, Segments::whole(fragment));
            }
        }
    }

    #[inline]
    fn decide(&mut self, header: &Header) -> Decision {
        if self.parked.holds(flow_of(header)) {
            return Decision::Pending;
        }
        let due = self.decisions.is_multiple_of(SAMPLE_EVERY);
        self.decisions = self.decisions.wrapping_add(1);
        let timing = self.clock_overhead.filter(|_| due);
        let start = timing.map(|overhead| clock::now() + overhead);
        let way = self
            .forwarder
            .route(header.destination, header.flow, header.hops - 1);
        if let Some(start) = start {
            std::hint::black_box(&way);
            let spent = clock::now().saturating_sub(start);
            self.counters.route_time.observe(&DECISION_BOUNDS, spent, 1);
        }
        way
    }

    #[cold]
    fn park(&mut self, trip: Trip, segments: Segments) {
        let packets = segments.packets().map(|packet| (trip, packet));
        let parked = self.parked.park(flow_of(&trip.header), packets);
        self.counters
            .dropped(DropReason::SearchBacklog, segments.count() - parked);
    }

    /// Sends the parked packets whose way is known by now.
    #[cold]
    fn unpark(&mut self) {
        for flow in self.parked.flows() {
            while let Some((trip, packet, way)) = self.parked.release(flow, |trip| {
                let way = self.forwarder.route(flow.0, flow.1, trip.header.hops - 1);
                Some(way).filter(|way| *way != Decision::Pending)
            }) {
                self.send(way, trip, Segments::whole(&packet));
            }
        }
    }

    /// Tells the server that sent a packet why it was dropped. Its source address could lead to
    /// another holder of the same prefix.
    #[cold]
    fn complain(&mut self, sender: Server, bytes: &[u8], error: IcmpError) {
        let limit = &mut self.icmp_limits[usize::from(error != IcmpError::Unreachable)];
        let now = Duration::from_nanos(self.now);
        let Some(packet) = Packet::parse(bytes).filter(|_| limit.allow(now)) else {
            return;
        };
        let fib = self.forwarder.fib();
        let mut own = fib.routes.addressing().addresses(fib.me());
        // A host discards what comes in from its own address, so its errors come from the far end.
        let is_own = sender == fib.me();
        let from = match is_own {
            true => Some(packet.destination),
            false => own.find(|address| address.is_ipv4() == packet.source.is_ipv4()),
        };
        let mut buffer = [0; IPV6_MIN_MTU];
        let length = from.and_then(|from| packet.write_error(error, from, &mut buffer));
        let Some(reply) = length.and_then(|length| Packet::parse(&buffer[..length])) else {
            return;
        };
        self.counters.icmp_errors.add(1);
        if is_own {
            self.delivery.tell(reply.bytes);
        } else {
            let flow = self.hasher.hash(&reply);
            self.send_own_to(sender, flow, &reply, Segments::whole(reply.bytes));
        }
    }
}
