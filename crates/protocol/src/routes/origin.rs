//! Originates this server's own announcements: chooses the prefixes that the policy, damping and
//! the limits allow, and lays them out on pages.
//!
//! It works by reconciliation: it compares what it wants with what the database has in this
//! server's name, and overrules whatever differs. So the pages of an earlier run need no handling
//! of their own, and stay untouched if they are right.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use dpillar_forwarding::{MAX_IN_FABRIC, MAX_PER_SERVER, RouteRejection, Time, TokenBucket};
use dpillar_topology::Server;
use dpillar_wire::control::{
    Announcement, AnnouncementSource, MAX_PAGES, PREFIXES_PER_PAGE, Page, PageId,
};
use ipnet::IpNet;

use super::database::AnnouncementDatabase;
use super::policy::PrefixPolicy;
use super::prefix_damping::FlapDamping;
use crate::settings::Settings;

/// Servers that announce at the same moment can pass the fabric's limit together. That is tolerated
/// up to this total. Beyond it, the servers that announce the most withdraw until the limit holds.
const MAX_TOLERATED: usize = MAX_IN_FABRIC + MAX_IN_FABRIC / 4;
/// A server that a full fabric has refused waits between once and twice this long before it takes
/// room that has come free. So a holder that is restarting gets its own room back, and those that
/// wait do not all take the same room at once.
const CLAIM_DELAY: Duration = Duration::from_secs(5);
/// 2^32 divided by the golden ratio. Its multiples spread neighbouring indices evenly, as in
/// Fibonacci hashing.
const GOLDEN_RATIO: u32 = 0x9e37_79b9;
/// A server changes its pages 50 times a second at most.
const CHANGE_LIMIT: TokenBucket = TokenBucket::new(Duration::from_millis(20), 10);

/// The host's addresses and kernel routes that are to be announced.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct HostPrefixes {
    /// Each prefix, with where the host has it from.
    pub found: BTreeMap<IpNet, AnnouncementSource>,
    /// The number of further prefixes that were not read, since they are past the limit.
    pub left_out: usize,
    /// The prefixes whose packets the kernel would not carry, each with the cause and its cure. One
    /// that is configured or in `found` is held all the same, but flagged: NAT or a proxy may take
    /// its packets, and it is better to try its only holder than none.
    pub not_forwarded: BTreeMap<IpNet, String>,
}

/// Decides what this server announces.
pub struct Originator {
    me: Server,
    pub on_host: HostPrefixes,
    /// The configured and the host's prefixes that pass the policy.
    wanted: BTreeMap<IpNet, AnnouncementSource>,
    /// The wanted prefixes that are damped, and until when.
    held_down: BTreeMap<IpNet, Time>,
    pub refused_by_policy: Vec<(Announcement, RouteRejection)>,
    pub refused_by_limit: Vec<(Announcement, RouteRejection)>,
    damping: FlapDamping,
    /// Whether this server's pages may no longer be what it wants.
    pub needs_review: bool,
    /// When the next hold-down ends, or `Time::MAX` if there is none.
    next_release: Time,
    /// When this server may take the room that has come free in a full fabric.
    claim_at: Option<Time>,
    change_limit: TokenBucket,
}

impl Originator {
    pub fn new(me: Server) -> Self {
        Self {
            me,
            claim_at: None,
            on_host: HostPrefixes::default(),
            wanted: BTreeMap::new(),
            held_down: BTreeMap::new(),
            refused_by_policy: Vec::new(),
            refused_by_limit: Vec::new(),
            damping: FlapDamping::default(),
            needs_review: false,
            next_release: Time::MAX,
            change_limit: CHANGE_LIMIT,
        }
    }

