//! Whatever is done to the host device, the daemon carries on or repairs it.

use dpillar_config::KernelMode;
use dpillar_lab::Place;
use nix::sys::signal::Signal::{SIGCONT, SIGSTOP, SIGTERM};

use crate::watch::*;
use dpillar_testing::on_both_paths;
use dpillar_testing::*;

on_both_paths!(
    any_damage_is_repaired,
    traffic_goes_on_under_another_name_while_its_own_is_taken,
    a_device_in_its_place_is_named_and_transit_goes_on,
    a_device_that_was_renamed_while_no_daemon_ran_is_taken_back_with_its_addresses,
);

fn any_damage_is_repaired(paths: Paths) {
    let lab = paths.lab_with(2, 3, |config| {
        long_hold_time(config);
        config.datapath.workers = Some(2);
    });
    let elsewhere = lab.namespace(Place::Switches).display();
    let mode = lab.status(A).unwrap().kernel;
    let mut damages = vec![
        "ip link del dp0".into(),
        "ip address flush dev dp0".into(),
        "ip address del fd77::1/64 dev dp0".into(),
        "ip route flush dev dp0; ip -6 route flush dev dp0".into(),
        "ip route change 10.77.0.0/16 dev dp0 proto 77 metric 77".into(),
        "ip link set dp0 down".into(),
        "ip link set dp0 mtu 1000".into(),
        "ip link set dp0 txqueuelen 0".into(),
        "ip link set dp0 arp on".into(),
        "ip link set dp0 name fab0 || ip -batch - <<E\nlink set dp0 down\nlink set dp0 name fab0\nE"
            .into(),
        "ip link set dp0 down name \"$(printf 'caf\\351')\"".into(),
        format!("ip link set dp0 netns {elsewhere}"),
    ];
    if mode == KernelMode::Off {
        damages.push("ip link set dp0 carrier off".into());
        damages.push("ip tuntap del dp0 mode tun multi_queue".into());
    } else {
        damages.push("ip link set dp0 protodown on".into());
        damages.push("ip tuntap del dp0-tap mode tap multi_queue".into());
        damages.push("ip link del dp0-tap".into());
        let changes = [
            "down name other",
            "mtu 1000",
            "carrier off",
            "txqueuelen 0",
            &format!("netns {elsewhere}"),
        ];
        damages.extend(changes.map(|change| format!("ip link set dp0-tap {change}")));
    }
    for damage in damages {
        // The daemon must not repair the first step before the second is made.
        lab.signal(A, SIGSTOP).unwrap();
        sh(&lab, A, &damage);
        lab.signal(A, SIGCONT).unwrap();
        assert_a_reaches_b(&lab, &damage);
        transfer(&lab, A, B);
        eventually(&damage, || {
            let script = "ip -oneline -details link | grep ' dp0'; ip route; ip -6 route";
            let state = sh(&lab, A, &format!("({script}) || true"));
            let signs = [
                "NOARP,UP,LOWER_UP> mtu 1482",
                "persist on",
                "src 10.77.0.1 ",
                "src fd77::1 ",
            ];
            signs.iter().all(|it| state.contains(it)) && lab.status(A).unwrap().kernel == mode
        });
    }
    eventually("no device to be left elsewhere", || {
        !sh(&lab, Place::Switches, "ip link").contains("dp0")
    });
}

fn traffic_goes_on_under_another_name_while_its_own_is_taken(paths: Paths) {
    let lab = paths.lab_with(2, 3, long_hold_time);
    lab.signal(A, SIGSTOP).unwrap();
    let script = "ip link set dp0 down; ip link set dp0 name fab0; ip link add dp0 type bridge";
    sh(&lab, A, script);
    lab.signal(A, SIGCONT).unwrap();
    assert_a_reaches_b(&lab, script);
    assert_eq!(lab.status(A).unwrap().host.name, "fab0");
    assert_logged_once(&lab, A, "carrying on as fab0");
    sh(&lab, A, "ip link del dp0");
    eventually("its name", || lab.status(A).unwrap().host.name == "dp0");
    assert_a_reaches_b(&lab, "the name came back");
}

fn a_device_in_its_place_is_named_and_transit_goes_on(paths: Paths) {
    let lab = paths.lab_with(2, 5, long_hold_time);
    let transit = stream(&lab, dpillar_topology::Server(4), B);
    lab.signal(A, SIGSTOP).unwrap();
    sh(&lab, A, "ip link del dp0; ip link add dp0 type bridge");
    lab.signal(A, SIGCONT).unwrap();
    wait_for_problem(&lab, A, &["another kind of device has that name"]);
    let status = lab.status(A).unwrap();
    assert!(!status.healthy && !status.ready, "{status:?}");
    transit.wait_flowing().unwrap();
    assert!(lab.status(A).unwrap().packets.forwarded > status.packets.forwarded);
    sh(&lab, A, "ip link del dp0");
    assert_a_reaches_b(&lab, "the name was free");
}

fn a_device_that_was_renamed_while_no_daemon_ran_is_taken_back_with_its_addresses(paths: Paths) {
    let lab = paths.lab(2, 3);
    lab.stop(A, SIGTERM).unwrap();
    let script = "ip address add 192.0.2.53/32 dev dp0
        ip link set dp0 down; ip link set dp0 name fab0; ip link set fab0 up";
    sh(&lab, A, script);
    lab.start([A]).unwrap();
    assert_a_reaches_b(&lab, script);
    assert!(sh(&lab, A, "ip address show dp0").contains("192.0.2.53"));
    assert!(!sh(&lab, A, "ip link").contains("fab0"));
}
