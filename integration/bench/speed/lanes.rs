//! `adaptive` routing beside `min-ecmp` and the kernel's ECMP, on cables that are shaped to one rate.
//!
//! Goodput is in cables, and is counted from a flow's first byte. Headers leave 0.956 of each.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use dpillar_lab::wiring::{self, CableSettings};
use dpillar_lab::{Lab, Place};
use dpillar_routing::lanes::Lanes;
use dpillar_routing::outages::Outages;
use dpillar_routing::{Router, Routing};
use dpillar_testing::bulk::{Bulk, ipv4};
use dpillar_testing::*;
use dpillar_topology::{Port, Server};

use crate::results::Baseline::Case;
use crate::results::Results;
use crate::rig::Forwarder;

const RUN: Duration = Duration::from_secs(3);
/// The cables' rates in bits a second: for one stream, for a few, and for one from every server. Two
/// cores carry each of these loads with time to spare.
const FAST: u64 = 200_000_000;
const MEDIUM: u64 = 50_000_000;
const SLOW: u64 = 25_000_000;
const DRAWS: u16 = 6;
const CONGESTION: [&str; 2] = ["cubic", "bbr"];
const SHAPES: [(u32, u32); 2] = [(4, 2), (4, 3)];

type Pair = [Server; 2];

/// A fabric under one of the routings that are compared.
struct Contender {
    lab: Lab,
    name: String,
    rate: Option<u64>,
    /// Each flow has a port of its own, and the same under every routing.
    next_port: u16,
}

/// One stream from the first server to each other. The fabric looks the same from every server.
pub fn one_stream(forwarder: Forwarder, results: &mut Results) {
    for (n, k) in SHAPES {
        for mut it in contenders(forwarder, n, k, Some(FAST)) {
            // A routing with one path has the same to say of every pair.
            let step = if it.name.starts_with("adaptive") {
                1
            } else {
                8
            };
            for to in everyone(&it.lab).into_iter().skip(1).step_by(step) {
                for congestion in CONGESTION {
                    let (cables, _) = it.run(&[[Server(0), to]], congestion);
                    let name = format!("one stream, DPillar({n},{k}), {congestion}: cables");
                    results.add(&name, &it.name, cables);
                }
            }
        }
    }
}

/// The same, with each cable of two lanes in turn at 0.3 of the rate.
pub fn slow_cable(forwarder: Forwarder, results: &mut Results) {
    for mut it in contenders(forwarder, 4, 3, Some(FAST)) {
        let (fabric, pair) = (it.lab.fabric, [Server(0), server(&it.lab, "1:010")]);
        let router = Router::new(fabric, Routing::Adaptive);
        let lanes = Lanes::find(&router, &Outages::none(fabric), pair[0], pair[1]);
        for (_, path) in lanes.iter().take(2) {
            let mut at = pair[0];
            for hop in path {
                for cable in [(at, hop.port()), (hop.server, hop.kind.arrival())] {
                    it.shape(cable, FAST * 3 / 10);
                    for congestion in CONGESTION {
                        let name = format!("one slow cable, {congestion}: cables");
                        let (cables, _) = it.run(&[pair], congestion);
                        results.add(&name, &it.name, cables);
                    }
                    it.shape(cable, FAST);
                }
                at = hop.server;
            }
        }
    }
}

/// A quarter of the servers send, each to another at random.
pub fn few_flows(forwarder: Forwarder, results: &mut Results) {
    for (n, k) in SHAPES {
        compare(
            forwarder,
            "a few flows",
            (n, k),
            MEDIUM,
            DRAWS,
            results,
            |servers, rng| {
                let senders = rng.choose_multiple(servers.iter().copied(), servers.len() / 4);
                let to_another = |from: Server| {
                    let ahead = rng.u32(1..servers.len() as u32);
                    [from, Server((from.0 + ahead) % servers.len() as u32)]
                };
                senders.into_iter().map(to_another).collect()
            },
        );
    }
}

