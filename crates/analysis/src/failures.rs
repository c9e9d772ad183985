//! Reachability and path stretch after random failures.
//!
//! This is the converged state, in which every server knows of every failure. Whether any path
//! joins two servers comes from union-find, and whether the routing finds one from the daemon's own
//! code.

use dpillar_routing::Router;
use dpillar_routing::detour::path_with_outages;
use dpillar_routing::outages::Outages;
use dpillar_topology::{Fabric, Membership, PerPort, Port, Server};
use dpillar_wire::MAX_HOPS;
use fastrand::Rng;

use super::sampled::FlowHashes;
use super::{Error, ProgressCallback, check_simulable, flow_count};

/// The kind of part that fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PartKind {
    /// Single cables, each between a NIC and its switch.
    Cables,
    /// Servers, each with both its cables.
    Servers,
    /// Switches, each with all its cables.
    Switches,
}

/// A fabric in which some parts, chosen at random, have failed.
pub struct FailureScenario {
    /// How many parts have failed.
    pub failed: usize,
    outages: Outages,
    /// The same fabric before anything failed.
    healthy: Outages,
    /// The servers that have not failed themselves, though they may be cut off.
    survivors: Vec<Server>,
    /// The connected component of each server, by index: see [`connected_components`].
    components: Vec<Option<u32>>,
    /// The generator as it was after choosing the failures. Each sample of pairs starts from a
    /// copy.
    rng: Rng,
}

/// What became of one flow for each of some ordered pairs of surviving servers.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Reachability {
    /// How many pairs were tried.
    pub pairs: u64,
    /// The pairs that some path still joins.
    pub connected: u64,
    /// The pairs whose flow the daemon's routing delivers, by a detour if need be.
    pub reached: u64,
    /// The pairs whose usual path has no failed part.
    pub reached_without_detours: u64,
    /// The most hops that a delivered flow took.
    pub max_hops: u32,
    /// The total hops of the delivered flows.
    hops: u64,
    /// The total hops of the same flows on shortest paths, before anything failed.
    healthy_hops: u64,
}

impl PartKind {
    /// Every kind of part.
    pub const ALL: [Self; 3] = [Self::Cables, Self::Servers, Self::Switches];

    /// The kind's name, in `--fail` and in reports.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Cables => "cables",
            Self::Servers => "servers",
            Self::Switches => "switches",
        }
    }

    /// For each part of this kind, the NICs that are disconnected when it fails.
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

impl FailureScenario {
    /// Fails a share, from 0 to 1, of one kind of part. Under one seed, a larger share fails the
    /// same parts and more.
    pub fn new(members: &Membership, part: PartKind, share: f64, seed: u64) -> Result<Self, Error> {
        let fabric = members.fabric();
        check_simulable(fabric)?;
        let mut rng = Rng::with_seed(seed);
        let mut parts = part.nics(members);
        rng.shuffle(&mut parts);
        let failed_count = (parts.len() as f64 * share.clamp(0.0, 1.0)).round() as usize;
        let (failed, spared) = parts.split_at(failed_count);
        let survivors: Vec<_> = match part {
            PartKind::Servers => spared.iter().map(|nics| nics[0].0).collect(),
            PartKind::Cables | PartKind::Switches => members.servers().collect(),
        };
        if survivors.len() < 2 {
            return Err(Error::NoSurvivors);
        }
        let mut outages = Outages::healthy(members.clone());
        let mut cable_works: Vec<_> = fabric
            .servers()
            .map(|server| [members.contains(server); 2])
            .collect();
        for &(server, port) in failed.iter().flatten() {
            outages.cut(server, port);
            cable_works[server.0 as usize][port] = false;
        }
        Ok(Self {
            failed: failed_count,
            outages,
            healthy: Outages::healthy(members.clone()),
            survivors,
            components: connected_components(fabric, &cable_works),
            rng,
        })
    }

    /// The failures, in the form that the routing takes.
    pub fn outages(&self) -> &Outages {
        &self.outages
    }

    /// The NICs that reach no seat of their switch but their own.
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

    /// Routes one flow for each of `pairs` random pairs of survivors, or for every pair if there
    /// are no more than that.
    pub fn reachability(
        &self,
        router: &Router,
        pairs: u64,
        progress: ProgressCallback,
    ) -> Reachability {
        let hashes = FlowHashes::new(router.fabric());
        let mut rng = self.rng.clone();
        let all_pairs = flow_count(self.survivors.len() as u64);
        let mut counts = Reachability {
            pairs: pairs.min(all_pairs),
            ..Reachability::default()
        };
        for done in 0..counts.pairs {
            progress(done, counts.pairs);
            let number = if pairs < all_pairs {
                rng.u64(..all_pairs)
            } else {
                done
            };
            let (from, to) = self.pair(number);
            let flow = hashes.draw(from, to, &mut rng);
            counts.connected += u64::from(self.joins(from, to));
            let usual = self.usual_hops(router, from, to, flow);
            counts.reached_without_detours += u64::from(usual.is_some());
            // A daemon leaves its usual routing only once it knows of a failure.
            let hops = if self.outages.has_faults() {
                self.detour_hops(router, from, to, flow)
            } else {
                usual
            };
            if let Some(hops) = hops {
                counts.reached += 1;
                counts.max_hops = counts.max_hops.max(hops);
                counts.hops += u64::from(hops);
                counts.healthy_hops += self.healthy_distance(router, from, to, flow);
            }
        }
        counts
    }

    /// Whether any path is left between two different servers.
    pub fn joins(&self, from: Server, to: Server) -> bool {
        let [from, to] = [from, to].map(|server| self.components[server.0 as usize]);
        from.is_some() && from == to
    }

