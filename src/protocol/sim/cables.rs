//! Models cables that lose frames and switch ports that are congested, and counts the data that
//! crosses them, as the data path would for the node.

use std::time::Duration;

use rustc_hash::FxHashMap;

use super::{FULL_FRAME_BYTES, NicId, Sim};
use crate::protocol::{LinkSample, PortSample, Time, TrafficInput};
use crate::topology::{Fabric, Port, Seat, Server};

const DATA_FRAME_BYTES: u64 = FULL_FRAME_BYTES as u64;
/// Data moves in steps of this time.
const STEP: Duration = Duration::from_millis(10);

/// What happens to the frames on one NIC's cable.
#[derive(Clone, Copy, Debug, Default)]
pub struct Impairment {
    /// The probability that a frame is lost on its way to the switch.
    pub outbound: f64,
    /// The probability that a frame is lost on its way from the switch.
    pub inbound: f64,
    pub congestion: Option<Congestion>,
}

/// The switch's queue towards a NIC overflows in episodes, as in Gilbert's model of burst loss.
#[derive(Clone, Copy, Debug)]
pub struct Congestion {
    /// The share of the time that the episodes take.
    pub share_of_time: f64,
    /// The length of each episode.
    pub episode: Duration,
    /// The probability that a frame is dropped in an episode: a half if twice as many come as can
    /// leave.
    pub drops: f64,
}

/// The impairments of all cables, and the data counters of all servers.
pub struct CableModel {
    fabric: Fabric,
    rng: fastrand::Rng,
    /// Decides when the episodes of congestion are.
    seed: u64,
    pub impairments: FxHashMap<NicId, Impairment>,
    /// Each NIC's counters for the neighbour at each seat.
    links: FxHashMap<(NicId, Seat), LinkSample>,
    ports: FxHashMap<NicId, PortSample>,
}

/// The data counters of one server.
struct ServerCounters<'a> {
    cables: &'a CableModel,
    server: Server,
}

impl CableModel {
    pub fn new(fabric: Fabric, seed: u64) -> Self {
        Self {
            fabric,
            rng: fastrand::Rng::with_seed(!seed),
            seed,
            impairments: FxHashMap::default(),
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

    /// Draws whether one frame gets from a NIC to its switch.
    pub fn survives_outbound(&mut self, nic: NicId) -> bool {
        let impairment = self.impairments.get(&nic);
        impairment.is_none_or(|impairment| self.rng.f64() >= impairment.outbound)
    }

    /// Draws whether one frame gets from the switch to a NIC.
    pub fn survives_inbound(&mut self, nic: NicId, now: Time) -> bool {
        let Some(&impairment) = self.impairments.get(&nic) else {
            return true;
        };
        if self.rng.f64() < impairment.inbound {
            return false;
        }
        match impairment.congestion {
            Some(congestion) if self.is_in_episode(nic, congestion, now) => {
                self.rng.f64() >= congestion.drops
            }
            _ => true,
        }
    }

    /// Whether the queue towards a NIC is overflowing. Time is cut into slots of one episode's
    /// length, and a hash decides each, so that all frames in a slot find the same state.
    fn is_in_episode(&self, (server, port): NicId, congestion: Congestion, now: Time) -> bool {
        let slot = (now.as_nanos() / congestion.episode.as_nanos()) as u64;
        let nic = u64::from(server.0) * 2 + port.index() as u64;
        let hash = blake3::hash([self.seed, slot, nic].map(u64::to_be_bytes).as_flattened());
        let random_u64 = u16::from_be_bytes([hash.as_bytes()[0], hash.as_bytes()[1]]);
        f64::from(random_u64) < congestion.share_of_time * 65536.0
    }

    /// Counts one data frame at its sender, and at its receiver if it gets there.
    fn send_data_frame(&mut self, from: NicId, to: NicId, colour: usize, now: Time) {
        let seat = |(server, port)| self.fabric.cable(server, port).1;
        let sender = (from, seat(to));
        let receiver = (to, seat(from));
        let link = self.links.entry(sender).or_default();
        link.sent[colour] += 1;
        link.sent_bytes += DATA_FRAME_BYTES;
        self.ports.entry(from).or_default().sent_bytes += DATA_FRAME_BYTES;
        if self.survives_outbound(from) && self.survives_inbound(to, now) {
            let link = self.links.entry(receiver).or_default();
            link.received[colour] += 1;
            link.received_bytes += DATA_FRAME_BYTES;
            self.ports.entry(to).or_default().received_bytes += DATA_FRAME_BYTES;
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
    /// Runs while each of `links` carries 1,000 data frames a second from its first NIC to its
    /// second, whatever the routing says. Returns how long it took for `goal` to hold, if it did.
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
            for &(from, to) in links {
                let Some(colour) = self.node(from.0).map(|node| node.colour()) else {
                    continue;
                };
                for millisecond in 0..STEP.as_millis() as u64 {
                    let at = self.now + Duration::from_millis(millisecond);
                    self.cables.send_data_frame(from, to, colour as usize, at);
                }
                self.mark_busy(to);
            }
            self.run(STEP);
        }
        Some(self.now - start)
    }

    fn mark_busy(&mut self, (server, port): NicId) {
        if let Some(node) = &mut self.machines[server.0 as usize].node {
            node.set_busy(port, true);
        }
    }
}
