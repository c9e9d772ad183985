//! Exact figures for one flow between every two servers, without walking every pair.
//!
//! The fabric and its routings look the same from every server, so one source stands for all. From
//! there, destinations with the same marked cycle are routed alike, so one of each stands for the
//! rest. That leaves k · 2^k routes, whatever n is.

use rustc_hash::FxHashMap;

use super::{flow_count, mean_length, tally};
use crate::routing::{MarkedCycle, Move, Router};
use crate::topology::{Fabric, Port, Server};

/// A server's four links.
pub const LINKS: [(Port, Direction); 4] = [
    (Port::Left, Direction::Sending),
    (Port::Left, Direction::Receiving),
    (Port::Right, Direction::Sending),
    (Port::Right, Direction::Receiving),
];

/// One way along the cable of a NIC. A link is one direction of one cable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Direction {
    /// From the server to the switch.
    Sending,
    /// From the switch to the server.
    Receiving,
}

/// A healthy fabric carrying one flow from every server to every other: N(N - 1) flows.
#[derive(Clone, Debug)]
pub struct AllToAll {
    servers: u64,
    lengths: Vec<u64>,
    non_minimal: u64,
    /// Hops of one source's flows, had they all taken shortest paths.
    least_hops: u64,
    /// Hops of one source's flows, by kind of move.
    moves: [f64; 4],
}

/// A path's length, and how many moves of each kind it makes on average over all flow hashes.
#[derive(Clone, Copy, Default)]
struct Route {
    hops: usize,
    moves: [f64; 4],
}

impl Direction {
    /// Sending, then receiving.
    pub const BOTH: [Self; 2] = [Self::Sending, Self::Receiving];

    /// The name that reports give it.
    pub fn as_str(self) -> &'static str {
        ["sending", "receiving"][self as usize]
    }
}

impl AllToAll {
    /// Routes the traffic. Time and memory grow with k · 2^k, and not with n.
    pub fn new(router: &Router) -> Self {
        let (fabric, source) = (router.fabric(), router.position(Server(0)));
        let mut known = FxHashMap::default();
        let mut all = Self {
            servers: fabric.server_count().into(),
            lengths: Vec::new(),
            non_minimal: 0,
            least_hops: 0,
            moves: [0.0; 4],
        };
        for (cycle, to, alike) in representatives(fabric) {
            let route = route(router, &mut known, cycle, source.server(), to);
            let distance = router.distance(&source, to);
            tally(&mut all.lengths, route.hops, alike);
            all.least_hops += u64::from(distance) * alike;
            if route.hops > distance as usize {
                all.non_minimal += alike;
            }
            for (sum, moves) in all.moves.iter_mut().zip(route.moves) {
                *sum += moves * alike as f64;
            }
        }
        all
    }

    /// How many servers are 0, 1, 2... hops from any one server, up to the longest path taken.
    pub fn lengths(&self) -> &[u64] {
        &self.lengths
    }

    /// The mean path length as the paper counts it: over N² pairs, each server to itself included.
    pub fn mean_hops(&self) -> f64 {
        mean_length(&self.lengths)
    }

    /// The mean path length of the N(N - 1) flows, which is what real traffic shows.
    pub fn mean_flow_hops(&self) -> f64 {
        self.mean_hops() * self.servers as f64 / (self.servers - 1) as f64
    }

    /// The share of the N² pairs, from 0 to 1, whose path is longer than a shortest one.
    pub fn non_minimal_share(&self) -> f64 {
        self.non_minimal as f64 / self.servers as f64
    }

    /// The flows on one link, which is the same at every server. Where the routing chooses by flow
    /// hash, this is the mean over all hashes.
    pub fn link_flows(&self, port: Port, direction: Direction) -> f64 {
        let crosses = |step: &Move| match direction {
            Direction::Sending => step.port() == port,
            Direction::Receiving => step.arrival() == port,
        };
        let steps = Move::ALL.into_iter().filter(crosses);
        let flows: f64 = steps.map(|step| self.moves[step as usize]).sum();
        // A choice among three moves leaves rounding dust on what is a whole number.
        (flows * 100.0).round() / 100.0
    }

    /// The flows on the busiest link.
    pub fn max_link_flows(&self) -> f64 {
        let links = LINKS.map(|(port, way)| self.link_flows(port, way));
        links.into_iter().fold(0.0, f64::max)
    }

    /// Aggregate bottleneck throughput, in link rates: all flows over those on the busiest link.
    /// Times the rate of a link, it is the most that all flows together can send at equal rates.
    pub fn abt(&self) -> f64 {
        flow_count(self.servers) as f64 / self.max_link_flows()
    }

    /// The ABT that no routing can beat: shortest paths, with every link equally loaded.
    pub fn abt_bound(&self) -> f64 {
        // A hop crosses two links, and each server has four.
        flow_count(self.servers) as f64 / (self.least_hops as f64 / 2.0)
    }
}

/// Each marked cycle that occurs from server 0, a destination that has it, and how many do.
fn representatives(fabric: Fabric) -> impl Iterator<Item = (MarkedCycle, Server, u64)> {
    let (m, k) = (fabric.m(), fabric.k());
    (0..1u32 << k).flat_map(move |marks| {
        let alike = u64::from(m - 1).pow(marks.count_ones());
        let row: u32 = (0..k)
            .map(|digit| (marks >> digit & 1) * m.pow(digit))
            .sum();
        (0..k).filter_map(move |x| {
            let cycle = MarkedCycle::new(k, x, marks).filter(|_| alike > 0)?;
            Some((cycle, Server(x * fabric.rows() + row), alike))
        })
    })
}

