//! Checks the decisions about routes and rules against a model of the kernel.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use dpillar_config::{Config, NicSelector};
use dpillar_forwarding::{Holder, HolderState, Learnt, RouteTable};
use dpillar_sys::netlink::{
    Address, KernelRoute, LAST_METRIC, MAIN_TABLE, NextHop, OwnRoute, Rule, WholeRoute,
};
use dpillar_topology::{Addressing, Fabric, Server};
use fastrand::Rng;
use ipnet::IpNet;

use super::routes::{self, RouteChange};
use super::rules::{self, CopyChange, RuleChange};
use super::wanted_routes::{Placement, Situation};
use super::wanted_rules::wanted_rules;
use crate::daemon::devices::host_device::HostAddresses;
use crate::daemon::devices::host_routing::HostRouting;
use crate::daemon::devices::own_tables::OwnTables;

const OWN: OwnTables = OwnTables {
    host: 77_000_000,
    fabric: 77_000_001,
};
/// The interface indices of the management NIC and of the host device.
const MANAGEMENT: u32 = 2;
const DP0: u32 = 3;
const MAIN_PRIORITY: u32 = 32_766;
/// A table that the kernel tries after the main one.
const LATER_TABLE: u32 = 100;
/// The prefixes that random hosts and fabrics have routes for.
const PREFIXES: [&str; 7] = [
    "0.0.0.0/0",
    "172.20.0.0/16",
    "172.20.5.0/24",
    "192.168.1.0/24",
    "192.168.1.128/25",
    "::/0",
    "2001:db8::/48",
];

/// A server with the management address 192.168.1.10/24.
struct Host {
    config: Config,
    table: RouteTable,
    routing: HostRouting,
    addresses: HostAddresses,
}

impl Host {
    /// The fabric's prefixes, each with whether its holder is reachable, and the host's own routes,
    /// each with its table.
    fn new(fabric: &[(&str, bool)], own: &[(&str, u32)]) -> Self {
        let (ipv4, ipv6) = ("10.77.0.0/16".parse().ok(), "fd77::/64".parse().ok());
        let addressing = Addressing::new(Fabric::new(4, 2).unwrap(), ipv4, ipv6).unwrap();
        let selectors = ["eth0", "eth1"].map(|name| NicSelector::Name(name.into()));
        let held = fabric
            .iter()
            .map(|&(prefix, is_up)| (net(prefix), holder(is_up)));
        let mut table = RouteTable::new(addressing, held.collect());
        table.is_complete = true;
        let mut addresses = HostAddresses::default();
        addresses.held = addressing.addresses(Server(0)).collect();
        Self {
            config: Config::new(addressing, Server(0), selectors),
            table,
            routing: host_routing(own),
            addresses,
        }
    }

    fn random(rng: &mut Rng) -> Self {
        let (mut fabric, mut own) = (Vec::new(), Vec::new());
        for prefix in PREFIXES {
            fabric.extend(rng.bool().then(|| (prefix, rng.bool())));
            let table = rng.choice([MAIN_TABLE, LATER_TABLE]).unwrap();
            own.extend((rng.u8(..3) == 0).then_some((prefix, table)));
        }
        let mut host = Self::new(&fabric, &own);
        host.config.identity = Server(rng.u32(..2));
        let addresses = host.config.addressing.addresses(host.config.identity);
        host.addresses.held = addresses.collect();
        host
    }

    fn situation(&self) -> Situation<'_> {
        Situation {
            config: &self.config,
            table: &self.table,
            routing: &self.routing,
            addresses: &self.addresses,
            own: OWN,
        }
    }

    fn placement(&self) -> Placement<'_> {
        Placement::new(self.situation(), &BTreeSet::new())
    }
}

fn net(text: &str) -> IpNet {
    text.parse().unwrap()
}

fn holder(is_up: bool) -> Holder {
    Holder {
        server: Server(5),
        learnt: Learnt::Configured,
        state: if is_up {
            HolderState::Up
        } else {
            HolderState::Unreachable
        },
        forwards: true,
        distance: is_up.then_some(1),
    }
}

fn lookup(ipv4: bool, priority: u32, table: u32) -> Rule {
    Rule {
        ipv4,
        priority,
        table,
        ..Rule::default()
    }
}

