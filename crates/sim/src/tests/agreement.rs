//! Tests how servers agree on one membership when their configuration files differ on which servers
//! exist.

use dpillar_diagnostics::TOLERATED_DISAGREEMENT;
use dpillar_protocol::faults::map::WITHDRAWAL_LIFE;
use dpillar_protocol::membership::SHRINK_DELAY;

use super::checks::*;
use super::resizing::*;
use super::*;

/// Each change of size on one of these servers, as its time and the new number of servers.
fn resizes(sim: &mut Sim, servers: &Membership, time: Duration) -> Vec<(Time, u32)> {
    let end = sim.now + time;
    let mut resizes = Vec::new();
    while sim.now < end {
        sim.log = Some(Vec::new());
        sim.run(MS);
        for (server, output) in sim.log.take().unwrap() {
            if let Output::Resized(count) = output
                && servers.contains(server)
            {
                resizes.push((sim.now, count));
            }
        }
    }
    resizes
}

#[track_caller]
fn assert_in_force(sim: &Sim, servers: &Membership, in_force: &Membership) {
    for server in servers.servers() {
        assert_eq!(sim.node(server).unwrap().members(), in_force, "{server:?}");
    }
}

#[test]
fn every_server_shrinks_once_and_at_one_moment_however_far_apart_the_reloads_are() {
    for gap in (0..1200).step_by(90) {
        let mut sim = partial(6, 2, 12);
        let rest = first(sim.fabric, 7);
        for server in rest.servers() {
            assert_eq!(resizes(&mut sim, &rest, gap * MS), [], "{gap} ms");
            reload(&mut sim, server, &rest);
        }
        let resizes = resizes(&mut sim, &rest, SHRINK_DELAY + SECOND);
        assert_eq!(resizes.len(), 7, "{gap} ms: {resizes:?}");
        assert!(resizes[6].0 - resizes[0].0 <= MS, "{gap} ms: {resizes:?}");
    }
}

#[test]
fn servers_that_all_others_have_left_out_cannot_keep_each_other_in() {
    let mut sim = partial(8, 2, 27);
    let rest = first(sim.fabric, 20);
    let stale = first(sim.fabric, 24);
    for rank in [20, 21] {
        let leaver = sim.fabric.at_rank(rank);
        reload(&mut sim, leaver, &stale);
    }
    sim.run(SECOND);
    for server in rest.servers() {
        reload(&mut sim, server, &rest);
    }
    sim.run(SHRINK_DELAY + SECOND);
    assert_in_force(&sim, &rest, &rest);
}

#[test]
fn a_stale_server_stays_when_its_only_working_cable_leads_to_servers_that_it_does_not_know() {
    let mut sim = partial(8, 2, 27);
    let all = sim.settings.members.clone();
    let stale = sim.fabric.at_rank(18);
    sim.settings.members = first(sim.fabric, 19);
    let known = |&port: &Port| sim.settings.members.needs_cable(stale, port);
    let port = Port::BOTH.into_iter().find(known).unwrap();
    sim.set_cable(stale, port, CableCondition::Cut);
    sim.start(stale);
    sim.run(SECOND);
    assert_eq!(resizes(&mut sim, &all, 2 * SHRINK_DELAY), []);
    assert_exact(&mut sim, "stale and cut");
}

#[test]
fn a_server_that_has_been_reloaded_does_not_name_itself() {
    let mut sim = partial(8, 2, 20);
    let old = sim.settings.members.clone();
    let new = first(sim.fabric, 27);
    reload(&mut sim, Server(1), &new);
    sim.run(TOLERATED_DISAGREEMENT);
    let mut reports = 0;
    for server in old.servers() {
        reports += disagreements(&sim, server).len();
        reload(&mut sim, server, &new);
        let said = disagreements(&sim, server).join("\n");
        assert!(!said.contains(&sim.fabric.name(server)), "{said}");
        sim.run(300 * MS);
    }
    assert!(reports > 0, "no server reported the disagreement");
}

#[test]
fn a_file_counts_when_a_member_has_it_even_if_a_retired_server_has_it_too() {
    let mut sim = partial(6, 2, 17);
    let fabric = sim.fabric;
    let all = sim.settings.members.clone();
    // These two keep their file. Each is left out of one of the other two files.
    let retired = Server(1);
    let stale = Server(3);
    let usual = first(fabric, 10).without(&[retired]).unwrap();
    let odd = first(fabric, 17).without(&[stale]).unwrap();
    for server in all.servers().filter(|&it| it != retired && it != stale) {
        let file = if usual.contains(server) { &usual } else { &odd };
        reload(&mut sim, server, file);
    }
    assert_eq!(resizes(&mut sim, &all, 3 * SHRINK_DELAY), []);
}