/// Every server sends to one other, and then to all.
pub fn busy_fabric(forwarder: Forwarder, results: &mut Results) {
    for shape in SHAPES {
        compare(
            forwarder,
            "each to one",
            shape,
            SLOW,
            DRAWS / 2,
            results,
            |servers, rng| {
                let mut order = servers.to_vec();
                rng.shuffle(&mut order);
                let next = order.iter().cycle().skip(1);
                order
                    .iter()
                    .zip(next)
                    .map(|(&from, &to)| [from, to])
                    .collect()
            },
        );
    }
    compare(
        forwarder,
        "all to all",
        SHAPES[0],
        MEDIUM,
        DRAWS / 2,
        results,
        |servers, _| all_pairs(servers),
    );
}

/// One stream and four on cables without a limit, where the CPUs set the rate.
pub fn unshaped(forwarder: Forwarder, results: &mut Results) {
    let mut all = Vec::from_iter(contenders(forwarder, 4, 2, None));
    let pairs = [[0, 5], [1, 2], [6, 3], [7, 4]].map(|it| it.map(Server));
    for congestion in CONGESTION {
        for count in [1, 4] {
            for it in &mut all {
                let name = format!("{count} unshaped, {forwarder}, {congestion}: Gbit/s");
                let (rate, _) = it.run(&pairs[..count], congestion);
                results.compare(&name, Case("min-ecmp"), it.routing(), rate / 1e9);
            }
        }
    }
}

/// Runs the same draws of traffic under each routing, and records their means.
fn compare(
    forwarder: Forwarder,
    traffic: &str,
    (n, k): (u32, u32),
    rate: u64,
    draws: u16,
    results: &mut Results,
    draw: impl Fn(&[Server], &mut fastrand::Rng) -> Vec<Pair>,
) {
    for mut it in contenders(forwarder, n, k, Some(rate)) {
        for congestion in CONGESTION {
            let mut rng = fastrand::Rng::with_seed(1);
            let mut means = [0.0; 2];
            for _ in 0..draws {
                let pairs = draw(&everyone(&it.lab), &mut rng);
                let (cables, request) = it.run(&pairs, congestion);
                means[0] += cables / f64::from(draws);
                means[1] += request.as_secs_f64() * 1e3 / f64::from(draws);
            }
            for (what, mean) in ["cables", "a request beside them, ms"]
                .into_iter()
                .zip(means)
            {
                let name =
                    format!("{traffic}, DPillar({n},{k}), {forwarder}, {congestion}: {what}");
                results.compare(&name, Case("min-ecmp"), it.routing(), mean);
            }
        }
    }
}

/// The three routings, of which each is built only when the one before has gone.
fn contenders(
    forwarder: Forwarder,
    n: u32,
    k: u32,
    rate: Option<u64>,
) -> impl Iterator<Item = Contender> {
    let routings = [Some(Routing::Adaptive), Some(Routing::MinEcmp), None];
    let is_measured = matches!(forwarder, Forwarder::Ring | Forwarder::Tc);
    routings
        .into_iter()
        .filter(move |_| is_measured)
        .map(move |routing| {
            let mut lab = wired(n, k, CableSettings { mtu: 1500, rate });
            let name = routing.map_or("kernel".into(), |it| format!("{it} {forwarder}"));
            if let Some(routing) = routing {
                lab = started(lab, |config| {
                    forwarder.configure(config);
                    config.routing = routing;
                });
                all_links_fold(&lab);
            } else {
                everyone(&lab)
                    .into_iter()
                    .for_each(|it| route_in_kernel(&lab, it));
            }
            Contender {
                lab,
                name,
                rate,
                next_port: 10_000,
            }
        })
}

