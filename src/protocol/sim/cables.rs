//! Cables that lose frames, switch ports that are congested, and the data that crosses them.

use std::time::Duration;

use rustc_hash::FxHashMap;

use super::{Plug, Sim};
use crate::protocol::{LinkSample, PortSample, Time, TrafficInput};
use crate::topology::{Fabric, Port, Seat, Server};

const DATA_FRAME_BYTES: u64 = 1514;
/// Data moves in steps of this time.
const STEP: Duration = Duration::from_millis(10);

/// What happens to the frames on one NIC's cable.
#[derive(Clone, Copy, Debug, Default)]
pub struct Impairment {
    /// The chances that a frame is lost on its way to the switch, and on its way from there.
    pub outbound: f64,
    pub inbound: f64,
    pub congestion: Option<Congestion>,
}

/// The switch's queue towards a NIC overflows in episodes, as in Gilbert's model of burst loss.
#[derive(Clone, Copy, Debug)]
pub struct Congestion {
    /// The share of the time that they take, and the length of each.
    pub share_of_time: f64,
    pub episode: Duration,
    /// The chance that a frame is dropped during one: a half if twice as many come as can leave.
    pub drops: f64,
}

pub struct Cables {
    fabric: Fabric,
    rng: fastrand::Rng,
    seed: u64,
    pub impairments: FxHashMap<Plug, Impairment>,
    links: FxHashMap<(Plug, Seat), LinkSample>,
    ports: FxHashMap<Plug, PortSample>,
}

struct OfServer<'a>(&'a Cables, Server);

impl Cables {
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

    pub fn counters(&self, server: Server) -> impl TrafficInput {
        OfServer(self, server)
    }

    pub fn lets_out(&mut self, nic: Plug) -> bool {
        let impairment = self.impairments.get(&nic);
        impairment.is_none_or(|it| self.rng.f64() >= it.outbound)
    }

    pub fn lets_in(&mut self, nic: Plug, now: Time) -> bool {
        let Some(impairment) = self.impairments.get(&nic) else {
            return true;
        };
        let overflowing = impairment.congestion.filter(|congestion| {
            let slot = (now.as_nanos() / congestion.episode.as_nanos()) as u64;
            let port = u64::from(nic.0.0) * 2 + nic.1.index() as u64;
            let hash = blake3::hash([self.seed, slot, port].map(u64::to_be_bytes).as_flattened());
            let chance = u16::from_be_bytes([hash.as_bytes()[0], hash.as_bytes()[1]]);
            f64::from(chance) < congestion.share_of_time * 65536.0
        });
        self.rng.f64() >= impairment.inbound
            && overflowing.is_none_or(|it| self.rng.f64() >= it.drops)
    }

    /// Counts one data frame at its sender, and at its receiver if it gets there.
    fn carry(&mut self, from: Plug, to: Plug, colour: usize, now: Time) {
        let seat = |(server, port)| self.fabric.cable(server, port).1;
        let (sender, receiver) = ((from, seat(to)), (to, seat(from)));
        let link = self.links.entry(sender).or_default();
        link.sent[colour] += 1;
        link.sent_bytes += DATA_FRAME_BYTES;
        self.ports.entry(from).or_default().sent_bytes += DATA_FRAME_BYTES;
        if self.lets_out(from) && self.lets_in(to, now) {
            let link = self.links.entry(receiver).or_default();
            link.received[colour] += 1;
            link.received_bytes += DATA_FRAME_BYTES;
            self.ports.entry(to).or_default().received_bytes += DATA_FRAME_BYTES;
        }
    }
}

impl TrafficInput for OfServer<'_> {
    fn port(&self, port: Port) -> PortSample {
        let counters = self.0.ports.get(&(self.1, port));
        counters.copied().unwrap_or_default()
    }

    fn link(&self, port: Port, seat: Seat) -> LinkSample {
        let counters = self.0.links.get(&((self.1, port), seat));
        counters.copied().unwrap_or_default()
    }
}

impl Sim {
    /// Runs while each of `links` carries 1,000 data frames a second from its first NIC to its
    /// second, whatever the routing says. Returns how long it took for `goal` to hold, if it did.
    pub fn run_with_data(
        &mut self,
        links: &[(Plug, Plug)],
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
                    self.cables.carry(from, to, colour as usize, at);
                }
                self.with_busy_port(to);
            }
            self.run(STEP);
        }
        Some(self.now - start)
    }

    fn with_busy_port(&mut self, (server, port): Plug) {
        if let Some(node) = &mut self.hosts[server.0 as usize].node {
            node.set_busy(port, true);
        }
    }
}
