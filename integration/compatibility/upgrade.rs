//! A rack goes from the first release to today's daemon and back, one server at a time, under
//! traffic.

use std::fs;
use std::time::Duration;

use dpillar_config::KernelMode;
use dpillar_lab::traffic::{Ends, TcpConnection, UdpStream};
use dpillar_lab::{Lab, wiring};
use dpillar_routing::{Router, Routing};
use dpillar_topology::{Port, Server};
use dpillar_wire::{Header, ethernet};
use serde_json::{Value, json};

use crate::rack::Rack;
use crate::release::{Binary, Release};
use crate::socket;
use dpillar_testing::capture::Capture;
use dpillar_testing::{KeepRunning, all_logs, cli_json, eventually, healthy, meanwhile, sh};

/// An operator's own address and route on `dp0`, which every release must leave alone.
const OPERATOR: &str =
    "ip address add 198.51.100.1/32 dev dp0; ip route add 203.0.113.0/24 dev dp0 metric 5";
/// A flow's ports choose among at most four shortest moves, so one of so many flows takes each.
const FLOWS_TO_TRY: usize = 100;
/// The time between two writes on a long-lived connection, which keeps their load light.
const TRICKLE: Duration = Duration::from_millis(200);

#[test]
fn to_today_and_back() {
    upgrade_and_go_back(|_| KernelMode::Off);
}

#[test]
fn to_the_kernel_path_and_back() {
    upgrade_and_go_back(|server| {
        [KernelMode::Tc, KernelMode::Xdp][server.0.count_ones() as usize % 2]
    });
}

fn upgrade_and_go_back(mode: fn(Server) -> KernelMode) {
    let (released, today) = (Binary::of(&Release::first()), Binary::today());
    let rack = Rack::wire("");
    rack.lab.accept_xdp().unwrap();
    rack.start_all(&released);
    let servers: Vec<_> = rack.lab.fabric.servers().collect();
    for &server in &servers {
        sh(&rack.lab, server, OPERATOR);
    }
    let before: Vec<_> = servers.iter().map(|&it| Host::read(&rack, it)).collect();

    // Every server is one end of a connection that lasts through both directions.
    let connections = [0, 1, 2, 3].map(|index| {
        let ends = Ends {
            from: Server(index),
            to: Server(7 - index),
            ipv6: index % 2 == 1,
        };
        let connection = TcpConnection::open(&rack.lab, ends).unwrap();
        move |keep_running: &KeepRunning| {
            connection.transfer(|_| {
                std::thread::sleep(TRICKLE);
                keep_running()
            })
        }
    });
    let transfers = meanwhile(connections, || {
        for (&server, before) in servers.iter().zip(&before) {
            if mode(server) != KernelMode::Off {
                let line = format!("datapath: {{ kernel: {} }}\n", mode(server));
                write_configuration(&rack, server, &(before.configuration.clone() + &line));
            }
            replace_under_traffic(&rack, server, &today, Some(mode(server)));
            let now = Host::read(&rack, server);
            assert_eq!(now.dp0, before.dp0, "after the upgrade of {server:?}");
        }
        for (&server, before) in servers.iter().zip(&before) {
            if mode(server) != KernelMode::Off {
                write_configuration(&rack, server, &before.configuration);
            }
            replace_under_traffic(&rack, server, &released, None);
            assert_eq!(&Host::read(&rack, server), before, "back on {server:?}");
        }
    });
    for transferred in transfers {
        assert!(transferred.unwrap() > 0);
    }
}

fn write_configuration(rack: &Rack, server: Server, text: &str) {
    fs::write(rack.lab.file(server, "yaml"), text).unwrap();
}

/// Restarts a server on another binary, while an IPv4 and an IPv6 stream pass through it. `mode` is
/// what the new daemon must report; the first release reports none.
fn replace_under_traffic(rack: &Rack, server: Server, binary: &Binary, mode: Option<KernelMode>) {
    let streams = [false, true].map(|ipv6| stream_through(&rack.lab, server, ipv6));
    await_transit(&rack.lab, server, &streams);
    rack.stop(server);
    rack.start(server, binary);
    healthy(&rack.lab);
    let request = json!({ "command": "status" });
    eventually("the new daemon's data path", || {
        let reply = socket::ask(&rack.lab.file(server, "sock"), &request);
        reply["ok"].is_object() && reply["ok"]["kernel"].as_str() == mode.map(KernelMode::as_str)
    });
    await_transit(&rack.lab, server, &streams);
    if mode.is_some_and(|mode| mode != KernelMode::Off) {
        eventually("transit in the kernel", || {
            cli_json(&rack.lab, server, "status")["kernel_packets"]["forwarded"]
                .as_u64()
                .unwrap()
                > 0
        });
    }
    for stream in streams {
        let arrivals = stream.finish().unwrap();
        let harmed = arrivals.lost + arrivals.corrupt;
        assert_eq!(
            harmed,
            0,
            "through {server:?} on {:?}: {arrivals:?}\n{}",
            binary.0,
            all_logs(&rack.lab)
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
    let nics = Port::BOTH.map(|port| wiring::mac(server, port).octets());
    let mut unseen: Vec<_> = streams.iter().map(|stream| stream.flow).collect();
    let capture = Capture::start(lab);
    eventually("the streams to pass through the server", || {
        for frame in capture.frames() {
            if nics.iter().any(|mac| frame[6..12] == *mac) {
                let (header, _) = Header::parse(&frame[ethernet::LEN..]).unwrap();
                unseen.retain(|&flow| flow != header.flow);
            }
        }
        unseen.is_empty()
    });
}

/// Everything on a server that a daemon could change or leave behind.
#[derive(Debug, PartialEq)]
struct Host {
    configuration: String,
    dp0: HostDevice,
    devices: Vec<Value>,
    /// Routing rules, qdiscs, and the programs on the NICs, as `ip` and `tc` print them.
    rules_and_programs: String,
}

#[derive(Debug, PartialEq)]
struct HostDevice {
    /// A device that was made anew would have another.
    index: Value,
    mtu: Value,
    addresses: Vec<String>,
    routes: Vec<String>,
}

impl Host {
    fn read(rack: &Rack, server: Server) -> Self {
        let devices = rack.ip(server, "link show");
        let dp0 = devices.iter().find(|it| it["ifname"] == "dp0").unwrap();
        let rules_and_programs = "ip -4 rule; ip -6 rule; tc qdisc show
            for nic in eth0 eth1; do ip -oneline link show dev $nic; done";
        Self {
            configuration: fs::read_to_string(rack.lab.file(server, "yaml")).unwrap(),
            dp0: HostDevice {
                index: dp0["ifindex"].clone(),
                mtu: dp0["mtu"].clone(),
                addresses: rack.addresses(server),
                routes: rack.routes(server),
            },
            devices: devices.iter().map(|it| it["ifname"].clone()).collect(),
            rules_and_programs: sh(&rack.lab, server, rules_and_programs),
        }
    }
}
