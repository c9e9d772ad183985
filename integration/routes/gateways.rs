//! A holder attracts only what its kernel would carry.

use dpillar_config::StaticRoute;
use dpillar_lab::faults::{FailureMode, LabPart};
use dpillar_topology::Port;

use super::*;

dpillar_testing::on_both_paths!(
    a_gateway_that_would_not_forward_leaves_its_flows_to_the_other,
    nexthop_objects_are_followed,
    a_learned_default_route_hides_no_table_and_half_a_route_is_a_last_resort,
    a_gateway_without_a_neighbour_drops_its_carrier,
);

/// In a ring of five, one gateway is the client's neighbour, and the other two hops away.
const CLIENT: Server = Server(0);
const NEAR: Server = Server(1);
const FAR: Server = Server(3);
/// For IPv4 and for IPv6: from the table, from `announce.prefixes`, and from `routes`.
const PREFIXES: [[&str; 3]; 2] = [
    ["172.16.1.0/24", "172.16.2.0/24", "198.51.100.0/24"],
    ["2001:db8:1::/48", "2001:db8:2::/48", "3fff::/48"],
];
const UPLINK: &str = "sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1
    ip link add out up type veth peer name in; ip link set in up
    ip rule add lookup 100 priority 40000; ip -6 rule add lookup 100 priority 40000";

fn announce_table(config: &mut Config) {
    config.announce.accept = nets(["172.16.0.0/12", "2001:db8::/32"]);
    config.announce.table = Some(100);
}

/// Waits until the client sends its flows for these prefixes to this holder.
#[track_caller]
fn wait_for_holder(lab: &Lab, prefixes: &[&str], holder: Server) {
    let name = lab.fabric.name(holder);
    eventually(&format!("{name} to get {prefixes:?}"), || {
        let list = cli_json(lab, CLIENT, "routes");
        let routes = list["routes"].as_array().unwrap().iter();
        let best = routes.filter(|it| prefixes.contains(&it["prefix"].as_str().unwrap()));
        let best = best.map(|route| &route["holders"][0]);
        best.filter(|it| it["server"] == name && it["selected"] == true)
            .count()
            == prefixes.len()
    });
}

fn a_gateway_that_would_not_forward_leaves_its_flows_to_the_other(paths: Paths) {
    let [ipv4, ipv6] = PREFIXES;
    let all = PREFIXES.as_flattened();
    let lab = paths.lab_with(2, 5, |config| {
        announce_table(config);
        let via = vec![NEAR, FAR];
        if via.contains(&config.identity) {
            config.announce.prefixes = nets([ipv4[1], ipv6[1]]);
        }
        let route = |prefix| StaticRoute {
            prefix,
            via: via.clone(),
        };
        config.routes = nets([ipv4[2], ipv6[2]]).into_iter().map(route).collect();
    });
    for gateway in [NEAR, FAR] {
        sh(&lab, gateway, UPLINK);
        for prefix in all {
            let table = if [ipv4[0], ipv6[0]].contains(prefix) {
                "100"
            } else {
                "main"
            };
            sh(
                &lab,
                gateway,
                &format!("ip route add {prefix} dev out metric 500 table {table}"),
            );
        }
    }
    wait_for_holder(&lab, all, NEAR);
    let moves = |harm: &str, prefixes: &[&str], named: &str, cure: &str| {
        sh(&lab, NEAR, harm);
        wait_for_holder(&lab, prefixes, FAR);
        eventually(named, || {
            let status = String::from_utf8(cli(&lab, NEAR, "status").stdout).unwrap();
            status.contains(named) && log(&lab, NEAR).contains(named)
        });
        let refused = "dpillar_announcements_refused{reason=\"not_forwarded\"}";
        assert!(scrape(&lab, NEAR).0[refused] > 0.0);
        sh(&lab, NEAR, cure);
        wait_for_holder(&lab, all, NEAR);
    };
    for (setting, prefixes) in [
        ("net.ipv4.ip_forward", ipv4),
        ("net.ipv4.conf.dp0.forwarding", ipv4),
        ("net.ipv4.conf.out.forwarding", ipv4),
        ("net.ipv6.conf.all.forwarding", ipv6),
    ] {
        let [off, on] = [0, 1].map(|value| format!("sysctl -qw {setting}={value}"));
        moves(&off, &prefixes, setting, &on);
    }
    let [del, add] = ["del", "add"].map(|verb| format!("ip rule {verb} lookup 100 priority 40000"));
    moves(&del, &ipv4[..1], "no routing rule", &add);
    moves(
        "ip link set in down",
        all,
        "no working route",
        "ip link set in up",
    );
    healthy(&lab);
}

fn nexthop_objects_are_followed(paths: Paths) {
    let lab = paths.lab_with(2, 3, announce_table);
    sh(&lab, NEAR, UPLINK);
    let script = "sysctl -qw net.ipv4.nexthop_compat_mode=0
        ip nexthop add id 1 dev dp0; ip nexthop add id 2 dev out; ip -6 nexthop add id 3 dev out
        ip nexthop add id 4 group 1/2; ip nexthop add id 5 group 2
        ip route add 172.16.1.0/24 nhid 1 table 100
        ip route add 172.16.4.0/24 nhid 4 table 100
        ip route add 172.16.5.0/24 nhid 5 table 100
        ip route add 2001:db8:3::/48 nhid 3 table 100";
    sh(&lab, NEAR, script);
    wait_for_routes(&lab, CLIENT, &["172.16.5.0/24", "2001:db8:3::/48"]);
    // The table is also read every 5 s, which could explain one quick withdrawal, but not these.
    let start = std::time::Instant::now();
    sh(&lab, NEAR, "ip nexthop del id 3");
    wait_for_routes(&lab, CLIENT, &["172.16.5.0/24"]);
    sh(&lab, NEAR, "ip nexthop del id 1");
    wait_for_routes(&lab, CLIENT, &["172.16.4.0/24", "172.16.5.0/24"]);
    sh(&lab, NEAR, "ip nexthop del id 2");
    wait_for_routes(&lab, CLIENT, &[]);
    assert!(start.elapsed().as_secs() < 9, "{:?}", start.elapsed());
}

