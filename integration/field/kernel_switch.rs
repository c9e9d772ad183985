//! The kernel path is turned on and off on a host that has a `dp0` already. Nothing on that may be
//! lost.

use aya::programs::TcAttachType;
use dpillar_config::KernelMode;
use dpillar_lab::traffic::{Ends, TcpConnection};
use dpillar_lab::{Lab, Place};
use dpillar_topology::Server;
use nix::sys::signal::Signal;

use crate::kernel_host::accept_first;
use crate::watch::*;
use dpillar_testing::*;

fn restart_a(lab: &Lab, mode: KernelMode) {
    lab.stop(A, Signal::SIGTERM).unwrap();
    lab.configure(A, |it| it.datapath.kernel = mode).unwrap();
    lab.start([A]).unwrap();
    lab.wait_running(A).unwrap();
}

/// The kind of A's host device, and its interface index.
fn host_device(lab: &Lab) -> (String, u64) {
    let shown = sh(lab, A, "ip -json -details link show dp0");
    let shown = &serde_json::from_str::<serde_json::Value>(&shown).unwrap()[0];
    let kind = shown["linkinfo"]["info_kind"].as_str().unwrap();
    (kind.into(), shown["ifindex"].as_u64().unwrap())
}

#[track_caller]
fn assert_kept_for(lab: &Lab, words: &str) {
    let status = lab.status(A).unwrap();
    let cause = status.kernel_fallback.unwrap_or_default();
    assert!(cause.contains(words), "no {words:?} in {cause:?}");
    assert_eq!(
        (status.kernel, &*host_device(lab).0),
        (KernelMode::Tc, "tun")
    );
}

#[test]
fn a_bare_tun_is_replaced_under_its_connections_and_the_macvlan_then_stays() {
    let lab = lab_with_long_hold_time(2, 3);
    let (_, index) = host_device(&lab);
    let connections = [false, true].map(|ipv6| {
        TcpConnection::open(
            &lab,
            Ends {
                from: A,
                to: B,
                ipv6,
            },
        )
        .unwrap()
    });
    restart_a(&lab, KernelMode::Tc);
    assert_eq!(lab.status(A).unwrap().kernel_fallback, None);
    assert_eq!(host_device(&lab), ("macvlan".into(), index));
    all_links_fold(&lab);
    for connection in connections {
        connection.transfer(|sent| sent < 1 << 20).unwrap();
    }
    assert!(lab.status(A).unwrap().kernel_packets.originated > 1000);

    sh(
        &lab,
        A,
        "ip link add overlay type vxlan id 1 dev dp0 dstport 4789",
    );
    let carrier_changes = || {
        sh(
            &lab,
            A,
            "ip -json -s -s link show dp0 | grep -o 'carrier_changes.:[0-9]*'",
        )
    };
    let before = carrier_changes();
    for mode in [KernelMode::Off, KernelMode::Tc] {
        restart_a(&lab, mode);
        assert_a_reaches_b(&lab, mode.as_str());
        assert_eq!(host_device(&lab), ("macvlan".into(), index));
        assert_eq!(lab.status(A).unwrap().kernel_fallback, None);
        assert_eq!(carrier_changes(), before);
        sh(&lab, A, "ip link show overlay");
    }
}

#[test]
fn a_tun_with_anything_of_the_operators_is_kept() {
    let lab = lab_with_long_hold_time(2, 3);
    let elsewhere = lab.namespace(Place::Switches).display();
    let vxlan = "ip link add overlay type vxlan id 1 dev dp0 dstport 4789";
    let moved = format!("{vxlan}; ip link set overlay netns {elsewhere}");
    let removal = format!("nsenter --net={elsewhere} ip link delete overlay");
    let chain = "nft 'add table netdev t; add chain netdev t c { type filter hook ingress device dp0 priority 0; }'";
    // Each is what the operator does, what is then named, and what undoes it.
    let cases = [
        (
            "ip address add 192.0.2.1/32 dev dp0",
            "the address 192.0.2.1/32",
            "ip address del 192.0.2.1/32 dev dp0",
        ),
        (
            "ip route add 2001:db8::/32 dev dp0 table 9",
            "a route to 2001:db8::/32",
            "ip -6 route flush table 9",
        ),
        (
            "ip route add 192.0.2.0/24 nexthop dev dp0 nexthop dev lo",
            "a route to 192.0.2.0/24",
            "ip route del 192.0.2.0/24",
        ),
        (
            "ip route add 192.0.2.0/25 dev lo src 10.77.0.1",
            "a route to 192.0.2.0/25",
            "ip route del 192.0.2.0/25",
        ),
        (
            "ip nexthop add id 9 dev dp0",
            "the nexthop object 9",
            "ip nexthop del id 9",
        ),
        (vxlan, "the device overlay", "ip link delete overlay"),
        (&moved, "the device overlay", &removal),
        (
            "tc qdisc add dev dp0 root pfifo",
            "a pfifo qdisc",
            "tc qdisc del dev dp0 root",
        ),
        (
            "tc qdisc add dev dp0 clsact; tc filter add dev dp0 egress bpf da bytecode '1,6 0 0 0'",
            "a tc filter",
            "tc filter del dev dp0 egress",
        ),
        (chain, "an nftables hook", "nft delete table netdev t"),
        (
            "ip link property add dev dp0 altname fabric",
            "an alternative name",
            "ip link property del dev dp0 altname fabric",
        ),
        (
            "sysctl -w net.ipv4.conf.dp0.accept_local=1",
            "net.ipv4.conf.dp0.accept_local:",
            "sysctl -w net.ipv4.conf.dp0.accept_local=0",
        ),
        (
            "ip link add dp0-tap type bridge",
            "already named dp0-tap",
            "ip link delete dp0-tap",
        ),
    ];
    for (change, words, undoing) in cases {
        sh(&lab, A, change);
        restart_a(&lab, KernelMode::Tc);
        assert_kept_for(&lab, words);
        // This fails if the thing has been lost.
        sh(&lab, A, undoing);
    }
    let program = accept_first(&lab, A, &[("dp0", TcAttachType::Ingress)]);
    restart_a(&lab, KernelMode::Tc);
    assert_kept_for(&lab, "an eBPF program");
    drop(program);
    restart_a(&lab, KernelMode::Tc);
    assert_eq!(lab.status(A).unwrap().kernel_fallback, None);
}

#[test]
fn beside_a_kept_tun_transit_stays_in_the_kernel_and_the_cure_works() {
    let lab = lab_with_long_hold_time(2, 5);
    sh(&lab, A, "ip address add 192.0.2.1/32 dev dp0");
    restart_a(&lab, KernelMode::Tc);
    all_links_fold(&lab);
    assert_kept_for(&lab, "run `ip link delete dp0`");
    assert_logged_once(
        &lab,
        A,
        "but this server's own packets go through the daemon",
    );
    assert!(succeeded(cli(&lab, A, "status")).contains("ip link delete dp0"));
    transfer(&lab, A, C);
    transfer(&lab, Server(4), B);
    let status = lab.status(A).unwrap();
    assert!(status.packets.originated > 0 && status.kernel_packets.forwarded > 0);
    assert_eq!(status.kernel_packets.total(), status.packets.forwarded);

    sh(&lab, A, "ip link delete dp0");
    assert_a_reaches_b(&lab, "the cure");
    let status = lab.status(A).unwrap();
    assert_eq!(status.kernel_fallback, None);
    assert!(status.kernel_packets.delivered > 0);
}
