//! Chooses next hops while something is missing, broken or drained.
//!
//! A flow's *usual path* is its shortest path in the whole, healthy fabric. A flow stays on that
//! path if all of it works. Otherwise it takes a *detour*: a shortest surviving path, which
//! `search.rs` finds. Either way each hop lowers the true remaining cost, so packets never loop
//! among servers that have the same fault map.
//!
//! Only the flows that a fault touches pay for it:
//!
//! - A Bloom filter of the affected switches shows quickly that most usual paths still work.
//! - Results are cached, and a change discards only those whose search looked at a changed switch.
//! - Searches run for a bounded number of steps in each *turn*, the time between two calls of
//!   [`Detours::run_searches`]. Long searches move to a queue of their own, where they delay no
//!   short one.

use std::collections::VecDeque;

use dpillar_topology::{Membership, Port, Server};
use rustc_hash::{FxHashMap, FxHashSet};

use super::filter::{BloomFilter, Footprint};
use super::outages::{OutageChanges, Outages};
use super::search::{MAX_VISITS, Query, Search, SearchOutcome};
use super::{Hop, Router};

/// The slots in the direct-mapped cache of flows' next hops. A miss costs one walk along the usual
/// path.
const FLOW_SLOTS: usize = 1 << 10;
/// The most search results that are cached. A full cache is emptied.
const MAX_RESULTS: usize = 1 << 14;
/// The most searches in one queue. A further one is dropped, and its next packet asks again.
const MAX_WAITING: usize = 256;
/// The search steps that each queue may take in one turn: some hundreds of microseconds of work.
const STEPS_PER_TURN: u32 = 256;
/// A search that is unfinished after this many steps starts again in the slow queue.
const QUICK_STEPS: u32 = 512;

/// The switches that have a broken link or a drained server. The key of a switch is the index of
/// the server in its seat 0, which a walk along a path gets without a division.
type AffectedSwitches = BloomFilter<128>;

/// One forwarder's cache of detours, and its unfinished searches. It allocates nothing until it is
/// first asked for a hop.
///
/// What it learns of a partition holds for one source only. Unless the fabric is known to be
/// connected, all queries to one instance must have the same `from`.
#[derive(Debug, Default)]
pub struct Detours {
    /// The next hops of recent flows: empty, or [`FLOW_SLOTS`] long.
    flows: Vec<Option<CachedFlow>>,
    /// Built from the outages when it is first needed.
    affected: Option<Box<AffectedSwitches>>,
    results: SearchResults,
    /// The queue in which every search begins.
    quick: SearchQueue,
    /// The searches that needed more than [`QUICK_STEPS`].
    slow: SearchQueue,
}

/// The answer that was last given for one flow.
#[derive(Clone, Copy, Debug)]
struct CachedFlow {
    query: Query,
    flow: u32,
    outcome: SearchOutcome,
}

/// What finished searches have found.
#[derive(Debug, Default)]
struct SearchResults {
    by_query: FxHashMap<Query, (SearchOutcome, Footprint)>,
    /// Rises whenever a query that had no answer may have got one.
    progress: u64,
    /// Every server that this one can reach, once a search has shown that it is partitioned from
    /// the rest. Any other destination then needs no search.
    own_component: Option<FxHashSet<Server>>,
    /// The servers that searches have shown to be on the far side of a partition.
    unreachable: FxHashSet<Server>,
}

/// Searches that run one after another.
#[derive(Debug, Default)]
struct SearchQueue {
    /// The queries in order of arrival. The first is the one that `search` works on.
    waiting: VecDeque<Query>,
    search: Search,
    /// The steps taken for the first query. Zero means that its search has to be started.
    steps_for_query: u32,
    /// The steps taken in this turn, for any query.
    steps_this_turn: u32,
}

impl Detours {
    /// The next hop of a flow. Returns `None` while the search for it is unfinished: call
    /// [`Self::run_searches`], and ask again. The two ends must differ.
    pub fn next_hop(
        &mut self,
        router: &Router,
        outages: &Outages,
        query: Query,
        flow: u32,
    ) -> Option<SearchOutcome> {
        self.flows.resize(FLOW_SLOTS, None);
        // The slot is chosen by Fibonacci hashing.
        let slot = ((flow ^ query.to.0).wrapping_mul(0x9e37_79b1) >> 16) as usize % FLOW_SLOTS;
        if let Some(cached) = self.flows[slot]
            && cached.query == query
            && cached.flow == flow
        {
            return Some(cached.outcome);
        }
        let affected = self
            .affected
            .get_or_insert_with(|| affected_switches(outages));
        let outcome = match usual_hop(router, outages, affected, query, flow) {
            Some(hop) => SearchOutcome::Found(hop),
            None if !outages.members().contains(query.to) => SearchOutcome::Unreachable,
            None => self.look_up_or_search(router, outages, query)?,
        };
        self.flows[slot] = Some(CachedFlow {
            query,
            flow,
            outcome,
        });
        Some(outcome)
    }

