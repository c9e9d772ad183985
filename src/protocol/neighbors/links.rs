//! The state of the link to each seat of one switch, worked out from the NICs that are heard.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::peers::{Peer, PeerId, Peers};
use crate::protocol::cabling::wiring;
use crate::protocol::{Settings, Time};
use crate::topology::{Port, Seat, SeatSet};
use crate::wire::Mac;
use crate::wire::control::MembershipDigest;

/// A link that has failed this often lately is left unused for a while.
const FLAPS_ALLOWED: u32 = 2;
/// One failure is forgiven in this time.
const FLAP_DECAY: Duration = Duration::from_secs(10);
/// The first hold-down. Each further failure doubles it, three times at most.
const HOLD_DOWN: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LinkState {
    Up,
    #[default]
    Down,
    /// It is heard, but does not hear this server or will not use the link.
    OneWay,
    /// It has failed too often lately.
    Damped,
    /// Small frames pass but full ones do not.
    SmallMtu,
    /// Two NICs claim the seat, or one end of the link shares its MAC address with another NIC.
    Duplicate,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Link {
    pub state: LinkState,
    pub since: Time,
    /// The NIC in this seat, if exactly one has proved itself.
    pub peer: Option<PeerId>,
    flaps: u32,
    last_flap: Time,
    held_until: Time,
}

pub struct Links {
    own: Seat,
    /// By seat.
    links: Vec<Link>,
    /// The seats whose servers exist, this server's own among them.
    pub expected: SeatSet,
    /// The other seats in which a server is heard that expects to carry traffic, and since when
    /// there has been any.
    pub outsiders: SeatSet,
    pub outsiders_since: Option<Time>,
    /// Whether some server here is configured with another membership.
    pub dissent: bool,
    /// The seats that this server is willing to use.
    pub offers: SeatSet,
    /// The seats that are up, and this server's own.
    pub reaches: SeatSet,
    /// Whether all of those report reaching the very same seats.
    pub unanimous: bool,
    /// How many NICs are heard that do not belong.
    pub mismatched_nics: usize,
}

/// A link went up or stopped being up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Change {
    pub seat: Seat,
    pub state: LinkState,
    /// The neighbour said goodbye, or this server is to blame.
    pub expected: bool,
}

impl LinkState {
    pub const ALL: [Self; 6] = [
        Self::Up,
        Self::Down,
        Self::OneWay,
        Self::Damped,
        Self::SmallMtu,
        Self::Duplicate,
    ];

    pub fn label(self) -> &'static str {
        ["up", "down", "one_way", "damped", "small_mtu", "duplicate"][self as usize]
    }
}

impl Links {
    pub fn new(n: u32, own: Seat, expected: SeatSet) -> Self {
        let (links, reaches) = (vec![Link::default(); n as usize], SeatSet::only(own));
        Self {
            own,
            links,
            expected,
            outsiders: SeatSet::EMPTY,
            outsiders_since: None,
            dissent: false,
            offers: SeatSet::EMPTY,
            reaches,
            unanimous: true,
            mismatched_nics: 0,
        }
    }

    /// Says which seats' servers exist from now on. Call [`Self::refresh`] next.
    pub fn expect(&mut self, seats: SeatSet, now: Time) {
        for seat in (seats - self.expected).iter() {
            self.links[usize::from(seat)] = Link {
                since: now,
                ..Link::default()
            };
        }
        self.expected = seats;
    }

    /// Every seat whose server exists, but this server's own.
    pub fn iter(&self) -> impl Iterator<Item = (Seat, &Link)> {
        (0..=Seat::MAX)
            .zip(&self.links)
            .filter(|(seat, _)| *seat != self.own && self.expected.contains(*seat))
    }

    pub fn get(&self, seat: Seat) -> &Link {
        &self.links[usize::from(seat)]
    }

    pub fn is_alone(&self) -> bool {
        self.reaches.len() == 1
    }

    /// When a damped link may be used again.
    pub fn next_release(&self) -> Option<Time> {
        let damped = self
            .links
            .iter()
            .filter(|link| link.state == LinkState::Damped);
        damped.map(|link| link.held_until).min()
    }

