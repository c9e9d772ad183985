//! The dissector, in tshark, against the daemon's own reading of a lab's frames.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;
use std::process::Command;
use std::sync::LazyLock;

use dpillar_config::Config;
use dpillar_lab::faults::{FailureMode, LabPart};
use dpillar_lab::traffic::{Ends, TcpConnection};
use dpillar_lab::wiring::CableSettings;
use dpillar_testing::capture::Capture;
use dpillar_testing::*;
use dpillar_topology::{Addressing, Fabric, Server};
use dpillar_wire::auth::Keyring;
use dpillar_wire::control::{
    AnnouncementSource, FoldedProof, Frame, JoinVerdict, Message, RosterEntry, Subject,
};
use dpillar_wire::ethernet::{self, PAYLOAD_AT};
use dpillar_wire::fold::{self, FoldedView};
use dpillar_wire::lanes::{Body, Event, LaneMessage, Report};
use dpillar_wire::{BROADCAST, Colour, FlowHasher, Header, Kind, Steering, ip};
use nix::sys::signal::Signal;
use serde_json::Value;

const DISSECTOR: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/config/wireshark/dpillar.lua");
/// Where a frame has its type: the second byte of the fabric's header.
const TYPE_AT: usize = ethernet::LEN + 1;
/// A hello of DPillar(24,3), up to its seats.
const LARGE_HELLO: &str = "0018 03 01 00 02 0000012c 2328 0000 05 000000000000abcd \
                           0a4d0000 10 fd770000000000000000000000000000 40";

/// A train's reply and its request, a link query, its report, an echo that says where it stopped,
/// and the frames of a join.
const WRITTEN_MESSAGES: [(u8, &str); 9] = [
    (
        27,
        "01 00000007 00000008 03 05dc 00000000000000fe 01 02 00004e20",
    ),
    (27, "00 00000007 00000008 01 05dc"),
    (28, "00000009"),
    (
        29,
        "00000009 0000000000000001 0000000000000002 0000000000000003 0000000000000004 \
         01 01 03 0000000000000005 0000000000000006 00007530 ffffffff",
    ),
    (22, "00000009 02 01 00000004"),
    (30, "01 01 00000004 0000000000000002 0000000000000007"),
    (
        32,
        "0000000000000009 0000000000000007 00000000000000ef ffffffff 00000003 00000004 \
         000007d0 01 0000000000000008 00 01 05",
    ),
    (33, "0000000000000009 01 00000004 01 00000001 ffffffff"),
    (33, "0000000000000009 04"),
];

/// Each field's values in one frame, as tshark prints them.
type Fields = BTreeMap<String, Vec<String>>;

fn fabric() -> Fabric {
    Fabric::new(4, 2).unwrap()
}

