use std::time::Duration;

use super::*;
use crate::routing::Routing;
use crate::topology::{Addressing, Switch};
use crate::wire::BROADCAST;
use crate::wire::seal::Key;

fn fabric() -> Fabric {
    Fabric::new(4, 3).unwrap()
}

fn keyring(secrets: &[u8]) -> Keyring {
    let keys = secrets
        .iter()
        .map(|&secret| Key::new([secret; 32]))
        .collect();
    Keyring {
        keys,
        accept_unsigned: false,
    }
}

fn frame(message: Message) -> Frame {
    let route = Route {
        source: Server(10),
        destination: BROADCAST,
        flow: 0,
        hops: 1,
    };
    Frame {
        to: Mac::broadcast(),
        from: Mac::new(2, 0, 0, 0, 0, 1),
        route,
        session: 7,
        counter: 9,
        message,
    }
}

/// Each message with its type and bytes. A release must read and write these for ever.
fn samples() -> Vec<(Message, u8, String)> {
    let hello = Hello {
        fabric: fabric(),
        port: Port::Right,
        leaving: false,
        routing: Some(Routing::Min),
        hold: Duration::from_millis(300),
        mtu: 1500,
        padded_to: 0,
        padded_count: 5,
        digest: 0xabcd,
        ipv4: Some(Addressing::DEFAULT_IPV4),
        ipv6: None,
        offers: SeatSet::range(2..4),
        reaches: SeatSet::range(1..3),
    };
    let hello_bytes = format!(
        "0004 03 01 00 01 0000012c 05dc 0000 05 000000000000abcd 0a4d000010 {}ff 0c 06",
        "00".repeat(16)
    );
    let record = Record {
        subject: Subject::Switch(Switch(5)),
        sequence: 3,
        symptom: Symptom::NO_CARRIER,
        of: SeatSet::only(1),
        reaches: SeatSet::only(1),
    };
    let echo = Echo {
        id: 1,
        hops: 2,
        arrival: Port::Right,
        blocked: Some(Server(4)),
    };
    vec![
        (Message::Hello(hello), 16, hello_bytes.clone()),
        (Message::Challenge(0x11), 17, "0000000000000011".into()),
        (
            Message::Answer(0x11, hello),
            18,
            format!("0000000000000011 {hello_bytes}"),
        ),
        (
            Message::Records(vec![record]),
            19,
            "01 0f 00000005 0000000000000003 02 02 02".into(),
        ),
        (
            Message::Summary(Box::new([1; BUCKETS])),
            20,
            "0000000000000001".repeat(64),
        ),
        (
            Message::Probe { id: 1, limit: 64 },
            21,
            "00000001 40".into(),
        ),
        (Message::Echo(echo), 22, "00000001 02 01 00000004".into()),
    ]
}

fn literal(kind: u8, body: &str) -> Vec<u8> {
    let length = 17 + body.replace(' ', "").len() / 2;
    let text = format!(
        "ffffffffffff 020000000001 88b5 01{kind:02x}0001 {length:04x} 00000000 0000000a ffffffff \
         0000000000000007 0000000000000009 00 {body}"
    );
    hex::decode(text.replace(' ', "")).unwrap()
}

#[test]
fn messages_have_fixed_layouts_and_room_to_grow() {
    let open = keyring(&[]);
    for (message, kind, body) in samples() {
        let frame = frame(message);
        assert_eq!(frame.encode(fabric(), 0x88b5, &open), literal(kind, &body));
        for bytes in [
            literal(kind, &body),
            literal(kind, &format!("{body} 6302ffff")),
        ] {
            assert_eq!(Frame::decode(&bytes, fabric(), &open).as_ref(), Ok(&frame));
        }
    }
}

#[test]
fn a_signature_covers_every_byte() {
    for (message, ..) in samples() {
        let bytes = frame(message).encode(fabric(), 0x88b5, &keyring(&[1]));
        for at in 0..bytes.len() {
            let mut changed = bytes.to_vec();
            changed[at] ^= 1;
            assert!(
                Frame::decode(&changed, fabric(), &keyring(&[1])).is_err(),
                "byte {at}"
            );
        }
    }
}

#[test]
fn the_first_key_signs_and_any_verifies() {
    let accepted = |sender: &[u8], receiver: Keyring| {
        let bytes = frame(Message::Challenge(1)).encode(fabric(), 0x88b5, &keyring(sender));
        Frame::decode(&bytes, fabric(), &receiver).is_ok()
    };
    assert!(accepted(&[1, 2], keyring(&[3, 1])));
    assert!(!accepted(&[1, 2], keyring(&[2])));
    assert!(!accepted(&[], keyring(&[1])));
    assert!(accepted(&[1], keyring(&[])));
    assert!(accepted(
        &[],
        Keyring {
            accept_unsigned: true,
            ..keyring(&[1])
        }
    ));
    assert!(!accepted(
        &[2],
        Keyring {
            accept_unsigned: true,
            ..keyring(&[1])
        }
    ));
}
