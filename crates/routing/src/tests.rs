//! Tests routing and detours against slow, obvious searches: breadth-first, and Dijkstra's.

use std::collections::{BinaryHeap, VecDeque};

use dpillar_topology::{Fabric, SeatSet};

use super::detour::Detours;
use super::outages::Outages;
use super::search::{Query, Search, SearchOutcome};
use super::*;

/// The distance for each marked cycle of k nodes, in table order. It is a breadth-first search over
/// (node, digits covered), written from the definition of the moves.
fn cycle_distances(k: u32) -> Vec<u32> {
    let mut distances = vec![u32::MAX; (k << k) as usize];
    distances[0] = 0;
    let mut queue = VecDeque::from([(0, 0u32)]);
    while let Some((node, covered)) = queue.pop_front() {
        let back = (node + k - 1) % k;
        for (next, covers) in [
            (back, back),
            (node, node),
            ((node + 1) % k, node),
            (node, back),
        ] {
            // A move may leave its digit as it is, so it need not count as covering it.
            for after in [covered, covered | 1 << covers] {
                if distances[(next << k | after) as usize] == u32::MAX {
                    distances[(next << k | after) as usize] =
                        distances[(node << k | covered) as usize] + 1;
                    queue.push_back((next, after));
                }
            }
        }
    }
    distances
}

/// Dijkstra's algorithm. For each server, the least cost from `from`: first the number of drained
/// servers passed through, then the number of hops.
fn costs(outages: &Outages, from: Server) -> Vec<Option<(u32, u32)>> {
    let fabric = outages.fabric();
    let mut costs = vec![None; fabric.server_count() as usize];
    let mut heap = BinaryHeap::from([std::cmp::Reverse(((0, 0), from))]);
    while let Some(std::cmp::Reverse((cost, at))) = heap.pop() {
        if costs[at.0 as usize].is_some() {
            continue;
        }
        costs[at.0 as usize] = Some(cost);
        let onward = (
            cost.0 + u32::from(at != from && outages.is_drained(at)),
            cost.1 + 1,
        );
        for (switch, seat) in Port::BOTH.map(|port| fabric.cable(at, port)) {
            for next in outages
                .links(switch, seat)
                .iter()
                .map(|seat| fabric.seated(switch, seat).0)
            {
                if costs[next.0 as usize].is_none() {
                    heap.push(std::cmp::Reverse((onward, next)));
                }
            }
        }
    }
    costs
}

/// Asserts that a hop from `at` follows real cables to another server.
fn assert_cabled(fabric: Fabric, at: Server, hop: &Hop) {
    let (switch, _) = fabric.cable(at, hop.port());
    assert_eq!(
        fabric.seated(switch, hop.seat),
        (hop.server, hop.kind.arrival())
    );
    assert_ne!(at, hop.server);
}

#[test]
fn every_marked_cycle_up_to_twelve_columns_is_solved_exactly() {
    for k in 2..=12 {
        let distances = cycle_distances(k);
        for (index, &distance) in (0u32..).zip(&distances) {
            let cycle = MarkedCycle::new(k, index >> k, index & ((1 << k) - 1)).unwrap();
            assert_eq!(u32::from(cycle.solve().distance), distance, "{cycle:?}");
            let path = cycle.shortest_path();
            assert_eq!(path.len() as u32, distance, "{cycle:?}");
            let end = path.iter().fold(cycle, |cycle, &step| cycle.after(step));
            assert_eq!(
                Some(end),
                MarkedCycle::new(k, 0, 0),
                "{cycle:?} by {path:?}"
            );
        }
        let diameter = distances.into_iter().max();
        assert_eq!(Some(Fabric::new(4, k).unwrap().diameter()), diameter);
    }
}

#[test]
fn every_pair_is_walked_along_real_cables() {
    for (n, k) in [
        (2, 2),
        (2, 3),
        (2, 9),
        (4, 2),
        (6, 3),
        (4, 4),
        (24, 2),
        (4, 5),
        (4, 7),
    ] {
        let fabric = Fabric::new(n, k).unwrap();
        let routers = Routing::ALL
            .iter()
            .map(|&routing| Router::new(fabric, routing));
        let routers: Vec<_> = routers.collect();
        let mut diameter = 0;
        for from in fabric.servers() {
            for (to, cost) in fabric.servers().zip(costs(&Outages::none(fabric), from)) {
                let distance = cost.unwrap().1;
                diameter = diameter.max(distance);
                for router in &routers {
                    let (mut at, mut hops) = (from, 0);
                    for hop in router.path(from, to, from.0 * 31 + to.0) {
                        assert_cabled(fabric, at, &hop);
                        at = hop.server;
                        hops += 1;
                        assert!(hops < 2 * k);
                    }
                    assert_eq!(at, to);
                    assert!(hops == distance || !router.routing().is_minimal());
                }
            }
        }
        assert_eq!(fabric.diameter(), diameter, "{fabric}");
    }
}

