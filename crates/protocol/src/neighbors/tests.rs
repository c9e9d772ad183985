use dpillar_topology::Server;

use super::NeighborEvent;
use crate::fixture::{self, PORT, Pair};

#[test]
fn a_link_comes_up_by_the_handshake_and_goes_down_after_the_hold_time() {
    let Pair { mut one, .. } = fixture::linked_pair();
    let changed = NeighborEvent::LinkChanged(Server(1));
    assert!(one.neighbors.take_events().contains(&changed));
    let (_, peer) = one.neighbors[PORT].linked_peers().next().unwrap();
    let expires = peer.heard + one.cx.settings.timers.hold();
    assert_eq!(one.neighbors[PORT].adjacencies().senders.len(), 2);

    while one.cx.now < expires {
        assert!(!one.neighbors[PORT].links.is_alone());
        one.step(Vec::new());
    }
    assert!(one.neighbors.take_events().contains(&changed));
    assert!(one.neighbors[PORT].adjacencies().senders.is_empty());
}
