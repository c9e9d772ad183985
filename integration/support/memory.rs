//! The memory of one daemon in a fabric too large to run.

use dpillar_config::KernelMode;
use dpillar_lab::Lab;
use dpillar_lab::wiring::CableSettings;
use dpillar_topology::{Addressing, Fabric, Server};

use super::{eventually, field, log, wired};

/// Runs server 0 of `fabric` alone, until it has searched the fabric for whom it can reach.
pub fn lone_daemon(fabric: Fabric, kernel: KernelMode) -> Lab {
    let lab = wired(2, 2, CableSettings::default());
    let addressing = Addressing::new(fabric, Some("10.0.0.0/8".parse().unwrap()), None);
    let edited = lab.configure(Server(0), |config| {
        config.addressing = addressing.unwrap();
        config.datapath.kernel = kernel;
    });
    edited.unwrap();
    lab.start([Server(0)]).unwrap();
    let running = || log(&lab, Server(0)).contains("no neighbour is heard");
    eventually("the daemon to settle", running);
    eventually("every other server to count as unreachable", || {
        lab.status(Server(0)).unwrap().unreachable + 1 == fabric.server_count() as usize
    });
    assert_eq!(lab.status(Server(0)).unwrap().kernel, kernel);
    lab
}

/// What the kernel holds for a process's BPF maps and programs.
pub fn bpf_kib(pid: u32) -> u64 {
    let descriptors = std::fs::read_dir(format!("/proc/{pid}/fdinfo")).unwrap();
    let texts = descriptors.filter_map(|it| std::fs::read_to_string(it.ok()?.path()).ok());
    let of_bpf = texts.filter(|text| text.contains("memlock:"));
    of_bpf.map(|text| field(&text, "memlock")).sum::<u64>() / 1024
}
