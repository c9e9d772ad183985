//! Frames that released daemons sent, captured at the switches.

use std::collections::BTreeSet;
use std::fs;

use dpillar_config::keys;
use dpillar_lab::faults::{FailureMode, LabPart};
use dpillar_topology::{Fabric, Port, SeatSet, Server};
use dpillar_wire::auth::{Key, Keyring};
use dpillar_wire::control::{Frame, Hello, Message, Record, Subject};
use dpillar_wire::{DEFAULT_ETHERTYPE, HEADER_LEN, Header, ethernet};
use serde_json::{Map, Value, json};

use crate::compare::differences;
use crate::rack::Rack;
use crate::release::{Binary, Release, members};
use crate::stored::KEY_FILE;
use dpillar_testing::capture::{Capture, crossings};
use dpillar_testing::{eventually, everyone, healthy};

const FIXTURE: &str = "frames.json";
/// A control frame's session, counter and flags.
const ENVELOPE_LEN: usize = 17;
const SIGNATURE_LEN: usize = 32;

/// A fixture has one frame of each of these sorts from a fabric with a key, and one from a fabric
/// without.
const SORTS: &[&str] = &[
    "ipv4",
    "ipv6",
    "hello",
    "hello, leaving",
    "hello, with faults",
    "challenge",
    "answer",
    "records, well",
    "records, silence",
    "records, no carrier",
    "records, drained",
    "summary",
    "probe",
    "echo",
    "echo, blocked",
];

fn fabric() -> Fabric {
    Fabric::new(4, 2).unwrap()
}

fn keyring(keys: Vec<Key>) -> Keyring {
    Keyring {
        keys,
        ..Keyring::default()
    }
}

/// A frame's fields, in the words of docs/reference/wire-format.md.
fn describe(bytes: &[u8], keyring: &Keyring) -> Value {
    let (header, _) = Header::parse(&bytes[ethernet::LEN..]).unwrap();
    let mut fields = json!({
        "type": header.kind.0, "hops": header.hops, "length": header.length, "flow": header.flow,
        "source": header.source.0, "destination": header.destination.0,
    });
    if header.kind.is_control() {
        let frame = Frame::decode(bytes, fabric(), keyring).unwrap();
        fields["to"] = frame.to.to_string().into();
        fields["from"] = frame.from.to_string().into();
        fields["session"] = frame.session.into();
        fields["counter"] = frame.counter.into();
        fields["body"] = describe_message(&frame.message);
    }
    fields
}

fn describe_message(message: &Message) -> Value {
    #[allow(unreachable_patterns, reason = "messages may be added")]
    match message {
        Message::Hello(hello) => describe_hello(hello),
        Message::Challenge(nonce) => json!({ "nonce": nonce }),
        Message::Answer(nonce, hello) => json!({ "nonce": nonce, "hello": describe_hello(hello) }),
        Message::Records(records) => records.iter().map(describe_record).collect(),
        Message::Summary(hashes) => json!({ "hashes": hashes.to_vec() }),
        Message::Probe { id, limit, .. } => json!({ "id": id, "limit": limit }),
        Message::Echo(echo) => json!({
            "id": echo.id, "hops": echo.hops, "port": echo.arrival,
            "blocked": echo.blocked.map(|server| server.0),
        }),
        other => panic!("describe {other:?}, and add it to SORTS"),
    }
}

fn describe_hello(hello: &Hello) -> Value {
    json!({
        "n": hello.fabric.n(), "k": hello.fabric.k(), "port": hello.port, "leaving": hello.leaving,
        "routing": hello.routing.map(|routing| routing.as_str()),
        "hold_ms": hello.hold.as_millis() as u64, "mtu": hello.mtu,
        "padded_to": hello.padded_to, "padded_count": hello.padded_count, "digest": hello.digest,
        "ipv4": hello.ipv4, "ipv6": hello.ipv6,
        "offers": seats(hello.offers), "reaches": seats(hello.reaches),
    })
}

