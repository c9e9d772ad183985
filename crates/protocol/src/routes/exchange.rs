//! Keeps every server's database of announcements the same, by link-state
//! [flooding](crate::flooding) of its pages. It also publishes this server's own pages,
//! and purges those that their origins can no longer withdraw.

use std::time::Duration;

use dpillar_forwarding::DropReason;
use dpillar_topology::{Port, Server};
use dpillar_wire::control::{BUCKETS, Message, Page};

use super::database::PageMerge;
use crate::faults::ageing::MAX_AGE;
use crate::flooding::Topic;
use crate::neighbors::peers::{Peer, PeerId};
use crate::{LinkState, Node, Output, Time};

/// How long past its hold time a server that has started waits for the others' announcements.
pub const SYNCHRONIZE_LIMIT: Duration = Duration::from_secs(5);
/// Paces flooding to about 40 Mbit/s, at which a newcomer gets a full database in some 150 ms.
const FRAMES_PER_SLOT: usize = 3;
/// While pages follow each other this closely, a transfer is under way. Digests are then bound to
/// differ, and a summary would only have the same pages sent twice.
const TRANSFER_GAP: Duration = Duration::from_millis(10);
/// A transfer puts a summary off for no longer than this.
const LONGEST_TRANSFER: Duration = Duration::from_secs(1);
/// The pages of a server that no longer exists are purged after this time, by which a server that
/// has just started knows which servers exist.
const RETIREMENT_AGE: Duration = Duration::from_secs(3);
/// How often old pages are looked for.
const SWEEP_GAP: Duration = Duration::from_secs(1);

/// The two ways in which an empty page can replace a full one.
#[derive(Clone, Copy)]
enum Removal {
    /// The empty page has the next sequence number, and so wins everywhere.
    Withdrawal,
    /// The empty page keeps the sequence number, and so wins only where its origin is lost: see
    /// [`merge`](super::database::AnnouncementDatabase::merge).
    Purge,
}

impl Node {
    /// Merges the pages that arrived on a port. News is flooded on the other port, and a stale page
    /// is answered with the newer one.
    pub(crate) fn learn_pages(&mut self, port: Port, pages: &[Page], now: Time) {
        self.ports[port].pages_seen_at = now;
        let mut is_full = false;
        for page in pages {
            let is_lost = self.routes.holders.is_lost(page.id.origin);
            match self.routes.database.merge(page, is_lost, now) {
                PageMerge::Fresh => {
                    self.note_stored(page.id.origin, now);
                    self.routes.origin.needs_review |= page.id.origin == self.settings.identity;
                    self.ports[port].pages_to_flood.remove(&page.id);
                    self.queue_page(port.other(), page, now);
                }
                PageMerge::Same => self.ports[port].pages_to_flood.remove(&page.id),
                PageMerge::Stale => self.queue_page(port, page, now),
                PageMerge::Ignored => {}
                PageMerge::Full => is_full = true,
            }
        }
        if is_full {
            self.outputs.push(Output::Dropped(DropReason::TableFull));
        }
    }

    /// Sends a neighbour a summary, which asks for the pages that differ, if its digest has
    /// differed for longer than flooding takes.
    pub(crate) fn compare_announcements(&mut self, port: Port, id: PeerId, now: Time) {
        let port_state = &mut self.ports[port];
        let database = &self.routes.database;
        let peer = port_state.peers.verified.get(&id);
        if !peer.is_some_and(|peer| peer.hello.reads_announcements) {
            return;
        }
        let is_transferring = now < port_state.pages_seen_at + TRANSFER_GAP
            && now < port_state.next_summary.announcements + LONGEST_TRANSFER;
        let delay = self.settings.timers.interval / 2;
        if !is_transferring
            && port_state.is_summary_due(id, Topic::Announcements, database.digest(), delay, now)
        {
            let summary = Message::PageSummary(Box::new(database.buckets()));
            self.send_one_hop(port, id.mac, id.server, summary);
        }
    }

    /// Answers a neighbour's summary, by queueing the pages of the buckets in which it differs.
    pub(crate) fn resend_pages(&mut self, port: Port, theirs: &[u64; BUCKETS], now: Time) {
        let differing = self.routes.database.differing(theirs);
        self.ports[port].pages_to_flood.add(differing, now);
    }

    /// Sends the next part of a port's backlog, if it is due.
    pub(crate) fn flood_pages(&mut self, port: Port, now: Time) {
        self.send_pages(port, FRAMES_PER_SLOT, now);
    }

    /// Withdraws all this server's pages as it leaves. Its links go down with the next frame, so
    /// the withdrawals are sent at once, without pacing.
    pub(crate) fn withdraw_announcements(&mut self, now: Time) {
        for port_state in &mut self.ports {
            port_state.pages_to_flood.clear();
        }
        self.empty_pages_of(self.settings.identity, Removal::Withdrawal, now);
        for port in Port::BOTH {
            self.send_pages(port, usize::MAX, now);
        }
    }

