//! With `adaptive` routing, one TCP connection uses both NICs and arrives in order.

use std::collections::BTreeSet;

use dpillar_config::{Config, KernelMode};
use dpillar_lab::Lab;
use dpillar_lab::faults::{FailureMode, LabPart};
use dpillar_lab::traffic::{Ends, TcpConnection, UdpStream};
use dpillar_lab::wiring::CableSettings;
use dpillar_routing::Routing;
use dpillar_testing::bulk::{Bulk, out_of_order};
use dpillar_testing::*;
use dpillar_topology::{Port, Server};
use nix::sys::signal::Signal;
use serde_json::Value;

/// In a ring of five, the first lane between these passes server 1, and the second 4 and 3.
const FROM: Server = Server(0);
const TO: Server = Server(2);
const SECOND_LANE: &str = "dpillar_lane_bytes_total{lane=\"second\"}";
const MEGABYTE: u64 = 1 << 20;

on_both_paths!(
    one_connection_takes_both_lanes_in_order_and_other_traffic_takes_one,
    a_connection_outlives_either_lane_and_either_end,
    a_flow_leaves_a_path_that_has_become_slow,
);

/// A lab of slow cables, on which TCP's window fits in the queues, and so nothing need be lost.
fn slow_lab(n: u32, k: u32, edit: impl Fn(&mut Config)) -> Lab {
    let rate = Some(50_000_000);
    let lab = lab_with(n, k, CableSettings { mtu: 1500, rate }, |config| {
        config.routing = Routing::Adaptive;
        long_hold_time(config);
        edit(config);
    });
    for server in everyone(&lab) {
        let settings = "net.ipv4.tcp_ecn=1 net.ipv4.tcp_wmem='4096 200000 200000'";
        sh(&lab, server, &format!("sysctl -qw {settings}"));
    }
    lab
}

#[track_caller]
fn await_second_lane(lab: &Lab, bytes: u64) {
    let sent = || scrape(lab, FROM).sum(SECOND_LANE);
    let goal = sent() + bytes as f64;
    eventually("the second lane to carry more", || sent() >= goal);
}

/// Checks that most of what the second lane has carried has reached the host in order.
#[track_caller]
fn assert_ordered(lab: &Lab) {
    let metrics = scrape(lab, TO);
    assert!(metrics.sum("dpillar_order_wait_seconds_sum") > 0.0);
    // A veth reorders now and then. Without the resequencer, half of all segments come early.
    let (early, second) = (out_of_order(lab, TO), scrape(lab, FROM).sum(SECOND_LANE));
    assert!(
        (early as f64) < second / 1500.0 / 10.0,
        "{early} beside {second} bytes"
    );
}

fn one_connection_takes_both_lanes_in_order_and_other_traffic_takes_one(paths: Paths) {
    let lab = slow_lab(2, 5, |config| paths.configure(config));
    all_links_fold(&lab);
    for _ in 0..5 {
        let small = TcpConnection::open(&lab, Ends::new(FROM, TO)).unwrap();
        small.transfer(|bytes| bytes < 100_000).unwrap();
    }
    UdpStream::start(&lab, Ends::new(FROM, TO), 1400)
        .unwrap()
        .finish()
        .unwrap();
    assert_eq!(scrape(&lab, Server(4)).packets("forwarded"), 0);

    let flow = Bulk::start(&lab, [FROM, TO], (lab.address(TO, true), 0).into(), "cubic");
    await_second_lane(&lab, 3 * MEGABYTE);
    assert_ordered(&lab);
    eventually("top to show the lanes", || {
        let sent = cli_json(&lab, FROM, "top --once")["lanes"]["second_bits_per_second"].take();
        sent.as_f64() > Some(0.0)
    });
    let forwarder = lab.status(Server(4)).unwrap();
    let in_kernel = forwarder.kernel_packets.forwarded;
    assert_eq!(
        in_kernel > forwarder.packets.forwarded / 2,
        paths == Paths::Kernel
    );
    drop(flow);
    assert_counters_add_up(&lab);
}

#[test]
fn lanes_that_differ_in_their_frames_are_ordered_by_several_workers() {
    let lab = slow_lab(2, 5, |config| {
        config.datapath.workers = Some(3);
        config.datapath.fold = config.identity != Server(3);
    });
    let _flow = Bulk::between(&lab, FROM, TO);
    await_second_lane(&lab, 3 * MEGABYTE);
    assert_ordered(&lab);
}

#[test]
fn on_the_kernel_path_a_full_qdisc_is_noticed_even_if_probes_pass_its_backlog() {
    let lab = slow_lab(2, 5, |config| config.datapath.kernel = KernelMode::Tc);
    all_links_fold(&lab);
    // As in fq_codel, the flow has a queue of its own.
    let script = "tc qdisc del dev eth1 root
        tc qdisc add dev eth1 root handle 1: htb default 2
        tc class add dev eth1 parent 1: classid 1:1 htb rate 40mbit
        tc class add dev eth1 parent 1: classid 1:2 htb rate 40mbit
        tc filter add dev eth1 parent 1: protocol ip u32 match u32 0 0 flowid 1:1";
    sh(&lab, FROM, script);
    let _flow = Bulk::between(&lab, FROM, TO);
    await_second_lane(&lab, MEGABYTE);
}

