//! Which servers of a fabric exist: the first `fabric.servers` of its fill order, less the retired
//! ones in `fabric.absent`.
//!
//! A membership stores only that number and that list, so its size does not grow with the fabric.
//! A place in the fill order is *filled* if it is among those first ones, even if its server has
//! been retired.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

use super::fill::Layer;
use super::{Fabric, MAX_K, MAX_N, Port, Seat, SeatSet, Server, Switch, count_while};

/// The most servers that a file can list as absent. Their indices must fit in one control frame.
pub const MAX_ABSENT: usize = 256;
/// A server can join only in so many first places of the fill order, since the gaps before it are
/// stored one by one.
pub const MAX_JOINED: u32 = 1 << 16;
/// The fewest servers that make a fabric. An open one may begin with one.
pub const MIN_SERVERS: u32 = 2;

/// The set of a fabric's servers that exist, its *members*. Clones share the list of retired
/// servers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Membership {
    fabric: Fabric,
    /// How many places of the fill order are taken, retired servers included.
    filled: u32,
    /// The layer of the last filled place.
    layer: Layer,
    /// The retired servers, sorted. Each is in a filled place.
    absent: Arc<[Server]>,
}

/// Why a number of servers or a list of retired ones is invalid.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum MembershipError {
    #[error("{given} is too few for a fabric: use from {MIN_SERVERS} to {most}")]
    TooFew { given: u32, most: u32 },
    #[error(
        "{given} is too many for {fabric}: use {most} at most{shapes}",
        most = fabric.server_count(),
        shapes = larger_shapes(*fabric, *given)
    )]
    TooMany { given: u32, fabric: Fabric },
    /// A server that is to be retired is not in a filled place.
    #[error(
        "{name} is not among the first {filled} servers, so it is absent already: leave it out"
    )]
    NeverPresent { name: String, filled: u32 },
    #[error("that leaves fewer than {MIN_SERVERS} servers")]
    TooFewLeft,
}

/// Why a server does not exist, as a message for the user.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NotAMember {
    #[error(
        "{name} does not exist in a fabric of {filled} servers: it comes with {needed} or more, \
         and the last of these {filled} is {last}"
    )]
    /// The server comes later in the fill order than the last filled place.
    Beyond {
        name: String,
        filled: u32,
        /// The least value of `fabric.servers` that would include it.
        needed: u32,
        last: String,
    },
    #[error("{0} has been retired: fabric.absent lists it")]
    Retired(String),
}

impl Membership {
    /// Every server of the fabric.
    pub fn whole(fabric: Fabric) -> Self {
        Self::unchecked(fabric, fabric.server_count(), [])
    }

    /// The first `count` servers of the fill order.
    pub fn first(fabric: Fabric, count: u32) -> Result<Self, MembershipError> {
        let given = count;
        let most = fabric.server_count();
        if given < fewest(fabric) {
            Err(MembershipError::TooFew { given, most })
        } else if given > most {
            Err(MembershipError::TooMany { given, fabric })
        } else {
            Ok(Self::unchecked(fabric, count, []))
        }
    }

    /// This membership with more servers retired.
    pub fn without(&self, retired: &[Server]) -> Result<Self, MembershipError> {
        if let Some(&server) = retired.iter().find(|&&server| !self.is_filled(server)) {
            return Err(MembershipError::NeverPresent {
                name: self.fabric.name(server),
                filled: self.filled,
            });
        }
        let absent = self.absent.iter().chain(retired).copied();
        let rest = Self::unchecked(self.fabric, self.filled, absent);
        if rest.count() < fewest(self.fabric) {
            return Err(MembershipError::TooFewLeft);
        }
        Ok(rest)
    }

    /// The servers of `listed` and those that have `joined`, less the `retired` ones. At least one
    /// must have joined, and none of those be retired. The last filled place is a member's, so two
    /// results with the same servers are equal.
    pub fn amended(
        fabric: Fabric,
        listed: Option<&Self>,
        joined: &[Server],
        retired: &[Server],
    ) -> Self {
        let (listed_places, listed_gaps) =
            listed.map_or((0, &[][..]), |it| (it.filled, it.absent()));
        let joined = BTreeSet::from_iter(joined.iter().map(|&server| fabric.rank(server)));
        let mut filled = joined.last().map_or(0, |last| last + 1).max(listed_places);
        let unwanted = listed_gaps
            .iter()
            .chain(retired)
            .map(|&server| fabric.rank(server));
        let mut gaps = BTreeSet::from_iter(unwanted.chain(listed_places..filled));
        gaps.retain(|rank| *rank < filled && !joined.contains(rank));
        while gaps.remove(&(filled - 1)) {
            filled -= 1;
        }
        Self::unchecked(
            fabric,
            filled,
            gaps.into_iter().map(|rank| fabric.at_rank(rank)),
        )
    }

