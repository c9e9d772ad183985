//! The link-state database of announcements: the newest version that this server has heard of every
//! server's pages.
//!
//! A page is replaced as a whole, and carries a sequence number. A withdrawn page is kept empty for
//! a while, as a tombstone.

use std::cmp::Ordering;
use std::time::Duration;

use dpillar_forwarding::{MAX_IN_FABRIC, Time};
use dpillar_topology::{Port, Server};
use dpillar_wire::control::{BUCKETS, Hello, MAX_PAGES, Message, Page, PageId};

use crate::faults::MAX_AGE;
use crate::flooding::{Database, Key, Merged, Topic};
use crate::timer::Timer;

/// The most announcements that are stored, and the most pages. Servers keep to the fabric's limit
/// themselves, but can pass it together, as when a partition ends.
const CAPACITY: usize = 2 * MAX_IN_FABRIC;
/// How long an empty page is kept. It must outlast the full page on a server that was cut off,
/// which would otherwise bring that page back.
const WITHDRAWAL_LIFE: Duration = MAX_AGE.saturating_add(Duration::from_secs(300));
/// How long an empty page is kept if it has no sequence number left. Its origin cannot use that
/// page again until then.
const EXHAUSTED_LIFE: Duration = Duration::from_secs(10);

/// Every server's pages, this server's own among them.
pub struct AnnouncementDatabase {
    me: Server,
    pages: Database<PageId, Page>,
    /// The number of announcements on all pages.
    announcements: usize,
}

impl AnnouncementDatabase {
    pub fn new(me: Server) -> Self {
        Self {
            me,
            pages: Database::new(),
            announcements: 0,
        }
    }

    /// Stores a page that has arrived, if it is newer than the stored one. The higher sequence
    /// number wins, and then the higher hash.
    ///
    /// An empty page with the number of a full one is a purge, by a server that had long been
    /// unable to reach the origin. It wins only where the origin is lost too, so a server that
    /// returns from isolation cannot purge anything that works.
    pub fn merge(&mut self, page: &Page, origin_is_lost: bool, now: Time) -> Merged {
        let order = match self.pages.get(page.id) {
            None if page.is_empty() => return Merged::default(),
            None => Ordering::Greater,
            Some(old) if old == page => Ordering::Equal,
            Some(old) if old.sequence != page.sequence => page.sequence.cmp(&old.sequence),
            Some(old) if !old.is_empty() && !page.is_empty() => page.hash().cmp(&old.hash()),
            // One of the two is a purge. It wins if the origin is lost, and the full page if not.
            // The loser is not answered, since its sender may be right about its own side.
            Some(_) if page.is_empty() == origin_is_lost => Ordering::Greater,
            Some(_) => return Merged::default(),
        };
        let is_news = order.is_gt() && self.has_room_for(page);
        if is_news {
            self.store(page.clone(), now);
        }
        Merged {
            is_news,
            is_stale: order.is_lt(),
            is_same: is_news || order.is_eq(),
            is_full: order.is_gt() && !is_news,
        }
    }

    /// Stores a page in place of any with the same id, whichever is newer.
    pub fn store(&mut self, page: Page, now: Time) {
        let (id, hash) = (page.id, page.hash());
        let life = if page.is_empty() && !page.has_sequence_numbers_left() {
            Some(EXHAUSTED_LIFE)
        } else {
            // A server's own empty pages do not expire. It needs their sequence numbers, so that no
            // old copy can overrule a new page.
            (page.is_empty() && id.origin != self.me).then_some(WITHDRAWAL_LIFE)
        };
        self.announcements += page.announcements.len();
        let old = self
            .pages
            .insert(id, page, hash, life.map(|life| now + life));
        self.announcements -= old.map_or(0, |old| old.announcements.len());
    }

    /// Forgets the empty pages that have been kept long enough. Returns whether one was this
    /// server's own, whose number is then free again.
    pub fn expire(&mut self, now: Time) -> bool {
        let expired = self.pages.take_expired(now);
        expired.iter().any(|(id, _)| id.origin == self.me)
    }

    pub fn get(&self, id: PageId) -> Option<&Page> {
        self.pages.get(id)
    }

    /// The origin of each page, empty or not.
    pub fn origins(&self) -> impl Iterator<Item = Server> {
        self.pages.range(..).map(|(id, _)| id.origin)
    }

    /// The pages that are not empty, in the order of their origins.
    pub fn pages(&self) -> impl Iterator<Item = &Page> {
        let pages = self.pages.range(..).map(|(_, page)| page);
        pages.filter(|page| !page.is_empty())
    }

    /// One server's pages that are not empty.
    pub fn pages_of(&self, origin: Server) -> impl Iterator<Item = &Page> {
        let id = |number| PageId { origin, number };
        let stored = self.pages.range(id(0)..id(MAX_PAGES));
        stored.map(|(_, page)| page).filter(|page| !page.is_empty())
    }

    /// The number of announcements. A prefix counts once for each server that announces it.
    pub fn announcement_count(&self) -> usize {
        self.announcements
    }

    /// Whether storing a page would keep within [`CAPACITY`]. This server's own pages always have
    /// room, or it could not overrule them.
    fn has_room_for(&self, page: &Page) -> bool {
        let fits = match self.get(page.id) {
            Some(old) if page.announcements.len() <= old.announcements.len() => true,
            None if self.pages.len() >= CAPACITY => false,
            _ => self.announcements + page.announcements.len() <= CAPACITY,
        };
        fits || page.id.origin == self.me
    }
}

impl Topic for AnnouncementDatabase {
    type Key = PageId;
    type Value = Page;
    type Item = Page;

    /// About 40 Mbit/s, at which a newcomer gets a full database in some 150 ms.
    const FRAMES_PER_SLOT: usize = 3;
    const TRANSFER_GAP: Duration = Duration::from_millis(10);
    const TIMER: fn(Port) -> Timer = Timer::FloodPages;
    const UPDATE: fn(Vec<Page>) -> Message = Message::Pages;
    const SUMMARY: fn(Box<[u64; BUCKETS]>) -> Message = Message::PageSummary;

    fn digest_in(hello: &Hello) -> Option<u64> {
        Some(hello.announcement_digest)
    }

    fn database(&self) -> &Database<PageId, Page> {
        &self.pages
    }

    fn items(&self, id: PageId) -> impl Iterator<Item = (Page, usize)> {
        let page = self.get(id).into_iter();
        page.map(|page| (page.clone(), page.size()))
    }
}

impl Key for PageId {
    fn bucket(self) -> usize {
        self.origin.0 as usize + usize::from(self.number)
    }
}
