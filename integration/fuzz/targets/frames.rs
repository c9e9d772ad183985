//! A data frame, as a worker checks it, delivers it or answers it with an ICMP error.

use std::sync::{Arc, LazyLock};

use dpillar_forwarding::{Decision, Fib, Forwarder, Time};
use dpillar_protocol::StaticRoute;
use dpillar_sim::{Sim, mac};
use dpillar_topology::{Fabric, Port, Server};
use dpillar_wire::ip::{IcmpError, Packet};
use dpillar_wire::lanes::{Body, Event, LaneMessage, Report};
use dpillar_wire::{FrameView, Header, Kind, MAX_HOPS, ip};

const GATEWAY: Server = Server(1);

/// Server 0 of a healthy fabric.
static FIB: LazyLock<Arc<Fib>> = LazyLock::new(|| {
    let (mut sim, mut fib) = (Sim::new(Fabric::new(4, 2).unwrap(), 0), None);
    let (prefix, via) = ("192.0.2.0/24".parse().unwrap(), GATEWAY);
    sim.settings.routes = vec![StaticRoute {
        prefix,
        via: vec![via],
    }];
    sim.start_all();
    sim.with(Server(0), |node, _| fib = Some(node.fib().clone()));
    fib.unwrap()
});

pub fn run(frame: &[u8]) {
    let admitted = |view: &FrameView| FIB.check_arrival(Port::Right, view).is_ok();
    let Some(view) = FrameView::parse(frame).ok().filter(admitted) else {
        return;
    };
    let (header, payload) = (view.header(), view.payload());
    let rewritten = [&header.to_bytes(), payload].concat();
    assert_eq!(Header::parse(&rewritten), Ok((header, payload)));
    if let Some(message) = LaneMessage::parse(payload) {
        assert_eq!(LaneMessage::parse(&message.to_bytes()), Some(message));
    }
    if header.destination != FIB.identity() {
        assert!(header.hops < MAX_HOPS);
        let (mut forwarder, ends) = (
            Forwarder::new(FIB.clone()),
            [header.source, header.destination],
        );
        let in_lane = forwarder.decide_in_lane(ends, header.steering.lane, header.hops, Time::ZERO);
        let decision =
            in_lane.unwrap_or(forwarder.decide(header.destination, header.flow, header.hops));
        assert_ne!(decision, Decision::Unreachable);
    } else if let Ok(packet) = FIB.check_delivery(&header, payload) {
        let owner = |address| FIB.routes.addressing().server(address);
        assert_eq!(owner(packet.destination), Some(FIB.identity()));
        assert_eq!(owner(packet.source).unwrap_or(GATEWAY), header.source);
    }
    ip::mark_congestion(&mut payload.to_vec());
    let Some(packet) = Packet::parse(payload) else {
        return;
    };
    assert_ne!(FIB.destination(&packet, 0), Ok(FIB.identity()));
    let (mut buffer, error) = ([0; _], IcmpError::TooBig { mtu: 1400 });
    if let Some(length) = packet.write_error(error, packet.destination, &mut buffer) {
        let reply = Packet::parse(&buffer[..length]).unwrap();
        assert!(payload.starts_with(reply.quoted().unwrap()));
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let fabric = FIB.router.fabric();
    let neighbor = fabric.neighbors(Server(0), Port::Right).next().unwrap();
    let switch = fabric.cable(Server(0), Port::Right).0;
    let on_it = |&port: &Port| fabric.cable(neighbor, port).0 == switch;
    let port = Port::BOTH.into_iter().find(on_it).unwrap();
    let macs = [mac(Server(0), Port::Right), mac(neighbor, port)].map(|mac| mac.octets());
    let events = vec![Event::Lost { sequence: 5 }];
    let body = Body::Report(Report { next: 9, events });
    let report = LaneMessage { flow: 9, body }.to_bytes();
    let mut frames = Vec::new();
    for (kind, icmp) in [(Kind::IPV4, ip::ICMP), (Kind::IPV6, ip::ICMPV6)] {
        let packet = |protocol, body: &[u8]| super::packet(kind == Kind::IPV6, protocol, body);
        let datagram = packet(ip::UDP, &[7; 30]);
        let error = packet(icmp, &[&[3; 8], &datagram[..]].concat());
        let packets = [
            (kind, 0, &datagram),
            (kind, 5, &datagram),
            (kind, 0, &error),
        ];
        for (kind, to, packet) in packets.into_iter().chain([(Kind::LANES, 0, &report)]) {
            let header = Header::new(kind, Server(1), Server(to), 9, packet.len() as u16);
            let frame = [
                macs.as_flattened(),
                &[0x88, 0xb5],
                &header.to_bytes(),
                packet,
            ]
            .concat();
            let view = FrameView::parse(&frame).unwrap();
            assert_eq!(view.header(), header);
            FIB.check_arrival(Port::Right, &view).unwrap();
            frames.push(frame);
        }
    }
    frames
}
