//! Models cables that lose frames and switch ports that are congested, and counts the data that
//! crosses them, as the data path would for the node.

use std::time::Duration;

use dpillar_forwarding::Folding;
use dpillar_protocol::{LinkSample, PortSample, Time, TrafficInput};
use dpillar_topology::{Fabric, Port, Seat, Server};
use dpillar_wire::Kind;
use rustc_hash::FxHashMap;

use super::{FULL_FRAME_BYTES, NicId, Sim};

/// Data moves in steps of this time.
const STEP: Duration = Duration::from_millis(1);
/// The steps between two looks at a goal.
const STEPS_PER_LOOK: u32 = 10;

/// What happens to the frames on one NIC's cable.
#[derive(Clone, Copy, Debug, Default)]
pub struct Impairment {
    /// The share of the `victims` that is lost on the way to the switch.
    pub outbound: f64,
    /// The share of the `victims` that is lost on the way from the switch.
    pub inbound: f64,
    pub victims: Victims,
    pub pattern: LossPattern,
    pub congestion: Option<Congestion>,
}

/// Which frames a fault hits.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Victims {
    #[default]
    All,
    Unicast,
    Broadcast,
    /// Data frames, and no control frame.
    Data,
    /// Folded frames, both data and proofs.
    Folded,
    /// Folded frames of this IP version. Data is IPv4.
    FoldedOf(Kind),
    /// Folded data frames, and no proof.
    FoldedData,
    /// Frames of these lengths, both included.
    Lengths(usize, usize),
    /// Frames to and from this NIC.
    With(NicId),
}

/// How a fault's losses are spread.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum LossPattern {
    #[default]
    Random,
    /// One outage in each period of this length.
    Outages(Duration),
    /// One run of lost frames in each so many.
    Runs(u32),
}

/// What limits the frames that a switch sends to a NIC.
#[derive(Clone, Copy, Debug)]
pub enum Congestion {
    /// A drop-tail queue of so many bytes, which sends so many bits a second.
    Queue { rate: f64, limit: usize },
    /// A token bucket of so many bytes, which drops the excess and delays nothing.
    Policer { rate: f64, limit: usize },
    /// A queue too fast to delay a frame noticeably. It overflows in episodes of one step, as in
    /// Gilbert's model of burst loss.
    Episodes {
        share_of_time: f64,
        /// The share of frames dropped in an episode: a half if twice as many come as can leave.
        drops: f64,
        /// How many times as much data comes in an episode as otherwise.
        surge: u64,
    },
}

/// The data that each loaded link is offered: `frames` together, once in so many steps.
#[derive(Clone, Copy, Debug)]
pub struct Load {
    pub frames: u64,
    pub steps: u64,
    /// The lengths of the frames, which take turns.
    pub lengths: [usize; 2],
}

/// One frame on its way from one NIC to another.
#[derive(Clone, Copy)]
pub struct Crossing {
    pub from: NicId,
    pub to: NicId,
    pub length: usize,
    pub is_broadcast: bool,
    pub is_data: bool,
    /// The IP version of a folded frame.
    pub folded: Option<Kind>,
}

/// The impairments of all cables, and the data counters of all servers.
pub struct CableModel {
    fabric: Fabric,
    rng: fastrand::Rng,
    /// Decides when the episodes of congestion are.
    seed: u64,
    pub impairments: FxHashMap<NicId, Impairment>,
    pub load: Load,
    /// How many victims have crossed each cable, outbound and inbound.
    victims_seen: FxHashMap<(NicId, bool), u32>,
    /// When the switch's queue towards each NIC will be empty.
    queues: FxHashMap<NicId, Time>,
    /// Each NIC's counters for the neighbour at each seat.
    links: FxHashMap<(NicId, Seat), LinkSample>,
    ports: FxHashMap<NicId, PortSample>,
}

/// The data counters of one server.
struct ServerCounters<'a> {
    cables: &'a CableModel,
    server: Server,
}

impl Load {
    /// So many full-sized frames a second, evenly spread.
    pub fn even(frames_per_second: u64) -> Self {
        Self {
            frames: frames_per_second.div_ceil(1000),
            steps: (1000 / frames_per_second).max(1),
            lengths: [FULL_FRAME_BYTES; 2],
        }
    }
}

impl Victims {
    fn include(self, frame: Crossing) -> bool {
        match self {
            Self::All => true,
            Self::Unicast => !frame.is_broadcast,
            Self::Broadcast => frame.is_broadcast,
            Self::Data => frame.is_data,
            Self::Folded => frame.folded.is_some(),
            Self::FoldedOf(kind) => frame.folded == Some(kind),
            Self::FoldedData => frame.folded.is_some() && frame.is_data,
            Self::Lengths(least, most) => (least..=most).contains(&frame.length),
            Self::With(nic) => frame.from == nic || frame.to == nic,
        }
    }
}

