//! Tests single failures: what is noticed, how soon, and what the operator is told.

use dpillar_protocol::LinkState;
use dpillar_protocol::Way;
use dpillar_protocol::faults::map::WITHDRAWAL_LIFE;

use super::checks::*;
use super::*;

/// Causes an event, and returns how long after it some pair of running servers last lost a frame.
fn outage(sim: &mut Sim, event: impl FnOnce(&mut Sim)) -> Duration {
    event(sim);
    let start = sim.now;
    let mut last_loss = Duration::ZERO;
    let pairs: Vec<_> = live(sim)
        .into_iter()
        .flat_map(|from| live(sim).into_iter().map(move |to| (from, to)))
        .collect();
    while sim.now < start + 450 * MS {
        if pairs
            .iter()
            .any(|&(from, to)| sim.deliver(from, to, from.0 + to.0).is_err())
        {
            last_loss = sim.now - start + MS;
        }
        sim.run(MS);
    }
    last_loss
}

#[test]
fn failures_are_routed_round_in_time() {
    assert!(
        outage(&mut running(4, 3), |sim| sim.set_cable(
            Server(9),
            Port::Left,
            CableCondition::Cut
        )) <= 10 * MS
    );
    assert!((200 * MS..=315 * MS).contains(&outage(&mut running(4, 3), |sim| sim.kill(Server(9)))));
    let mut fast = Sim::new(Fabric::new(4, 3).unwrap(), 1);
    fast.settings.timers.interval = 10 * MS;
    fast.start_all();
    assert!(outage(&mut fast, |sim| sim.kill(Server(9))) <= 45 * MS);
}

#[test]
fn a_drained_server_carries_no_transit_unless_it_is_the_only_way() {
    let mut sim = running(4, 3);
    let drained = Server(9);
    assert_eq!(
        outage(&mut sim, |sim| sim
            .with(drained, |node, _| node.set_drained(true))),
        Duration::ZERO
    );
    assert_eq!(causes(&sim, 0), ["server 1:001 is drained"]);
    for (from, to) in live(&sim)
        .into_iter()
        .flat_map(|from| (0..24).map(move |to| (from, Server(to))))
    {
        let path = sim.deliver(from, to, 3).unwrap();
        assert!(!path.contains(&drained) || [from, to].contains(&drained));
    }
    let mut ring = running(2, 4);
    ring.with(Server(1), |node, _| node.set_drained(true));
    ring.kill(Server(3));
    ring.run(SECOND);
    assert_eq!(
        ring.deliver(Server(0), Server(2), 0),
        Ok(vec![Server(0), Server(1), Server(2)])
    );
}

#[test]
fn a_rolling_restart_loses_nothing_under_any_routing() {
    for &routing in Routing::ALL {
        let mut sim = Sim::new(Fabric::new(4, 2).unwrap(), 2);
        sim.settings.routing = routing;
        sim.jitter = 2 * MS;
        sim.start_all();
        for server in sim.fabric.servers() {
            let watch = |sim: &mut Sim, time: u32| {
                let others = || (0..8).map(Server).filter(|&other| other != server);
                for _ in 0..time * 2 {
                    for (from, to) in others().flat_map(|from| others().map(move |to| (from, to))) {
                        assert!(
                            sim.deliver(from, to, to.0).is_ok(),
                            "{routing}: {from:?} to {to:?}"
                        );
                    }
                    sim.run(MS / 2);
                }
            };
            sim.with(server, |node, _| node.set_drained(true));
            watch(&mut sim, 50);
            sim.with(server, |node, now| node.leave(now));
            watch(&mut sim, 10);
            sim.kill(server);
            watch(&mut sim, 20);
            sim.start(server);
            watch(&mut sim, 350);
            assert_eq!(causes(&sim, 0), [""; 0]);
        }
    }
}

#[test]
fn symptoms_are_reported_as_causes() {
    let after = |event: &dyn Fn(&mut Sim)| {
        let mut sim = running(4, 3);
        event(&mut sim);
        sim.run(4 * SECOND);
        assert_exact(&mut sim, "one fault");
        causes(&sim, 23).join("; ")
    };
    let cable = |cable| after(&|sim| sim.set_cable(Server(9), Port::Left, cable));
    let left = "the left cable of 1:001, to sw0:00 port 4,";
    assert_eq!(
        after(&|sim| sim.kill(Server(9))),
        "server 1:001 is down, or cannot be heard"
    );
    for failure in [CableCondition::Cut, CableCondition::Silent] {
        assert_eq!(
            after(&|sim| sim.set_switch(Switch(5), failure)),
            "switch sw1:01 is down"
        );
    }
    assert_eq!(
        cable(CableCondition::Cut),
        format!("{left} is down: the NIC is missing or has no carrier")
    );
    assert_eq!(
        cable(CableCondition::Deaf),
        format!("{left} is down: it has a carrier, but nothing is heard")
    );
    assert_eq!(
        cable(CableCondition::Mute),
        format!("{left} works in one direction only")
    );
    assert_eq!(
        cable(CableCondition::Narrow),
        format!("{left} passes no full frames: the switch port's MTU is too small")
    );
    assert!(
        after(&|sim| _ = sim.blocked.insert((Server(0), Server(9))))
            .ends_with("none between 0:000 and 1:001")
    );
}

