//! What a node is configured with. `config` reads the values from the file, and
//! `daemon::reload::settings` gathers them into [`Settings`].

use std::time::Duration;

use dpillar_routing::Routing;
use dpillar_topology::{Addressing, Membership, Server};
use dpillar_wire::auth::Keyring;

use super::{AnnounceSettings, LossSettings, StaticRoute};

/// The part of a server's configuration that the protocol needs.
#[derive(Clone, Debug)]
pub struct Settings {
    /// The fabric's size, and the prefixes that its servers' addresses come from.
    pub addressing: Addressing,
    /// The servers that this one is configured to expect, itself among them.
    pub members: Membership,
    /// Which server this is.
    pub identity: Server,
    pub ethertype: u16,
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
}