    /// The servers that exist in either membership. Both must be of the same fabric.
    #[must_use]
    pub fn union(&self, other: &Self) -> Self {
        let listed = self.absent.iter().chain(other.absent.iter()).copied();
        let absent = listed.filter(|&server| !self.contains(server) && !other.contains(server));
        Self::unchecked(self.fabric, self.filled.max(other.filled), absent)
    }

    /// The servers that exist in both memberships. Both must be of the same fabric.
    #[must_use]
    pub fn intersection(&self, other: &Self) -> Self {
        let listed = self.absent.iter().chain(other.absent.iter()).copied();
        let absent = listed.filter(|&server| self.is_filled(server) && other.is_filled(server));
        Self::unchecked(self.fabric, self.filled.min(other.filled), absent)
    }

    /// The whole fabric, of which the members are a part.
    pub fn fabric(&self) -> Fabric {
        self.fabric
    }

    /// The number of filled places, retired servers included: the value of `fabric.servers`.
    pub fn filled(&self) -> u32 {
        self.filled
    }

    /// The retired servers, sorted: the value of `fabric.absent`.
    pub fn absent(&self) -> &[Server] {
        &self.absent
    }

    /// The number of servers that exist.
    pub fn count(&self) -> u32 {
        self.filled - self.absent.len() as u32
    }

    /// Whether every server of the fabric exists.
    #[inline]
    pub fn is_whole(&self) -> bool {
        self.is_all_filled() && self.absent.is_empty()
    }

    /// Whether every place is filled, though some servers may have been retired.
    #[inline]
    pub fn is_all_filled(&self) -> bool {
        self.filled == self.fabric.server_count()
    }

    /// Whether the server exists.
    #[inline]
    pub fn contains(&self, server: Server) -> bool {
        self.is_filled(server) && self.absent.binary_search(&server).is_err()
    }

    /// Returns the server if it exists, and otherwise the reason why it does not.
    pub fn check(&self, server: Server) -> Result<Server, NotAMember> {
        let Self { fabric, filled, .. } = *self;
        if self.contains(server) {
            Ok(server)
        } else if self.is_filled(server) {
            Err(NotAMember::Retired(fabric.name(server)))
        } else {
            Err(NotAMember::Beyond {
                name: fabric.name(server),
                filled,
                needed: fabric.rank(server) + 1,
                last: fabric.name(self.last_filled()),
            })
        }
    }

    /// How many values the row digit at `position` takes in the smallest box of the fill order that
    /// contains the filled places.
    pub fn bound(&self, position: u32) -> u32 {
        self.layer.bound(position)
    }

    /// The server in the last filled place. It may have been retired.
    pub fn last_filled(&self) -> Server {
        self.fabric.at_rank(self.filled - 1)
    }

    /// The servers that exist, in index order.
    pub fn servers(&self) -> impl Iterator<Item = Server> + Clone + use<> {
        let Self { fabric, layer, .. } = *self;
        let members = self.clone();
        let box_rows: u32 = (0..fabric.k)
            .map(|position| layer.bound(position))
            .product();
        // This counts through the box around the filled places, and not through the whole fabric.
        // A layer at most doubles the box.
        let server_in_box = move |number: u32| {
            let mut index = number / box_rows * fabric.rows;
            let mut rest = number % box_rows;
            for position in 0..fabric.k {
                index += rest % layer.bound(position) * fabric.m.pow(position);
                rest /= layer.bound(position);
            }
            Server(index)
        };
        let servers = (0..box_rows * fabric.k).map(server_in_box);
        servers.filter(move |&server| members.contains(server))
    }

    /// A member's index in a dense table of [`Self::filled`] entries.
    #[inline]
    pub fn slot(&self, server: Server) -> usize {
        if self.is_all_filled() {
            server.0 as usize
        } else {
            self.fabric.rank(server) as usize
        }
    }

