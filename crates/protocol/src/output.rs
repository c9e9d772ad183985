//! What a node hands back to its caller: frames to send, and events to log or count.

use std::time::Duration;

use bytes::Bytes;
use dpillar_forwarding::DropReason;
use dpillar_topology::{Port, Server};
use dpillar_wire::control::{Echo, LinkReport};

use super::{CheckVerdict, LinkState};

/// One frame or event, as taken from [`Node::outputs`](super::Node::outputs).
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Output {
    /// A whole Ethernet frame to send on this port.
    Send(Port, Bytes),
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
    /// A neighbour has answered a challenge with this nonce.
    Answered(u64),
    /// The node was run this much later than its deadline.
    Stalled(Duration),
    /// The membership in force has changed, and now has this many servers.
    Resized(u32),
    /// The answer to a probe, or to a link query that could not reach its destination.
    Echo { from: Server, echo: Echo },
    /// The answer to a link query.
    LinkReport(LinkReport),
    /// A check of this port's cable has ended.
    Checked(Port, CheckVerdict),
    /// This port's cable was lossy, and no longer counts as that.
    CableCleared(Port),
}