impl CableModel {
    pub fn new(fabric: Fabric, seed: u64) -> Self {
        Self {
            fabric,
            rng: fastrand::Rng::with_seed(!seed),
            seed,
            impairments: FxHashMap::default(),
            load: Load::even(1000),
            victims_seen: FxHashMap::default(),
            queues: FxHashMap::default(),
            links: FxHashMap::default(),
            ports: FxHashMap::default(),
        }
    }

    /// One server's data counters, in the form that its node reads.
    pub fn counters(&self, server: Server) -> impl TrafficInput {
        ServerCounters {
            cables: self,
            server,
        }
    }

    /// Counts a frame that a NIC's receive ring had no room for.
    pub fn overflow_ring(&mut self, nic: NicId) {
        self.ports.entry(nic).or_default().receive_drops += 1;
    }

    /// Draws whether a frame crosses both cables and the switch. If so, returns its wait there.
    pub fn cross(&mut self, frame: Crossing, now: Time) -> Option<Duration> {
        if self.impairments.is_empty() {
            return Some(Duration::ZERO);
        }
        if self.is_lost(frame, false, now) {
            return None;
        }
        let wait = self.enqueue(frame, now)?;
        (!self.is_lost(frame, true, now)).then_some(wait)
    }

    /// Whether a fault hits some of the data from one NIC to another, even with the long header.
    pub fn harms_data(&self, from: NicId, to: NicId) -> bool {
        self.load.lengths.iter().any(|&length| {
            let frame = Crossing::of_data(from, to, length);
            self.loss(frame, false) + self.loss(frame, true) > 0.0
        })
    }

    /// The share of such frames that the receiver's cable loses, or else the sender's.
    fn loss(&self, frame: Crossing, is_inbound: bool) -> f64 {
        let nic = if is_inbound { frame.to } else { frame.from };
        let impairment = self.impairments.get(&nic);
        let impairment = impairment.filter(|it| it.victims.include(frame));
        impairment.map_or(0.0, |it| if is_inbound { it.inbound } else { it.outbound })
    }

    fn is_lost(&mut self, frame: Crossing, is_inbound: bool, now: Time) -> bool {
        let loss = self.loss(frame, is_inbound);
        let nic = if is_inbound { frame.to } else { frame.from };
        loss > 0.0
            && match self.impairments[&nic].pattern {
                LossPattern::Random => self.rng.f64() < loss,
                LossPattern::Outages(period) => now.div_duration_f64(period).fract() < loss,
                LossPattern::Runs(frames) => {
                    let seen = self.victims_seen.entry((nic, is_inbound)).or_default();
                    *seen += 1;
                    f64::from(*seen % frames) < loss * f64::from(frames)
                }
            }
    }

    /// Offers a frame to the switch's port towards its receiver. Returns its wait, if it has room.
    fn enqueue(&mut self, frame: Crossing, now: Time) -> Option<Duration> {
        let congestion = self.impairments.get(&frame.to).and_then(|it| it.congestion);
        match congestion {
            Some(Congestion::Queue { rate, limit } | Congestion::Policer { rate, limit }) => {
                let time_for = |bytes| Duration::from_secs_f64(8.0 * bytes as f64 / rate);
                let empty_at = self.queues.entry(frame.to).or_default();
                let wait = empty_at.saturating_sub(now);
                if wait + time_for(frame.length) > time_for(limit) {
                    return None;
                }
                *empty_at = now + wait + time_for(frame.length);
                Some(wait * u32::from(matches!(congestion, Some(Congestion::Queue { .. }))))
            }
            _ => match self.episode(frame.to, now) {
                Some((drops, _)) if self.rng.f64() < drops => None,
                _ => Some(Duration::ZERO),
            },
        }
    }

    /// The drops and the surge of the episode that a NIC is in, if any. A hash decides each step,
    /// so that all frames in a step find the same state.
    fn episode(&self, nic: NicId, now: Time) -> Option<(f64, u64)> {
        let Congestion::Episodes {
            share_of_time,
            drops,
            surge,
        } = self.impairments.get(&nic)?.congestion?
        else {
            return None;
        };
        let step = (now.as_nanos() / STEP.as_nanos()) as u64;
        let nic = u64::from(nic.0.0) * 2 + nic.1.index() as u64;
        let hash = blake3::hash([self.seed, step, nic].map(u64::to_be_bytes).as_flattened());
        let random = u16::from_be_bytes([hash.as_bytes()[0], hash.as_bytes()[1]]);
        (f64::from(random) < share_of_time * 65536.0).then_some((drops, surge))
    }