#[test]
fn one_failure_is_one_record_a_switch_and_none_is_left_after_repair() {
    let mut sim = running(8, 2);
    let records = |sim: &Sim| {
        live(sim)
            .iter()
            .map(|&server| sim.node(server).unwrap().faults().len())
            .max()
    };
    assert_eq!(records(&sim), Some(0));
    sim.kill(Server(9));
    sim.run(SECOND);
    assert_eq!(records(&sim), Some(2));
    sim.start(Server(9));
    sim.run(SECOND + WITHDRAWAL_LIFE);
    assert_eq!(records(&sim), Some(0));
}

#[test]
fn a_partition_heals_with_what_each_side_learnt() {
    let mut sim = running(4, 3);
    let border = [Switch(8), Switch(9), Switch(10), Switch(11)];
    border
        .iter()
        .for_each(|&switch| sim.set_switch(switch, CableCondition::Silent));
    sim.run(SECOND);
    assert_eq!(
        diagnose(report(&sim, Server(0)).faults, Server(0)).unreachable_count,
        12
    );
    let reported = causes(&sim, 0);
    assert!(
        reported.len() == 4 && reported.iter().all(|it| it.starts_with("switch sw2:")),
        "{reported:?}"
    );
    sim.kill(Server(8));
    sim.kill(Server(15));
    sim.run(SECOND);
    assert_exact(&mut sim, "apart");
    border
        .iter()
        .for_each(|&switch| sim.set_switch(switch, CableCondition::Whole));
    sim.run(SECOND);
    assert_exact(&mut sim, "together");
    assert_eq!(
        causes(&sim, 0),
        ["1:000", "1:111"].map(|it| format!("server {it} is down, or cannot be heard"))
    );
}

#[test]
fn a_flapping_link_is_damped_and_then_used_again() {
    let mut sim = running(4, 2);
    sim.log = Some(Vec::new());
    let mut named = 0;
    for cable in [CableCondition::Cut, CableCondition::Whole].repeat(60) {
        sim.set_cable(Server(0), Port::Right, cable);
        sim.run(150 * MS);
        let either_end = problems(&sim, 0) + &problems(&sim, 1);
        named += usize::from(cable == CableCondition::Whole && either_end.contains("flapping"));
    }
    let came_up = |(at, output): &&(Server, Output)| {
        *at == Server(0)
            && matches!(
                output,
                Output::Link {
                    neighbor: Server(1),
                    port: Port::Right,
                    state: LinkState::Up,
                    ..
                }
            )
    };
    // It returns from its first two failures, and is never steady for long enough after that.
    assert_eq!(sim.log.iter().flatten().filter(came_up).count(), 2);
    assert!(
        named >= 50,
        "named in {named} of the 60 spells with a carrier"
    );
    sim.run(RECOVERY_TIME);
    assert_exact(&mut sim, "steady");
}

#[test]
fn a_links_failures_are_forgiven_for_time_up_and_not_for_time_down() {
    let returns = |down: Duration, up: Duration| {
        let mut sim = running(2, 2);
        let (nic, mut returns) = ((Server(0), Port::Right), 0);
        let far = neighbors(&sim, nic)[0];
        for _ in 0..5 {
            sim.set_cable(nic.0, nic.1, CableCondition::Cut);
            sim.run(down);
            sim.set_cable(nic.0, nic.1, CableCondition::Whole);
            sim.run(500 * MS);
            returns += u32::from(sim.uses_link(nic, far));
            sim.run(up);
        }
        returns
    };
    assert_eq!(returns(SECOND, 11 * SECOND), 5);
    assert_eq!(returns(30 * SECOND, MS), 2);
}

#[test]
fn a_paused_server_reports_its_stall_and_blames_nobody() {
    let mut sim = running(4, 2);
    sim.log = Some(Vec::new());
    sim.pause(Server(0), SECOND);
    sim.run(2 * SECOND);
    let own: Vec<_> = sim
        .log
        .take()
        .into_iter()
        .flatten()
        .filter(|(at, _)| *at == Server(0))
        .collect();
    assert!(
        own.iter()
            .any(|(_, output)| matches!(output, Output::Stalled(time) if *time >= 900 * MS))
    );
    assert!(!own.iter().any(|(_, output)| matches!(output, Output::Link { state, is_graceful: false, .. } if *state != LinkState::Up)));
    assert_exact(&mut sim, "awake");
}

#[test]
fn a_probe_shows_how_far_it_got() {
    let mut sim = running(2, 8);
    let trace = |sim: &mut Sim, limit| {
        sim.log = Some(Vec::new());
        sim.with(Server(0), |node, now| {
            node.probe(Way::hashed(Server(3), 0), 77, limit, now)
        });
        sim.run(5 * MS);
        sim.log
            .take()
            .into_iter()
            .flatten()
            .find_map(|(_, output)| match output {
                Output::Echo { from, echo } => Some((from.0, echo.id, echo.hops, echo.blocked)),
                _ => None,
            })
    };
    assert_eq!(trace(&mut sim, 1), Some((1, 77, 1, None)));
    assert_eq!(trace(&mut sim, 64), Some((3, 77, 3, None)));
    sim.kill(Server(3));
    sim.run(SECOND);
    assert_eq!(trace(&mut sim, 64), Some((2, 77, 2, Some(Server(3)))));
}

#[test]
fn probes_are_rate_limited() {
    let mut sim = running(2, 2);
    sim.log = Some(Vec::new());
    sim.with(Server(0), |node, now| {
        (0..1000).for_each(|id| node.probe(Way::hashed(Server(1), 0), id, 64, now))
    });
    let limited = Output::Dropped(dpillar_forwarding::DropReason::RateLimited);
    assert_eq!(
        sim.log
            .iter()
            .flatten()
            .filter(|(_, output)| *output == limited)
            .count(),
        800
    );
}