/// What the switches saw of a lab's start, pings, TCP, faults, a drain, a goodbye, a retirement and
/// announcements. One server does not fold.
static FRAMES: LazyLock<Vec<Vec<u8>>> = LazyLock::new(|| {
    let lab = wired(fabric().n(), fabric().k(), CableSettings::default());
    let capture = Capture::with_control(&lab);
    let prefixes = ["0.0.0.0/0", "192.0.2.128/25", "::/0", "2001:db8::1/128"];
    let prefixes = Vec::from(prefixes.map(|it| it.parse().unwrap()));
    let announce = |it: &mut Config| {
        it.announce.accept = prefixes.clone();
        it.announce.prefixes = prefixes.clone();
    };
    for server in [Server(3), Server(6)] {
        lab.configure(server, announce).unwrap();
    }
    lab.configure(Server(2), |it| it.datapath.fold = false)
        .unwrap();
    lab.start(everyone(&lab)).unwrap();
    healthy(&lab);
    for ipv6 in [false, true] {
        lab.ping_all(&[Server(0), Server(2), Server(3)], ipv6)
            .unwrap();
        TcpConnection::open(
            &lab,
            Ends {
                ipv6,
                ..Ends::new(Server(0), Server(1))
            },
        )
        .unwrap();
    }
    succeeded(cli(&lab, Server(0), "traceroute 0:11"));
    for server in [Server(3), Server(5)] {
        lab.fail(LabPart::Server(server), FailureMode::Graceful)
            .unwrap();
    }
    // It comes back with an empty fault map, and has to ask.
    lab.repair(LabPart::Server(Server(5))).unwrap();
    assert!(!cli(&lab, Server(0), "traceroute 0:11").status.success());
    let retire = |it: &mut Config| it.members = it.members.without(&[Server(3)]).unwrap();
    lab.configure(Server(0), retire).unwrap();
    lab.signal(Server(0), Signal::SIGHUP).unwrap();
    eventually("the roster to change", || {
        lab.status(Server(0)).unwrap().servers_configured == 7
    });
    // It comes back with the roster that it started with, and has to ask.
    lab.stop(Server(5), Signal::SIGKILL).unwrap();
    lab.start([Server(5)]).unwrap();
    let mut frames = Vec::new();
    eventually("a frame of every type", || {
        frames.extend(capture.frames());
        one_of_each(&frames).len() >= 14
    });
    // Loss is answered by thousands of frames, so a few are written out instead.
    frames.extend(WRITTEN_MESSAGES.map(|(kind, body)| {
        let mut frame = control(kind, body);
        frame[24..32].copy_from_slice(&[0, 0, 0, 1, 0, 0, 0, 2]);
        frame
    }));
    frames
});

/// One frame with the long header of each type.
fn one_of_each(frames: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let mut types = BTreeSet::new();
    let long = frames.iter().filter(|frame| !fold::is_folded(frame));
    long.filter(|frame| types.insert(frame[TYPE_AT]))
        .cloned()
        .collect()
}

/// For each IP version, a folded proof and a folded data frame of each protocol.
fn one_of_each_folded() -> Vec<Vec<u8>> {
    let mut kinds = BTreeSet::new();
    let is_new = |frame: &&Vec<u8>| {
        FoldedView::parse(frame).is_ok_and(|it| {
            kinds.insert((it.packet.kind().0, it.packet.protocol, it.fields.hops == 0))
        })
    };
    FRAMES.iter().filter(is_new).cloned().collect()
}

/// Has tshark read frames, each given with its length on the wire. No frame may break the script.
fn dissect<'a>(frames: impl Iterator<Item = (&'a [u8], usize)>, options: &[&str]) -> Vec<Fields> {
    let words = |words: &[u32]| Vec::from_iter(words.iter().flat_map(|it| it.to_be_bytes()));
    let (mut pcap, mut count) = (words(&[0xa1b2_c3d4, 0x0002_0004, 0, 0, 65535, 1]), 0);
    for (frame, length) in frames {
        pcap.extend(words(&[0, 0, frame.len() as u32, length as u32]));
        pcap.extend(frame);
        count += 1;
    }
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(&pcap).unwrap();
    let mut tshark = Command::new("tshark");
    tshark.args(["-n", "-2", "-T", "json", "--no-duplicate-keys", "-X"]);
    tshark.arg(format!("lua_script:{DISSECTOR}")).args(options);
    let json = succeeded(tshark.arg("-r").arg(file.path()).output().unwrap());
    let error = json.lines().find(|line| line.contains("Lua Error"));
    assert_eq!(error, None);
    let packets: Vec<Value> = serde_json::from_str(&json).unwrap();
    assert_eq!(packets.len(), count);
    let flatten = |packet| {
        let mut fields = Fields::new();
        gather("", packet, &mut fields);
        fields
    };
    packets.iter().map(flatten).collect()
}

fn gather(name: &str, value: &Value, fields: &mut Fields) {
    match value {
        Value::Object(tree) => tree.iter().for_each(|(name, it)| gather(name, it, fields)),
        Value::Array(list) => list.iter().for_each(|it| gather(name, it, fields)),
        _ => {
            let values = fields.entry(name.replace("dpillar.", "")).or_default();
            // Releases of tshark differ in how they print a flag.
            let text = value.as_str().unwrap_or_default();
            values.push(text.replace("True", "1").replace("False", "0"));
            values.sort();
        }
    }
}

