//! The reasons for dropping a packet or a control frame, and their labels in the metrics.

use dpillar_wire::HeaderError;
use strum::{IntoStaticStr, VariantArray};

/// Why a packet or a control frame was dropped. A reason's name, in snake case, is its label.
///
/// A reason's position in the list is its index in `Counters::drops`, which the kernel programs
/// also use. So a new reason goes at the end: see `docs/development/contributing.md`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum DropReason {
    /// The frame is shorter than its headers, or than the length that they give.
    Truncated,
    UnknownVersion,
    UnknownType,
    /// The source or destination is no server of this fabric.
    BadIndex,
    /// The frame would take more than `MAX_HOPS` hops.
    HopLimit,
    /// The frame came from a MAC address that is no live neighbour's.
    NotNeighbor,
    /// The payload is not what the frame's type says.
    Malformed,
    /// The IP source does not belong to the sending server.
    BadSource,
    /// The IP destination does not belong to this server.
    BadDestination,
    NotUnicast,
    /// The IP destination is no existing server's, and no route leads to it.
    NoRoute,
    /// No path is left to the destination.
    Unreachable,
    /// The packet is longer than the next hop's MTU, and may not be fragmented.
    TooBig,
    /// Too many frames were waiting for a detour to be found.
    SearchBacklog,
    /// The NIC's egress queue was full.
    QueueFull,
    /// CoDel dropped the packet to keep the queue's delay low.
    QueueDelay,
    /// The NIC went away or refused the frame.
    SendFailed,
    /// The frame arrived while the receive buffer of a NIC's socket was full.
    SocketOverflow,
    /// A local program sent the packet while the host device's queue was full.
    HostOverflow,
    /// The host device refused a packet that had arrived.
    HostRefused,
    /// A control frame was not signed with any of this server's keys.
    Unauthenticated,
    /// A control frame's counter had been seen before, or was too old to tell.
    Replayed,
    /// A probe, a link query, a train of test frames or an answer to one exceeded its rate limit.
    RateLimited,
    /// A table of NICs, of faults, of memberships or of announcements was full.
    TableFull,
    /// The frame arrived while a NIC's receive ring was full.
    NicOverflow,
    /// A message about lanes found no way on, or a next server that does not know lanes.
    NoLane,
}

impl DropReason {
    pub const ALL: &[Self] = Self::VARIANTS;

    /// The value of the `reason` label of `dpillar_drops_total`.
    pub fn label(self) -> &'static str {
        self.into()
    }
}

impl From<HeaderError> for DropReason {
    fn from(error: HeaderError) -> Self {
        match error {
            HeaderError::Truncated => Self::Truncated,
            HeaderError::Version(_) => Self::UnknownVersion,
        }
    }
}
