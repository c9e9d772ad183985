//! NICs that come, go and change.

use dpillar_config::{IoBackend, NicSelector};
use dpillar_lab::wiring::{self, CableSettings};
use dpillar_lab::{Lab, Place};
use dpillar_topology::Port::{Left, Right};
use dpillar_wire::ethernet;

use crate::watch::*;
use dpillar_testing::capture::Capture;
use dpillar_testing::*;

/// Makes the right cable of server 0 again. The NIC has a new MAC address.
fn plug_in(lab: &Lab, index: u32) {
    let (home, switch) = (lab.namespace(A.into()), lab.fabric.cable(A, Right).0);
    let script = format!(
        "ip link add s0r up master sw{} type veth peer name eth1 index {index} netns {}",
        switch.0,
        home.display()
    );
    sh(lab, Place::Switches, &script);
    sh(lab, A, "ip link set eth1 up");
}

#[track_caller]
fn assert_right_port_carries(lab: &Lab) {
    healthy(lab);
    let before = sent(lab, A, Right);
    transfer(lab, A, B);
    assert!(sent(lab, A, Right) > before + 700.0);
}

#[test]
fn a_late_nic_is_waited_for_while_the_other_works() {
    let lab = idle_ring(3);
    sh(&lab, A, "ip link del eth1");
    lab.start(everyone(&lab)).unwrap();
    wait_for_problem(&lab, A, &["right: waiting for a NIC named eth1"]);
    eventually("three seconds", || {
        lab.status(A).unwrap().uptime_seconds >= 3
    });
    transfer(&lab, A, B);
    plug_in(&lab, 9);
    assert_right_port_carries(&lab);
    assert_logged_once(&lab, A, "waiting for a NIC");
}

#[test]
fn a_nic_that_stays_down_costs_no_cpu_and_few_lines() {
    let lab = idle_ring(3);
    lab.configure(B, |it| it.datapath.io = IoBackend::Pnet)
        .unwrap();
    lab.start(everyone(&lab)).unwrap();
    healthy(&lab);
    let set = |state| {
        for (server, nic) in [(A, "eth1"), (B, "eth0")] {
            sh(&lab, server, &format!("ip link set {nic} {state}"));
        }
    };
    let cost = |server| {
        let seconds = scrape(&lab, server).sum("process_cpu_seconds_total");
        (seconds, log(&lab, server).lines().count())
    };
    let before = [A, B].map(cost);
    set("down");
    wait_for_problem(&lab, A, &["eth1 is down", "ip link set eth1 up"]);
    await_control_frames(&lab, A, 100);
    for (server, before) in [A, B].into_iter().zip(before) {
        let (seconds, lines) = cost(server);
        assert!(seconds - before.0 <= 1.0, "{seconds} s of CPU");
        assert!(lines - before.1 < 10, "{}", log(&lab, server));
    }
    transfer(&lab, A, B);
    set("up");
    assert_right_port_carries(&lab);
}

#[test]
fn a_nic_that_is_deleted_and_made_again_is_taken_up() {
    use nix::sys::signal::Signal::{SIGCONT, SIGSTOP};
    let lab = lab(2, 3);
    sh(&lab, A, "ip link del eth1");
    wait_for_problem(&lab, A, &["waiting for a NIC named eth1"]);
    plug_in(&lab, 9);
    assert_right_port_carries(&lab);

    // With the same index, and before the daemon has seen it go.
    lab.signal(A, SIGSTOP).unwrap();
    sh(&lab, A, "ip link del eth1");
    plug_in(&lab, 9);
    eventually("the loss", || !is_up(&lab, B, Left));
    lab.signal(A, SIGCONT).unwrap();
    assert_right_port_carries(&lab);
}

#[test]
fn a_new_mac_address_and_mtu_are_followed_under_traffic() {
    let lab = lab(2, 3);
    let streams = [stream(&lab, A, B), stream(&lab, B, A)];
    let seen = || neighbor(&lab, B, Left).unwrap();
    sh(&lab, A, "ip link set eth1 address 02:00:00:00:00:99");
    eventually("the new address", || {
        seen().mac.as_deref() == Some("02:00:00:00:00:99")
    });
    assert_right_port_carries(&lab);
    for mtu in [1400, 1500] {
        sh(&lab, A, &format!("ip link set eth1 mtu {mtu}"));
        eventually("the new MTU", || {
            let host = sh(&lab, A, "ip link show dp0");
            seen().mtu == Some(mtu) && host.contains(&format!("mtu {}", mtu - 18))
        });
        assert_right_port_carries(&lab);
        transfer(&lab, B, A);
    }
    for stream in streams {
        assert_eq!(stream.finish().unwrap().corrupt, 0);
    }
}

