//! Link loads when single flows are hashed and routed as the daemons would.
//!
//! Flows go in rounds. In each, every server opens one to the server a fixed number of places
//! after it, so N - 1 rounds visit every pair once and only the hash is left to chance.

use std::net::IpAddr;

use fastrand::Rng;

use super::{Error, Progress, check_simulable, flow_count};
use crate::routing::Router;
use crate::routing::detour::Detours;
use crate::routing::outages::Outages;
use crate::routing::search::Query;
use crate::topology::{Addressing, Fabric, Membership, Port, Server};
use crate::wire::{flow_hash, ip};

/// The most flows in one sample. It keeps a link's count within 32 bits.
pub const MAX_FLOWS: u64 = 2_000_000_000;

/// The links of a fabric after a sample of flows.
#[derive(Clone, Debug, PartialEq)]
pub struct Sample {
    pub flows: u64,
    pub min_link_flows: u32,
    pub mean_link_flows: f64,
    pub max_link_flows: u32,
}

/// Draws the hashes of TCP connections between servers at their default addresses.
pub(super) struct Connections {
    addresses: Vec<IpAddr>,
}

impl Sample {
    /// Routes about `flows` flows: whole passes over all pairs if that is enough for one, and
    /// otherwise whole rounds, at least one.
    pub fn among(
        router: &Router,
        members: &Membership,
        flows: u64,
        seed: u64,
        progress: Progress,
    ) -> Result<Self, Error> {
        let fabric = router.fabric();
        check_simulable(fabric)?;
        let (servers, mut rng) = (members.count(), Rng::with_seed(seed));
        let (flows, pass) = (flows.min(MAX_FLOWS), flow_count(servers.into()));
        let flows = if flows < pass {
            flows
        } else {
            flows / pass * pass
        };
        let rounds = (flows / u64::from(servers)).max(1);
        let flows = rounds * u64::from(servers);
        let mut offsets: Vec<_> = (1..servers).collect();
        rng.shuffle(&mut offsets);

        let connections = Connections::new(fabric);
        let positions: Vec<_> = fabric.servers().map(|at| router.position(at)).collect();
        let mut links = vec![[0u32; 4]; positions.len()];
        let (outages, mut detours) = (Outages::among(members.clone()), Detours::default());
        let mut next_hop = |from: Server, to, flow| {
            if members.is_whole() || from == to {
                return router.next_hop(&positions[from.0 as usize], to, flow);
            }
            let query = Query {
                from,
                to,
                avoid_drained: true,
            };
            detours.next_hop_now(router, &outages, query, flow)
        };
        let ends: Vec<_> = members.servers().collect();
        let mut done = 0u64;
        for offset in offsets.iter().cycle().take(rounds as usize) {
            for (number, mut at) in (0..).zip(ends.iter().copied()) {
                let to = ends[((number + offset) % servers) as usize];
                let flow = connections.open(at, to, &mut rng);
                while let Some(hop) = next_hop(at, to, flow) {
                    links[at.0 as usize][hop.port().index()] += 1;
                    at = hop.server;
                    links[at.0 as usize][2 + hop.kind.arrival().index()] += 1;
                }
                done += 1;
                if done.is_multiple_of(1 << 16) {
                    progress(done, flows);
                }
            }
        }
        let both_ways = |(server, port): (Server, Port)| {
            [0, 2].map(|way| links[server.0 as usize][way + port.index()])
        };
        let links: Vec<_> = members.cables().flat_map(both_ways).collect();
        let crossings: u64 = links.iter().copied().map(u64::from).sum();
        Ok(Self {
            flows,
            min_link_flows: links.iter().copied().fold(u32::MAX, u32::min),
            mean_link_flows: crossings as f64 / links.len() as f64,
            max_link_flows: links.iter().copied().fold(0, u32::max),
        })
    }

    pub fn abt(&self) -> f64 {
        self.flows as f64 / f64::from(self.max_link_flows)
    }
}

impl Connections {
    pub fn new(fabric: Fabric) -> Self {
        let addressing = Addressing::with_defaults(fabric);
        let first = |server| addressing.addresses(server).next();
        let address = |server| first(server).expect("the default IPv6 prefix holds any fabric");
        Self {
            addresses: fabric.servers().map(address).collect(),
        }
    }

    /// A connection from one of Linux's ephemeral ports to one service, as an application makes.
    pub fn open(&self, from: Server, to: Server, rng: &mut Rng) -> u32 {
        let [from, to] = [from, to].map(|server| self.addresses[server.0 as usize]);
        flow_hash(from, to, ip::TCP, (rng.u16(32768..61000), 443))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::analysis::AllToAll;
    use crate::routing::Routing;

    #[test]
    fn a_routing_that_ignores_the_hash_gives_the_exact_loads() {
        for routing in [Routing::Min, Routing::Sp] {
            let router = Router::new(Fabric::new(6, 3).unwrap(), routing);
            let sample = Sample::among(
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
            Sample::among(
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
