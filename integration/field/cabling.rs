//! Cables, switches and servers that are not as planned.

use dpillar_config::Config;
use dpillar_lab::faults::{FailureMode, LabPart};
use dpillar_lab::wiring::{CableSettings, bridge_name, switch_port_name};
use dpillar_lab::{Lab, Place, wait_for};
use dpillar_routing::Routing;
use dpillar_topology::Port::{self, Left, Right};
use dpillar_topology::{Addressing, Fabric, Server};
use serde_json::Value;

use dpillar_wire::fold::FoldedView;
use dpillar_wire::ip::UDP;

use crate::tap::Tap;
use crate::watch::*;
use dpillar_testing::capture::assert_shortest_paths;
use dpillar_testing::*;

/// Waits until `faults` on every server lists one cause, which has all these words.
#[track_caller]
fn is_the_only_fault(lab: &Lab, words: &[&str]) {
    let mut told = Value::Null;
    let agreed = wait_for("the cause", || {
        let names_it = |server| {
            told = cli_json(lab, server, "faults")["faults"].take();
            let cause = told[0]["cause"].as_str().unwrap_or_default();
            told[1].is_null() && words.iter().all(|word| cause.contains(word))
        };
        Ok(lab.fabric.servers().all(names_it).then_some(()))
    });
    assert!(agreed.is_ok(), "expected {words:?}, but was told {told}");
}

/// Waits until these words are in the one problem that a server has.
#[track_caller]
fn is_the_only_problem(lab: &Lab, server: Server, words: &[&str]) {
    wait_for_problem(lab, server, words);
    eventually("no other problem", || {
        lab.status(server).unwrap().problems.len() == 1
    });
}

/// A lab in which server 1 is configured amiss.
fn with_misconfigured_server(n: u32, k: u32, edit: impl FnOnce(&mut Config)) -> Lab {
    let lab = wired(n, k, CableSettings::default());
    lab.configure(B, edit).unwrap();
    lab.start(everyone(&lab)).unwrap();
    lab
}

/// All the others reach each other, and no data goes to or from server 1.
#[track_caller]
fn assert_isolated(lab: &Lab) {
    let others: Vec<_> = lab.fabric.servers().filter(|&it| it != B).collect();
    let sender = lab.udp(C, false).unwrap();
    eventually("the others to work", || {
        let _ = sender.send_to(b"x", (lab.address(B, false), 9));
        lab.ping_all(&others, false).is_ok()
    });
    assert_eq!(scrape(lab, B).sum("dpillar_port_frames_total"), 0.0);
    assert_eq!(
        scrape(lab, B).sum("dpillar_neighbors{port=\"left\",state=\"up\"}"),
        0.0
    );
}

#[test]
fn swapped_nics_are_used_the_right_way_round() {
    let lab = with_misconfigured_server(2, 4, |config| config.interfaces.reverse());
    healthy(&lab);
    for server in everyone(&lab) {
        assert_eq!(lab.status(server).unwrap().swapped, server == B);
    }
    assert_shortest_paths(&lab, |_, _| true);
}

#[test]
fn a_cable_to_the_wrong_switch_is_named_and_not_used() {
    let lab = lab(2, 5);
    let (own, wrong) = (lab.fabric.cable(A, Right).0, lab.fabric.cable(C, Right).0);
    let plug = |switch| {
        let script = format!("ip link set s0r master {}", bridge_name(switch));
        sh(&lab, Place::Switches, &script)
    };
    plug(wrong);
    let [heard, expected] = [wrong, own].map(|switch| lab.fabric.switch_name(switch));
    wait_for_problem(&lab, A, &["right: heard 2:00000", &heard, &expected]);
    wait_for_problem(
        &lab,
        C,
        &["right: heard 0:00000", &heard, &expected, "wrong switch"],
    );
    is_the_only_fault(
        &lab,
        &["the right cable of 0:00000 is in the wrong switch", &heard],
    );
    assert_shortest_paths(&lab, |server, port| (server, port) != (A, Right));
    plug(own);
    healthy(&lab);
}

#[test]
fn two_servers_with_one_identity_are_named_and_get_none_of_each_others_traffic() {
    let lab = with_misconfigured_server(4, 2, |config| config.identity = A);
    for twin in [A, B] {
        wait_for_problem(
            &lab,
            twin,
            &["heard 0:00", "the same identity as this server"],
        );
    }
    let witness = server(&lab, "1:00");
    let cause = "the server that is cabled as 0:01 has the identity 0:00";
    is_the_only_problem(&lab, witness, &[cause]);
    assert_isolated(&lab);
}

#[test]
fn two_nics_with_one_mac_address_are_named_and_no_cable_is_blamed() {
    let (lab, shared) = (lab(4, 2), "02:00:00:00:00:aa");
    for server in [A, B] {
        sh(&lab, server, &format!("ip link set eth1 address {shared}"));
    }
    let words = [
        "right NIC of 0:00",
        "right NIC of 0:01",
        "same MAC address",
        shared,
    ];
    is_the_only_fault(&lab, &words);
    for server in [A, B, server(&lab, "1:00"), server(&lab, "1:01")] {
        is_the_only_problem(&lab, server, &words);
    }
    assert_shortest_paths(&lab, |server, port| {
        port == Left || ![A, B].contains(&server)
    });
    sh(&lab, B, "ip link set eth1 address 02:00:00:00:00:bb");
    healthy(&lab);
}

