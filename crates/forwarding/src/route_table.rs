//! The route table: which server a packet goes to, and which servers may use an address.
//!
//! A server's own address names it directly. Any other address is looked up by longest-prefix
//! match, and a prefix with several holders is anycast: flows are shared among the nearest ones by
//! rendezvous hashing.
//!
//! The table is immutable, so that forwarders share it without a lock. The kernel programs have a
//! copy, and make the same choices in `bpf/holders.h`.

use std::net::IpAddr;
use std::ops::Range;

use dpillar_topology::{Addressing, Server};
use dpillar_wire::control::AnnouncementSource;
use dpillar_wire::fold;
use dpillar_wire::ip::Packet;
use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;
use serde::{Deserialize, Serialize};

use super::RouteRejection;

/// The configured and the announced routes, as one server sees them.
pub struct RouteTable {
    addressing: Addressing,
    /// From a prefix to its index in `routes`.
    trie: JointPrefixMap<IpNet, u32>,
    /// The routes, sorted by prefix. They share the two vectors below, so that a large table is
    /// built and freed without an allocation for each prefix.
    routes: Vec<StoredRoute>,
    holders: Vec<Holder>,
    nearest: Vec<Server>,
    /// The announcements that this server's policy keeps out of the table.
    pub refused: Vec<RefusedRoute>,
    /// Whether this server has settled and heard the others' announcements. Until then, a prefix
    /// that is missing here or has no reachable holder may well work.
    pub is_complete: bool,
}

/// A [`RouteEntry`] as it is stored: with ranges of the table's vectors in place of slices.
struct StoredRoute {
    prefix: IpNet,
    holders: Range<usize>,
    nearest: Range<usize>,
}

/// One prefix of the table, and its holders.
#[derive(Clone, Copy)]
pub struct RouteEntry<'a> {
    pub prefix: IpNet,
    /// Every holder, sorted by server. A server is listed twice if it is both configured as a
    /// holder and announces the prefix.
    pub holders: &'a [Holder],
    /// The holders that share this server's flows: the closest of those in the best state. Empty if
    /// no holder is reachable.
    pub nearest: &'a [Server],
}

/// A server that a prefix leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Holder {
    pub server: Server,
    pub learnt: Learnt,
    pub state: HolderState,
    /// `false` if the holder says that its kernel would not carry the prefix's packets. It then
    /// gets flows only if no other holder is reachable.
    pub forwards: bool,
    /// Hops from this server while nothing is broken, so that a fault on the way to a holder moves
    /// no flow to another. `None` if the server does not exist.
    pub distance: Option<u32>,
}

/// How it is known that a server holds a prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Learnt {
    /// From `routes` in this server's configuration.
    Configured,
    /// From the holder's announcement, which says where the holder found the prefix.
    Announced(AnnouncementSource),
}

impl Learnt {
    /// The value of `source` in JSON.
    pub fn label(self) -> &'static str {
        match self {
            Self::Configured => "routes",
            Self::Announced(source) => source.label(),
        }
    }
}

/// Whether a holder can take flows. The variants are in order from the best to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum HolderState {
    Up,
    /// The holder is drained, or starting. It gets flows only if no holder is up.
    Drained,
    Unreachable,
}

/// An announcement that this server's policy keeps out of the table, and why.
#[derive(Clone, Copy, Debug)]
pub struct RefusedRoute {
    pub prefix: IpNet,
    pub holder: Holder,
    pub reason: RouteRejection,
}

impl RouteTable {
    /// Builds the table from pairs of a prefix and one of its holders, in any order.
    pub fn new(addressing: Addressing, mut held: Vec<(IpNet, Holder)>) -> Self {
        held.sort_by_key(|(prefix, holder)| (*prefix, holder.server, holder.learnt));
        held.dedup();
        let mut table = Self {
            addressing,
            trie: JointPrefixMap::new(),
            routes: Vec::new(),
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

    /// Every route, sorted by prefix.
    pub fn entries(&self) -> impl ExactSizeIterator<Item = RouteEntry<'_>> {
        self.routes.iter().map(|route| self.entry(route))
    }

    /// The number of holders, summed over all prefixes.
    pub fn holder_count(&self) -> usize {
        self.holders.len()
    }

    /// The server that a flow to `address` goes to, or `None` if no route covers it. If no holder
    /// is reachable, an unreachable one is returned, so that the packet is dropped as `unreachable`
    /// and not as `no_route`.
    #[inline]
    pub fn destination(&self, address: IpAddr, flow: u32) -> Option<Server> {
        let routed = || Some(self.route_to(address)?.holder_for(flow));
        self.addressing.server(address).or_else(routed)
    }

    /// The server that an address and its tag in a folded frame stand for. Unlike
    /// [`Self::destination`], that is the same from every place in the fabric.
    #[inline]
    pub fn tagged(&self, address: IpAddr, tag: u8) -> Option<Server> {
        let routed = || self.route_to(address)?.tagged(tag);
        self.addressing.server(address).or_else(routed)
    }

    /// The tag with which a routed address stands for `server` in a folded frame, if any does.
    #[inline]
    pub fn tag_of(&self, server: Server, address: IpAddr) -> Option<u8> {
        let route = self.route_to(address)?;
        let mut tags = [0, fold::tag(server)].into_iter();
        tags.find(|&tag| route.tagged(tag) == Some(server))
    }

    /// The entry that decides where packets for an address outside the fabric's own go.
    #[inline]
    pub fn route_to(&self, address: IpAddr) -> Option<RouteEntry<'_>> {
        self.best_match(self.external_prefix(address)?)
    }

