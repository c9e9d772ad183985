//! On the kernel path, what the host has on `dp0` works as it does in user space.

use std::io::{Read, Write};
use std::process::{Command, Stdio};

use aya::Ebpf;
use aya::programs::tc::TcAttachOptions;
use aya::programs::{LinkOrder, SchedClassifier, TcAttachType};
use dpillar_config::KernelMode;
use dpillar_lab::traffic::{Ends, UdpStream};
use dpillar_lab::wiring::CableSettings;
use dpillar_lab::{Lab, Place};
use dpillar_topology::Server;
use dpillar_wire::ethernet;
use dpillar_wire::ip::{ICMP, Packet};
use nix::sys::signal::Signal;
use serde_json::Value;
use socket2::{Domain, Socket, Type};

use crate::watch::*;
use dpillar_testing::*;

/// A ring of five on `tc`, in which A reaches C by way of B.
fn ring() -> Lab {
    let lab = lab_with(2, 5, CableSettings::default(), |config| {
        long_hold_time(config);
        config.datapath.kernel = KernelMode::Tc;
    });
    all_links_fold(&lab);
    lab
}

fn json(lab: &Lab, command: &str) -> Value {
    serde_json::from_str(&sh(lab, A, command)).unwrap()
}

/// The packets that a device of A's has sent and received.
fn packets(lab: &Lab, device: &str) -> [u64; 2] {
    let shown = json(lab, &format!("ip -json -stats link show {device}"));
    ["tx", "rx"].map(|way| shown[0]["stats64"][way]["packets"].as_u64().unwrap())
}

/// Attaches a tcx program that accepts every packet, ahead of all others. It lasts as long as the
/// result.
pub fn accept_first(lab: &Lab, server: Server, places: &[(&str, TcAttachType)]) -> Ebpf {
    let source = r#"__attribute__((section("classifier"))) int accept(void *skb) { return 0; }"#;
    let mut clang = Command::new("clang-14");
    clang.args("-target bpf -O2 -x c -c - -o -".split(' '));
    let mut clang = clang
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    clang
        .stdin
        .take()
        .unwrap()
        .write_all(source.as_bytes())
        .unwrap();
    let mut object = Ebpf::load(&clang.wait_with_output().unwrap().stdout).unwrap();
    let program: &mut SchedClassifier = object.program_mut("accept").unwrap().try_into().unwrap();
    program.load().unwrap();
    for &(device, direction) in places {
        let first = TcAttachOptions::TcxOrder(LinkOrder::first());
        let attach = || program.attach_with_options(device, direction, first);
        lab.within(server.into(), attach).unwrap().unwrap();
    }
    object
}

#[test]
fn a_filter_on_the_host_device_drops_in_either_direction() {
    let lab = ring();
    let answers = || sh(&lab, A, "ping -c 2 -i 0.01 -W 0.2 10.77.0.3 || true").contains("ttl=");
    for (direction, delivered) in [("egress", 0), ("ingress", 2)] {
        assert!(answers());
        let before = lab.status(C).unwrap().kernel_packets.delivered;
        // The program is one instruction, which returns TC_ACT_SHOT.
        let filter = format!("tc filter add dev dp0 {direction} bpf da bytecode '1,6 0 0 2'");
        sh(&lab, A, &format!("tc qdisc add dev dp0 clsact; {filter}"));
        assert!(!answers(), "{direction}");
        assert_eq!(
            lab.status(C).unwrap().kernel_packets.delivered - before,
            delivered
        );
        sh(&lab, A, "tc qdisc delete dev dp0 clsact");
    }
}

#[test]
fn a_rate_limit_on_the_host_device_holds_packets_back() {
    let lab = ring();
    sh(
        &lab,
        A,
        "tc qdisc add dev dp0 root tbf rate 2mbit burst 4k limit 20k",
    );
    let count = |name: &str| {
        json(&lab, "tc -json -s qdisc show dev dp0")[0][name]
            .as_u64()
            .unwrap()
    };
    let stream = UdpStream::start(&lab, Ends::new(A, C), 1300).unwrap();
    eventually("the qdisc to drop", || count("drops") > 100);
    drop(stream);
    eventually("just what it has let through to arrive", || {
        let delivered = lab.status(C).unwrap().kernel_packets.delivered;
        count("qlen") == 0 && delivered > 0 && delivered == count("packets")
    });
}

