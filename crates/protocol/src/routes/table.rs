//! Builds the route table, in which forwarders look packets up, from the configured routes, the
//! announcements and the state of their holders.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use dpillar_forwarding::{Fib, Holder, Learnt, RefusedRoute, RouteTable, Time};
use dpillar_topology::Server;

use super::database::AnnouncementDatabase;
use super::holders::HolderTracker;
use super::policy::PrefixPolicy;
use crate::context::Context;
use crate::settings::Settings;
use crate::timer::Timer;

/// The pause between two steps, when checking the holders takes more than one.
const CHECK_GAP: Duration = Duration::from_millis(1);
/// Rebuilds of the table are throttled, as OSPF throttles SPF. Two changes in a row, such as those
/// of an address that moves, take effect at once. Further ones wait for this time, plus
/// [`REBUILD_GAP_PER_HOLDER`] for each holder.
const LEAST_REBUILD_GAP: Duration = Duration::from_millis(1);
/// Several times what one holder adds to the time that a rebuild takes.
const REBUILD_GAP_PER_HOLDER: Duration = Duration::from_micros(2);

/// The route table, and the holders that it leads to.
pub struct TableBuilder {
    pub table: Arc<RouteTable>,
    pub holders: HolderTracker,
    /// Whether something that the table is built from has changed since it was built.
    is_stale: bool,
    /// The earliest time at which the table may be built again.
    next_rebuild: Time,
}

impl TableBuilder {
    /// Begins with the configured routes, none of whose holders is reachable yet.
    pub fn new(cx: &Context, database: &AnnouncementDatabase, policy: &PrefixPolicy) -> Self {
        let mut builder = Self {
            table: Arc::new(RouteTable::new(cx.settings.addressing, Vec::new())),
            holders: HolderTracker::new(cx.settings.identity),
            is_stale: false,
            next_rebuild: cx.now,
        };
        builder.note_settings(&cx.settings);
        builder.rebuild(&cx.settings, database, policy, false);
        builder
    }

    pub fn note_settings(&mut self, settings: &Settings) {
        for &holder in settings.routes.iter().flat_map(|route| &route.via) {
            self.holders.track(holder);
        }
        self.is_stale = true;
    }

    pub fn note_page_of(&mut self, origin: Server) {
        self.holders.track(origin);
        self.is_stale = true;
    }

    /// Takes one step of checking the holders against the FIB, if there is one.
    pub fn check_holders(&mut self, cx: &mut Context, fib: Option<Arc<Fib>>) {
        self.is_stale |= fib.is_some_and(|fib| self.holders.check(fib, cx.now));
        let next_step = (!self.holders.is_checked()).then_some(cx.now + CHECK_GAP);
        cx.timers.set(Timer::CheckHolders, next_step);
    }

    /// Rebuilds the table if it is out of date, unless throttling puts that off. It is complete
    /// from the first time that the server `knows_all` and has checked every holder.
    pub fn update(
        &mut self,
        cx: &mut Context,
        database: &AnnouncementDatabase,
        policy: &PrefixPolicy,
        knows_all: bool,
    ) {
        cx.timers.stop(Timer::RebuildRoutes);
        let was_complete = self.table.is_complete;
        let is_complete = was_complete || (knows_all && self.holders.is_checked());
        if !self.is_stale && is_complete == was_complete {
            return;
        }
        if cx.now < self.next_rebuild {
            return cx.timers.set(Timer::RebuildRoutes, self.next_rebuild);
        }
        self.rebuild(&cx.settings, database, policy, is_complete);
        let size = self.table.holder_count() + self.table.refused.len();
        let gap = LEAST_REBUILD_GAP + REBUILD_GAP_PER_HOLDER * size as u32;
        self.next_rebuild = cx.now.max(self.next_rebuild + gap);
    }

    /// Builds the table from the static routes and the announcements that pass the policy.
    fn rebuild(
        &mut self,
        settings: &Settings,
        database: &AnnouncementDatabase,
        policy: &PrefixPolicy,
        is_complete: bool,
    ) {
        let mut accepted = Vec::new();
        let mut refused = Vec::new();
        let mut not_forwarding = BTreeSet::new();
        for page in database.pages() {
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
                match policy.check(prefix) {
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
        self.forget_unused_holders(settings, database);
        let mut table = RouteTable::new(settings.addressing, accepted);
        table.refused = refused;
        table.is_complete = is_complete;
        self.table = Arc::new(table);
        self.is_stale = false;
    }

    /// Stops tracking the servers that have neither a static route nor a page. The origins of empty
    /// pages are kept, since a purge counts only while its origin is known to be lost.
    fn forget_unused_holders(&mut self, settings: &Settings, database: &AnnouncementDatabase) {
        let configured = settings.routes.iter().flat_map(|route| &route.via).copied();
        self.holders
            .keep_only(configured.chain(database.origins()).collect());
    }
}