fn a_learned_default_route_hides_no_table_and_half_a_route_is_a_last_resort(paths: Paths) {
    let lab = paths.lab_with(2, 5, |config| {
        announce_table(config);
        config.routes = vec![StaticRoute {
            prefix: nets(["0.0.0.0/0"])[0],
            via: vec![CLIENT],
        }];
    });
    let script = "ip link add out2 up type veth peer name in2; ip link set in2 up
        ip route add 172.16.1.0/24 table 100 nexthop dev out nexthop dev out2";
    for gateway in [NEAR, FAR] {
        sh(&lab, gateway, &format!("{UPLINK}\n{script}"));
    }
    let prefix = ["172.16.1.0/24"];
    wait_for_holder(&lab, &prefix, NEAR);
    eventually("each route to be used", || {
        let route = |to| sh(&lab, NEAR, &format!("ip route get {to} || true"));
        route("172.16.1.1").contains("dev out") && route("203.0.113.1").contains("dev dp0")
    });
    sh(&lab, NEAR, "ip link set in2 down");
    wait_for_holder(&lab, &prefix, FAR);
    sh(&lab, FAR, "ip route flush table 100");
    wait_for_holder(&lab, &prefix, NEAR);
}

fn a_gateway_without_a_neighbour_drops_its_carrier(paths: Paths) {
    let lab = paths.lab_with(2, 3, announce_table);
    sh(&lab, NEAR, UPLINK);
    sh(&lab, NEAR, "ip route add 172.16.1.0/24 dev out table 100");
    let has_carrier = || sh(&lab, NEAR, "ip link show dp0").contains("LOWER_UP");
    let cables = Port::BOTH.map(|port| LabPart::Cable(NEAR, port));
    for cable in cables {
        assert!(has_carrier());
        lab.fail(cable, FailureMode::Silent).unwrap();
    }
    eventually("the carrier to go", || !has_carrier());
    lab.repair(cables[0]).unwrap();
    eventually("the carrier to return", has_carrier);
    wait_for_ping(&lab, CLIENT, "10.77.0.2");
}

#[test]
fn the_main_table_gives_away_no_management_network() {
    let lab = Paths::UserSpace.lab_with(2, 3, |config| {
        config.announce.accept = nets(["0.0.0.0/0"]);
        config.announce.table = Some(libc::RT_TABLE_MAIN.into());
    });
    sh(&lab, NEAR, UPLINK);
    let script = "ip address add 192.168.1.10/24 dev out; ip route add default via 192.168.1.1
        ip address add 10.244.1.1/24 dev in";
    sh(&lab, NEAR, script);
    wait_for_routes(&lab, CLIENT, &["default", "10.244.1.0/24"]);
    reload(&lab, NEAR, |it| {
        it.announce.accept = nets(["0.0.0.0/0", "10.244.0.0/16"])
    });
    wait_for_routes(&lab, CLIENT, &["10.244.1.0/24"]);
}

#[test]
fn ipv6_routes_stay_announced_while_others_come_and_go() {
    const STEADY: usize = 1500;
    let lab = Paths::UserSpace.lab_with(2, 2, |config| {
        config.announce.accept = nets(["3fff::/20"]);
        config.announce.table = Some(libc::RT_TABLE_MAIN.into());
    });
    // The routes that change sort before the steady ones, and are not announced themselves.
    let batch =
        |count, line: &str| format!("seq {count} | awk '{{ printf \"route {line}\\n\", $1 }}'");
    let steady = batch(STEADY, "add blackhole 3fff:0:%x::/48");
    sh(&lab, NEAR, &format!("{steady} | ip -batch -"));
    eventually("every route", || {
        kernel_routes(&lab, CLIENT).len() == STEADY
    });
    let changes = lab.file(CLIENT, "monitor");
    let mut monitor = Command::new("ip");
    let watch = || Program::start(monitor.args(["-6", "monitor", "route"]), &changes);
    let _monitor = lab.within(CLIENT.into(), watch).unwrap();
    let [add, del] =
        ["add", "del"].map(|verb| batch(300, &format!("{verb} blackhole 2001:db8:%x::/48")));
    // A change inside `accept` has the table read at once.
    let churn = format!(
        "for round in $(seq 100); do
           {add}; echo route add unreachable 3fff:f::/48
           paste -d '\\n' <({del}) <({add} | sed s/2001:db8/2001:db9/)
           {del} | sed s/2001:db8/2001:db9/; echo route del unreachable 3fff:f::/48
         done | ip -batch -
         ip route add blackhole 3fff:e::/48"
    );
    succeeded(run(&lab, NEAR, Command::new("bash").args(["-ec", &churn])));
    let seen = || std::fs::read_to_string(&changes).unwrap();
    eventually("the last route", || seen().contains("3fff:e::/48"));
    assert_eq!(seen().matches("Deleted").count(), 0);
}
