//! The state of the link to each seat of one switch, derived from the peers that are heard.
//!
//! A link is up only while each end hears the other and says so, as in OSPF's two-way check.

use dpillar_forwarding::Time;
use dpillar_topology::{Port, Seat, SeatSet};
use dpillar_wire::Mac;

use super::link_damping::LinkDamping;
use super::peers::{Peer, PeerId, Peers};
use super::wiring;
use crate::output::LinkState;
use crate::settings::Settings;

/// The link from this server to one seat of a switch.
#[derive(Clone, Copy, Debug, Default)]
pub struct Link {
    pub state: LinkState,
    /// When the link entered its state.
    pub since: Time,
    /// The NIC in this seat, if exactly one verified peer is there.
    pub peer: Option<PeerId>,
    damping: LinkDamping,
}

/// The links of one port, and what is derived from them all.
pub struct Links {
    own_seat: Seat,
    /// One link for each seat of the switch, indexed by seat.
    links: Vec<Link>,
    /// The seats whose servers exist, this server's own among them.
    pub expected: SeatSet,
    /// The seats that are not `expected`, but in which a server is heard that expects to carry
    /// traffic.
    pub outsiders: SeatSet,
    /// Since when there has been any outsider.
    pub outsiders_since: Option<Time>,
    /// The seats that this server is willing to use.
    pub offers: SeatSet,
    /// The seats that are up, and this server's own.
    pub reaches: SeatSet,
    /// Whether every neighbour in `reaches` says that it reaches the very same seats.
    pub unanimous: bool,
    /// How many verified peers do not belong on this switch.
    pub mismatched_nics: usize,
}

/// A link that came up, or stopped being up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkChange {
    pub seat: Seat,
    pub state: LinkState,
    /// Whether the change is no failure: the neighbour said goodbye or is no longer a member, or
    /// this server is still settling.
    pub is_graceful: bool,
}

/// Which seats of a switch the peers of one port claim.
struct Seating<'a> {
    /// The verified peer in each seat, indexed by seat. Of several, it is the last.
    verified: Vec<Option<(PeerId, &'a Peer)>>,
    /// The seats that two verified peers claim, or whose link has a shared MAC address at one end.
    contested: SeatSet,
    /// The seats that an unverified peer claims.
    unverified: SeatSet,
    /// How many verified peers fit no seat.
    mismatched_nics: usize,
}

impl Links {
    /// The links of a switch with `n` seats, all down.
    pub fn new(n: u32, own_seat: Seat, expected: SeatSet) -> Self {
        Self {
            own_seat,
            links: vec![Link::default(); n as usize],
            expected,
            outsiders: SeatSet::EMPTY,
            outsiders_since: None,
            offers: SeatSet::EMPTY,
            reaches: SeatSet::only(own_seat),
            unanimous: true,
            mismatched_nics: 0,
        }
    }

    /// Sets which seats' servers exist from now on. Call [`Self::update`] next.
    pub fn set_expected(&mut self, seats: SeatSet, now: Time) {
        for seat in (seats - self.expected).iter() {
            self.links[usize::from(seat)] = Link {
                since: now,
                ..Link::default()
            };
        }
        self.expected = seats;
    }

    /// The link to every seat whose server exists, except this server's own.
    pub fn iter(&self) -> impl Iterator<Item = (Seat, &Link)> {
        (0..=Seat::MAX)
            .zip(&self.links)
            .filter(|(seat, _)| *seat != self.own_seat && self.expected.contains(*seat))
    }

    pub fn get(&self, seat: Seat) -> &Link {
        &self.links[usize::from(seat)]
    }

    /// Whether no link is up.
    pub fn is_alone(&self) -> bool {
        self.reaches.len() == 1
    }

    /// When the first damped link may be used again.
    pub fn next_release(&self) -> Option<Time> {
        let damped = self
            .links
            .iter()
            .filter(|link| link.state == LinkState::Damped);
        damped.map(|link| link.damping.held_until).min()
    }

    /// Derives the state of every link from `peers`, and returns those that came up or stopped
    /// being up. While this server `is_settling`, the loss of a link does not count as a flap.
    pub fn update(
        &mut self,
        settings: &Settings,
        port: Port,
        own_mac: Option<Mac>,
        peers: &Peers,
        now: Time,
        is_settling: bool,
    ) -> Vec<LinkChange> {
        let seating = Seating::new(self.links.len(), settings, port, own_mac, peers);
        self.mismatched_nics = seating.mismatched_nics;
        self.find_outsiders(&seating, now);
        let was_offered = std::mem::replace(&mut self.offers, SeatSet::EMPTY);
        self.reaches = SeatSet::only(self.own_seat);
        let mut changes = Vec::new();
        for seat in (0..=Seat::MAX).take(self.links.len()) {
            changes.extend(self.update_link(seat, &seating, was_offered, now, is_settling));
        }
        let mut neighbors = self.reaches.iter().filter_map(|seat| seating.peer(seat));
        self.unanimous = neighbors.all(|(_, peer)| peer.hello.reaches == self.reaches);
        changes
    }