/// Gives a server the multipath routes that a routing daemon would, hashed by ports.
fn route_in_kernel(lab: &Lab, server: Server) {
    let router = Router::new(lab.fabric, Routing::MinEcmp);
    let mut script = format!(
        "cd /proc/sys/net/ipv4; echo 1 | tee ip_forward fib_multipath_hash_policy
         echo 0 | tee conf/*/rp_filter conf/*/send_redirects
         ip address add {}/32 dev lo\n",
        ipv4(server)
    );
    for to in everyone(lab).into_iter().filter(|&it| it != server) {
        let mut route = format!("ip route add {}", ipv4(to));
        for hop in router.choices(&router.position(server), to) {
            let (gateway, nic) = (ipv4(hop.server), wiring::NICS[hop.port()]);
            let mac = wiring::mac(hop.server, hop.kind.arrival());
            script += &format!("ip neighbour replace {gateway} lladdr {mac} dev {nic}\n");
            route += &format!(" nexthop via {gateway} dev {nic} onlink");
        }
        script += &(route + "\n");
    }
    sh(lab, server, &script);
}

impl Contender {
    fn routing(&self) -> &str {
        self.name.split(' ').next().unwrap()
    }

    /// Runs flows. Returns their goodput together, in cables if those have a rate, and the mean round
    /// trip of small requests between all the servers meanwhile.
    fn run(&mut self, pairs: &[Pair], congestion: &str) -> (f64, Duration) {
        let start = |&pair: &Pair| {
            self.next_port += 1;
            let address = (ipv4(pair[1]), self.next_port).into();
            (
                Instant::now(),
                Bulk::start(&self.lab, pair, address, congestion),
            )
        };
        let flows = Vec::from_iter(pairs.iter().map(start));
        let request = mean_round_trip(&self.lab);
        let rate = |(began, flow): &(Instant, Bulk)| {
            flow.received() as f64 * 8.0 / began.elapsed().as_secs_f64()
        };
        let total: f64 = flows.iter().map(rate).sum();
        (total / self.rate.unwrap_or(1) as f64, request)
    }

    fn shape(&self, (server, port): (Server, Port), rate: u64) {
        let change = |nic: &str| {
            let burst = rate / 8 / 500;
            format!("tc qdisc replace dev {nic} root tbf rate {rate} burst {burst} latency 50ms")
        };
        sh(&self.lab, server, &change(wiring::NICS[port]));
        sh(
            &self.lab,
            Place::Switches,
            &change(&wiring::switch_port_name(server, port)),
        );
    }
}

fn all_pairs(servers: &[Server]) -> Vec<Pair> {
    let from = |&from: &Server| servers.iter().map(move |&to| [from, to]);
    servers
        .iter()
        .flat_map(from)
        .filter(|[from, to]| from != to)
        .collect()
}

/// Exchanges datagrams between pairs of servers for the length of a run.
fn mean_round_trip(lab: &Lab) -> Duration {
    const GIVE_UP: Duration = Duration::from_millis(200);
    let began = Instant::now();
    let open = |server: Server| {
        let bind = || UdpSocket::bind((ipv4(server), 9)).unwrap();
        let socket = lab.within(server.into(), bind).unwrap();
        socket.set_read_timeout(Some(GIVE_UP)).unwrap();
        socket
    };
    let sockets = Vec::from_iter(everyone(lab).into_iter().map(open));
    let mut pairs = all_pairs(&everyone(lab));
    fastrand::Rng::with_seed(1).shuffle(&mut pairs);
    let mut trips = Vec::new();
    for &[one, other] in pairs.iter().cycle().take_while(|_| began.elapsed() < RUN) {
        let sent = Instant::now();
        for (from, to) in [(one, other), (other, one)] {
            sockets[from.0 as usize]
                .send_to(&[0; 64], (ipv4(to), 9))
                .unwrap();
            let _ = sockets[to.0 as usize].recv(&mut [0; 64]);
        }
        trips.push(sent.elapsed());
        std::thread::sleep(Duration::from_millis(5));
    }
    trips.iter().sum::<Duration>() / trips.len() as u32
}
