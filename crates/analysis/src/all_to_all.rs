//! Exact figures for all-to-all traffic in a full fabric, without routing every pair.
//!
//! Two symmetries make it cheap. The fabric and its routings look the same from every server, so
//! one source stands for all. And destinations with the same [`MarkedCycle`] (the same difference
//! in columns, and the same digits to change) are routed alike, so one of them stands for the rest.
//! That leaves k · 2^k paths to follow, whatever n is.

use dpillar_routing::{MarkedCycle, Move, Router};
use dpillar_topology::{Fabric, Port, Server};
use rustc_hash::FxHashMap;

use super::{add_to_histogram, flow_count, mean_length, round_flows};

/// A server's four links. Arrays that have a value for each link are in this order.
pub const LINKS: [(Port, Direction); 4] = [
    (Port::Left, Direction::Sending),
    (Port::Left, Direction::Receiving),
    (Port::Right, Direction::Sending),
    (Port::Right, Direction::Receiving),
];

/// The place of a link in [`LINKS`].
pub fn link_index(port: Port, direction: Direction) -> usize {
    2 * port.index() + direction as usize
}

/// A direction along the cable of a NIC. With a [`Port`], it names one of a server's four links.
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
    /// How many servers are 0, 1, 2... hops from one source.
    lengths: Vec<u64>,
    /// How many of one source's flows take a longer path than the shortest.
    non_minimal: u64,
    /// The total hops of one source's flows, had they all taken shortest paths.
    least_hops: u64,
    /// The total hops of one source's flows, indexed by [`Move`].
    moves: [f64; 4],
}

/// All the destinations that have one marked cycle, as seen from server 0.
struct DestinationClass {
    cycle: MarkedCycle,
    /// The destination that stands for the class.
    representative: Server,
    /// How many destinations the class has.
    size: u64,
}

/// The paths that a routing may take to one destination. They are all equally long.
#[derive(Clone, Copy, Default)]
struct PathSummary {
    hops: usize,
    /// How often a path makes each [`Move`], on average over all flow hashes.
    moves: [f64; 4],
}

impl Direction {
    /// Both directions: sending, then receiving.
    pub const BOTH: [Self; 2] = [Self::Sending, Self::Receiving];

    /// The direction's name in reports: `sending` or `receiving`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Sending => "sending",
            Self::Receiving => "receiving",
        }
    }
}

impl AllToAll {
    /// Routes all-to-all traffic with `router`. Time and memory grow with k · 2^k, and not with n.
    pub fn new(router: &Router) -> Self {
        let fabric = router.fabric();
        let source = router.position(Server(0));
        let mut memo = FxHashMap::default();
        let mut traffic = Self {
            servers: fabric.server_count().into(),
            lengths: Vec::new(),
            non_minimal: 0,
            least_hops: 0,
            moves: [0.0; 4],
        };
        for class in destination_classes(fabric) {
            let to = class.representative;
            let paths = summarize_paths(router, &mut memo, class.cycle, source.server(), to);
            let distance = router.distance(&source, to);
            add_to_histogram(&mut traffic.lengths, paths.hops, class.size);
            traffic.least_hops += u64::from(distance) * class.size;
            if paths.hops > distance as usize {
                traffic.non_minimal += class.size;
            }
            for (sum, moves) in traffic.moves.iter_mut().zip(paths.moves) {
                *sum += moves * class.size as f64;
            }
        }
        traffic
    }

    /// The histogram of path lengths: how many servers are 0, 1, 2... hops from any one server, up
    /// to the longest path that the routing takes.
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

    /// The number of flows on one link of a server, which is the same at every server. Where the
    /// routing chooses by flow hash, this is the mean over all hashes, rounded to two decimals.
    pub fn link_flows(&self, port: Port, direction: Direction) -> f64 {
        let crosses = |step: &Move| match direction {
            Direction::Sending => step.port() == port,
            Direction::Receiving => step.arrival() == port,
        };
        let steps = Move::ALL.into_iter().filter(crosses);
        round_flows(steps.map(|step| self.moves[step as usize]).sum())
    }

