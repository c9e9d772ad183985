//! No frame reaches the hop limit while the servers' views of the fabric differ.

use super::checks::*;
use super::*;

/// The source, destination and flow of a frame that is in a loop at this instant, if any is.
fn looping_frame(sim: &mut Sim) -> Option<(Server, Server, u32)> {
    for from in live(sim) {
        for to in sim.fabric.servers() {
            let flow = sim.rng.u32(..);
            if sim.deliver(from, to, flow) == Err(DeliveryFailure::Loop) {
                return Some((from, to, flow));
            }
        }
    }
    None
}

/// Runs until `end`, and follows the frames that it finds in a loop. Returns how many those were.
fn follow_loops_until(sim: &mut Sim, end: Time, context: &str) -> u32 {
    let mut loops = 0;
    while sim.now < end {
        if let Some((from, to, flow)) = looping_frame(sim) {
            loops += 1;
            let outcome = sim.deliver_in_time(from, to, flow);
            assert_ne!(outcome, Err(DeliveryFailure::Loop), "{context}");
        }
        sim.run(MS);
    }
    loops
}

#[test]
fn servers_that_wait_for_a_neighbour_make_no_loop() {
    let mut sim = Sim::new(Fabric::new(4, 2).unwrap(), 1);
    (1..8).for_each(|index| sim.start(Server(index)));
    while sim.now < sim.settings.timers.hold() {
        assert_eq!(looping_frame(&mut sim), None, "at {:?}", sim.now);
        sim.run(MS);
    }
}

#[test]
fn nor_do_those_that_wait_for_a_new_member() {
    let fabric = Fabric::new(4, 2).unwrap();
    let mut sim = Sim::new(fabric, 1);
    let whole = sim.settings.clone();
    sim.settings.members = Membership::first(fabric, 7).unwrap();
    sim.start_all();
    for identity in live(&sim) {
        let settings = Settings {
            identity,
            ..whole.clone()
        };
        sim.with(identity, |node, now| node.reconfigure(settings, now));
    }
    for _ in 0..90 {
        assert_eq!(looping_frame(&mut sim), None, "at {:?}", sim.now);
        sim.run(MS);
    }
}

#[test]
fn every_loop_of_a_cold_start_or_a_crash_ends_while_its_frames_are_held() {
    let mut loops = 0;
    for seed in 0..12 {
        let mut sim = Sim::new(Fabric::new(4, 2).unwrap(), seed);
        let context = format!("seed {seed}");
        let mut servers: Vec<_> = sim.fabric.servers().collect();
        sim.rng.shuffle(&mut servers);
        for &server in &servers {
            sim.start(server);
            let end = sim.now + sim.rng.u32(..[20, 100, 400][seed as usize % 3]) * MS;
            loops += follow_loops_until(&mut sim, end, &context);
        }
        let end = sim.now + SECOND / 2;
        loops += follow_loops_until(&mut sim, end, &context);
        assert_exact(&mut sim, &context);
        sim.kill(servers[0]);
        let end = sim.now + SECOND / 2;
        loops += follow_loops_until(&mut sim, end, &context);
    }
    assert!(loops > 0, "no frame was ever held");
}