    /// Like [`Self::next_hop`], but runs any search to its end. Here `None` means that the
    /// destination is unreachable.
    pub fn next_hop_blocking(
        &mut self,
        router: &Router,
        outages: &Outages,
        query: Query,
        flow: u32,
    ) -> Option<Hop> {
        loop {
            match self.next_hop(router, outages, query, flow) {
                Some(SearchOutcome::Found(hop)) => return Some(hop),
                Some(SearchOutcome::Unreachable) => return None,
                None => self.run_searches(router, outages),
            }
        }
    }

    /// Begins a new turn, and continues the unfinished searches for up to [`STEPS_PER_TURN`] steps
    /// in each queue.
    pub fn run_searches(&mut self, router: &Router, outages: &Outages) {
        self.quick.steps_this_turn = 0;
        self.slow.steps_this_turn = 0;
        self.run_quick_searches(router, outages);
        self.slow.run(router, outages, &mut self.results, u32::MAX);
    }

    /// Discards the results, and restarts the searches, that depend on something that has changed.
    /// Call it whenever the outages or the routing change.
    pub fn invalidate(&mut self, changes: &OutageChanges) {
        self.flows.clear();
        self.affected = None;
        let is_stale = |footprint: &Footprint| footprint.may_overlap(&changes.footprint);
        let results = &mut self.results;
        results
            .by_query
            .retain(|_, (_, footprint)| !is_stale(footprint));
        results.progress += 1;
        if changes.new_links {
            results.own_component = None;
            results.unreachable.clear();
        }
        for queue in [&mut self.quick, &mut self.slow] {
            if is_stale(&queue.search.footprint()) {
                queue.steps_for_query = 0;
            }
        }
    }

    /// A counter that rises whenever [`Self::next_hop`] may have an answer that it lacked before.
    /// While it stays the same, there is no point in asking again.
    #[inline]
    pub fn search_progress(&self) -> u64 {
        self.results.progress
    }

    /// The first hop of the cached detour for a query, and the switches that it depends on. This
    /// starts no search.
    pub fn cached_detour(&self, query: Query) -> Option<(Hop, Footprint)> {
        match self.results.by_query.get(&query)? {
            &(SearchOutcome::Found(hop), footprint) => Some((hop, footprint)),
            (SearchOutcome::Unreachable, _) => None,
        }
    }

    /// The cached result for a query. Without one, this queues a search and uses what is left of
    /// the turn's steps, so that a short search is answered at once.
    fn look_up_or_search(
        &mut self,
        router: &Router,
        outages: &Outages,
        query: Query,
    ) -> Option<SearchOutcome> {
        if self.results.get(query).is_none() && !self.slow.waiting.contains(&query) {
            self.quick.push(query);
            self.run_quick_searches(router, outages);
        }
        self.results.get(query)
    }

    /// Runs the quick queue, and moves each search that proves long to the slow queue.
    fn run_quick_searches(&mut self, router: &Router, outages: &Outages) {
        while let Some(long) = self
            .quick
            .run(router, outages, &mut self.results, QUICK_STEPS)
        {
            self.slow.push(long);
        }
    }
}

impl SearchResults {
    /// The answer to a query, from a known partition or from the query's own search.
    fn get(&self, query: Query) -> Option<SearchOutcome> {
        let own_component = self.own_component.as_ref();
        let is_outside = own_component.is_some_and(|servers| !servers.contains(&query.to));
        if is_outside || self.unreachable.contains(&query.to) {
            return Some(SearchOutcome::Unreachable);
        }
        self.by_query.get(&query).map(|&(outcome, _)| outcome)
    }

    /// Caches the outcome of a search that has just finished.
    fn insert(&mut self, query: Query, outcome: SearchOutcome, search: &Search) {
        if outcome == SearchOutcome::Unreachable {
            // A connected component that was visited in full answers for many destinations at once.
            if let Some(servers) = search.source_component() {
                self.own_component = Some(servers.clone());
            } else if let Some(servers) = search.destination_component() {
                if self.unreachable.len() > MAX_VISITS {
                    self.unreachable.clear();
                }
                self.unreachable.extend(servers);
            }
        }
        if self.by_query.len() >= MAX_RESULTS {
            self.by_query.clear();
        }
        self.by_query.insert(query, (outcome, search.footprint()));
        self.progress += 1;
    }
}

