//! Works out what the kernel would do with the packets that the fabric brings for a prefix: deliver
//! them, forward them, or lose them.

use std::cell::RefCell;
use std::collections::BTreeMap;

use dpillar_config::Config;
use dpillar_sys::netlink::{Device, LOOPBACK, MAIN_TABLE, Netlink, Rule, WholeRoute};
use ipnet::IpNet;

use crate::daemon::devices::host_routing::HostRouting;

/// Judges prefixes against one reading of the host's routing. A verdict is `Err` with the cause and
/// its cure if packets would be lost.
pub struct ForwardingCheck<'a> {
    netlink: &'a Netlink,
    routing: &'a HostRouting,
    host: &'a Device,
    /// The rules that packets from the fabric can meet.
    rules: Vec<&'a Rule>,
    /// The verdict on forwarding what comes in by a device, by its index and by whether it is IPv4.
    devices: RefCell<BTreeMap<(u32, bool), Result<(), String>>>,
}

impl<'a> ForwardingCheck<'a> {
    pub fn new(
        netlink: &'a Netlink,
        routing: &'a HostRouting,
        host: &'a Device,
        config: &Config,
    ) -> Self {
        let is_outside_fabric = |from: IpNet| {
            let mut addresses = routing.addresses.iter();
            !config.addressing.prefixes().any(|own| overlap(own, from))
                && addresses
                    .any(|address| address.index != host.index && address.net.contains(&from))
        };
        let applies = |rule: &&Rule| {
            rule.output.is_none()
                && rule.input.iter().all(|name| host.names.contains(name))
                && !rule.from.is_some_and(is_outside_fabric)
        };
        Self {
            netlink,
            routing,
            host,
            rules: routing.rules.iter().filter(applies).collect(),
            devices: RefCell::default(),
        }
    }

    /// Judges a local or unicast route of the announced table. The kernel must choose that route,
    /// or another that goes the same way, as when the table is only a list of routes in the main
    /// one.
    pub fn check_route(&self, listed: &WholeRoute) -> Result<(), String> {
        let (prefix, table) = (listed.route.prefix, listed.route.table);
        if self.is_own_address(prefix) {
            return Ok(());
        }
        let goes_same_way = |chosen: &&WholeRoute| {
            let mut hops = chosen.hops.iter();
            chosen.route.table == table
                || chosen.route.kind == libc::RTN_LOCAL
                || hops.any(|hop| listed.hops.iter().any(|own| own.device == hop.device))
        };
        match self.chosen_route(prefix, Some(table)).filter(goes_same_way) {
            Some(chosen) => self.check_chosen(chosen),
            None => Err(format!(
                "no routing rule gives packets from {} to table {table} before another table takes them: see `ip rule`, and the rules for a gateway in docs/guide/routes.md",
                self.host.name(),
            )),
        }
    }

    /// Judges a prefix that comes without a route of its own. It may stand for an address of this
    /// host's, for the routes inside it, or for a part of a route that covers it.
    pub fn check_prefix(&self, prefix: IpNet) -> Result<(), String> {
        let chosen = self.chosen_route(prefix, None);
        let mut onward = Vec::new();
        // Every host has addresses and routes inside a default route, and they do not make it a
        // gateway.
        if prefix.prefix_len() > 1 {
            onward = self.routes_inside(prefix);
            let mut addresses = self.routing.addresses.iter();
            let has_address = addresses.any(|address| prefix.contains(&address.net.addr()))
                || onward.iter().any(|it| it.route.kind == libc::RTN_LOCAL);
            onward.retain(|route| self.is_onward(route));
            if has_address && onward.is_empty() {
                return Ok(());
            }
        }
        let mut verdicts = chosen.into_iter().chain(onward).map(|it| {
            self.check_chosen(it)
                .and_then(|()| self.check_every_hop(it))
        });
        let first = verdicts.next().unwrap_or_else(|| Err(NO_ROUTE.into()));
        first.or_else(|cause| verdicts.find(Result::is_ok).unwrap_or(Err(cause)))
    }

    /// Judges an aggregate, which is meant to discard what no route inside it takes.
    pub fn check_aggregate(&self, prefix: IpNet) -> Result<(), String> {
        let inside = self.routes_inside(prefix);
        if inside.iter().any(|route| self.is_onward(route)) {
            self.check_prefix(prefix)
        } else {
            Ok(())
        }
    }

    /// Judges each hop of a route that works, since the kernel spreads flows over the others too.
    pub fn check_every_hop(&self, route: &WholeRoute) -> Result<(), String> {
        let ipv4 = route.route.prefix.addr().is_ipv4();
        let is_unicast = route.route.kind == libc::RTN_UNICAST;
        let mut hops = route.hops.iter().filter(|hop| is_unicast && !hop.is_dead);
        hops.try_for_each(|hop| {
            if hop.is_link_down {
                let version = if ipv4 { 4 } else { 6 };
                return Err(format!(
                    "the kernel still uses a next hop whose link is down: set net.ipv{version}.conf.all.ignore_routes_with_linkdown to 1"
                ));
            }
            self.check_device(hop.device, ipv4)
        })
    }