    /// Whether `address` is `server`'s own, or in any prefix that it holds. That need not be the
    /// longest match, since gateways' prefixes can overlap.
    #[inline]
    pub fn holds(&self, server: Server, address: IpAddr) -> bool {
        match self.addressing.server(address) {
            Some(owner) => owner == server,
            None => self
                .external_prefix(address)
                .is_some_and(|host| self.covering(&host).any(|entry| entry.is_held_by(server))),
        }
    }

    /// Whether `server` may send this packet into the fabric. This is source address validation.
    #[inline]
    pub fn may_send(&self, server: Server, packet: &Packet) -> bool {
        // A router beyond a gateway sends ICMP errors, such as "too big", from an address that no
        // route names. Such an error passes if the packet that it quotes was for that gateway.
        let is_error_from_beyond = || {
            let quoted = packet.quoted().and_then(Packet::parse);
            let behind =
                |address| self.external_prefix(address).is_some() && self.holds(server, address);
            self.external_prefix(packet.source).is_some()
                && quoted.is_some_and(|quoted| behind(quoted.destination))
        };
        self.holds(server, packet.source) || is_error_from_beyond()
    }

    /// The entries that the kernel of server `me` is to route into the fabric.
    ///
    /// An announced prefix goes with its last reachable holder, so that the host's other routes
    /// take over. A configured one stays, and its packets get an ICMP error, unless this server is
    /// where they now leave the fabric.
    pub fn entries_for_host(&self, me: Server) -> impl Iterator<Item = RouteEntry<'_>> {
        let is_wanted = move |entry: &RouteEntry| match entry.nearest {
            [] if entry.is_configured() => {
                let best_match = self.best_match(entry.prefix);
                best_match.is_none_or(|best_match| best_match.nearest != [me])
            }
            [] => false,
            nearest => nearest != [me],
        };
        self.entries().filter(is_wanted)
    }

    /// The longest covering prefix that has a reachable holder, or else the longest.
    #[inline]
    fn best_match(&self, prefix: IpNet) -> Option<RouteEntry<'_>> {
        let (_, &index) = self.trie.get_lpm(&prefix)?;
        let longest = self.entry(&self.routes[index as usize]);
        if !longest.nearest.is_empty() {
            return Some(longest);
        }
        let reachable = self
            .covering(&prefix)
            .filter(|entry| !entry.nearest.is_empty());
        Some(reachable.last().unwrap_or(longest))
    }

    /// The entries whose prefixes contain `prefix`, from the shortest to the longest.
    #[inline]
    fn covering(&self, prefix: &IpNet) -> impl Iterator<Item = RouteEntry<'_>> {
        let indices = self.trie.cover_values(prefix);
        indices.map(|&index| self.entry(&self.routes[index as usize]))
    }

    #[inline]
    fn entry(&self, route: &StoredRoute) -> RouteEntry<'_> {
        RouteEntry {
            prefix: route.prefix,
            holders: &self.holders[route.holders.clone()],
            nearest: &self.nearest[route.nearest.clone()],
        }
    }

    /// `address` as a host prefix to look up, or `None` if it is inside the fabric's own prefixes.
    /// No route applies to those, even to an address that no server has.
    fn external_prefix(&self, address: IpAddr) -> Option<IpNet> {
        let inside = self
            .addressing
            .prefixes()
            .any(|prefix| prefix.contains(&address));
        (!inside).then(|| address.into())
    }

    /// Appends the route to `prefix`, and picks its nearest holders. `holders` must be sorted by
    /// server.
    fn add(&mut self, prefix: IpNet, holders: impl Iterator<Item = Holder> + Clone) {
        let first_holder = self.holders.len();
        let first_nearest = self.nearest.len();
        self.holders.extend(holders.clone());
        let rank = |holder: Holder| (!holder.forwards, holder.state, holder.distance);
        let reachable = holders.filter(|holder| holder.state != HolderState::Unreachable);
        let best = reachable.clone().map(rank).min();
        for holder in reachable.filter(|&holder| Some(rank(holder)) == best) {
            if self.nearest[first_nearest..].last() != Some(&holder.server) {
                self.nearest.push(holder.server);
            }
        }
        self.trie.insert(prefix, self.routes.len() as u32);
        self.routes.push(StoredRoute {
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
        let found = self
            .holders
            .binary_search_by_key(&server, |holder| holder.server);
        found.is_ok()
    }

    /// The holder that a folded frame names: with the tag 0 the only one, and otherwise the first
    /// that has this [`fold::tag`]. `None` if no holder is reachable.
    #[inline]
    pub fn tagged(&self, tag: u8) -> Option<Server> {
        self.nearest.first()?;
        let mut servers = self.holders.iter().map(|holder| holder.server);
        if tag == 0 {
            let first = servers.next()?;
            servers.all(|other| other == first).then_some(first)
        } else {
            servers.find(|&server| fold::tag(server) == tag)
        }
    }

    /// The holder that a flow goes to: one of the nearest, or the first holder if none is
    /// reachable.
    ///
    /// This is rendezvous hashing (Thaler and Ravishankar): each flow ranks the holders in an order
    /// of its own, so the loss of one moves only the flows that had it first.
    #[inline]
    pub fn holder_for(&self, flow: u32) -> Server {
        let nearest = self.nearest.iter().copied();
        let chosen = nearest.max_by_key(|&holder| rendezvous_weight(flow, holder));
        chosen.unwrap_or_else(|| self.holders[0].server)
    }
}

/// How highly a flow ranks a holder. The multiplications and shifts are from SplitMix64's output
/// function. They form a bijection, so no two holders tie.
#[inline]
fn rendezvous_weight(flow: u32, holder: Server) -> u64 {
    let mut value = u64::from(flow) << 32 | u64::from(holder.0);
    value = (value ^ value >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    (value ^ value >> 27).wrapping_mul(0x94d0_49bb_1331_11eb)
}

#[cfg(test)]
mod tests;
