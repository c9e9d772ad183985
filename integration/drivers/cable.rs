//! A cable of the guest is pulled, under a stream that crosses the guest.

use std::time::{Duration, Instant};

use dpillar_lab::traffic::{Ends, UdpStream};
use dpillar_lab::wiring::NICS;
use dpillar_topology::Port;

use crate::agent::AgentRequest;
use crate::rig::{LEFT, RIGHT, Rig};
use dpillar_testing::{cli, eventually};

/// What stands between the driver's noticing a lost carrier and the daemon's.
#[derive(Clone, Copy, Debug)]
pub enum Obstacle {
    EventsHeldBack,
    RtnlLockHeld,
}

/// Pulls a cable and plugs it in again. The daemon must name the cause, and the stream must go
/// round the guest and come back. Returns the gap in the stream, which has a datagram every 1 ms.
pub fn pull_and_restore(rig: &mut Rig, port: Port, obstacle: Obstacle) -> Duration {
    let stream = start_stream(rig);
    wait_until_guest_forwards(rig);
    match obstacle {
        Obstacle::EventsHeldBack => make_kernel_hold_events_back(rig),
        Obstacle::RtnlLockHeld => take_rtnl_lock(rig),
    }
    stream.wait_flowing().unwrap();
    rig.guest.set_link(port, false);
    // This waits for datagrams that were sent after the pull, which must have gone the other way.
    let arrivals = stream.finish().unwrap();
    assert_eq!(arrivals.corrupt, 0);

    wait_until_cause_is_known(rig);
    let problem = format!("{} has no carrier", NICS[port]);
    eventually(&format!("the guest to say that {problem}"), || {
        let problems = rig.status().problems;
        problems.iter().any(|it| it.contains(&problem))
    });

    if let Obstacle::RtnlLockHeld = obstacle {
        // This fails until the module has been loaded whole.
        eventually("the spare devices to go", || {
            let remove = AgentRequest::Shell("rmmod ifb".into());
            rig.guest.ask::<String>(&remove).is_ok()
        });
    }

    let stream = start_stream(rig);
    rig.guest.set_link(port, true);
    rig.wait_whole();
    wait_until_guest_forwards(rig);
    assert_eq!(stream.finish().unwrap().corrupt, 0);
    arrivals.gap
}

/// The time from pulling a cable to the driver's knowing of it, which no daemon can shorten. It
/// includes the way from the agent back to the host.
pub fn time_the_driver(rig: &mut Rig, port: Port) -> Duration {
    let nic = NICS[port].into();
    rig.guest.send(&AgentRequest::AwaitCarrierLoss { nic });
    let pulled = Instant::now();
    rig.guest.set_link(port, false);
    rig.guest.answer::<()>().unwrap();
    let delay = pulled.elapsed();
    wait_until_cause_is_known(rig);
    rig.guest.set_link(port, true);
    rig.wait_whole();
    delay
}

/// Linux announces lost carriers at most once a second, for all devices together. This uses up the
/// announcement of the present second on a spare device, so the next loss meets the worst case.
fn make_kernel_hold_events_back(rig: &mut Rig) {
    const SPARE: &str = "/sys/class/net/dummy0";
    for (carrier, state) in [(1, "up"), (0, "down")] {
        rig.guest.sh(&format!("echo {carrier} >{SPARE}/carrier"));
        // The operational state changes as the event is announced.
        eventually("the spare device's carrier to be announced", || {
            rig.guest.sh(&format!("cat {SPARE}/operstate")).trim() == state
        });
    }
}

/// The module makes all its devices under one hold of the lock, which lasts some tenths of a
/// second.
fn take_rtnl_lock(rig: &mut Rig) {
    rig.guest.sh("modprobe ifb numifbs=300 >/dev/null 2>&1 &
         until [ -e /sys/class/net/ifb0 ]; do usleep 5000; done");
}

fn start_stream(rig: &Rig) -> UdpStream {
    UdpStream::start(&rig.lab, Ends::new(LEFT, RIGHT), 64).unwrap()
}

/// Waits until another server has heard that a NIC has no carrier.
fn wait_until_cause_is_known(rig: &Rig) {
    eventually("the fabric to hear of the lost carrier", || {
        let faults = cli(&rig.lab, LEFT, "faults").stdout;
        String::from_utf8_lossy(&faults).contains("has no carrier")
    });
}

fn wait_until_guest_forwards(rig: &mut Rig) {
    let goal = rig.status().packets.forwarded + 50;
    eventually("the stream to cross the guest", || {
        rig.status().packets.forwarded >= goal
    });
}
