//! Servers that are busy with their own work: what that costs a ping, and what forwarding for
//! others costs that work.

use std::time::{Duration, Instant};

use nix::time::{ClockId, clock_gettime};
use nix::unistd::Pid;

use crate::forwarding::round_trips;
use crate::generator::{Generator, Spread, pin};
use crate::results::Results;
use crate::rig::{Forwarder, Rig, Scheduling};
use crate::support::{Going, meanwhile};

const PINGS: usize = 1000;

pub fn measure(forwarder: Forwarder, results: &mut Results) {
    if !forwarder.is_a_path() && forwarder != Forwarder::KernelGro {
        return;
    }
    for (scheduling, place) in [
        (Scheduling::AmongOthers, "in the daemons' group"),
        (Scheduling::OwnGroup, "in another group"),
    ] {
        let (rig, mut times) = (Rig::scheduled(forwarder, scheduling), Vec::new());
        meanwhile([spin; 4], || times = round_trips(&rig, PINGS));
        times.sort_by(f64::total_cmp);
        let name = |what| format!("ping over 3 hops, four busy loops {place}: {what}, ms");
        results.add(&name("median"), forwarder, times[PINGS / 2] * 1e3);
        results.add(&name("p99"), forwarder, times[PINGS * 99 / 100] * 1e3);
    }

    let rig = Rig::for_transit(forwarder);
    let generator = Generator::new(&rig.lab, forwarder, Spread::OneFlow);
    let batch_job = |going: &Going| {
        pin(Pid::from_raw(0), 1);
        spin(going)
    };
    let [share] = meanwhile([batch_job], || {
        generator.offer(64, f64::INFINITY, Duration::from_secs(2));
    });
    let name = "a busy loop on the core of a flooded forwarder: its share, %";
    results.add(name, forwarder, share * 100.0);
}

/// Returns the share of a CPU that it got.
fn spin(going: &Going) -> f64 {
    let start = Instant::now();
    while going() {}
    let spent = Duration::from(clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID).unwrap());
    spent.as_secs_f64() / start.elapsed().as_secs_f64()
}
