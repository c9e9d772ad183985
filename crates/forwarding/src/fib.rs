//! The forwarding information base (FIB): an immutable snapshot of all that forwarding needs, and
//! the checks that are made against it. `protocol/fib.rs` builds it.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use dpillar_routing::detour::next_hop_with_outages;
use dpillar_routing::outages::Outages;
use dpillar_routing::{Hop, Position, Router};
use dpillar_topology::{PerPort, Port, Seat, Server};
use dpillar_wire::fold::FabricAddress;
use dpillar_wire::ip::Packet;
use dpillar_wire::{FrameView, Header, Kind, MAX_HOPS, Mac, ethernet};
use rustc_hash::{FxHashMap, FxHashSet};

use super::{DropReason, RouteTable};

/// The forwarding information base. The node builds a new one whenever any part of it changes, so
/// workers share it without a lock.
pub struct Fib {
    /// Gives the next hop in a healthy fabric.
    pub router: Router,
    /// This server's position, in the form that the router needs.
    pub position: Position,
    pub routes: Arc<RouteTable>,
    /// Which servers exist, which are drained, and which links are broken.
    pub outages: Outages,
    /// The servers that have just stopped gracefully, and may well be back in a moment.
    pub restarting: FxHashSet<Server>,
    /// Whether this server has yet to find its neighbours and learn the routes.
    pub is_starting: bool,
    pub ports: PerPort<PortAdjacencies>,
}

/// The adjacency table of one port: the neighbours on that port's switch.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct PortAdjacencies {
    /// The neighbours that frames may be sent to, indexed by seat. `None` unless the link is up.
    pub by_seat: Vec<Option<Adjacency>>,
    /// The neighbours that frames are admitted from. Each is here by the [`sender_key`] of its
    /// NIC's MAC address, and by that of its fabric address.
    pub senders: FxHashMap<u64, Sender>,
}

/// A neighbour that frames are admitted from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sender {
    pub seat: Seat,
    pub server: Server,
}

/// What is needed to send a frame to one neighbour.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Adjacency {
    /// The whole Ethernet header of a frame to this neighbour that has the long header.
    pub ethernet: [u8; ethernet::LEN],
    /// The longest IP packet that the link carries, folded or not.
    pub mtu: u16,
    /// `None` unless folded frames have been seen to cross the link.
    pub folding: Option<Folding>,
    /// Whether the neighbour takes the messages about lanes. No flow is steered past one that does not.
    pub knows_lanes: bool,
}

/// What is needed to send a folded frame to one neighbour.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Folding {
    pub to: FabricAddress,
    pub from: FabricAddress,
    /// Whether the neighbour is configured with the same routes as this server, and so finds the
    /// same holders for addresses outside the fabric's own.
    pub routed: bool,
    /// Whether the neighbour takes folded UDP, which it cannot on a kernel before Linux 6.2.
    pub udp: bool,
}

/// The forwarding decision for one frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    /// Send the frame over this hop, to this neighbour.
    Out(Hop, Adjacency),
    /// No path to the destination was found, or the link of its next hop is not up.
    Unreachable,
    /// The search for a detour is unfinished: ask again after
    /// [`Forwarder::run_searches`](super::Forwarder::run_searches).
    Pending,
}

impl Adjacency {
    /// The MAC address of the neighbour's NIC.
    pub fn neighbor_mac(&self) -> Mac {
        ethernet::destination(&self.ethernet)
    }

    /// The MAC address of this server's NIC.
    pub fn own_mac(&self) -> Mac {
        ethernet::source(&self.ethernet)
    }
}

impl Fib {
    /// The server that this FIB belongs to.
    #[inline]
    pub fn identity(&self) -> Server {
        self.position.server()
    }

