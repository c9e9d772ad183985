//! A database that flooding keeps the same on every server.
//!
//! This is link-state flooding without acknowledgements. News is broadcast once on each switch.
//! Hellos carry a digest of the database, and a server whose digest differs from a neighbour's
//! sends it a summary, as IS-IS sends a CSNP. The neighbour then floods the parts that differ.
//!
//! A user keeps its entries in a [`Database`], describes them by implementing [`Topic`], and tells
//! the [`Flooded`] that holds it what became of each entry that it received or made.

mod database;

use std::collections::BTreeSet;
use std::time::Duration;

pub use database::{Database, Key};
use dpillar_forwarding::{DropReason, Time};
use dpillar_topology::{PerPort, Port};
use dpillar_wire::control::{BUCKETS, Hello, MAX_RECORD_BYTES, Message};

use crate::context::Context;
use crate::neighbors::{Neighbors, PeerId, PerPeer, PortNeighbors, wiring};
use crate::timer::Timer;

/// The unit of the delay before news is passed on. The servers on a switch wait for different
/// numbers of slots, so that most hear the news from another first and need not send it.
const SLOT: Duration = Duration::from_millis(1);
/// How many different delays there are, counting that of zero.
const SLOTS: u32 = 4;
/// A transfer puts a summary off for no longer than this.
const LONGEST_TRANSFER: Duration = Duration::from_secs(1);

/// What is particular to one flooded database.
pub trait Topic {
    type Key: Key;
    type Value;
    /// What is sent of an entry. One entry may take several items.
    type Item;

    /// Paces a large transfer, as to a newcomer.
    const FRAMES_PER_SLOT: usize;
    /// While frames follow each other this closely, a transfer is under way. Digests are then bound
    /// to differ, and a summary would only have the same entries sent twice.
    const TRANSFER_GAP: Duration;
    /// Whether entries go only to servers that are offered a link. Those that decide which links
    /// there are must reach any server that fits a seat.
    const NEEDS_A_LINK: bool = true;
    const TIMER: fn(Port) -> Timer;
    const UPDATE: fn(Vec<Self::Item>) -> Message;
    const SUMMARY: fn(Box<[u64; BUCKETS]>) -> Message;

    /// `None` if the hello's sender has no such database.
    fn digest_in(hello: &Hello) -> Option<u64>;
    fn database(&self) -> &Database<Self::Key, Self::Value>;
    /// The items of an entry, each with its size in bytes.
    fn items(&self, key: Self::Key) -> impl Iterator<Item = (Self::Item, usize)>;
}

/// What merging a neighbour's version of an entry showed. One of several items can be both news
/// and stale.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Merged {
    /// It changed the database.
    pub is_news: bool,
    /// The database has something newer, so its sender is behind.
    pub is_stale: bool,
    /// The database now has just what was sent.
    pub is_same: bool,
    /// It was not stored, because the database is at its limit.
    pub is_full: bool,
}

/// A database, with what it has yet to send and to ask for.
pub struct Flooded<T: Topic> {
    pub topic: T,
    ports: PerPort<PortFlooding<T::Key>>,
}

struct PortFlooding<K> {
    /// The entries that are still to be flooded here.
    backlog: BTreeSet<K>,
    /// When entries were last sent or received here.
    last_update: Time,
    /// The earliest time at which another summary may be sent.
    next_summary: Time,
    agreement: PerPeer<DigestAgreement>,
}

/// How a peer's digest compares with this server's.
#[derive(Clone, Copy, Default)]
enum DigestAgreement {
    /// The peer is new, and is sent a summary at once if its digest differs.
    #[default]
    Unknown,
    /// The digests agreed, or a summary has just been sent.
    Settled,
    DiffersSince(Time),
}

impl<T: Topic> Flooded<T> {
    pub fn new(topic: T) -> Self {
        let ports = Port::BOTH.map(|_| PortFlooding {
            backlog: BTreeSet::new(),
            last_update: Time::ZERO,
            next_summary: Time::ZERO,
            agreement: PerPeer::default(),
        });
        Self { topic, ports }
    }

    /// Follows a change in the peers that a port hears.
    pub fn follow_peers(&mut self, heard: &PortNeighbors) {
        self.ports[heard.port].agreement.follow(&heard.peers);
    }

    /// Floods an entry that this server has made. It goes at once, since nobody else could send it
    /// first.
    pub fn originated(&mut self, cx: &mut Context, key: T::Key) {
        for port in Port::BOTH {
            self.ports[port].backlog.insert(key);
            cx.timers.set(T::TIMER(port), cx.now);
        }
    }

