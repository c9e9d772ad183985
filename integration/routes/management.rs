//! A host with a management network keeps what it reached without the fabric.

use std::io::{Read, Write};
use std::net::{IpAddr, TcpListener, TcpStream};

use dpillar_config::StaticRoute;
use dpillar_lab::WAIT_TIMEOUT;
use dpillar_lab::faults::{FailureMode, LabPart};

use super::*;
use dpillar_testing::namespace::Namespace;

dpillar_testing::on_both_paths!(
    the_hosts_default_route_wins_whatever_its_metric,
    no_prefix_takes_the_management_network_or_its_replies,
    the_hosts_routes_take_over_from_a_dead_holder_and_a_dead_daemon,
);

const HOST: Server = Server(0);
const HOLDER: Server = Server(1);
/// The host's management addresses.
const MANAGEMENT: [&str; 2] = ["192.168.1.10", "2001:db8:a::10"];
/// Addresses that the host reaches by its default routes.
const OPERATOR: [&str; 2] = ["198.51.100.7", "2001:db8:b::7"];
const OPERATORS_NETWORK: [&str; 2] = ["198.51.100.0/24", "2001:db8:b::/48"];
/// Gives the holder the operator's addresses too.
const SAME_ADDRESSES: &str =
    "ip address add 198.51.100.7/32 dev lo; ip address add 2001:db8:b::7 dev lo nodad";

/// Cables the host to a management router, which has the operator's addresses.
fn management_network(lab: &Lab) -> Namespace {
    let router = Namespace::new();
    let script = format!(
        "sysctl -qw net.ipv4.conf.all.rp_filter=1 net.ipv6.conf.default.accept_dad=0
         ip link add mgmt up type veth peer name host netns {}
         ip address add 192.168.1.10/24 dev mgmt
         ip address add 2001:db8:a::10/64 dev mgmt nodad",
        router.path()
    );
    sh(lab, HOST, &script);
    router.sh(&format!(
        "sysctl -qw net.ipv6.conf.host.accept_dad=0
         ip link set lo up; ip link set host up
         ip address add 192.168.1.1/24 dev host
         ip address add 2001:db8:a::1/64 dev host nodad
         {SAME_ADDRESSES}"
    ));
    router
}

fn default_routes(lab: &Lab, verb: &str, metric: u32) {
    let script = format!(
        "ip route {verb} default via 192.168.1.1 metric {metric}
         ip -6 route {verb} default via 2001:db8:a::1 metric {metric}"
    );
    sh(lab, HOST, &script);
}

fn hold(config: &mut Config, prefixes: &[&str]) {
    let route = |prefix: &&str| StaticRoute {
        prefix: prefix.parse().unwrap(),
        via: vec![HOLDER],
    };
    config.routes = prefixes.iter().map(route).collect();
}

/// Waits until the host's programs would send to these addresses by this device.
#[track_caller]
fn wait_for_device(lab: &Lab, addresses: &[&str], device: &str) {
    for address in addresses {
        eventually(&format!("a route to {address} by {device}"), || {
            let route = sh(lab, HOST, &format!("ip route get {address} || true"));
            route.contains(&format!("dev {device} "))
        });
    }
}

#[track_caller]
fn wait_for_answers(router: &Namespace, from: [&str; 2]) {
    for (from, to) in from.into_iter().zip(MANAGEMENT) {
        eventually(&format!("an answer to {from}"), || {
            let ping = format!("ping -c 1 -W 0.2 -I {from} {to} || true");
            router.sh(&ping).contains("1 received")
        });
    }
}

fn the_hosts_default_route_wins_whatever_its_metric(paths: Paths) {
    let lab = paths.lab_with(2, 3, |config| {
        hold(config, &["0.0.0.0/0"]);
        config.announce.accept = nets(["::/0"]);
        config.routes.push(StaticRoute {
            prefix: nets(["192.0.2.0/24"])[0],
            via: vec![HOST],
        });
        if config.identity == HOLDER {
            config.announce.prefixes = nets(["::/0"]);
        }
    });
    sh(&lab, HOLDER, SAME_ADDRESSES);
    sh(&lab, HOST, "ip address add 192.0.2.9/32 dev lo");
    let router = management_network(&lab);
    for metric in [0, 100, 1024, 20100] {
        wait_for_device(&lab, &OPERATOR, "dp0");
        default_routes(&lab, "add", metric);
        wait_for_answers(&router, OPERATOR);
        wait_for_device(&lab, &OPERATOR, "mgmt");
        // What comes by the fabric is answered by the fabric.
        wait_for_ping(&lab, HOLDER, "-I 198.51.100.7 10.77.0.1");
        wait_for_ping(&lab, HOLDER, "-I 198.51.100.7 192.0.2.9");
        wait_for_ping(&lab, HOLDER, "-I 2001:db8:b::7 fd77::1");
        default_routes(&lab, "del", metric);
    }

    // An earlier release has left its default routes, and the host's are there before the start.
    lab.fail(LabPart::Server(HOST), FailureMode::Graceful)
        .unwrap();
    let earlier = "ip route add default dev dp0 proto 77 metric 77 src 10.77.0.1
        ip -6 route add default dev dp0 proto 77 metric 77 src fd77::1";
    sh(&lab, HOST, earlier);
    default_routes(&lab, "add", 100);
    lab.repair(LabPart::Server(HOST)).unwrap();
    wait_for_device(&lab, &OPERATOR, "mgmt");
    wait_for_routes(&lab, HOST, &["default", "default"]);
    healthy(&lab);
}