    /// Checks the headers of a data frame that came in at `port`. Returns the seat of the neighbour
    /// that sent it.
    #[inline]
    pub fn check_arrival(&self, port: Port, frame: &FrameView) -> Result<Seat, DropReason> {
        let header = frame.header();
        let fabric = self.router.fabric();
        if !matches!(header.kind, Kind::IPV4 | Kind::IPV6 | Kind::LANES) {
            Err(DropReason::UnknownType)
        } else if !fabric.contains(header.source) || !fabric.contains(header.destination) {
            Err(DropReason::BadIndex)
        } else if header.hops > MAX_HOPS - u8::from(header.destination != self.identity()) {
            // A frame for another server must have one more hop left.
            Err(DropReason::HopLimit)
        } else if frame.receiver().is_multicast() {
            Err(DropReason::NotUnicast)
        } else {
            Ok(self.sender(port, frame.sender())?.seat)
        }
    }

    /// The neighbour on `port` that has this address.
    #[inline]
    pub fn sender(&self, port: Port, address: Mac) -> Result<Sender, DropReason> {
        let sender = self.ports[port].senders.get(&sender_key(address));
        sender.copied().ok_or(DropReason::NotNeighbor)
    }

    /// Checks the IP packet in a frame whose destination is this server. Its source address must
    /// belong to the server that sent it, and its destination address to this one.
    #[inline]
    pub fn check_delivery<'a>(
        &self,
        header: &Header,
        payload: &'a [u8],
    ) -> Result<Packet<'a>, DropReason> {
        let packet = Packet::parse(payload).filter(|packet| packet.kind() == header.kind);
        let packet = packet.ok_or(DropReason::Malformed)?;
        if !self.routes.may_send(header.source, &packet) {
            Err(DropReason::BadSource)
        } else if !self.routes.holds(self.identity(), packet.destination) {
            Err(DropReason::BadDestination)
        } else {
            Ok(packet)
        }
    }

    /// The server to send a packet from this host to. `flow` chooses among the holders of a prefix.
    #[inline]
    pub fn destination(&self, packet: &Packet, flow: u32) -> Result<Server, DropReason> {
        if packet.destination.is_multicast() || self.is_broadcast(packet.destination) {
            return Err(DropReason::NotUnicast);
        }
        let server = self
            .routes
            .destination(packet.destination, flow)
            .filter(|&server| server != self.identity() && self.outages.members().contains(server))
            .ok_or(DropReason::NoRoute)?;
        if !self.routes.may_send(self.identity(), packet) {
            return Err(DropReason::BadSource);
        }
        Ok(server)
    }

    /// Whether `address` is 255.255.255.255, or the broadcast address of the fabric's IPv4 prefix.
    #[inline(always)]
    fn is_broadcast(&self, address: IpAddr) -> bool {
        let prefix = self.routes.addressing().ipv4_prefix();
        prefix.is_some_and(|prefix| address == prefix.broadcast()) || address == Ipv4Addr::BROADCAST
    }

    /// Whether an unreachable server may be reachable by the time that a sender retransmits,
    /// because it is restarting or this server is starting. The sender then gets no ICMP error,
    /// which would make its connection fail.
    pub fn expects_back(&self, destination: Server) -> bool {
        self.is_starting || self.restarting.contains(&destination)
    }

    /// Where a flow would go next if nothing had failed.
    pub fn healthy_hop(&self, to: Server, flow: u32) -> Option<Hop> {
        let healthy = Outages::healthy(self.outages.members().clone());
        next_hop_with_outages(&self.router, &healthy, self.identity(), to, flow)
    }

    /// Resolves a next hop to its adjacency. The decision is `Unreachable` if there is no hop, or
    /// if the link to that neighbour is not up.
    #[inline(always)]
    pub fn resolve_hop(&self, hop: Option<Hop>) -> Decision {
        if let Some(hop) = hop
            && let Some(&Some(adjacency)) =
                self.ports[hop.port()].by_seat.get(usize::from(hop.seat))
        {
            return Decision::Out(hop, adjacency);
        }
        Decision::Unreachable
    }
}

/// A MAC address as a key of [`PortAdjacencies::senders`]. One word is quicker to hash and compare
/// than six bytes.
#[inline]
pub fn sender_key(mac: Mac) -> u64 {
    u64::from_le_bytes([mac.0, mac.1, mac.2, mac.3, mac.4, mac.5, 0, 0])
}
