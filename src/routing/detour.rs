//! Next hops while something is broken or drained.
//!
//! A flow whose usual path is whole stays on it. Any other takes a shortest surviving path. Either
//! way each hop lowers the true remaining cost, so servers that share a fault map never loop.

use std::collections::VecDeque;

use rustc_hash::{FxHashMap, FxHashSet};

use super::outages::Outages;
use super::search::{Outcome, Query, Search};
use super::{Hop, Router, Routing};
use crate::topology::Server;

/// Flows whose next hop is remembered. A collision costs one walk along the usual path.
const FLOW_SLOTS: usize = 1 << 10;
/// Search results that are remembered. When the table is full it starts afresh.
pub const MAX_RESULTS: usize = 1 << 14;
/// Searches that can wait their turn. A further one is asked for again by its next packet.
const MAX_WAITING: usize = 256;
/// Search steps between two calls of [`Detours::work`]: some hundreds of microseconds.
const STEPS_PER_TURN: u32 = 512;

/// One forwarder's memory of detours. It holds nothing until something fails.
#[derive(Debug, Default)]
pub struct Detours {
    flows: Vec<Option<(Query, u32, Outcome)>>,
    results: FxHashMap<Query, Outcome>,
    /// Everything this server can reach, once a search has shown it to be cut off.
    island: Option<FxHashSet<Server>>,
    /// The first is under way.
    waiting: VecDeque<Query>,
    search: Search,
    spent: u32,
}

impl Detours {
    /// The next hop, or `None` while a search for it is unfinished. The two ends must differ.
    pub fn next_hop(
        &mut self,
        router: &Router,
        outages: &Outages,
        query: Query,
        flow: u32,
    ) -> Option<Outcome> {
        self.flows.resize(FLOW_SLOTS, None);
        let slot = ((flow ^ query.to.0).wrapping_mul(0x9e37_79b1) >> 16) as usize % FLOW_SLOTS;
        if let Some((.., outcome)) =
            self.flows[slot].filter(|seen| (seen.0, seen.1) == (query, flow))
        {
            return Some(outcome);
        }
        let outcome = match usual_hop(router, outages, query, flow) {
            Some(hop) => Outcome::Found(hop),
            None => self.searched(router, outages, query)?,
        };
        self.flows[slot] = Some((query, flow, outcome));
        Some(outcome)
    }

    /// Begins a new turn: spends a bounded effort on unfinished searches.
    pub fn work(&mut self, router: &Router, outages: &Outages) {
        self.spent = 0;
        self.advance(router, outages);
    }

    fn searched(&mut self, router: &Router, outages: &Outages, query: Query) -> Option<Outcome> {
        if self
            .island
            .as_ref()
            .is_some_and(|island| !island.contains(&query.to))
        {
            return Some(Outcome::Unreachable);
        }
        let known = self.results.contains_key(&query) || self.waiting.contains(&query);
        if !known && self.waiting.len() < MAX_WAITING {
            self.waiting.push_back(query);
            if self.waiting.len() == 1 {
                self.search.start(router, outages, query);
                self.advance(router, outages);
            }
        }
        self.results.get(&query).copied()
    }

    fn advance(&mut self, router: &Router, outages: &Outages) {
        let mut budget = STEPS_PER_TURN - self.spent;
        while let Some(&query) = self.waiting.front()
            && let Some(outcome) = self.search.run(router, outages, &mut budget)
        {
            if outcome == Outcome::Unreachable && self.island.is_none() {
                self.island = self.search.island().cloned();
            }
            if self.results.len() >= MAX_RESULTS {
                self.results.clear();
            }
            self.results.insert(query, outcome);
            self.waiting.pop_front();
            if let Some(&next) = self.waiting.front() {
                self.search.start(router, outages, next);
            }
        }
        self.spent = STEPS_PER_TURN - budget;
    }
}

/// The first hop of the flow's shortest path in a healthy fabric, if all of that path still works.
fn usual_hop(router: &Router, outages: &Outages, query: Query, flow: u32) -> Option<Hop> {
    let routing = Some(router.routing()).filter(|routing| routing.is_minimal());
    let (mut at, mut first) = (query.from, None);
    for hop in router.path_by(routing.unwrap_or(Routing::MinEcmp), at, query.to, flow) {
        let shunned =
            query.avoid_drained && hop.server != query.to && outages.is_drained(hop.server);
        if shunned || !outages.allows(at, &hop) {
            return None;
        }
        first.get_or_insert(hop);
        at = hop.server;
    }
    first
}
