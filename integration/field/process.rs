//! Starting, pausing and stopping.

use dpillar_config::{Config, KernelMode};
use dpillar_lab::Lab;
use dpillar_lab::faults::{FailureMode, LabPart};
use dpillar_lab::supervisor::DaemonProcess;
use dpillar_topology::{Fabric, Port};
use nix::sys::signal::Signal::{SIGCONT, SIGKILL, SIGSTOP, SIGTERM};

use crate::watch::*;
use dpillar_testing::memory::{bpf_kib, lone_daemon};
use dpillar_testing::*;

/// Starts server 0's daemon, which must exit with an error. Returns that error.
#[track_caller]
fn refused(lab: &Lab, wrapper: &[&str]) -> String {
    let daemon = ManualDaemon::start(lab, A, daemon_command(lab, A, wrapper), None);
    assert_eq!(daemon.code(), Some(1));
    let log = log(lab, A);
    log.lines()
        .rfind(|it| it.starts_with("error"))
        .expect(&log)
        .into()
}

#[test]
fn a_second_daemon_is_refused_and_disturbs_nothing() {
    let lab = lab_with_long_hold_time(2, 3);
    let stream = stream(&lab, B, A);
    let changes: [fn(&mut Config); 4] = [
        |_| (),
        |it| it.socket.as_mut_os_string().push("2"),
        |it| it.metrics = None,
        |it| it.host_device = "dp1".into(),
    ];
    for change in changes {
        lab.configure(A, change).unwrap();
        let words = refused(&lab, &[]);
        assert!(
            words.contains("another daemon is already running"),
            "{words}"
        );
    }
    assert!(!sh(&lab, A, "ip link").contains("dp1"));
    assert!(lab.status(A).unwrap().healthy);
    assert_whole(&lab, stream);
}

#[test]
fn what_a_killed_daemon_left_stops_no_start() {
    let lab = lab(2, 3);
    for device in ["dp0", "dp1"] {
        lab.stop(A, SIGKILL).unwrap();
        assert!(lab.file(A, "sock").exists());
        lab.configure(A, |it| it.host_device = device.into())
            .unwrap();
        lab.start([A]).unwrap();
        healthy(&lab);
        transfer(&lab, A, B);
    }
    assert!(!sh(&lab, A, "ip link").contains("dp0"));
}

#[test]
fn a_missing_capability_or_tun_device_is_named_with_its_cure() {
    let lab = idle_ring(2);
    for name in ["net_raw", "net_admin"] {
        let words = refused(&lab, &["setpriv", &format!("--bounding-set=-{name}")]);
        let name = name.to_uppercase();
        assert!(words.contains(&format!("lacks CAP_{name}:")), "{words}");
        assert!(words.contains(&format!("--cap-add {name}")), "{words}");
    }
    let hide = "mount -t tmpfs none /dev/net && exec \"$@\"";
    let words = refused(&lab, &["unshare", "--mount", "sh", "-c", hide, "sh"]);
    assert!(
        words.contains("/dev/net/tun is missing: run `modprobe tun`"),
        "{words}"
    );
}

#[test]
fn a_paused_daemon_reports_its_stall_and_blames_no_neighbour() {
    let lab = idle_ring(3);
    lab.configure(B, |it| it.hello.misses = 7).unwrap();
    lab.configure(C, |it| it.hello.misses = 7).unwrap();
    lab.start(everyone(&lab)).unwrap();
    healthy(&lab);
    let before = log(&lab, A).len();
    lab.signal(A, SIGSTOP).unwrap();
    eventually("the silence to be noticed", || !is_up(&lab, B, Port::Left));
    // The pause outlasts the neighbours' hold time too.
    await_control_frames(&lab, B, 30);
    lab.signal(A, SIGCONT).unwrap();
    wait_for_log(&lab, A, "this daemon stalled");
    healthy(&lab);
    transfer(&lab, A, B);
    let (metrics, said) = (scrape(&lab, A), &log(&lab, A)[before..]);
    assert!(metrics.sum("dpillar_stalls_total") >= 1.0);
    assert_eq!(metrics.sum("dpillar_neighbor_losses_total"), 0.0);
    for blame in ["neighbour lost", "neighbour left", "cable"] {
        assert!(!said.contains(blame), "{said}");
    }
}

