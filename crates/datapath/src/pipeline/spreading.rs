//! The source's part in `adaptive` routing: it hands this host's TCP packets to the [`Spreader`], and
//! sends them and its probes as that says. Only the worker that reads the host device has flows here.

use std::sync::Arc;
use std::time::Duration;

use dpillar_adaptive::{Choices, FlowKey, Network, Spreader};
use dpillar_forwarding::Forwarder;
use dpillar_routing::Routing;
use dpillar_routing::lanes::{Lane, hashed_path};
use dpillar_topology::Server;
use dpillar_wire::Header;
use dpillar_wire::ip::Packet;
use dpillar_wire::ip::transport::TcpSpan;
use dpillar_wire::lanes::LaneMessage;

use super::Pipeline;
use crate::kernel::FlowTable;
use crate::offload::{OwnedSegments, Segments};

/// One worker's state as the source of large flows.
pub struct Spreading {
    spreader: Spreader<(Header, OwnedSegments)>,
    /// The flows that the kernel path sends, if there is one.
    kernel: Option<FlowTable>,
    /// Holds a piece of a packet that is dealt out to two lanes.
    piece: Vec<u8>,
}

type Probes = Vec<(FlowKey, Lane, LaneMessage)>;

/// The fabric as the spreader sees it. Probes are collected, and sent once it has finished.
struct Surroundings<'a> {
    forwarder: &'a mut Forwarder,
    probes: Probes,
    now: u64,
}

impl Spreading {
    pub fn new(kernel: Option<FlowTable>) -> Self {
        Self {
            spreader: Spreader::new(fastrand::u64(..)),
            kernel,
            piece: Vec::new(),
        }
    }
}

impl Pipeline {
    #[inline(always)]
    pub(super) fn is_adaptive(&self) -> bool {
        self.forwarder.fib().router.routing() == Routing::Adaptive
    }

    /// Sends a TCP packet from this host, in pieces if its flow is spread.
    #[inline]
    pub(super) fn steer(&mut self, header: Header, span: TcpSpan, segments: Segments) {
        let (key, now) = ((header.destination, header.flow), self.now);
        let spreader = &mut self.spreading.spreader;
        let Some(flow) = spreader.large(key, span.length as usize, now) else {
            return self.send_own(header, segments);
        };
        let is_spread = flow.is_spread();
        let mut pieces = segments.bundles(flow.piece_limit()).peekable();
        if pieces.peek().is_some_and(|it| it.len() == segments.count()) {
            return self.send_piece(header, span, segments, is_spread);
        }
        let mut buffer = std::mem::take(&mut self.spreading.piece);
        for piece in pieces {
            buffer.clear();
            let offload = segments.append_bundle(piece, &mut buffer);
            let packet = Packet::parse(&buffer).expect("a piece has its packet's headers");
            if let Some((span, piece)) = TcpSpan::of(&packet).zip(Segments::new(offload, &packet)) {
                self.send_piece(header, span, piece, is_spread);
            }
        }
        self.spreading.piece = buffer;
    }

    #[inline]
    fn send_piece(
        &mut self,
        mut header: Header,
        span: TcpSpan,
        segments: Segments,
        is_spread: bool,
    ) {
        let key = (header.destination, header.flow);
        let mut steered = |steering| {
            header.steering = steering;
            header
        };
        let keep = |steering| (steered(steering), segments.to_owned());
        let (steering, is_due) = self.spreading.spreader.steer(key, span, self.now, keep);
        if is_spread {
            let bytes = &self.counters.lanes.bytes[usize::from(steering.lane.is_spare())];
            bytes.add(segments.total_length() as u64);
        }
        if is_due {
            self.send_own(steered(steering), segments);
        }
    }

    /// Sends the pieces whose time has come, and runs the flows' timers if they are due.
    #[inline]
    pub(super) fn resume_flows(&mut self) {
        while let Some((header, segments)) = self.spreading.spreader.release(self.now) {
            self.send_own(header, segments.borrow());
        }
        if self.poll_deadline().is_some_and(|at| at <= self.now) {
            self.poll_flows();
        }
    }

    /// Takes an answer or a report from the far end of a flow.
    pub(super) fn on_feedback(&mut self, from: Server, message: &LaneMessage) {
        self.spreading.spreader.on_message(from, message, self.now);
    }

    /// When [`Self::resume_flows`] next has work.
    #[inline]
    pub(super) fn flows_deadline(&self) -> Option<u64> {
        let deadlines = [
            self.poll_deadline(),
            self.spreading.spreader.next_departure(),
        ];
        deadlines.into_iter().flatten().min()
    }

    #[inline]
    fn poll_deadline(&self) -> Option<u64> {
        let Spreading {
            spreader, kernel, ..
        } = &self.spreading;
        let kernel = kernel
            .as_ref()
            .filter(|it| self.is_adaptive() || it.is_counting());
        let deadlines = [spreader.deadline(), kernel.map(FlowTable::deadline)];
        deadlines.into_iter().flatten().min()
    }

    /// Runs the flows' timers, and sends the probes that are due.
    fn poll_flows(&mut self) {
        let is_adaptive = self.is_adaptive();
        let (
            Spreading {
                spreader, kernel, ..
            },
            now,
        ) = (&mut self.spreading, self.now);
        if let Some(kernel) = kernel {
            kernel.collect(is_adaptive, now, |key, bytes| {
                spreader.count_in_kernel(key, bytes, now)
            });
        }
        let mut surroundings = Surroundings::new(&mut self.forwarder, now);
        let counters = &self.counters.lanes;
        counters.moves.add(spreader.poll(&mut surroundings, now));
        let spread = spreader.flows().filter(|(_, flow)| flow.is_spread());
        counters.spread_flows.set(spread.count() as u64);
        if let Some(kernel) = kernel {
            let has_backlog = |flow| self.queues.iter().flatten().any(|it| it.has_local(flow));
            let flows = spreader.flows().map(|(key, flow)| (key, flow.only_lane()));
            kernel.assign(flows, has_backlog);
        }
        let probes = surroundings.probes;
        self.send_probes(probes);
    }

    /// Brings the flows up to date with a FIB whose outages or routing have changed.
    #[cold]
    pub(super) fn revise_flows(&mut self) {
        let mut surroundings = Surroundings::new(&mut self.forwarder, self.now);
        self.spreading.spreader.revise(&mut surroundings, self.now);
        let probes = surroundings.probes;
        self.send_probes(probes);
    }

    fn send_probes(&mut self, probes: Probes) {
        for ((to, flow), lane, message) in probes {
            self.send_message(to, flow, lane, &message);
        }
    }
}

impl<'a> Surroundings<'a> {
    fn new(forwarder: &'a mut Forwarder, now: u64) -> Self {
        let probes = Vec::new();
        Self {
            forwarder,
            probes,
            now,
        }
    }
}

impl Network for Surroundings<'_> {
    fn choices(&mut self, (to, flow): FlowKey) -> Option<Choices> {
        let fib = Arc::clone(self.forwarder.fib());
        if fib.router.routing() != Routing::Adaptive {
            return None;
        }
        let lanes = self
            .forwarder
            .lanes([fib.identity(), to], Duration::from_nanos(self.now))?;
        Some(Choices {
            lanes: lanes.clone(),
            hashed: hashed_path(&fib.router, &fib.outages, fib.identity(), to, flow)?,
        })
    }

    fn probe(&mut self, flow: FlowKey, lane: Lane, message: LaneMessage) {
        self.probes.push((flow, lane, message));
    }
}
