//! Tests which cached detours a forwarder keeps when the outages change, and the walk that checks
//! a flow's usual path.

use dpillar_topology::{Fabric, Port, SeatSet, Server};

use super::detour::Detours;
use super::outages::Outages;
use super::search::{Query, SearchOutcome};
use super::tests::damaged;
use super::{Router, Routing};

fn query(to: Server) -> Query {
    Query {
        from: Server(0),
        to,
        avoid_drained: true,
    }
}

/// Runs the searches until the next hop from server 0 to `to` is known.
fn resolve(detours: &mut Detours, router: &Router, outages: &Outages, to: Server) -> SearchOutcome {
    loop {
        detours.run_searches(router, outages);
        if let Some(outcome) = detours.next_hop(router, outages, query(to), to.0) {
            return outcome;
        }
    }
}

#[test]
fn a_walk_takes_the_hops_that_each_server_would_choose() {
    let mut rng = fastrand::Rng::with_seed(1);
    for (n, k) in [(2, 2), (2, 16), (4, 3), (6, 16), (122, 5), (256, 4)] {
        for routing in [Routing::Min, Routing::MinEcmp] {
            let fabric = Fabric::new(n, k).unwrap();
            let router = Router::new(fabric, routing);
            for _ in 0..1000 {
                let [from, to] = [(); 2].map(|()| Server(rng.u32(..fabric.server_count())));
                let flow = rng.u32(..);
                let hops = router.walk(from, to, flow).map(|crossing| {
                    let switch = fabric.cable(crossing.from, crossing.hop.port()).0;
                    assert_eq!(crossing.first_server, fabric.seated(switch, 0).0);
                    crossing.hop
                });
                assert!(hops.eq(router.path(from, to, flow)), "{fabric}");
            }
        }
    }
}

#[test]
fn a_cache_after_invalidation_answers_as_a_fresh_one_does() {
    for seed in 0..40 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (n, k) = rng.choice([(2, 6), (4, 3), (6, 3), (4, 5)]).unwrap();
        let fabric = Fabric::new(n, k).unwrap();
        let router = Router::new(fabric, Routing::MinEcmp);
        let (mut outages, mut detours) = (damaged(fabric, &mut rng), Detours::default());
        for _ in 0..25 {
            let (old, server) = (outages.clone(), Server(rng.u32(..fabric.server_count())));
            let port = Port::BOTH[rng.usize(..2)];
            let (switch, seat) = fabric.cable(server, port);
            match rng.u8(..4) {
                0 => outages.cut(server, port),
                1 => outages.set_seat(switch, seat, SeatSet::all(n)),
                2 => outages.set_switch(switch, []),
                _ => outages.set_drained(server, !old.is_drained(server)),
            }
            detours.invalidate(&outages.changes_since(&old));
            let mut fresh = Detours::default();
            for to in fabric.servers().skip(1) {
                let expected = resolve(&mut fresh, &router, &outages, to);
                let kept = resolve(&mut detours, &router, &outages, to);
                assert_eq!(kept, expected, "seed {seed}, to {to:?}");
            }
        }
    }
}

#[test]
fn a_fault_elsewhere_discards_few_detours() {
    let (fabric, mut rng) = (Fabric::new(32, 3).unwrap(), fastrand::Rng::with_seed(1));
    let (router, mut outages) = (Router::new(fabric, Routing::Min), Outages::none(fabric));
    outages.cut(Server(0), Port::Right);
    let mut detours = Detours::default();
    let (mut had, mut kept) = (0, 0);
    for _ in 0..50 {
        let goals: Vec<_> = fabric.servers().skip(1).step_by(97).collect();
        for &to in &goals {
            resolve(&mut detours, &router, &outages, to);
        }
        let known = |detours: &Detours| {
            let found = goals
                .iter()
                .filter_map(|&to| detours.cached_detour(query(to)));
            found.count()
        };
        had += known(&detours);
        let old = outages.clone();
        outages.cut(Server(rng.u32(1..fabric.server_count())), Port::Left);
        detours.invalidate(&outages.changes_since(&old));
        kept += known(&detours);
    }
    assert!(had > 1000 && kept * 10 > had * 9, "{kept} of {had}");
}

#[test]
fn a_long_search_is_not_restarted_by_an_update_that_changes_no_link() {
    let fabric = Fabric::new(16, 4).unwrap();
    let (router, mut outages) = (Router::new(fabric, Routing::Min), Outages::none(fabric));
    // This splits the fabric in two, which takes many turns to find out.
    for switch in fabric.switches() {
        if fabric.switch_column(switch) == 0 {
            for seat in [7, 15] {
                outages.set_seat(switch, seat, SeatSet::only(seat));
            }
        }
    }
    let far = query(fabric.parse_server("2:0007").unwrap());
    let mut detours = Detours::default();
    let turns = (0..1000).position(|_| {
        detours.invalidate(&outages.changes_since(&outages.clone()));
        detours.run_searches(&router, &outages);
        detours.next_hop(&router, &outages, far, 0) == Some(SearchOutcome::Unreachable)
    });
    assert!(turns.is_some_and(|turns| turns > 2), "{turns:?}");
}