#[test]
fn a_jump_of_the_wall_clock_changes_nothing() {
    let lab = idle_ring(3);
    for server in everyone(&lab) {
        lab.configure(server, long_hold_time).unwrap();
    }
    let clock = lab.file(A, "clock");
    let set_year = |year: u32| {
        std::fs::write(lab.file(A, "new"), format!("@{year}-06-01 12:00:00\n")).unwrap();
        std::fs::rename(lab.file(A, "new"), &clock).unwrap();
    };
    let start = || {
        let mut command = daemon_command(&lab, A, &[]);
        command
            .env("LD_PRELOAD", "/usr/$LIB/faketime/libfaketimeMT.so.1")
            .env("FAKETIME_TIMESTAMP_FILE", &clock)
            .env("FAKETIME_NO_CACHE", "1")
            .env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
        ManualDaemon::start(&lab, A, command, None)
    };
    set_year(2030);
    let daemon = start();
    lab.start([B, C]).unwrap();
    healthy(&lab);
    let streams = [stream(&lab, A, B), stream(&lab, B, A)];
    for year in [2036, 2020] {
        set_year(year);
        streams[1].wait_flowing().unwrap();
        // This makes it log the time as it sees it.
        succeeded(cli(&lab, A, "undrain"));
        wait_for_log(&lab, A, &format!("{year}-06-01"));
    }
    streams.into_iter().for_each(|it| assert_whole(&lab, it));
    assert_eq!(total(&lab, "dpillar_neighbor_losses_total"), 0.0);
    let metrics = scrape(&lab, A);
    let under_a_minute = metrics.sum("dpillar_hop_duration_seconds_count") * 60.0;
    assert!(metrics.sum("dpillar_hop_duration_seconds_sum") < under_a_minute);

    drop(daemon);
    set_year(2001);
    let _daemon = start();
    healthy(&lab);
    wait_for_log(&lab, A, "2001-06-01");
    transfer(&lab, B, A);
}

#[test]
fn sigterm_is_obeyed_on_a_silent_network() {
    let lab = lab(2, 3);
    // The first still believes in its neighbours; the second has declared them down.
    for port in Port::BOTH {
        lab.fail(LabPart::Cable(A, port), FailureMode::Silent)
            .unwrap();
    }
    let stop = |server| {
        assert_eq!(lab.stop(server, SIGTERM).unwrap(), DaemonProcess::Exited(0));
        assert!(!lab.file(server, "sock").exists());
    };
    stop(A);
    lab.fail(LabPart::Cable(B, Port::Right), FailureMode::Silent)
        .unwrap();
    wait_for_problem(&lab, B, &["right: no neighbour is heard"]);
    stop(B);
}

#[test]
fn a_daemon_stays_small_in_the_largest_fabrics() {
    // Code and the NICs' rings, which are left out, take the same 15 MiB in any fabric. Sixteen
    // columns need the largest table of moves, which the kernel programs have a copy of.
    for (n, k, limit_mib) in [(128, 3, 7), (4, 16, 17)] {
        let lab = lone_daemon(Fabric::new(n, k).unwrap(), KernelMode::Xdp);
        let daemon = pid(&lab, A);
        let status = std::fs::read_to_string(format!("/proc/{daemon}/status")).unwrap();
        let in_kernel = bpf_kib(daemon);
        assert!(in_kernel > 0, "no BPF map was found");
        let kib = field(&status, "RssAnon") + in_kernel;
        assert!(kib < limit_mib << 10, "DPillar({n},{k}) takes {kib} KiB");
    }
}
