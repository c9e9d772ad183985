//! Every way to lose a packet. The names are the labels of `dpillar_drops_total`.

use crate::wire::HeaderError;

macro_rules! reasons {
    ($($(#[$doc:meta])* $variant:ident = $label:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum DropReason { $($(#[$doc])* $variant,)* }

        impl DropReason {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn label(self) -> &'static str {
                match self { $(Self::$variant => $label,)* }
            }
        }
    };
}

reasons! {
    Truncated = "truncated",
    UnknownVersion = "unknown_version",
    UnknownType = "unknown_type",
    /// The source or destination is no server of this fabric.
    BadIndex = "bad_index",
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
    /// The address is no existing server's, and is outside the fabric's routes.
    NoRoute = "no_route",
    /// No path is left to the destination.
    Unreachable = "unreachable",
    TooBig = "too_big",
    /// Too many frames were waiting for a detour to be found.
    SearchBacklog = "search_backlog",
    QueueFull = "queue_full",
    /// CoDel dropped it to keep the queue's delay low.
    QueueDelay = "queue_delay",
    /// The NIC went away or refused the frame.
    SendFailed = "send_failed",
    /// The kernel had no room for it on a NIC's socket.
    SocketOverflow = "socket_overflow",
    /// The kernel had no room for it on its way from a program to the daemon.
    HostOverflow = "host_overflow",
    /// The host device refused a packet that had arrived.
    HostRefused = "host_refused",
    Unauthenticated = "unauthenticated",
    Replayed = "replayed",
    /// A probe, a query, a train of test frames or the answer to one, beyond the rate allowed.
    RateLimited = "rate_limited",
    /// A table of NICs, of faults, of memberships or of announcements was full.
    TableFull = "table_full",
}

impl From<HeaderError> for DropReason {
    fn from(error: HeaderError) -> Self {
        match error {
            HeaderError::Truncated => Self::Truncated,
            HeaderError::Version(_) => Self::UnknownVersion,
        }
    }
}