    /// Counts one data frame at its sender, and at its receiver if it gets there.
    fn send_data_frame(&mut self, frame: Crossing, colour: usize, can_cross: bool, now: Time) {
        let Crossing { from, to, .. } = frame;
        let bytes = frame.length as u64;
        let seat = |(server, port)| self.fabric.cable(server, port).1;
        let sender = (from, seat(to));
        let receiver = (to, seat(from));
        let link = self.links.entry(sender).or_default();
        link.sent[colour] += 1;
        link.sent_bytes[colour] += bytes;
        self.ports.entry(from).or_default().sent_bytes += bytes;
        if can_cross && self.cross(frame, now).is_some() {
            let link = self.links.entry(receiver).or_default();
            link.received[colour] += 1;
            link.received_bytes[colour] += bytes;
            self.ports.entry(to).or_default().received_bytes += bytes;
        }
    }
}

impl Crossing {
    fn of_data(from: NicId, to: NicId, length: usize) -> Self {
        Self {
            from,
            to,
            length,
            is_broadcast: false,
            is_data: true,
            folded: None,
        }
    }
}

impl TrafficInput for ServerCounters<'_> {
    fn port(&self, port: Port) -> PortSample {
        let counters = self.cables.ports.get(&(self.server, port));
        counters.copied().unwrap_or_default()
    }

    fn link(&self, port: Port, seat: Seat) -> LinkSample {
        let counters = self.cables.links.get(&((self.server, port), seat));
        counters.copied().unwrap_or_default()
    }
}

impl Sim {
    /// Runs while each of `links` is offered the model's load from its first NIC to its second,
    /// whenever the sender's FIB uses that link. Returns how long it took for `goal` to hold, if it
    /// did.
    pub fn run_with_data(
        &mut self,
        links: &[(NicId, NicId)],
        limit: Duration,
        mut goal: impl FnMut(&mut Self) -> bool,
    ) -> Option<Duration> {
        let start = self.now;
        while !goal(self) {
            if self.now >= start + limit {
                return None;
            }
            for _ in 0..STEPS_PER_LOOK {
                // The links take turns to be first, and their bursts are staggered.
                let first = self.rng.usize(..links.len().max(1));
                for index in (first..links.len()).chain(0..first) {
                    self.offer_load(links[index], index as u64 * 7);
                }
                self.run(STEP);
            }
        }
        Some(self.now - start)
    }

    /// Whether a NIC's server would send data over its link to another.
    pub fn uses_link(&mut self, from: NicId, to: NicId) -> bool {
        let (switch, seat) = self.fabric.cable(from.0, from.1);
        let far_seat = self.fabric.cable(to.0, to.1).1;
        let node = self.machines[from.0.0 as usize].node.as_mut();
        node.is_some_and(|node| node.fib().outages.links(switch, seat).contains(far_seat))
    }

    /// Whether a NIC's server would fold its data to another.
    pub fn folds(&mut self, from: NicId, to: NicId) -> bool {
        self.folding(from, to).is_some()
    }

    /// What a NIC's server has in its FIB for folding the frames to another.
    pub fn folding(&mut self, from: NicId, to: NicId) -> Option<Folding> {
        let seat = self.fabric.cable(to.0, to.1).1;
        let node = self.machines[from.0.0 as usize].node.as_mut()?;
        node.fib().ports[from.1]
            .by_seat
            .get(usize::from(seat))?
            .as_ref()?
            .folding
    }

    fn offer_load(&mut self, (from, to): (NicId, NicId), phase: u64) {
        let load = self.cables.load;
        let step = (self.now.as_nanos() / STEP.as_nanos()) as u64 + phase;
        if !step.is_multiple_of(load.steps) || !self.uses_link(from, to) {
            return;
        }
        let colour = self.node(from.0).map_or(0, |node| node.colour() as usize);
        let surge = self.cables.episode(to, self.now).map_or(1, |it| it.1);
        let folded = self.folds(from, to).then_some(Kind::IPV4);
        for number in 0..load.frames * surge {
            let length = load.lengths[(step / load.steps + number) as usize % 2];
            let can_cross = self.can_cross(from, to, length);
            let frame = Crossing {
                folded,
                ..Crossing::of_data(from, to, length)
            };
            self.cables
                .send_data_frame(frame, colour, can_cross, self.now);
        }
    }
}
