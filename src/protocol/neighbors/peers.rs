//! The table of the NICs that are heard on one port, with their sessions and hold timers.
//!
//! A peer is verified, and counts, only once it has answered a challenge. That proves that the
//! cable works both ways, and it defeats replay without a clock or stored state: no recording holds
//! the answer, and from then on each frame must have the peer's session and a counter not seen
//! before.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use super::replay::ReplayWindow;
use crate::protocol::Time;
use crate::protocol::flooding::ByTopic;
use crate::protocol::loss::LinkMeter;
use crate::topology::Server;
use crate::wire::Mac;
use crate::wire::control::{Frame, Hello, LossRate};

/// The most verified peers on one port, and also the most unverified ones: twice the ports of the
/// largest switch.
pub const MAX_PEERS: usize = 512;
/// Padded hellos missed in a row, while small ones arrive, that show an MTU to be too small.
const PADDED_MISSES: u8 = 4;
/// The least time between two challenges to one NIC.
const CHALLENGE_GAP: Duration = Duration::from_millis(5);
/// How long a challenge can be answered. An answer that somebody held back for longer would open
/// the way for a recording of all that followed it.
const CHALLENGE_LIFE: Duration = Duration::from_secs(1);

/// On a busy port, a peer is polled once this share of its hold time has passed in silence.
const FIRST_POLL: f32 = 0.6;
/// Polls are then repeated this many times in a hold time. That gives the peer 24 more chances to
/// be heard, and a dead one is detected no later.
const POLLS_PER_HOLD: u32 = 60;
/// The least time between two polls of one peer, however short its hold time.
const MIN_POLL_GAP: Duration = Duration::from_millis(1);

/// Every NIC that is heard on one port, whether or not it belongs there.
#[derive(Default)]
pub struct Peers {
    /// Whether so much data is arriving that the switch may be dropping frames for want of room.
    pub busy: bool,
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
    /// When its hold time runs out.
    pub expires: Time,
    /// When to send it a summary of each database, if its digest still differs then. `None` while
    /// the digests agree. A new peer is sent one at once.
    pub summary_at: ByTopic<Option<Time>>,
    session: u64,
    window: ReplayWindow,
    /// The counter of the answer that proved the session. Nothing proves an earlier frame fresh.
    handshake_counter: u64,
    /// Measures the loss on the link to it.
    pub meter: LinkMeter,
    /// The counter of the newest hello's frame, so that an older hello cannot replace it.
    hello_counter: u64,
    /// The count in the last padded hello that arrived.
    padded_count: u8,
    /// Whether its padded hellos go missing while plain ones arrive.
    pub small_mtu: bool,
    /// Whether its padded hellos went missing while the port was busy, which proves nothing.
    pub doubtful_mtu: bool,
    /// When to poll it, if the port is busy and no hello has come by then.
    poll_at: Time,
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

/// What a frame's session and counter show: whether it is new, and from a verified peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Freshness {
    /// The frame is from this verified peer, and was not seen before.
    Fresh(PeerId),
    /// The frame was not seen before, but was sent before the handshake. An answer can overtake a
    /// routine hello, which waits in another socket, so this is no sign of a replay.
    Overtaken,
    /// The frame was seen before, or is too old for the replay window to tell.
    Replayed,
    /// The frame is from no verified session.
    Unknown,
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
    /// The share of its frames that do not arrive here. `None` if its release does not count them.
    pub fn inbound_loss(&self) -> Option<LossRate> {
        self.hello.number.map(|_| self.meter.inbound_loss())
    }

    /// The share of this server's frames that do not reach it. `None` if its release does not count
    /// them.
    pub fn outbound_loss(&self, now: Time) -> Option<LossRate> {
        self.hello.number.map(|_| self.meter.outbound_loss(now))
    }

    /// Judges the link's MTU by whether the padded hellos that `hello` counts have arrived.
    fn check_padding(&mut self, hello: &Hello, is_port_busy: bool) {
        if hello.padded_to > 0 {
            self.padded_count = hello.padded_count;
            self.small_mtu = false;
            self.doubtful_mtu = false;
        }
        if hello.padded_count.wrapping_sub(self.padded_count) < PADDED_MISSES {
            return;
        }
        if is_port_busy {
            self.padded_count = hello.padded_count;
            self.doubtful_mtu = true;
        } else {
            self.small_mtu = true;
        }
    }
}

impl Peers {
    pub fn meter(&mut self, id: PeerId) -> Option<&mut LinkMeter> {
        Some(&mut self.verified.get_mut(&id)?.meter)
    }

    /// Whether a NIC's release reads the messages about loss.
    pub fn measures_loss(&self, id: PeerId) -> bool {
        self.verified
            .get(&id)
            .is_some_and(|peer| peer.hello.number.is_some())
    }

    /// Checks a frame against the verified sessions, and marks its counter as seen.
    pub fn check_freshness(&mut self, frame: &Frame) -> Freshness {
        let mut candidates = self.verified.range_mut(PeerId::all_with(frame.from));
        let Some((&id, peer)) = candidates.find(|(_, peer)| peer.session == frame.session) else {
            return Freshness::Unknown;
        };
        if !peer.window.admit(frame.counter) {
            Freshness::Replayed
        } else if frame.counter < peer.handshake_counter {
            Freshness::Overtaken
        } else {
            Freshness::Fresh(id)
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
        let was_small = peer.small_mtu;
        peer.check_padding(&hello, self.busy);
        let has_changed = differs_for_links(&peer.hello, &hello) || was_small != peer.small_mtu;
        peer.hello = hello;
        peer.hello_counter = frame.counter;
        peer.heard = now;
        peer.expires = now + hello.hold;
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
            expires: now + hello.hold,
            summary_at: ByTopic {
                faults: Some(Time::ZERO),
                announcements: Some(Time::ZERO),
            },
            session: frame.session,
            window: ReplayWindow::starting_at(frame.counter),
            handshake_counter: frame.counter,
            meter: LinkMeter::default(),
            hello_counter: frame.counter,
            padded_count: hello.padded_count,
            small_mtu: false,
            doubtful_mtu: false,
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
            peer.poll_at += time;
        }
    }

    /// The peers to poll now, because the port is busy and their hellos are late. Schedules the
    /// next poll of each.
    pub fn take_due_polls(&mut self, now: Time) -> Vec<PeerId> {
        let mut due = Vec::new();
        for (&id, peer) in &mut self.verified {
            if self.busy && !peer.hello.leaving && now >= peer.poll_at {
                peer.poll_at = now + (peer.hello.hold / POLLS_PER_HOLD).max(MIN_POLL_GAP);
                due.push(id);
            }
        }
        due
    }

    /// When a verified peer is next to be polled, or to expire.
    pub fn deadline(&self) -> Option<Time> {
        let next = |peer: &Peer| {
            if self.busy && !peer.hello.leaving {
                peer.poll_at.min(peer.expires)
            } else {
                peer.expires
            }
        };
        self.verified.values().map(next).min()
    }
}

/// The error for an entry that a bounded table has no room for.
#[derive(Debug)]
pub struct TableFull;

/// Whether two hellos differ in more than their digests, padding and numbers, on which no link's
/// state depends directly.
fn differs_for_links(old: &Hello, new: &Hello) -> bool {
    let old_brought_up_to_date = Hello {
        digest: new.digest,
        announcement_digest: new.announcement_digest,
        padded_to: new.padded_to,
        padded_count: new.padded_count,
        number: new.number,
        ..*old
    };
    *new != old_brought_up_to_date
}
