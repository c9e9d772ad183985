//! Links that pass hellos and lose data, on real daemons. The simulator's tests of the same faults
//! hold the limits on time.

use dpillar_api::Request;
use dpillar_diagnostics::Diagnosis;
use dpillar_lab::loss::DropDirection;
use dpillar_lab::traffic::{Ends, TcpConnection, UdpStream};
use dpillar_lab::wiring::{mac, switch_port_name};
use dpillar_lab::{Lab, Place};
use dpillar_topology::{Port, Server};

use crate::{assert_faults, part};
use dpillar_testing::*;

dpillar_testing::on_both_paths!(
    a_switch_that_misdirects_an_address_is_named_and_avoided,
    a_switch_port_whose_mtu_falls_under_load_is_named_and_avoided,
    a_busy_cable_that_loses_two_frames_in_five_is_named_and_avoided,
    a_link_that_loses_only_its_data_is_named_and_avoided,
    a_nic_too_small_for_ipv6_breaks_no_pair,
);

/// The server whose left cable fails, `1:01`, and the neighbour across it that sends to it, `0:00`.
const OWNER: Server = Server(5);
const SENDER: Server = Server(0);
const CABLE: &str = "the left cable of 1:01, to sw0:0 port 4,";

/// A healthy lab, in which 2 Mbit/s of small frames cross the cable.
fn loaded_lab(paths: Paths) -> (Lab, UdpStream) {
    let lab = paths.lab(4, 2);
    let stream = UdpStream::start(&lab, Ends::new(SENDER, OWNER), 200).unwrap();
    (lab, stream)
}

#[track_caller]
fn transfer(lab: &Lab, ends: Ends) {
    let connection = TcpConnection::open(lab, ends).unwrap();
    assert!(connection.transfer(|sent| sent < 100_000).unwrap() >= 100_000);
}

/// Asserts that every server names the cable alone, and that all traffic arrives again.
#[track_caller]
fn assert_named_and_avoided(lab: &Lab, stream: &UdpStream, predicate: &str) {
    let cause = format!("{CABLE} {predicate}");
    assert_faults(lab, lab.fabric.servers(), &[&cause]);
    stream.wait_flowing().unwrap();
    transfer(lab, Ends::new(SENDER, OWNER));
    lab.ping_all(&everyone(lab), false).unwrap();
}

fn a_switch_that_misdirects_an_address_is_named_and_avoided(paths: Paths) {
    let (lab, stream) = loaded_lab(paths);
    let entry = format!(
        "{} dev {} master",
        mac(OWNER, Port::Left),
        switch_port_name(Server(1), Port::Right)
    );
    let script = format!("bridge fdb replace {entry} static sticky");
    sh(&lab, Place::Switches, &script);
    assert_named_and_avoided(&lab, &stream, "passes no unicast frames");
    let problems = lab.status(OWNER).unwrap().problems.concat();
    assert!(
        problems.contains("MAC address table of sw0:0"),
        "{problems}"
    );
    sh(&lab, Place::Switches, &format!("bridge fdb del {entry}"));
    healthy(&lab);
}

fn a_switch_port_whose_mtu_falls_under_load_is_named_and_avoided(paths: Paths) {
    let (lab, stream) = loaded_lab(paths);
    // Every port on the switch receives data, so no server has an idle link to judge by.
    let neighbors = lab.fabric.neighbors(OWNER, Port::Left);
    let load = |to| UdpStream::start(&lab, Ends::new(OWNER, to), 200).unwrap();
    let _replies = Vec::from_iter(neighbors.map(load));
    let port = switch_port_name(OWNER, Port::Left);
    let set_mtu = |mtu| {
        sh(
            &lab,
            Place::Switches,
            &format!("ip link set {port} mtu {mtu}"),
        )
    };
    set_mtu(1400);
    assert_named_and_avoided(&lab, &stream, "passes no full frames");
    set_mtu(1500);
    healthy(&lab);
}

fn a_busy_cable_that_loses_two_frames_in_five_is_named_and_avoided(paths: Paths) {
    let (lab, stream) = loaded_lab(paths);
    let (cable, loss) = (part(&lab, "1:01/left"), "40%".parse().unwrap());
    lab.inject_loss(cable, loss, &[DropDirection::ToServer])
        .unwrap();
    assert_faults(&lab, lab.fabric.servers(), &["traffic goes round it"]);
    assert_named_and_avoided(&lab, &stream, "loses");
}

fn a_link_that_loses_only_its_data_is_named_and_avoided(paths: Paths) {
    let (lab, stream) = loaded_lab(paths);
    let port = switch_port_name(OWNER, Port::Left);
    // The second byte of the fabric's header is the type, and those of data are below 16.
    let script = format!(
        "nft add table netdev grey
         nft add chain netdev grey out '{{ type filter hook egress device {port} priority 0; }}'
         nft add rule netdev grey out @ll,120,8 '<' 16 drop"
    );
    sh(&lab, Place::Switches, &script);
    eventually("the link to be avoided", || {
        let told: Diagnosis = lab.ask(SENDER, &Request::Faults).unwrap();
        let mut faults = told.faults.iter();
        faults.any(|it| it.cause.starts_with(CABLE) && it.avoided == Some(true))
    });
    stream.wait_flowing().unwrap();
    lab.ping_all(&everyone(&lab), false).unwrap();
}

fn a_nic_too_small_for_ipv6_breaks_no_pair(paths: Paths) {
    let lab = paths.lab(4, 2);
    sh(&lab, OWNER, "ip link set eth0 mtu 1200");
    let cause = format!("{CABLE} is not used, since the NIC's MTU is too small for IPv6");
    assert_faults(&lab, lab.fabric.servers(), &[&cause]);
    for from in lab.fabric.servers() {
        for to in lab.fabric.servers().filter(|&to| to != from) {
            transfer(
                &lab,
                Ends {
                    ipv6: true,
                    ..Ends::new(from, to)
                },
            );
        }
    }
    assert_eq!(total(&lab, "dpillar_drops_total{reason=\"too_big\"}"), 0.0);
    sh(&lab, OWNER, "ip link set eth0 mtu 1500");
    healthy(&lab);
}
