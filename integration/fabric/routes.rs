//! Hosts behind a gateway.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use dpillar_config::StaticRoute;
use dpillar_lab::{Lab, WAIT_TIMEOUT};
use dpillar_topology::Server;

use dpillar_testing::namespace::Namespace;
use dpillar_testing::*;

dpillar_testing::on_both_paths!(
    the_longest_match_picks_the_gateway_and_the_path_mtu_is_found,
    a_forwarder_with_a_smaller_mtu_tells_the_sender,
);

/// A namespace with the addresses 192.0.2.`last` and 2001:db8::`last`, behind `gateway`.
struct Outsider(Namespace);

impl Outsider {
    fn behind(lab: &Lab, gateway: Server, last: u8, mtu: u32) -> Self {
        let namespace = Namespace::new();
        let path = namespace.path();
        let script = format!(
            "sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1 net.ipv6.conf.default.accept_dad=0
             ip link add out mtu {mtu} up type veth peer name in mtu {mtu} netns {path}
             ethtool -K out tso off gro on
             ip address add 169.254.0.1 peer 192.0.2.{last} dev out
             ip address add fe80::1/64 dev out nodad
             ip route add 2001:db8::{last} dev out
             nsenter --net={path} sh -ec '
               ip link set in up
               ethtool -K in tso off
               ip address add 192.0.2.{last} peer 169.254.0.1 dev in
               ip address add 2001:db8::{last}/128 dev in nodad
               ip route add default via 169.254.0.1 advmss 8000
               ip route add default via fe80::1 dev in advmss 8000'"
        );
        sh(lab, gateway, &script);
        Self(namespace)
    }

    fn listen(&self) -> TcpListener {
        self.0.within(|| TcpListener::bind("[::]:80").unwrap())
    }
}

/// Sends 2 MiB each way.
fn exchange(lab: &Lab, from: Server, address: &str, listener: &TcpListener) {
    let to = (address.parse::<std::net::IpAddr>().unwrap(), 80).into();
    let near = lab.within(from.into(), || {
        TcpStream::connect_timeout(&to, WAIT_TIMEOUT)
    });
    let (near, far) = (near.unwrap().unwrap(), listener.accept().unwrap().0);
    let (mut sent, mut arrived) = (vec![0; 2 << 20], vec![0; 2 << 20]);
    for (mut sender, mut receiver) in [(&near, &far), (&far, &near)] {
        fastrand::fill(&mut sent);
        sender.set_write_timeout(Some(WAIT_TIMEOUT)).unwrap();
        receiver.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| sender.write_all(&sent).unwrap());
            receiver.read_exact(&mut arrived).unwrap();
        });
        assert!(sent == arrived);
    }
}

fn the_longest_match_picks_the_gateway_and_the_path_mtu_is_found(paths: Paths) {
    let routes = [
        ("192.0.2.0/24", 2),
        ("192.0.2.8/29", 3),
        ("::/0", 2),
        ("2001:db8::8/125", 3),
    ];
    let routes = routes.map(|(prefix, via)| StaticRoute {
        prefix: prefix.parse().unwrap(),
        via: vec![Server(via)],
    });
    let lab = paths.lab_with(2, 6, |config| config.routes = routes.to_vec());
    // One has a smaller MTU than the fabric and one a larger, and neither's MSS gives that away.
    for (gateway, last, mtu) in [(2, 2, 1300), (3, 9, 4000)] {
        let outsider = Outsider::behind(&lab, Server(gateway), last, mtu);
        let listener = outsider.listen();
        for address in [format!("192.0.2.{last}"), format!("2001:db8::{last}")] {
            exchange(&lab, Server(0), &address, &listener);
            let route = sh(&lab, Server(0), &format!("ip route get {address}"));
            assert_eq!(route.contains("mtu 1300"), mtu == 1300, "{route}");
        }
    }
    assert_counters_add_up(&lab);
}

fn a_forwarder_with_a_smaller_mtu_tells_the_sender(paths: Paths) {
    let lab = paths.lab(2, 6);
    sh(&lab, Server(1), "ip link set eth1 mtu 1400");
    sh(&lab, Server(5), "ip link set eth0 mtu 1400");
    for middle in [Server(1), Server(5)] {
        eventually("the new MTU", || {
            lab.status(middle).unwrap().host.mtu == 1382
        });
    }
    for address in ["10.77.0.4", "fd77::4"] {
        eventually("the path's MTU", || {
            let script =
                format!("ping -c 1 -W 1 -M do -s 1400 {address} || true; ip route get {address}");
            sh(&lab, Server(0), &script).contains("mtu 1382")
        });
    }
}
