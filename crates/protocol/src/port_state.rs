//! All that a node keeps for one of its two ports: the NIC, the peers that it hears, the links to
//! them, and what it has yet to send.

use std::collections::BTreeMap;
use std::time::Duration;

use dpillar_forwarding::TokenBucket;
use dpillar_topology::{Port, Seat, SeatSet, Server, Switch};
use dpillar_wire::HEADER_LEN;
use dpillar_wire::control::{MembershipDigest, NicLocation, PageId, Subject, Symptom};
use dpillar_wire::ip::IPV6_MIN_MTU;

use super::cabling::wiring;
use super::cabling::wiring::Claim;
use super::flooding::{Backlog, ByTopic};
use super::loss::{Avoidance, CableHealth, LoadMeter};
use super::neighbors::hello::HelloSchedule;
use super::neighbors::links::{Link, LinkState, Links};
use super::neighbors::peers::{Peer, PeerId, Peers};
use super::{Nic, Settings, Time, faults, loss};

/// The least MTU of a NIC that carries IPv6.
pub const IPV6_NIC_MTU: u16 = (IPV6_MIN_MTU + HEADER_LEN) as u16;
/// How long a sender is remembered after a frame of its has failed authentication, unless the hold
/// time is longer.
const UNAUTHENTICATED_MEMORY: Duration = Duration::from_secs(3);

/// The protocol's state for one port.
pub struct PortState {
    pub port: Port,
    /// The switch that this port should be cabled to, and this server's seat on it.
    pub switch: Switch,
    pub seat: Seat,
    /// `None` while the NIC is missing or has no carrier.
    pub nic: Option<Nic>,
    /// A random number in each of the port's control frames, which tells this run of the daemon
    /// from earlier ones.
    pub session: u64,
    /// The sequence number of the last control frame sent, by which peers detect a replay.
    pub counter: u64,
    pub peers: Peers,
    pub links: Links,
    /// The subjects of the fault map, and the pages of announcements, that are yet to be flooded
    /// here.
    pub records_to_flood: Backlog<Subject>,
    pub pages_to_flood: Backlog<PageId>,
    /// When pages were last sent or received here.
    pub pages_seen_at: Time,
    /// Since when the fault map has been wrong about this port.
    pub misreported_since: Option<Time>,
    /// Whether links have gone down with the NIC's carrier since the last tick.
    pub has_lost_carrier: bool,
    /// Limits the records that this server enters about this port.
    pub report_limit: TokenBucket,
    /// The earliest time at which another summary of each database may be sent.
    pub next_summary: ByTopic<Time>,
    /// Where the server's other NIC seems to be, while that may help to settle a disagreement here.
    pub other_nic: Option<NicLocation>,
    /// The digest of this server's membership, if hellos are to carry it.
    pub membership: Option<MembershipDigest>,
    /// Whether hellos say that this server wants no transit traffic, being drained or starting.
    pub stub: bool,
    pub cable: CableHealth,
    pub avoidance: Avoidance,
    pub load_meter: LoadMeter,
    /// Limits the replies to neighbours' trains of test frames.
    pub train_replies: TokenBucket,
    /// Senders whose frames fail authentication: one for each seat that they claim, and one for
    /// all that claim none.
    unauthenticated: BTreeMap<Option<Seat>, UnauthenticatedSender>,
    /// When hellos are due, and how many have been sent.
    pub(super) hellos: HelloSchedule,
}

/// A sender whose frames fail authentication. Nothing proves that it is who it says.
#[derive(Clone, Copy)]
pub struct UnauthenticatedSender {
    pub sender: PeerId,
    /// Whether its frame had a signature at all.
    pub signed: bool,
    /// When the sender is forgotten.
    until: Time,
}

