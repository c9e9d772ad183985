//! The table of the NICs that are heard on one port, with their sessions and hold timers.
//!
//! A peer is verified, and counts, only once it has answered a challenge. That proves that the
//! cable works both ways, and it defeats replay without a clock or stored state: no recording holds
//! the answer, and from then on each frame must have the peer's session and a counter not seen
//! before.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use dpillar_forwarding::Time;
use dpillar_topology::Server;
use dpillar_wire::Mac;
use dpillar_wire::control::{Frame, Hello};

use super::backlog::OverdueData;
use super::folding::LinkFolding;
use super::proof::LinkProof;
use super::replay::ReplayWindow;
use super::round_trip::RoundTrip;
use crate::context::TableFull;

/// The most verified peers on one port, and also the most unverified ones: twice the ports of the
/// largest switch.
pub const MAX_PEERS: usize = 512;
/// The least time between two challenges to one NIC.
const CHALLENGE_GAP: Duration = Duration::from_millis(5);
/// How long a challenge can be answered. An answer that somebody held back for longer would open
/// the way for a recording of all that followed it.
const CHALLENGE_LIFE: Duration = Duration::from_secs(1);

/// A peer is overdue, and is polled, once this share of its hold time has passed in silence.
pub(super) const FIRST_POLL: f32 = 0.6;
/// Polls are then repeated this many times in a hold time. That gives the peer 24 more chances to
/// be heard, and a dead one is detected no later.
const POLLS_PER_HOLD: u32 = 60;
/// The least time between two polls of one peer, however short its hold time.
const MIN_POLL_GAP: Duration = Duration::from_millis(1);
/// Answers and data stand in for a peer's hellos for this many hold times at most. Records are
/// broadcast as hellos are, so a link that passes no broadcast must not stay up.
const HOLDS_WITHOUT_BROADCAST: u32 = 20;
/// After a change of keys, a peer has this long to be heard again, whatever its own hold time.
const TIME_TO_SHOW_KEY: Duration = Duration::from_secs(1);

/// Every NIC that is heard on one port, whether or not it belongs there.
#[derive(Default)]
pub struct Peers {
    /// The shortest time in which a proof has been answered, which is that of a link with no queue.
    pub least_round_trip: Option<Duration>,
    /// The peers that have answered a challenge.
    pub verified: BTreeMap<PeerId, Peer>,
    /// The peers whose hellos are heard, but that have yet to answer a challenge.
    pub unverified: BTreeMap<PeerId, UnverifiedPeer>,
}

/// The key of a peer. A MAC address alone does not tell NICs apart, since two servers can be given
/// the same one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PeerId {
    pub mac: Mac,
    /// The identity that it claims.
    pub server: Server,
}

/// A NIC that has answered a challenge.
pub struct Peer {
    /// Its newest hello.
    pub hello: Hello,
    /// When that hello was read.
    pub heard: Time,
    /// When a broadcast from it last was.
    broadcast_heard: Time,
    /// When its hold time runs out.
    pub expires: Time,
    session: u64,
    window: ReplayWindow,
    /// The counter of the answer that proved the session. Nothing proves an earlier frame fresh.
    handshake_counter: u64,
    /// The counter of the newest hello's frame, so that an older hello cannot replace it.
    hello_counter: u64,
    /// Shows which frames with the long header reach it.
    pub proof: LinkProof,
    pub folding: LinkFolding,
    pub round_trip: RoundTrip,
    pub(super) overdue: OverdueData,
    /// When to poll it, if no hello has come by then.
    poll_at: Time,
    /// Whether this server's keys have changed since its last hello.
    must_show_key: bool,
}

/// A NIC whose hellos are heard, but that has yet to answer a challenge.
pub struct UnverifiedPeer {
    /// Its hello was signed, whether or not this server has a key to check that with.
    pub signed: bool,
    pub hello: Hello,
    pub expires: Time,
    /// The nonce that its answer must return.
    nonce: u64,
    nonce_expires: Time,
    next_challenge: Time,
}

