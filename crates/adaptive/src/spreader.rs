//! The source's table of large flows, and how a flow comes to be in it.

use std::collections::VecDeque;

use dpillar_routing::lanes::Lane;
use dpillar_topology::Server;
use dpillar_wire::Steering;
use dpillar_wire::ip::transport::TcpSpan;
use dpillar_wire::lanes::{Body, LaneMessage};
use rustc_hash::FxHashMap;

use crate::MILLISECOND;
use crate::flow::LargeFlow;
use crate::survey::Choices;

/// A flow is large once it has sent this many bytes within [`LARGE_TIME`], which is 2 Mbit/s.
const LARGE_BYTES: usize = 256 << 10;
const LARGE_TIME: u64 = 1000 * MILLISECOND;
/// The slots in which other flows' bytes are counted.
const TALLIES: usize = 256;
/// The most flows that are steered. Further ones keep their hashed paths.
const MAX_FLOWS: usize = 64;
/// The most bytes that wait for second lanes, in all flows together.
const MAX_WAITING_BYTES: usize = 2 << 20;
/// For this long a new flow expects of its lane what an earlier one has got of any.
const PEAK_LIFE: u64 = 60_000 * MILLISECOND;
/// How often the flows are looked at, while there are any.
const POLL: u64 = 10 * MILLISECOND;

/// A flow's far end, and its flow hash.
pub type FlowKey = (Server, u32);

/// What the spreader needs of the fabric.
pub trait Network {
    /// The paths that a flow can take, if they can be found now.
    fn choices(&mut self, flow: FlowKey) -> Option<Choices>;
    /// Sends a probe to the flow's far end, along a lane.
    fn probe(&mut self, flow: FlowKey, lane: Lane, message: LaneMessage);
}

/// Steers the large flows that start at one server. `T` is a piece that is held.
pub struct Spreader<T> {
    flows: FxHashMap<FlowKey, LargeFlow>,
    /// The pieces that wait for their second lanes' pace, and their bytes. No queue here is empty.
    waiting: FxHashMap<FlowKey, VecDeque<(TcpSpan, T)>>,
    waiting_bytes: usize,
    tallies: Vec<Tally>,
    next_poll: u64,
    /// The most that one lane has carried of a flow, and when.
    peak: (f64, u64),
    rng: fastrand::Rng,
}

/// The bytes by which one flow leads the others of its slot, as in Boyer and Moore's majority vote.
#[derive(Clone, Copy, Default)]
struct Tally {
    flow: u32,
    lead: usize,
    since: u64,
}

impl<T> Spreader<T> {
    pub fn new(seed: u64) -> Self {
        Self {
            flows: FxHashMap::default(),
            waiting: FxHashMap::default(),
            waiting_bytes: 0,
            tallies: vec![Tally::default(); TALLIES],
            next_poll: 0,
            peak: (0.0, 0),
            rng: fastrand::Rng::with_seed(seed),
        }
    }

    /// The flow that is about to send so many bytes, if it is large.
    #[inline]
    pub fn large(&mut self, key: FlowKey, bytes: usize, now: u64) -> Option<&mut LargeFlow> {
        if !self.flows.contains_key(&key) {
            let tally = &mut self.tallies[key.1 as usize % TALLIES];
            if !tally.add(key.1, bytes, now) || self.flows.len() == MAX_FLOWS {
                return None;
            }
            *tally = Tally::default();
        }
        let peak = if now < self.peak.1 + PEAK_LIFE {
            self.peak.0
        } else {
            0.0
        };
        Some(
            self.flows
                .entry(key)
                .or_insert_with(|| LargeFlow::new(peak, now)),
        )
    }

    /// Chooses the lane of a packet, or of a piece of one. Returns that, and whether the piece is to be
    /// sent now. If not, `keep` makes the copy that [`Self::release`] will return.
    #[inline]
    pub fn steer(
        &mut self,
        key: FlowKey,
        span: TcpSpan,
        now: u64,
        keep: impl FnOnce(Steering) -> T,
    ) -> (Steering, bool) {
        let Some(flow) = self.flows.get_mut(&key) else {
            return (Steering::default(), true);
        };
        let steering = flow.steer(span, self.waiting_bytes < MAX_WAITING_BYTES, now);
        if !steering.lane.is_spare() {
            return (steering, true);
        }
        let is_due = flow.next_departure() <= now && !self.waiting.contains_key(&key);
        if is_due {
            flow.depart(span, now);
        } else {
            self.waiting_bytes += span.length as usize;
            self.waiting
                .entry(key)
                .or_default()
                .push_back((span, keep(steering)));
        }
        (steering, is_due)
    }

