//! Routes to prefixes outside the fabric's own: who holds each, and which holder a flow goes to.
//!
//! ```text
//! configuration, addresses, kernel table
//!                  │ policy, damping, limits       origin
//!                  ▼
//!   neighbours ◄─► pages of every server           database
//!                  │ policy
//!                  ▼
//!     `routes` ─► route table ◄─ who is reachable  table, holders
//! ```
//!
//! | file | job |
//! |---|---|
//! | `mod.rs` | Publishes this server's pages, takes in those of others, and purges old ones. |
//! | `policy.rs` | Says which prefixes may be announced. |
//! | `prefix_damping.rs` | Holds back this server's prefixes that flap. |
//! | `origin.rs` | Lays this server's prefixes out on pages, within the limits. |
//! | `database.rs` | Stores the newest page of every server, like a link-state database. |
//! | `holders.rs` | Tracks the distance to each holder, and whether it can be reached. |
//! | `table.rs` | Builds the route table from all that. |
//!
//! An announcement says nothing of its server's health, and is not sent again when that changes.
//! The fault map says whether a holder can be reached, just as in OSPF the router LSAs say whether
//! an external route can be used.

mod database;
mod holders;
mod origin;
mod policy;
mod prefix_damping;
mod table;

use std::sync::Arc;
use std::time::Duration;

pub use database::AnnouncementDatabase;
use dpillar_forwarding::{Fib, RouteTable, Time};
use dpillar_topology::{Membership, Port, Server};
use dpillar_wire::control::Page;
pub use origin::{HostPrefixes, Originator};
pub use policy::PrefixPolicy;
use table::TableBuilder;

use crate::context::Context;
use crate::faults::MAX_AGE;
use crate::flooding::{Flooded, Topic};
use crate::neighbors::{Neighbors, PortNeighbors};
use crate::settings::Settings;
use crate::timer::Timer;

/// How long past its hold time a server that has started waits for the others' announcements.
const SYNCHRONIZE_LIMIT: Duration = Duration::from_secs(5);
/// The pages of a server that no longer exists are purged after this time, by which a server that
/// has just started knows which servers exist.
const RETIREMENT_AGE: Duration = Duration::from_secs(3);
/// How often old pages are looked for.
const SWEEP_GAP: Duration = Duration::from_secs(1);

/// The announcements that one server knows and makes, and its route table.
pub struct Routes {
    policy: PrefixPolicy,
    origin: Originator,
    pub(crate) flooded: Flooded<AnnouncementDatabase>,
    builder: TableBuilder,
    /// When this server stops waiting for its neighbours' announcements. `None` once it has them,
    /// or has stopped.
    synchronize_by: Option<Time>,
}

impl Routes {
    pub(crate) fn new(cx: &mut Context) -> Self {
        cx.timers.set(Timer::AgePages, cx.now);
        let settings = &cx.settings;
        let policy = PrefixPolicy::new(settings.addressing, &settings.announce.accept);
        let database = AnnouncementDatabase::new(settings.identity);
        let mut origin = Originator::new(settings.identity);
        origin.update_wanted(settings, &policy, cx.now);
        Self {
            builder: TableBuilder::new(cx, &database, &policy),
            policy,
            origin,
            flooded: Flooded::new(database),
            synchronize_by: Some(cx.now + settings.timers.hold() + SYNCHRONIZE_LIMIT),
        }
    }

    pub fn table(&self) -> &Arc<RouteTable> {
        &self.builder.table
    }

    pub fn origin(&self) -> &Originator {
        &self.origin
    }

    pub fn announcements(&self) -> &AnnouncementDatabase {
        &self.flooded.topic
    }

    /// A hash of all announcements, for hellos. It is zero while nothing is announced.
    pub fn digest(&self) -> u64 {
        self.flooded.topic.database().digest()
    }

    /// Whether this server has learnt the routes, or needs none of the others'.
    pub(crate) fn are_known(&self, settings: &Settings) -> bool {
        self.table().is_complete || settings.announce.accept.is_empty()
    }

    /// Whether [`Self::update_table`] needs a FIB.
    pub(crate) fn has_holders(&self) -> bool {
        !self.builder.holders.is_empty()
    }

    pub(crate) fn reconfigure(&mut self, cx: &Context) {
        let settings = &cx.settings;
        self.policy = PrefixPolicy::new(settings.addressing, &settings.announce.accept);
        self.origin.update_wanted(settings, &self.policy, cx.now);
        self.builder.note_settings(settings);
    }

    pub(crate) fn set_host_prefixes(&mut self, cx: &Context, found: HostPrefixes) {
        self.origin.on_host = found;
        self.origin
            .update_wanted(&cx.settings, &self.policy, cx.now);
    }

    /// Purges old pages, and publishes those of this server's own that have changed. That waits for
    /// synchronisation, since it must first know its pages of an earlier run, and how much room the
    /// fabric has.
    pub(crate) fn announce(&mut self, cx: &mut Context, heard: &Neighbors, members: &Membership) {
        if let Some(limit) = self.synchronize_by
            && (cx.now >= limit || self.agrees_with_a_neighbor(heard, cx.now))
        {
            self.synchronize_by = None;
        }
        if cx.is_due(Timer::AgePages) {
            cx.timers.set(Timer::AgePages, cx.now + SWEEP_GAP);
            self.purge(cx, members);
        }
        if self.synchronize_by.is_none() {
            for page in self.origin.pages_to_publish(&self.flooded.topic, cx.now) {
                self.publish(cx, page);
            }
            cx.timers.set(Timer::Announce, self.origin.deadline(cx.now));
        }
    }

