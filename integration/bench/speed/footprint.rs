//! What a daemon costs when there is nothing to do.

use std::time::{Duration, Instant};

use dpillar::internals::lab::wiring::Cables;
use dpillar::topology::{Addressing, Fabric, Server};

use crate::results::Results;
use crate::support::*;

pub fn measure(results: &mut Results) {
    let start = Instant::now();
    let lab = lab(6, 3);
    results.add(
        "81 daemons",
        "seconds to come up",
        start.elapsed().as_secs_f64(),
    );
    let pids: Vec<_> = lab
        .fabric
        .servers()
        .map(|server| pid(&lab, server))
        .collect();
    let (before, start): (Vec<_>, _) = (pids.iter().map(cpu_seconds).collect(), Instant::now());
    std::thread::sleep(Duration::from_secs(5));
    let spent = pids
        .iter()
        .zip(before)
        .map(|(pid, before)| cpu_seconds(pid) - before);
    let busiest = spent.fold(0.0, f64::max) / start.elapsed().as_secs_f64();
    results.add("81 daemons", "the busiest, % of a core", busiest * 100.0);
    let largest = pids.iter().map(|&pid| resident_kib(pid)).max().unwrap();
    results.add(
        "81 daemons",
        "the largest, MiB resident",
        largest as f64 / 1024.0,
    );
    drop(lab);

    for n in [4, 128] {
        let (lab, fabric) = (wired(2, 2, Cables::default()), Fabric::new(n, 3).unwrap());
        let addressing = Addressing::new(fabric, Some("10.0.0.0/8".parse().unwrap()), None);
        lab.configure(Server(0), |config| config.addressing = addressing.unwrap())
            .unwrap();
        lab.start([Server(0)]).unwrap();
        let running = || log(&lab, Server(0)).contains("no neighbour is heard");
        eventually("the daemon to settle", running);
        let case = format!("{} servers", fabric.server_count());
        results.add(
            "a lone daemon: MiB resident",
            case,
            resident_kib(pid(&lab, Server(0))) as f64 / 1024.0,
        );
    }
}

fn cpu_seconds(pid: &u32) -> f64 {
    let clock = nix::time::clock_getcpuclockid(nix::unistd::Pid::from_raw(*pid as i32));
    Duration::from(clock.unwrap().now().unwrap()).as_secs_f64()
}
