//! Tests authentication and replay protection: what a sender without the key can and cannot do.

use std::sync::Arc;

use dpillar_forwarding::DropReason;
use dpillar_protocol::LinkState;
use dpillar_protocol::neighbors::MAX_PEERS;
use dpillar_wire::auth::Key;
use dpillar_wire::control::{Frame, Message};

use super::checks::{SECOND, assert_exact, causes, problems};
use super::*;

/// Types of frame.
const HELLO: u8 = 16;
const CHALLENGE: usize = 17;

/// Whether server 1 takes server 0 to be drained.
fn drain_is_believed(sim: &Sim) -> bool {
    let faults = sim.node(Server(1)).unwrap().faults();
    faults.outages().is_drained(Server(0))
}

fn keyring(secrets: &[u8]) -> Keyring {
    Keyring {
        keys: secrets
            .iter()
            .map(|&secret| Key::new([secret; 32]))
            .collect(),
        accept_unsigned: false,
    }
}

fn keyed(keys: Keyring) -> Sim {
    let mut sim = Sim::new(Fabric::new(4, 2).unwrap(), 3);
    sim.settings.keyring = keys;
    sim.log = Some(Vec::new());
    sim.start_all();
    sim
}

/// Empties the log, and returns what the right NIC of server 0 sent.
fn recording(sim: &mut Sim) -> Vec<Bytes> {
    let frames = sim
        .log
        .replace(Vec::new())
        .into_iter()
        .flatten()
        .filter_map(|entry| match entry {
            (Server(0), Output::Send(Port::Right, frame)) => Some(frame),
            _ => None,
        });
    frames.collect()
}

fn recorded_hello(sim: &mut Sim) -> Bytes {
    let mut frames = recording(sim).into_iter();
    let kind = |frame: &Bytes| frame[filter_fields::KIND];
    frames.find(|frame| kind(frame) == HELLO).unwrap()
}

fn links_changed(sim: &Sim) -> bool {
    sim.log
        .iter()
        .flatten()
        .any(|(_, output)| matches!(output, Output::Link { .. }))
}

#[test]
fn a_server_without_the_key_is_no_neighbour() {
    for (keys, words) in [
        (keyring(&[]), "are not signed"),
        (keyring(&[2]), "a key that this server does not have"),
    ] {
        let mut sim = keyed(keyring(&[1]));
        sim.start_as(
            Server(0),
            Settings {
                keyring: keys,
                ..sim.settings.clone()
            },
        );
        sim.with(Server(0), |node, _| node.set_drained(true));
        sim.run(SECOND);
        assert!(problems(&sim, 1).contains(words));
        assert_eq!(
            sim.deliver(Server(1), Server(0), 0),
            Err(DeliveryFailure::Unreachable(Server(1)))
        );
        assert!(!drain_is_believed(&sim));
    }
}

/// While a first key is brought in, servers that sign have neighbours without a key.
#[test]
fn a_one_way_cable_to_a_server_that_signs_is_not_taken_for_a_wrong_key() {
    let mut sim = keyed(keyring(&[]));
    let mut settings = sim.settings.clone();
    settings.keyring = Keyring {
        accept_unsigned: true,
        ..keyring(&[1])
    };
    sim.start_as(Server(0), settings);
    sim.set_cable(Server(0), Port::Right, CableCondition::Deaf);
    sim.run(3 * SECOND);
    assert!(problems(&sim, 1).starts_with("one-way link: 0:00"));
    let reported = causes(&sim, 1);
    assert!(
        matches!(&reported[..], [it] if it.starts_with("the right cable of 0:00")),
        "{reported:?}"
    );
}

