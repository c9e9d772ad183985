//! Keeps the daemon's routes in the kernel, and touches nobody else's.
//!
//! A route is the daemon's if it has the daemon's protocol number and metric, in the main table or
//! the daemon's own, on the host device. Each names this server's address as its source, so no
//! other address on the device is ever chosen in its place. [`Placement`] decides which there are.
//!
//! There can be tens of thousands of routes. So a new route table is compared with the routes that
//! are known to be installed, and the differences are applied a slice at a time, between the
//! thread's other work. Each pass of the reconciler reads the installed routes back from the
//! kernel.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io;
use std::sync::Arc;

use dpillar_config::Config;
use dpillar_forwarding::RouteTable;
use dpillar_protocol::PrefixPolicy;
use dpillar_sys::netlink::{
    Device, KernelRoute, LAST_METRIC, Listing, MAIN_TABLE, Netlink, OWNER_MARK, OwnRoute,
    WholeRoute,
};
use ipnet::IpNet;

use super::DevicesContext;
use super::host_ip::HostIp;
use super::host_routing::HostRouting;
use super::host_rules::{OwnTables, ReplyRouting};

/// The most changes that are made at a time. The kernel's notifications of this many fit in the
/// socket that receives them.
const SLICE: usize = 64;

/// The daemon's routes in the kernel, and the changes that remain to be made to them.
#[derive(Default)]
pub struct HostRoutes {
    /// The host device and the daemon's tables, or `None` while changes are suspended.
    host: Option<(Device, OwnTables)>,
    installed: BTreeSet<OwnRoute>,
    /// `installed` may lack IPv6 routes that the kernel has.
    is_uncertain: bool,
    /// The route table and the host's routing that `changes` were planned for.
    planned_for: Option<(Arc<RouteTable>, Arc<HostRouting>)>,
    changes: VecDeque<HostRouteChange>,
    /// The prefixes that the last plan left to the host's own routes.
    overridden: BTreeSet<IpNet>,
    warned_of_next_hops: bool,
    /// The first failure in the present plan.
    failure: Option<String>,
    /// The first failure in the last plan that was completed.
    pub problem: Option<String>,
}

/// One netlink request of a plan.
#[derive(Clone, Copy)]
enum HostRouteChange {
    Add(OwnRoute),
    /// Replaces the route that differs from this one only in having no nexthop object.
    Replace(OwnRoute),
    Remove(OwnRoute),
}

/// The routes that the fabric's prefixes get, so that the host's own connectivity comes first.
///
/// - A prefix that the host has a route for, or that lies in one of its subnets, gets no route in
///   the main table. A default route gets the worst metric instead, or goes behind a last rule if
///   the host has routes in a table that comes after the main one.
/// - A prefix inside a shorter route of the host's wins, but only while it can be of use: while a
///   holder is reachable, and while the host device has its carrier. Its route names a nexthop
///   object, so that the kernel removes it when the daemon has gone, however that came about.
///   `ignore_routes_with_linkdown` cannot do that: netlink does not set it for IPv6, and it would
///   send the fabric's own prefix to the management network too.
/// - Either also gets a route in the daemon's own table, for packets from the fabric's addresses.
///   That one outlasts a crash, so that no connection strays and is reset.
#[derive(Default)]
struct Placement<'a> {
    routes: BTreeSet<OwnRoute>,
    /// The host's routes that cover one of the prefixes.
    contested: BTreeMap<IpNet, &'a WholeRoute>,
    overridden: BTreeSet<IpNet>,
    /// The default routes that are only in the daemon's table, for a last rule to find.
    last_defaults: Vec<IpNet>,
}

impl HostRoutes {
    /// Asks the kernel which routes the device has, and has them compared with the table again.
    pub fn read_back(&mut self, context: &DevicesContext, device: &Device) -> io::Result<()> {
        let own = OwnTables::of(device, &context.config());
        self.installed.clear();
        self.is_uncertain = false;
        for table in [MAIN_TABLE, own.fabric] {
            let take = |route: KernelRoute, _: &[u8]| {
                if is_own(&route, device, own) {
                    self.installed.insert((&route).into());
                }
            };
            let listing = context.netlink.for_each_route(table, OWNER_MARK, take)?;
            self.is_uncertain |= listing != Listing::Complete;
        }
        self.host = Some((device.clone(), own));
        self.planned_for = None;
        Ok(())
    }

    /// Discards the plan. Nothing is changed until the next [`Self::read_back`].
    pub fn suspend(&mut self) {
        self.host = None;
        self.changes.clear();
    }

    /// Whether a notification tells of a change that somebody else has made to the daemon's routes.
    pub fn is_foreign_change(&self, route: &KernelRoute, is_present: bool) -> bool {
        match &self.host {
            Some((device, own)) if is_own(route, device, *own) => {
                self.installed.contains(&route.into()) != is_present
            }
            Some((_, own)) if own.has_table(route.table) => !is_present,
            _ => route.is_own(),
        }
    }