    /// Follows up the entries of one frame. News is passed on to the other port, and an entry that
    /// is out of date is answered with the newer one.
    pub fn received(
        &mut self,
        cx: &mut Context,
        neighbors: &Neighbors,
        port: Port,
        entries: &[(T::Key, Merged)],
    ) {
        self.ports[port].last_update = cx.now;
        for &(key, merged) in entries {
            if merged.is_news {
                self.pass_on(cx, &neighbors[port.other()], key);
            }
            if merged.is_stale {
                self.pass_on(cx, &neighbors[port], key);
            }
            // The whole switch has just heard all that this server would have sent.
            if merged.is_same {
                self.ports[port].backlog.remove(&key);
            }
        }
        if entries.iter().any(|(_, merged)| merged.is_full) {
            cx.count_drop(DropReason::TableFull);
        }
    }

    /// Reads the digest in a peer's latest hello, and sends it a summary if that has differed for
    /// longer than flooding takes. A port sends at most one summary in that time.
    pub fn compare(&mut self, cx: &mut Context, heard: &PortNeighbors, id: PeerId) {
        let state = &mut self.ports[heard.port];
        let is_transferring = cx.now < state.last_update + T::TRANSFER_GAP
            && cx.now < state.next_summary + LONGEST_TRANSFER;
        let known = heard
            .peers
            .verified
            .get(&id)
            .zip(state.agreement.get_mut(id));
        let Some((peer, agreement)) = known.filter(|_| !is_transferring) else {
            return;
        };
        if T::digest_in(&peer.hello).is_none_or(|it| it == self.topic.database().digest()) {
            *agreement = DigestAgreement::Settled;
            return;
        }
        let grace = cx.settings.timers.interval / 2;
        let is_overdue = match *agreement {
            DigestAgreement::Unknown => true,
            DigestAgreement::Settled => {
                *agreement = DigestAgreement::DiffersSince(cx.now);
                false
            }
            DigestAgreement::DiffersSince(then) => cx.now >= then + grace,
        };
        let will_answer = match T::NEEDS_A_LINK {
            true => peer.hello.offers.contains(heard.seat),
            false => wiring::seat(&cx.settings, heard.port, id.server, &peer.hello).is_ok(),
        };
        if is_overdue && cx.now >= state.next_summary && will_answer {
            *agreement = DigestAgreement::Settled;
            state.next_summary = cx.now + grace;
            let summary = T::SUMMARY(self.topic.database().summary());
            cx.send_one_hop(heard.port, id.mac, id.server, summary);
        }
    }

    /// Answers a neighbour's summary, by queueing the entries of every bucket whose hash differs.
    pub fn resend(&mut self, cx: &mut Context, port: Port, theirs: &[u64; BUCKETS]) {
        let differing = self.topic.database().differing(theirs);
        self.ports[port].backlog.extend(differing);
        cx.timers.start(T::TIMER(port), cx.now);
    }

    /// Broadcasts the next part of a port's backlog, if it is due.
    pub fn send_due(&mut self, cx: &mut Context, heard: &PortNeighbors) {
        if cx.is_due(T::TIMER(heard.port)) {
            self.send(cx, heard, T::FRAMES_PER_SLOT);
        }
    }

    /// Broadcasts these entries in place of the backlog, at once and without pacing. This is for a
    /// server that is leaving.
    pub fn send_last(&mut self, cx: &mut Context, to: &Neighbors, keys: &[T::Key]) {
        for port in Port::BOTH {
            self.ports[port].backlog = keys.iter().copied().collect();
            self.send(cx, &to[port], usize::MAX);
        }
    }

    /// Queues another's entry on a port. The lowest seat in use goes first, alone, and the rest
    /// share the other slots.
    fn pass_on(&mut self, cx: &mut Context, heard: &PortNeighbors, key: T::Key) {
        self.ports[heard.port].backlog.insert(key);
        let delay = SLOT * heard.linked_lower_seats().len().min(SLOTS - 1);
        cx.timers.start(T::TIMER(heard.port), cx.now + delay);
    }

    /// Packs a port's backlog into about `frame_limit` frames, and leaves the rest for the next
    /// slot. The backlog of a port that offers no link is discarded.
    fn send(&mut self, cx: &mut Context, heard: &PortNeighbors, frame_limit: usize) {
        let state = &mut self.ports[heard.port];
        if T::NEEDS_A_LINK && heard.links.offers.is_empty() {
            state.backlog.clear();
        }
        let mut frames: Vec<Vec<T::Item>> = Vec::new();
        let mut room = 0;
        while frames.len() <= frame_limit
            && let Some(key) = state.backlog.pop_first()
        {
            for (item, size) in self.topic.items(key) {
                match frames.last_mut() {
                    Some(frame) if size <= room => frame.push(item),
                    _ => {
                        frames.push(vec![item]);
                        room = MAX_RECORD_BYTES;
                    }
                }
                room -= size;
            }
        }
        for items in frames {
            state.last_update = cx.now;
            cx.broadcast(heard.port, T::UPDATE(items));
        }
        let next_slot = (!state.backlog.is_empty()).then_some(cx.now + SLOT);
        cx.timers.set(T::TIMER(heard.port), next_slot);
    }
}
