//! This server's own announcements: which prefixes it wants in the database, and on which pages.
//!
//! It compares what it wants with what the database has in its name, and overrules whatever differs.
//! So the pages of an earlier run need no handling of their own, and stay untouched if they are right.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ipnet::IpNet;

use super::damping::Damping;
use super::database::Database;
use super::policy::Policy;
use crate::forwarding::Rejection;
use crate::protocol::{Time, TokenBucket};
use crate::topology::Server;
use crate::wire::control::{Announcement, MAX_PAGES, PREFIXES_PER_PAGE, Page, PageId, Source};

/// The most prefixes that one server announces.
pub const MAX_PER_SERVER: usize = 2048;
/// The most announcements in a fabric: 16,384 prefixes with two holders each.
pub const MAX_IN_FABRIC: usize = 32_768;
/// Servers that announce at the same moment can pass the fabric's limit together. Up to this that is
/// tolerated. Beyond it, those that announce the most withdraw until the limit holds.
const MAX_TOLERATED: usize = MAX_IN_FABRIC + MAX_IN_FABRIC / 4;
/// A server that a full fabric has refused waits between once and twice this long before it takes
/// room that has come free. So a holder that is restarting gets its own room back, and those that
/// wait do not all take the same room at once.
const CLAIM_DELAY: Duration = Duration::from_secs(5);
/// A server changes its pages 50 times a second at most.
const CHANGES: TokenBucket = TokenBucket::new(Duration::from_millis(20), 10);

/// What the host has that is to be announced.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct HostPrefixes {
    pub found: BTreeMap<IpNet, Source>,
    /// How many more there were than are worth reading.
    pub left_out: usize,
}

pub struct Origin {
    me: Server,
    pub on_host: HostPrefixes,
    /// The prefixes that pass the policy.
    wanted: BTreeMap<IpNet, Source>,
    /// Those of them that are damped, and until when.
    held_down: BTreeMap<IpNet, Time>,
    pub refused_by_policy: Vec<(Announcement, Rejection)>,
    pub refused_by_limit: Vec<(Announcement, Rejection)>,
    damping: Damping,
    /// The pages may no longer be what is wanted.
    pub needs_review: bool,
    next_release: Time,
    /// When this server may take the room that a full fabric has made.
    claim_at: Option<Time>,
    changes: TokenBucket,
}

impl Origin {
    pub fn new(me: Server) -> Self {
        Self {
            me,
            claim_at: None,
            on_host: HostPrefixes::default(),
            wanted: BTreeMap::new(),
            held_down: BTreeMap::new(),
            refused_by_policy: Vec::new(),
            refused_by_limit: Vec::new(),
            damping: Damping::default(),
            needs_review: false,
            next_release: Time::MAX,
            changes: CHANGES,
        }
    }

    /// Call it when the configured prefixes, the policy or [`Self::on_host`] have changed.
    pub fn reconsider(&mut self, configured: &[IpNet], policy: &Policy, now: Time) {
        let mut wanted = self.on_host.found.clone();
        wanted.extend(configured.iter().map(|&it| (it, Source::PREFIXES)));
        self.refused_by_policy.clear();
        wanted.retain(|&prefix, &mut source| {
            let reason = policy.check(prefix).err();
            let refused = reason.map(|reason| (Announcement { prefix, source }, reason));
            self.refused_by_policy.extend(refused);
            reason.is_none()
        });
        self.damping.forget_forgiven(now);
        for &gone in self.wanted.keys().filter(|it| !wanted.contains_key(it)) {
            self.damping.note_withdrawal(gone, now);
            self.held_down.remove(&gone);
        }
        for &new in wanted.keys().filter(|it| !self.wanted.contains_key(it)) {
            if let Some(wait) = self.damping.hold_down(new, now) {
                self.held_down.insert(new, now + wait);
                self.next_release = self.next_release.min(now + wait);
            }
        }
        self.needs_review |= wanted != self.wanted;
        self.wanted = wanted;
    }

    /// Call it when a page has changed, which may have made room or taken too much.
    pub fn note_change_in(&mut self, database: &Database, now: Time) {
        let total = database.announcement_count();
        self.needs_review |= total > MAX_TOLERATED;
        if total >= MAX_IN_FABRIC {
            self.claim_at = None;
        } else if self.is_waiting_for_room() {
            // Multiples of the golden ratio spread any set of neighbouring indices evenly.
            let share = f64::from(self.me.0.wrapping_mul(0x9e37_79b9)) / f64::from(u32::MAX);
            self.claim_at
                .get_or_insert(now + CLAIM_DELAY.mul_f64(1.0 + share));
        }
    }

    pub fn damped(&self) -> impl Iterator<Item = Announcement> {
        self.held_down.keys().filter_map(|&prefix| {
            let source = *self.wanted.get(&prefix)?;
            Some(Announcement { prefix, source })
        })
    }

