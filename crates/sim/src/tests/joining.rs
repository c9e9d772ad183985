//! Racks that are built with `init` and `join`, and from which servers are retired.

use std::collections::BTreeMap;

use dpillar_protocol::StaticRoute;
use dpillar_protocol::faults::map::WITHDRAWAL_LIFE;
use dpillar_protocol::joining::{Applicant, Obstacle, beside, next_place};
use dpillar_protocol::membership::{RetireError, SHRINK_DELAY};
use dpillar_wire::auth::Key;
use dpillar_wire::control::{JoinVerdict, Place};

use super::checks::*;
use super::resizing::*;
use super::*;

/// The longest that a rack's joins may take, all together.
const JOIN_LIMIT: Duration = Duration::from_secs(30);

/// An open fabric that is cabled for `count` machines. The first has run `init`.
fn rack(k: u32, count: u32, seed: u64) -> (Sim, Vec<Server>) {
    let fabric = Fabric::open(k, "10.77.0.0/24".parse().ok()).unwrap();
    let mut sim = Sim::new(fabric, seed);
    sim.settings.keyring.keys.push(Key::new([1; 32]));
    cable_for(&mut sim, count);
    sim.start_joined(Server(0), Server(0), &[]);
    (
        sim,
        Vec::from_iter((0..count).map(|rank| fabric.at_rank(rank))),
    )
}

/// A rack whose machines have joined in the fill order, and so have their own names.
fn joined(k: u32, count: u32) -> (Sim, Membership) {
    let (mut sim, machines) = rack(k, count, 1);
    for &machine in &machines[1..] {
        assert_eq!(join(&mut sim, &[machine]), [machine]);
    }
    sim.run(SECOND);
    let members = first(sim.fabric, count);
    (sim, members)
}

/// Has these machines apply at once, and calls `answered` with each verdict as it comes.
fn apply(
    sim: &mut Sim,
    machines: &[Server],
    mut answered: impl FnMut(&mut Sim, Server, JoinVerdict),
) {
    machines
        .iter()
        .for_each(|&machine| sim.apply(machine, None));
    let deadline = sim.now + JOIN_LIMIT;
    while machines.iter().any(|&it| sim.is_applying(it)) {
        assert!(sim.now < deadline, "no answer");
        for (machine, applicant) in sim.run_applicants(Applicant::INTERVAL) {
            answered(sim, machine, applicant.verdict().unwrap());
        }
    }
}

fn verdicts_of(sim: &mut Sim, machines: &[Server]) -> Vec<JoinVerdict> {
    let mut verdicts = BTreeMap::new();
    apply(sim, machines, |_, machine, verdict| {
        _ = verdicts.insert(machine, verdict)
    });
    machines.iter().map(|machine| verdicts[machine]).collect()
}

/// Joins these machines at once, and starts each daemon. Returns their identities.
fn join(sim: &mut Sim, machines: &[Server]) -> Vec<Server> {
    apply(sim, machines, start);
    let identity = |&machine| sim.node(machine).unwrap().settings().identity;
    machines.iter().map(identity).collect()
}

fn place_in(verdict: JoinVerdict) -> Place {
    match verdict {
        JoinVerdict::New(place) | JoinVerdict::Replacing(place) | JoinVerdict::Presumed(place) => {
            place
        }
        refusal => panic!("{refusal:?}"),
    }
}

fn start(sim: &mut Sim, machine: Server, verdict: JoinVerdict) {
    let place = place_in(verdict);
    if place.first_nic == Port::Right {
        sim.change_sides(machine);
    }
    sim.start_joined(machine, place.server, &[]);
}

