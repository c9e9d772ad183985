//! One of the server's two ports: its NIC, whom it hears, and what it has yet to send.

use std::collections::BTreeMap;
use std::time::Duration;

use super::cabling::wiring;
use super::cabling::wiring::Claim;
use super::flooding::{Backlog, ByTopic};
use super::loss::{Avoidance, Cable, LoadMeter};
use super::neighbors::links::{Link, LinkState, Links};
use super::neighbors::peers::{Peer, PeerId, Peers};
use super::token_bucket::TokenBucket;
use super::{Nic, Settings, Time, loss, next_multiple};
use crate::forwarding::{Adjacency, PortAdjacencies, sender_key};
use crate::topology::{Port, Seat, SeatSet, Server, Switch};
use crate::wire::control::{Hello, Location, MembershipDigest, PageId, Subject, Symptom};
use crate::wire::{HEADER_LEN, ethernet};

/// A change is announced at once, but no more often than this.
const HELLO_GAP: Duration = Duration::from_millis(2);
/// The least time between two hellos that are padded to the MTU.
const PADDED_GAP: Duration = Duration::from_millis(450);
/// How long a frame that failed authentication is remembered, unless hellos are rarer still.
const REFUSED_MEMORY: Duration = Duration::from_secs(3);

pub struct PortState {
    pub port: Port,
    pub switch: Switch,
    pub seat: Seat,
    /// `None` while it is missing or has no carrier.
    pub nic: Option<Nic>,
    pub session: u64,
    pub counter: u64,
    pub peers: Peers,
    pub links: Links,
    pub records_to_flood: Backlog<Subject>,
    pub pages_to_flood: Backlog<PageId>,
    /// When pages were last sent or received here.
    pub pages_seen_at: Time,
    /// Since when the fault map has been wrong about this port.
    pub misreported_since: Option<Time>,
    pub reports: TokenBucket,
    pub next_summary: ByTopic<Time>,
    /// Where the server's other NIC seems to be, while that may help to settle a disagreement here.
    pub other_nic: Option<Location>,
    /// What its hellos say of the server: see [`Hello`].
    pub membership: Option<MembershipDigest>,
    pub stub: bool,
    pub cable: Cable,
    pub avoidance: Avoidance,
    pub load_meter: LoadMeter,
    pub train_replies: TokenBucket,
    /// Senders whose frames fail authentication: one for each seat that they claim, and one for
    /// all that claim none.
    refused: BTreeMap<Option<Seat>, Refused>,
    regular_at: Time,
    extra_at: Option<Time>,
    last_hello: Time,
    padded_at: Time,
    padded_count: u8,
    hello_number: u16,
}

/// A sender whose frames fail authentication. Nothing proves that it is who it says.
#[derive(Clone, Copy)]
pub struct Refused {
    pub sender: PeerId,
    pub signed: bool,
    until: Time,
}

impl PortState {
    pub fn new(settings: &Settings, port: Port, session: u64) -> Self {
        let (fabric, members) = (settings.addressing.fabric(), &settings.members);
        let (switch, seat) = fabric.cable(settings.identity, port);
        Self {
            port,
            switch,
            seat,
            nic: None,
            session,
            counter: 0,
            peers: Peers::default(),
            links: Links::new(fabric.n(), seat, members.seats(switch)),
            other_nic: None,
            membership: (!members.is_whole()).then(|| MembershipDigest::of(members)),
            stub: true,
            cable: Cable::default(),
            avoidance: Avoidance::default(),
            load_meter: LoadMeter::default(),
            train_replies: TokenBucket::new(loss::REPLY_PERIOD, loss::REPLY_BURST),
            refused: BTreeMap::new(),
            records_to_flood: Backlog::new(),
            pages_to_flood: Backlog::new(),
            pages_seen_at: Time::ZERO,
            misreported_since: None,
            reports: TokenBucket::new(Duration::from_millis(100), 10),
            next_summary: ByTopic::default(),
            regular_at: Time::ZERO,
            extra_at: None,
            last_hello: Time::ZERO,
            padded_at: Time::ZERO,
            padded_count: 0,
            hello_number: 0,
        }
    }

