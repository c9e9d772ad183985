//! A rack goes from the last release to today's daemon, one server at a time, under traffic.

use std::fs;

use dpillar_config::KernelMode;
use dpillar_lab::Lab;
use dpillar_lab::traffic::{Ends, TcpConnection, UdpStream};
use dpillar_routing::{Router, Routing};
use dpillar_testing::capture::Capture;
use dpillar_testing::{KeepRunning, Pace, all_logs, eventually, everyone, healthy, meanwhile, sh};
use dpillar_topology::Server;
use dpillar_wire::FlowHasher;
use serde_json::Value;

use crate::binary::Binary;
use crate::rack::Rack;

/// An operator's own address and route on `dp0`, which every release must leave alone.
const OPERATOR: &str =
    "ip address add 198.51.100.1/32 dev dp0; ip route add 203.0.113.0/24 dev dp0 metric 5";
/// A flow's ports choose among at most four shortest moves, so one of so many flows takes each.
const FLOWS_TO_TRY: usize = 100;
/// Writes a second on a long-lived connection, which keeps their load light.
const TRICKLE: u32 = 5;

#[test]
fn in_user_space() {
    upgrade(|_| KernelMode::Off);
}

#[test]
fn onto_the_kernel_path() {
    upgrade(|server| [KernelMode::Tc, KernelMode::Xdp][server.0.count_ones() as usize % 2]);
}

#[test]
fn on_the_kernel_path_a_bare_host_device_is_replaced_by_its_like() {
    let rack = Rack::start(Binary::Released, "datapath: { kernel: tc }\n");
    let (lab, server) = (&rack.lab, Server(0));
    let before = HostDevice::read(&rack, server);
    let connection = TcpConnection::open(lab, Ends::new(server, Server(7))).unwrap();
    rack.stop(server);
    Binary::Today.start(lab, server);
    healthy(lab);
    assert_eq!(lab.status(server).unwrap().kernel_fallback, None);
    assert_eq!(rack.ip(server, "link show dev dp0")[0]["link"], "dp0-tap");
    assert_eq!(HostDevice::read(&rack, server), before);
    connection.transfer(|sent| sent < 1 << 20).unwrap();
}

fn upgrade(mode: fn(Server) -> KernelMode) {
    let rack = Rack::start(Binary::Released, "");
    rack.lab.accept_xdp().unwrap();

    // Every server is one end of a connection that lasts through the whole upgrade.
    let connections = [0, 1, 2, 3].map(|index| {
        let ends = Ends {
            from: Server(index),
            to: Server(7 - index),
            ipv6: index % 2 == 1,
        };
        let connection = TcpConnection::open(&rack.lab, ends).unwrap();
        move |keep_running: &KeepRunning| {
            let pace = Pace::per_second(TRICKLE);
            connection.transfer(|_| {
                pace.wait();
                keep_running()
            })
        }
    });
    let transfers = meanwhile(connections, || {
        for server in everyone(&rack.lab) {
            sh(&rack.lab, server, OPERATOR);
            let before = HostDevice::read(&rack, server);
            let file = rack.lab.file(server, "yaml");
            let line = format!("datapath: {{ kernel: {} }}\n", mode(server));
            fs::write(&file, fs::read_to_string(&file).unwrap() + &line).unwrap();
            replace_under_traffic(&rack, server, mode(server));
            assert_eq!(HostDevice::read(&rack, server), before, "on {server:?}");
        }
    });
    for transferred in transfers {
        assert!(transferred.unwrap() > 0);
    }
}

/// Restarts a server on today's binary, while an IPv4 and an IPv6 stream pass through it. `mode` is
/// the data path that it must then use.
fn replace_under_traffic(rack: &Rack, server: Server, mode: KernelMode) {
    let lab = &rack.lab;
    let streams = [false, true].map(|ipv6| stream_through(lab, server, ipv6));
    await_transit(lab, server, &streams);
    rack.stop(server);
    Binary::Today.start(lab, server);
    healthy(lab);
    let status = || lab.status(server).unwrap();
    eventually("the new daemon's data path", || status().kernel == mode);
    await_transit(lab, server, &streams);
    // Between an upgraded neighbour and one that is not, frames must be unfolded in the daemon.
    let has_alike_neighbors = [0, lab.fabric.server_count() - 1].contains(&server.0);
    if mode != KernelMode::Off && has_alike_neighbors {
        eventually("transit in the kernel", || {
            status().kernel_packets.forwarded > 0
        });
    }
    for stream in streams {
        let arrivals = stream.finish().unwrap();
        let harmed = arrivals.lost + arrivals.corrupt;
        assert_eq!(
            harmed,
            0,
            "through {server:?}: {arrivals:?}\n{}",
            all_logs(lab)
        );
    }
}

/// A stream between two other servers whose path in a healthy fabric leads through `middle`.
fn stream_through(lab: &Lab, middle: Server, ipv6: bool) -> UdpStream {
    let router = Router::new(lab.fabric, Routing::MinEcmp);
    let others = || lab.fabric.servers().filter(|&server| server != middle);
    let mut pairs = others().flat_map(|from| others().map(move |to| Ends { from, to, ipv6 }));
    let may_pass = |ends: &Ends| {
        let mut first_hops = router.choices(&router.position(ends.from), ends.to);
        first_hops.any(|hop| hop.server == middle)
    };
    let ends = pairs.find(may_pass).unwrap();
    let mut streams = (0..FLOWS_TO_TRY).map(|_| UdpStream::start(lab, ends, 100).unwrap());
    let passes = |stream: &UdpStream| stream.path(lab, Routing::MinEcmp)[0].server == middle;
    streams.find(passes).unwrap()
}

/// Waits until the switches have seen a frame of each stream come from one of this server's NICs.
fn await_transit(lab: &Lab, server: Server, streams: &[UdpStream]) {
    let mut unseen: Vec<_> = streams.iter().map(|stream| stream.flow).collect();
    let capture = Capture::start(lab);
    eventually("the streams to pass through the server", || {
        for frame in capture.data().iter().filter(|it| it.from.0 == server) {
            let seen = FlowHasher::default().hash(&frame.packet());
            unseen.retain(|&flow| flow != seen);
        }
        unseen.is_empty()
    });
}

#[derive(Debug, PartialEq)]
struct HostDevice {
    /// A device that was made anew would have another.
    index: Value,
    mtu: Value,
    addresses: Vec<String>,
    routes: Vec<String>,
}

impl HostDevice {
    fn read(rack: &Rack, server: Server) -> Self {
        let device = &rack.ip(server, "link show dev dp0")[0];
        Self {
            index: device["ifindex"].clone(),
            mtu: device["mtu"].clone(),
            addresses: rack.addresses(server),
            routes: rack.routes(server),
        }
    }
}
