//! The numbered paths between two servers, over which `adaptive` routing steers large flows.
//!
//! The paths come in pairs: a shortest path, and its *mate*, which is the shortest path that is left
//! once all the first one's cables are cut. So the two share no cable and no forwarder. The numbers
//! depend only on the two servers and the outages. A frame therefore needs only its lane's number,
//! and each forwarder works out for itself where that leads.

use dpillar_topology::{Port, Server};

use super::detour::Detours;
use super::outages::Outages;
use super::search::{Query, SearchOutcome};
use super::{Hop, Router, Routing};

/// The most shortest paths that are numbered, and the most mates. With [`Lane::HASHED`] they take four
/// bits.
const MAX_PAIRS: usize = 7;
/// The number of flow hashes that are tried in search of different shortest paths.
const SAMPLES: u32 = 48;
/// The turns of search that all the lanes of two servers may take: a few milliseconds of work. Every
/// server runs out of them at the same lane.
const MAX_TURNS: u32 = 32;

/// The number of one of the paths between two servers. Shortest paths are odd, and mates even.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Lane(u8);

/// A path as its hops.
pub type Path = Vec<Hop>;

/// All the numbered paths from one server to another.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Lanes(Vec<(Lane, Path)>);

/// Follows paths between two servers, with a bounded effort for all of them together.
struct Explorer {
    router: Router,
    from: Server,
    to: Server,
    turns_left: u32,
}

impl Lane {
    /// The path that a flow's hash chooses, which all packets take unless they are steered.
    pub const HASHED: Self = Self(0);
    /// The number of values that a lane can have.
    pub const COUNT: usize = 16;

    /// The lane in the lowest four of these bits.
    #[inline]
    pub fn from_bits(bits: u8) -> Self {
        Self(bits % Self::COUNT as u8)
    }

    #[inline]
    pub fn number(self) -> u8 {
        self.0
    }

    /// Whether this is a mate. Its traffic gets only the capacity that other traffic leaves.
    #[inline]
    pub fn is_spare(self) -> bool {
        self != Self::HASHED && self.0.is_multiple_of(2)
    }
}

impl Lanes {
    /// Numbers the paths from `from` to `to`.
    pub fn find(router: &Router, outages: &Outages, from: Server, to: Server) -> Self {
        let mut explorer = Explorer::new(router.with_routing(Routing::MinEcmp), from, to);
        let mut shortest = explorer.sample_shortest(outages);
        let mut lanes = Self::default();
        let (mut pair, mut mated) = (0, Vec::new());
        while let Some(first) = shortest.get(pair).filter(|_| pair < MAX_PAIRS).cloned() {
            let rest = without_path(outages, from, &first);
            let mate = explorer.path_despite(&rest);
            // Where servers are missing or broken, flow hashes show only some of the shortest paths.
            // A mate can be another. A path that blocks every mate is varied, as in Yen's algorithm.
            let others = match &mate {
                Some(mate) => vec![mate.clone()],
                None => explorer.variations(outages, &first),
            };
            for other in others {
                if other.len() == first.len() && !shortest.contains(&other) {
                    shortest.push(other);
                }
            }
            lanes.0.push((Lane(2 * pair as u8 + 1), first));
            if let Some(mate) = mate.filter(|mate| lanes.add_mate(mate)) {
                mated.push((rest, mate));
            }
            pair += 1;
        }
        // The numbers that are left go to other mates of the same lengths.
        for (rest, mate) in mated {
            for other in explorer.variations(&rest, &mate) {
                if other.len() == mate.len() {
                    lanes.add_mate(&other);
                }
            }
        }
        lanes
    }

    /// Numbers a mate, unless it has a number or none is left. Returns whether it did.
    fn add_mate(&mut self, mate: &Path) -> bool {
        let count = self.spare().count();
        let is_new = count < MAX_PAIRS && self.spare().all(|(_, it)| it != mate);
        if is_new {
            self.0.push((Lane(2 * count as u8 + 2), mate.clone()));
        }
        is_new
    }

    pub fn path(&self, lane: Lane) -> Option<&Path> {
        self.iter()
            .find(|&(it, _)| it == lane)
            .map(|(_, path)| path)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Lane, &Path)> {
        self.0.iter().map(|(lane, path)| (*lane, path))
    }

    pub fn shortest(&self) -> impl Iterator<Item = (Lane, &Path)> {
        self.iter().filter(|(lane, _)| !lane.is_spare())
    }

    fn spare(&self) -> impl Iterator<Item = (Lane, &Path)> {
        self.iter().filter(|(lane, _)| lane.is_spare())
    }

    /// The mates that share nothing with `first`, the shortest of them first.
    pub fn beside(&self, first: &[Hop]) -> Vec<(Lane, &Path)> {
        let mut mates = Vec::from_iter(self.spare().filter(|(_, it)| are_disjoint(first, it)));
        mates.sort_by_key(|(_, path)| path.len());
        mates
    }

