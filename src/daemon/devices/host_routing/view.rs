//! The host's routing at one moment, and what it would do with a prefix.

use std::collections::BTreeMap;
use std::sync::Arc;

use dpillar_sys::netlink::{Address, MAIN_TABLE, Rule, WholeRoute};
use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;

/// The host's routing at one moment.
#[derive(Default, PartialEq)]
pub struct HostRouting {
    /// The index of the host device.
    pub host: u32,
    /// The addresses of every device.
    pub addresses: Vec<Address>,
    /// The rules of both IP versions, each version's in the kernel's order.
    pub rules: Vec<Rule>,
    /// The tables that a rule or `announce.table` names, by number.
    pub tables: Arc<BTreeMap<u32, KernelTable>>,
}

/// What was read of one routing table.
#[derive(Default, PartialEq)]
pub struct KernelTable {
    /// For each prefix, the route that the kernel prefers.
    pub routes: JointPrefixMap<IpNet, WholeRoute>,
    /// The number of routes that found no room.
    pub left_out: usize,
}

impl HostRouting {
    pub fn table(&self, number: u32) -> Option<&KernelTable> {
        self.tables.get(&number)
    }

    /// The priority of the rule that sends every packet to the main table.
    pub fn main_priority(&self, ipv4: bool) -> Option<u32> {
        let mut rules = self.rules_for_all(ipv4);
        Some(rules.find(|rule| rule.table == MAIN_TABLE)?.priority)
    }

    /// The working routes by which the host reaches all of a prefix without the fabric: those of
    /// the main table, and then those of the tables that the kernel tries after it.
    pub fn routes_covering(&self, prefix: IpNet) -> impl Iterator<Item = &WholeRoute> {
        let tables = self
            .table(MAIN_TABLE)
            .into_iter()
            .chain(self.later_tables(prefix));
        let routes = tables.flat_map(move |table| table.routes.cover_values(&prefix));
        routes.filter(|route| self.leads_out(route))
    }

    /// Whether a route for this prefix in the main table would hide routes of a later table.
    pub fn would_hide_later_routes(&self, prefix: IpNet) -> bool {
        let mut tables = self.later_tables(prefix);
        tables.any(|table| table.routes.children(&prefix).next().is_some())
    }

    /// The tables that the kernel tries for every packet that the main table has no route for.
    fn later_tables(&self, prefix: IpNet) -> impl Iterator<Item = &KernelTable> {
        let rules = self.rules_for_all(prefix.addr().is_ipv4());
        let later = rules.skip_while(|rule| rule.table != MAIN_TABLE);
        let others = later.filter(|rule| rule.table != MAIN_TABLE);
        others.filter_map(|rule| self.table(rule.table))
    }

    /// Whether a route takes packets out by a working link, and none of them into the fabric.
    pub fn leads_out(&self, route: &WholeRoute) -> bool {
        let mut hops = route.hops.iter();
        route.route.kind == libc::RTN_UNICAST
            && hops.clone().any(|hop| !hop.is_dead && !hop.is_link_down)
            && hops.all(|hop| hop.device != self.host)
    }

    /// Whether a route is that of a connected subnet, as against one that somebody has pointed at a
    /// device.
    pub fn is_subnet(&self, whole: &WholeRoute) -> bool {
        const RTPROT_RA: u8 = 9;
        let route = whole.route;
        let has_address = || {
            self.addresses
                .iter()
                .any(|it| it.net.trunc() == route.prefix)
        };
        route.prefix.prefix_len() > 0
            && whole.hops.iter().all(|hop| !hop.has_gateway)
            && ([libc::RTPROT_KERNEL, RTPROT_RA].contains(&route.protocol) || has_address())
    }

    /// The rules that apply to every packet of an IP version.
    fn rules_for_all(&self, ipv4: bool) -> impl Iterator<Item = &Rule> {
        self.rules.iter().filter(move |rule| {
            let plain = Rule {
                ipv4,
                priority: rule.priority,
                table: rule.table,
                protocol: rule.protocol,
                ..Rule::default()
            };
            **rule == plain
        })
    }
}
