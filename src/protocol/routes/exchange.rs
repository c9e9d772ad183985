//! Keeps every server's database of announcements the same, by [flooding](crate::protocol::flooding).

use std::time::Duration;

use crate::forwarding::DropReason;
use crate::protocol::faults::ageing::MAX_AGE;
use crate::protocol::flooding::Topic;
use crate::protocol::neighbors::peers::{Peer, PeerId};
use crate::protocol::{LinkState, Node, Output, Time};
use crate::topology::{Port, Server};
use crate::wire::control::{BUCKETS, Message, Page};

use super::database::Merged;

/// How long past its hold time a server that has started waits for the others' announcements.
pub const SYNCHRONIZE_LIMIT: Duration = Duration::from_secs(5);
/// About 40 Mbit/s, at which a full database is handed to a newcomer in some 150 ms.
const FRAMES_PER_SLOT: usize = 3;
/// While pages follow each other this closely, digests are bound to differ, and a summary would only
/// have the same pages sent twice. It is put off for no longer than the second time.
const HANDOVER_GAP: Duration = Duration::from_millis(10);
const LONGEST_HANDOVER: Duration = Duration::from_secs(1);
/// The pages of a server that no longer exists are purged after this time, by which a server that
/// has just started knows which servers exist.
const RETIREMENT_AGE: Duration = Duration::from_secs(3);
const SWEEP_GAP: Duration = Duration::from_secs(1);

impl Node {
    pub(in crate::protocol) fn learn_pages(&mut self, port: Port, pages: &[Page], now: Time) {
        self.ports[port.index()].pages_seen_at = now;
        let mut is_full = false;
        for page in pages {
            let is_lost = self.routes.holders.is_lost(page.id.origin);
            match self.routes.database.merge(page, is_lost, now) {
                Merged::Fresh => {
                    self.note_stored(page.id.origin, now);
                    self.routes.origin.needs_review |= page.id.origin == self.settings.identity;
                    self.ports[port.index()].pages_to_flood.remove(&page.id);
                    self.pass_page_on(port.other(), page, now);
                }
                Merged::Same => self.ports[port.index()].pages_to_flood.remove(&page.id),
                Merged::Stale => self.pass_page_on(port, page, now),
                Merged::Ignored => {}
                Merged::Full => is_full = true,
            }
        }
        if is_full {
            self.outputs.push(Output::Dropped(DropReason::TableFull));
        }
    }

    /// Asks a neighbour for its pages if its digest has differed for longer than news takes.
    pub(in crate::protocol) fn compare_announcements(&mut self, port: Port, id: PeerId, now: Time) {
        let (port_state, database) = (&mut self.ports[port.index()], &self.routes.database);
        let peer = port_state.peers.verified.get(&id);
        if !peer.is_some_and(|it| it.hello.reads_announcements) {
            return;
        }
        let is_handing_over = now < port_state.pages_seen_at + HANDOVER_GAP
            && now < port_state.next_summary.announcements + LONGEST_HANDOVER;
        let (topic, patience) = (Topic::Announcements, self.settings.timers.interval / 2);
        if !is_handing_over
            && port_state.is_summary_due(id, topic, database.digest(), patience, now)
        {
            let summary = Message::PageSummary(Box::new(database.buckets()));
            self.tell(port, id.mac, id.server, summary);
        }
    }

    pub(in crate::protocol) fn resend_pages(
        &mut self,
        port: Port,
        theirs: &[u64; BUCKETS],
        now: Time,
    ) {
        let differing = self.routes.database.differing(theirs);
        self.ports[port.index()].pages_to_flood.add(differing, now);
    }

    /// Sends the next part of a port's backlog, if it is due.
    pub(in crate::protocol) fn flood_pages(&mut self, port: Port, now: Time) {
        self.send_pages(port, FRAMES_PER_SLOT, now);
    }

