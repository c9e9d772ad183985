//! Fabrics that are only partly filled, and that grow and shrink while they carry traffic.

use dpillar_protocol::faults::map::WITHDRAWAL_LIFE;
use dpillar_protocol::membership::SHRINK_DELAY;

use super::checks::*;
use super::resizing::*;
use super::*;

#[test]
fn a_fabric_of_any_size_is_healthy_and_its_fault_map_is_empty() {
    for (n, k) in [(2, 5), (8, 2), (4, 3)] {
        for count in 2..=Fabric::new(n, k).unwrap().server_count() {
            let mut sim = partial(n, k, count);
            assert_all_well(&sim, &sim.settings.members);
            assert_exact(&mut sim, "healthy");
        }
    }
}

#[test]
fn idle_control_traffic_does_not_depend_on_how_many_servers_are_missing() {
    let frames = |n| {
        let mut sim = partial(n, 3, 24);
        sim.traffic.fill((0, 0));
        sim.run(10 * SECOND);
        sim.traffic.map(|(frames, _)| frames)
    };
    assert_eq!(frames(4), frames(24));
}

#[test]
fn each_single_failure_is_named_once() {
    for (n, k, counts) in [(8, 2, 3..=13), (4, 3, 4..=13)] {
        for count in counts {
            let members = first(Fabric::new(n, k).unwrap(), count);
            let check = |what: String, fail: &dyn Fn(&mut Sim)| {
                let mut sim = partial(n, k, count);
                fail(&mut sim);
                sim.run(SECOND);
                assert_exact(&mut sim, &what);
                let reach = |&it: &Server| sim.true_distances(it).iter().flatten().count();
                let witness = live(&sim).into_iter().max_by_key(reach).unwrap();
                // A server that is left all alone can only say so.
                let named = causes(&sim, witness.0);
                assert!(
                    named.len() == 1 || reach(&witness) == 1,
                    "{members}, {what}: {named:?}"
                );
            };
            for server in members.servers() {
                check(format!("{server:?}"), &|sim| sim.kill(server));
            }
            for (server, port) in members.cables() {
                let cut = |sim: &mut Sim| sim.set_cable(server, port, CableCondition::Cut);
                check(format!("{server:?} {port}"), &cut);
            }
            for switch in members.switches() {
                check(format!("{switch:?}"), &|sim| {
                    sim.set_switch(switch, CableCondition::Cut)
                });
            }
        }
    }
}

/// Each is n, k, and the smaller and the larger number of servers.
const RESIZES: [(u32, u32, u32, u32); 5] = [
    (8, 2, 20, 27),
    (8, 2, 9, 32),
    (2, 7, 5, 7),
    (6, 3, 13, 24),
    (4, 4, 18, 31),
];

#[test]
fn growth_loses_no_packet_in_whichever_order_servers_are_started_and_reloaded() {
    for (number, (n, k, before, after)) in RESIZES.repeat(3).into_iter().enumerate() {
        let mut sim = partial(n, k, before);
        let old = first(sim.fabric, before);
        let new = first(sim.fabric, after);
        sim.settings.members = new.clone();
        cable_for(&mut sim, after);
        // Some fabrics grow with a cable cut.
        let cut = (k == 2 && number % 2 == 0).then_some((Server(0), Port::Left));
        if let Some((server, port)) = cut {
            sim.set_cable(server, port, CableCondition::Cut);
            sim.run(SECOND);
        }
        let mut steps: Vec<_> = new.servers().collect();
        sim.rng.shuffle(&mut steps);
        match number / RESIZES.len() {
            0 => steps.sort_by_key(|&it| old.contains(it)),
            1 => steps.sort_by_key(|&it| !old.contains(it)),
            _ => {}
        }
        for server in steps {
            if old.contains(server) {
                reload(&mut sim, server, &new);
            } else {
                sim.start(server);
            }
            let pause = sim.rng.choice([0, 2, 150, 700]).unwrap();
            run_without_loss(&mut sim, &old, pause * MS);
        }
        run_without_loss(&mut sim, &old, SECOND);
        assert_exact(&mut sim, "grown");
        cable_for(&mut sim, after);
        sim.run(SECOND);
        sim.run(WITHDRAWAL_LIFE);
        assert_all_well(&sim, &new);
    }
}

#[test]
fn growth_that_begins_with_a_restart_loses_no_packet_between_the_other_servers() {
    for (n, k, before, after) in [(8, 2, 20, 27), (6, 3, 24, 30), (6, 3, 17, 24)] {
        let fabric = Fabric::new(n, k).unwrap();
        for restarted in first(fabric, before).servers().step_by(3) {
            let mut sim = partial(n, k, before);
            let others = sim.settings.members.without(&[restarted]).unwrap();
            sim.with(restarted, |node, now| node.leave(now));
            sim.run(100 * MS);
            sim.settings.members = first(fabric, after);
            sim.start(restarted);
            run_without_loss(&mut sim, &others, SECOND);
        }
    }
}

