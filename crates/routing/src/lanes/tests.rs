//! Holds the lanes to breadth-first search over a plain list of links.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use dpillar_topology::{Fabric, Membership, Port, Server};

use super::*;

type Cable = (Server, Port);
/// A path as the two cables of each of its hops.
type Route = Vec<(Cable, Cable)>;

/// The hops from a server that work, and that lead to no drained forwarder.
fn links(outages: &Outages, from: Server, goal: Server) -> Route {
    let fabric = outages.fabric();
    let on_port = |port| {
        let (switch, seat) = fabric.cable(from, port);
        let seats = Vec::from_iter(outages.links(switch, seat).iter());
        let link = move |seat| ((from, port), fabric.seated(switch, seat));
        seats.into_iter().map(link)
    };
    let all = Port::BOTH.into_iter().flat_map(on_port);
    all.filter(|&(_, (next, _))| next == goal || !outages.is_drained(next))
        .collect()
}

/// The hops from `from` to each server, without the cables and the forwarders of `taken`.
fn distances(
    outages: &Outages,
    from: Server,
    to: Server,
    taken: &Route,
) -> BTreeMap<Server, usize> {
    let cables = BTreeSet::from_iter(taken.iter().flat_map(|&(out, into)| [out, into]));
    let is_free = |cable: Cable| {
        let is_end = [from, to].contains(&cable.0);
        !cables.contains(&cable) && (is_end || !cables.contains(&(cable.0, cable.1.other())))
    };
    let mut found = BTreeMap::from([(from, 0)]);
    let mut queue = VecDeque::from([from]);
    while let Some(server) = queue.pop_front() {
        for (out, into) in links(outages, server, to) {
            if is_free(out) && is_free(into) && !found.contains_key(&into.0) {
                found.insert(into.0, found[&server] + 1);
                queue.push_back(into.0);
            }
        }
    }
    found
}

fn all_shortest(outages: &Outages, from: Server, to: Server) -> Vec<Route> {
    let left = distances(outages, to, from, &Route::new());
    let mut routes = vec![Route::new()];
    for _ in 0..left[&from] {
        let longer = |route: &Route| {
            let at = route.last().map_or(from, |&(_, into)| into.0);
            let mut onward = links(outages, at, to);
            onward.retain(|(_, into)| left.get(&into.0) == Some(&(left[&at] - 1)));
            Vec::from_iter(onward.iter().map(|&link| [&route[..], &[link]].concat()))
        };
        routes = routes.iter().flat_map(longer).collect();
    }
    routes
}

/// The path's cables, once it is known to be a chain of working links.
fn route_of(outages: &Outages, from: Server, to: Server, path: &Path) -> Route {
    let link = |(at, hop): (Server, Hop)| ((at, hop.port()), (hop.server, hop.kind.arrival()));
    let route = Route::from_iter(steps(from, path).map(link));
    assert!(
        route
            .iter()
            .all(|it| links(outages, it.0.0, to).contains(it))
    );
    assert_eq!(path.last().unwrap().server, to);
    route
}

/// Checks the lanes of every pair. Returns the number of pairs that have two.
fn check_all_pairs(router: &Router, outages: &Outages) -> usize {
    let servers = Vec::from_iter(outages.members().servers());
    let pairs = servers
        .iter()
        .flat_map(|&it| servers.iter().map(move |&to| (it, to)));
    let has_two = |&(from, to): &(Server, Server)| check_pair(router, outages, from, to);
    pairs
        .filter(|(from, to)| from != to)
        .filter(has_two)
        .count()
}

