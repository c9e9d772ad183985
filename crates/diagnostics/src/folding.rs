//! Reports which of this server's links fold, and why the others do not.
//!
//! A link that does not fold is slower, but carries all its traffic. So this is no
//! [problem](crate::problem), and leaves the server healthy.

use dpillar_protocol::neighbors::{Framing, Link, Peer, PortNeighbors};
use dpillar_protocol::{FoldObstacle, FoldState, LinkState};
use dpillar_topology::{Port, Server};
use serde::{Deserialize, Serialize};

use crate::Diagnostics;
use crate::findings::server_list;

/// Whether a link that is up folds this server's frames, or else why not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LinkFolding {
    Folded,
    /// The link folds, except for the packets of routed prefixes.
    RoutesDiffer,
    /// The link folds, except for UDP, which the neighbour's kernel cannot take.
    NoUdp,
    Unproved,
    TurnedOff,
    NotAsked,
    /// This server's NIC cannot take folded frames.
    Nic,
    SharedAddress,
    NotCrossing,
    DataLost,
}

/// The links of one port that do not fold all their traffic, for one and the same cause.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct UnfoldedLinks {
    pub port: Port,
    pub neighbors: Vec<String>,
    pub cause: LinkFolding,
    /// The neighbours, the cause and its cure, in one sentence.
    pub text: String,
}

impl LinkFolding {
    pub const ALL: [Self; 10] = [
        Self::Folded,
        Self::RoutesDiffer,
        Self::NoUdp,
        Self::Unproved,
        Self::TurnedOff,
        Self::NotAsked,
        Self::Nic,
        Self::SharedAddress,
        Self::NotCrossing,
        Self::DataLost,
    ];

    pub fn label(self) -> &'static str {
        match self {
            Self::Folded => "folded",
            Self::RoutesDiffer => "routes_differ",
            Self::NoUdp => "no_udp",
            Self::Unproved => "unproved",
            Self::TurnedOff => "turned_off",
            Self::NotAsked => "not_asked",
            Self::Nic => "nic",
            Self::SharedAddress => "shared_address",
            Self::NotCrossing => "not_crossing",
            Self::DataLost => "data_lost",
        }
    }

    /// Whether the frames of TCP between servers' own addresses are folded.
    pub fn is_folded(self) -> bool {
        matches!(self, Self::Folded | Self::RoutesDiffer | Self::NoUdp)
    }

    /// `None` unless the link is up.
    pub(crate) fn of_link(heard: &PortNeighbors, link: &Link) -> Option<Self> {
        let peer = heard
            .peer_of(link)
            .filter(|_| link.state == LinkState::Up)?;
        Some(Self::of_peer(heard, peer))
    }

    fn of_peer(heard: &PortNeighbors, peer: &Peer) -> Self {
        match peer.folding.state {
            FoldState::Folded if !heard.shares_route_policy(peer) => Self::RoutesDiffer,
            FoldState::Folded if peer.hello.no_folded_udp => Self::NoUdp,
            state => state.into(),
        }
    }
}

impl From<FoldState> for LinkFolding {
    fn from(state: FoldState) -> Self {
        match state {
            FoldState::Folded => Self::Folded,
            FoldState::Unproved => Self::Unproved,
            FoldState::TurnedOff => Self::TurnedOff,
            FoldState::Obstacle(_) => Self::Nic,
            FoldState::NotAsked => Self::NotAsked,
            FoldState::SharedAddress => Self::SharedAddress,
            FoldState::NotCrossing => Self::NotCrossing,
            FoldState::DataLost => Self::DataLost,
        }
    }
}

impl Diagnostics<'_> {
    /// The links that are up and do not fold all their traffic, grouped by port and by cause.
    pub fn unfolded_links(&self) -> Vec<UnfoldedLinks> {
        let mut groups: Vec<((Port, LinkFolding, String), Vec<Server>)> = Vec::new();
        for heard in self.neighbors.ports() {
            for (id, peer) in heard.linked_peers() {
                let cause = LinkFolding::of_peer(heard, peer);
                if cause == LinkFolding::Folded {
                    continue;
                }
                let key = (heard.port, cause, explanation(peer, cause));
                match groups.iter_mut().find(|(other, _)| *other == key) {
                    Some((_, servers)) => servers.push(id.server),
                    None => groups.push((key, vec![id.server])),
                }
            }
        }
        let fabric = self.fabric();
        let describe = |((port, cause, explanation), servers): (_, Vec<_>)| UnfoldedLinks {
            port,
            neighbors: servers.iter().map(|&server| fabric.name(server)).collect(),
            cause,
            text: format!("to {}: {explanation}", server_list(fabric, &servers)),
        };
        groups.into_iter().map(describe).collect()
    }
}

/// Why the link to a peer does not fold all its traffic, and the cure.
fn explanation(peer: &Peer, cause: LinkFolding) -> String {
    let text = match peer.folding.state {
        FoldState::Folded if cause == LinkFolding::NoUdp => {
            "UDP is not folded, since the neighbour's kernel would drop merged datagrams: upgrade it to Linux 6.2 or later"
        }
        FoldState::Folded => {
            "routed prefixes are not folded, since `routes` or `announce.accept` differs there: make them the same"
        }
        FoldState::Unproved => "no folded proof has been answered yet",
        FoldState::TurnedOff => "datapath.fold is false here",
        FoldState::NotAsked => {
            "the neighbour does not ask for folded frames: upgrade it, or see its `status` for its datapath.fold and its NIC"
        }
        FoldState::Obstacle(FoldObstacle::Lro) => {
            "this NIC merges packets for good, and the daemon cannot stop it: try `ethtool -K NIC lro off`"
        }
        FoldState::Obstacle(FoldObstacle::BigTcp) => {
            "this NIC's GRO merges packets beyond 64 KiB: lower its gro_max_size and gro_ipv4_max_size to 65536"
        }
        FoldState::SharedAddress => {
            "two NICs on this switch happen to have the same fabric address: give one another MAC address"
        }
        FoldState::NotCrossing => return not_crossing(peer),
        FoldState::DataLost => {
            "folded data was lost and test frames were not, so folding is held back for a time: look for port security that limits source addresses, a filter on IP traffic, or broken TSO"
        }
    };
    text.into()
}

fn not_crossing(peer: &Peer) -> String {
    let frames = match Vec::from_iter(peer.folding.failed())[..] {
        [Framing::FoldedIpv4] => "folded IPv4 frames",
        [Framing::FoldedIpv6] => "folded IPv6 frames",
        _ => "folded frames",
    };
    format!(
        "{frames} do not cross: look for port security, a spoof check, br_netfilter on a bridge, or broken TSO (`ethtool -K NIC tso off`)"
    )
}
