//! Chooses n and k for a number of servers.

use crate::analysis::partial::Figures;
use crate::routing::{Router, Routing};
use crate::topology::{Fabric, Membership};

/// The even numbers of ports on the switches that are commonly sold: of 5, 8, 16, 24 and 48.
const COMMON_PORTS: [u32; 5] = [4, 8, 16, 24, 48];
/// Small switches take many columns, whose exact link loads are slow to work out.
const WEIGHED_EXACTLY: u32 = 256;

/// The shapes to weigh when n is open: one for each common switch that can hold the servers.
pub fn candidates(servers: u32, k: Option<u32>) -> Vec<Fabric> {
    let shape = |n| match k {
        Some(k) => Fabric::new(n, k).ok(),
        None => Fabric::with_fewest_columns(n, servers),
    };
    let shapes = COMMON_PORTS.into_iter().filter_map(shape);
    let mut shapes: Vec<_> = shapes.filter(|it| it.server_count() >= servers).collect();
    if shapes.is_empty() {
        shapes.extend(k.and_then(|k| Fabric::with_fewest_ports(k, servers)));
    }
    shapes
}

/// The figures of each shape, in the same order.
pub fn weigh(shapes: &[Fabric], servers: u32, routing: Routing) -> Vec<Figures> {
    let figures = |&fabric: &Fabric| {
        let members = Membership::first(fabric, servers).ok()?;
        Figures::exact_up_to(WEIGHED_EXACTLY, &Router::new(fabric, routing), &members)
    };
    shapes.iter().filter_map(figures).collect()
}

/// The fewest switches, then the fewest columns, which have the shortest paths, and then the
/// smallest switches.
pub fn best(weighed: &[Figures]) -> Option<&Figures> {
    weighed.iter().min_by_key(|it| {
        let fabric = it.members.fabric();
        (it.switches, fabric.k(), fabric.n())
    })
}
