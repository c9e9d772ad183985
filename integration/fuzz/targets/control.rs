//! A series of control frames and folded proofs into a real node. The senders answer its
//! challenges, so a node without a key comes to trust them. One with a key gets the same frames, and
//! must not.

use std::time::Duration;

use dpillar_diagnostics::{Diagnostics, diagnose};
use dpillar_forwarding::{Decision, Forwarder};
use dpillar_protocol::Way;
use dpillar_protocol::joining::Applicant;
use dpillar_protocol::{LinkSample, Nic, Node, Output, PortSample, Settings, TrafficInput};
use dpillar_sim::{CableModel, Impairment, Sim, Switching, mac};
use dpillar_topology::{Fabric, Port, Server, Switch};
use dpillar_wire::auth::{Key, Keyring};
use dpillar_wire::control::{FoldedProof, Frame, Message};
use dpillar_wire::{DEFAULT_ETHERTYPE, fold};

/// A piece's options: its port, whether that is busy, and above these the time that passes first.
const RIGHT: u8 = 1;
const BUSY: u8 = 2;
const TIME_SHIFT: u8 = 2;

/// Traffic in which every count of what has been received has this value.
struct Traffic(u64);

impl TrafficInput for Traffic {
    fn port(&self, _: Port) -> PortSample {
        PortSample {
            received_bytes: self.0,
            ..PortSample::default()
        }
    }

    fn link(&self, _: Port, _: u8) -> LinkSample {
        LinkSample {
            received: [self.0; 2],
            ..LinkSample::default()
        }
    }
}

fn fabric() -> Fabric {
    Fabric::new(4, 2).unwrap()
}

fn node(keys: Vec<Key>) -> Node {
    let mut sim = Sim::new(fabric(), 0);
    sim.accept_all();
    let mut settings: Settings = sim.settings;
    settings.announce.prefixes = vec!["192.0.2.0/24".parse().unwrap()];
    settings.keyring.keys = keys;
    let mut node = Node::new(settings, [0; 32], Duration::ZERO);
    for port in Port::BOTH {
        let (mac, mtu) = (mac(Server(0), port), 1500);
        node.set_nic(
            port,
            Some(Nic {
                mac,
                mtu,
                fold_obstacle: None,
                takes_folded_udp: true,
            }),
            Duration::ZERO,
        );
    }
    node
}

fn decode(bytes: &[u8]) -> Option<Frame> {
    Frame::decode(bytes, fabric(), &Keyring::default()).ok()
}

fn encode(frame: &Frame) -> Vec<u8> {
    let bytes = frame.encode(fabric(), DEFAULT_ETHERTYPE, &Keyring::default());
    bytes.to_vec()
}

pub fn run(input: &[u8]) {
    let (mut open, mut keyed) = (node(Vec::new()), node(vec![Key::new([0xa7; 32])]));
    let (mut now, mut deadline) = (Duration::ZERO, Duration::ZERO);
    let mut traffic = Traffic(0);
    let macs = Port::BOTH.map(|port| mac(Server(0), port));
    let mut applicant = Applicant::new(Keyring::default(), macs, Some("1:10".into()), 0, now);
    for (options, bytes) in super::pieces(input) {
        let port = Port::BOTH[usize::from(options & RIGHT)];
        now += Duration::from_millis(u64::from(options >> TIME_SHIFT).pow(2) / 4);
        while deadline < now {
            deadline = tick(&mut open, deadline);
        }
        traffic.0 += u64::from(options & BUSY);
        open.measure_loss(&traffic, now);
        receive(&mut open, port, bytes, now);
        let frame = decode(bytes);
        if let Some(frame) = &frame {
            assert_eq!(decode(&encode(frame)).as_ref(), Some(frame));
        }
        for output in open.outputs().collect::<Vec<_>>() {
            if let Output::Send(_, sent) = output
                && let Message::Challenge(nonce) = decode(&sent).unwrap().message
                && let Some(mut frame) = frame.clone()
                && let Message::Hello(hello) = frame.message
            {
                frame.message = Message::Answer(nonce, hello);
                open.receive(port, &encode(&frame), now);
            }
        }
        deadline = tick(&mut open, now);
        applicant.receive(port.index(), bytes, now);
        assert!(applicant.frames(now).iter().all(|frame| frame.len() < 1000));
        receive(&mut keyed, port, bytes, now);
        let harmless = |output| matches!(output, Output::Dropped(_) | Output::Stalled(_));
        assert!(keyed.outputs().all(harmless));
    }
    inspect(&mut open, now);
}

fn receive(node: &mut Node, port: Port, bytes: &[u8], now: Duration) {
    match fold::is_folded(bytes) {
        true => node.receive_folded(port, bytes, now),
        false => node.receive(port, bytes, now),
    }
}

fn tick(node: &mut Node, now: Duration) -> Duration {
    node.measure_loss(&CableModel::new(fabric(), 0).counters(Server(0)), now);
    let deadline = node.tick(now);
    assert!(deadline > now, "the node would spin");
    deadline
}

