//! Tests routing in partly filled fabrics of every size, against a breadth-first search that knows
//! nothing but the cables.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use dpillar_topology::{Fabric, Membership, Port, Server};

use super::detour::Detours;
use super::outages::Outages;
use super::search::Query;
use super::{Router, Routing};

const SHAPES: [(u32, u32); 8] = [
    (2, 2),
    (2, 7),
    (8, 2),
    (12, 2),
    (4, 3),
    (8, 3),
    (4, 4),
    (4, 5),
];
/// The number of random destinations that are checked from every source.
const DESTINATIONS: usize = 12;

/// The hops from each server that can reach `to`, over the NICs that are `plugged` in.
fn distances(
    fabric: Fabric,
    plugged: &BTreeSet<(Server, Port)>,
    to: Server,
) -> BTreeMap<Server, u32> {
    let (mut found, mut queue) = (BTreeMap::from([(to, 0)]), VecDeque::from([to]));
    while let Some(at) = queue.pop_front() {
        for port in Port::BOTH
            .into_iter()
            .filter(|&port| plugged.contains(&(at, port)))
        {
            let switch = fabric.cable(at, port).0;
            for nic in fabric.seats().map(|seat| fabric.seated(switch, seat)) {
                if plugged.contains(&nic) && !found.contains_key(&nic.0) {
                    found.insert(nic.0, found[&at] + 1);
                    queue.push_back(nic.0);
                }
            }
        }
    }
    found
}

/// Cuts `cuts` random cables, and asserts that every next hop crosses working cables and comes one
/// hop closer. Every path is then a shortest one.
fn check(router: &Router, members: &Membership, cuts: usize, rng: &mut fastrand::Rng) {
    let (fabric, mut outages) = (router.fabric(), Outages::healthy(members.clone()));
    let mut plugged: BTreeSet<_> = members.cables().collect();
    for (server, port) in rng.choose_multiple(members.cables(), cuts) {
        outages.cut(server, port);
        plugged.remove(&(server, port));
    }
    let mut destinations = rng.choose_multiple(members.servers(), DESTINATIONS);
    destinations.extend(Some(members.last_filled()).filter(|&last| members.contains(last)));
    let searched = destinations
        .iter()
        .map(|&to| (to, distances(fabric, &plugged, to)));
    let searched: Vec<_> = searched.collect();
    for from in members.servers() {
        let mut detours = Detours::default();
        for &(to, ref hops) in searched.iter().filter(|(to, _)| *to != from) {
            let query = Query {
                from,
                to,
                avoid_drained: true,
            };
            let hop = detours.next_hop_blocking(router, &outages, query, rng.u32(..));
            let left = hop.map(|hop| {
                assert!(plugged.contains(&(from, hop.port())));
                assert!(plugged.contains(&(hop.server, hop.kind.arrival())));
                hops[&hop.server] + 1
            });
            assert_eq!(
                left,
                hops.get(&from).copied(),
                "{members}, {cuts} cuts, {query:?}"
            );
        }
    }
}

#[test]
fn every_size_is_connected() {
    for (n, k) in SHAPES.into_iter().chain([(6, 4), (10, 3)]) {
        let fabric = Fabric::new(n, k).unwrap();
        for count in 2..=fabric.server_count() {
            let members = Membership::first(fabric, count).unwrap();
            let reached = distances(fabric, &members.cables().collect(), Server(0));
            assert!(reached.into_keys().eq(members.servers()), "{members}");
        }
    }
}

#[test]
fn every_size_takes_shortest_paths_with_and_without_faults() {
    let mut rng = fastrand::Rng::with_seed(1);
    for (n, k) in SHAPES {
        let router = Router::new(Fabric::new(n, k).unwrap(), Routing::MinEcmp);
        for count in 2..=router.fabric().server_count() {
            let router = router.with_routing(Routing::ALL[count as usize % Routing::ALL.len()]);
            let members = Membership::first(router.fabric(), count).unwrap();
            check(&router, &members, 0, &mut rng);
            let retired = rng.choose_multiple(members.servers(), count as usize % 3);
            let fewer = members.without(&retired).unwrap_or(members);
            check(&router, &fewer, 1 + count as usize / 10, &mut rng);
        }
    }
}
