//! Who is expected back: senders get no error for a server that has just stopped gracefully.

use super::checks::*;
use super::*;
use crate::protocol::faults::graceful_restart::PAUSE;

const LEAVER: Server = Server(3);

/// The servers that would answer a packet for the leaver with an ICMP error.
fn complainers(sim: &mut Sim) -> usize {
    let complains = |sim: &mut Sim, from| {
        let Err(Loss::Unreachable(at)) = sim.deliver(from, LEAVER, 1) else {
            return false;
        };
        let mut is_expected = false;
        sim.with(at, |node, _| is_expected = node.fib().expects_back(LEAVER));
        !is_expected
    };
    live(sim)
        .into_iter()
        .filter(|&from| complains(sim, from))
        .count()
}

#[track_caller]
fn assert_silence(sim: &mut Sim, time: Duration) {
    let end = sim.now + time;
    for step in 0.. {
        assert_eq!(complainers(sim), 0, "at step {step}");
        sim.run(if step < 100 { MS / 4 } else { 20 * MS });
        if sim.now >= end {
            break;
        }
    }
}

fn stop(sim: &mut Sim, drained_for: Duration) {
    sim.with(LEAVER, |node, _| node.set_drained(true));
    sim.run(drained_for);
    sim.with(LEAVER, |node, now| node.leave(now));
    sim.kill(LEAVER);
}

#[test]
fn a_graceful_stop_is_met_with_silence_for_a_few_seconds_and_then_with_errors() {
    for (n, k, drained_for) in [(4, 3, 100 * MS), (2, 4, 100 * MS), (4, 2, 2 * PAUSE)] {
        let mut sim = running(n, k);
        stop(&mut sim, drained_for);
        assert_silence(&mut sim, PAUSE - 100 * MS);
        sim.run(SECOND / 2);
        assert_eq!(complainers(&mut sim), live(&sim).len());
    }
}

#[test]
fn nobody_complains_from_the_stop_until_the_server_is_back_nor_does_that_server() {
    let mut sim = running(4, 3);
    stop(&mut sim, 100 * MS);
    assert_silence(&mut sim, SECOND);
    sim.start(LEAVER);
    sim.with(LEAVER, |node, _| {
        assert!(node.fib().expects_back(Server(0)))
    });
    assert_silence(&mut sim, SECOND);
    assert_exact(&mut sim, "back");
    sim.with(LEAVER, |node, _| {
        assert!(!node.fib().expects_back(Server(0)))
    });
    sim.kill(LEAVER);
    sim.run(SECOND / 2);
    assert_eq!(
        complainers(&mut sim),
        live(&sim).len(),
        "a death is told at once"
    );
}

#[test]
fn a_server_that_starts_during_the_pause_of_another_keeps_silent_too() {
    let mut sim = running(4, 3);
    stop(&mut sim, 100 * MS);
    sim.run(SECOND / 2);
    sim.start(Server(20));
    assert_silence(&mut sim, 3 * SECOND);
}
