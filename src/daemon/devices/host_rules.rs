//! Keeps the routing rules by which a reply leaves the way that its source address belongs to.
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

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;

use dpillar_config::Config;
use dpillar_forwarding::{RouteEntry, RouteTable};
use dpillar_protocol::PrefixPolicy;
use dpillar_sys::netlink::{
    Address, Device, LAST_METRIC, LOOPBACK, MAIN_TABLE, Netlink, OWNER_MARK, Rule, WholeRoute,
};
use ipnet::IpNet;
use rtnetlink::LinkUnspec;
use rtnetlink::packet_route::link::LinkAttribute;

use super::host_routing::HostRouting;

/// The numbers that [`OwnTables`] are drawn from.
const NUMBERS: std::ops::Range<u32> = 77_000_000..77_200_000;
/// The most addresses of one IP version that get rules, among the host's and among the fabric's.
const MAX_ADDRESSES: usize = 64;
/// kube-proxy marks with this bit the packets that it will masquerade. One that goes from the host
/// to a Service is routed to its pod while it still has the management address as its source.
const MASQUERADE_MARK: u32 = 0x4000;

/// The numbers of the daemon's two routing tables, which also serve for its two nexthop objects and
/// for the host device's group. They differ between the daemons of several fabrics on one host.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct OwnTables {
    /// The table with copies of the host's routes that the fabric's routes overlap.
    pub host: u32,
    /// The table with copies of the fabric's routes that the host's routes overlap.
    pub fabric: u32,
}

/// The copies of the host's routes, and the rules, that the fabric's routes call for.
pub struct ReplyRouting<'a> {
    pub config: &'a Config,
    pub routing: &'a HostRouting,
    pub table: &'a RouteTable,
    pub own: OwnTables,
    /// The host's routes that cover one of the fabric's.
    pub contested: BTreeMap<IpNet, &'a WholeRoute>,
    /// The fabric's default routes that the kernel is to find only after trying every other table.
    pub last_defaults: Vec<IpNet>,
}

impl OwnTables {
    /// The numbers follow from `host.name`, but a device that is renamed keeps those that it has.
    pub fn of(host: &Device, config: &Config) -> Self {
        let mut first = host.group;
        if !NUMBERS.contains(&first) {
            let hash = blake3::hash(config.host_device.as_bytes());
            let [a, b, ..] = *hash.as_bytes();
            first = NUMBERS.start + 2 * u32::from(u16::from_be_bytes([a, b]));
        }
        Self {
            host: first,
            fabric: first + 1,
        }
    }

    /// The id of the nexthop object for a prefix's IP version.
    pub fn next_hop(self, prefix: IpNet) -> u32 {
        self.host + u32::from(prefix.addr().is_ipv6())
    }

    pub fn has_table(self, table: u32) -> bool {
        table == self.host || table == self.fabric
    }

    pub fn has_rule(self, rule: &Rule) -> bool {
        self.has_table(rule.table) || rule.suppress_group == Some(self.host)
    }
}

