//! What routing must avoid: the missing servers, broken links and drained servers of a fabric.
//!
//! Every server can compute the whole, healthy graph, so only the differences from it are stored.
//! The protocol derives them from the fault map and the membership.

use std::sync::Arc;

use dpillar_topology::{Fabric, Membership, Port, Seat, SeatSet, Server, Switch};
use fixedbitset::FixedBitSet;
use rustc_hash::{FxHashMap, FxHashSet};

use super::Hop;
use super::filter::Footprint;

/// The most servers for which [`Outages::reachable`] may be called. With more it takes too long.
pub const MAX_REACHABILITY_SERVERS: u32 = 1 << 20;

/// What some seats of a switch report: each seat in `of` reaches the seats in `reaches`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reach {
    pub of: SeatSet,
    pub reaches: SeatSet,
}

/// The missing servers, broken links and drained servers of a fabric. A link between two members
/// works unless one of its ends reports that it does not reach the other.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outages {
    members: Membership,
    /// The members without those that have only just been added, which are avoided as if drained.
    established: Membership,
    /// The reports for each switch that has a broken link. A seat with no report reaches all.
    switches: FxHashMap<Switch, Arc<[Reach]>>,
    drained: FxHashSet<Server>,
}

/// How one [`Outages`] differs from an earlier one.
#[derive(Debug, Default)]
pub struct OutageChanges {
    /// The switches whose links changed, or on which a server was drained or undrained.
    pub switches: Vec<Switch>,
    /// Those switches as a filter, to compare with the footprint of a search. It matches every
    /// switch if the membership changed.
    pub footprint: Footprint,
    /// Whether a link may have come up, so that a server that was cut off may be reachable again.
    pub new_links: bool,
}

impl Outages {
    /// A whole fabric in which everything works.
    pub fn none(fabric: Fabric) -> Self {
        Self::healthy(Membership::whole(fabric))
    }

    /// A fabric of these members in which everything works.
    pub fn healthy(members: Membership) -> Self {
        Self {
            established: members.clone(),
            members,
            switches: FxHashMap::default(),
            drained: FxHashSet::default(),
        }
    }

    /// The whole fabric, of which the members are a part.
    pub fn fabric(&self) -> Fabric {
        self.members.fabric()
    }

    /// The servers that exist.
    #[inline]
    pub fn members(&self) -> &Membership {
        &self.members
    }

    #[inline]
    pub fn established(&self) -> &Membership {
        &self.established
    }

    /// Replaces both memberships. `established` must be a subset of `members`.
    pub fn set_members(&mut self, members: Membership, established: Membership) {
        self.members = members;
        self.established = established;
    }

