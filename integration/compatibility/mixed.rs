//! Daemons of the last release and of today, in one fabric, agree on all that they flood. Each
//! piece of news comes once from a daemon of either kind.

use std::collections::{BTreeMap, BTreeSet};

use dpillar_config::{Config, key_files};
use dpillar_lab::faults::{FailureMode, LabPart};
use dpillar_lab::loss::DropDirection;
use dpillar_lab::wiring::{self, CableSettings};
use dpillar_lab::{Lab, Place, wait_for};
use dpillar_testing::capture::{Capture, assert_shortest_paths};
use dpillar_testing::*;
use dpillar_topology::{Fabric, Membership, Port, Server};
use dpillar_wire::auth::Keyring;
use dpillar_wire::control::{Frame, Message};
use dpillar_wire::{DEFAULT_ETHERTYPE, Header, ethernet};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::binary::Binary;
use crate::compare::differences;

/// A server that runs the last release, and one that runs today's daemon.
const ONE_OF_EACH: [Server; 2] = [Server(0), Server(1)];

/// Every switch has both kinds.
fn binary_of(server: Server) -> Binary {
    Binary::BOTH[server.0.count_ones() as usize % 2]
}

fn mixed_lab(members: Membership, edit: impl Fn(&mut Config)) -> Lab {
    let lab = wired_for(members, CableSettings::default());
    for server in everyone(&lab) {
        lab.configure(server, |config| {
            long_hold_time(config);
            edit(config);
        })
        .unwrap();
        binary_of(server).start(&lab, server);
    }
    healthy(&lab);
    lab
}

fn whole(n: u32, k: u32) -> Membership {
    Membership::whole(Fabric::new(n, k).unwrap())
}

fn restart(lab: &Lab, server: Server) {
    lab.stop(server, Signal::SIGKILL).unwrap();
    binary_of(server).start(lab, server);
}

/// Waits until `holds` is true of the faults that each of these servers lists, and the lists agree.
#[track_caller]
fn await_faults(lab: &Lab, servers: &[Server], holds: impl Fn(&[Value]) -> bool) {
    let mut lists = Vec::new();
    let agreed = wait_for("the same faults everywhere", || {
        let list =
            |&server| Binary::Today.ask(lab, server, "faults --json")["json"]["faults"].take();
        lists = servers.iter().map(list).collect();
        let agrees = |list: &Value| {
            list.as_array().is_some_and(|it| holds(it)) && differences(&lists[0], list).is_empty()
        };
        Ok(lists.iter().all(agrees).then_some(()))
    });
    assert!(agreed.is_ok(), "{:#}", json!(lists));
}

/// Daemons that hashed one fault map differently would still route alike, but would ask each other
/// for its records without end.
fn assert_one_digest(lab: &Lab) {
    let (capture, mut digests) = (Capture::with_control(lab), BTreeMap::new());
    eventually("every hello to carry the same digest", || {
        for bytes in capture.frames() {
            if let Ok(frame) = Frame::decode(&bytes, lab.fabric, &Keyring::default())
                && let Message::Hello(hello) = frame.message
            {
                digests.insert(frame.header.source, hello.digest);
            }
        }
        let distinct: BTreeSet<_> = digests.values().collect();
        digests.len() == everyone(lab).len() && distinct.len() == 1 && !distinct.contains(&0)
    });
}

/// Waits until the fabric has forgotten every fault. No daemon may have met a frame that it could
/// not read.
fn assert_clean(lab: &Lab) {
    healthy(lab);
    eventually("every fault map to empty", || {
        total(lab, "dpillar_fault_records") == 0.0
    });
    for reason in ["unknown_type", "malformed", "unauthenticated"] {
        let series = format!("dpillar_drops_total{{reason=\"{reason}\"}}");
        assert_eq!(total(lab, &series), 0.0, "{reason}");
    }
}

