//! Every server comes to know what is announced, whatever is lost, cut or restarted.

use super::*;

#[test]
fn an_address_moves_within_milliseconds() {
    let mut sim = accepting(4, 3, 1);
    let address = net("2001:db8::1/128");
    sim.announce(Server(3), [address]);
    sim.run(10 * MS);
    assert_all_believe(&sim, &[(address, 3)]);
    sim.announce(Server(3), []);
    sim.announce(Server(20), [address]);
    sim.run(10 * MS);
    assert_all_believe(&sim, &[(address, 20)]);
    assert_quiet(&mut sim);
}

#[test]
fn a_subnet_on_every_server_adds_little_to_idle_traffic() {
    let mut sim = accepting(8, 2, 1);
    let idle_bytes = |sim: &mut Sim| {
        sim.traffic = [(0, 0); 256];
        sim.run(5 * SECOND);
        sim.traffic.iter().map(|it| it.1).sum::<u64>()
    };
    let before = idle_bytes(&mut sim);
    let truth = Vec::from_iter((0..32).map(|index| (host(index as usize), index)));
    for &(prefix, holder) in &truth {
        sim.announce(Server(holder), [prefix]);
    }
    sim.run(50 * MS);
    assert_all_believe(&sim, &truth);
    let after = idle_bytes(&mut sim);
    assert!(
        before < after && after < before + before / 20,
        "{before} {after}"
    );
}

#[test]
fn all_agree_again_after_any_mix_of_loss_partitions_and_restarts() {
    for seed in 0..25 {
        let mut sim = accepting(4, 2, seed);
        let mut held: BTreeMap<Server, Vec<IpNet>> = BTreeMap::new();
        sim.loss = 0.15;
        sim.jitter = 2 * MS;
        for _ in 0..30 {
            let server = Server(sim.rng.u32(..8));
            let count = [0, 1, 3, 150][sim.rng.usize(..4)];
            let prefixes = Vec::from_iter((0..count).map(|_| host(sim.rng.usize(..400))));
            match sim.rng.u8(..8) {
                0 => sim.kill(server),
                1 => sim.start(server),
                2 => set_both_cables(&mut sim, server, CableCondition::Silent),
                3 => set_both_cables(&mut sim, server, CableCondition::Whole),
                _ => {}
            }
            sim.announce(server, prefixes.clone());
            held.insert(server, prefixes);
            let pause = [1, 5, 20, 100, 400, 3000][sim.rng.usize(..6)];
            sim.run(pause * MS);
        }
        sim.loss = 0.0;
        for server in sim.fabric.servers() {
            set_both_cables(&mut sim, server, CableCondition::Whole);
            if sim.node(server).is_none() {
                sim.start(server);
                sim.announce(server, held[&server].clone());
            }
        }
        sim.run(RECOVERY_TIME);
        let of_one = |(server, prefixes): (Server, Vec<IpNet>)| {
            prefixes.into_iter().map(move |prefix| (prefix, server.0))
        };
        println!("seed {seed}");
        assert_all_believe(&sim, &Vec::from_iter(held.into_iter().flat_map(of_one)));
        assert_quiet(&mut sim);
    }
}

#[test]
fn a_late_joiner_has_every_route_by_the_time_that_its_table_is_complete() {
    let mut sim = accepting(4, 3, 1);
    sim.kill(Server(23));
    for holder in 0..8 {
        sim.announce(
            Server(holder as u32),
            (0..2048).map(|it| host(2048 * holder + it)),
        );
    }
    sim.run(SECOND);
    let start = sim.now;
    let before = sim.traffic[PAGES].1;
    sim.start(Server(23));
    while !sim.route_table(Server(23)).is_complete {
        sim.run(MS);
    }
    assert_eq!(believed(&sim, Server(23)).len(), 16_384);
    assert!(sim.now - start < 300 * MS, "{:?}", sim.now - start);
    sim.run(SECOND);
    // Once on each of its switches would be 2 × 16,384 × 6 bytes, and some for headers.
    let bytes = sim.traffic[PAGES].1 - before;
    assert!(bytes < 500_000, "{bytes}");
}

#[test]
fn a_restart_disturbs_no_other_servers_routes() {
    let mut sim = accepting(4, 2, 1);
    // Gaps on the pages, so that laying them out afresh would move prefixes between them.
    sim.announce(Server(1), (0..300).map(host));
    sim.run(50 * MS);
    let kept = Vec::from_iter((0..300).step_by(3).map(host));
    sim.announce(Server(1), kept.clone());
    sim.announce(Server(2), [host(999)]);
    sim.run(SECOND);
    let expected = believed(&sim, Server(0));
    let digest = |sim: &Sim| report(sim, Server(0)).routes.digest();
    let before = digest(&sim);
    for restarted in [Server(5), Server(1)] {
        sim.start(restarted);
        sim.announce(restarted, kept.iter().copied().filter(|_| restarted.0 == 1));
        for _ in 0..1000 {
            sim.run(MS);
            assert_eq!(digest(&sim), before);
            if restarted.0 == 5 {
                assert_eq!(believed(&sim, Server(0)), expected);
            }
        }
        assert_eq!(believed(&sim, restarted), expected);
        assert_eq!(believed(&sim, Server(0)), expected);
    }
}

