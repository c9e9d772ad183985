//! Whether overload passes for a failure, or for a lossy cable.

use std::time::{Duration, Instant};

use dpillar_analysis::AllToAll;
use dpillar_lab::Lab;
use dpillar_lab::experiment::AllToAllTraffic;
use dpillar_lab::traffic::{Ends, TcpConnection};
use dpillar_lab::wiring::CableSettings;
use dpillar_routing::{Router, Routing};
use dpillar_topology::{Port, Server};

use crate::generator::Generator;
use crate::results::Results;
use crate::rig::{Forwarder, Rig, Segmentation};
use dpillar_testing::*;

const MINUTE: Duration = Duration::from_secs(60);
const MTU: u32 = 1500;

pub fn measure(results: &mut Results) {
    all_to_all(results);
    for forwarder in [Forwarder::Ring, Forwarder::Tc] {
        incast(forwarder, results);
    }
    transit(results);
    busy_loops(results);
}

/// Notes what the daemons made of `load`, which returns offered / delivered if it knows that.
fn watch(lab: &Lab, case: &str, results: &mut Results, load: impl FnOnce() -> Option<f64>) {
    let counts = || {
        [
            (
                "neighbours lost",
                total(lab, "dpillar_neighbor_losses_total"),
            ),
            ("checks of cables", total(lab, "dpillar_cable_checks_total")),
            (
                "checks that found a cable lossy",
                cable_checks(lab, "lossy"),
            ),
        ]
    };
    let before = counts();
    if let Some(excess) = load() {
        results.add("a minute of overload: offered / delivered", case, excess);
    }
    for ((what, after), (_, before)) in counts().into_iter().zip(before) {
        results.add(
            &format!("a minute of overload: {what}"),
            case,
            after - before,
        );
    }
}

fn cables(rate: u64) -> CableSettings {
    CableSettings {
        mtu: MTU,
        rate: Some(rate),
    }
}

fn all_to_all(results: &mut Results) {
    const FRAME: usize = 1000;
    const RATE: u64 = 1_000_000;
    let lab = lab_with(4, 3, cables(RATE), |_| ());
    let abt = AllToAll::new(&Router::new(lab.fabric, Routing::MinEcmp)).abt();
    let mut traffic = AllToAllTraffic::new(&lab, FRAME).unwrap();
    watch(
        &lab,
        "all-to-all at twice what the links carry",
        results,
        || {
            let run = traffic.run(2.0 * abt * RATE as f64, MINUTE).unwrap();
            Some(run.sent as f64 / run.arrived as f64)
        },
    );
}

/// TCP keeps a switch's queue just short of full, so that it loses a little, as a bad cable does.
fn incast(forwarder: Forwarder, results: &mut Results) {
    const CONNECTIONS_EACH: usize = 8;
    let lab = lab_with(4, 2, cables(100_000_000), |it| forwarder.configure(it));
    let senders = lab.fabric.neighbors(Server(0), Port::Right);
    let senders = senders.flat_map(|from| [from; CONNECTIONS_EACH]);
    let open = |from| TcpConnection::open(&lab, Ends::new(from, Server(0))).unwrap();
    let connections = Vec::from_iter(senders.map(open));
    watch(&lab, &format!("TCP incast on {forwarder}"), results, || {
        let start = Instant::now();
        std::thread::scope(|scope| {
            for connection in connections {
                scope.spawn(move || connection.transfer(|_| start.elapsed() < MINUTE).unwrap());
            }
        });
        None
    });
}

fn transit(results: &mut Results) {
    let rig = Rig::for_throughput(Forwarder::Ring, MTU, Segmentation::On, |_| ());
    let generator = Generator::delivering(&rig.lab, Forwarder::Ring);
    let twice = 2.0 * generator.peak(64).delivered;
    // Finding the peak takes a flood of many times that rate.
    healthy(&rig.lab);
    watch(
        &rig.lab,
        "transit at twice what a CPU forwards",
        results,
        || {
            let rates = generator.offer(64, twice, MINUTE);
            Some(rates.offered / rates.delivered)
        },
    );
}

fn busy_loops(results: &mut Results) {
    watch(
        &lab(6, 3),
        "81 daemons beside 8 busy loops",
        results,
        || {
            let start = Instant::now();
            std::thread::scope(|scope| {
                for _ in 0..8 {
                    scope.spawn(|| while start.elapsed() < MINUTE {});
                }
            });
            None
        },
    );
}
