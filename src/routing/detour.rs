//! Next hops while something is missing, broken or drained.
//!
//! A flow whose usual path is whole stays on it. Any other takes a shortest surviving path. Either
//! way each hop lowers the true remaining cost, so servers that share a fault map never loop.
//!
//! Only the flows that a fault touches pay for it. A Bloom filter clears the others' paths, and
//! news of a fault discards only the searches that looked at its switch.

use std::collections::VecDeque;

use rustc_hash::{FxHashMap, FxHashSet};

use super::filter::{BloomFilter, Footprint};
use super::outages::{Changes, Outages};
use super::search::{MAX_VISITS, Outcome, Query, Search};
use super::{Hop, Router};
use crate::topology::{Membership, Port, Server};

/// Flows whose next hop is remembered. A collision costs one walk along the usual path.
const FLOW_SLOTS: usize = 1 << 10;
/// Search results that are remembered. When the table is full it starts afresh.
pub const MAX_RESULTS: usize = 1 << 14;
/// Searches that can wait in one lane. A further one is asked for again by its next packet.
const MAX_WAITING: usize = 256;
/// Steps in each lane between two calls of [`Detours::work`]: some hundreds of microseconds.
const STEPS_PER_TURN: u32 = 256;
/// A search that takes more steps than this begins again in the slow lane, where it holds up only
/// others of its kind.
const QUICK_STEPS: u32 = 512;

/// The switches that have a broken link or a drained server, each by the server in its first seat.
type Suspects = BloomFilter<128>;

/// One forwarder's memory of detours. It holds nothing until something fails.
#[derive(Debug, Default)]
pub struct Detours {
    flows: Vec<Option<(Query, u32, Outcome)>>,
    /// Made from the outages when it is first needed.
    suspects: Option<Box<Suspects>>,
    findings: Findings,
    quick: Lane,
    slow: Lane,
}

/// What searches have shown.
#[derive(Debug, Default)]
struct Findings {
    results: FxHashMap<Query, (Outcome, Footprint)>,
    /// Rises whenever a question that had no answer may have one.
    progress: u64,
    /// Everything this server can reach, once a search has shown it to be cut off.
    island: Option<FxHashSet<Server>>,
    /// Servers on other islands.
    beyond: FxHashSet<Server>,
}

/// Searches that run one after another.
#[derive(Debug, Default)]
struct Lane {
    /// The first is under way.
    waiting: VecDeque<Query>,
    search: Search,
    /// Steps taken for the first, and steps taken in this turn.
    taken: u32,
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
        let suspects = self.suspects.get_or_insert_with(|| suspects(outages));
        let outcome = match usual_hop(router, outages, suspects, query, flow) {
            Some(hop) => Outcome::Found(hop),
            None if !outages.members().contains(query.to) => Outcome::Unreachable,
            None => self.searched(router, outages, query)?,
        };
        self.flows[slot] = Some((query, flow, outcome));
        Some(outcome)
    }

    /// The same for a caller that can wait: it searches until it knows.
    pub fn next_hop_now(
        &mut self,
        router: &Router,
        outages: &Outages,
        query: Query,
        flow: u32,
    ) -> Option<Hop> {
        loop {
            match self.next_hop(router, outages, query, flow) {
                Some(Outcome::Found(hop)) => return Some(hop),
                Some(Outcome::Unreachable) => return None,
                None => self.work(router, outages),
            }
        }
    }

    /// Begins a new turn: spends a bounded effort on unfinished searches.
    pub fn work(&mut self, router: &Router, outages: &Outages) {
        (self.quick.spent, self.slow.spent) = (0, 0);
        self.hurry(router, outages);
        self.slow
            .advance(router, outages, &mut self.findings, u32::MAX);
    }

    /// Forgets whatever depended on something that has changed. Call it whenever the outages or the
    /// routing change.
    pub fn revise(&mut self, changes: &Changes) {
        self.flows.clear();
        self.suspects = None;
        let touched = |footprint: &Footprint| footprint.may_overlap(&changes.footprint);
        let findings = &mut self.findings;
        findings.results.retain(|_, (_, read)| !touched(read));
        findings.progress += 1;
        if changes.new_links {
            findings.island = None;
            findings.beyond.clear();
        }
        for lane in [&mut self.quick, &mut self.slow] {
            if touched(&lane.search.footprint()) {
                lane.taken = 0;
            }
        }
    }

    /// While this stays the same, an unfinished search stays unfinished.
    #[inline]
    pub fn progress(&self) -> u64 {
        self.findings.progress
    }

    /// The detour that a search has found, with the switches that it depends on.
    pub fn found(&self, query: Query) -> Option<(Hop, Footprint)> {
        match self.findings.results.get(&query)? {
            &(Outcome::Found(hop), footprint) => Some((hop, footprint)),
            (Outcome::Unreachable, _) => None,
        }
    }

    fn searched(&mut self, router: &Router, outages: &Outages, query: Query) -> Option<Outcome> {
        if self.findings.get(query).is_none() && !self.slow.waiting.contains(&query) {
            self.quick.join(query);
            self.hurry(router, outages);
        }
        self.findings.get(query)
    }

    fn hurry(&mut self, router: &Router, outages: &Outages) {
        while let Some(long) = self
            .quick
            .advance(router, outages, &mut self.findings, QUICK_STEPS)
        {
            self.slow.join(long);
        }
    }
}

