//! When a link folds. It must do so at once where folded frames cross, and go over to the long
//! header where they do not, without going down and without a cable being named.

use dpillar_diagnostics::LinkFolding::{
    self, DataLost, Folded, NotAsked, NotCrossing, RoutesDiffer, SharedAddress, TurnedOff,
};
use dpillar_diagnostics::Neighbor;
use dpillar_protocol::{CheckVerdict, FoldObstacle, StaticRoute};
use dpillar_wire::auth::Key;

use super::checks::*;
use super::*;

const BAD: NicId = (Server(5), Port::Left);

/// A fabric that has settled, at a random point in its cycles of colours and proofs.
fn settled(n: u32, seed: u64) -> Sim {
    let mut sim = Sim::new(Fabric::new(n, 2).unwrap(), seed);
    sim.start_all();
    let phase = sim.rng.u32(..1000);
    sim.run(3 * SECOND + MS * phase);
    sim.log = Some(Vec::new());
    sim
}

fn impair(sim: &mut Sim, [outbound, inbound]: [f64; 2], victims: Victims) {
    let impairment = Impairment {
        outbound,
        inbound,
        victims,
        ..Impairment::default()
    };
    sim.cables.impairments.insert(BAD, impairment);
}

fn directions(seed: u64, loss: f64) -> [f64; 2] {
    [[0.0, loss], [loss, 0.0], [loss, loss]][seed as usize % 3]
}

/// The links from `BAD` if its outbound frames are lost, and those to it if its inbound ones are.
fn harmed(links: &[(NicId, NicId)], [outbound, inbound]: [f64; 2]) -> Vec<(NicId, NicId)> {
    let is_harmed =
        |&(from, to): &_| (from == BAD && outbound > 0.0) || (to == BAD && inbound > 0.0);
    links.iter().copied().filter(is_harmed).collect()
}

fn unfolded(sim: &mut Sim) -> Vec<(NicId, NicId)> {
    let mut links = all_links(sim);
    links.retain(|&(from, to)| !sim.folds(from, to));
    links
}

fn cause(sim: &Sim, (from, to): (NicId, NicId)) -> LinkFolding {
    let neighbors = report(sim, from.0).neighbors();
    let is_it = |it: &&Neighbor| it.port == from.1 && it.server == sim.fabric.name(to.0);
    let neighbor = neighbors.iter().find(is_it).unwrap();
    assert_eq!(neighbor.folded, neighbor.folding.unwrap().is_folded());
    neighbor.folding.unwrap()
}

fn advice(sim: &Sim, server: Server) -> String {
    let groups = report(sim, server).unfolded_links();
    Vec::from_iter(groups.into_iter().map(|it| it.text)).join("\n")
}

fn events(sim: &Sim, is_wanted: impl Fn(&Output) -> bool) -> usize {
    sim.log
        .iter()
        .flatten()
        .filter(|(_, it)| is_wanted(it))
        .count()
}

fn warnings(sim: &Sim) -> usize {
    events(sim, |it| matches!(it, Output::Unfolded { .. }))
}

/// Asserts that since the log began no link has gone down and no cable has been blamed.
#[track_caller]
fn assert_no_fault(sim: &Sim, context: &str) {
    let changes = events(sim, |it| matches!(it, Output::Link { .. }));
    assert_eq!(
        (changes, verdicts(sim, CheckVerdict::Lossy)),
        (0, 0),
        "{context}"
    );
    for server in sim.fabric.servers() {
        assert_eq!(causes(sim, server.0), [""; 0], "{context}");
        assert_eq!(problems(sim, server.0), "", "{context}");
    }
}

fn reconfigure(sim: &mut Sim, server: Server, edit: impl FnOnce(&mut Settings)) {
    sim.with(server, |node, now| {
        let mut settings = node.settings().clone();
        edit(&mut settings);
        node.reconfigure(settings, now);
    });
    sim.run(10 * MS);
}

