//! Figures for one flow between every two servers of a fabric that is only partly filled.
//!
//! Such a fabric does not look the same from every server, so each destination is worked out by
//! itself. Flows are followed as a fluid that splits evenly wherever the routing chooses by hash.

use super::graph::{Graph, SinglePoint};
use super::{AllToAll, flow_count, mean_length, tally};
use crate::routing::outages::Outages;
use crate::routing::search::{Outcome, Query, Search};
use crate::routing::{Hop, Position, Router, Routing};
use crate::topology::Membership;

/// The time grows with the square of the servers: for this many, from seconds in three columns to a
/// minute in eight.
pub const MAX_EXACT: u32 = 2048;
/// In a larger fabric, path lengths are those to this many servers, evenly spread.
const SAMPLED_DESTINATIONS: usize = 64;

#[derive(Clone, Debug)]
pub struct Figures {
    pub members: Membership,
    pub switches: usize,
    pub cables: usize,
    /// Pairs by their hops, each server to itself included.
    pub lengths: Vec<u64>,
    /// By [`super::LINKS`]: the flows on the busiest link of that kind. `None` if the paths were sampled.
    pub link_flows: Option<[f64; 4]>,
    pub single_points: Vec<SinglePoint>,
}

/// Adds up the flows on every link, one destination at a time.
struct Loads<'a> {
    router: Router,
    graph: &'a Graph,
    outages: Outages,
    positions: Vec<Position>,
    search: Search,
    /// By server, and then by [`super::LINKS`].
    flows: Vec<[f64; 4]>,
}

impl Figures {
    /// `None` if some server cannot reach another.
    pub fn new(router: &Router, members: &Membership) -> Option<Self> {
        Self::exact_up_to(MAX_EXACT, router, members)
    }

    /// The same, but it samples as soon as there are more than `limit` servers.
    pub fn exact_up_to(limit: u32, router: &Router, members: &Membership) -> Option<Self> {
        let graph = Graph::new(members);
        let (mut lengths, count) = (Vec::new(), graph.servers.len());
        let link_flows = if members.is_whole() {
            let traffic = AllToAll::new(router);
            lengths.extend(traffic.lengths().iter().map(|it| it * count as u64));
            Some(super::LINKS.map(|(port, way)| traffic.link_flows(port, way)))
        } else {
            let mut loads = (members.count() <= limit).then(|| Loads::new(router, members, &graph));
            let destinations = if loads.is_some() {
                count
            } else {
                SAMPLED_DESTINATIONS.min(count)
            };
            for to in (0..destinations).map(|it| it * (count - 1) / (destinations - 1)) {
                let sources = Some(graph.by_distance(to)).filter(|it| it.len() == count)?;
                for &(_, hops) in &sources {
                    tally(&mut lengths, hops, 1);
                }
                if let Some(loads) = &mut loads {
                    loads.add(&sources);
                }
            }
            loads.map(Loads::busiest)
        };
        Some(Self {
            members: members.clone(),
            switches: graph.switches.len(),
            cables: graph.cable_count(),
            lengths,
            link_flows,
            single_points: graph.single_points(),
        })
    }

    pub fn max_hops(&self) -> usize {
        self.lengths.len() - 1
    }

    /// These are defined as for [`AllToAll`].
    pub fn mean_hops(&self) -> f64 {
        mean_length(&self.lengths)
    }

    pub fn mean_flow_hops(&self) -> f64 {
        let servers = f64::from(self.members.count());
        self.mean_hops() * servers / (servers - 1.0)
    }

    pub fn max_link_flows(&self) -> Option<f64> {
        Some(self.link_flows?.into_iter().fold(0.0, f64::max))
    }

    pub fn abt(&self) -> Option<f64> {
        Some(flow_count(self.members.count().into()) as f64 / self.max_link_flows()?)
    }

    /// A hop crosses two links, and each cable has two.
    pub fn abt_bound(&self) -> f64 {
        self.cables as f64 / self.mean_flow_hops()
    }

    /// The next number of servers that has no single point of failure, if this one has any. A whole
    /// fabric has none, and one is never far off.
    pub fn next_without_single_points(&self) -> Option<u32> {
        let fabric = self.members.fabric();
        let is_sound = |&count: &u32| {
            let larger = Membership::first(fabric, count);
            let larger = larger.and_then(|it| it.without(self.members.absent()));
            larger.is_ok_and(|it| Graph::new(&it).single_points().is_empty())
        };
        self.single_points.first()?;
        let mut counts =
            (self.members.filled() + 1..=fabric.server_count()).take(MAX_EXACT as usize);
        counts.find(is_sound)
    }
}

