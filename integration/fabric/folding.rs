//! Folded frames: large packets cross whole, and everything else works as with the long header.

use std::collections::BTreeSet;
use std::net::{IpAddr, TcpListener, TcpStream};

use dpillar_config::{Config, KernelMode, StaticRoute};
use dpillar_lab::traffic::{Ends, TcpConnection};
use dpillar_lab::wiring::{self, CableSettings};
use dpillar_lab::{Lab, Place, WAIT_TIMEOUT};
use dpillar_testing::capture::{Capture, DataFrame};
use dpillar_testing::*;
use dpillar_topology::{Port, Server};
use dpillar_wire::{DEFAULT_ETHERTYPE, fold};

on_both_paths!(
    counters_equal_the_frames_on_the_cables,
    the_hosts_stack_takes_no_transit_and_keeps_its_own_traffic,
    routed_prefixes_fold_where_neighbours_have_the_same_routes,
    vxlan_arrives_intact_whoever_segments_it,
    datagrams_and_fragments_stay_in_order_among_workers,
    a_port_uses_few_addresses_however_many_flows_it_carries,
);

/// In a ring of seven, the path from the first of these to the second has three hops.
const NEAR: Server = Server(0);
const FAR: Server = Server(3);
const PATH: [Server; 4] = [NEAR, Server(1), Server(2), FAR];
const LONGEST_FOLDED: usize = 1514 - 18;

fn ring(paths: Paths, edit: impl Fn(&mut Config)) -> Lab {
    let lab = paths.lab_with(2, 7, |config| {
        long_hold_time(config);
        edit(config);
    });
    all_links_fold(&lab);
    lab
}

/// Makes the kernel cut packets into frames before each cable, and merge them behind it.
fn segment_as_hardware_does(lab: &Lab) {
    let turn_off = |device: &str| format!("ethtool -K {device} tso off tx-udp-segmentation off");
    for server in PATH {
        for port in Port::BOTH {
            let nic = wiring::NICS[port];
            sh(lab, server, &format!("{} gro on", turn_off(nic)));
            let switch_port = wiring::switch_port_name(server, port);
            sh(lab, Place::Switches, &turn_off(&switch_port));
        }
    }
}

/// Sends checked TCP between two addresses of the two ends, until `is_enough` says so of the frames
/// that the switches have seen. Returns those.
fn transfer_until(
    lab: &Lab,
    to: &str,
    is_enough: impl Fn(&[DataFrame]) -> bool + Sync,
) -> Vec<DataFrame> {
    const MOST_BYTES: u64 = 1 << 28;
    let address: IpAddr = to.parse().unwrap();
    let listener = lab.within(FAR.into(), || TcpListener::bind((address, 0)));
    let listener = listener.unwrap().unwrap();
    let address = listener.local_addr().unwrap();
    let sender = lab.within(NEAR.into(), || {
        TcpStream::connect_timeout(&address, WAIT_TIMEOUT)
    });
    let connection = TcpConnection::between(sender.unwrap().unwrap(), &listener).unwrap();
    let (capture, mut frames) = (Capture::start(lab), Vec::new());
    let more = |sent| {
        frames.extend(capture.data());
        sent < 2 << 20 || (!is_enough(&frames) && sent < MOST_BYTES)
    };
    connection.transfer(more).unwrap();
    assert!(is_enough(&frames));
    frames
}

/// Whether a packet of several frames has taken each of the three hops in one piece.
fn has_bundles(frames: &[DataFrame]) -> bool {
    let large = frames.iter().filter(|it| it.length > 2 * LONGEST_FOLDED);
    BTreeSet::from_iter(large.map(|it| it.hops)).len() == 3
}

#[test]
fn large_packets_cross_each_forwarder_whole() {
    for kernel in [KernelMode::Off, KernelMode::Tc] {
        let lab = ring(Paths::UserSpace, |config| {
            config.datapath.kernel = kernel;
            config.datapath.offloads = Some(true);
        });
        for to in ["10.77.0.4", "fd77::4"] {
            let frames = transfer_until(&lab, to, has_bundles);
            assert!(frames.iter().all(|frame| frame.is_folded));
        }
        assert_counters_add_up(&lab);
    }
}