    /// The length of a flow's path in a healthy fabric, if all of that path still works.
    pub fn usual_hops(&self, router: &Router, from: Server, to: Server, flow: u32) -> Option<u32> {
        let mut path = path_with_outages(router, &self.healthy, from, to, flow);
        let end = path.try_fold((from, 0), |(at, hops), hop| {
            let works = self.outages.allows(at, &hop);
            works.then_some((hop.server, hops + 1))
        });
        end.map(|(_, hops)| hops)
    }

    /// Numbers the ordered pairs of different survivors from 0. With S survivors, each run of S
    /// numbers pairs every survivor with the one that is a fixed number of places after it.
    fn pair(&self, number: u64) -> (Server, Server) {
        let count = self.survivors.len() as u64;
        let offset = 1 + number / count;
        let survivor = |place: u64| self.survivors[(place % count) as usize];
        (survivor(number), survivor(number + offset))
    }

    /// The length of a shortest path before anything failed.
    fn healthy_distance(&self, router: &Router, from: Server, to: Server, flow: u32) -> u64 {
        if self.healthy.is_empty() {
            router.distance(&router.position(from), to).into()
        } else {
            // Where servers are missing, every routing takes shortest paths.
            path_with_outages(router, &self.healthy, from, to, flow).count() as u64
        }
    }

    /// The length of a flow's path round the failures, if it arrives within the hop limit.
    fn detour_hops(&self, router: &Router, from: Server, to: Server, flow: u32) -> Option<u32> {
        let path = path_with_outages(router, &self.outages, from, to, flow);
        let mut numbered = (1..=MAX_HOPS.into()).zip(path);
        numbered.find_map(|(hops, hop)| (hop.server == to).then_some(hops))
    }
}

impl Reachability {
    /// The mean length of the delivered flows, if there are any.
    pub fn mean_hops(&self) -> Option<f64> {
        (self.reached > 0).then(|| self.hops as f64 / self.reached as f64)
    }

    /// The hops of the delivered flows, as a multiple of their shortest paths in the healthy
    /// fabric.
    pub fn stretch(&self) -> Option<f64> {
        (self.reached > 0).then(|| self.hops as f64 / self.healthy_hops as f64)
    }
}

/// Labels each server with its connected component: the number of one switch in it, or `None` if
/// the server has no working cable. `cable_works` is indexed by server and port.
///
/// This is union-find with path halving. Its elements are the switches, and a server with two
/// working cables unites two of them. A search instead would cross the fabric for every pair.
fn connected_components(fabric: Fabric, cable_works: &[PerPort<bool>]) -> Vec<Option<u32>> {
    fn root(parents: &mut [u32], mut at: u32) -> u32 {
        while parents[at as usize] != at {
            parents[at as usize] = parents[parents[at as usize] as usize];
            at = parents[at as usize];
        }
        at
    }
    let switches = |server: Server| {
        let works = |port: Port| cable_works[server.0 as usize][port];
        Port::BOTH.map(|port| works(port).then(|| fabric.cable(server, port).0.0))
    };
    let mut parents: Vec<_> = (0..fabric.switch_count()).collect();
    for server in fabric.servers() {
        if let [Some(left), Some(right)] = switches(server) {
            let left = root(&mut parents, left);
            parents[left as usize] = root(&mut parents, right);
        }
    }
    let component = |[left, right]: [Option<u32>; 2]| Some(root(&mut parents, left.or(right)?));
    fabric.servers().map(switches).map(component).collect()
}

#[cfg(test)]
mod tests {
    use dpillar_routing::Routing;

    use super::*;

    #[test]
    fn reach_and_length_equal_a_search_of_what_survives() {
        for (seed, (n, k)) in (0..).zip([(2, 2), (2, 7), (6, 2), (4, 3), (6, 3), (4, 4)]) {
            let fabric = Fabric::new(n, k).unwrap();
            let router = Router::new(fabric, Routing::ALL[seed as usize % 4]);
            for (part, share) in PartKind::ALL.into_iter().zip([0.3, 0.2, 0.4]) {
                let damage =
                    FailureScenario::new(&Membership::whole(fabric), part, share, seed).unwrap();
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
                let found = damage.reachability(&router, u64::MAX, &|_, _| ());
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
            let damage = FailureScenario::new(
                &Membership::whole(router.fabric()),
                PartKind::Cables,
                share,
                13,
            )
            .unwrap();
            let found = damage.reachability(&router, 10_000, &|_, _| ());
            let ours = found.reached_without_detours as f64 / found.pairs as f64;
            assert!((ours - plain).abs() < 0.015, "{share}: {ours}");
            assert_eq!(found.reached, found.connected);
        }
    }

    #[test]
    fn nothing_or_everything_can_fail() {
        let router = Router::new(Fabric::new(4, 3).unwrap(), Routing::Min);
        let fail = |part, share| {
            let damage = FailureScenario::new(&Membership::whole(router.fabric()), part, share, 1)?;
            let found = damage.reachability(&router, 1000, &|_, _| ());
            Ok((damage.failed, found.reached, found.stretch()))
        };
        assert_eq!(fail(PartKind::Cables, 0.0), Ok((0, 24 * 23, Some(1.0))));
        assert_eq!(fail(PartKind::Cables, 1.0), Ok((48, 0, None)));
        assert_eq!(fail(PartKind::Switches, 1.0), Ok((12, 0, None)));
        assert_eq!(fail(PartKind::Servers, 1.0), Err(Error::NoSurvivors));
    }
}
