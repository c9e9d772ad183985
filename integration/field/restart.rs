//! A restart is a pause: `dp0` keeps its carrier, and no program sees an error.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Stdio;

use dpillar::internals::config::{Config, Kernel};
use dpillar::internals::lab::{Lab, wait_for};
use nix::sys::signal::Signal::{SIGKILL, SIGTERM};
use nix::sys::signal::kill;
use nix::unistd::Pid;

use crate::support::*;
use crate::watch::*;

/// Whether A's host device has a carrier, and how often that has changed.
fn carrier(lab: &Lab) -> (bool, u32) {
    let device = lab.netlink(A.into(), |it| Ok(it.device("dp0")?));
    let device = device.unwrap().unwrap();
    (device.carrier, device.carrier_changes.unwrap())
}

/// The directory in /proc of the process that keeps the carrier while A's daemon is stopped.
fn holder(lab: &Lab) -> Option<PathBuf> {
    let words = format!("hold-carrier\0{}\0", lab.file(A, "sock").display());
    let mut processes = fs::read_dir("/proc").unwrap().flatten().map(|it| it.path());
    processes.find(|it| fs::read_to_string(it.join("cmdline")).is_ok_and(|it| it.ends_with(&words)))
}

#[test]
fn the_carrier_lasts_through_restarts_that_change_the_configuration() {
    let lab = lab(2, 3);
    lab.accept_xdp().unwrap();
    let before = carrier(&lab);
    let changes: [fn(&mut Config); 4] = [
        |it| it.datapath.workers = 3,
        |it| (it.datapath.workers, it.datapath.offloads) = (1, Some(false)),
        |it| it.datapath.kernel = Kernel::Xdp,
        |it| it.datapath.kernel = Kernel::Off,
    ];
    for change in changes {
        lab.stop(A, SIGTERM).unwrap();
        lab.configure(A, change).unwrap();
        lab.start([A]).unwrap();
        assert_a_reaches_b(&lab, "a restart");
        assert_eq!(carrier(&lab), before);
    }

    lab.stop(A, SIGTERM).unwrap();
    lab.configure(A, |it| it.host_name = "fabric0".into())
        .unwrap();
    lab.start([A]).unwrap();
    assert_a_reaches_b(&lab, "a change of name");
    lab.stop(A, SIGTERM).unwrap();
    sh(&lab, A, "ip link delete fabric0");
    eventually("the holder to end", || holder(&lab).is_none());
    lab.configure(A, |it| it.host_name = "dp0".into()).unwrap();
    lab.start([A]).unwrap();
    assert_a_reaches_b(&lab, "the device's removal");

    // A crash is no pause.
    lab.stop(A, SIGKILL).unwrap();
    assert!(!carrier(&lab).0);
}

#[test]
fn a_daemon_that_stays_stopped_leaves_no_pipe_or_lock_and_soon_no_carrier() {
    let lab = idle_ring(2);
    let lock = lab.file(A, "flock");
    let mut command = daemon_command(&lab, A, &["flock", "--no-fork", lock.to_str().unwrap()]);
    command.stdout(Stdio::piped()).stderr(Stdio::piped());
    let daemon = lab.within(A.into(), || command.spawn()).unwrap().unwrap();
    let mut daemon = Stray(daemon);
    eventually("the daemon", || lab.status(A).is_ok());
    kill(Pid::from_raw(daemon.0.id() as i32), SIGTERM).unwrap();
    std::io::read_to_string(daemon.0.stdout.take().unwrap()).unwrap();
    std::io::read_to_string(daemon.0.stderr.take().unwrap()).unwrap();
    assert_eq!(daemon.code(), Some(0));
    eventually("the lock", || File::open(&lock).unwrap().try_lock().is_ok());

    let process = wait_for("the holder", || Ok(holder(&lab))).unwrap();
    let status = fs::read_to_string(process.join("status")).unwrap();
    assert_eq!(field(&status, "CapPrm"), 0);
    assert!(carrier(&lab).0);
    eventually("the carrier to go", || !carrier(&lab).0);
    assert_eq!(holder(&lab), None);
}

#[test]
fn the_first_release_can_start_while_the_carrier_is_held() {
    let lab = lab(2, 3);
    lab.stop(A, SIGTERM).unwrap();
    assert!(carrier(&lab).0);
    let _released = Stray::released(&lab, A);
    eventually("the daemon", || lab.status(A).is_ok_and(|it| it.healthy));
}