    /// Works every state out again. `excused` says that this server has only now woken up.
    pub fn refresh(
        &mut self,
        settings: &Settings,
        port: Port,
        own_mac: Option<Mac>,
        peers: &Peers,
        now: Time,
        excused: bool,
    ) -> Vec<Change> {
        let mut seated: Vec<Option<(PeerId, &Peer)>> = vec![None; self.links.len()];
        let (mut contested, mut changes) = (SeatSet::EMPTY, Vec::new());
        self.mismatched_nics = 0;
        // A switch sends the frames for an address to whoever used it last, so none can be trusted
        // to reach a NIC whose address is shared.
        let own_mac_is_shared = own_mac.is_some_and(|mac| peers.holders(mac) > 0);
        for (&id, peer) in &peers.verified {
            let Ok(seat) = wiring::seat(settings, port, id.server, &peer.hello) else {
                self.mismatched_nics += 1;
                continue;
            };
            let taken = seated[usize::from(seat)].replace((id, peer)).is_some();
            if taken || own_mac_is_shared || peers.holders(id.mac) > 1 {
                contested.insert(seat);
            }
        }
        self.compare_memberships(settings, &seated, now);
        let callers = peers.callers.iter().filter(|(_, it)| !it.hello.leaving);
        let calling: SeatSet = callers
            .filter_map(|(id, caller)| wiring::seat(settings, port, id.server, &caller.hello).ok())
            .collect();
        (self.offers, self.reaches) = (SeatSet::EMPTY, SeatSet::only(self.own));
        for (seat, link) in (0..=Seat::MAX).zip(&mut self.links) {
            let exists = self.expected.contains(seat);
            let found = seated[usize::from(seat)].filter(|_| exists);
            let leaving = found.is_some_and(|(_, peer)| peer.hello.leaving);
            let mut state = match found {
                _ if !exists => LinkState::Down,
                _ if contested.contains(seat) => LinkState::Duplicate,
                None if calling.contains(seat) => LinkState::OneWay,
                None => LinkState::Down,
                Some(_) if leaving => LinkState::Down,
                Some((_, peer)) if peer.small_mtu => LinkState::SmallMtu,
                Some((_, peer)) if peer.hello.offers.contains(self.own) => LinkState::Up,
                Some(_) => LinkState::OneWay,
            };
            let expected = leaving || excused || !exists;
            if link.state == LinkState::Up && state != LinkState::Up && !expected {
                link.flapped(now);
            }
            if found.is_some() && matches!(state, LinkState::Up | LinkState::OneWay) {
                if now < link.held_until {
                    state = LinkState::Damped;
                } else {
                    self.offers.insert(seat);
                }
            }
            if state == LinkState::Up {
                self.reaches.insert(seat);
            }
            if (link.state == LinkState::Up) != (state == LinkState::Up) {
                changes.push(Change {
                    seat,
                    state,
                    expected,
                });
            }
            if link.state != state {
                (link.state, link.since) = (state, now);
            }
            link.peer = found
                .map(|(id, _)| id)
                .filter(|_| state != LinkState::Duplicate);
        }
        let mut others = self
            .reaches
            .iter()
            .filter_map(|seat| seated[usize::from(seat)]);
        self.unanimous = others.all(|(_, peer)| peer.hello.reaches == self.reaches);
        changes
    }

    fn compare_memberships(
        &mut self,
        settings: &Settings,
        seated: &[Option<(PeerId, &Peer)>],
        now: Time,
    ) {
        let own = MembershipDigest::of(&settings.members);
        (self.dissent, self.outsiders) = (false, SeatSet::EMPTY);
        for (seat, found) in (0..=Seat::MAX).zip(seated) {
            let Some((_, Peer { hello, .. })) = found.filter(|(_, it)| !it.hello.leaving) else {
                continue;
            };
            self.dissent |= hello.configured() != own;
            if !self.expected.contains(seat) && !hello.stub {
                self.outsiders.insert(seat);
            }
        }
        let since = self.outsiders_since.unwrap_or(now);
        self.outsiders_since = (!self.outsiders.is_empty()).then_some(since);
    }
}

impl Link {
    fn flapped(&mut self, now: Time) {
        let forgiven = (now - self.last_flap).div_duration_f32(FLAP_DECAY) as u32;
        self.flaps = (self.flaps.saturating_sub(forgiven) + 1).min(FLAPS_ALLOWED + 4);
        self.last_flap = now;
        if let Some(excess) = self.flaps.checked_sub(FLAPS_ALLOWED + 1) {
            self.held_until = now + HOLD_DOWN * (1 << excess);
        }
    }
}
