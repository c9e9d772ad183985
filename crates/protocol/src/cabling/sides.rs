//! Decides whether this server's two cables lead to each other's switches, beyond doubt.
//!
//! A switch is known by the servers that are heard on it, and not by the NIC that each takes itself
//! for. So the answer holds however many of those have left and right swapped too.

use dpillar_topology::{Membership, Port, Server};

use crate::neighbors::Neighbors;
use crate::neighbors::wiring::{self, Mismatch};
use crate::settings::Settings;

pub fn are_swapped(settings: &Settings, neighbors: &Neighbors, members: &Membership) -> bool {
    if neighbors
        .ports()
        .iter()
        .all(|port| port.links.mismatched_nics == 0)
    {
        return false;
    }
    let me = settings.identity;
    let belongs = |server, port: Port| {
        server != me && wiring::seat_on(settings.fabric(), neighbors[port].switch, server).is_some()
    };
    let claims = |port: Port| neighbors[port].heard();
    let leads_to_the_other_switch = |port: Port| {
        let is_stranger =
            |server, hello| wiring::seat(settings, port, server, &hello) == Err(Mismatch::Settings);
        claims(port).all(|it| !is_stranger(it.server, it.hello) && belongs(it.server, port.other()))
            && (claims(port).next().is_some() || !members.needs_cable(me, port.other()))
    };
    if !Port::BOTH.into_iter().all(leads_to_the_other_switch) {
        return false;
    }
    // With two columns, a server has a twin on the same two switches. Unless that is heard, this
    // server may be in its place with the wrong file.
    let on_left = members.nics_on(neighbors[Port::Left].switch);
    let twin = on_left
        .map(|(server, _)| server)
        .find(|&it| belongs(it, Port::Right));
    let heard = || {
        Port::BOTH
            .into_iter()
            .flat_map(claims)
            .map(|claim| claim.server)
    };
    let is_twin = |server: Server| Some(server) == twin;
    match twin {
        Some(_) if !heard().any(is_twin) => false,
        // Of two servers that are alone, either may change sides, but only one must.
        Some(twin) if heard().all(is_twin) => members.count() == 2 && me > twin,
        _ => true,
    }
}
