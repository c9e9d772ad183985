//! The daemon on real drivers: Debian's kernel under QEMU, as one server of a lab.
//! `docs/reference/drivers.md` has the commands, and what each driver allows.

mod agent;
mod cable;
mod driver;
mod exchange;
mod filters;
mod initrd;
mod offloads;
mod qemu;
mod rig;
mod traffic;

use std::sync::Mutex;
use std::time::Duration;

use cable::Obstacle;
use dpillar_config::IoBackend;
use dpillar_topology::Port;
use driver::{Driver, JUMBO_MTU, STANDARD_MTU};
use rig::{Mode, Rig};

/// A guest keeps two cores busy, so the tests take turns.
static MACHINE: Mutex<()> = Mutex::new(());

const MODES: [Mode; 6] = [
    Mode::RING,
    Mode::UserSpace {
        io: IoBackend::Pnet,
        workers: 1,
    },
    Mode::UserSpace {
        io: IoBackend::Ring,
        workers: 2,
    },
    Mode::UserSpace {
        io: IoBackend::Pnet,
        workers: 2,
    },
    Mode::TC,
    Mode::XDP,
];

#[test]
#[ignore = "long: an emulated driver"]
fn every_mode_on_e1000e() {
    test_every_mode(Driver::E1000e);
}

#[test]
#[ignore = "long: an emulated driver"]
fn every_mode_on_virtio_net() {
    test_every_mode(Driver::VirtioNet);
}

#[test]
#[ignore = "long: an emulated driver"]
fn every_mode_on_igb() {
    test_every_mode(Driver::Igb);
}

#[test]
#[ignore = "long: an emulated driver"]
fn every_mode_on_vmxnet3() {
    test_every_mode(Driver::Vmxnet3);
}

/// Prints figures, which mean something only on an idle host.
#[test]
#[ignore = "a measurement"]
fn gaps_after_a_pulled_cable() {
    const PULLS: usize = 9;
    agent::take_over_in_guest();
    let _turn = MACHINE.lock();
    for driver in Driver::ALL {
        let mut rig = Rig::new(driver);
        rig.start(Mode::RING);
        let ports = || Port::BOTH.into_iter().cycle().take(PULLS);
        for obstacle in [Obstacle::EventsHeldBack, Obstacle::RtnlLockHeld] {
            let gaps = ports().map(|port| cable::pull_and_restore(&mut rig, port, obstacle));
            let gaps = summary(gaps.collect());
            rig.note(&format!("gap in the stream, {obstacle:?}: {gaps}"));
        }
        let delays = ports().map(|port| cable::time_the_driver(&mut rig, port));
        let delays = summary(delays.collect());
        rig.note(&format!("delay of the driver alone: {delays}"));
        rig.assert_kernel_log_is_clean();
    }
}

fn test_every_mode(driver: Driver) {
    agent::take_over_in_guest();
    let _turn = MACHINE.lock();
    let mut rig = Rig::new(driver);
    for mtu in [STANDARD_MTU, JUMBO_MTU] {
        rig.set_mtu(mtu);
        for mode in MODES {
            test_mode(&mut rig, mode);
        }
    }
    if driver == Driver::VirtioNet {
        rig.set_mtu(STANDARD_MTU);
        for mode in [Mode::RING, Mode::TC] {
            offloads::assert_control_frames_pass_a_flood(&mut rig, mode);
        }
    }
    filters::assert_filters_are_kept_right(&mut rig);
    rig.assert_kernel_log_is_clean();
}

fn test_mode(rig: &mut Rig, mode: Mode) {
    rig.start(mode);
    let (mtu, place) = (rig.mtu, rig.in_force().mode.location());
    rig.note(&format!("{mode} at MTU {mtu} forwards in {place}"));
    if let Mode::UserSpace { workers: 2.., .. } = mode {
        // With receive packet steering, the kernel checks the queue that each packet came in on.
        rig.guest
            .sh("for queue in /sys/class/net/dp0/queues/rx-*; do echo 3 >$queue/rps_cpus; done");
        traffic::assert_workers_share_flows(rig);
    }
    if mtu == STANDARD_MTU && [Mode::RING, Mode::TC, Mode::XDP].contains(&mode) {
        // The stream enters by the left cable and leaves by the right.
        for port in Port::BOTH {
            let gap = cable::pull_and_restore(rig, port, Obstacle::EventsHeldBack).as_millis();
            rig.note(&format!("  a gap of {gap} ms without the {port} cable"));
        }
    }
    traffic::assert_carries(rig);
    offloads::assert_offloads_are_on(rig);
    if mtu == STANDARD_MTU && [Mode::RING, Mode::TC].contains(&mode) {
        offloads::assert_the_nic_segments(rig);
    }
    rig.stop();
    filters::assert_none_is_left(rig);
}

fn summary(times: Vec<Duration>) -> String {
    let milliseconds: Vec<_> = times.iter().map(Duration::as_millis).collect();
    let mut sorted = milliseconds.clone();
    sorted.sort();
    let median = sorted[sorted.len() / 2];
    format!("median {median} ms of {milliseconds:?}")
}
