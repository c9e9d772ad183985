//! What a node hands back to its caller: frames to send, and events to log or count.

use std::time::Duration;

use bytes::Bytes;
use dpillar_forwarding::DropReason;
use dpillar_topology::{PerPort, Port, Server};
use dpillar_wire::Mac;
use dpillar_wire::control::{Echo, LinkReport};
use serde::{Deserialize, Serialize};

use crate::neighbors::FoldState;

/// One frame or event, as taken from `Node::outputs`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Output {
    /// A whole Ethernet frame to send on this port.
    Send(Port, Bytes),
    /// The same, but with the priority of data, so that it waits where data does.
    SendAsData(Port, Bytes),
    /// A whole folded frame of TCP, for the port's NIC to sum and to cut into segments with this
    /// much payload.
    SendFolded {
        port: Port,
        frame: Bytes,
        segment_size: u16,
    },
    /// A control frame, or a part of what it carried, was dropped.
    Dropped(DropReason),
    /// A control frame was not acted on, though nothing was wrong with it. For instance, its sender
    /// has not finished the handshake, or does not belong on this switch.
    Ignored,
    /// A link came up, or stopped being up.
    Link {
        port: Port,
        neighbor: Server,
        state: LinkState,
        /// Whether the change is no failure: the neighbour said goodbye or is no longer a member,
        /// or this server is still settling.
        is_graceful: bool,
    },
    /// A link that is up does not fold, for a new cause that needs an operator.
    Unfolded {
        port: Port,
        neighbor: Server,
        state: FoldState,
    },
    /// A neighbour has answered a challenge with this nonce.
    Answered(u64),
    /// The node was run this much later than its deadline.
    Stalled(Duration),
    /// The membership in force has changed, and now has this many servers.
    Resized(u32),
    /// The NICs with these addresses are cabled to each other's switches, and should change ports.
    Swapped(PerPort<Option<Mac>>),
    /// The answer to a probe, or to a link query that could not reach its destination.
    Echo { from: Server, echo: Echo },
    /// The answer to a link query.
    LinkReport(LinkReport),
    /// A check of this port's cable has ended.
    Checked(Port, CheckVerdict),
    /// This port's cable was lossy, and no longer counts as that.
    CableCleared(Port),
}

/// The state of a link, as this end sees it. Data is sent only over a link that is `Up`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LinkState {
    Up,
    /// The neighbour is not heard, or has said goodbye.
    #[default]
    Down,
    /// The neighbour is heard, but does not hear this server or will not use the link.
    OneWay,
    /// The link is held down, because it has failed too often lately.
    Damped,
    /// Small frames pass but full ones do not.
    SmallMtu,
    /// Broadcast frames pass but unicast ones do not.
    BlackHole,
    /// Two NICs claim the seat, or one end of the link shares its MAC address with another NIC.
    Duplicate,
}

/// How a check of a cable ended. Where its two directions differ, the later variant counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum CheckVerdict {
    /// The cable loses less than the threshold.
    Clean,
    /// A partner stopped answering.
    Abandoned,
    /// Whatever was lost, a full queue explains it.
    Congested,
    /// The cable itself loses frames.
    Lossy,
}

impl LinkState {
    pub const ALL: [Self; 7] = [
        Self::Up,
        Self::Down,
        Self::OneWay,
        Self::Damped,
        Self::SmallMtu,
        Self::BlackHole,
        Self::Duplicate,
    ];

    pub fn label(self) -> &'static str {
        match self {
            Self::Up => "up",
            Self::Down => "down",
            Self::OneWay => "one_way",
            Self::Damped => "damped",
            Self::SmallMtu => "small_mtu",
            Self::BlackHole => "black_hole",
            Self::Duplicate => "duplicate",
        }
    }
}

impl CheckVerdict {
    pub const ALL: [Self; 4] = [Self::Clean, Self::Abandoned, Self::Congested, Self::Lossy];

    /// The verdict's name in the labels of metrics.
    pub fn label(self) -> &'static str {
        match self {
            Self::Clean => "clean",
            Self::Abandoned => "abandoned",
            Self::Congested => "congested",
            Self::Lossy => "lossy",
        }
    }
}
