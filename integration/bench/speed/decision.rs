//! The time from a frame's bytes to its next hop's Ethernet header.

use std::hint::black_box;
use std::sync::Arc;
use std::time::Instant;

use dpillar_forwarding::{Adjacency, Decision, Fib, Forwarder, PortAdjacencies, RouteTable};
use dpillar_routing::outages::Outages;
use dpillar_routing::{Router, Routing};
use dpillar_topology::{Addressing, Fabric, Server};
use dpillar_wire::{HEADER_LEN, Header, Kind, ethernet};

use crate::results::{Baseline, Results};

const BARE: &str = "sp and nothing else";

/// Too many for a branch predictor to learn, and few enough to stay in the cache.
const HEADERS: usize = 1 << 14;
const PASSES: usize = 200;

pub fn measure(results: &mut Results) {
    for (n, k) in [(4, 3), (128, 3), (4, 8)] {
        let fabric = Fabric::new(n, k).unwrap();
        let me = Server(fabric.server_count() / 2);
        let mut rng = fastrand::Rng::with_seed(1);
        let header = |_| {
            let to = (me.0 + rng.u32(1..fabric.server_count())) % fabric.server_count();
            Header::new(Kind::IPV4, Server(0), Server(to), rng.u32(..), 0).to_bytes()
        };
        let headers: Vec<_> = (0..HEADERS).map(header).collect();
        let name = format!("decision, {} servers, k = {k}: ns", fabric.server_count());
        for routing in [Routing::Sp, Routing::Min, Routing::MinEcmp] {
            let mut forwarder = forwarder(fabric, routing, me);
            let time = time(&headers, |header| {
                match forwarder.decide(header.destination, header.flow, header.hops) {
                    Decision::Out(hop, next) => Some((hop.port().index(), next.ethernet)),
                    _ => None,
                }
            });
            results.compare(&name, Baseline::Case(BARE), routing, time);
        }
        let sp = BareSp::new(fabric, me);
        let time = time(&headers, |header| sp.next(header.destination));
        results.compare(&name, Baseline::Case(BARE), BARE, time);
    }
}

fn time(
    headers: &[[u8; HEADER_LEN]],
    mut decide: impl FnMut(Header) -> Option<(usize, [u8; ethernet::LEN])>,
) -> f64 {
    let start = Instant::now();
    for bytes in (0..PASSES).flat_map(|_| headers) {
        let (header, _) = Header::parse(black_box(bytes)).unwrap();
        black_box(decide(header).unwrap());
    }
    start.elapsed().as_secs_f64() * 1e9 / (PASSES * HEADERS) as f64
}

fn neighbors(fabric: Fabric) -> Vec<Option<Adjacency>> {
    let next = |seat| {
        Some(Adjacency {
            knows_lanes: true,
            ethernet: [seat; ethernet::LEN],
            mtu: 1482,
            folding: None,
        })
    };
    fabric.seats().map(next).collect()
}

fn forwarder(fabric: Fabric, routing: Routing, me: Server) -> Forwarder {
    let router = Router::new(fabric, routing);
    let port = |_| PortAdjacencies {
        by_seat: neighbors(fabric),
        ..PortAdjacencies::default()
    };
    Forwarder::new(Arc::new(black_box(Fib {
        position: router.position(me),
        router,
        routes: Arc::new(RouteTable::new(
            Addressing::with_defaults(fabric),
            Vec::new(),
        )),
        outages: Outages::none(fabric),
        restarting: Default::default(),
        is_starting: false,
        ports: std::array::from_fn(port),
    })))
}

/// The least that clockwise DPillarSP can do: it knows of no other routing, and of no failure.
struct BareSp {
    m: u32,
    /// Of the weight of this column's digit, and of the next.
    reciprocals: [u64; 2],
    next: Vec<Option<Adjacency>>,
}

impl BareSp {
    fn new(fabric: Fabric, me: Server) -> Self {
        let m = fabric.m();
        let reciprocals =
            [0, 1].map(|above| u64::MAX / u64::from(m.pow(fabric.column(me) + above)));
        black_box(Self {
            m,
            reciprocals,
            next: neighbors(fabric),
        })
    }

    fn next(&self, to: Server) -> Option<(usize, [u8; ethernet::LEN])> {
        let [low, high] = self
            .reciprocals
            .map(|it| (((u128::from(to.0) + 1) * u128::from(it)) >> 64) as u32);
        let seat = self.m + low - high * self.m;
        Some((1, self.next.get(seat as usize)?.as_ref()?.ethernet))
    }
}