fn check_pair(router: &Router, outages: &Outages, from: Server, to: Server) -> bool {
    let case = format!("{from:?} to {to:?} in {outages:?}");
    let lanes = Lanes::find(router, outages, from, to);
    let distance = |taken: &Route| distances(outages, from, to, taken).get(&to).copied();
    let Some(least) = distance(&Route::new()) else {
        assert_eq!(lanes.spare().count(), 0, "{case}");
        return false;
    };
    for (lane, first) in lanes.shortest() {
        assert_eq!(first.len(), least, "{case}");
        let route = route_of(outages, from, to, first);
        let mates = lanes.beside(first);
        assert_eq!(
            mates.first().map(|it| it.1.len()),
            distance(&route),
            "{case}"
        );
        for (_, mate) in mates {
            let both = [route.clone(), route_of(outages, from, to, mate)].concat();
            let shared = both[..least].iter().flat_map(|&(out, into)| [out, into]);
            let mut shared =
                shared.filter(|it| both[least..].iter().any(|l| [l.0, l.1].contains(it)));
            assert_eq!(shared.next(), None, "{case}");
        }
        let next = |at| lanes.next_hop(lane, from, at);
        let walked = std::iter::successors(next(from), |hop| next(hop.server));
        assert_eq!(&Path::from_iter(walked), first, "{case}");
    }
    let hashed = hashed_path(router, outages, from, to, from.0 ^ 0x5eed).unwrap();
    let exists = all_shortest(outages, from, to)
        .iter()
        .any(|it| distance(it).is_some());
    assert_eq!(lanes.pair_for(&hashed).is_some(), exists, "{case}");
    exists
}

fn router(n: u32, k: u32) -> Router {
    Router::new(Fabric::new(n, k).unwrap(), Routing::Adaptive)
}

#[test]
fn every_pair_of_a_whole_fabric_has_two_lanes() {
    for (n, k) in [(2, 2), (2, 5), (4, 2), (6, 2), (4, 3), (8, 2)] {
        let router = router(n, k);
        let count = router.fabric().server_count() as usize;
        let found = check_all_pairs(&router, &Outages::none(router.fabric()));
        assert_eq!(found, count * (count - 1), "n = {n}, k = {k}");
    }
}

#[test]
fn a_fabric_that_is_not_full_has_the_lanes_that_a_slow_search_finds() {
    for (n, k) in [(4, 2), (6, 2), (4, 3)] {
        let router = router(n, k);
        for count in 3..router.fabric().server_count() {
            let members = Membership::first(router.fabric(), count).unwrap();
            check_all_pairs(&router, &Outages::healthy(members));
        }
    }
}

#[test]
fn so_has_a_fabric_with_faults() {
    let mut with_two = 0;
    for seed in 0..36 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (n, k) = [(4, 2), (6, 2), (4, 3)][seed as usize % 3];
        let router = router(n, k);
        let fabric = router.fabric();
        let mut outages = Outages::none(fabric);
        for _ in 0..rng.usize(1..5) {
            let server = Server(rng.u32(..fabric.server_count()));
            let port = Port::BOTH[rng.usize(..2)];
            let (switch, seat) = fabric.cable(server, port);
            let mut reaches = outages.claimed(switch, seat);
            reaches.remove((seat + 1) % n as u8);
            match rng.u8(..3) {
                0 => outages.cut(server, port),
                1 => outages.set_seat(switch, seat, reaches),
                _ => outages.set_drained(server, true),
            }
        }
        with_two += check_all_pairs(&router, &outages);
    }
    assert!(with_two > 5000, "{with_two}");
}

#[test]
fn the_largest_fabrics_have_lanes_within_the_bounded_effort() {
    let mut rng = fastrand::Rng::with_seed(1);
    for (n, k) in [(48, 3), (16, 6), (4, 16), (128, 4)] {
        let router = router(n, k);
        let outages = Outages::none(router.fabric());
        for _ in 0..20 {
            let [from, to] = [(); 2].map(|()| Server(rng.u32(..router.fabric().server_count())));
            let hashed = hashed_path(&router, &outages, from, to, rng.u32(..)).unwrap();
            let lanes = Lanes::find(&router, &outages, from, to);
            assert!(lanes.pair_for(&hashed).is_some(), "n = {n}, k = {k}");
        }
    }
}
