//! Every allowed value of a key works: the least and the greatest of each, on real daemons.

use std::time::Duration;

use dpillar_config::{Config, IoBackend};
use dpillar_lab::Lab;
use dpillar_lab::traffic::{Ends, TcpConnection};
use dpillar_lab::wiring::CableSettings;
use dpillar_protocol::StaticRoute;
use dpillar_topology::Addressing;

use crate::watch::*;
use dpillar_testing::*;

on_both_paths!(the_least_values_work, the_greatest_values_work);

fn assert_carries_without_a_drop(lab: &Lab) {
    for (from, to) in [(A, C), (C, A), (A, B)] {
        transfer(lab, from, to);
    }
    assert_eq!(
        total(lab, "dpillar_drops_total{reason=\"queue_full\"}"),
        0.0
    );
}

fn the_least_values_work(paths: Paths) {
    let lab = paths.lab_with(2, 4, |config| {
        // The fewest misses would be too few for this interval on a busy machine.
        config.hello.interval = Duration::from_millis(5);
        config.hello.misses = 100;
        config.ethertype = 0x0600;
        config.datapath.queue = 64;
        config.host_device = "d".into();
        config.datapath.pin = vec![0];
        let prefixes = ("10.77.0.0/29".parse().ok(), "fd77::/125".parse().ok());
        let fabric = config.fabric();
        config.addressing = Addressing::new(fabric, prefixes.0, prefixes.1).unwrap();
    });
    assert_carries_without_a_drop(&lab);
    lab.ping_all(&everyone(&lab), true).unwrap();
}

fn the_greatest_values_work(paths: Paths) {
    let route = |number: usize| StaticRoute {
        prefix: format!("2001:db8:{number:x}::/48").parse().unwrap(),
        via: vec![C],
    };
    let lab = paths.lab_with(2, 4, |config| {
        config.hello.interval = Duration::from_secs(10);
        config.hello.misses = 100;
        config.ethertype = 0xffff;
        config.datapath.queue = 16_384;
        config.host_device = "fifteen-letters".into();
        config.routes = (0..1024).map(route).collect();
        config.datapath.workers = Some(if config.identity == A { 32 } else { 1 });
    });
    assert_carries_without_a_drop(&lab);
    let routes = sh(&lab, A, "ip -6 route show proto 77");
    assert_eq!(routes.lines().count(), 1025);
}

/// At the least MTU, one read from the host device is cut into twice as many frames as the queue
/// holds.
#[test]
fn the_shortest_queue_drops_nothing_of_a_tcp_stream_on_an_idle_link() {
    for (io, mtu) in [
        (IoBackend::Ring, 1500),
        (IoBackend::Ring, 600),
        (IoBackend::Pnet, 600),
    ] {
        let edit = |config: &mut Config| {
            long_hold_time(config);
            config.datapath.io = io;
            config.datapath.offloads = Some(true);
            config.datapath.queue = 64;
        };
        let lab = lab_with(2, 4, CableSettings { mtu, rate: None }, edit);
        let connection = TcpConnection::open(&lab, Ends::new(A, C)).unwrap();
        connection.transfer(|sent| sent < 8 << 20).unwrap();
        assert_carries_without_a_drop(&lab);
    }
}
