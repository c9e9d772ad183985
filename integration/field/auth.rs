//! What a host on a switch cannot do without the key, and how keys change.

use std::process::Command;

use dpillar_config::Config;
use dpillar_lab::Lab;
use dpillar_lab::wiring::CableSettings;
use dpillar_topology::Port::{Left, Right};
use dpillar_topology::{SeatSet, Server};
use dpillar_wire::DEFAULT_ETHERTYPE;
use dpillar_wire::auth::{Key, Keyring};
use dpillar_wire::control::{Frame, Message, Record, Subject, Symptom};
use nix::sys::signal::Signal::{SIGHUP, SIGKILL, SIGTERM};

use crate::tap::{Data, Tap, is_data, mac};
use crate::watch::*;
use dpillar_testing::*;

fn keygen(lab: &Lab, name: &str) {
    let mut command = Command::new(dpillar_binary());
    command
        .arg("keygen")
        .arg(lab.lab_directory.directory.join(name));
    succeeded(command.output().unwrap());
}

/// Edits and reloads one server after another.
fn roll_out(lab: &Lab, keys: &[&str], accept_unsigned: bool, between: impl Fn()) {
    for server in everyone(lab) {
        let reloads = || log(lab, server).matches("configuration reloaded").count();
        let (before, files) = (reloads(), keys.iter().map(Into::into).collect());
        let edit = |it: &mut Config| (it.key_files, it.accept_unsigned) = (files, accept_unsigned);
        lab.configure(server, edit).unwrap();
        lab.signal(server, SIGHUP).unwrap();
        eventually("the reload", || reloads() > before);
        between();
    }
}

#[test]
fn a_daemon_without_the_key_is_no_neighbour() {
    for (keys, words) in [
        (vec![], "are not signed"),
        (
            vec!["other.key".into()],
            "a key that this server does not have",
        ),
    ] {
        let lab = idle_ring(3);
        keygen(&lab, "other.key");
        lab.configure(B, |it| it.key_files = keys).unwrap();
        lab.start(everyone(&lab)).unwrap();
        wait_for_problem(&lab, A, &["right: frames from 02:77:00:00:01:00", words]);
        succeeded(cli(&lab, B, "drain"));
        assert!(!is_up(&lab, A, Right) && !is_up(&lab, B, Left));
        assert_eq!(scrape(&lab, A).sum("dpillar_faults{kind=\"drained\"}"), 0.0);
        Tap::nic(&lab, B, Left).send(&Data::valid().bytes());
        eventually("its data", || scrape(&lab, A).drops("not_neighbor") == 1);
        transfer(&lab, A, C);
    }
}

/// Frames in server 1's name and session, each of which would change something if it were believed.
fn forgeries(lab: &Lab, overheard: &Tap) -> [Frame; 4] {
    let mut frames = std::iter::repeat_with(|| overheard.receive())
        .take(1000)
        .flatten();
    let hello = |bytes: Vec<u8>| {
        let frame = Frame::decode(&bytes, lab.fabric, &Keyring::default()).ok()?;
        let Message::Hello(hello) = frame.message else {
            return None;
        };
        Some((frame, hello))
    };
    let (real, mut goodbye) = frames.find_map(hello).unwrap();
    goodbye.leaving = true;
    let drained = Record {
        subject: Subject::Server(C),
        sequence: 1000,
        symptom: Symptom::DRAINED,
        of: SeatSet::only(0),
        reaches: SeatSet::EMPTY,
        findings: Vec::new(),
    };
    let mut forged = [(); 4].map(|()| real.clone());
    forged[0].from = [2, 0, 0, 0, 0, 9].into();
    forged[1].session += 1;
    forged[2].message = Message::Records(vec![drained]);
    forged[2].counter = 1 << 40;
    forged[3].message = Message::Hello(goodbye);
    forged[3].counter = 1 << 41;
    forged
}

#[test]
fn forged_frames_take_no_mac_entry_and_change_no_fault_map() {
    let lab = lab_with_long_hold_time(2, 3);
    let (tap, stream) = (Tap::switch_port(&lab, A, Right), stream(&lab, A, B));
    let send = |frames: &[Frame], keys: Vec<Key>| {
        let keyring = Keyring {
            keys,
            accept_unsigned: false,
        };
        for frame in frames {
            tap.send(&frame.encode(lab.fabric, DEFAULT_ETHERTYPE, &keyring));
        }
    };
    let forged = forgeries(&lab, &Tap::nic(&lab, A, Right));
    send(&forged, vec![]);
    send(&forged, vec![Key::new([1; 32])]);
    eventually("the drops", || {
        scrape(&lab, A).drops("unauthenticated") == 8
    });
    assert_whole(&lab, stream);
    assert_eq!(
        neighbor(&lab, A, Right).unwrap().mac.unwrap(),
        "02:77:00:00:01:00"
    );
    assert_eq!(total(&lab, "dpillar_faults"), 0.0);
    assert_eq!(total(&lab, "dpillar_neighbor_losses_total"), 0.0);

    // Nothing but the key stood in their way.
    roll_out(&lab, &[], false, || ());
    send(&forged[2..], vec![]);
    wait_for_log(&lab, A, "neighbour left");
}