/// Asserts that the machines make a healthy fabric, whatever identities they have got.
#[track_caller]
fn assert_one_fabric(sim: &mut Sim, machines: &[Server], context: &str) {
    sim.run(2 * SECOND);
    let identities = machines
        .iter()
        .map(|&it| sim.node(it).unwrap().settings().identity);
    let identities = BTreeSet::from_iter(identities);
    assert_eq!(identities.len(), machines.len(), "{context}");
    for &machine in machines {
        let members = sim.node(machine).unwrap().members();
        assert!(
            members.servers().eq(identities.iter().copied()),
            "{context}"
        );
        let said = [causes(sim, machine.0), disagreements(sim, machine)].concat();
        assert_eq!(
            (said, problems(sim, machine.0)),
            (Vec::new(), String::new()),
            "{context}"
        );
        for &to in &identities {
            assert!(sim.deliver(machine, to, 0).is_ok(), "{context}");
        }
    }
}

fn swap_some(sim: &mut Sim, machines: &[Server]) {
    for &machine in machines {
        if sim.rng.bool() {
            sim.change_sides(machine);
        }
    }
}

/// Each is k, and a number of servers.
const RACKS: [(u32, u32); 8] = [
    (2, 2),
    (2, 3),
    (3, 3),
    (4, 4),
    (5, 5),
    (2, 6),
    (2, 10),
    (2, 19),
];

#[test]
fn servers_join_in_any_order_with_their_nics_either_way_round() {
    for (seed, (k, count)) in (0..).zip(RACKS.repeat(2)) {
        let (mut sim, machines) = rack(k, count, seed);
        swap_some(&mut sim, &machines);
        let mut waiting = machines[1..].to_vec();
        while !waiting.is_empty() {
            sim.rng.shuffle(&mut waiting);
            let hears_a_member = |&machine: &Server| {
                let neighbors = Port::BOTH.map(|port| sim.fabric.neighbors(machine, port));
                neighbors
                    .into_iter()
                    .flatten()
                    .any(|it| sim.node(it).is_some())
            };
            let next = waiting.swap_remove(waiting.iter().position(hears_a_member).unwrap());
            join(&mut sim, &[next]);
        }
        assert_one_fabric(&mut sim, &machines, &format!("seed {seed}"));
    }
}

#[test]
fn all_servers_join_at_once_despite_lost_frames() {
    for (seed, (k, count)) in (0..).zip(RACKS.repeat(2)) {
        let (mut sim, machines) = rack(k, count, seed);
        swap_some(&mut sim, &machines);
        sim.loss = 0.02;
        join(&mut sim, &machines[1..]);
        sim.loss = 0.0;
        assert_one_fabric(&mut sim, &machines, &format!("seed {seed}"));
    }
}

#[test]
fn three_columns_join_in_the_fill_order() {
    let (sim, members) = joined(3, 14);
    assert_eq!(sim.node(Server(0)).unwrap().members(), &members);
}

#[test]
fn applicants_whose_daemons_have_yet_to_start_get_places_that_fit_together() {
    for names in [
        ["1:02", "1:12"],
        ["1:02", "0:02"],
        ["1:02", "1:03"],
        ["1:02", "0:20"],
    ] {
        let (mut sim, members) = joined(2, 8);
        let new = names.map(|name| sim.fabric.parse_server(name).unwrap());
        for (machine, verdict) in new.into_iter().zip(verdicts_of(&mut sim, &new)) {
            assert!(matches!(verdict, JoinVerdict::New(_)), "{names:?}");
            start(&mut sim, machine, verdict);
        }
        let machines = Vec::from_iter(members.servers().chain(new));
        assert_one_fabric(&mut sim, &machines, &format!("{names:?}"));
    }
}

#[test]
fn a_place_is_kept_for_its_applicant_and_a_guess_is_called_one() {
    let (mut sim, _) = joined(2, 8);
    let [ninth, tenth] = [8, 9].map(|rank| sim.fabric.at_rank(rank));
    let given = verdicts_of(&mut sim, &[ninth]);
    let later = verdicts_of(&mut sim, &[tenth])[0];
    assert!(matches!(later, JoinVerdict::Presumed(place) if place.server == tenth));
    assert_eq!(
        place_in(verdicts_of(&mut sim, &[ninth])[0]).server,
        place_in(given[0]).server
    );
}