impl<'a> Loads<'a> {
    fn new(router: &Router, members: &Membership, graph: &'a Graph) -> Self {
        let routing = Some(router.routing()).filter(|it| it.is_minimal());
        Self {
            router: router.with_routing(routing.unwrap_or(Routing::MinEcmp)),
            graph,
            outages: Outages::among(members.clone()),
            positions: graph
                .servers
                .iter()
                .map(|&it| router.position(it))
                .collect(),
            search: Search::default(),
            flows: vec![[0.0; 4]; graph.servers.len()],
        }
    }

    /// Sends one flow from each of `sources` to the first of them. They are in order of distance.
    ///
    /// A flow that is sent on a detour is taken to have the usual chance of a whole path from the
    /// next server on, which overlooks that its hash has been seen to fail once.
    fn add(&mut self, sources: &[(usize, usize)]) {
        let to = sources[0].0;
        // By server: the share of all hashes whose usual path from there is whole.
        let mut whole = vec![0.0; sources.len()];
        whole[to] = 1.0;
        for &(at, _) in &sources[1..] {
            let shares = self.choices(at, to, &whole);
            whole[at] = shares.iter().map(|(_, share)| share).sum();
        }
        // By server: the flows that have yet to try their usual path, and those that are on it.
        let (mut undecided, mut settled) = (vec![1.0; whole.len()], vec![0.0; whole.len()]);
        for &(at, _) in sources[1..].iter().rev() {
            let staying = undecided[at] * whole[at] + settled[at];
            for (hop, share) in self.choices(at, to, &whole) {
                let flows = staying * share / whole[at];
                settled[self.carry(at, hop, flows)] += flows;
            }
            let leaving = undecided[at] * (1.0 - whole[at]);
            if leaving > 1e-9
                && let Some(hop) = self.detour(at, to)
            {
                undecided[self.carry(at, hop, leaving)] += leaving;
            }
        }
    }

    /// The usual hops that lead to a whole path, each with the share of all hashes that it does so for.
    fn choices(&self, at: usize, to: usize, whole: &[f64]) -> Vec<(Hop, f64)> {
        let hops = self
            .router
            .choices(&self.positions[at], self.graph.servers[to]);
        let hops: Vec<_> = hops.collect();
        let share = |hop: &Hop| {
            let onwards = whole[self.graph.node(hop.server)?];
            (onwards > 0.0).then_some((*hop, onwards / hops.len() as f64))
        };
        hops.iter().filter_map(share).collect()
    }

    fn detour(&mut self, at: usize, to: usize) -> Option<Hop> {
        let query = Query {
            from: self.graph.servers[at],
            to: self.graph.servers[to],
            avoid_drained: true,
        };
        self.search.start(&self.router, &self.outages, query);
        match self
            .search
            .run(&self.router, &self.outages, &mut { u32::MAX })?
        {
            Outcome::Found(hop) => Some(hop),
            Outcome::Unreachable => None,
        }
    }

    /// Returns the server that the hop leads to.
    fn carry(&mut self, from: usize, hop: Hop, flows: f64) -> usize {
        let next = self
            .graph
            .node(hop.server)
            .expect("a hop leads to a member");
        self.flows[from][2 * hop.port().index()] += flows;
        self.flows[next][2 * hop.kind.arrival().index() + 1] += flows;
        next
    }

    fn busiest(self) -> [f64; 4] {
        let most = |link| {
            self.flows
                .iter()
                .map(|it: &[f64; 4]| it[link])
                .fold(0.0, f64::max)
        };
        std::array::from_fn(|link| (most(link) * 100.0).round() / 100.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::analysis::sampled::Sample;
    use crate::topology::Fabric;

    #[test]
    fn the_fluid_loads_the_busiest_link_as_hashed_flows_do() {
        for (n, k, count) in [(8, 2, 20), (8, 2, 27), (8, 3, 37), (4, 4, 41), (2, 6, 4)] {
            let fabric = Fabric::new(n, k).unwrap();
            let members = Membership::first(fabric, count).unwrap();
            for routing in [Routing::MinEcmp, Routing::Min] {
                let router = Router::new(fabric, routing);
                let fluid = Figures::new(&router, &members).unwrap().abt().unwrap();
                let hashed = Sample::among(&router, &members, 300_000, 1, &|_, _| ()).unwrap();
                let ratio = fluid / hashed.abt();
                assert!(
                    (0.96..1.04).contains(&ratio),
                    "{members} {routing}: {ratio}"
                );
            }
        }
    }
}