fn whole(frames: &[Vec<u8>]) -> impl Iterator<Item = (&[u8], usize)> {
    frames.iter().map(|frame| (&frame[..], frame.len()))
}

fn ports(seats: impl Iterator<Item = u8>) -> String {
    let ports = Vec::from_iter(seats.map(|seat| (u32::from(seat) + 1).to_string()));
    match ports.is_empty() {
        true => "none".into(),
        false => ports.join(" "),
    }
}

fn per_million(fraction: Option<f64>) -> u32 {
    fraction.map_or(u32::MAX, |fraction| (fraction * 1e6).round() as u32)
}

/// Asserts that tshark shows a frame as the daemon reads it.
fn assert_agrees(bytes: &[u8], fabric: Fabric, shown: &Fields) {
    let mut expected = Fields::new();
    macro_rules! expect {
        ($($name:literal: $value:expr),+ $(,)?) => {{
            $(expected.entry($name.into()).or_default().push($value.to_string());)+
        }};
    }
    let hex = |number: u64| format!("{number:#018x}");
    let header = Header::parse(&bytes[ethernet::LEN..]).unwrap().0;
    expect!(
        "colour": bytes[TYPE_AT + 1] & 1,
        "type": header.kind.0, "hops": header.hops, "length": header.length,
        "flow": format!("{:#010x}", header.flow), "src": header.source.0,
        "dst": header.destination.0, "src_name": fabric.name(header.source),
    );
    if header.destination != BROADCAST {
        expect!("dst_name": fabric.name(header.destination));
    }
    if header.kind.is_control() {
        let frame = Frame::decode(bytes, fabric, &Keyring::default()).unwrap();
        let signed = bytes[PAYLOAD_AT + 16];
        expect!("session": hex(frame.session), "counter": frame.counter, "signed": signed);
        if signed == 1 {
            let tag = &bytes[PAYLOAD_AT + usize::from(header.length) - 32..][..32];
            expect!("tag": Vec::from_iter(tag.iter().map(|it| format!("{it:02x}"))).join(":"));
        }
        if let Message::Challenge(nonce) | Message::Answer(nonce, _) = frame.message {
            expect!("nonce": hex(nonce));
        }
        if let Message::Hello(it) | Message::Answer(_, it) = frame.message
            && let Some(policy) = it.folding
        {
            expect!("hello.route_policy": hex(policy.0));
        }
        if let Message::Hello(it) | Message::Answer(_, it) = frame.message
            && let Some(digest) = it.roster
        {
            expect!("roster.digest": hex(digest));
        }
        match frame.message {
            Message::Challenge(_) => {}
            Message::Hello(it) | Message::Answer(_, it) => expect!(
                "hello.n": it.fabric.n(), "hello.k": it.fabric.k(), "hello.port": it.port.index(),
                "hello.leaving": u8::from(it.leaving), "hello.routing": it.routing.unwrap() as u8,
                "hello.stub": u8::from(it.stub),
                "hello.no_folded_udp": u8::from(it.no_folded_udp),
                "hello.knows_lanes": u8::from(it.knows_lanes),
                "hello.open": u8::from(it.fabric.is_open()),
                "hello.hold": it.hold.as_millis(), "hello.mtu": it.mtu,
                "hello.digest": hex(it.digest), "hello.ipv4": "10.77.0.0",
                "hello.ipv4_length": 16, "hello.ipv6": "fd77::", "hello.ipv6_length": 64,
                "hello.offers": ports(it.offers.iter()), "hello.reaches": ports(it.reaches.iter()),
            ),
            Message::Records(records) => records.iter().for_each(|it| {
                let name = match it.subject {
                    Subject::Switch(switch) => fabric.switch_name(switch),
                    Subject::Server(server) => fabric.name(server),
                };
                expect!(
                    "record.subject_name": name, "record.sequence": it.sequence,
                    "record.symptom": it.symptom.0, "record.of": ports(it.of.iter()),
                    "record.reaches": ports(it.reaches.iter()),
                );
            }),
            Message::Pages(pages) => pages.iter().for_each(|page| {
                expect!(
                    "page.origin_name": fabric.name(page.id.origin),
                    "page.number": page.id.number, "page.sequence": page.sequence,
                );
                for it in page.announcements.iter() {
                    let is_flagged = it.source != AnnouncementSource::PREFIXES;
                    expect!(
                        "page.prefix": it.prefix, "page.source": 1,
                        "page.not_forwarding": u8::from(is_flagged),
                    );
                }
            }),
            Message::Summary(hashes)
            | Message::PageSummary(hashes)
            | Message::RosterSummary(hashes) => hashes
                .iter()
                .for_each(|&it| expect!("summary.hash": hex(it))),
            Message::Probe { id, limit } => expect!("probe.id": id, "probe.limit": limit),
            Message::Roster(entries) => entries.iter().for_each(|entry| match entry {
                RosterEntry::Files(it) => {
                    expect!(
                        "roster.server_name": fabric.name(it.origin),
                        "roster.sequence": it.sequence, "members.servers": it.members.filled(),
                    );
                    for &server in it.members.absent() {
                        expect!("members.absent_name": fabric.name(server));
                    }
                }
                RosterEntry::Server(it) => expect!(
                    "roster.server_name": fabric.name(it.server), "roster.sequence": it.sequence,
                ),
            }),
            Message::JoinRequest(it) => {
                expect!(
                    "nonce": hex(it.nonce), "join.token": hex(it.token),
                    "roster.digest": hex(it.roster), "join.listened": it.listened.as_millis(),
                    "join.place": it.wanted.unwrap_or(BROADCAST).0,
                );
                for seats in it.seats {
                    expect!("join.seats": ports(seats.iter()));
                }
                for switch in it.heard.into_iter().flatten() {
                    expect!("join.heard_name": fabric.switch_name(switch));
                }
                it.fellows
                    .iter()
                    .for_each(|&token| expect!("join.fellow": hex(token)));
            }
            Message::JoinAnswer(it) => {
                expect!("nonce": hex(it.nonce));
                if let JoinVerdict::Replacing(place) = it.verdict {
                    expect!(
                        "join.verdict": 1, "join.place_name": fabric.name(place.server),
                        "join.first_nic": place.first_nic.index(),
                    );
                    for member in place.beside {
                        expect!("join.beside": member.unwrap_or(BROADCAST).0);
                    }
                }
            }
            Message::Counts(it) => expect!(
                "counts.folded": u8::from(it.folded), "counts.unfold": u8::from(it.unfold),
                "counts.colour": it.colour as u8, "counts.sent": it.sent,
                "counts.sent_bytes": it.sent_bytes,
                "counts.lost_length": it.lost_length.unwrap_or(0),
                "counts.blamed_loss": per_million(it.blamed_loss.map(f64::from)),
                "counts.incomplete": u8::from(it.incomplete),
                "counts.fresh_loss": u8::from(it.fresh_loss),
                "loss.in": per_million(Some(it.inbound_loss.fraction())),
            ),
            Message::Train(it) => {
                expect!(
                    "train.reply": u8::from(it.reply.is_some()), "train.check": it.check,
                    "train.number": it.number, "train.position": it.position,
                    "train.padded_to": it.padded_to,
                );
                if let Some(reply) = it.reply {
                    expect!(
                        "train.arrived": hex(reply.arrived),
                        "train.sending": reply.load.sending as u8,
                        "train.receiving": reply.load.receiving as u8,
                        "train.burst_loss": per_million(Some(reply.burst_loss.fraction())),
                    );
                }
            }
            Message::LinkQuery(id) => expect!("links.id": id),
            Message::LinkReport(it) => {
                expect!("links.id": it.id, "links.count": it.links.len());
                for rates in it
                    .ports
                    .iter()
                    .chain(it.links.iter().map(|link| &link.rates))
                {
                    expect!("links.sent": rates.sent, "links.received": rates.received);
                }
                for link in it.links {
                    expect!(
                        "links.port": link.port.index(), "links.seat": link.seat,
                        "loss.out": per_million(link.loss_out.map(f64::from)),
                        "loss.in": per_million(link.loss_in.map(f64::from)),
                    );
                }
            }
            Message::Echo(it) => expect!(
                "probe.id": it.id, "echo.hops": it.hops, "echo.arrival": it.arrival.index(),
                "echo.blocked": it.blocked.unwrap_or(BROADCAST).0,
            ),
        }
    } else if header.kind.0 == 1 {
        expect!("ip.dst": format!("10.77.0.{}", header.destination.0 + 1));
    } else {
        expect!("ipv6.dst": format!("fd77::{}", header.destination.0 + 1));
    }
    for (name, mut values) in expected {
        values.sort();
        assert_eq!(shown.get(&name), Some(&values), "{name} in {shown:?}");
    }
    // ICMP's own analysis misses the reply to a request that it sees at several hops.
    let mut notes = shown.get("_ws.expert.message").into_iter().flatten();
    assert!(notes.all(|it| it.starts_with("No response")), "{shown:?}");
}

