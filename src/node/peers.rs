//! The NICs heard on one port, by MAC address, and whether their frames are fresh.
//!
//! A NIC counts only once it has answered a challenge. That proves the cable works both ways, and
//! it defeats replay without a clock or stored state: no recording holds the answer, and from
//! then on the NIC's session and counter must follow on.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Time;
use crate::topology::Server;
use crate::wire::Mac;
use crate::wire::control::{Frame, Hello};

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
    pub verified: BTreeMap<Mac, Peer>,
    /// Heard, but yet to answer.
    pub callers: BTreeMap<Mac, Caller>,
}

pub struct Peer {
    pub server: Server,
    pub hello: Hello,
    pub heard: Time,
    pub expires: Time,
    /// Since when its fault map has differed from ours.
    pub differs_since: Option<Time>,
    session: u64,
    window: Window,
    hello_counter: u64,
    /// The count in the last padded hello that arrived.
    padded_count: u8,
    pub small_mtu: bool,
    /// Its padded hellos went missing while the port was busy, which proves nothing.
    pub doubtful_mtu: bool,
    ask_at: Time,
}

pub struct Caller {
    pub server: Server,
    pub hello: Hello,
    pub expires: Time,
    nonce: u64,
    nonce_expires: Time,
    next_challenge: Time,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Freshness {
    Fresh,
    Replayed,
    /// From no verified session.
    Unknown,
}

/// The counters seen among the last 64, so that frames may overtake each other.
struct Window {
    highest: u64,
    seen: u64,
}

impl Peers {
    pub fn check(&mut self, frame: &Frame) -> Freshness {
        match self
            .verified
            .get_mut(&frame.from)
            .filter(|peer| peer.session == frame.session)
        {
            None => Freshness::Unknown,
            Some(peer) => {
                if peer.window.admit(frame.counter) {
                    Freshness::Fresh
                } else {
                    Freshness::Replayed
                }
            }
        }
    }

    /// Takes a fresh hello. Returns whether anything changed that a link's state depends on.
    pub fn update(&mut self, frame: &Frame, hello: Hello, now: Time) -> bool {
        let newest = |peer: &&mut Peer| frame.counter > peer.hello_counter;
        let Some(peer) = self.verified.get_mut(&frame.from).filter(newest) else {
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
            padded_to,
            padded_count,
            ..
        } = hello;
        let same = hello
            == Hello {
                digest,
                padded_to,
                padded_count,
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
        frame: &Frame,
        hello: Hello,
        now: Time,
        draw: impl FnOnce() -> u64,
    ) -> Result<Option<u64>, TableFull> {
        let old = self.callers.get(&frame.from);
        if old.is_none() && self.callers.len() >= MAX_PEERS {
            return Err(TableFull);
        }
        let (nonce, nonce_expires, due) = match old.filter(|old| now < old.nonce_expires) {
            Some(old) => (old.nonce, old.nonce_expires, old.next_challenge),
            None => (draw(), now + CHALLENGE_LIFE, now),
        };
        let next_challenge = if now >= due { now + CHALLENGE_GAP } else { due };
        let (server, expires) = (frame.route.source, now + hello.hold);
        self.callers.insert(
            frame.from,
            Caller {
                server,
                hello,
                expires,
                nonce,
                nonce_expires,
                next_challenge,
            },
        );
        Ok((now >= due).then_some(nonce))
    }

    /// Takes an answer. Returns whether it began a session.
    pub fn answer(&mut self, frame: &Frame, nonce: u64, hello: Hello, now: Time) -> bool {
        if self
            .callers
            .get(&frame.from)
            .is_none_or(|caller| caller.nonce != nonce || now >= caller.nonce_expires)
        {
            return false;
        }
        // A caller that was only a recording stays, so that the next one finds its rate limit.
        if self
            .verified
            .get(&frame.from)
            .is_some_and(|peer| peer.session == frame.session)
        {
            return false;
        }
        self.callers.remove(&frame.from);
        // The same session at another address is a NIC whose address was changed.
        self.verified
            .retain(|&mac, peer| mac != frame.from && peer.session != frame.session);
        let peer = Peer {
            server: frame.route.source,
            hello,
            heard: now,
            expires: now + hello.hold,
            differs_since: Some(Time::ZERO),
            session: frame.session,
            window: Window {
                highest: frame.counter,
                seen: u64::MAX,
            },
            hello_counter: frame.counter,
            padded_count: hello.padded_count,
            small_mtu: false,
            doubtful_mtu: false,
            ask_at: now + hello.hold.mul_f32(FIRST_ASK),
        };
        self.verified.len() < MAX_PEERS && self.verified.insert(frame.from, peer).is_none()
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
    pub fn overdue(&mut self, now: Time) -> Vec<(Mac, Server)> {
        let peers = self.verified.iter_mut();
        let due = peers.filter(|(_, peer)| self.busy && !peer.hello.leaving && now >= peer.ask_at);
        let ask = |(&mac, peer): (_, &mut Peer)| {
            peer.ask_at = now + (peer.hello.hold / ASKS_PER_HOLD).max(Duration::from_millis(1));
            (mac, peer.server)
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

impl Window {
    fn admit(&mut self, counter: u64) -> bool {
        if counter > self.highest {
            let step = u32::try_from(counter - self.highest).unwrap_or(u32::MAX);
            (self.highest, self.seen) = (counter, self.seen.unbounded_shl(step) | 1);
            return true;
        }
        let age = self.highest - counter;
        let unseen = age < 64 && self.seen >> age & 1 == 0;
        if unseen {
            self.seen |= 1 << age;
        }
        unseen
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_counter_is_admitted_once_and_none_from_before_the_handshake() {
        let mut window = Window {
            highest: 10,
            seen: u64::MAX,
        };
        let admitted = [9, 10, 13, 11, 11, 13, 12, 200, 136, 137, u64::MAX, 200]
            .map(|counter| window.admit(counter));
        assert_eq!(admitted.map(u8::from), [0, 0, 1, 1, 0, 0, 1, 1, 0, 1, 1, 0]);
    }
}
