//! The link-state database of announcements: the newest version that this server has heard of every
//! server's pages.
//!
//! A page is replaced as a whole, and carries a sequence number. A withdrawn page is kept empty for
//! a while, as a tombstone. Hashes of the pages are combined into a digest for hellos, and into
//! buckets for summaries.

use std::collections::BTreeMap;
use std::time::Duration;

use dpillar_topology::Server;
use dpillar_wire::control::{BUCKETS, MAX_PAGES, Page, PageId};

use super::origin::MAX_IN_FABRIC;
use crate::Time;
use crate::faults::ageing::MAX_AGE;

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
    pages: BTreeMap<PageId, StoredPage>,
    /// When each empty page is to be forgotten.
    expiries: BTreeMap<PageId, Time>,
    /// The XOR of the hashes of the pages in each bucket.
    buckets: [u64; BUCKETS],
    /// The XOR of the hashes of all pages.
    digest: u64,
    /// The number of announcements on all pages.
    announcements: usize,
}

/// A page, with its hash so that it is worked out only once.
struct StoredPage {
    page: Page,
    hash: u64,
}

/// How a page that has arrived compares with the database.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PageMerge {
    /// It is newer, and has been stored.
    Fresh,
    /// It is the very page that is stored.
    Same,
    /// It is older than the stored page, which its sender should be given.
    Stale,
    /// It is neither newer nor worth an answer.
    Ignored,
    /// It is newer, but there is no room for it.
    Full,
}

impl AnnouncementDatabase {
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

    /// Stores a page that has arrived, if it is newer than the stored one. The higher sequence
    /// number wins, and then the higher hash.
    ///
    /// An empty page with the number of a full one is a purge, by a server that had long been
    /// unable to reach the origin. It wins only where the origin is lost too, so a server that
    /// returns from isolation cannot purge anything that works.
    pub fn merge(&mut self, page: &Page, origin_is_lost: bool, now: Time) -> PageMerge {
        let is_newer = match self.pages.get(&page.id) {
            None if page.is_empty() => return PageMerge::Ignored,
            None => true,
            Some(old) if old.page == *page => return PageMerge::Same,
            Some(old) if old.page.sequence != page.sequence => old.page.sequence < page.sequence,
            Some(old) if !old.page.is_empty() && !page.is_empty() => old.hash < page.hash(),
            // One of the two is a purge. It wins if the origin is lost, and the full page if not.
            Some(_) if page.is_empty() == origin_is_lost => true,
            Some(_) => return PageMerge::Ignored,
        };
        if !is_newer {
            PageMerge::Stale
        } else if self.has_room_for(page) {
            self.store(page.clone(), now);
            PageMerge::Fresh
        } else {
            PageMerge::Full
        }
    }

    /// Stores a page in place of any with the same id, whichever is newer.
    pub fn store(&mut self, page: Page, now: Time) {
        let id = page.id;
        let hash = page.hash();
        self.expiries.remove(&id);
        if page.is_empty() && !page.has_sequence_numbers_left() {
            self.expiries.insert(id, now + EXHAUSTED_LIFE);
        } else if page.is_empty() && id.origin != self.me {
            // A server's own empty pages do not expire. It needs their sequence numbers, so that no
            // old copy can overrule a new page.
            self.expiries.insert(id, now + WITHDRAWAL_LIFE);
        }
        self.announcements += page.announcements.len();
        let mut change = hash;
        if let Some(old) = self.pages.insert(id, StoredPage { page, hash }) {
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

    /// The pages that are not empty, in the order of their origins.
    pub fn pages(&self) -> impl Iterator<Item = &Page> {
        let pages = self.pages.values().map(|stored| &stored.page);
        pages.filter(|page| !page.is_empty())
    }

    /// One server's pages that are not empty.
    pub fn pages_of(&self, origin: Server) -> impl Iterator<Item = &Page> {
        let id = |number| PageId { origin, number };
        let stored = self.pages.range(id(0)..id(MAX_PAGES));
        stored
            .map(|(_, stored)| &stored.page)
            .filter(|page| !page.is_empty())
    }

    /// The number of announcements. A prefix counts once for each server that announces it.
    pub fn announcement_count(&self) -> usize {
        self.announcements
    }

    /// A hash of the whole database, for hellos. It is zero while nothing is announced.
    pub fn digest(&self) -> u64 {
        self.digest
    }

    /// The hash of each bucket of pages, for a summary.
    pub fn buckets(&self) -> [u64; BUCKETS] {
        self.buckets
    }

    /// The pages, empty ones too, in the buckets whose hashes differ from `theirs`.
    pub fn differing(&self, theirs: &[u64; BUCKETS]) -> impl Iterator<Item = PageId> {
        let differs = |id: &PageId| self.buckets[bucket_of(*id)] != theirs[bucket_of(*id)];
        self.pages.keys().copied().filter(differs)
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

fn bucket_of(id: PageId) -> usize {
    (id.origin.0 as usize + usize::from(id.number)) % BUCKETS
}
