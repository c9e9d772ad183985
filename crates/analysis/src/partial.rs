//! Figures for all-to-all traffic in a fabric that may be only partly filled.
//!
//! Such a fabric does not look the same from every server, so each destination is worked out by
//! itself. Path lengths come from breadth-first search. Link loads come from a fluid model: a flow
//! is a quantity that splits evenly wherever the routing chooses by hash.

use dpillar_routing::outages::Outages;
use dpillar_routing::search::{Query, Search, SearchOutcome};
use dpillar_routing::{Hop, Position, Router, Routing};
use dpillar_topology::Membership;

use super::graph::{CableGraph, SinglePoint};
use super::{
    AllToAll, Direction, LINKS, add_to_histogram, flow_count, link_index, mean_length, round_flows,
};

/// The most servers for which every destination is worked out. The time grows with the square of
/// the servers: this many take from seconds in three columns to a minute in eight.
pub const MAX_EXACT: u32 = 2048;
/// In a larger fabric, path lengths are measured to this many destinations, evenly spread.
const SAMPLED_DESTINATIONS: usize = 64;
/// An amount of flow this small is a floating-point error, and no detour is searched for it.
const NEGLIGIBLE_FLOWS: f64 = 1e-9;

/// The size, path lengths, link loads and single points of failure of a connected fabric.
#[derive(Clone, Debug)]
pub struct FabricFigures {
    pub members: Membership,
    /// How many switches are in use.
    pub switches: usize,
    /// How many cables are in use.
    pub cables: usize,
    /// How many pairs are 0, 1, 2... hops apart, each server to itself included. If destinations
    /// were sampled, only the pairs that end at those are counted.
    pub lengths: Vec<u64>,
    /// For each of [`LINKS`], the flows on that link at the server where it is busiest. `None` if
    /// destinations were sampled.
    pub link_flows: Option<[f64; 4]>,
    pub single_points: Vec<SinglePoint>,
}

/// Adds up the flows on every link, one destination at a time. Servers go by their vertex in
/// `graph`, which also indexes `positions` and `flows`.
struct FluidModel<'a> {
    router: Router,
    graph: &'a CableGraph,
    outages: Outages,
    positions: Vec<Position>,
    search: Search,
    /// The flows so far on each server's [`LINKS`].
    flows: Vec<[f64; 4]>,
}

impl FabricFigures {
    /// Analyses the fabric of `members`. Returns `None` if some server cannot reach another.
    pub fn new(router: &Router, members: &Membership) -> Option<Self> {
        Self::exact_up_to(MAX_EXACT, router, members)
    }

