//! Decides the routing rules by which a reply leaves the way that its source address belongs to.
//!
//! Where the fabric and the host both have a route to an address, the main table can name only one.
//! A reply from the management address that entered the fabric would be dropped as `bad_source`,
//! and one from the fabric address would be lost on the management network. So two small tables
//! hold the route that lost, and each address gets two rules just before the main table's:
//!
//! ```text
//! from MANAGEMENT lookup main, unless that leads into the fabric
//! from MANAGEMENT lookup the copies of the host's routes
//! from FABRIC     lookup main, unless that gives a default route
//! from FABRIC     lookup the copies of the fabric's routes
//! ```
//!
//! The reverse path filter follows the same rules. They outlive the daemon, as the routes do, and
//! take effect only while the main table leads into the fabric or for the fabric's addresses.

use std::net::IpAddr;

use dpillar_forwarding::RouteEntry;
use dpillar_protocol::PrefixPolicy;
use dpillar_sys::netlink::{Address, LAST_METRIC, LOOPBACK, MAIN_TABLE, OWNER_MARK, Rule};
use ipnet::IpNet;

use super::wanted_routes::{Placement, Situation};

/// The most addresses of one IP version that get rules, among the host's and among the fabric's.
const MAX_ADDRESSES: usize = 64;
/// kube-proxy marks with this bit the packets that it will masquerade. One that goes from the host
/// to a Service is routed to its pod while it still has the management address as its source.
const MASQUERADE_MARK: u32 = 0x4000;

/// The rules of one IP version that a placement calls for, in the order in which the kernel is to
/// try them.
pub fn wanted_rules(situation: Situation, placement: &Placement, ipv4: bool) -> Vec<Rule> {
    let mut rules = rules_by_source(situation, placement, ipv4);
    let mut last_defaults = placement.last_defaults.iter();
    if last_defaults.any(|prefix| prefix.addr().is_ipv4() == ipv4) {
        rules.push(Rule {
            ipv4,
            priority: LAST_METRIC,
            table: situation.own.fabric,
            protocol: libc::RTPROT_KERNEL,
            ..Rule::default()
        });
    }
    rules
}

/// The rules for each address, which are needed only while some route is contested.
fn rules_by_source(situation: Situation, placement: &Placement, ipv4: bool) -> Vec<Rule> {
    let Situation {
        config,
        table,
        routing,
        own,
        ..
    } = situation;
    let is_of_version = |prefix: &IpNet| prefix.addr().is_ipv4() == ipv4;
    let (Some(main_priority), true) = (
        routing.main_priority(ipv4),
        placement.contested.keys().any(is_of_version),
    ) else {
        return Vec::new();
    };
    let rule = |from: IpAddr, table| Rule {
        ipv4,
        priority: main_priority.saturating_sub(1),
        table,
        // systemd-networkd removes a rule of any other protocol that it did not make.
        protocol: libc::RTPROT_KERNEL,
        from: Some(from.into()),
        ..Rule::default()
    };
    let outside_fabric = |from| Rule {
        suppress_group: Some(own.host),
        ..rule(from, MAIN_TABLE)
    };
    let (of_host, of_fabric) = sort_addresses(situation, placement, ipv4);
    let mut rules = Vec::new();
    for from in of_host {
        rules.push(outside_fabric(from));
        if table.holds(config.identity, from) {
            // The servers can reach this address of a gateway's, and must get their answers.
            rules.push(Rule {
                to: config.addressing.prefixes().find(is_of_version),
                ..rule(from, own.fabric)
            });
        }
        rules.push(Rule {
            clear_marks: Some(MASQUERADE_MARK),
            ..rule(from, own.host)
        });
    }
    for from in of_fabric {
        rules.push(Rule {
            suppress_length: Some(0),
            ..outside_fabric(from)
        });
        rules.push(rule(from, own.fabric));
    }
    rules
}

/// The addresses whose packets keep to the host's routes, and those whose packets keep to the
/// fabric's. The main table alone decides for the rest, such as that of a containers' bridge.
fn sort_addresses(
    situation: Situation,
    placement: &Placement,
    ipv4: bool,
) -> (Vec<IpAddr>, Vec<IpAddr>) {
    let Situation {
        config,
        table,
        routing,
        ..
    } = situation;
    let me = config.identity;
    let is_on_uplink = |address: &Address| {
        let mut hops = placement.contested.values().flat_map(|route| &route.hops);
        hops.any(|hop| hop.device == address.index)
    };
    let mut addresses = routing.addresses.clone();
    addresses.retain(|address| {
        let ip = address.net.addr();
        ip.is_ipv4() == ipv4 && PrefixPolicy::is_routable(ip.into())
    });
    addresses.sort_by_cached_key(|it| (it.protocol != OWNER_MARK, !is_on_uplink(it), it.net));
    let (mut of_host, mut of_fabric) = (Vec::new(), Vec::new());
    for address in addresses {
        let ip = address.net.addr();
        let is_held = table.holds(me, ip);
        if address.index == routing.host {
            of_fabric.extend(is_held.then_some(ip));
        } else if address.protocol != OWNER_MARK && (!is_held || is_on_uplink(&address)) {
            of_host.push(ip);
        } else if is_service_address(situation, &address) {
            of_fabric.push(ip);
        }
    }
    of_host.truncate(MAX_ADDRESSES);
    of_fabric.truncate(MAX_ADDRESSES);
    (of_host, of_fabric)
}

/// Whether an address belongs to no link, and this server holds it by more than a default route.
fn is_service_address(situation: Situation, address: &Address) -> bool {
    let Situation { config, table, .. } = situation;
    let net = address.net;
    let is_held = |entry: RouteEntry| {
        let mut holders = entry.holders.iter();
        entry.prefix.prefix_len() > 1 && holders.any(|it| it.server == config.identity)
    };
    (address.index == LOOPBACK || net.prefix_len() == net.max_prefix_len())
        && table.route_to(net.addr()).is_some_and(is_held)
}
