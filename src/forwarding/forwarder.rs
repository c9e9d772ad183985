//! The forwarding decision: from a frame or a packet to where it goes.

use std::sync::Arc;

use super::{Decision, Fib};
use crate::routing::Hop;
use crate::routing::detour::Detours;
use crate::routing::filter::Footprint;
use crate::routing::search::{Outcome, Query};
use crate::topology::Server;

/// While news of a drain spreads, two servers can each think the other is the better way. A packet
/// that has taken this many hops stops avoiding drained servers, which still forward, and so gets
/// out of the loop alive. No path in a healthy fabric is this long.
pub const LATE_HOPS: u8 = 32;

/// One thread's means of deciding: the view, and its own memory of detours.
pub struct Forwarder {
    fib: Arc<Fib>,
    all_well: bool,
    detours: Detours,
}

impl Forwarder {
    pub fn new(fib: Arc<Fib>) -> Self {
        Self {
            all_well: fib.outages.is_empty(),
            fib,
            detours: Detours::default(),
        }
    }

    #[inline]
    pub fn fib(&self) -> &Arc<Fib> {
        &self.fib
    }

    /// Goes over to a newer view, and keeps every detour that the difference does not touch.
    pub fn adopt(&mut self, fib: Arc<Fib>) {
        let changes = fib.outages.changes_since(&self.fib.outages);
        self.detours.revise(&changes);
        self.all_well = fib.outages.is_empty();
        self.fib = fib;
    }

    /// Where a frame with this header goes next. Its destination is another server.
    #[inline(always)]
    pub fn route(&mut self, destination: Server, flow: u32, hops: u8) -> Decision {
        let fib = &*self.fib;
        if self.all_well && hops < LATE_HOPS {
            return fib.way(fib.router.next_hop(&fib.at, destination, flow));
        }
        match self.detour(destination, flow, hops) {
            Some(Outcome::Found(hop)) => self.fib.way(Some(hop)),
            Some(Outcome::Unreachable) => Decision::Unreachable,
            None => Decision::Pending,
        }
    }

    #[inline(never)]
    fn detour(&mut self, destination: Server, flow: u32, hops: u8) -> Option<Outcome> {
        let (fib, query) = (&*self.fib, self.query(destination, hops));
        self.detours
            .next_hop(&fib.router, &fib.outages, query, flow)
    }

    /// The hop that flows to `destination` take if their usual path is broken, once that has been
    /// searched for, and the switches that it depends on.
    #[inline]
    pub fn known_detour(&self, destination: Server, hops: u8) -> Option<(Hop, Footprint)> {
        self.detours.found(self.query(destination, hops))
    }

    /// While this stays the same, whatever was [`Decision::Pending`] still is.
    #[inline]
    pub fn progress(&self) -> u64 {
        self.detours.progress()
    }

    fn query(&self, destination: Server, hops: u8) -> Query {
        Query {
            from: self.fib.me(),
            to: destination,
            avoid_drained: hops < LATE_HOPS,
        }
    }

    /// Spends a bounded effort on searches. Call it once in each turn of a loop.
    #[inline]
    pub fn work(&mut self) {
        self.detours.work(&self.fib.router, &self.fib.outages);
    }
}