    /// Judges a route that the kernel chooses. Replies come in by the devices that it leaves by, so
    /// those must forward too.
    fn check_chosen(&self, chosen: &WholeRoute) -> Result<(), String> {
        if chosen.route.kind == libc::RTN_LOCAL {
            return Ok(());
        }
        if !self.routing.leads_out(chosen) {
            return Err(NO_ROUTE.into());
        }
        let ipv4 = chosen.route.prefix.addr().is_ipv4();
        self.check_device(self.host.index, ipv4)?;
        let live = chosen
            .hops
            .iter()
            .filter(|hop| !hop.is_dead && !hop.is_link_down);
        let mut verdicts = live.map(|hop| self.check_device(hop.device, ipv4));
        let first = verdicts.next().unwrap_or(Ok(()));
        first.or_else(|cause| verdicts.find(Result::is_ok).unwrap_or(Err(cause)))
    }

    /// The route that the kernel chooses for the whole of a prefix. A rule that takes only some of
    /// the packets counts if it names the table `announced`, and hides no later rule otherwise.
    fn chosen_route(&self, prefix: IpNet, announced: Option<u32>) -> Option<&'a WholeRoute> {
        self.tables_for(prefix).find_map(|(rule, table)| {
            let route = self.routing.table(table)?.routes.get_lpm(&prefix)?.1;
            let length = u32::from(route.route.prefix.prefix_len());
            let is_partial = |rule: &Rule| {
                rule.is_narrow
                    || rule.from.is_some()
                    || rule.to.is_some_and(|to| !to.contains(&prefix))
            };
            let is_passed_over = route.route.kind == libc::RTN_THROW
                || rule.is_some_and(|rule| {
                    rule.suppress_length.is_some_and(|limit| length <= limit)
                        || is_partial(rule) && announced.is_some_and(|it| it != table)
                });
            (!is_passed_over).then_some(route)
        })
    }

    /// The routes inside a prefix, in every table that its packets can meet.
    fn routes_inside(&self, prefix: IpNet) -> Vec<&'a WholeRoute> {
        let tables = self.tables_for(prefix);
        let tables = tables.filter_map(|(_, table)| self.routing.table(table));
        let routes = tables.flat_map(|table| table.routes.children(&prefix));
        routes.map(|(_, route)| route).collect()
    }

    /// The tables that packets for a prefix can meet, in order, each with its rule. A kernel
    /// without policy routing has only the main table.
    fn tables_for(&self, prefix: IpNet) -> impl Iterator<Item = (Option<&'a Rule>, u32)> {
        let is_of_version = move |rule: &Rule| rule.ipv4 == prefix.addr().is_ipv4();
        let has_rules = self.routing.rules.iter().any(is_of_version);
        let rules = self.rules.iter().filter(move |rule| {
            is_of_version(rule) && rule.to.is_none_or(|to| overlap(to, prefix))
        });
        let tables = rules.map(|&rule| (Some(rule), rule.table));
        tables.chain((!has_rules).then_some((None, MAIN_TABLE)))
    }

    /// Whether a route is meant to take packets on to other hosts, whether or not it works.
    fn is_onward(&self, route: &WholeRoute) -> bool {
        let mut devices = route.hops.iter().map(|hop| hop.device);
        route.route.kind == libc::RTN_UNICAST
            && devices.any(|device| device != LOOPBACK && device != self.host.index)
            && !self.is_own_address(route.route.prefix)
    }

    fn is_own_address(&self, prefix: IpNet) -> bool {
        let mut addresses = self.routing.addresses.iter();
        addresses.any(|address| IpNet::from(address.net.addr()) == prefix)
    }

    fn check_device(&self, index: u32, ipv4: bool) -> Result<(), String> {
        let mut devices = self.devices.borrow_mut();
        let verdict = devices.entry((index, ipv4)).or_insert_with(|| {
            let Ok(Some(device)) = self.netlink.device_at(index) else {
                return Ok(());
            };
            match setting_that_is_off(device.name(), ipv4) {
                Some(setting) => Err(format!("forwarding is off: set {setting} to 1")),
                None => Ok(()),
            }
        });
        verdict.clone()
    }
}

const NO_ROUTE: &str = "no working route leads on from here: check the uplink and `ip route`";

/// The sysctl that keeps the kernel from forwarding what comes in by a device, if there is one.
fn setting_that_is_off(device: &str, ipv4: bool) -> Option<String> {
    let read = |path: &str| {
        let value = std::fs::read_to_string(format!("/proc/sys/net/{path}")).ok()?;
        Some(value.trim() != "0")
    };
    if !ipv4 {
        let is_forced = read(&format!("ipv6/conf/{device}/force_forwarding")) == Some(true);
        let is_on = is_forced || read("ipv6/conf/all/forwarding")?;
        (!is_on).then(|| "net.ipv6.conf.all.forwarding".into())
    } else if read(&format!("ipv4/conf/{device}/forwarding"))? {
        None
    } else if read("ipv4/ip_forward")? {
        Some(format!("net.ipv4.conf.{device}.forwarding"))
    } else {
        Some("net.ipv4.ip_forward".into())
    }
}

fn overlap(one: IpNet, other: IpNet) -> bool {
    one.contains(&other) || other.contains(&one)
}
