//! What a daemon costs when there is nothing to do.

use std::time::{Duration, Instant};

use dpillar_config::KernelMode;
use dpillar_lab::wiring::CableSettings;
use dpillar_topology::{Fabric, Port, Server};

use crate::results::Results;
use dpillar_testing::cables::make_like_hardware;
use dpillar_testing::manual_daemon::ManualDaemon;
use dpillar_testing::memory::{bpf_kib, lone_daemon};
use dpillar_testing::*;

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
    results.add("81 daemons", "the busiest, % of a core", busiest(&pids));
    for port in Port::BOTH {
        make_like_hardware(&lab, Server(0), port);
    }
    healthy(&lab);
    let case = "one that polls its NICs with netlink, % of a core";
    results.add("81 daemons", case, busiest(&pids[..1]));
    let largest = pids.iter().map(|&pid| resident_kib(pid)).max().unwrap();
    results.add(
        "81 daemons",
        "the largest, MiB resident",
        largest as f64 / 1024.0,
    );
    drop(lab);
    let case = "one that polls its NICs in sysfs, % of a core";
    results.add("81 daemons", case, polling_in_sysfs());

    for kernel in [KernelMode::Off, KernelMode::Xdp] {
        // The last has the largest table of moves that any fabric has.
        for (n, k) in [(4, 3), (128, 3), (4, 16)] {
            let fabric = Fabric::new(n, k).unwrap();
            let name =
                format!("a lone daemon, kernel {kernel}: MiB resident, with the kernel's maps");
            let case = format!("{fabric}, {} servers", fabric.server_count());
            let lab = lone_daemon(fabric, kernel);
            let pid = pid(&lab, Server(0));
            // The pages of a map that the daemon has mapped are counted twice.
            let kib = resident_kib(pid) + bpf_kib(pid);
            results.add(&name, case, kib as f64 / 1024.0);
        }
    }
}

fn polling_in_sysfs() -> f64 {
    let lab = wired(6, 3, CableSettings::default());
    for port in Port::BOTH {
        make_like_hardware(&lab, Server(0), port);
    }
    lab.start(lab.fabric.servers().skip(1)).unwrap();
    let daemon = ManualDaemon::with_own_sysfs(&lab, Server(0));
    healthy(&lab);
    busiest(&[daemon.0.id()])
}

/// The greatest share of a core, in percent, that one of these processes takes in the next seconds.
fn busiest(pids: &[u32]) -> f64 {
    let (before, start): (Vec<_>, _) = (pids.iter().map(cpu_seconds).collect(), Instant::now());
    std::thread::sleep(Duration::from_secs(10));
    let pairs = pids.iter().zip(before);
    let spent = pairs.map(|(pid, before)| cpu_seconds(pid) - before);
    100.0 * spent.fold(0.0, f64::max) / start.elapsed().as_secs_f64()
}

fn cpu_seconds(pid: &u32) -> f64 {
    let clock = nix::time::clock_getcpuclockid(nix::unistd::Pid::from_raw(*pid as i32));
    Duration::from(clock.unwrap().now().unwrap()).as_secs_f64()
}