/// The same for a folded frame.
fn assert_folded_agrees(bytes: &[u8], shown: &Fields) {
    let FoldedView { fields, packet, .. } = FoldedView::parse(bytes).unwrap();
    let one = |name: &str| shown.get(name).map(|values| values.join(" "));
    assert_eq!(one("folded").unwrap(), "1");
    assert_eq!(shown.contains_key("proof"), fields.hops == 0);
    if fields.hops == 0 {
        let mut inner = shown.clone();
        // Wireshark's TCP takes every proof for a retransmission of the last.
        inner.remove("_ws.expert.message");
        match FoldedProof::challenge_in(bytes) {
            Ok(Some(challenge)) => assert_agrees(challenge, fabric(), &inner),
            _ => assert_eq!(one("type"), None),
        }
        return;
    }
    let numbers = [
        packet.kind().0,
        fields.hops,
        fields.colour as u8,
        fields.tags.source,
        fields.tags.destination,
        fields.steering.lane.number(),
        fields.steering.is_ordered.into(),
    ];
    let names = [
        "type", "hops", "colour", "src_tag", "dst_tag", "lane", "ordered",
    ];
    assert_eq!(names.map(one), numbers.map(|it| Some(it.to_string())));
    for (name, address) in [
        ("src_name", packet.source),
        ("dst_name", packet.destination),
    ] {
        let server = Addressing::with_defaults(fabric()).server(address);
        assert_eq!(one(name), server.map(|it| fabric().name(it)), "{shown:?}");
    }
    let flow = format!("{:#010x}", FlowHasher::default().hash(&packet));
    let has_ports = [ip::TCP, ip::UDP].contains(&packet.protocol);
    assert_eq!(one("flow"), has_ports.then_some(flow));
}

