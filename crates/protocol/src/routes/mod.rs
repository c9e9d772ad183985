//! Routes to prefixes outside the fabric's own: who holds each, and which holder a flow goes to.
//!
//! ```text
//! configuration, addresses, kernel table
//!                  │ policy, damping, limits       origin
//!                  ▼
//!   neighbours ◄─► pages of every server           database, exchange
//!                  │ policy
//!                  ▼
//!     `routes` ─► route table ◄─ who is reachable  holders
//! ```
//!
//! | file | job |
//! |---|---|
//! | [`policy`] | Says which prefixes may be announced. |
//! | [`damping`] | Holds back this server's prefixes that flap. |
//! | [`origin`] | Lays this server's prefixes out on pages, within the limits. |
//! | [`database`] | Stores the newest page of every server, like a link-state database. |
//! | [`exchange`] | Floods pages, resynchronises with neighbours, and purges old pages. |
//! | [`holders`] | Tracks the distance to each holder, and whether it can be reached. |
//!
//! This file builds the [`RouteTable`] from all that, for the forwarders to look packets up in.
//!
//! An announcement says nothing of its server's health, and is not sent again when that changes.
//! The fault map says whether a holder can be reached, just as in OSPF the router LSAs say whether
//! an external route can be used.

mod damping;
mod database;
mod exchange;
mod holders;
mod origin;
mod policy;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use database::AnnouncementDatabase;
use dpillar_forwarding::{Holder, Learnt, RefusedRoute, RouteTable};
use dpillar_topology::Server;
use holders::HolderTracker;
use ipnet::IpNet;
use origin::Originator;
pub use origin::{HostPrefixes, MAX_IN_FABRIC, MAX_PER_SERVER};
pub use policy::PrefixPolicy;

use super::{Node, Settings, Time};

/// The pause between two steps, when checking the holders takes more than one.
const CHECK_GAP: Duration = Duration::from_millis(1);
/// Rebuilds of the table are throttled, as OSPF throttles SPF. Two changes in a row, such as those
/// of an address that moves, take effect at once. Further ones wait for this time, plus
/// [`REBUILD_GAP_PER_HOLDER`] for each holder.
const LEAST_REBUILD_GAP: Duration = Duration::from_millis(1);
/// Several times what one holder adds to the time that a rebuild takes.
const REBUILD_GAP_PER_HOLDER: Duration = Duration::from_micros(2);

/// An entry of `routes` in the configuration.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StaticRoute {
    pub prefix: IpNet,
    /// The prefix's holders: sorted, and never empty.
    pub via: Vec<Server>,
}

/// The `announce` section of the configuration.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AnnounceSettings {
    /// Only announcements inside these prefixes count, whether this server's or another's.
    pub accept: Vec<IpNet>,
    /// The prefixes that this server always announces.
    pub prefixes: Vec<IpNet>,
    /// Whether the host device's addresses are announced. The daemon reads those, and the routes of
    /// `table`, and passes them to [`Node::set_host_prefixes`].
    pub addresses: bool,
    /// The kernel routing table whose routes are announced.
    pub table: Option<u32>,
}

/// The node's state for routes: the route table, and everything that it is built from.
pub struct RouteState {
    pub table: Arc<RouteTable>,
    pub database: AnnouncementDatabase,
    policy: PrefixPolicy,
    pub origin: Originator,
    holders: HolderTracker,
    /// Whether this server has received its neighbours' announcements since it started, or has
    /// stopped waiting for them.
    synchronized: bool,
    /// When it stops waiting.
    synchronize_by: Time,
    /// When old pages are next looked for.
    next_sweep: Time,
    /// Whether something that the table is built from has changed since it was built.
    table_is_stale: bool,
    /// The earliest time at which the table may be built again.
    next_rebuild: Time,
}

impl RouteState {
    pub fn new(settings: &Settings, now: Time) -> Self {
        let mut routes = Self {
            table: Arc::new(RouteTable::new(settings.addressing, Vec::new())),
            database: AnnouncementDatabase::new(settings.identity),
            policy: PrefixPolicy::new(settings.addressing, &[]),
            origin: Originator::new(settings.identity),
            holders: HolderTracker::new(settings.identity),
            synchronized: false,
            synchronize_by: now + settings.timers.hold() + exchange::SYNCHRONIZE_LIMIT,
            next_sweep: now,
            table_is_stale: false,
            next_rebuild: now,
        };
        routes.reconfigure(settings, now);
        routes.rebuild_table(settings, false);
        routes
    }

    pub fn reconfigure(&mut self, settings: &Settings, now: Time) {
        self.policy = PrefixPolicy::new(settings.addressing, &settings.announce.accept);
        self.origin.update_wanted(settings, &self.policy, now);
        for &holder in settings.routes.iter().flat_map(|route| &route.via) {
            self.holders.track(holder);
        }
        self.table_is_stale = true;
    }

