//! Keeps the routes and rules that lead into the fabric in the kernel, and touches nobody else's.
//!
//! `wanted_routes` decides which routes are wanted, and `wanted_rules` which rules. `routes` and `rules`
//! compare those with the kernel's, and make the changes. This file says when.
//!
//! There can be tens of thousands of routes. So a new route table is compared with the routes that
//! are known to be installed, and the differences are applied a slice at a time, between the
//! thread's other work. Each pass of the reconciler reads the installed routes back from the
//! kernel.

mod routes;
mod rules;
#[cfg(test)]
mod tests;
mod wanted_routes;
mod wanted_rules;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io;
use std::sync::Arc;

use dpillar_forwarding::RouteTable;
use dpillar_sys::netlink::{Device, KernelRoute, Netlink, OwnRoute};
use ipnet::IpNet;
use routes::{InstalledRoutes, RouteChange, is_own};
use wanted_routes::{Placement, Situation};

use super::context::DevicesContext;
use super::host_device::HostAddresses;
use super::host_routing::HostRouting;
use super::own_tables::OwnTables;

/// The most changes that are made at a time. The kernel's notifications of this many fit in the
/// socket that receives them.
const SLICE: usize = 64;

/// The daemon's routes in the kernel, and the changes that remain to be made to them.
#[derive(Default)]
pub struct FabricRouting {
    /// The host device and the daemon's tables, or `None` while changes are suspended.
    host: Option<(Device, OwnTables)>,
    installed: InstalledRoutes,
    /// The route table and the host's routing that `changes` were planned for.
    planned_for: Option<(Arc<RouteTable>, Arc<HostRouting>)>,
    changes: VecDeque<RouteChange>,
    /// The prefixes that the last plan left to the host's own routes.
    overridden: BTreeSet<IpNet>,
    warned_of_next_hops: bool,
    /// The first failure in the present plan.
    failure: Option<String>,
    /// The first failure in the last plan that was completed.
    pub problem: Option<String>,
}

impl FabricRouting {
    /// Asks the kernel which routes the device has, and has them compared with the table again.
    pub fn read_back(&mut self, context: &DevicesContext, device: &Device) -> io::Result<()> {
        let own = OwnTables::of(device, &context.config);
        self.installed = InstalledRoutes::read(&context.netlink, device, own)?;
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
                self.installed.routes.contains(&route.into()) != is_present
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
        addresses: &HostAddresses,
        routing: &Arc<HostRouting>,
    ) -> bool {
        let Some((device, own)) = self.host.clone() else {
            return false;
        };
        let table = &context.routes;
        let is_planned = self.planned_for.as_ref().is_some_and(|planned| {
            Arc::ptr_eq(&planned.0, table) && Arc::ptr_eq(&planned.1, routing)
        });
        if !is_planned {
            let situation = Situation {
                config: &context.config,
                table,
                routing,
                addresses,
                own,
            };
            self.plan(&context.netlink, &device, situation);
            self.planned_for = Some((table.clone(), routing.clone()));
        }
        for _ in 0..SLICE {
            let Some(change) = self.changes.pop_front() else {
                break;
            };
            if let Err(cause) = self.installed.apply(&context.netlink, device.index, change) {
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
    fn plan(&mut self, netlink: &Netlink, device: &Device, situation: Situation) {
        let placement = Placement::new(situation, &self.installed.routes);
        let mut newly_overridden = placement.overridden.difference(&self.overridden);
        if let Some(first) = newly_overridden.next() {
            tracing::info!(
                others = newly_overridden.count(),
                "the host has its own route for {first}, which wins over the fabric's"
            );
        }
        let error = rules::reconcile(netlink, device, situation, &placement).err();
        self.failure = error.map(|error| {
            format!(
                "cannot add the routing rules that keep the host's own addresses reachable: {error}"
            )
        });
        self.overridden = placement.overridden;
        let wanted = self.make_next_hops(netlink, device, placement.routes);
        self.changes = routes::changes(&self.installed.routes, &wanted, situation).into();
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
            Err(error) => {
                if device.carrier && !std::mem::replace(&mut self.warned_of_next_hops, true) {
                    tracing::warn!(%error, "the kernel refuses a nexthop object, so the fabric's routes will outlast the daemon");
                }
                false
            }
            Ok(()) => true,
        };
        let possible = routes.into_iter().map(|mut route| {
            let ipv4 = route.prefix.addr().is_ipv4();
            let id = route.next_hop;
            route.next_hop = id.filter(|&id| *exists.entry(id).or_insert_with(|| make(id, ipv4)));
            route
        });
        possible.collect()
    }
}