    /// The two lanes of a flow whose hash chooses the path `hashed`, in an idle fabric. The first is
    /// that path, unless only another shortest one has a mate.
    pub fn pair_for<'a>(&'a self, hashed: &'a Path) -> Option<[(Lane, &'a Path); 2]> {
        let mut firsts = [(Lane::HASHED, hashed)].into_iter().chain(self.shortest());
        firsts.find_map(|first| Some([first, *self.beside(first.1).first()?]))
    }

    /// The hop by which a lane that starts at `from` leaves `at`, if it passes that server.
    pub fn next_hop(&self, lane: Lane, from: Server, at: Server) -> Option<Hop> {
        let mut steps = steps(from, self.path(lane)?);
        steps.find(|&(server, _)| server == at).map(|(_, hop)| hop)
    }
}

impl Explorer {
    fn new(router: Router, from: Server, to: Server) -> Self {
        Self {
            router,
            from,
            to,
            turns_left: MAX_TURNS,
        }
    }

    /// The different paths that some flows take.
    fn sample_shortest(&mut self, outages: &Outages) -> Vec<Path> {
        let mut detours = Detours::default();
        let mut paths = Vec::new();
        for flow in (0..SAMPLES).map(|it| it.wrapping_mul(0x9e37_79b1)) {
            match self.follow(outages, &mut detours, flow) {
                Some(path) if paths.contains(&path) => {}
                Some(path) => paths.push(path),
                None => break,
            }
        }
        paths
    }

    /// For each cable that `path` leaves a server by, the shortest path without it.
    fn variations(&mut self, outages: &Outages, path: &[Hop]) -> Vec<Path> {
        let cables = steps(self.from, path).map(|(server, hop)| (server, hop.port()));
        let without = |(server, port): (Server, Port)| {
            let mut rest = outages.clone();
            rest.cut(server, port);
            self.path_despite(&rest)
        };
        cables.filter_map(without).collect()
    }

    /// The shortest path, if that passes no server that is avoided.
    fn path_despite(&mut self, outages: &Outages) -> Option<Path> {
        let path = self.follow(outages, &mut Detours::default(), 0)?;
        let is_clear = forwarders(&path).all(|server| !outages.is_avoided(server));
        is_clear.then_some(path)
    }

    /// A flow's path. `None` if there is none, or if the turns run out.
    fn follow(&mut self, outages: &Outages, detours: &mut Detours, flow: u32) -> Option<Path> {
        let mut path = Path::new();
        let mut query = Query {
            from: self.from,
            to: self.to,
            avoid_drained: true,
        };
        while query.from != query.to {
            match detours.next_hop(&self.router, outages, query, flow) {
                Some(SearchOutcome::Found(hop)) => query.from = path.push_mut(hop).server,
                Some(SearchOutcome::Unreachable) => return None,
                None => {
                    self.turns_left = self.turns_left.checked_sub(1)?;
                    detours.run_searches(&self.router, outages);
                }
            }
        }
        Some(path)
    }
}

/// The path that a flow's hash chooses, if it can be found with the effort that lanes may take.
pub fn hashed_path(
    router: &Router,
    outages: &Outages,
    from: Server,
    to: Server,
    flow: u32,
) -> Option<Path> {
    Explorer::new(router.clone(), from, to).follow(outages, &mut Detours::default(), flow)
}

/// [`Lanes::pair_for`] a flow, with nothing cached between calls.
pub fn idle_pair(
    router: &Router,
    outages: &Outages,
    from: Server,
    to: Server,
    flow: u32,
) -> Option<[(Lane, Path); 2]> {
    let hashed = hashed_path(router, outages, from, to, flow).filter(|it| !it.is_empty())?;
    let lanes = Lanes::find(router, outages, from, to);
    Some(
        lanes
            .pair_for(&hashed)?
            .map(|(lane, path)| (lane, path.clone())),
    )
}

/// The outages with the cables of a path cut too.
fn without_path(outages: &Outages, from: Server, path: &[Hop]) -> Outages {
    let mut rest = outages.clone();
    for (server, hop) in steps(from, path) {
        rest.cut(server, hop.port());
        rest.cut(hop.server, hop.kind.arrival());
        // Round a broken link, a forwarder can be entered and left by one cable.
        if server != from {
            rest.cut(server, hop.port().other());
        }
    }
    rest
}

/// Each hop of a path from `from`, with the server that it leaves.
fn steps(from: Server, path: &[Hop]) -> impl Iterator<Item = (Server, Hop)> {
    let servers = std::iter::once(from).chain(forwarders(path));
    servers.zip(path.iter().copied())
}

fn forwarders(path: &[Hop]) -> impl Iterator<Item = Server> {
    let before_last = path.len().saturating_sub(1);
    path[..before_last].iter().map(|hop| hop.server)
}

/// Whether two paths between the same servers share no cable and no forwarder.
fn are_disjoint(one: &[Hop], other: &[Hop]) -> bool {
    let departure = |path: &[Hop]| path.first().map(Hop::port);
    let arrival = |path: &[Hop]| path.last().map(|hop| hop.kind.arrival());
    departure(one) != departure(other)
        && arrival(one) != arrival(other)
        && forwarders(one).all(|server| forwarders(other).all(|it| it != server))
}

#[cfg(test)]
mod tests;
