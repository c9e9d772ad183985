//! Frames that the host itself drops, in a NIC or its qdisc.

use dpillar_lab::Place;
use dpillar_sys::ethtool;
use dpillar_topology::Port::Right;

use crate::tap::{Data, Tap};
use crate::watch::*;
use dpillar_testing::on_both_paths;
use dpillar_testing::*;

on_both_paths!(
    frames_that_a_nic_has_no_room_for_are_counted,
    a_qdiscs_silent_drops_are_counted,
);

/// A veth has no ring to overflow. It counts a frame that is too long for it as some drivers count
/// an overflow: as dropped, and not as received.
fn frames_that_a_nic_has_no_room_for_are_counted(paths: Paths) {
    let lab = paths.lab_with(2, 3, long_hold_time);
    let tap = Tap::switch_port(&lab, A, Right);
    let mut stray = Data::valid().bytes();
    stray[12..14].copy_from_slice(&[0x88, 0xcc]);
    (0..500).for_each(|_| tap.send(&stray));
    let dropped = "ip -stats link show eth1 | awk '/RX:/ { getline; print $4 }'";
    let dropped = || sh(&lab, A, dropped).trim().parse::<u64>().unwrap();
    eventually("the kernel to drop LLDP", || dropped() >= 500);
    assert_eq!(scrape(&lab, A).drops("nic_overflow"), 0);

    sh(&lab, Place::Switches, "ip link set s0r mtu 1600");
    let mut long = Data::valid().bytes();
    long.resize(1600, 0);
    let mut sent = 0;
    eventually("the drops", || {
        (0..500).for_each(|_| assert!(tap.try_send(&long).is_err()));
        sent += 500;
        scrape(&lab, A).drops("nic_overflow") > 0
    });
    assert!(scrape(&lab, A).drops("nic_overflow") <= sent);
}

/// Like `fq_codel`, this qdisc accepts a frame and drops an older one, which no sender is told of.
fn a_qdiscs_silent_drops_are_counted(paths: Paths) {
    let lab = paths.lab_with(2, 3, |config| config.hello.misses = 100);
    let shape = "tc qdisc add dev eth1 root handle 1: tbf rate 1mbit burst 4k limit 100k
                 tc qdisc add dev eth1 parent 1:1 pfifo_head_drop limit 1";
    sh(&lab, A, shape);
    let [sender, sink] = [A, B].map(|server| lab.udp(server, false).unwrap());
    for _ in 0..200 {
        sender
            .send_to(&[0; 1000], sink.local_addr().unwrap())
            .unwrap();
    }
    eventually("every loss to be counted", || {
        let [source, end] = [A, B].map(|it| scrape(&lab, it));
        let lost = source.packets("originated") - end.packets("delivered");
        // The qdisc drops hellos too.
        lost > 0 && source.drops("queue_full") >= lost
    });
}

#[test]
fn a_drivers_statistics_are_read_as_ethtool_shows_them() {
    let lab = idle_ring(3);
    let read = || (ethtool::driver("eth0"), ethtool::statistics("eth0"));
    let (driver, statistics) = lab.within(A.into(), read).unwrap();
    assert_eq!(driver.unwrap(), "veth");
    let line = |(name, value): &(String, u64)| format!("     {name}: {value}\n");
    let lines: String = statistics.unwrap().iter().map(line).collect();
    assert_eq!(
        sh(&lab, A, "ethtool -S eth0"),
        format!("NIC statistics:\n{lines}")
    );
}