fn no_prefix_takes_the_management_network_or_its_replies(paths: Paths) {
    let lab = paths.lab(2, 3);
    let router = management_network(&lab);
    let script =
        "ip nexthop add id 1 via 192.168.1.1 dev mgmt; ip route add default nhid 1 metric 100
        ip -6 route add default via 2001:db8:a::1 metric 100
        ip route add 172.16.0.0/12 via 192.168.1.1 metric 600";
    sh(&lab, HOST, script);
    let halves = ["0.0.0.0/1", "128.0.0.0/1", "::/1", "8000::/1"];
    let hosts_own = [
        "192.168.1.0/25",
        "192.168.1.1/32",
        "2001:db8:a::1/128",
        "172.16.0.0/12",
    ];
    for prefixes in [&halves[..], &OPERATORS_NETWORK] {
        reload(&lab, HOST, |it| hold(it, &[prefixes, &hosts_own].concat()));
        wait_for_routes(&lab, HOST, prefixes);
        wait_for_answers(&router, OPERATOR);
        wait_for_device(&lab, &OPERATOR, "dp0");
        wait_for_device(
            &lab,
            &["192.168.1.1", "2001:db8:a::1", "172.16.0.1"],
            "mgmt",
        );
    }
    // The fabric's own prefix may cover an operator too.
    router.sh("ip address add 10.77.9.9/32 dev lo; ip address add fd77::9:9 dev lo nodad");
    wait_for_answers(&router, ["10.77.9.9", "fd77::9:9"]);
    // kube-proxy's packets reach a pod, though they start from the management address.
    wait_for_device(&lab, &["198.51.100.7 from 192.168.1.10 mark 0x4000"], "dp0");

    // What somebody removes comes back, and the operator's own rules stay ahead.
    let rules = || sh(&lab, HOST, "ip rule");
    let before = rules();
    sh(
        &lab,
        HOST,
        "ip rule del priority 32765; ip rule del priority 32765",
    );
    eventually("the rules", || rules() == before);
    sh(&lab, HOST, "ip rule add priority 32765 lookup 9");
    eventually("the operator's rule to lead", || {
        rules().lines().nth(1).unwrap().contains("lookup 9")
    });
    wait_for_answers(&router, OPERATOR);
    healthy(&lab);
}

fn the_hosts_routes_take_over_from_a_dead_holder_and_a_dead_daemon(paths: Paths) {
    let lab = paths.lab(2, 3);
    sh(&lab, HOLDER, SAME_ADDRESSES);
    let router = management_network(&lab);
    // The router would reset a connection whose packets strayed to it.
    router.sh("ip route add default via 192.168.1.10; ip route add default via 2001:db8:a::10");
    sh(&lab, HOST, "sysctl -qw net.ipv4.nexthop_compat_mode=0");
    default_routes(&lab, "add", 100);
    for server in everyone(&lab) {
        reload(&lab, server, |it| hold(it, &OPERATORS_NETWORK));
    }
    wait_for_device(&lab, &OPERATOR, "dp0");
    let mut connections = OPERATOR.map(|address| {
        wait_for_ping(&lab, HOST, address);
        let listen = || TcpListener::bind((address.parse::<IpAddr>().unwrap(), 0)).unwrap();
        let listener = lab.within(HOLDER.into(), listen).unwrap();
        let connect = || TcpStream::connect_timeout(&listener.local_addr().unwrap(), WAIT_TIMEOUT);
        let near = lab.within(HOST.into(), connect).unwrap().unwrap();
        (near, listener.accept().unwrap().0)
    });
    for (server, how) in [
        (HOST, FailureMode::Dead),
        (HOLDER, FailureMode::Dead),
        (HOST, FailureMode::Graceful),
    ] {
        lab.fail(LabPart::Server(server), how).unwrap();
        wait_for_device(&lab, &OPERATOR, "mgmt");
        for (address, (near, _)) in OPERATOR.iter().zip(&mut connections) {
            wait_for_ping(&lab, HOST, address);
            near.write_all(b"x").unwrap();
        }
        lab.repair(LabPart::Server(server)).unwrap();
        wait_for_device(&lab, &OPERATOR, "dp0");
        for (_, far) in &mut connections {
            far.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
            far.read_exact(&mut [0]).unwrap();
        }
    }
    healthy(&lab);
}