    /// Updates one link, with flap damping, and adds its seat to `offers` and `reaches` as it
    /// deserves. Returns the change if it came up or stopped being up.
    fn update_link(
        &mut self,
        seat: Seat,
        seating: &Seating,
        was_offered: SeatSet,
        now: Time,
        is_settling: bool,
    ) -> Option<LinkChange> {
        let exists = self.expected.contains(seat);
        let (found, mut state) = if exists {
            (
                seating.peer(seat),
                seating.undamped_state(seat, self.own_seat),
            )
        } else {
            (None, LinkState::Down)
        };
        let leaving = found.is_some_and(|(_, peer)| peer.hello.leaving);
        let is_graceful = leaving || is_settling || !exists;

        let link = &mut self.links[usize::from(seat)];
        let was_up = link.state == LinkState::Up;
        let is_usable = found.is_some() && matches!(state, LinkState::Up | LinkState::OneWay);
        link.damping.note_heard(is_usable, now);
        let fails_again = link.state == LinkState::Damped && !is_usable;
        if (fails_again || (was_up && state != LinkState::Up)) && !is_graceful {
            link.damping.record_flap(now);
        }
        if is_usable {
            if !was_offered.contains(seat) && link.state != LinkState::Damped && !is_graceful {
                link.damping.hold_down(now);
            }
            if now < link.damping.held_until {
                state = LinkState::Damped;
            } else {
                self.offers.insert(seat);
            }
        }
        if link.state != state {
            link.state = state;
            link.since = now;
        }
        link.peer = match state {
            LinkState::Duplicate => None,
            _ => found.map(|(id, _)| id),
        };
        let is_up = state == LinkState::Up;
        if is_up {
            self.reaches.insert(seat);
        }
        (is_up != was_up).then_some(LinkChange {
            seat,
            state,
            is_graceful,
        })
    }

    /// Notes which peers are not members.
    fn find_outsiders(&mut self, seating: &Seating, now: Time) {
        self.outsiders = SeatSet::EMPTY;
        for (seat, found) in (0..=Seat::MAX).zip(&seating.verified) {
            let Some((_, Peer { hello, .. })) = found.filter(|(_, peer)| !peer.hello.leaving)
            else {
                continue;
            };
            if !self.expected.contains(seat) && !hello.stub {
                self.outsiders.insert(seat);
            }
        }
        let since = self.outsiders_since.unwrap_or(now);
        self.outsiders_since = (!self.outsiders.is_empty()).then_some(since);
    }
}

impl<'a> Seating<'a> {
    fn new(
        seats: usize,
        settings: &Settings,
        port: Port,
        own_mac: Option<Mac>,
        peers: &'a Peers,
    ) -> Self {
        let mut seating = Self {
            verified: vec![None; seats],
            contested: SeatSet::EMPTY,
            unverified: SeatSet::EMPTY,
            mismatched_nics: 0,
        };
        // A switch sends the frames for an address to whoever used it last, so none can be trusted
        // to reach a NIC whose address is shared.
        let own_mac_is_shared = own_mac.is_some_and(|mac| peers.count_with_mac(mac) > 0);
        for (&id, peer) in &peers.verified {
            let Ok(seat) = wiring::seat(settings, port, id.server, &peer.hello) else {
                seating.mismatched_nics += 1;
                continue;
            };
            let was_taken = seating.verified[usize::from(seat)]
                .replace((id, peer))
                .is_some();
            if was_taken || own_mac_is_shared || peers.count_with_mac(id.mac) > 1 {
                seating.contested.insert(seat);
            }
        }
        for (id, peer) in &peers.unverified {
            if !peer.hello.leaving
                && let Ok(seat) = wiring::seat(settings, port, id.server, &peer.hello)
            {
                seating.unverified.insert(seat);
            }
        }
        seating
    }

    fn peer(&self, seat: Seat) -> Option<(PeerId, &'a Peer)> {
        self.verified[usize::from(seat)]
    }

    /// The state that the link from `own_seat` to `seat` would have without flap damping.
    fn undamped_state(&self, seat: Seat, own_seat: Seat) -> LinkState {
        match self.peer(seat) {
            _ if self.contested.contains(seat) => LinkState::Duplicate,
            None if self.unverified.contains(seat) => LinkState::OneWay,
            None => LinkState::Down,
            Some((_, peer)) if peer.hello.leaving => LinkState::Down,
            Some((_, peer)) if let Some(shape) = peer.proof.fault => shape.failed_state(),
            Some((_, peer)) if peer.hello.offers.contains(own_seat) => LinkState::Up,
            Some(_) => LinkState::OneWay,
        }
    }
}
