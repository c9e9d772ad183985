//! The places of a fabric in which a further server can be cabled.

use dpillar_topology::{MAX_JOINED, Membership, PerPort, Port, Server};

/// The first free place in the fill order that has a member on one of its switches.
pub fn next_place(members: &Membership) -> Option<Server> {
    free_places(members).find(|&place| beside(members, place) != [None; 2])
}

/// The places that no member has and that a server may join in, in the fill order.
pub fn free_places(members: &Membership) -> impl Iterator<Item = Server> {
    let fabric = members.fabric();
    let mut gaps = Vec::from_iter(members.absent().iter().map(|&it| fabric.rank(it)));
    gaps.sort_unstable();
    let ranks = gaps
        .into_iter()
        .chain(members.filled()..fabric.server_count());
    let allowed = ranks.take_while(|&rank| rank < MAX_JOINED);
    allowed.map(move |rank| fabric.at_rank(rank))
}

/// Another member on each switch of a place.
pub fn beside(members: &Membership, place: Server) -> PerPort<Option<Server>> {
    Port::BOTH.map(|port| {
        let nics = members.nics_on(members.fabric().cable(place, port).0);
        nics.map(|(member, _)| member)
            .find(|&member| member != place)
    })
}
