//! The route table: which server a packet goes to, and which servers may use an address.
//!
//! It is immutable, so that forwarders share it without a lock. The kernel programs have a copy, and
//! make the same choices in `bpf/holders.h`.

use std::net::IpAddr;
use std::ops::Range;

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;
use serde::{Deserialize, Serialize};

use super::Rejection;
use crate::topology::{Addressing, Server};
use crate::wire::control::Source;
use crate::wire::ip::Packet;

pub struct RouteTable {
    addressing: Addressing,
    /// From a prefix to its place in `slots`.
    trie: JointPrefixMap<IpNet, u32>,
    /// In the order of their prefixes. They share the two vectors below, so that a large table is
    /// built and freed without an allocation for each prefix.
    slots: Vec<Slot>,
    holders: Vec<Holder>,
    nearest: Vec<Server>,
    /// The announcements that this server's policy keeps out of the table.
    pub refused: Vec<RefusedRoute>,
    /// Until a server has settled and heard the others' announcements, a prefix that is missing or
    /// has no reachable holder may well work.
    pub is_complete: bool,
}

struct Slot {
    prefix: IpNet,
    holders: Range<usize>,
    nearest: Range<usize>,
}

/// One prefix of the table.
#[derive(Clone, Copy)]
pub struct RouteEntry<'a> {
    pub prefix: IpNet,
    /// In the order of their servers. One that is both configured and announces is there twice.
    pub holders: &'a [Holder],
    /// The holders that share this server's flows. Empty if none is reachable.
    pub nearest: &'a [Server],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Holder {
    pub server: Server,
    pub learnt: Learnt,
    pub state: HolderState,
    /// Hops from this server while nothing is broken, so that a fault on the way to a holder moves
    /// no flow to another. `None` if the server does not exist.
    pub distance: Option<u32>,
}

/// How it is known that a server holds a prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Learnt {
    /// From this server's `routes`.
    Configured,
    Announced(Source),
}

/// From the best to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum HolderState {
    Up,
    /// Drained, or starting. It gets flows only if no holder is up.
    Drained,
    Unreachable,
}

#[derive(Clone, Copy, Debug)]
pub struct RefusedRoute {
    pub prefix: IpNet,
    pub holder: Holder,
    pub reason: Rejection,
}

impl RouteTable {
    pub fn new(addressing: Addressing, mut held: Vec<(IpNet, Holder)>) -> Self {
        held.sort_by_key(|(prefix, holder)| (*prefix, holder.server, holder.learnt));
        held.dedup();
        let mut table = Self {
            addressing,
            trie: JointPrefixMap::new(),
            slots: Vec::new(),
            holders: Vec::with_capacity(held.len()),
            nearest: Vec::new(),
            refused: Vec::new(),
            is_complete: false,
        };
        for group in held.chunk_by(|a, b| a.0 == b.0) {
            table.add(group[0].0, group.iter().map(|(_, holder)| *holder));
        }
        table
    }

    pub fn addressing(&self) -> &Addressing {
        &self.addressing
    }