    pub fn hello(&self, settings: &Settings, digests: ByTopic<u64>) -> Hello {
        Hello {
            fabric: settings.addressing.fabric(),
            port: self.port,
            leaving: false,
            stub: self.stub,
            routing: Some(settings.routing),
            hold: settings.timers.hold(),
            mtu: self.nic.map_or(0, |nic| nic.mtu),
            padded_to: 0,
            padded_count: self.padded_count,
            digest: digests.faults,
            ipv4: settings.addressing.ipv4_prefix(),
            ipv6: settings.addressing.ipv6_prefix(),
            offers: self.links.offers,
            reaches: self.links.reaches,
            other_nic: self.other_nic,
            membership: self.membership,
            reads_announcements: true,
            announcement_digest: digests.announcements,
            number: Some(self.hello_number),
        }
    }

    /// Of several senders the first is kept while it lasts, so that the report holds still.
    pub fn note_refused(&mut self, settings: &Settings, sender: PeerId, signed: bool, now: Time) {
        let seat = wiring::seat_on(settings.addressing.fabric(), self.switch, sender.server);
        let replaceable = |old: &Refused| old.sender == sender || old.until <= now;
        if self.refused.get(&seat).is_none_or(replaceable) {
            let until = now + REFUSED_MEMORY.max(settings.timers.hold());
            self.refused.insert(
                seat,
                Refused {
                    sender,
                    signed,
                    until,
                },
            );
        }
    }

    /// The senders that were refused lately, each with the seat that it claims.
    pub fn refused(&self, now: Time) -> impl Iterator<Item = (Option<Seat>, Refused)> {
        let all = self.refused.iter().map(|(&seat, &refused)| (seat, refused));
        all.filter(move |(_, refused)| now < refused.until)
    }

    /// What the NICs that have proved themselves say.
    pub fn heard(&self) -> impl Iterator<Item = Claim> {
        self.peers.present().map(|(id, peer)| Claim {
            mac: id.mac,
            server: id.server,
            hello: peer.hello,
        })
    }

    /// The NIC at the other end of a link, if exactly one has proved itself there.
    pub fn peer_of(&self, link: &Link) -> Option<&Peer> {
        self.peers.verified.get(&link.peer?)
    }

    /// The neighbours whose hellos say nothing of which servers exist.
    pub fn neighbors_without_digest(&self) -> impl Iterator<Item = Server> {
        self.links.iter().filter_map(|(_, link)| {
            let hello = self.peer_of(link)?.hello;
            (hello.membership.is_none() && !hello.leaving).then_some(link.peer?.server)
        })
    }

    /// The neighbours whose links are up.
    pub fn linked_neighbors(&self) -> Vec<(Seat, PeerId)> {
        let up = self
            .links
            .iter()
            .filter(|(_, link)| link.state == LinkState::Up);
        up.filter_map(|(seat, link)| Some((seat, link.peer?)))
            .collect()
    }

    /// The seats that data may be sent to, and this server's own.
    pub fn usable_seats(&self) -> SeatSet {
        match self.avoidance.in_force {
            true => SeatSet::only(self.seat),
            false => self.links.reaches,
        }
    }

    /// The seats below this one whose links are up. They speak first where one can speak for all.
    pub fn linked_lower_seats(&self) -> SeatSet {
        self.links.reaches & SeatSet::all(self.seat.into())
    }

    /// Whether every neighbour's link is up, and no NIC that does not fit has proved itself.
    pub fn is_as_planned(&self) -> bool {
        self.links.mismatched_nics == 0 && self.links.reaches == self.links.expected
    }

    pub fn announce_soon(&mut self, now: Time) {
        self.extra_at = Some(now.max(self.last_hello + HELLO_GAP));
    }

