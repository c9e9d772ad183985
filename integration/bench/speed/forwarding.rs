//! Transit rate and the round trip, for each forwarder.

use std::time::Duration;

use dpillar_lab::traffic::Pinger;
use dpillar_topology::Server;

use crate::generator::{Generator, MIDDLE, Spread};
use crate::results::Baseline::{HigherKernel, LowerKernel};
use crate::results::{Results, median};
use crate::rig::{Forwarder, Rig, Scheduling};
use dpillar_testing::{pid, resident_kib};

pub fn transit(forwarder: Forwarder, results: &mut Results) {
    // The host device plays no part in transit.
    if forwarder == Forwarder::PnetOffloads {
        return;
    }
    let rig = Rig::for_transit(forwarder);
    let mut generator = Generator::new(&rig.lab, forwarder, Spread::OneFlow);
    for (size, folds) in [(64, true), (1496, true), (64, false)] {
        generator.folds = folds;
        let rates = generator.peak(size);
        let header = if folds { "" } else { ", long header" };
        let name = |what| format!("transit, {size} bytes{header}: {what}");
        results.compare(
            &name("kpps"),
            HigherKernel,
            forwarder,
            rates.delivered / 1e3,
        );
        results.compare(
            &name("forwarder's CPU, ns a frame"),
            LowerKernel,
            forwarder,
            rates.cpu_ns_per_frame(),
        );
        // Unless this is near 100, the generator was the limit.
        results.add(
            &name("forwarder's CPU, % busy"),
            forwarder,
            rates.busy * 100.0,
        );
    }
}

pub fn ping(forwarder: Forwarder, results: &mut Results) {
    let rig = Rig::scheduled(forwarder, Scheduling::Favoured);
    results.compare(
        "idle ping over 3 hops: µs",
        LowerKernel,
        forwarder,
        median(round_trips(&rig, 300)) * 1e6,
    );
}

/// In seconds, with a rest before each that is long enough for everything to go to sleep.
pub fn round_trips(rig: &Rig, count: usize) -> Vec<f64> {
    let mut pinger = Pinger::new(&rig.lab, Server(0), false).unwrap();
    let ping = |_| {
        std::thread::sleep(Duration::from_millis(5));
        let time = pinger.ping(rig.lab.address(Server(3), false), Duration::from_secs(1));
        time.unwrap()
            .map_or(f64::INFINITY, |time| time.as_secs_f64())
    };
    (0..count).map(ping).collect()
}

pub fn overload(results: &mut Results) {
    let rig = Rig::for_transit(Forwarder::Ring);
    let generator = Generator::new(&rig.lab, Forwarder::Ring, Spread::OneFlow);
    let peak = generator.peak(64).delivered;
    let before = resident_kib(pid(&rig.lab, MIDDLE));
    let rates = generator.offer(64, 2.0 * peak, Duration::from_secs(1));
    let growth = resident_kib(pid(&rig.lab, MIDDLE)) as f64 - before as f64;
    results.add("overload", "offered / peak", rates.offered / peak);
    results.add("overload", "delivered / peak", rates.delivered / peak);
    results.add("overload", "growth in memory, KiB", growth);
}