#[test]
fn a_join_in_the_next_place_loses_no_packet_and_a_retirement_neither() {
    for count in [2, 3, 8, 9] {
        let (mut sim, old) = joined(2, count);
        let (new, grown) = (next_place(&old).unwrap(), first(sim.fabric, count + 1));
        cable_for(&mut sim, count + 1);
        sim.apply(new, None);
        let applicant = loop {
            let answered = sim.run_applicants(Duration::ZERO).pop();
            run_without_loss(&mut sim, &old, Applicant::INTERVAL);
            if let Some((_, applicant)) = answered {
                break applicant;
            }
        };
        // The daemon may start before its probation is over, or long after.
        run_without_loss(&mut sim, &old, count % 2 * SECOND);
        start(&mut sim, new, applicant.verdict().unwrap());
        run_without_loss(&mut sim, &old, 2 * SECOND);
        assert_exact(&mut sim, "grown");

        let leaver = sim.fabric.at_rank(1);
        let rest = grown.without(&[leaver]).unwrap();
        sim.with(new, |node, now| node.retire(leaver, now).unwrap());
        run_without_loss(&mut sim, &rest, 3 * SHRINK_DELAY);
        sim.run(WITHDRAWAL_LIFE);
        assert_all_well(&sim, &rest);
        assert!(disagreements(&sim, leaver)[0].contains("has been retired"));
        assert_eq!(problems(&sim, leaver.0), "");
    }
}

#[test]
fn a_dead_server_is_a_fault_after_every_restart_until_it_is_replaced_or_retired() {
    let (mut sim, members) = joined(2, 6);
    let dead = sim.fabric.at_rank(4);
    let rest = members.without(&[dead]).unwrap();
    // Only one server has kept its stored roster.
    let restart = |sim: &mut Sim| {
        let stored = Vec::from_iter(sim.node(Server(0)).unwrap().roster().enrolments());
        members.servers().for_each(|server| sim.kill(server));
        rest.servers()
            .skip(1)
            .for_each(|server| sim.start_joined(server, server, &[]));
        sim.start_joined(Server(0), Server(0), &stored);
        sim.run(2 * SECOND);
    };
    restart(&mut sim);
    for server in rest.servers() {
        assert_eq!(
            causes(&sim, server.0),
            ["server 0:10 is down, or cannot be heard"]
        );
    }
    // The twin's place is free, and has the same two switches.
    sim.set_mac((dead, Port::Left), Mac::new(2, 9, 9, 9, 9, 9));
    let verdict = verdicts_of(&mut sim, &[dead])[0];
    assert!(matches!(verdict, JoinVerdict::Replacing(place) if place.server == dead));
    start(&mut sim, dead, verdict);
    assert_one_fabric(&mut sim, &Vec::from_iter(members.servers()), "replaced");

    sim.with(Server(0), |node, now| node.retire(dead, now).unwrap());
    restart(&mut sim);
    sim.start_joined(dead, dead, &[]);
    sim.run(WITHDRAWAL_LIFE + 2 * SHRINK_DELAY);
    assert_all_well(&sim, &rest);
    sim.kill(dead);
    assert_eq!(join(&mut sim, &[dead]), [dead]);
    assert_one_fabric(&mut sim, &Vec::from_iter(members.servers()), "back");
}

#[test]
fn a_restarting_server_is_not_replaced() {
    let (mut sim, _) = joined(2, 6);
    let [restarting, twin] = [4, 6].map(|rank| sim.fabric.at_rank(rank));
    sim.kill(restarting);
    sim.apply(twin, None);
    for _ in 0..20 {
        assert!(sim.run_applicants(Applicant::INTERVAL).is_empty());
    }
    sim.start_joined(restarting, restarting, &[]);
    assert_eq!(join(&mut sim, &[twin]), [twin]);
}

