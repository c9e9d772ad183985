//! Finds on the host the prefixes that `announce.addresses` and `announce.table` select, and gives
//! them to the node to announce. Routing daemons call this redistribution. It also tells the node
//! which of the prefixes that this server holds the kernel would not carry, as `forwarding` judges.

mod forwarding;

use std::collections::BTreeMap;

use dpillar_config::Config;
use dpillar_protocol::{HostPrefixes, MAX_PER_SERVER, PrefixPolicy};
use dpillar_sys::netlink::{Device, MAIN_TABLE, WholeRoute};
use dpillar_wire::control::AnnouncementSource;
use forwarding::ForwardingCheck;
use ipnet::IpNet;

use super::context::DevicesContext;
use super::host_routing::HostRouting;
use crate::daemon::control::Command;

/// The most new prefixes that one reading keeps. Further ones are only counted.
const MAX_READ: usize = 4 * MAX_PER_SERVER;

/// Remembers the prefixes that the node was last given.
#[derive(Default)]
pub struct PrefixFinder {
    last_sent: HostPrefixes,
}

impl PrefixFinder {
    /// Whether this server announces routes from a table that a routing daemon may be filling.
    pub fn is_gateway(&self, config: &Config) -> bool {
        let mut sources = self.last_sent.found.values();
        config.announce.table != Some(MAIN_TABLE)
            && sources.any(|&source| source == AnnouncementSource::TABLE)
    }

    /// Gives the node the prefixes of a new reading of the host, if they have changed.
    pub fn update(&mut self, context: &DevicesContext, routing: &HostRouting, host: &Device) {
        let config = &context.config;
        let check = ForwardingCheck::new(&context.netlink, routing, host, config);
        let found = self.find(config, routing, &check);
        if found != self.last_sent {
            self.last_sent = found.clone();
            // This fails only if the process is ending.
            let _ = context
                .control
                .tell_blocking(Command::SetHostPrefixes(found));
        }
    }

    fn find(
        &self,
        config: &Config,
        routing: &HostRouting,
        check: &ForwardingCheck,
    ) -> HostPrefixes {
        let announce = &config.announce;
        let table = announce.table.and_then(|number| routing.table(number));
        let mut prefixes = HostPrefixes {
            left_out: table.map_or(0, |table| table.left_out),
            ..HostPrefixes::default()
        };
        let mut take = |prefix: IpNet, source| {
            // The prefixes that the node has already are never crowded out, since some of them are
            // announced.
            if prefixes.found.len() < MAX_READ || self.last_sent.found.contains_key(&prefix) {
                prefixes.found.entry(prefix).or_insert(source);
            } else {
                prefixes.left_out += 1;
            }
        };
        let own = Vec::from_iter(config.addressing.addresses(config.identity));
        for address in routing.addresses.iter().filter(|_| announce.addresses) {
            let ip = address.net.addr();
            let is_extra = address.index == routing.host && !own.contains(&ip);
            if is_extra && !address.tentative && PrefixPolicy::is_routable(ip.into()) {
                take(ip.into(), AnnouncementSource::ADDRESS);
            }
        }
        let mut not_forwarded = BTreeMap::new();
        let selection = Selection::new(config, routing);
        let routes = table.into_iter().flat_map(|table| table.routes.values());
        for route in routes.filter(|route| selection.includes(route)) {
            let prefix = route.route.prefix;
            // A blackhole is the usual way to announce an aggregate.
            let is_aggregate = route.route.kind == libc::RTN_BLACKHOLE;
            let verdict = if is_aggregate {
                check.check_aggregate(prefix)
            } else if route.route.kind == libc::RTN_LOCAL || routing.leads_out(route) {
                check.check_route(route)
            } else {
                continue;
            };
            if is_aggregate || verdict.is_ok() {
                take(prefix, AnnouncementSource::TABLE);
            }
            // A route that loses only some of its flows is better than none.
            let is_multipath = route.hops.len() > 1;
            let verdict = match verdict {
                Ok(()) if is_multipath => check.check_every_hop(route),
                verdict => verdict,
            };
            not_forwarded.extend(verdict.err().map(|cause| (prefix, cause)));
        }
        let routes = config.routes.iter();
        let held = routes.filter(|route| route.via.contains(&config.identity));
        for prefix in held
            .map(|route| route.prefix)
            .chain(announce.prefixes.clone())
        {
            if !prefixes.found.contains_key(&prefix)
                && let Err(cause) = check.check_prefix(prefix)
            {
                not_forwarded.entry(prefix).or_insert(cause);
            }
        }
        prefixes.not_forwarded = not_forwarded;
        // Each reading can add `MAX_READ` prefixes to the old ones, so the total needs a limit too.
        while prefixes.found.len() > 2 * MAX_READ && prefixes.found.pop_last().is_some() {
            prefixes.left_out += 1;
        }
        prefixes
    }
}

/// Says which routes of the announced table are meant to be announced.
///
/// The main table holds the host's own routes, so one outside `accept` is skipped there. In another
/// table it is a mistake, which the node reports.
struct Selection<'a> {
    routing: &'a HostRouting,
    accept: &'a [IpNet],
    policy: PrefixPolicy,
    /// The policy without the default routes in `accept`.
    narrow_policy: PrefixPolicy,
}

impl<'a> Selection<'a> {
    fn new(config: &'a Config, routing: &'a HostRouting) -> Self {
        let accept = &config.announce.accept;
        let narrow = Vec::from_iter(accept.iter().copied().filter(|it| it.prefix_len() > 0));
        Self {
            routing,
            accept,
            policy: PrefixPolicy::new(config.addressing, accept),
            narrow_policy: PrefixPolicy::new(config.addressing, &narrow),
        }
    }

    /// A default route in `accept` is there for the gateways, so it selects from the main table
    /// only if it is the one entry of its IP version, and never the network of the host's default
    /// route.
    fn includes(&self, whole: &WholeRoute) -> bool {
        let prefix = whole.route.prefix;
        if whole.route.table != MAIN_TABLE {
            return PrefixPolicy::is_routable(prefix);
        }
        let is_narrower = |entry: &IpNet| {
            entry.prefix_len() > 0 && entry.addr().is_ipv4() == prefix.addr().is_ipv4()
        };
        let is_management = || {
            let covering = self.routing.routes_covering(prefix);
            let defaults = covering.filter(|it| it.route.prefix.prefix_len() == 0);
            let mut hops = defaults.flat_map(|default| &default.hops);
            self.routing.is_subnet(whole)
                && hops.any(|hop| whole.hops.iter().any(|own| own.device == hop.device))
        };
        self.narrow_policy.check(prefix).is_ok()
            || self.policy.check(prefix).is_ok()
                && !self.accept.iter().any(is_narrower)
                && !is_management()
    }
}