    /// Whether there is nothing to avoid: the fabric is whole, has no new members, and has no
    /// faults.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.established.is_whole() && !self.has_faults()
    }

    /// Whether any link is broken or any server drained.
    pub fn has_faults(&self) -> bool {
        !self.switches.is_empty() || !self.drained.is_empty()
    }

    /// Replaces all the reports for one switch. No seat may be in the `of` of two entries.
    pub fn set_switch(&mut self, switch: Switch, entries: impl IntoIterator<Item = Reach>) {
        let all = SeatSet::all(self.fabric().n());
        let shows_fault = |entry: &Reach| entry.reaches != all && !entry.of.is_empty();
        let entries: Arc<[Reach]> = entries.into_iter().filter(shows_fault).collect();
        if entries.is_empty() {
            self.switches.remove(&switch);
        } else {
            self.switches.insert(switch, entries);
        }
    }

    /// Replaces what one seat reports that it reaches.
    pub fn set_seat(&mut self, switch: Switch, seat: Seat, reaches: SeatSet) {
        let of = SeatSet::only(seat);
        let others = self.entries(switch).iter().map(|&entry| Reach {
            of: entry.of - of,
            ..entry
        });
        let entries: Vec<_> = others.chain([Reach { of, reaches }]).collect();
        self.set_switch(switch, entries);
    }

    /// Cuts one cable, so that its seat reaches no other.
    pub fn cut(&mut self, server: Server, port: Port) {
        let (switch, seat) = self.fabric().cable(server, port);
        self.set_seat(switch, seat, SeatSet::only(seat));
    }

    pub fn set_drained(&mut self, server: Server, drained: bool) {
        if drained {
            self.drained.insert(server);
        } else {
            self.drained.remove(&server);
        }
    }

    pub fn is_drained(&self, server: Server) -> bool {
        self.drained.contains(&server)
    }

    /// Whether transit traffic keeps away from a server if it can: the server is drained, or has
    /// only just been added.
    pub fn is_avoided(&self, server: Server) -> bool {
        self.is_drained(server)
            || (self.established != self.members && !self.established.contains(server))
    }

    /// The drained servers, in no particular order.
    pub fn drained(&self) -> impl Iterator<Item = Server> {
        self.drained.iter().copied()
    }

    /// The switches on which some link is broken.
    pub fn damaged(&self) -> impl Iterator<Item = Switch> {
        self.switches.keys().copied()
    }

    /// The seats that `seat` reports reaching, whether or not they report reaching it.
    pub fn claimed(&self, switch: Switch, seat: Seat) -> SeatSet {
        let own = self
            .entries(switch)
            .iter()
            .find(|entry| entry.of.contains(seat));
        let present = self.members.seats(switch);
        own.map_or(present, |entry| entry.reaches & present)
    }

    /// The other seats that `seat` has a working link to: each end reports reaching the other.
    pub fn links(&self, switch: Switch, seat: Seat) -> SeatSet {
        let present = self.members.seats(switch);
        if !present.contains(seat) {
            return SeatSet::EMPTY;
        }
        let mut links = present - SeatSet::only(seat);
        for entry in self.entries(switch) {
            if entry.of.contains(seat) {
                links = links & entry.reaches;
            } else if !entry.reaches.contains(seat) {
                links = links - entry.of;
            }
        }
        links
    }

    /// Whether the link that `hop` takes from `from` works.
    pub fn allows(&self, from: Server, hop: &Hop) -> bool {
        let (switch, seat) = self.fabric().cable(from, hop.port());
        self.links(switch, seat).contains(hop.seat)
    }

    /// What has changed since `old`, so that cached detours can be invalidated selectively.
    pub fn changes_since(&self, old: &Self) -> OutageChanges {
        let repaired = old
            .damaged()
            .filter(|switch| !self.switches.contains_key(switch));
        let mut switches: Vec<_> = self.damaged().chain(repaired).collect();
        if self.members != old.members || self.established != old.established {
            return OutageChanges {
                switches,
                footprint: Footprint::FULL,
                new_links: true,
            };
        }
        switches.retain(|switch| self.switches.get(switch) != old.switches.get(switch));
        let new_links = switches.iter().any(|&switch| {
            let gained = |seat| self.links(switch, seat) - old.links(switch, seat);
            self.fabric().seats().any(|seat| !gained(seat).is_empty())
        });
        for &server in self.drained.symmetric_difference(&old.drained) {
            switches.extend(Port::BOTH.map(|port| self.fabric().cable(server, port).0));
        }
        OutageChanges {
            footprint: switches.iter().map(|switch| switch.0).collect(),
            switches,
            new_links,
        }
    }

    /// The hops from `from` to every server over working links, indexed by server; `None` for one
    /// that is unreachable. It is a breadth-first search of the whole fabric.
    pub fn distances(&self, from: Server) -> Vec<Option<u16>> {
        let fabric = self.fabric();
        let mut distances = vec![None; fabric.server_count() as usize];
        let mut unseen = vec![SeatSet::all(fabric.n()); fabric.switch_count() as usize];
        let mut queue = std::collections::VecDeque::from([(from, 0u16)]);
        distances[from.0 as usize] = Some(0);
        while let Some((server, hops)) = queue.pop_front() {
            for port in Port::BOTH {
                let (switch, seat) = fabric.cable(server, port);
                let unseen = &mut unseen[switch.0 as usize];
                let found = self.links(switch, seat) & *unseen;
                *unseen = *unseen - found;
                for (next, _) in found.iter().map(|seat| fabric.seated(switch, seat)) {
                    distances[next.0 as usize].get_or_insert_with(|| {
                        queue.push_back((next, hops.saturating_add(1)));
                        hops.saturating_add(1)
                    });
                }
            }
        }
        distances
    }

    /// The servers that `from` reaches over working links, as a bit set indexed by
    /// [`Membership::slot`].
    ///
    /// This breadth-first search is small enough for a running daemon: it takes a few bits for each
    /// member.
    pub fn reachable(&self, from: Server) -> FixedBitSet {
        let fabric = self.fabric();
        let members = &self.members;
        let mut reached = FixedBitSet::with_capacity(members.filled() as usize);
        reached.insert(members.slot(from));
        let mut frontier = reached.clone();
        // `crossed` identifies a switch by the first NIC on it, so that its size follows the number
        // of members and not that of the whole fabric's switches.
        let mut crossed = FixedBitSet::with_capacity(2 * reached.len());
        let first_nic = |switch| {
            let (server, port) = members.nics_on(switch).next().unwrap_or((from, Port::Left));
            2 * members.slot(server) + port.index()
        };
        while !frontier.is_clear() {
            let mut next = FixedBitSet::with_capacity(reached.len());
            for server in frontier.ones().map(|slot| members.in_slot(slot)) {
                for (switch, seat) in Port::BOTH.map(|port| fabric.cable(server, port)) {
                    // An undamaged switch leads to the same servers from any seat.
                    let crossed_before = crossed.put(first_nic(switch));
                    if crossed_before && self.entries(switch).is_empty() {
                        continue;
                    }
                    let links = self.links(switch, seat);
                    let neighbors = links.iter().map(|seat| fabric.seated(switch, seat).0);
                    next.extend(neighbors.map(|neighbor| members.slot(neighbor)));
                }
            }
            next.difference_with(&reached);
            reached.union_with(&next);
            frontier = next;
        }
        reached
    }

    /// The members that are not in `reached`, a result of [`Self::reachable`].
    pub fn cut_off(&self, reached: &FixedBitSet) -> impl Iterator<Item = Server> {
        let servers = reached.zeroes().map(|slot| self.members.in_slot(slot));
        servers.filter(|&server| self.members.contains(server))
    }

    /// The reports for a switch, of which a healthy switch has none.
    fn entries(&self, switch: Switch) -> &[Reach] {
        self.switches.get(&switch).map_or(&[], |entries| entries)
    }
}
