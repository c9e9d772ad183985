//! A pulled cable is avoided at once, whatever came before it.

use super::checks::*;
use super::*;

const PULLED: Server = Server(0);
/// Ample for a record to reach every server.
const FLOODING: Duration = Duration::from_millis(10);

#[track_caller]
fn pull_and_assert_avoided(sim: &mut Sim, context: &str) {
    sim.set_cable(PULLED, Port::Right, CableCondition::Cut);
    sim.run(FLOODING);
    for from in live(sim) {
        for to in live(sim) {
            let flow = sim.rng.u32(..);
            let outcome = sim.deliver(from, to, flow);
            assert!(
                outcome.is_ok(),
                "{context}: {from:?} to {to:?}: {outcome:?}"
            );
        }
    }
}

#[test]
fn after_any_pattern_of_flaps() {
    for seed in 0..10 {
        let mut sim = Sim::new(Fabric::new(4, 2).unwrap(), seed);
        sim.start_all();
        for flap in 0..60 {
            pull_and_assert_avoided(&mut sim, &format!("seed {seed}, flap {flap}"));
            sim.set_cable(PULLED, Port::Right, CableCondition::Whole);
            let whole_for = sim.rng.u32(1..100) * MS;
            sim.run(whole_for);
        }
    }
}

#[test]
fn while_its_server_settles_after_a_stall() {
    let mut sim = running(4, 2);
    sim.pause(PULLED, 400 * MS);
    sim.run(450 * MS);
    assert!(!report(&sim, PULLED).neighbors.is_settled(sim.now));
    pull_and_assert_avoided(&mut sim, "settling");
}