/// How far the sender of a frame is trusted, from the least to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sender {
    /// The frame was seen before, or is too old for the replay window to tell.
    Replayed,
    /// The frame was not seen before, but was sent before the handshake. An answer can overtake a
    /// routine hello, which waits in another socket, so this is no sign of a replay.
    Overtaken,
    /// The frame is from no verified session.
    Unknown,
    /// The frame is fresh, and from this verified peer.
    Verified(PeerId),
    /// The peer also fits a seat of this switch that no other NIC claims. It is not the peer of
    /// that seat's link, as when its server is not in the membership in force.
    Seated(PeerId),
    /// The peer is at the other end of a link.
    Neighbor(PeerId),
}

impl Sender {
    pub fn verified(self) -> Option<PeerId> {
        match self {
            Self::Replayed | Self::Overtaken | Self::Unknown => None,
            Self::Verified(id) | Self::Seated(id) | Self::Neighbor(id) => Some(id),
        }
    }

    pub fn is_seated(self) -> bool {
        matches!(self, Self::Seated(_) | Self::Neighbor(_))
    }

    pub fn is_neighbor(self) -> bool {
        matches!(self, Self::Neighbor(_))
    }
}

impl PeerId {
    /// The sender of a frame that crosses one switch.
    pub fn of(frame: &Frame) -> Self {
        Self {
            mac: frame.from,
            server: frame.header.source,
        }
    }

    /// The range of every key that has this MAC address.
    fn all_with(mac: Mac) -> RangeInclusive<Self> {
        let id = |index| Self {
            mac,
            server: Server(index),
        };
        id(0)..=id(u32::MAX)
    }
}

impl Peer {
    /// Tells this handshake from every other of the same NIC.
    fn handshake(&self) -> (u64, u64) {
        (self.session, self.handshake_counter)
    }

    /// Takes data that has arrived since `then` as a sign of life, since a full queue can lose the
    /// hellos beside it.
    pub fn note_data_since(&mut self, then: Time) {
        self.keep_until(then + self.hello.hold);
    }

    /// Waits longer for its next broadcast, since a full queue has lost so much time's worth of them.
    pub(super) fn excuse_broadcasts(&mut self, time: Duration) {
        self.broadcast_heard += time;
    }

    /// Lengthens its hold time, on the evidence of data. That is not signed, so it cannot show a key.
    pub(super) fn keep_until(&mut self, until: Time) {
        if !self.must_show_key && !self.hello.leaving {
            self.expires = self.expires.max(until.min(self.latest_expiry()));
        }
    }

    pub(super) fn proofs_mut(&mut self) -> impl Iterator<Item = &mut LinkProof> {
        std::iter::once(&mut self.proof).chain(&mut self.folding.proofs)
    }

    /// When the next round of any of its proofs is due.
    pub(super) fn next_proof(&self) -> Option<Time> {
        let proofs = std::iter::once(&self.proof).chain(&self.folding.proofs);
        proofs.filter_map(LinkProof::deadline).min()
    }

    /// When its hold time runs out unless a broadcast is heard, whatever else is.
    fn latest_expiry(&self) -> Time {
        self.broadcast_heard + self.hello.hold * HOLDS_WITHOUT_BROADCAST
    }
}

impl Peers {
    /// Makes every peer show at once that it has one of this server's new keys. A peer chooses its
    /// own hold time, so that must not keep it here after its key has been withdrawn.
    pub fn question_all(&mut self, now: Time) {
        let limit = now + TIME_TO_SHOW_KEY;
        for peer in self.verified.values_mut() {
            peer.expires = peer.expires.min(limit);
            peer.poll_at = now;
            peer.must_show_key = true;
        }
        for peer in self.unverified.values_mut() {
            peer.expires = peer.expires.min(limit);
        }
    }

    /// Checks a frame against the verified sessions, and marks its counter as seen.
    pub fn check_freshness(&mut self, frame: &Frame) -> Sender {
        let mut candidates = self.verified.range_mut(PeerId::all_with(frame.from));
        let Some((&id, peer)) = candidates.find(|(_, peer)| peer.session == frame.session) else {
            return Sender::Unknown;
        };
        if !peer.window.admit(frame.counter) {
            Sender::Replayed
        } else if frame.counter < peer.handshake_counter {
            Sender::Overtaken
        } else {
            Sender::Verified(id)
        }
    }

