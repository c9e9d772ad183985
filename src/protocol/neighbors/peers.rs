//! The NICs heard on one port, and whether their frames are fresh.
//!
//! A NIC counts only once it has answered a challenge. That proves the cable works both ways, and
//! it defeats replay without a clock or stored state: no recording holds the answer, and from
//! then on the NIC's session and counter must follow on.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use super::replay::ReplayWindow;
use crate::protocol::Time;
use crate::protocol::flooding::ByTopic;
use crate::protocol::loss::Meter;
use crate::topology::Server;
use crate::wire::Mac;
use crate::wire::control::{Frame, Hello, LossRate};

/// NICs remembered on one port, of each kind: twice the ports of the largest switch.
pub const MAX_PEERS: usize = 512;
/// Padded hellos missed in a row, while small ones arrive, that show an MTU to be too small.
const PADDED_MISSES: u8 = 4;
/// The least time between two challenges to one NIC.
const CHALLENGE_GAP: Duration = Duration::from_millis(5);
/// How long a challenge can be answered. An answer that somebody held back for longer would open
/// the way for a recording of all that followed it.
const CHALLENGE_LIFE: Duration = Duration::from_secs(1);

/// On a busy port, a NIC is asked directly once this share of its hold time has passed in silence,
/// and then again and again: 24 more chances to be heard, and no later verdict.
const FIRST_ASK: f32 = 0.6;
const ASKS_PER_HOLD: u32 = 60;

#[derive(Default)]
pub struct Peers {
    /// So much data is arriving that the switch may be dropping frames for want of room.
    pub busy: bool,
    pub verified: BTreeMap<PeerId, Peer>,
    /// Heard, but yet to answer.
    pub callers: BTreeMap<PeerId, UnverifiedPeer>,
}

/// A MAC address alone does not tell NICs apart, since two servers can be given the same one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PeerId {
    pub mac: Mac,
    /// The identity that it claims.
    pub server: Server,
}

pub struct Peer {
    pub hello: Hello,
    pub heard: Time,
    pub expires: Time,
    /// When to ask for what it knows, if its digest still differs then. A new NIC is asked at once.
    pub summary_at: ByTopic<Option<Time>>,
    session: u64,
    window: ReplayWindow,
    /// The counter of the answer that proved the session. Nothing proves an earlier frame fresh.
    handshake_counter: u64,
    pub meter: Meter,
    hello_counter: u64,
    /// The count in the last padded hello that arrived.
    padded_count: u8,
    pub small_mtu: bool,
    /// Its padded hellos went missing while the port was busy, which proves nothing.
    pub doubtful_mtu: bool,
    ask_at: Time,
}

pub struct UnverifiedPeer {
    /// Its hello was signed, whether or not this server has a key to check that with.
    pub signed: bool,
    pub hello: Hello,
    pub expires: Time,
    nonce: u64,
    nonce_expires: Time,
    next_challenge: Time,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Freshness {
    /// From this NIC, and not seen before.
    Fresh(PeerId),
    /// Not seen before, but sent before the handshake. An answer can overtake a routine hello,
    /// which waits in another socket, so this is no sign of a replay.
    Overtaken,
    Replayed,
    /// From no verified session.
    Unknown,
}

impl PeerId {
    /// The sender of a frame that crosses one switch.
    pub fn of(frame: &Frame) -> Self {
        Self {
            mac: frame.from,
            server: frame.route.source,
        }
    }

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

    pub fn outbound_loss(&self, now: Time) -> Option<LossRate> {
        self.hello.number.map(|_| self.meter.outbound_loss(now))
    }
}

impl Peers {
    pub fn meter(&mut self, id: PeerId) -> Option<&mut Meter> {
        Some(&mut self.verified.get_mut(&id)?.meter)
    }

    /// Whether a NIC's release reads the messages about loss.
    pub fn measures_loss(&self, id: PeerId) -> bool {
        self.verified
            .get(&id)
            .is_some_and(|it| it.hello.number.is_some())
    }

    pub fn check(&mut self, frame: &Frame) -> Freshness {
        let mut candidates = self.verified.range_mut(PeerId::all_with(frame.from));
        match candidates.find(|(_, peer)| peer.session == frame.session) {
            None => Freshness::Unknown,
            Some((&id, peer)) => {
                if !peer.window.admit(frame.counter) {
                    Freshness::Replayed
                } else if frame.counter < peer.handshake_counter {
                    Freshness::Overtaken
                } else {
                    Freshness::Fresh(id)
                }
            }
        }
    }

    /// The NICs that have proved themselves and not said goodbye.
    pub fn present(&self) -> impl Iterator<Item = (PeerId, &Peer)> {
        let peers = self.verified.iter().map(|(&id, peer)| (id, peer));
        peers.filter(|(_, peer)| !peer.hello.leaving)
    }

    /// How many of those have this address.
    pub fn holders(&self, mac: Mac) -> usize {
        let peers = self.verified.range(PeerId::all_with(mac));
        peers.filter(|(_, peer)| !peer.hello.leaving).count()
    }