fn a_connection_outlives_either_lane_and_either_end(paths: Paths) {
    let lab = slow_lab(2, 5, |config| paths.configure(config));
    let flow = Bulk::between(&lab, FROM, TO);
    let faults = [
        (LabPart::Cable(Server(4), Port::Left), FailureMode::Silent),
        (LabPart::Cable(Server(1), Port::Right), FailureMode::Dead),
    ];
    for (cable, how) in faults {
        await_second_lane(&lab, MEGABYTE / 4);
        lab.fail(cable, how).unwrap();
        flow.await_bytes(2 * MEGABYTE);
        lab.repair(cable).unwrap();
        healthy(&lab);
    }
    for end in [TO, FROM] {
        await_second_lane(&lab, MEGABYTE / 4);
        lab.stop(end, Signal::SIGKILL).unwrap();
        lab.start([end]).unwrap();
        healthy(&lab);
        flow.await_bytes(MEGABYTE);
    }
    await_second_lane(&lab, MEGABYTE / 4);
}

fn a_flow_leaves_a_path_that_has_become_slow(paths: Paths) {
    // In a ring of four, both ways to the opposite server are equally long.
    let lab = slow_lab(2, 4, |config| paths.configure(config));
    let flow = Bulk::between(&lab, FROM, TO);
    flow.await_bytes(4 * MEGABYTE);
    let moves = || scrape(&lab, FROM).sum("dpillar_flow_moves_total") as usize;
    let trace = cli_json(
        &lab,
        FROM,
        &format!("traceroute --tcp {} {}", flow.from, flow.to),
    );
    let forwarder = server(&lab, trace["path"][1].as_str().unwrap());
    let slow = "root tbf rate 15mbit burst 5k latency 200ms";
    sh(
        &lab,
        forwarder,
        &format!("for it in eth0 eth1; do tc qdisc replace dev $it {slow}; done"),
    );
    eventually("the flow to move", || moves() > 0);
    flow.await_bytes(4 * MEGABYTE);
}

#[test]
fn a_flow_gets_one_lane_where_its_destination_or_a_forwarder_cannot_play_its_part() {
    let lab = slow_lab(2, 5, |_| ());
    reload(&lab, TO, |config| config.routing = Routing::MinEcmp);
    Bulk::between(&lab, FROM, TO).await_bytes(4 * MEGABYTE);
    assert!(
        scrape(&lab, Server(4)).packets("forwarded") > 0,
        "no probe was sent"
    );

    reload(&lab, TO, |config| config.routing = Routing::Adaptive);
    lab.stop(Server(3), Signal::SIGKILL).unwrap();
    lab.configure(Server(3), |config| config.routing = Routing::MinEcmp)
        .unwrap();
    start_released(&lab, Server(3));
    healthy(&lab);
    let flow = Bulk::between(&lab, FROM, TO);
    eventually("probes to end before the older daemon", || {
        scrape(&lab, Server(4)).drops("no_lane") >= 10
    });
    drop(flow);
    assert_eq!(scrape(&lab, FROM).sum(SECOND_LANE), 0.0);
    assert_eq!(scrape(&lab, Server(3)).drops("unknown_type"), 0);
}

#[test]
fn traceroute_finds_the_two_lanes_that_route_prints() {
    let lab = lab_with(4, 2, CableSettings::default(), |it| {
        it.routing = Routing::Adaptive
    });
    for to in 2..=8 {
        let connection = format!("--tcp 10.77.0.1:{} 10.77.0.{to}:443", 40_000 + to);
        let traced = cli_json(&lab, FROM, &format!("traceroute {connection}"));
        let route = format!(
            "{} route -n 4 -k 2 --routing adaptive --json",
            dpillar_binary()
        );
        let computed: Value = sh(&lab, FROM, &format!("{route} {connection}"))
            .parse()
            .unwrap();
        assert_eq!(traced["path"], computed["path"]);
        assert_eq!(
            traced["second_lane"]["path"],
            computed["second_lane"]["path"]
        );
        let lanes = [&computed, &computed["second_lane"]];
        let steps = lanes.iter().flat_map(|it| it["steps"].as_array().unwrap());
        let ends = steps.flat_map(|it| [[&it["from"], &it["out"]], [&it["to"], &it["in"]]]);
        let cables = Vec::from_iter(ends.map(|it| format!("{it:?}")));
        assert_eq!(BTreeSet::from_iter(&cables).len(), cables.len());
    }
    let datagrams = cli_json(&lab, FROM, "traceroute --udp 10.77.0.1:5 10.77.0.2:5");
    assert_eq!(datagrams.get("second_lane"), None);
}