    /// The verified peers that have not said goodbye.
    pub fn present(&self) -> impl Iterator<Item = (PeerId, &Peer)> {
        let peers = self.verified.iter().map(|(&id, peer)| (id, peer));
        peers.filter(|(_, peer)| !peer.hello.leaving)
    }

    /// How many of the [present](Self::present) peers have this MAC address.
    pub fn count_with_mac(&self, mac: Mac) -> usize {
        let peers = self.verified.range(PeerId::all_with(mac));
        peers.filter(|(_, peer)| !peer.hello.leaving).count()
    }

    /// Whether another server, verified or not, is heard from the same MAC address as `id`.
    pub fn may_share_address(&self, id: PeerId) -> bool {
        let verified = self.verified.range(PeerId::all_with(id.mac));
        let unverified = self.unverified.range(PeerId::all_with(id.mac));
        let mut heard = verified
            .map(|(id, _)| id)
            .chain(unverified.map(|(id, _)| id));
        heard.any(|other| *other != id)
    }

    /// Stores a verified peer's hello and restarts its hold timer, unless a newer hello is stored
    /// already. Returns whether anything changed that a link's state depends on.
    pub fn record_hello(&mut self, id: PeerId, frame: &Frame, hello: Hello, now: Time) -> bool {
        let newest = |peer: &&mut Peer| frame.counter > peer.hello_counter;
        let Some(peer) = self.verified.get_mut(&id).filter(newest) else {
            return false;
        };
        let has_changed = differs_for_links(&peer.hello, &hello);
        peer.must_show_key = false;
        peer.hello = hello;
        peer.hello_counter = frame.counter;
        peer.heard = now;
        if frame.to.is_broadcast() {
            peer.broadcast_heard = now;
        }
        peer.expires = (now + hello.hold).min(peer.latest_expiry());
        peer.poll_at = now + hello.hold.mul_f32(FIRST_POLL);
        has_changed
    }

    /// Stores a hello from an unknown session. Returns the nonce to challenge its sender with, or
    /// `None` if it was challenged a moment ago. `new_nonce` is called if no nonce is outstanding.
    pub fn record_unverified(
        &mut self,
        id: PeerId,
        hello: Hello,
        signed: bool,
        now: Time,
        new_nonce: impl FnOnce() -> u64,
    ) -> Result<Option<u64>, TableFull> {
        let old = self.unverified.get(&id);
        if old.is_none() && self.unverified.len() >= MAX_PEERS {
            return Err(TableFull);
        }
        let (nonce, nonce_expires, due) = match old.filter(|old| now < old.nonce_expires) {
            Some(old) => (old.nonce, old.nonce_expires, old.next_challenge),
            None => (new_nonce(), now + CHALLENGE_LIFE, now),
        };
        let next_challenge = if now >= due { now + CHALLENGE_GAP } else { due };
        self.unverified.insert(
            id,
            UnverifiedPeer {
                signed,
                hello,
                expires: now + hello.hold,
                nonce,
                nonce_expires,
                next_challenge,
            },
        );
        Ok((now >= due).then_some(nonce))
    }