#[test]
fn shrinking_after_a_drain_loses_no_packet_whether_or_not_the_leavers_still_run() {
    for (number, (n, k, after, before)) in RESIZES.repeat(2).into_iter().enumerate() {
        let mut sim = partial(n, k, before);
        let old = first(sim.fabric, before);
        let new = first(sim.fabric, after);
        let leavers: Vec<_> = old.servers().filter(|&it| !new.contains(it)).collect();
        for &server in &leavers {
            sim.with(server, |node, _| node.set_drained(true));
        }
        run_without_loss(&mut sim, &new, 100 * MS);
        for &server in leavers.iter().filter(|_| number < RESIZES.len()) {
            sim.with(server, |node, now| node.leave(now));
            run_without_loss(&mut sim, &new, 20 * MS);
            sim.kill(server);
        }
        for server in new.servers() {
            reload(&mut sim, server, &new);
            let pause = sim.rng.choice([0, 2, 700]).unwrap();
            run_without_loss(&mut sim, &new, pause * MS);
        }
        run_without_loss(&mut sim, &new, 2 * SHRINK_DELAY + SECOND);
        sim.run(WITHDRAWAL_LIFE);
        assert_all_well(&sim, &new);
    }
}

/// Something that is done to a server before the fabric shrinks without it.
type Step = fn(&mut Sim, Server);

/// A proposal that waits in a busy server's socket takes effect that much later there. Until then that
/// server needs the records that keep its traffic from the leavers.
#[test]
fn shrinking_loses_no_packet_when_a_busy_server_shrinks_after_the_others() {
    let drain: Step = |sim, leaver| sim.with(leaver, |node, _| node.set_drained(true));
    let stop: Step = |sim, leaver| sim.with(leaver, |node, now| node.leave(now));
    for steps in [&[drain][..], &[drain, stop, Sim::kill], &[Sim::kill]] {
        for busy_rank in [1, 4] {
            // In one of these phases the last proposal finds the server busy.
            for phase in (0..500).step_by(100) {
                shrink_with_a_busy_server(steps, busy_rank, phase * MS);
            }
        }
    }
}

fn shrink_with_a_busy_server(steps: &[Step], busy_rank: u32, phase: Duration) {
    const BUSY: Duration = Duration::from_millis(190);
    let mut sim = partial(4, 3, 24);
    let fabric = sim.fabric;
    let new = first(sim.fabric, 17);
    for leaver in fabric.servers().filter(|&it| !new.contains(it)) {
        for step in steps {
            step(&mut sim, leaver);
            sim.run(20 * MS);
        }
    }
    for server in new.servers().skip(1) {
        reload(&mut sim, server, &new);
    }
    sim.run(SECOND + phase);
    sim.pause(fabric.at_rank(busy_rank), BUSY);
    sim.run(BUSY + MS);
    reload(&mut sim, Server(0), &new);
    run_without_loss(&mut sim, &new, SHRINK_DELAY + 2 * BUSY);
    // The records that are still kept name no fault.
    for server in new.servers() {
        assert_eq!(causes(&sim, server.0), [""; 0], "{server:?}");
    }
    run_without_loss(&mut sim, &new, SHRINK_DELAY + SECOND);
    sim.run(WITHDRAWAL_LIFE);
    assert_all_well(&sim, &new);
}

#[test]
fn a_dead_server_is_retired_and_later_taken_back() {
    let mut sim = partial(8, 2, 20);
    let all = sim.settings.members.clone();
    let dead = Server(5);
    let rest = all.without(&[dead]).unwrap();
    sim.kill(dead);
    sim.run(SECOND);
    for (members, is_back) in [(&rest, false), (&all, true)] {
        for server in rest.servers() {
            reload(&mut sim, server, members);
            run_without_loss(&mut sim, &rest, 100 * MS);
        }
        if is_back {
            sim.start(dead);
        }
        run_without_loss(&mut sim, &rest, 2 * SHRINK_DELAY + SECOND);
        sim.run(WITHDRAWAL_LIFE);
        assert_all_well(&sim, members);
        assert_exact(&mut sim, "agreed");
    }
}

#[test]
fn a_ring_has_cables_and_servers_to_blame_and_no_switch() {
    let mut sim = running(2, 4);
    sim.set_switch(Switch(0), CableCondition::Cut);
    sim.run(SECOND);
    let cut = "the cable from the right NIC of 0:0000 to the left NIC of 1:0000 is down: neither \
               end has a carrier";
    assert_eq!(causes(&sim, 3), [cut]);
    sim.kill(Server(1));
    sim.set_switch(Switch(1), CableCondition::Cut);
    sim.run(SECOND);
    assert_eq!(
        causes(&sim, 3),
        ["server 1:0000 is down, or cannot be heard"]
    );
}

#[test]
fn swapped_nics_are_named_and_no_missing_server_is() {
    for (n, k, count) in [(8, 2, 19), (6, 3, 15)] {
        let members = first(Fabric::new(n, k).unwrap(), count);
        let has_both = |&it: &Server| Port::BOTH.iter().all(|&port| members.needs_cable(it, port));
        for server in members.servers().filter(has_both).skip(1) {
            let mut sim = partial(n, k, count);
            let fabric = sim.fabric;
            for port in Port::BOTH {
                let wrong = fabric.cable(server, port.other()).0;
                sim.switching.plug_into((server, port), wrong);
            }
            sim.run(2 * SECOND);
            let said = causes(&sim, 0).join("\n");
            assert!(said.contains(&fabric.name(server)), "{members}: {said}");
            let mut missing = fabric.servers().filter(|&it| !members.contains(it));
            let is_named = |it| said.contains(&format!(" {}", fabric.name(it)));
            assert!(!missing.any(is_named), "{members}: {said}");
        }
    }
}
