//! TCP over three hops, with the NICs' offloads as a real server has them, and without segmentation.

use dpillar_config::{Config, StaticRoute};
use dpillar_testing::sh;
use dpillar_topology::Server;

use crate::results::Baseline::{HigherKernel, LowerKernel};
use crate::results::Results;
use crate::rig::{Forwarder, Rig, Segmentation, busy_seconds, kernel_route};

/// The two ends, each with an address in a prefix that is routed to it.
const ENDS: [(Server, &str); 2] = [(Server(0), "198.51.100.1"), (Server(3), "192.0.2.1")];
/// Each kind of traffic beside one plain stream, with the arguments of its iperf3 client.
const KINDS: [(&str, &str); 4] = [
    ("16 streams", "10.77.0.4 --parallel 16"),
    ("both ways at once", "10.77.0.4 --bidir"),
    ("between routed prefixes", "192.0.2.1 --bind 198.51.100.1"),
    ("in VXLAN", "172.31.0.4"),
];

pub fn one_stream(forwarder: Forwarder, results: &mut Results) {
    for mtu in [1500, 9000] {
        for segmentation in Segmentation::BOTH {
            let rig = Rig::for_throughput(forwarder, mtu, segmentation, |_| ());
            let before = busy_seconds()[0];
            let (bytes, rate) = rig.iperf("10.77.0.4", 2, || ());
            let busy = busy_seconds()[0] - before;
            let name = |what| format!("one stream, {segmentation}, MTU {mtu}: {what}");
            results.compare(&name("Gbit/s"), HigherKernel, forwarder, rate / 1e9);
            let cost = busy * 1e9 / bytes;
            results.compare(&name("all CPUs, s a GB"), LowerKernel, forwarder, cost);
        }
    }
}

pub fn other_kinds(forwarder: Forwarder, results: &mut Results) {
    if !forwarder.is_kernel() && !forwarder.is_a_path() {
        return;
    }
    for segmentation in Segmentation::BOTH {
        let rig = Rig::for_throughput(forwarder, 1500, segmentation, route_prefixes);
        set_up_ends(&rig, forwarder);
        for (kind, client) in KINDS {
            let (_, rate) = rig.iperf(client, 2, || ());
            let name = format!("{kind}, {segmentation}: Gbit/s");
            results.compare(&name, HigherKernel, forwarder, rate / 1e9);
        }
    }
}

fn route_prefixes(config: &mut Config) {
    let route = |(holder, address): (Server, &str)| StaticRoute {
        prefix: format!("{address}/32").parse().unwrap(),
        via: vec![holder],
    };
    config.routes = ENDS.map(route).into();
}

/// Gives the ends their routed addresses, and a tunnel between them.
fn set_up_ends(rig: &Rig, forwarder: Forwarder) {
    for (end, address) in ENDS {
        let (own, other) = (end.0 + 1, 4 - end.0);
        let script = format!(
            "ip address add {address}/32 dev lo
             ip link add vx0 mtu 1432 up type vxlan id 1 dstport 4789 local 10.77.0.{own} remote 10.77.0.{other}
             ip address add 172.31.0.{own}/24 dev vx0"
        );
        sh(&rig.lab, end, &script);
        let routers = (0..4).map(Server).filter(|&it| it != end);
        for router in routers.filter(|_| forwarder.is_kernel()) {
            sh(&rig.lab, router, &kernel_route(router, end, address));
        }
    }
}
