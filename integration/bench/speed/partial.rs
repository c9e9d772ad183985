//! The transit rate in a fabric that is only partly filled, over that of the whole one.

use std::time::Duration;

use dpillar_lab::Lab;
use dpillar_lab::wiring::CableSettings;
use dpillar_topology::Fabric;
use dpillar_topology::membership::Membership;

use crate::generator::{Generator, MIDDLE, Spread};
use crate::results::Results;
use crate::rig::Forwarder;
use dpillar_testing::*;

/// Half of the last layer of DPillar(6,3), so that many usual paths lead through missing servers.
const SERVERS: u32 = 67;
/// The machine's speed drifts within seconds, so the fabrics take many short turns.
const SAMPLES: usize = 6;
const SPAN: Duration = Duration::from_millis(150);
/// Rare hellos leave the generator's core to the generator.
const HELLO_INTERVAL: Duration = Duration::from_secs(2);

pub fn measure(forwarder: Forwarder, results: &mut Results) {
    if !forwarder.is_a_path() {
        return;
    }
    let fabric = Fabric::new(6, 3).unwrap();
    let whole = Membership::whole(fabric);
    let partial = Membership::first(fabric, SERVERS).unwrap();
    // With a server retired, more frames need the walk along their usual path.
    let retired = partial
        .without(&[fabric.parse_server("1:011").unwrap()])
        .unwrap();
    // All three fabrics run throughout, so each is measured beside the same idle daemons.
    let fabrics = [whole, partial, retired].map(|it| (running(forwarder, &it), it));
    let generators = fabrics.each_ref().map(|(lab, members)| {
        let generator = Generator::among(lab, members, forwarder, Spread::Everywhere);
        forwarder.wait_in_force(lab, MIDDLE);
        generator
    });
    // The first turn can meet what is left of the start, which would count against the whole
    // fabric.
    Generator::peaks(generators.each_ref(), 64, SPAN);
    for _ in 0..SAMPLES {
        let [whole, partial, retired] = Generator::peaks(generators.each_ref(), 64, SPAN);
        for (case, rates) in [("", partial), (", one retired", retired)] {
            let name = |what| format!("transit, {SERVERS} of 81 servers{case}: {what} / whole");
            results.add(&name("rate"), forwarder, rates.delivered / whole.delivered);
            let cpu = rates.cpu_ns_per_frame() / whole.cpu_ns_per_frame();
            results.add(&name("CPU a frame"), forwarder, cpu);
        }
    }
    for (case, (lab, _)) in ["whole", "partial", "one retired"].iter().zip(&fabrics) {
        let metrics = scrape(lab, MIDDLE);
        let decisions = |part| metrics.sum(&format!("dpillar_route_duration_seconds_{part}"));
        let mean = decisions("sum") / decisions("count");
        results.add(&format!("{case}: a decision, ns"), forwarder, mean * 1e9);
    }
}

fn running(forwarder: Forwarder, members: &Membership) -> Lab {
    let filled = Membership::first(members.fabric(), members.filled()).unwrap();
    let lab = wired_for(filled, CableSettings::default());
    for server in members.servers() {
        let edited = lab.configure(server, |config| {
            // Only one server forwards anything.
            if server == MIDDLE {
                forwarder.configure(config);
            }
            config.members = members.clone();
            config.hello.interval = HELLO_INTERVAL;
            config.hello.misses = 10;
            config.loss.threshold = None;
        });
        edited.unwrap();
    }
    lab.start(members.servers()).unwrap();
    let is_well = |server| {
        lab.status(server)
            .is_ok_and(|it| it.healthy && it.faults == 0)
    };
    eventually("health", || members.servers().all(is_well));
    lab
}
