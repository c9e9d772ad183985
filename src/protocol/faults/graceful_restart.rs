//! Tells a restart from a failure, so that senders get no ICMP error for it.
//!
//! A daemon that stops gracefully drains itself and then says goodbye. So the fault map shows a
//! drained server that loses its links, whichever release it runs. For a few seconds packets for it
//! are dropped in silence, and TCP sends them again as it would after any loss.

use std::collections::BTreeMap;
use std::time::Duration;

use rustc_hash::FxHashSet;

use crate::protocol::{FaultMap, Time};
use crate::topology::{Port, Server};

/// Long enough for a service manager to start the daemon again.
pub const PAUSE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct GracefulRestarts {
    /// How many links each drained server had in the fault map of this digest.
    links: BTreeMap<Server, u32>,
    map_digest: u64,
    ends: BTreeMap<Server, Time>,
    has_changed: bool,
}

impl GracefulRestarts {
    pub fn begin(&mut self, server: Server, now: Time) {
        self.has_changed |= self.ends.insert(server, now + PAUSE).is_none();
    }

    /// Begins a pause for each drained server whose links have changed, and ends those that have
    /// had their time. Returns whether the servers in a pause are others than at the last call.
    pub fn revise(&mut self, map: &FaultMap, is_starting: bool, now: Time) -> bool {
        let outages = map.outages();
        if std::mem::replace(&mut self.map_digest, map.digest()) != map.digest() {
            let before = std::mem::take(&mut self.links);
            for server in outages.drained() {
                let cables = Port::BOTH.map(|port| outages.fabric().cable(server, port));
                let links = cables.map(|(switch, seat)| outages.links(switch, seat).len());
                let links = links.iter().sum();
                // One that is first heard of without a link stopped some time ago. A server that
                // is starting cannot tell how long ago, and gives it the benefit of the doubt.
                if is_starting || links != before.get(&server).copied().unwrap_or(0) {
                    self.begin(server, now);
                }
                self.links.insert(server, links);
            }
        }
        let is_over = |&server: &Server, end: &mut Time| now >= *end || !outages.is_drained(server);
        let ended = self.ends.extract_if(.., is_over).count();
        std::mem::take(&mut self.has_changed) || ended > 0
    }

    pub fn servers(&self) -> FxHashSet<Server> {
        self.ends.keys().copied().collect()
    }
}
