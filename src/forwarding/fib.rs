//! The forwarding information base (FIB): an immutable snapshot of all that forwarding needs.

use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::{DropReason, RouteTable};
use crate::routing::detour::hop_among;
use crate::routing::outages::Outages;
use crate::routing::{Hop, Position, Router};
use crate::topology::{Port, Seat, Server};
use crate::wire::ip::Packet;
use crate::wire::{Header, Kind, MAX_HOPS, Mac, ethernet};

/// All that forwarding needs, frozen. The node makes a new one whenever any of it changes.
pub struct Fib {
    pub router: Router,
    pub at: Position,
    pub routes: Arc<RouteTable>,
    pub outages: Outages,
    /// The servers that have just stopped gracefully, and may well be back in a moment.
    pub restarting: FxHashSet<Server>,
    /// This server has not yet had time to find its neighbours and its routes.
    pub is_starting: bool,
    pub ports: [PortAdjacencies; 2],
}

#[derive(Default, PartialEq, Eq)]
pub struct PortAdjacencies {
    /// By seat: the neighbours that frames may be sent to.
    pub next: Vec<Option<Adjacency>>,
    /// The neighbours that frames are taken from, by [`sender_key`], and their seats.
    pub senders: FxHashMap<u64, Seat>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Adjacency {
    /// The whole Ethernet header of a frame to this neighbour.
    pub ethernet: [u8; ethernet::LEN],
    /// The longest IP packet that every NIC on the switch takes.
    pub mtu: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    Out(Hop, Adjacency),
    Unreachable,
    /// A search is unfinished: ask again after [`Forwarder::work`].
    Pending,
}

impl Fib {
    #[inline]
    pub fn me(&self) -> Server {
        self.at.server()
    }

    /// Checks a data frame that came in at `port`. Returns its sender's seat too.
    #[inline]
    pub fn admit(&self, port: Port, frame: &[u8]) -> Result<(Header, Seat), DropReason> {
        let (to, from, rest) = ethernet::parse(frame).ok_or(DropReason::Truncated)?;
        let (header, _) = Header::parse(rest)?;
        let fabric = self.router.fabric();
        if header.kind != Kind::IPV4 && header.kind != Kind::IPV6 {
            Err(DropReason::UnknownType)
        } else if !fabric.contains(header.source) || !fabric.contains(header.destination) {
            Err(DropReason::BadIndex)
        } else if header.hops > MAX_HOPS - u8::from(header.destination != self.me()) {
            Err(DropReason::HopLimit)
        } else if Mac::is_multicast(&to) {
            Err(DropReason::NotUnicast)
        } else {
            let seat = self.ports[port.index()].senders.get(&sender_key(from));
            Ok((header, *seat.ok_or(DropReason::NotNeighbor)?))
        }
    }

    /// Checks the payload of a frame whose destination is this server.
    #[inline]
    pub fn accept<'a>(&self, header: &Header, payload: &'a [u8]) -> Result<Packet<'a>, DropReason> {
        let packet = Packet::parse(payload).filter(|packet| packet.kind() == header.kind);
        let packet = packet.ok_or(DropReason::Malformed)?;
        if !self.routes.may_send(header.source, &packet) {
            Err(DropReason::BadSource)
        } else if !self.routes.holds(self.me(), packet.destination) {
            Err(DropReason::BadDestination)
        } else {
            Ok(packet)
        }
    }

    /// The server that a packet from this host is for.
    #[inline]
    pub fn destination(&self, packet: &Packet, flow: u32) -> Result<Server, DropReason> {
        let broadcast = || {
            let ipv4 = self
                .routes
                .addressing()
                .ipv4_prefix()
                .map(|prefix| prefix.broadcast());
            [ipv4, Some(std::net::Ipv4Addr::BROADCAST)]
                .into_iter()
                .flatten()
                .any(|all| packet.destination == all)
        };
        if packet.destination.is_multicast() || broadcast() {
            return Err(DropReason::NotUnicast);
        }
        let owner = self
            .routes
            .destination(packet.destination, flow)
            .filter(|&owner| owner != self.me() && self.outages.members().contains(owner));
        let owner = owner.ok_or(DropReason::NoRoute)?;
        self.routes
            .may_send(self.me(), packet)
            .then_some(owner)
            .ok_or(DropReason::BadSource)
    }

    /// Whether a server that has no path at present may have one before a sender tries again. The
    /// sender then gets no ICMP error, which would make its connection fail.
    pub fn expects_back(&self, destination: Server) -> bool {
        self.is_starting || self.restarting.contains(&destination)
    }

    /// Where a flow would go next if nothing had failed.
    pub fn healthy_hop(&self, to: Server, flow: u32) -> Option<Hop> {
        let healthy = Outages::among(self.outages.members().clone());
        hop_among(&self.router, &healthy, self.me(), to, flow)
    }

    /// The way out for a hop, if that neighbour is up.
    #[inline(always)]
    pub fn way(&self, hop: Option<Hop>) -> Decision {
        if let Some(hop) = hop
            && let Some(&Some(next)) = self.ports[hop.port().index()]
                .next
                .get(usize::from(hop.seat))
        {
            return Decision::Out(hop, next);
        }
        Decision::Unreachable
    }
}

/// One word is quicker to hash and compare than six bytes.
#[inline]
pub fn sender_key(mac: Mac) -> u64 {
    u64::from_le_bytes([mac.0, mac.1, mac.2, mac.3, mac.4, mac.5, 0, 0])
}