#[test]
fn every_link_folds_by_the_time_that_its_server_has_settled() {
    let mut sim = Sim::new(Fabric::new(6, 2).unwrap(), 1);
    sim.settings.keyring.keys = vec![Key::new([7; 32])];
    sim.log = Some(Vec::new());
    sim.fabric.servers().for_each(|server| sim.start(server));
    sim.run(10 * MS);
    assert!(!sim.node(Server(0)).unwrap().has_started(sim.now));
    assert_eq!(unfolded(&mut sim), []);
    assert_eq!(events(&sim, |it| matches!(it, Output::Dropped(_))), 0);
    assert_eq!(
        (warnings(&sim), advice(&sim, Server(0))),
        (0, String::new())
    );
}

#[test]
fn a_link_never_folds_before_both_versions_are_proved() {
    for victims in [Kind::IPV4, Kind::IPV6].map(Victims::FoldedOf) {
        let mut sim = Sim::new(Fabric::new(4, 2).unwrap(), 1);
        impair(&mut sim, [1.0, 0.0], victims);
        sim.fabric.servers().for_each(|server| sim.start(server));
        let links = harmed(&all_links(&sim), [1.0, 0.0]);
        for _ in 0..2000 {
            sim.run(MS);
            assert!(links.iter().all(|&(from, to)| !sim.folds(from, to)));
        }
        assert_eq!(unfolded(&mut sim), links);
    }
}

#[test]
fn a_version_that_is_turned_off_is_not_proved() {
    let mut sim = Sim::new(Fabric::new(4, 2).unwrap(), 1);
    sim.settings.addressing =
        Addressing::new(sim.fabric, Some(Addressing::DEFAULT_IPV4), None).unwrap();
    impair(&mut sim, [1.0, 1.0], Victims::FoldedOf(Kind::IPV6));
    sim.start_all();
    assert_eq!(unfolded(&mut sim), []);
}

#[test]
fn a_busy_link_unfolds_within_a_second_stays_up_and_folds_again() {
    let cases = [
        (Victims::Folded, "folded frames do not cross"),
        (Victims::FoldedOf(Kind::IPV4), "folded IPv4 frames do not"),
        (Victims::FoldedOf(Kind::IPV6), "folded IPv6 frames do not"),
    ];
    for seed in 0..27 {
        let (victims, words) = cases[seed as usize / 9];
        let mut sim = settled([4, 8][seed as usize % 2], seed);
        sim.cables.load = Load::even([20, 500, 10_000][seed as usize / 3 % 3]);
        let (data, loss) = (conversation(&sim, BAD), directions(seed, 1.0));
        let context = format!("seed {seed}, {victims:?}");
        sim.run_with_data(&data, SECOND, |_| false);

        impair(&mut sim, loss, victims);
        let links = harmed(&data, loss);
        let none_folds = |sim: &mut Sim| links.iter().all(|&(from, to)| !sim.folds(from, to));
        let took = sim.run_with_data(&data, 900 * MS, none_folds);
        assert!(took.is_some(), "{context}");
        assert_eq!(
            sim.run_with_data(&data, 5 * SECOND, |sim| !none_folds(sim)),
            None
        );
        assert_eq!(cause(&sim, links[0]), NotCrossing, "{context}");
        assert!(advice(&sim, links[0].0.0).contains(words), "{context}");
        assert_eq!(warnings(&sim), unfolded(&mut sim).len(), "{context}");

        sim.cables.impairments.clear();
        let all_fold = |sim: &mut Sim| links.iter().all(|&(from, to)| sim.folds(from, to));
        let took = sim.run_with_data(&data, 1300 * MS, all_fold);
        assert!(took.is_some(), "{context}");
        assert_no_fault(&sim, &context);
    }
}

#[test]
fn idle_links_follow_their_switch_in_turn_and_send_little() {
    let mut sim = settled(8, 1);
    let proofs_a_second = |sim: &mut Sim| {
        sim.log = Some(Vec::new());
        sim.run(10 * SECOND);
        let log = sim.log.iter().flatten();
        let sent = log.filter(
            |(server, it)| matches!(it, Output::SendFolded { port, .. } if (*server, *port) == BAD),
        );
        sent.count().div_ceil(10)
    };
    assert_eq!(proofs_a_second(&mut sim), 1);

    impair(&mut sim, [1.0, 0.0], Victims::FoldedOf(Kind::IPV6));
    sim.run(2500 * MS);
    assert_eq!(unfolded(&mut sim), harmed(&all_links(&sim), [1.0, 0.0]));
    assert_eq!(proofs_a_second(&mut sim), 3);

    sim.cables.impairments.clear();
    sim.run(1500 * MS);
    assert_eq!(unfolded(&mut sim), []);
}

