//! Which pairs still talk, and by how long a way, once every server has heard of some failures.

use fastrand::Rng;

use super::sampled::Connections;
use super::{Error, Progress, check_simulable, flow_count};
use crate::routing::Router;
use crate::routing::detour::path_among;
use crate::routing::outages::Outages;
use crate::topology::{Fabric, Membership, Port, Server};
use crate::wire::MAX_HOPS;

/// What fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    Cables,
    Servers,
    Switches,
}

/// A fabric in which some parts, chosen at random, have failed.
pub struct Damage {
    /// How many parts.
    pub failed: usize,
    outages: Outages,
    /// The same fabric before anything failed.
    healthy: Outages,
    survivors: Vec<Server>,
    /// For each server, a switch that names its piece of the fabric. `None` if no cable is left.
    pieces: Vec<Option<u32>>,
    rng: Rng,
}

/// Counts over ordered pairs of surviving servers, one flow each.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Survival {
    pub pairs: u64,
    /// Pairs that some path still joins.
    pub connected: u64,
    /// Pairs that the daemon's failure routing delivers.
    pub reached: u64,
    /// Pairs whose usual path is whole.
    pub reached_without_detours: u64,
    /// The most hops that a delivered flow took.
    pub max_hops: u32,
    hops: u64,
    healthy_hops: u64,
}

impl Part {
    pub const ALL: [Self; 3] = [Self::Cables, Self::Servers, Self::Switches];

    pub fn as_str(self) -> &'static str {
        ["cables", "servers", "switches"][self as usize]
    }

    /// For each such part, the NICs that lose their link when it fails.
    fn nics(self, members: &Membership) -> Vec<Vec<(Server, Port)>> {
        let of_server = |server| Port::BOTH.map(|port| (server, port)).into();
        let of_switch = |switch| members.nics_on(switch).collect();
        match self {
            Self::Cables => members.cables().map(|nic| vec![nic]).collect(),
            Self::Servers => members.servers().map(of_server).collect(),
            Self::Switches => members.switches().into_iter().map(of_switch).collect(),
        }
    }
}

impl Damage {
    /// Fails a share, from 0 to 1, of one kind of part. Under one seed, a larger share fails the
    /// same parts and more.
    pub fn new(members: &Membership, part: Part, share: f64, seed: u64) -> Result<Self, Error> {
        let fabric = members.fabric();
        check_simulable(fabric)?;
        let mut rng = Rng::with_seed(seed);
        let mut parts = part.nics(members);
        rng.shuffle(&mut parts);
        let spared = parts.split_off((parts.len() as f64 * share.clamp(0.0, 1.0)).round() as usize);
        let survivors: Vec<_> = match part {
            Part::Servers => spared.iter().map(|nics| nics[0].0).collect(),
            Part::Cables | Part::Switches => members.servers().collect(),
        };
        if survivors.len() < 2 {
            return Err(Error::NoSurvivors);
        }
        let mut outages = Outages::among(members.clone());
        let mut whole = Vec::from_iter(fabric.servers().map(|it| [members.contains(it); 2]));
        for &(server, port) in parts.iter().flatten() {
            outages.cut(server, port);
            whole[server.0 as usize][port.index()] = false;
        }
        Ok(Self {
            failed: parts.len(),
            outages,
            healthy: Outages::among(members.clone()),
            survivors,
            pieces: pieces(fabric, &whole),
            rng,
        })
    }

    #[cfg(feature = "internals")]
    pub fn outages(&self) -> &Outages {
        &self.outages
    }

    /// The NICs that have no link left.
    #[cfg(feature = "internals")]
    pub fn dead_nics(&self) -> impl Iterator<Item = (Server, Port)> {
        let fabric = self.outages.fabric();
        let nics = fabric
            .servers()
            .flat_map(|at| Port::BOTH.map(|port| (at, port)));
        nics.filter(move |&(server, port)| {
            let (switch, seat) = fabric.cable(server, port);
            self.outages.claimed(switch, seat).len() == 1
        })
    }

    /// Routes `pairs` random pairs, or all of them if there are no more than that.
    pub fn survival(&self, router: &Router, pairs: u64, progress: Progress) -> Survival {
        let (connections, mut rng) = (Connections::new(router.fabric()), self.rng.clone());
        let alive = self.survivors.len() as u64;
        let mut counts = Survival {
            pairs: pairs.min(flow_count(alive)),
            ..Survival::default()
        };
        for done in 0..counts.pairs {
            progress(done, counts.pairs);
            let all = flow_count(alive);
            let pair = if pairs < all { rng.u64(..all) } else { done };
            let ends = [pair, pair + 1 + pair / alive];
            let [from, to] = ends.map(|end| self.survivors[(end % alive) as usize]);
            let flow = connections.open(from, to, &mut rng);
            counts.connected += u64::from(self.joins(from, to));
            let usual = self.usual_hops(router, from, to, flow);
            counts.reached_without_detours += u64::from(usual.is_some());
            // A daemon leaves its usual routing only once it knows of a failure.
            let hops = if !self.outages.has_faults() {
                usual
            } else {
                self.detour_hops(router, from, to, flow)
            };
            if let Some(hops) = hops {
                counts.reached += 1;
                counts.max_hops = counts.max_hops.max(hops);
                counts.hops += u64::from(hops);
                counts.healthy_hops += match self.healthy.is_empty() {
                    true => router.distance(&router.position(from), to).into(),
                    false => path_among(router, &self.healthy, from, to, flow).count() as u64,
                };
            }
        }
        counts
    }

