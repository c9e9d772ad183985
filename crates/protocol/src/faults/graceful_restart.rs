//! Graceful restart: distinguishes a restart from a failure, so that senders get no ICMP error for
//! it.
//!
//! A daemon that stops gracefully drains itself and then says goodbye. So the fault map shows a
//! drained server that loses its links. For a grace period, packets for it are dropped silently,
//! and TCP sends them again as it would after any loss. Unlike in OSPF's graceful restart, no
//! traffic goes on passing through the server.

use std::collections::BTreeMap;
use std::time::Duration;

use dpillar_forwarding::Time;
use dpillar_routing::outages::Outages;
use dpillar_topology::{Port, Server};
use rustc_hash::FxHashSet;

use super::map::FaultMap;

/// The grace period: long enough for a service manager to start the daemon again.
pub const GRACE_PERIOD: Duration = Duration::from_secs(5);

/// The servers that are taken to be restarting.
#[derive(Default)]
pub struct GracefulRestarts {
    /// How many links each drained server had when the fault map was last examined.
    link_counts: BTreeMap<Server, u32>,
    /// The fault map's digest at that time.
    map_digest: u64,
    /// When each restarting server's grace period ends.
    ends: BTreeMap<Server, Time>,
}

impl GracefulRestarts {
    /// Starts a server's grace period, or starts it afresh.
    pub fn begin(&mut self, server: Server, now: Time) {
        self.ends.insert(server, now + GRACE_PERIOD);
    }

    /// Starts and ends grace periods as the fault map requires. One ends when its time is up or its
    /// server is no longer drained.
    pub fn update(&mut self, map: &FaultMap, is_starting: bool, now: Time) {
        let outages = map.outages();
        if self.map_digest != map.digest() {
            self.map_digest = map.digest();
            self.begin_where_links_changed(outages, is_starting, now);
        }
        self.ends
            .retain(|&server, end| now < *end && outages.is_drained(server));
    }

    /// The servers that are in their grace period.
    pub fn servers(&self) -> FxHashSet<Server> {
        self.ends.keys().copied().collect()
    }

    /// Starts a grace period for each drained server whose number of links has changed.
    fn begin_where_links_changed(&mut self, outages: &Outages, is_starting: bool, now: Time) {
        let before = std::mem::take(&mut self.link_counts);
        for server in outages.drained() {
            let cables = Port::BOTH.map(|port| outages.fabric().cable(server, port));
            let links = cables.map(|(switch, seat)| outages.links(switch, seat).len());
            let count = links.iter().sum();
            // A drained server that is first heard of without a link stopped some time ago. While
            // this server is starting it cannot tell how long ago, and assumes a restart.
            if is_starting || count != before.get(&server).copied().unwrap_or(0) {
                self.begin(server, now);
            }
            self.link_counts.insert(server, count);
        }
    }
}