#[test]
fn data_that_is_lost_only_when_folded_unfolds_the_link_and_names_no_cable() {
    for seed in 0..24 {
        let (share, rate) = [(1.0, 20), (1.0, 10_000), (0.5, 100), (0.1, 300)][seed as usize / 6];
        let mut sim = settled([4, 12][seed as usize % 2], seed);
        sim.cables.load = Load::even(rate);
        // With one neighbour, or with so many that most are no partners of a check.
        let mut data = harmed(&all_links(&sim), [1.0; 2]);
        if share < 1.0 || seed % 6 < 3 {
            data = conversation(&sim, BAD).into();
        }
        let loss = directions(seed, share);
        let context = format!("seed {seed}, {loss:?}");
        sim.run_with_data(&data, 2 * SECOND, |_| false);

        impair(&mut sim, loss, Victims::FoldedData);
        let links = harmed(&data, loss);
        let none_folds = |sim: &mut Sim| links.iter().all(|&(from, to)| !sim.folds(from, to));
        let limit = if share < 1.0 { 4 } else { 2 } * SECOND;
        assert!(
            sim.run_with_data(&data, limit, none_folds).is_some(),
            "{context}"
        );
        sim.run_with_data(&data, 8 * SECOND, |_| false);
        assert!(
            links.iter().all(|&link| cause(&sim, link) == DataLost),
            "{context}"
        );
        assert_eq!(
            (unfolded(&mut sim).len(), warnings(&sim)),
            (links.len(), links.len()),
            "{context}"
        );
        assert_no_fault(&sim, &context);
    }
}

#[test]
fn the_hold_down_doubles_with_each_relapse_and_ends_after_a_repair() {
    let mut sim = settled(4, 1);
    sim.cables.load = Load::even(100);
    let data @ [(from, to), _] = conversation(&sim, BAD);
    impair(&mut sim, [1.0, 0.0], Victims::FoldedData);
    for seconds in [30, 60, 120] {
        let unfolds = sim.run_with_data(&data, 3 * SECOND, |sim| !sim.folds(from, to));
        assert!(unfolds.is_some());
        let held = sim.run_with_data(&data, 200 * SECOND, |sim| sim.folds(from, to));
        assert!(
            held.unwrap().abs_diff(seconds * SECOND) <= 10 * MS,
            "{held:?}"
        );
    }
    sim.cables.impairments.clear();
    assert_eq!(
        sim.run_with_data(&data, 10 * SECOND, |sim| !sim.folds(from, to)),
        None
    );
    assert_no_fault(&sim, "");
}

#[test]
fn a_randomly_lossy_or_narrow_cable_is_not_put_down_to_folding() {
    for seed in 0..30 {
        let mut sim = settled(4, seed);
        sim.cables.load = Load::even([100, 500][seed as usize % 2]);
        let data = conversation(&sim, BAD);
        match [0.02, 0.05, 0.2, 0.6].get(seed as usize / 6) {
            Some(&loss) => impair(&mut sim, directions(seed, loss), Victims::All),
            None => impair(
                &mut sim,
                directions(seed, 1.0),
                Victims::Lengths(1415, 1514),
            ),
        }
        sim.run_with_data(&data, 15 * SECOND, |_| false);
        assert!(!causes(&sim, 0).is_empty(), "seed {seed}");
        assert_eq!(warnings(&sim), 0, "seed {seed}");
    }
}