#[test]
fn a_stale_file_whose_other_servers_are_dead_evicts_nobody() {
    let mut sim = partial(8, 2, 27);
    let all = sim.settings.members.clone();
    let dead = sim.fabric.at_rank(1);
    sim.kill(dead);
    let stale = first(sim.fabric, 2);
    reload(&mut sim, Server(0), &stale);
    assert_eq!(resizes(&mut sim, &all, 3 * SHRINK_DELAY), []);
    assert_in_force(&sim, &all.without(&[dead]).unwrap(), &all);
}

#[test]
fn a_rack_shrinks_by_restarts_alone_and_when_the_last_stale_server_dies() {
    let mut sim = partial(8, 2, 12);
    let (all, rest) = (sim.settings.members.clone(), first(sim.fabric, 10));
    sim.settings.members = rest.clone();
    for server in rest.servers().skip(1) {
        sim.start(server);
        sim.run(SECOND);
    }
    sim.run(2 * SHRINK_DELAY);
    assert_in_force(&sim, &all, &all);
    sim.kill(Server(0));
    sim.run(2 * SHRINK_DELAY);
    assert_in_force(&sim, &rest.without(&[Server(0)]).unwrap(), &rest);
}

/// The oracle: a server's own membership, that of each server in it, and so on.
fn closure(sim: &Sim, server: Server) -> Membership {
    let own = |server| sim.node(server).map(|node| &node.settings().members);
    let mut union = own(server).unwrap().clone();
    loop {
        let files = union.servers().filter_map(own);
        let wider = files.fold(union.clone(), |all, it| all.union(it));
        if wider == union {
            return union;
        }
        union = wider;
    }
}

#[test]
fn any_mix_of_files_settles_on_the_union_of_those_that_count_and_then_holds_still() {
    for seed in 0..12 {
        let mut sim = partial(6, 2, 18);
        sim.rng.seed(seed);
        let fabric = sim.fabric;
        let all = sim.settings.members.clone();
        let mut any_file = || {
            let filled = first(fabric, sim.rng.u32(8..=18));
            let retired = Some(fabric.at_rank(sim.rng.u32(1..8))).filter(|_| sim.rng.bool());
            filled.without(retired.as_slice()).unwrap()
        };
        let files = [any_file(), any_file(), any_file()];
        for server in all.servers() {
            // Most servers get the first file, and none gets one that leaves it out.
            let skipped = sim.rng.usize(..12).saturating_sub(9);
            if let Some(file) = files[skipped..].iter().find(|it| it.contains(server)) {
                reload(&mut sim, server, file);
            }
            let pause = sim.rng.u32(..200);
            sim.run(pause * MS);
        }
        sim.run(2 * SHRINK_DELAY);
        let union = closure(&sim, Server(0));
        assert_in_force(&sim, &union, &union);
        assert_eq!(resizes(&mut sim, &union, 2 * SHRINK_DELAY), [], "{seed}");
    }
}

#[test]
fn one_stale_file_evicts_nobody_and_is_named_by_its_server_and_the_neighbours_despite_lost_frames()
{
    let mut sim = partial(8, 2, 27);
    let all = sim.settings.members.clone();
    let stale = Server(0);
    sim.settings.members = first(sim.fabric, 2);
    sim.start(stale);
    sim.run(SECOND);
    assert_eq!(disagreements(&sim, stale), [""; 0]);
    sim.loss = 0.02;
    sim.log = Some(Vec::new());
    sim.run(6 * TOLERATED_DISAGREEMENT);
    let mut outputs = sim.log.take().unwrap().into_iter();
    assert!(!outputs.any(|(_, output)| matches!(output, Output::Resized(_))));
    sim.loss = 0.0;
    sim.run(RECOVERY_TIME);
    assert_exact(&mut sim, "stale");
    assert!(disagreements(&sim, stale)[0].contains("has 27, and this server 2;"));
    for (server, _) in all.nics_on(sim.fabric.cable(stale, Port::Right).0).skip(1) {
        assert_eq!(
            disagreements(&sim, server),
            [
                "servers disagree on fabric.servers: 0:00 has 2, and this server 27; until they \
              agree, the fabric has 27"
            ]
        );
    }
    reload(&mut sim, stale, &all);
    sim.run(SHRINK_DELAY + WITHDRAWAL_LIFE);
    assert_all_well(&sim, &all);
}

#[test]
fn a_server_cannot_invite_itself_and_both_sides_say_why() {
    let mut sim = partial(8, 2, 20);
    let newcomer = sim.fabric.at_rank(20);
    sim.settings.members = first(sim.fabric, 21);
    sim.start(newcomer);
    sim.run(TOLERATED_DISAGREEMENT + SECOND);
    let neighbor = sim.fabric.parse_server("1:13").unwrap();
    assert_eq!(sim.node(neighbor).unwrap().members().count(), 20);
    assert_eq!(causes(&sim, neighbor.0), [""; 0]);
    assert!(disagreements(&sim, neighbor)[0].starts_with("heard 1:23, outside this fabric of 20"));
    assert_eq!(problems(&sim, newcomer.0), "");
}