/// Whatever it has come to believe, it can report and route, and its tables fit the fabric.
fn inspect(node: &mut Node, now: Duration) {
    let fabric = fabric();
    let subjects = fabric.switch_count() + fabric.server_count();
    assert!(node.faults().len() as u32 <= subjects * fabric.n());
    let reports = Diagnostics(node.view(now));
    assert!(node.members().contains(Server(0)) && reports.disagreements().len() <= 2);
    assert!(reports.neighbors().len() as u32 <= 2 * (fabric.n() - 1));
    assert!(
        Port::BOTH
            .iter()
            .all(|&port| reports.problems(port).len() < 12)
    );
    assert!(reports.unfolded_links().len() <= reports.neighbors().len());
    assert!(diagnose(node.faults(), Server(0)).unreachable_count <= 8);
    let (own, table) = (reports.own_routes(), node.route_table());
    assert_eq!(own.list(table).routes.len(), table.entries().len());
    assert!(own.status(table).warnings.len() < 8);
    for server in fabric.servers() {
        let mut addresses = table.addressing().addresses(server);
        assert!(addresses.all(|it| table.destination(it, 0) == Some(server)));
    }
    let mut forwarder = Forwarder::new(node.fib().clone());
    for to in fabric.servers().skip(1) {
        let decided = (0..10).any(|_| {
            forwarder.run_searches();
            forwarder.decide(to, 0, 0) != Decision::Pending
        });
        assert!(decided);
    }
}

/// A folded proof for server 0 again, as for the least MTU.
fn without_padding(proof: &[u8]) -> Option<FoldedProof> {
    let challenge = decode(FoldedProof::challenge_in(proof).ok()??)?;
    let packet = fold::FoldedView::parse(proof).ok()?.packet;
    let wrapped = FoldedProof::wrap(&encode(&challenge), packet.source, packet.destination, 0);
    wrapped.filter(|_| challenge.header.destination == Server(0))
}

/// What server 0 hears while the fabric starts, announces, drains, probes, retires a server,
/// fails, replaces it, loses frames and is miswired.
pub fn seeds() -> Vec<Vec<u8>> {
    let (fabric, mut sim) = (fabric(), Sim::new(fabric(), 0));
    sim.log = Some(Vec::new());
    sim.accept_all();
    sim.start_all();
    let prefixes = ["192.0.2.0/24", "2001:db8::1/128", "::/0"].map(|it| it.parse().unwrap());
    for server in [0, 3, 6].map(Server) {
        sim.announce(server, prefixes);
    }
    sim.with(Server(1), |node, _| node.set_drained(true));
    for to in fabric.servers() {
        sim.with(to, |node, now| {
            node.probe(Way::hashed(Server(0), 0), 1, 64, now)
        });
        sim.with(Server(0), |node, now| {
            node.probe(Way::hashed(to, 0), 1, 64, now)
        });
        sim.with(to, |node, now| node.query_links(Server(0), 1, now));
        sim.with(Server(0), |node, now| node.query_links(to, 1, now));
    }
    let mut smaller = sim.settings.clone();
    smaller.identity = Server(1);
    smaller.members = smaller.members.without(&[Server(7)]).unwrap();
    sim.with(Server(1), |node, now| node.reconfigure(smaller, now));
    sim.kill(Server(6));
    sim.run(Duration::from_millis(400));
    sim.start(Server(0));
    sim.run(Duration::from_millis(200));
    sim.with(Server(1), |node, now| node.retire(Server(6), now).unwrap());
    sim.apply(Server(6), None);
    while sim.run_applicants(Applicant::INTERVAL).is_empty() {
        assert!(
            sim.now < Duration::from_secs(20),
            "the applicant gets no answer"
        );
    }
    let lossy = Impairment {
        inbound: 0.2,
        ..Impairment::default()
    };
    sim.cables
        .impairments
        .insert((Server(0), Port::Right), lossy);
    sim.run(Duration::from_millis(900));
    sim.switching.join(Switch(0), Switch(1));
    sim.set_mac((Server(3), Port::Left), mac(Server(1), Port::Left));
    sim.run(Duration::from_millis(800));
    sim.switching = Switching::new(fabric);
    for server in [2, 3].map(Server) {
        for port in Port::BOTH {
            let wrong = fabric.cable(server, port.other()).0;
            sim.switching.plug_into((server, port), wrong);
        }
    }
    sim.run(Duration::from_millis(1100));
    let heard = |(from, output)| {
        let (port, bytes) = match output {
            Output::Send(port, frame) | Output::SendFolded { port, frame, .. } => (port, frame),
            _ => return None,
        };
        let switch = fabric.cable(from, port).0;
        let on_it = |&own: &Port| from != Server(0) && fabric.cable(Server(0), own).0 == switch;
        let arrival = Port::BOTH.into_iter().find(on_it)?;
        let options = arrival.index() as u8 | 7 << TIME_SHIFT;
        // Padding would leave no room in an input for anything else.
        if fold::is_folded(&bytes) {
            let segments = without_padding(&bytes)?.segments()?;
            return Some(segments.map(|it| super::piece(options, &it)).concat());
        }
        let mut frame = decode(&bytes)?;
        match &mut frame.message {
            Message::Train(train) if train.number > 1 => return None,
            Message::Train(train) => train.padded_to = 1,
            _ => {}
        }
        Some(super::piece(options, &encode(&frame)))
    };
    let pieces: Vec<_> = sim.log.into_iter().flatten().filter_map(heard).collect();
    let series = pieces.windows(40).step_by(10);
    series.map(<[_]>::concat).collect()
}