fn host_routing(routes: &[(&str, u32)]) -> HostRouting {
    let mut routing = HostRouting {
        host: DP0,
        ..HostRouting::default()
    };
    for (index, text) in [(MANAGEMENT, "192.168.1.10/24"), (DP0, "10.77.0.1/16")] {
        routing.addresses.push(Address {
            index,
            net: net(text),
            tentative: false,
            noprefixroute: false,
            protocol: 0,
        });
    }
    for ipv4 in [true, false] {
        routing.rules.push(lookup(ipv4, MAIN_PRIORITY, MAIN_TABLE));
        routing.rules.push(lookup(ipv4, 40_000, LATER_TABLE));
    }
    let tables = Arc::get_mut(&mut routing.tables).unwrap();
    for &(prefix, table) in routes {
        let route = by_management(net(prefix), table);
        tables
            .entry(table)
            .or_default()
            .routes
            .insert(net(prefix), route);
    }
    routing
}

fn by_management(prefix: IpNet, table: u32) -> WholeRoute {
    let route = KernelRoute {
        prefix,
        kind: libc::RTN_UNICAST,
        table,
        protocol: libc::RTPROT_STATIC,
        metric: 0,
        device: Some(MANAGEMENT),
        source: None,
        next_hop: None,
    };
    let hop = NextHop {
        device: MANAGEMENT,
        has_gateway: prefix != net("192.168.1.0/24"),
        is_dead: false,
        is_link_down: false,
    };
    WholeRoute {
        route,
        hops: vec![hop],
        description: format!("{prefix} of {table}").into(),
    }
}

#[test]
fn the_hosts_routes_come_first() {
    // The metric of a prefix's route in the main table, and whether it names a nexthop object.
    let in_main = |prefix, is_up, own: &[(&str, u32)]| {
        let routes = Host::new(&[(prefix, is_up)], own).placement().routes;
        let mut in_main = routes.iter().filter(|it| it.table == MAIN_TABLE);
        let route = in_main.find(|it| it.prefix == net(prefix))?;
        Some((route.metric, route.next_hop.is_some()))
    };
    let (default, prefix) = ("0.0.0.0/0", "172.20.5.0/24");
    let own_default = [(default, MAIN_TABLE)];
    assert_eq!(in_main(prefix, false, &[]), Some((77, false)));
    assert_eq!(in_main(prefix, true, &[(prefix, MAIN_TABLE)]), None);
    assert_eq!(in_main(prefix, true, &own_default), Some((77, true)));
    assert_eq!(in_main(prefix, false, &own_default), None);
    assert_eq!(
        in_main(default, true, &own_default),
        Some((LAST_METRIC, false))
    );
    assert_eq!(in_main(default, true, &[(prefix, LATER_TABLE)]), None);
    let subnet = [("192.168.1.0/24", MAIN_TABLE)];
    assert_eq!(in_main("192.168.1.128/25", true, &subnet), None);
}

#[test]
fn each_address_gets_two_rules_once_a_route_of_the_hosts_overlaps_the_fabrics() {
    let rules_of = |host: Host| {
        let rules = wanted_rules(host.situation(), &host.placement(), true);
        assert!(rules.iter().all(|rule| rule.priority == MAIN_PRIORITY - 1));
        Vec::from_iter(rules.iter().map(|rule| (rule.from.unwrap(), rule.table)))
    };
    assert_eq!(
        rules_of(Host::new(&[], &[("192.168.1.0/24", MAIN_TABLE)])),
        []
    );
    let (management, fabric) = (net("192.168.1.10/32"), net("10.77.0.1/32"));
    let expected = [
        (management, MAIN_TABLE),
        (management, OWN.host),
        (fabric, MAIN_TABLE),
        (fabric, OWN.fabric),
    ];
    assert_eq!(
        rules_of(Host::new(&[], &[("0.0.0.0/0", MAIN_TABLE)])),
        expected
    );
}

