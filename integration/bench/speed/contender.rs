//! A whole fabric under `adaptive`, `min-ecmp` or the kernel's ECMP, and a run of large flows on it.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use dpillar_lab::wiring::{self, CableSettings};
use dpillar_lab::{Lab, Place};
use dpillar_routing::{Router, Routing};
use dpillar_testing::bulk::Bulk;
use dpillar_testing::*;
use dpillar_topology::{Port, Server};

use crate::rig::Forwarder;

pub const RUN: Duration = Duration::from_secs(3);

pub type Pair = [Server; 2];

/// A fabric under one of the routings that are compared.
pub struct Contender {
    pub lab: Lab,
    pub name: String,
    rate: Option<u64>,
    /// Each flow has a port of its own, and the same under every routing.
    next_port: u16,
}

/// The three routings, of which each is built only when the one before has gone.
pub fn contenders(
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
        lab.address(server, false)
    );
    for to in everyone(lab).into_iter().filter(|&it| it != server) {
        let mut route = format!("ip route add {}", lab.address(to, false));
        for hop in router.choices(&router.position(server), to) {
            let (gateway, nic) = (lab.address(hop.server, false), wiring::NICS[hop.port()]);
            let mac = wiring::mac(hop.server, hop.kind.arrival());
            script += &format!("ip neighbour replace {gateway} lladdr {mac} dev {nic}\n");
            route += &format!(" nexthop via {gateway} dev {nic} onlink");
        }
        script += &(route + "\n");
    }
    sh(lab, server, &script);
}

impl Contender {
    pub fn routing(&self) -> &str {
        self.name.split(' ').next().unwrap()
    }

    /// Runs flows. Returns their goodput together, in cables if those have a rate, and the mean round
    /// trip of small requests between all the servers meanwhile.
    pub fn run(&mut self, pairs: &[Pair], congestion: &str) -> (f64, Duration) {
        let start = |&pair: &Pair| {
            self.next_port += 1;
            let address = (self.lab.address(pair[1], false), self.next_port).into();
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

    pub fn shape(&self, (server, port): (Server, Port), rate: u64) {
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

pub fn all_pairs(servers: &[Server]) -> Vec<Pair> {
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
        let bind = || UdpSocket::bind((lab.address(server, false), 9)).unwrap();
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
                .send_to(&[0; 64], (lab.address(to, false), 9))
                .unwrap();
            let _ = sockets[to.0 as usize].recv(&mut [0; 64]);
        }
        trips.push(sent.elapsed());
        std::thread::sleep(Duration::from_millis(5));
    }
    trips.iter().sum::<Duration>() / trips.len() as u32
}