#[test]
fn joins_and_retirements_overrule_the_files_of_a_planned_rack() {
    let mut sim = partial(8, 2, 8);
    let [retired, ninth, tenth] = [3, 8, 9].map(|rank| sim.fabric.at_rank(rank));
    assert_eq!(join(&mut sim, &[ninth]), [ninth]);
    sim.with(Server(0), |node, now| node.retire(retired, now).unwrap());
    sim.run(SECOND);
    sim.kill(retired);
    sim.run(WITHDRAWAL_LIFE + 2 * SHRINK_DELAY);
    let without_retired = |sim: &Sim, count| first(sim.fabric, count).without(&[retired]).unwrap();
    assert_all_well(&sim, &without_retired(&sim, 9));

    let ten = first(sim.fabric, 10);
    for server in without_retired(&sim, 8).servers() {
        reload(&mut sim, server, &ten);
    }
    sim.settings.members = ten;
    sim.start(tenth);
    sim.run(WITHDRAWAL_LIFE + 2 * SHRINK_DELAY);
    assert_all_well(&sim, &without_retired(&sim, 10));

    // Files that change their word on a server have the last one.
    let eight = first(sim.fabric, 8);
    let without = without_retired(&sim, 8);
    for file in [&without, &eight] {
        without
            .servers()
            .for_each(|server| reload(&mut sim, server, file));
    }
    sim.settings.members = eight.clone();
    sim.start(retired);
    sim.run(WITHDRAWAL_LIFE + 2 * SHRINK_DELAY);
    assert!(disagreements(&sim, ninth)[0].contains("no longer list this one"));
    sim.kill(ninth);
    sim.kill(tenth);
    sim.run(WITHDRAWAL_LIFE + 2 * SHRINK_DELAY);
    assert_all_well(&sim, &eight);
}

#[test]
fn joined_servers_that_start_first_find_the_planned_rack_again() {
    let mut sim = partial(8, 2, 8);
    let planned = sim.settings.members.clone();
    let new = [8, 9].map(|rank| sim.fabric.at_rank(rank));
    join(&mut sim, &new);
    sim.run(SECOND);
    let stored = Vec::from_iter(sim.node(Server(0)).unwrap().roster().enrolments());
    planned.servers().for_each(|server| sim.kill(server));
    for server in new {
        sim.start_joined(server, server, &stored);
    }
    sim.run(SECOND);
    sim.start_all();
    assert_one_fabric(
        &mut sim,
        &Vec::from_iter(planned.servers().chain(new)),
        "restarted",
    );
}

#[test]
fn a_retired_server_that_still_runs_neither_gives_out_a_place_nor_loses_its_name() {
    let (mut sim, _) = joined(2, 8);
    let [retired, spare] = [1, 20].map(|rank| sim.fabric.at_rank(rank));
    sim.with(Server(0), |node, now| node.retire(retired, now).unwrap());
    sim.run(2 * SHRINK_DELAY);
    for port in Port::BOTH {
        sim.switching
            .plug_into((spare, port), sim.fabric.cable(retired, port).0);
    }
    let verdict = verdicts_of(&mut sim, &[spare])[0];
    assert!(matches!(verdict, JoinVerdict::Recable(_)), "{verdict:?}");
    assert_eq!(sim.node(Server(0)).unwrap().members().count(), 7);
}

