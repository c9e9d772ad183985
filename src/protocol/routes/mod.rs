//! Routes to prefixes outside the fabric's own: who holds each, and which holder a flow goes to.
//!
//! ```text
//! configuration, addresses, kernel table
//!                  │ policy, damping, limits       origin
//!                  ▼
//!   neighbours ◄─► pages of every server           database, exchange
//!                  │ policy
//!                  ▼
//!     `routes` ─► route table ◄─ who is reachable  table, holders
//! ```
//!
//! An announcement says nothing of its server's health, and is not sent again when that changes.
//! The fault map tells, as in OSPF the router LSAs tell whether an external route can be used.

mod damping;
mod database;
mod exchange;
mod holders;
mod origin;
mod policy;

use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;

use database::Database;
use holders::Holders;
use origin::Origin;
pub use origin::{HostPrefixes, MAX_IN_FABRIC, MAX_PER_SERVER};
pub use policy::Policy;

use super::{Node, Settings, Time};
use crate::forwarding::{Holder, Learnt, RefusedRoute, RouteTable};
use crate::topology::Server;

/// The pause between two steps of a check of the holders that is too long for one.
const CHECK_GAP: Duration = Duration::from_millis(1);
/// Two changes, such as those of an address that moves, are in the table at once. Further ones wait,
/// as with OSPF's SPF throttling, for several times what building the table takes.
const LEAST_REBUILD_GAP: Duration = Duration::from_millis(1);
const REBUILD_GAP_PER_HOLDER: Duration = Duration::from_micros(2);

/// An entry of `routes`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StaticRoute {
    pub prefix: IpNet,
    /// In order, and never empty.
    pub via: Vec<Server>,
}

/// The keys of `announce`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Announce {
    pub accept: Vec<IpNet>,
    pub prefixes: Vec<IpNet>,
    /// A node cannot read these two itself: see [`Node::set_host_prefixes`].
    pub addresses: bool,
    pub table: Option<u32>,
}

pub struct Routes {
    pub table: Arc<RouteTable>,
    pub database: Database,
    policy: Policy,
    pub origin: Origin,
    holders: Holders,
    /// This server has had the neighbours' announcements since it started, or has given up waiting.
    synchronized: bool,
    synchronize_by: Time,
    next_sweep: Time,
    /// Something that the table is made from has changed.
    table_is_stale: bool,
    next_rebuild: Time,
}

impl Routes {
    pub fn new(settings: &Settings, now: Time) -> Self {
        let mut routes = Self {
            table: Arc::new(RouteTable::new(settings.addressing, Vec::new())),
            database: Database::new(settings.identity),
            policy: Policy::new(settings.addressing, &[]),
            origin: Origin::new(settings.identity),
            holders: Holders::new(settings.identity),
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
        self.policy = Policy::new(settings.addressing, &settings.announce.accept);
        let configured = &settings.announce.prefixes;
        self.origin.reconsider(configured, &self.policy, now);
        for &holder in settings.routes.iter().flat_map(|route| &route.via) {
            self.holders.track(holder);
        }
        self.table_is_stale = true;
    }

    fn rebuild_table(&mut self, settings: &Settings, is_complete: bool) {
        let (mut held, mut refused) = (Vec::new(), Vec::new());
        let mut in_use = Vec::new();
        for route in &settings.routes {
            let holder = |&server| self.holders.describe(server, Learnt::Configured);
            held.extend(route.via.iter().map(|it| (route.prefix, holder(it))));
            in_use.extend(&route.via);
        }
        for page in self.database.pages() {
            let origin = self.holders.describe(page.id.origin, Learnt::Configured);
            for announcement in page.announcements.iter() {
                let learnt = Learnt::Announced(announcement.source);
                let (prefix, holder) = (announcement.prefix, Holder { learnt, ..origin });
                match self.policy.check(prefix) {
                    Ok(()) => held.push((prefix, holder)),
                    Err(reason) => refused.push(RefusedRoute {
                        prefix,
                        holder,
                        reason,
                    }),
                }
            }
        }
        // Also those of empty pages, since a purge counts only while its origin is known to be lost.
        in_use.extend(self.database.origins());
        self.holders.keep_only(in_use);
        let mut table = RouteTable::new(settings.addressing, held);
        table.refused = refused;
        table.is_complete = is_complete;
        self.table = Arc::new(table);
        self.table_is_stale = false;
    }
}

impl Node {
    /// Takes the addresses and routes of this host that are to be announced, in place of the last.
    pub fn set_host_prefixes(&mut self, found: HostPrefixes, now: Time) {
        let Routes { origin, policy, .. } = &mut self.routes;
        origin.on_host = found;
        origin.reconsider(&self.settings.announce.prefixes, policy, now);
    }

    /// Whether it has settled, and knows the routes. Until then it stays drained: flows that came to
    /// it as a holder could be refused, or be for a prefix that it had in an earlier run.
    pub fn has_started(&self, now: Time) -> bool {
        let knows_routes =
            self.routes.table.is_complete || self.settings.announce.accept.is_empty();
        self.is_settled(now) && knows_routes
    }

    pub fn route_table(&self) -> &Arc<RouteTable> {
        &self.routes.table
    }

    /// Does what is due, and returns when to be called again.
    pub(super) fn maintain_routes(&mut self, now: Time) -> Time {
        self.notice_synchronization(now);
        self.sweep_announcements(now);
        let next_announcement = self.announce_own(now);
        let next_check = self.check_holders(now);
        let next_rebuild = self.update_table(now);
        next_announcement.min(next_check).min(next_rebuild)
    }

    fn check_holders(&mut self, now: Time) -> Time {
        if self.routes.holders.is_empty() {
            return Time::MAX;
        }
        let fib = self.fib().clone();
        let routes = &mut self.routes;
        routes.table_is_stale |= routes.holders.check(fib, now);
        match routes.holders.is_checked() {
            true => Time::MAX,
            false => now + CHECK_GAP,
        }
    }

    fn update_table(&mut self, now: Time) -> Time {
        let is_settled = self.is_settled(now);
        let routes = &mut self.routes;
        let was_complete = routes.table.is_complete;
        let is_complete =
            was_complete || is_settled && routes.synchronized && routes.holders.is_checked();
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
        self.forwarder = None;
        Time::MAX
    }
}