#[test]
fn routes_converge_in_one_pass_and_a_prefix_that_stays_is_never_without_one() {
    let key = |route: &OwnRoute| (route.table, route.prefix, route.metric);
    let mut rng = Rng::with_seed(1);
    let mut kernel = BTreeMap::new();
    for _ in 0..2000 {
        kernel.retain(|_, _| rng.u8(..8) != 0);
        let host = Host::random(&mut rng);
        let wanted = host.placement().routes;
        let plan = |kernel: &BTreeMap<_, OwnRoute>| {
            routes::changes(
                &kernel.values().copied().collect(),
                &wanted,
                host.situation(),
            )
        };
        let is_routed = |kernel: &BTreeMap<_, OwnRoute>, route: &OwnRoute| {
            let mut routes = kernel.values();
            routes.any(|it| (it.prefix, it.source) == (route.prefix, route.source))
        };
        let staying = Vec::from_iter(wanted.iter().filter(|it| is_routed(&kernel, it)));
        for change in plan(&kernel) {
            match change {
                RouteChange::Add(route) => assert_eq!(kernel.insert(key(&route), route), None),
                RouteChange::Replace(route) => assert!(kernel.insert(key(&route), route).is_some()),
                RouteChange::Remove(route) => assert_eq!(kernel.remove(&key(&route)), Some(route)),
            }
            assert!(
                staying.iter().all(|it| is_routed(&kernel, it)),
                "{change:?}"
            );
        }
        assert_eq!(kernel.len(), wanted.len());
        for route in &wanted {
            let installed = kernel[&key(route)];
            // A route may keep a nexthop object that it does not need.
            let next_hop = route.next_hop.or(installed.next_hop);
            assert_eq!(installed, OwnRoute { next_hop, ..*route });
        }
        assert_eq!(plan(&kernel), []);
    }
}

#[test]
fn the_fabrics_own_prefix_is_routed_first_and_ipv6_waits_for_its_address() {
    let mut host = Host::new(&[("0.0.0.0/0", true), ("::/0", true)], &[]);
    host.addresses.tentative = true;
    let changes = routes::changes(&BTreeSet::new(), &host.placement().routes, host.situation());
    let [RouteChange::Add(first), RouteChange::Add(second)] = changes[..] else {
        panic!("{changes:?}");
    };
    assert_eq!(
        [first.prefix, second.prefix],
        ["10.77.0.0/16", "0.0.0.0/0"].map(net)
    );
}

#[test]
fn rules_converge_in_one_pass_behind_the_operators() {
    let add = |kernel: &mut Vec<Rule>, rule: Rule| {
        let at = kernel.partition_point(|other| other.priority <= rule.priority);
        kernel.insert(at, rule);
    };
    let mut rng = Rng::with_seed(1);
    let mut kernel = Vec::new();
    for _ in 0..2000 {
        kernel.retain(|_| rng.u8(..8) != 0);
        if rng.bool() {
            add(&mut kernel, lookup(true, MAIN_PRIORITY - 1, rng.u32(1..10)));
        }
        let host = Host::random(&mut rng);
        let wanted = wanted_rules(host.situation(), &host.placement(), true);
        let mut expected = kernel.clone();
        expected.retain(|rule| !OWN.has_rule(rule));
        expected.extend(wanted.clone());
        for change in rules::changes(&kernel, &wanted, OWN) {
            match change {
                RuleChange::Add(rule) => add(&mut kernel, rule),
                RuleChange::Remove(rule) => {
                    kernel.remove(kernel.iter().position(|it| *it == rule).unwrap());
                }
            }
        }
        assert_eq!(kernel, expected);
        assert_eq!(rules::changes(&kernel, &wanted, OWN), []);
    }
}

#[test]
fn the_copies_of_the_hosts_routes_converge_in_one_pass() {
    let mut rng = Rng::with_seed(1);
    let mut kernel = BTreeMap::new();
    for _ in 0..2000 {
        let host = Host::random(&mut rng);
        let wanted = host.placement().contested;
        for change in rules::copy_changes(&kernel, &wanted) {
            match change {
                CopyChange::Write(route) => drop(kernel.insert(route.route.prefix, route.clone())),
                CopyChange::Remove(prefix) => assert!(kernel.remove(&prefix).is_some()),
            }
        }
        assert!(kernel.values().eq(wanted.values().copied()));
        assert_eq!(rules::copy_changes(&kernel, &wanted), []);
    }
}