/// An unsigned control frame from server 300 to server 5,000.
fn control(kind: u8, body: &str) -> Vec<u8> {
    let length = 17 + body.replace(' ', "").len() / 2;
    let text = format!(
        "020000000002 020000000001 88b5 01{kind:02x}0001 {length:04x} 00000000 0000012c 00001388 \
         0000000000000007 0000000000000009 00 {body}"
    );
    hex::decode(text.replace(' ', "")).unwrap()
}

#[test]
fn every_frame_of_a_lab_is_shown_as_the_daemon_reads_it() {
    let shown = dissect(whole(&FRAMES), &[]);
    for (frame, shown) in FRAMES.iter().zip(&shown) {
        if fold::is_folded(frame) {
            assert_folded_agrees(frame, shown);
        } else {
            assert_agrees(frame, fabric(), shown);
        }
        assert!(!shown.contains_key("unknown"), "{shown:?}");
    }
    for field in [
        "icmp.seq",
        "icmpv6.echo.sequence_number",
        "padding",
        "tag",
        "page.prefix",
        "hello.announcement_digest",
        "hello.number",
        "hello.route_policy",
        "proof",
        "src_tag",
    ] {
        assert!(shown.iter().any(|it| it.contains_key(field)), "no {field}");
    }
}

#[test]
fn folded_frames_show_their_tags_and_flows_and_other_ip_traffic_is_left_alone() {
    let address = |last| fold::FabricAddress::of([2, 0, 0, 0, 0, last].into(), 0x88b5);
    let tags = fold::Tags {
        source: 21,
        destination: 10,
    };
    let fields = fold::Fields {
        hops: 13,
        colour: Colour::Odd,
        tags,
        steering: Steering::from_bits(0x16),
    };
    let mut rng = fastrand::Rng::with_seed(1);
    let mut frame = |(kind, from, to)| {
        let datagram = [rng.u32(..).to_be_bytes(), [0, 8, 0, 0]].concat();
        let packet = ip::samples::packet(from, to, ip::UDP, &datagram);
        [
            &fold::header(address(1), address(2), kind, fields),
            &packet[..],
        ]
        .concat()
    };
    let ends = [
        (Kind::IPV4, "10.77.0.8", "10.77.0.9"),
        (Kind::IPV4, "10.76.0.1", "10.77.0.1"),
        (Kind::IPV6, "2001:db8::1", "fd77::2"),
    ];
    let folded = Vec::from_iter(ends.into_iter().cycle().take(60).map(&mut frame));
    let mut plain = ends.map(frame);
    for (frame, at) in plain.iter_mut().zip([0, 5, 6]) {
        frame[at] = 4;
    }
    let hello = FRAMES
        .iter()
        .find(|it| !fold::is_folded(it) && it[TYPE_AT] == 16);
    let frames = [&[hello.unwrap().clone()], &plain[..], &folded].concat();
    let shown = dissect(whole(&frames), &[]);
    for shown in &shown[1..=plain.len()] {
        assert!(
            !format!("{shown:?}").contains("dpillar") && shown.contains_key("udp.port"),
            "{shown:?}"
        );
        assert!(!shown.contains_key("folded"));
    }
    for (frame, shown) in folded.iter().zip(&shown[1 + plain.len()..]) {
        assert_folded_agrees(frame, shown);
    }
}

