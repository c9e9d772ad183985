//! `traceroute --tcp` and `--udp`, against what the switches see of real connections.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr, TcpListener, UdpSocket};
use std::process::Command;

use dpillar_config::StaticRoute;
use dpillar_lab::faults::{FailureMode, LabPart};
use dpillar_lab::{Lab, WAIT_TIMEOUT, wait_for};
use dpillar_topology::{Port, Server};
use socket2::{Domain, Socket, Type};

use dpillar_testing::capture::{Capture, DataFrame};
use dpillar_testing::*;

dpillar_testing::on_both_paths!(traceroute_shows_the_cables_that_a_connection_crosses);

/// In DPillar(4,3), 0:000 and two servers that are three hops from it.
const CLIENT: Server = Server(0);
const HOLDERS: [Server; 2] = [Server(7), Server(15)];
/// The first holder's own addresses, one behind a configured route, and one in an announced prefix.
const DESTINATIONS: [&str; 4] = ["10.77.0.8", "fd77::8", "192.0.2.9", "2001:db8::9"];
const SERVICE_PORT: u16 = 7000;

/// The NICs that a packet passes, in order, each as `1:010/left`.
type Nics = Vec<String>;

struct Rig {
    lab: Lab,
    capture: Capture,
    services: BTreeMap<Server, (TcpListener, UdpSocket)>,
}

fn traceroute_shows_the_cables_that_a_connection_crosses(paths: Paths) {
    let rig = Rig::new(paths);
    let lab = &rig.lab;
    // The ports are fixed, so every run takes the same paths.
    let mut ports = 20_000..;
    let mut follow_some = |destination: &str, count| {
        let mut seen = BTreeSet::new();
        for port in ports.by_ref().take(count) {
            seen.insert(rig.follow_tcp(port, destination.parse().unwrap()));
            seen.insert(rig.follow_udp(port, destination.parse().unwrap()));
        }
        seen
    };
    for (destination, servers) in DESTINATIONS.into_iter().zip([1, 1, 2, 2]) {
        let seen = follow_some(destination, 4);
        let ends = BTreeSet::from_iter(seen.iter().map(|it| rig.last_server(it)));
        assert!(seen.len() > 1 && ends.len() == servers, "{seen:?}");
    }
    if paths == Paths::Kernel {
        let status = lab.status(CLIENT).unwrap();
        assert!(status.kernel_packets.originated >= 32, "{status:?}");
    }

    lab.fail(LabPart::Cable(HOLDERS[0], Port::Left), FailureMode::Dead)
        .unwrap();
    let knows = |server| lab.status(server).unwrap().faults == 1;
    eventually("the news", || lab.members.servers().all(knows));
    for detour in follow_some(DESTINATIONS[0], 4) {
        assert_eq!(detour.last().unwrap(), "0:111/right");
    }

    // Nothing of this connection starts here, so any path shown would be wrong.
    for source in ["10.77.0.8:7000", "192.0.2.9:7000"] {
        let output = cli(
            lab,
            CLIENT,
            &format!("traceroute --tcp {source} 10.77.0.1:9"),
        );
        let said = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(2), "{said}");
        assert!(said.contains("run the command there"), "{said}");
    }
}

#[test]
fn ping_route_and_traceroute_agree_on_a_connection() {
    let lab = lab(4, 2);
    let mut seen = BTreeSet::new();
    for port in 20_000..20_008 {
        let connection = format!("--udp [fd77::1]:{port} [fd77::4]:53");
        let traced = nics_in(&succeeded(cli(
            &lab,
            CLIENT,
            &format!("traceroute {connection}"),
        )));
        let route = format!("route -n 4 -k 2 {connection}");
        let computed = Command::new(dpillar_binary())
            .args(route.split(' '))
            .output();
        assert_eq!(nics_in(&succeeded(computed.unwrap())), traced);
        let pinged = succeeded(cli(&lab, CLIENT, &format!("ping -c 1 -W 5 {connection}")));
        assert!(pinged.contains(traced.last().unwrap()), "{pinged}");
        seen.insert(traced);
    }
    assert!(seen.len() > 1, "{seen:?}");
}

