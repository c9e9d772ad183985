//! What the fault map and the announcements have in common: how news is flooded on a port, and when
//! a neighbour is asked for what was missed.
//!
//! This is link-state flooding without acknowledgements. Hellos carry a digest of each database,
//! and a server whose digest differs from a neighbour's sends it a summary, as IS-IS sends a CSNP.

use std::collections::BTreeSet;
use std::time::Duration;

use dpillar_wire::control::{Hello, MAX_RECORD_BYTES};

use super::Time;
use super::neighbors::peers::PeerId;
use super::port_state::PortState;

/// The unit of the delay before news is passed on. The servers on a switch wait for different
/// numbers of slots, so that most hear the news from another first and need not send it.
const FLOOD_SLOT: Duration = Duration::from_millis(1);
/// How many different delays there are, counting that of zero.
const FLOOD_SLOTS: u32 = 4;

/// The databases that are flooded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    Faults,
    Announcements,
}

/// A value for each [`Topic`].
#[derive(Clone, Copy, Debug, Default)]
pub struct ByTopic<T> {
    pub faults: T,
    pub announcements: T,
}

/// The keys of the entries that are still to be flooded on one port.
pub struct Backlog<K> {
    keys: BTreeSet<K>,
    /// When the next frames are to be sent. `None` if no sending is scheduled.
    pub due: Option<Time>,
}

impl Topic {
    fn digest_in(self, hello: &Hello) -> u64 {
        match self {
            Self::Faults => hello.digest,
            Self::Announcements => hello.announcement_digest,
        }
    }
}

impl<T> ByTopic<T> {
    fn get_mut(&mut self, topic: Topic) -> &mut T {
        match topic {
            Topic::Faults => &mut self.faults,
            Topic::Announcements => &mut self.announcements,
        }
    }
}

impl<K: Ord> Backlog<K> {
    pub fn new() -> Self {
        Self {
            keys: BTreeSet::new(),
            due: None,
        }
    }

    /// Queues keys. They are sent with those that are already waiting, or at `due` if no sending is
    /// scheduled.
    pub fn add(&mut self, keys: impl IntoIterator<Item = K>, due: Time) {
        self.keys.extend(keys);
        self.due.get_or_insert(due);
    }

    /// Queues a key to be sent at once. This is for a server's own news, which nobody else could
    /// send first.
    pub fn add_urgent(&mut self, key: K, now: Time) {
        self.keys.insert(key);
        self.due = Some(now);
    }

    /// Takes a key off the queue, because a neighbour has just sent its entry to the whole switch.
    pub fn remove(&mut self, key: &K) {
        self.keys.remove(key);
    }

    pub fn clear(&mut self) {
        self.keys.clear();
        self.due = None;
    }

    /// Packs what is due into about `frame_limit` frames, and leaves the rest for the next slot.
    /// `entries` gives what a key stands for, each entry with its size in bytes.
    pub fn take_frames<T, I: IntoIterator<Item = (T, usize)>>(
        &mut self,
        now: Time,
        frame_limit: usize,
        entries: impl Fn(K) -> I,
    ) -> Vec<Vec<T>> {
        let mut frames: Vec<Vec<T>> = Vec::new();
        if self.due.is_none_or(|due| now < due) {
            return frames;
        }
        let mut room = 0;
        while frames.len() <= frame_limit
            && let Some(key) = self.keys.pop_first()
        {
            for (entry, size) in entries(key) {
                match frames.last_mut() {
                    Some(frame) if size <= room => frame.push(entry),
                    _ => {
                        frames.push(vec![entry]);
                        room = MAX_RECORD_BYTES;
                    }
                }
                room -= size;
            }
        }
        self.due = (!self.keys.is_empty()).then_some(now + FLOOD_SLOT);
        frames
    }
}

impl PortState {
    /// How long this server waits before it passes another's news on here. The lowest seat in use
    /// goes first, alone; the rest share the other slots.
    pub fn flood_delay(&self) -> Duration {
        match self.linked_lower_seats().len() {
            0 => Duration::ZERO,
            rank => FLOOD_SLOT * rank.min(FLOOD_SLOTS - 1),
        }
    }

    /// Whether to send a neighbour a summary now, because its digest has differed from `own_digest`
    /// for `grace`, which is longer than flooding takes. A port sends at most one summary in that
    /// time, and an answer of `true` counts as sending it.
    pub fn is_summary_due(
        &mut self,
        id: PeerId,
        topic: Topic,
        own_digest: u64,
        grace: Duration,
        now: Time,
    ) -> bool {
        let Some(peer) = self.peers.verified.get_mut(&id) else {
            return false;
        };
        let summary_at = peer.summary_at.get_mut(topic);
        let next_summary = self.next_summary.get_mut(topic);
        if topic.digest_in(&peer.hello) == own_digest {
            *summary_at = None;
            return false;
        }
        let due = (*summary_at.get_or_insert(now + grace)).max(*next_summary);
        if now < due || !peer.hello.offers.contains(self.seat) {
            return false;
        }
        *summary_at = None;
        *next_summary = now + grace;
        true
    }
}
