//! What a host without the key can and cannot do.

use super::tests::{assert_exact, problems};
use super::*;
use crate::node::{DropReason, LinkState};
use crate::wire::seal::Key;

const SECOND: Duration = Duration::from_secs(1);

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
            Err(Loss::Unreachable(Server(1)))
        );
        assert!(
            !sim.node(Server(1))
                .unwrap()
                .faults()
                .outages()
                .is_drained(Server(0))
        );
    }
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
        assert!(
            !sim.node(Server(1))
                .unwrap()
                .faults()
                .outages()
                .is_drained(Server(0))
        );
    };
    let mut frames = recording(&mut sim);
    replay(&mut sim, &frames);
    assert!(
        sim.log
            .iter()
            .flatten()
            .any(|(_, output)| *output == Output::Dropped(DropReason::Replayed))
    );

    sim.with(Server(0), |node, _| node.leave());
    frames.extend(recording(&mut sim));
    sim.start_all();
    replay(&mut sim, &frames);
    assert_exact(&mut sim, "after a restart");

    sim.kill(Server(0));
    sim.start(Server(1));
    sim.run(SECOND);
    replay(&mut sim, &frames);
    let neighbors = sim.node(Server(1)).unwrap().neighbors(sim.now);
    assert!(
        neighbors
            .iter()
            .all(|neighbor| (neighbor.server == "0:00") != (neighbor.state == LinkState::Up))
    );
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
