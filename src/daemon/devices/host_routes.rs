//! Keeps the daemon's routes in the kernel, and touches nobody else's.
//!
//! A route is the daemon's if it has the daemon's protocol number and metric, in the main table, on
//! the host device. Each names this server's address as its source, so no other address on the device
//! is ever chosen in its place.
//!
//! There can be tens of thousands. So they are changed a few at a time, between the thread's other
//! work, and a new route table is compared with what is known to be installed. They are read back
//! from the kernel with each look at the devices.

use std::collections::{BTreeSet, VecDeque};
use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use super::Context;
use super::host_ip::HostIp;
use crate::forwarding::RouteTable;
use crate::protocol::Policy;
use crate::sys::netlink::{KernelRoute, Netlink, OWNER_MARK};

/// Changes made at a time. The kernel's notifications of so many fit in the socket that gets them.
const SLICE: usize = 64;

/// A prefix, and the source address that its route gives.
type OwnRoute = (IpNet, Option<IpAddr>);

#[derive(Default)]
pub struct HostRoutes {
    /// The index of the host device, while it is in order.
    device: Option<u32>,
    installed: BTreeSet<OwnRoute>,
    /// The table that `changes` lead to.
    planned_for: Option<Arc<RouteTable>>,
    changes: VecDeque<Change>,
    /// The first of these changes that has failed.
    failure: Option<String>,
    /// The same, of the last changes that were carried through.
    pub problem: Option<String>,
}

#[derive(Clone, Copy)]
enum Change {
    Add(IpNet, IpAddr),
    Remove(OwnRoute),
}

impl HostRoutes {
    /// Asks the kernel which routes the device has, and has them compared with the table again.
    pub fn read_back(&mut self, netlink: &Netlink, device: u32) -> io::Result<()> {
        let routes = netlink.own_routes(device)?;
        self.installed = routes.iter().map(|it| (it.prefix, it.source)).collect();
        self.device = Some(device);
        self.planned_for = None;
        Ok(())
    }

    /// Nothing is changed until the next [`Self::read_back`].
    pub fn suspend(&mut self) {
        self.device = None;
        self.changes.clear();
    }

    /// Whether a notification tells only of what was done here.
    pub fn explains(&self, route: &KernelRoute, is_present: bool) -> bool {
        let is_known = self.installed.contains(&(route.prefix, route.source));
        route.is_own() && route.device == self.device && is_known == is_present
    }

    pub fn has_work(&self) -> bool {
        !self.changes.is_empty()
    }

    /// Makes the next few changes. Returns whether [`Self::problem`] has changed.
    pub fn advance(&mut self, context: &Context, ip: &HostIp) -> bool {
        let Some(device) = self.device else {
            return false;
        };
        let table = context.routes.table();
        let planned_for = self.planned_for.as_ref();
        if !planned_for.is_some_and(|it| Arc::ptr_eq(it, &table)) {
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

    /// New routes come before old ones go, so that an address that both cover never lacks one. The
    /// fabric's own prefixes are the first of them.
    fn plan(&self, context: &Context, ip: &HostIp, table: &RouteTable) -> VecDeque<Change> {
        let config = context.config();
        let own_prefixes = || config.addressing.prefixes();
        let prefixes = own_prefixes().chain(table.prefixes_for_host(config.identity));
        let routes = prefixes.filter_map(|prefix| Some((prefix, Some(ip.source_for(prefix)?))));
        let wanted: BTreeSet<OwnRoute> = routes.collect();
        // A server that has just started keeps the last run's routes until it knows better.
        let policy = Policy::new(config.addressing, &config.announce.accept);
        let may_be_wanted = |prefix: IpNet| {
            let is_routed = || config.routes.iter().any(|route| route.prefix == prefix);
            !table.is_complete && (policy.check(prefix).is_ok() || is_routed())
        };
        // The kernel refuses a source that is still tentative, and announces when that ends.
        let can_change = |prefix: IpNet| !(ip.tentative && prefix.addr().is_ipv6());

        let (mut with_wrong_source, mut unwanted) = (Vec::new(), Vec::new());
        for &(prefix, source) in self.installed.difference(&wanted) {
            if can_change(prefix) && source != ip.source_for(prefix) {
                with_wrong_source.push(Change::Remove((prefix, source)));
            } else if can_change(prefix) && !may_be_wanted(prefix) {
                unwanted.push(Change::Remove((prefix, source)));
            }
        }
        let missing = wanted.difference(&self.installed);
        let mut missing = Vec::from_iter(missing.filter(|it| can_change(it.0)));
        missing.sort_by_key(|it| own_prefixes().all(|own| own != it.0));
        let additions = missing
            .iter()
            .filter_map(|it| Some(Change::Add(it.0, it.1?)));
        let changes = with_wrong_source.into_iter().chain(additions);
        changes.chain(unwanted).collect()
    }

    fn apply(&mut self, netlink: &Netlink, device: u32, change: Change) -> Result<(), String> {
        match change {
            Change::Add(prefix, source) => {
                let added = netlink.add_route(device, prefix, source);
                added.map_err(|error| explain(&error, prefix))?;
                self.installed.insert((prefix, Some(source)));
            }
            Change::Remove(route @ (prefix, _)) => match netlink.remove_route(device, prefix) {
                Err(error) if error.raw_os_error() != Some(libc::ESRCH) => {
                    return Err(format!("cannot remove the route to {prefix}: {error}"));
                }
                _ => _ = self.installed.remove(&route),
            },
        }
        Ok(())
    }
}

fn explain(error: &io::Error, prefix: IpNet) -> String {
    match error.raw_os_error() {
        Some(libc::EEXIST) => format!(
            "cannot add a route to {prefix}: another route to it has the metric {OWNER_MARK}: remove that, or change its metric"
        ),
        _ => format!("cannot add a route to {prefix}: {error}"),
    }
}
