//! Every server's pages of announcements: the newest of each that this server has heard.

use std::collections::BTreeMap;
use std::time::Duration;

use super::origin::MAX_IN_FABRIC;
use crate::protocol::Time;
use crate::protocol::faults::ageing::MAX_AGE;
use crate::topology::Server;
use crate::wire::control::{BUCKETS, MAX_PAGES, Page, PageId};

/// The most announcements that are stored, and the most pages. Servers keep to the fabric's limit
/// themselves, but can pass it together, as when a partition ends.
const CAPACITY: usize = 2 * MAX_IN_FABRIC;
/// How long an empty page is kept. It outlasts the full page on a server that was cut off, which would
/// otherwise bring that back.
const WITHDRAWAL_LIFE: Duration = MAX_AGE.saturating_add(Duration::from_secs(300));
/// The same for one that has no sequence number left, and so keeps its origin from using that page.
const EXHAUSTED_LIFE: Duration = Duration::from_secs(10);

pub struct Database {
    me: Server,
    pages: BTreeMap<PageId, Stored>,
    /// When each empty page is to be forgotten.
    expiries: BTreeMap<PageId, Time>,
    buckets: [u64; BUCKETS],
    digest: u64,
    announcements: usize,
}

struct Stored {
    page: Page,
    hash: u64,
}

/// What a page was to the database.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Merged {
    /// News, which has been stored.
    Fresh,
    /// The very page that is stored.
    Same,
    /// Older than the one that is stored, which its sender should be told of.
    Stale,
    /// Neither news nor worth an answer.
    Ignored,
    /// News for which there is no room.
    Full,
}

impl Database {
    pub fn new(me: Server) -> Self {
        Self {
            me,
            pages: BTreeMap::new(),
            expiries: BTreeMap::new(),
            buckets: [0; BUCKETS],
            digest: 0,
            announcements: 0,
        }
    }

    /// The higher sequence number wins, and then the higher hash.
    ///
    /// An empty page with the number of a full one is a purge, by a server that had long been unable
    /// to reach the origin. It wins only where the origin is lost too, so a server that returns from
    /// isolation cannot purge anything that works.
    pub fn merge(&mut self, page: &Page, origin_is_lost: bool, now: Time) -> Merged {
        let is_newer = match self.pages.get(&page.id) {
            None if page.is_empty() => return Merged::Ignored,
            None => true,
            Some(old) if old.page == *page => return Merged::Same,
            Some(old) if old.page.sequence != page.sequence => old.page.sequence < page.sequence,
            Some(old) if !old.page.is_empty() && !page.is_empty() => old.hash < page.hash(),
            Some(_) if page.is_empty() == origin_is_lost => true,
            Some(_) => return Merged::Ignored,
        };
        if !is_newer {
            Merged::Stale
        } else if self.has_room_for(page) {
            self.store(page.clone(), now);
            Merged::Fresh
        } else {
            Merged::Full
        }
    }

    /// Replaces whatever is there.
    pub fn store(&mut self, page: Page, now: Time) {
        let (id, hash) = (page.id, page.hash());
        self.expiries.remove(&id);
        // A server remembers its own sequence numbers, so that no old copy can overrule a new page.
        if page.is_empty() && !page.has_numbers_left() {
            self.expiries.insert(id, now + EXHAUSTED_LIFE);
        } else if page.is_empty() && id.origin != self.me {
            self.expiries.insert(id, now + WITHDRAWAL_LIFE);
        }
        self.announcements += page.announcements.len();
        let mut change = hash;
        if let Some(old) = self.pages.insert(id, Stored { page, hash }) {
            self.announcements -= old.page.announcements.len();
            change ^= old.hash;
        }
        self.buckets[bucket_of(id)] ^= change;
        self.digest ^= change;
    }

    /// Forgets the empty pages that have been kept long enough. Returns whether one was this
    /// server's own, whose number is then free again.
    pub fn expire(&mut self, now: Time) -> bool {
        let mut any_own = false;
        for (id, _) in self.expiries.extract_if(.., |_, at| now >= *at) {
            self.pages.remove(&id);
            any_own |= id.origin == self.me;
        }
        any_own
    }

    pub fn get(&self, id: PageId) -> Option<&Page> {
        self.pages.get(&id).map(|stored| &stored.page)
    }

    /// The origin of each page, empty or not.
    pub fn origins(&self) -> impl Iterator<Item = Server> {
        self.pages.keys().map(|id| id.origin)
    }

    /// The pages that announce something, by origin.
    pub fn pages(&self) -> impl Iterator<Item = &Page> {
        let pages = self.pages.values().map(|stored| &stored.page);
        pages.filter(|page| !page.is_empty())
    }

    /// The same, of one server.
    pub fn pages_of(&self, origin: Server) -> impl Iterator<Item = &Page> {
        let id = |number| PageId { origin, number };
        let stored = self.pages.range(id(0)..id(MAX_PAGES));
        stored.map(|it| &it.1.page).filter(|page| !page.is_empty())
    }

    /// A prefix counts once for each server that announces it.
    pub fn announcement_count(&self) -> usize {
        self.announcements
    }

    /// Zero while nothing is announced.
    pub fn digest(&self) -> u64 {
        self.digest
    }

    pub fn buckets(&self) -> [u64; BUCKETS] {
        self.buckets
    }

    /// The pages, empty ones too, in the buckets whose hashes differ from these.
    pub fn differing(&self, theirs: &[u64; BUCKETS]) -> impl Iterator<Item = PageId> {
        let differs = |id: &PageId| self.buckets[bucket_of(*id)] != theirs[bucket_of(*id)];
        self.pages.keys().copied().filter(differs)
    }

    /// This server's own pages always have room, or it could not overrule them.
    fn has_room_for(&self, page: &Page) -> bool {
        let fits = match self.get(page.id) {
            Some(old) if page.announcements.len() <= old.announcements.len() => true,
            None if self.pages.len() >= CAPACITY => false,
            _ => self.announcements + page.announcements.len() <= CAPACITY,
        };
        fits || page.id.origin == self.me
    }
}

fn bucket_of(id: PageId) -> usize {
    (id.origin.0 as usize + usize::from(id.number)) % BUCKETS
}
