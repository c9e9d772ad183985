//! The neighbours on one port: the NIC, the peers that it hears, and the links to them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use dpillar_forwarding::{Adjacency, Folding, PortAdjacencies, Sender, Time, sender_key};
use dpillar_topology::{Fabric, Port, Seat, SeatSet, Server, Switch};
use dpillar_wire::control::{RoutePolicy, Symptom};
use dpillar_wire::fold::FabricAddress;
use dpillar_wire::ip::IPV6_MIN_MTU;
use dpillar_wire::{Mac, ethernet, mtu};

use super::folding::{self, FoldState};
use super::links::{Link, LinkChange, Links};
use super::peers::{Peer, PeerId, Peers};
use super::wiring::{self, Claim};
use crate::context::Context;
use crate::output::{LinkState, Output};
use crate::settings::Settings;

/// The least MTU of a NIC that carries IPv6.
pub const IPV6_NIC_MTU: u16 = mtu::nic_mtu(IPV6_MIN_MTU as u16);
/// How long a sender is remembered after a frame of its has failed authentication, unless the hold
/// time is longer.
const UNAUTHENTICATED_MEMORY: Duration = Duration::from_secs(3);

/// A NIC that is up and has a carrier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Nic {
    pub mac: Mac,
    pub mtu: u16,
    pub fold_obstacle: Option<FoldObstacle>,
    /// Before Linux 6.2, a packet socket drops the datagrams that GRO has merged.
    pub takes_folded_udp: bool,
}

/// Why a NIC cannot take folded frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FoldObstacle {
    /// Its large receive offload (LRO) cannot be turned off, and merges packets for good.
    Lro,
    /// Its `gro_max_size` or `gro_ipv4_max_size` lets Linux merge packets beyond 64 KiB (BIG TCP).
    BigTcp,
}

/// Whom one port hears.
pub struct PortNeighbors {
    pub port: Port,
    /// The switch that this port should be cabled to, and this server's seat on it.
    pub switch: Switch,
    pub seat: Seat,
    /// `None` while the NIC is missing or has no carrier.
    pub nic: Option<Nic>,
    pub peers: Peers,
    pub links: Links,
    /// The links in the form that forwarding reads.
    adjacencies: Arc<PortAdjacencies>,
    /// Senders whose frames fail authentication: one for each seat that they claim, and one for
    /// all that claim none.
    unauthenticated: BTreeMap<Option<Seat>, UnauthenticatedSender>,
    /// When the last hello was sent.
    pub(super) last_hello: Time,
    /// How many hellos have been sent, wrapping.
    pub(super) hello_number: u16,
    /// The digest of this server's settings, which is kept since there can be many routes.
    pub(super) route_policy: RoutePolicy,
    /// Whether the present proof period has a folded proof of an idle link.
    pub(super) is_folded_turn: bool,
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

impl PortNeighbors {
    pub(super) fn new(settings: &Settings, port: Port) -> Self {
        let fabric = settings.fabric();
        let (switch, seat) = fabric.cable(settings.identity, port);
        Self {
            port,
            switch,
            seat,
            nic: None,
            peers: Peers::default(),
            links: Links::new(fabric.n(), seat, settings.members.seats(switch)),
            adjacencies: Arc::default(),
            unauthenticated: BTreeMap::new(),
            last_hello: Time::ZERO,
            hello_number: 0,
            route_policy: folding::route_policy(settings),
            is_folded_turn: false,
        }
    }

    /// Derives the links and the adjacencies from the peers again. Returns the links that came up
    /// or stopped being up.
    pub(super) fn update_links(&mut self, cx: &mut Context, is_settling: bool) -> Vec<LinkChange> {
        let (settings, now) = (&cx.settings, cx.now);
        let own_mac = self.nic.map(|nic| nic.mac);
        let changes =
            self.links
                .update(settings, self.port, own_mac, &self.peers, now, is_settling);
        self.update_folding(cx);
        self.adjacencies = Arc::new(self.derive_adjacencies(&cx.settings));
        changes
    }

    /// When the first link that is held down, or held unfolded, is released.
    pub(super) fn next_release(&self) -> Option<Time> {
        let peers = self.peers.verified.values();
        let unfolded = peers.filter_map(|peer| peer.folding.release());
        unfolded.chain(self.links.next_release()).min()
    }

    /// What keeps all the port's links from folding, if anything does.
    pub(super) fn own_hindrance(&self, settings: &Settings) -> Option<FoldState> {
        if !settings.fold {
            return Some(FoldState::TurnedOff);
        }
        self.nic?.fold_obstacle.map(FoldState::Obstacle)
    }