    /// The inverse of [`Self::slot`]. The server may have been retired.
    pub fn in_slot(&self, slot: usize) -> Server {
        if self.is_all_filled() {
            Server(slot as u32)
        } else {
            self.fabric.at_rank(slot as u32)
        }
    }

    /// The seats of a switch whose servers exist.
    #[inline]
    pub fn seats(&self, switch: Switch) -> SeatSet {
        if self.is_whole() {
            SeatSet::all(self.fabric.n())
        } else {
            self.occupied_seats(switch)
        }
    }

    /// The members' NICs that belong on a switch, in the order of their seats.
    pub fn nics_on(&self, switch: Switch) -> impl Iterator<Item = (Server, Port)> + use<> {
        let fabric = self.fabric;
        let seats = self.seats(switch).iter();
        seats.map(move |seat| fabric.seated(switch, seat))
    }

    /// Whether a server's port needs a cable. It does not if the server does not exist, or if its
    /// switch would hold no other.
    pub fn needs_cable(&self, server: Server, port: Port) -> bool {
        let (switch, seat) = self.fabric.cable(server, port);
        let seats = self.seats(switch);
        seats.contains(seat) && seats.len() > 1
    }

    /// The NICs that need a cable, in the index order of their servers.
    pub fn cables(&self) -> impl Iterator<Item = (Server, Port)> {
        let nics = self
            .servers()
            .flat_map(|server| Port::BOTH.map(|port| (server, port)));
        nics.filter(|&(server, port)| self.needs_cable(server, port))
    }

    /// The switches that join at least two members, in index order.
    pub fn switches(&self) -> Vec<Switch> {
        // Each switch is counted once, at its lowest occupied seat.
        let is_first = |&(switch, seat): &_| self.seats(switch).first() == Some(seat);
        let ends = self
            .cables()
            .map(|(server, port)| self.fabric.cable(server, port));
        let mut switches: Vec<_> = ends.filter(is_first).map(|(switch, _)| switch).collect();
        switches.sort_unstable();
        switches
    }

    /// Builds a membership from values that the caller has validated.
    fn unchecked(fabric: Fabric, filled: u32, absent: impl IntoIterator<Item = Server>) -> Self {
        let mut absent = Vec::from_iter(absent);
        absent.sort_unstable();
        absent.dedup();
        Self {
            fabric,
            filled,
            layer: Layer::of(fabric, fabric.at_rank(filled - 1)),
            absent: absent.into(),
        }
    }

    /// Whether the server's place is filled, even if the server has been retired.
    #[inline]
    fn is_filled(&self, server: Server) -> bool {
        self.fabric.contains(server)
            && (self.is_all_filled() || self.fabric.rank(server) < self.filled)
    }

    /// [`Self::seats`] for a fabric that is not whole.
    fn occupied_seats(&self, switch: Switch) -> SeatSet {
        let fabric = self.fabric;
        let mut seats = self.filled_seats(switch, 0) | self.filled_seats(switch, fabric.m);
        if !self.absent.is_empty() {
            for seat in seats.iter() {
                let (server, _) = fabric.seated(switch, seat);
                if self.absent.binary_search(&server).is_ok() {
                    seats.remove(seat);
                }
            }
        }
        seats
    }

    /// The filled seats in the half of a switch that begins at `first_seat`. The fill order takes
    /// the seats of each half from the lowest up, so they form a range.
    #[inline]
    fn filled_seats(&self, switch: Switch, first_seat: u32) -> SeatSet {
        let most = self.layer.bound(self.fabric.switch_column(switch));
        let is_filled = |offset| {
            let (server, _) = self.fabric.seated(switch, (first_seat + offset) as Seat);
            self.is_filled(server)
        };
        let count = if is_filled(most - 1) {
            most
        } else {
            count_while(most, is_filled)
        };
        SeatSet::range(first_seat..first_seat + count)
    }
}

/// Prints `DPillar(8,2)`, or `20 servers of DPillar(8,2)`.
impl fmt::Display for Membership {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_whole() {
            self.fabric.fmt(f)
        } else {
            write!(f, "{} servers of {}", self.count(), self.fabric)
        }
    }
}

