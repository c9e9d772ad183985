//! Which servers of a fabric exist: the first so many of its fill order, less those that were
//! retired. Nothing is stored for the places that are still empty.

use std::fmt;
use std::sync::Arc;

use super::fill::Layer;
use super::{Fabric, MAX_K, MAX_N, Port, SeatSet, Server, Switch, count_while};

/// The most servers that can be retired. Their indices must fit in one control frame.
pub const MAX_ABSENT: usize = 256;
pub const MIN_SERVERS: u32 = 2;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Membership {
    fabric: Fabric,
    /// How many places of the fill order are taken, retired servers included.
    filled: u32,
    /// The layer of the last of them.
    layer: Layer,
    /// Sorted, and all among those places.
    absent: Arc<[Server]>,
}

/// Why numbers and names make no membership.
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
    #[error(
        "{name} is not among the first {filled} servers, so it is absent already: leave it out"
    )]
    NeverPresent { name: String, filled: u32 },
    #[error("that leaves fewer than {MIN_SERVERS} servers")]
    NoneLeft,
}

/// Why a server does not exist, in words.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NotAMember {
    #[error(
        "{name} does not exist in a fabric of {filled} servers: it comes with {needed} or more, \
         and the last of these {filled} is {last}"
    )]
    Beyond {
        name: String,
        filled: u32,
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
        let (given, most) = (count, fabric.server_count());
        if given < MIN_SERVERS {
            Err(MembershipError::TooFew { given, most })
        } else if given > most {
            Err(MembershipError::TooMany { given, fabric })
        } else {
            Ok(Self::unchecked(fabric, count, []))
        }
    }

    /// The same with these servers retired.
    pub fn without(&self, retired: &[Server]) -> Result<Self, MembershipError> {
        if let Some(&server) = retired.iter().find(|&&it| !self.has_filled(it)) {
            let (name, filled) = (self.fabric.name(server), self.filled);
            return Err(MembershipError::NeverPresent { name, filled });
        }
        let absent = self.absent.iter().chain(retired).copied();
        let rest = Self::unchecked(self.fabric, self.filled, absent);
        (rest.count() >= MIN_SERVERS)
            .then_some(rest)
            .ok_or(MembershipError::NoneLeft)
    }

    #[must_use]
    pub fn union(&self, other: &Self) -> Self {
        let listed = self.absent.iter().chain(other.absent.iter()).copied();
        let absent = listed.filter(|&it| !self.contains(it) && !other.contains(it));
        Self::unchecked(self.fabric, self.filled.max(other.filled), absent)
    }

    #[must_use]
    pub fn intersection(&self, other: &Self) -> Self {
        let listed = self.absent.iter().chain(other.absent.iter()).copied();
        let absent = listed.filter(|&it| self.has_filled(it) && other.has_filled(it));
        Self::unchecked(self.fabric, self.filled.min(other.filled), absent)
    }

    pub fn fabric(&self) -> Fabric {
        self.fabric
    }

    /// The value of `fabric.servers`.
    pub fn filled(&self) -> u32 {
        self.filled
    }

    /// The value of `fabric.absent`.
    pub fn absent(&self) -> &[Server] {
        &self.absent
    }

    /// The servers that exist.
    pub fn count(&self) -> u32 {
        self.filled - self.absent.len() as u32
    }

    #[inline]
    pub fn is_whole(&self) -> bool {
        self.is_all_filled() && self.absent.is_empty()
    }

    #[inline]
    pub fn is_all_filled(&self) -> bool {
        self.filled == self.fabric.server_count()
    }

    #[inline]
    pub fn contains(&self, server: Server) -> bool {
        self.has_filled(server) && self.absent.binary_search(&server).is_err()
    }

    pub fn check(&self, server: Server) -> Result<Server, NotAMember> {
        let (fabric, filled) = (self.fabric, self.filled);
        if self.contains(server) {
            Ok(server)
        } else if self.has_filled(server) {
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

    /// How many values a digit of the row has in the smallest box around the servers.
    pub fn bound(&self, position: u32) -> u32 {
        self.layer.bound(position)
    }

    pub fn last_filled(&self) -> Server {
        self.fabric.at_rank(self.filled - 1)
    }

    /// The servers that exist, in index order.
    pub fn servers(&self) -> impl Iterator<Item = Server> + Clone + use<> {
        let (members, fabric, layer) = (self.clone(), self.fabric, self.layer);
        let rows: u32 = (0..fabric.k).map(|at| layer.bound(at)).product();
        // Counting through the box takes at most twice as long as there are servers.
        let in_box = move |number: u32| {
            let (mut index, mut rest) = (number / rows * fabric.rows, number % rows);
            for position in 0..fabric.k {
                index += rest % layer.bound(position) * fabric.m.pow(position);
                rest /= layer.bound(position);
            }
            Server(index)
        };
        let servers = (0..rows * fabric.k).map(in_box);
        servers.filter(move |&server| members.contains(server))
    }

    /// A number below [`Self::filled`] that no other member has, for tables of them.
    #[inline]
    pub fn slot(&self, server: Server) -> usize {
        match self.is_all_filled() {
            true => server.0 as usize,
            false => self.fabric.rank(server) as usize,
        }
    }

    /// The reverse of [`Self::slot`]. The server may have been retired.
    pub fn in_slot(&self, slot: usize) -> Server {
        match self.is_all_filled() {
            true => Server(slot as u32),
            false => self.fabric.at_rank(slot as u32),
        }
    }

    /// The seats of a switch whose servers exist.
    #[inline]
    pub fn seats(&self, switch: Switch) -> SeatSet {
        match self.is_whole() {
            true => SeatSet::all(self.fabric.n()),
            false => self.taken_seats(switch),
        }
    }

    /// The NICs that are cabled to a switch, in the order of their seats.
    pub fn nics_on(&self, switch: Switch) -> impl Iterator<Item = (Server, Port)> + use<> {
        let fabric = self.fabric;
        let seats = self.seats(switch).iter();
        seats.map(move |seat| fabric.seated(switch, seat))
    }

    /// Whether a server's port needs a cable. It does not if the server does not exist, or if its
    /// switch would hold no other.
    pub fn uses(&self, server: Server, port: Port) -> bool {
        let (switch, seat) = self.fabric.cable(server, port);
        let seats = self.seats(switch);
        seats.contains(seat) && seats.len() > 1
    }

    /// The NICs that need a cable, by server.
    pub fn cables(&self) -> impl Iterator<Item = (Server, Port)> {
        let nics = self
            .servers()
            .flat_map(|it| Port::BOTH.map(|port| (it, port)));
        nics.filter(|&(server, port)| self.uses(server, port))
    }

    /// The switches that are needed, in index order.
    pub fn switches(&self) -> Vec<Switch> {
        let is_first = |&(switch, seat): &_| self.seats(switch).first() == Some(seat);
        let ends = self.cables().map(|(it, port)| self.fabric.cable(it, port));
        let mut switches: Vec<_> = ends.filter(is_first).map(|(switch, _)| switch).collect();
        switches.sort_unstable();
        switches
    }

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

    #[inline]
    fn has_filled(&self, server: Server) -> bool {
        self.fabric.contains(server)
            && (self.is_all_filled() || self.fabric.rank(server) < self.filled)
    }

    /// Each of a switch's two columns takes its seats in order, from the lowest.
    fn taken_seats(&self, switch: Switch) -> SeatSet {
        let fabric = self.fabric;
        let most = self.layer.bound(fabric.switch_column(switch));
        let taken_from = |first: u32| {
            let is_taken =
                |offset| self.has_filled(fabric.seated(switch, (first + offset) as u8).0);
            let count = match is_taken(most - 1) {
                true => most,
                false => count_while(most, is_taken),
            };
            SeatSet::range(first..first + count)
        };
        let mut seats = taken_from(0) | taken_from(fabric.m);
        for seat in seats.iter().take_while(|_| !self.absent.is_empty()) {
            if self
                .absent
                .binary_search(&fabric.seated(switch, seat).0)
                .is_ok()
            {
                seats.remove(seat);
            }
        }
        seats
    }
}

/// `DPillar(8,2)`, or `20 servers of DPillar(8,2)`.
impl fmt::Display for Membership {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.is_whole() {
            true => self.fabric.fmt(f),
            false => write!(f, "{} servers of {}", self.count(), self.fabric),
        }
    }
}