/// Follows every choice of the router from `at` to `to`, whose marked cycle is `cycle`.
fn route(
    router: &Router,
    known: &mut FxHashMap<MarkedCycle, Route>,
    cycle: MarkedCycle,
    at: Server,
    to: Server,
) -> Route {
    if let Some(&route) = known.get(&cycle) {
        return route;
    }
    let choices: Vec<_> = router.choices(&router.position(at), to).collect();
    let mut whole = Route::default();
    for hop in &choices {
        let mut rest = route(router, known, cycle.after(hop.kind), hop.server, to);
        rest.moves[hop.kind as usize] += 1.0;
        whole.hops = rest.hops + 1;
        for (mean, moves) in whole.moves.iter_mut().zip(rest.moves) {
            *mean += moves / choices.len() as f64;
        }
    }
    known.insert(cycle, whole);
    whole
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::routing::Routing;
    use crate::routing::outages::Outages;

    fn traffic(n: u32, k: u32, routing: Routing) -> AllToAll {
        AllToAll::new(&Router::new(Fabric::new(n, k).unwrap(), routing))
    }

    /// Splits `flows` evenly over the choices at each hop, adding them to the very links they cross.
    fn pour(router: &Router, at: Server, to: Server, flows: f64, links: &mut [[[f64; 2]; 2]]) {
        let choices: Vec<_> = router.choices(&router.position(at), to).collect();
        for hop in &choices {
            let flows = flows / choices.len() as f64;
            links[at.0 as usize][hop.port().index()][0] += flows;
            links[hop.server.0 as usize][hop.kind.arrival().index()][1] += flows;
            pour(router, hop.server, to, flows, links);
        }
    }

    fn assert_matches_all_pairs(router: &Router) {
        let (fabric, quick) = (router.fabric(), AllToAll::new(router));
        let case = format!("{fabric} {}", router.routing());
        let near = |a: f64, b: f64| assert!((a - b).abs() < 1e-6, "{case}: {a} is not {b}");
        let servers = f64::from(fabric.server_count());
        let mut links = vec![[[0.0; 2]; 2]; servers as usize];
        let (mut all_hops, mut least_hops, mut longer) = (0.0, 0.0, 0.0);
        for from in fabric.servers() {
            let mut lengths = Vec::new();
            for (to, distance) in fabric.servers().zip(Outages::none(fabric).distances(from)) {
                let (hops, distance) = (router.path(from, to, to.0).count(), distance.unwrap());
                tally(&mut lengths, hops, 1);
                all_hops += hops as f64;
                least_hops += f64::from(distance);
                longer += f64::from(hops > distance.into());
                pour(router, from, to, 1.0, &mut links);
            }
            assert_eq!(lengths, quick.lengths(), "{case}");
        }
        for link in &links {
            for port in Port::BOTH {
                for way in Direction::BOTH {
                    near(
                        link[port.index()][way as usize],
                        quick.link_flows(port, way),
                    );
                }
            }
        }
        let flows = servers * (servers - 1.0);
        let busiest = links.into_iter().flatten().flatten().fold(0.0, f64::max);
        near(quick.mean_hops(), all_hops / (servers * servers));
        near(quick.mean_flow_hops(), all_hops / flows);
        near(quick.non_minimal_share(), longer / (servers * servers));
        near(quick.abt(), flows / busiest);
        near(
            quick.abt_bound(),
            flows * 4.0 * servers / (2.0 * least_hops),
        );
    }

    #[test]
    fn the_shortcut_equals_all_pairs_on_every_link() {
        let rings = [(2, 2), (2, 3), (2, 8), (2, 11)];
        let others = [
            (4, 2),
            (12, 2),
            (6, 3),
            (8, 3),
            (4, 4),
            (6, 4),
            (4, 5),
            (4, 6),
        ];
        for (n, k) in rings.into_iter().chain(others) {
            for &routing in Routing::ALL {
                assert_matches_all_pairs(&Router::new(Fabric::new(n, k).unwrap(), routing));
            }
        }
    }

    #[test]
    fn the_shortcut_holds_where_paths_turn_twice() {
        assert_matches_all_pairs(&Router::new(Fabric::new(4, 7).unwrap(), Routing::Min));
    }

    #[test]
    fn even_choice_reaches_the_bound() {
        for (n, k, abt) in [
            (16, 3, "1129.74"),
            (16, 4, "8760.13"),
            (16, 5, "68708.15"),
            (32, 4, "135376.11"),
            (128, 3, "530708.57"),
        ] {
            let even = traffic(n, k, Routing::MinEcmp);
            assert_eq!(format!("{:.2}", even.abt()), abt);
            assert_eq!(even.abt(), even.abt_bound());
            assert_eq!(even.abt(), traffic(n, k, Routing::Sp).abt_bound());
        }
    }

    #[test]
    fn the_largest_fabrics_count_every_server() {
        for (n, k) in [(256, 4), (122, 5), (10, 12)] {
            let (fabric, even) = (Fabric::new(n, k).unwrap(), traffic(n, k, Routing::MinEcmp));
            let counted: u64 = even.lengths().iter().sum();
            assert_eq!(counted, u64::from(fabric.server_count()));
            assert_eq!(even.lengths().len() as u32, fabric.diameter() + 1);
            assert!((even.abt() / even.abt_bound() - 1.0).abs() < 1e-9);
        }
    }
}