    /// Whether packets of routed prefixes may fold on their way to a peer, as others do.
    pub fn shares_route_policy(&self, peer: &Peer) -> bool {
        peer.hello.folding == Some(self.route_policy)
    }

    /// Derives from the links which of them fold, and reports those that newly need an operator.
    fn update_folding(&mut self, cx: &mut Context) {
        let address = |mac| FabricAddress::of(mac, cx.settings.ethertype);
        let own = self.nic.map(|nic| address(nic.mac));
        let mut users = BTreeMap::<_, u32>::new();
        for used in self
            .peers
            .present()
            .map(|(id, _)| address(id.mac))
            .chain(own)
        {
            *users.entry(used).or_default() += 1;
        }
        let is_shared = |address| users.get(&address).is_some_and(|&count| count > 1);
        let linked = BTreeSet::from_iter(self.linked_peers().map(|(id, _)| id));
        let own_hindrance = self.own_hindrance(&cx.settings);
        for (id, peer) in &mut self.peers.verified {
            let hindrance = if !linked.contains(id) {
                Some(FoldState::Unproved)
            } else if own_hindrance.is_some() {
                own_hindrance
            } else if peer.hello.folding.is_none() {
                Some(FoldState::NotAsked)
            } else if own.is_some_and(is_shared) || is_shared(address(id.mac)) {
                Some(FoldState::SharedAddress)
            } else {
                None
            };
            let change = peer.folding.update(&cx.settings, hindrance, cx.now);
            if let Some(state) = change.filter(|state| state.needs_operator()) {
                cx.outputs.push(Output::Unfolded {
                    port: self.port,
                    neighbor: id.server,
                    state,
                });
            }
        }
    }

    /// This port's part of the FIB.
    pub fn adjacencies(&self) -> &Arc<PortAdjacencies> {
        &self.adjacencies
    }

    /// The servers that belong at these seats of the port's switch.
    pub fn servers_in(&self, fabric: Fabric, seats: SeatSet) -> Vec<Server> {
        let seated = |seat| fabric.seated(self.switch, seat).0;
        seats.iter().map(seated).collect()
    }

    /// Remembers a sender whose frame failed authentication. Of several that claim one seat, the
    /// first is kept until it expires, so that the report does not alternate between them.
    pub(super) fn note_unauthenticated(
        &mut self,
        settings: &Settings,
        sender: PeerId,
        signed: bool,
        now: Time,
    ) {
        let seat = wiring::seat_on(settings.fabric(), self.switch, sender.server);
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

    /// The neighbours whose links are up.
    pub fn linked_peers(&self) -> impl Iterator<Item = (PeerId, &Peer)> {
        let links = self.links.iter().map(|(_, link)| link);
        let up = links.filter(|link| link.state == LinkState::Up);
        up.filter_map(|link| Some((link.peer?, self.peer_of(link)?)))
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

    /// The state of the port's links, in one word for the fault map. A specific reason is given
    /// only for a port that has no link left.
    pub fn symptom(&self) -> Symptom {
        let any = |state| self.links.iter().any(|(_, link)| link.state == state);
        if self.links.reaches == self.links.expected {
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

    /// Frames are sent only over links that are up, but are admitted from every verified neighbour,
    /// since the far end may see the link come up first.
    fn derive_adjacencies(&self, settings: &Settings) -> PortAdjacencies {
        let Some(nic) = self.nic else {
            return PortAdjacencies::default();
        };
        let common_mtu = self.common_mtu();
        let adjacency = |seat| {
            let link = self.links.get(seat);
            if link.state != LinkState::Up {
                return None;
            }
            let (to, peer) = (link.peer?.mac, self.peer_of(link)?);
            let ethernet = ethernet::header(to, nic.mac, settings.ethertype);
            let mtu = mtu::ip_mtu(common_mtu.min(peer.hello.mtu));
            let folding = (peer.folding.state == FoldState::Folded).then(|| Folding {
                to: FabricAddress::of(to, settings.ethertype),
                from: FabricAddress::of(nic.mac, settings.ethertype),
                routed: self.shares_route_policy(peer),
                udp: !peer.hello.no_folded_udp,
            });
            Some(Adjacency {
                ethernet,
                mtu,
                folding,
                knows_lanes: peer.hello.knows_lanes,
            })
        };
        PortAdjacencies {
            by_seat: settings.fabric().seats().map(adjacency).collect(),
            senders: self
                .links
                .iter()
                .filter_map(|(seat, link)| Some((seat, link.peer?)))
                .flat_map(|(seat, PeerId { mac, server })| {
                    let addresses = [mac, FabricAddress::of(mac, settings.ethertype).mac()];
                    addresses.map(|address| (sender_key(address), Sender { seat, server }))
                })
                .collect(),
        }
    }
}