    pub fn has_work(&self) -> bool {
        !self.changes.is_empty()
    }

    /// Makes the next slice of changes, after planning them anew if the route table or the host's
    /// routing has changed. Returns whether [`Self::problem`] has changed.
    pub fn advance(
        &mut self,
        context: &DevicesContext,
        ip: &HostIp,
        routing: &Arc<HostRouting>,
    ) -> bool {
        let Some(index) = self.host.as_ref().map(|(device, _)| device.index) else {
            return false;
        };
        let table = context.routes.table();
        let is_planned = self.planned_for.as_ref().is_some_and(|planned| {
            Arc::ptr_eq(&planned.0, &table) && Arc::ptr_eq(&planned.1, routing)
        });
        if !is_planned {
            self.plan(context, ip, &table, routing);
            self.planned_for = Some((table, routing.clone()));
        }
        for _ in 0..SLICE {
            let Some(change) = self.changes.pop_front() else {
                break;
            };
            if let Err(cause) = self.apply(&context.netlink, index, change) {
                self.failure.get_or_insert(cause);
            }
        }
        let has_changed = !self.has_work() && self.problem != self.failure;
        if has_changed {
            self.problem = self.failure.clone();
        }
        has_changed
    }

    /// Plans the changes to the routes. The rules and nexthop objects that the new routes need are
    /// few, and are made at once.
    fn plan(
        &mut self,
        context: &DevicesContext,
        ip: &HostIp,
        table: &RouteTable,
        routing: &HostRouting,
    ) {
        let Some((device, own)) = self.host.clone() else {
            return;
        };
        let config = context.config();
        let mut placement = Placement::default();
        for (prefix, is_reachable) in self.wanted_prefixes(&config, table) {
            if let Some(source) = ip.source_for(prefix) {
                let route = OwnRoute {
                    prefix,
                    table: MAIN_TABLE,
                    metric: OWNER_MARK.into(),
                    source: Some(source),
                    next_hop: None,
                };
                placement.place(route, is_reachable, &config, routing, own);
            }
        }
        let mut newly_overridden = placement.overridden.difference(&self.overridden);
        if let Some(first) = newly_overridden.next() {
            tracing::info!(
                others = newly_overridden.count(),
                "the host has its own route for {first}, which wins over the fabric's"
            );
        }
        self.overridden = placement.overridden;
        let replies = ReplyRouting {
            config: &config,
            routing,
            table,
            own,
            contested: placement.contested,
            last_defaults: placement.last_defaults,
        };
        let error = replies.install(&context.netlink, &device).err();
        self.failure = error.map(|error| {
            format!(
                "cannot add the routing rules that keep the host's own addresses reachable: {error}"
            )
        });
        let wanted = self.make_next_hops(&context.netlink, &device, placement.routes);
        self.changes = self.changes_towards(&wanted, &config, ip, own);
    }

    /// The prefixes to route into the fabric, each with whether a holder can be reached.
    fn wanted_prefixes(&self, config: &Config, table: &RouteTable) -> BTreeMap<IpNet, bool> {
        let entries = table.entries_for_host(config.identity);
        let routed = entries.map(|entry| (entry.prefix, !entry.nearest.is_empty()));
        let mut prefixes = BTreeMap::from_iter(routed);
        prefixes.extend(config.addressing.prefixes().map(|own| (own, true)));
        // A server that has just started keeps the last run's routes until its table is complete.
        if !table.is_complete {
            let policy = PrefixPolicy::new(config.addressing, &config.announce.accept);
            for route in &self.installed {
                let is_static = || config.routes.iter().any(|it| it.prefix == route.prefix);
                if policy.check(route.prefix).is_ok() || is_static() {
                    *prefixes.entry(route.prefix).or_default() |= route.table == MAIN_TABLE;
                }
            }
        }
        prefixes
    }

    /// Makes the nexthop objects that routes name. Returns the routes, without any object that the
    /// kernel refuses, as Linux before 5.3 does.
    fn make_next_hops(
        &mut self,
        netlink: &Netlink,
        device: &Device,
        routes: BTreeSet<OwnRoute>,
    ) -> BTreeSet<OwnRoute> {
        let mut exists = BTreeMap::new();
        let mut make = |id, ipv4| match netlink.add_next_hop(id, device.index, ipv4) {
            Err(error) if error.raw_os_error() != Some(libc::EEXIST) => {
                if device.carrier && !std::mem::replace(&mut self.warned_of_next_hops, true) {
                    tracing::warn!(%error, "the kernel refuses a nexthop object, so the fabric's routes will outlast the daemon");
                }
                false
            }
            _ => true,
        };
        let possible = routes.into_iter().map(|mut route| {
            let ipv4 = route.prefix.addr().is_ipv4();
            let id = route.next_hop;
            route.next_hop = id.filter(|&id| *exists.entry(id).or_insert_with(|| make(id, ipv4)));
            route
        });
        possible.collect()
    }

