//! `lab fail --loss`, measured with frames of the test's own, which no daemon routes.

use std::io::Read;

use dpillar_config::KernelMode;
use dpillar_lab::wiring::{self, CableSettings};
use dpillar_lab::{Lab, Place, wait_for};
use dpillar_sys::packet;
use dpillar_topology::{Port, Server};
use dpillar_wire::ethernet;
use nix::sys::socket::{setsockopt, sockopt};
use serde_json::{Value, json};
use socket2::{Domain, Socket, Type};

use crate::lab::{assert_fails, lab_cli};
use dpillar_testing::*;

/// The second of the two that IEEE 802 keeps for experiments. The fabric has the first.
const ETHERTYPE: u16 = 0x88b6;
/// Few enough for the shortest queue on the way: a veth with an XDP program holds 256 frames.
const BURST_FRAMES: u8 = 100;
const BURSTS: u8 = 40;
/// The two ends of one switch in DPillar(2,2). The first is on the lossy cable.
const NEAR: (Server, Port) = (Server(0), Port::Right);
const FAR: (Server, Port) = (Server(1), Port::Left);

#[test]
fn a_lossy_cable_drops_its_share_on_every_data_path() {
    for (kernel, rate) in [
        (KernelMode::Off, Some(1_000_000_000)),
        (KernelMode::Tc, None),
        (KernelMode::Xdp, None),
    ] {
        let cables = CableSettings { mtu: 1500, rate };
        let lab = lab_with(2, 2, cables, |config| config.datapath.kernel = kernel);
        for (arguments, to_server, from_server) in [
            ("--loss 10%", 0.1, 0.1),
            ("--loss 25 --how deaf", 0.25, 0.0),
            ("--loss 12.5% --how mute", 0.0, 0.125),
        ] {
            succeeded(lab_cli(&lab, &format!("fail 0:00/right {arguments}")));
            assert_loses(&lab, FAR, NEAR, to_server);
            assert_loses(&lab, NEAR, FAR, from_server);
            succeeded(lab_cli(&lab, "repair 0:00/right"));
        }
        assert_loses(&lab, NEAR, FAR, 0.0);
    }
}

#[test]
fn status_lists_what_is_wrong_with_each_cable() {
    let lab = lab(4, 2);
    for fault in [
        "0:00/left --loss 50%",
        "0:00/left --loss 3",
        "0:01/left --loss 0.5% --how deaf",
        "0:10/left",
        "0:11/left --how silent",
        "1:00/left --how deaf",
        "1:01/left --how mute",
        "1:10/left --how nic",
    ] {
        succeeded(lab_cli(&lab, &format!("fail {fault}")));
    }
    let text = succeeded(lab_cli(&lab, "status"));
    let expected = "
Broken cables:
  0:00/left loses 3% of frames in each direction
  0:01/left loses 0.5% of frames to the server
  0:10/left is dead
  0:11/left is silent
  1:00/left is deaf
  1:01/left is mute
  1:10/left has its NIC down
";
    assert!(text.ends_with(expected), "{text}");
    let report: Value = serde_json::from_str(&succeeded(lab_cli(&lab, "status --json"))).unwrap();
    let servers = &report["servers"];
    let loss = json!({"to_server": 0.005, "from_server": 0.0});
    assert_eq!(servers[1]["left"]["loss"], loss);
    assert_eq!(servers[2]["left"]["failures"], json!(["dead"]));
    succeeded(lab_cli(&lab, "repair"));
    assert!(!succeeded(lab_cli(&lab, "status")).contains("Broken"));

    for (arguments, cause) in [
        ("0:00 --loss 3%", "such as 0:00/left"),
        ("0:00/left --loss 3% --how nic", "--how deaf or --how mute"),
        ("0:00/left --loss -3%", "from 0.001% to 100%"),
    ] {
        assert_fails(lab_cli(&lab, &format!("fail {arguments}")), 2, cause);
    }
}

/// Sends frames from one NIC to another on its switch, and compares the share that is lost.
#[track_caller]
fn assert_loses(lab: &Lab, from: (Server, Port), to: (Server, Port), expected: f64) {
    /// The payload of a frame that is counted. A marker has its burst's number, from 1.
    const COUNTED: u8 = 0;
    let (sender, receiver) = (open(lab, from), open(lab, to));
    let send = |payload: u8| {
        let [to, from] = [to, from].map(|(server, port)| wiring::mac(server, port).octets());
        let frame = [&to[..], &from, &ETHERTYPE.to_be_bytes(), &[payload; 46]].concat();
        sender.send(&frame).expect("the sender sees no error");
    };
    let mut received = Vec::new();
    let read_into = |payloads: &mut Vec<u8>| {
        let mut frame = [0; 64];
        while (&receiver).read(&mut frame).is_ok() {
            payloads.push(frame[ethernet::LEN]);
        }
    };
    for burst in 1..=BURSTS {
        (0..BURST_FRAMES).for_each(|_| send(COUNTED));
        eventually("the marker at the end of a burst", || {
            send(burst);
            read_into(&mut received);
            received.contains(&burst)
        });
    }

    let sent = f64::from(BURSTS) * f64::from(BURST_FRAMES);
    // Chance exceeds six standard deviations about twice in a thousand million times.
    let tolerance = 6.0 * (expected * (1.0 - expected) / sent).sqrt();
    // A veth hands a frame to a queue of whichever CPU took it from the qdisc, so a marker can
    // overtake a few frames. They are waited for before they count as lost.
    let mut lost = 1.0;
    let enough_arrived = wait_for("the frames that a marker overtook", || {
        read_into(&mut received);
        let arrived = received.iter().filter(|&&it| it == COUNTED).count();
        lost = 1.0 - arrived as f64 / sent;
        Ok((lost <= expected + tolerance).then_some(()))
    });
    assert!(
        enough_arrived.is_ok() && lost >= expected - tolerance,
        "lost {lost}, not {expected}, from {from:?} to {to:?}"
    );
}

fn open(lab: &Lab, (server, port): (Server, Port)) -> Socket {
    let open = || Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None);
    let socket = lab.within(Place::Server(server), open).unwrap().unwrap();
    setsockopt(&socket, sockopt::RcvBufForce, &(16 << 20)).unwrap();
    setsockopt(&socket, sockopt::SndBufForce, &(16 << 20)).unwrap();
    packet::bind(&socket, wiring::nic_index(port), ETHERTYPE).unwrap();
    socket
}
