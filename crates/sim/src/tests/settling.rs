//! A server waits for its neighbours only while some are missing, however slow its timers are.

use dpillar_protocol::neighbors::MAP_SYNC_TIME;

use super::checks::*;
use super::*;

/// Ample for a handshake with every neighbour.
const HANDSHAKES: Duration = Duration::from_millis(20);

/// The greatest timers that can be configured. Nobody is running yet.
fn slowest_fabric() -> Sim {
    let mut sim = Sim::new(Fabric::new(4, 2).unwrap(), 1);
    sim.settings.timers = Timers {
        interval: 10 * SECOND,
        misses: 100,
    };
    sim
}

fn is_settled(sim: &Sim, server: Server) -> bool {
    report(sim, server).neighbors.is_settled(sim.now)
}

#[test]
fn a_server_settles_as_soon_as_its_last_neighbour_is_up() {
    let mut sim = slowest_fabric();
    let late = Server(0);
    (1..8).for_each(|index| sim.start(Server(index)));
    sim.run(15 * SECOND);
    for server in live(&sim) {
        let neighbors = report(&sim, server).neighbors();
        let is_waiting = neighbors.iter().any(|it| it.server == "0:00");
        assert_eq!(is_settled(&sim, server), !is_waiting, "{server:?}");
    }
    sim.start(late);
    sim.run(HANDSHAKES + MAP_SYNC_TIME);
    assert!(live(&sim).into_iter().all(|it| is_settled(&sim, it)));
    assert_exact(&mut sim, "settled");
}

#[test]
fn a_server_that_misses_a_neighbour_settles_after_its_hold_time() {
    let mut sim = slowest_fabric();
    (1..8).for_each(|index| sim.start(Server(index)));
    sim.run(999 * SECOND);
    assert!(!is_settled(&sim, Server(1)));
    assert_eq!(problems(&sim, 1), "");
    sim.run(2 * SECOND);
    assert!(is_settled(&sim, Server(1)));
    assert!(problems(&sim, 1).contains("no hello from 0:00"));
}

/// A rolling restart goes on to the next server once this one has settled.
#[test]
fn a_restarted_server_settles_with_the_fault_map_and_is_drained_no_more() {
    let mut sim = slowest_fabric();
    let restarted = Server(0);
    sim.start_all();
    sim.set_cable(Server(3), Port::Right, CableCondition::Cut);
    sim.with(restarted, |node, _| node.set_drained(true));
    sim.run(SECOND);
    sim.with(restarted, |node, now| node.leave(now));
    sim.run(SECOND);
    sim.start(restarted);
    sim.run(HANDSHAKES + MAP_SYNC_TIME);
    assert!(is_settled(&sim, restarted));
    for server in sim.fabric.servers() {
        let reported = causes(&sim, server.0);
        assert!(
            matches!(&reported[..], [it] if it.contains("right cable of 0:11")),
            "{reported:?}"
        );
    }
}

#[test]
fn a_stalled_server_settles_again_once_it_has_heard_everyone_afresh() {
    let mut sim = slowest_fabric();
    let stalled = Server(0);
    sim.start_all();
    sim.pause(stalled, 1500 * SECOND);
    sim.run(1505 * SECOND);
    assert!(!is_settled(&sim, stalled));
    sim.run(20 * SECOND);
    assert!(is_settled(&sim, stalled));
    assert_exact(&mut sim, "awake");
}
