//! A lost carrier that the kernel is slow to announce. The benchmark measures how soon it is
//! noticed.

use std::time::Duration;

use dpillar_config::{Config, NicSelector};
use dpillar_lab::faults::{FailureMode, LabPart};
use dpillar_lab::wiring::switch_port_name;
use dpillar_lab::{Lab, Place, wait_for};
use dpillar_topology::Port::Right;
use nix::sys::ptrace;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::watch::*;
use dpillar_testing::cables::{add_witness, make_like_hardware, plug_in};
use dpillar_testing::on_both_paths;
use dpillar_testing::*;

on_both_paths!(even_while_netlink_hangs, a_brief_loss_takes_the_links_down);

/// Shows that the daemon knows of a cut while the kernel still holds back an earlier one, on a
/// device that nobody polls. A daemon that went by notifications would learn of both at once.
fn assert_noticed_before_it_is_announced(lab: &Lab) {
    add_witness(lab, A);
    // Asking for one device would make the kernel announce its state, and listing them all does
    // not.
    let is_announced_as = |state: &str| {
        let line = sh(lab, A, "ip -oneline link | grep witness");
        line.contains(&format!("state {state}"))
    };
    let (cable, has_carrier) = (LabPart::Cable(A, Right), || {
        lab.status(A).unwrap().ports[1].carrier
    });
    eventually("a cut that is noticed first", || {
        plug_in(lab, A, Right);
        sh(lab, Place::Switches, "ip link set far up");
        eventually("the carriers", || is_announced_as("UP") && has_carrier());
        sh(lab, Place::Switches, "ip link set far down");
        lab.fail(cable, FailureMode::Dead).unwrap();
        eventually("the loss", || !has_carrier());
        is_announced_as("UP")
    });
    assert!(!is_up(lab, A, Right));
    plug_in(lab, A, Right);
    healthy(lab);
}

#[test]
fn a_lost_carrier_is_noticed_before_the_kernel_announces_it() {
    let lab = idle_ring(3);
    make_like_hardware(&lab, A, Right);
    lab.start(everyone(&lab)).unwrap();
    assert_noticed_before_it_is_announced(&lab);
}

#[test]
fn so_is_that_of_the_nic_below_a_stacked_device() {
    let lab = idle_ring(3);
    make_like_hardware(&lab, A, Right);
    sh(&lab, A, "ip link add link eth1 name upper up type macvlan");
    let upper = NicSelector::Name("upper".into());
    lab.configure(A, |it| it.interfaces[1] = upper).unwrap();
    lab.start(everyone(&lab)).unwrap();
    assert_noticed_before_it_is_announced(&lab);
}

/// Only a daemon that sees its own devices in `/sys` can do without the RTNL lock.
fn even_while_netlink_hangs(paths: Paths) {
    let lab = idle_ring(3);
    lab.configure(A, |config| paths.configure(config)).unwrap();
    make_like_hardware(&lab, A, Right);
    lab.start([B, C]).unwrap();
    let daemon = ManualDaemon::with_own_sysfs(&lab, A);
    healthy(&lab);
    assert_eq!(lab.status(A).unwrap().kernel_fallback, None);
    assert_noticed_before_it_is_announced(&lab);

    let thread = daemon.hang("devices");
    lab.fail(LabPart::Cable(A, Right), FailureMode::Dead)
        .unwrap();
    // Missing hellos would give another cause.
    let named = wait_for("the cause", || {
        let faults = String::from_utf8(cli(&lab, C, "faults").stdout)?;
        Ok(faults.contains("has no carrier").then_some(()))
    });
    ptrace::detach(thread, None).unwrap();
    named.unwrap();
    wait_for_problem(&lab, A, &["eth1 has no carrier"]);
    plug_in(&lab, A, Right);
    healthy(&lab);
}

/// The carrier is back before the daemon can look, but the switch does not forward yet. The hold
/// time is longer than the test waits, so only the count of carrier changes can explain the detour.
fn a_brief_loss_takes_the_links_down(paths: Paths) {
    for (is_like_hardware, has_own_sysfs) in [(true, true), (true, false), (false, false)] {
        let lab = idle_ring(3);
        let slow_hellos = |config: &mut Config| {
            config.hello.interval = Duration::from_secs(10);
            config.hello.misses = 100;
        };
        for server in everyone(&lab) {
            lab.configure(server, slow_hellos).unwrap();
        }
        lab.configure(A, |config| paths.configure(config)).unwrap();
        if is_like_hardware {
            make_like_hardware(&lab, A, Right);
        }
        let port = switch_port_name(A, Right);
        eventually("the switch to forward", || {
            let state = sh(
                &lab,
                Place::Switches,
                &format!("bridge link show dev {port}"),
            );
            state.contains("forwarding")
        });
        lab.start([B, C]).unwrap();
        let daemon = if has_own_sysfs {
            ManualDaemon::with_own_sysfs(&lab, A)
        } else {
            ManualDaemon::start(&lab, A, daemon_command(&lab, A, &[]), None)
        };
        healthy(&lab);

        let pid = Pid::from_raw(daemon.0.id() as i32);
        kill(pid, Signal::SIGSTOP).unwrap();
        let flap = format!("ip link set {port} down nomaster; ip link set {port} up");
        sh(&lab, Place::Switches, &flap);
        kill(pid, Signal::SIGCONT).unwrap();
        eventually("the link to go down", || !is_up(&lab, A, Right));
        eventually("a detour", || lab.ping_all(&[A, B], false).is_ok());
        eventually("the carrier", || lab.status(A).unwrap().ports[1].carrier);
    }
}