fn counters_equal_the_frames_on_the_cables(paths: Paths) {
    let lab = ring(paths, |config| {
        config.datapath.offloads = Some(true);
        // XDP needs GRO on the switches' ports, which would merge the frames before the capture.
        if paths == Paths::Kernel {
            config.datapath.kernel = KernelMode::Tc;
        }
    });
    segment_as_hardware_does(&lab);
    let capture = Capture::start(&lab);
    for ipv6 in [false, true] {
        let (from, to) = (NEAR, FAR);
        let connection = TcpConnection::open(&lab, Ends { from, to, ipv6 }).unwrap();
        connection.transfer(|sent| sent < 2 << 20).unwrap();
    }
    let mut frames = Vec::new();
    eventually("the counters to equal what the switches saw", || {
        frames.extend(capture.data());
        Port::BOTH.into_iter().all(|port| {
            let sent = frames.iter().filter(|it| it.from == (Server(1), port));
            let seen = [sent.clone().count(), sent.map(|it| it.length).sum()];
            let metrics = scrape(&lab, Server(1));
            let series =
                |unit| format!("dpillar_port_{unit}_total{{direction=\"tx\",port=\"{port}\"}}");
            ["frames", "bytes"].map(|unit| metrics.sum(&series(unit)) as usize) == seen
        })
    });
    assert_eq!(
        frames.iter().map(|it| it.length).max(),
        Some(LONGEST_FOLDED)
    );
    assert_counters_add_up(&lab);
}

fn the_hosts_stack_takes_no_transit_and_keeps_its_own_traffic(paths: Paths) {
    let lab = ring(paths, |_| ());
    let middle = Server(1);
    let script = "sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1
                  sysctl -qw net.ipv6.conf.eth0.disable_ipv6=0 net.ipv6.conf.eth1.disable_ipv6=0
                  ip address add 192.0.2.2/24 dev eth0";
    sh(&lab, middle, script);
    sh(&lab, NEAR, "ip address add 192.0.2.1/24 dev eth1");
    let by_the_stack = || {
        let names = "IpInReceives Ip6OutForwDatagrams Ip6InNoRoutes";
        let counts = sh(&lab, middle, &format!("nstat -asz {names}"));
        let count = |line: &str| line.split_whitespace().nth(1)?.parse::<u64>().ok();
        Vec::from_iter(counts.lines().filter_map(count))
    };
    let before = by_the_stack();
    for to in ["10.77.0.4", "fd77::4"] {
        transfer_until(&lab, to, |frames| frames.iter().any(|it| it.is_folded));
    }
    assert_eq!((by_the_stack(), before.len()), (before, 3));
    let seen = || scrape(&lab, middle).sum("dpillar_packets_total{path=\"delivered\"}");
    sh(&lab, NEAR, "ping -c 1 -W 10 192.0.2.2");
    assert_eq!(seen(), 0.0);
}

/// A device that calls every frame its host's own would have the host route transit packets.
#[test]
fn a_nic_that_hands_every_frame_to_the_host_gets_none_that_is_folded() {
    let lab = wired(2, 7, CableSettings::default());
    let middle = Server(1);
    sh(
        &lab,
        middle,
        "ip link add wrap link eth0 up type macvlan mode passthru",
    );
    let lab = started(lab, |config| {
        if config.identity == middle {
            config.interfaces[0] = "wrap".parse().unwrap();
        }
    });
    let frames = transfer_until(&lab, "10.77.0.4", |frames| {
        frames.iter().any(|it| it.is_folded)
    });
    let mut to_it = frames
        .iter()
        .filter(|it| it.to == (middle, Port::Left))
        .peekable();
    assert!(to_it.peek().is_some() && to_it.all(|frame| !frame.is_folded));
}

fn routed_prefixes_fold_where_neighbours_have_the_same_routes(paths: Paths) {
    let route = |prefix: &str, via: &[Server]| StaticRoute {
        prefix: prefix.parse().unwrap(),
        via: via.into(),
    };
    // The second holder is as near, by the other way round the ring.
    let routes = [
        route("192.0.2.0/24", &[FAR]),
        route("198.51.100.0/24", &[FAR, Server(4)]),
        route("2001:db8::/32", &[FAR]),
    ];
    let lab = ring(paths, |config| config.routes = routes.to_vec());
    for holder in [FAR, Server(4)] {
        let script = "ip address add 192.0.2.1/32 dev lo; ip address add 198.51.100.1/32 dev lo
                      ip address add 2001:db8::1/128 dev lo";
        sh(&lab, holder, script);
    }
    holders_forward(&lab, &[FAR, Server(4)], NEAR);
    let is_any = |frames: &[DataFrame]| !frames.is_empty();
    for to in ["192.0.2.1", "2001:db8::1"] {
        assert!(
            transfer_until(&lab, to, is_any)
                .iter()
                .all(|it| it.is_folded)
        );
    }
    // Each flow goes to the holder that its source has chosen, and the reply is admitted.
    let (capture, mut holders) = (Capture::start(&lab), BTreeSet::new());
    eventually("both holders to refuse a connection", || {
        let connect = || TcpStream::connect(("198.51.100.1", 9));
        let refusal = lab.within(NEAR.into(), connect).unwrap().unwrap_err();
        assert_eq!(refusal.kind(), std::io::ErrorKind::ConnectionRefused);
        let frames = capture.data();
        assert!(frames.len() == 6 && frames.iter().all(|it| it.is_folded));
        holders.insert(frames[2].to.0);
        holders == [FAR, Server(4)].into()
    });

    // A forwarder that knows no route is told each packet's server, and tells the next.
    reload(&lab, Server(1), |config| config.routes.clear());
    eventually("its neighbours to learn of that", || {
        let answered = run(
            &lab,
            NEAR,
            std::process::Command::new("ping").args(["-c1", "-W1", "192.0.2.1"]),
        );
        answered.status.success()
    });
    for frame in transfer_until(&lab, "192.0.2.1", is_any) {
        assert!(!frame.is_folded || ![frame.from.0, frame.to.0].contains(&Server(1)));
    }
    assert!(
        transfer_until(&lab, "10.77.0.4", is_any)
            .iter()
            .all(|it| it.is_folded)
    );
}