    /// Like [`Self::new`], but samples destinations as soon as there are more than `limit` servers.
    /// A full fabric is always exact.
    pub fn exact_up_to(limit: u32, router: &Router, members: &Membership) -> Option<Self> {
        let graph = CableGraph::new(members);
        let count = graph.servers.len();
        let (lengths, link_flows) = if members.is_whole() {
            let traffic = AllToAll::new(router);
            let lengths = traffic
                .lengths()
                .iter()
                .map(|per_source| per_source * count as u64);
            let link_flows = LINKS.map(|(port, direction)| traffic.link_flows(port, direction));
            (lengths.collect(), Some(link_flows))
        } else if members.count() <= limit {
            let mut model = FluidModel::new(router, members, &graph);
            let lengths = path_lengths(&graph, count, |sources| model.add_destination(sources))?;
            (lengths, Some(model.busiest_links()))
        } else {
            let destinations = SAMPLED_DESTINATIONS.min(count);
            (path_lengths(&graph, destinations, |_| ())?, None)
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

    /// As [`AllToAll::mean_hops`]: each server to itself is included.
    pub fn mean_hops(&self) -> f64 {
        mean_length(&self.lengths)
    }

    /// As [`AllToAll::mean_flow_hops`]: only pairs of different servers count.
    pub fn mean_flow_hops(&self) -> f64 {
        let servers = f64::from(self.members.count());
        self.mean_hops() * servers / (servers - 1.0)
    }

    /// The flows on the busiest link. `None` if destinations were sampled.
    pub fn max_link_flows(&self) -> Option<f64> {
        Some(self.link_flows?.into_iter().fold(0.0, f64::max))
    }

    /// As [`AllToAll::abt`]. `None` if destinations were sampled.
    pub fn abt(&self) -> Option<f64> {
        Some(flow_count(self.members.count().into()) as f64 / self.max_link_flows()?)
    }

    /// The ABT that these paths would give if they loaded every link equally.
    pub fn abt_bound(&self) -> f64 {
        // A hop crosses two links and a cable has two, so the factors cancel.
        self.cables as f64 / self.mean_flow_hops()
    }

    /// The next larger number of servers at which the fabric has no single point of failure.
    /// `None` if it has none now, or if none of the next [`MAX_EXACT`] sizes is free of them.
    pub fn next_without_single_points(&self) -> Option<u32> {
        if self.single_points.is_empty() {
            return None;
        }
        let fabric = self.members.fabric();
        let is_redundant = |&count: &u32| {
            Membership::first(fabric, count)
                .and_then(|filled| filled.without(self.members.absent()))
                .is_ok_and(|members| CableGraph::new(&members).single_points().is_empty())
        };
        (self.members.filled() + 1..=fabric.server_count())
            .take(MAX_EXACT as usize)
            .find(is_redundant)
    }
}

/// The histogram of distances from every server to `destinations` servers, evenly spread. Returns
/// `None` if the graph is not connected. `visit` gets each result of [`CableGraph::by_distance`].
fn path_lengths(
    graph: &CableGraph,
    destinations: usize,
    mut visit: impl FnMut(&[(usize, usize)]),
) -> Option<Vec<u64>> {
    let count = graph.servers.len();
    let mut lengths = Vec::new();
    for number in 0..destinations {
        let sources = graph.by_distance(number * (count - 1) / (destinations - 1));
        if sources.len() != count {
            return None;
        }
        for &(_, hops) in &sources {
            add_to_histogram(&mut lengths, hops, 1);
        }
        visit(&sources);
    }
    Some(lengths)
}

impl<'a> FluidModel<'a> {
    fn new(router: &Router, members: &Membership, graph: &'a CableGraph) -> Self {
        // Where servers are missing, a daemon takes shortest paths whatever its routing.
        let routing = if router.routing().is_minimal() {
            router.routing()
        } else {
            Routing::MinEcmp
        };
        Self {
            router: router.with_routing(routing),
            graph,
            outages: Outages::healthy(members.clone()),
            positions: graph
                .servers
                .iter()
                .map(|&server| router.position(server))
                .collect(),
            search: Search::default(),
            flows: vec![[0.0; 4]; graph.servers.len()],
        }
    }

    /// Sends one flow from every server to one destination. `sources` is the result of
    /// [`CableGraph::by_distance`] for that destination, which is thus its first entry.
    ///
    /// As in the daemon, a flow takes its usual path if no server on it is missing. Otherwise it
    /// takes one hop of a detour, and the next server decides anew. There the model gives it the
    /// same chance of an intact path as any flow, which overlooks that its hash has failed once.
    fn add_destination(&mut self, sources: &[(usize, usize)]) {
        let to = sources[0].0;
        // For each server, the share of all hashes whose usual path from there is intact.
        let mut intact = vec![0.0; sources.len()];
        intact[to] = 1.0;
        for &(at, _) in &sources[1..] {
            let shares = self.usable_hops(at, to, &intact);
            intact[at] = shares.iter().map(|(_, share)| share).sum();
        }
        // For each server, the flows there that have yet to try their usual path, and those that
        // are on it. The farthest servers go first, so each has all its flows when its turn comes.
        let mut undecided = vec![1.0; sources.len()];
        let mut on_usual_path = vec![0.0; sources.len()];
        for &(at, _) in sources[1..].iter().rev() {
            let usual = undecided[at] * intact[at] + on_usual_path[at];
            for (hop, share) in self.usable_hops(at, to, &intact) {
                let flows = usual * share / intact[at];
                let next = self.load_hop(at, hop, flows);
                on_usual_path[next] += flows;
            }
            let detoured = undecided[at] * (1.0 - intact[at]);
            if detoured > NEGLIGIBLE_FLOWS
                && let Some(hop) = self.detour(at, to)
            {
                let next = self.load_hop(at, hop, detoured);
                undecided[next] += detoured;
            }
        }
    }

    /// The routing's usual hops from `at` that can begin an intact path. Each comes with the share
    /// of all hashes that take it and find the rest of the path intact.
    fn usable_hops(&self, at: usize, to: usize, intact: &[f64]) -> Vec<(Hop, f64)> {
        let hops: Vec<_> = self
            .router
            .choices(&self.positions[at], self.graph.servers[to])
            .collect();
        let share = |hop: &Hop| {
            let onwards = intact[self.graph.vertex(hop.server)?];
            (onwards > 0.0).then_some((*hop, onwards / hops.len() as f64))
        };
        hops.iter().filter_map(share).collect()
    }

    /// The first hop of the detour that a daemon would find.
    fn detour(&mut self, at: usize, to: usize) -> Option<Hop> {
        let query = Query {
            from: self.graph.servers[at],
            to: self.graph.servers[to],
            avoid_drained: true,
        };
        let mut budget = u32::MAX;
        self.search.start(&self.router, &self.outages, query);
        match self.search.run(&self.router, &self.outages, &mut budget)? {
            SearchOutcome::Found(hop) => Some(hop),
            SearchOutcome::Unreachable => None,
        }
    }

    /// Adds `flows` to the two links that a hop crosses. Returns the server that it leads to.
    fn load_hop(&mut self, from: usize, hop: Hop, flows: f64) -> usize {
        let next = self
            .graph
            .vertex(hop.server)
            .expect("a hop leads to a member");
        self.flows[from][link_index(hop.port(), Direction::Sending)] += flows;
        self.flows[next][link_index(hop.kind.arrival(), Direction::Receiving)] += flows;
        next
    }

    /// For each of [`LINKS`], the most flows that any server has on it.
    fn busiest_links(&self) -> [f64; 4] {
        std::array::from_fn(|link| {
            let at_each_server = self.flows.iter().map(|links| links[link]);
            round_flows(at_each_server.fold(0.0, f64::max))
        })
    }
}

#[cfg(test)]
mod tests {
    use dpillar_topology::Fabric;

    use super::*;
    use crate::sampled::FlowSample;

    #[test]
    fn the_fluid_loads_the_busiest_link_as_hashed_flows_do() {
        for (n, k, count) in [(8, 2, 20), (8, 2, 27), (8, 3, 37), (4, 4, 41), (2, 6, 4)] {
            let fabric = Fabric::new(n, k).unwrap();
            let members = Membership::first(fabric, count).unwrap();
            for routing in [Routing::MinEcmp, Routing::Min] {
                let router = Router::new(fabric, routing);
                let fluid = FabricFigures::new(&router, &members)
                    .unwrap()
                    .abt()
                    .unwrap();
                let hashed = FlowSample::among(&router, &members, 300_000, 1, &|_, _| ()).unwrap();
                let ratio = fluid / hashed.abt();
                assert!(
                    (0.96..1.04).contains(&ratio),
                    "{members} {routing}: {ratio}"
                );
            }
        }
    }
}
