//! `adaptive` routing beside `min-ecmp` and the kernel's ECMP, on cables that are shaped to one rate.
//!
//! Goodput is in cables, and is counted from a flow's first byte. Headers leave 0.956 of each.

use std::time::{Duration, Instant};

use dpillar_lab::faults::{FailureMode, LabPart};
use dpillar_routing::lanes::Lanes;
use dpillar_routing::outages::Outages;
use dpillar_routing::{Router, Routing};
use dpillar_testing::bulk::Bulk;
use dpillar_testing::*;
use dpillar_topology::{Port, Server};
use nix::sys::signal::Signal;

use crate::contender::{Pair, RUN, all_pairs, contenders};
use crate::results::Baseline::Case;
use crate::results::Results;
use crate::rig::Forwarder;

/// The cables' rates in bits a second: for one stream, for a few, and for one from every server. Two
/// cores carry each of these loads with time to spare.
const FAST: u64 = 200_000_000;
const MEDIUM: u64 = 50_000_000;
const SLOW: u64 = 25_000_000;
const DRAWS: u16 = 6;
const CONGESTION: [&str; 2] = ["cubic", "bbr"];
const SHAPES: [(u32, u32); 2] = [(4, 2), (4, 3)];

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

/// In a ring of five, a flow whose one shortest path lies on another flow's second lane.
pub fn spare_capacity(forwarder: Forwarder, results: &mut Results) {
    for it in contenders(forwarder, 2, 5, Some(FAST)) {
        for congestion in CONGESTION {
            let start = |pair: Pair| {
                Bulk::start(
                    &it.lab,
                    pair,
                    (it.lab.address(pair[1], false), 0).into(),
                    congestion,
                )
            };
            let earlier = start([0, 2].map(Server));
            earlier.await_bytes(FAST / 8);
            let later = start([4, 3].map(Server));
            std::thread::sleep(RUN);
            let cables = later.received() as f64 * 8.0 / RUN.as_secs_f64() / FAST as f64;
            let name =
                format!("a flow on another's second lane, {forwarder}, {congestion}: cables");
            results.compare(&name, Case("min-ecmp"), it.routing(), cables);
        }
    }
}

/// In the same ring, the longest pause of a flow when one of its lanes or ends fails.
pub fn faults(forwarder: Forwarder, results: &mut Results) {
    for it in contenders(forwarder, 2, 5, Some(FAST)).take(2) {
        let lab = &it.lab;
        let mut measure = |what: &str, fault: &(dyn Fn() + Sync)| {
            healthy(lab);
            let flow = Bulk::between(lab, Server(0), Server(2));
            flow.await_bytes(FAST / 8);
            let pause = std::thread::scope(|scope| {
                scope.spawn(fault);
                longest_pause(&flow)
            });
            let name = format!("longest pause, {forwarder}, {what}: ms");
            results.add(&name, it.routing(), pause.as_secs_f64() * 1e3);
            lab.repair_all().unwrap();
        };
        for (lane, server) in [("first", 1), ("second", 4)] {
            for how in [FailureMode::Dead, FailureMode::Silent] {
                let cable = LabPart::Cable(Server(server), Port::Right);
                measure(&format!("{how} cable on the {lane} lane"), &|| {
                    lab.fail(cable, how).unwrap()
                });
            }
        }
        for (end, server) in [("source", 0), ("destination", 2)] {
            measure(&format!("restart of the {end}"), &|| {
                lab.stop(Server(server), Signal::SIGTERM).unwrap();
                lab.start([Server(server)]).unwrap();
            });
        }
    }
}

fn longest_pause(flow: &Bulk) -> Duration {
    let began = Instant::now();
    let (mut last, mut longest) = ((flow.received(), began), Duration::ZERO);
    while began.elapsed() < RUN * 2 / 3 {
        std::thread::sleep(Duration::from_millis(1));
        longest = longest.max(last.1.elapsed());
        if flow.received() > last.0 {
            last = (flow.received(), Instant::now());
        }
    }
    longest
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