fn describe_record(record: &Record) -> Value {
    let subject = match record.subject {
        Subject::Switch(switch) => fabric().switch_name(switch),
        Subject::Server(server) => fabric().name(server),
    };
    json!({
        "subject": subject, "sequence": record.sequence, "symptom": record.symptom.0,
        "of": seats(record.of), "reaches": seats(record.reaches),
    })
}

fn seats(set: SeatSet) -> Value {
    set.iter().collect()
}

/// Which of [`SORTS`] a described frame is.
fn sort(fields: &Value) -> Option<&'static str> {
    let body = &fields["body"];
    Some(match fields["type"].as_u64()? {
        1 => "ipv4",
        2 => "ipv6",
        16 if body["leaving"] == true => "hello, leaving",
        16 if body["digest"] != 0 => "hello, with faults",
        16 if body["offers"] != json!([]) => "hello",
        17 => "challenge",
        18 => "answer",
        19 => match body[0]["symptom"].as_u64()? {
            0 => "records, well",
            1 => "records, silence",
            2 => "records, no carrier",
            7 => "records, drained",
            _ => return None,
        },
        20 => "summary",
        21 => "probe",
        22 if body["blocked"].is_null() => "echo",
        22 => "echo, blocked",
        _ => return None,
    })
}

/// The values beside each frame are read by this tree's decoder, so record a release while that is
/// still the release's own.
pub fn record(release: &Release, binary: &Binary) {
    let mut frames = Map::new();
    for signing in ["signed", "unsigned"] {
        let rack = Rack::wire("");
        if signing == "unsigned" {
            remove_keys(&rack);
        }
        let capture = Capture::with_control(&rack.lab);
        provoke_every_sort(&rack, binary);
        let mut missing: BTreeSet<_> = SORTS.iter().copied().collect();
        eventually("a frame of every sort", || {
            for bytes in capture.frames() {
                let fields = describe(&bytes, &Keyring::default());
                if let Some(sort) = sort(&fields).filter(|sort| missing.remove(sort)) {
                    let frame = json!({ "fields": fields, "bytes": hex::encode(bytes) });
                    frames.insert(format!("{signing}: {sort}"), frame);
                }
            }
            missing.is_empty()
        });
    }
    release.write(FIXTURE, &frames.into());
}

fn remove_keys(rack: &Rack) {
    for server in rack.lab.fabric.servers() {
        let path = rack.lab.file(server, "yaml");
        let text = fs::read_to_string(&path).unwrap();
        fs::write(path, text.replace("auth:", "# auth:")).unwrap();
    }
}

fn provoke_every_sort(rack: &Rack, binary: &Binary) {
    let (stopped, far) = (Server(1), Server(3));
    rack.start_all(binary);
    crossings(&rack.lab, &[(Server(0), far)]);
    rack.lab.ping_all(&everyone(&rack.lab), true).unwrap();
    let cable = LabPart::Cable(Server(7), Port::Left);
    rack.lab.fail(cable, FailureMode::Dead).unwrap();
    eventually("the fault", || rack.lab.status(far).unwrap().faults == 1);
    // A daemon drains as it stops, and one that joins a damaged fabric sends a summary.
    rack.stop(stopped);
    rack.start(stopped, binary);
    eventually("the fault map", || {
        let status = rack.lab.status(stopped);
        status.is_ok_and(|status| status.ready && status.faults == 1)
    });
    rack.lab.repair(cable).unwrap();
    healthy(&rack.lab);

    // Once a server has no cable left, a probe for it is blocked on the way.
    for port in Port::BOTH {
        let cable = LabPart::Cable(far, port);
        rack.lab.fail(cable, FailureMode::Silent).unwrap();
    }
    eventually("the loss", || {
        rack.lab.status(Server(0)).unwrap().unreachable == 1
    });
    let mut trace = binary.command("traceroute 0:11 --socket");
    trace.arg(rack.lab.file(Server(0), "sock"));
    assert_eq!(trace.output().unwrap().status.code(), Some(1));
}