#[test]
fn some_shortest_paths_turn_twice() {
    let path = MarkedCycle::new(7, 0, 0b100_0010).unwrap().shortest_path();
    assert_eq!(path, [Move::D, Move::C, Move::B, Move::A]);
}

#[test]
fn sp_keeps_its_direction() {
    let fabric = Fabric::new(4, 5).unwrap();
    let to = fabric.parse_server("1:10000").unwrap();
    for (routing, kind, hops) in [
        (Routing::Sp, Move::C, 6),
        (Routing::SpAnticlockwise, Move::A, 4),
    ] {
        let router = Router::new(fabric, routing);
        let kinds: Vec<_> = router.path(Server(0), to, 0).map(|hop| hop.kind).collect();
        assert_eq!(kinds, vec![kind; hops]);
    }
}

#[test]
fn the_largest_fabrics_route_without_overflow() {
    let mut rng = fastrand::Rng::with_seed(1);
    for (n, k) in [(256, 4), (122, 5), (6, 16)] {
        let fabric = Fabric::new(n, k).unwrap();
        let router = Router::new(fabric, Routing::MinEcmp);
        let last = Server(fabric.server_count() - 1);
        for _ in 0..2000 {
            let other = Server(rng.u32(..last.0));
            for (from, to) in [(last, other), (other, last)] {
                let hops = router.path(from, to, rng.u32(..)).take(64);
                let end = hops.fold(from, |at, hop| {
                    assert_cabled(fabric, at, &hop);
                    hop.server
                });
                assert_eq!(end, to);
            }
        }
    }
}

#[test]
fn flows_spread_evenly_over_the_shortest_moves() {
    let fabric = Fabric::new(4, 4).unwrap();
    let router = Router::new(fabric, Routing::MinEcmp);
    let at = router.position(Server(5));
    for to in fabric.servers() {
        let choices: Vec<_> = router.choices(&at, to).collect();
        assert_eq!(choices.is_empty(), to == at.server());
        for choice in &choices {
            let taken = (0..6000).filter(|&flow| router.next_hop(&at, to, flow) == Some(*choice));
            assert!((taken.count() * choices.len()).abs_diff(6000) < 500);
        }
    }
}

/// A fabric with random cut cables, broken links and drained servers.
pub(super) fn damaged(fabric: Fabric, rng: &mut fastrand::Rng) -> Outages {
    let mut outages = Outages::none(fabric);
    let percent = rng.u32(1..40);
    for server in fabric.servers() {
        outages.set_drained(server, rng.u32(..300) < percent);
        for port in Port::BOTH {
            let (switch, seat) = fabric.cable(server, port);
            if rng.u32(..100) < percent {
                outages.cut(server, port);
            } else if rng.u32(..200) < percent {
                let some: SeatSet = fabric.seats().filter(|_| rng.bool()).collect();
                outages.set_seat(switch, seat, some | SeatSet::only(seat));
            }
        }
    }
    outages
}

#[test]
fn detours_take_a_best_surviving_path_between_every_connected_pair() {
    for seed in 0..120 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (n, k) = rng
            .choice([(2, 2), (2, 6), (4, 2), (4, 3), (6, 3), (8, 2), (4, 4)])
            .unwrap();
        let fabric = Fabric::new(n, k).unwrap();
        let router = Router::new(fabric, *rng.choice(Routing::ALL).unwrap());
        let outages = damaged(fabric, &mut rng);
        let mut caches: Vec<_> = fabric.servers().map(|_| Detours::default()).collect();
        for from in fabric.servers() {
            let (plain, reached) = (outages.distances(from), outages.reachable(from));
            for (to, best) in fabric.servers().zip(costs(&outages, from)) {
                assert_eq!(plain[to.0 as usize].is_some(), best.is_some());
                assert_eq!(reached.contains(to.0 as usize), best.is_some());
                let (mut at, mut cost, flow) = (from, Some((0, 0)), rng.u32(..));
                while let Some((drained, hops)) = cost.filter(|_| at != to) {
                    let query = Query {
                        from: at,
                        to,
                        avoid_drained: true,
                    };
                    let detours = &mut caches[at.0 as usize];
                    match detours.next_hop(&router, &outages, query, flow) {
                        None => detours.run_searches(&router, &outages),
                        Some(SearchOutcome::Unreachable) => cost = None,
                        Some(SearchOutcome::Found(hop)) => {
                            assert_cabled(fabric, at, &hop);
                            assert!(outages.allows(at, &hop) && hops < 100, "seed {seed}");
                            let passed = u32::from(at != from && outages.is_drained(at));
                            at = hop.server;
                            cost = Some((drained + passed, hops + 1));
                        }
                    }
                }
                assert_eq!(cost, best, "seed {seed}: {from:?} to {to:?}");
            }
        }
    }
}

