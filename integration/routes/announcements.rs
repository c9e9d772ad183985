//! What a server announces, and what the others' kernels make of it.

use dpillar_lab::faults::{FailureMode, LabPart};
use dpillar_lab::wiring::CableSettings;
use dpillar_protocol::MAX_PER_SERVER;

use super::*;
use dpillar_testing::service::Service;

dpillar_testing::on_both_paths!(
    prefixes_addresses_and_a_table_are_announced_and_withdrawn,
    an_address_moves_and_a_restart_elsewhere_removes_no_route,
    a_full_table_is_installed_and_what_is_past_the_limit_is_named,
);

/// In a ring of five, the holder is two hops from the client.
const CLIENT: Server = Server(0);
const BETWEEN: Server = Server(1);
const HOLDER: Server = Server(2);
const OTHER: Server = Server(3);

fn announce_all(config: &mut Config) {
    config.announce.accept = nets(["172.16.0.0/12", "192.0.2.0/24", "2001:db8::/32"]);
    config.announce.addresses = true;
    config.announce.table = Some(100);
}

fn prefixes_addresses_and_a_table_are_announced_and_withdrawn(paths: Paths) {
    let lab = paths.lab_with(2, 5, announce_all);
    let others =
        "ip route add 172.20.0.0/16 dev dp0 metric 500; ip route add blackhole 172.31.0.0/16";
    sh(&lab, CLIENT, others);
    let foreign_routes = || sh(&lab, CLIENT, "ip route | grep -v 'proto 77'");
    let foreign = foreign_routes();

    reload(&lab, HOLDER, |it| {
        it.announce.prefixes = nets(["172.20.0.0/16"])
    });
    let script = "sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1
        ip address add 172.20.0.1/32 dev lo
        ip address add 192.0.2.7/24 dev dp0 noprefixroute
        ip address add 2001:db8::7/128 dev dp0
        ip link add out up type veth peer name in; ip link set in up
        ip address add 172.21.0.1/24 dev out
        ip address add 2001:db8:21::1/64 dev out nodad
        ip route add 172.21.0.0/24 dev out table 100
        ip route add 2001:db8:21::/64 table 100 nexthop via fe80::1 dev out nexthop via fe80::2 dev out
        ip route add blackhole 172.22.0.0/16 table 100
        ip route add unreachable 172.23.0.0/16 table 100
        ip route add 172.24.0.0/16 dev dp0 table 100
        ip route add 172.26.0.0/16 table 100 nexthop via 10.77.0.1 dev dp0 onlink nexthop via 10.77.0.2 dev dp0 onlink
        ip route add 172.25.0.0/16 dev out table 101";
    sh(&lab, HOLDER, script);
    let all = [
        "172.20.0.0/16",
        "172.21.0.0/24",
        "172.22.0.0/16",
        "192.0.2.7",
        "2001:db8::7",
        "2001:db8:21::/64",
    ];
    for server in [CLIENT, BETWEEN, OTHER] {
        wait_for_routes(&lab, server, &all);
    }
    assert_eq!(kernel_routes(&lab, HOLDER), [""; 0]);
    for address in [
        "172.20.0.1",
        "172.21.0.1",
        "192.0.2.7",
        "2001:db8::7",
        "2001:db8:21::1",
    ] {
        wait_for_ping(&lab, CLIENT, address);
    }
    let list = cli_json(&lab, CLIENT, "routes");
    let sources = [0, 1, 3].map(|at| &list["routes"][at]["holders"][0]["source"]);
    assert_eq!(sources, ["prefixes", "table", "address"]);
    healthy(&lab);

    // A route that somebody deletes comes back.
    sh(&lab, CLIENT, "ip route del 172.22.0.0/16");
    wait_for_routes(&lab, CLIENT, &all);
    // The kernel keeps a route whose device has lost its carrier, and says nothing of it.
    sh(&lab, HOLDER, "ip link set in down");
    wait_for_routes(&lab, CLIENT, &[all[0], all[2], all[3], all[4]]);
    sh(&lab, HOLDER, "ip link set in up");
    wait_for_routes(&lab, CLIENT, &all);
    sh(
        &lab,
        HOLDER,
        "ip link del out; ip address del 2001:db8::7/128 dev dp0",
    );
    reload(&lab, HOLDER, |it| it.announce.prefixes.clear());
    wait_for_routes(&lab, CLIENT, &[all[2], all[3]]);
    lab.fail(LabPart::Server(HOLDER), FailureMode::Dead)
        .unwrap();
    wait_for_routes(&lab, CLIENT, &[]);
    lab.repair(LabPart::Server(HOLDER)).unwrap();
    wait_for_routes(&lab, CLIENT, &[all[2], all[3]]);
    reload(&lab, CLIENT, |it| it.announce = Default::default());
    wait_for_routes(&lab, CLIENT, &[]);
    assert_eq!(foreign_routes(), foreign);
}