    /// The neighbours whose daemons are too old to read announcements.
    pub fn neighbors_without_announcements(&self) -> impl Iterator<Item = Server> {
        let neighbors = self.linked_neighbors();
        let older = neighbors.filter(|(_, peer)| !peer.hello.reads_announcements);
        older.map(|(server, _)| server)
    }

    /// Notes when this server has synchronised, which it has once its digest equals a neighbour's.
    /// A neighbour that is starting too may know as little, so it counts only once this server has
    /// settled.
    pub(super) fn check_synchronization(&mut self, now: Time) {
        if self.routes.synchronized {
            return;
        }
        let digest = self.routes.database.digest();
        let is_settled = self.is_settled(now);
        let agrees = self.linked_neighbors().any(|(_, Peer { hello, .. })| {
            hello.reads_announcements
                && hello.announcement_digest == digest
                && (is_settled || !hello.stub)
        });
        self.routes.synchronized = agrees || now >= self.routes.synchronize_by;
    }

    /// Publishes this server's own pages that have changed. That waits for synchronisation, since
    /// it must first know its pages of an earlier run, and how much room the fabric has. Returns
    /// when to be called again.
    pub(super) fn originate_pages(&mut self, now: Time) -> Time {
        let routes = &mut self.routes;
        if !routes.synchronized {
            return Time::MAX;
        }
        for page in routes.origin.pages_to_publish(&routes.database, now) {
            self.publish_page(page, now);
        }
        self.routes.origin.deadline(now)
    }

    /// Removes the pages that their origin cannot withdraw: it has long been out of reach, it is
    /// retired, or an older daemon has taken its place. The sweep sets no deadline of its own, and
    /// runs when hellos wake the node.
    pub(super) fn sweep_announcements(&mut self, now: Time) {
        if now < self.routes.next_sweep {
            return;
        }
        self.routes.next_sweep = now + SWEEP_GAP;
        self.routes.origin.needs_review |= self.routes.database.expire(now);
        let is_gone = |&(origin, since): &(Server, Time)| {
            let is_member = self.members().contains(origin);
            let max_age = if is_member { MAX_AGE } else { RETIREMENT_AGE };
            now - since >= max_age
        };
        for (origin, _) in Vec::from_iter(self.routes.holders.lost().filter(is_gone)) {
            self.empty_pages_of(origin, Removal::Purge, now);
        }
        for origin in Vec::from_iter(self.neighbors_without_announcements()) {
            self.empty_pages_of(origin, Removal::Withdrawal, now);
        }
    }

    /// Publishes an empty page in place of each of a server's pages.
    fn empty_pages_of(&mut self, origin: Server, removal: Removal, now: Time) {
        let step = match removal {
            Removal::Withdrawal => 1,
            Removal::Purge => 0,
        };
        let pages = self.routes.database.pages_of(origin);
        let emptied = pages.map(|page| Page::empty(page.id, page.sequence + step));
        for page in Vec::from_iter(emptied) {
            self.publish_page(page, now);
        }
    }

    /// Stores a page that this server has made, and floods it on both ports without delay.
    fn publish_page(&mut self, page: Page, now: Time) {
        for port_state in &mut self.ports {
            port_state.pages_to_flood.add_urgent(page.id, now);
        }
        let origin = page.id.origin;
        self.routes.database.store(page, now);
        self.note_stored(origin, now);
    }

    /// Follows up a change to one of `origin`'s pages in the database.
    fn note_stored(&mut self, origin: Server, now: Time) {
        let routes = &mut self.routes;
        routes.holders.track(origin);
        routes.table_is_stale = true;
        routes.origin.note_change_in(&routes.database, now);
    }

    /// Queues a page to be flooded on a port, after this server's usual delay there.
    fn queue_page(&mut self, port: Port, page: &Page, now: Time) {
        let port_state = &mut self.ports[port];
        let due = now + port_state.flood_delay();
        port_state.pages_to_flood.add([page.id], due);
    }

    /// Sends what is due of a port's backlog, in about `frame_limit` frames at most.
    fn send_pages(&mut self, port: Port, frame_limit: usize, now: Time) {
        let port_state = &mut self.ports[port];
        let database = &self.routes.database;
        if port_state.links.offers.is_empty() {
            port_state.pages_to_flood.clear();
        }
        let sized = |id| database.get(id).map(|page| (page.clone(), page.size()));
        let frames = port_state
            .pages_to_flood
            .take_frames(now, frame_limit, sized);
        if frames.is_empty() {
            return;
        }
        port_state.pages_seen_at = now;
        let messages = frames.into_iter().map(Message::Pages);
        self.send_to_readers(port, |hello| hello.reads_announcements, messages);
    }

    /// The neighbours on both ports whose links are up.
    fn linked_neighbors(&self) -> impl Iterator<Item = (Server, &Peer)> {
        self.ports.iter().flat_map(|port| {
            let links = port.links.iter().map(|(_, link)| link);
            let up = links.filter(|link| link.state == LinkState::Up);
            up.filter_map(|link| Some((link.peer?.server, port.peer_of(link)?)))
        })
    }
}
