//! Compares the daemon's routes in the kernel with the wanted ones, and changes them.
//!
//! A route is the daemon's if it has the daemon's protocol number and metric, in the main table or
//! the daemon's own, on the host device. Each names this server's address as its source, so no
//! other address on the device is ever chosen in its place.

use std::collections::BTreeSet;
use std::io;

use dpillar_sys::netlink::{
    Device, KernelRoute, Listing, MAIN_TABLE, Netlink, OWNER_MARK, OwnRoute,
};

use super::wanted_routes::Situation;
use crate::daemon::devices::own_tables::OwnTables;

/// The daemon's routes in the kernel, as it last read them and has changed them since.
#[derive(Default)]
pub struct InstalledRoutes {
    pub routes: BTreeSet<OwnRoute>,
    /// `routes` may lack IPv6 routes that the kernel has.
    is_uncertain: bool,
}

/// One netlink request about a route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RouteChange {
    Add(OwnRoute),
    /// Replaces the route that differs from this one only in having no nexthop object.
    Replace(OwnRoute),
    Remove(OwnRoute),
}

/// The changes that lead from the installed routes to the wanted ones.
///
/// Routes with the wrong source are removed first, to make way for their replacements. New
/// routes are added next, starting with the fabric's own prefixes. Unwanted ones are removed
/// last, so that an address that both an old and a new route cover is never without one.
pub fn changes(
    installed: &BTreeSet<OwnRoute>,
    wanted: &BTreeSet<OwnRoute>,
    situation: Situation,
) -> Vec<RouteChange> {
    let Situation {
        config,
        addresses,
        own,
        ..
    } = situation;
    // The kernel refuses a source that is still tentative, and announces when that ends.
    let can_change = |route: &&OwnRoute| !(addresses.tentative && route.prefix.addr().is_ipv6());
    // The same route, with a nexthop object if it has none, and without if it has one.
    let twin = |route: OwnRoute| OwnRoute {
        next_hop: route.next_hop.xor(Some(own.next_hop(route.prefix))),
        ..route
    };
    let mut changes = Vec::new();
    let mut unwanted = Vec::new();
    for &route in installed.difference(wanted).filter(can_change) {
        if route.source != addresses.source_for(route.prefix) {
            changes.push(RouteChange::Remove(route));
        } else if !wanted.contains(&twin(route)) {
            unwanted.push(RouteChange::Remove(route));
        }
    }
    let mut missing = Vec::from_iter(wanted.difference(installed).filter(can_change));
    missing.sort_by_key(|route| config.addressing.prefixes().all(|own| own != route.prefix));
    for &route in missing {
        // A route keeps its nexthop object when the host's route goes, since that may return.
        if !installed.contains(&twin(route)) {
            changes.push(RouteChange::Add(route));
        } else if route.next_hop.is_some() {
            changes.push(RouteChange::Replace(route));
        }
    }
    changes.extend(unwanted);
    changes
}

impl InstalledRoutes {
    pub fn read(netlink: &Netlink, device: &Device, own: OwnTables) -> io::Result<Self> {
        let mut installed = Self::default();
        for table in [MAIN_TABLE, own.fabric] {
            let take = |route: KernelRoute, _: &[u8]| {
                if is_own(&route, device, own) {
                    installed.routes.insert((&route).into());
                }
            };
            let listing = netlink.for_each_route(table, OWNER_MARK, take)?;
            installed.is_uncertain |= listing != Listing::Complete;
        }
        Ok(installed)
    }

    /// Makes one change in the kernel, and records it. An error is the sentence for the status.
    pub fn apply(
        &mut self,
        netlink: &Netlink,
        device: u32,
        change: RouteChange,
    ) -> Result<(), String> {
        match change {
            RouteChange::Add(route) => {
                let may_exist = self.is_uncertain && route.prefix.addr().is_ipv6();
                if let Err(error) = netlink.add_route(device, route, false)
                    && !(may_exist && error.raw_os_error() == Some(libc::EEXIST))
                {
                    return Err(explain(&error, route));
                }
                self.routes.insert(route);
            }
            RouteChange::Replace(route) => {
                let replaced = netlink.add_route(device, route, true);
                replaced.map_err(|error| explain(&error, route))?;
                self.routes.remove(&OwnRoute {
                    next_hop: None,
                    ..route
                });
                self.routes.insert(route);
            }
            RouteChange::Remove(route) => {
                let prefix = route.prefix;
                // `ESRCH` means that the route is gone already.
                if let Err(error) = netlink.remove_route(device, route)
                    && error.raw_os_error() != Some(libc::ESRCH)
                {
                    return Err(format!("cannot remove the route to {prefix}: {error}"));
                }
                self.routes.remove(&route);
            }
        }
        Ok(())
    }
}

/// Whether a route is one of those that this daemon keeps. With `nexthop_compat_mode` off, the
/// kernel names no device for a route that has a nexthop object.
pub fn is_own(route: &KernelRoute, device: &Device, own: OwnTables) -> bool {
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