impl PortState {
    pub fn new(settings: &Settings, port: Port, session: u64) -> Self {
        let fabric = settings.addressing.fabric();
        let members = &settings.members;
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
            cable: CableHealth::default(),
            avoidance: Avoidance::default(),
            load_meter: LoadMeter::default(),
            train_replies: TokenBucket::new(loss::REPLY_PERIOD, loss::REPLY_BURST),
            unauthenticated: BTreeMap::new(),
            records_to_flood: Backlog::new(),
            pages_to_flood: Backlog::new(),
            pages_seen_at: Time::ZERO,
            misreported_since: None,
            has_lost_carrier: false,
            report_limit: faults::REPORT_LIMIT,
            next_summary: ByTopic::default(),
            hellos: HelloSchedule::default(),
        }
    }

    /// Remembers a sender whose frame failed authentication. Of several that claim one seat, the
    /// first is kept until it expires, so that the report does not alternate between them.
    pub fn note_unauthenticated(
        &mut self,
        settings: &Settings,
        sender: PeerId,
        signed: bool,
        now: Time,
    ) {
        let seat = wiring::seat_on(settings.addressing.fabric(), self.switch, sender.server);
        let replaceable = |old: &UnauthenticatedSender| old.sender == sender || old.until <= now;
        if self.unauthenticated.get(&seat).is_none_or(replaceable) {
            let until = now + UNAUTHENTICATED_MEMORY.max(settings.timers.hold());
            self.unauthenticated.insert(
                seat,
                UnauthenticatedSender {
                    sender,
                    signed,
                    until,
                },
            );
        }
    }

    /// The senders whose frames have failed authentication lately, each with the seat that it
    /// claims.
    pub fn unauthenticated_senders(
        &self,
        now: Time,
    ) -> impl Iterator<Item = (Option<Seat>, UnauthenticatedSender)> {
        let all = self
            .unauthenticated
            .iter()
            .map(|(&seat, &sender)| (seat, sender));
        all.filter(move |(_, sender)| now < sender.until)
    }

    /// What each verified peer says of itself, leaving out those that have said goodbye.
    pub fn heard(&self) -> impl Iterator<Item = Claim> {
        self.peers.present().map(|(id, peer)| Claim {
            mac: id.mac,
            server: id.server,
            hello: peer.hello,
        })
    }

    /// The peer at the other end of a link, if exactly one verified peer is in that seat.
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

    /// The neighbours that are verified and have not said goodbye, whether or not their links are
    /// in use.
    pub fn heard_neighbors(&self) -> Vec<(Seat, PeerId)> {
        let links = self.links.iter();
        let heard =
            links.filter(|(_, link)| self.peer_of(link).is_some_and(|it| !it.hello.leaving));
        heard
            .filter_map(|(seat, link)| Some((seat, link.peer?)))
            .collect()
    }

    /// The seats that data may be sent to, and this server's own.
    pub fn usable_seats(&self) -> SeatSet {
        if self.avoidance.in_force {
            SeatSet::only(self.seat)
        } else {
            self.links.reaches
        }
    }

    /// The seats below this server's whose links are up. Where one server can flood or report for
    /// the whole switch, the lower seats go first.
    pub fn linked_lower_seats(&self) -> SeatSet {
        self.links.reaches & SeatSet::all(self.seat.into())
    }

    /// Whether every neighbour's link is up, and no verified peer is a mismatched NIC.
    pub fn is_as_planned(&self) -> bool {
        self.links.mismatched_nics == 0 && self.links.reaches == self.links.expected
    }

    /// When this port next has a frame to send or a timer to run. Reports to the fault map have
    /// deadlines of their own.
    pub fn deadline(&self) -> Time {
        let others = [
            self.records_to_flood.due,
            self.pages_to_flood.due,
            self.peers.deadline(),
            self.links.next_release(),
        ];
        others
            .into_iter()
            .flatten()
            .fold(self.hellos.deadline(), Time::min)
    }

    /// The symptom that the fault map should show for this port. A specific reason is given only
    /// for a port that has no link left, or whose cable is avoided.
    pub fn symptom(&self) -> Symptom {
        let any = |state| self.links.iter().any(|(_, link)| link.state == state);
        let is_avoided = self.avoidance.in_force && !self.links.is_alone();
        if is_avoided
            && self.nic.is_some_and(|nic| nic.mtu < IPV6_NIC_MTU)
            && self.cable.lossy.is_none()
        {
            Symptom::SMALL_NIC
        } else if is_avoided {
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
        } else if any(LinkState::BlackHole) {
            Symptom::BLACK_HOLE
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

    /// The smallest MTU of the NICs that belong on this switch. While larger frames are being
    /// brought in, the switch itself is seldom ready before the last of them. A NIC that is too
    /// small for IPv6 is left out, so that it limits only its own links.
    pub fn common_mtu(&self) -> u16 {
        let peers = self.links.iter().filter_map(|(_, link)| self.peer_of(link));
        let mtus = peers.map(|peer| peer.hello.mtu);
        let own = self.nic.map_or(0, |nic| nic.mtu);
        mtus.filter(|&mtu| mtu >= IPV6_NIC_MTU).fold(own, u16::min)
    }

    /// The MTU of the link to one peer.
    pub fn link_mtu(&self, id: PeerId) -> u16 {
        let theirs = self.peers.verified.get(&id).map(|peer| peer.hello.mtu);
        self.common_mtu().min(theirs.unwrap_or(u16::MAX))
    }
}