    /// Whether another server is heard from the same address, proved or not.
    pub fn may_share_address(&self, id: PeerId) -> bool {
        let verified = self.verified.range(PeerId::all_with(id.mac));
        let callers = self.callers.range(PeerId::all_with(id.mac));
        let mut heard = verified.map(|it| it.0).chain(callers.map(|it| it.0));
        heard.any(|other| *other != id)
    }

    /// Takes a fresh hello. Returns whether anything changed that a link's state depends on.
    pub fn update(&mut self, id: PeerId, frame: &Frame, hello: Hello, now: Time) -> bool {
        let newest = |peer: &&mut Peer| frame.counter > peer.hello_counter;
        let Some(peer) = self.verified.get_mut(&id).filter(newest) else {
            return false;
        };
        let was_small = peer.small_mtu;
        if hello.padded_to > 0 {
            peer.padded_count = hello.padded_count;
            (peer.small_mtu, peer.doubtful_mtu) = (false, false);
        }
        let missed = hello.padded_count.wrapping_sub(peer.padded_count) >= PADDED_MISSES;
        if missed && self.busy {
            (peer.padded_count, peer.doubtful_mtu) = (hello.padded_count, true);
        } else {
            peer.small_mtu |= missed;
        }
        let Hello {
            digest,
            announcement_digest,
            padded_to,
            padded_count,
            number,
            ..
        } = hello;
        let same = hello
            == Hello {
                digest,
                announcement_digest,
                padded_to,
                padded_count,
                number,
                ..peer.hello
            };
        (peer.hello, peer.hello_counter) = (hello, frame.counter);
        (peer.heard, peer.expires) = (now, now + hello.hold);
        peer.ask_at = now + hello.hold.mul_f32(FIRST_ASK);
        !same || was_small != peer.small_mtu
    }

    /// Notes a hello from an unknown session. Returns the nonce to challenge it with, if it is
    /// time to; `Err` if the table is full.
    pub fn call(
        &mut self,
        id: PeerId,
        hello: Hello,
        signed: bool,
        now: Time,
        draw: impl FnOnce() -> u64,
    ) -> Result<Option<u64>, TableFull> {
        let old = self.callers.get(&id);
        if old.is_none() && self.callers.len() >= MAX_PEERS {
            return Err(TableFull);
        }
        let (nonce, nonce_expires, due) = match old.filter(|old| now < old.nonce_expires) {
            Some(old) => (old.nonce, old.nonce_expires, old.next_challenge),
            None => (draw(), now + CHALLENGE_LIFE, now),
        };
        let next_challenge = if now >= due { now + CHALLENGE_GAP } else { due };
        self.callers.insert(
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

    /// Takes an answer. Returns whether it began a session.
    pub fn answer(&mut self, frame: &Frame, nonce: u64, hello: Hello, now: Time) -> bool {
        let id = PeerId::of(frame);
        if self
            .callers
            .get(&id)
            .is_none_or(|caller| caller.nonce != nonce || now >= caller.nonce_expires)
        {
            return false;
        }
        // A caller that was only a recording stays, so that the next one finds its rate limit.
        if self
            .verified
            .get(&id)
            .is_some_and(|peer| peer.session == frame.session)
        {
            return false;
        }
        self.callers.remove(&id);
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
            meter: Meter::default(),
            hello_counter: frame.counter,
            padded_count: hello.padded_count,
            small_mtu: false,
            doubtful_mtu: false,
            ask_at: now + hello.hold.mul_f32(FIRST_ASK),
        };
        self.verified.len() < MAX_PEERS && self.verified.insert(id, peer).is_none()
    }

    /// Forgets NICs that have fallen silent. Returns whether there were any.
    pub fn expire(&mut self, now: Time) -> bool {
        let before = self.verified.len() + self.callers.len();
        self.verified.retain(|_, peer| peer.expires > now);
        self.callers.retain(|_, caller| caller.expires > now);
        before != self.verified.len() + self.callers.len()
    }

    /// Does not hold time that this server was not listening against its neighbours.
    pub fn excuse(&mut self, time: Duration) {
        for peer in self.verified.values_mut() {
            (peer.expires, peer.ask_at) = (peer.expires + time, peer.ask_at + time);
        }
    }

    /// The NICs to ask now whether they are still there.
    pub fn overdue(&mut self, now: Time) -> Vec<PeerId> {
        let peers = self.verified.iter_mut();
        let due = peers.filter(|(_, peer)| self.busy && !peer.hello.leaving && now >= peer.ask_at);
        let ask = |(&id, peer): (_, &mut Peer)| {
            peer.ask_at = now + (peer.hello.hold / ASKS_PER_HOLD).max(Duration::from_millis(1));
            id
        };
        due.map(ask).collect()
    }

    /// When a NIC is next to be asked, or given up.
    pub fn deadline(&self) -> Option<Time> {
        let next = |peer: &Peer| match self.busy && !peer.hello.leaving {
            true => peer.ask_at.min(peer.expires),
            false => peer.expires,
        };
        self.verified.values().map(next).min()
    }
}

#[derive(Debug)]
pub struct TableFull;
