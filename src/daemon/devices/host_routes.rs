//! Keeps the daemon's routes in the kernel, and touches nobody else's.
//!
//! A route is the daemon's if it has the daemon's protocol number and metric, in the main table, on
//! the host device. Each names this server's address as its source, so no other address on the
//! device is ever chosen in its place.
//!
//! There can be tens of thousands of routes. So a new route table is compared with the routes that
//! are known to be installed, and the differences are applied a slice at a time, between the
//! thread's other work. Each pass of the reconciler reads the installed routes back from the
//! kernel.

use std::collections::{BTreeSet, VecDeque};
use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use super::DevicesContext;
use super::host_ip::HostIp;
use crate::config::Config;
use crate::forwarding::RouteTable;
use crate::protocol::PrefixPolicy;
use crate::sys::netlink::{KernelRoute, Netlink, OWNER_MARK};

/// The most changes that are made at a time. The kernel's notifications of this many fit in the
/// socket that receives them.
const SLICE: usize = 64;

/// One of the daemon's routes to the host device.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct OwnRoute {
    prefix: IpNet,
    /// The preferred source address. The first release's routes have none.
    source: Option<IpAddr>,
}

impl From<&KernelRoute> for OwnRoute {
    fn from(route: &KernelRoute) -> Self {
        Self {
            prefix: route.prefix,
            source: route.source,
        }
    }
}

/// The daemon's routes in the kernel, and the changes that remain to be made to them.
#[derive(Default)]
pub struct HostRoutes {
    /// The index of the host device, or `None` while changes are suspended.
    device: Option<u32>,
    installed: BTreeSet<OwnRoute>,
    /// The route table that `changes` were planned for.
    planned_for: Option<Arc<RouteTable>>,
    changes: VecDeque<HostRouteChange>,
    /// The first failure in the present plan.
    failure: Option<String>,
    /// The first failure in the last plan that was completed.
    pub problem: Option<String>,
}

/// One netlink request of a plan.
#[derive(Clone, Copy)]
enum HostRouteChange {
    Add { prefix: IpNet, source: IpAddr },
    Remove(OwnRoute),
}

impl HostRoutes {
    /// Asks the kernel which routes the device has, and has them compared with the table again.
    pub fn read_back(&mut self, netlink: &Netlink, device: u32) -> io::Result<()> {
        let routes = netlink.own_routes(device)?;
        self.installed = routes.iter().map(OwnRoute::from).collect();
        self.device = Some(device);
        self.planned_for = None;
        Ok(())
    }

    /// Discards the plan. Nothing is changed until the next [`Self::read_back`].
    pub fn suspend(&mut self) {
        self.device = None;
        self.changes.clear();
    }

    /// Whether a notification about a route only echoes a change that the daemon made itself.
    pub fn explains(&self, route: &KernelRoute, is_present: bool) -> bool {
        let is_known = self.installed.contains(&route.into());
        route.is_own() && route.device == self.device && is_known == is_present
    }

    pub fn has_work(&self) -> bool {
        !self.changes.is_empty()
    }

    /// Makes the next slice of changes, after planning them anew if the route table has been
    /// replaced. Returns whether [`Self::problem`] has changed.
    pub fn advance(&mut self, context: &DevicesContext, ip: &HostIp) -> bool {
        let Some(device) = self.device else {
            return false;
        };
        let table = context.routes.table();
        let planned_for = self.planned_for.as_ref();
        if !planned_for.is_some_and(|planned| Arc::ptr_eq(planned, &table)) {
            self.changes = self.plan(context, ip, &table);
            self.planned_for = Some(table);
            self.failure = None;
        }
        for _ in 0..SLICE {
            let Some(change) = self.changes.pop_front() else {
                break;
            };
            if let Err(cause) = self.apply(&context.netlink, device, change) {
                self.failure.get_or_insert(cause);
            }
        }
        let has_changed = !self.has_work() && self.problem != self.failure;
        if has_changed {
            self.problem = self.failure.clone();
        }
        has_changed
    }

    /// The changes that lead from the installed routes to those that `table` needs.
    ///
    /// Routes with the wrong source are removed first, to make way for their replacements. New
    /// routes are added next, starting with the fabric's own prefixes. Unwanted ones are removed
    /// last, so that an address that both an old and a new route cover is never without one.
    fn plan(
        &self,
        context: &DevicesContext,
        ip: &HostIp,
        table: &RouteTable,
    ) -> VecDeque<HostRouteChange> {
        let config = context.config();
        let wanted = wanted_routes(&config, ip, table);
        // A server that has just started keeps the last run's routes until its table is complete.
        let policy = PrefixPolicy::new(config.addressing, &config.announce.accept);
        let may_be_wanted = |prefix: IpNet| {
            let is_static = || config.routes.iter().any(|route| route.prefix == prefix);
            !table.is_complete && (policy.check(prefix).is_ok() || is_static())
        };
        // The kernel refuses a source that is still tentative, and announces when that ends.
        let can_change = |route: &&OwnRoute| !(ip.tentative && route.prefix.addr().is_ipv6());

        let mut changes = VecDeque::new();
        let mut unwanted = Vec::new();
        for &route in self.installed.difference(&wanted).filter(can_change) {
            if route.source != ip.source_for(route.prefix) {
                changes.push_back(HostRouteChange::Remove(route));
            } else if !may_be_wanted(route.prefix) {
                unwanted.push(HostRouteChange::Remove(route));
            }
        }
        let mut missing = Vec::from_iter(wanted.difference(&self.installed).filter(can_change));
        missing.sort_by_key(|route| config.addressing.prefixes().all(|own| own != route.prefix));
        for &OwnRoute { prefix, source } in missing {
            changes.extend(source.map(|source| HostRouteChange::Add { prefix, source }));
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
            HostRouteChange::Add { prefix, source } => {
                let added = netlink.add_route(device, prefix, source);
                added.map_err(|error| explain(&error, prefix))?;
                self.installed.insert(OwnRoute {
                    prefix,
                    source: Some(source),
                });
            }
            HostRouteChange::Remove(route) => {
                let prefix = route.prefix;
                // `ESRCH` means that the route is gone already.
                if let Err(error) = netlink.remove_route(device, prefix)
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

/// The routes to the fabric's own prefixes and to those of the table, in each IP version that the
/// host device has an address of.
fn wanted_routes(config: &Config, ip: &HostIp, table: &RouteTable) -> BTreeSet<OwnRoute> {
    let routed = table.prefixes_for_host(config.identity);
    let prefixes = config.addressing.prefixes().chain(routed);
    let routes = prefixes.map(|prefix| OwnRoute {
        prefix,
        source: ip.source_for(prefix),
    });
    routes.filter(|route| route.source.is_some()).collect()
}

/// Words a failure to add a route, with the cure if one is known.
fn explain(error: &io::Error, prefix: IpNet) -> String {
    match error.raw_os_error() {
        Some(libc::EEXIST) => format!(
            "cannot add a route to {prefix}: another route to it has the metric {OWNER_MARK}: remove that, or change its metric"
        ),
        _ => format!("cannot add a route to {prefix}: {error}"),
    }
}