    /// The number of flows on the busiest link.
    pub fn max_link_flows(&self) -> f64 {
        let links = LINKS.map(|(port, direction)| self.link_flows(port, direction));
        links.into_iter().fold(0.0, f64::max)
    }

    /// The aggregate bottleneck throughput: the number of flows, divided by the number on the
    /// busiest link. Multiplied by the rate of a link, it is the most that all flows together can
    /// send at equal rates.
    pub fn abt(&self) -> f64 {
        flow_count(self.servers) as f64 / self.max_link_flows()
    }

    /// The upper bound on [`Self::abt`] for any routing: that of shortest paths which load every
    /// link equally.
    pub fn abt_bound(&self) -> f64 {
        // A hop crosses two links and each server has four, so a link carries half as many flows as
        // one source's flows have hops.
        flow_count(self.servers) as f64 / (self.least_hops as f64 / 2.0)
    }
}

/// Partitions all servers by the marked cycle that leads to them from server 0.
fn destination_classes(fabric: Fabric) -> impl Iterator<Item = DestinationClass> {
    let m = fabric.m();
    let k = fabric.k();
    (0..1u32 << k).flat_map(move |marks| {
        // A marked digit may have any value but the source's 0. The representative's is 1.
        let size = u64::from(m - 1).pow(marks.count_ones());
        let row: u32 = (0..k)
            .map(|digit| (marks >> digit & 1) * m.pow(digit))
            .sum();
        (0..k).filter_map(move |column| {
            if size == 0 {
                return None;
            }
            Some(DestinationClass {
                cycle: MarkedCycle::new(k, column, marks)?,
                representative: Server(column * fabric.rows() + row),
                size,
            })
        })
    })
}

/// Follows every choice that the router has on the way from `at` to `to`, whose marked cycle is
/// `cycle`. The result depends on the cycle alone, so it is memoised in `memo`.
fn summarize_paths(
    router: &Router,
    memo: &mut FxHashMap<MarkedCycle, PathSummary>,
    cycle: MarkedCycle,
    at: Server,
    to: Server,
) -> PathSummary {
    if let Some(&summary) = memo.get(&cycle) {
        return summary;
    }
    let choices: Vec<_> = router.choices(&router.position(at), to).collect();
    let mut summary = PathSummary::default();
    for hop in &choices {
        let mut rest = summarize_paths(router, memo, cycle.after(hop.kind), hop.server, to);
        rest.moves[hop.kind as usize] += 1.0;
        summary.hops = rest.hops + 1;
        for (mean, moves) in summary.moves.iter_mut().zip(rest.moves) {
            *mean += moves / choices.len() as f64;
        }
    }
    memo.insert(cycle, summary);
    summary
}

#[cfg(test)]
mod tests {
    use dpillar_routing::Routing;
    use dpillar_routing::outages::Outages;
    use dpillar_topology::PerPort;

    use super::*;

    fn traffic(n: u32, k: u32, routing: Routing) -> AllToAll {
        AllToAll::new(&Router::new(Fabric::new(n, k).unwrap(), routing))
    }

    /// Splits `flows` evenly over the choices at each hop, and adds them to each link that they
    /// cross. `links` is indexed by server, port and direction.
    fn spread_flows(
        router: &Router,
        at: Server,
        to: Server,
        flows: f64,
        links: &mut [PerPort<[f64; 2]>],
    ) {
        let choices: Vec<_> = router.choices(&router.position(at), to).collect();
        for hop in &choices {
            let flows = flows / choices.len() as f64;
            links[at.0 as usize][hop.port()][0] += flows;
            links[hop.server.0 as usize][hop.kind.arrival()][1] += flows;
            spread_flows(router, hop.server, to, flows, links);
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
                add_to_histogram(&mut lengths, hops, 1);
                all_hops += hops as f64;
                least_hops += f64::from(distance);
                longer += f64::from(hops > distance.into());
                spread_flows(router, from, to, 1.0, &mut links);
            }
            assert_eq!(lengths, quick.lengths(), "{case}");
        }
        for link in &links {
            for port in Port::BOTH {
                for direction in Direction::BOTH {
                    near(
                        link[port][direction as usize],
                        quick.link_flows(port, direction),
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
