use std::error::Error;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::str::FromStr;

use dpillar::routing::{Hop, Move, Position, Router, Routing, UnknownRouting};
use dpillar::topology::{Fabric, Port, Server};

use super::{collect, owned};

pub fn run() {
    traits_and_fields();
    signatures();
    routings();
    moves();
    paths();
}

fn traits_and_fields() {
    implements!(Routing: Clone + Copy + Debug + Default + Display + PartialEq + Eq + Hash);
    implements!(Routing: FromStr<Err = UnknownRouting>);
    implements!(UnknownRouting: Clone + Debug + Display + Error + PartialEq + Eq);
    implements!(Move: Clone + Copy + Debug + Display + PartialEq + Eq + Hash);
    implements!(Hop: Clone + Copy + Debug + PartialEq + Eq);
    implements!(Router: Clone + Debug);
    implements!(Position: Clone + Copy + Debug);
    field!(Hop.kind: Move);
    field!(Hop.seat: u8);
    field!(Hop.server: Server);
}

fn signatures() {
    let _: fn(Routing) -> &'static str = Routing::as_str;
    let _: fn(Routing) -> bool = Routing::is_minimal;
    let _: fn(Routing, Routing) -> bool = Routing::works_with;
    let _: fn(Move) -> Port = Move::port;
    let _: fn(Move) -> Port = Move::arrival;
    let _: fn(&Hop) -> Port = Hop::port;
    let _: fn(&Position) -> Server = Position::server;
    let _: fn(Fabric, Routing) -> Router = Router::new;
    let _: fn(&Router, Routing) -> Router = Router::with_routing;
    let _: fn(&Router) -> Fabric = Router::fabric;
    let _: fn(&Router) -> Routing = Router::routing;
    let _: fn(&Router, Server) -> Position = Router::position;
    let _: fn(&Router, &Position, Server, u32) -> Option<Hop> = Router::next_hop;
    let _: fn(&Router, &Position, Server) -> u32 = Router::distance;
}

fn routings() {
    const ALL: &[Routing] = Routing::ALL;
    let known = [
        (Routing::MinEcmp, "min-ecmp"),
        (Routing::Min, "min"),
        (Routing::Sp, "sp"),
        (Routing::SpAnticlockwise, "sp-anticlockwise"),
    ];
    for (index, (routing, name)) in known.into_iter().enumerate() {
        assert_eq!((ALL[index], routing as usize), (routing, index));
        assert_eq!([routing.as_str(), &routing.to_string()], [name; 2]);
        assert_eq!(name.parse(), Ok(routing));
        assert_eq!(routing.is_minimal(), index < 2);
        assert_eq!(routing.works_with(Routing::Min), index < 2);
    }
    assert_eq!(Routing::default(), Routing::MinEcmp);
    assert!(Routing::from_str("none").is_err());
}

fn moves() {
    const ALL: [Move; 4] = Move::ALL;
    assert_eq!(ALL, [Move::A, Move::B, Move::C, Move::D]);
    for (index, step) in ALL.into_iter().enumerate() {
        let (letter, ports) = match step {
            Move::A => ("a", [Port::Left, Port::Right]),
            Move::B => ("b", [Port::Right, Port::Right]),
            Move::C => ("c", [Port::Right, Port::Left]),
            Move::D => ("d", [Port::Left, Port::Left]),
        };
        assert_eq!((step.to_string().as_str(), step as usize), (letter, index));
        assert_eq!([step.port(), step.arrival()], ports);
    }
}

fn paths() {
    let fabric = Fabric::new(4, 3).unwrap();
    let router = Router::new(fabric, Routing::Min);
    let (from, to) = (Server(0), Server(12));
    let at = router.position(from);
    assert_eq!((router.fabric(), router.routing()), (fabric, Routing::Min));
    assert_eq!((at.server(), router.distance(&at, to)), (from, 2));

    let path = collect::<Hop>(Router::path(&router, from, to, 0));
    assert_eq!((path.len(), path[1].server), (2, to));
    let Hop { kind, seat, .. } = path[0];
    let switch = fabric.cable(from, path[0].port()).0;
    let reached = (path[0].server, kind.arrival());
    assert_eq!(fabric.seated(switch, seat), reached);
    assert_eq!(router.next_hop(&at, to, 0), Some(path[0]));
    assert_eq!(router.next_hop(&at, from, 0), None);
    assert_eq!(collect(owned(Router::choices(&router, &at, to))), [path[0]]);
    let one_way = router.with_routing(Routing::Sp);
    assert_eq!(one_way.path(from, to, 0).count(), 4);
}
