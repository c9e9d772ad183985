//! The choice of the next hop: by the router's table in a healthy fabric, and otherwise by way of
//! `routing::detour`, which runs an A* search for a flow whose usual path is broken.

use std::sync::Arc;
use std::time::Duration;

use dpillar_routing::Hop;
use dpillar_routing::detour::Detours;
use dpillar_routing::filter::Footprint;
use dpillar_routing::lanes::{Lane, Lanes};
use dpillar_routing::search::{Query, SearchOutcome};
use dpillar_topology::Server;

use super::lane_cache::LaneCache;
use super::{Decision, Fib, Time};

/// The number of hops after which a packet stops avoiding drained servers.
///
/// While news of a drain spreads, two servers can each take the other for the better next hop.
/// Drained servers still forward, so ignoring the drain lets a packet out of that loop before the
/// hop limit drops it. No path in a healthy fabric is this long.
pub const LATE_HOPS: u8 = 32;
/// The number of hops after which a packet is taken to be in a micro-loop, and is held for
/// [`LOOP_WAIT`] at each further server.
///
/// Two servers can send a packet back and forth while one has news of a link that the other lacks.
/// At full speed it would reach the hop limit long before the news arrives.
pub const LOOP_HOPS: u8 = 40;
/// With this wait, the hops that are left last a third of a second. That is time enough for the
/// hellos' digests to recover even a record whose flood was missed, as happens while links come up.
pub const LOOP_WAIT: Duration = Duration::from_millis(15);

/// One thread's forwarding state: the shared FIB, and the thread's own caches of detours and lanes.
pub struct Forwarder {
    fib: Arc<Fib>,
    /// Whether every server exists and nothing is broken or drained, so that no detour is needed.
    is_healthy: bool,
    detours: Detours,
    lanes: LaneCache,
}

impl Forwarder {
    pub fn new(fib: Arc<Fib>) -> Self {
        Self {
            is_healthy: fib.outages.is_empty(),
            fib,
            detours: Detours::default(),
            lanes: LaneCache::default(),
        }
    }

    #[inline]
    pub fn fib(&self) -> &Arc<Fib> {
        &self.fib
    }

    /// Goes over to a newer FIB, and keeps every cached detour that the difference does not affect.
    /// Returns whether the outages differ, and with them perhaps the lanes.
    pub fn adopt(&mut self, fib: Arc<Fib>) -> bool {
        let changes = fib.outages.changes_since(&self.fib.outages);
        self.detours.invalidate(&changes);
        let has_other_outages = fib.outages != self.fib.outages;
        if has_other_outages {
            self.lanes.clear();
        }
        self.is_healthy = fib.outages.is_empty();
        self.fib = fib;
        has_other_outages
    }

    /// Decides the next hop of a frame for another server. `hops` is how many it has taken so far.
    #[inline(always)]
    pub fn decide(&mut self, destination: Server, flow: u32, hops: u8) -> Decision {
        let fib = &*self.fib;
        if self.is_healthy && hops < LATE_HOPS {
            return fib.resolve_hop(fib.router.next_hop(&fib.position, destination, flow));
        }
        match self.detour(destination, flow, hops) {
            Some(SearchOutcome::Found(hop)) => self.fib.resolve_hop(Some(hop)),
            Some(SearchOutcome::Unreachable) => Decision::Unreachable,
            None => Decision::Pending,
        }
    }

    /// The same for a frame that `source` has put in a lane. `None` if that lane does not lead on from
    /// here, as happens while news of a fault spreads. The frame then goes on like any other.
    #[inline]
    pub fn decide_in_lane(
        &mut self,
        [source, destination]: [Server; 2],
        lane: Lane,
        hops: u8,
        now: Time,
    ) -> Option<Decision> {
        if lane == Lane::HASHED || hops >= LATE_HOPS {
            return None;
        }
        let lanes = self.lanes.get(&self.fib, [source, destination], now)?;
        let hop = lanes.next_hop(lane, source, self.fib.identity());
        Some(self.fib.resolve_hop(hop)).filter(|&decision| decision != Decision::Unreachable)
    }

    /// The lanes from one server to another. `None` if too many pairs' have just been searched for.
    pub fn lanes(&mut self, ends: [Server; 2], now: Time) -> Option<&Arc<Lanes>> {
        self.lanes.get(&self.fib, ends, now)
    }

    /// The slow path of [`Self::decide`]. `None` while the search is unfinished.
    #[inline(never)]
    fn detour(&mut self, destination: Server, flow: u32, hops: u8) -> Option<SearchOutcome> {
        let query = self.query(destination, hops);
        let fib = &*self.fib;
        self.detours
            .next_hop(&fib.router, &fib.outages, query, flow)
    }

    /// The cached detour to `destination`, if a search has found one: the hop that flows take when
    /// their usual path is broken, and the switches that the detour depends on.
    #[inline]
    pub fn known_detour(&self, destination: Server, hops: u8) -> Option<(Hop, Footprint)> {
        self.detours.cached_detour(self.query(destination, hops))
    }

    /// A mark of how far the searches have come. While it stays the same, every decision that was
    /// [`Decision::Pending`] still is.
    #[inline]
    pub fn search_progress(&self) -> u64 {
        self.detours.search_progress()
    }

    fn query(&self, destination: Server, hops: u8) -> Query {
        Query {
            from: self.fib.identity(),
            to: destination,
            avoid_drained: hops < LATE_HOPS,
        }
    }

    /// Advances the unfinished searches by a bounded number of steps. Call it once in each turn of
    /// the thread's loop.
    #[inline]
    pub fn run_searches(&mut self) {
        self.detours
            .run_searches(&self.fib.router, &self.fib.outages);
    }
}