    /// Removes a piece whose turn has come, if there is one.
    #[inline]
    pub fn release(&mut self, now: u64) -> Option<T> {
        let (_, key) = self.departures().find(|&(at, _)| at <= now)?;
        let queue = self.waiting.get_mut(&key)?;
        let (span, piece) = queue.pop_front()?;
        if queue.is_empty() {
            self.waiting.remove(&key);
        }
        self.waiting_bytes -= span.length as usize;
        if let Some(flow) = self.flows.get_mut(&key) {
            flow.depart(span, now);
        }
        Some(piece)
    }

    /// When each flow that has pieces waiting may send the next.
    #[inline]
    fn departures(&self) -> impl Iterator<Item = (u64, FlowKey)> {
        let departure = |key| self.flows.get(key).map_or(0, LargeFlow::next_departure);
        self.waiting.keys().map(move |key| (departure(key), *key))
    }

    /// When [`Self::release`] next has a piece.
    #[inline]
    pub fn next_departure(&self) -> Option<u64> {
        self.departures().map(|(at, _)| at).min()
    }

    /// Counts the bytes that the kernel path has sent of a flow.
    pub fn count_in_kernel(&mut self, key: FlowKey, bytes: usize, now: u64) {
        // The bytes that make a flow large were sent before its meter starts.
        let is_known = self.flows.contains_key(&key);
        if let Some(flow) = self.large(key, bytes, now) {
            flow.count_in_kernel(if is_known { bytes } else { 0 }, now);
        }
    }

    pub fn flows(&self) -> impl Iterator<Item = (FlowKey, &LargeFlow)> {
        self.flows.iter().map(|(&key, flow)| (key, flow))
    }

    /// Takes an answer or a report from a flow's far end.
    pub fn on_message(&mut self, from: Server, message: &LaneMessage, now: u64) {
        let Some(flow) = self.flows.get_mut(&(from, message.flow)) else {
            return;
        };
        match &message.body {
            &Body::Answer {
                lane,
                sent,
                arrived,
            } => flow.on_answer(lane, sent, arrived, now),
            Body::Report(report) => flow.on_report(report, now),
            Body::Probe { .. } => {}
        }
        self.next_poll = self.next_poll.min(flow.deadline().unwrap_or(u64::MAX));
    }

    /// When [`Self::poll`] next has work.
    #[inline]
    pub fn deadline(&self) -> Option<u64> {
        (!self.flows.is_empty()).then_some(self.next_poll)
    }

    /// Runs the flows' timers. Returns how many moves there have been since the last call.
    pub fn poll(&mut self, network: &mut impl Network, now: u64) -> u64 {
        self.next_poll = now + POLL;
        let mut moves = 0;
        for (&key, flow) in &mut self.flows {
            let mut lanes = Vec::new();
            flow.poll(
                || network.choices(key),
                |it| lanes.push(it),
                &mut self.rng,
                now,
            );
            for lane in lanes {
                let is_fresh = flow.only_lane().is_some();
                let body = Body::Probe {
                    sent: now,
                    is_fresh,
                };
                network.probe(key, lane, LaneMessage { flow: key.1, body });
            }
            let rate = flow.lane_rate();
            if rate >= self.peak.0 || now >= self.peak.1 + PEAK_LIFE {
                self.peak = (rate, now);
            }
            moves += std::mem::take(&mut flow.new_moves);
            self.next_poll = self.next_poll.min(flow.deadline().unwrap_or(u64::MAX));
        }
        self.flows.retain(|_, flow| !flow.is_over(now));
        moves
    }

    /// Call it whenever the outages have changed.
    pub fn revise(&mut self, network: &mut impl Network, now: u64) {
        self.next_poll = now;
        for (&key, flow) in &mut self.flows {
            // A fresh probe makes the destination hand over what it holds, so that TCP sees any loss.
            if flow.revise(|| network.choices(key), now) {
                let body = Body::Probe {
                    sent: now,
                    is_fresh: true,
                };
                network.probe(key, Lane::HASHED, LaneMessage { flow: key.1, body });
            }
        }
    }
}

impl Tally {
    /// Counts a flow's bytes. Returns whether it is now large.
    #[inline]
    fn add(&mut self, flow: u32, bytes: usize, now: u64) -> bool {
        if now >= self.since + LARGE_TIME || (flow != self.flow && bytes >= self.lead) {
            (self.flow, self.lead, self.since) = (flow, 0, now);
        }
        match flow == self.flow {
            true => self.lead += bytes,
            false => self.lead -= bytes,
        }
        flow == self.flow && self.lead >= LARGE_BYTES
    }
}
