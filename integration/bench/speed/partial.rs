//! The transit rate in a fabric that is only partly filled, over that of the whole one.

use dpillar::internals::lab::wiring::Cables;
use dpillar::internals::topology::Membership;
use dpillar::topology::Fabric;

use crate::generator::{Generator, MIDDLE, Rates, Spread};
use crate::results::Results;
use crate::rig::Forwarder;
use crate::support::*;

/// Half of the last layer of DPillar(6,3), so that many usual paths lead through missing servers.
const SERVERS: u32 = 67;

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
    // The machine's speed drifts, so the whole fabric is measured before and after.
    let cases = [
        ("whole", &whole),
        ("partial", &partial),
        ("one retired", &retired),
        ("whole", &whole),
    ];
    let [before, partial, retired, after] = cases.map(|(case, members)| {
        let (rates, decision) = peak(forwarder, members);
        results.add(
            &format!("{case}: a decision, ns"),
            forwarder,
            decision * 1e9,
        );
        results.add(
            &format!("{case}: CPU a frame, ns"),
            forwarder,
            rates.cpu_ns_per_frame(),
        );
        rates
    });
    let rate = f64::midpoint(before.delivered, after.delivered);
    let cpu = f64::midpoint(before.cpu_ns_per_frame(), after.cpu_ns_per_frame());
    for (case, rates) in [("", partial), (", one retired", retired)] {
        let name = |what| format!("transit, {SERVERS} of 81 servers{case}: {what} / whole");
        results.add(&name("rate"), forwarder, rates.delivered / rate);
        results.add(
            &name("CPU a frame"),
            forwarder,
            rates.cpu_ns_per_frame() / cpu,
        );
    }
}

/// With the mean seconds of a next-hop decision, as the forwarder timed them.
fn peak(forwarder: Forwarder, members: &Membership) -> (Rates, f64) {
    let filled = Membership::first(members.fabric(), members.filled()).unwrap();
    let lab = wired_for(filled, Cables::default());
    for server in members.servers() {
        let edited = lab.configure(server, |config| {
            // Only one server forwards anything.
            if server == MIDDLE {
                forwarder.configure(config);
            }
            (config.members, config.hello.misses) = (members.clone(), 100);
        });
        edited.unwrap();
    }
    lab.start(members.servers()).unwrap();
    let is_well = |server| {
        lab.status(server)
            .is_ok_and(|it| it.healthy && it.faults == 0)
    };
    eventually("health", || members.servers().all(is_well));
    let generator = Generator::among(&lab, members, forwarder, Spread::Everywhere);
    forwarder.wait_in_force(&lab, MIDDLE);
    let (rates, metrics) = (generator.peak(64), scrape(&lab, MIDDLE));
    let decisions = |part| metrics.sum(&format!("dpillar_route_duration_seconds_{part}"));
    (rates, decisions("sum") / decisions("count"))
}