    /// When [`Self::corrections`] may next have something.
    pub fn deadline(&self, now: Time) -> Time {
        match self.needs_review {
            true => self.changes.ready_at().max(now + Duration::from_millis(1)),
            false => self.next_release.min(self.claim_at.unwrap_or(Time::MAX)),
        }
    }

    /// The pages that must be published for the database to have what this server wants.
    pub fn corrections(&mut self, database: &Database, now: Time) -> Vec<Page> {
        if now >= self.next_release {
            self.held_down.retain(|_, until| now < *until);
            self.next_release = self.held_down.values().copied().fold(Time::MAX, Time::min);
            self.needs_review = true;
        }
        self.needs_review |= self.claim_at.is_some_and(|at| now >= at);
        if !self.needs_review || !self.changes.allow(now) {
            return Vec::new();
        }
        self.needs_review = false;
        let admitted = self.admit(database, now);
        paginate(self.me, admitted, database)
    }

    /// Chooses the prefixes that the limits leave room for. Those that are announced already come
    /// first, so that what works goes on working.
    fn admit(&mut self, database: &Database, now: Time) -> BTreeMap<IpNet, Source> {
        let own = database
            .pages_of(self.me)
            .flat_map(|it| it.announcements.iter());
        let present: BTreeSet<_> = own.map(|it| it.prefix).collect();
        let wanted = self
            .wanted
            .iter()
            .map(|(&prefix, &source)| Announcement { prefix, source });
        let mut wanted: Vec<_> = wanted
            .filter(|it| !self.held_down.contains_key(&it.prefix))
            .collect();
        wanted.sort_by_cached_key(|it| (!present.contains(&it.prefix), it.source));

        let total = database.announcement_count();
        let may_claim = self.claim_at.take_if(|at| now >= *at).is_some();
        let room = if total > MAX_TOLERATED {
            fair_share(database).min(present.len())
        } else if self.is_waiting_for_room() && !may_claim {
            present.len()
        } else {
            present.len() + MAX_IN_FABRIC.saturating_sub(total)
        };
        let reason = match room < MAX_PER_SERVER {
            true => Rejection::FabricLimit,
            false => Rejection::ServerLimit,
        };
        let excess = wanted.split_off(wanted.len().min(room).min(MAX_PER_SERVER));
        self.refused_by_limit = excess.into_iter().map(|it| (it, reason)).collect();
        wanted.iter().map(|it| (it.prefix, it.source)).collect()
    }

    fn is_waiting_for_room(&self) -> bool {
        let first = self.refused_by_limit.first();
        first.is_some_and(|(_, reason)| *reason == Rejection::FabricLimit)
    }
}

/// The most that each server may keep for the fabric's limit to hold: its max-min fair share. So a
/// gateway's few routes outlast the tables that other servers leak.
fn fair_share(database: &Database) -> usize {
    let mut by_origin: BTreeMap<Server, usize> = BTreeMap::new();
    for page in database.pages() {
        *by_origin.entry(page.id.origin).or_default() += page.announcements.len();
    }
    let mut counts = Vec::from_iter(by_origin.into_values());
    counts.sort_unstable();
    let mut left = MAX_IN_FABRIC;
    for (place, &count) in counts.iter().enumerate() {
        let share = left / (counts.len() - place);
        if count > share {
            return share.max(1);
        }
        left -= count;
    }
    MAX_PER_SERVER
}

/// Returns the pages that change. A prefix stays on its page, since two pages reach another server
/// at different moments, and one that moved between them could be missing in between.
fn paginate(me: Server, mut unplaced: BTreeMap<IpNet, Source>, database: &Database) -> Vec<Page> {
    let mut drafts = Vec::new();
    for number in 0..MAX_PAGES {
        let id = PageId { origin: me, number };
        let old = database.get(id).cloned().unwrap_or(Page::empty(id, 0));
        let mut kept = Vec::new();
        if old.has_numbers_left() {
            let entries = old.announcements.iter();
            kept.extend(entries.filter_map(|it| unplaced.remove_entry(&it.prefix)));
        }
        drafts.push((old, kept));
    }
    let mut unplaced = unplaced.into_iter();
    let mut changed = Vec::new();
    for (old, mut entries) in drafts {
        if old.has_numbers_left() {
            entries.extend(unplaced.by_ref().take(PREFIXES_PER_PAGE - entries.len()));
        }
        let announcement = |(prefix, source)| Announcement { prefix, source };
        let new = Page {
            id: old.id,
            sequence: old.sequence.saturating_add(1),
            announcements: entries.into_iter().map(announcement).collect(),
        };
        if new.announcements != old.announcements {
            changed.push(new);
        }
    }
    changed
}