#[test]
fn a_server_that_stops_withdraws_and_announces_again_as_soon_as_it_is_back() {
    let mut sim = accepting(4, 2, 1);
    sim.announce(Server(1), (0..100).map(host));
    sim.run(SECOND);
    sim.with(Server(1), |node, now| node.leave(now));
    sim.run(10 * MS);
    assert_eq!(sim.route_table(Server(6)).entries().len(), 0);
    sim.start(Server(1));
    sim.announce(Server(1), [host(7)]);
    sim.run(30 * MS);
    assert_all_believe(&sim, &[(host(7), 1)]);
}

#[test]
fn a_lost_servers_prefixes_age_out_and_its_return_purges_nobody_elses() {
    let mut sim = Sim::new(Fabric::new(2, 4).unwrap(), 1);
    sim.settings.timers.interval = SECOND;
    sim.accept_all();
    sim.start_all();
    sim.announce(Server(0), [host(0)]);
    sim.announce(Server(2), [host(2)]);
    sim.run(SECOND);
    set_both_cables(&mut sim, Server(0), CableCondition::Cut);
    let counts = |sim: &Sim| [0, 1].map(|at| sim.route_table(Server(at)).entries().len());
    sim.run(dpillar_protocol::faults::MAX_AGE - SECOND);
    assert_eq!(counts(&sim), [2, 2]);
    sim.run(7 * SECOND);
    assert_eq!(counts(&sim), [1, 1]);

    // Each side still has its purge of the other's page.
    set_both_cables(&mut sim, Server(0), CableCondition::Whole);
    for _ in 0..5000 {
        sim.run(MS);
        assert!(believed(&sim, Server(1)).contains_key(&host(2)));
    }
    assert_all_believe(&sim, &[(host(0), 0), (host(2), 2)]);
    assert_quiet(&mut sim);
}

#[test]
fn a_purge_that_some_miss_still_ends_the_page_everywhere() {
    for seed in 0..3 {
        let mut sim = Sim::new(Fabric::new(4, 2).unwrap(), seed);
        sim.settings.timers.interval = 2 * SECOND;
        sim.settings.timers.misses = 10;
        sim.accept_all();
        sim.start_all();
        sim.announce(Server(7), [host(7)]);
        sim.run(SECOND);
        sim.kill(Server(7));
        // One that restarts has counted less time than the others, and purges nothing itself.
        sim.run(100 * SECOND);
        (0..6).for_each(|server| sim.start(Server(server)));
        sim.run(dpillar_protocol::faults::MAX_AGE - 90 * SECOND);
        sim.loss = 0.3;
        sim.run(25 * SECOND);
        sim.loss = 0.0;
        sim.run(RECOVERY_TIME);
        for server in live(&sim) {
            assert_eq!(sim.route_table(server).entries().len(), 0, "seed {seed}");
        }
        assert_quiet(&mut sim);
    }
}

#[test]
fn a_server_that_was_cut_off_brings_no_withdrawn_prefix_back() {
    let mut sim = accepting(4, 2, 1);
    sim.announce(Server(1), [host(1)]);
    sim.run(SECOND);
    set_both_cables(&mut sim, Server(6), CableCondition::Cut);
    sim.announce(Server(1), []);
    sim.run(60 * SECOND);
    set_both_cables(&mut sim, Server(6), CableCondition::Whole);
    for _ in 0..5000 {
        sim.run(MS / 10);
        for server in live(&sim).into_iter().filter(|it| it.0 != 6) {
            assert_eq!(sim.route_table(server).entries().len(), 0);
        }
    }
    assert_all_believe(&sim, &[]);
}

#[test]
fn a_holder_that_starts_gets_no_flow_until_it_knows_the_routes() {
    let mut sim = accepting(4, 3, 1);
    let service = net("192.0.2.1/32");
    for holder in 8..24 {
        let routes = (0..2000).map(|it| host(2000 * holder + it));
        sim.announce(Server(holder as u32), routes);
    }
    let holders = [Server(1), Server(7)];
    let address = service.addr();
    holders.iter().for_each(|&it| sim.announce(it, [service]));
    sim.run(SECOND);
    assert_eq!(sim.holder_for(Server(0), address, 0), Some(holders[0]));
    sim.kill(holders[0]);
    sim.run(SECOND);
    sim.start(holders[0]);
    sim.announce(holders[0], [service]);
    let start = sim.now;
    while sim.holder_for(Server(0), address, 0) == Some(holders[1]) {
        sim.run(MS);
        assert!(sim.now < start + SECOND);
    }
    assert_eq!(believed(&sim, holders[0]).len(), 16 * 2000 + 1);
}

#[test]
fn a_retired_servers_prefixes_are_forgotten_within_seconds() {
    let mut sim = accepting(4, 2, 1);
    let retired = Server(7);
    sim.announce(retired, [host(7)]);
    sim.run(SECOND);
    sim.kill(retired);
    sim.settings.members = sim.settings.members.without(&[retired]).unwrap();
    for identity in live(&sim) {
        let settings = Settings {
            identity,
            ..sim.settings.clone()
        };
        sim.with(identity, |node, now| node.reconfigure(settings, now));
    }
    sim.run(6 * SECOND);
    for server in live(&sim) {
        assert_eq!(sim.route_table(server).entries().len(), 0);
    }
    assert_quiet(&mut sim);
}
