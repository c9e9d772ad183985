//! Tests graceful restart: senders get no ICMP error for a server that has just stopped gracefully,
//! since it is expected back.

use dpillar_protocol::faults::GRACE_PERIOD;

use super::checks::*;
use super::*;

const LEAVER: Server = Server(3);

/// Counts the servers whose packet for the leaver would be answered with an ICMP error.
fn icmp_error_senders(sim: &mut Sim) -> usize {
    let sends_error = |sim: &mut Sim, from| {
        let Err(DeliveryFailure::Unreachable(at)) = sim.deliver(from, LEAVER, 1) else {
            return false;
        };
        let mut is_expected = false;
        sim.with(at, |node, _| is_expected = node.fib().expects_back(LEAVER));
        !is_expected
    };
    live(sim)
        .into_iter()
        .filter(|&from| sends_error(sim, from))
        .count()
}

#[track_caller]
fn assert_silence(sim: &mut Sim, time: Duration) {
    let end = sim.now + time;
    for step in 0.. {
        assert_eq!(icmp_error_senders(sim), 0, "at step {step}");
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
    for (n, k, drained_for) in [(4, 3, 100 * MS), (2, 4, 100 * MS), (4, 2, 2 * GRACE_PERIOD)] {
        let mut sim = running(n, k);
        stop(&mut sim, drained_for);
        assert_silence(&mut sim, GRACE_PERIOD - 100 * MS);
        sim.run(SECOND / 2);
        assert_eq!(icmp_error_senders(&mut sim), live(&sim).len());
    }
}

#[test]
fn no_server_sends_icmp_errors_from_a_graceful_stop_until_the_restart_is_over() {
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
        icmp_error_senders(&mut sim),
        live(&sim).len(),
        "a death is told at once"
    );
}

#[test]
fn a_server_that_starts_during_the_graceful_restart_of_another_keeps_silent_too() {
    let mut sim = running(4, 3);
    stop(&mut sim, 100 * MS);
    sim.run(SECOND / 2);
    sim.start(Server(20));
    assert_silence(&mut sim, 3 * SECOND);
}