struct Stored {
    name: String,
    bytes: Vec<u8>,
    fields: Value,
    signed: bool,
}

fn stored_frames(release: &Release) -> Vec<Stored> {
    let stored = |(name, frame): (&String, &Value)| Stored {
        name: name.clone(),
        bytes: hex::decode(frame["bytes"].as_str().unwrap()).unwrap(),
        fields: frame["fields"].clone(),
        signed: name.starts_with("signed"),
    };
    members(&release.read(FIXTURE)).iter().map(stored).collect()
}

fn control_frames(release: &Release) -> Vec<Stored> {
    let mut frames = stored_frames(release);
    frames.retain(|frame| frame.fields.get("body").is_some());
    assert!(!frames.is_empty());
    frames
}

fn stored_key(release: &Release) -> Key {
    keys::read(&release.path(KEY_FILE)).unwrap().unwrap()
}

/// The parts of a control frame's message that may each grow at their ends: every record without
/// its length, or else the whole message.
fn growing_parts(frame: &[u8], signed: bool) -> Vec<Vec<u8>> {
    let (header, payload) = Header::parse(&frame[ethernet::LEN..]).unwrap();
    let end = payload.len() - if signed { SIGNATURE_LEN } else { 0 };
    let mut message = &payload[ENVELOPE_LEN..end];
    if header.kind.0 != 19 {
        return vec![message.to_vec()];
    }
    let mut records = Vec::new();
    while let [kind, length, rest @ ..] = message {
        let (record, later) = rest.split_at(usize::from(*length));
        records.push([&[*kind], record].concat());
        message = later;
    }
    records
}

#[test]
fn frames_read_as_they_did() {
    for release in Release::all() {
        let frames = stored_frames(&release);
        let types: BTreeSet<_> = frames
            .iter()
            .map(|it| it.bytes[ethernet::LEN + 1])
            .collect();
        assert!(types.is_superset(&[1, 2, 16, 17, 18, 19, 20, 21, 22].into()));
        for frame in frames {
            let today = describe(&frame.bytes, &Keyring::default());
            release.assert_none(&frame.name, &differences(&frame.fields, &today));
            let header = &frame.bytes[ethernet::LEN..];
            let written = Header::parse(header).unwrap().0.to_bytes();
            assert_eq!(written, header[..HEADER_LEN], "{}", frame.name);
        }
    }
}

#[test]
fn signed_frames_verify_with_the_stored_key_and_no_other() {
    for release in Release::all() {
        let right = keyring(vec![stored_key(&release)]);
        let wrong = keyring(vec![Key::new([0; 32])]);
        for frame in control_frames(&release) {
            let accepts = |keyring| Frame::decode(&frame.bytes, fabric(), keyring).is_ok();
            assert_eq!(accepts(&right), frame.signed, "{}", frame.name);
            assert!(!accepts(&wrong), "{}", frame.name);
        }
    }
}

/// A release ignores what follows the fields that it knows, so it can read such frames.
#[test]
fn todays_frames_begin_with_the_bytes_of_the_releases() {
    for release in Release::all() {
        for frame in control_frames(&release) {
            let keyring = keyring(Vec::from_iter(frame.signed.then(|| stored_key(&release))));
            let decoded = Frame::decode(&frame.bytes, fabric(), &keyring).unwrap();
            let encoded = decoded.encode(fabric(), DEFAULT_ETHERTYPE, &keyring);
            let envelope = ethernet::PAYLOAD_AT..ethernet::PAYLOAD_AT + ENVELOPE_LEN;
            assert_eq!(encoded[envelope.clone()], frame.bytes[envelope]);
            let old = growing_parts(&frame.bytes, frame.signed);
            let new = growing_parts(&encoded, frame.signed);
            assert_eq!(new.len(), old.len(), "{}", frame.name);
            for (new, old) in new.iter().zip(&old) {
                assert!(new.starts_with(old), "{}: {new:x?}", frame.name);
            }
        }
    }
}
