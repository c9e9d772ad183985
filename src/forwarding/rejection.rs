//! The reasons for which an announced prefix is kept out of the route table.

/// Why an announcement does not count.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rejection {
    OutsideAccept,
    FabricPrefix,
    NotRoutable,
    VersionOff,
    ServerLimit,
    FabricLimit,
}

impl Rejection {
    pub const ALL: [Self; 6] = [
        Self::OutsideAccept,
        Self::FabricPrefix,
        Self::NotRoutable,
        Self::VersionOff,
        Self::ServerLimit,
        Self::FabricLimit,
    ];

    pub fn label(self) -> &'static str {
        match self {
            Self::OutsideAccept => "outside_accept",
            Self::FabricPrefix => "fabric_prefix",
            Self::NotRoutable => "not_routable",
            Self::VersionOff => "version_off",
            Self::ServerLimit => "server_limit",
            Self::FabricLimit => "fabric_limit",
        }
    }
}
