//! Link loads from a sample of single flows, each hashed and routed as the daemons would.
//!
//! The sample is drawn in rounds. In a round, every server opens one flow to the server that is a
//! fixed number of places after it. So N - 1 rounds, a pass, cover every pair once, and only the
//! hash is left to chance.

use std::net::IpAddr;
use std::ops::Range;

use dpillar_routing::detour::Detours;
use dpillar_routing::outages::Outages;
use dpillar_routing::search::Query;
use dpillar_routing::{Hop, Position, Router};
use dpillar_topology::{Addressing, Fabric, Membership, Server};
use dpillar_wire::{flow_hash, ip};
use fastrand::Rng;

use super::{Direction, Error, ProgressCallback, check_simulable, flow_count, link_index};

/// The most flows in one sample. It keeps a link's count within 32 bits.
pub const MAX_FLOWS: u64 = 2_000_000_000;
/// Progress is reported once in this many flows.
const PROGRESS_INTERVAL: u64 = 1 << 16;
/// Linux's default `ip_local_port_range`, from which a client's source port comes.
const EPHEMERAL_PORTS: Range<u16> = 32768..61000;
/// Every connection is to one service, HTTPS.
const SERVICE_PORT: u16 = 443;

/// How a sample of flows loads the links of a fabric.
#[derive(Clone, Debug, PartialEq)]
pub struct FlowSample {
    /// How many flows were routed.
    pub flows: u64,
    pub min_link_flows: u32,
    pub mean_link_flows: f64,
    pub max_link_flows: u32,
}

/// Draws the flow hashes of TCP connections between servers at their default addresses.
pub(super) struct FlowHashes {
    /// The address of each server, by index.
    addresses: Vec<IpAddr>,
}

/// Routes flows hop by hop, and counts those on each link.
struct LinkCounter<'a> {
    router: &'a Router,
    members: &'a Membership,
    outages: Outages,
    detours: Detours,
    /// The position of each server, by index.
    positions: Vec<Position>,
    /// The flows so far on each server's [`LINKS`](super::LINKS), by index.
    flows: Vec<[u32; 4]>,
}

impl FlowSample {
    /// Routes about `flows` flows among `members`. The number is rounded down to whole passes if it
    /// is enough for one, and otherwise to whole rounds, of which there is at least one.
    pub fn among(
        router: &Router,
        members: &Membership,
        flows: u64,
        seed: u64,
        progress: ProgressCallback,
    ) -> Result<Self, Error> {
        check_simulable(router.fabric())?;
        let count = members.count();
        let rounds = round_count(flows, count.into());
        let flows = rounds * u64::from(count);
        let mut rng = Rng::with_seed(seed);
        let mut offsets: Vec<_> = (1..count).collect();
        rng.shuffle(&mut offsets);

        let servers: Vec<_> = members.servers().collect();
        let hashes = FlowHashes::new(router.fabric());
        let mut counter = LinkCounter::new(router, members);
        let mut done = 0u64;
        for offset in offsets.iter().cycle().take(rounds as usize) {
            for (number, &from) in (0..).zip(&servers) {
                let to = servers[((number + offset) % count) as usize];
                counter.add_flow(from, to, hashes.draw(from, to, &mut rng));
                done += 1;
                if done.is_multiple_of(PROGRESS_INTERVAL) {
                    progress(done, flows);
                }
            }
        }

        let links = counter.link_flows();
        let crossings: u64 = links.iter().copied().map(u64::from).sum();
        Ok(Self {
            flows,
            min_link_flows: links.iter().copied().fold(u32::MAX, u32::min),
            mean_link_flows: crossings as f64 / links.len() as f64,
            max_link_flows: links.iter().copied().fold(0, u32::max),
        })
    }

    /// The aggregate bottleneck throughput of the sample, in link rates.
    pub fn abt(&self) -> f64 {
        self.flows as f64 / f64::from(self.max_link_flows)
    }
}

