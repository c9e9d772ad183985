//! Servers that are busy with their own work: what that costs a ping, and what forwarding for
//! others costs that work.

use std::time::{Duration, Instant};

use dpillar_topology::Server;
use nix::time::{ClockId, clock_gettime};
use nix::unistd::Pid;

use crate::generator::{Generator, Spread, pin};
use crate::results::Results;
use crate::rig::{Forwarder, Rig, Scheduling};
use dpillar_testing::{KeepRunning, meanwhile, sh};

const PINGS: usize = 1000;

pub fn measure(forwarder: Forwarder, results: &mut Results) {
    if !forwarder.is_a_path() && forwarder != Forwarder::KernelGro {
        return;
    }
    for (scheduling, place) in [
        (Scheduling::Favoured, "in another group"),
        (Scheduling::AmongOthers, "in the daemons' group"),
    ] {
        let (rig, mut times) = (Rig::scheduled(forwarder, scheduling), Vec::new());
        meanwhile([spin; 4], || times = round_trips(&rig));
        times.sort_by(f64::total_cmp);
        let name = |what| format!("ping over 3 hops, four busy loops {place}: {what}, ms");
        results.add(&name("median"), forwarder, times[PINGS / 2]);
        results.add(&name("p99"), forwarder, times[PINGS * 99 / 100]);
    }

    let rig = Rig::for_flood(forwarder, Scheduling::Favoured);
    let generator = Generator::new(&rig.lab, forwarder, Spread::OneFlow);
    let batch_job = |keep_running: &KeepRunning| {
        pin(Pid::from_raw(0), 1);
        spin(keep_running)
    };
    let [share] = meanwhile([batch_job], || {
        generator.offer(64, f64::INFINITY, Duration::from_secs(2));
    });
    let name = "a busy loop on the core of a flooded forwarder: its share, %";
    results.add(name, forwarder, share * 100.0);
}

/// In milliseconds, and infinite for a ping that was lost.
///
/// ping(8) takes a reply's time from the kernel, and so leaves out its own wait for a CPU.
fn round_trips(rig: &Rig) -> Vec<f64> {
    let command = format!("ping -c {PINGS} -i 0.005 10.77.0.4");
    let report = sh(&rig.lab, Server(0), &command);
    let time = |line: &str| {
        line.split_once("time=")?
            .1
            .strip_suffix(" ms")?
            .parse()
            .ok()
    };
    let mut times: Vec<f64> = report.lines().filter_map(time).collect();
    times.resize(PINGS, f64::INFINITY);
    times
}

/// Returns the share of a CPU that it got.
fn spin(keep_running: &KeepRunning) -> f64 {
    let start = Instant::now();
    while keep_running() {}
    let spent = Duration::from(clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID).unwrap());
    spent.as_secs_f64() / start.elapsed().as_secs_f64()
}