#[test]
fn cut_cables_and_drains_are_known_to_all_and_to_a_daemon_that_starts_later() {
    let lab = mixed_lab(whole(4, 2), |_| ());
    let all = everyone(&lab);
    let cuts = ONE_OF_EACH.map(|server| (server, Port::Left));
    for (server, port) in cuts {
        lab.fail(LabPart::Cable(server, port), FailureMode::Dead)
            .unwrap();
    }
    await_faults(&lab, &all, |faults| faults.len() == 2);
    assert_shortest_paths(&lab, |server, port| !cuts.contains(&(server, port)));

    // One of each kind again.
    for server in [Server(6), Server(7)] {
        succeeded(cli(&lab, server, "drain"));
    }
    for server in [Server(2), Server(3)] {
        restart(&lab, server);
    }
    await_faults(&lab, &all, |faults| {
        let drained = faults.iter().filter(|fault| fault["kind"] == "drained");
        (faults.len(), drained.count()) == (4, 2)
    });
    assert_one_digest(&lab);

    for server in [Server(6), Server(7)] {
        succeeded(cli(&lab, server, "undrain"));
    }
    lab.repair_all().unwrap();
    assert_clean(&lab);
}

#[test]
fn a_miswiring_is_named_by_all_and_forgotten() {
    let lab = mixed_lab(whole(4, 3), |_| ());
    for moved in ONE_OF_EACH {
        let plug_beside = |server| {
            let bridge = wiring::bridge_name(lab.fabric.cable(server, Port::Right).0);
            let port = wiring::switch_port_name(moved, Port::Right);
            let script = format!("ip link set {port} master {bridge}");
            sh(&lab, Place::Switches, &script)
        };
        plug_beside(Server(2));
        let name = lab.fabric.name(moved);
        let cause = format!("the right cable of {name} is in the wrong switch, sw0:01");
        for server in everyone(&lab) {
            eventually(&cause, || {
                succeeded(cli(&lab, server, "faults")).contains(&cause)
            });
        }
        assert_one_digest(&lab);
        assert_shortest_paths(&lab, |server, port| (server, port) != (moved, Port::Right));
        plug_beside(moved);
        assert_clean(&lab);
    }
}

#[test]
fn announcements_reach_all_and_a_daemon_that_starts_later_and_are_withdrawn() {
    let lab = mixed_lab(whole(4, 2), |config| {
        config.announce.accept = vec!["192.0.2.0/24".parse().unwrap()];
        config.announce.addresses = true;
    });
    let address = |holder: Server| format!("192.0.2.{}", holder.0 + 1);
    let await_routes = |expected: usize| {
        for server in everyone(&lab).split_off(ONE_OF_EACH.len()) {
            eventually("the routes, in the daemon and in the kernel", || {
                let listed = Binary::Today.ask(&lab, server, "routes --json").to_string();
                let installed = sh(&lab, server, "ip route show proto 77");
                [listed, installed].map(|it| it.matches("192.0.2.").count()) == [expected; 2]
            });
        }
    };
    let change = |verb: &str| {
        for holder in ONE_OF_EACH {
            let script = format!("ip address {verb} {}/32 dev dp0", address(holder));
            sh(&lab, holder, &script);
        }
    };
    change("add");
    await_routes(2);
    for client in [Server(6), Server(7)] {
        restart(&lab, client);
        await_routes(2);
        for holder in ONE_OF_EACH {
            holders_forward(&lab, &[holder], client);
            sh(
                &lab,
                client,
                &format!("ping -c 1 -w 30 {}", address(holder)),
            );
        }
    }
    change("delete");
    await_routes(0);
    assert_clean(&lab);
}

#[test]
fn nobody_is_retired_until_every_neighbour_is_upgraded() {
    let lab = mixed_lab(first_servers(4, 2, 6), |_| ());
    let refused = cli(&lab, ONE_OF_EACH[1], "retire 1:01");
    let said = String::from_utf8_lossy(&refused.stderr);
    assert!(said.contains("runs an older release"), "{refused:?}");
    assert_clean(&lab);
}

#[test]
fn a_new_membership_holds_once_every_file_has_it() {
    let mut lab = mixed_lab(first_servers(4, 2, 6), |_| ());
    for count in [8, 6] {
        lab.resize(first_servers(4, 2, count), || ()).unwrap();
        healthy(&lab);
        lab.ping_all(&everyone(&lab), false).unwrap();
    }
}