impl Fabric {
    /// The fabric of `n`-port switches with the fewest columns that holds `servers`.
    pub fn with_fewest_columns(n: u32, servers: u32) -> Option<Self> {
        let mut shapes = (2..=MAX_K).filter_map(|k| Self::new(n, k).ok());
        shapes.find(|shape| shape.server_count() >= servers)
    }

    /// The fabric of `k` columns with the smallest switches that holds `servers`.
    pub fn with_fewest_ports(k: u32, servers: u32) -> Option<Self> {
        let mut shapes = (2..=MAX_N).filter_map(|n| Self::new(n, k).ok());
        shapes.find(|shape| shape.server_count() >= servers)
    }
}

fn fewest(fabric: Fabric) -> u32 {
    if fabric.is_open { 1 } else { MIN_SERVERS }
}

/// The end of the message of [`MembershipError::TooMany`], which suggests the nearest fabrics that
/// hold `servers`.
fn larger_shapes(fabric: Fabric, servers: u32) -> String {
    let shapes = [
        Fabric::with_fewest_ports(fabric.k(), servers),
        Fabric::with_fewest_columns(fabric.n(), servers),
    ];
    let describe = |shape: Fabric| format!("{shape}, which holds {}", shape.server_count());
    let shapes = shapes.into_iter().flatten().map(describe);
    shapes.map(|shape| format!(", or {shape}")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A random membership, and the same servers as a plain set.
    fn random(fabric: Fabric, rng: &mut fastrand::Rng) -> (Membership, BTreeSet<Server>) {
        let filled = rng.u32(2..=fabric.server_count());
        let any = |_| fabric.at_rank(rng.u32(..filled));
        let retired: Vec<_> = (0..(filled - 2).min(3)).map(any).collect();
        let plain = (0..filled).map(|rank| fabric.at_rank(rank));
        let members = Membership::first(fabric, filled).unwrap();
        let set = plain.filter(|server| !retired.contains(server)).collect();
        (members.without(&retired).unwrap(), set)
    }

    #[test]
    fn a_membership_answers_as_a_plain_set_of_servers_does() {
        let mut rng = fastrand::Rng::with_seed(1);
        for (n, k) in [(2, 5), (10, 2), (8, 3), (4, 4)].repeat(50) {
            let fabric = Fabric::new(n, k).unwrap();
            let [(members, set), (other, other_set)] = [(); 2].map(|()| random(fabric, &mut rng));
            assert!(members.servers().eq(set.iter().copied()));
            assert_eq!(members.count() as usize, set.len());
            assert!(members.union(&other).servers().eq(&set | &other_set));
            assert!(members.intersection(&other).servers().eq(&set & &other_set));
            let joined = Vec::from_iter(other.servers().step_by(3));
            let retired = Vec::from_iter(
                fabric
                    .servers()
                    .filter(|it| rng.bool() && !joined.contains(it)),
            );
            let amended = Membership::amended(fabric, Some(&members), &joined, &retired);
            let stays =
                |it: &Server| joined.contains(it) || (set.contains(it) && !retired.contains(it));
            assert!(amended.servers().eq(fabric.servers().filter(stays)));
            assert!(amended.contains(amended.last_filled()));
            let mut shared = Vec::new();
            for switch in fabric.switches() {
                let is_taken = |&seat: &_| set.contains(&fabric.seated(switch, seat).0);
                let seats: SeatSet = fabric.seats().filter(is_taken).collect();
                assert_eq!(members.seats(switch), seats);
                shared.extend((seats.len() > 1).then_some(switch));
            }
            assert_eq!(members.switches(), shared);
        }
    }

    #[test]
    fn a_refusal_gives_the_nearest_values_that_work() {
        let fabric = Fabric::new(8, 2).unwrap();
        let refusal = |count| Membership::first(fabric, count).unwrap_err().to_string();
        assert_eq!(refusal(1), "1 is too few for a fabric: use from 2 to 32");
        assert_eq!(
            refusal(33),
            "33 is too many for DPillar(8,2): use 32 at most, or DPillar(10,2), which holds 50, \
             or DPillar(8,3), which holds 192"
        );
        let members = Membership::first(fabric, 20).unwrap();
        let outside = members.check(fabric.parse_server("0:30").unwrap());
        assert_eq!(
            outside.unwrap_err().to_string(),
            "0:30 does not exist in a fabric of 20 servers: it comes with 25 or more, and the \
             last of these 20 is 1:13"
        );
    }
}