#[test]
fn messages_about_lanes_are_read_to_their_ends() {
    let steering = Steering::from_bits(0x15);
    let (lane, sequence) = (steering.lane, 77);
    let events = vec![
        Event::Lost { sequence },
        Event::Arrived {
            lane,
            sequence,
            at: 9,
        },
    ];
    let bodies = [
        Body::Probe {
            sent: 8,
            is_fresh: true,
        },
        Body::Answer {
            lane,
            sent: 8,
            arrived: 9,
        },
        Body::Report(Report { next: 70, events }),
    ];
    let frames = bodies.map(|body| {
        let message = LaneMessage { flow: 0xabc, body }.to_bytes();
        let mut header = Header::new(Kind::LANES, Server(1), Server(2), 0, message.len() as u16);
        header.steering = steering;
        [
            &control(3, "")[..ethernet::LEN],
            &header.to_bytes(),
            &message,
        ]
        .concat()
    });
    let expected = [
        "lanes.fresh=1 lanes.sent=8",
        "lanes.lane=5 lanes.sent=8 lanes.arrived=9",
        "lanes.next=70 lanes.event=128,5 lanes.sequence=77,77 lanes.arrived=9",
    ];
    for (shown, expected) in dissect(whole(&frames), &[]).iter().zip(expected) {
        for field in format!("lane=5 ordered=1 lanes.flow=0x00000abc {expected}").split(' ') {
            let (name, values) = field.split_once('=').unwrap();
            assert_eq!(shown[name].join(","), values, "{shown:?}");
        }
        assert!(!shown.contains_key("unknown") && !shown.contains_key("truncated"));
    }
}