#[test]
fn a_server_that_cannot_or_will_not_fold_gets_the_long_header_both_ways() {
    let mut sim = settled(4, 1);
    let [outward, inward] = conversation(&sim, BAD);
    reconfigure(&mut sim, BAD.0, |it| it.fold = false);
    assert_eq!(unfolded(&mut sim).len(), 12);
    assert_eq!(
        (cause(&sim, outward), cause(&sim, inward)),
        (TurnedOff, NotAsked)
    );
    assert_eq!(warnings(&sim), 0);
    reconfigure(&mut sim, BAD.0, |it| it.fold = true);
    assert_eq!(unfolded(&mut sim), []);

    let nic = Nic {
        mac: sim.mac(BAD),
        mtu: MTU,
        fold_obstacle: Some(FoldObstacle::Lro),
        takes_folded_udp: true,
    };
    let on_an_old_kernel = Nic {
        fold_obstacle: None,
        takes_folded_udp: false,
        ..nic
    };
    sim.with(BAD.0, |node, now| {
        node.set_nic(BAD.1, Some(on_an_old_kernel), now)
    });
    sim.run(SECOND);
    let folds_udp = [outward, inward].map(|(from, to)| sim.folding(from, to).unwrap().udp);
    assert_eq!(
        (folds_udp, cause(&sim, inward)),
        ([true, false], LinkFolding::NoUdp)
    );

    sim.with(BAD.0, |node, now| node.set_nic(BAD.1, Some(nic), now));
    sim.run(SECOND);
    assert_eq!(unfolded(&mut sim), harmed(&all_links(&sim), [1.0; 2]));
    assert_eq!(
        (cause(&sim, outward), cause(&sim, inward)),
        (LinkFolding::Nic, NotAsked)
    );
    assert!(advice(&sim, BAD.0).ends_with("lro off`"));
    assert_no_fault(&sim, "");
}

#[test]
fn routed_traffic_folds_only_between_servers_with_the_same_route_policy() {
    let mut sim = settled(4, 1);
    let link @ (from, to) = conversation(&sim, BAD)[0];
    let prefixes = ["192.0.2.0/24", "2001:db8::/32"].map(|it| it.parse().unwrap());
    let routes = prefixes.map(|prefix| StaticRoute {
        prefix,
        via: vec![Server(1)],
    });
    let is_routed =
        |sim: &mut Sim| [(from, to), (to, from)].map(|(a, b)| sim.folding(a, b).unwrap().routed);
    assert_eq!(is_routed(&mut sim), [true; 2]);
    reconfigure(&mut sim, from.0, |it| it.routes = routes.to_vec());
    assert_eq!(
        (is_routed(&mut sim), cause(&sim, link)),
        ([false; 2], RoutesDiffer)
    );
    reconfigure(&mut sim, to.0, |it| {
        it.routes = routes.iter().rev().cloned().collect()
    });
    assert_eq!(
        (is_routed(&mut sim), cause(&sim, link)),
        ([true; 2], Folded)
    );
    reconfigure(&mut sim, to.0, |it| it.announce.accept = prefixes.to_vec());
    assert_eq!(is_routed(&mut sim), [false; 2]);
}

#[test]
fn two_ports_with_one_fabric_address_neither_send_nor_get_folded_frames() {
    let mut seen = std::collections::BTreeMap::new();
    let mut macs = (1000..).map(|index| mac(Server(index), Port::Left));
    let twins = macs.find_map(|mac| {
        let earlier = seen.insert(FabricAddress::of(mac, DEFAULT_ETHERTYPE), mac)?;
        Some([earlier, mac])
    });
    let mut sim = settled(4, 1);
    let link @ (one, other) = conversation(&sim, BAD)[0];
    for (nic, mac) in [one, other].into_iter().zip(twins.unwrap()) {
        sim.set_mac(nic, mac);
    }
    sim.run(SECOND);
    let mut touched = all_links(&sim);
    touched.retain(|(from, to)| [one, other].iter().any(|it| it == from || it == to));
    assert_eq!(
        (unfolded(&mut sim), cause(&sim, link)),
        (touched, SharedAddress)
    );
    assert_eq!(causes(&sim, 0), [""; 0]);

    sim.set_mac(one, mac(one.0, one.1));
    sim.run(SECOND);
    assert_eq!(unfolded(&mut sim), []);
}
