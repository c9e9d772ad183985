//! Decides whether this server's two cables lead to each other's switches, beyond doubt.
//!
//! A switch is known by the servers that are heard on it, and not by the NIC that each takes itself
//! for. So the answer holds however many of those have left and right swapped too.

use dpillar_topology::{Membership, Port};

use crate::neighbors::Neighbors;
use crate::neighbors::wiring::{self, Mismatch};
use crate::settings::Settings;

/// `was_so` is the last answer.
pub fn are_swapped(
    settings: &Settings,
    neighbors: &Neighbors,
    members: &Membership,
    was_so: bool,
) -> bool {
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
    let on_left = members.nics_on(neighbors[Port::Left].switch);
    let Some(twin) = on_left
        .map(|(server, _)| server)
        .find(|&it| belongs(it, Port::Right))
    else {
        return true;
    };
    // With two columns a server has a twin on the same two switches, and to have the twin's file
    // looks like a swap. So each server that is heard is noted, and whether it seems swapped too.
    let judged = |port: Port| {
        let switch = neighbors[port.other()].switch;
        claims(port).map(move |claim| (claim.server, claim.switch() != switch))
    };
    let heard = Port::BOTH.into_iter().flat_map(judged);
    let (of_twin, others): (Vec<_>, Vec<_>) = heard.partition(|&(server, _)| server == twin);
    match of_twin.first() {
        None => false,
        // Of two servers that are alone, either may change sides, but only one must.
        Some(_) if others.is_empty() => members.count() == 2 && me > twin,
        // The two files may be exchanged, unless the same mistake was made on other servers.
        Some((_, true)) => was_so || others.iter().any(|&(_, is_swapped)| is_swapped),
        Some((_, false)) => true,
    }
}