impl ReplyRouting<'_> {
    /// Brings the kernel into line. It carries on after a failure, and returns the first.
    pub fn install(&self, netlink: &Netlink, host: &Device) -> io::Result<()> {
        let mut grouped = Ok(());
        let has_rules = !self.contested.is_empty() || !self.last_defaults.is_empty();
        if has_rules && host.group != self.own.host {
            let group = LinkAttribute::Group(self.own.host);
            let change = LinkUnspec::new_with_index(host.index).append_extra_attribute(group);
            grouped = netlink.set(change.build());
        }
        let copied = self.install_copies(netlink);
        let [ipv4, ipv6] = [true, false].map(|ipv4| self.install_rules(netlink, ipv4));
        grouped.and(copied).and(ipv4).and(ipv6)
    }

    fn install_copies(&self, netlink: &Netlink) -> io::Result<()> {
        let table = self.own.host;
        let mut present = BTreeMap::new();
        netlink.for_each_route(table, OWNER_MARK, |route, message| {
            present.insert(route.prefix, WholeRoute::read(route, message).description);
        })?;
        let mut outcome = Ok(());
        for (prefix, route) in &self.contested {
            if present.remove(prefix).as_ref() != Some(&route.description) {
                outcome = outcome.and(netlink.copy_route(route, table));
            }
        }
        for prefix in present.into_keys() {
            outcome = outcome.and(netlink.remove_copy(prefix, table));
        }
        outcome
    }

    /// The rules must come after every rule of the operator's that precedes the main table's. If
    /// anything is amiss they are all added anew, before the old ones are removed.
    fn install_rules(&self, netlink: &Netlink, ipv4: bool) -> io::Result<()> {
        let mut wanted = self.wanted_rules(ipv4);
        if self
            .last_defaults
            .iter()
            .any(|it| it.addr().is_ipv4() == ipv4)
        {
            wanted.push(Rule {
                ipv4,
                priority: LAST_METRIC,
                table: self.own.fabric,
                protocol: libc::RTPROT_KERNEL,
                ..Rule::default()
            });
        }
        let present = netlink.rules(ipv4)?;
        let is_own = |rule: &&Rule| self.own.has_rule(rule);
        let is_overtaken = |rule: &Rule| {
            // The rules of another fabric's daemon have the kernel's protocol too.
            rule.protocol != libc::RTPROT_KERNEL
                && wanted
                    .first()
                    .is_some_and(|own| own.priority == rule.priority)
        };
        let mut from_first = present.iter().skip_while(|rule| !is_own(rule));
        if present.iter().filter(is_own).eq(&wanted) && !from_first.any(is_overtaken) {
            return Ok(());
        }
        wanted.iter().try_for_each(|rule| netlink.add_rule(rule))?;
        let mut old = present.iter().filter(is_own);
        old.try_for_each(|rule| netlink.remove_rule(rule))
    }

    fn wanted_rules(&self, ipv4: bool) -> Vec<Rule> {
        let is_of_version = |prefix: &IpNet| prefix.addr().is_ipv4() == ipv4;
        let (Some(main_priority), true) = (
            self.routing.main_priority(ipv4),
            self.contested.keys().any(is_of_version),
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
            suppress_group: Some(self.own.host),
            ..rule(from, MAIN_TABLE)
        };
        let (of_host, of_fabric) = self.sort_addresses(ipv4);
        let mut rules = Vec::new();
        for from in of_host {
            rules.push(outside_fabric(from));
            if self.table.holds(self.config.identity, from) {
                // The servers can reach this address of a gateway's, and must get their answers.
                rules.push(Rule {
                    to: self.config.addressing.prefixes().find(is_of_version),
                    ..rule(from, self.own.fabric)
                });
            }
            rules.push(Rule {
                clear_marks: Some(MASQUERADE_MARK),
                ..rule(from, self.own.host)
            });
        }
        for from in of_fabric {
            rules.push(Rule {
                suppress_length: Some(0),
                ..outside_fabric(from)
            });
            rules.push(rule(from, self.own.fabric));
        }
        rules
    }

    /// The addresses whose packets keep to the host's routes, and those whose packets keep to the
    /// fabric's. The main table alone decides for the rest, such as that of a containers' bridge.
    fn sort_addresses(&self, ipv4: bool) -> (Vec<IpAddr>, Vec<IpAddr>) {
        let me = self.config.identity;
        let is_on_uplink = |address: &Address| {
            let mut hops = self.contested.values().flat_map(|route| &route.hops);
            hops.any(|hop| hop.device == address.index)
        };
        let mut addresses = self.routing.addresses.clone();
        addresses.retain(|address| {
            let ip = address.net.addr();
            ip.is_ipv4() == ipv4 && PrefixPolicy::is_routable(ip.into())
        });
        addresses.sort_by_cached_key(|it| (it.protocol != OWNER_MARK, !is_on_uplink(it), it.net));
        let (mut of_host, mut of_fabric) = (Vec::new(), Vec::new());
        for address in addresses {
            let ip = address.net.addr();
            let is_held = self.table.holds(me, ip);
            if address.index == self.routing.host {
                of_fabric.extend(is_held.then_some(ip));
            } else if address.protocol != OWNER_MARK && (!is_held || is_on_uplink(&address)) {
                of_host.push(ip);
            } else if self.is_service_address(&address) {
                of_fabric.push(ip);
            }
        }
        of_host.truncate(MAX_ADDRESSES);
        of_fabric.truncate(MAX_ADDRESSES);
        (of_host, of_fabric)
    }

    /// Whether an address belongs to no link, and this server holds it by more than a default
    /// route.
    fn is_service_address(&self, address: &Address) -> bool {
        let net = address.net;
        let is_held = |entry: RouteEntry| {
            let mut holders = entry.holders.iter();
            entry.prefix.prefix_len() > 1 && holders.any(|it| it.server == self.config.identity)
        };
        (address.index == LOOPBACK || net.prefix_len() == net.max_prefix_len())
            && self.table.route_to(net.addr()).is_some_and(is_held)
    }
}