impl Fabric {
    /// The fabric of `n`-port switches with the fewest columns that holds `servers`.
    pub(crate) fn with_fewest_columns(n: u32, servers: u32) -> Option<Self> {
        let mut shapes = (2..=MAX_K).filter_map(|k| Self::new(n, k).ok());
        shapes.find(|it| it.server_count() >= servers)
    }

    /// The fabric of `k` columns with the smallest switches that holds `servers`.
    pub(crate) fn with_fewest_ports(k: u32, servers: u32) -> Option<Self> {
        let mut shapes = (2..=MAX_N).filter_map(|n| Self::new(n, k).ok());
        shapes.find(|it| it.server_count() >= servers)
    }
}

/// Ends a sentence with the nearest fabrics that hold `servers`.
fn larger_shapes(fabric: Fabric, servers: u32) -> String {
    let shapes = [
        Fabric::with_fewest_ports(fabric.k(), servers),
        Fabric::with_fewest_columns(fabric.n(), servers),
    ];
    let holding = |it: Fabric| format!("{it}, which holds {}", it.server_count());
    let shapes = shapes.into_iter().flatten().map(holding);
    shapes.map(|shape| format!(", or {shape}")).collect()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn random(fabric: Fabric, rng: &mut fastrand::Rng) -> (Membership, BTreeSet<Server>) {
        let filled = rng.u32(2..=fabric.server_count());
        let any = |_| fabric.at_rank(rng.u32(..filled));
        let retired: Vec<_> = (0..(filled - 2).min(3)).map(any).collect();
        let plain = (0..filled).map(|rank| fabric.at_rank(rank));
        let members = Membership::first(fabric, filled).unwrap();
        let set = plain.filter(|it| !retired.contains(it)).collect();
        (members.without(&retired).unwrap(), set)
    }

    #[test]
    fn it_answers_as_a_plain_set_of_servers_does() {
        let mut rng = fastrand::Rng::with_seed(1);
        for (n, k) in [(2, 5), (10, 2), (8, 3), (4, 4)].repeat(50) {
            let fabric = Fabric::new(n, k).unwrap();
            let [(members, set), (other, other_set)] = [(); 2].map(|()| random(fabric, &mut rng));
            assert!(members.servers().eq(set.iter().copied()));
            assert_eq!(members.count() as usize, set.len());
            assert!(members.union(&other).servers().eq(&set | &other_set));
            assert!(members.intersection(&other).servers().eq(&set & &other_set));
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
