//! Everything that belongs to one flow reaches one holder.

use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream, UdpSocket};

use dpillar_config::StaticRoute;
use dpillar_lab::WAIT_TIMEOUT;
use socket2::{Domain, Protocol, Socket, Type};

use super::*;
use dpillar_testing::namespace::Namespace;

dpillar_testing::on_both_paths!(
    an_icmp_error_reaches_the_holder_of_its_connection,
    fragments_in_any_order_and_extension_headers_reach_their_flows_holder,
);

/// In a ring of three, both holders are the gateway's neighbours.
const GATEWAY: Server = Server(0);
const HOLDERS: [Server; 2] = [Server(1), Server(2)];
const SERVICE: [&str; 2] = ["192.0.2.9", "2001:db8:9::9"];
const PORT: u16 = 7000;

fn anycast(paths: Paths) -> Lab {
    let lab = paths.lab_with(2, 3, |config| {
        let routes = |prefixes, via: &[Server]| {
            let route = |prefix| StaticRoute {
                prefix,
                via: via.into(),
            };
            Vec::from_iter(nets(prefixes).into_iter().map(route))
        };
        config.routes = routes(["192.0.2.9/32", "2001:db8:9::9/128"], &HOLDERS);
        config
            .routes
            .extend(routes(["0.0.0.0/0", "::/0"], &[GATEWAY]));
    });
    for holder in HOLDERS {
        let script =
            "ip address add 192.0.2.9/32 dev lo; ip address add 2001:db8:9::9 dev lo nodad";
        sh(&lab, holder, script);
    }
    holders_forward(&lab, &HOLDERS, GATEWAY);
    eventually("both holders", || {
        let list = cli_json(&lab, GATEWAY, "routes");
        let routes = list["routes"].as_array().unwrap().iter();
        routes
            .filter(|it| it["holders"][1]["selected"] == true)
            .count()
            == 2
    });
    lab
}

fn an_icmp_error_reaches_the_holder_of_its_connection(paths: Paths) {
    const CLIENTS: u8 = 10;
    let lab = anycast(paths);
    let outside = Namespace::new();
    let script = format!(
        "sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1 net.ipv6.conf.default.accept_dad=0
         ip link add out mtu 1300 up type veth peer name in mtu 1300 netns {}
         ip address add 198.51.100.254/24 dev out
         ip address add 3fff::fe/64 dev out nodad",
        outside.path()
    );
    sh(&lab, GATEWAY, &script);
    // Each client has an address of its own, since a holder remembers a path's MTU by address.
    outside.sh(&format!(
        "ip link set in up
         for last in $(seq {CLIENTS}); do
           ip address add 198.51.100.$last/24 dev in; ip address add 3fff::$last/64 dev in nodad
         done
         ip route add default via 198.51.100.254 advmss 1400
         ip route add default via 3fff::fe advmss 1400"
    ));
    let listeners = HOLDERS.map(|holder| {
        let listen = || TcpListener::bind(("::", PORT)).unwrap();
        let listener = lab.within(holder.into(), listen).unwrap();
        listener.set_nonblocking(true).unwrap();
        listener
    });
    for (service, network) in SERVICE.into_iter().zip(["198.51.100.", "3fff::"]) {
        for last in 1..=CLIENTS {
            let from = SocketAddr::new(format!("{network}{last}").parse().unwrap(), 0);
            let to = SocketAddr::new(service.parse().unwrap(), PORT);
            let open = || Socket::new(Domain::for_address(to), Type::STREAM, None).unwrap();
            let client = outside.within(open);
            client.bind(&from.into()).unwrap();
            client.connect_timeout(&to.into(), WAIT_TIMEOUT).unwrap();
            let mut accepted = None;
            eventually("a holder to accept", || {
                accepted = listeners.iter().find_map(|it| it.accept().ok());
                accepted.is_some()
            });
            let mut download = [7; 8000];
            accepted
                .as_ref()
                .map(|it| &it.0)
                .unwrap()
                .write_all(&download)
                .unwrap();
            client.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
            TcpStream::from(client).read_exact(&mut download).unwrap();
        }
    }
}

/// An IPv6 packet from the gateway to the service.
fn packet(next_header: u8, payload: &[u8]) -> Vec<u8> {
    let [high, low] = (payload.len() as u16).to_be_bytes();
    let start = [0x60, 0, 0, 0, high, low, next_header, 64];
    [&start[..], &addresses(), payload].concat()
}

fn addresses() -> Vec<u8> {
    let octets = |text: &str| text.parse::<std::net::Ipv6Addr>().unwrap().octets();
    ["fd77::1", SERVICE[1]].map(octets).concat()
}

/// A UDP datagram of 24 bytes.
fn datagram(port: u16) -> Vec<u8> {
    let header = |checksum| [port, PORT, 24, checksum].map(u16::to_be_bytes).concat();
    let covered = [addresses(), vec![0, 24, 0, 17], header(0)].concat();
    let checksum = pnet::util::checksum(&covered, covered.len());
    [header(checksum), vec![0; 16]].concat()
}

fn fragments_in_any_order_and_extension_headers_reach_their_flows_holder(paths: Paths) {
    const DESTINATION_OPTIONS: u8 = 60;
    const FRAGMENT: u8 = 44;
    const UDP: u8 = 17;
    let lab = anycast(paths);
    let receivers = HOLDERS.map(|holder| {
        let bind = || UdpSocket::bind(("::", PORT)).unwrap();
        let socket = lab.within(holder.into(), bind).unwrap();
        socket.set_nonblocking(true).unwrap();
        socket
    });
    let open = || {
        Socket::new(
            Domain::IPV6,
            Type::RAW,
            Some(Protocol::from(libc::IPPROTO_RAW)),
        )
    };
    let sender = lab.within(GATEWAY.into(), open).unwrap().unwrap();
    let to = SocketAddr::new(SERVICE[1].parse::<IpAddr>().unwrap(), 0).into();
    let holder_of = |packets: &[Vec<u8>]| {
        for packet in packets {
            sender.send_to(packet, &to).unwrap();
        }
        let mut holder = None;
        eventually("the datagram", || {
            holder = receivers
                .iter()
                .position(|it| it.recv(&mut [0; 16]).is_ok());
            holder.is_some()
        });
        holder.unwrap()
    };
    let mut flows = [0; 2];
    for port in 1..=20u8 {
        let udp = datagram(port.into());
        let holder = holder_of(&[packet(UDP, &udp)]);
        flows[holder] += 1;
        let options = [&[UDP, 0, 1, 4, 0, 0, 0, 0], &udp[..]].concat();
        assert_eq!(holder_of(&[packet(DESTINATION_OPTIONS, &options)]), holder);
        for order in [[0, 1], [1, 0]] {
            let fragments = order.map(|part| {
                let (place, data) = [(1, &udp[..16]), (16, &udp[16..])][part];
                let header = [UDP, 0, 0, place, 0, 0, order[0] as u8, port];
                packet(FRAGMENT, &[&header, data].concat())
            });
            assert_eq!(holder_of(&fragments), holder);
        }
    }
    assert!(!flows.contains(&0), "{flows:?}");
    assert_counters_add_up(&lab);
}
