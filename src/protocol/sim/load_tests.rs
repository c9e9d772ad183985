//! Congestion loses hellos too, and must not pass for a failure.

use super::*;
use crate::protocol::LinkState;

fn busy_fabric(seed: u64) -> Sim {
    let mut sim = Sim::new(Fabric::new(4, 2).unwrap(), seed);
    sim.start_all();
    for server in sim.fabric.servers() {
        sim.with(server, |node, _| {
            node.set_busy(Port::Left, true);
            node.set_busy(Port::Right, true);
        });
    }
    sim.log = Some(Vec::new());
    sim
}

fn link_changes(sim: &Sim) -> usize {
    let outputs = sim.log.iter().flatten();
    outputs
        .filter(|(_, output)| matches!(output, Output::Link { .. }))
        .count()
}

#[test]
fn a_minute_of_heavy_loss_on_busy_ports_takes_no_neighbour_down() {
    let mut sim = busy_fabric(1);
    // Each way, so that a question and its answer both get through half the time.
    sim.loss = 0.3;
    sim.run(Duration::from_secs(60));
    assert_eq!(link_changes(&sim), 0);
}

#[test]
fn a_busy_port_notices_a_death_no_later() {
    let mut sim = busy_fabric(2);
    sim.kill(Server(1));
    sim.run(sim.settings.timers.hold() + Duration::from_millis(1));
    let neighbors = sim.node(Server(0)).unwrap().neighbors(sim.now);
    let down = neighbors.iter().filter(|it| it.state == LinkState::Down);
    assert!(down.map(|it| &it.server).eq(["0:01"]));
}

#[test]
fn missing_full_frames_on_a_busy_port_are_named_but_not_judged() {
    let mut sim = busy_fabric(3);
    sim.set_cable(Server(0), Port::Left, CableCondition::Narrow);
    sim.run(Duration::from_secs(5));
    let problems = sim.node(Server(0)).unwrap().problems(Port::Left, sim.now);
    let named = ["from 1:00 are", "MTU is too small on port 3 or 1 of sw1:0"];
    assert!(
        named.iter().all(|it| problems.concat().contains(it)),
        "{problems:?}"
    );
    assert_eq!(link_changes(&sim), 0);

    sim.with(Server(0), |node, _| node.set_busy(Port::Left, false));
    sim.run(Duration::from_secs(3));
    assert!(link_changes(&sim) > 0);
}
