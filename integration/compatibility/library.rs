//! The Rust names that the last release's manual and rustdoc examples show.

use std::error::Error;

use dpillar::analysis::{AllToAll, Direction};
use dpillar::routing::{Move, Router, Routing};
use dpillar::topology::{Addressing, Fabric, Port, Server};
use dpillar::wire::{Header, Kind};

type Outcome = Result<(), Box<dyn Error>>;

#[test]
fn topology() -> Outcome {
    let fabric = Fabric::new(4, 3)?;
    assert_eq!((fabric.server_count(), fabric.switch_count()), (24, 12));
    let server = fabric.parse_server("1:010")?;
    let (switch, seat) = fabric.cable(server, Port::Right);
    assert_eq!(fabric.switch_name(switch), "sw1:00");
    assert_eq!(fabric.seated(switch, seat), (server, Port::Right));
    let neighbors = fabric.neighbors(server, Port::Right);
    let names: Vec<_> = neighbors.map(|neighbor| fabric.name(neighbor)).collect();
    assert_eq!(names, ["1:000", "2:000", "2:010"]);

    let addressing = Addressing::with_defaults(fabric);
    assert_eq!(addressing.parse_server("1:010")?, server);
    assert_eq!(addressing.ipv4(server), Some("10.77.0.11".parse()?));
    assert_eq!(addressing.server("fd77::b".parse()?), Some(server));
    Ok(())
}

#[test]
fn routing() -> Outcome {
    let fabric = Fabric::new(4, 3)?;
    let (from, to) = (fabric.parse_server("0:000")?, fabric.parse_server("1:100")?);
    let hops = |routing| Router::new(fabric, routing).path(from, to, 0).count();
    assert_eq!((hops(Routing::Min), hops(Routing::Sp)), (2, 4));

    let router = Router::new(fabric, Routing::Min);
    let here = router.position(from);
    assert_eq!(router.distance(&here, to), 2);
    let hop = router.next_hop(&here, to, 0).unwrap();
    assert_eq!((hop.kind, hop.port()), (Move::A, Port::Left));
    assert_eq!(fabric.name(hop.server), "2:100");
    Ok(())
}

#[test]
fn wire() -> Outcome {
    let packet = b"an IP packet";
    let length = packet.len() as u16;
    let header = Header::new(Kind::IPV4, Server(0), Server(10), 0x1234, length);
    let padded = [&header.to_bytes()[..], &packet[..], &[0; 16][..]].concat();
    assert_eq!(Header::parse(&padded)?, (header, &packet[..]));
    Ok(())
}

#[test]
fn analysis() -> Outcome {
    let traffic = AllToAll::new(&Router::new(Fabric::new(16, 3)?, Routing::Min));
    assert_eq!(format!("{:.2}", traffic.mean_hops()), "2.72");
    assert_eq!(traffic.link_flows(Port::Right, Direction::Sending), 3116.0);
    Ok(())
}
