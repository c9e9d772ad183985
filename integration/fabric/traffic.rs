//! Unmodified programs talk across the fabric, along shortest paths.

use std::collections::BTreeMap;

use dpillar_config::{IoBackend, KernelMode};
use dpillar_lab::traffic::{Ends, TcpConnection, UdpStream};
use dpillar_lab::wiring::CableSettings;
use dpillar_lab::{Lab, WAIT_TIMEOUT};
use dpillar_routing::{Router, Routing};
use dpillar_topology::Server;
use nix::sys::socket::{setsockopt, sockopt};

use dpillar_testing::capture::{Capture, assert_shortest_paths, crossings};
use dpillar_testing::*;

dpillar_testing::on_both_paths!(
    every_pair_takes_a_shortest_path,
    #[ignore = "long: 64 daemons"]
    every_pair_of_four_columns_takes_a_shortest_path,
    min_and_min_ecmp_share_a_fabric_and_so_do_the_back_ends,
    sp_goes_the_way_that_route_prints,
    ping_works_and_an_address_outside_gets_an_error,
);

fn every_pair_takes_a_shortest_path(paths: Paths) {
    for (n, k) in [(4, 3), (6, 2), (2, 2)] {
        assert_shortest_paths_without_drops(&paths.lab(n, k));
    }
}

fn every_pair_of_four_columns_takes_a_shortest_path(paths: Paths) {
    assert_shortest_paths_without_drops(&paths.lab(4, 4));
}

fn assert_shortest_paths_without_drops(lab: &Lab) {
    assert_shortest_paths(lab, |_, _| true);
    assert_counters_add_up(lab);
    assert_eq!(total(lab, "dpillar_drops_total"), 0.0);
}

fn min_and_min_ecmp_share_a_fabric_and_so_do_the_back_ends(paths: Paths) {
    let lab = paths.lab_with(4, 3, |config| {
        config.routing = [Routing::Min, Routing::MinEcmp][config.identity.0 as usize % 2];
    });
    assert_shortest_paths(&lab, |_, _| true);
    assert_eq!(lab.ping_all(&everyone(&lab), true).unwrap().len(), 24 * 23);
}

fn sp_goes_the_way_that_route_prints(paths: Paths) {
    for routing in [Routing::Sp, Routing::SpAnticlockwise] {
        let lab = paths.lab_with(2, 5, |config| config.routing = routing);
        let (router, from) = (Router::new(lab.fabric, routing), Server(0));
        let length = |to| ((from, to), router.path(from, to, 0).count());
        let expected: BTreeMap<_, _> = lab.fabric.servers().skip(1).map(length).collect();
        let pairs: Vec<_> = expected.keys().copied().collect();
        assert_eq!(crossings(&lab, &pairs), expected);
        assert_eq!(expected.values().max(), Some(&4));
    }
}

fn transfers_arrive_intact(io: IoBackend, offloads: bool, workers: usize) {
    let lab = lab_with(2, 6, CableSettings::default(), |config| {
        let datapath = &mut config.datapath;
        datapath.io = io;
        datapath.offloads = Some(offloads);
        datapath.workers = Some(workers);
    });
    let status = lab.status(Server(0)).unwrap();
    assert_eq!(
        (status.io, status.host.offloads),
        (io.to_string(), offloads)
    );
    assert_transfers_intact(&lab);
}

#[test]
fn transfers_on_the_kernel_path() {
    for (kernel, offloads, mtu) in [
        (KernelMode::Tc, true, 9000),
        (KernelMode::Tc, false, 1500),
        (KernelMode::Xdp, true, 1500),
    ] {
        assert_transfers_intact(&lab_with(
            2,
            6,
            CableSettings { mtu, rate: None },
            |config| {
                config.datapath.kernel = kernel;
                config.datapath.offloads = Some(offloads);
            },
        ));
    }
}

/// TCP, plain UDP, fragmented UDP and segmented UDP over three hops, in both IP versions.
fn assert_transfers_intact(lab: &Lab) {
    for ipv6 in [false, true] {
        let (from, to) = (Server(0), Server(3));
        let ends = Ends { from, to, ipv6 };
        let connection = TcpConnection::open(lab, ends).unwrap();
        assert_eq!(connection.transfer(|sent| sent < 8 << 20).unwrap(), 8 << 20);
        for size in [8, 1400, 5000] {
            let arrivals = UdpStream::start(lab, ends, size).unwrap().finish().unwrap();
            assert_eq!(
                (arrivals.lost, arrivals.corrupt, arrivals.reordered),
                (0, 0, 0)
            );
        }
        segmented_datagrams_arrive(lab, ends);
    }
    assert_counters_add_up(lab);
}