    /// Whether any path is left between two different servers.
    pub fn joins(&self, from: Server, to: Server) -> bool {
        let [from, to] = [from, to].map(|server| self.pieces[server.0 as usize]);
        from.is_some() && from == to
    }

    /// The length of a flow's path in a healthy fabric, if all of that path still works.
    pub fn usual_hops(&self, router: &Router, from: Server, to: Server, flow: u32) -> Option<u32> {
        let mut path = path_among(router, &self.healthy, from, to, flow);
        let end = path.try_fold((from, 0), |(at, hops), hop| {
            let works = self.outages.allows(at, &hop);
            works.then_some((hop.server, hops + 1))
        });
        end.map(|(_, hops)| hops)
    }

    fn detour_hops(&self, router: &Router, from: Server, to: Server, flow: u32) -> Option<u32> {
        let path = path_among(router, &self.outages, from, to, flow);
        let mut numbered = (1..=MAX_HOPS.into()).zip(path);
        numbered.find_map(|(hops, hop)| (hop.server == to).then_some(hops))
    }
}

impl Survival {
    /// The mean length of the delivered flows, if there are any.
    pub fn mean_hops(&self) -> Option<f64> {
        (self.reached > 0).then(|| self.hops as f64 / self.reached as f64)
    }

    /// The hops of the delivered flows, over their shortest paths' in a healthy fabric.
    pub fn stretch(&self) -> Option<f64> {
        (self.reached > 0).then(|| self.hops as f64 / self.healthy_hops as f64)
    }
}

/// Union-find over switches, which a server with two whole cables joins. A search from each source
/// would cost a pass over the fabric for every pair.
fn pieces(fabric: Fabric, whole: &[[bool; 2]]) -> Vec<Option<u32>> {
    fn root(parents: &mut [u32], mut at: u32) -> u32 {
        while parents[at as usize] != at {
            parents[at as usize] = parents[parents[at as usize] as usize];
            at = parents[at as usize];
        }
        at
    }
    let switches = |server: Server| {
        let works = |port: Port| whole[server.0 as usize][port.index()];
        Port::BOTH.map(|port| works(port).then(|| fabric.cable(server, port).0.0))
    };
    let mut parents: Vec<_> = (0..fabric.switch_count()).collect();
    for server in fabric.servers() {
        if let [Some(left), Some(right)] = switches(server) {
            let left = root(&mut parents, left);
            parents[left as usize] = root(&mut parents, right);
        }
    }
    let piece = |[left, right]: [Option<u32>; 2]| Some(root(&mut parents, left.or(right)?));
    fabric.servers().map(switches).map(piece).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::routing::Routing;

    #[test]
    fn reach_and_length_equal_a_search_of_what_survives() {
        for (seed, (n, k)) in (0..).zip([(2, 2), (2, 7), (6, 2), (4, 3), (6, 3), (4, 4)]) {
            let fabric = Fabric::new(n, k).unwrap();
            let router = Router::new(fabric, Routing::ALL[seed as usize % 4]);
            for (part, share) in Part::ALL.into_iter().zip([0.3, 0.2, 0.4]) {
                let damage = Damage::new(&Membership::whole(fabric), part, share, seed).unwrap();
                let (mut connected, mut hops) = (0, 0);
                for &from in &damage.survivors {
                    let distances = damage.outages.distances(from);
                    for &to in damage.survivors.iter().filter(|&&to| to != from) {
                        let distance = distances[to.0 as usize];
                        assert_eq!(damage.joins(from, to), distance.is_some());
                        connected += u64::from(distance.is_some());
                        hops += u64::from(distance.unwrap_or(0));
                    }
                }
                let found = damage.survival(&router, u64::MAX, &|_, _| ());
                let found = (found.connected, found.reached, found.hops);
                assert_eq!(found, (connected, connected, hops), "{fabric} {part:?}");
            }
        }
    }

    /// The expected shares are those of INRFlow 0.4.1, the authors' simulator, which draws other
    /// cables.
    #[test]
    fn reach_without_detours_is_that_of_the_authors_simulator() {
        let router = Router::new(Fabric::new(16, 3).unwrap(), Routing::Min);
        for (share, plain) in [(0.01, 0.947), (0.05, 0.754), (0.1, 0.564), (0.2, 0.297)] {
            let damage =
                Damage::new(&Membership::whole(router.fabric()), Part::Cables, share, 13).unwrap();
            let found = damage.survival(&router, 10_000, &|_, _| ());
            let ours = found.reached_without_detours as f64 / found.pairs as f64;
            assert!((ours - plain).abs() < 0.015, "{share}: {ours}");
            assert_eq!(found.reached, found.connected);
        }
    }

    #[test]
    fn nothing_or_everything_can_fail() {
        let router = Router::new(Fabric::new(4, 3).unwrap(), Routing::Min);
        let fail = |part, share| {
            let damage = Damage::new(&Membership::whole(router.fabric()), part, share, 1)?;
            let found = damage.survival(&router, 1000, &|_, _| ());
            Ok((damage.failed, found.reached, found.stretch()))
        };
        assert_eq!(fail(Part::Cables, 0.0), Ok((0, 24 * 23, Some(1.0))));
        assert_eq!(fail(Part::Cables, 1.0), Ok((48, 0, None)));
        assert_eq!(fail(Part::Switches, 1.0), Ok((12, 0, None)));
        assert_eq!(fail(Part::Servers, 1.0), Err(Error::NoSurvivors));
    }
}