#[test]
fn a_lossy_cable_of_the_release_is_avoided_by_all() {
    a_lossy_cable_is_avoided_by_all(ONE_OF_EACH[0]);
}

#[test]
fn a_lossy_cable_of_todays_daemon_is_avoided_by_all() {
    a_lossy_cable_is_avoided_by_all(ONE_OF_EACH[1]);
}

fn a_lossy_cable_is_avoided_by_all(owner: Server) {
    let lab = mixed_lab(whole(4, 2), |_| ());
    let cable = LabPart::Cable(owner, Port::Right);
    lab.inject_loss(cable, "8%".parse().unwrap(), &DropDirection::BOTH)
        .unwrap();
    await_faults(&lab, &everyone(&lab), |faults| {
        matches!(faults, [fault] if fault["server"] == lab.fabric.name(owner)
            && fault["port"] == "right"
            && fault["avoided"] == true)
    });
    assert_one_digest(&lab);
    assert_shortest_paths(&lab, |server, port| LabPart::Cable(server, port) != cable);
}

/// A daemon ignores what follows the fields that it knows, so a frame may grow at its end.
#[test]
fn every_control_frame_of_the_release_is_verified_read_and_written_back() {
    const TYPES: std::ops::RangeInclusive<u8> = 16..=29;
    /// It is sent only while the files disagree, which an upgrade must not begin with.
    const MEMBERSHIP_NOTICE: u8 = 23;
    /// In a hello, behind the envelope of 17 bytes.
    const PADDING: std::ops::Range<usize> = 17 + 12..17 + 15;
    const NONCE_LEN: usize = 8;
    let lab = wired_for(first_servers(4, 2, 7), CableSettings::default());
    let capture = Capture::with_control(&lab);
    for server in everyone(&lab) {
        lab.configure(server, |config| {
            config.announce.accept = vec!["192.0.2.0/24".parse().unwrap()];
            config.announce.prefixes = config.announce.accept.clone();
        })
        .unwrap();
        Binary::Released.start(&lab, server);
    }
    healthy(&lab);
    for arguments in ["ping 1:00 -c 1 -W 5s", "top --fabric --json", "drain"] {
        assert_eq!(Binary::Released.ask(&lab, Server(0), arguments)["exit"], 0);
    }
    // A daemon that starts among faults and routes asks its neighbours for them.
    restart(&lab, Server(3));
    // Loss on a cable has it checked with trains of frames.
    let cable = LabPart::Cable(Server(1), Port::Right);
    lab.inject_loss(cable, "8%".parse().unwrap(), &DropDirection::BOTH)
        .unwrap();

    let file = lab.file(Server(0), "yaml");
    let keyring = Keyring {
        keys: key_files::load(&Config::load(&file).unwrap(), &file).unwrap(),
        accept_unsigned: false,
    };
    let mut unseen: BTreeSet<u8> = TYPES.filter(|&it| it != MEMBERSHIP_NOTICE).collect();
    let all_seen = wait_for("a frame of every type", || {
        for bytes in capture.frames() {
            let (header, payload) = Header::parse(&bytes[ethernet::LEN..]).unwrap();
            if header.kind.is_control() {
                unseen.remove(&header.kind.0);
                let frame = Frame::decode(&bytes, lab.fabric, &keyring).unwrap();
                let again = frame.encode(lab.fabric, DEFAULT_ETHERTYPE, &keyring);
                let mut unsigned = payload[..payload.len() - blake3::OUT_LEN].to_vec();
                // Today's daemon pads no hello, and writes zeros in the fields that tell of that.
                match frame.message {
                    Message::Hello(_) => unsigned[PADDING].fill(0),
                    Message::Answer(..) => unsigned[NONCE_LEN..][PADDING].fill(0),
                    _ => {}
                }
                let written = Header::parse(&again[ethernet::LEN..]).unwrap().1;
                assert!(written.starts_with(&unsigned), "{bytes:x?}\n{again:x?}");
            }
        }
        Ok(unseen.is_empty().then_some(()))
    });
    assert!(all_seen.is_ok(), "no frame of the types {unseen:?}");
}
