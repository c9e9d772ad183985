//! What a node is configured with. `dpillar-config` reads the values from the file.

use std::time::Duration;

use dpillar_routing::Routing;
use dpillar_topology::{Addressing, Fabric, Membership, Server};
use dpillar_wire::auth::Keyring;
use dpillar_wire::control::LossRate;
use ipnet::IpNet;

/// Proofs are repeated after this many hello intervals, but no sooner than [`LEAST_PROOF_PERIOD`].
const PROOF_PERIOD_IN_HELLOS: u32 = 5;
const LEAST_PROOF_PERIOD: Duration = Duration::from_millis(500);
/// A link that loses this share of the threshold starts a check.
const SUSPICION_SHARE: f64 = 0.25;

/// The part of a server's configuration that the protocol needs.
#[derive(Clone, Debug)]
pub struct Settings {
    /// The fabric's size, and the prefixes that its servers' addresses come from.
    pub addressing: Addressing,
    /// The servers that this one is configured to expect, itself among them.
    pub members: Membership,
    /// Whether it is a member by having joined. `members` then says nothing of the others.
    pub has_joined: bool,
    /// Which server this is.
    pub identity: Server,
    pub ethertype: u16,
    /// Whether this server sends and asks for folded frames.
    pub fold: bool,
    pub routing: Routing,
    pub routes: Vec<StaticRoute>,
    /// Which prefixes this server announces, and which it accepts from others.
    pub announce: AnnounceSettings,
    pub timers: Timers,
    pub loss: LossSettings,
    /// The keys that control frames are signed and checked with.
    pub keyring: Keyring,
}

/// The timers of the hello protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timers {
    /// The time between two periodic hellos: BFD's transmit interval.
    pub interval: Duration,
    /// How many hellos in a row may be missed before a link is down: BFD's detection multiplier.
    pub misses: u32,
}

/// An entry of `routes` in the configuration.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StaticRoute {
    pub prefix: IpNet,
    /// The prefix's holders: sorted, and never empty.
    pub via: Vec<Server>,
}

/// The `announce` section of the configuration.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AnnounceSettings {
    /// Only announcements inside these prefixes count, whether this server's or another's.
    pub accept: Vec<IpNet>,
    /// The prefixes that this server always announces.
    pub prefixes: Vec<IpNet>,
    /// Whether the host device's addresses are announced. The daemon reads those, and the routes of
    /// `table`, and passes them to the node.
    pub addresses: bool,
    /// The kernel routing table whose routes are announced.
    pub table: Option<u32>,
}

/// The `loss` section of the configuration.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LossSettings {
    /// A cable that loses this much in either direction is lossy. With `None`, links are still
    /// measured, but this server never checks its cables.
    pub threshold: Option<LossRate>,
    /// A lossy cable counts as clean while it loses no more than this. `None` means a fifth of the
    /// threshold.
    pub clear_below: Option<LossRate>,
    /// How long a lossy cable must stay clean to be trusted again. Each relapse doubles that.
    pub clear_after: Duration,
    /// Whether traffic is routed round a lossy cable.
    pub avoid: bool,
}

impl Settings {
    pub fn fabric(&self) -> Fabric {
        self.addressing.fabric()
    }
}

impl Default for Timers {
    fn default() -> Self {
        Self {
            interval: Duration::from_millis(100),
            misses: 3,
        }
    }
}

impl Timers {
    /// The hold time: how long neighbours wait for a hello before they declare this server down.
    pub fn hold(&self) -> Duration {
        self.interval * self.misses
    }

    /// The time between a port's proofs of the full MTU, and between those of a link that carries
    /// data.
    pub fn proof_period(&self) -> Duration {
        LEAST_PROOF_PERIOD.max(self.interval * PROOF_PERIOD_IN_HELLOS)
    }
}

impl Default for LossSettings {
    fn default() -> Self {
        Self {
            threshold: Some(LossRate::per_million(10_000)),
            clear_below: None,
            clear_after: Duration::from_secs(30),
            avoid: true,
        }
    }
}

impl LossSettings {
    /// A lossy cable counts as clean while it loses no more than this.
    pub fn clear_below(&self) -> LossRate {
        let threshold = self.threshold.unwrap_or_default().fraction();
        self.clear_below.unwrap_or((threshold / 5.0).into())
    }

    /// The loss on a link, as a fraction, that starts a check.
    pub(crate) fn suspicion_threshold(&self) -> f64 {
        // The neighbour may check its cable even if this server does not.
        let threshold = self.threshold.or(Self::default().threshold);
        SUSPICION_SHARE * threshold.unwrap_or_default().fraction()
    }
}