fn segmented_datagrams_arrive(lab: &Lab, ends: Ends) {
    let [sender, receiver] = [ends.from, ends.to].map(|it| lab.udp(it, ends.ipv6).unwrap());
    setsockopt(&sender, sockopt::UdpGsoSegment, &1000).unwrap();
    receiver.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
    let (mut bytes, mut buffer) = (vec![0; 20_500], [0; 2000]);
    fastrand::fill(&mut bytes);
    sender
        .send_to(&bytes, receiver.local_addr().unwrap())
        .unwrap();
    for datagram in bytes.chunks(1000) {
        let length = receiver.recv(&mut buffer).unwrap();
        assert_eq!(&buffer[..length], datagram);
    }
}

#[test]
fn transfers_on_ring_with_offloads() {
    transfers_arrive_intact(IoBackend::Ring, true, 1);
}

#[test]
fn transfers_on_ring_without_offloads() {
    transfers_arrive_intact(IoBackend::Ring, false, 1);
}

#[test]
fn transfers_on_pnet_with_offloads() {
    transfers_arrive_intact(IoBackend::Pnet, true, 1);
}

#[test]
fn transfers_on_pnet_without_offloads() {
    transfers_arrive_intact(IoBackend::Pnet, false, 1);
}

#[test]
fn workers_share_the_flows_and_reorder_none() {
    for io in [IoBackend::Ring, IoBackend::Pnet] {
        let lab = lab_with(2, 4, CableSettings::default(), |config| {
            config.datapath.io = io;
            config.datapath.workers = Some(3);
            config.datapath.pin = vec![0; 3]
                .into_iter()
                .filter(|_| config.identity.0 == 0)
                .collect();
        });
        let ends = Ends::new(Server(0), Server(2));
        let before = wakeups(&lab, Server(2));
        for _ in 0..64 {
            let connection = TcpConnection::open(&lab, ends).unwrap();
            connection.transfer(|sent| sent == 0).unwrap();
        }
        let late = sh(&lab, Server(2), "nstat -as TcpExtTCPOFOQueue");
        assert!(!late.contains("OFO"), "{late}");
        let after = wakeups(&lab, Server(2));
        assert_eq!(after.len(), 3);
        assert!(
            after
                .iter()
                .zip(before)
                .all(|(after, before)| after - before > 10)
        );
        assert_counters_add_up(&lab);
    }
    transfers_arrive_intact(IoBackend::Ring, true, 2);
}

/// How often each worker has gone to sleep.
fn wakeups(lab: &Lab, server: Server) -> Vec<u64> {
    let threads = std::fs::read_dir(format!("/proc/{}/task", pid(lab, server))).unwrap();
    let statuses =
        threads.filter_map(|it| std::fs::read_to_string(it.ok()?.path().join("status")).ok());
    let workers = statuses.filter(|status| status.starts_with("Name:\tworker"));
    workers
        .map(|status| field(&status, "voluntary_ctxt_switches"))
        .collect()
}

fn ping_works_and_an_address_outside_gets_an_error(paths: Paths) {
    let lab = paths.lab(2, 4);
    all_links_fold(&lab);
    let capture = Capture::start(&lab);
    for address in ["10.77.0.3", "fd77::3"] {
        assert!(sh(&lab, Server(0), &format!("ping -c 1 {address}")).contains("ttl=64"));
    }
    sh(&lab, Server(0), "ping -c 1 -M do -s 1454 10.77.0.3");
    let longest = capture.frames().iter().map(Vec::len).max();
    assert_eq!(longest, Some(1514 - 18));
    for address in ["10.77.0.5", "fd77::5"] {
        let output = sh(&lab, Server(0), &format!("! ping -c 1 {address}"));
        assert!(output.to_lowercase().contains("unreachable"), "{output}");
    }
    assert_eq!(scrape(&lab, Server(0)).drops("no_route"), 2);
}