    /// For when the interval has changed.
    pub fn restart_hellos(&mut self, now: Time) {
        (self.regular_at, self.extra_at) = (now, Some(now));
    }

    /// Whether the next hello has something new to tell.
    pub fn has_news(&self) -> bool {
        self.extra_at.is_some()
    }

    /// The hellos to send now. A padded one goes beside the plain one, never in its place, since
    /// it may well be lost.
    pub fn due_hellos(
        &mut self,
        settings: &Settings,
        digests: ByTopic<u64>,
        now: Time,
    ) -> [Option<Hello>; 2] {
        let regular = now >= self.regular_at;
        if !regular && self.extra_at.is_none_or(|at| now < at) {
            return [None; 2];
        }
        (self.extra_at, self.last_hello) = (None, now);
        self.hello_number = self.hello_number.wrapping_add(1);
        let plain = self.hello(settings, digests);
        if regular {
            // On a grid, so that the two ports share a wake-up.
            self.regular_at = next_multiple(now, settings.timers.interval);
        }
        let padded = (regular && now >= self.padded_at).then(|| {
            (self.padded_at, self.padded_count) =
                (now + PADDED_GAP, self.padded_count.wrapping_add(1));
            self.hello_number = self.hello_number.wrapping_add(1);
            Hello {
                padded_to: self.common_mtu(),
                ..self.hello(settings, digests)
            }
        });
        [Some(plain), padded]
    }

    /// When this port next has something to do, reports aside.
    pub fn deadline(&self) -> Time {
        let others = [
            self.extra_at,
            self.records_to_flood.due,
            self.pages_to_flood.due,
            self.peers.deadline(),
            self.links.next_release(),
        ];
        others
            .into_iter()
            .flatten()
            .fold(self.regular_at, Time::min)
    }

    /// What to tell the fabric about this port.
    pub fn symptom(&self) -> Symptom {
        let any = |state| self.links.iter().any(|(_, link)| link.state == state);
        if self.avoidance.in_force {
            Symptom::LOSSY
        } else if self
            .links
            .iter()
            .all(|(_, link)| link.state == LinkState::Up)
        {
            Symptom::WELL
        } else if !self.links.is_alone() {
            Symptom::SILENCE
        } else if self.nic.is_none() {
            Symptom::NO_CARRIER
        } else if self.links.mismatched_nics > 0 || any(LinkState::Duplicate) {
            Symptom::MISWIRED
        } else if any(LinkState::SmallMtu) {
            Symptom::SMALL_MTU
        } else if any(LinkState::Damped) {
            Symptom::FLAPPING
        } else if any(LinkState::OneWay) {
            Symptom::ONE_WAY
        } else {
            Symptom::SILENCE
        }
    }

    pub fn fib(&self, settings: &Settings) -> PortAdjacencies {
        let Some(nic) = self.nic else {
            return PortAdjacencies::default();
        };
        let mtu = self.common_mtu();
        let next = |seat| {
            let link = self.links.get(seat);
            let mac = link.peer.filter(|_| link.state == LinkState::Up)?.mac;
            let ethernet = ethernet::header(mac, nic.mac, settings.ethertype);
            Some(Adjacency {
                ethernet,
                mtu: mtu.saturating_sub(HEADER_LEN as u16),
            })
        };
        PortAdjacencies {
            next: settings.addressing.fabric().seats().map(next).collect(),
            senders: self
                .links
                .iter()
                .filter_map(|(seat, link)| Some((sender_key(link.peer?.mac), seat)))
                .collect(),
        }
    }

    /// The smallest MTU of the NICs that belong on this switch. Padded hellos test the switch up to
    /// this size, so a larger frame could vanish unnoticed even between two NICs that take it.
    pub fn common_mtu(&self) -> u16 {
        let mtus = self.links.iter().filter_map(|(_, link)| self.peer_of(link));
        let own = self.nic.map_or(0, |nic| nic.mtu);
        mtus.map(|peer| peer.hello.mtu).fold(own, u16::min)
    }
}
