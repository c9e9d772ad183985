//! The transit rate with a twentieth of the cables cut, over that of the same fabric whole.

use dpillar_lab::faults::{FailureMode, LabPart};
use dpillar_lab::wiring::CableSettings;
use dpillar_topology::{Port, Server};

use crate::generator::{Generator, MIDDLE, Spread};
use crate::results::Results;
use crate::rig::Forwarder;
use dpillar_testing::*;

pub fn measure(forwarder: Forwarder, results: &mut Results) {
    if !forwarder.is_a_path() {
        return;
    }
    let lab = lab_with(6, 3, CableSettings::default(), |config| {
        // Only one server forwards anything.
        if config.identity == MIDDLE {
            forwarder.configure(config);
        }
        crate::generator::tolerate(config);
    });
    let generator = Generator::new(&lab, forwarder, Spread::Everywhere);
    forwarder.wait_in_force(&lab, MIDDLE);
    let rate = || generator.peak(64);

    // One cable each of servers other than the forwarder and the one that it takes frames from.
    let sender = lab
        .fabric
        .seated(lab.fabric.cable(MIDDLE, Port::Left).0, 0)
        .0;
    let mut servers: Vec<Server> = everyone(&lab);
    servers.retain(|it| ![MIDDLE, sender].contains(it));
    fastrand::shuffle(&mut servers);
    servers.truncate((2 * lab.fabric.server_count() as usize).div_ceil(20));
    let cut = |&server| LabPart::Cable(server, Port::BOTH[fastrand::usize(..2)]);
    let cuts: Vec<_> = servers.iter().map(cut).collect();

    // The machine's speed drifts, so the whole fabric is measured before and after.
    let before = rate();
    cuts.iter()
        .for_each(|&it| lab.fail(it, FailureMode::Dead).unwrap());
    eventually("the faults to be known", || {
        lab.status(MIDDLE).unwrap().faults == cuts.len()
    });
    let damaged = rate();
    lab.repair_all().unwrap();
    healthy(&lab);
    let after = rate();
    let whole = f64::midpoint(before.delivered, after.delivered);
    let name = |what| format!("transit to all of 81 servers, 64 bytes: {what}");
    results.add(&name("kpps, whole"), forwarder, whole / 1e3);
    results.add(
        &name("5% of cables cut / whole"),
        forwarder,
        damaged.delivered / whole,
    );
    // Where the generator is the limit, the rate hides what faults cost, and the CPU time does not.
    let whole_cpu = f64::midpoint(before.cpu_ns_per_frame(), after.cpu_ns_per_frame());
    results.add(
        &name("forwarder's CPU a frame, cut / whole"),
        forwarder,
        damaged.cpu_ns_per_frame() / whole_cpu,
    );
    results.add(
        &name("forwarder's CPU, % busy, whole"),
        forwarder,
        f64::midpoint(before.busy, after.busy) * 100.0,
    );
}