/// How many rounds a sample of about `flows` flows has: see [`FlowSample::among`].
fn round_count(flows: u64, servers: u64) -> u64 {
    let mut flows = flows.min(MAX_FLOWS);
    let pass = flow_count(servers);
    if flows >= pass {
        flows -= flows % pass;
    }
    (flows / servers).max(1)
}

impl<'a> LinkCounter<'a> {
    fn new(router: &'a Router, members: &'a Membership) -> Self {
        let servers = router.fabric().servers();
        let positions: Vec<_> = servers.map(|server| router.position(server)).collect();
        Self {
            router,
            members,
            outages: Outages::healthy(members.clone()),
            detours: Detours::default(),
            flows: vec![[0; 4]; positions.len()],
            positions,
        }
    }

    fn add_flow(&mut self, from: Server, to: Server, flow: u32) {
        let mut at = from;
        while let Some(hop) = self.next_hop(at, to, flow) {
            self.flows[at.0 as usize][link_index(hop.port(), Direction::Sending)] += 1;
            at = hop.server;
            self.flows[at.0 as usize][link_index(hop.kind.arrival(), Direction::Receiving)] += 1;
        }
    }

    fn next_hop(&mut self, from: Server, to: Server, flow: u32) -> Option<Hop> {
        if self.members.is_whole() || from == to {
            return self
                .router
                .next_hop(&self.positions[from.0 as usize], to, flow);
        }
        let query = Query {
            from,
            to,
            avoid_drained: true,
        };
        self.detours
            .next_hop_blocking(self.router, &self.outages, query, flow)
    }

    /// The flows on each link whose cable exists.
    fn link_flows(&self) -> Vec<u32> {
        let of_cable = |(server, port): (Server, _)| {
            Direction::BOTH
                .map(|direction| self.flows[server.0 as usize][link_index(port, direction)])
        };
        self.members.cables().flat_map(of_cable).collect()
    }
}

impl FlowHashes {
    pub fn new(fabric: Fabric) -> Self {
        let addressing = Addressing::with_defaults(fabric);
        let first = |server| addressing.addresses(server).next();
        let address = |server| first(server).expect("the default IPv6 prefix holds any fabric");
        Self {
            addresses: fabric.servers().map(address).collect(),
        }
    }

    /// The hash of a new connection such as an application makes, from a random ephemeral port.
    pub fn draw(&self, from: Server, to: Server, rng: &mut Rng) -> u32 {
        let [from, to] = [from, to].map(|server| self.addresses[server.0 as usize]);
        flow_hash(from, to, ip::TCP, (rng.u16(EPHEMERAL_PORTS), SERVICE_PORT))
    }
}

#[cfg(test)]
mod tests {
    use dpillar_routing::Routing;

    use super::*;
    use crate::AllToAll;

    #[test]
    fn a_routing_that_ignores_the_hash_gives_the_exact_loads() {
        for routing in [Routing::Min, Routing::Sp] {
            let router = Router::new(Fabric::new(6, 3).unwrap(), routing);
            let sample = FlowSample::among(
                &router,
                &Membership::whole(router.fabric()),
                20_000,
                1,
                &|_, _| (),
            )
            .unwrap();
            assert_eq!(sample.flows, 3 * 81 * 80);
            assert_eq!(sample.abt(), AllToAll::new(&router).abt());
        }
    }

    #[test]
    fn a_small_sample_is_whole_rounds_and_follows_its_seed() {
        let router = Router::new(Fabric::new(8, 3).unwrap(), Routing::MinEcmp);
        let sample = |flows, seed| {
            FlowSample::among(
                &router,
                &Membership::whole(router.fabric()),
                flows,
                seed,
                &|_, _| (),
            )
            .unwrap()
        };
        assert_eq!(sample(1, 1).flows, 192);
        assert_eq!(sample(10_000, 1).flows, 52 * 192);
        assert_eq!(sample(10_000, 1), sample(10_000, 1));
        assert_ne!(sample(10_000, 1), sample(10_000, 2));
    }
}