/// Without a key, any host on a switch can put a record in the fault map.
#[test]
fn a_false_record_with_one_of_the_last_numbers_is_withdrawn_even_from_the_release() {
    let (lab, old) = (idle_ring(4), Server(3));
    for server in everyone(&lab) {
        lab.configure(server, |config| {
            long_hold_time(config);
            config.key_files.clear();
        })
        .unwrap();
    }
    lab.start([A, B, C]).unwrap();
    start_released(&lab, old);
    healthy(&lab);
    let tap = Tap::switch_port(&lab, A, Right);
    let [.., mut frame, _] = forgeries(&lab, &Tap::nic(&lab, A, Right));
    for sequence in [u64::MAX, u64::MAX - 1] {
        let Message::Records(records) = &mut frame.message else {
            panic!("the third forgery is a record");
        };
        records[0].sequence = sequence;
        frame.counter += 1;
        tap.send(&frame.encode(lab.fabric, DEFAULT_ETHERTYPE, &Keyring::default()));
    }
    // Such a counter makes server 1's own frames look old, until it has been lost and found again.
    eventually("a new handshake", || {
        scrape(&lab, A).sum("dpillar_neighbor_losses_total") > 0.0
    });
    let drained = || total(&lab, "dpillar_faults{kind=\"drained\"}");
    healthy(&lab);
    eventually("the withdrawal", || drained() == 0.0);
    succeeded(cli(&lab, C, "drain"));
    eventually("true news of the same server", || drained() == 4.0);
}

#[test]
fn recorded_frames_do_nothing_even_across_restarts() {
    let lab = idle_ring(3);
    for server in everyone(&lab) {
        lab.configure(server, long_hold_time).unwrap();
    }
    let (recorder, tap) = (Tap::nic(&lab, A, Right), Tap::switch_port(&lab, A, Right));
    let mut recording = Vec::new();
    let mut replay = || {
        let control = |frame: &Vec<u8>| !is_data(frame) && frame[6..12] == mac(B, Left);
        recording.extend(recorder.received().into_iter().filter(control));
        let (before, lines) = (scrape(&lab, A), log(&lab, A).len());
        recording.iter().for_each(|frame| tap.send(frame));
        let received = "dpillar_control_frames_total{outcome=\"received\"}";
        eventually("the recording to be read", || {
            scrape(&lab, A).sum(received) >= before.sum(received) + recording.len() as f64
        });
        // Live hellos are in that count too, so the last of the recording may still be unread.
        await_control_frames(&lab, A, 6);
        assert!(
            !log(&lab, A)[lines..].contains("neighbour "),
            "{}",
            log(&lab, A)
        );
        assert_eq!(scrape(&lab, A).sum("dpillar_faults{kind=\"drained\"}"), 0.0);
        assert_eq!(scrape(&lab, A).drops("unauthenticated"), 0);
        // A frame of the handshake is not counted as replayed, since its nonce decides. Nor is
        // the first copy of an earlier frame, which the answer might have overtaken.
        let decode = |bytes| Frame::decode(bytes, lab.fabric, &Keyring::default()).unwrap();
        let messages = recording.iter().map(|bytes| decode(bytes).message);
        let counted = |it: &Message| !matches!(it, Message::Challenge(_) | Message::Answer(..));
        let in_session = messages.skip_while(|it| !matches!(it, Message::Answer(..)));
        in_session.filter(counted).count() as u64
    };
    // The recording holds a handshake and a drain, and later a goodbye.
    lab.start(everyone(&lab)).unwrap();
    healthy(&lab);
    succeeded(cli(&lab, B, "drain"));
    succeeded(cli(&lab, B, "undrain"));
    healthy(&lab);
    let replayed = replay();
    assert!(replayed > 0);
    eventually("each replayed frame to be counted", || {
        scrape(&lab, A).drops("replayed") == replayed
    });

    lab.stop(B, SIGTERM).unwrap();
    lab.start([B]).unwrap();
    healthy(&lab);
    replay();
    assert!(is_up(&lab, A, Right));

    // Server 0 starts again, knowing nothing, and only the recording speaks for server 1.
    for server in everyone(&lab) {
        lab.stop(server, SIGKILL).unwrap();
    }
    lab.start([A]).unwrap();
    wait_for_problem(&lab, A, &["right: no neighbour is heard"]);
    replay();
    assert!(!is_up(&lab, A, Right));
    tap.send(&Data::valid().bytes());
    eventually("its data", || scrape(&lab, A).drops("not_neighbor") == 1);
}