fn vxlan_arrives_intact_whoever_segments_it(paths: Paths) {
    for (is_hardware, last_folds) in [(false, true), (true, true), (true, false)] {
        let lab = paths.lab_with(2, 7, |config| {
            long_hold_time(config);
            config.datapath.offloads = Some(true);
            config.datapath.fold = last_folds || config.identity != FAR;
        });
        if is_hardware {
            segment_as_hardware_does(&lab);
        }
        // A forwarder that has a tunnel too merges the tunnel's packets in transit.
        for server in PATH {
            let (own, other) = (server.0 + 1, 4 - server.0);
            let script = format!(
                "ip link add vx4 mtu 1400 up type vxlan id 4 dstport 4789 remote 10.77.0.{other} udpcsum
                 ip link add vx6 mtu 1400 up type vxlan id 6 dstport 4789 remote fd77::{other}
                 ip address add fd04::{own}/64 dev vx4 nodad; ip address add 172.31.6.{own}/24 dev vx6"
            );
            sh(&lab, server, &script);
        }
        for to in ["fd04::4", "172.31.6.4"] {
            transfer_until(&lab, to, |frames| frames.iter().any(|it| it.is_folded));
        }
        assert_eq!(
            total(&lab, "dpillar_drops_total{reason=\"malformed\"}"),
            0.0
        );
        assert_eq!(total(&lab, "dpillar_drops_total{reason=\"too_big\"}"), 0.0);
        let errors = sh(
            &lab,
            FAR,
            "nstat -as TcpInCsumErrors UdpInCsumErrors Udp6InCsumErrors",
        );
        assert!(!errors.contains("Errors"), "{errors}");
    }
}

fn datagrams_and_fragments_stay_in_order_among_workers(paths: Paths) {
    let lab = ring(paths, |config| config.datapath.workers = Some(2));
    for flow in 0..16 {
        let [sender, receiver] = [NEAR, FAR].map(|it| lab.udp(it, flow % 2 == 0).unwrap());
        receiver.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
        sender.connect(receiver.local_addr().unwrap()).unwrap();
        let datagrams =
            Vec::from_iter((0..24).map(|it| vec![it; [200, 4000][usize::from(it % 2)]]));
        let send = || {
            // A veth keeps the order only of what one CPU sends.
            pin_to_present_cpu();
            datagrams.iter().for_each(|it| drop(sender.send(it)));
        };
        std::thread::scope(|scope| drop(scope.spawn(send)));
        for datagram in &datagrams {
            let mut buffer = [0; 4000];
            let length = receiver.recv(&mut buffer).unwrap();
            assert_eq!((length, buffer[0]), (datagram.len(), datagram[0]));
        }
    }
}

fn pin_to_present_cpu() {
    let mut cpus = nix::sched::CpuSet::new();
    cpus.set(nix::sched::sched_getcpu().unwrap()).unwrap();
    nix::sched::sched_setaffinity(nix::unistd::Pid::from_raw(0), &cpus).unwrap();
}

fn a_port_uses_few_addresses_however_many_flows_it_carries(paths: Paths) {
    let lab = paths.lab_with(4, 2, long_hold_time);
    all_links_fold(&lab);
    let capture = Capture::start(&lab);
    for _ in 0..5 {
        assert_eq!(lab.ping_all(&everyone(&lab), false).unwrap().len(), 8 * 7);
        let sockets = everyone(&lab)
            .into_iter()
            .map(|it| lab.udp(it, true).unwrap());
        let sockets = Vec::from_iter(sockets);
        for (from, to) in sockets
            .iter()
            .flat_map(|from| sockets.iter().map(move |to| (from, to)))
        {
            from.send_to(b"x", to.local_addr().unwrap()).unwrap();
        }
    }
    let frames = capture.frames();
    assert!(frames.iter().all(|frame| fold::is_folded(frame)));
    let port = fold::FabricAddress::of(wiring::mac(NEAR, Port::Left), DEFAULT_ETHERTYPE);
    let sources = frames.iter().map(|frame| &frame[6..12]);
    let its_own = sources.filter(|it| it.starts_with(&port.prefix().to_be_bytes()));
    // There are two hops at most, and two colours.
    assert!((2..=4).contains(&BTreeSet::from_iter(its_own).len()));
}
