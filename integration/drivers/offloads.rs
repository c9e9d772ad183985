//! The emulated NICs cut up and checksum folded packets, and the usual qdiscs let hellos through.

use dpillar_lab::traffic::{Ends, UdpStream};
use dpillar_testing::capture::Capture;
use dpillar_testing::{cli_json, eventually};
use dpillar_topology::Port;

use crate::driver::Driver;
use crate::exchange;
use crate::rig::{GUEST, LEFT, Mode, RIGHT, Rig};

/// The bytes of one exchange: enough for TCP to reach a rate at which it sends large packets.
const BYTES: usize = 2 << 20;

/// The NICs have their offloads on, as the drivers set them, except that LRO has been turned off.
pub fn assert_offloads_are_on(rig: &mut Rig) {
    let features = rig.guest.sh("/host/ethtool -k eth0; /host/ethtool -k eth1");
    for state in [
        "tcp-segmentation-offload: on",
        "generic-receive-offload: on",
        "large-receive-offload: off",
    ] {
        assert_eq!(features.matches(state).count(), 2, "{features}");
    }
}

/// TCP from and through the guest is handed to its NIC in bundles, and arrives intact.
pub fn assert_the_nic_segments(rig: &mut Rig) {
    for (responder, port) in [(GUEST, Port::Left), (RIGHT, Port::Right)] {
        for ipv6 in [false, true] {
            let to = rig.lab.address(responder, ipv6);
            let capture = Capture::start(&rig.lab);
            let before = bundles_counted(rig, port);
            eventually("the NIC to be given a bundle", || {
                let exchange = || exchange::over_tcp(to, BYTES);
                rig.lab.within(LEFT.into(), exchange).unwrap().unwrap();
                let frames = capture.data();
                let sent = Vec::from_iter(frames.iter().filter(|it| it.from == (GUEST, port)));
                assert!(sent.iter().all(|frame| frame.is_folded));
                let left_whole = sent.iter().any(|it| it.length > rig.mtu as usize);
                // virtio's NIC is the host's kernel. The others must cut the bundles up themselves.
                assert!(!left_whole || rig.driver == Driver::VirtioNet);
                left_whole || bundles_counted(rig, port) > before
            });
        }
    }
}

/// The bundles that a NIC has cut up, by its driver's statistics.
fn bundles_counted(rig: &mut Rig, port: Port) -> u64 {
    let statistics = rig
        .guest
        .sh(&format!("/host/ethtool -S eth{}", port.index()));
    let count = |line: &str| match line.trim().split_once(": ")? {
        ("tx_tcp_seg_good" | "TSO pkts tx", count) => count.parse::<u64>().ok(),
        _ => None,
    };
    statistics.lines().filter_map(count).sum()
}

/// While a flood overflows a slow link of the guest's, no control frame is lost there.
pub fn assert_control_frames_pass_a_flood(rig: &mut Rig, mode: Mode) {
    rig.start(mode);
    for qdisc in ["fq_codel", "fq", "pfifo_fast"] {
        rig.guest.sh(&format!(
            "/host/tc qdisc add dev eth1 root handle 1: tbf rate 2mbit burst 4k limit 1m
             /host/tc qdisc add dev eth1 parent 1:1 {qdisc}"
        ));
        let drops = |rig: &mut Rig| rig.status().drops.values().sum::<u64>();
        let before = drops(rig);
        let flood = UdpStream::start(&rig.lab, Ends::new(LEFT, RIGHT), 1400).unwrap();
        eventually("the flood to overflow", || drops(rig) > before + 200);
        let ping = format!("ping {} -c 20 -i 20ms", rig.lab.fabric.name(RIGHT));
        let report = cli_json(&rig.lab, LEFT, &ping);
        assert_eq!(report["received"], 20, "{qdisc} with {mode}: {report}");
        drop(flood);
        rig.guest.sh("/host/tc qdisc del dev eth1 root");
    }
    rig.stop();
}