#[test]
fn a_dead_destination_costs_a_step_not_a_search_of_the_fabric() {
    let fabric = Fabric::new(128, 3).unwrap();
    let (router, mut outages) = (Router::new(fabric, Routing::MinEcmp), Outages::none(fabric));
    let query = Query {
        from: Server(0),
        to: Server(700_001),
        avoid_drained: true,
    };
    Port::BOTH
        .into_iter()
        .for_each(|port| outages.cut(query.to, port));
    let mut search = Search::default();
    search.start(&router, &outages, query);
    assert_eq!(
        search.run(&router, &outages, &mut 1),
        Some(SearchOutcome::Unreachable)
    );
    assert!(search.memory() < 16 << 10);
}

#[test]
fn a_lost_cable_at_each_end_costs_no_search_of_the_fabric() {
    let mut rng = fastrand::Rng::with_seed(1);
    for (n, k) in [(128, 3), (16, 5), (256, 4), (16, 8)] {
        let fabric = Fabric::new(n, k).unwrap();
        let router = Router::new(fabric, Routing::MinEcmp);
        for _ in 0..500 {
            let mut outages = Outages::none(fabric);
            let [from, to] = [(); 2].map(|()| {
                let end = Server(rng.u32(..fabric.server_count()));
                outages.cut(end, Port::BOTH[rng.usize(..2)]);
                end
            });
            let query = Query {
                from,
                to,
                avoid_drained: true,
            };
            let mut search = Search::default();
            search.start(&router, &outages, query);
            // At worst the seats of one switch all lead back to an end.
            let outcome = search.run(&router, &outages, &mut (n + 4 * k));
            assert!(
                matches!(outcome, Some(SearchOutcome::Found(_))),
                "{fabric} {query:?}"
            );
        }
    }
}

#[test]
fn a_partition_is_searched_once_and_holds_up_no_other_detour() {
    let fabric = Fabric::new(16, 4).unwrap();
    let (router, mut outages) = (Router::new(fabric, Routing::Min), Outages::none(fabric));
    // The servers whose digit 0 is 7 lose their cables to the switches that set that digit, which
    // cuts them off from the rest.
    let is_far = |server| fabric.digit(server, 0) == 7;
    for server in fabric.servers().filter(|&server| is_far(server)) {
        for port in Port::BOTH {
            if fabric.switch_column(fabric.cable(server, port).0) == 0 {
                outages.cut(server, port);
            }
        }
    }
    let (from, near) = (Server(0), fabric.parse_server("2:3210").unwrap());
    outages.cut(from, router.path(from, near, 0).next().unwrap().port());
    let mut detours = Detours::default();
    let ask = |detours: &mut Detours, to| {
        let avoid_drained = true;
        detours.run_searches(&router, &outages);
        detours.next_hop(
            &router,
            &outages,
            Query {
                from,
                to,
                avoid_drained,
            },
            0,
        )
    };
    let far: Vec<_> = fabric.servers().filter(|&server| is_far(server)).collect();
    for _ in 0..3 {
        assert_eq!(ask(&mut detours, far[0]), None);
    }
    assert!(matches!(
        ask(&mut detours, near),
        Some(SearchOutcome::Found(_))
    ));
    assert_eq!(ask(&mut detours, far[0]), None);
    assert!((0..1000).any(|_| ask(&mut detours, far[0]).is_some()));
    for to in far {
        assert_eq!(ask(&mut detours, to), Some(SearchOutcome::Unreachable));
    }
}

#[test]
#[should_panic = "outside"]
fn a_path_to_no_server_is_refused_and_not_endless() {
    let router = Router::new(Fabric::new(4, 2).unwrap(), Routing::Min);
    let _ = router.path(Server(0), Server(8), 0);
}