#[test]
fn a_key_is_brought_in_and_rotated_without_loss_and_is_never_shown() {
    let lab = lab_with(2, 4, CableSettings::default(), |config| {
        long_hold_time(config);
        config.key_files = Vec::new();
        config.log_level = tracing::Level::DEBUG;
    });
    assert_eq!(total(&lab, "dpillar_authenticated"), 0.0);
    keygen(&lab, "new.key");
    let (stream, old, new) = (stream(&lab, A, C), "fabric.key", "new.key");
    for (keys, accept_unsigned) in [
        (&[old][..], true),
        (&[old], false),
        (&[old, new], false),
        (&[new, old], false),
        (&[new], false),
    ] {
        // Long enough for a hello under each mixture of keys.
        roll_out(&lab, keys, accept_unsigned, || {
            (0..2).for_each(|_| stream.wait_flowing().unwrap())
        });
    }
    assert_whole(&lab, stream);
    assert_eq!(total(&lab, "dpillar_drops_total"), 0.0);
    assert_eq!(total(&lab, "dpillar_authenticated"), 4.0);
    assert_logged_once(&lab, A, "control frames need no key");

    // A damaged key file makes the daemon speak of it.
    let path = |name| lab.lab_directory.directory.join(name);
    let secrets = [old, new].map(|name| std::fs::read_to_string(path(name)).unwrap());
    std::fs::write(path(new), secrets[1].trim().to_owned() + "0").unwrap();
    lab.signal(A, SIGHUP).unwrap();
    wait_for_problem(&lab, A, &["the reload failed", "new.key, line 2"]);
    let mut shown = log(&lab, A) + &http_get(&lab, A, "/metrics").1;
    shown.extend(["status", "neighbors", "faults"].map(|it| cli_json(&lab, A, it).to_string()));
    for secret in secrets {
        assert!(!shown.contains(&secret.lines().last().unwrap()[8..24]));
    }
    transfer(&lab, A, C);
}

#[test]
fn the_table_of_nics_has_a_limit_and_keeps_its_neighbours() {
    let lab = lab_with(2, 3, CableSettings::default(), |config| {
        long_hold_time(config);
        config.key_files.clear();
    });
    let [mut forged, ..] = forgeries(&lab, &Tap::nic(&lab, A, Right));
    let tap = Tap::switch_port(&lab, A, Right);
    eventually("a full table", || {
        for number in 0..600u16 {
            [forged.from.3, forged.from.4] = number.to_be_bytes();
            tap.send(&forged.encode(lab.fabric, DEFAULT_ETHERTYPE, &Keyring::default()));
        }
        scrape(&lab, A).drops("table_full") >= 600 - 512
    });
    transfer(&lab, A, B);
    assert_eq!(total(&lab, "dpillar_neighbor_losses_total"), 0.0);
}

#[test]
fn a_reload_that_removes_the_key_is_warned_of() {
    let lab = lab(2, 2);
    assert!(!log(&lab, A).contains("need no key"));
    for _ in 0..2 {
        roll_out(&lab, &["fabric.key"], true, || ());
    }
    assert_logged_once(&lab, A, "control frames need no key");
}

#[test]
fn a_file_that_names_no_key_is_refused_by_a_reload_a_check_and_a_start() {
    let lab = lab_with(2, 2, CableSettings::default(), long_hold_time);
    let file = lab.file(A, "yaml");
    let mut config = Config::load(&file).unwrap();
    config.key_files.clear();
    std::fs::write(&file, config.to_yaml()).unwrap();
    let cures = ["auth.key_files", "auth.accept_unsigned: true"];

    lab.signal(A, SIGHUP).unwrap();
    wait_for_problem(&lab, A, &["the reload failed", cures[0], cures[1]]);
    assert_eq!(total(&lab, "dpillar_authenticated"), 2.0);
    for command in ["check", "run"] {
        let run = || {
            Command::new(dpillar_binary())
                .arg(command)
                .arg(&file)
                .output()
        };
        let output = lab.within(A.into(), run).unwrap().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(2), "{said}");
        assert!(cures.iter().all(|cure| said.contains(cure)), "{said}");
    }
}