#[test]
fn a_retirement_that_would_break_the_fabric_is_refused() {
    let (mut sim, machines) = rack(4, 4, 1);
    let retire = |sim: &mut Sim, server| {
        let mut outcome = Ok(());
        sim.with(Server(0), |node, now| outcome = node.retire(server, now));
        outcome
    };
    assert_eq!(retire(&mut sim, Server(0)), Err(RetireError::Last));
    assert_eq!(retire(&mut sim, machines[1]), Err(RetireError::NotAMember));
    join(&mut sim, &machines[1..]);
    let [one, opposite] = ["1:0000", "3:0000"].map(|it| sim.fabric.parse_server(it).unwrap());
    sim.run(SECOND);
    sim.kill(one);
    sim.run(SECOND);
    assert!(matches!(
        retire(&mut sim, opposite),
        Err(RetireError::Partition(_))
    ));
    assert_eq!([(); 2].map(|()| retire(&mut sim, one)), [Ok(()); 2]);
    assert!(matches!(
        retire(&mut sim, opposite),
        Err(RetireError::Partition(_))
    ));
}

#[test]
fn a_route_may_name_a_holder_that_has_not_joined() {
    let (mut sim, machines) = rack(2, 3, 1);
    sim.settings.routes = vec![StaticRoute {
        prefix: "192.0.2.0/24".parse().unwrap(),
        via: vec![machines[2]],
    }];
    sim.start_joined(Server(0), Server(0), &[]);
    for (machine, holders) in [(machines[1], 0), (machines[2], 1)] {
        join(&mut sim, &[machine]);
        sim.run(2 * SECOND);
        let table = sim.node(Server(0)).unwrap().route_table();
        let route = table.route_to("192.0.2.1".parse().unwrap()).unwrap();
        assert_eq!(route.nearest.len(), holders);
    }
}

#[test]
fn cables_that_fit_no_free_place_get_advice_that_does() {
    for wrong in [["sw0:0", "sw0:1"], ["sw0:0", "sw0:0"], ["sw1:0", "sw0:0"]] {
        let (mut sim, members) = joined(2, 6);
        let machine = sim.fabric.at_rank(20);
        let switches = wrong.map(|name| sim.fabric.parse_switch(name).unwrap());
        for port in Port::BOTH {
            sim.switching.plug_into((machine, port), switches[port]);
        }
        let JoinVerdict::Recable(place) = verdicts_of(&mut sim, &[machine])[0] else {
            panic!("{wrong:?} fit a place");
        };
        assert_eq!(sim.node(Server(0)).unwrap().members(), &members);
        assert_eq!(place.beside, beside(&members, place.server));
        let advised = place
            .ports()
            .map(|port| sim.fabric.cable(place.server, port).0);
        assert!(advised[0] == switches[0] || advised[1] == switches[1]);
        for port in Port::BOTH {
            sim.switching.plug_into((machine, port), advised[port]);
        }
        assert_eq!(join(&mut sim, &[machine]), [place.server]);
    }
}

#[test]
fn neither_another_key_nor_a_recorded_request_gets_a_place() {
    let (mut sim, members) = joined(2, 3);
    let machine = sim.fabric.at_rank(3);
    cable_for(&mut sim, 4);
    let applicant = |sim: &mut Sim| {
        sim.apply(machine, None);
        for _ in 0..5 {
            sim.run(Applicant::INTERVAL);
        }
        sim.machines[machine.0 as usize].applicant.take().unwrap()
    };
    let mut recorder = applicant(&mut sim);
    let recorded = recorder.frames(sim.now);
    let replay = |sim: &mut Sim| {
        for (port, frame) in Port::BOTH.into_iter().zip(&recorded) {
            sim.transmit(machine, port, frame);
        }
        sim.run(2 * SHRINK_DELAY);
        sim.node(Server(0)).unwrap().members().count()
    };
    assert_eq!(replay(&mut sim), 4);
    sim.with(Server(0), |node, now| node.retire(machine, now).unwrap());
    assert_eq!(replay(&mut sim), members.count());

    sim.settings.keyring.keys = vec![Key::new([2; 32])];
    let obstacle = applicant(&mut sim).obstacle();
    assert!(
        matches!(obstacle, Some(Obstacle::WrongKey { .. })),
        "{obstacle:?}"
    );
}