    /// The changes that lead from the installed routes to the wanted ones.
    ///
    /// Routes with the wrong source are removed first, to make way for their replacements. New
    /// routes are added next, starting with the fabric's own prefixes. Unwanted ones are removed
    /// last, so that an address that both an old and a new route cover is never without one.
    fn changes_towards(
        &self,
        wanted: &BTreeSet<OwnRoute>,
        config: &Config,
        ip: &HostIp,
        own: OwnTables,
    ) -> VecDeque<HostRouteChange> {
        // The kernel refuses a source that is still tentative, and announces when that ends.
        let can_change = |route: &&OwnRoute| !(ip.tentative && route.prefix.addr().is_ipv6());
        // The same route, with a nexthop object if it has none, and without if it has one.
        let twin = |route: OwnRoute| OwnRoute {
            next_hop: route.next_hop.xor(Some(own.next_hop(route.prefix))),
            ..route
        };
        let mut changes = VecDeque::new();
        let mut unwanted = Vec::new();
        for &route in self.installed.difference(wanted).filter(can_change) {
            if route.source != ip.source_for(route.prefix) {
                changes.push_back(HostRouteChange::Remove(route));
            } else if !wanted.contains(&twin(route)) {
                unwanted.push(HostRouteChange::Remove(route));
            }
        }
        let mut missing = Vec::from_iter(wanted.difference(&self.installed).filter(can_change));
        missing.sort_by_key(|route| config.addressing.prefixes().all(|own| own != route.prefix));
        for &route in missing {
            // A route keeps its nexthop object when the host's route goes, since that may return.
            if !self.installed.contains(&twin(route)) {
                changes.push_back(HostRouteChange::Add(route));
            } else if route.next_hop.is_some() {
                changes.push_back(HostRouteChange::Replace(route));
            }
        }
        changes.extend(unwanted);
        changes
    }

    /// Makes one change in the kernel, and records it. An error is the sentence for the status.
    fn apply(
        &mut self,
        netlink: &Netlink,
        device: u32,
        change: HostRouteChange,
    ) -> Result<(), String> {
        match change {
            HostRouteChange::Add(route) => {
                let may_exist = self.is_uncertain && route.prefix.addr().is_ipv6();
                if let Err(error) = netlink.add_route(device, route, false)
                    && !(may_exist && error.raw_os_error() == Some(libc::EEXIST))
                {
                    return Err(explain(&error, route));
                }
                self.installed.insert(route);
            }
            HostRouteChange::Replace(route) => {
                let replaced = netlink.add_route(device, route, true);
                replaced.map_err(|error| explain(&error, route))?;
                self.installed.remove(&OwnRoute {
                    next_hop: None,
                    ..route
                });
                self.installed.insert(route);
            }
            HostRouteChange::Remove(route) => {
                let prefix = route.prefix;
                // `ESRCH` means that the route is gone already.
                if let Err(error) = netlink.remove_route(device, route)
                    && error.raw_os_error() != Some(libc::ESRCH)
                {
                    return Err(format!("cannot remove the route to {prefix}: {error}"));
                }
                self.installed.remove(&route);
            }
        }
        Ok(())
    }
}

impl<'a> Placement<'a> {
    /// Adds the routes for one prefix. `route` is the one that it gets on a host with no others.
    fn place(
        &mut self,
        mut route: OwnRoute,
        is_reachable: bool,
        config: &Config,
        routing: &'a HostRouting,
        own: OwnTables,
    ) {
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

/// Whether a route is one of those that this daemon keeps. With `nexthop_compat_mode` off, the
/// kernel names no device for a route that has a nexthop object.
fn is_own(route: &KernelRoute, device: &Device, own: OwnTables) -> bool {
    let is_on_device = match route.next_hop {
        Some(id) => id == own.next_hop(route.prefix),
        None => route.device == Some(device.index),
    };
    is_on_device && (route.is_own() || (route.table, route.protocol) == (own.fabric, OWNER_MARK))
}

/// Words a failure to add a route, with the cure if one is known.
fn explain(error: &io::Error, route: OwnRoute) -> String {
    let OwnRoute { prefix, metric, .. } = route;
    match error.raw_os_error() {
        Some(libc::EEXIST) => format!(
            "cannot add a route to {prefix}: another route to it has the metric {metric}: remove that, or change its metric"
        ),
        _ => format!("cannot add a route to {prefix}: {error}"),
    }
}