#[test]
fn a_capture_and_the_counters_of_the_host_device_have_every_packet() {
    let lab = ring();
    let index = json(&lab, "ip -json link show dp0")[0]["ifindex"]
        .as_u64()
        .unwrap();
    let open = || Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None);
    let capture = lab.within(A.into(), open).unwrap().unwrap();
    nix::sys::socket::setsockopt(&capture, nix::sys::socket::sockopt::RcvBufForce, &(4 << 20))
        .unwrap();
    dpillar_sys::packet::bind(&capture, index as u32, libc::ETH_P_ALL as u16).unwrap();
    let before = packets(&lab, "dp0");
    sh(&lab, A, "ping -c 200 -f 10.77.0.3");

    assert_eq!(packets(&lab, "dp0"), before.map(|count| count + 200));
    let (mut frame, mut seen) = ([0; 200], [0; 2]);
    while let Ok(length) = (&capture).read(&mut frame) {
        let packet = Packet::parse(&frame[ethernet::LEN..length]).unwrap();
        assert_eq!(packet.protocol, ICMP);
        seen[usize::from(packet.source == lab.address(A, false))] += 1;
    }
    assert_eq!(seen, [200; 2]);
    let in_kernel = lab.status(A).unwrap().kernel_packets;
    assert_eq!((in_kernel.originated, in_kernel.delivered), (200, 200));
}

#[test]
fn a_program_that_accepts_everything_ahead_of_ours_leaves_traffic_working() {
    let lab = ring();
    let places = [
        ("dp0", TcAttachType::Egress),
        ("dp0-tap", TcAttachType::Egress),
        ("dp0-tap", TcAttachType::Ingress),
        ("eth0", TcAttachType::Ingress),
        ("eth1", TcAttachType::Ingress),
    ];
    for place in places {
        let _programs = [A, B, C].map(|server| accept_first(&lab, server, &[place]));
        transfer(&lab, A, C);
        transfer(&lab, C, A);
    }
    assert_counters_add_up(&lab);
}

#[test]
fn the_tap_keeps_no_address_and_sends_nothing_even_on_a_router() {
    let lab = idle_ring(3);
    let router = "sysctl -w net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1 net.ipv4.conf.all.rp_filter=1";
    sh(&lab, A, router);
    let lab = started(lab, |config| {
        long_hold_time(config);
        config.datapath.kernel = KernelMode::Tc;
    });
    assert_a_reaches_b(&lab, router);
    let statistics = sh(&lab, A, "cat /proc/thread-self/net/dev_snmp6/dp0-tap");
    let counts = statistics
        .lines()
        .filter(|line| line.contains("Out") || line.contains("InReceives"));
    assert!(
        counts.clone().count() > 0 && counts.clone().all(|line| line.ends_with("\t0")),
        "{statistics}"
    );

    sh(
        &lab,
        A,
        "ip address add 192.0.2.1/24 dev dp0-tap; ip address add 2001:db8::1/64 dev dp0-tap",
    );
    eventually("the addresses to go", || {
        !sh(&lab, A, "ip address show dp0-tap").contains("inet")
    });
}

#[test]
fn the_nics_own_traffic_is_untouched_and_a_router_routes_no_transit_packet() {
    let lab = ring();
    sh(&lab, A, "ip address add 192.0.2.1/24 dev eth1");
    sh(
        &lab,
        B,
        "ip address add 192.0.2.2/24 dev eth0; sysctl -w net.ipv4.ip_forward=1",
    );
    sh(&lab, A, "ping -c 3 -f 192.0.2.2");
    assert_eq!(lab.status(B).unwrap().packets.total(), 0);
    transfer(&lab, A, C);
    let routed = sh(
        &lab,
        B,
        "nstat -asz IpForwDatagrams | awk '/^Ip/ { print $2 }'",
    );
    assert_eq!(routed.trim(), "0");
}

#[test]
fn a_tap_whose_host_device_has_left_while_no_daemon_ran_is_removed() {
    let lab = ring();
    let elsewhere = lab.namespace(Place::Switches).display();
    for (damage, mode, has_tap) in [
        (
            format!("ip link set dp0 netns {elsewhere}"),
            KernelMode::Tc,
            true,
        ),
        ("ip link delete dp0".into(), KernelMode::Off, false),
    ] {
        lab.stop(A, Signal::SIGKILL).unwrap();
        sh(&lab, A, &damage);
        lab.configure(A, |it| it.datapath.kernel = mode).unwrap();
        lab.start([A]).unwrap();
        assert_a_reaches_b(&lab, &damage);
        assert_eq!(sh(&lab, A, "ip link").contains("dp0@dp0-tap"), has_tap);
        assert_eq!(sh(&lab, A, "ip link").contains("dp0-tap"), has_tap);
        assert!(!sh(&lab, Place::Switches, "ip link").contains("dp0"));
    }
}