#[test]
fn joined_switches_are_named_and_no_server_is_blamed() {
    let lab = lab(4, 2);
    let [one, other] = [A, C].map(|server| bridge_name(lab.fabric.cable(server, Right).0));
    let script = format!(
        "ip link add trunk0 type veth peer trunk1
         ip link set trunk0 master {one} up
         ip link set trunk1 master {other} up"
    );
    sh(&lab, Place::Switches, &script);
    let words = ["switches sw0:0 and sw0:1 are joined"];
    is_the_only_fault(&lab, &words);
    for server in everyone(&lab) {
        is_the_only_problem(&lab, server, &words);
    }
    assert_shortest_paths(&lab, |_, _| true);
    sh(&lab, Place::Switches, "ip link delete trunk0");
    healthy(&lab);
}

#[test]
fn a_server_that_disagrees_is_named_and_not_used() {
    let size = |n, k| Addressing::with_defaults(Fabric::new(n, k).unwrap());
    let usual = size(2, 3);
    let prefix = Some("10.88.0.0/16".parse().unwrap());
    let prefix = Addressing::new(usual.fabric(), prefix, usual.ipv6_prefix()).unwrap();
    for (addressing, routing, words) in [
        (size(4, 3), Routing::Min, ["DPillar(4,3)", "DPillar(2,3)"]),
        (size(2, 4), Routing::Min, ["DPillar(2,4)", "DPillar(2,3)"]),
        (prefix, Routing::Min, ["10.88.0.0/16", "10.77.0.0/16"]),
        (usual, Routing::Sp, ["routing", "min-ecmp"]),
    ] {
        let lab = with_misconfigured_server(2, 3, |it| {
            (it.addressing, it.routing) = (addressing, routing)
        });
        wait_for_problem(&lab, A, &words);
        wait_for_problem(&lab, B, &words);
        assert_isolated(&lab);
    }
}

#[test]
fn neither_end_uses_a_one_way_cable() {
    for (how, hearer) in [(FailureMode::Deaf, B), (FailureMode::Mute, A)] {
        let lab = lab(2, 3);
        lab.fail(LabPart::Cable(A, Right), how).unwrap();
        wait_for_problem(&lab, hearer, &["one-way link"]);
        assert!(!is_up(&lab, A, Right) && !is_up(&lab, B, Left));
        transfer(&lab, A, B);
        assert_eq!((sent(&lab, A, Right), sent(&lab, B, Left)), (0.0, 0.0));
    }
}

fn set_switch_port_mtu(lab: &Lab, server: Server, port: Port, mtu: u32) {
    let name = switch_port_name(server, port);
    sh(
        lab,
        Place::Switches,
        &format!("ip link set {name} mtu {mtu}"),
    );
}

#[test]
fn a_switch_port_with_a_smaller_mtu_is_named_and_stalls_no_transfer() {
    let lab = lab(4, 2);
    set_switch_port_mtu(&lab, A, Right, 1400);
    // This starts before anybody knows.
    transfer(&lab, A, B);
    wait_for_problem(&lab, A, &["right:", "MTU of 1500", "this server's port"]);
    wait_for_problem(&lab, B, &["small frames to 0:00 arrive", "their port"]);
    set_switch_port_mtu(&lab, A, Right, 1500);
    healthy(&lab);
}

/// Jumbo frames are being brought in: two servers have them, but not their switch or its others.
#[test]
fn no_frame_is_larger_than_the_switch_was_tested_for() {
    let lab = lab(4, 2);
    for server in [A, B] {
        sh(
            &lab,
            server,
            "ip link set eth0 mtu 9000; ip link set eth1 mtu 9000",
        );
        eventually("the MTU", || lab.status(server).unwrap().host.mtu == 8982);
    }
    healthy(&lab);
    transfer(&lab, A, B);
}

#[test]
fn a_forgetful_switch_floods_no_one_way_traffic() {
    let lab = lab_with_long_hold_time(4, 2);
    let switch = lab.fabric.cable(A, Right).0;
    let forget_after = |centiseconds: u32| {
        let name = bridge_name(switch);
        let script = format!("ip link set {name} type bridge ageing_time {centiseconds}");
        sh(&lab, Place::Switches, &script)
    };
    let bystander = server(&lab, "1:00");
    all_links_fold(&lab);
    let tap = Tap::nic_for_ipv4(&lab, bystander, Left);
    let is_udp =
        |frame: &&Vec<u8>| FoldedView::parse(frame).is_ok_and(|it| it.packet.protocol == UDP);
    let flooded = || tap.received().iter().filter(is_udp).count();
    // An idle port sends from its fabric address once a second.
    forget_after(200);
    let stream = stream(&lab, A, B);
    eventually("twice as long", || sent(&lab, A, Right) > 4000.0);
    assert_eq!(flooded(), 0);

    // A switch that remembers nothing does flood, and the bystander's daemon takes no notice.
    forget_after(0);
    stream.wait_flowing().unwrap();
    assert_whole(&lab, stream);
    assert!(flooded() > 0);
    let metrics = scrape(&lab, bystander);
    assert_eq!(metrics.sum("dpillar_port_frames_total"), 0.0);
    assert_eq!(metrics.sum("dpillar_drops_total"), 0.0);
}
