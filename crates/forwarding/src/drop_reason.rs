//! The reasons for dropping a packet or a control frame, and their labels in the metrics.

use dpillar_wire::HeaderError;

/// Declares [`DropReason`], its `ALL` and its labels from one list, so that they cannot disagree.
macro_rules! reasons {
    ($($(#[$doc:meta])* $variant:ident = $label:literal,)*) => {
        /// Why a packet or a control frame was dropped.
        ///
        /// A reason's position in the list is its index in `Counters::drops`, which the kernel
        /// programs also use. So a new reason goes at the end: see `docs/development/contributing.md`.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum DropReason { $($(#[$doc])* $variant,)* }

        impl DropReason {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// The value of the `reason` label of `dpillar_drops_total`.
            pub fn label(self) -> &'static str {
                match self { $(Self::$variant => $label,)* }
            }
        }
    };
}

reasons! {
    /// The frame is shorter than its headers, or than the length that they give.
    Truncated = "truncated",
    UnknownVersion = "unknown_version",
    UnknownType = "unknown_type",
    /// The source or destination is no server of this fabric.
    BadIndex = "bad_index",
    /// The frame would take more than `MAX_HOPS` hops.
    HopLimit = "hop_limit",
    /// The frame came from a MAC address that is no live neighbour's.
    NotNeighbor = "not_neighbor",
    /// The payload is not what the frame's type says.
    Malformed = "malformed",
    /// The IP source does not belong to the sending server.
    BadSource = "bad_source",
    /// The IP destination does not belong to this server.
    BadDestination = "bad_destination",
    NotUnicast = "not_unicast",
    /// The IP destination is no existing server's, and no route leads to it.
    NoRoute = "no_route",
    /// No path is left to the destination.
    Unreachable = "unreachable",
    /// The packet is longer than the next hop's MTU, and may not be fragmented.
    TooBig = "too_big",
    /// Too many frames were waiting for a detour to be found.
    SearchBacklog = "search_backlog",
    /// The NIC's egress queue was full.
    QueueFull = "queue_full",
    /// CoDel dropped the packet to keep the queue's delay low.
    QueueDelay = "queue_delay",
    /// The NIC went away or refused the frame.
    SendFailed = "send_failed",
    /// The frame arrived while the receive buffer of a NIC's socket was full.
    SocketOverflow = "socket_overflow",
    /// A local program sent the packet while the host device's queue was full.
    HostOverflow = "host_overflow",
    /// The host device refused a packet that had arrived.
    HostRefused = "host_refused",
    /// A control frame was not signed with any of this server's keys.
    Unauthenticated = "unauthenticated",
    /// A control frame's counter had been seen before, or was too old to tell.
    Replayed = "replayed",
    /// A probe, a link query, a train of test frames or an answer to one exceeded its rate limit.
    RateLimited = "rate_limited",
    /// A table of NICs, of faults, of memberships or of announcements was full.
    TableFull = "table_full",
    /// The frame arrived while a NIC's receive ring was full.
    NicOverflow = "nic_overflow",
}

impl From<HeaderError> for DropReason {
    fn from(error: HeaderError) -> Self {
        match error {
            HeaderError::Truncated => Self::Truncated,
            HeaderError::Version(_) => Self::UnknownVersion,
        }
    }
}