    /// Works out again which prefixes are wanted. Call it when the configured prefixes, the policy
    /// or [`Self::on_host`] have changed.
    pub fn update_wanted(&mut self, settings: &Settings, policy: &PrefixPolicy, now: Time) {
        let configured = &settings.announce.prefixes;
        let mut wanted = self.on_host.found.clone();
        wanted.extend(
            configured
                .iter()
                .map(|&prefix| (prefix, AnnouncementSource::PREFIXES)),
        );
        self.refused_by_policy.clear();
        wanted.retain(|&prefix, &mut source| match policy.check(prefix) {
            Ok(()) => true,
            Err(reason) => {
                self.refused_by_policy
                    .push((Announcement { prefix, source }, reason));
                false
            }
        });
        self.damp_changes(&wanted, now);
        let is_not_forwarded = |prefix: &IpNet| self.on_host.not_forwarded.contains_key(prefix);
        for route in &settings.routes {
            if route.via.contains(&self.me) && is_not_forwarded(&route.prefix) {
                wanted
                    .entry(route.prefix)
                    .or_insert(AnnouncementSource::ROUTES);
            }
        }
        for (_, source) in wanted
            .iter_mut()
            .filter(|(prefix, _)| is_not_forwarded(prefix))
        {
            *source = source.not_forwarding();
        }
        self.needs_review |= wanted != self.wanted;
        self.wanted = wanted;
    }

    /// Reacts to the fabric's new total of announcements. Call it when any page has changed, since
    /// that may have made room, or taken too much.
    pub fn note_change_in(&mut self, database: &AnnouncementDatabase, now: Time) {
        let total = database.announcement_count();
        self.needs_review |= total > MAX_TOLERATED;
        if total >= MAX_IN_FABRIC {
            self.claim_at = None;
        } else if self.is_waiting_for_room() {
            // Each server waits for a different time, which follows from its index.
            let share = f64::from(self.me.0.wrapping_mul(GOLDEN_RATIO)) / f64::from(u32::MAX);
            self.claim_at
                .get_or_insert(now + CLAIM_DELAY.mul_f64(1.0 + share));
        }
    }

    /// Whether a prefix that the kernel would not carry is held all the same, as a last resort.
    pub fn is_last_resort(&self, prefix: IpNet) -> bool {
        self.wanted.contains_key(&prefix)
    }

    /// The wanted prefixes that are held back for flapping.
    pub fn damped(&self) -> impl Iterator<Item = Announcement> {
        self.held_down.keys().filter_map(|&prefix| {
            let source = *self.wanted.get(&prefix)?;
            Some(Announcement { prefix, source })
        })
    }

    /// When [`Self::pages_to_publish`] may next have something.
    pub fn deadline(&self, now: Time) -> Time {
        if self.needs_review {
            self.change_limit
                .ready_at()
                .max(now + Duration::from_millis(1))
        } else {
            self.next_release.min(self.claim_at.unwrap_or(Time::MAX))
        }
    }

    /// The pages that must be published for the database to have what this server wants.
    pub fn pages_to_publish(&mut self, database: &AnnouncementDatabase, now: Time) -> Vec<Page> {
        if now >= self.next_release {
            self.held_down.retain(|_, until| now < *until);
            self.next_release = self.held_down.values().copied().fold(Time::MAX, Time::min);
            self.needs_review = true;
        }
        self.needs_review |= self.claim_at.is_some_and(|at| now >= at);
        if !self.needs_review || !self.change_limit.allow(now) {
            return Vec::new();
        }
        self.needs_review = false;
        let admitted = self.admit(database, now);
        paginate(self.me, admitted, database)
    }

    /// Counts a withdrawal for each prefix that is no longer `wanted`, and holds down each new one
    /// that has been flapping.
    fn damp_changes(&mut self, wanted: &BTreeMap<IpNet, AnnouncementSource>, now: Time) {
        self.damping.expire(now);
        let announced = self
            .wanted
            .iter()
            .filter(|(_, source)| !source.is_of_static_route());
        for (&gone, _) in announced.filter(|(prefix, _)| !wanted.contains_key(prefix)) {
            self.damping.note_withdrawal(gone, now);
            self.held_down.remove(&gone);
        }
        for &new in wanted
            .keys()
            .filter(|prefix| !self.wanted.contains_key(prefix))
        {
            if let Some(wait) = self.damping.hold_down(new, now) {
                self.held_down.insert(new, now + wait);
                self.next_release = self.next_release.min(now + wait);
            }
        }
    }

