use std::fmt::Debug;
use std::hash::Hash;

use dpillar::analysis::{AllToAll, Direction};
use dpillar::routing::{Router, Routing};
use dpillar::topology::{Fabric, Port};

pub fn run() {
    implements!(AllToAll: Clone + Debug);
    implements!(Direction: Clone + Copy + Debug + PartialEq + Eq + Hash);
    signatures();
    directions();
    figures();
}

fn signatures() {
    let _: fn(Direction) -> &'static str = Direction::as_str;
    let _: fn(&Router) -> AllToAll = AllToAll::new;
    let _: fn(&AllToAll) -> &[u64] = AllToAll::lengths;
    let _: fn(&AllToAll) -> f64 = AllToAll::mean_hops;
    let _: fn(&AllToAll) -> f64 = AllToAll::mean_flow_hops;
    let _: fn(&AllToAll) -> f64 = AllToAll::non_minimal_share;
    let _: fn(&AllToAll, Port, Direction) -> f64 = AllToAll::link_flows;
    let _: fn(&AllToAll) -> f64 = AllToAll::max_link_flows;
    let _: fn(&AllToAll) -> f64 = AllToAll::abt;
    let _: fn(&AllToAll) -> f64 = AllToAll::abt_bound;
}

fn directions() {
    const BOTH: [Direction; 2] = Direction::BOTH;
    assert_eq!(BOTH, [Direction::Sending, Direction::Receiving]);
    for (index, direction) in BOTH.into_iter().enumerate() {
        let name = match direction {
            Direction::Sending => "sending",
            Direction::Receiving => "receiving",
        };
        assert_eq!((direction.as_str(), direction as usize), (name, index));
    }
}

fn figures() {
    let router = Router::new(Fabric::new(4, 2).unwrap(), Routing::MinEcmp);
    let traffic = AllToAll::new(&router);
    assert_eq!(traffic.lengths(), [1, 5, 2]);
    let figures = [
        (traffic.mean_hops(), 9.0 / 8.0),
        (traffic.mean_flow_hops(), 9.0 / 7.0),
        (traffic.non_minimal_share(), 0.0),
        (traffic.link_flows(Port::Left, Direction::Sending), 4.5),
        (traffic.max_link_flows(), 4.5),
        (traffic.abt(), 56.0 / 4.5),
        (traffic.abt_bound(), 56.0 / 4.5),
    ];
    for (found, right) in figures {
        assert!((found - right).abs() < 1e-9, "{found} is not {right}");
    }
}