#[test]
fn a_recording_changes_nothing_even_after_both_ends_restart() {
    let mut sim = keyed(keyring(&[1]));
    sim.with(Server(0), |node, _| node.set_drained(true));
    sim.run(SECOND);
    sim.with(Server(0), |node, _| node.set_drained(false));
    sim.run(12 * SECOND);
    let replay = |sim: &mut Sim, frames: &[Bytes]| {
        recording(sim);
        for frame in frames {
            sim.transmit(Server(0), Port::Right, frame);
            sim.run(Duration::from_millis(10));
        }
        assert!(!links_changed(sim));
        assert!(!drain_is_believed(sim));
    };
    let mut frames = recording(&mut sim);
    replay(&mut sim, &frames);
    assert!(
        sim.log
            .iter()
            .flatten()
            .any(|(_, output)| *output == Output::Dropped(DropReason::Replayed))
    );

    sim.with(Server(0), |node, now| node.leave(now));
    frames.extend(recording(&mut sim));
    sim.start_all();
    replay(&mut sim, &frames);
    assert_exact(&mut sim, "after a restart");

    sim.kill(Server(0));
    sim.start(Server(1));
    sim.run(SECOND);
    replay(&mut sim, &frames);
    let neighbors = report(&sim, Server(1)).neighbors();
    assert!(
        neighbors
            .iter()
            .all(|neighbor| (neighbor.server == "0:00") != (neighbor.state == LinkState::Up))
    );
}

#[test]
fn a_hello_that_the_handshake_overtook_is_no_replay_until_it_comes_twice() {
    let mut sim = keyed(keyring(&[1]));
    sim.run(SECOND);
    let hello = recorded_hello(&mut sim);
    sim.start(Server(1));
    sim.run(SECOND);
    for expected in [Output::Ignored, Output::Dropped(DropReason::Replayed)] {
        recording(&mut sim);
        sim.with(Server(1), |node, now| {
            node.receive(Port::Right, &hello, now)
        });
        assert_eq!(sim.log, Some(vec![(Server(1), expected)]));
    }
}

#[test]
fn a_replayed_hello_costs_no_new_fib_and_few_challenges() {
    let mut sim = keyed(keyring(&[1]));
    let hello = recorded_hello(&mut sim);
    sim.start_all();
    let fib = |sim: &mut Sim| sim.machines[1].node.as_mut().unwrap().fib().clone();
    let challenges = |sim: &Sim| sim.traffic[CHALLENGE].0;
    let before = (fib(&mut sim), challenges(&sim));
    for _ in 0..100 {
        sim.transmit(Server(0), Port::Right, &hello);
        sim.run(SECOND / 1000);
    }
    assert!(Arc::ptr_eq(&before.0, &fib(&mut sim)));
    // One in 5 ms from each of three neighbours.
    assert!((3..=63).contains(&(challenges(&sim) - before.1)));
}

#[test]
fn many_unauthenticated_senders_are_one_steady_problem() {
    let mut hello = recorded_hello(&mut keyed(keyring(&[]))).to_vec();
    let mut sim = keyed(keyring(&[1]));
    let mut reports = BTreeSet::new();
    for sender in 0..50 {
        // The last byte of the source MAC address.
        hello[11] = sender % 5;
        reply(&mut sim, 1, &hello);
        reports.insert(problems(&sim, 1));
        sim.run(SECOND / 5);
    }
    assert_eq!(reports.len(), 1);
    assert!(reports.first().unwrap().contains("are not signed"));
}

#[test]
fn keys_are_brought_in_and_rotated_without_a_link_going_down() {
    let mut sim = keyed(keyring(&[]));
    recording(&mut sim);
    let lenient = Keyring {
        accept_unsigned: true,
        ..keyring(&[1])
    };
    for keyring in [
        lenient,
        keyring(&[1]),
        keyring(&[1, 2]),
        keyring(&[2, 1]),
        keyring(&[2]),
    ] {
        for identity in sim.fabric.servers() {
            let settings = Settings {
                identity,
                keyring: keyring.clone(),
                ..sim.settings.clone()
            };
            sim.with(identity, |node, now| node.reconfigure(settings, now));
            sim.run(SECOND / 2);
        }
    }
    assert!(!links_changed(&sim));
    assert_exact(&mut sim, "rotated");
}

