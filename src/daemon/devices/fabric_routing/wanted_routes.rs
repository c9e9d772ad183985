//! Decides which routes the daemon wants in the kernel, so that the host's own connectivity comes
//! first.
//!
//! - A prefix that the host has a route for, or that lies in one of its subnets, gets no route in
//!   the main table. A default route gets the worst metric instead, or goes behind a last rule if
//!   the host has routes in a table that comes after the main one.
//! - A prefix inside a shorter route of the host's wins, but only while it can be of use: while a
//!   holder is reachable, and while the host device has its carrier. Its route names a nexthop
//!   object, so that the kernel removes it when the daemon has gone, however that came about.
//!   `ignore_routes_with_linkdown` cannot do that: netlink does not set it for IPv6, and it would
//!   send the fabric's own prefix to the management network too.
//! - Either also gets a route in the daemon's own table, for packets from the fabric's addresses.
//!   That one outlasts a crash, so that no connection strays and is reset.

use std::collections::{BTreeMap, BTreeSet};

use dpillar_config::Config;
use dpillar_forwarding::RouteTable;
use dpillar_protocol::PrefixPolicy;
use dpillar_sys::netlink::{LAST_METRIC, MAIN_TABLE, OWNER_MARK, OwnRoute, WholeRoute};
use ipnet::IpNet;

use crate::daemon::devices::host_device::HostAddresses;
use crate::daemon::devices::host_routing::HostRouting;
use crate::daemon::devices::own_tables::OwnTables;

/// All that decides the daemon's routes and rules.
#[derive(Clone, Copy)]
pub struct Situation<'a> {
    pub config: &'a Config,
    /// The fabric's routes.
    pub table: &'a RouteTable,
    pub routing: &'a HostRouting,
    pub addresses: &'a HostAddresses,
    pub own: OwnTables,
}

/// The routes that the fabric's prefixes get.
#[derive(Default)]
pub struct Placement<'a> {
    pub routes: BTreeSet<OwnRoute>,
    /// The host's routes that cover one of the prefixes.
    pub contested: BTreeMap<IpNet, &'a WholeRoute>,
    /// The prefixes that are left to the host's own routes.
    pub overridden: BTreeSet<IpNet>,
    /// The default routes that are only in the daemon's table, for a last rule to find.
    pub last_defaults: Vec<IpNet>,
}

impl<'a> Placement<'a> {
    /// The `installed` routes count only while the fabric's table is incomplete.
    pub fn new(situation: Situation<'a>, installed: &BTreeSet<OwnRoute>) -> Self {
        let mut placement = Self::default();
        let prefixes = wanted_prefixes(situation.config, situation.table, installed);
        for (prefix, is_reachable) in prefixes {
            if let Some(source) = situation.addresses.source_for(prefix) {
                let route = OwnRoute {
                    prefix,
                    table: MAIN_TABLE,
                    metric: OWNER_MARK.into(),
                    source: Some(source),
                    next_hop: None,
                };
                placement.place(route, is_reachable, situation);
            }
        }
        placement
    }

    /// Adds the routes for one prefix. `route` is the one that it gets on a host with no others.
    fn place(&mut self, mut route: OwnRoute, is_reachable: bool, situation: Situation<'a>) {
        let Situation {
            config,
            routing,
            own,
            ..
        } = situation;
        let prefix = route.prefix;
        let is_default = prefix.prefix_len() == 0;
        let mut is_contested = false;
        let mut is_overridden = false;
        for whole in routing.routes_covering(prefix) {
            let rival = whole.route;
            self.contested.entry(rival.prefix).or_insert(whole);
            is_contested = true;
            // A metric counts only within one table.
            let wins_by_metric = is_default && rival.table == MAIN_TABLE;
            is_overridden |= rival.prefix == prefix && !wins_by_metric || routing.is_subnet(whole);
        }
        if is_contested {
            self.routes.insert(OwnRoute {
                table: own.fabric,
                ..route
            });
        }
        if config.addressing.prefixes().any(|fabric| fabric == prefix) {
            // The fabric is of no use without this route. The route check reports any conflict.
        } else if is_overridden {
            self.overridden.insert(prefix);
            return;
        } else if is_default && !is_contested && routing.would_hide_later_routes(prefix) {
            self.last_defaults.push(prefix);
            route.table = own.fabric;
        } else if is_default {
            route.metric = LAST_METRIC;
        } else if is_contested && is_reachable {
            route.next_hop = Some(own.next_hop(prefix));
        } else if is_contested {
            return;
        }
        self.routes.insert(route);
    }
}

/// The prefixes to route into the fabric, each with whether a holder can be reached.
fn wanted_prefixes(
    config: &Config,
    table: &RouteTable,
    installed: &BTreeSet<OwnRoute>,
) -> BTreeMap<IpNet, bool> {
    let entries = table.entries_for_host(config.identity);
    let routed = entries.map(|entry| (entry.prefix, !entry.nearest.is_empty()));
    let mut prefixes = BTreeMap::from_iter(routed);
    prefixes.extend(config.addressing.prefixes().map(|own| (own, true)));
    // A server that has just started keeps the last run's routes until its table is complete.
    if !table.is_complete {
        let policy = PrefixPolicy::new(config.addressing, &config.announce.accept);
        for route in installed {
            let is_static = || config.routes.iter().any(|it| it.prefix == route.prefix);
            if policy.check(route.prefix).is_ok() || is_static() {
                *prefixes.entry(route.prefix).or_default() |= route.table == MAIN_TABLE;
            }
        }
    }
    prefixes
}
