//! The limits on announcements, and the reasons for which one is kept out of the route table.

/// The most prefixes that one server announces.
pub const MAX_PER_SERVER: usize = 2048;
/// The most announcements in a fabric: 16,384 prefixes with two holders each.
pub const MAX_IN_FABRIC: usize = 32_768;

/// Why an announced prefix is not used. `protocol/routes` decides this.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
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

    /// The cause and the cure, to follow the prefixes in a sentence.
    pub fn explanation(self) -> String {
        match self {
            Self::OutsideAccept => "outside this server's announce.accept, which must cover it on every server".into(),
            Self::FabricPrefix => "inside the fabric's own prefix, which is for servers alone: use addresses outside it".into(),
            Self::NotRoutable => "loopback, link-local and multicast addresses cannot be routed".into(),
            Self::VersionOff => "`host` turns that version of IP off".into(),
            Self::ServerLimit => format!("a server announces {MAX_PER_SERVER} prefixes at most: aggregate or filter them"),
            Self::FabricLimit => format!("the fabric has reached its limit of {MAX_IN_FABRIC} announcements: aggregate or filter them"),
            Self::NotForwarded => "the kernel would not forward its packets".into(),
        }
    }

    /// The value of the `reason` label of `dpillar_announcements_refused`.
    pub fn label(self) -> &'static str {
        self.into()
    }
}