    /// For a server that is leaving. Its links go with the next frame, so these cannot be paced.
    pub(in crate::protocol) fn withdraw_announcements(&mut self, now: Time) {
        for port_state in &mut self.ports {
            port_state.pages_to_flood.clear();
        }
        self.withdraw_pages_of(self.settings.identity, 1, now);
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

    /// A server has synchronized once its digest is that of a neighbour. One that is starting too
    /// may know as little, so it counts only when this server has settled.
    pub(super) fn notice_synchronization(&mut self, now: Time) {
        if self.routes.synchronized {
            return;
        }
        let (digest, is_settled) = (self.routes.database.digest(), self.is_settled(now));
        let agrees = self.linked_neighbors().any(|(_, Peer { hello, .. })| {
            hello.reads_announcements
                && hello.announcement_digest == digest
                && (is_settled || !hello.stub)
        });
        self.routes.synchronized = agrees || now >= self.routes.synchronize_by;
    }

    /// Publishes what has changed of this server's own prefixes. It must first know its pages of an
    /// earlier run, and how much room the fabric has. Returns when to be called again.
    pub(super) fn announce_own(&mut self, now: Time) -> Time {
        let routes = &mut self.routes;
        if !routes.synchronized {
            return Time::MAX;
        }
        for page in routes.origin.corrections(&routes.database, now) {
            self.publish_page(page, now);
        }
        self.routes.origin.deadline(now)
    }

    /// Removes the pages that their origin cannot: it has long been out of reach, it is retired, or an
    /// older daemon has taken its place. It wakes nobody, but runs when hellos do.
    pub(super) fn sweep_announcements(&mut self, now: Time) {
        if now < self.routes.next_sweep {
            return;
        }
        self.routes.next_sweep = now + SWEEP_GAP;
        self.routes.origin.needs_review |= self.routes.database.expire(now);
        let is_gone = |&(origin, since): &(Server, Time)| match self.members().contains(origin) {
            true => now - since >= MAX_AGE,
            false => now - since >= RETIREMENT_AGE,
        };
        for (origin, _) in Vec::from_iter(self.routes.holders.lost().filter(is_gone)) {
            self.withdraw_pages_of(origin, 0, now);
        }
        for origin in Vec::from_iter(self.neighbors_without_announcements()) {
            self.withdraw_pages_of(origin, 1, now);
        }
    }

    /// Empties a server's pages, and adds `step` to their sequence numbers. With a step of zero
    /// that is a [purge](super::database::Database::merge).
    fn withdraw_pages_of(&mut self, origin: Server, step: u64, now: Time) {
        let pages = self.routes.database.pages_of(origin);
        let emptied = pages.map(|page| Page::empty(page.id, page.sequence + step));
        for page in Vec::from_iter(emptied) {
            self.publish_page(page, now);
        }
    }

    fn publish_page(&mut self, page: Page, now: Time) {
        for port_state in &mut self.ports {
            port_state.pages_to_flood.add_urgent(page.id, now);
        }
        let origin = page.id.origin;
        self.routes.database.store(page, now);
        self.note_stored(origin, now);
    }

    fn note_stored(&mut self, origin: Server, now: Time) {
        let routes = &mut self.routes;
        routes.holders.track(origin);
        routes.table_is_stale = true;
        routes.origin.note_change_in(&routes.database, now);
    }

    fn pass_page_on(&mut self, port: Port, page: &Page, now: Time) {
        let port_state = &mut self.ports[port.index()];
        let due = now + port_state.flood_delay();
        port_state.pages_to_flood.add([page.id], due);
    }

    fn send_pages(&mut self, port: Port, frame_limit: usize, now: Time) {
        let (port_state, database) = (&mut self.ports[port.index()], &self.routes.database);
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
        self.tell_readers(port, |hello| hello.reads_announcements, messages);
    }

    fn linked_neighbors(&self) -> impl Iterator<Item = (Server, &Peer)> {
        self.ports.iter().flat_map(|port| {
            let links = port.links.iter().map(|(_, link)| link);
            let up = links.filter(|link| link.state == LinkState::Up);
            up.filter_map(|link| Some((link.peer?.server, port.peer_of(link)?)))
        })
    }
}
