//! Tests the limits on the number of prefixes, and the damping of a prefix that flaps.

use dpillar_protocol::{MAX_IN_FABRIC, MAX_PER_SERVER};

use super::*;

/// As many prefixes as one server may announce, different for each server.
fn full_quota(server: u32) -> impl Iterator<Item = IpNet> {
    (0..MAX_PER_SERVER).map(move |it| host(MAX_PER_SERVER * server as usize + it))
}

#[test]
fn past_its_limit_a_server_keeps_what_it_has_and_names_the_rest() {
    let mut sim = accepting(2, 3, 1);
    sim.announce(Server(1), full_quota(1));
    sim.run(SECOND);
    let working = believed(&sim, Server(0));
    assert_eq!(working.len(), MAX_PER_SERVER);
    // These sort before all the others.
    sim.announce(Server(1), (0..5).map(host).chain(full_quota(1)));
    sim.run(SECOND);
    assert_eq!(believed(&sim, Server(0)), working);
    assert_eq!(status(&sim, 1).refused["server_limit"], 5);
    assert_eq!(
        route_problems(&sim, 1),
        [
            "cannot announce 172.16.0.0/32, 172.16.0.1/32, 172.16.0.2/32 and 2 more: a server announces 2048 prefixes at most: aggregate or filter them"
        ]
    );
    sim.announce(Server(1), (0..5).map(host).chain(full_quota(1).skip(5)));
    sim.run(SECOND);
    assert!(believed(&sim, Server(0)).contains_key(&host(4)));
    assert!(route_problems(&sim, 1).is_empty());
}

#[test]
fn a_full_fabric_refuses_the_newcomer_even_after_a_restart_and_admits_it_when_there_is_room() {
    let mut sim = accepting(6, 2, 1);
    for server in 1..=16 {
        sim.announce(Server(server), full_quota(server));
    }
    sim.run(SECOND);
    let working = believed(&sim, Server(17));
    assert_eq!(working.len(), MAX_IN_FABRIC);
    for _ in 0..2 {
        sim.announce(Server(0), [host(0)]);
        sim.run(SECOND);
        assert_eq!(believed(&sim, Server(17)), working);
        let problems = route_problems(&sim, 0);
        assert!(problems[0].contains("its limit of 32768"), "{problems:?}");
        sim.start(Server(0));
    }
    sim.announce(Server(0), [host(0)]);
    sim.run(SECOND);
    // A holder that restarts keeps its room.
    sim.with(Server(9), |node, now| node.leave(now));
    sim.run(3 * SECOND);
    sim.start(Server(9));
    sim.announce(Server(9), full_quota(9));
    sim.run(RECOVERY_TIME);
    assert_eq!(believed(&sim, Server(17)), working);

    sim.announce(Server(9), full_quota(9).skip(1));
    sim.run(RECOVERY_TIME);
    assert!(believed(&sim, Server(17)).contains_key(&host(0)));
    assert!(route_problems(&sim, 0).is_empty());
}

#[test]
fn servers_that_wait_for_room_take_none_from_what_works() {
    let mut sim = accepting(4, 3, 1);
    for servers in [8..24, 0..8] {
        for server in servers {
            sim.announce(Server(server), full_quota(server));
        }
        sim.run(SECOND);
    }
    sim.announce(Server(8), []);
    sim.run(RECOVERY_TIME);
    let announced = Vec::from_iter((0..24).map(|it| status(&sim, it).announced_here));
    assert_eq!(announced[9..], [MAX_PER_SERVER; 15]);
    assert_eq!(announced[..8].iter().sum::<usize>(), MAX_PER_SERVER);
}

#[test]
fn servers_that_together_announce_far_too_much_come_to_rest_near_the_limit() {
    let mut sim = Sim::new(Fabric::new(10, 2).unwrap(), 1);
    sim.settings.members = Membership::first(sim.fabric, 34).unwrap();
    sim.accept_all();
    sim.start_all();
    // This is more than a database has room for.
    let servers = live(&sim);
    let (gateway, leaking) = servers.split_last().unwrap();
    sim.announce(*gateway, [net("0.0.0.0/0")]);
    sim.run(SECOND);
    for &server in leaking {
        sim.announce(server, full_quota(server.0));
    }
    sim.run(3 * SECOND);
    assert_quiet(&mut sim);
    let count = status(&sim, 0).announced_in_fabric;
    assert!(
        (MAX_IN_FABRIC - servers.len()..=MAX_IN_FABRIC * 5 / 4).contains(&count),
        "{count}"
    );
    let digests = live(&sim)
        .into_iter()
        .map(|it| report(&sim, it).routes.digest());
    assert_eq!(BTreeSet::from_iter(digests).len(), 1);
    assert!(believed(&sim, Server(0)).contains_key(&net("0.0.0.0/0")));
    assert!(status(&sim, gateway.0).refused.is_empty());
    assert!(
        leaking
            .iter()
            .any(|it| status(&sim, it.0).refused.contains_key("fabric_limit"))
    );
}

#[test]
fn a_flapping_address_is_held_back_until_it_stays_and_others_are_not() {
    let mut sim = accepting(4, 2, 1);
    let steady = host(1);
    let flapping = host(2);
    let mut times_announced = 0;
    for _ in 0..100 {
        sim.announce(Server(1), [steady, flapping]);
        sim.run(50 * MS);
        times_announced += u32::from(believed(&sim, Server(6)).contains_key(&flapping));
        sim.announce(Server(1), [steady]);
        sim.run(50 * MS);
        assert_all_believe(&sim, &[(steady, 1)]);
    }
    assert_eq!(times_announced, 11);

    sim.announce(Server(1), [steady, flapping, host(3)]);
    sim.run(3 * SECOND);
    assert_all_believe(&sim, &[(steady, 1), (host(3), 1)]);
    let damped = status(&sim, 1);
    assert_eq!(damped.damped, 1);
    assert!(damped.warnings[0].starts_with("holding back 172.16.0.2/32"));
    sim.run(SECOND + 10 * MS);
    assert_all_believe(&sim, &[(steady, 1), (flapping, 1), (host(3), 1)]);
    assert_eq!(status(&sim, 1).damped, 0);
}

#[test]
fn an_address_that_changes_servers_every_second_is_never_held_back() {
    let mut sim = accepting(2, 3, 1);
    for round in 0..60 {
        sim.announce(Server(round % 2), [host(0)]);
        sim.announce(Server(1 - round % 2), []);
        sim.run(10 * MS);
        assert_all_believe(&sim, &[(host(0), round % 2)]);
        sim.run(SECOND);
    }
}
