//! The reasons for which an announced prefix is kept out of the route table.

/// Why an announced prefix is not used. `protocol/routes` decides this.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum RouteRejection {
    /// This server's `announce.accept` does not cover the prefix.
    OutsideAccept,
    /// The prefix is inside the fabric's own, which is for servers alone.
    FabricPrefix,
    /// The prefix is loopback, link-local or multicast.
    NotRoutable,
    /// The prefix's IP version is turned off in this fabric.
    VersionOff,
    /// The server already announces as many prefixes as one server may.
    ServerLimit,
    /// The fabric already has as many announcements as it may.
    FabricLimit,
    /// This server's kernel would not carry the prefix's packets.
    NotForwarded,
}

impl RouteRejection {
    pub const ALL: [Self; 7] = [
        Self::OutsideAccept,
        Self::FabricPrefix,
        Self::NotRoutable,
        Self::VersionOff,
        Self::ServerLimit,
        Self::FabricLimit,
        Self::NotForwarded,
    ];

    /// The value of the `reason` label of `dpillar_announcements_refused`.
    pub fn label(self) -> &'static str {
        match self {
            Self::OutsideAccept => "outside_accept",
            Self::FabricPrefix => "fabric_prefix",
            Self::NotRoutable => "not_routable",
            Self::VersionOff => "version_off",
            Self::ServerLimit => "server_limit",
            Self::FabricLimit => "fabric_limit",
            Self::NotForwarded => "not_forwarded",
        }
    }
}
