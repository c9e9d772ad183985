//! Tests the control messages against their literal bytes, and the signing of frames.

use std::time::Duration;

use dpillar_routing::Routing;
use dpillar_topology::{Addressing, Membership, SeatSet, Switch};

use super::*;
use crate::BROADCAST;
use crate::auth::Key;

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
    let route = HeaderFields {
        lane: Default::default(),
        source: Server(10),
        destination: BROADCAST,
        flow: 0,
        hops: 1,
    };
    Frame {
        to: Mac::broadcast(),
        from: Mac::new(2, 0, 0, 0, 0, 1),
        header: route,
        session: 7,
        counter: 9,
        message,
    }
}

fn page(sequence: u64, prefixes: &[&str]) -> Page {
    let announcement = |prefix: &&str| Announcement {
        prefix: prefix.parse().unwrap(),
        source: AnnouncementSource::TABLE,
    };
    Page {
        id: PageId {
            origin: Server(10),
            number: 2,
        },
        sequence,
        announcements: prefixes.iter().map(announcement).collect(),
    }
}

/// Each message with its type and its bytes in hex. Every later release must read and write these.
fn samples() -> Vec<(Message, u8, String)> {
    let hello = Hello {
        stub: false,
        announcement_digest: 0,
        number: 258,
        folding: None,
        roster: None,
        no_folded_udp: false,
        knows_lanes: false,
        membership: MembershipDigest::whole(fabric()),
        fabric: fabric(),
        port: Port::Right,
        leaving: false,
        routing: Some(Routing::Min),
        hold: Duration::from_millis(300),
        mtu: 1500,
        digest: 0xabcd,
        ipv4: Some(Addressing::DEFAULT_IPV4),
        ipv6: None,
        offers: SeatSet::range(2..4),
        reaches: SeatSet::range(1..3),
        other_nic: None,
    };
    let fixed = format!(
        "0004 03 01 04 01 0000012c 05dc 000000 000000000000abcd 0a4d000010 {}ff 0c 06",
        "00".repeat(16)
    );
    let (whole, number) = ("02 0c 00000018 0000000000000000", "04 02 0102");
    let hello_bytes = format!("{fixed} {whole} {number}");
    let record = Record {
        subject: Subject::Switch(Switch(5)),
        sequence: 3,
        symptom: Symptom::NO_CARRIER,
        of: SeatSet::only(1),
        reaches: SeatSet::only(1),
        findings: Vec::new(),
    };
    let enrolment = |standing| {
        RosterEntry::Server(Enrolment {
            server: Server(4),
            sequence: 2,
            standing,
        })
    };
    let answer = |verdict| Message::JoinAnswer(JoinAnswer { nonce: 9, verdict });
    let place = Place {
        server: Server(4),
        first_nic: Port::Right,
        beside: [Some(Server(1)), None],
    };
    let placed = |kind| format!("0000000000000009 {kind} 00000004 01 00000001 ffffffff");
    let echo = Echo {
        id: 1,
        hops: 2,
        arrival: Port::Right,
        blocked: Some(Server(4)),
    };
    vec![
        (Message::Hello(hello), 16, hello_bytes.clone()),
        (
            Message::Hello(Hello {
                other_nic: Some(NicLocation {
                    switch: Switch(5),
                    contested: true,
                }),
                ..hello
            }),
            16,
            format!("{fixed} 01 05 00000005 01 {whole} {number}"),
        ),
        (
            Message::Hello(Hello {
                stub: true,
                membership: MembershipDigest {
                    filled: 20,
                    absent: 0xef,
                },
                ..hello
            }),
            16,
            format!("{fixed} 02 0c 00000014 00000000000000ef {number}")
                .replacen("01 04", "01 06", 1),
        ),
        (
            Message::Hello(Hello {
                roster: Some(0xef),
                ..hello
            }),
            16,
            format!("{hello_bytes} 06 08 00000000000000ef"),
        ),
        (
            Message::Roster(vec![
                RosterEntry::Files(ListedServers {
                    sequence: 3,
                    origin: Server(10),
                    members: Membership::first(fabric(), 20)
                        .and_then(|all| all.without(&[Server(1)]))
                        .unwrap(),
                }),
                enrolment(Standing::Joining(7)),
                enrolment(Standing::Joined),
                enrolment(Standing::Retired),
                enrolment(Standing::AsInFiles),
            ]),
            30,
            "05 00 0000000a 0000000000000003 00000014 0001 00000001 \
             01 00000004 0000000000000002 0000000000000007 \
             02 00000004 0000000000000002 0000000000000000 \
             03 00000004 0000000000000002 0000000000000000 \
             04 00000004 0000000000000002 0000000000000000"
                .into(),
        ),
        (
            Message::RosterSummary(Box::new([1; BUCKETS])),
            31,
            "0000000000000001".repeat(BUCKETS),
        ),
        (
            Message::JoinRequest(JoinRequest {
                nonce: 9,
                token: 7,
                roster: 0xef,
                heard: [None, Some(Switch(5))],
                seats: [SeatSet::EMPTY, SeatSet::range(1..3)],
                wanted: Some(Server(4)),
                listened: Duration::from_secs(2),
                fellows: vec![8],
            }),
            32,
            "0000000000000009 0000000000000007 00000000000000ef ffffffff 00000005 00000004 \
             000007d0 01 0000000000000008 00 01 06"
                .into(),
        ),
        (answer(JoinVerdict::New(place)), 33, placed("00")),
        (answer(JoinVerdict::Replacing(place)), 33, placed("01")),
        (answer(JoinVerdict::Presumed(place)), 33, placed("02")),
        (answer(JoinVerdict::Recable(place)), 33, placed("03")),
        (answer(JoinVerdict::Full), 33, "0000000000000009 04".into()),
        (
            Message::Hello(Hello {
                announcement_digest: 0xef,
                ..hello
            }),
            16,
            format!("{fixed} {whole} 03 08 00000000000000ef {number}"),
        ),
        (
            Message::Hello(Hello {
                folding: Some(RoutePolicy(0xcd)),
                ..hello
            }),
            16,
            format!("{fixed} {whole} {number} 05 08 00000000000000cd"),
        ),
        (
            Message::Pages(vec![
                page(3, &["192.0.2.0/23", "::/0", "2001:db8::/32"]),
                page(4, &[]),
            ]),
            24,
            "02 001b 0000000a 02 0000000000000003 03 43 17 c00002 63 00 63 20 20010db8 \
             000e 0000000a 02 0000000000000004 00"
                .into(),
        ),
        (
            Message::PageSummary(Box::new([2; BUCKETS])),
            25,
            "0000000000000002".repeat(64),
        ),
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

#[test]
fn a_route_policy_has_a_fixed_digest_in_any_order() {
    let [a, b] = ["192.0.2.0/24", "2001:db8::/32"].map(|it| it.parse().unwrap());
    let digest =
        |routes: &[(_, &[Server])], accept| RoutePolicy::of(routes.iter().copied(), accept);
    let (one, two) = (&[Server(1)][..], &[Server(1), Server(2)][..]);
    let (accept, repeated) = ([a, b], [b, a, b]);
    let policy = digest(&[(a, one), (b, two)], &accept);
    assert_eq!(policy, RoutePolicy(0xd2bd_e75d_7997_0359));
    assert_eq!(policy, digest(&[(b, two), (a, one)], &repeated));
    assert_ne!(policy, digest(&[(a, two), (b, one)], &accept));
    assert_ne!(policy, digest(&[(a, one), (b, two)], &[]));
}

#[test]
fn a_folded_proof_fills_the_mtu_and_holds_only_a_challenge_between_its_own_ports() {
    let encode =
        |message| frame(message).encode(fabric(), crate::DEFAULT_ETHERTYPE, &keyring(&[1]));
    let challenge = encode(Message::Challenge(7));
    for (ends, headers_len) in [
        (["10.77.0.1", "10.77.0.2"], 54),
        (["fd77::1", "fd77::2"], 74),
    ] {
        let [from, to] = ends.map(|it| it.parse().unwrap());
        let segments = |inner: &[u8], mtu| {
            FoldedProof::wrap(inner, from, to, mtu)
                .unwrap()
                .segments()
                .unwrap()
        };
        let [first, tail] = segments(&challenge, 1482);
        assert_eq!([first.len(), tail.len()], [14 + 1482, headers_len + 32]);
        assert_eq!(FoldedProof::challenge_in(&tail), Ok(None));
        for mtu in [0, 1482, u16::MAX] {
            let [first, _] = segments(&challenge, mtu);
            assert!(
                FoldedProof::challenge_in(&first)
                    .unwrap()
                    .unwrap()
                    .starts_with(&challenge)
            );
        }
        // The destination, the sender and the hops.
        for at in [1, 7, 11] {
            let mut changed = first.to_vec();
            changed[at] ^= 1;
            assert_eq!(
                FoldedProof::challenge_in(&changed),
                Err(DecodeError::Malformed)
            );
        }
        let [other, _] = segments(&encode(Message::LinkQuery(7)), 1482);
        assert_eq!(
            FoldedProof::challenge_in(&other),
            Err(DecodeError::Malformed)
        );
    }
}

/// Like [`samples`], for the messages about loss.
fn loss_samples() -> Vec<(Message, u8, String)> {
    let counts = FrameCounts {
        colour: Colour::Odd,
        sent: 0x1234,
        incomplete: false,
        inbound_loss: 0.03.into(),
        fresh_loss: true,
        sent_bytes: 0x56789a,
        lost_length: Some(1400),
        blamed_loss: Some(0.4.into()),
        folded: false,
        unfold: false,
    };
    let request = TrainFrame {
        check: 7,
        number: 8,
        position: 3,
        padded_to: 0,
        reply: None,
    };
    let load = PortLoad {
        sending: LoadLevel::Busy,
        receiving: LoadLevel::Full,
    };
    let reply = Some(TrainReply {
        arrived: 0xfe,
        load,
        burst_loss: 0.03.into(),
    });
    let rates = BitRates {
        sent: 1,
        received: 2,
    };
    let link = LinkFigures {
        port: Port::Right,
        seat: 3,
        rates,
        loss_out: Some(LossRate::NONE),
        loss_in: None,
    };
    let report = LinkReport {
        id: 9,
        ports: [rates; 2],
        links: vec![link],
    };
    let rates = "0000000000000001 0000000000000002";
    vec![
        (
            Message::Counts(counts),
            26,
            "05 0000000000001234 00007530 000000000056789a 0578 00061a80".into(),
        ),
        (
            Message::Counts(FrameCounts {
                folded: true,
                unfold: true,
                ..counts
            }),
            26,
            "1d 0000000000001234 00007530 000000000056789a 0578 00061a80".into(),
        ),
        (
            Message::Train(request),
            27,
            "00 00000007 00000008 03 0000".into(),
        ),
        (
            Message::Train(TrainFrame { reply, ..request }),
            27,
            "01 00000007 00000008 03 0000 00000000000000fe 01 02 00007530".into(),
        ),
        (Message::LinkQuery(9), 28, "00000009".into()),
        (
            Message::LinkReport(report),
            29,
            format!("00000009 {rates} {rates} 01 01 03 {rates} 00000000 ffffffff"),
        ),
    ]
}

/// The bytes of an unsigned [`frame`] whose message has the type `kind` and the hex bytes `body`.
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
    let no_keys = keyring(&[]);
    for (message, kind, body) in [samples(), loss_samples()].concat() {
        let frame = frame(message);
        assert_eq!(
            frame.encode(fabric(), 0x88b5, &no_keys),
            literal(kind, &body)
        );
        for bytes in [
            literal(kind, &body),
            literal(kind, &format!("{body} 6302ffff")),
        ] {
            assert_eq!(
                Frame::decode(&bytes, fabric(), &no_keys).as_ref(),
                Ok(&frame)
            );
        }
    }
}

/// A finding of each type, with its bytes.
fn findings() -> Vec<(Finding, String)> {
    let (server, place, found) = (Server(1), Server(2), Switch(3));
    let nics = [(server, Port::Right), (place, Port::Left)];
    let nics = nics.map(|(server, port)| NicName { server, port });
    let macs = [0xaa, 0xbb].map(|last| Mac::new(2, 0, 0, 0, 0, last));
    let (nic, mac, party) = (nics[0], macs[0], Party::Named(server));
    let wrong_setting = |has, usual| Finding::WrongSetting { party, has, usual };
    let all = [
        (
            Finding::WrongSwitch { nic, found },
            "01 09 00000001 01 00000003",
        ),
        (
            Finding::WrongSwitchOrIdentity {
                nic,
                found,
                place: None,
            },
            "02 0d 00000001 01 00000003 ffffffff",
        ),
        (
            Finding::LossyCable {
                nic,
                loss: CableLoss {
                    outbound: 0.03.into(),
                    inbound: LossRate::NONE,
                    only_partner: Some(place),
                    recovering: true,
                },
            },
            "0e 12 00000001 01 00007530 00000000 00000002 01",
        ),
        (Finding::Swapped { server }, "03 04 00000001"),
        (
            Finding::SeveralSwapped {
                switch: Switch(5),
                seats: SeatSet::range(1..3),
            },
            "0f 05 00000005 06",
        ),
        (
            Finding::SwappedOrIdentity { server, place },
            "04 08 00000001 00000002",
        ),
        (
            Finding::WrongIdentity { server, place },
            "05 08 00000001 00000002",
        ),
        (
            Finding::SharedIdentity { server, macs },
            "06 10 00000001 0200000000aa 0200000000bb",
        ),
        (
            Finding::SharedMac { nics, mac },
            "07 10 00000001 01 00000002 00 0200000000aa",
        ),
        (
            Finding::Joined {
                switches: [found, Switch(4)],
            },
            "08 08 00000003 00000004",
        ),
        (Finding::Crossed { nics }, "09 0a 00000001 01 00000002 00"),
        (
            wrong_setting(Setting::Size { n: 6, k: 2 }, Setting::size(fabric())),
            "0a 0d 01 00000001 01 0006 02 01 0004 03",
        ),
        (
            wrong_setting(
                Setting::Ipv4(None),
                Setting::Ipv4(Some(Addressing::DEFAULT_IPV4)),
            ),
            "0a 11 01 00000001 02 00000000 ff 02 0a4d0000 10",
        ),
        (
            wrong_setting(Setting::routing(Some(Routing::Sp)), Setting::routing(None)),
            "0a 09 01 00000001 04 02 04 ff",
        ),
        (
            Finding::WrongKey {
                server,
                signed: true,
            },
            "0c 05 00000001 01",
        ),
        (
            Finding::KeysDiffer {
                servers: [server, place],
            },
            "0d 08 00000001 00000002",
        ),
    ];
    let off = format!("03 {} ff", "00".repeat(16));
    let longest = (
        longest_finding(),
        format!("0b 32 02 0200000000aa 02 0200000000aa {off} {off}"),
    );
    let all = all
        .into_iter()
        .map(|(finding, bytes)| (finding, bytes.into()));
    all.chain([longest]).collect()
}

fn longest_finding() -> Finding {
    Finding::SettingsDiffer {
        parties: [Party::Unnamed(Mac::new(2, 0, 0, 0, 0, 0xaa)); 2],
        have: [Setting::Ipv6(None); 2],
    }
}

/// A frame with one server's record of these findings.
fn report(findings: Vec<Finding>) -> Frame {
    frame(Message::Records(vec![Record {
        subject: Subject::Server(Server(10)),
        sequence: 3,
        symptom: Symptom::FINDINGS,
        of: SeatSet::only(Record::FINDINGS_SEAT),
        reaches: SeatSet::EMPTY,
        findings,
    }]))
}

/// The bytes of a [`report`] whose findings are the hex bytes `options`.
fn literal_report(options: &str) -> Vec<u8> {
    let length = 15 + options.replace(' ', "").len() / 2;
    literal(
        19,
        &format!("02 {length:02x} 0000000a 0000000000000003 08 02 00 {options}"),
    )
}

#[test]
fn findings_have_fixed_layouts_and_those_that_cannot_be_read_are_skipped() {
    let no_keys = keyring(&[]);
    let (later_type, no_such_server, too_short) = ("63 02 ffff", "03 04 00000018", "03 01 00");
    for (finding, bytes) in findings() {
        let frame = report(vec![finding]);
        assert_eq!(
            frame.encode(fabric(), 0x88b5, &no_keys),
            literal_report(&bytes)
        );
        let among_others = format!("{later_type} {no_such_server} {too_short} {bytes} 03 09 00");
        for options in [bytes, among_others] {
            let read = Frame::decode(&literal_report(&options), fabric(), &no_keys);
            assert_eq!(read.as_ref(), Ok(&frame));
        }
    }
}

#[test]
fn a_record_of_the_largest_switch_has_room_for_its_findings() {
    let (largest, no_keys) = (Fabric::new(256, 2).unwrap(), keyring(&[]));
    let [full, overfull] =
        [0, 1].map(|more| report(vec![longest_finding(); Finding::PER_RECORD + more]));
    let bytes = overfull.encode(largest, 0x88b5, &no_keys);
    assert_eq!(Frame::decode(&bytes, largest, &no_keys), Ok(full));
}

#[test]
fn a_signature_covers_every_byte() {
    for (message, ..) in [samples(), loss_samples()].concat() {
        let bytes = frame(message).encode(fabric(), 0x88b5, &keyring(&[1]));
        assert!(Frame::decode(&bytes, fabric(), &keyring(&[1])).is_ok());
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