    /// Builds the table from the static routes and the announcements that pass the policy.
    fn rebuild_table(&mut self, settings: &Settings, is_complete: bool) {
        let mut accepted = Vec::new();
        let mut refused = Vec::new();
        let mut not_forwarding = BTreeSet::new();
        for page in self.database.pages() {
            // The origin is looked up once for the whole page: only `learnt` differs within it.
            let origin = self.holders.describe(page.id.origin, Learnt::Configured);
            for announcement in page.announcements.iter() {
                let prefix = announcement.prefix;
                let forwards = announcement.source.forwards();
                if !forwards {
                    not_forwarding.insert((prefix, origin.server));
                }
                if announcement.source.is_of_static_route() {
                    continue;
                }
                let holder = Holder {
                    learnt: Learnt::Announced(announcement.source),
                    forwards,
                    ..origin
                };
                match self.policy.check(prefix) {
                    Ok(()) => accepted.push((prefix, holder)),
                    Err(reason) => refused.push(RefusedRoute {
                        prefix,
                        holder,
                        reason,
                    }),
                }
            }
        }
        for route in &settings.routes {
            for &server in &route.via {
                let holder = Holder {
                    forwards: !not_forwarding.contains(&(route.prefix, server)),
                    ..self.holders.describe(server, Learnt::Configured)
                };
                accepted.push((route.prefix, holder));
            }
        }
        self.forget_unused_holders(settings);
        let mut table = RouteTable::new(settings.addressing, accepted);
        table.refused = refused;
        table.is_complete = is_complete;
        self.table = Arc::new(table);
        self.table_is_stale = false;
    }

    /// Stops tracking the servers that have neither a static route nor a page. The origins of empty
    /// pages are kept, since a purge counts only while its origin is known to be lost.
    fn forget_unused_holders(&mut self, settings: &Settings) {
        let configured = settings.routes.iter().flat_map(|route| &route.via).copied();
        self.holders
            .keep_only(configured.chain(self.database.origins()).collect());
    }
}

impl Node {
    /// Replaces the host's addresses and routes that are to be announced.
    pub fn set_host_prefixes(&mut self, found: HostPrefixes, now: Time) {
        let RouteState { origin, policy, .. } = &mut self.routes;
        origin.on_host = found;
        origin.update_wanted(&self.settings, policy, now);
    }

    /// Whether this server has settled and knows the routes. Until then it stays drained: flows
    /// that came to it as a holder could be refused, or be for a prefix that it had in an earlier
    /// run.
    pub fn has_started(&self, now: Time) -> bool {
        let knows_routes =
            self.routes.table.is_complete || self.settings.announce.accept.is_empty();
        self.is_settled(now) && knows_routes
    }

    pub fn route_table(&self) -> &Arc<RouteTable> {
        &self.routes.table
    }

    /// Does the work on routes that is due, and returns when to be called again.
    pub(super) fn maintain_routes(&mut self, now: Time) -> Time {
        self.check_synchronization(now);
        self.sweep_announcements(now);
        let next_announcement = self.originate_pages(now);
        let next_check = self.check_holders(now);
        let next_rebuild = self.update_table(now);
        next_announcement.min(next_check).min(next_rebuild)
    }

    /// Takes one step of checking the holders against the FIB. Returns when the next is due.
    fn check_holders(&mut self, now: Time) -> Time {
        if self.routes.holders.is_empty() {
            return Time::MAX;
        }
        let fib = self.fib().clone();
        let routes = &mut self.routes;
        routes.table_is_stale |= routes.holders.check(fib, now);
        if routes.holders.is_checked() {
            Time::MAX
        } else {
            now + CHECK_GAP
        }
    }

    /// Rebuilds the route table if it is out of date. If throttling puts that off, returns until
    /// when.
    fn update_table(&mut self, now: Time) -> Time {
        let is_settled = self.is_settled(now);
        let routes = &mut self.routes;
        let was_complete = routes.table.is_complete;
        let is_complete =
            was_complete || (is_settled && routes.synchronized && routes.holders.is_checked());
        if !routes.table_is_stale && is_complete == was_complete {
            return Time::MAX;
        }
        if now < routes.next_rebuild {
            return routes.next_rebuild;
        }
        routes.rebuild_table(&self.settings, is_complete);
        let size = routes.table.holder_count() + routes.table.refused.len();
        let gap = LEAST_REBUILD_GAP + REBUILD_GAP_PER_HOLDER * size as u32;
        routes.next_rebuild = now.max(routes.next_rebuild + gap);
        self.invalidate_fib();
        Time::MAX
    }
}