#[test]
fn no_short_or_corrupt_folded_frame_breaks_the_script() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut frames = one_of_each(&FRAMES);
    for sample in one_of_each_folded() {
        let headers = &sample[..sample.len().min(200)];
        frames.extend((1..headers.len()).map(|length| headers[..length].to_vec()));
        frames.extend((0..100).map(|_| {
            let mut frame = headers.to_vec();
            frame[rng.usize(10..headers.len().min(110))] = rng.u8(..);
            frame
        }));
    }
    let shown = dissect(whole(&frames), &[]);
    assert!(shown.iter().any(|it| it.contains_key("proof")));
}

#[test]
fn a_large_fabric_of_a_later_release_is_read_on_any_ethertype() {
    let mut frames = [
        control(16, &format!("{LARGE_HELLO} 010280 000300 beef")),
        control(
            19,
            "09 02 beef  01 15 000001af 0000000000000003 63 000080 ffff7f beef",
        ),
        control(22, "00000001 02 01 00000004 beef"),
    ];
    frames.iter_mut().for_each(|frame| frame[13] = 0xb6);
    let decode_as = ["-d", "ethertype==0x88b6,dpillar"];
    let told = [&decode_as[..], &["-o", "dpillar.n:24", "-o", "dpillar.k:3"]].concat();
    for (frames, options) in [(&frames[..], &decode_as[..]), (&frames[1..], &told)] {
        for (frame, shown) in frames.iter().zip(dissect(whole(frames), options)) {
            assert_agrees(frame, Fabric::new(24, 3).unwrap(), &shown);
            assert!(shown["unknown"].iter().all(|it| it == "be:ef"));
        }
    }
}

#[test]
fn a_hello_says_where_the_other_nic_is() {
    let hello = format!("{LARGE_HELLO} 010280 000300  63 02 beef  01 05 000001af 01");
    let shown = &dissect(whole(&[control(16, &hello)]), &[])[0];
    assert_eq!(shown["hello.other_switch_name"], ["sw2:11.11"]);
    assert_eq!(shown["hello.other_contested"], ["1"]);
    assert_eq!(shown["unknown"], ["be:ef"]);
}

/// Each type of finding in DPillar(24,3), and some of what must be shown of it.
const FINDINGS: [(&str, &[(&str, &str)]); 15] = [
    (
        "01 09 00000001 01 000001af",
        &[("finding.port", "1"), ("finding.switch_name", "sw2:11.11")],
    ),
    (
        "02 0d 00000001 00 00000002 ffffffff",
        &[("finding.switch", "2")],
    ),
    ("03 04 0000000d", &[("finding.server_name", "0:0.1.1")]),
    ("04 08 00000001 00000002", &[("finding.place", "2")]),
    (
        "05 08 00000001 0000000c",
        &[("finding.place_name", "0:0.1.0")],
    ),
    (
        "06 10 00000001 0200000000aa 0200000000bb",
        &[("finding.mac", "02:00:00:00:00:aa 02:00:00:00:00:bb")],
    ),
    (
        "07 10 00000001 01 00000002 00 0200000000aa",
        &[
            ("finding.server", "1 2"),
            ("finding.mac", "02:00:00:00:00:aa"),
        ],
    ),
    ("08 08 00000001 00000002", &[("finding.switch", "1 2")]),
    ("09 0a 00000001 00 00000002 01", &[("finding.port", "0 1")]),
    (
        "0a 0f 02 0200000000aa 01 0006 02 01 0018 03",
        &[("setting.n", "24 6"), ("setting.k", "2 3")],
    ),
    (
        "0b 16 01 00000001 01 00000002 02 0a090000 10 02 0a4d0000 10",
        &[
            ("finding.server", "1 2"),
            ("setting.ipv4", "10.77.0.0 10.9.0.0"),
        ],
    ),
    ("0c 05 00000001 01", &[("finding.signed", "1")]),
    ("0d 08 00000001 00000002", &[("finding.server", "1 2")]),
    (
        "0e 12 00000001 01 00007530 00000064 00000002 01",
        &[
            ("loss.out", "30000"),
            ("loss.in", "100"),
            ("finding.partner", "2"),
            ("finding.recovering", "1"),
        ],
    ),
    ("0f 07 00000002 030001", &[("finding.seats", "1 2 17")]),
];