impl Rig {
    fn new(paths: Paths) -> Self {
        let announced = vec!["2001:db8::/32".parse().unwrap()];
        let lab = paths.lab_with(4, 3, |config| {
            config.routes = vec![StaticRoute {
                prefix: "192.0.2.0/24".parse().unwrap(),
                via: HOLDERS.into(),
            }];
            config.announce.accept = announced.clone();
            if HOLDERS.contains(&config.identity) {
                config.announce.prefixes = announced.clone();
            }
        });
        let serve = |holder: Server| {
            let script = "ip address add 192.0.2.9 dev lo; ip address add 2001:db8::9 dev lo nodad";
            sh(&lab, holder, script);
            // These take IPv4 too, and `ss` then prints mapped addresses.
            let any = ("::", SERVICE_PORT);
            let bind = || {
                (
                    TcpListener::bind(any).unwrap(),
                    UdpSocket::bind(any).unwrap(),
                )
            };
            let (tcp, udp) = lab.within(holder.into(), bind).unwrap();
            tcp.set_nonblocking(true).unwrap();
            udp.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
            (holder, (tcp, udp))
        };
        let services = HOLDERS.map(serve).into();
        holders_forward(&lab, &HOLDERS, CLIENT);
        eventually("both holders of both prefixes", || {
            let routes = succeeded(cli(&lab, CLIENT, "routes"));
            routes.matches("in use").count() == 4
                && sh(&lab, CLIENT, "ip -6 route").contains("2001:db8::/32")
        });
        // A server that has only just started is avoided as if it were drained.
        let is_quiet = |server| lab.status(server).unwrap().faults == 0;
        eventually("a quiet fabric", || lab.members.servers().all(is_quiet));
        let capture = Capture::start(&lab);
        Self {
            lab,
            capture,
            services,
        }
    }

    /// Makes a connection, and checks the trace of each direction. Returns the way out.
    fn follow_tcp(&self, port: u16, destination: IpAddr) -> Nics {
        let _client = self.connect(Type::STREAM, port, destination);
        let out = self.trace(CLIENT, "tcp", &format!("sport = :{port}"));
        let holder = self.last_server(&out);
        let accept = || Ok(self.services[&holder].0.accept().ok());
        let _accepted = wait_for("the connection, where the trace ends", accept).unwrap();
        let back = self.trace(holder, "tcp", &format!("dport = :{port}"));
        let frames = self.capture.data();
        assert_eq!(out, self.crossed(&frames, [port, SERVICE_PORT]));
        assert_eq!(back, self.crossed(&frames, [SERVICE_PORT, port]));
        out
    }

    fn follow_udp(&self, port: u16, destination: IpAddr) -> Nics {
        // The TCP connection with these ports may still be closing, on a path of its own.
        let port = port + 1000;
        let client = self.connect(Type::DGRAM, port, destination);
        client.send(b"x").unwrap();
        let out = self.trace(CLIENT, "udp", &format!("sport = :{port}"));
        let receiver = &self.services[&self.last_server(&out)].1;
        assert_eq!(receiver.recv_from(&mut [0; 8]).unwrap().1.port(), port);
        let frames = self.capture.data();
        assert_eq!(out, self.crossed(&frames, [port, SERVICE_PORT]));
        out
    }

    fn connect(&self, kind: Type, port: u16, destination: IpAddr) -> Socket {
        let from = SocketAddr::new(self.lab.address(CLIENT, destination.is_ipv6()), port);
        let open = || Socket::new(Domain::for_address(from), kind, None).unwrap();
        let socket = self.lab.within(CLIENT.into(), open).unwrap();
        socket.bind(&from.into()).unwrap();
        let to = SocketAddr::new(destination, SERVICE_PORT);
        socket.connect_timeout(&to.into(), WAIT_TIMEOUT).unwrap();
        socket
    }

    /// Hands `traceroute` the two ends that `ss` prints for the one socket that matches `filter`.
    fn trace(&self, server: Server, protocol: &str, filter: &str) -> Nics {
        let listed = sh(&self.lab, server, &format!("ss -Hn --{protocol} {filter}"));
        let columns = Vec::from_iter(listed.split_whitespace());
        let ends = columns[columns.len() - 2..].join(" ");
        let command = format!("traceroute -W 5 --{protocol} {ends}");
        nics_in(&succeeded(cli(&self.lab, server, &command)))
    }

    /// The NICs that sent and took the frames with these source and destination ports.
    fn crossed(&self, frames: &[DataFrame], ports: [u16; 2]) -> Nics {
        let ports = ports.map(u16::to_be_bytes).concat();
        let of_flow = frames
            .iter()
            .filter(|it| it.packet().transport().starts_with(&ports));
        let hops = BTreeSet::from_iter(of_flow.map(|it| (it.hops, [it.from, it.to])));
        let name = |(server, port)| format!("{}/{port}", self.lab.fabric.name(server));
        hops.into_iter()
            .flat_map(|(_, nics)| nics)
            .map(name)
            .collect()
    }

    fn last_server(&self, nics: &Nics) -> Server {
        server(&self.lab, nics.last().unwrap().split('/').next().unwrap())
    }
}

fn nics_in(table: &str) -> Nics {
    let is_nic = |word: &&str| word.ends_with("/left") || word.ends_with("/right");
    let words = table.split_whitespace().filter(is_nic);
    words.map(String::from).collect()
}