    /// Checks some more holders against `fib`, and rebuilds the route table if that is due.
    pub(crate) fn update_table(&mut self, cx: &mut Context, fib: Option<Arc<Fib>>, settled: bool) {
        self.builder.check_holders(cx, fib);
        let knows_all = settled && self.synchronize_by.is_none();
        self.builder
            .update(cx, &self.flooded.topic, &self.policy, knows_all);
    }

    /// Withdraws all this server's pages as it leaves. Its links go down with the next frame, so
    /// the withdrawals are sent at once.
    pub(crate) fn withdraw_all(&mut self, cx: &mut Context, neighbors: &Neighbors) {
        let own = self.flooded.topic.pages_of(cx.settings.identity);
        let withdrawals = Vec::from_iter(own.map(|page| Page::empty(page.id, page.sequence + 1)));
        let ids = Vec::from_iter(withdrawals.iter().map(|page| page.id));
        for page in withdrawals {
            self.flooded.topic.store(page, cx.now);
        }
        self.flooded.send_last(cx, neighbors, &ids);
    }

    /// Merges the pages that a neighbour has flooded.
    pub(crate) fn receive(
        &mut self,
        cx: &mut Context,
        from: &Neighbors,
        port: Port,
        pages: &[Page],
    ) {
        let mut all = Vec::new();
        for page in pages {
            let origin = page.id.origin;
            let is_lost = self.builder.holders.is_lost(origin);
            let merged = self.flooded.topic.merge(page, is_lost, cx.now);
            if merged.is_news {
                self.note_stored(origin, cx.now);
                self.origin.needs_review |= origin == cx.settings.identity;
            }
            all.push((page.id, merged));
        }
        self.flooded.received(cx, from, port, &all);
    }

    /// Whether a neighbour has the same announcements. One that is starting too may know as little,
    /// so it counts only once this server has settled.
    fn agrees_with_a_neighbor(&self, neighbors: &Neighbors, now: Time) -> bool {
        let mut linked = neighbors
            .ports()
            .iter()
            .flat_map(PortNeighbors::linked_peers);
        linked.any(|(_, peer)| {
            peer.hello.announcement_digest == self.digest()
                && (neighbors.is_settled(now) || !peer.hello.stub)
        })
    }

    /// Empties the pages that their origin cannot withdraw: it has long been out of reach, or is
    /// retired. They keep their sequence numbers, and so win only where their origin is lost: see
    /// [`AnnouncementDatabase::merge`].
    fn purge(&mut self, cx: &mut Context, members: &Membership) {
        self.origin.needs_review |= self.flooded.topic.expire(cx.now);
        let is_gone = |&(origin, since): &(Server, Time)| {
            let is_member = members.contains(origin);
            cx.now - since >= if is_member { MAX_AGE } else { RETIREMENT_AGE }
        };
        let gone = self.builder.holders.lost().filter(is_gone);
        let pages = gone.flat_map(|(origin, _)| self.flooded.topic.pages_of(origin));
        for page in Vec::from_iter(pages.map(|page| Page::empty(page.id, page.sequence))) {
            self.publish(cx, page);
        }
    }

    /// Stores a page that this server has made, and floods it.
    fn publish(&mut self, cx: &mut Context, page: Page) {
        let id = page.id;
        self.flooded.topic.store(page, cx.now);
        self.note_stored(id.origin, cx.now);
        self.flooded.originated(cx, id);
    }

    /// Follows up a change to one of `origin`'s pages in the database.
    fn note_stored(&mut self, origin: Server, now: Time) {
        self.builder.note_page_of(origin);
        self.origin.note_change_in(&self.flooded.topic, now);
    }
}

#[cfg(test)]
mod tests {
    use dpillar_wire::control::Message;

    use super::*;
    use crate::fixture::{self, Pair};

    #[test]
    fn a_page_reaches_the_neighbours_table_and_a_goodbye_withdraws_it() {
        let Pair { mut one, mut other } = fixture::linked_pair();
        let prefix = "192.0.2.0/24".parse().unwrap();
        one.cx.settings.announce.prefixes = vec![prefix];
        let [mut sender, mut receiver] = [&mut one.cx, &mut other.cx].map(|cx| {
            cx.settings.announce.accept = vec![prefix];
            Routes::new(cx)
        });
        let mut prefixes_after = |messages: Vec<Message>| {
            let [Message::Pages(pages)] = &messages[..] else {
                panic!("{messages:?}");
            };
            receiver.receive(&mut other.cx, &other.neighbors, fixture::PORT, pages);
            receiver.update_table(&mut other.cx, None, true);
            other.cx.now += SWEEP_GAP;
            Vec::from_iter(receiver.table().entries().map(|entry| entry.prefix))
        };
        let members = one.cx.settings.members.clone();
        sender.announce(&mut one.cx, &one.neighbors, &members);
        sender
            .flooded
            .send_due(&mut one.cx, &one.neighbors[fixture::PORT]);
        assert_eq!(prefixes_after(one.take_messages()), [prefix]);
        sender.withdraw_all(&mut one.cx, &one.neighbors);
        assert_eq!(prefixes_after(one.take_messages()), []);
    }
}