#[test]
fn no_frame_is_read_twice_while_a_nic_gets_new_sockets() {
    let lab = lab_with_long_hold_time(2, 3);
    let stream = stream(&lab, B, A);
    for mtu in [1400, 1500, 1400] {
        sh(&lab, A, &format!("ip link set eth1 mtu {mtu}"));
        eventually("the new MTU", || {
            neighbor(&lab, B, Left).unwrap().mtu == Some(mtu)
        });
    }
    // A second copy counts as reordered.
    assert_eq!(stream.finish().unwrap().reordered, 0);
}

#[test]
fn jumbo_frames_pass_at_their_full_size() {
    for (mtu, io) in [
        (9000, IoBackend::Pnet),
        (9000, IoBackend::Ring),
        (9500, IoBackend::Ring),
        (9500, IoBackend::Pnet),
    ] {
        let lab = lab_with(2, 4, CableSettings { mtu, rate: None }, |it| {
            it.datapath.io = io
        });
        all_links_fold(&lab);
        let capture = Capture::start(&lab);
        sh(
            &lab,
            A,
            &format!("ping -c 1 -M do -s {} 10.77.0.3", mtu - 18 - 28),
        );
        let lengths: Vec<_> = capture.frames().iter().map(Vec::len).collect();
        assert_eq!(lengths, [ethernet::LEN + mtu as usize - 18; 4]);
        transfer(&lab, A, C);
    }
}

#[test]
fn nothing_that_netlink_says_of_any_device_costs_a_nic() {
    let lab = idle_ring(3);
    let by_mac = NicSelector::Mac(wiring::mac(A, Right));
    for server in everyone(&lab) {
        lab.configure(server, long_hold_time).unwrap();
    }
    lab.configure(A, |it| it.interfaces[1] = by_mac).unwrap();
    lab.start(everyone(&lab)).unwrap();
    healthy(&lab);
    let streams = [stream(&lab, A, B), stream(&lab, C, A)];
    let oddities = r#"odd=$(printf 'caf\351')
        for device in eth0 eth1 dp0 lo; do ip link set $device alias "$odd"; done
        ip link property add dev eth0 altname "$odd"
        ip link set eth1 name "$odd$(printf '\033')" || true
        ip link add "x$odd" up type veth peer "y$odd"
        ip address add 192.0.2.1/24 dev eth0 label "eth0:$odd"
        ip address add 192.0.2.9 peer 192.0.2.10 dev dp0 label "dp0:$odd"
        for n in $(seq 300); do
            echo "link property add dev eth0 altname $(printf '%0120d' "$n")"
        done | ip -batch -"#;
    // More news than the daemon's socket holds.
    let storm = r#"for n in $(seq 100); do echo "link add v$n up type veth peer w$n"; done | ip -batch -
        for n in $(seq 5000); do
            echo "route add blackhole 198.18.$((n / 250)).$((n % 250))"
        done | ip -batch -"#;
    for script in [oddities, storm] {
        sh(&lab, A, script);
        await_host_check(&lab);
    }
    streams.into_iter().for_each(|it| assert_whole(&lab, it));
    assert_eq!(total(&lab, "dpillar_neighbor_losses_total"), 0.0);

    // A new daemon must find its way among all that, too.
    lab.stop(A, nix::sys::signal::Signal::SIGTERM).unwrap();
    lab.start([A]).unwrap();
    assert_a_reaches_b(&lab, "a restart");
    let shown = succeeded(cli(&lab, A, "status"));
    assert!(!shown.contains('\x1b'), "{shown}");
}

#[test]
fn a_nic_that_a_bridge_has_taken_is_named_as_that() {
    let lab = lab(2, 3);
    sh(
        &lab,
        A,
        "ip link add br0 up type bridge; ip link set eth1 master br0",
    );
    wait_for_problem(&lab, A, &["right: eth1 belongs to a bridge", "nomaster"]);
    assert_eq!(lab.status(A).unwrap().problems.len(), 1);
    sh(&lab, A, "ip link set eth1 nomaster");
    assert_right_port_carries(&lab);
}

#[test]
fn new_sockets_on_a_nic_take_no_more_memory() {
    let lab = lab_with_long_hold_time(2, 3);
    let before = heap_kib(pid(&lab, A));
    for mtu in [1400, 1500].repeat(10) {
        sh(&lab, A, &format!("ip link set eth1 mtu {mtu}"));
        eventually("the new MTU", || {
            lab.status(A).unwrap().host.mtu == mtu - 18
        });
    }
    let after = heap_kib(pid(&lab, A));
    // One port's buffers take about a third of this.
    assert!(after < before + 1024, "from {before} KiB to {after}");
    assert_right_port_carries(&lab);
}