    /// Makes the sender of an answer a verified peer, if the answer has the outstanding nonce.
    /// Returns whether a new session began.
    pub fn complete_handshake(
        &mut self,
        frame: &Frame,
        nonce: u64,
        hello: Hello,
        now: Time,
    ) -> bool {
        let id = PeerId::of(frame);
        if self
            .unverified
            .get(&id)
            .is_none_or(|peer| peer.nonce != nonce || now >= peer.nonce_expires)
        {
            return false;
        }
        // The session is verified already, so the hello that was challenged was a replay. Its entry
        // stays, so that further replays are still held to `CHALLENGE_GAP`.
        if self
            .verified
            .get(&id)
            .is_some_and(|peer| peer.session == frame.session)
        {
            return false;
        }
        self.unverified.remove(&id);
        // The same session at another address is a NIC whose address was changed.
        self.verified
            .retain(|&other, peer| other != id && peer.session != frame.session);
        let peer = Peer {
            hello,
            heard: now,
            broadcast_heard: now,
            expires: now + hello.hold,
            session: frame.session,
            window: ReplayWindow::starting_at(frame.counter),
            handshake_counter: frame.counter,
            hello_counter: frame.counter,
            proof: LinkProof::default(),
            folding: LinkFolding::default(),
            round_trip: RoundTrip::default(),
            overdue: OverdueData::default(),
            must_show_key: false,
            poll_at: now + hello.hold.mul_f32(FIRST_POLL),
        };
        self.verified.len() < MAX_PEERS && self.verified.insert(id, peer).is_none()
    }

    /// Forgets the peers whose hold time has run out. Returns whether there were any.
    pub fn expire(&mut self, now: Time) -> bool {
        let before = self.verified.len() + self.unverified.len();
        self.verified.retain(|_, peer| peer.expires > now);
        self.unverified.retain(|_, peer| peer.expires > now);
        before != self.verified.len() + self.unverified.len()
    }

    /// Gives every verified peer `time` longer, because this server was not listening for that
    /// long.
    pub fn extend_hold_times(&mut self, time: Duration) {
        for peer in self.verified.values_mut() {
            peer.expires += time;
            peer.broadcast_heard += time;
            peer.poll_at += time;
        }
    }

    /// The peers to poll now, because their hellos are late. Schedules the next poll of each.
    pub fn take_due_polls(&mut self, now: Time) -> Vec<PeerId> {
        let mut due = Vec::new();
        for (&id, peer) in &mut self.verified {
            if !peer.hello.leaving && now >= peer.poll_at {
                let hold = if peer.must_show_key {
                    TIME_TO_SHOW_KEY
                } else {
                    peer.hello.hold
                };
                peer.poll_at = now + (hold / POLLS_PER_HOLD).max(MIN_POLL_GAP);
                due.push(id);
            }
        }
        due
    }

    /// When a verified peer is next to be polled or proved, or to expire.
    pub fn deadline(&self) -> Option<Time> {
        let next = |peer: &Peer| {
            let poll = (!peer.hello.leaving).then_some(peer.poll_at);
            let times = poll.into_iter().chain(peer.next_proof());
            times.fold(peer.expires, Time::min)
        };
        self.verified.values().map(next).min()
    }
}

/// What another part of the protocol keeps for each verified peer of one port. A value starts from
/// its default with each handshake, and goes when its peer does.
#[derive(Default)]
pub struct PerPeer<T>(BTreeMap<PeerId, ((u64, u64), T)>);

impl<T: Default> PerPeer<T> {
    /// Brings the entries into line with the peers.
    pub fn follow(&mut self, peers: &Peers) {
        let handshake_of = |id: &PeerId| peers.verified.get(id).map(Peer::handshake);
        self.0
            .retain(|id, (handshake, _)| handshake_of(id) == Some(*handshake));
        for (&id, peer) in &peers.verified {
            let fresh = || (peer.handshake(), T::default());
            self.0.entry(id).or_insert_with(fresh);
        }
    }

    pub fn get(&self, id: PeerId) -> Option<&T> {
        self.0.get(&id).map(|(_, value)| value)
    }

    pub fn get_mut(&mut self, id: PeerId) -> Option<&mut T> {
        self.0.get_mut(&id).map(|(_, value)| value)
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.0.values().map(|(_, value)| value)
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.0.values_mut().map(|(_, value)| value)
    }
}

/// Whether two hellos differ in more than their digests and numbers, on which no link's state
/// depends directly.
fn differs_for_links(old: &Hello, new: &Hello) -> bool {
    let old_brought_up_to_date = Hello {
        digest: new.digest,
        announcement_digest: new.announcement_digest,
        roster: new.roster,
        number: new.number,
        ..*old
    };
    *new != old_brought_up_to_date
}
