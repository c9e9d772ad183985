//! An operator's addresses and routes are theirs. The daemon removes none, and none breaks its
//! traffic.

use dpillar_lab::Lab;
use dpillar_topology::Addressing;
use nix::sys::signal::Signal::{SIGHUP, SIGKILL, SIGTERM};

use crate::watch::*;
use dpillar_testing::on_both_paths;
use dpillar_testing::*;

on_both_paths!(other_addresses_and_routes_stay_and_are_never_the_source);

/// Some look much like the daemon's own. The kernel would prefer the last two as sources.
const ADDRESSES: [&str; 6] = [
    "192.0.2.53/32 noprefixroute",
    "10.77.200.5/16 noprefixroute",
    "198.51.100.1/24",
    "2001:db8::53/128 noprefixroute nodad",
    "fd77::ffff/64 noprefixroute nodad",
    "fd77::3:0/112 nodad",
];
const ROUTES: [&str; 4] = [
    "203.0.113.0/26 dev dp0",
    "203.0.113.64/26 dev dp0 proto 77 metric 5",
    "203.0.113.128/26 dev dp0 proto 77 metric 77 table 9",
    "2001:db8:1::/48 dev dp0 metric 77",
];

fn add_operators_things(lab: &Lab) {
    for address in ADDRESSES {
        sh(lab, A, &format!("ip address add dev dp0 {address}"));
    }
    for route in ROUTES {
        sh(lab, A, &format!("ip route add {route}"));
    }
}

#[track_caller]
fn assert_operators_things_stay(lab: &Lab) {
    await_host_check(lab);
    let present = sh(lab, A, "ip address show dp0; ip route show table all");
    for thing in ADDRESSES.iter().chain(&ROUTES) {
        let prefix = thing.split(' ').next().unwrap();
        assert!(present.contains(prefix), "no {prefix} in\n{present}");
    }
}

fn other_addresses_and_routes_stay_and_are_never_the_source(paths: Paths) {
    let lab = paths.lab_with(2, 3, long_hold_time);
    add_operators_things(&lab);
    assert_operators_things_stay(&lab);
    assert_a_reaches_b(&lab, "the operator's changes");

    // The daemon's own address then comes back behind the others.
    sh(&lab, A, "ip address del 10.77.0.1/16 dev dp0");
    assert_a_reaches_b(&lab, "the loss of its address");
    lab.signal(A, SIGHUP).unwrap();
    for signal in [SIGTERM, SIGKILL] {
        lab.stop(A, signal).unwrap();
        lab.start([A]).unwrap();
        assert_a_reaches_b(&lab, "a restart");
    }
    assert_operators_things_stay(&lab);
    assert_eq!(scrape(&lab, A).drops("bad_source"), 0);
}

#[test]
fn a_new_identity_or_prefix_replaces_the_daemons_own_addresses_alone() {
    let lab = lab(2, 3);
    add_operators_things(&lab);
    let prefixes = ("10.88.0.0/24".parse().ok(), "fd77::/80".parse().ok());
    let moved = Addressing::new(lab.fabric, prefixes.0, prefixes.1).unwrap();
    for (addressing, new, old) in [
        (
            lab.addressing(),
            ["10.77.0.3/16", "fd77::3/64"],
            ["10.77.0.1/", "fd77::1/"],
        ),
        (
            moved,
            ["10.88.0.3/24", "fd77::3/80"],
            ["10.77.0.3/", "fd77::3/64"],
        ),
    ] {
        lab.stop(A, SIGKILL).unwrap();
        lab.configure(A, |it| (it.identity, it.addressing) = (C, addressing))
            .unwrap();
        lab.start([A]).unwrap();
        eventually("the daemon", || lab.status(A).is_ok());
        let present = sh(&lab, A, "ip address show dp0");
        assert!(new.iter().all(|it| present.contains(it)), "{present}");
        assert!(!old.iter().any(|it| present.contains(it)), "{present}");
        assert_operators_things_stay(&lab);
    }
}

#[test]
fn its_own_address_serves_as_well_when_a_network_manager_has_put_it_there() {
    let lab = lab(2, 3);
    lab.stop(A, SIGTERM).unwrap();
    let script = "ip address flush dev dp0
        ip address add 10.77.0.1/24 dev dp0; ip address add fd77::1/120 dev dp0";
    sh(&lab, A, script);
    lab.start([A]).unwrap();
    assert_a_reaches_b(&lab, script);
    let present = sh(&lab, A, "ip -brief address show dp0");
    assert!(
        present.trim().ends_with("10.77.0.1/24 fd77::1/120"),
        "{present}"
    );
}