    /// In the order of their prefixes.
    pub fn entries(&self) -> impl ExactSizeIterator<Item = RouteEntry<'_>> {
        self.slots.iter().map(|slot| self.entry(slot))
    }

    pub fn holder_count(&self) -> usize {
        self.holders.len()
    }

    /// Where a flow to `address` goes. If no holder is reachable it is one that is not, so that the
    /// packet is dropped for that reason.
    #[inline]
    pub fn destination(&self, address: IpAddr, flow: u32) -> Option<Server> {
        let routed = || Some(self.route_to(address)?.holder_for(flow));
        self.addressing.server(address).or_else(routed)
    }

    /// The entry that decides where packets for an address outside the fabric's own go.
    #[inline]
    pub fn route_to(&self, address: IpAddr) -> Option<RouteEntry<'_>> {
        self.winner(self.outside(address)?)
    }

    /// Whether any route, longest or not, puts `address` behind `server`. Gateways can overlap.
    #[inline]
    pub fn holds(&self, server: Server, address: IpAddr) -> bool {
        match self.addressing.server(address) {
            Some(owner) => owner == server,
            None => self
                .outside(address)
                .is_some_and(|host| self.covering(&host).any(|it| it.is_held_by(server))),
        }
    }

    /// Whether `server` may send this packet into the fabric.
    #[inline]
    pub fn may_send(&self, server: Server, packet: &Packet) -> bool {
        // A router beyond a gateway reports a small MTU from an address that no route names.
        let reports_on_its_own = || {
            let quoted = packet.quoted().and_then(Packet::parse);
            let behind = |address| self.outside(address).is_some() && self.holds(server, address);
            self.outside(packet.source).is_some() && quoted.is_some_and(|it| behind(it.destination))
        };
        self.holds(server, packet.source) || reports_on_its_own()
    }

    /// The prefixes that the kernel of server `me` is to route into the fabric.
    ///
    /// An announced prefix goes with its last reachable holder, so that the host's other routes take
    /// over. A configured one stays, and its packets get an ICMP error, unless this server is where
    /// they now leave the fabric.
    pub fn prefixes_for_host(&self, me: Server) -> impl Iterator<Item = IpNet> {
        let is_wanted = move |entry: &RouteEntry| match entry.nearest {
            [] if entry.is_configured() => {
                let winner = self.winner(entry.prefix);
                winner.is_none_or(|it| it.nearest != [me])
            }
            [] => false,
            nearest => nearest != [me],
        };
        self.entries().filter(is_wanted).map(|entry| entry.prefix)
    }

    /// The longest covering prefix that has a reachable holder, or else the longest.
    #[inline]
    fn winner(&self, prefix: IpNet) -> Option<RouteEntry<'_>> {
        let (_, &place) = self.trie.get_lpm(&prefix)?;
        let longest = self.entry(&self.slots[place as usize]);
        if !longest.nearest.is_empty() {
            return Some(longest);
        }
        let reachable = self.covering(&prefix).filter(|it| !it.nearest.is_empty());
        Some(reachable.last().unwrap_or(longest))
    }

    /// From the shortest to the longest.
    #[inline]
    fn covering(&self, prefix: &IpNet) -> impl Iterator<Item = RouteEntry<'_>> {
        let places = self.trie.cover_values(prefix);
        places.map(|&place| self.entry(&self.slots[place as usize]))
    }

    #[inline]
    fn entry(&self, slot: &Slot) -> RouteEntry<'_> {
        RouteEntry {
            prefix: slot.prefix,
            holders: &self.holders[slot.holders.clone()],
            nearest: &self.nearest[slot.nearest.clone()],
        }
    }

    /// No route applies to the fabric's own prefixes, even to an address that no server has.
    fn outside(&self, address: IpAddr) -> Option<IpNet> {
        let inside = self
            .addressing
            .prefixes()
            .any(|prefix| prefix.contains(&address));
        (!inside).then(|| address.into())
    }

    fn add(&mut self, prefix: IpNet, holders: impl Iterator<Item = Holder> + Clone) {
        let (first_holder, first_nearest) = (self.holders.len(), self.nearest.len());
        self.holders.extend(holders.clone());
        let rank = |holder: Holder| (holder.state, holder.distance);
        let reachable = holders.filter(|it| it.state != HolderState::Unreachable);
        let best = reachable.clone().map(rank).min();
        for holder in reachable.filter(|&it| Some(rank(it)) == best) {
            if self.nearest[first_nearest..].last() != Some(&holder.server) {
                self.nearest.push(holder.server);
            }
        }
        self.trie.insert(prefix, self.slots.len() as u32);
        self.slots.push(Slot {
            prefix,
            holders: first_holder..self.holders.len(),
            nearest: first_nearest..self.nearest.len(),
        });
    }
}

impl RouteEntry<'_> {
    pub fn is_configured(&self) -> bool {
        let mut holders = self.holders.iter();
        holders.any(|holder| holder.learnt == Learnt::Configured)
    }

    #[inline]
    fn is_held_by(&self, server: Server) -> bool {
        let found = self.holders.binary_search_by_key(&server, |it| it.server);
        found.is_ok()
    }

    /// This is rendezvous hashing (Thaler and Ravishankar): each flow ranks the holders in an order
    /// of its own, so the loss of one moves only the flows that had it first.
    #[inline]
    pub fn holder_for(&self, flow: u32) -> Server {
        let nearest = self.nearest.iter().copied();
        let chosen = nearest.max_by_key(|&holder| rendezvous_weight(flow, holder));
        chosen.unwrap_or_else(|| self.holders[0].server)
    }
}

/// The multiplications and shifts of SplitMix64's output function. It is a bijection, so no two
/// holders tie.
#[inline]
fn rendezvous_weight(flow: u32, holder: Server) -> u64 {
    let mut value = u64::from(flow) << 32 | u64::from(holder.0);
    value = (value ^ value >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    (value ^ value >> 27).wrapping_mul(0x94d0_49bb_1331_11eb)
}

#[cfg(test)]
mod tests;