fn an_address_moves_and_a_restart_elsewhere_removes_no_route(paths: Paths) {
    let lab = paths.lab_with(2, 5, announce_all);
    let service = Service::start(&lab, "192.0.2.7", &[HOLDER, OTHER]);
    sh(&lab, OTHER, "ip address add 192.0.2.7/32 dev dp0");
    let requests = service.requests(&lab, CLIENT);
    assert_eq!(requests.holder(), OTHER);
    sh(&lab, OTHER, "ip address del 192.0.2.7/32 dev dp0");
    sh(&lab, HOLDER, "ip address add 192.0.2.7/32 dev dp0");
    requests.wait_for_holder(HOLDER);
    for server in [BETWEEN, OTHER] {
        wait_for_routes(&lab, server, &["192.0.2.7"]);
    }

    // The path leads through the server that restarts. A route that was removed and added again
    // would have lost this mark.
    let mark = "ip route change 192.0.2.7 dev dp0 proto 77 metric 77 src 10.77.0.2 advmss 1234";
    sh(&lab, BETWEEN, mark);
    let requests = service.requests(&lab, CLIENT);
    lab.fail(LabPart::Server(BETWEEN), FailureMode::Graceful)
        .unwrap();
    lab.repair(LabPart::Server(BETWEEN)).unwrap();
    healthy(&lab);
    assert_eq!(requests.finish().lost, 0);
    wait_for_ping(&lab, BETWEEN, "192.0.2.7");
    assert!(sh(&lab, BETWEEN, "ip route show 192.0.2.7").contains("advmss 1234"));

    // What is withdrawn while a server is away goes when it is back.
    lab.fail(LabPart::Server(BETWEEN), FailureMode::Dead)
        .unwrap();
    sh(&lab, HOLDER, "ip address del 192.0.2.7/32 dev dp0");
    sh(&lab, HOLDER, "ip address add 192.0.2.8/32 dev dp0");
    lab.repair(LabPart::Server(BETWEEN)).unwrap();
    wait_for_routes(&lab, BETWEEN, &["192.0.2.8"]);
}

fn a_full_table_is_installed_and_what_is_past_the_limit_is_named(paths: Paths) {
    let lab = paths.lab_with(2, 5, announce_all);
    let script = format!(
        "seq {MAX_PER_SERVER} | awk '{{ printf \"route add local 2001:db8:%x::/48 dev lo table 100\\n\", $1 }}' | ip -batch -
         ip -6 rule add lookup 100"
    );
    sh(&lab, HOLDER, &script);
    eventually("every route", || {
        kernel_routes(&lab, CLIENT).len() == MAX_PER_SERVER
    });
    sh(&lab, HOLDER, "ip address add 192.0.2.7/32 dev dp0");
    eventually("the refusal", || {
        problems(&lab, HOLDER).contains("cannot announce 192.0.2.7/32: a server announces 2048")
    });
    let refused = "dpillar_announcements_refused{reason=\"server_limit\"}";
    assert_eq!(scrape(&lab, HOLDER).0[refused], 1.0);
    for address in ["2001:db8:1::1", "2001:db8:800::1"] {
        wait_for_ping(&lab, CLIENT, address);
    }
    sh(&lab, HOLDER, "ip -6 route flush table 100");
    wait_for_routes(&lab, CLIENT, &["192.0.2.7"]);
    wait_for_ping(&lab, CLIENT, "192.0.2.7");
    healthy(&lab);
}

#[test]
fn what_is_refused_is_counted_and_named_and_takes_no_traffic() {
    let lab = lab_with(2, 5, CableSettings::default(), |config| {
        announce_all(config);
        if config.identity == HOLDER {
            config.announce.accept = nets(["0.0.0.0/0"]);
        }
    });
    let script = "ip address add 203.0.113.1/32 dev dp0; ip address add 192.0.2.1/32 dev dp0
        ip route add blackhole 10.77.0.4/32 table 100";
    sh(&lab, HOLDER, script);
    wait_for_routes(&lab, CLIENT, &["192.0.2.1"]);
    eventually("the refusal at the source", || {
        problems(&lab, HOLDER).contains("cannot announce 10.77.0.4/32: inside the fabric's own")
    });
    let status = succeeded(cli(&lab, CLIENT, "status"));
    assert!(status.contains("is healthy"), "{status}");
    assert!(
        status.contains("refusing 203.0.113.1/32 from 2:00000"),
        "{status}"
    );
    let refused = "dpillar_announcements_refused{reason=\"outside_accept\"}";
    assert_eq!(scrape(&lab, CLIENT).0[refused], 1.0);
    assert_eq!(
        cli_json(&lab, CLIENT, "routes")["refused"][0]["prefix"],
        "203.0.113.1/32"
    );
    let trace = cli(&lab, CLIENT, "traceroute 203.0.113.1").stderr;
    assert!(String::from_utf8_lossy(&trace).contains("is refused: outside this server's"));
    eventually("the log", || {
        log(&lab, CLIENT).contains("refusing 203.0.113.1/32")
    });

    sh(
        &lab,
        HOLDER,
        "ping -c 1 -W 0.1 -I 203.0.113.1 10.77.0.1 || true",
    );
    eventually("the drop", || scrape(&lab, CLIENT).drops("bad_source") == 1);
    wait_for_ping(&lab, CLIENT, "10.77.0.4");
}

#[test]
fn a_lab_that_grows_gives_its_new_servers_the_routes_and_no_prefix_to_hold() {
    let mut lab = started(
        wired_for(first_servers(4, 2, 4), CableSettings::default()),
        announce_all,
    );
    reload(&lab, CLIENT, |it| {
        it.announce.prefixes = nets(["172.20.0.0/16"])
    });
    lab.resize(first_servers(4, 2, 5), || ()).unwrap();
    wait_for_routes(&lab, lab.members.last_filled(), &["172.20.0.0/16"]);
}