impl Findings {
    fn get(&self, query: Query) -> Option<Outcome> {
        let apart = self
            .island
            .as_ref()
            .is_some_and(|it| !it.contains(&query.to));
        if apart || self.beyond.contains(&query.to) {
            return Some(Outcome::Unreachable);
        }
        self.results.get(&query).map(|&(outcome, _)| outcome)
    }

    fn add(&mut self, query: Query, outcome: Outcome, search: &Search) {
        match search.islands() {
            _ if outcome != Outcome::Unreachable => {}
            [Some(own), _] => self.island = Some(own.clone()),
            [_, Some(other)] => {
                if self.beyond.len() > MAX_VISITS {
                    self.beyond.clear();
                }
                self.beyond.extend(other);
            }
            _ => {}
        }
        if self.results.len() >= MAX_RESULTS {
            self.results.clear();
        }
        self.results.insert(query, (outcome, search.footprint()));
        self.progress += 1;
    }
}

impl Lane {
    fn join(&mut self, query: Query) {
        if self.waiting.len() < MAX_WAITING && !self.waiting.contains(&query) {
            self.waiting.push_back(query);
        }
    }

    /// Searches until the turn's steps are spent. Returns early with a search that it gave up
    /// after `patience` steps.
    fn advance(
        &mut self,
        router: &Router,
        outages: &Outages,
        findings: &mut Findings,
        patience: u32,
    ) -> Option<Query> {
        while let Some(&query) = self.waiting.front().filter(|_| self.spent < STEPS_PER_TURN) {
            if findings.get(query).is_none() {
                if self.taken == 0 {
                    self.search.start(router, outages, query);
                }
                let mut budget = STEPS_PER_TURN - self.spent;
                let outcome = self.search.run(router, outages, &mut budget);
                let steps = STEPS_PER_TURN - self.spent - budget;
                (self.taken, self.spent) = (self.taken + steps, self.spent + steps);
                match outcome {
                    Some(outcome) => findings.add(query, outcome, &self.search),
                    None if self.taken < patience => return None,
                    None => {
                        self.taken = 0;
                        return self.waiting.pop_front();
                    }
                }
            }
            self.taken = 0;
            self.waiting.pop_front();
        }
        None
    }
}

/// The hop that a daemon with nothing cached would choose. `None` at the destination, or if no path
/// leads there.
pub fn hop_among(
    router: &Router,
    outages: &Outages,
    from: Server,
    to: Server,
    flow: u32,
) -> Option<Hop> {
    if outages.is_empty() || from == to {
        return router.next_hop(&router.position(from), to, flow);
    }
    let query = Query {
        from,
        to,
        avoid_drained: true,
    };
    Detours::default().next_hop_now(router, outages, query, flow)
}

/// A flow's hops, each server deciding anew. They end short if no path leads to `to`.
pub fn path_among(
    router: &Router,
    outages: &Outages,
    from: Server,
    to: Server,
    flow: u32,
) -> impl Iterator<Item = Hop> {
    let next = move |at| hop_among(router, outages, at, to, flow);
    std::iter::successors(next(from), move |hop| next(hop.server))
}

/// The length of a shortest path while every member is well. `None` if `to` is no member.
pub fn distance_among(
    router: &Router,
    members: &Membership,
    from: Server,
    to: Server,
) -> Option<u32> {
    if !members.contains(to) {
        return None;
    }
    let mut usual_path = router.walk(from, to, 0);
    if members.is_whole() || usual_path.all(|it| members.contains(it.hop.server)) {
        return Some(router.distance(&router.position(from), to));
    }
    let healthy = Outages::among(members.clone());
    Some(path_among(router, &healthy, from, to, 0).count() as u32)
}

fn suspects(outages: &Outages) -> Box<Suspects> {
    let fabric = outages.fabric();
    let switches_of = |server| Port::BOTH.map(|port| fabric.cable(server, port).0);
    let switches = outages
        .damaged()
        .chain(outages.drained().flat_map(switches_of));
    Box::new(switches.map(|it| fabric.seated(it, 0).0.0).collect())
}

/// The first hop of the flow's shortest path in a whole, healthy fabric, if all of that path works.
fn usual_hop(
    router: &Router,
    outages: &Outages,
    suspects: &Suspects,
    query: Query,
    flow: u32,
) -> Option<Hop> {
    let mut first = None;
    for crossing in router.walk(query.from, query.to, flow) {
        let hop = crossing.hop;
        if !outages.established().contains(hop.server) {
            return None;
        }
        if suspects.may_contain(crossing.first_server.0) {
            let shunned =
                query.avoid_drained && hop.server != query.to && outages.is_drained(hop.server);
            if shunned || !outages.allows(crossing.from, &hop) {
                return None;
            }
        }
        first.get_or_insert(hop);
    }
    first
}