    /// Chooses the prefixes that the limits leave room for, and notes the rest as refused.
    fn admit(
        &mut self,
        database: &AnnouncementDatabase,
        now: Time,
    ) -> BTreeMap<IpNet, AnnouncementSource> {
        let announced: BTreeSet<IpNet> = database
            .pages_of(self.me)
            .flat_map(|page| page.announcements.iter())
            .map(|announcement| announcement.prefix)
            .collect();
        let mut admitted = self.candidates(&announced);
        let room = self.room_in_fabric(database, announced.len(), now);
        let reason = if room < MAX_PER_SERVER {
            RouteRejection::FabricLimit
        } else {
            RouteRejection::ServerLimit
        };
        let excess = admitted.split_off(admitted.len().min(room).min(MAX_PER_SERVER));
        self.refused_by_limit = excess
            .into_iter()
            .map(|refused| (refused, reason))
            .collect();
        admitted
            .iter()
            .map(|entry| (entry.prefix, entry.source))
            .collect()
    }

    /// The wanted prefixes that are not damped, in order of priority. Those that are `announced`
    /// already come first, so that what works goes on working.
    fn candidates(&self, announced: &BTreeSet<IpNet>) -> Vec<Announcement> {
        let mut candidates: Vec<_> = self
            .wanted
            .iter()
            .filter(|(prefix, _)| !self.held_down.contains_key(prefix))
            .map(|(&prefix, &source)| Announcement { prefix, source })
            .collect();
        candidates.sort_by_cached_key(|entry| (!announced.contains(&entry.prefix), entry.source));
        candidates
    }

    /// How many prefixes the fabric's limit lets this server have, when it has `announced` now. A
    /// claim on free room that has come due is used up.
    fn room_in_fabric(
        &mut self,
        database: &AnnouncementDatabase,
        announced: usize,
        now: Time,
    ) -> usize {
        let total = database.announcement_count();
        let may_claim = self.claim_at.take_if(|at| now >= *at).is_some();
        if total > MAX_TOLERATED {
            fair_share(database).min(announced)
        } else if self.is_waiting_for_room() && !may_claim {
            announced
        } else {
            announced + MAX_IN_FABRIC.saturating_sub(total)
        }
    }

    /// Whether the fabric's limit keeps some of this server's prefixes out.
    fn is_waiting_for_room(&self) -> bool {
        let first = self.refused_by_limit.first();
        first.is_some_and(|(_, reason)| *reason == RouteRejection::FabricLimit)
    }
}

/// The most that each server may keep for the fabric's limit to hold: its max-min fair share. So a
/// gateway's few routes outlast the tables that other servers leak.
fn fair_share(database: &AnnouncementDatabase) -> usize {
    let mut by_origin: BTreeMap<Server, usize> = BTreeMap::new();
    for page in database.pages() {
        *by_origin.entry(page.id.origin).or_default() += page.announcements.len();
    }
    let mut counts = Vec::from_iter(by_origin.into_values());
    counts.sort_unstable();
    let mut remaining = MAX_IN_FABRIC;
    for (place, &count) in counts.iter().enumerate() {
        let share = remaining / (counts.len() - place);
        if count > share {
            return share.max(1);
        }
        remaining -= count;
    }
    MAX_PER_SERVER
}

/// Lays the `unplaced` prefixes out on this server's pages, and returns the pages that change.
///
/// A prefix stays on its page. Two pages reach another server at different moments, so a prefix
/// that moved between them could be missing in between.
fn paginate(
    me: Server,
    mut unplaced: BTreeMap<IpNet, AnnouncementSource>,
    database: &AnnouncementDatabase,
) -> Vec<Page> {
    // First, each page keeps those of its prefixes that are still wanted.
    let mut drafts = Vec::new();
    for number in 0..MAX_PAGES {
        let id = PageId { origin: me, number };
        let old = database.get(id).cloned().unwrap_or(Page::empty(id, 0));
        let mut kept = Vec::new();
        if old.has_sequence_numbers_left() {
            let entries = old.announcements.iter();
            kept.extend(entries.filter_map(|entry| unplaced.remove_entry(&entry.prefix)));
        }
        drafts.push((old, kept));
    }
    // Then the new prefixes fill the gaps.
    let mut unplaced = unplaced.into_iter();
    let mut changed = Vec::new();
    for (old, mut entries) in drafts {
        if old.has_sequence_numbers_left() {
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