/// Hands a frame straight to a server's right NIC, and returns what it sends to one NIC in reply.
fn reply(sim: &mut Sim, server: u32, frame: &[u8]) -> Option<Bytes> {
    let mut reply = None;
    sim.with(Server(server), |node, now| {
        node.receive(Port::Right, frame, now);
        reply = node.outputs().find_map(|output| match output {
            Output::Send(_, frame) if frame[0] != 0xff => Some(frame),
            _ => None,
        });
    });
    reply
}

#[test]
fn an_answer_that_was_held_back_begins_no_session() {
    for (delay, believed) in [(5, true), (15, false)] {
        let mut sim = keyed(keyring(&[1]));
        sim.blocked.insert((Server(0), Server(1)));
        let hello = recorded_hello(&mut sim);
        sim.run(SECOND);
        let challenge = reply(&mut sim, 1, &hello).unwrap();
        let answer = reply(&mut sim, 0, &challenge).unwrap();
        for _ in 0..delay {
            sim.run(SECOND / 10);
            reply(&mut sim, 1, &hello);
        }
        reply(&mut sim, 1, &answer);
        let peers = &report(&sim, Server(1)).0.neighbors[Port::Right].peers;
        let sender = mac(Server(0), Port::Right);
        assert_eq!(peers.count_with_mac(sender) == 1, believed);
    }
}

#[test]
fn no_crowd_of_nics_grows_a_table_past_its_limit() {
    let mut sim = keyed(keyring(&[]));
    let open = keyring(&[]);
    let fabric = sim.fabric;
    let decode = |bytes: Bytes| Frame::decode(&bytes, fabric, &open).unwrap();
    let encode = |frame: &Frame| frame.encode(fabric, DEFAULT_ETHERTYPE, &open);
    let mut frame = decode(recorded_hello(&mut sim));
    let Message::Hello(hello) = frame.message else {
        unreachable!();
    };
    let mut largest = [0; 2];
    for _ in 0..5 * MAX_PEERS {
        frame.from = mac(Server(sim.rng.u32(100..5000)), Port::Right);
        frame.session = sim.rng.u64(..);
        frame.message = Message::Hello(hello);
        let challenge = reply(&mut sim, 1, &encode(&frame)).map(|it| decode(it).message);
        if let Some(Message::Challenge(nonce)) = challenge.filter(|_| sim.rng.u8(..3) > 0) {
            frame.message = Message::Answer(nonce, hello);
            reply(&mut sim, 1, &encode(&frame));
        }
        let peers = &report(&sim, Server(1)).0.neighbors[Port::Right].peers;
        largest[0] = largest[0].max(peers.unverified.len());
        largest[1] = largest[1].max(peers.verified.len());
    }
    assert_eq!(largest, [MAX_PEERS; 2]);
    sim.run(5 * SECOND);
    assert_exact(&mut sim, "once they have gone");
}

#[test]
fn a_long_hold_time_keeps_no_neighbour_whose_key_is_withdrawn_and_loses_no_other() {
    let mut sim = Sim::new(Fabric::new(4, 2).unwrap(), 3);
    sim.settings.keyring = keyring(&[1, 2]);
    sim.settings.timers = Timers {
        interval: 10 * SECOND,
        misses: 100,
    };
    sim.fabric.servers().for_each(|server| sim.start(server));
    sim.run(SECOND);
    let set_keys = |sim: &mut Sim, secrets: &[u8]| {
        for identity in sim.fabric.servers().skip(1) {
            let settings = Settings {
                identity,
                keyring: keyring(secrets),
                ..sim.settings.clone()
            };
            sim.with(identity, |node, now| node.reconfigure(settings, now));
            sim.run(2 * SECOND);
        }
    };
    let links_down = |sim: &Sim| -> Vec<String> {
        let nodes = sim.fabric.servers().skip(1).filter_map(|it| sim.node(it));
        let neighbors = nodes.flat_map(|node| Diagnostics(node.view(sim.now)).neighbors());
        let down = neighbors.filter(|it| it.state != LinkState::Up);
        down.map(|it| it.server).collect()
    };
    set_keys(&mut sim, &[2, 1]);
    assert_eq!(links_down(&sim), [""; 0]);
    set_keys(&mut sim, &[2]);
    assert_eq!(links_down(&sim), ["0:00"; 6]);
}
