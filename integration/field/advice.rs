//! Mistakes that look like others, in a rack that is not full. No server may name a wrong cause.

use dpillar_config::Config;
use dpillar_lab::wiring::{CableSettings, bridge_name, mac, switch_port_name};
use dpillar_lab::{Lab, Place};
use dpillar_topology::Port::{Left, Right};
use dpillar_topology::{Addressing, Server};

use crate::watch::*;
use dpillar_testing::*;

/// The rack of `dpillar plan --servers 6`, not yet started, with each server's file edited.
fn rack_of_six(edit: impl Fn(Server, &mut Config)) -> Lab {
    let lab = wired_for(first_servers(4, 2, 6), CableSettings::default());
    for server in lab.members.servers() {
        lab.configure(server, |config| edit(server, config))
            .unwrap();
    }
    lab
}

/// Asserts that none of these phrases is in a server's `status` or `faults`, or ever was in its log.
#[track_caller]
fn assert_never_says(lab: &Lab, server: Server, phrases: &[&str]) {
    let problems = lab.status(server).unwrap().problems.join("\n");
    let faults = cli_json(lab, server, "faults");
    let said = format!("{problems}\n{faults}\n{}", log(lab, server));
    for phrase in phrases {
        assert!(!said.contains(phrase), "{phrase:?} in\n{said}");
    }
}

#[test]
fn a_swap_on_every_server_is_mended() {
    let lab = rack_of_six(|_, config| config.interfaces.reverse());
    lab.start(lab.members.servers()).unwrap();
    healthy(&lab);
    for server in lab.members.servers() {
        assert!(lab.status(server).unwrap().swapped);
        assert_never_says(&lab, server, &["are joined", "move it to"]);
    }
}

#[test]
fn exchanged_files_are_named_and_no_cable_is_blamed() {
    let pair = [0, 1].map(|column| {
        first_servers(4, 2, 6)
            .fabric()
            .server_at(column, "00")
            .unwrap()
    });
    let lab = rack_of_six(|server, config| {
        if let Some(at) = pair.iter().position(|&it| it == server) {
            config.identity = pair[1 - at];
        }
    });
    lab.start(lab.members.servers()).unwrap();
    // These hear the two. Swapping the NICs of both would make the very same network.
    for witness in ["0:00", "1:00", "0:01", "1:01", "0:10"] {
        for place in ["0:00", "1:00"] {
            let cause = format!("has the wrong identity, and is really {place}");
            wait_for_problem(&lab, server(&lab, witness), &[&cause]);
        }
    }
    for server in lab.members.servers() {
        assert_never_says(&lab, server, &["are joined", "move it to"]);
    }
}

#[test]
fn another_racks_server_is_named_by_its_address() {
    let (ours, stranger) = (first_servers(4, 2, 5), first_servers(4, 2, 6).last_filled());
    let lab = rack_of_six(|server, config| {
        config.members = ours.clone();
        (config.key_files, config.accept_unsigned) = (Vec::new(), true);
        if server == stranger {
            let (fabric, ipv6) = (config.fabric(), config.addressing.ipv6_prefix());
            config.addressing = Addressing::new(fabric, "10.88.0.0/16".parse().ok(), ipv6).unwrap();
            config.identity = A;
        }
    });
    let script = format!(
        "ip link set {} down; ip link set {} master {}",
        switch_port_name(stranger, Left),
        switch_port_name(stranger, Right),
        bridge_name(lab.fabric.cable(A, Right).0)
    );
    sh(&lab, Place::Switches, &script);
    lab.start(lab.members.servers()).unwrap();
    let address = mac(stranger, Right);
    let cause = format!("the server at {address} is configured for the prefix 10.88.0.0/16");
    wait_for_problem(&lab, A, &[&cause, "unplug it"]);
    for server in ours.servers() {
        eventually("the stranger in `faults`", || {
            let faults = cli_json(&lab, server, "faults");
            faults.to_string().contains(&cause)
        });
        assert_never_says(&lab, server, &["server 0:00 is configured", "correct its"]);
    }
    let ours = Vec::from_iter(ours.servers());
    eventually("our own to work", || lab.ping_all(&ours, false).is_ok());
}