fn record_with(finding: &str) -> Vec<u8> {
    let length = 19 + finding.replace(' ', "").len() / 2;
    let fixed = "0000012c 0000000000000003 08 020000 000000";
    control(19, &format!("02 {length:02x} {fixed} {finding}"))
}

#[test]
fn every_type_of_finding_is_read_to_its_end() {
    let fabric = Fabric::new(24, 3).unwrap();
    let frames = FINDINGS.map(|(finding, _)| record_with(finding));
    let all = dissect(whole(&frames), &["-o", "dpillar.n:24", "-o", "dpillar.k:3"]);
    for (code, ((frame, shown), (_, fields))) in (1..).zip(frames.iter().zip(all).zip(FINDINGS)) {
        assert_agrees(frame, fabric, &shown);
        assert_eq!(shown["finding"], [code.to_string()]);
        assert!(!shown.contains_key("unknown"), "{shown:?}");
        for (name, values) in fields {
            assert_eq!(shown[*name].join(" "), *values, "{name} of type {code}");
        }
        let read = Frame::decode(frame, fabric, &Keyring::default()).unwrap();
        assert!(matches!(read.message, Message::Records(it) if it[0].findings.len() == 1));
    }
}

#[test]
fn a_short_frame_is_told_from_a_short_capture_at_every_length() {
    let frames = one_of_each(&FRAMES);
    let cuts = frames.iter().flat_map(|frame| {
        let end =
            PAYLOAD_AT + usize::from(Header::parse(&frame[ethernet::LEN..]).unwrap().0.length);
        (15..end).map(|length| (&frame[..length], frame.len()))
    });
    let short = cuts.clone().map(|(cut, _)| (cut, cut.len()));
    for shown in dissect(short, &[]) {
        assert!(shown.contains_key("truncated"), "{shown:?}");
    }
    for shown in dissect(cuts, &[]) {
        assert!(shown.contains_key("snapped"), "{shown:?}");
    }
}

#[test]
fn what_cannot_be_read_is_named() {
    let mut later = control(17, "0000000000000011");
    later[ethernet::LEN] = 2;
    let cases = [
        (later, "unknown_version"),
        (control(99, ""), "unknown_type"),
        (control(16, "0003 03 01"), "malformed"),
        (control(17, "0011"), "truncated"),
        (control(19, "01 0f 00000005"), "truncated"),
        (
            control(19, "01 04 00000005 0000000000000003 020202"),
            "truncated",
        ),
    ];
    let frames = cases.iter().map(|(frame, _)| (&frame[..], frame.len()));
    for ((_, error), shown) in cases.iter().zip(dissect(frames, &[])) {
        assert!(shown.contains_key(*error), "no {error}: {shown:?}");
    }
}

#[test]
fn no_corrupt_frame_breaks_the_script() {
    let (mut rng, mut samples) = (fastrand::Rng::with_seed(1), one_of_each(&FRAMES));
    samples.extend(FINDINGS.map(|(finding, _)| record_with(finding)));
    let corrupt = |sample: &Vec<u8>| {
        let mut frame = sample.clone();
        for _ in 0..3 {
            frame[rng.usize(TYPE_AT..sample.len().min(110))] = rng.u8(..);
        }
        frame
    };
    let frames: Vec<_> = samples.iter().cycle().take(3000).map(corrupt).collect();
    for options in [&[][..], &["-o", "dpillar.n:24", "-o", "dpillar.k:3"]] {
        let shown = dissect(whole(&frames), options);
        assert!(shown.iter().all(|it| it["version"] == ["1"]));
    }
}
