//! A ping beside a bulk TCP flow, on a link of 100 Mbit/s.

use std::time::Duration;

use dpillar_topology::Server;

use crate::forwarding::round_trips;
use crate::results::{Results, median};
use crate::rig::{Forwarder, Rig, Segmentation};
use dpillar_testing::sh;

/// TCP's payload in a full folded frame, and that frame's length as tbf counts it.
const GOODPUT: f64 = 100e6 * 1430.0 / 1496.0;

pub fn measure(results: &mut Results) {
    let tbf = "tc qdisc add dev eth1 root tbf rate 100mbit burst 32k limit 4m";
    let htb = "tc qdisc add dev eth1 root handle 1: htb default 1
               tc class add dev eth1 parent 1: classid 1:1 htb rate 100mbit burst 32k cburst 32k quantum 1514";
    for (case, server, script) in [
        ("tbf at the sender", 0, tbf),
        ("tbf in transit", 1, tbf),
        ("htb in transit", 1, htb),
    ] {
        let rig = Rig::for_throughput(Forwarder::Ring, 1500, Segmentation::On, |_| ());
        sh(&rig.lab, Server(server), script);
        // It fills any queue that it finds, whatever the host's default does.
        sh(
            &rig.lab,
            Server(0),
            "sysctl -qw net.ipv4.tcp_congestion_control=reno",
        );
        let (idle, mut loaded) = (median(round_trips(&rig, 50)), Vec::new());
        let (_, rate) = rig.iperf("10.77.0.4", 4, || {
            std::thread::sleep(Duration::from_millis(500));
            loaded = round_trips(&rig, 400);
        });
        loaded.sort_by(f64::total_cmp);
        results.add(
            "100 Mbit/s: TCP's share of the goodput, %",
            case,
            rate / GOODPUT * 100.0,
        );
        results.add(
            "100 Mbit/s: ping's gain, median, ms",
            case,
            (loaded[200] - idle) * 1e3,
        );
        results.add(
            "100 Mbit/s: ping's gain, p99, ms",
            case,
            (loaded[396] - idle) * 1e3,
        );
    }
}