impl SearchQueue {
    /// Queues a search, unless it is queued already or the queue is full.
    fn push(&mut self, query: Query) {
        if self.waiting.len() < MAX_WAITING && !self.waiting.contains(&query) {
            self.waiting.push_back(query);
        }
    }

    /// Runs searches until the queue is empty or the turn's steps are spent. If one is unfinished
    /// after `step_limit` steps, this stops early, removes it from the queue and returns its query.
    fn run(
        &mut self,
        router: &Router,
        outages: &Outages,
        results: &mut SearchResults,
        step_limit: u32,
    ) -> Option<Query> {
        while self.steps_this_turn < STEPS_PER_TURN
            && let Some(&query) = self.waiting.front()
        {
            // An earlier search may have answered this query too, by finding a partition.
            if results.get(query).is_none() {
                match self.continue_search(router, outages, query) {
                    Some(outcome) => results.insert(query, outcome, &self.search),
                    None if self.steps_for_query < step_limit => return None,
                    None => return self.pop(),
                }
            }
            self.pop();
        }
        None
    }

    /// Starts or continues the search for the first query, with the steps left in this turn.
    fn continue_search(
        &mut self,
        router: &Router,
        outages: &Outages,
        query: Query,
    ) -> Option<SearchOutcome> {
        if self.steps_for_query == 0 {
            self.search.start(router, outages, query);
        }
        let allowed = STEPS_PER_TURN - self.steps_this_turn;
        let mut budget = allowed;
        let outcome = self.search.run(router, outages, &mut budget);
        let steps = allowed - budget;
        self.steps_for_query += steps;
        self.steps_this_turn += steps;
        outcome
    }

    /// Removes the first query, so that the next one gets a new search.
    fn pop(&mut self) -> Option<Query> {
        self.steps_for_query = 0;
        self.waiting.pop_front()
    }
}

/// The next hop that a daemon would choose, given these outages. `None` at the destination, or if
/// it is unreachable. Nothing is cached between calls.
pub fn next_hop_with_outages(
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
    Detours::default().next_hop_blocking(router, outages, query, flow)
}

/// A flow's hops given these outages, with each server on the way deciding for itself. They stop
/// before `to` if it is unreachable.
pub fn path_with_outages(
    router: &Router,
    outages: &Outages,
    from: Server,
    to: Server,
    flow: u32,
) -> impl Iterator<Item = Hop> {
    let next = move |at| next_hop_with_outages(router, outages, at, to, flow);
    std::iter::successors(next(from), move |hop| next(hop.server))
}

/// The length of a shortest path through the members, if none of them has a fault. `None` if `to`
/// is not a member.
pub fn distance_among_members(
    router: &Router,
    members: &Membership,
    from: Server,
    to: Server,
) -> Option<u32> {
    if !members.contains(to) {
        return None;
    }
    let mut usual_path = router.walk(from, to, 0);
    if members.is_whole() || usual_path.all(|crossing| members.contains(crossing.hop.server)) {
        return Some(router.distance(&router.position(from), to));
    }
    let healthy = Outages::healthy(members.clone());
    Some(path_with_outages(router, &healthy, from, to, 0).count() as u32)
}

fn affected_switches(outages: &Outages) -> Box<AffectedSwitches> {
    let fabric = outages.fabric();
    let switches_of = |server| Port::BOTH.map(|port| fabric.cable(server, port).0);
    let switches = outages
        .damaged()
        .chain(outages.drained().flat_map(switches_of));
    let first_servers = switches.map(|switch| fabric.seated(switch, 0).0);
    Box::new(first_servers.map(|server| server.0).collect())
}

/// The first hop of the flow's usual path, if all of that path can be used.
fn usual_hop(
    router: &Router,
    outages: &Outages,
    affected: &AffectedSwitches,
    query: Query,
    flow: u32,
) -> Option<Hop> {
    let mut first = None;
    for crossing in router.walk(query.from, query.to, flow) {
        let hop = crossing.hop;
        if !outages.established().contains(hop.server) {
            return None;
        }
        if affected.may_contain(crossing.first_server.0) {
            let is_avoided =
                query.avoid_drained && hop.server != query.to && outages.is_drained(hop.server);
            if is_avoided || !outages.allows(crossing.from, &hop) {
                return None;
            }
        }
        first.get_or_insert(hop);
    }
    first
}
